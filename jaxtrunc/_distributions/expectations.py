"""Moments and entropy of y, and of x = exp(y)."""

import jax
import jax.numpy as jnp

from jaxtrunc._base.family import to_x
from jaxtrunc._distributions.core import Core
from jaxtrunc._numerics.mass import is_integrable
from jaxtrunc._numerics.parabola import fall
from jaxtrunc._numerics.quadrature import weighted_nodes

# Below this standard deviation of y, E x**2 - (E x)**2 cancels, but the nodes cover exp(2y).
NARROW_STD = 0.12


def mean(core: Core) -> jax.Array:
    alpha, psi, lower, upper = core.in_z
    moments = core.moments()
    # For a bell that is barely cut, the mean's small shift is below the quadrature's rounding.
    # Integration by parts gives it exactly, from the densities at the bounds.
    is_bell = (lower < -1) & (upper > 1) & (psi > 0.1)

    def density(z: jax.Array) -> jax.Array:
        exists = jnp.isfinite(z)
        value = jnp.exp(-fall(alpha, psi, jnp.where(exists, z, 0)) - moments.log_normaliser)
        return jnp.where(exists, value, 0)

    by_parts = (density(lower) - density(upper) - alpha) / (2 * jnp.where(is_bell, psi, 1))
    return core.origin + jnp.where(is_bell, by_parts, moments.first) / core.inverse_scale


def std(core: Core) -> jax.Array:
    return jnp.sqrt(core.moments().variance) / core.inverse_scale


def power_mean(core: Core, order: int) -> jax.Array:
    """E y**order."""
    if order == 1:
        return mean(core)
    z, probability = weighted_nodes(*core.in_z, order=order)
    return (probability * (core.origin[None] + z / core.inverse_scale[None]) ** order).sum(0)


def entropy(core: Core) -> jax.Array:
    moments = core.moments()
    mean_fall = core.alpha * moments.first + core.psi * moments.second
    return core.log_total() + mean_fall - jnp.log(core.inverse_scale)


def tilted(core: Core, order: jax.Array | float) -> tuple[Core, jax.Array]:
    """The density times exp(order * y), and whether it is integrable; if not, the density."""
    alpha = core.alpha - order / core.inverse_scale
    # Rounding must not turn a power law's borderline moment into a huge finite one.
    rounding = 4 * jnp.finfo(alpha.dtype).eps * jnp.abs(core.alpha)
    slope = jnp.where(jnp.abs(alpha) <= rounding, 0, alpha)
    exists = is_integrable(slope, core.psi, core.lower, core.upper)
    return core.replace(alpha=jnp.where(exists, alpha, core.alpha)), exists


def log_mean_exp(core: Core, order: jax.Array | float) -> jax.Array:
    """log E exp(order * y); inf, with no gradient, where that diverges."""
    other, exists = tilted(core, order)
    return jnp.where(exists, order * core.origin + (other.log_total() - core.log_total()), jnp.inf)


def std_of_exp(core: Core) -> jax.Array:
    """The standard deviation of exp(y)."""
    log_first, log_second = log_mean_exp(core, 1.0), log_mean_exp(core, 2.0)
    exists = jnp.isfinite(log_second)
    is_narrow = std(core) < NARROW_STD
    log_ratio = jnp.where(exists & ~is_narrow, 2 * log_first - log_second, -1)
    wide = (log_second + jnp.log(-jnp.expm1(log_ratio))) / 2

    z, probability = weighted_nodes(*core.in_z, order=8)
    inverse_scale = jnp.where(is_narrow, core.inverse_scale, 1 / NARROW_STD)[None]
    growth = jnp.expm1(z / inverse_scale) * inverse_scale
    deviation = growth - (probability * growth).sum(0, keepdims=True)
    spread = jnp.log((probability * deviation**2).sum(0)) / 2 - jnp.log(inverse_scale[0])
    return to_x(jnp.where(is_narrow, core.origin + spread, wide), "lognormal")
