"""The time of scans, tests, bootstraps and intervals: uv run bench/inference.py"""

import warnings

import jax
import numpy as np
import powerlaw
from scipy import special
from timing import Compiled, first_times, print_machine, print_table, warm_times
from workloads import LOWER, UPPER, clauset, normal_samples

import jaxtrunc as jt

jax.config.update("jax_enable_x64", True)
warnings.filterwarnings("ignore", module="powerlaw")
rng = np.random.default_rng(0)
KEY = jax.random.key(0)
FEW = 20  # A NumPy baseline takes this many replicates, and its time is scaled up.


def row(name, ours, baseline=None, scale=1.0):
    first = first_times(ours)
    calls = {"ours": ours} if baseline is None else {"ours": ours, "baseline": baseline}
    times = warm_times(calls, 3, warm_up=False)
    if baseline is None:
        return name, first, 1e3 * times["ours"], "", ""
    theirs = scale * times["baseline"]
    return name, first, 1e3 * times["ours"], 1e3 * theirs, times["ours"] / theirs


def scans():
    def body_and_tail(size):
        return np.r_[rng.uniform(1, 5, size // 2), 5 * (1 + rng.pareto(1.5, size // 2))]

    def powerlaw_scan():
        assert powerlaw.Fit(small, verbose=0).xmin == chosen

    small, large = body_and_tail(20_000), body_and_tail(10**6)
    chosen = jt.scan_lower(small).lower
    yield row("scan of 20,000 distinct values", lambda: jt.scan_lower(small), powerlaw_scan)
    yield row("scan of a million", lambda: jt.scan_lower(large))

    degree, count = clauset("weblinks.hist", skiprows=1).T
    table = {"weights": count, "where": degree > 0}
    scan = jt.scan_lower(degree, discrete=True, **table)
    yield row(
        f"scan of a table of {degree.size:,} rows and {count.sum() / 1e6:.0f} million counts",
        lambda: jt.scan_lower(degree, discrete=True, **table).fit,
    )
    yield row(
        "its test, with 19 simulations",
        lambda: jt.goodness_of_fit(scan, degree, key=KEY, num_simulations=19, **table),
    )


def one_sample():
    x = normal_samples(500)
    fit = jt.fit_normal(x, LOWER, UPPER)
    yield row("`goodness_of_fit`, one sample of 500", lambda: jt.goodness_of_fit(fit, x, key=KEY))
    yield row("`bootstrap(fit)`, the same", lambda: jt.bootstrap(fit, key=KEY))


def many_groups():
    x = normal_samples((1000, 100))
    fits = jt.fit_normal(x, LOWER, UPPER)
    # The baselines have no boundary, so they take the true parameters for a group that is near it.
    mu = np.where(fits.psi > 0.05, fits.mu, 0)[:, None]
    sigma = np.where(fits.psi > 0.05, fits.sigma, 1)[:, None]
    before, up_to = (special.ndtr((bound - mu) / sigma) for bound in (LOWER, UPPER))

    def plain_cdf(x):
        """This loses its digits in the tails and near a bound."""
        return (special.ndtr((x - mu) / sigma) - before) / (up_to - before)

    def plain_goodness():
        """This draws, sorts and measures, but refits nothing."""
        for _ in range(FEW):
            draws = mu + sigma * special.ndtri(rng.uniform(before, up_to, x.shape))
            gaps = plain_cdf(np.sort(draws)) - np.arange(100) / 100
            np.maximum(gaps, 0.01 - gaps).max(1)

    def plain_bootstrap():
        """This resamples and takes two moments, but refits nothing."""
        for _ in range(FEW):
            resample = np.take_along_axis(x, rng.integers(100, size=x.shape), 1)
            resample.mean(1), resample.var(1)

    yield row(
        "`goodness_of_fit`, 1,000 groups of 100",
        lambda: jt.goodness_of_fit(fits, x, key=KEY),
        plain_goodness,
        999 / FEW,
    )
    yield row(
        "`bootstrap(fit, data)`, the same",
        lambda: jt.bootstrap(fits, x, key=KEY),
        plain_bootstrap,
        1000 / FEW,
    )
    dist = fits[:, None].dist
    yield row("`cdf`, the same", lambda: dist.cdf(x), lambda: plain_cdf(x))
    null = jt.fit_lognormal(1 + rng.pareto(1.5, (20_000, 30)), 1)
    yield row(
        "simulated `power_law_test`, 20,000 groups of 30", lambda: jt.power_law_test(null, key=KEY)
    )


def interval_costs(name, fits, parameter):
    runs = {
        method: Compiled(lambda x, m=method: jt.confidence_interval(x, parameter, method=m), fits)
        for method in ("profile", "adjusted")
    }
    return name, *(1e6 * time / len(fits) for time in warm_times(runs, 5).values())


def intervals():
    x = normal_samples((20_000, 10), 0, np.inf)
    normal, lognormal = jt.fit_normal(x, 0), jt.fit_lognormal(np.exp(x), 1)
    yield from (interval_costs(name, normal, name) for name in ("sigma", "mu", "alpha"))
    yield interval_costs("`dist.ppf(0.99)`", normal, lambda fit: fit.dist.ppf(0.99))
    yield interval_costs("`dist.sf(2)`", normal, lambda fit: fit.dist.sf(2.0))
    yield interval_costs("`dist.mean()`", normal, lambda fit: fit.dist.mean())
    yield interval_costs("the same of a lognormal", lognormal, lambda fit: fit.dist.mean())


def model_band():
    covariates, new = rng.normal(size=(200, 3)), rng.normal(size=(50, 3))
    y = np.abs(1 + covariates[:, 0] + rng.normal(size=200))
    fit = jt.fit_model(y, 0, covariates=covariates)
    yield row(
        "profile band of 50 quantiles, from a regression of 200 rows by 3",
        lambda: jt.confidence_interval(fit, lambda fit: fit.dist_at(new).ppf(0.9)),
    )


if __name__ == "__main__":
    print_machine()
    print_table(
        ("", "first call, s", "warm, ms", "peer, ms", "ratio"),
        [*scans(), *one_sample(), *many_groups(), *model_band()],
    )
    print_table(("µs a group", "profile", "adjusted"), list(intervals()))
