"""Tests and bootstraps of many groups, beside NumPy and scipy: uv run bench/simulations.py

The baselines take the first few groups or replicates, and their times are scaled up.
"""

import jax
import numpy as np
from scipy import special, stats
from timing import best_times, print_machine, print_table, seconds

import jaxtrunc as jt

jax.config.update("jax_enable_x64", True)
KEY, LOWER, UPPER, FEW = jax.random.key(0), -0.5, 2.5, 20
rng = np.random.default_rng(0)
X = stats.truncnorm.rvs(LOWER, UPPER, size=(1000, 100), random_state=rng)
FITS = jt.fit_normal(X, LOWER, UPPER)
# The baselines have no boundary, so they take the true parameters for a group that is on it.
MU = np.where(FITS.psi > 0.05, FITS.mu, 0)[:, None]
SIGMA = np.where(FITS.psi > 0.05, FITS.sigma, 1)[:, None]
BEFORE, UP_TO = (special.ndtr((bound - MU) / SIGMA) for bound in (LOWER, UPPER))


def plain_cdf(x):
    """It loses its digits in the tails and near a bound."""
    return (special.ndtr((x - MU) / SIGMA) - BEFORE) / (UP_TO - BEFORE)


def plain_goodness():
    """Draws, sorts and measures, but refits nothing."""
    for _ in range(FEW):
        x = MU + SIGMA * special.ndtri(rng.uniform(BEFORE, UP_TO, X.shape))
        gaps = plain_cdf(np.sort(x)) - np.arange(100) / 100
        np.maximum(gaps, 0.01 - gaps).max(1)


def plain_bootstrap():
    """Resamples and takes two moments, but refits nothing."""
    for _ in range(FEW):
        x = np.take_along_axis(X, rng.integers(100, size=X.shape), 1)
        x.mean(1), x.var(1)


def row(name, ours, baseline, scale, rounds):
    first = seconds(ours)
    times = best_times({"ours": ours, "baseline": baseline}, rounds)
    warm, plain = times["ours"], scale * times["baseline"]
    return name, first, warm, plain, warm / plain


def uniformity(statistic, levels):
    x = jt.TruncatedNormal(0, 1, lower=1).sample(KEY, (20_000, 32))
    options = {"key": jax.random.key(1), "statistic": statistic, "num_simulations": 99}
    p_values = jt.goodness_of_fit(jt.fit_normal(x, 1), x, **options).p_value
    return statistic, *(f"{np.mean(p_values <= level + 1e-9):.1%}" for level in levels)


print_machine()
dist = FITS[:, None].dist
print_table(
    ("1,000 groups of 100", "first call, s", "warm, s", "NumPy, s", "ratio"),
    [
        row(
            "`goodness_of_fit`",
            lambda: jt.goodness_of_fit(FITS, X, key=KEY),
            plain_goodness,
            999 / FEW,
            1,
        ),
        row(
            "`bootstrap(fit, data)`",
            lambda: jt.bootstrap(FITS, X, key=KEY),
            plain_bootstrap,
            1000 / FEW,
            1,
        ),
        row("`cdf`", lambda: dist.cdf(X), lambda: plain_cdf(X), 1, 8),
    ],
)
LEVELS = 0.01, 0.05, 0.25, 0.5, 0.75
print_table(
    ("p-values under the model, at most", *map(str, LEVELS)),
    [uniformity(statistic, LEVELS) for statistic in ("ks", "ad")],
)
