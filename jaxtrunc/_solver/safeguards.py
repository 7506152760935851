"""What the loop needs beyond the paper's update when the likelihood is that of rows.

With intervals that likelihood need not be concave, and may have no maximum. So the step is kept
within a trust region and bent along a ridge, and a maximum is verified. Every array here has the
shape of the batch.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base import select
from jaxtrunc._solver.likelihood import Parameters, RowPoint, slope_along
from jaxtrunc._solver.problem import Problem
from jaxtrunc._solver.rules import newton_update

# ---- The trust region ----------------------------------------------------------------------------

# No step changes the parameters by more than this many times their size. If this were a power of
# two, a halved step would take an exponential's rate to within a rounding of zero.
_LONGEST_STEP = 3.5


def steepness_at(problem: Problem, at: Parameters) -> jax.Array:
    """Return the inverse of the length over which the density changes, or of its bounds' width."""
    return jnp.abs(at.alpha) + jnp.sqrt(at.psi) + 4 / (problem.upper - problem.lower)


def _relative_size(problem: Problem, point: RowPoint, step: Parameters) -> jax.Array:
    """Return about how far a step changes the log-density over that length."""
    steepness = steepness_at(problem, point.parameters)
    return jnp.maximum(jnp.abs(step.alpha), jnp.abs(step.psi) / steepness) / steepness


def trusted(problem: Problem, point: RowPoint, step: Parameters) -> Parameters:
    """Return the step within the trust region, since near an inflection it can have any length."""
    share = jnp.minimum(_LONGEST_STEP / _relative_size(problem, point, step), 1)
    return Parameters(share * step.alpha, share * step.psi)


# ---- The ridge of heavy censoring ----------------------------------------------------------------
# If most rows are censored, the data fix the chance of that far better than they fix sigma. The
# likelihood is then a narrow ridge, which in (alpha, psi) is near a parabola, and straight steps
# along it would be tiny. It is nearly straight in Olsen's parameters, mu / sigma and 1 / sigma, so
# there Newton's step is taken in those.

# From this step on a trial is brought back to the ridge, by up to this many corrections in a row.
_FIRST_CORRECTED_STEP, _MOST_CORRECTIONS = 12, 4
# alpha matches its condition to about this many roundings.
_ROUNDINGS_OF_ALPHA = 30


def holds_peak(at: Parameters, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """Return where the bounds hold the normal's peak. Olsen's parameters cannot reach psi = 0."""
    vertex = -at.alpha / (2 * at.psi)
    return (lower < vertex) & (vertex < upper) & (at.psi * (upper - lower) ** 2 > 1)


def olsen_path(start: Parameters, step: Parameters) -> Parameters:
    """Return the end of the line in Olsen's parameters whose tangent at `start` is `step`."""
    stretch = step.psi / (2 * start.psi)  # the relative change in 1 / sigma
    alpha = (start.alpha * (1 - stretch) + step.alpha) * (1 + stretch)
    return Parameters(alpha, start.psi * (1 + stretch) ** 2)


def _is_on_ridge(problem: Problem, point: RowPoint) -> jax.Array:
    """Return where most rows are censored, and their mean bounds hold the normal's peak."""
    assert problem.rows is not None
    has_peak = holds_peak(point.parameters, problem.lower, problem.upper)
    return has_peak & (problem.rows.exact_share < 0.5)


def with_curvature_of_path(problem: Problem, point: RowPoint) -> RowPoint:
    """Return the point with its information along the paths of `end_of_path`, by the chain rule."""
    terms, (r1, r2), half_inverse = point.terms, point.residual, 0.5 / point.psi
    mixed = terms.mixed + r1 * half_inverse
    in_psi = terms.in_psi + (r2 - r1 * point.alpha / point.psi) * half_inverse
    bent = terms._replace(mixed=mixed, in_psi=in_psi)
    return point._replace(terms=select(_is_on_ridge(problem, point), bent, terms))


def end_of_path(problem: Problem, point: RowPoint, step: Parameters) -> Parameters:
    """Return where a step leads: along `olsen_path` on the ridge, and elsewhere straight on."""
    straight = Parameters(point.alpha + step.alpha, point.psi + step.psi)
    return select(_is_on_ridge(problem, point), olsen_path(point.parameters, step), straight)


def back_to_ridge(
    old: RowPoint, new: RowPoint, num_steps: jax.Array
) -> tuple[jax.Array, Parameters]:
    """Return where to correct a trial's alpha before the line search judges it, and the result.

    This is a second-order correction. A trial beside the ridge is rejected although its psi is
    better, and the curvature there says little of that along the ridge. It costs evaluations, so it
    is only for groups that have proved slow.
    """
    r1, variance = new.residual.mean, new.information.variance
    gain_of_alpha = r1 * r1 / (2 * variance) / new.magnitude
    whole_gain = (new.log_likelihood - old.log_likelihood) / new.magnitude + gain_of_alpha
    rounding = (_ROUNDINGS_OF_ALPHA * float(jnp.finfo(r1.dtype).eps)) ** 2
    # Near the maximum a good trial's gain in alpha is of the order of its whole gain squared.
    is_beside = (variance > 0) & (gain_of_alpha > whole_gain**2 + rounding) & (gain_of_alpha < 1)
    is_due = (num_steps >= _FIRST_CORRECTED_STEP) & (num_steps % (_MOST_CORRECTIONS + 1) != 0)
    return is_beside & is_due & (new.psi > 0), Parameters(new.alpha - r1 / variance, new.psi)


def start_on_boundary(problem: Problem, point: RowPoint) -> Parameters:
    """Return an exponential about as wide as the point's density. alpha is NaN without a bound."""
    steepness, zero = steepness_at(problem, point.parameters), jnp.zeros_like(point.psi)
    if_bounded_above = jnp.where(problem.upper < jnp.inf, -steepness, jnp.nan)
    return Parameters(jnp.where(problem.lower > -jnp.inf, steepness, if_bounded_above), zero)


# ---- Termination ---------------------------------------------------------------------------------
# The likelihood may level off on the way to a limit that is no distribution. The residual is small
# there too, but Newton's step stays long. So a maximum needs a positive definite information, and a
# step that is short beside the parameters.

# A step that rounding keeps from getting shorter is short enough at this relative size.
_NOISY_STEP = {"float64": 1e-6, "float32": 2e-3}
# Where the likelihood levels off, the steps are longer than this. No user's tolerance may be.
_LOOSEST_TOLERANCE = 2e-3
# A curvature below this share of its terms is lost in their errors.
_LEAST_CURVATURE = {"float64": 1e-11, "float32": 4e-6}
# A smaller psi in z, for a likelihood of magnitude 1, is on its way to zero.
_LEAST_PSI = 1e-12
# So is a psi below this share of alpha**2, if some row has no distribution at zero.
_LEAST_PSI_WITHOUT_BOUND = 1e-7


class Verdict(NamedTuple):
    """What the termination finds at a point, of a summary or of rows.

    Attributes:
        is_maximum: Whether the point is the maximum, within the tolerance.
        step_suffices: Whether Newton's full step from it is certain to be.
        can_rise: False if no step from it can lead to a maximum.
    """

    is_maximum: jax.Array
    step_suffices: jax.Array
    can_rise: jax.Array


def verdict_on_rows(
    problem: Problem,
    point: RowPoint,
    is_pinned: jax.Array,
    was_rejected: jax.Array,
    tolerance: float,
) -> Verdict:
    """Judge by Newton's step and the curvature. `was_rejected` is said of the last trial.

    That is the plain step in (alpha, psi), so that the verdict is the same for any rule and path.
    """
    dtype = point.psi.dtype.name
    step = trusted(problem, point, newton_update(point, point.residual, is_pinned))
    length = _relative_size(problem, point, step)
    rise = slope_along(point, *step) / point.magnitude  # the squared Newton decrement
    size = jnp.maximum(length, jnp.sqrt(jnp.abs(rise)))

    variance, _, partial_variance = point.information
    is_curved_in_psi = partial_variance > _LEAST_CURVATURE[dtype] * point.terms.in_psi
    is_peak = (variance > 0) & (is_pinned | is_curved_in_psi)
    tolerance = min(tolerance, _LOOSEST_TOLERANCE)
    is_maximum = is_peak & ((size <= tolerance) | (was_rejected & (size <= _NOISY_STEP[dtype])))
    # Newton's method squares the error. The factor allows for the third derivative.
    step_suffices = is_peak & (100 * size**2 <= tolerance)

    # A step that is long but promises next to nothing is on a plateau.
    levels_off = ~(rise > _LEAST_CURVATURE[dtype] / 10 * length**2)
    least_psi = _LEAST_PSI * point.magnitude**2
    least_psi += jnp.where(problem.has_exponential, 0, _LEAST_PSI_WITHOUT_BOUND * point.alpha**2)
    escapes = (point.psi > 0) & (point.psi < least_psi)
    return Verdict(is_maximum, step_suffices, ~(levels_off | escapes))
