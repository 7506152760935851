"""When a problem counts as solved. Every array here has the shape of the batch."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._solver.likelihood import Parameters, Point, slope_along
from jaxtrunc._solver.problem import Problem

# A Newton step leaves a residual of half a third cumulant along it. For psi >= 0 that is below
# this many times the step's slope; the exponential comes nearest, with about 25.
_RESIDUAL_PER_SLOPE = 32.0
# A residual is as small as it can be within this many roundings of what it is computed from.
_ROUNDINGS = 4.0
_ROUNDINGS_OF_COUNTS = 32.0
# Parameters that cannot bring the model's moments this close to the sample's are no answer.
_LARGEST_RESIDUAL = 1e-2


def default_tolerance(dtype: np.dtype) -> float:
    """Return the tolerance of r1 and r2 for a solver whose `tol` is None."""
    return 1e-12 if dtype == np.float64 else 4e-6


def meets_conditions(
    problem: Problem, point: Point, is_pinned: jax.Array, tolerance: float
) -> jax.Array:
    """Return whether r1 = r2 = 0 within the tolerance; or r1 alone, where psi is pinned at zero."""
    mean_error, square_error = map(jnp.abs, point.residual)
    # Where nearly all counts are on a bound, the few others decide the fit and hardly move r1.
    mean_tolerance = tolerance * problem.scale_of_mean
    # A pinned exponential can be far wider than the sample, and its mean rounds on that scale.
    mean_is_met = mean_error <= mean_tolerance * jnp.sqrt(jnp.maximum(point.model.variance, 1))
    both_are_met = (mean_error <= mean_tolerance) & (square_error <= tolerance)
    return jnp.where(is_pinned, mean_is_met, both_are_met)


def meets_convex_conditions(problem: Problem, point: Point, tolerance: float) -> jax.Array:
    """Return whether r1 = r2 = 0 as nearly as they can be for psi < 0.

    A plain tolerance can then be both too tight and too loose. The log-densities at the two bounds
    are differences of large terms, so one rounding of a parameter can move the mean by far more
    than the tolerance. And once the mass is in two spikes, psi hardly moves the moments. So r1 is
    allowed the parameters' rounding, and r2 is judged by r2 - s*r1, on that quantity's own scale.
    """
    residual, (variance, slope, partial_variance) = point.residual, point.information
    roundings = _ROUNDINGS if problem.lattice is None else _ROUNDINGS_OF_COUNTS
    rounding = roundings * float(jnp.finfo(point.psi.dtype).eps)
    size_of_psi = jnp.abs(point.psi)
    # E z moves by `variance` per unit of alpha, and by `variance * slope` per unit of psi. The 1
    # is for ends of equal mass, whose slope is zero, but whose line search is no finer for that.
    mean_rounding = (
        rounding * variance * (jnp.abs(point.alpha) + size_of_psi * (1 + jnp.abs(slope)))
    )
    mean_is_met = jnp.abs(residual.mean) <= tolerance * problem.scale_of_mean + mean_rounding

    # r2 - slope * r1 has the rounding of its two terms, and moves by `partial_variance` per unit
    # of psi.
    size_of_terms = 1 + jnp.abs(slope) * problem.scale_of_mean
    partial_rounding = rounding * (size_of_terms + size_of_psi * partial_variance)
    partial_tolerance = tolerance * jnp.sqrt(jnp.minimum(partial_variance, 1))
    partial_residual = jnp.abs(residual.partial(slope))
    square_is_met = partial_residual <= jnp.maximum(partial_tolerance, partial_rounding)

    largest = jnp.maximum(jnp.abs(residual.mean), jnp.abs(residual.square))
    return mean_is_met & square_is_met & (largest <= _LARGEST_RESIDUAL)


def newton_step_suffices(
    problem: Problem, point: Point, step: Parameters, is_pinned: jax.Array, tolerance: float
) -> jax.Array:
    """Return whether the Newton decrement proves that a full step meets the conditions.

    That step then needs no quadrature.
    """
    stays_concave = is_pinned | ((point.psi > 0) & (point.psi + step.psi > 0))
    # The bound is for a model near the sample, which a small slope alone does not show.
    is_near = meets_conditions(problem, point, is_pinned, tolerance**0.5)
    largest_residual = _RESIDUAL_PER_SLOPE * jnp.abs(slope_along(point, *step))
    if problem.lattice is not None:
        # Counts can have any kurtosis, so their bound must grow with it.
        largest_residual *= point.model.fourth
    return stays_concave & is_near & (largest_residual <= tolerance)
