"""The convergence test: whether a point is the maximum, or shows that there is none."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base import Status, first_status
from jaxtrunc._regression import tolerances
from jaxtrunc._regression.climb import Climb
from jaxtrunc._regression.line_search import LineSearch
from jaxtrunc._regression.objective import PSI
from jaxtrunc._runtime import any_lane, cond


class Verdict(enum.IntEnum):
    """What the test finds. If several hold, the first counts."""

    NO_LIKELIHOOD = 0
    """The start gives some row no distribution, or its value no probability."""
    SIGMA_RUNS_OFF = 1
    """The rows' variances are too far apart for the dtype, and still moving apart."""
    MASS_ESCAPES = 2
    """The likelihood rises towards a limit that is no distribution, with its mass at infinity."""
    LEVELS_OFF = 3
    """The likelihood is flat in some direction, so it determines no maximum."""
    STILL_RISING = 4
    """The gradient or Newton's step is still too large, so the climb should go on."""
    MAXIMUM_ON_BOUNDARY = 5
    """psi is zero, a larger one would be worse, and the other parameters are at their maximum."""
    MAXIMUM = 6
    """The gradient vanishes, the likelihood is concave, and Newton's step is short."""


# The status of a climb that ends with each verdict.
_STATUSES = {
    Verdict.NO_LIKELIHOOD: Status.NO_MAXIMUM,
    Verdict.SIGMA_RUNS_OFF: Status.NO_MAXIMUM,
    Verdict.MASS_ESCAPES: Status.NO_MAXIMUM,
    Verdict.LEVELS_OFF: Status.NO_MAXIMUM,
    Verdict.STILL_RISING: Status.MAX_STEPS,
    Verdict.MAXIMUM_ON_BOUNDARY: Status.BOUNDARY,
    Verdict.MAXIMUM: Status.CONVERGED,
}


class Diagnostics(NamedTuple):
    """The likelihood as seen from one point. A measure is NaN where Newton's step is undefined.

    Attributes:
        direction: The next step: Newton's, or if there is none, another that runs uphill.
        is_pinned: Whether psi is zero and stays there.
        gradient_size: The size of the gradient in the parameters that are free to move.
        step_size: The most that Newton's step changes any row's log-density, over a unit of z or,
            with scale covariates, over the row's own spread.
        step_unit: The size of step over which the quadratic model holds.
        curvature: The least pivot of the information.
        is_not_concave: Whether the likelihood bends the wrong way, as it can on the way up with
            intervals or scale covariates.
        slope: How steeply the likelihood rises. It is defined even where that is not concave.
    """

    direction: jax.Array
    is_pinned: jax.Array
    gradient_size: jax.Array
    step_size: jax.Array
    step_unit: jax.Array
    curvature: jax.Array
    is_not_concave: jax.Array
    slope: jax.Array


def convergence_test(climb: Climb, search: LineSearch, diagnostics: Diagnostics) -> jax.Array:
    """Return the `Verdict` on `search.point`, as an integer."""
    is_stationary = _is_stationary(climb, diagnostics)
    is_curved = _is_curved(climb, search, diagnostics)
    is_steep = diagnostics.slope > tolerances.least_slope_to_go_on(climb.eps)
    is_step_short = diagnostics.step_size < tolerances.LONGEST_LAST_STEP
    holds = {
        Verdict.NO_LIKELIHOOD: ~jnp.isfinite(search.here.value),
        Verdict.SIGMA_RUNS_OFF: ~is_stationary & _sigma_runs_off(climb, search, diagnostics),
        Verdict.MASS_ESCAPES: ~is_stationary & _mass_escapes(climb, search, diagnostics),
        Verdict.LEVELS_OFF: ~is_curved & ~(diagnostics.is_not_concave & is_steep),
        Verdict.STILL_RISING: ~(is_stationary & is_curved & is_step_short),
        Verdict.MAXIMUM_ON_BOUNDARY: diagnostics.is_pinned,
    }
    verdict = jnp.int32(Verdict.MAXIMUM)
    for earlier in sorted(holds, reverse=True):
        verdict = jnp.where(holds[earlier], int(earlier), verdict)
    return verdict


def status_of(verdict: jax.Array) -> jax.Array:
    """Return the `Status` of a climb that ends with this verdict, as an integer."""
    return first_status(*((verdict == int(own), status) for own, status in _STATUSES.items()))


def _is_stationary(climb: Climb, diagnostics: Diagnostics) -> jax.Array:
    """Return whether the gradient is within the tolerance, or is sure to be after the next step."""
    tol, relative_step = climb.options.tol, diagnostics.step_size / diagnostics.step_unit
    next_gradient = tolerances.QUADRATIC_FACTOR * relative_step * diagnostics.gradient_size
    is_sure = relative_step < tolerances.longest_unchecked_step(climb.objective.rows.share.size)
    return (diagnostics.gradient_size <= tol) | (is_sure & (next_gradient <= tol))


def _is_curved(climb: Climb, search: LineSearch, diagnostics: Diagnostics) -> jax.Array:
    """Return whether the likelihood falls away in every direction."""
    is_late = search.num_steps - climb.start.num_steps > tolerances.MOST_STEPS_IN_VALLEY
    is_creeping = is_late & (diagnostics.curvature < tolerances.VALLEY_CURVATURE)
    return (diagnostics.curvature > tolerances.CURVATURE_ROUNDINGS * climb.eps) & ~is_creeping


def _sigma_runs_off(climb: Climb, search: LineSearch, diagnostics: Diagnostics) -> Any:
    """Return whether the rows' variances are too far apart, and the next step widens the range."""
    rows, restriction = climb.objective.rows, climb.start.restriction
    if not rows.has_scale:
        return False

    def range_at(point: jax.Array) -> jax.Array:
        return rows.log_variance_range(restriction.parameters(point))

    now = range_at(search.point)
    is_too_wide = now > tolerances.widest_log_variance_range(climb.eps)
    ahead = search.point + tolerances.PROBE_FRACTION * diagnostics.direction
    return is_too_wide & (cond(any_lane(is_too_wide), lambda: range_at(ahead), lambda: now) > now)


def _mass_escapes(climb: Climb, search: LineSearch, diagnostics: Diagnostics) -> Any:
    """Return whether the climb stalls near psi = 0, where a censored row has no distribution."""
    rows = climb.objective.rows
    if rows.interval is None:
        return False
    parameters = climb.start.restriction.parameters(search.point)
    psi, negligible = parameters[PSI], tolerances.negligible(climb.eps)
    alpha, (left, right) = rows.alpha(parameters), rows.interval
    does_not_decay = (jnp.isinf(right) & (alpha < negligible)) | (
        jnp.isinf(left) & (alpha > -negligible)
    )
    # If each step to psi = 0 is rejected and its half is accepted, psi halves for ever although the
    # search never counts as stuck.
    halves_for_ever = search.was_rejected & (psi < climb.eps) & (diagnostics.direction[PSI] < 0)
    is_held_up = (search.is_stuck & (psi < negligible)) | halves_for_ever
    return is_held_up & (does_not_decay & (rows.share > 0)).any()
