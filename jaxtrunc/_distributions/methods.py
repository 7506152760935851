"""The compiled bodies of the distributions' methods, with their handling of edges."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Protocol, Self

import jax
import jax.numpy as jnp

from jaxtrunc._base.family import Family, bounds_are_valid, no_lower_bound, to_x, to_y
from jaxtrunc._base.pytree import broadcast, select
from jaxtrunc._distributions.parameters import Natural, Standard
from jaxtrunc._distributions.quantile import quantile


class Distribution(Protocol):
    _family: ClassVar[Family]

    @property
    def _parameters(self) -> Standard | Natural: ...
    @property
    def lower(self) -> jax.Array: ...
    @property
    def upper(self) -> jax.Array: ...
    @property
    def batch_shape(self) -> tuple[int, ...]: ...
    def _aligned(self) -> Self: ...


class _Prepared:
    """A distribution and arguments of one dtype and rank, with harmless stand-ins for bad ones.

    The distribution keeps its own shape, so its normaliser is not computed once per point.
    """

    def __init__(self, dist: Distribution, *arguments: jax.Array, rank: int = 0) -> None:
        dist = dist._aligned()
        dtype = jnp.result_type(*jax.tree.leaves(dist), *arguments)
        self.dtype = jnp.promote_types(dtype, jnp.float32)
        self.shape = jnp.broadcast_shapes(dist.batch_shape, *(x.shape for x in arguments))
        batch = (1,) * (max(rank, len(self.shape)) - len(dist.batch_shape)) + dist.batch_shape
        dist = jax.tree.map(lambda leaf: leaf.astype(self.dtype), broadcast(dist, batch))
        self.arguments = [jnp.broadcast_to(x.astype(self.dtype), self.shape) for x in arguments]
        self.family: Family = dist._family

        lower, upper = to_y(dist.lower, self.family), to_y(dist.upper, self.family)
        is_valid = bounds_are_valid(dist.lower, dist.upper, self.family) & (lower < upper)
        self.is_valid = is_valid & dist._parameters.is_valid(lower, upper)
        lower, upper = select(self.is_valid, (lower, upper), (-jnp.inf, jnp.inf))
        self.core = dist._parameters.core(lower, upper, self.is_valid).recentred()
        smallest = no_lower_bound(self.family)
        self.lower, self.upper = jnp.where(dist.lower < smallest, smallest, dist.lower), dist.upper

    def finish(self, value: jax.Array, is_defined: jax.Array | bool = True) -> jax.Array:
        return jnp.where(self.is_valid & is_defined, value, jnp.nan)

    def interval(self) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        """The two arguments in y, clipped to the support; whether they overlap it; if defined."""
        left, right = self.arguments
        is_defined = left <= right
        left, right = to_y(left, self.family), to_y(right, self.family)
        core = self.core
        overlaps = is_defined & (left <= core.upper) & (right >= core.lower)
        overlaps &= (left < jnp.inf) & (right > -jnp.inf)
        left = jnp.where(overlaps & (left >= core.lower), left, core.lower)
        right = jnp.where(overlaps & (right <= core.upper), right, core.upper)
        return left, right, overlaps, is_defined

    def within_bounds(self, y: jax.Array) -> jax.Array:
        x = to_x(y, self.family)
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))


@jax.jit
def is_valid(dist: Distribution) -> jax.Array:
    return _Prepared(dist).is_valid


@jax.jit
def logpdf(dist: Distribution, x: jax.Array) -> jax.Array:
    prepared = _Prepared(dist, x)
    core, (x,) = prepared.core, prepared.arguments
    y = to_y(x, prepared.family)
    # Infinite points and invalid distributions are ruled out through the bounds, not per point.
    precision = jnp.finfo(prepared.dtype)
    least = precision.tiny if prepared.family == "lognormal" else precision.min
    lower = prepared.finish(jnp.maximum(prepared.lower, least))
    is_inside = (x >= lower) & (x <= jnp.minimum(prepared.upper, precision.max))
    y = jnp.where(is_inside, y, core.origin)
    value = core.log_kernel(y) + (jnp.log(core.inverse_scale) - core.log_total())
    if prepared.family == "lognormal":
        value -= y
    return jnp.where(is_inside, value, prepared.finish(jnp.full_like(x, -jnp.inf), ~jnp.isnan(x)))


@jax.jit
def probability(dist: Distribution, left: jax.Array, right: jax.Array) -> jax.Array:
    prepared = _Prepared(dist, left, right)
    core = prepared.core
    left, right, overlaps, is_defined = prepared.interval()
    value = core.mass(left, right).over(core.log_total())
    # Rounding must not take a probability above one, nor the whole support below it.
    is_one = (value > 1) | ((left == core.lower) & (right == core.upper))
    value += jax.lax.stop_gradient(jnp.where(is_one, 1 - value, 0))
    return prepared.finish(jnp.where(overlaps, value, 0), is_defined)


@jax.jit
def log_mass(dist: Distribution, left: jax.Array, right: jax.Array) -> jax.Array:
    prepared = _Prepared(dist, left, right)
    left, right, overlaps, is_defined = prepared.interval()
    core, log_total = broadcast(prepared.core, prepared.shape), prepared.core.log_total()
    # The interval and the two stretches beside it; one beside an infinite end is empty.
    exists = jnp.stack([jnp.isfinite(left), jnp.ones_like(overlaps), jnp.isfinite(right)])
    starts = jnp.where(exists, jnp.stack([core.lower, left, right]), core.origin[None])
    ends = jnp.where(exists, jnp.stack([left, right, core.upper]), core.origin[None])
    masses = broadcast(core, starts.shape).mass(starts, ends)
    before, _, after = masses.over(log_total[None])
    is_most = before + after < 0.5
    value = jnp.where(
        is_most, jnp.log1p(-jnp.where(is_most, before + after, 0)), masses.log()[1] - log_total
    )
    return prepared.finish(jnp.where(overlaps, value, -jnp.inf), is_defined)


@jax.jit
def invert(dist: Distribution, q: jax.Array, from_above: bool) -> jax.Array:
    prepared = _Prepared(dist, q)
    (q,) = prepared.arguments
    is_interior = (q > 0) & (q < 1)
    tail = jnp.where(is_interior, q, 0.5)
    below, above = select(jnp.asarray(from_above), (1 - tail, tail), (tail, 1 - tail))
    x = prepared.within_bounds(quantile(prepared.core, below, above, False))
    bound = jnp.where((q == 0) != from_above, prepared.lower, prepared.upper)
    return prepared.finish(jnp.where(is_interior, x, bound), (q >= 0) & (q <= 1))


@functools.partial(jax.jit, static_argnames="shape")
def sample(dist: Distribution, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    shape += dist.batch_shape
    prepared = _Prepared(dist, rank=len(shape))
    precision = jnp.finfo(prepared.dtype)
    # The generator's values are multiples of eps from 0; their midpoints avoid both ends.
    below = jax.random.uniform(key, shape, prepared.dtype) + precision.eps / 2
    x = prepared.within_bounds(quantile(prepared.core, below, 1 - below, True))
    if prepared.family == "lognormal":
        x = jnp.clip(x, precision.tiny, precision.max)  # a heavy tail can outrun the dtype
    return prepared.finish(x)


@functools.partial(jax.jit, static_argnums=(1, 2))
def expectation(
    dist: Distribution, function: Callable[..., jax.Array], arguments: tuple[Any, ...]
) -> jax.Array:
    prepared = _Prepared(dist)
    return prepared.finish(function(prepared.core, *arguments))
