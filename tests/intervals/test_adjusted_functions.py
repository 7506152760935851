"""r* for a function of a fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxtrunc as jt
from support.reference import INF, approx, draw

IS_DOUBLE = jax.config.read("jax_enable_x64")
NODES, WEIGHTS = special.roots_sh_legendre(100)


def adjusted(fit, function, level=0.95):
    return np.array(jt.confidence_interval(fit, function, level, "adjusted"), float)


@pytest.mark.float32
def test_a_normal_quantile_matches_the_non_central_t():
    x = np.random.default_rng(0).normal(5, 3, 12)
    factors = stats.nct.ppf([0.025, 0.975], 11, stats.norm.ppf(0.95) * 12**0.5) / 12**0.5
    found = adjusted(jt.fit_normal(x), lambda fit: fit.dist.ppf(0.95))
    np.testing.assert_allclose((found - x.mean()) / x.std(ddof=1), factors, atol=0.01)


def r_star_of_mean(x, lower, mean):
    """Of the mean on [0, 3], for values on [lower, 3], in Fraser's form with psi as nuisance."""

    def on_a_grid(theta, lower):
        y = lower[:, None] + (3 - lower[:, None]) * NODES
        return y, (3 - lower[:, None]) * WEIGHTS * np.exp(-theta[0] * y - theta[1] * y**2)

    def height(theta):
        return -np.sum(theta[0] * x + theta[1] * x**2 + np.log(on_a_grid(theta, lower)[1].sum(1)))

    def on_curve(psi):
        def excess(alpha):
            y, mass = on_a_grid((alpha, psi), np.zeros(1))
            return np.average(y, weights=mass) - mean

        return np.array([optimize.brentq(excess, -40, 40, xtol=1e-14), psi])

    best = optimize.minimize(lambda t: -height(t), [0, 1], method="Nelder-Mead", tol=1e-11).x
    information = sum(
        np.cov([y, y**2], aweights=mass, ddof=0)
        for y, mass in zip(*on_a_grid(best, lower), strict=True)
    )
    psi = optimize.minimize_scalar(lambda psi: -height(on_curve(psi)), (0.5, 1), tol=1e-10).x
    before, there, after = (on_curve(psi + step) for step in (-1e-3, 0, 1e-3))
    along_curve = (2 * height(there) - height(before) - height(after)) / 1e-6
    area = abs(np.linalg.det([best - there, (after - before) / 2e-3]))
    u = area * np.sqrt(np.linalg.det(information) / along_curve)
    root = np.sqrt(2 * (height(best) - height(there)))
    return root + np.log(u / root) / root


@pytest.mark.slow
@pytest.mark.float32
@pytest.mark.parametrize("has_own_bounds", [False, True])
def test_the_ends_of_a_mean_match_an_independent_r_star(has_own_bounds):
    lower = np.linspace(0, 1, 25) * has_own_bounds
    x = stats.truncnorm.rvs((lower - 1.2) / 0.6, 3, 1.2, 0.6, random_state=3)
    fit = jt.fit_normal(x, jt.PerValue(lower) if has_own_bounds else 0, 3)
    for end in adjusted(fit, lambda fit: fit.dist.with_bounds(0, 3).mean(), 0.9):
        found = r_star_of_mean(x, lower, end)
        assert found == approx(stats.norm.ppf(0.95), rel=1e-5 if IS_DOUBLE else 2e-3)


@pytest.mark.slow
def test_a_power_laws_quantiles_match_the_gamma_under_jit():
    y, p = np.random.default_rng(1).exponential(size=(3, 8)), np.array([0.5, 0.99])

    @jax.jit
    def interval(x):
        fits = jt.fit_lognormal(x, 1, psi="zero")
        return jt.confidence_interval(fits, lambda fit: fit.dist.ppf(p), method="adjusted")

    rates = stats.gamma.ppf([0.975, 0.025], 8)[:, None] / y.sum(1)
    np.testing.assert_allclose(np.log(interval(np.exp(y))), -np.log1p(-p) / rates[..., None], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.05, 0.95])
def test_a_function_that_returns_a_parameter_gets_its_interval(level):
    fits, names = jt.fit_normal(draw(0, 0, INF, (60, 10)), 0), ("alpha", "mu", "sigma")
    found = adjusted(fits, lambda fit: jnp.stack([getattr(fit, x) for x in names]), level)
    expected = np.stack([adjusted(fits, name, level) for name in names], -1)
    assert np.isinf(expected).any() and (fits.psi == 0).any()
    np.testing.assert_array_equal(np.isinf(found), np.isinf(expected))
    np.testing.assert_allclose(np.arctan(found), np.arctan(expected), atol=1e-4)


@pytest.fixture
def optimised():
    """For a test whose runs take far longer than its compiling."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("lower", [0.0, 8.0], ids=["half normal", "all but exponential"])
def test_no_tail_misses_too_often_at_n_10(lower):
    y, truth = draw(0, lower, INF, (10_000, 10)), stats.truncnorm(lower, INF)
    normal, lognormal = jt.fit_normal(y, lower), jt.fit_lognormal(np.exp(y), np.exp(lower))
    mean_of_exp = np.exp(0.5) * stats.norm.sf(lower - 1) / stats.norm.sf(lower)
    cases = [
        (normal, lambda fit: fit.dist.ppf(0.5), truth.median()),
        (normal, lambda fit: fit.dist.ppf(0.99), truth.ppf(0.99)),
        (normal, lambda fit: fit.dist.mean(), truth.mean()),
        (lognormal, lambda fit: fit.dist.sf(np.exp(truth.ppf(0.95))), 0.05),
        (lognormal, lambda fit: fit.dist.mean(), mean_of_exp),
    ]
    for fits, function, expected in cases:
        low, high = adjusted(fits, function)
        assert (low < high).all()
        assert max(np.mean(high < expected), np.mean(low > expected)) <= 0.035


@pytest.mark.slow
@pytest.mark.parametrize("quantity", ["quantile", "mean"])
def test_intervals_nest_and_agree_between_dtypes(quantity):
    def function(fit):
        return fit.dist.mean() if quantity == "mean" else fit.dist.ppf(0.99)

    x = np.exp(draw(2, 1, INF, (60, 30))).astype(np.float32)
    used, found = np.arange(30) < np.geomspace(6, 30, 60).round()[:, None], []
    for dtype in (np.float64, np.float32):
        fits = jt.fit_lognormal(x.astype(dtype), np.e, where=used)
        ends = np.array([adjusted(fits, function, level) for level in (0.1, 0.5, 0.9, 0.99)])
        in_order = np.concatenate([ends[::-1, 0], ends[:, 1]])
        assert (in_order[:-1] <= in_order[1:]).all()
        found.append(np.arctan(in_order / 10))
    np.testing.assert_allclose(*found, atol=3e-3)
    # The mean of a power law is infinite if beta is at most 2, and no quantile is.
    assert np.isinf(ends).any() == (quantity == "mean")


@pytest.mark.slow
def test_an_extreme_that_has_no_tangent_is_left_unadjusted():
    fit = jt.fit_normal([0.1, 0.2, 0.3, 0.4, 0.7], 0, 1)
    low, high = adjusted(fit, lambda fit: fit.dist.std())
    assert high == approx(12**-0.5, rel=1e-9)  # the uniform's
    assert low > jt.confidence_interval(fit, lambda fit: fit.dist.std()).lower


@pytest.mark.slow
def test_a_probability_that_rounds_off_in_the_profiles_region():
    x = np.float32([3.3974, 3.3013, 3.4123, 3.9769, 3.2921, 2.7746, 3.1282, 4.4775, 3.3088, 3.4835])
    single, double = jt.fit_lognormal(x, np.e), jt.fit_lognormal(x.astype(float), np.e)
    assert jt.confidence_interval(single, lambda fit: fit.dist.cdf(100)).lower > 1 - 1e-6
    expected = 1 - adjusted(double, lambda fit: fit.dist.sf(100))[::-1]
    assert expected[0] < 0.999
    np.testing.assert_allclose(adjusted(single, lambda fit: fit.dist.cdf(100)), expected, 1e-5)
    with pytest.warns(jt.FitWarning, match="If it underflows"):
        adjusted(single, lambda fit: fit.dist.sf(1e10))


@pytest.mark.slow
def test_ends_that_cross_at_a_pole_are_nan():
    fit = jt.fit_normal(np.linspace(-1.1, 0.9, 20))
    with pytest.warns(jt.FitWarning, match="NaN at 2 ends"):
        assert np.isnan(adjusted(fit, lambda fit: 1 / fit.mu)).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["profile", "adjusted"])
def test_an_end_that_is_not_found_warns(method):
    with pytest.warns(jt.FitWarning, match="CONSTANT"):
        fits = jt.fit_normal([[1, 2, 4, 7], [3, 3, 3, 3]])
    with pytest.warns(jt.FitWarning, match="NaN at 2 ends"):
        ends = jt.confidence_interval(fits, lambda fit: jnp.log(-fit.sigma), method=method)
    assert np.isnan(ends).all()


def test_clear_errors():
    x = draw(0, -1, INF, 30)
    fit, model = jt.fit_normal(x, -1), jt.fit_model(x, -1)
    with pytest.raises(ValueError, match=r"reads fit\.stderr"):
        jt.confidence_interval(fit, lambda fit: fit.stderr.mu)
    with pytest.raises(ValueError, match=r"reads fit\.stderr"):
        jt.confidence_interval(model, lambda fit: fit.stderr.sigma, method="wald")
    with pytest.raises(ValueError, match=r"reads fit\.stderr"):
        jt.confidence_interval(model, lambda fit: fit.sigma + 2 * fit.stderr.sigma)
    with pytest.raises(ValueError, match=r"reads fit\.aic"):
        jt.confidence_interval(fit, lambda fit: fit.aic, method="wald")
    with pytest.raises(ValueError, match="within a rounding of 1"):
        jt.confidence_interval(fit, "mu", level=1 - 1e-16)
    with pytest.raises(ValueError, match="takes a name"):
        jt.confidence_interval(model, lambda fit: fit.sigma, method="adjusted")
    censored = jt.fit_normal(jt.Intervals.right_censored(x.clip(max=1), x > 1), -1)
    with pytest.raises(ValueError, match="is for exact values"):
        jt.confidence_interval(censored, lambda fit: fit.sigma, method="adjusted")
