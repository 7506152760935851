"""A distribution and a method's arguments, made safe to compute with."""

from typing import Any, ClassVar, Protocol

import jax
import jax.numpy as jnp

from jaxtrunc._base.family import Family, bounds_are_valid, no_lower_bound, to_x, to_y, y_width
from jaxtrunc._base.pytree import broadcast, select
from jaxtrunc._distributions.core import Core, Support
from jaxtrunc._distributions.counts import Counts
from jaxtrunc._distributions.parameters import Natural, Standard
from jaxtrunc._numerics.lattice import Lattice, integers_within
from jaxtrunc._numerics.mass import Form


class Distribution(Protocol):
    """What the compiled methods need of a public class, which they cannot import."""

    _family: ClassVar[Family]
    _is_discrete: ClassVar[bool]

    @property
    def _parameters(self) -> Standard | Natural: ...
    @property
    def lower(self) -> jax.Array: ...
    @property
    def upper(self) -> jax.Array: ...
    @property
    def batch_shape(self) -> tuple[int, ...]: ...


def common_dtype(*trees: Any) -> Any:
    """Return the dtype to which all the leaves promote, and at least float32."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.promote_types(jnp.result_type(*jax.tree.leaves(trees)), jnp.float32)


class Prepared:
    """A distribution and a method's arguments, with one dtype and one rank.

    An unbounded standard normal in y stands in for each invalid distribution, so that no NaN
    reaches the gradient. A method ends with `nan_if_invalid`, which hides that stand-in's result.

    The distribution's arrays have its batch shape, with axes of length one in front. They are not
    broadcast against the arguments, so that the normaliser is not computed once for each point.

    Attributes:
        dtype: The dtype of every float array here.
        shape: The shape of the method's result.
        arguments: The method's arguments, each broadcast to `shape`.
        family: The distribution's family.
        is_valid: Whether the parameters and bounds make a distribution.
        lower: The lower bound in x. For counts it is the first integer of the support.
        upper: The upper bound in x. For counts it is the last integer of the support.
        core: The distribution of y, with its origin at the mode. Its unit may still be sigma, so
            work that needs z of order one across the mass calls `recentred`.
    """

    def __init__(self, form: Form, dist: Distribution, *arguments: jax.Array) -> None:
        self.dtype = common_dtype(dist, *arguments)
        self.shape = jnp.broadcast_shapes(dist.batch_shape, *(x.shape for x in arguments))
        batch_shape = (1,) * (len(self.shape) - len(dist.batch_shape)) + dist.batch_shape
        dist = jax.tree.map(lambda leaf: leaf.astype(self.dtype), broadcast(dist, batch_shape))
        self.arguments = [jnp.broadcast_to(x.astype(self.dtype), self.shape) for x in arguments]
        self.family: Family = dist._family

        if dist._is_discrete:
            lower, upper = integers_within(dist.lower, dist.upper)
            # The core of counts reaches half an integer beyond the first and the last.
            core_bounds = lower - 0.5, upper + 0.5
        else:
            lower, upper = core_bounds = dist.lower, dist.upper
        y_lower, y_upper = (to_y(bound, self.family) for bound in core_bounds)
        has_support = bounds_are_valid(*core_bounds, self.family) & (y_lower < y_upper)
        self.is_valid = has_support & dist._parameters.is_valid(y_lower, y_upper)

        # A lognormal's absent lower bound may be given as -inf, but its support begins at 0.
        smallest = no_lower_bound(self.family)
        self.lower, self.upper = jnp.where(lower < smallest, smallest, lower), upper

        width = self.width_in_y(*(core_bounds if dist._is_discrete else (self.lower, self.upper)))
        unbounded = -jnp.inf, jnp.inf, jnp.inf
        support = Support(*select(self.is_valid, (y_lower, y_upper, width), unbounded))
        self.core = dist._parameters.core(self.is_valid, support, form)

    def width_in_y(
        self, left: jax.Array, right: jax.Array, gap: jax.Array | None = None
    ) -> jax.Array:
        """Return the length in y of an interval of x. `gap` is right - left, if known better.

        A width only guards against rounding, so it has no gradient. That goes through the ends.
        """
        left, right, gap = jax.lax.stop_gradient((left, right, gap))
        if gap is None:
            # Equal ends may be infinite, and their difference would then be NaN.
            gap = jnp.where(left == right, 0, right - left)
        return y_width(left, right, gap, self.family)

    def counts(self) -> Counts:
        """Return the distribution of counts, with its core recentred."""
        return self.counts_of(self.core.recentred())

    def counts_of(self, core: Core) -> Counts:
        """Return the distribution of counts, in the z of this version of the core."""
        lower, upper = select(self.is_valid, (self.lower, self.upper), (1.0, jnp.inf))
        offset = jnp.zeros_like(lower)
        return Counts.of(core, Lattice(lower, upper, core.origin, offset, core.inverse_scale))

    def bounds_of_core(self) -> tuple[jax.Array, jax.Array]:
        """Return the bounds in x of a continuous core. An invalid one's stand-in has none."""
        unbounded = no_lower_bound(self.family), jnp.inf
        return select(self.is_valid, (self.lower, self.upper), unbounded)

    def to_x_within_bounds(self, y: jax.Array) -> jax.Array:
        """Return the x of a y of the support, which rounding must not take outside the bounds."""
        x = to_x(y, self.family)
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))

    def nan_if_invalid(self, value: jax.Array, is_defined: jax.Array | bool = True) -> jax.Array:
        """Return `value`, with NaN wherever the distribution is invalid or it is not defined."""
        return jnp.where(self.is_valid & is_defined, value, jnp.nan)
