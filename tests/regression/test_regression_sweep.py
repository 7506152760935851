"""Hundreds of small regressions converge, and to the maximum that SciPy finds.

This holds the optimiser to what it could do at commit 4460fde: a case that converged there may
neither fail nor end lower. Only the lists of exceptions come from that commit. Every expected value
and status comes from the likelihood in `regression_cases`.
"""

import warnings

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from support.reference import HARD_CASES, Exact
from support.regression_cases import (
    RUNAWAY_SEED,
    SEEDS,
    STRUCTURES,
    Estimates,
    Likelihood,
    log_mass_and_moments,
    make_case,
)

# These may end with any status, but if they are marked converged they are checked like the rest.
MAY_FAIL = {
    # A category is all censored or all on the bound, so its mean runs off.
    *((structure.name, RUNAWAY_SEED) for structure in STRUCTURES if structure.columns >= 3),
    # A category's rows were inspected once and all lie on one side, so its rate runs off.
    ("normal-float64-2x-both-censored-no_intercept", 13),
    # The likelihood rises as psi and a right-censored row's rate both fall to zero, where that row
    # has no distribution.
    ("lognormal-float64-4x-row_lower-censored-where", 11),
    # A category has its own mean and sigma. At psi = 0 its rate is all that can be told, so the
    # highest points form a ridge, or are only approached.
    ("lognormal-float64-2x-lower-2z-same", 3),
    ("normal-float64-1x-both-weights-1z-same", 13),
    # Past SciPy's local maximum the likelihood rises higher, as some rows' sigma falls to zero.
    ("normal-float32-2x-none-censored-2z-same", 6),
}
# From the true parameters SciPy stops at a lower maximum than the fit's. An optimiser that did the
# same would pass unnoticed, so here SciPy climbs from random starts too.
SEVERAL_MAXIMA = {
    ("lognormal-float64-2x-lower-2z-same", 9),
    ("lognormal-float64-2x-lower-2z-same", 13),
    ("lognormal-float64-2x-lower-2z-same", 14),
    ("normal-float64-1x-both-weights-1z-same", 7),
    ("normal-float64-1x-both-weights-1z-same", 12),
    ("normal-float32-1x-lower-1z-same", 9),
}
RANDOM_STARTS = 32
# The others are slow only in that each compiles its own program.
QUICK = {
    "normal-float64-2x-lower",
    "lognormal-float64-0x-lower-censored-weights",
    "lognormal-float64-2x-lower-2z-same",
    "lognormal-float32-3x-lower-weights",
}
# The tolerance, in units of `Likelihood.rounding` times eps, which is the effect of rounding each
# row once. A float32 fit rounds a row a few times. In float64 the reference rounds as much as the
# fit, and both lose another digit in the widths of narrow intervals. Stopping at the default `tol`
# costs about tol**2 a row, which is far less than eps.
ROUNDINGS = {"float32": 4, "float64": 64}


def fit_and_status(case):
    try:
        with warnings.catch_warnings(action="ignore", category=jt.FitWarning):
            fit = jt.fit_model(**case.arguments(jt.Intervals))
    except jt.FitError as error:
        return None, jt.Status[str(error).partition(":")[0]]
    return fit, jt.Status(int(fit.status))


def faults(case, key):
    """Whatever is wrong with the fit of one case."""
    fit, status = fit_and_status(case)
    if status > jt.Status.BOUNDARY:
        if key not in MAY_FAIL:
            yield f"the status is {status.name}"
        return
    likelihood, dtype = Likelihood(case), case.structure.dtype
    tolerance = ROUNDINGS[dtype] * float(np.finfo(dtype).eps) * likelihood.rounding(case.truth)
    reported, slopes = float(fit.log_likelihood), np.asarray(fit.scale_coef, float)[1:]
    if fit.log_likelihood.dtype != dtype:
        yield f"the fit is in {fit.log_likelihood.dtype}"

    natural = Estimates(np.asarray(fit.alpha, float), float(fit.psi), slopes)
    forms = {"alpha and psi": natural}
    if natural.psi > 0:
        variance = float(fit.sigma) ** 2
        alpha = -np.asarray(fit.coef, float) / variance
        forms["coef and sigma"] = Estimates(alpha, 0.5 / variance, slopes)
    for name, estimates in forms.items():
        error = reported - likelihood(estimates)
        if not abs(error) <= tolerance:
            yield f"the log-likelihood is {error:+.3g} off that of {name}; {tolerance=:.2g}"
            return

    independent = likelihood.climb(case.truth)
    if key in SEVERAL_MAXIMA:
        independent = max(independent, likelihood.climb_from_random_starts(RANDOM_STARTS))
    local = likelihood.climb(natural)
    for name, found in (("the estimates", local), ("an independent start", independent)):
        if (gain := found.value - reported) > tolerance:
            yield f"SciPy gets {gain:.3g} higher from {name}; {tolerance=:.2g}"

    # A fit is free to find a higher maximum than SciPy does, and then has that maximum's status.
    maximum = independent if independent.value >= reported - tolerance else local
    expected = jt.Status.BOUNDARY if maximum.is_on_boundary else jt.Status.CONVERGED
    if status != expected:
        yield f"the status is {status.name}, not {expected.name}"
    if (natural.psi == 0) != (maximum.is_on_boundary or case.structure.psi == "zero"):
        yield f"psi is {natural.psi:.3g} where the status should be {expected.name}"


@pytest.mark.parametrize(
    "structure",
    [
        pytest.param(x, id=x.name, marks=() if x.name in QUICK else pytest.mark.slow)
        for x in STRUCTURES
    ],
)
def test_regressions_reach_their_maximum(structure):
    found = []
    for seed in SEEDS:
        case = make_case(structure, seed)
        label = f"seed {seed} ({case.description})"
        found += [f"{label}: {fault}" for fault in faults(case, (structure.name, seed))]
    assert not found, "\n".join(found)


@pytest.mark.parametrize("case", [case for case in HARD_CASES if case[1] >= 0])
def test_the_reference_integral_is_exact_in_far_tails_and_on_the_boundary(case):
    exact = Exact(*case)
    expected = [float(x) for x in (mp.log(exact.total), *exact.moments(2)[1:])]
    with np.errstate(all="ignore"):
        found = np.concatenate(log_mass_and_moments(*np.array(case)[:, None]))
    np.testing.assert_allclose(found, expected, rtol=1e-14, atol=1e-14)


@pytest.mark.parametrize(
    "structure", [x for x in STRUCTURES if x.psi != "zero"], ids=lambda x: x.name
)
def test_the_reference_likelihood_is_that_of_truncnorm(structure):
    """Its changes of variable are checked where truncation is mild, as SciPy is accurate there."""
    case = make_case(structure, 24)
    used, (alpha, psi, slopes) = case.where, case.truth
    ends = np.array(np.broadcast_arrays(case.left, case.right, case.lower, case.upper), float)
    is_log = structure.family == "lognormal"
    with np.errstate(divide="ignore"):
        left, right, lower, upper = np.log(ends[:, used]) if is_log else ends[:, used]
    x = np.c_[np.ones((used.size, int(structure.intercept))), case.covariates][used]
    mu = -x @ alpha / (2 * psi)
    sigma = np.exp(case.scale_covariates[used] @ slopes) / np.sqrt(2 * psi)
    dist = stats.truncnorm((lower - mu) / sigma, (upper - mu) / sigma, mu, sigma)
    rows = np.log(np.where(left == right, dist.pdf(left), dist.sf(left) - dist.sf(right)))
    rows -= np.where(is_log & (left == right), left, 0)
    assert Likelihood(case)(case.truth) == pytest.approx(case.weights[used] @ rows, rel=1e-9)
