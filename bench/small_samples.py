"""Size and coverage in small samples, by each method: uv run bench/small_samples.py"""

import jax
import numpy as np
from scipy import stats
from timing import print_machine, print_table

import jaxtrunc as jt

jax.config.update("jax_enable_x64", True)
SAMPLES, METHODS = 20_000, ("adjusted", "profile", "wald")
rng = np.random.default_rng(0)


def fits_of(n, lower, upper):
    return jt.fit_normal(
        stats.truncnorm.rvs(lower, upper, size=(SAMPLES, n), random_state=rng), lower, upper
    )


def size(n, upper):
    fits = jt.fit_normal(
        stats.truncexpon.rvs(min(upper, 700), size=(SAMPLES, n), random_state=rng), 0, upper
    )
    tests = (jt.power_law_test(fits, method=method) for method in ("adjusted", "asymptotic"))
    return f"[0, {upper}]", n, *(f"{np.mean(test.p_value <= 0.05):.1%}" for test in tests)


def tails(low, high, truth):
    """How often the interval lies wholly below the truth, and wholly above it."""
    return f"{100 * np.mean(high < truth):.1f} / {100 * np.mean(low > truth):.1f}"


def misses(fits, name, truth, method):
    low, high = np.asarray(jt.confidence_interval(fits, name, method=method))
    assert method == "wald" or (low <= high).all()
    return tails(low, high, truth)


def coverage(n, lower, upper):
    fits = fits_of(n, lower, upper)
    cells = [
        misses(fits, *case, method)
        for case in (("sigma", 1), ("mu", 0), ("alpha", 0))
        for method in METHODS[:2]
    ]
    return (
        f"[{lower}, {upper}]",
        n,
        f"{np.mean(fits.psi == 0):.0%}",
        *cells,
        misses(fits, "sigma", 1, "wald"),
    )


def function_coverage(lower, upper, has_own_bounds=False):
    """At n = 10. A value's own lower bound is up to 2 above that of the quantities."""
    rng = np.random.default_rng(1)
    own = lower + rng.uniform(0, 2, (SAMPLES // 2, 10)) if has_own_bounds else lower
    y = stats.truncnorm.rvs(own, upper, size=(SAMPLES // 2, 10), random_state=rng)
    given = jt.PerValue if has_own_bounds else float
    normal = jt.fit_normal(y, given(own), upper), (lower, upper)
    lognormal = jt.fit_lognormal(np.exp(y), given(np.exp(own)), np.exp(upper)), np.exp(normal[1])
    truth = stats.truncnorm(lower, upper)
    threshold = truth.ppf(0.95)
    cases = [
        (*normal, lambda dist: dist.ppf(0.5), truth.median()),
        (*normal, lambda dist: dist.ppf(0.99), truth.ppf(0.99)),
        (*normal, lambda dist: dist.sf(threshold), 0.05),
        (*normal, lambda dist: dist.mean(), truth.mean()),
        (*lognormal, lambda dist: dist.mean(), truth.expect(np.exp, ub=min(upper, lower + 40))),
    ]

    def cell(fits, bounds, quantity, true_value):
        def function(fit):
            return quantity(fit.dist.with_bounds(*bounds))

        return "{} ({})".format(*(misses(fits, function, true_value, x) for x in METHODS[:2]))

    name = f"[{lower}, {upper}]" + ", own" * has_own_bounds
    return name, f"{np.mean(normal[0].psi == 0):.0%}", *(cell(*case) for case in cases)


def print_function_coverage():
    bounds = (-2, np.inf), (0, np.inf), (2, np.inf), (8, np.inf), (-0.5, 2.5)
    print_table(
        ("bounds", "at psi = 0", "median", "99% quantile", "exceedance", "mean", "lognormal mean"),
        [*(function_coverage(*pair) for pair in bounds), function_coverage(0, np.inf, True)],
    )


def of_regressions(function, samples, covariates):
    """In parts, which bounds the memory."""
    of_part = jax.jit(jax.vmap(lambda y: function(jt.fit_model(y, 0, covariates=covariates))))
    parts = [of_part(part) for part in np.split(samples, 10)]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def regression_coverage(covariates, intercept):
    """sigma is 1, and the slope that is reported is the first."""
    mu = intercept + covariates @ [0.5, -0.5, 0.25, 0]
    samples = stats.truncnorm.rvs(-mu, np.inf, mu, size=(SAMPLES, mu.size), random_state=rng)
    truths = {"sigma": 1, "x0": 0.5, "intercept": intercept}
    cases = [(name, method) for name in truths for method in METHODS[:2]]

    def intervals(fit):
        return [jt.confidence_interval(fit, name, method=method) for name, method in cases]

    found = of_regressions(intervals, samples, covariates)
    assert all((low <= high).all() for low, high in found)
    cells = [tails(*ends, truths[name]) for (name, _), ends in zip(cases, found, strict=True)]
    return intercept, f"{np.mean(stats.norm.cdf(-mu)):.0%}", *cells


def regression_size(covariates):
    samples = rng.exponential(size=(SAMPLES, len(covariates))) / (1 + 0.2 * covariates[:, 0])

    def p_values(fit):
        return [jt.power_law_test(fit, method=x).p_value for x in ("adjusted", "asymptotic")]

    return [f"{np.mean(p <= 0.05):.1%}" for p in of_regressions(p_values, samples, covariates)]


if __name__ == "__main__":
    print_machine()
    print_table(
        ("bounds of a unit exponential", "n", "adjusted", "asymptotic"),
        [size(n, upper) for upper in (np.inf, 2) for n in (10, 30)],
    )
    columns = [f"{name}, {method}" for name in ("sigma", "mu", "alpha") for method in METHODS[:2]]
    print_table(
        ("bounds", "n", "at psi = 0", *columns, "sigma, Wald"),
        [
            coverage(n, *bounds)
            for bounds in ((-2, np.inf), (0, np.inf), (2, np.inf), (-2, 2), (-0.5, 2.5))
            for n in (10, 30)
        ],
    )
    covariates = np.random.default_rng(1).normal(size=(30, 4))
    names = ("sigma", "slope", "intercept")
    columns = [f"{name}, {method}" for name in names for method in METHODS[:2]]
    print_table(
        ("intercept", "mass cut off", *columns),
        [regression_coverage(covariates, intercept) for intercept in (3, 1.5, 0)],
    )
    print_table(("adjusted", "asymptotic"), [regression_size(covariates)])
    print_function_coverage()
