"""The compiled bodies of the distributions' methods, with their handling of edges."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.chunks import elementwise
from jaxtrunc._base.compiling import compiled
from jaxtrunc._base.family import Family, bounds_are_valid, no_lower_bound, to_x, to_y, y_width
from jaxtrunc._base.pytree import broadcast, is_traced, select
from jaxtrunc._data.summary import Summary, figures, has_faults
from jaxtrunc._distributions.parameters import Natural, Standard
from jaxtrunc._distributions.quantile import open_uniform, quantile
from jaxtrunc._numerics.mass import Form
from jaxtrunc._numerics.parabola import fall

# A larger array would take longer to fetch and inspect than the knowledge saves.
_MOST_INSPECTED = 2**16
_POINTS_PER_CHUNK = 8192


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


def _float_type(*trees: Any) -> Any:
    with jax.numpy_dtype_promotion("standard"):
        return jnp.promote_types(jnp.result_type(*jax.tree.leaves(trees)), jnp.float32)


class _Prepared:
    """A distribution and arguments of one dtype and rank, with harmless stand-ins for bad ones.

    The distribution keeps its own shape, so its normaliser is not computed once per point.
    """

    def __init__(self, form: Form, dist: Distribution, *arguments: jax.Array) -> None:
        dist = dist._aligned()
        self.dtype = _float_type(dist, *arguments)
        self.shape = jnp.broadcast_shapes(dist.batch_shape, *(x.shape for x in arguments))
        batch = (1,) * (len(self.shape) - len(dist.batch_shape)) + dist.batch_shape
        dist = jax.tree.map(lambda leaf: leaf.astype(self.dtype), broadcast(dist, batch))
        self.arguments = [jnp.broadcast_to(x.astype(self.dtype), self.shape) for x in arguments]
        self.family: Family = dist._family

        lower, upper = to_y(dist.lower, self.family), to_y(dist.upper, self.family)
        is_valid = bounds_are_valid(dist.lower, dist.upper, self.family) & (lower < upper)
        self.is_valid = is_valid & dist._parameters.is_valid(lower, upper)
        smallest = no_lower_bound(self.family)
        self.lower, self.upper = jnp.where(dist.lower < smallest, smallest, dist.lower), dist.upper
        width = self.width(self.lower, self.upper)
        support = select(self.is_valid, (lower, upper, width), (-jnp.inf, jnp.inf, jnp.inf))
        self.core = dist._parameters.core(self.is_valid, *support, form)

    def width(self, left: jax.Array, right: jax.Array, gap: jax.Array | None = None) -> jax.Array:
        """In y. It only guards against rounding, so gradients go through the ends instead."""
        left, right, gap = jax.lax.stop_gradient((left, right, gap))
        gap = jnp.where(left == right, 0, right - left) if gap is None else gap
        return y_width(left, right, gap, self.family)

    def finish(self, value: jax.Array, is_defined: jax.Array | bool = True) -> jax.Array:
        return jnp.where(self.is_valid & is_defined, value, jnp.nan)

    def interval(self) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        """The first two arguments, clipped to the support; whether they overlap it; if defined."""
        left, right = self.arguments[:2]
        is_defined = left <= right
        overlaps = self.is_valid & is_defined & (left <= self.upper) & (right >= self.lower)
        overlaps &= (left < jnp.inf) & (right > no_lower_bound(self.family))
        lower, upper = select(
            self.is_valid, (self.lower, self.upper), (no_lower_bound(self.family), jnp.inf)
        )
        left = jnp.where(overlaps & (left >= lower), left, lower)
        right = jnp.where(overlaps & (right <= upper), right, upper)
        return left, right, overlaps, is_defined

    def within_bounds(self, y: jax.Array) -> jax.Array:
        x = to_x(y, self.family)
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))


def _form(dist: Distribution) -> Form:
    """What the values that are at hand say of every element."""

    def holds(test: Callable[[np.ndarray], Any], leaf: Any) -> bool:
        is_at_hand = not is_traced(leaf) and getattr(leaf, "is_fully_addressable", True)
        return is_at_hand and leaf.size <= _MOST_INSPECTED and bool(test(np.asarray(leaf)).all())

    least = no_lower_bound(dist._family)
    if holds(lambda x: x == np.inf, dist.upper) or holds(lambda x: x <= least, dist.lower):
        return "open"
    parameters = dist._parameters
    is_concave = isinstance(parameters, Standard) or holds(lambda x: ~(x < 0), parameters.psi)
    return "concave" if is_concave else "any"


def _compiled(*static: str) -> Callable[[Callable[..., jax.Array]], Callable[..., jax.Array]]:
    """jit, with the distribution's form as a first argument that callers leave out."""

    def decorate(method: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
        jitted = compiled("form", *static)(method)
        return lambda dist, *arguments: jitted(_form(dist), dist, *arguments)

    return decorate


def _in_pieces(method: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """For a method that is elementwise in the distribution and its arguments."""

    @functools.wraps(method)
    def apply(form: Form, dist: Distribution, *arguments: Any) -> jax.Array:
        leaves, structure = jax.tree.flatten(dist._aligned())

        def of_leaves(leaves: Any, *arguments: Any) -> jax.Array:
            return method(form, jax.tree.unflatten(structure, leaves), *arguments)

        return elementwise(of_leaves, _POINTS_PER_CHUNK)(leaves, *arguments)

    return apply


@_compiled()
def is_valid(form: Form, dist: Distribution) -> jax.Array:
    return _Prepared(form, dist).is_valid


@_compiled()
def logpdf(form: Form, dist: Distribution, x: jax.Array) -> jax.Array:
    prepared = _Prepared(form, dist, x)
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


@_compiled()
def log_likelihood(form: Form, dist: Distribution, summary: Summary) -> jax.Array:
    prepared = _Prepared(form, dist, *figures(summary))
    core, (n, origin, offset, std, minimum, maximum) = prepared.core, prepared.arguments
    mean = origin + offset
    # A summary of published moments may know no extremes.
    is_outside = (minimum < prepared.lower) | (maximum > prepared.upper)
    is_outside |= (minimum > maximum) & ((mean < core.lower) | (mean > core.upper))
    is_faulty = jnp.broadcast_to(has_faults(summary), n.shape) | (maximum - minimum == jnp.inf)
    counts = (n > 0) & ~is_outside & ~is_faulty
    distance, std = select(counts, ((origin - core.origin) + offset, std), (0.0, 0.0))
    z, spread = distance * core.inverse_scale, std * core.inverse_scale
    value = core.log_height() - fall(core.alpha, core.psi, z) - core.psi * spread * spread
    if prepared.family == "lognormal":
        value -= mean
    value = prepared.finish(jnp.where(counts, n * value, -jnp.inf))
    return jnp.where(is_faulty, jnp.nan, jnp.where(n > 0, value, 0))


@_compiled()
@_in_pieces
def probability(form: Form, dist: Distribution, left: jax.Array, right: jax.Array) -> jax.Array:
    prepared = _Prepared(form, dist, left, right)
    core = prepared.core
    left, right, overlaps, is_defined = prepared.interval()
    ends = (to_y(end, prepared.family) for end in (left, right))
    value = core.mass(*ends, prepared.width(left, right)).over(core.log_total())
    # Rounding must not take a probability above one, nor the whole support below it.
    is_one = (value > 1) | ((left == prepared.lower) & (right == prepared.upper))
    value += jax.lax.stop_gradient(jnp.where(is_one, 1 - value, 0))
    return prepared.finish(jnp.where(overlaps, value, 0), is_defined)


@_compiled()
@_in_pieces
def log_mass(
    form: Form, dist: Distribution, left: jax.Array, right: jax.Array, gap: jax.Array | None = None
) -> jax.Array:
    """`gap` is right - left, if the caller knows it better than these do."""
    prepared = _Prepared(form, dist, left, right)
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


@_compiled()
def invert(form: Form, dist: Distribution, q: jax.Array, from_above: bool) -> jax.Array:
    prepared = _Prepared(form, dist, q)
    (q,) = prepared.arguments
    is_interior = (q > 0) & (q < 1)
    tail = jnp.where(is_interior, q, 0.5)
    below, above = select(jnp.asarray(from_above), (1 - tail, tail), (tail, 1 - tail))
    x = prepared.within_bounds(quantile(prepared.core.recentred(), below, above, "quantile"))
    bound = jnp.where((q == 0) != from_above, prepared.lower, prepared.upper)
    return prepared.finish(jnp.where(is_interior, x, bound), (q >= 0) & (q <= 1))


@_compiled("shape")
def sample(form: Form, dist: Distribution, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    below = open_uniform(key, shape + dist.batch_shape, _float_type(dist))
    # With two bounds some rows need a loop, for which only their own piece should wait.
    return (_draw if form == "open" else _in_pieces(_draw))(form, dist, below)


def _draw(form: Form, dist: Distribution, below: jax.Array) -> jax.Array:
    prepared = _Prepared(form, dist, below)
    precision = jnp.finfo(prepared.dtype)
    x = prepared.within_bounds(quantile(prepared.core.recentred(), below, 1 - below, "draw"))
    if prepared.family == "lognormal":
        x = jnp.clip(x, precision.tiny, precision.max)  # a heavy tail can outrun the dtype
    return prepared.finish(x)


@_compiled("function", "arguments")
def expectation(
    form: Form, dist: Distribution, function: Callable[..., jax.Array], arguments: tuple[Any, ...]
) -> jax.Array:
    prepared = _Prepared(form, dist)
    return prepared.finish(function(prepared.core.recentred(), *arguments))
