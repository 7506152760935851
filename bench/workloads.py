"""The data that several benchmarks fit, and their usual call."""

import importlib.resources

import numpy as np
from scipy import special, stats

import jaxtrunc as jt

GROUPS, N, LOWER, UPPER = 100_000, 100, -0.5, 2.5
POSITIVE_BOUNDS = np.exp(LOWER), np.exp(UPPER)


def normal_samples(shape=(GROUPS, N), lower=LOWER, upper=UPPER):
    """Draws of a standard normal between the bounds."""
    rng = np.random.default_rng(0)
    return stats.norm.isf(rng.uniform(stats.norm.sf(upper), stats.norm.sf(lower), shape))


def ragged_ids(num_groups=GROUPS):
    """Sorted ids of groups of 10 to 190 values, which have `N` on average."""
    return np.repeat(np.arange(num_groups), np.random.default_rng(0).integers(10, 191, num_groups))


def fit(x, **options):
    """Fit within the default bounds of `normal_samples`."""
    return jt.fit_normal(x, LOWER, UPPER, **options)


def regression_rows(*shape, has_scale=False):
    """Responses above 0, and standard normal covariates of this shape."""
    rng = np.random.default_rng(0)
    covariates, slopes = rng.normal(size=shape), np.linspace(-0.5, 0.5, shape[-1])
    mu, sigma = 0.5 + covariates @ slopes, np.exp(covariates @ np.roll(slopes, 3) * 0.3 * has_scale)
    log_tail = np.log(rng.uniform(size=mu.shape)) + special.log_ndtr(mu / sigma)
    return np.maximum(mu - sigma * special.ndtri_exp(log_tail), 0), covariates


def clauset(file_name, **options):
    """A data set of Clauset, Shalizi and Newman (2009), as the powerlaw package ships it."""
    folder = importlib.resources.files("powerlaw") / "reference_data"
    return np.loadtxt(folder / file_name, **options)


def claims(sizes):
    """Log losses above each row's own deductible and censored at its own limit, in sorted groups.

    Return the values, which are censored, the lower bounds and the ids.
    """
    rng = np.random.default_rng(0)
    ids = np.repeat(np.arange(sizes.size), sizes)
    mu, lower = rng.normal(0, 0.3, sizes.size)[ids], rng.uniform(-2, 0, ids.size)
    y = mu + special.ndtri(rng.uniform(special.ndtr(lower - mu), 1))
    limit = rng.uniform(1, 3, ids.size)
    return np.minimum(y, limit), y > limit, lower, ids


def fit_claims(y, is_censored, lower, ids, num_groups=None):
    losses = jt.Intervals.right_censored(y, is_censored)
    return jt.fit_normal(losses, jt.PerValue(lower), groups=ids, num_groups=num_groups)
