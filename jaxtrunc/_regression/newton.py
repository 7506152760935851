"""The second phase: projected Newton steps, until the convergence test has a verdict.

They decide whether psi = 0 binds, verify the maximum, and leave the curvature that the covariance
needs anyway.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._numerics import slope_at, vertex_within
from jaxtrunc._regression import tolerances
from jaxtrunc._regression.climb import Climb
from jaxtrunc._regression.convergence import Diagnostics, Verdict, convergence_test
from jaxtrunc._regression.line_search import LineSearch
from jaxtrunc._regression.newton_step import NewtonStep, made_positive, newton_step
from jaxtrunc._regression.objective import PSI, WhitenedRows
from jaxtrunc._regression.products import product
from jaxtrunc._runtime import any_lane, cond, while_loop


class NewtonState(NamedTuple):
    search: LineSearch
    verdict: jax.Array  # a `Verdict` on `search.point`, as an integer


def newton_phase(climb: Climb, point: jax.Array, num_steps: jax.Array) -> NewtonState:
    """Take Newton steps from a point that was reached in `num_steps`, and return the last state."""

    def goes_on(state: NewtonState) -> jax.Array:
        return (
            climb.objective.is_usable
            & (state.verdict == int(Verdict.STILL_RISING))
            & (state.search.num_steps < climb.options.max_steps)
            & ~climb.is_beyond_leeway(state.search.point)
        )

    def step(state: NewtonState) -> NewtonState:
        search = state.search.after_trial(climb)
        diagnostics = _diagnose(climb, search)
        verdict = convergence_test(climb, search, diagnostics)
        return NewtonState(search.along(climb, diagnostics.direction), verdict)

    search = LineSearch.begin(point, num_steps, with_information=True)
    return while_loop(goes_on, step, NewtonState(search, jnp.int32(Verdict.STILL_RISING)))


def _diagnose(climb: Climb, search: LineSearch) -> Diagnostics:
    """Return the next step from `search.point`, and what the convergence test needs there."""
    psi, gradient, information = search.point[PSI], search.here.gradient, search.here.information
    # psi stays on the boundary while the gradient does not pull it inside.
    is_pinned = (psi == 0) & (gradient[PSI] <= climb.options.tol)
    newton = newton_step(information, gradient, is_pinned, psi)
    diagnose = (
        _diagnose_with_scale if climb.objective.rows.has_scale else _diagnose_with_shared_sigma
    )
    return diagnose(climb, search, newton, is_pinned)


def _diagnose_with_shared_sigma(
    climb: Climb, search: LineSearch, newton: NewtonStep, is_pinned: jax.Array
) -> Diagnostics:
    """Return the diagnostics as plain sizes in z, since the whitening suits every row."""
    rows, psi, gradient = climb.objective.rows, search.point[PSI], search.here.gradient
    free_gradient = gradient.at[PSI].set(jnp.where(is_pinned, 0, gradient[PSI]))
    gradient_size, curvature = jnp.abs(free_gradient).max(), newton.pivots.min()
    step = climb.start.restriction.parameter_step(newton.direction)
    change_of_alpha = jnp.abs(rows.alpha(step)).max(initial=0)
    # Where Newton's step is undefined, the climb follows the gradient as far as psi = 0.
    uphill = gradient.at[PSI].max(-psi)
    return Diagnostics(
        direction=_unless_undefined(newton.direction, uphill),
        is_pinned=is_pinned,
        gradient_size=gradient_size,
        step_size=jnp.maximum(change_of_alpha, jnp.abs(step[PSI])),
        step_unit=psi,
        curvature=curvature,
        # For exact values the likelihood is concave, and only rounding can make it seem otherwise.
        is_not_concave=~rows.is_exact.all() & ~(curvature >= 0),
        slope=gradient_size,
    )


def _diagnose_with_scale(
    climb: Climb, search: LineSearch, newton: NewtonStep, is_pinned: jax.Array
) -> Diagnostics:
    """Return diagnostics that have no units, since no whitening suits the sigma of every row."""
    psi, gradient, information = search.point[PSI], search.here.gradient, search.here.information
    curvature = (newton.pivots / jnp.abs(jnp.diag(information))).min()
    is_not_concave = ~(curvature > tolerances.CURVATURE_ROUNDINGS * climb.eps)
    uphill = cond(
        any_lane(is_not_concave),
        lambda: newton_step(made_positive(information), gradient, is_pinned, psi).direction,
        lambda: newton.direction,
    )
    restriction = climb.start.restriction
    parameters = restriction.parameters(search.point)
    step = restriction.parameter_step(newton.direction)
    return Diagnostics(
        direction=_unless_undefined(newton.direction, uphill),
        is_pinned=is_pinned,
        gradient_size=jnp.sqrt(jnp.abs(product(gradient, newton.direction))),  # Newton's decrement
        step_size=climb.objective.rows.reduce(
            lambda part: _change_of_log_density(part, parameters, step).max(initial=0), jnp.maximum
        ),
        step_unit=jnp.ones_like(psi),
        curvature=curvature,
        is_not_concave=is_not_concave,
        slope=jnp.sqrt(jnp.abs(product(gradient, uphill))),
    )


def _unless_undefined(direction: jax.Array, fallback: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(direction).all(), direction, fallback)


def _change_of_log_density(rows: WhitenedRows, parameters: jax.Array, step: jax.Array) -> jax.Array:
    """Return how much a step changes each row's log-density, across that row's own spread."""
    alpha, psi, r = rows.alpha(parameters), parameters[PSI], jnp.exp(rows.log_r(parameters))
    mode = vertex_within(alpha, psi, rows.lower, rows.upper)
    # The spread is set by the slope at the mode, by the curvature or by the bounds.
    slope, width = jnp.abs(slope_at(alpha, psi, mode)), rows.upper - rows.lower
    spread = 1 / (r * slope + jnp.sqrt(r * psi) + 1 / width)
    change_of_slope = jnp.abs(slope_at(rows.alpha(step), step[PSI], mode))
    change = r * spread * (change_of_slope + jnp.abs(step[PSI]) * spread)
    return jnp.where(rows.share > 0, change + jnp.abs(rows.log_r(step)), 0)
