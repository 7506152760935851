"""Why a group cannot be fitted, decided from its summary before the solver runs."""

import jax
import jax.numpy as jnp

from jaxtrunc._base.family import bounds_are_valid, to_y
from jaxtrunc._base.status import Status, first_status, is_converged
from jaxtrunc._data.summary import Summary, less_mean
from jaxtrunc._solver.problem import Constraint, largest_mean_deviation, standardise, unit_of_z
from jaxtrunc._solver.termination import default_tolerance

# The largest variance that the bounds allow is known to within this many roundings of its terms.
_ROUNDINGS_OF_LIMIT = 16


def is_usable_scale(std: jax.Array) -> jax.Array:
    """Return whether the variance and psi, about its inverse, are both representable."""
    smallest = 4 * jnp.finfo(std.dtype).tiny ** 0.5
    return (std > smallest) & (std < 1 / smallest)


def _least_excess(rounding: jax.Array | float, n: jax.Array) -> jax.Array:
    """Return how far the variance in z must be from a limit at which psi is infinite.

    Near such a limit psi depends on that distance alone. There is no maximum to find if rounding
    moves psi by a fair share of its standard error, and by over about 0.2%.
    """
    return rounding * jnp.clip(jnp.sqrt(n) / 2, 1, 100)


def input_status(
    summary: Summary, lower: jax.Array, upper: jax.Array, constraint: Constraint, is_discrete: bool
) -> jax.Array:
    """Return the first reason why each group cannot be fitted, or CONVERGED if it can."""
    summary, lower, upper = jax.lax.stop_gradient((summary, lower, upper))
    precision = jnp.finfo(summary._std.dtype)
    unit = unit_of_z(summary, lower, upper, constraint)
    problem = standardise(summary, lower, upper, constraint, jnp.asarray(True))

    # By the Bhatia-Davis inequality, data within the bounds have a variance of at most
    # (mean - lower) * (upper - mean), with equality only if every value is on a bound. In z their
    # variance is 1. This also judges summaries that do not know their extremes.
    largest_variance = -problem.lower * problem.upper
    # A rounding of the mean moves that limit by the width. Counts can lie exactly on a bound, and
    # if nearly all do, their mean is rounded far more finely than their std.
    scale_of_mean = largest_mean_deviation(problem.lower, problem.upper) if is_discrete else 1
    size_of_terms = scale_of_mean * (problem.upper - problem.lower) + 1
    rounding = _ROUNDINGS_OF_LIMIT * float(precision.eps) * size_of_terms
    least_excess = _least_excess(rounding, summary.n)
    is_on_bounds = jnp.isfinite(largest_variance) & (largest_variance <= 1 + least_excess)

    knows_extremes = summary.minimum <= summary.maximum
    is_impossible = (problem.lower >= 0) | (problem.upper <= 0)
    is_impossible |= ~knows_extremes & (largest_variance < 1 - rounding)
    overflows = summary.maximum - summary.minimum == jnp.inf
    is_constant = (unit == 0) & ~overflows
    is_unbounded = jnp.isinf(to_y(lower, summary.family)) & jnp.isinf(upper)
    return first_status(
        (summary.num_bad_ids > 0, Status.BAD_GROUP_IDS),
        (summary.num_bad_weights > 0, Status.BAD_WEIGHTS),
        (~bounds_are_valid(lower, upper, summary.family), Status.BAD_BOUNDS),
        ((summary.family == "lognormal") & (summary.minimum <= 0), Status.NON_POSITIVE),
        (summary.num_bad_values > 0, Status.NON_FINITE),
        ((summary.minimum < lower) | (summary.maximum > upper), Status.OUT_OF_BOUNDS),
        (constraint.is_zero & is_unbounded & (summary.n > 0), Status.BAD_BOUNDS),
        (is_constant & (summary.n <= 1), Status.TOO_FEW),
        (is_constant, Status.CONSTANT),
        (overflows | ~is_usable_scale(unit), Status.BAD_SCALE),
        (is_impossible, Status.OUT_OF_BOUNDS),
        (constraint.is_free & is_on_bounds, Status.NO_MAXIMUM),
    )


def count_status(
    status: jax.Array, summary: Summary, has_fractions: jax.Array, constraint: Constraint
) -> jax.Array:
    """Return `status`, from `input_status`, with the reasons that apply only to counts."""
    summary = jax.lax.stop_gradient(summary)
    smallest, largest = summary.minimum, summary.maximum
    is_fractional = (
        has_fractions | (jnp.floor(smallest) < smallest) | (jnp.floor(largest) < largest)
    )
    are_neighbours = (largest - smallest == 1) | _has_least_variance(summary)
    # A fraction can lie within the bounds as given, and yet outside their integers.
    is_otherwise_sound = is_converged(status) | (status == int(Status.OUT_OF_BOUNDS))
    as_counts = first_status(
        (is_fractional & is_otherwise_sound, Status.NOT_WHOLE),
        (are_neighbours & ~constraint.is_zero & is_converged(status), Status.NO_MAXIMUM),
    )
    return jnp.where(is_converged(as_counts), status, as_counts)


def _has_least_variance(summary: Summary) -> jax.Array:
    """Return whether the counts are, to rounding, all on the two integers beside their mean.

    No counts with that mean vary less, and psi grows without limit as the variance nears theirs.
    """

    def from_mean(count: jax.Array) -> jax.Array:
        return less_mean(jnp.log(count), summary)

    # A dominant value is within a rounding of the mean, so only `from_mean` knows on which side.
    nearest = jnp.round(jnp.exp(summary.mean))
    other = jnp.where(from_mean(nearest) > 0, jnp.maximum(nearest - 1, 1), nearest + 1)
    least_variance = -from_mean(nearest) * from_mean(other)
    # The solver matches the variance to within its tolerance. A summary without extremes comes
    # from published moments, which have fewer digits.
    dtype = least_variance.dtype
    excess = _least_excess(default_tolerance(dtype) / 2, summary.n)
    published = jnp.maximum(excess, float(jnp.finfo(dtype).eps) ** 0.5)
    excess = jnp.where(summary.minimum <= summary.maximum, excess, published)
    return summary.variance <= least_variance * (1 + excess)
