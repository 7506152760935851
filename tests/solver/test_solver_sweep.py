"""Whatever is marked converged is the maximum, also for samples from the wrong model."""

import os
import warnings
from typing import NamedTuple

import jax
import numpy as np
import pytest

import jaxtrunc as jt
from support.reference import INF, moment_residuals

pytestmark = pytest.mark.optimised

SAMPLES, LONGEST = int(os.environ.get("JAXTRUNC_SWEEP_SAMPLES", 2500)), 200
NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(400)


def hard_samples():
    """Rows, their mask, and bounds from touching the data to a thousand deviations away."""
    rng = np.random.default_rng(11)
    shape, each = (SAMPLES, LONGEST), (SAMPLES, 1)
    models = [
        rng.gamma(10 ** rng.uniform(-0.7, 1.5, each), size=shape),
        rng.pareto(rng.uniform(0.7, 5, each), shape),
        rng.beta(*rng.uniform(0.1, 0.9, (2, *each)), shape),
        np.round(rng.normal(size=shape) * rng.uniform(0.5, 4, each)),
        rng.exponential(size=shape),
    ]
    x = np.choose(rng.integers(len(models), size=each), models) * rng.choice([-1, 1], each)
    x = x.astype(np.float32).astype(float)
    used = np.arange(LONGEST) < np.exp(rng.uniform(np.log(3), np.log(LONGEST), each)).round()
    gaps = rng.choice([0, 1, 1, 1, INF], (2, SAMPLES)) * 10 ** rng.uniform(-3, 3, (2, SAMPLES))
    std = x.std(1, where=used) + 1e-30
    lower = x.min(1, where=used, initial=INF) - gaps[0] * std
    upper = x.max(1, where=used, initial=-INF) + gaps[1] * std
    return x, used, *(bound.astype(np.float32).astype(float) for bound in (lower, upper))


@pytest.mark.parametrize(("dtype", "limit"), [(np.float64, 1e-8), (np.float32, 2e-3)])
@pytest.mark.parametrize(
    ("psi", "solver"),
    [("nonnegative", jt.Newton()), ("free", jt.Newton()), ("nonnegative", jt.Pueyo())],
)
def test_no_wrong_answer_is_marked_converged(dtype, limit, psi, solver):
    x, used, lower, upper = hard_samples()
    run = jax.jit(lambda x, *bounds: jt.fit_normal(x, *bounds, where=used, psi=psi, solver=solver))
    fit = run(*(array.astype(dtype) for array in (x, lower, upper)))
    origin, scale, alpha, curvature = (
        np.asarray(leaf, float) for leaf in jax.tree.leaves(fit.dist._parameters)
    )
    status = np.asarray(fit.status)
    for i in np.flatnonzero(status <= jt.Status.BOUNDARY):
        z = [(values - origin[i]) / scale[i] for values in (x[i, used[i]], lower[i], upper[i])]
        in_mean, in_square = moment_residuals(*z, alpha[i], curvature[i])
        assert abs(in_mean) < limit, i
        assert (in_square if status[i] == jt.Status.BOUNDARY else abs(in_square)) < limit, i
    has_spread = x.std(1, where=used) > 0
    if psi == "nonnegative" and solver == jt.Newton():
        assert (status[has_spread] <= jt.Status.BOUNDARY).all()
    assert (status[has_spread] <= jt.Status.BOUNDARY).mean() > 0.85


class Tables(NamedTuple):
    """Frequency tables of three counts, with the dominant one first."""

    values: np.ndarray
    weights: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def dominated_tables():
    """One count is 1e2 to 1e9 times as frequent as the rarest, and the third is in between."""
    rng, size = np.random.default_rng(12), SAMPLES // 4
    steps = [
        (-1, 1),
        (1, 1),
        (-1, -1),
        (1, 2),
        (-2, -1),
        (-2, 2),
        (-1, 3),
        (2, 2),
        (1, 20),
        (-7, 9),
    ]
    mode = rng.choice([1, 2, 3, 10, 100, 1000], (size, 1))
    others = mode + rng.permuted(rng.choice(steps, size), axis=1)
    values = np.c_[mode, np.where(others < 1, 2 * mode - others, others)].astype(float)
    dominance = 10 ** rng.uniform(2, 9, size)
    between = dominance ** (rng.uniform(size=size) * rng.integers(2, size=size))
    weights = np.c_[dominance, between, np.ones(size)].round().astype(np.float32).astype(float)
    least, most = values.min(1), values.max(1)
    lower = np.choose(rng.integers(3, size=size), [1, least, np.maximum(least - 3, 1)])
    upper = np.choose(rng.integers(3, size=size), [INF, most, most + 5])
    return Tables(values, weights, lower, upper)


def support_and_multiplicity(lower, upper):
    """Counts to sum over. With no upper bound, a quadrature in log x stands for those past 4000."""
    counts = np.arange(lower, min(upper, 4000) + 1)
    if upper < INF:
        return counts, np.ones_like(counts)
    tail = 4000.5 * np.exp(300 * (NODES + 1))
    return np.r_[counts, tail], np.r_[np.ones_like(counts), 300 * NODE_WEIGHTS * tail]


def errors_of_log_pmf(table, slope, psi, has_floor, is_fixed):
    """How far a Newton step to the maximum would move the log-probabilities of the table's counts.

    The errors are relative, for log-probabilities below -1.
    The probabilities are proportional to exp(-slope*t - psi*t**2), for t = log(x / dominant count).
    """
    counts, multiplicity = support_and_multiplicity(table.lower, table.upper)
    t, seen = (np.log(x.astype(np.longdouble) / table.values[0]) for x in (counts, table.values))
    log_pmf = -(slope + psi * t) * t
    pmf = multiplicity * np.exp(log_pmf - log_pmf.max())
    pmf, shares = pmf / pmf.sum(), table.weights / table.weights.sum()

    def step_along(statistic):
        """For statistics that are uncorrelated under the model, the steps add up."""
        in_model, in_sample = (statistic(x) - pmf @ statistic(t) for x in (t, seen))
        return (shares @ in_sample) / (pmf @ in_model**2), in_sample

    regression = pmf @ ((t - pmf @ t) * t**2) / (pmf @ (t - pmf @ t) ** 2)
    linear_step, linear = step_along(lambda x: x)
    square_step, square = (0, 0) if is_fixed else step_along(lambda x: x**2 - regression * x)
    if has_floor and psi == 0 and square_step > 0:
        square_step = 0
    fitted = -(slope + psi * seen) * seen - np.log(multiplicity @ np.exp(log_pmf))
    return np.abs(linear_step * linear + square_step * square) / np.maximum(-fitted, 1)


def distance_from_no_maximum(table, may_be_convex):
    """By what share of itself the variance of log x is off the least or most that it could be."""
    t, shares = np.log(table.values / table.values[0]), table.weights / table.weights.sum()
    mean = shares @ t
    below = np.floor(table.values[0] * np.exp(mean))
    limits = [(below, below + 1), *[(table.lower, table.upper)] * may_be_convex]
    gaps = (np.log(np.array(pair) / table.values[0]) for pair in limits)
    return min(abs(shares @ ((t - a) * (t - b))) for a, b in gaps) / (shares @ (t - mean) ** 2)


# One rounding of log x is up to 1e-4 of the distance from the dominant count to the mean in
# float64, and 1e-3 of that between two counts in float32.
@pytest.mark.parametrize(
    ("dtype", "limit", "resolution"), [(np.float64, 2e-5, 1e-10), (np.float32, 5e-3, 1e-3)]
)
@pytest.mark.parametrize(
    "psi", ["nonnegative", "zero", pytest.param("free", marks=pytest.mark.slow)]
)
def test_counts_with_a_dominant_value_reach_their_maximum(dtype, limit, resolution, psi):
    tables = dominated_tables()
    values, weights, lower, upper = (array.astype(dtype) for array in tables)
    with warnings.catch_warnings(action="ignore", category=jt.FitWarning):
        fit = jt.fit_lognormal(values, lower, upper, weights=weights, discrete=True, psi=psi)
    origin, scale, alpha, curvature = (
        np.asarray(leaf, float) for leaf in jax.tree.leaves(fit.dist._parameters)
    )
    from_origin = (np.asarray(jax.numpy.log(values[:, 0]), float) - origin) / scale
    slope, curvature = 1 + (alpha + 2 * curvature * from_origin) / scale, curvature / scale**2
    for i, status in enumerate(np.asarray(fit.status)):
        table = Tables(*(array[i] for array in tables))
        may_be_convex = psi == "free" and bool(table.upper < INF)
        distance = INF if psi == "zero" else distance_from_no_maximum(table, may_be_convex)
        if status > jt.Status.BOUNDARY:
            assert status == jt.Status.NO_MAXIMUM and distance < resolution, table
            continue
        assert distance > 0, table
        errors = errors_of_log_pmf(table, slope[i], curvature[i], not may_be_convex, psi == "zero")
        assert errors.max() < limit, table
