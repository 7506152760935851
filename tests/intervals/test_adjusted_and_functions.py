"""The adjusted method, and intervals for a function of a fit."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxtrunc as jt
from jaxtrunc import plot
from support.reference import INF, approx, draw, finite_difference

IS_DOUBLE = jax.config.read("jax_enable_x64")
REL, DEVIATE = 1e-5 if IS_DOUBLE else 1e-2, stats.norm.ppf(0.975)
Y = 1 + draw(1, -1, 2, 15)
NODES, WEIGHTS = special.roots_sh_legendre(100)


def on_a_grid(theta):
    """The log-likelihood of Y on [0, 3], and its information."""
    powers = np.array([3 * NODES, 9 * NODES**2])
    mass = 3 * WEIGHTS * np.exp(-theta @ powers)
    value = -theta @ [Y.sum(), (Y**2).sum()] - Y.size * np.log(mass.sum())
    return value, Y.size * np.cov(powers, aweights=mass, ddof=0)


def r_star(best, base, direction):
    base, direction = np.array(base, float), np.array(direction, float) / np.hypot(*direction)
    t = optimize.minimize_scalar(
        lambda t: -on_a_grid(base + t * direction)[0], (0.1, 0.5), tol=1e-12
    ).x
    (top, information), (value, there) = on_a_grid(best), on_a_grid(base + t * direction)
    root, across = np.sqrt(2 * (top - value)), abs((best - base) @ [direction[1], -direction[0]])
    u = across * np.sqrt(np.linalg.det(information) / (direction @ there @ direction))
    return root + np.log(u / root) / root


@pytest.mark.float32
def test_ends_and_p_values_match_an_independent_r_star():
    fit = jt.fit_normal(Y, 0, 3, psi="free")
    best = np.array([fit.alpha, fit.psi], float)
    lines = {
        "psi": lambda x: ((0, x), (1, 0)),
        "alpha": lambda x: ((x, 0), (0, 1)),
        "mu": lambda x: ((0, 0), (-2 * x, 1)),
    }
    for name, line in lines.items():
        for end in jt.confidence_interval(fit, name, 0.6, method="adjusted"):
            assert r_star(best, *line(float(end))) == approx(stats.norm.ppf(0.8), rel=REL), name
    expected = stats.norm.sf(r_star(best, (0, 0), (1, 0)))
    assert jt.power_law_test(fit, method="adjusted").p_value == approx(2 * expected, rel=REL)
    assert jt.power_law_test(jt.fit_normal(Y, 0, 3), method="adjusted").p_value == approx(
        expected, rel=REL
    )


def test_an_exponentials_interval_is_almost_the_exact_one():
    fit = jt.fit_lognormal(np.exp(Y[:5]), 1, psi="zero")
    exact = 1 + stats.gamma.ppf([0.025, 0.975], 5) / Y[:5].sum()
    np.testing.assert_allclose(jt.confidence_interval(fit, "beta", method="adjusted"), exact, 1e-3)


@pytest.mark.parametrize("upper", [INF, 2])
@pytest.mark.slow
def test_size_and_coverage_at_n_10(upper):
    null = stats.truncexpon.rvs(min(upper, 50), size=(20_000, 10), random_state=0)
    test = jax.jit(lambda x: jt.power_law_test(jt.fit_normal(x, 0, upper), method="adjusted"))(null)
    assert 0.04 <= np.mean(test.p_value <= 0.05) <= 0.06 and not np.isnan(test.p_value).any()
    fits = jt.fit_normal(np.r_[draw(0, -1, upper, (10_000, 10)), null[:500] - 1], -1, upper)
    for name, truth in {"sigma": 1, "alpha": 0, "mu": 0}.items():
        low, high = np.asarray(jt.confidence_interval(fits, name, method="adjusted"))
        assert (low <= high).all(), name
        assert max(np.mean(low[:10_000] > truth), np.mean(high[:10_000] < truth)) <= 0.032, name


@pytest.mark.float32
def test_the_p_value_is_continuous_as_r_vanishes():
    variance = 1 - np.geomspace(1e-12 if IS_DOUBLE else 1e-5, 1e-2, 60)
    fits = jt.fit_summary(jt.Summary.from_moments(20, 1.0, variance), 0)
    p_value = np.asarray(jt.power_law_test(fits, method="adjusted").p_value)
    assert 0.7 < p_value[0] < 0.9 and abs(np.diff(p_value)).max() < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("y", [Y, Y**3], ids=["interior", "boundary"])
def test_the_profile_of_a_function(y):
    fit = jt.fit_normal(y, 0)
    assert (fit.psi == 0) == (y is not Y)
    np.testing.assert_allclose(
        jt.confidence_interval(fit, sigma), jt.confidence_interval(fit, "sigma"), REL
    )
    # Brute force: the quantile at each point of a grid that lies within the region.
    alpha, psi = (
        x.ravel() for x in np.meshgrid(np.linspace(-9, 3, 1500), np.linspace(1e-3, 2.2, 1500) ** 2)
    )
    alpha, psi = (alpha, psi) if y is Y else (0.1 + alpha / 12 + 0.3, psi / 60)
    mu, scale = -alpha / (2 * psi), (2 * psi) ** -0.5
    log_sf = special.log_ndtr(mu / scale)
    value = -y.size * (
        ((y.mean() - mu) ** 2 + y.var()) * psi + np.log(scale * (2 * np.pi) ** 0.5) + log_sf
    )
    inside = 2 * (float(fit.log_likelihood) - value) < DEVIATE**2
    quantiles = (mu - scale * special.ndtri_exp(np.log(0.01) + log_sf))[inside]
    np.testing.assert_allclose(
        jt.confidence_interval(fit, quantile), [quantiles.min(), quantiles.max()], 5e-3
    )


def sigma(fit):
    return fit.sigma


def quantile(fit):
    return fit.dist.ppf(0.99)


@pytest.mark.slow
def test_the_delta_method_for_each_group():
    fits, points = jt.fit_normal(np.stack([Y, Y + 1]), 0), np.array([0.5, 1, 2])
    low, high = jt.confidence_interval(fits, lambda fit: fit.dist.cdf(points), method="wald")
    theta = np.array([fits.mu[1], fits.sigma[1]], float)
    jacobian = finite_difference(
        lambda t: stats.truncnorm.cdf(points, -t[0] / t[1], INF, *t), theta
    )
    error = np.sqrt(np.diag(jacobian @ np.asarray(fits.covariance_mu_sigma[1]) @ jacobian.T))
    np.testing.assert_allclose((high - low)[1] / 2, DEVIATE * error, REL)
    found = jt.confidence_interval(fits, lambda fit: jnp.stack([fit.mu, fit.sigma]))
    expected = np.stack([jt.confidence_interval(fits, name) for name in ("mu", "sigma")], -1)
    np.testing.assert_allclose(found, expected, REL)
    band = plot.survival(fits[1], Y + 1, level=0.95).collections[0].get_paths()[0]
    assert band.contains_point((2, float(fits[1].dist.sf(2)))) and not band.contains_point(
        (2, 0.95)
    )
    plt.close("all")


@pytest.mark.slow
def test_intervals_of_a_quantile_cover():
    fits, truth = (
        jt.fit_normal(draw(0, -1, INF, (1000, 200)), -1),
        stats.truncnorm.ppf(0.99, -1, INF),
    )
    for method in ("profile", "wald"):
        low, high = jt.confidence_interval(fits, quantile, method=method)
        assert 0.93 <= np.mean((low < truth) & (truth < high)) <= 0.97
