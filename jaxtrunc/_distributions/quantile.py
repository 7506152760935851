"""Quantiles: a closed form where one holds, refined by Newton's method on the smaller tail."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, ndtri

from jaxtrunc._base.batching import any_lane
from jaxtrunc._base.derivatives import with_derivative
from jaxtrunc._base.pytree import broadcast, select
from jaxtrunc._distributions.core import Core
from jaxtrunc._numerics.roots import Proposal, find_root

# The normal's own quantile function loses few digits on an interval that comes within this many
# sigmas of mu and is at least this many wide.
_ORDINARY_DISTANCE = 6.0
_ORDINARY_WIDTH = 1 / 16
# The median of a log-concave density lies within this many units of z from its mode.
_MEDIAN_REACH = 8.0

# The last is a draw for which `has_closed_form` is known to hold. It compiles in far less time.
Purpose = Literal["quantile", "draw", "closed-form draw"]


def _quantile_jvp(purpose: Purpose, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    core, below, above = primals
    y = quantile(core, below, above, purpose)
    log_density = core.log_kernel(y) - core.log_total()

    def excess(core: Core, below: jax.Array, above: jax.Array) -> jax.Array:
        """The error in the tail's probability at fixed y, over the density, as a shift in z."""
        sign, oriented, tail = _orient(core, below, above)
        mass = oriented.mass(oriented.lower, sign * y).over(core.log_total() + log_density)
        return sign * (mass - tail * jnp.exp(-log_density))

    return y, -jax.jvp(excess, primals, tangents)[1] / core.inverse_scale


@with_derivative(_quantile_jvp, static=(3,))
def quantile(core: Core, below: jax.Array, above: jax.Array, purpose: Purpose) -> jax.Array:
    """The y with these probabilities, in (0, 1), below and above it; the smaller one is exact.

    A random draw needs accuracy only on the distribution's scale, so it skips the refinement
    wherever a closed form gives that.
    """
    bell = _Bell.of(core)
    guess = bell.quantile(core, below, above)

    def closed_form() -> jax.Array:
        return jnp.where(bell.is_ordinary, guess, exponential_quantile(core, below, above))

    def refined() -> jax.Array:
        is_exact = has_closed_form(core) & (purpose != "quantile")
        sign, oriented, tail = _orient(core, below, above)
        return sign * _refine(oriented, core.log_total(), tail, sign * closed_form(), ~is_exact)

    if purpose == "quantile":
        return refined()
    otherwise = refined if purpose == "draw" else closed_form
    return jax.lax.cond(any_lane(~bell.is_ordinary), otherwise, lambda: guess)


def has_closed_form(core: Core) -> jax.Array:
    """Whether draws need no refinement."""
    return _Bell.of(core).is_ordinary | (core.psi == 0)


def open_uniform(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    """The generator's values are multiples of eps from 0; their midpoints avoid both ends."""
    return jax.random.uniform(key, shape, dtype) + jnp.finfo(dtype).eps / 2


def draw(core: Core, purpose: Purpose, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Values of y, with `shape` before the distribution's own."""
    below = open_uniform(key, shape + core.psi.shape, core.psi.dtype)
    core = jax.tree.map(lambda leaf: jax.lax.broadcast_to_rank(leaf, below.ndim), core.recentred())
    return quantile(core, below, 1 - below, purpose)


def _orient(core: Core, below: jax.Array, above: jax.Array) -> tuple[jax.Array, Core, jax.Array]:
    """Mirror where needed, so that the smaller tail is on the left."""
    is_left = below <= above
    oriented = select(is_left, core, core.mirrored())
    return jnp.where(is_left, 1.0, -1.0), oriented, jnp.where(is_left, below, above)


class _Bell(NamedTuple):
    """The untruncated normal in z, with its probability before, within and after the bounds."""

    mu: jax.Array
    sigma: jax.Array
    before: jax.Array
    within: jax.Array
    after: jax.Array
    is_ordinary: jax.Array

    @classmethod
    def of(cls, core: Core) -> "_Bell":
        alpha, psi, lower, upper = core.in_z
        sigma = jax.lax.rsqrt(2 * psi)
        mu = -alpha * sigma**2
        lower, upper = (lower - mu) / sigma, (upper - mu) / sigma
        tails = erfc(jnp.stack([-lower, -upper, upper, lower]) * 0.5**0.5) / 2
        before, to_upper, after, from_lower = tails
        within = jnp.where(lower > 0, from_lower - after, to_upper - before)
        is_near = (lower < _ORDINARY_DISTANCE) & (upper > -_ORDINARY_DISTANCE)
        is_ordinary = (psi > 0) & is_near & (upper - lower > _ORDINARY_WIDTH)
        return cls(mu, sigma, before, within, after, is_ordinary)

    def quantile(self, core: Core, below: jax.Array, above: jax.Array) -> jax.Array:
        left, right = self.before + below * self.within, self.after + above * self.within
        z = self.mu + jnp.where(left < right, self.sigma, -self.sigma) * ndtri(
            jnp.minimum(left, right)
        )
        return jnp.clip(core.origin + z / core.inverse_scale, core.lower, core.upper)


def exponential_quantile(core: Core, below: jax.Array, above: jax.Array) -> jax.Array:
    """The quantile of the tangent exponential at the mode, which is exact at psi = 0."""
    falls = core.alpha >= 0
    rate = jnp.abs(core.alpha) * core.inverse_scale
    width = core.upper - core.lower
    nearer, beyond = jnp.where(falls, below, above), jnp.where(falls, above, below)
    lost = nearer * jnp.expm1(-rate * width)
    drop = jnp.where(
        lost > -0.5, jnp.log1p(lost), jnp.log(beyond + nearer * jnp.exp(-rate * width))
    )
    distance = jnp.where(rate * width > jnp.finfo(rate.dtype).eps, -drop / rate, nearer * width)
    return jnp.clip(
        jnp.where(falls, core.lower + distance, core.upper - distance), core.lower, core.upper
    )


def _refine(
    core: Core, log_total: jax.Array, tail: jax.Array, start: jax.Array, is_active: jax.Array
) -> jax.Array:
    """Solve log cdf(y) = log(tail), for tail <= 1/2."""
    core = broadcast(core, start.shape)
    precision = jnp.finfo(start.dtype)
    target = jnp.log(tail) + log_total
    has_lower = jnp.isfinite(core.lower)
    spacing = jnp.maximum(jnp.abs(core.lower) * precision.eps, precision.tiny / core.inverse_scale)
    lowest = jnp.where(has_lower, core.lower + jnp.maximum(spacing, precision.tiny), -jnp.inf)
    highest = jnp.minimum(core.upper, core.origin + _MEDIAN_REACH / core.inverse_scale)
    highest = jnp.where(core.psi < 0, core.upper, highest)

    def propose(y: jax.Array) -> Proposal:
        log_mass = core.mass(core.lower, y).log()
        error = log_mass - target
        step = -error * jnp.exp(log_mass - core.log_kernel(y)) / core.inverse_scale
        # Near the bound the mass is proportional to the gap, so step in the gap's logarithm.
        gap = y - core.lower
        growth = step / gap
        bounded = jnp.where(
            growth < -1, core.lower + gap * jnp.exp(growth), y + gap * jnp.expm1(growth)
        )
        better = jnp.where(jnp.abs(growth) > precision.eps, bounded, y + step)
        is_close = (jnp.abs(error) < precision.eps**0.5) & (jnp.abs(step * core.inverse_scale) < 1)
        return Proposal(error > 0, jnp.maximum(better, lowest), is_close)

    start = jnp.where(is_active, jnp.clip(start, lowest, highest), start)
    return find_root(propose, start, core.lower, highest, is_active)
