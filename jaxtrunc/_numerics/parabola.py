"""The log-density -alpha*z - psi*z**2, and coordinates that may be infinite."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp


def vertex_within(
    alpha: jax.Array, psi: jax.Array, lower: jax.Array, upper: jax.Array
) -> jax.Array:
    """The point of [lower, upper] nearest the vertex. At psi = 0 it is the higher end.

    Integrals do not depend on where they are split, so this carries no gradient.
    """
    alpha, psi, lower, upper = jax.lax.stop_gradient((alpha, psi, lower, upper))
    vertex = jnp.where(psi == 0, jnp.where(alpha > 0, lower, upper), -alpha / (2 * psi))
    return jnp.minimum(jnp.maximum(vertex, lower), upper)


def highest_point(
    alpha: jax.Array, psi: jax.Array, lower: jax.Array, upper: jax.Array, may_be_convex: bool = True
) -> jax.Array:
    """Where the density is largest on [lower, upper]; it carries no gradient."""
    if not may_be_convex:
        return vertex_within(alpha, psi, lower, upper)
    higher_end = jnp.where(alpha + psi * (lower + upper) > 0, lower, upper)
    highest = jnp.where(psi < 0, higher_end, vertex_within(alpha, psi, lower, upper))
    return jax.lax.stop_gradient(highest)


def fall(slope: jax.Array, psi: jax.Array, distance: jax.Array) -> jax.Array:
    """How much the log-density drops over `distance`, from a point where it falls at `slope`."""
    return distance * (slope + psi * distance)


def reach(slope: jax.Array, psi: jax.Array, drop: float) -> jax.Array:
    """How far downhill the fall equals `drop`; NaN if it never does."""
    return jax.lax.stop_gradient(2 * drop / (jnp.abs(slope) + jnp.sqrt(slope**2 + 4 * psi * drop)))


def shifted(
    moments: Sequence[Any], start: jax.Array, scale: jax.Array | None = None
) -> list[jax.Array]:
    """From integrals of t**0, t**1, ... to those of start + scale * t, one factor at a time."""
    terms, results = list(moments), []
    while terms:
        results.append(terms[0])
        pairs = itertools.pairwise(terms)
        terms = [start * low + (high if scale is None else scale * high) for low, high in pairs]
    return results


def rescale(distance: jax.Array, inverse_scale: jax.Array, farthest: Any = jnp.inf) -> jax.Array:
    """`distance * inverse_scale`, but infinite and without gradient from `farthest` on."""
    plain = jax.lax.stop_gradient(distance * inverse_scale)
    is_far = jnp.abs(plain) >= farthest
    infinity = jnp.where(plain > 0, jnp.inf, -jnp.inf)
    return jnp.where(is_far, infinity, jnp.where(is_far, 0, distance) * inverse_scale)
