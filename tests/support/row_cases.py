"""Censored rows with their own bounds, and their likelihood by scipy alone."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

import jaxtrunc as jt

# From the US EPA's groundwater guidance of 2009, in ppb. The last six are non-detects.
MANGANESE = np.concatenate(
    [
        [12.1, 16.9, 21.6, 7.7, 53.6, 9.5, 45.9, 5.3, 12.6, 106.3, 34.5, 6.3, 11.9, 10, 77.2, 17.9],
        [22.7, 3.3, 8.4, 5, 5, 5, 2, 2, 2],
    ]
)
IS_NON_DETECT = np.arange(25) >= 19


class Rows(NamedTuple):
    """Vectors in y, of which an exact value is both `left` and `right`."""

    left: np.ndarray
    right: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, left, right=None, lower=-np.inf, upper=np.inf, weights=1):
        columns = left, left if right is None else right, lower, upper, weights
        return cls(*(np.array(x, float) for x in np.broadcast_arrays(*columns)))

    def take(self, index):
        return Rows(*(x[index] for x in self))

    def astype(self, dtype):
        return Rows(*(x.astype(dtype) for x in self))


def joined(groups):
    """The rows of all the groups, and their ids."""
    ids = np.repeat(np.arange(len(groups)), [rows.left.size for rows in groups])
    return Rows(*map(np.concatenate, zip(*groups, strict=True))), ids


def fit_rows(rows, family="normal", **options):
    """Every call of this in one dtype and family shares a program."""
    left, right, lower, upper, weights = rows
    fit = jt.fit_normal if family == "normal" else jt.fit_lognormal
    bounds = jt.PerValue(lower), jt.PerValue(upper)
    return fit(jt.Intervals(left, right), *bounds, weights=weights, **options)


def _log_mass(left, right):
    """Of the standard normal, from whichever tail is smaller."""
    left, right = np.where(left > -right, (-right, -left), (left, right))
    high = special.log_ndtr(right)
    return high + np.log(-np.expm1(special.log_ndtr(left) - high))


def log_likelihood(rows, mu, sigma):
    """For many parameters at once, give them as columns."""
    left, right = np.maximum(rows.left, rows.lower), np.minimum(rows.right, rows.upper)
    left, right, lower, upper = ((x - mu) / sigma for x in (left, right, rows.lower, rows.upper))
    with np.errstate(all="ignore"):
        exact = -(left**2) / 2 - np.log(sigma * np.sqrt(2 * np.pi))
        seen = np.where(left == right, exact, _log_mass(left, right))
        return (seen - _log_mass(lower, upper)) @ rows.weights


def exponential_log_likelihood(rows, alpha):
    """At psi = 0. It is -inf if some row has no distribution."""

    def log_mass(left, right):
        near = left if alpha > 0 else right
        return -alpha * near + np.log(-np.expm1(-abs(alpha) * (right - left)) / abs(alpha))

    left, right = np.maximum(rows.left, rows.lower), np.minimum(rows.right, rows.upper)
    with np.errstate(all="ignore"):
        seen = np.where(left == right, -alpha * left, log_mass(left, right))
        total = rows.weights @ (seen - log_mass(rows.lower, rows.upper))
    return total if np.isfinite(total) else -np.inf


def log_likelihood_at(rows, alpha, psi):
    if psi == 0:
        return exponential_log_likelihood(rows, alpha)
    return log_likelihood(rows, -alpha / (2 * psi), (2 * psi) ** -0.5)


def highest(function, starts):
    """The best of Nelder and Mead's searches: the value, and where it is."""

    def loss(point):
        value = function(point)
        return -value if np.isfinite(value) else 1e300

    options = {"xatol": 1e-9, "fatol": 1e-11, "maxfev": 500}
    results = [optimize.minimize(loss, x, method="Nelder-Mead", options=options) for x in starts]
    best = min(results, key=lambda result: result.fun)
    return -best.fun, best.x


def scipy_maximum(rows):
    """The highest log-likelihood that scipy finds with psi > 0, and its mu and sigma."""
    ends = np.r_[rows.left, rows.right]
    centre, spread = ends[np.isfinite(ends)].mean(), ends[np.isfinite(ends)].std() or 1.0

    def at(point):
        # Further out, the reference would lose its own digits.
        is_near = abs(point[1]) < 7 and abs(point[0]) < 300 * np.exp(point[1])
        return log_likelihood(rows, *parameters(point)) if is_near else -np.inf

    def parameters(point):
        return centre + spread * point[0], spread * np.exp(point[1])

    value, point = highest(at, [(0.1, 0.1), (-4.0, 1.5)])
    return value, parameters(point)


def scipy_exponential(rows):
    """The highest log-likelihood that scipy finds at psi = 0, and its alpha."""
    value, (alpha,) = highest(lambda x: exponential_log_likelihood(rows, x[0]), [[1.0], [-1.0]])
    return value, alpha


def claims(rng, size, least_lower=-2.0):
    """Standard normal values above their own bounds, and censored at their own limits."""
    lower = least_lower + rng.uniform(0, 2, size)
    y = stats.truncnorm.rvs(lower, np.inf, random_state=rng)
    limit = lower + rng.uniform(0.5, 4, size) / max(least_lower, 1)
    return Rows.of(np.minimum(y, limit), np.where(y > limit, np.inf, y), lower)


def _rare_failures(rng):
    """About 99.99% are still running, some since they were first seen at a later age."""
    lower = rng.choice([-np.inf, -4.5, -3.8])
    failed = stats.truncnorm.rvs(lower, -3.7, size=rng.integers(3, 30), random_state=rng)
    right, weights = np.r_[failed, np.inf], np.r_[np.ones(failed.size), 10_000 * failed.size]
    return Rows.of(np.r_[failed, -3.7], right, lower, np.inf, weights)


def life_test(rng):
    """A few failures among many survivors, of which the likelihood region is a thin crescent."""
    lower, survivors = rng.choice([-np.inf, 0.0]), rng.choice([20, 200, 5000, 50_000])
    failed = np.sqrt(rng.uniform(0, 1, rng.choice([5, 20])))
    weights = np.r_[np.ones(failed.size), survivors]
    return Rows.of(np.r_[failed, 1], np.r_[failed, np.inf], lower, np.inf, weights)


def _rounded(rng):
    """Ties: both bounds cut the bins, and the weights repeat them."""
    size = rng.integers(3, 30)
    lower, upper = -rng.uniform(0, 3, size), rng.uniform(0.5, 3, size)
    left = np.floor(2 * stats.truncnorm.rvs(lower, upper, random_state=rng)) / 2
    return Rows.of(left, left + 0.5, lower, upper, rng.integers(1, 4, size))


def _inspected_once(rng):
    """Each value is only known to be below or above its own time of inspection."""
    y, time = rng.normal(size=(2, rng.integers(4, 40)))
    return Rows.of(np.where(y < time, -np.inf, time), np.where(y < time, time, np.inf))


def mirrored(rows):
    return Rows(-rows.right, -rows.left, -rows.upper, -rows.lower, rows.weights)


DESIGNS = {
    "claims": lambda rng: claims(rng, rng.integers(3, 60)),
    "groups of two": lambda rng: claims(rng, 2),
    "30 sigma out": lambda rng: claims(rng, rng.integers(5, 60), least_lower=30.0),
    "non-detects below upper bounds": lambda rng: mirrored(claims(rng, rng.integers(3, 30), -1.0)),
    "rare failures": _rare_failures,
    "rounded": _rounded,
    "inspected once": _inspected_once,
}
