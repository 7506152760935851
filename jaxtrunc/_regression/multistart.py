"""Which climbs the optimiser makes, and which of their maxima is kept."""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.pytree import select
from jaxtrunc._base.status import Status, is_converged
from jaxtrunc._regression import tolerances
from jaxtrunc._regression.climb import Maximum, Start
from jaxtrunc._regression.objective import Objective
from jaxtrunc._regression.optimiser import maximise
from jaxtrunc._regression.regression import Options
from jaxtrunc._regression.starts import from_shared_sigma, least_squares_start, shared_sigma_start
from jaxtrunc._runtime.batching import split_by_device
from jaxtrunc._runtime.stages import stage, stages_for_each

# With scale covariates, so many rows serve to choose between maxima, for all of them to refine.
# That pays if there are at least the second number of times as many.
_SURVEY_ROWS, _LEAST_STRIDE = 6000, 4
# A survey that lacks a rare category may run off. Beyond this it is no guide.
_LARGEST_SURVEYED_PARAMETER = 1e3


class _Origin(enum.IntEnum):
    SHARED_SIGMA = 0  # the maximum without the scale covariates
    LEAST_SQUARES = 1
    PREVIOUS_CLIMB = 2


class _Attempt(NamedTuple):
    origin: int
    has_bounds: bool = True  # a climb that ignores the bounds only finds the next its start


# With scale covariates a mean far beyond the bound can mimic a small sigma, which gives the
# likelihood further maxima. Any one start alone often ends at a lower one. There are three, of
# which the second takes two climbs. With psi held at zero, only the first is made.
_ATTEMPTS = [
    _Attempt(_Origin.SHARED_SIGMA.value),
    _Attempt(_Origin.LEAST_SQUARES.value, has_bounds=False),
    _Attempt(_Origin.PREVIOUS_CLIMB.value),
    _Attempt(_Origin.LEAST_SQUARES.value),
]


class Plan(NamedTuple):
    """The choices that decide which programs a search runs, and so are static.

    Attributes:
        is_zero: Whether psi is held at zero, as in the `Options`. That needs another start.
        may_survey: Whether a part of the rows can stand for all of them.
    """

    is_zero: bool
    may_survey: bool = False


class _Standing(NamedTuple):
    best: Maximum
    previous: jax.Array  # the parameters at which the latest climb ended


def find_maximum(
    objective: Objective, options: Options, plan: Plan, shared: Maximum | None = None
) -> Maximum:
    """The highest maximum that is found. This runs in stages.

    Args:
        objective: What to maximise.
        options: As arrays.
        plan: Which way to search.
        shared: The maximum with a shared sigma, if that is known already.
    """
    if not objective.rows.has_scale:
        return shared or maximise(objective, shared_sigma_start(objective, plan.is_zero), options)
    if not plan.may_survey or objective.rows.share.size < _LEAST_STRIDE * _SURVEY_ROWS:
        return _best_of_attempts(objective, options, plan, shared)
    rough = _best_of_attempts(*_survey(objective, options), plan, shared)
    return maximise(objective, _start_after_survey(rough, objective), options)


def _best_of_attempts(
    objective: Objective, options: Options, plan: Plan, shared: Maximum | None
) -> Maximum:
    shared = find_maximum(objective.with_shared_sigma(), options, plan, shared)

    def make(attempt: _Attempt, standing: _Standing) -> _Standing:
        start, bounds = _set_out(attempt, standing, shared, objective, options)
        found = maximise(objective.with_rows(**bounds), start, options)
        return _updated(standing, attempt, found, shared)

    return stages_for_each(
        _ATTEMPTS[:1] if plan.is_zero else _ATTEMPTS, make, _no_climb_yet(objective)
    ).best


@stage(reads_rows=False)
def _no_climb_yet(objective: Objective) -> _Standing:
    parameters = least_squares_start(objective)
    return _Standing(Maximum.unreached(parameters), parameters)


@stage()
def _set_out(
    attempt: _Attempt, standing: _Standing, shared: Maximum, objective: Objective, options: Options
) -> tuple[Start, dict[str, jax.Array]]:
    """The start of an attempt, and its bounds."""
    origins = {
        _Origin.SHARED_SIGMA: from_shared_sigma(objective, shared.parameters, options.is_zero),
        _Origin.LEAST_SQUARES: least_squares_start(objective),
        _Origin.PREVIOUS_CLIMB: standing.previous,
    }
    parameters = jnp.stack([origins[origin] for origin in _Origin])[attempt.origin]
    own = {"lower": objective.rows.lower, "upper": objective.rows.upper}
    bounds = select(attempt.has_bounds, own, {"lower": -jnp.inf, "upper": jnp.inf})
    return Start.at(parameters), bounds


@stage(reads_rows=False)
def _updated(standing: _Standing, attempt: _Attempt, found: Maximum, shared: Maximum) -> _Standing:
    # Of two climbs that end level, one that is verified wins.
    margin = tolerances.level_values(float(jnp.finfo(found.value.dtype).eps))
    margin = jnp.where(is_converged(standing.best.status), margin, -margin)
    is_higher = attempt.has_bounds & (found.value > standing.best.value + margin)
    is_first = attempt.origin == _Origin.SHARED_SIGMA.value
    best = select(is_first | is_higher, found, standing.best)
    # Values that one sigma fits exactly have no spread for the scale covariates to explain.
    is_constant = shared.status == int(Status.CONSTANT)
    best = best._replace(status=jnp.where(is_constant, shared.status, best.status))
    return _Standing(best, found.parameters)


@stage()
def _survey(objective: Objective, options: Options) -> tuple[Objective, Options]:
    """A part of the rows, and a tolerance that is enough for them."""
    stride = objective.rows.share.size // _SURVEY_ROWS
    rows = jax.tree.map(lambda array: _thinned(array, stride), objective.rows)
    part = dataclasses.replace(objective, rows=rows).with_rows(share=rows.share / rows.share.sum())
    return part, options._replace(tol=jnp.full_like(options.tol, tolerances.SURVEY_GRADIENT))


def _thinned(array: jax.Array, stride: int) -> jax.Array:
    """One row from each stretch of so many, at varying places in case the rows run in a cycle."""
    rows = split_by_device(array)
    count = rows.shape[-1] // stride
    places = np.arange(count) * stride + np.random.default_rng(0).integers(stride, size=count)
    return rows[..., places].reshape(*array.shape[:-1], -1)


@stage(reads_rows=False)
def _start_after_survey(rough: Maximum, objective: Objective) -> Start:
    is_guide = jnp.abs(rough.parameters).max() < _LARGEST_SURVEYED_PARAMETER
    return Start.at(jnp.where(is_guide, rough.parameters, least_squares_start(objective)))
