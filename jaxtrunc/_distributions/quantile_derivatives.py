"""The derivatives of a quantile."""

import jax
import jax.numpy as jnp

from jaxtrunc._distributions.core import Core
from jaxtrunc._distributions.refinement import orient


def rates_from_integrals(
    core: Core, below: jax.Array, above: jax.Array, y: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The derivatives of z in alpha and psi, which keep the tail's probability as it is."""
    sign, oriented, tail = orient(core, below, above)
    log_density = core.log_kernel(y)
    (_, *part), part_exponent = oriented.integrals_to(sign * y, 2)
    (_, *whole), exponent = oriented.integrals(2)
    shares = jnp.exp(part_exponent - log_density), tail * jnp.exp(exponent - log_density)
    in_alpha, in_psi = (a * shares[0] - b * shares[1] for a, b in zip(part, whole, strict=True))
    return in_alpha, sign * in_psi


def rates_by_parts(
    core: Core, y: jax.Array, in_lower: jax.Array, in_upper: jax.Array, is_wanted: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The same without an integral, where psi is not small."""
    variance = 0.5 / jnp.where(is_wanted, core.psi, 1)
    z, lower, upper = (
        core.to_z(jnp.where(jnp.isfinite(x), x, core.origin)) for x in (y, core.lower, core.upper)
    )
    in_alpha = (in_lower + in_upper - 1) * variance
    return in_alpha, (in_lower * lower + in_upper * upper - z - core.alpha * in_alpha) * variance
