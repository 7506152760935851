"""The parabola alpha*z + psi*z**2, which is minus the log of the kernel, and changes of its z.

These words have one meaning throughout `_numerics`:

    slope     The parabola's derivative, so a positive slope means that the kernel decays to the
              right. If z is measured from another point, the slope there takes alpha's place.
    fall      The decrease in the log of the kernel from one point to another.
    vertex    The point where the slope is zero. It may lie outside the bounds.
    mode      The point within the bounds where the kernel is largest.
    convex    Said of the log of the kernel, so psi < 0. The mode is then at a bound.

Every function here is elementwise, and a bound may be infinite.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp


def slope_at(alpha: jax.Array, psi: jax.Array, z: jax.Array) -> jax.Array:
    """Return the rate at which the log of the kernel decreases at z."""
    return alpha + 2 * psi * z


def fall(slope: jax.Array, psi: jax.Array, distance: jax.Array) -> jax.Array:
    """Return the decrease in the log of the kernel over `distance`, from a point with `slope`.

    The slope at z = 0 is alpha, so the log of the kernel at z is `-fall(alpha, psi, z)`.
    """
    return distance * (slope + psi * distance)


def distance_to_fall(slope: jax.Array, psi: jax.Array, amount: jax.Array | float) -> jax.Array:
    """Return the distance over which the fall is `amount`, going the way the kernel decays.

    It is NaN if psi < 0 and the kernel rises again before that. It carries no gradient.
    """
    # This root of psi*d**2 + |slope|*d = amount is in the form that also holds at psi = 0.
    distance = 2 * amount / (jnp.abs(slope) + jnp.sqrt(slope**2 + 4 * psi * amount))
    return jax.lax.stop_gradient(distance)


def vertex_within(
    alpha: jax.Array, psi: jax.Array, lower: jax.Array, upper: jax.Array
) -> jax.Array:
    """Return the point of [lower, upper] nearest the vertex, or at psi = 0 the mode.

    Integrals do not depend on where they are split, so this carries no gradient.
    """
    alpha, psi, lower, upper = jax.lax.stop_gradient((alpha, psi, lower, upper))
    vertex = jnp.where(psi == 0, jnp.where(alpha > 0, lower, upper), -alpha / (2 * psi))
    return jnp.minimum(jnp.maximum(vertex, lower), upper)


def mode_within(
    alpha: jax.Array, psi: jax.Array, lower: jax.Array, upper: jax.Array, may_be_convex: bool = True
) -> jax.Array:
    """Return the mode, which carries no gradient. Unless `may_be_convex`, psi must be >= 0."""
    if not may_be_convex:
        return vertex_within(alpha, psi, lower, upper)
    slope_at_middle = alpha + psi * (lower + upper)
    higher_bound = jnp.where(slope_at_middle > 0, lower, upper)
    mode = jnp.where(psi < 0, higher_bound, vertex_within(alpha, psi, lower, upper))
    return jax.lax.stop_gradient(mode)


def change_with_parameters(
    integrals: Sequence[jax.Array], alpha_change: jax.Array, psi_change: jax.Array
) -> list[jax.Array]:
    """Return the first-order changes in all but the last two of the integrals I_0, I_1, ...

    Differentiating under the integral gives dI_k = -I_(k+1) * d(alpha) - I_(k+2) * d(psi).
    """
    return [
        -integrals[k + 1] * alpha_change - integrals[k + 2] * psi_change
        for k in range(len(integrals) - 2)
    ]


def shift_moments(
    moments: Sequence[Any], start: jax.Array, scale: jax.Array | None = None
) -> list[jax.Array]:
    """Return the integrals of z**0, z**1, ... from those of t**0, t**1, ...

    Here z = start + scale * t, and no `scale` means 1. The measure stays the same, so the results
    have no Jacobian factor.
    """
    # After j passes, mixed[k] is the integral of z**j * t**k.
    mixed, in_z = list(moments), []
    while mixed:
        in_z.append(mixed[0])
        pairs = itertools.pairwise(mixed)
        mixed = [start * low + (high if scale is None else scale * high) for low, high in pairs]
    return in_z


def central_moments(first: Any, second: Any, third: Any, fourth: Any) -> tuple[Any, Any, Any]:
    """Return E (z - E z)**k for k = 2, 3 and 4, from E z**k, by the binomial expansion."""
    return (
        second - first**2,
        third - first * (3 * second - 2 * first**2),
        fourth - first * (4 * third - first * (6 * second - 3 * first**2)),
    )


def rescale(distance: jax.Array, inverse_scale: jax.Array, farthest: Any = jnp.inf) -> jax.Array:
    """Return `distance * inverse_scale`, but an infinity with no gradient from `farthest` on.

    With a plain product, an infinite bound would make the gradient in `inverse_scale` NaN.
    """
    product = jax.lax.stop_gradient(distance * inverse_scale)
    is_far = jnp.abs(product) >= farthest
    infinity = jnp.where(product > 0, jnp.inf, -jnp.inf)
    return jnp.where(is_far, infinity, jnp.where(is_far, 0, distance) * inverse_scale)
