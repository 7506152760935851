"""The first phase: optax's L-BFGS climbs to near the maximum, on gradients alone."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base import select
from jaxtrunc._regression import tolerances
from jaxtrunc._regression.climb import Climb
from jaxtrunc._regression.line_search import LineSearch
from jaxtrunc._regression.objective import PSI
from jaxtrunc._runtime import while_loop

# How many of the latest steps L-BFGS estimates the curvature from.
_MEMORY_SIZE = 5


class _LbfgsState(NamedTuple):
    search: LineSearch
    memory: Any  # optax's record of the latest steps and gradients
    is_done: jax.Array


def lbfgs_phase(climb: Climb) -> LineSearch:
    """Climb from the start, until Newton's method should take over."""
    import optax  # slow to import, and only models need it

    lbfgs, start = optax.scale_by_lbfgs(memory_size=_MEMORY_SIZE), climb.start

    def next_direction(search: LineSearch, memory: Any) -> tuple[LineSearch, Any]:
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its counters' dtypes
            descent, memory = lbfgs.update(-search.here.gradient, memory, search.point)
        return search.along(climb, _short_of_boundary(-jnp.asarray(descent), search.point)), memory

    def step(state: _LbfgsState) -> _LbfgsState:
        search = state.search.after_trial(climb)
        # After a rejected trial the search keeps its direction, and L-BFGS has learnt nothing.
        kept = search, state.memory
        search, memory = select(search.was_rejected, kept, next_direction(*kept))
        return _LbfgsState(search, memory, _is_time_for_newton(climb, search))

    search = LineSearch.begin(start.coordinates, start.num_steps, with_information=False)
    is_skipped = ~climb.objective.is_usable | _is_near_boundary(start.coordinates)
    first = _LbfgsState(search, lbfgs.init(start.coordinates), is_skipped)
    search = while_loop(lambda state: ~state.is_done, step, first).search
    return search._replace(num_steps=jnp.maximum(search.num_steps, start.num_steps))


def _short_of_boundary(direction: jax.Array, point: jax.Array) -> jax.Array:
    """Return the step, shortened if it would go most of the way to psi = 0."""
    room = tolerances.SHARE_TO_BOUNDARY * point[PSI]
    return direction / jnp.maximum(-direction[PSI] / room, 1)


def _is_near_boundary(point: jax.Array) -> jax.Array:
    return point[PSI] <= tolerances.LEAST_PSI_FOR_LBFGS


def _is_time_for_newton(climb: Climb, search: LineSearch) -> jax.Array:
    rows = climb.objective.rows
    small = tolerances.gradient_for_newton(
        climb.eps, rows.interval is not None, rows.is_wide, rows.has_scale
    )
    # A start that has no likelihood keeps the zero gradient of `LineSearch.begin`, so it ends here.
    is_near_maximum = jnp.abs(search.here.gradient).max() <= small
    last_step = climb.options.max_steps // 2  # the other half is Newton's
    if rows.has_scale:
        own_limit = climb.start.num_steps + tolerances.MOST_LBFGS_STEPS_WITH_SCALE
        last_step = jnp.minimum(last_step, own_limit)
    return (
        is_near_maximum
        | _is_near_boundary(search.point)
        | search.is_stuck
        | (search.num_steps >= last_step)
        | climb.is_beyond_leeway(search.point)
    )
