"""The two families. A lognormal in x is a normal in y = log x."""

from typing import Literal

import jax
import jax.numpy as jnp

Family = Literal["normal", "lognormal"]

# An x within this factor of a reference is near it.
_NEAR_FACTOR = 16


def no_lower_bound(family: Family) -> float:
    """Return the lower end of the untruncated support, in x."""
    return 0.0 if family == "lognormal" else -jnp.inf


def to_y(x: jax.Array, family: Family) -> jax.Array:
    """Return y for each x.

    For a lognormal, x <= 0 gives -inf, and neither such an x nor inf has a gradient.
    """
    if family == "normal":
        return x
    regular = (x > 0) & (x < jnp.inf)
    limit = jax.lax.stop_gradient(jnp.where(x <= 0, -jnp.inf, x))
    return jnp.where(regular, jnp.log(jnp.where(regular, x, 1)), limit)


def to_x(y: jax.Array, family: Family) -> jax.Array:
    """Return x for each y. A result that overflows has no gradient."""
    return y if family == "normal" else exp_or_inf(y)


def exp_or_inf(y: jax.Array) -> jax.Array:
    """Return exp(y). A result that overflows is inf, with no gradient in place of a NaN one."""
    plain = jnp.exp(jax.lax.stop_gradient(y))
    regular = jnp.isfinite(plain)
    return jnp.where(regular, jnp.exp(jnp.where(regular, y, 0)), plain)


def bounds_are_valid(lower: jax.Array, upper: jax.Array, family: Family) -> jax.Array:
    """Return whether the bounds, in x, enclose part of the family's support."""
    ordered = lower < upper
    if family == "normal":
        return ordered
    return ordered & (upper > 0) & ((lower >= 0) | (lower == -jnp.inf))


def y_width(left: jax.Array, right: jax.Array, gap: jax.Array, family: Family) -> jax.Array:
    """Return the length in y of the interval [left, right], whose length in x is `gap`.

    The difference of two logarithms would lose a narrow interval's width.
    """
    if family == "normal":
        return gap
    rough = to_y(right, family) - to_y(jnp.where(left == right, 1, left), family)
    return refined_log_width(jnp.where(left == right, 0, rough), left, gap)


def refined_log_width(rough: jax.Array, left: jax.Array, gap: jax.Array) -> jax.Array:
    """Return log((left + gap) / left), accurately for a narrow interval too.

    `rough` is the same quantity as a difference of two logarithms, which serves for a wide one.
    """
    is_narrow = gap < left
    narrow = jnp.log1p(jnp.where(is_narrow, gap, 0) / jnp.where(is_narrow, left, 1))
    return jnp.where(is_narrow, narrow, rough)


def y_from(reference: jax.Array, x: jax.Array, family: Family) -> jax.Array:
    """Return y(x) - y(reference), without losing digits for an x near the reference."""
    if family == "normal":
        return x - reference
    # Near the reference this is log(x / reference). Further off, that ratio could overflow.
    is_near = (x > reference / _NEAR_FACTOR) & (x / _NEAR_FACTOR < reference)
    divisor = jnp.where(is_near, reference, 1)
    return to_y(x / divisor, family) - jnp.where(is_near, 0, jnp.log(reference))
