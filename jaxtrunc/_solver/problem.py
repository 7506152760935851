"""Standardise a summary to z = (y - mean) / std, and say if it cannot be fitted."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.family import bounds_are_valid, to_y
from jaxtrunc._base.pytree import bundle, select, static
from jaxtrunc._base.status import Status, first_status, is_converged
from jaxtrunc._data.summary import Summary
from jaxtrunc._numerics.lattice import Lattice
from jaxtrunc._numerics.parabola import rescale

PsiMode = Literal["nonnegative", "free", "zero"]


class Problem(NamedTuple):
    """Find the parameters for which E z = 0 and E z**2 = 1 on [lower, upper].

    The solution depends on the bounds alone. The next two steer the paper's update. For counts it
    depends on the lattice instead, and the bounds, half an integer out, only guide the start.
    """

    lower: jax.Array
    upper: jax.Array
    skewness: jax.Array
    kurtosis: jax.Array
    lattice: Lattice | None = None

    @property
    def near_and_far(self) -> tuple[jax.Array, jax.Array]:
        """The distances from the mean to the two bounds, the smaller first."""
        return jnp.minimum(-self.lower, self.upper), jnp.maximum(-self.lower, self.upper)


@bundle
class Constraint:
    """A `PsiMode`. "zero" is an array, so that it shares its compiled code with the default."""

    is_zero: Any
    is_free: bool = static()

    @classmethod
    def of(cls, mode: PsiMode) -> "Constraint":
        return cls(np.asarray(mode == "zero"), mode == "free")

    def allows_convex(self, problem: Problem) -> jax.Array:
        """Whether psi may be negative."""
        return jnp.isfinite(problem.upper - problem.lower) & self.is_free


def in_units(distance: jax.Array, inverse_std: jax.Array) -> jax.Array:
    """A distance in standard deviations. Beyond 1 / eps a bound moves no digit, so it is none."""
    return rescale(distance, inverse_std, 1 / float(jnp.finfo(inverse_std.dtype).eps))


def is_usable_scale(std: jax.Array) -> jax.Array:
    """Whether the variance and psi, about its inverse, are both representable."""
    smallest = 4 * jnp.finfo(std.dtype).tiny ** 0.5
    return (std > smallest) & (std < 1 / smallest)


def standardise(
    summary: Summary,
    lower: jax.Array,
    upper: jax.Array,
    usable: jax.Array,
    is_discrete: bool = False,
) -> Problem:
    """The problem in z. Where `usable` is false it is a harmless one, solved from the start."""
    inverse_std = 1 / jnp.where(usable, summary._std, 1)

    def to_z(bound: jax.Array, harmless: float) -> jax.Array:
        distance = (to_y(bound, summary.family) - summary._origin) - summary._offset
        return in_units(jnp.where(usable, distance, harmless), inverse_std)

    lattice = None
    if is_discrete:
        # So far out, the integers are as good as continuous.
        harmless = 2.0**60, jnp.inf, float(60 * np.log(2)), 0.5
        place = select(usable, (lower, upper, summary._origin, summary._offset), harmless)
        lattice, lower, upper = Lattice._make([*place, inverse_std]), lower - 0.5, upper + 0.5
    ends = to_z(lower, -0.5), to_z(upper, jnp.inf)
    return Problem(*ends, summary._skewness, summary._kurtosis, lattice)


def input_status(
    summary: Summary, lower: jax.Array, upper: jax.Array, constraint: Constraint
) -> jax.Array:
    """Why each group cannot be fitted, or CONVERGED if it can."""
    summary, lower, upper = jax.lax.stop_gradient((summary, lower, upper))
    precision = jnp.finfo(summary._std.dtype)
    problem = standardise(summary, lower, upper, jnp.asarray(True))
    # Data within the bounds have variance <= (mean - lower) * (upper - mean), with equality only
    # if every value is on a bound. This also judges summaries that do not know their extremes.
    room = -problem.lower * problem.upper
    slack = 16 * float(precision.eps) * (problem.upper - problem.lower + 1)
    knows_extremes = summary.minimum <= summary.maximum
    is_impossible = (problem.lower >= 0) | (problem.upper <= 0)
    is_impossible |= ~knows_extremes & (room < 1 - slack)
    is_constant = (summary._std == 0) & (summary.maximum - summary.minimum < jnp.inf)
    is_unbounded = jnp.isinf(problem.lower) & jnp.isinf(problem.upper)
    return first_status(
        (summary.num_bad_ids > 0, Status.BAD_GROUP_IDS),
        (summary.num_bad_weights > 0, Status.BAD_WEIGHTS),
        (~bounds_are_valid(lower, upper, summary.family), Status.BAD_BOUNDS),
        ((summary.family == "lognormal") & (summary.minimum <= 0), Status.NON_POSITIVE),
        (summary.num_bad_values > 0, Status.NON_FINITE),
        ((summary.minimum < lower) | (summary.maximum > upper), Status.OUT_OF_BOUNDS),
        (is_constant & (summary.n <= 1), Status.TOO_FEW),
        (is_constant, Status.CONSTANT),
        (~is_usable_scale(summary._std), Status.BAD_SCALE),
        (is_impossible, Status.OUT_OF_BOUNDS),
        (constraint.is_zero & is_unbounded, Status.BAD_BOUNDS),
        (constraint.is_free & jnp.isfinite(room) & (room <= 1 + slack), Status.NO_MAXIMUM),
    )


def count_status(
    status: jax.Array, summary: Summary, has_fractions: jax.Array, constraint: Constraint
) -> jax.Array:
    """`input_status`, with the further reasons why a group cannot be fitted as counts."""
    summary = jax.lax.stop_gradient(summary)
    smallest, largest, mean = summary.minimum, summary.maximum, summary.mean
    is_fractional = (
        has_fractions | (jnp.floor(smallest) < smallest) | (jnp.floor(largest) < largest)
    )
    # No counts with this mean vary less than those on the two integers beside it.
    below = jnp.floor(jnp.exp(mean))
    least_variance = (mean - jnp.log(below)) * (jnp.log1p(below) - mean)
    is_least = summary.variance <= least_variance * (1 + float(jnp.finfo(mean.dtype).eps) ** 0.5)
    are_neighbours = jnp.where(smallest <= largest, largest - smallest == 1, is_least)
    # A fraction can lie within the bounds as given, and yet outside their integers.
    is_otherwise_sound = is_converged(status) | (status == int(Status.OUT_OF_BOUNDS))
    own = first_status(
        (is_fractional & is_otherwise_sound, Status.NOT_WHOLE),
        (are_neighbours & ~constraint.is_zero & is_converged(status), Status.NO_MAXIMUM),
    )
    return jnp.where(is_converged(own), status, own)
