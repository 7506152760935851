"""The manual's recipes compute what they claim, by references that do not use jaxtrunc."""

import doctest
import re

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxtrunc as jt
from support import ROOT
from support.reference import approx

pytestmark = pytest.mark.slow


def run(page, *titles):
    """The variables after a page's opening and these sections, or all of them."""
    opening, *sections = (ROOT / "docs" / page).read_text().split("\n## ")
    chosen = [text for text in sections if not titles or text.startswith(titles)]
    names = {}
    with jax.numpy_dtype_promotion("standard"):
        for example in doctest.DocTestParser().get_examples(
            re.sub("```.*", "", "\n".join([opening, *chosen]))
        ):
            exec(example.source, names)
    return names


@pytest.fixture(scope="module")
def recipes():
    return run("recipes.md")


def maximum(log_likelihood, start):
    options = {"xatol": 1e-9, "fatol": 1e-11, "maxiter": 20_000, "maxfev": 20_000}
    found = optimize.minimize(
        lambda x: -log_likelihood(*x), start, method="Nelder-Mead", options=options
    )
    return found.x, -found.fun


def assert_is_a_profile_end(log_likelihood, start, held, level):
    """`held` is the log-likelihood at the end, as a function of the last parameter."""
    estimate, height = maximum(log_likelihood, start)
    fall = height - maximum(held, estimate[-1:])[1]
    assert 2 * fall == approx(stats.chi2.ppf(level, 1), rel=1e-4)


def test_limited_value_layer_and_shortfall(recipes):
    fire = recipes["fire"]
    whole = stats.lognorm(float(fire.sigma), scale=np.exp(fire.mu))

    def area(start, end):
        return integrate.quad(whole.sf, start, end, epsabs=0, epsrel=1e-10)[0] / whole.sf(1)

    assert recipes["limited"](fire.dist, 10) == approx(1 + area(1, 10), rel=1e-8)
    assert recipes["layer"](fire) == approx(area(10, 50), rel=1e-8)
    quantile = whole.isf(0.01 * whole.sf(1))
    expected = quantile + area(quantile, np.inf) / 0.01
    assert recipes["shortfall"](fire.dist, 0.99) == approx(expected, rel=1e-7)


def test_a_layer_may_start_at_the_bound_and_end_beyond_the_other(recipes):
    losses = recipes["losses"]
    fit = jt.fit_lognormal(losses, 10, 40, where=losses.between(10, 40))
    alpha, psi = float(fit.alpha), float(fit.psi)

    def integral(power):
        return integrate.quad(
            lambda y: np.exp((power - alpha) * y - psi * y**2), *np.log([10, 40])
        )[0]

    price = float(recipes["layer"](fit))
    assert price == approx(integral(1) / integral(0) - 10)
    for method in "profile", "wald":
        low, high = jt.confidence_interval(fit, recipes["layer"], method=method)
        assert low < price < high


def test_a_power_law_has_a_limited_value_but_no_shortfall(recipes):
    dist = jt.TruncatedLogNormal.from_natural(1.5, 0, lower=1)
    assert recipes["limited"](dist, 9) == approx(2 * 9**0.5 - 1)
    assert recipes["shortfall"](dist, 0.99) == np.inf


def test_unreported_losses_and_their_interval(recipes):
    y, fire = np.log(recipes["losses"].to_numpy()), recipes["fire"]

    def log_likelihood(mu, sigma):
        return stats.norm.logpdf(y, mu, sigma).sum() - len(y) * stats.norm.logsf(0, mu, sigma)

    whole = stats.norm(float(fire.mu), float(fire.sigma))
    assert recipes["unreported"](fire) == approx(len(y) * whole.cdf(0) / whole.sf(0))
    for end in jt.confidence_interval(fire, recipes["unreported"]):
        distance = stats.norm.isf(len(y) / (len(y) + float(end)))
        assert_is_a_profile_end(
            log_likelihood,
            [-4, 2],
            lambda sigma, d=distance: log_likelihood(-d * sigma, sigma),
            0.95,
        )


def test_unreported_losses_have_no_upper_limit_where_a_power_law_is_allowed(recipes):
    fits = jt.fit_lognormal(1 + np.random.default_rng(0).pareto(1.5, (400, 50)), 1)
    fits = fits[np.asarray(fits.psi > 0) & np.asarray(jt.confidence_interval(fits, "psi")[0] == 0)]
    _, high = jt.confidence_interval(fits, recipes["unreported"])
    assert len(high) > 100 and np.isposinf(high).all()


def test_the_upper_limit_with_non_detects(recipes):
    y, is_non_detect = np.log(recipes["reading"]), recipes["is_non_detect"]

    def log_likelihood(mu, sigma):
        dist = stats.norm(mu, sigma)
        return np.where(is_non_detect, dist.logcdf(y), dist.logpdf(y)).sum()

    def held(sigma):
        return log_likelihood(np.log(recipes["limit"]) - sigma**2 / 2, sigma)

    assert_is_a_profile_end(log_likelihood, [0, 1], held, 0.9)
    # R's EnvStats gives these, from elnormAltCensored(ci = TRUE, ci.type = "upper").
    found = float(recipes["site"].dist.mean()), float(recipes["limit"])
    assert found == approx((3.607491, 11.08278), rel=1e-4)


def test_the_observed_mean_of_a_tobit(recipes):
    mu, sigma = np.asarray(recipes["latent"].mu), float(recipes["tobit"].sigma)
    expected = mu * stats.norm.cdf(mu / sigma) + sigma * stats.norm.pdf(mu / sigma)
    np.testing.assert_allclose(recipes["observed"], expected, 1e-10)


def test_the_likelihood_ratio_and_the_joint_wald_test(recipes):
    women = recipes["women"]
    y = women.hours.to_numpy() / 1000

    def fit(*names):
        design = np.column_stack([np.ones(len(y)), stats.zscore(women[list(names)].to_numpy())])

        def log_likelihood(*parameters):
            mu, sigma = design @ parameters[:-1], parameters[-1]
            return (stats.norm.logpdf(y, mu, sigma) - stats.norm.logsf(0, mu, sigma)).sum()

        return log_likelihood, *maximum(log_likelihood, np.full(len(names) + 2, 0.5))

    log_likelihood, estimate, height = fit("educ", "exper", "kidslt6", "kidsge6")
    assert recipes["ratio"] == approx(2 * (height - fit("educ", "exper")[2]), rel=1e-6)

    def curvature(u, v):
        corners = (a * b * log_likelihood(*estimate + a * u + b * v) for a, b in signs)
        return -sum(corners) / 4e-8

    steps, signs = 1e-4 * np.eye(6), [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    covariance = np.linalg.inv([[curvature(u, v) for u in steps] for v in steps])
    expected = estimate[3:5] @ np.linalg.solve(covariance[3:5, 3:5], estimate[3:5])
    assert recipes["wald"] == approx(expected, rel=1e-4)


def test_measurement_error_against_an_integral_over_the_true_value():
    names = run("embedding.md", "Optimising")
    x, s, estimate = names["x"], names["s"], np.array([names["mu"], abs(names["sigma"])])
    true = np.linspace(-9, 11, 201)[:, None]
    given = np.array([stats.norm.pdf(x, true, s), stats.norm.sf(0.5, true, s)])

    def reference(mu, sigma):
        density, kept = integrate.trapezoid(stats.norm.pdf(true, mu, sigma) * given, axis=1)
        return -np.log(density / kept).mean()

    assert names["loss"](estimate) == approx(reference(*estimate), abs=1e-10)
    for step in 1e-5 * np.eye(2):
        assert abs(reference(*estimate + step) - reference(*estimate - step)) / 2e-5 < 1e-6


def test_the_gradient_of_the_layer_against_a_finite_difference():
    names = run("embedding.md", "A fit as a layer")
    above, below = (names["loss"](1 + step, np.ones(3)) for step in (1e-6, -1e-6))
    assert names["in_gain"] == approx((above - below) / 2e-6, rel=1e-6)


def test_the_hierarchical_model_covers_and_seldom_diverges():
    names = run("embedding.md", "A hierarchical model")
    low, high = np.quantile(names["mcmc"].get_samples()["psi"], [0.025, 0.975], axis=0)
    psi = np.asarray(names["truth"].psi)
    assert np.mean((low < psi) & (psi < high)) > 0.9
    assert np.mean(np.asarray(names["mcmc"].get_extra_fields()["diverging"])) < 0.01
