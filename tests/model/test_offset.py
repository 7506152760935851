"""An offset is a known term of mu. The reference is SciPy's maximum of the plain likelihood."""

import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import optimize, stats

import jaxtrunc as jt
from jaxtrunc import plot
from support.reference import INF, approx, finite_difference

IS_DOUBLE = jax.config.read("jax_enable_x64")
REL, KEY = 1e-5 if IS_DOUBLE else 2e-3, jax.random.key(0)
RNG = np.random.default_rng(0)
X, OFFSET = RNG.normal(size=80), RNG.uniform(-1, 2, 80)
MU = 0.5 + X / 2 + OFFSET
Y = stats.truncnorm.rvs(-MU, INF, MU, random_state=RNG)
FRAME = pd.DataFrame({"y": Y, "x": X, "t": np.exp(OFFSET)})


def loss(theta, limit=INF):
    """Of the coefficients of mu and of log sigma. From `limit` on, y is censored."""
    sigma = np.exp(np.polyval(theta[:1:-1], X))
    normal = stats.norm(theta[0] + theta[1] * X + OFFSET, sigma)
    observed = np.where(limit > Y, normal.logpdf(Y), normal.logsf(limit))
    return (normal.logsf(0) - observed).sum()


def assert_is_maximum(fit, limit=INF, log_jacobian=0):
    best = optimize.minimize(loss, np.zeros(2 + len(fit.scale_names)), (limit,), tol=1e-9)
    np.testing.assert_allclose(np.r_[fit.coef, fit.scale_coef], best.x, REL, REL)
    assert fit.log_likelihood == approx(-best.fun - log_jacobian, rel=REL / 10)


@pytest.mark.float32
def test_the_maximum_and_its_predictions():
    fit = jt.fit_model(Y, 0, covariates=X, offset=OFFSET)
    assert_is_maximum(fit)
    for each in (fit, pickle.loads(pickle.dumps(fit)), jax.device_get(fit)):
        total = each.dist_at(X, offset=OFFSET).logpdf(Y).sum()
        assert total == approx(fit.log_likelihood, rel=REL)
        with pytest.raises(ValueError, match="pass offset="):
            each.dist_at(X)
    line = fit.coef[0] + fit.coef[1] * X[:3]
    np.testing.assert_allclose(fit.dist_at(X[:3], offset=2).mu, line + 2, REL)


@pytest.mark.float32
@pytest.mark.slow
def test_with_censoring_scale_covariates_and_a_lognormal():
    data = jt.Intervals.right_censored(np.exp(Y.clip(max=3)), Y >= 3)
    options = {"covariates": X, "scale_covariates": X, "family": "lognormal"}
    assert_is_maximum(jt.fit_model(data, 1, offset=OFFSET, **options), 3, Y[Y < 3].sum())


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
def test_in_a_formula(library):
    fit = jt.fit_formula("y ~ x + offset(np.log(t))", library(FRAME), 0)
    assert fit.names == ("intercept", "x")
    assert_is_maximum(fit)
    mu = fit.coef[0] + fit.coef[1] * X + OFFSET
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).dist_at(FRAME).mu, mu, 1e-12)
    gaps = library(pd.concat([FRAME[:1].assign(t=np.nan), FRAME]))
    assert_is_maximum(jt.fit_formula("y ~ x + offset(np.log(t))", gaps, 0, drop_missing=True))


def test_one_number_moves_only_the_intercept():
    plain, moved = (jt.fit_model(Y, 0, covariates=X, offset=x) for x in (0 * X, 1e6))
    np.testing.assert_allclose(moved.coef + np.array([1e6, 0]), plain.coef, atol=1e-8)


def test_on_the_boundary_it_has_no_effect():
    y = np.random.default_rng(0).gamma(0.3, size=80) * 9
    fit = jt.fit_model(y, 0, offset=OFFSET / 10)
    assert fit.status == jt.Status.BOUNDARY
    assert np.asarray(fit.dist_at(offset=OFFSET).mean()) == approx(np.full(80, y.mean()))


def test_bad_offsets_are_named():
    with pytest.raises(jt.FitError, match=r"NON_FINITE.*row 3 has.*offset nan"):
        jt.fit_model(Y, 0, covariates=X, offset=np.where(np.arange(80) == 3, np.nan, OFFSET))
    with pytest.raises(jt.FitError, match="CONSTANT"):
        jt.fit_model(1e9 * OFFSET + X, covariates=X, offset=1e9 * OFFSET)
    with pytest.raises(ValueError, match=r"offset has shape \(5,\)"):
        jt.fit_model(Y, 0, offset=OFFSET[:5])
    with pytest.raises(ValueError, match="psi='zero' does not have"):
        jt.fit_model(Y, 0, offset=OFFSET, psi="zero")
    with pytest.raises(ValueError, match="has no offset"):
        jt.fit_model(Y, 0, covariates=X).dist_at(X, offset=OFFSET)
    with pytest.raises(ValueError, match="different numbers of new rows"):
        jt.fit_model(Y, 0, covariates=X, offset=OFFSET).dist_at(X, offset=OFFSET[:5])


@pytest.mark.slow
def test_inference_keeps_the_offset():
    fit = jt.fit_model(Y, 0, covariates=X, offset=OFFSET)
    for end in jt.confidence_interval(pickle.loads(pickle.dumps(fit)), "x0"):
        held = optimize.minimize(lambda p, end=float(end): loss([p[0], end, p[1]]), [0, 0])
        assert 2 * (fit.log_likelihood + held.fun) == approx(stats.chi2.ppf(0.95, 1), rel=REL)
    at_zero = jt.fit_model(Y, 0, covariates=X, psi="zero").log_likelihood
    assert jt.power_law_test(fit).statistic == approx(2 * (fit.log_likelihood - at_zero))
    for data in (None, Y):
        fits = jt.bootstrap(fit, data, key=KEY, num_resamples=200)
        mu = fits.dist_at(X[:2], offset=OFFSET[:2]).mu
        np.testing.assert_allclose(mu.mean(0), fit.dist_at(X[:2], offset=OFFSET[:2]).mu, atol=0.1)
    residuals = max((line.get_ydata() for line in plot.qq(fit).lines), key=len)
    expected = stats.norm.ppf(fit.dist_at(X, offset=OFFSET).cdf(Y))
    np.testing.assert_allclose(residuals, np.sort(expected), atol=1e-8)


@pytest.mark.slow
def test_the_gradient_in_an_offset_under_jit_and_vmap():
    def slope(factor):
        return jt.fit_model(Y, 0, covariates=X, offset=factor * OFFSET).coef[1]

    found = jax.jit(jax.vmap(jax.grad(slope)))(np.array([0.5, 1.0]))
    np.testing.assert_allclose(
        found, [finite_difference(slope, x).item() for x in (0.5, 1.0)], 1e-6
    )
