"""Standardise a summary to z = (y - mean) / std, and find the groups that cannot be fitted.

`unit_of_z` says where the unit is not the standard deviation. Every array here has one element for
each group, or broadcasts to that shape.
"""

import functools
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import (
    Status,
    bounds_are_valid,
    bundle,
    first_status,
    is_converged,
    select,
    static,
    to_y,
)
from jaxtrunc._data import Summary, higher_moments, knows_extremes, less_mean
from jaxtrunc._numerics import Lattice, rescale
from jaxtrunc._solver.row_likelihood import SummedLikelihood

PsiMode = Literal["nonnegative", "free", "zero"]

# Values that lie on a bound can have a mean this many eps away from it, in relative terms.
_ROUNDINGS_OF_MEAN = 8
# Beyond this rate times width, the far bound moves the moments by less than 1e-18.
ONE_SIDED_RATE = 50.0


class Problem(NamedTuple):
    """Find the parameters for which E z = 0 and E z**2 = 1 on [lower, upper].

    With psi fixed at zero only the first condition applies, and the sample's E z**2 may be less.

    Attributes:
        lower: The lower bound in z. For continuous data the solution depends on the bounds alone.
            For counts they are half an integer out, and only guide the start.
        upper: The upper bound in z.
        skewness: The sample's mean of z**3, which is m3 in the paper's update.
        kurtosis: The sample's mean of z**4, which is m4.
        lattice: For counts, where the integers lie in z.
        rows: The rows, if they are censored or have their own bounds. The conditions are then
            theirs. Where they have their own, `lower` or `upper` is the mean of those, and so is
            infinite if any is. It then only guides the start and the steps.
    """

    lower: jax.Array
    upper: jax.Array
    skewness: jax.Array
    kurtosis: jax.Array
    lattice: Lattice | None = None
    rows: SummedLikelihood | None = None

    @classmethod
    def between(cls, lower: jax.Array, upper: jax.Array) -> "Problem":
        """Return a continuous problem whose sample has unknown higher moments."""
        unknown = jnp.full_like(lower, jnp.nan)
        return cls(lower, upper, unknown, unknown)

    @property
    def near_and_far(self) -> tuple[jax.Array, jax.Array]:
        """The distances from the mean to the two bounds, the smaller first."""
        return jnp.minimum(-self.lower, self.upper), jnp.maximum(-self.lower, self.upper)

    @property
    def has_exponential(self) -> jax.Array:
        """Whether there is any distribution with psi = 0."""
        return jnp.isfinite(self.lower) | jnp.isfinite(self.upper)

    @property
    def scale_of_mean(self) -> jax.Array | float:
        """The size of the terms that make up E z, to which its tolerance is relative."""
        if self.lattice is None:
            return 1.0
        lower, upper = (self.lattice.to_z(x) for x in (self.lattice.lower, self.lattice.upper))
        return largest_mean_deviation(lower, upper)


def largest_mean_deviation(lower: jax.Array, upper: jax.Array) -> jax.Array:
    """Return the most that E |z| can be within these bounds. It is tiny if 0 is close to one."""
    return jnp.minimum(2 * jnp.minimum(-lower, upper), 1)


@bundle
class Constraint:
    """A `PsiMode`. "zero" is an array, so that it shares its compiled code with the default."""

    is_zero: Any
    is_free: bool = static()

    @classmethod
    def of(cls, psi_mode: PsiMode) -> "Constraint":
        return cls(np.asarray(psi_mode == "zero"), psi_mode == "free")

    def allows_convex(self, problem: Problem) -> jax.Array:
        """Return where psi may be negative, which needs two finite bounds."""
        return jnp.isfinite(problem.upper - problem.lower) & self.is_free


def in_std_units(distance: jax.Array, inverse_std: jax.Array, widths: Any = 1.0) -> jax.Array:
    """Return a distance in standard deviations.

    From `widths` / eps on it is infinite, since a bound so far away is as good as none.
    """
    return rescale(distance, inverse_std, widths / float(jnp.finfo(inverse_std.dtype).eps))


def _from_mean(summary: Summary, bound: jax.Array) -> jax.Array:
    """Return the bound's y less the sample's mean."""
    return less_mean(to_y(bound, summary.family), summary)


# Under jit this and `standardise` are traced once, though nearly every program calls both.
@jax.jit
def unit_of_z(
    summary: Summary, lower: jax.Array, upper: jax.Array, constraint: Constraint
) -> jax.Array:
    """Return the length in y of one unit of z, or zero if there is none, and so no maximum.

    It is the standard deviation. But the fit with psi fixed at zero depends on the mean alone, so
    it exists for equal values too, unless they lie on a bound. Where the standard deviation
    vanishes beside the distance from the mean to the nearer bound, that distance is the unit.
    A stored fit holds its solution in z, so the unit of a sample that has a fit must not change.
    """
    # The estimates are the same in any unit, so this one needs no derivative.
    fixed, lower, upper = jax.lax.stop_gradient((summary, lower, upper))
    distance = jnp.minimum(jnp.abs(_from_mean(fixed, lower)), jnp.abs(_from_mean(fixed, upper)))
    eps = float(jnp.finfo(distance.dtype).eps)
    # The origin is exact, unless it is a logarithm.
    inexact_origin = jnp.abs(fixed._origin) if fixed.family == "lognormal" else 0
    inexact_part = jnp.abs(fixed._offset) + inexact_origin
    is_off_bounds = (distance > _ROUNDINGS_OF_MEAN * eps * inexact_part) & (distance < jnp.inf)
    has_no_spread = (fixed._std <= eps * distance) & (fixed.n > 0)
    return jnp.where(constraint.is_zero & has_no_spread & is_off_bounds, distance, summary._std)


@functools.partial(jax.jit, static_argnames="is_discrete")
def standardise(
    summary: Summary,
    lower: jax.Array,
    upper: jax.Array,
    constraint: Constraint,
    usable: jax.Array,
    is_discrete: bool = False,
) -> Problem:
    """Return the problem in z. Where `usable` is false it is a placeholder, solved at once."""
    inverse_std = 1 / jnp.where(usable, unit_of_z(summary, lower, upper, constraint), 1)
    # An exponential is as wide as its nearer bound is far, which is up to 1 / eps in z. The other
    # bound matters for many such widths.
    widths = jnp.where(constraint.is_zero, ONE_SIDED_RATE, jnp.ones_like(inverse_std))
    if is_discrete:
        # A dominant count makes the std tiny, while the other counts may reach to either bound.
        widths = jnp.inf

    def to_z(bound: jax.Array, harmless: float) -> jax.Array:
        distance = jnp.where(usable, _from_mean(summary, bound), harmless)
        return in_std_units(distance, inverse_std, widths)

    lattice = None
    if is_discrete:
        # From 2**60 on the integers are as good as continuous, and this lattice starts at the
        # harmless lower bound, z = -0.5.
        harmless = Lattice._make([2.0**60, jnp.inf, float(60 * np.log(2)), 0.5, 1.0])
        actual = Lattice(lower, upper, summary._origin, summary._offset, inverse_std)
        lattice = select(usable, actual, harmless)
        lower, upper = lower - 0.5, upper + 0.5
    bounds = to_z(lower, harmless=-0.5), to_z(upper, harmless=jnp.inf)
    return Problem(*bounds, *higher_moments(summary), lattice)


def default_tolerance(dtype: np.dtype) -> float:
    """Return the tolerance of r1 and r2 for a solver whose `tol` is None."""
    return 1e-12 if dtype == np.float64 else 4e-6


# ---- Why a group cannot be fitted, decided before the solver runs --------------------------------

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

    is_impossible = (problem.lower >= 0) | (problem.upper <= 0)
    is_impossible |= ~knows_extremes(summary) & (largest_variance < 1 - rounding)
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
    excess = jnp.where(knows_extremes(summary), excess, published)
    return summary.variance <= least_variance * (1 + excess)
