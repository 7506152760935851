"""The moments and entropy of y, and of x = exp(y).

Each function takes a `Density` from `Density.for_moments`, and returns arrays of its batch's shape.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxtrunc._base import exp_or_inf
from jaxtrunc._distributions.density import Density
from jaxtrunc._numerics import fall, is_integrable, weighted_nodes

# Below this standard deviation of y, E[x**2] - E[x]**2 cancels. The variance of x then comes from
# quadrature nodes, which for so narrow a distribution cover the integrand of E[x**2] too.
NARROW_STD = 0.12
# Those nodes are laid as for a moment of z of this order, which reaches further out than the usual.
ORDER_OF_NARROW_NODES = 8
# The mean by parts divides by psi, so it is used only above this. A recentred psi is at most one.
_LEAST_PSI_FOR_PARTS = 0.1
# A tilted alpha within this many roundings of zero is taken to be zero.
_ROUNDINGS_OF_ALPHA = 4


def mean(density: Density) -> jax.Array:
    """Return E[y]."""
    alpha, psi, lower, upper = density.in_z
    moments = density.moments()

    def density_at(bound: jax.Array) -> jax.Array:
        is_finite = jnp.isfinite(bound)
        log_kernel = -fall(alpha, psi, jnp.where(is_finite, bound, 0))
        return jnp.where(is_finite, jnp.exp(log_kernel - moments.log_normaliser), 0)

    # If a normal is barely truncated, the small shift of its mean is below the rounding of the
    # first moment. Integration by parts gives that shift exactly, from the density f of z:
    # E[z] = (f(lower) - f(upper) - alpha) / (2 psi).
    is_by_parts = (lower < -1) & (upper > 1) & (psi > _LEAST_PSI_FOR_PARTS)
    by_parts = (density_at(lower) - density_at(upper) - alpha) / (
        2 * jnp.where(is_by_parts, psi, 1)
    )
    return density.to_y(jnp.where(is_by_parts, by_parts, moments.first))


def std(density: Density) -> jax.Array:
    """Return the standard deviation of y."""
    return jnp.sqrt(density.moments().variance) / density.inverse_scale


def moment(density: Density, order: int) -> jax.Array:
    """Return E[y**order]."""
    if order == 1:
        return mean(density)
    z, probability = weighted_nodes(*density.in_z, order=order)  # (nodes, *batch)
    y = density.origin[None] + z / density.inverse_scale[None]
    return (probability * y**order).sum(0)


def entropy(density: Density) -> jax.Array:
    """Return the entropy of y, which is log(normaliser) + E[alpha*z + psi*z**2] + log(scale)."""
    moments = density.moments()
    mean_fall = density.alpha * moments.first + density.psi * moments.second
    return density.log_total() + mean_fall - jnp.log(density.inverse_scale)


def moment_of_exp(density: Density, order: float) -> jax.Array:
    """Return E[x**order] for x = exp(y), or inf where that diverges."""
    # x**order is exp(order * origin) * exp(t * z). For a narrow mass t is small, and tilting would
    # give the second factor's derivatives as the difference of two that are nearly equal.
    t, moments = order / density.inverse_scale, density.moments()
    extent = jnp.where(density.psi < 0, density.width * density.inverse_scale, moments.fourth**0.25)
    # Here the series' first missing term is about as large as the rounding of that difference.
    is_narrow = jnp.abs(t) * extent < float(jnp.finfo(t.dtype).eps) ** (1 / 6)
    t = jnp.where(is_narrow, t, 0)
    series = moments.second + t / 3 * (moments.third + t / 4 * moments.fourth)
    if_narrow = order * density.origin + jnp.log1p(t * (moments.first + t / 2 * series))
    return exp_or_inf(jnp.where(is_narrow, if_narrow, _log_moment_of_exp(density, order)))


def _log_moment_of_exp(density: Density, order: float) -> jax.Array:
    """Return log E[x**order] for a continuous x = exp(y), or inf where that diverges."""
    return log_moment_by_tilting(
        density, order, lambda tilted: tilted.log_total() - density.log_total()
    )


def log_moment_by_tilting(
    density: Density, order: float, log_ratio_of: Callable[[Density], jax.Array]
) -> jax.Array:
    """Return log E[x**order] for x = exp(y). Where that diverges it is inf, with no gradient.

    Tilting the kernel, which is multiplying it by exp(order * y), only changes alpha. So the moment
    is a ratio of two normalisers. That holds for counts as well.

    Args:
        density: The distribution of y.
        order: The power of x.
        log_ratio_of: Returns the log of a tilted density's normaliser over that of `density`. Each
            is an integral, or for counts a sum.
    """
    alpha = density.alpha - order / density.inverse_scale
    # Rounding must not turn a power law's borderline moment into a huge finite one.
    rounding = _ROUNDINGS_OF_ALPHA * jnp.finfo(alpha.dtype).eps * jnp.abs(density.alpha)
    alpha_or_zero = jnp.where(jnp.abs(alpha) <= rounding, 0, alpha)
    converges = is_integrable(alpha_or_zero, density.psi, density.lower, density.upper)
    tilted = density.replace(alpha=jnp.where(converges, alpha, density.alpha))
    return jnp.where(converges, order * density.origin + log_ratio_of(tilted), jnp.inf)


def std_of_exp(density: Density) -> jax.Array:
    """Return the standard deviation of x = exp(y), or inf where that diverges."""
    log_first, log_second = _log_moment_of_exp(density, 1.0), _log_moment_of_exp(density, 2.0)
    is_narrow = std(density) < NARROW_STD

    # Var(x) = E[x**2] * (1 - E[x]**2 / E[x**2]). Where that is not used, any ratio below one does.
    log_ratio = jnp.where(jnp.isfinite(log_second) & ~is_narrow, 2 * log_first - log_second, -1)
    log_std_if_wide = (log_second + jnp.log(-jnp.expm1(log_ratio))) / 2

    # x = exp(origin) * (1 + excess / inverse_scale), where the excess is about z, and so its square
    # does not underflow however narrow the distribution is.
    z, probability = weighted_nodes(*density.in_z, order=ORDER_OF_NARROW_NODES)  # (nodes, *batch)
    inverse_scale = jnp.where(is_narrow, density.inverse_scale, 1 / NARROW_STD)[None]
    excess = jnp.expm1(z / inverse_scale) * inverse_scale
    log_std_of_excess = jnp.log(variance_over_nodes(excess, probability)) / 2
    log_std_if_narrow = density.origin + (log_std_of_excess - jnp.log(inverse_scale[0]))
    return exp_or_inf(jnp.where(is_narrow, log_std_if_narrow, log_std_if_wide))


def variance_over_nodes(values: jax.Array, probability: jax.Array) -> jax.Array:
    """Return the variance of values that have these probabilities, both (nodes, *batch)."""
    deviation = values - (probability * values).sum(0, keepdims=True)
    return (probability * deviation**2).sum(0)
