"""A model's intervals, and the bootstraps, tests and residuals that share their fits."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxtrunc as jt
from jaxtrunc import plot
from support.reference import INF, approx, finite_difference

IS_DOUBLE = jax.config.read("jax_enable_x64")
REL, KEY, CUTOFF = 1e-5 if IS_DOUBLE else 3e-3, jax.random.key(0), stats.chi2.ppf(0.95, 1)
RNG = np.random.default_rng(0)
X, Z = RNG.normal(size=100), RNG.uniform(0, 2, 100)
Y = stats.truncnorm.rvs(-(1 + X) / np.exp(Z / 3), INF, 1 + X, np.exp(Z / 3), random_state=1)
EXPONENTIAL = RNG.gamma(0.8, size=100) / (2 + Z)


def log_likelihood(theta):
    normal = stats.norm(theta[0] + theta[1] * X, np.exp(theta[2] + theta[3] * Z))
    return (normal.logpdf(Y) - normal.logsf(0)).sum()


@pytest.mark.slow
@pytest.mark.float32
def test_profile_intervals_end_where_scipys_profile_falls():
    fit = jt.fit_model(Y, 0, covariates=X, scale_covariates=Z)
    theta = np.r_[fit.coef, fit.scale_coef].astype(float)
    for name, place in {"intercept": 0, "x0": 1, "sigma": 2, "scale:z0": 3}.items():
        for end in jt.confidence_interval(fit, name):
            held = np.log(float(end)) if name == "sigma" else float(end)
            result = optimize.minimize(
                lambda rest, i=place, x=held: -log_likelihood(np.insert(rest, i, x)),
                np.delete(theta, place),
            )
            assert 2 * (log_likelihood(theta) + result.fun) == approx(CUTOFF, rel=REL), name
    low, high = jt.confidence_interval(fit, "scale:z0", method="wald")
    assert (high - low) / 2 == approx(CUTOFF**0.5 * fit.stderr.scale_coef[1], rel=1e-5)
    with pytest.raises(ValueError, match="one of"):
        jt.confidence_interval(fit, "age")


@pytest.mark.parametrize("y", [Y, Y[:12], EXPONENTIAL], ids=["interior", "near", "boundary"])
@pytest.mark.slow
def test_without_covariates_a_model_agrees_with_a_fit(y):
    model, fit = jt.fit_model(y, 0), jt.fit_normal(y, 0)
    for name, same in {"intercept": "mu", "sigma": "sigma", "psi": "psi"}.items():
        found, expected = jt.confidence_interval(model, name), jt.confidence_interval(fit, same)
        np.testing.assert_allclose(found, expected, 3 * REL)
    found, expected = jt.power_law_test(model), jt.power_law_test(fit)
    assert (found.statistic, found.p_value) == approx(
        (expected.statistic, expected.p_value), rel=REL
    )
    options = {"lower": 1, "psi": "zero"}
    found = jt.confidence_interval(jt.fit_model(np.exp(y), family="lognormal", **options), "beta")
    np.testing.assert_allclose(
        found, jt.confidence_interval(jt.fit_lognormal(np.exp(y), **options), "beta"), REL
    )
    found = jt.confidence_interval(model, lambda x: x.dist_at().ppf(0.9), method="wald")
    expected = jt.confidence_interval(fit, lambda x: x.dist.ppf(0.9), method="wald")
    np.testing.assert_allclose(found, expected, REL)


def test_the_delta_method_uses_robust_errors_and_the_formulas_coding():
    frame, new = (
        pd.DataFrame({"y": Y, "x": X, "z": Z}),
        pd.DataFrame({"x": [0, 1.0], "z": [2, 1.0]}),
    )
    fit = jt.fit_formula("y ~ x | z", frame, 0, covariance="robust")

    def means(t):
        mu, sigma = t[0] + t[1] * new.x, t[2] * np.exp(t[3] * new.z)
        return stats.truncnorm.mean(-mu / sigma, INF, mu, sigma)

    theta = np.r_[fit.coef, fit.sigma, fit.scale_coef[1:]].astype(float)
    jacobian = finite_difference(means, theta)
    margin = np.sqrt(CUTOFF * np.diag(jacobian @ np.asarray(fit.covariance_mu_sigma) @ jacobian.T))
    found = jt.confidence_interval(fit, lambda fit: fit.dist_at(new).mean(), method="wald")
    np.testing.assert_allclose(found, [means(theta) - margin, means(theta) + margin], REL)
    for parameter in ("x", lambda fit: fit.sigma):
        with pytest.raises(ValueError, match="method='wald'"):
            jt.confidence_interval(fit, parameter)


@pytest.mark.slow
def test_bootstraps_reproduce_the_errors():
    fit = jt.fit_model(Y + 3, 0, covariates=X)
    robust = jt.fit_model(Y + 3, 0, covariates=X, covariance="robust")
    for data, expected in ((None, fit), (Y + 3, robust)):
        fits = jt.bootstrap(fit, data, key=KEY, num_resamples=500)
        assert fits.coef.shape == (500, 2) and fits.converged.all()
        np.testing.assert_allclose(np.std(fits.coef, 0), expected.stderr.coef, 0.12)
    twice = np.tile(Y + 3, 2)
    clustered = jt.fit_model(twice, 0, covariates=np.tile(X, 2), clusters=np.arange(200) % 100)
    fits = jt.bootstrap(clustered, twice, key=KEY, num_resamples=500)
    np.testing.assert_allclose(np.std(fits.coef, 0), robust.stderr.coef, 0.12)
    with pytest.raises(ValueError, match="not the data"):
        jt.bootstrap(fit, Y, key=KEY)
    with pytest.raises(ValueError, match="needs the rows"):
        jt.bootstrap(jax.device_get(fit), key=KEY)


@pytest.mark.slow
def test_inference_inside_vmap_and_the_simulated_test():
    def analyse(y):
        fit = jt.fit_model(y, 0, covariates=X)
        return jnp.stack(jt.confidence_interval(fit, "x0")), jt.power_law_test(fit).statistic

    found = jax.jit(jax.vmap(analyse))(np.stack([Y, 2 * Y]))
    np.testing.assert_allclose(found[0][1], 2 * found[0][0], REL)
    assert found[1][0] == approx(found[1][1], rel=REL) and found[1][0] > 0
    y = Y[:12]
    exact = jt.power_law_test(jt.fit_normal(y, 0), key=KEY).p_value
    assert jt.power_law_test(jt.fit_model(y, 0), key=KEY).p_value == approx(exact, abs=0.04)


def test_quantile_residuals():
    fit = jt.fit_model(Y, 0, covariates=X)
    mu = np.asarray(fit.coef[0] + fit.coef[1] * jnp.asarray(X))
    expected = stats.norm.ppf(
        stats.truncnorm.cdf(Y, -mu / float(fit.sigma), INF, mu, float(fit.sigma))
    )
    np.testing.assert_allclose(plot.qq(fit, Y).lines[0].get_ydata(), np.sort(expected), atol=REL)
    bins = jt.fit_model(
        jt.Intervals([-INF, -1, 0, 1], [-1, 0, 1, INF]), weights=[159, 341, 341, 159]
    )
    assert stats.kstest(plot.qq(bins).lines[0].get_ydata(), "norm").pvalue > 0.2
    plt.close("all")
