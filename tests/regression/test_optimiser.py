"""The regression's optimiser on its own: each verdict, and a maximum under a restriction."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from jaxtrunc._regression.likelihood import Objective, WhitenedRows
from jaxtrunc._regression.optimiser import (
    Restriction,
    Start,
    Task,
    Verdict,
    maximise,
    newton,
)
from jaxtrunc._regression.regression import Options
from support.reference import INF, approx
from support.regression_cases import STRUCTURES, make_case

N = 40
RNG = np.random.default_rng(0)
NORMAL, OVERSPREAD = RNG.normal(size=N), RNG.gamma(0.5, size=N)
IS_LATE = np.arange(N) >= N // 2
DESIGN = np.stack([np.ones(N), 2.0 * IS_LATE - 1])
TREND, IS_LAST = np.stack([np.ones(N), np.linspace(-2, 2, N)]), np.arange(N) >= 30


def objective(z, lower=-INF, censored=None, has_scale=False, design=DESIGN):
    """By default two halves, each with its own alpha. A censored value is at least its z."""
    is_exact = np.ones(N, bool) if censored is None else ~censored
    interval = None if censored is None else (np.zeros(N), np.where(censored, INF, 0))
    scale_design, bounds = DESIGN[1:] if has_scale else None, np.full((2, N), [[lower], [INF]])
    rows = WhitenedRows(
        design, scale_design, np.full(N, 1 / N), z, interval, *bounds, is_exact, "open", False
    )
    return Objective(rows, [np.zeros(2, bool), *[np.zeros(1, bool)] * has_scale], np.True_)


@jax.jit
def verdict_of(objective, point, options):
    start = Start.at(point)
    return newton(Task(objective, start, options), point, start.num_steps).verdict


CASES = {
    Verdict.MAXIMUM: (objective(NORMAL), [0, 0, 0.5], 100),
    Verdict.STILL_RISING: (objective(NORMAL), [3, 0, 0.5], 1),
    Verdict.MAXIMUM_ON_BOUNDARY: (objective(OVERSPREAD, lower=0), [0, 0, 0.5], 100),
    # A density that rises for ever is no distribution.
    Verdict.NO_LIKELIHOOD: (objective(OVERSPREAD, lower=0), [-1, 0, 0], 100),
    # A half whose values are all on the bound is likelier the steeper its density is.
    Verdict.LEVELS_OFF: (objective(abs(NORMAL) * IS_LATE, lower=0), [0, 0, 0.5], 200),
    # A half whose values are all equal is likelier the smaller its sigma is.
    Verdict.SIGMA_RUNS_OFF: (objective(NORMAL * IS_LATE, has_scale=True), [0, 0, 0, 0.5], 200),
    # The exact values want psi = 0, and there the last rows, all censored, want no decay.
    Verdict.MASS_ESCAPES: (
        objective(OVERSPREAD + 3 * IS_LAST, 0, censored=IS_LAST, design=TREND),
        [0, 0, 0.5],
        200,
    ),
}


@pytest.mark.parametrize("verdict", Verdict, ids=lambda verdict: verdict.name)
def test_each_verdict_is_reached(verdict):
    problem, point, max_steps = CASES[verdict]
    options = Options(None, max_steps).as_arrays(np.dtype(float))
    assert Verdict(int(verdict_of(problem, np.array(point, float), options))) == verdict


@pytest.mark.slow
def test_a_climb_that_halves_psi_for_ever_is_given_up():
    (structure,) = (x for x in STRUCTURES if x.name == "normal-float64-2x-row_lower-censored-2z")
    with pytest.raises(jt.FitError, match="ALL_CENSORED"):
        jt.fit_model(**make_case(structure, seed=55).arguments(jt.Intervals))


def test_a_restricted_maximum_is_the_pooled_normal():
    """With the halves' difference held at zero, there is one mean and one variance."""
    z = NORMAL + IS_LATE
    start = Start.at(np.array([0, 0, 0.5]), Restriction(np.diag([1.0, 0, 1]), np.zeros(3)))
    found = maximise(objective(z), start, Options(None, 100).as_arrays(np.dtype(float)))
    assert found.parameters.tolist() == approx([-z.mean() / z.var(), 0, 0.5 / z.var()], rel=1e-12)


@pytest.mark.parametrize("limit", [INF, pytest.param(2.0, marks=pytest.mark.slow)])
def test_a_wide_design_climbs_by_lbfgs_to_the_likelihood_conditions(limit):
    """The model's moments match those of the data, where a censored row has those above it."""
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(1000), rng.normal(size=(1000, 140))]
    mu = 1 + design[:, 1:].sum(1) / 20
    y = stats.truncnorm.rvs(-mu, INF, mu, random_state=rng)
    data = y if limit == INF else jt.Intervals.right_censored(y.clip(max=limit), y > limit)
    fit = jax.device_get(jt.fit_model(data, 0, covariates=design[:, 1:]))
    assert fit.status == jt.Status.CONVERGED

    def moments_above(bound):
        mu = design @ fit.coef
        mean, variance = stats.truncnorm.stats((bound - mu) / fit.sigma, INF, mu, fit.sigma)
        return np.array([mean, variance + mean**2])

    seen = np.where(y > limit, moments_above(min(limit, y.max())), [y, y**2])
    first, second = seen - moments_above(0)
    np.testing.assert_allclose([*first @ design, second.sum()], 0, atol=1e-7)
