"""Which climbs the optimiser makes, and which of their maxima is kept."""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import Status, is_converged, select
from jaxtrunc._regression import tolerances
from jaxtrunc._regression.climb import ClimbStart, Maximum
from jaxtrunc._regression.objective import Objective
from jaxtrunc._regression.optimiser import maximise
from jaxtrunc._regression.regression import Options
from jaxtrunc._regression.starts import from_shared_sigma, least_squares_start, shared_sigma_start
from jaxtrunc._runtime import split_by_device, stage, stages_for_each

# With scale covariates, a subsample of about this many rows chooses between the maxima, and all the
# rows then refine that choice.
_SUBSAMPLE_ROWS = 6000
# A subsample only pays if the rows are at least this many times as many.
_LEAST_STRIDE = 4
# A subsample that lacks a rare category may have no maximum. A parameter above this shows that.
_LARGEST_SUBSAMPLE_PARAMETER = 1e3


class _StartFrom(enum.IntEnum):
    SHARED_SIGMA = 0  # the maximum without the scale covariates
    LEAST_SQUARES = 1
    PREVIOUS_CLIMB = 2


class _Attempt(NamedTuple):
    """One of the climbs for a model with scale covariates.

    Attributes:
        start_from: A `_StartFrom`, as an integer.
        has_bounds: If not, the climb ignores the bounds, and only finds a start for the next one.
    """

    start_from: int
    has_bounds: bool = True


# With scale covariates a mean far beyond the bound can mimic a small sigma, which gives the
# likelihood further maxima. Any one start alone often ends at a lower one. There are three starts,
# of which the second takes a climb to find. With psi held at zero, only the first is tried.
_ATTEMPTS = [
    _Attempt(_StartFrom.SHARED_SIGMA.value),
    _Attempt(_StartFrom.LEAST_SQUARES.value, has_bounds=False),
    _Attempt(_StartFrom.PREVIOUS_CLIMB.value),
    _Attempt(_StartFrom.LEAST_SQUARES.value),
]


class SearchPlan(NamedTuple):
    """The choices that decide which programs a search runs, and so are static.

    Attributes:
        is_zero: Whether psi is held at zero, which needs other starts. It must agree with
            `Options.is_zero`, which is traced so that one optimiser serves both cases.
        may_subsample: Whether a part of the rows can stand for all of them.
    """

    is_zero: bool
    may_subsample: bool = False


class _Progress(NamedTuple):
    best: Maximum
    previous: jax.Array  # the parameters at which the latest climb ended


def find_maximum(
    objective: Objective, options: Options, plan: SearchPlan, shared: Maximum | None = None
) -> Maximum:
    """Return the highest maximum that any start leads to. This runs in stages.

    Args:
        objective: What to maximise.
        options: The optimiser's, from `Options.as_arrays`.
        plan: Which way to search.
        shared: The maximum with a shared sigma, if that is known already.
    """
    if not objective.rows.has_scale:
        return shared or maximise(objective, shared_sigma_start(objective, plan.is_zero), options)
    if not plan.may_subsample or objective.rows.share.size < _LEAST_STRIDE * _SUBSAMPLE_ROWS:
        return _best_of_attempts(objective, options, plan, shared)
    rough = _best_of_attempts(*_subsample(objective, options), plan, shared)
    return maximise(objective, _start_after_subsample(rough, objective), options)


def _best_of_attempts(
    objective: Objective, options: Options, plan: SearchPlan, shared: Maximum | None
) -> Maximum:
    """Return the best maximum of the `_ATTEMPTS`, for a model with scale covariates."""
    shared = find_maximum(objective.with_shared_sigma(), options, plan, shared)

    def make(attempt: _Attempt, progress: _Progress) -> _Progress:
        start, bounds = _start_and_bounds(attempt, progress, shared, objective, options)
        found = maximise(objective.with_rows(**bounds), start, options)
        return _updated(progress, attempt, found, shared)

    return stages_for_each(
        _ATTEMPTS[:1] if plan.is_zero else _ATTEMPTS, make, _no_climb_yet(objective)
    ).best


@stage(reads_rows=False)
def _no_climb_yet(objective: Objective) -> _Progress:
    parameters = least_squares_start(objective)
    return _Progress(Maximum.unreached(parameters), parameters)


@stage()
def _start_and_bounds(
    attempt: _Attempt, progress: _Progress, shared: Maximum, objective: Objective, options: Options
) -> tuple[ClimbStart, dict[str, jax.Array]]:
    """Return the start of an attempt, and the `lower` and `upper` of its rows."""
    starts = {
        _StartFrom.SHARED_SIGMA: from_shared_sigma(objective, shared.parameters, options.is_zero),
        _StartFrom.LEAST_SQUARES: least_squares_start(objective),
        _StartFrom.PREVIOUS_CLIMB: progress.previous,
    }
    parameters = jnp.stack([starts[start_from] for start_from in _StartFrom])[attempt.start_from]
    own = {"lower": objective.rows.lower, "upper": objective.rows.upper}
    bounds = select(attempt.has_bounds, own, {"lower": -jnp.inf, "upper": jnp.inf})
    return ClimbStart.at(parameters), bounds


@stage(reads_rows=False)
def _updated(progress: _Progress, attempt: _Attempt, found: Maximum, shared: Maximum) -> _Progress:
    """Return the progress after an attempt, whose maximum is kept if it is the best so far."""
    # Of two climbs whose values are equal to rounding, one that has converged wins.
    margin = tolerances.least_difference_of_maxima(float(jnp.finfo(found.value.dtype).eps))
    margin = jnp.where(is_converged(progress.best.status), margin, -margin)
    is_higher = attempt.has_bounds & (found.value > progress.best.value + margin)
    is_first = attempt.start_from == _StartFrom.SHARED_SIGMA.value
    best = select(is_first | is_higher, found, progress.best)
    # Values that one sigma fits exactly have no spread for the scale covariates to explain.
    is_constant = shared.status == int(Status.CONSTANT)
    best = best._replace(status=jnp.where(is_constant, shared.status, best.status))
    return _Progress(best, found.parameters)


@stage()
def _subsample(objective: Objective, options: Options) -> tuple[Objective, Options]:
    """Return the objective of a part of the rows, and options with a tolerance to suit it."""
    stride = objective.rows.share.size // _SUBSAMPLE_ROWS
    rows = jax.tree.map(lambda array: _thinned(array, stride), objective.rows)
    part = dataclasses.replace(objective, rows=rows).with_rows(share=rows.share / rows.share.sum())
    return part, options._replace(tol=jnp.full_like(options.tol, tolerances.SUBSAMPLE_GRADIENT))


def _thinned(array: jax.Array, stride: int) -> jax.Array:
    """Return one row of every `stride`, at varying places in case the rows run in a cycle."""
    rows = split_by_device(array)
    count = rows.shape[-1] // stride
    places = np.arange(count) * stride + np.random.default_rng(0).integers(stride, size=count)
    return rows[..., places].reshape(*array.shape[:-1], -1)


@stage(reads_rows=False)
def _start_after_subsample(rough: Maximum, objective: Objective) -> ClimbStart:
    is_guide = jnp.abs(rough.parameters).max() < _LARGEST_SUBSAMPLE_PARAMETER
    return ClimbStart.at(jnp.where(is_guide, rough.parameters, least_squares_start(objective)))
