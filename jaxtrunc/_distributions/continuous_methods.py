"""The compiled methods of the continuous distributions.

They deal with points outside the bounds, infinities, NaN and invalid parameters, and leave the
mathematics to the `Core`. Wherever a result will be replaced, a harmless input stands in, so that
no NaN reaches the gradient. `decorators.py` says how a method is called, and `Prepared` gives the
shapes of its arrays.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base.family import no_lower_bound, refined_log_width, to_y
from jaxtrunc._base.pytree import broadcast, select
from jaxtrunc._distributions.core import Core
from jaxtrunc._distributions.decorators import (
    POINTS_PER_BLOCK,
    in_chunks_of_points,
    pointwise_method,
    sampling_method,
)
from jaxtrunc._distributions.methods import interior_probability, is_probability
from jaxtrunc._distributions.prepared import Distribution, Prepared
from jaxtrunc._distributions.quantile import quantile
from jaxtrunc._numerics.mass import Form, Mass
from jaxtrunc._runtime.blocks import blockwise

# From this many draws of each distribution on, they are not split into chunks, which slow them.
_MANY_DRAWS = 1024
# This is the place of the interval's own mass among `_three_masses`.
_WITHIN = 1


@pointwise_method()
def _logpdf(form: Form, dist: Distribution, x: jax.Array) -> jax.Array:
    """Return the log-density of x."""
    prepared = Prepared(form, dist, x)
    core, (x,) = prepared.core, prepared.arguments
    # Finite bounds rule out the points whose y is infinite, and a NaN bound rules out every point
    # of an invalid distribution. That saves making those checks for each point.
    precision = jnp.finfo(prepared.dtype)
    least = precision.tiny if prepared.family == "lognormal" else precision.min
    lower = prepared.nan_if_invalid(jnp.maximum(prepared.lower, least))
    is_inside = (x >= lower) & (x <= jnp.minimum(prepared.upper, precision.max))

    y = jnp.where(is_inside, to_y(x, prepared.family), core.origin)
    if_inside = core.log_kernel(y) + core.log_density_at_origin()
    if prepared.family == "lognormal":
        # The density of x is that of y divided by x.
        if_inside -= y
    if_outside = prepared.nan_if_invalid(jnp.full_like(x, -jnp.inf), ~jnp.isnan(x))
    return jnp.where(is_inside, if_inside, if_outside)


@pointwise_method()
@in_chunks_of_points
def _tail_probability(
    form: Form, dist: Distribution, x: jax.Array, from_above: jax.Array
) -> jax.Array:
    """Return P(X <= x), or P(X > x) if `from_above`, which is the mirrored distribution's cdf.

    `from_above` is a traced scalar, so that `cdf` and `sf` share a program.
    """
    prepared = Prepared(form, dist, x)
    (x,), (lower, upper) = prepared.arguments, prepared.bounds_of_core()
    is_inside = (x >= lower) & (x <= upper) & (x > no_lower_bound(prepared.family)) & (x < jnp.inf)
    is_inside &= prepared.is_valid
    # The tail runs from the bound `start` to the point. The other bound stands in for a point
    # outside, which so has no gradient.
    start, other_bound = select(from_above, (upper, lower), (lower, upper))
    point = jnp.where(is_inside, x, other_bound)

    core, y = prepared.core, to_y(point, prepared.family)
    core, y = select(from_above, (core.mirrored(), -y), (core, y))
    width = y - core.lower
    if prepared.family == "lognormal":
        width = refined_log_width(width, jnp.minimum(point, start), jnp.abs(point - start))
    # The width only guards against rounding, so gradients go through the ends instead.
    probability = core.cdf(y, jax.lax.stop_gradient(width))

    # Rounding must not take a probability above one, nor that of the whole support below one.
    is_one = (probability > 1) | (point == other_bound)
    probability += jax.lax.stop_gradient(jnp.where(is_one, 1 - probability, 0))
    is_empty = ~is_inside & jnp.where(from_above, x >= upper, x <= lower)
    return prepared.nan_if_invalid(jnp.where(is_empty, 0, probability), ~jnp.isnan(x))


@pointwise_method()
@in_chunks_of_points
def _log_probability_between(
    form: Form, dist: Distribution, left: jax.Array, right: jax.Array, gap: jax.Array | None = None
) -> jax.Array:
    """Return log P(left <= X <= right). `gap` is right - left, if the caller knows it better."""
    prepared = Prepared(form, dist, left, right)
    interval = _clipped_interval(prepared, gap)
    core, log_total = broadcast(prepared.core, prepared.shape), prepared.core.log_total()
    masses = _three_masses(core, interval)
    before, _, after = masses.divided_by_exp(log_total[None])
    # The log of a probability near one keeps its digits only if it comes from the complement.
    is_most = before + after < 0.5
    from_complement = jnp.log1p(-jnp.where(is_most, before + after, 0))
    value = jnp.where(is_most, from_complement, masses.log()[_WITHIN] - log_total)
    return prepared.nan_if_invalid(
        jnp.where(interval.overlaps, value, -jnp.inf), interval.is_defined
    )


class _Interval(NamedTuple):
    """An interval that is clipped to the support, in y. Each array has the shape of the result.

    Attributes:
        left: The lower end.
        right: The upper end.
        width: Its length.
        width_before: The length of the support below it.
        width_after: The length of the support above it.
        overlaps: Whether the interval meets the support. If not, the whole support stands in.
        is_defined: Whether the ends were given in order, and neither was NaN.
    """

    left: jax.Array
    right: jax.Array
    width: jax.Array
    width_before: jax.Array
    width_after: jax.Array
    overlaps: jax.Array
    is_defined: jax.Array


def _clipped_interval(prepared: Prepared, gap: jax.Array | None) -> _Interval:
    """Return the part of the support that lies between the two prepared arguments."""
    given_left, given_right = prepared.arguments
    is_defined = given_left <= given_right
    overlaps = prepared.is_valid & is_defined
    overlaps = overlaps & (given_left <= prepared.upper) & (given_right >= prepared.lower)
    overlaps &= (given_left < jnp.inf) & (given_right > no_lower_bound(prepared.family))
    lower, upper = prepared.bounds_of_core()
    left = jnp.where(overlaps & (given_left >= lower), given_left, lower)
    right = jnp.where(overlaps & (given_right <= upper), given_right, upper)
    width = prepared.width_in_y(left, right)
    if gap is not None:
        gap = jnp.broadcast_to(gap.astype(prepared.dtype), prepared.shape)
        is_unclipped = overlaps & (left == given_left) & (right == given_right)
        width = jnp.where(is_unclipped, prepared.width_in_y(left, right, gap), width)
        is_defined &= gap >= 0
    return _Interval(
        left=to_y(left, prepared.family),
        right=to_y(right, prepared.family),
        width=width,
        width_before=prepared.width_in_y(prepared.lower, left),
        width_after=prepared.width_in_y(right, prepared.upper),
        overlaps=overlaps,
        is_defined=is_defined,
    )


def _three_masses(core: Core, interval: _Interval) -> Mass:
    """Return the masses before, within and after an interval, on a new first axis.

    The core's arrays must have the interval's shape.
    """
    left, right = interval.left, interval.right
    # Nothing lies beyond an infinite end, so an empty interval at the origin stands in there.
    exists = jnp.stack([jnp.isfinite(left), jnp.ones_like(interval.overlaps), jnp.isfinite(right)])
    starts = jnp.where(exists, jnp.stack([core.lower, left, right]), core.origin[None])
    ends = jnp.where(exists, jnp.stack([left, right, core.upper]), core.origin[None])
    widths = jnp.stack([interval.width_before, interval.width, interval.width_after])
    widths = jnp.where(exists, widths, 0)
    return broadcast(core, starts.shape).mass_between(starts, ends, widths)


@pointwise_method()
def _inverse_probability(
    form: Form, dist: Distribution, q: jax.Array, from_above: jax.Array
) -> jax.Array:
    """Return the x at which `_tail_probability`, with the same `from_above`, equals q."""
    prepared = Prepared(form, dist, q)
    (q,) = prepared.arguments
    is_interior, tail = interior_probability(q)
    below, above = select(jnp.asarray(from_above), (1 - tail, tail), (tail, 1 - tail))
    x = prepared.to_x_within_bounds(quantile(prepared.core.recentred(), below, above, "quantile"))
    bound = jnp.where((q == 0) != from_above, prepared.lower, prepared.upper)
    return prepared.nan_if_invalid(jnp.where(is_interior, x, bound), is_probability(q))


@sampling_method
def _sample(form: Form, dist: Distribution, below: jax.Array) -> jax.Array:
    """Return draws, as the quantiles of uniform numbers."""
    # With two bounds some rows may need Newton's loop. In chunks, only their own chunk waits.
    is_chunked = form != "open" and below.size < _MANY_DRAWS * math.prod(dist.batch_shape)
    return (in_chunks_of_points(_draws_at) if is_chunked else _draws_at)(form, dist, below)


def _draws_at(form: Form, dist: Distribution, below: jax.Array) -> jax.Array:
    """Return the draws that have these probabilities below them."""
    prepared = Prepared(form, dist, below)
    x = prepared.to_x_within_bounds(quantile(prepared.core.recentred(), below, 1 - below, "draw"))
    if prepared.family == "lognormal":
        # A heavy tail can exceed the range of the dtype.
        precision = jnp.finfo(prepared.dtype)
        x = jnp.clip(x, precision.tiny, precision.max)
    return prepared.nan_if_invalid(x)


@pointwise_method("function", "arguments")
def _expectation(
    form: Form, dist: Distribution, function: Callable[..., jax.Array], arguments: tuple[Any, ...]
) -> jax.Array:
    """Return `function(core, *arguments)`, for one of the functions of `expectations.py`."""
    prepared = Prepared(form, dist)
    return prepared.nan_if_invalid(function(prepared.core.recentred(), *arguments))


@blockwise(most_elements=POINTS_PER_BLOCK)
def _variance_from_std(std: jax.Array) -> jax.Array:
    """Return std**2. An infinite or NaN one has no gradient."""
    is_finite = jnp.isfinite(std)
    return jnp.where(is_finite, jnp.where(is_finite, std, 0) ** 2, jax.lax.stop_gradient(std))
