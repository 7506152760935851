"""The integral of exp(-alpha*z - psi*z**2) between two points, in closed form.

Probabilities need one integral per point, where the quadrature's nodes would cost too much. The
derivatives are moments, and those do come from the quadrature: differentiating the closed form
would cancel in the tails and take many seconds to compile.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import dawsn, erfcx

from jaxtrunc._base.derivatives import with_derivative
from jaxtrunc._base.pytree import select
from jaxtrunc._numerics.parabola import fall, highest_point
from jaxtrunc._numerics.quadrature import moments, unit_nodes

# Where the log-density varies by less than this, two tails would cancel and few nodes suffice.
_SHORT_FALL = 0.5


class Mass(NamedTuple):
    """The number `factor * exp(exponent)`, which neither overflows nor underflows."""

    factor: jax.Array
    exponent: jax.Array

    def log(self) -> jax.Array:
        is_empty = self.factor <= 0
        return jnp.where(
            is_empty, -jnp.inf, self.exponent + jnp.log(jnp.where(is_empty, 1, self.factor))
        )

    def over(self, log_total: jax.Array) -> jax.Array:
        return self.factor * jnp.exp(self.exponent - log_total)


def is_integrable(alpha: jax.Array, psi: jax.Array, left: jax.Array, right: jax.Array) -> jax.Array:
    """Whether the density decays towards each infinite end."""
    decays_left = (psi > 0) | ((psi == 0) & (alpha < 0))
    decays_right = (psi > 0) | ((psi == 0) & (alpha > 0))
    return (jnp.isfinite(left) | decays_left) & (jnp.isfinite(right) | decays_right)


def _mass_jvp(primals: Any, tangents: Any) -> tuple[Mass, Mass]:
    alpha, psi, left, right, _ = jnp.broadcast_arrays(*primals)
    mass = mass_between(*primals)
    # So far out, the mass is nothing and its moments would overflow.
    matters = mass.exponent > -(jnp.finfo(left.dtype).max ** 0.4)
    spans = matters & (left < right)
    model = moments(*select(spans, (alpha, psi, left, right), (0.0, 0.0, 0.0, 1.0)))
    point = jnp.where(matters & ~spans, left, 0)
    first, second = select(spans, (model.first, model.second), (point, point**2))

    def density(end: jax.Array) -> jax.Array:
        exists = matters & jnp.isfinite(end)
        log_density = -fall(alpha, psi, jnp.where(exists, end, 0)) - mass.exponent
        return jnp.exp(jnp.where(exists, log_density, -jnp.inf))

    rates = (-mass.factor * first, -mass.factor * second, -density(left), density(right))
    change = sum(map(jnp.multiply, rates, tangents))
    return mass, Mass(jnp.asarray(change), jnp.zeros_like(mass.exponent))


@with_derivative(_mass_jvp)
@jax.jit
def mass_between(
    alpha: jax.Array, psi: jax.Array, left: jax.Array, right: jax.Array, width: jax.Array
) -> Mass:
    """The integral over [left, right], which must exist.

    `width` is right - left, which the caller can often compute without cancellation.
    """
    alpha, psi, left, right, width = jnp.broadcast_arrays(alpha, psi, left, right, width)
    top = highest_point(alpha, psi, left, right)
    top_slope = alpha + 2 * psi * top
    is_rising = (top == right) & ((top > left) | (top_slope < 0))
    to_left = jnp.where(is_rising, -width, left - top)
    to_right = jnp.where(is_rising, 0, jnp.where(top == left, width, right - top))

    # Each end has a tail that runs downhill from it. The integral is the difference of the two
    # tails, plus the whole bell if the peak lies between them.
    offsets = jnp.stack([to_left, to_right])
    slopes = top_slope[None] + 2 * psi[None] * offsets
    tails = jnp.exp(-fall(top_slope[None], psi[None], offsets)) * _tail(slopes, psi[None])
    left_tail, right_tail = jnp.where(jnp.isinf(offsets), 0, tails)
    holds_peak = (psi > 0) & (slopes[0] < 0) & (slopes[1] >= 0)
    long = jnp.where(holds_peak, jnp.sqrt(np.pi / psi), 0) + left_tail - right_tail

    nodes, weights = (
        column.astype(width.dtype).reshape(-1, *(1,) * width.ndim)
        for column in unit_nodes(8 if width.dtype == np.float64 else 4)
    )
    falls = fall(top_slope[None], psi[None], to_left[None] + nodes * width[None])
    short = width * sum(weights * jnp.exp(-falls))
    is_short = width * (jnp.abs(slopes[0]) + jnp.abs(slopes[1])) < 2 * _SHORT_FALL
    return Mass(jnp.where(is_short, short, long), -fall(alpha, psi, top))


def _tail(slope: jax.Array, psi: jax.Array) -> jax.Array:
    """The integral of exp(-slope*t - psi*t**2) downhill from t = 0, negative if leftwards.

    For psi < 0 it ends at the vertex, so the difference of two tails is still the mass between.
    """
    root = jnp.sqrt(jnp.abs(psi))
    u = jnp.abs(slope) / (2 * root)
    curved = jnp.where(psi > 0, np.pi**0.5 / 2 * erfcx(u), dawsn(u)) / root
    is_straight = ~(u < 1 / jnp.finfo(u.dtype).eps)
    return jnp.where(is_straight, 1 / slope, jnp.where(slope < 0, -curved, curved))
