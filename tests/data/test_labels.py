"""Input from pandas, polars and pyarrow, whose labels and types mean something."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxtrunc as jt
from support.reference import approx, draw

FRAME = pd.DataFrame(
    {"y": draw(0, -1, 2, 40) + 1, "c": np.arange(40) % 5, "w": 1 + np.arange(40) % 2, "low": 0.0}
)
OTHER = FRAME.sort_values("y")
WIDE = pd.DataFrame(FRAME.y.to_numpy().reshape(2, 20), index=["a", "b"])
BOUND = pd.Series([0.0, -1], index=["b", "a"])
REORDERED = {
    "covariates": lambda: jt.fit_model(FRAME.y, 0, covariates=OTHER[["c"]]),
    "lower": lambda: jt.fit_model(FRAME.y, OTHER.low),
    "right": lambda: jt.fit_model(jt.Intervals(FRAME.y, FRAME.y.add(0.5).set_axis(OTHER.index))),
    "where": lambda: jt.fit_normal(FRAME.y, 0, where=OTHER.c > 0),
    "weights": lambda: jt.summarize(FRAME.y, weights=OTHER.w),
    "groups": lambda: jt.summarize(FRAME.y, groups=OTHER.c),
    "lower differs from that of data": lambda: jt.fit_normal(WIDE, BOUND),
    "weights differs from that of frame": lambda: jt.fit_by(FRAME, "y", "w", weights=OTHER.w),
    "sigma": lambda: jt.TruncatedNormal(FRAME.y, OTHER.w),
    "variance": lambda: jt.Summary.from_moments(9, FRAME.y, OTHER.w),
}


@pytest.mark.parametrize("name", REORDERED)
def test_indexes_that_differ_warn(name):
    with pytest.warns(jt.FitWarning, match=f"index of {name}") as caught:
        REORDERED[name]()
    assert len(caught) == 1


def test_matching_stays_by_position_and_equal_indexes_are_quiet():
    expected = np.average(FRAME.y, weights=OTHER.w.to_numpy())
    with pytest.warns(jt.FitWarning, match="index"):
        assert jt.summarize(FRAME.y, weights=OTHER.w).mean == approx(expected)
    assert jt.summarize(OTHER.y, weights=OTHER.w, where=OTHER.y > 0).n == 60
    assert jt.fit_normal(WIDE, BOUND.loc[WIDE.index]).lower.tolist() == [-1, 0]


CATEGORIES = FRAME.astype({"c": "category"})


@pytest.mark.parametrize(
    "call",
    [
        lambda: jt.summarize(CATEGORIES.c),
        lambda: jt.summarize(pa.array(FRAME.c).dictionary_encode()),
        lambda: jt.fit_model(FRAME.y, 0, covariates=CATEGORIES[["c", "w"]]),
        lambda: jt.fit_model(FRAME.y, 0, covariates=pa.table(CATEGORIES[["c", "w"]])),
        lambda: jt.fit_by(CATEGORIES, "c", "w"),
    ],
)
def test_integer_categories_warn_when_fitted_as_numbers(call):
    with pytest.warns(jt.FitWarning, match="categorical"):
        call()


def test_categories_may_name_groups():
    assert jt.summarize(FRAME.y, groups=CATEGORIES.c).n.tolist() == [8] * 5


VALUES = [0.5, None, 1.0, 2.0, 6.0]


@pytest.mark.parametrize(
    "x", [pl.Series(VALUES), *(pd.Series(VALUES, dtype=t) for t in ("Float64", "double[pyarrow]"))]
)
def test_a_null_in_a_mask_selects_nothing(x):
    summary = jt.summarize(x, where=x >= 1)
    assert (summary.n, summary.mean) == approx((3, 3))


def test_floats_with_nan_are_no_mask():
    with pytest.raises(ValueError, match="boolean mask"):
        jt.summarize([1, 2, 3], where=[1, 0, np.nan])


def test_a_pyarrow_table_as_covariates():
    table = pa.table(FRAME[["c", "w"]])
    fit = jt.fit_model(FRAME.y, covariates=table)
    design = np.c_[np.ones(40), FRAME.c, FRAME.w]
    expected = np.linalg.lstsq(design, FRAME.y)[0]
    assert fit.names == ("intercept", "c", "w") and fit.coef.tolist() == approx(expected)
    assert fit.dist_at(table.select(["w", "c"])).mu.tolist() == approx(design @ expected)


@pytest.mark.parametrize(
    ("frame", "column", "by", "weights"),
    [
        (FRAME.set_axis(range(4), axis=1), 0, 2, 1),
        (FRAME.set_axis(range(4), axis=1), 0, [2], FRAME.c),
        (FRAME.set_index("w", drop=False), "y", "w", "c"),
        (FRAME.set_index("w"), "y", "w", "c"),
        (pl.from_pandas(FRAME), "y", "w", pl.Series(FRAME.c)),
    ],
)
def test_fit_by_takes_columns_as_people_name_them(frame, column, by, weights):
    result = jt.fit_by(frame, column, by, weights=weights)
    expected = [np.average(part.y, weights=part.c) for _, part in FRAME.groupby("w")]
    assert list(result[np.ravel(by)[0].item()]) == [1, 2]
    assert list(result["mu"]) == approx(expected)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("coarse", [np.float16, jnp.bfloat16])
@pytest.mark.parametrize("family", ["normal", "lognormal"])
@pytest.mark.slow
def test_half_precision_values_on_a_bound(family, coarse, x64):
    plain = jt.fit_normal if family == "normal" else jt.fit_lognormal
    with jax.enable_x64(x64):
        for lower, upper in ((0.1, 1.1), (0.3, 0.7), (0.35, 0.9)):
            x = np.array([lower, 0.45, 0.5, 0.55, 0.6, upper])
            for data, *bounds in (
                (x.astype(coarse), lower, upper),
                (x, coarse(lower), coarse(upper)),
            ):
                fit = plain(data, *bounds)
                assert fit.lower <= data[0].item() * (1 + 1e-7) and fit.converged
                model = jt.fit_model(data, *bounds, family=family)
                assert model.log_likelihood == approx(fit.log_likelihood, abs=1e-4)
        beyond = np.nextafter(coarse(0.1), coarse(0))
        with pytest.raises(jt.FitError, match="OUT_OF_BOUNDS"):
            plain(np.array([beyond, 0.5, 0.6], coarse), 0.1)
