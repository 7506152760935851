"""Newton's method for a quantile, on the log of its smaller tail's mass.

The core must be recentred, and all the arrays broadcast together.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base.pytree import broadcast, select
from jaxtrunc._distributions.core import Core
from jaxtrunc._numerics.search import Proposal, find_root
from jaxtrunc._runtime.fusion import fused

# The median of a log-concave density lies within this many units of z from its mode.
_MEDIAN_REACH = 8.0


class LeftTail(NamedTuple):
    """A quantile's smaller tail, seen as the left tail of the distribution of sign * y.

    Attributes:
        sign: 1 if the smaller tail was on the left already, and otherwise -1.
        core: The distribution of sign * y.
        probability: The tail's probability, which is at most 1/2.
    """

    sign: jax.Array
    core: Core
    probability: jax.Array


def smaller_tail_on_left(core: Core, below: jax.Array, above: jax.Array) -> LeftTail:
    """Return the smaller tail, with the distribution mirrored wherever that is the right one."""
    is_left = below <= above
    return LeftTail(
        sign=jnp.where(is_left, 1.0, -1.0),
        core=select(is_left, core, core.mirrored()),
        probability=jnp.where(is_left, below, above),
    )


def refine(
    tail: LeftTail, log_total: jax.Array, start: jax.Array, is_active: jax.Array
) -> jax.Array:
    """Return the quantile that has this tail. Inactive elements keep `start`.

    `start` and the result are in y, unmirrored. `log_total` is the log of the core's normaliser.
    """
    log_mass = jnp.log(tail.probability) + log_total
    return tail.sign * _end_of_left_tail(tail.core, log_mass, tail.sign * start, is_active)


def _end_of_left_tail(
    core: Core, target: jax.Array, start: jax.Array, is_active: jax.Array
) -> jax.Array:
    """Return the y at which the log of the mass below is `target`. It must not pass the median."""
    core = broadcast(core, start.shape)
    precision = jnp.finfo(start.dtype)
    # The log of the mass is -inf on the lower bound, so trials stay clear of it in both y and z.
    spacing = jnp.maximum(jnp.abs(core.lower) * precision.eps, precision.tiny / core.inverse_scale)
    above_bound = core.lower + jnp.maximum(spacing, precision.tiny)
    lowest = jnp.where(jnp.isfinite(core.lower), above_bound, -jnp.inf)
    highest_if_concave = jnp.minimum(core.upper, core.origin + _MEDIAN_REACH / core.inverse_scale)
    highest = jnp.where(core.psi < 0, core.upper, highest_if_concave)
    start = jnp.where(is_active, jnp.clip(start, lowest, highest), start)
    core, target, lowest, highest, start = fused((core, target, lowest, highest, start))

    def propose(y: jax.Array) -> Proposal:
        log_mass = core.mass_between(core.lower, y).log()
        error = log_mass - target
        # d log(mass) / dy = inverse_scale * kernel / mass.
        step = -error * jnp.exp(log_mass - core.log_kernel(y)) / core.inverse_scale
        # Near the lower bound the mass is proportional to the distance from it, so the step is
        # taken in the log of that distance. Its two forms are equal, but the first keeps the digits
        # of a distance that shrinks a lot, and the second those of y.
        distance = y - core.lower
        log_step = step / distance
        after_log_step = jnp.where(
            log_step < -1,
            core.lower + distance * jnp.exp(log_step),
            y + distance * jnp.expm1(log_step),
        )
        # With no lower bound the distance is infinite, and the step is taken in y.
        better = jnp.where(jnp.abs(log_step) > precision.eps, after_log_step, y + step)
        # Newton's method squares the error, so from sqrt(eps) this step is the last.
        is_close = (jnp.abs(error) < precision.eps**0.5) & (jnp.abs(step * core.inverse_scale) < 1)
        return Proposal(error > 0, jnp.maximum(better, lowest), is_close)

    return find_root(propose, start, core.lower, highest, is_active)
