"""A model's rows and coding: when they are kept, and what a pickle holds of them."""

import copy
import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from format2 import contents as format2

import jaxtrunc as jt
from support.pickles import modules_named_in
from support.reference import INF, approx

both_dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64])
KEY, RNG = jax.random.key(0), np.random.default_rng(0)
FRAME = pd.DataFrame({"a": RNG.normal(size=60), "g": list("uvw") * 20})
FRAME["y"] = 9 + FRAME.a + (FRAME.g == "v") + RNG.normal(size=60)
NEW = pd.DataFrame({"a": [0.5, -1.0], "g": ["w", "v"]})
DESIGN = np.array([[1, 0, 1, 0.5 - FRAME.a.mean()], [1, 1, 0, -1 - FRAME.a.mean()]])


def formula_fit(dtype):
    return jt.fit_formula("y ~ g + center(a)", FRAME.astype({"y": dtype}), 0)


@both_dtypes
def test_python_keeps_the_context_and_jax_drops_it(dtype):
    fit = formula_fit(dtype)
    kept = [
        fit[None][0],
        copy.copy(fit),
        copy.deepcopy(fit),
        dataclasses.replace(fit, num_steps=fit.num_steps + 1),
        pickle.loads(pickle.dumps(fit)),
    ]
    for each in kept:
        np.testing.assert_allclose(each.dist_at(NEW).mu, DESIGN @ np.asarray(fit.coef), 1e-5)
        assert each._context.inputs.rows.left.tolist() == FRAME.y.astype(dtype).tolist()
    for each in (jax.jit(lambda fit: fit)(fit), jax.device_get(fit)):
        assert jax.tree.structure(each) == jax.tree.structure(fit)
        with pytest.raises(ValueError, match="lost its coding"):
            each.dist_at(NEW)
        with pytest.raises(ValueError, match="needs the rows"):
            jt.confidence_interval(each, "sigma")
    assert set(vars(fit)) == {field.name for field in dataclasses.fields(fit)}


@both_dtypes
@pytest.mark.slow
def test_bootstrap_bands_for_predictions(dtype):
    fit = formula_fit(dtype)
    fits = jt.bootstrap(fit, key=KEY, num_resamples=400)
    expected = np.asarray(fits.coef) @ DESIGN.T
    np.testing.assert_allclose(fits[7].dist_at(NEW).mu, expected[7], 1e-5)
    for design in (DESIGN[:, 1:], pd.DataFrame(DESIGN, columns=fit.names)):
        np.testing.assert_allclose(fits[7].dist_at(design).mu, expected[7], 1e-5)
    with pytest.raises(TypeError, match="takes a data frame"):
        jt.confidence_interval(fit, lambda x: x.dist_at(DESIGN[:, 1:]).mu, method="wald")
    for each in (fits, pickle.loads(pickle.dumps(fits))):
        np.testing.assert_allclose(each.dist_at(NEW).mean(), expected, 1e-5)
    # So far from the bound, the errors are those of least squares.
    errors = np.diag(DESIGN @ np.asarray(fit.covariance_mu_sigma)[:4, :4] @ DESIGN.T) ** 0.5
    np.testing.assert_allclose(expected.std(0), errors, 0.12)
    low, high = jt.confidence_interval(fits[:3], lambda x: x.dist_at(NEW).mu, method="wald")
    np.testing.assert_allclose((low + high) / 2, expected[:3], 1e-5)
    with pytest.raises(ValueError, match="needs the rows"):
        jt.power_law_test(fits[0])


@pytest.mark.slow
def test_replicates_code_a_frame_that_has_only_some_columns_of_the_design():
    fit = jt.fit_formula("y ~ a + np.exp(a) + g | g", FRAME, 0)
    fits = jt.bootstrap(fit, key=KEY, num_resamples=2)
    levels = np.array([[0.0, 1], [1, 0]])
    design = np.c_[np.ones(2), NEW.a, np.exp(NEW.a), levels]
    predictions = [
        fits.dist_at(NEW.assign(**{"np.exp(a)": np.exp(NEW.a)})),
        fits.dist_at(pd.DataFrame(design, columns=fit.names)),
        fits.dist_at(pd.DataFrame(design, columns=fit.names), scale_covariates=levels),
        fits.dist_at(NEW, scale_covariates=NEW[["g"]]),
    ]
    assert fits.converged.all()
    for dist in predictions:
        np.testing.assert_allclose(dist.mu, np.asarray(fits.coef) @ design.T, 1e-10)


@pytest.mark.slow
def test_replicates_code_a_raw_column_that_has_the_name_of_a_coded_one():
    fits = jt.bootstrap(jt.fit_formula("y ~ 2:a | a", FRAME, 0), key=KEY, num_resamples=2)
    expected = np.asarray(fits.coef) @ np.c_[np.ones(2), 2 * NEW.a].T
    assert fits.converged.all()
    for dist in (fits.dist_at(NEW), fits.dist_at(NEW, scale_covariates=NEW)):
        np.testing.assert_allclose(dist.mu, expected, 1e-10)


DAYS = pd.to_datetime(["2020-01-01", "2020-07-01", "2021-01-01"] * 20)


@pytest.mark.parametrize(
    "levels",
    [
        pd.cut(np.arange(60) % 3, 3),
        DAYS,
        DAYS.tz_localize("Europe/Paris"),
        DAYS.tz_localize("UTC"),
        DAYS.to_period("M"),
        DAYS - DAYS[0],
        [3, 1, 2] * 20,
    ],
    ids=["bins", "dates", "zoned dates", "UTC", "months", "durations", "integers"],
)
def test_a_pickle_holds_levels_of_any_kind_as_plain_data(levels):
    frame = FRAME.assign(g=levels)
    stored = pickle.dumps(jt.fit_formula("y ~ C(g) + scale(a)", frame, 0))
    assert modules_named_in(stored) == {"jaxtrunc._restore", "numpy"}
    design = np.c_[np.eye(3)[np.arange(60) % 3], frame.a]
    expected = design @ np.linalg.lstsq(design, frame.y)[0]
    np.testing.assert_allclose(pickle.loads(stored).dist_at(frame[4:6]).mu, expected[4:6], 1e-6)


@pytest.mark.slow
def test_predicting_leaves_the_fit_as_it_was():
    fit = jt.fit_formula("y ~ g | g", FRAME)
    stored, sigma = pickle.dumps(fit), FRAME.groupby("g").y.std(ddof=0)
    for level in "wuv":
        assert fit.dist_at(pd.DataFrame({"g": [level]})).sigma[0] == approx(sigma[level])
    assert pickle.dumps(fit) == stored


@pytest.mark.slow
def test_a_factor_that_learns_no_levels():
    fit = pickle.loads(pickle.dumps(jt.fit_formula("y ~ hashed(a, levels=2) - 1", FRAME)))
    mu = np.asarray(fit.dist_at(FRAME).mu)
    assert np.unique(mu).size == 2 and mu[:3].tolist() == approx(fit.dist_at(FRAME[:3]).mu)
    np.testing.assert_allclose(FRAME.y.groupby(mu).transform("mean"), mu)


def test_a_quoted_name_keeps_its_state_beside_its_double():
    # formulaic would file what it learns of `a.b` under a random name, since a_b is taken.
    frame = FRAME.assign(**{"a.b": FRAME.a, "a_b": 0.0})
    fit = jt.fit_formula("y ~ center(`a.b`)", frame, 0)
    expected = fit.coef[0] + fit.coef[1] * (FRAME.a - FRAME.a.mean()).to_numpy()
    np.testing.assert_allclose(fit.dist_at(frame[:2]).mu, expected[:2])


def holds(stored, number):
    return any(np.array(number, dtype).tobytes() in stored for dtype in (np.float32, np.float64))


@both_dtypes
@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray], ids=["numpy", "jax"])
@pytest.mark.slow
def test_masked_rows_are_not_in_the_pickle(dtype, convert):
    secret, where = format2.SECRET, np.arange(60) % 4 > 0

    def column(values):
        return convert(np.where(where, values, secret).astype(dtype))

    data = jt.Intervals(column(FRAME.y), column(FRAME.y + 0.5))
    columns = {"covariates": FRAME.a, "weights": 2, "clusters": np.arange(60) // 3}
    options = {name: column(values) for name, values in columns.items()}
    fit = jt.fit_model(data, column(0), column(INF), where=convert(where), **options)
    stored = pickle.dumps(fit)
    assert not holds(stored, secret) and holds(stored, np.asarray(FRAME.a, dtype)[1])
    first, second = (
        jt.bootstrap(each, data, where=where, key=KEY, num_resamples=5).coef
        for each in (fit, pickle.loads(stored))
    )
    np.testing.assert_array_equal(first, second)


@both_dtypes
def test_nor_are_those_of_a_masked_array_a_formula_or_an_older_pickle(dtype):
    secret, where = format2.SECRET, np.arange(60) % 4 > 0
    frame = FRAME.assign(y=np.where(where, FRAME.y, secret).astype(dtype))
    frame = frame.assign(g=pd.Categorical(frame.g.where(where, "a secret level")))
    covariates = np.c_[frame.g == "v", frame.g == "w", frame.a]
    older = (format2.HERE / f"{dtype.__name__}.pickle").read_bytes()
    assert holds(older, secret)
    stored = pickle.dumps(
        (
            jt.fit_model(np.ma.masked_array(frame.y, ~where), 0, covariates=covariates),
            jt.fit_formula("y ~ g + center(a)", frame, 0, where=where),
            pickle.loads(older),
        )
    )
    assert not holds(stored, secret) and b"secret" not in stored
