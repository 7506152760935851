"""How a distribution's method is compiled, and its arguments made safe to compute with."""

from typing import Any, ClassVar, Protocol

import jax
import jax.numpy as jnp

from jaxtrunc._base.family import Family, bounds_are_valid, no_lower_bound, to_x, to_y, y_width
from jaxtrunc._base.pytree import broadcast, select
from jaxtrunc._distributions.core import Core
from jaxtrunc._distributions.counts import Counts
from jaxtrunc._distributions.parameters import Natural, Standard
from jaxtrunc._numerics.lattice import Lattice, integers_within
from jaxtrunc._numerics.mass import Form


class Distribution(Protocol):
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


def float_type(*trees: Any) -> Any:
    with jax.numpy_dtype_promotion("standard"):
        return jnp.promote_types(jnp.result_type(*jax.tree.leaves(trees)), jnp.float32)


class Prepared:
    """A distribution and arguments of one dtype and rank, with harmless stand-ins for bad ones.

    The distribution keeps its own shape, so its normaliser is not computed once per point.
    """

    def __init__(self, form: Form, dist: Distribution, *arguments: jax.Array) -> None:
        self.dtype = float_type(dist, *arguments)
        self.shape = jnp.broadcast_shapes(dist.batch_shape, *(x.shape for x in arguments))
        batch = (1,) * (len(self.shape) - len(dist.batch_shape)) + dist.batch_shape
        dist = jax.tree.map(lambda leaf: leaf.astype(self.dtype), broadcast(dist, batch))
        self.arguments = [jnp.broadcast_to(x.astype(self.dtype), self.shape) for x in arguments]
        self.family: Family = dist._family

        ends = (
            integers_within(dist.lower, dist.upper)
            if dist._is_discrete
            else (dist.lower, dist.upper)
        )
        # Counts are held as the continuous distribution that reaches half an integer further.
        wide = (ends[0] - 0.5, ends[1] + 0.5) if dist._is_discrete else ends
        lower, upper = (to_y(end, self.family) for end in wide)
        is_valid = bounds_are_valid(*wide, self.family) & (lower < upper)
        self.is_valid = is_valid & dist._parameters.is_valid(lower, upper)
        smallest = no_lower_bound(self.family)
        self.lower, self.upper = jnp.where(ends[0] < smallest, smallest, ends[0]), ends[1]
        width = self.width(*(wide if dist._is_discrete else (self.lower, self.upper)))
        support = select(self.is_valid, (lower, upper, width), (-jnp.inf, jnp.inf, jnp.inf))
        self.core = dist._parameters.core(self.is_valid, *support, form)

    def width(self, left: jax.Array, right: jax.Array, gap: jax.Array | None = None) -> jax.Array:
        """In y. It only guards against rounding, so gradients go through the ends instead."""
        left, right, gap = jax.lax.stop_gradient((left, right, gap))
        gap = jnp.where(left == right, 0, right - left) if gap is None else gap
        return y_width(left, right, gap, self.family)

    def lattice(self, core: Core) -> Lattice:
        lower, upper = select(self.is_valid, (self.lower, self.upper), (1.0, jnp.inf))
        return Lattice(lower, upper, core.origin, jnp.zeros_like(lower), core.inverse_scale)

    def counts(self) -> Counts:
        core = self.core.recentred()
        return Counts.of(core, self.lattice(core))

    def finish(self, value: jax.Array, is_defined: jax.Array | bool = True) -> jax.Array:
        return jnp.where(self.is_valid & is_defined, value, jnp.nan)

    def support(self) -> tuple[jax.Array, jax.Array]:
        """The bounds in x. An invalid distribution's stand-in has none."""
        unbounded = no_lower_bound(self.family), jnp.inf
        return select(self.is_valid, (self.lower, self.upper), unbounded)

    def interval(self) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        """The first two arguments, clipped to the support; whether they overlap it; if defined."""
        left, right = self.arguments[:2]
        is_defined = left <= right
        overlaps = self.is_valid & is_defined & (left <= self.upper) & (right >= self.lower)
        overlaps &= (left < jnp.inf) & (right > no_lower_bound(self.family))
        lower, upper = self.support()
        left = jnp.where(overlaps & (left >= lower), left, lower)
        right = jnp.where(overlaps & (right <= upper), right, upper)
        return left, right, overlaps, is_defined

    def within_bounds(self, y: jax.Array) -> jax.Array:
        x = to_x(y, self.family)
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))
