"""The profile interval of a function of a model."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxtrunc as jt
from support.reference import INF, approx

IS_DOUBLE = jax.config.read("jax_enable_x64")
REL, NEW = 1e-6 if IS_DOUBLE else 3e-3, np.array([-1.0, 0.5, 2.0])


def sample(seed, n, lower=-INF):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return x, stats.truncnorm.rvs(lower - x / 2, INF, x / 2, random_state=rng)


def profile(fit, parameter, level=0.95):
    return np.array(jt.confidence_interval(fit, parameter, level), float)


def models(kind, dtype=float):
    """Return a function that fits the sample of this kind, with its covariate centred anywhere."""
    lower = {"truncated": 0, "near the boundary": 1.5, "on it": 2, "scale": -1}.get(kind, -INF)
    x, y = (v.astype(dtype) for v in sample(0, 60 if kind == "scale" else 25, lower))
    if kind == "on it":
        y = (lower + (y - lower) ** 3).astype(dtype)
    if kind == "censored":
        y = jt.Intervals.left_censored(y.clip(0), y < 0)

    def centred_at(centre):
        scale = x - centre if kind == "scale" else None
        return jt.fit_model(y, lower, covariates=x - centre, scale_covariates=scale)

    return centred_at


KINDS = ["near the boundary", "on it", "censored", "scale"]


@pytest.mark.float32
@pytest.mark.parametrize(
    "kind", ["truncated", *(pytest.param(kind, marks=pytest.mark.slow) for kind in KINDS)]
)
def test_a_prediction_has_the_interval_of_the_intercept_centred_there(kind):
    centred_at, options = models(kind), {"scale_covariates": NEW} if kind == "scale" else {}
    expected = np.transpose([profile(centred_at(centre), "intercept") for centre in NEW])
    fit = centred_at(0)
    assert (fit.psi == 0) == (kind == "on it")
    assert np.isinf(expected).any() or "boundary" not in kind
    found = profile(fit, lambda fit: fit.dist_at(NEW, **options).mu)
    np.testing.assert_allclose(found, expected, REL, REL)
    # On the boundary this sum is inf - inf, so the search has to see that it diverges.
    found = profile(fit, lambda fit: fit.coef[0] + NEW.astype(fit.n.dtype) * fit.coef[1])
    np.testing.assert_allclose(found, expected, REL, REL)
    found = profile(fit, lambda fit: fit.dist_at(NEW, **options).sigma)[:, 0]
    np.testing.assert_allclose(found, profile(centred_at(NEW[0]), "sigma"), REL)


def fall_of_profile(x, y, is_censored, side, intercept_of):
    """Return twice the fall of a tobit's likelihood, with the intercept given by the others."""

    def minus_height(intercept, slope, log_sigma):
        z = (y - intercept - slope * x) / np.exp(log_sigma)
        exact = stats.norm.logpdf(z) - log_sigma
        return -np.where(is_censored, special.log_ndtr(side * z), exact).sum()

    options = {"method": "Nelder-Mead", "tol": 1e-10, "options": {"maxiter": 5000}}
    best = optimize.minimize(lambda t: minus_height(*t), [0, 0.5, 0], **options)
    held = optimize.minimize(lambda t: minus_height(intercept_of(*t), *t), best.x[1:], **options)
    return 2 * (held.fun - best.fun)


@pytest.mark.slow
@pytest.mark.float32
def test_a_lognormal_mean_with_non_detects_ends_where_scipys_profile_falls():
    x, y = sample(1, 30)
    is_low = y < 0
    frame = pd.DataFrame({"left": np.exp(y) * ~is_low, "right": np.exp(y.clip(0)), "x": x})
    fit = jt.fit_formula("Intervals(left, right) ~ x", frame, family="lognormal")
    band = profile(fit, lambda fit: fit.dist_at(pd.DataFrame({"x": NEW})).mean())
    for (_, place), end in np.ndenumerate(np.log(band)):

        def intercept_of(slope, log_sigma, end=end, at=NEW[place]):
            return end - slope * at - np.exp(2 * log_sigma) / 2

        found = fall_of_profile(x, y.clip(0), is_low, 1, intercept_of)
        assert found == approx(stats.chi2.ppf(0.95, 1), rel=10 * REL)


@pytest.mark.slow
@pytest.mark.float32
def test_a_quantile_along_the_ridge_of_heavy_censoring():
    x, y = sample(2, 3000)
    limit, deviate = np.sort(y)[8], stats.norm.ppf(0.003)
    data = jt.Intervals.right_censored(y.clip(max=limit), y >= limit)
    ends = profile(jt.fit_model(data, covariates=x), lambda fit: fit.dist_at([0]).ppf(0.003), 0.99)
    for end in ends[:, 0]:

        def intercept_of(slope, log_sigma, end=end):
            return end - deviate * np.exp(log_sigma)

        found = fall_of_profile(x, y.clip(max=limit), y >= limit, -1, intercept_of)
        assert found == approx(stats.chi2.ppf(0.99, 1), rel=10 * REL)


@pytest.mark.slow
@pytest.mark.parametrize("psi", ["nonnegative", "zero"])
def test_without_covariates_it_is_the_interval_of_a_fit(psi):
    def quantities(dist):
        return jnp.stack([dist.mean(), dist.ppf(0.99), dist.sf(3.0)])

    # The first mean is finite with an infinite end, and the second is infinite with a finite one.
    for power in (0.8, 1.1):
        x = np.exp(power * np.random.default_rng(3).exponential(size=12) ** 0.9)
        model, fit = (
            jt.fit_model(x, 1, family="lognormal", psi=psi),
            jt.fit_lognormal(x, 1, psi=psi),
        )
        expected = profile(fit, lambda fit: quantities(fit.dist))
        assert expected[1, 0] == INF and np.isfinite(expected[0]).all()
        found = profile(model, lambda fit: quantities(fit.dist_at()))
        np.testing.assert_allclose(found, expected, REL)


@pytest.mark.slow
@pytest.mark.float32
def test_a_ratio_has_no_ends_across_its_pole_and_a_square_stops_at_zero():
    x, y = sample(4, 25)
    fit = jt.fit_model(y - 0.4 * x + 2, covariates=x)
    low, high = profile(fit, "x0")
    assert low < 0 < fit.coef[1] < high
    found = profile(fit, lambda fit: jnp.stack([fit.coef[1] ** power for power in (-1, -2, 2)]))
    expected = [[-INF, high**-2, 0], [INF, INF, high**2]]
    np.testing.assert_allclose(found, expected, REL, REL**2)


@pytest.mark.slow
@pytest.mark.float32
def test_a_probability_that_rounds_to_one_is_no_pole():
    x, y = sample(4, 25)
    fit, limits = jt.fit_model(y, covariates=x), np.arange(3.0, 12)
    below = profile(fit, lambda fit: fit.dist_at([0]).cdf(limits))
    above = profile(fit, lambda fit: fit.dist_at([0]).sf(limits))
    np.testing.assert_allclose(below, 1 - above[::-1], REL**2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["truncated", "near the boundary", "censored"])
def test_intervals_nest_and_agree_between_dtypes(kind):
    def quantities(fit):
        dist = fit.dist_at(NEW.astype(fit.n.dtype))
        return jnp.stack([dist.ppf(0.05), dist.mean(), dist.sf(2.5)])

    found = []
    for dtype in (np.float64, np.float32):
        fit = models(kind, dtype)(0)
        ends = np.array([profile(fit, quantities, level) for level in (0.01, 0.5, 0.95, 0.999)])
        in_order = np.concatenate([ends[::-1, 0], ends[:, 1]])
        assert in_order.shape == (8, 3, 3) and (in_order[:-1] <= in_order[1:]).all()
        found.append(np.arctan(in_order))
    np.testing.assert_allclose(*found, atol=1e-3)


@pytest.mark.slow
def test_under_jit_and_vmap_with_a_function_that_reads_a_tracer():
    x, y = sample(0, 25, 0)

    def interval(y, factor):
        fit = jt.fit_model(y, 0, covariates=x)
        return jnp.stack(jt.confidence_interval(fit, lambda fit: factor * fit.coef))

    fit = jt.fit_model(y, 0, covariates=x)
    expected = np.transpose([profile(fit, name) for name in fit.names])
    found = jax.jit(jax.vmap(interval))(np.stack([y, 2 * y]), np.array([1.0, 3.0]))
    np.testing.assert_allclose(found, [expected, 6 * expected], REL)
    with pytest.raises(TypeError, match="not differentiable"):
        jax.grad(lambda factor: interval(y, factor).sum())(1.0)


def test_an_end_that_is_not_found_warns():
    with pytest.warns(jt.FitWarning, match="An end of the interval is NaN"):
        ends = profile(models("truncated")(0), lambda fit: jnp.log(-fit.sigma))
    assert np.isnan(ends).all()
