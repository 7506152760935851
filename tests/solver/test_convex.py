"""Fits with psi < 0, down to a density that is two spikes at the bounds."""

import jax
import mpmath as mp
import numpy as np
import pytest

import jaxtrunc as jt
from support.reference import approx

SPIKES, GAP = [0, 1, 1, 0, 1], 0.0002005


@mp.workdps(40)
def exact(x, lower, upper, start):
    """alpha, psi and psi's standard error, by Newton's method on integrals in mpmath."""
    lower, upper = mp.mpf(lower), mp.mpf(upper)
    near = [(upper - lower) * mp.mpf(10) ** -k for k in range(1, 12)]
    edges = sorted([lower, upper, *(lower + d for d in near), *(upper - d for d in near)])
    wanted = mp.matrix([mp.fsum(mp.mpf(value) ** k for value in x) / len(x) for k in (1, 2)])
    alpha, psi = map(mp.mpf, start)
    for _ in range(4):

        def integral(k, alpha=alpha, psi=psi):
            return mp.quad(lambda y: y**k * mp.exp(-(alpha + psi * y) * y), edges)

        total, *powers = map(integral, range(5))
        m1, m2, m3, m4 = (power / total for power in powers)
        inverse = mp.matrix([[m2 - m1**2, m3 - m1 * m2], [m3 - m1 * m2, m4 - m2**2]]) ** -1
        step = inverse * (mp.matrix([m1, m2]) - wanted)
        alpha, psi = alpha + step[0], psi + step[1]
    assert abs(step[1]) < 1e-12 * abs(psi)
    return float(alpha), float(psi), float(mp.sqrt(inverse[1, 1] / len(x)))


@pytest.mark.parametrize(
    ("dtype", "gap", "tolerance"),
    [(np.float32, GAP, 3e-3), (np.float64, GAP, 1e-9), (np.float64, 1e-9, 1e-5)],
)
def test_two_spikes_match_mpmath(dtype, gap, tolerance):
    # Each spike is an exponential, and two of the five values lie `gap` from their bound.
    rate = 1 / (0.4 * gap)
    start = rate * (1 - gap) - np.log(1.5), -rate
    alpha, psi, error = exact(SPIKES, float(dtype(-gap)), 1, start)
    if gap == GAP:
        assert (alpha, psi) == approx((12467.84, -12470.75), abs=0.01)

    def fit(x):
        return jt.fit_normal(x, -gap, 1, psi="free")

    x = np.array(SPIKES, dtype)
    for found in (fit(x), jax.jit(fit)(x), fit(np.tile(x, (100, 1)))[99]):
        assert found.status == jt.Status.CONVERGED
        estimates = found.alpha, found.psi, found.stderr.psi
        assert estimates == approx((alpha, psi, error), rel=tolerance)


def test_what_float32_cannot_place_within_its_error_has_no_maximum():
    x, weights = np.array([0, 0.5, 1, 1]), [10, 5e-4, 45, 45]
    with pytest.raises(jt.FitError, match=r"NO_MAXIMUM.*try float64"):
        jt.fit_normal(np.float32(x), 0, 1, weights=weights, psi="free")
    # The mean of x (1 - x) is that of the distance from an end, which is 1 / -psi.
    psi = jt.fit_normal(x, 0, 1, weights=weights, psi="free").psi
    assert psi == approx(-sum(weights) / (0.25 * 5e-4), rel=1e-4)


@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::jaxtrunc.FitWarning")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_unequal_spikes_converge_up_to_the_limit_of_the_dtype(dtype):
    rng = np.random.default_rng(0)
    weights = np.round(10 ** rng.uniform(0, 3, (20_000, 2))).astype(dtype)
    upper = (1 + np.finfo(dtype).eps * 10 ** rng.uniform(0, 4, len(weights))).astype(dtype)
    x = np.tile(dtype([0, 1]), (len(weights), 1))
    fit = jt.fit_normal(x, 0, upper, weights=weights, psi="free")
    found = np.asarray(fit.converged)
    assert found.mean() > 0.4 and (fit.status[~found] == int(jt.Status.NO_MAXIMUM)).all()
    # The mean of x (upper - x) is 1 / -psi, as above.
    psi = -weights.sum(1) / (weights[:, 1] * (upper.astype(float) - 1))
    assert (np.abs(np.asarray(fit.psi) - psi) < np.asarray(fit.stderr.psi))[found].all()


def test_the_gradient_of_two_spikes():
    """psi is close to -1 / (0.4 gap)."""
    slope = jax.grad(lambda lower: jt.fit_normal(SPIKES, lower, 1, psi="free").psi)(-1e-9)
    assert slope == approx(-1 / (0.4 * 1e-18), rel=1e-4)


def hard_samples(count):
    """3 to 20 values that crowd their ends, with bounds on them, beside them or far away."""
    rng = np.random.default_rng(0)
    u, power = rng.uniform(size=(count, 20)), 10 ** rng.uniform(-1.5, 1.5, (count, 1))
    kinds = [u, np.round(u), u**power, rng.beta(0.1, 0.1, u.shape), np.round(4 * u) / 4]
    x = np.choose(rng.integers(5, size=(count, 1)), kinds)
    where = np.arange(20) < rng.choice([3, 5, 10, 20], (count, 1))
    least, most = x.min(1, initial=1, where=where), x.max(1, initial=0, where=where)
    gaps = (rng.uniform(size=(2, count)) > 0.3) * 10 ** rng.uniform(-6, 3, (2, count))
    return x, least - gaps[0] * (most - least), most + gaps[1] * (most - least), where


@pytest.mark.filterwarnings("ignore::jaxtrunc.FitWarning")
@pytest.mark.parametrize("count", [20_000, pytest.param(10**6, marks=pytest.mark.slow)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_hard_sample_with_a_maximum_converges(dtype, count):
    *arrays, where = hard_samples(count)
    fit = jt.fit_normal(*(x.astype(dtype) for x in arrays), where=where, psi="free")
    assert not (fit.status == int(jt.Status.MAX_STEPS)).any() and fit.converged.mean() > 0.9
