"""The forms of input that are accepted, and the errors and warnings for the rest."""

import decimal
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxtrunc as jt
from support.reference import approx

VALUES = list(range(1, 10))
PADDED = np.array([*VALUES, np.nan, -np.inf, 1e300])
KEEP = np.arange(12) < 9

CLEAN = {
    "list": (VALUES, {}),
    "tuple": (tuple(VALUES), {}),
    "uint8": (np.array(VALUES, np.uint8), {}),
    "jax integers": (jnp.arange(1, 10), {}),
    "objects": (np.array([decimal.Decimal(1), 2.0, *VALUES[2:]], object), {}),
    "big-endian": (np.array(VALUES, ">f8"), {"weights": np.ones(9, ">i4")}),
    "strided": (np.repeat(VALUES, 2)[::-2], {}),
    "pandas": (pd.Series(VALUES, dtype="Int64", index=VALUES[::-1]), {}),
    "pandas with NA": (
        pd.Series([*VALUES, None], dtype="Float64"),
        {"where": pd.Series([True] * 9 + [False], dtype="boolean")},
    ),
    "polars": (pl.Series(VALUES), {}),
    "polars with null": (pl.Series([*VALUES, None]), {"where": pl.Series(KEEP[:10])}),
    "masked": (np.ma.array(PADDED, mask=~KEEP), {}),
    "masked integers": (np.ma.masked_equal([*VALUES, -99], -99), {}),
    "masked weights": (PADDED, {"weights": np.ma.array(np.ones(12), mask=~KEEP)}),
    "where": (PADDED, {"where": KEEP, "weights": np.where(KEEP, 1, np.nan)}),
    "zero weights": (PADDED, {"weights": KEEP}),
}


@pytest.mark.parametrize(("data", "options"), CLEAN.values(), ids=CLEAN)
def test_input_as_people_hold_it(data, options):
    fit = jt.fit_normal(data, upper=10, **options)
    assert (fit.n, fit.mu) == approx((9, 5.323751), abs=1e-6)


def test_a_list_of_masked_rows_keeps_its_masks():
    row = np.ma.array(PADDED, mask=~KEEP)
    np.testing.assert_allclose(jt.fit_normal([row, row], upper=10).mu, 5.323751, atol=1e-6)


@pytest.mark.parametrize("fit", [jt.fit_normal, jt.fit_lognormal])
@pytest.mark.parametrize("data_type", [np.float32, np.float64])
@pytest.mark.parametrize("bound_type", [float, np.float32, np.float64])
def test_values_on_a_bound(fit, data_type, bound_type):
    data = np.array([0.1, 0.3, 0.35, 0.4, 0.45, 0.7], data_type)
    assert fit(data, bound_type(0.1), bound_type(0.7)).converged


S = jt.Status
UNFIT = {
    "empty": ([], {}, S.TOO_FEW, "0 values"),
    "one value": ([2.5], {}, S.TOO_FEW, "1 value from 2.5"),
    "all masked": ([1, 2], {"where": [False, False]}, S.TOO_FEW, "0 values"),
    "constant": ([0.1] * 7, {}, S.CONSTANT, "7 values from 0.1 to 0.1"),
    "weighted constant": ([0.1] * 3, {"weights": [0.3, 7, 1.1]}, S.CONSTANT, "0.1"),
    "nan": ([1, np.nan, 2, np.nan], {}, S.NON_FINITE, "2 values.*nan at index 1"),
    "inf": ([1, 2, np.inf], {"upper": 5}, S.NON_FINITE, "1 value.*inf"),
    "minus inf": ([1, 2, -np.inf], {}, S.NON_FINITE, "1 value.*-inf"),
    "outside": ([1, 2, 7.5, 8], {"upper": 5}, S.OUT_OF_BOUNDS, "2 values.*7.5.*where="),
    "swapped": ([1, 2], {"lower": 3, "upper": 0}, S.BAD_BOUNDS, r"\[3.0, 0.0\]"),
    "nan bound": ([1, 2], {"lower": np.nan}, S.BAD_BOUNDS, "nan"),
    "unbounded exponential": ([1, 2], {"psi": "zero"}, S.BAD_BOUNDS, "at least one bound"),
    "negative weight": ([1, 2, 3], {"weights": [1, -2, 1]}, S.BAD_WEIGHTS, "1 weight.*-2"),
    "nan weight": ([1, 2, 3], {"weights": [1, np.nan, 1]}, S.BAD_WEIGHTS, "1 weight.*nan"),
    "tiny": ([1e-200, 3e-200], {}, S.BAD_SCALE, "Rescale"),
    "huge": ([-1.5e308, 1.5e308], {}, S.BAD_SCALE, "Rescale"),
    "on both bounds": ([0, 0, 1], {"lower": 0, "upper": 1, "psi": "free"}, S.NO_MAXIMUM, "bound"),
}


@pytest.mark.parametrize(("data", "options", "status", "message"), UNFIT.values(), ids=UNFIT)
def test_unfit_input_raises_when_concrete_and_sets_a_status_under_jit(
    data, options, status, message
):
    with pytest.raises(jt.FitError, match=f"{status.name}.*{message}"):
        jt.fit_normal(data, **options)
    fit = jax.vmap(lambda x: jt.fit_normal(x, **options))(jnp.array([data], float))
    assert fit.status == status and not fit.converged and fit.num_steps == 0
    assert np.isnan([fit.alpha, fit.psi, fit.mu, fit.sigma, fit.log_likelihood]).all()


def test_lognormal_input():
    with pytest.raises(jt.FitError, match=r"NON_POSITIVE.*2 values.*0 at index 1"):
        jt.fit_lognormal([1, 0, -2, 3])
    with pytest.raises(jt.FitError, match="BAD_BOUNDS"):
        jt.fit_lognormal([1, 2, 3], lower=-1)


@pytest.mark.parametrize(
    "data",
    [["1", "2"], "12", np.array([1, "2"], object), pd.Series(["1", "2"]), pl.Series(["1", "2"])],
)
def test_text_is_refused(data):
    with pytest.raises(jt.FitError, match="text"):
        jt.fit_normal(data)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.ones((9, 1)), {}, "Flatten"),
        (pd.DataFrame({"x": VALUES}), {}, "Flatten"),
        (VALUES, {"weights": np.ones((9, 1))}, "Flatten"),
        ([[1, 2], [1, 2, 3]], {}, "groups="),
        ([1j, 2], {}, "real numbers"),
        (np.array([1, 2], "datetime64[D]"), {}, "real numbers"),
        (3.0, {}, "one value"),
        (VALUES, {"weights": [1, 2]}, r"weights \(2,\)"),
        (VALUES, {"where": VALUES}, "boolean"),
        ([VALUES] * 2, {"lower": [0, 0, 0]}, r"lower \(3,\)"),
        (VALUES, {"psi": "positive"}, "psi must be one of"),
        (VALUES, {"psi": 0}, "psi must be one of"),
        (VALUES, {"solver": "newton"}, "solver must be"),
        (VALUES, {"init": 1.0}, "pair"),
        (VALUES, {"num_groups": 2}, "without groups"),
    ],
)
def test_wrong_shapes_and_options_raise_at_trace_time(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jax.eval_shape(lambda: jt.fit_normal(data, **options))


@pytest.mark.parametrize("options", [{"eta": 0}, {"tol": -1}, {"max_steps": 1.5}])
def test_bad_solver_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jt.Pueyo(**options)


def test_a_batch_warns_once_and_bad_groups_leave_the_others_alone():
    data = np.array([VALUES, [2] * 9, [np.nan] * 9, [11, *VALUES[1:]], [3] * 9], float)
    with pytest.warns(jt.FitWarning) as caught:
        fit = jt.fit_normal(data, upper=10)
    (warning,) = caught
    for part in ("4 of 5", "2 CONSTANT", "1 NON_FINITE", "1 OUT_OF_BOUNDS"):
        assert part in str(warning.message)
    assert fit.mu[0] == jt.fit_normal(np.array([VALUES] * 5, float), upper=10).mu[0]
    with pytest.raises(jt.FitError, match="2 CONSTANT"):
        fit.check()


def test_grad_never_raises():
    assert (jax.grad(lambda x: jt.fit_normal(x).mu)(jnp.ones(3)) == 0).all()


@pytest.mark.slow
def test_a_message_offers_only_remedies_that_its_call_has():
    def message(call):
        with (
            warnings.catch_warnings(action="error"),
            pytest.raises((jt.FitError, Warning)) as caught,
        ):
            call()
        return str(caught.value)

    stopped = {"upper": 10, "init": (0, 1)}
    for solver in (jt.Pueyo, jt.Newton):
        text = message(lambda s=solver: jt.fit_normal(VALUES, solver=s(max_steps=1), **stopped))
        assert ("Newton" in text) == (solver is jt.Pueyo)
    text = message(lambda: jt.fit_model(VALUES, upper=10, max_steps=0))
    assert "max_steps" in text and "Newton" not in text
    assert "psi=" not in message(lambda: jt.fit_model(VALUES, 3, 2))
    assert "summarize" in message(lambda: jt.fit_summary(jt.summarize(VALUES), 3))
    assert "lower" not in message(lambda: jt.scan_lower(VALUES, upper=3))
    frame = pd.DataFrame({"x": PADDED[:10], "g": 0})
    assert "drop_missing" in message(lambda: jt.fit_by(frame, "x", "g"))


def advised_bounds(call):
    with pytest.raises(jt.FitError, match=r"OUT_OF_BOUNDS.*only by rounding") as caught:
        call()
    assert "where=" not in str(caught.value)
    moves = re.findall(r"(lower|upper) from \S+ to (\S*\d)", str(caught.value))
    return {name: float(number) for name, number in moves}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("fit", [jt.fit_normal, jt.fit_lognormal])
@pytest.mark.parametrize("roundings", [1, 500])
def test_values_beyond_a_bound_by_rounding_move_the_bound(fit, dtype, roundings):
    x = np.array(VALUES, dtype) / 10
    x[[0, -1]] += roundings * np.spacing(x[[0, -1]]) * [-1, 1]
    both = {"lower": float(x[0]), "upper": float(x[-1])}
    assert advised_bounds(lambda: fit(x, 0.1)) == {"lower": both["lower"]}
    assert advised_bounds(lambda: fit(x, upper=0.9)) == {"upper": both["upper"]}
    assert advised_bounds(lambda: fit(x, 0.1, 0.9)) == both
    assert fit(x, **both).converged


GAPS = np.diff([1.1, 1.2, 1.5, 2.1, 2.3, 2.7, 3.2, 3.5, 3.9, 4.1])
FLOORS = np.array([0.1, 0.0] * 5)[:9]
SINGLE_FITS = {
    "summary": lambda x: jt.fit_summary(jt.summarize(x), 0.1),
    "masked": lambda x: jt.fit_normal(np.r_[x, -1, -2, -3], 0.1, where=KEEP),
    "PerValue": lambda x: jt.fit_normal(x, jt.PerValue(FLOORS)),
    "Intervals": lambda x: jt.fit_normal(jt.Intervals.right_censored(x, x > 0.55), 0.1),
    "weightless": lambda x: jt.fit_normal(np.r_[x, -1, -2, -3], jt.PerValue(0.1), weights=KEEP * 1),
    "model": lambda x: jt.fit_model(x, 0.1),
    "model's rows": lambda x: jt.fit_model(pd.Series(x), pl.Series(FLOORS)),
}


@pytest.mark.parametrize("name", SINGLE_FITS)
def test_every_single_fit_tells_rounding_from_a_value_that_is_outside(name):
    assert advised_bounds(lambda: SINGLE_FITS[name](GAPS)) == {"lower": 0.09999999999999987}
    with pytest.raises(jt.FitError, match="Some values lie outside"):
        SINGLE_FITS[name](np.where(np.arange(9) == 2, 0.0999999, GAPS))


def test_what_counts_as_rounding():
    x = np.array([0.3 - 0.1 - 0.2, *VALUES[1:]])
    assert advised_bounds(lambda: jt.fit_normal(x, 0)) == {"lower": x[0]}
    assert advised_bounds(lambda: jt.scan_lower(GAPS, 0.6)) == {"upper": 2.1 - 1.5}
    for data, lower in (
        (1.7e12 + np.array(VALUES), 1.7e12 + 2),  # times in milliseconds
        (np.array([0.5, *VALUES[2:], 1e15]), 1),
        (jt.Intervals(GAPS - 0.1, GAPS), 0.1),  # whose first would still only touch the bound
    ):
        with pytest.raises(jt.FitError, match="Some values lie outside"):
            jt.fit_normal(data, lower)


def test_batches_and_frames_tell_of_rounding_too():
    frame = pd.DataFrame({"x": np.r_[GAPS + 1, GAPS], "g": np.repeat([0, 1], 9)})
    frame["floor"], batch = np.repeat([1, 0.1], 9), frame.x.to_numpy().reshape(2, 9)
    for call in (
        lambda: jt.fit_normal(batch, 0.1),
        lambda: jt.fit_normal(batch, [1, 0.1]),
        lambda: jt.fit_normal(jt.Intervals(batch, batch), [1, 0.1]),
        lambda: jt.fit_by(frame, "x", "g", "floor"),
        lambda: jt.fit_by(frame, jt.Intervals("x", "x"), "g", "floor"),
    ):
        with pytest.warns(jt.FitWarning, match=r"1 OUT_OF_BOUNDS.*0\.1 to 0\.09999999999999987"):
            call()
