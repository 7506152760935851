"""How a distribution's method is compiled, and its arguments made safe to compute with."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.family import Family, bounds_are_valid, no_lower_bound, to_x, to_y, y_width
from jaxtrunc._base.pytree import broadcast, select
from jaxtrunc._distributions.core import Core
from jaxtrunc._distributions.counts import Counts
from jaxtrunc._distributions.parameters import Natural, Standard
from jaxtrunc._numerics.lattice import Lattice, integers_within
from jaxtrunc._numerics.mass import Form
from jaxtrunc._runtime.blocks import blockwise
from jaxtrunc._runtime.chunks import elementwise
from jaxtrunc._runtime.compiling import compiled
from jaxtrunc._runtime.placement import can_fetch, fetch, is_on_host
from jaxtrunc._runtime.sharding import MeshAxes, mesh_axes

# A larger array would take longer to inspect than the knowledge saves. From an accelerator, only
# single numbers are fetched.
_MOST_INSPECTED = 2**16
_POINTS_PER_CHUNK = 8192
# A point is little work, so it takes many to outweigh the cost of a call.
POINTS_PER_BLOCK = 2**16


Method = Callable[..., jax.Array]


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


def _form(dist: Distribution) -> Form:
    """What the concrete values say of every element."""

    def holds(test: Callable[[np.ndarray], Any], leaf: Any) -> bool:
        most_inspected = _MOST_INSPECTED if is_on_host(leaf) else 1
        return can_fetch(leaf) and leaf.size <= most_inspected and bool(test(fetch(leaf)).all())

    least = no_lower_bound(dist._family)
    has_no_lower = not dist._is_discrete and holds(lambda x: x <= least, dist.lower)
    if has_no_lower or holds(lambda x: x == np.inf, dist.upper):
        return "open"
    parameters = dist._parameters
    is_concave = isinstance(parameters, Standard) or holds(lambda x: ~(x < 0), parameters.psi)
    return "concave" if is_concave else "any"


def pointwise_method(*static: str) -> Callable[[Method], Method]:
    """`blockwise`, with the distribution's form as a first argument that callers leave out."""
    return lambda method: with_form(
        blockwise("form", *static, most_elements=POINTS_PER_BLOCK)(method)
    )


def sampling_method(method: Method) -> Method:
    """Likewise for draws, which go through whole, since they depend on their shape."""

    def batch_axes(form: Form, dist: Distribution, key: Any, shape: tuple[int, ...]) -> MeshAxes:
        return (None,) * len(shape) + mesh_axes(dist)

    return with_form(compiled("form", "shape", batch_axes=batch_axes)(method))


def with_form(program: Method) -> Method:
    return lambda dist, *arguments: program(_form(dist), dist, *arguments)


def in_chunks_of_points(method: Method) -> Method:
    """For a method that is elementwise in the distribution and its arguments."""

    @functools.wraps(method)
    def apply(form: Form, dist: Distribution, *arguments: Any) -> jax.Array:
        leaves, structure = jax.tree.flatten(dist)

        def of_leaves(leaves: Any, *arguments: Any) -> jax.Array:
            return method(form, jax.tree.unflatten(structure, leaves), *arguments)

        return elementwise(of_leaves, _POINTS_PER_CHUNK)(leaves, *arguments)

    return apply
