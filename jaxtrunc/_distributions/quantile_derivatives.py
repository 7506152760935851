"""The derivatives of a quantile, from differentiating cdf(y) = below with `below` held fixed.

Throughout, y is the quantile of a recentred `Core`, and the arrays broadcast together.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._distributions.core import Core
from jaxtrunc._distributions.refinement import smaller_tail_on_left


class Derivatives(NamedTuple):
    """The derivatives of a quantile's z in the core's alpha and psi."""

    in_alpha: jax.Array
    in_psi: jax.Array


def derivative_in_bound(
    core: Core, bound: jax.Array, y: jax.Array, log_kernel: jax.Array, far_side: jax.Array
) -> jax.Array:
    """Return dy/dbound = far_side * f(bound) / f(y), for the density f. It is 0 if infinite.

    `log_kernel` is its value at y, and `far_side` the probability on the other side of y from the
    bound.
    """
    is_finite = jnp.isfinite(bound)
    log_ratio = core.log_kernel(jnp.where(is_finite, bound, y)) - log_kernel
    return jnp.where(is_finite, far_side * jnp.exp(log_ratio), 0)


def derivatives_from_integrals(
    core: Core, below: jax.Array, above: jax.Array, y: jax.Array
) -> Derivatives:
    """Return the derivatives for any psi.

    With I_k the integral of z**k times the kernel, and p the probability of the left tail,
    dz/dalpha = (I_1 over that tail - p * I_1 over the support) / kernel(z).
    dz/dpsi is the same with I_2 in place of I_1.
    """
    tail = smaller_tail_on_left(core, below, above)
    log_kernel = core.log_kernel(y)
    (_, tail_first, tail_second), tail_exponent = tail.core.integrals_up_to(tail.sign * y, 2)
    (_, whole_first, whole_second), whole_exponent = tail.core.integrals(2)
    tail_factor = jnp.exp(tail_exponent - log_kernel)
    whole_factor = tail.probability * jnp.exp(whole_exponent - log_kernel)
    in_alpha = tail_first * tail_factor - whole_first * whole_factor
    in_psi = tail_second * tail_factor - whole_second * whole_factor
    # Mirroring changes the signs of both z and alpha, but not that of psi.
    return Derivatives(in_alpha, tail.sign * in_psi)


def derivatives_by_parts(
    core: Core, y: jax.Array, in_lower: jax.Array, in_upper: jax.Array, is_wanted: jax.Array
) -> Derivatives:
    """Return the derivatives without an integral, from those of y in its two bounds.

    Integration by parts gives

        2 psi * dz/dalpha = in_lower + in_upper - 1
        2 psi * dz/dpsi   = in_lower * lower + in_upper * upper - z - alpha * dz/dalpha

    so psi must not be small where `is_wanted`. Elsewhere the results mean nothing.
    """
    variance = 0.5 / jnp.where(is_wanted, core.psi, 1)
    # The derivative in an infinite bound is zero, and its product with that bound must be too.
    z, lower, upper = (
        core.to_z(jnp.where(jnp.isfinite(point), point, core.origin))
        for point in (y, core.lower, core.upper)
    )
    in_alpha = (in_lower + in_upper - 1) * variance
    in_psi = (in_lower * lower + in_upper * upper - z - core.alpha * in_alpha) * variance
    return Derivatives(in_alpha, in_psi)
