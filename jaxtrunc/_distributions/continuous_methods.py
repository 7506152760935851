"""The compiled bodies of the continuous distributions' methods."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxtrunc._base.family import no_lower_bound, refined_log_width, to_y
from jaxtrunc._base.pytree import broadcast, select
from jaxtrunc._distributions.decorators import (
    POINTS_PER_BLOCK,
    in_chunks_of_points,
    pointwise_method,
    sampling_method,
)
from jaxtrunc._distributions.prepared import Distribution, Prepared, float_type
from jaxtrunc._distributions.quantile import open_uniform, quantile
from jaxtrunc._numerics.mass import Form
from jaxtrunc._runtime.blocks import blockwise

# With this many draws from each distribution, few rows share an array.
_MANY_DRAWS = 1024


@pointwise_method()
def logpdf(form: Form, dist: Distribution, x: jax.Array) -> jax.Array:
    prepared = Prepared(form, dist, x)
    core, (x,) = prepared.core, prepared.arguments
    y = to_y(x, prepared.family)
    # Infinite points and invalid distributions are ruled out through the bounds, not per point.
    precision = jnp.finfo(prepared.dtype)
    least = precision.tiny if prepared.family == "lognormal" else precision.min
    lower = prepared.finish(jnp.maximum(prepared.lower, least))
    is_inside = (x >= lower) & (x <= jnp.minimum(prepared.upper, precision.max))
    y = jnp.where(is_inside, y, core.origin)
    value = core.log_kernel(y) + core.log_height()
    if prepared.family == "lognormal":
        value -= y
    return jnp.where(is_inside, value, prepared.finish(jnp.full_like(x, -jnp.inf), ~jnp.isnan(x)))


@pointwise_method()
@in_chunks_of_points
def probability(form: Form, dist: Distribution, x: jax.Array, from_above: jax.Array) -> jax.Array:
    """P(X <= x), or `from_above` P(X > x), which is the same for the mirrored distribution."""
    prepared = Prepared(form, dist, x)
    (x,), (lower, upper) = prepared.arguments, prepared.support()
    is_inside = (x >= lower) & (x <= upper) & (x > no_lower_bound(prepared.family)) & (x < jnp.inf)
    is_inside &= prepared.is_valid
    start, end = select(from_above, (upper, lower), (lower, upper))
    # A point outside takes the place of the far end, so that it has no gradient.
    point = jnp.where(is_inside, x, end)
    core, y = prepared.core, to_y(point, prepared.family)
    core, y = select(from_above, (core.mirrored(), -y), (core, y))
    width = y - core.lower
    if prepared.family == "lognormal":
        width = refined_log_width(width, jnp.minimum(point, start), jnp.abs(point - start))
    # The width only guards against rounding, so gradients go through the ends instead.
    value = core.cdf(y, jax.lax.stop_gradient(width))
    # Rounding must not take a probability above one, nor the whole support below it.
    is_one = (value > 1) | (point == end)
    value += jax.lax.stop_gradient(jnp.where(is_one, 1 - value, 0))
    is_empty = ~is_inside & jnp.where(from_above, x >= upper, x <= lower)
    return prepared.finish(jnp.where(is_empty, 0, value), ~jnp.isnan(x))


@pointwise_method()
@in_chunks_of_points
def log_mass(
    form: Form, dist: Distribution, left: jax.Array, right: jax.Array, gap: jax.Array | None = None
) -> jax.Array:
    """`gap` is right - left, if the caller knows it better than these do."""
    prepared = Prepared(form, dist, left, right)
    given = prepared.arguments
    left, right, overlaps, is_defined = prepared.interval()
    width = prepared.width(left, right)
    if gap is not None:
        gap = jnp.broadcast_to(gap.astype(prepared.dtype), prepared.shape)
        is_whole = overlaps & (left == given[0]) & (right == given[1])
        width = jnp.where(is_whole, prepared.width(left, right, gap), width)
        is_defined &= gap >= 0
    beside = prepared.width(prepared.lower, left), prepared.width(right, prepared.upper)
    left, right = to_y(left, prepared.family), to_y(right, prepared.family)
    core, log_total = broadcast(prepared.core, prepared.shape), prepared.core.log_total()
    # The interval and the two stretches beside it; one beside an infinite end is empty.
    exists = jnp.stack([jnp.isfinite(left), jnp.ones_like(overlaps), jnp.isfinite(right)])
    starts = jnp.where(exists, jnp.stack([core.lower, left, right]), core.origin[None])
    ends = jnp.where(exists, jnp.stack([left, right, core.upper]), core.origin[None])
    widths = jnp.where(exists, jnp.stack([beside[0], width, beside[1]]), 0)
    masses = broadcast(core, starts.shape).mass(starts, ends, widths)
    before, _, after = masses.over(log_total[None])
    is_most = before + after < 0.5
    value = jnp.where(
        is_most, jnp.log1p(-jnp.where(is_most, before + after, 0)), masses.log()[1] - log_total
    )
    return prepared.finish(jnp.where(overlaps, value, -jnp.inf), is_defined)


@pointwise_method()
def invert(form: Form, dist: Distribution, q: jax.Array, from_above: bool) -> jax.Array:
    prepared = Prepared(form, dist, q)
    (q,) = prepared.arguments
    is_interior = (q > 0) & (q < 1)
    tail = jnp.where(is_interior, q, 0.5)
    below, above = select(jnp.asarray(from_above), (1 - tail, tail), (tail, 1 - tail))
    x = prepared.within_bounds(quantile(prepared.core.recentred(), below, above, "quantile"))
    bound = jnp.where((q == 0) != from_above, prepared.lower, prepared.upper)
    return prepared.finish(jnp.where(is_interior, x, bound), (q >= 0) & (q <= 1))


@sampling_method
def sample(form: Form, dist: Distribution, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    below = open_uniform(key, shape + dist.batch_shape, float_type(dist))
    # With two bounds some rows need a loop, for which only their own piece should wait.
    has_rows = form != "open" and math.prod(shape) < _MANY_DRAWS
    return (in_chunks_of_points(_draw) if has_rows else _draw)(form, dist, below)


def _draw(form: Form, dist: Distribution, below: jax.Array) -> jax.Array:
    prepared = Prepared(form, dist, below)
    precision = jnp.finfo(prepared.dtype)
    x = prepared.within_bounds(quantile(prepared.core.recentred(), below, 1 - below, "draw"))
    if prepared.family == "lognormal":
        x = jnp.clip(x, precision.tiny, precision.max)  # a heavy tail can outrun the dtype
    return prepared.finish(x)


@pointwise_method("function", "arguments")
def expectation(
    form: Form, dist: Distribution, function: Callable[..., jax.Array], arguments: tuple[Any, ...]
) -> jax.Array:
    prepared = Prepared(form, dist)
    return prepared.finish(function(prepared.core.recentred(), *arguments))


@blockwise(most_elements=POINTS_PER_BLOCK)
def variance_from(std: jax.Array) -> jax.Array:
    """std**2, where an infinite or NaN std has no gradient."""
    is_finite = jnp.isfinite(std)
    return jnp.where(is_finite, jnp.where(is_finite, std, 0) ** 2, jax.lax.stop_gradient(std))
