"""Newton's method for a quantile."""

import jax
import jax.numpy as jnp

from jaxtrunc._base.pytree import broadcast, select
from jaxtrunc._distributions.core import Core
from jaxtrunc._numerics.roots import Proposal, find_root

# The median of a log-concave density lies within this many units of z from its mode.
_MEDIAN_REACH = 8.0


def orient(core: Core, below: jax.Array, above: jax.Array) -> tuple[jax.Array, Core, jax.Array]:
    """Mirror where needed, so that the smaller tail is on the left."""
    is_left = below <= above
    oriented = select(is_left, core, core.mirrored())
    return jnp.where(is_left, 1.0, -1.0), oriented, jnp.where(is_left, below, above)


def refine(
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
