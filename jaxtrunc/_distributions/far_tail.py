"""Draws from a distribution with one bound, from which it falls almost as an exponential does.

That is a normal truncated far out in its tail, or psi = 0. The core must be recentred, which puts
its origin on the bound. With t the distance in z from the bound, the kernel is
exp(-slope*t - psi*t**2) for slope = |alpha|. Write I_k(slope) for the integral of t**k times that
over t > 0, which `half_line_integrals` gives. The probability beyond t is then

    S(t) = exp(-slope*t - psi*t**2) * I_0(slope + 2*psi*t) / I_0(slope).

These draws need no loop and no branch, so one such row among ordinary ones slows no other.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._distributions.core import Core
from jaxtrunc._distributions.quantile_derivatives import Derivatives
from jaxtrunc._numerics.elementary import log
from jaxtrunc._numerics.mass import half_line_integrals
from jaxtrunc._numerics.parabola import distance_to_fall, fall, slope_at


def far_tail_quantile(core: Core, below: jax.Array, above: jax.Array) -> jax.Array:
    """Return the y with these probabilities below and above it, by Newton's method on -log S(t)."""
    bound_is_lower, slope, psi = core.upper == jnp.inf, jnp.abs(core.alpha), core.psi
    target = -log(jnp.where(bound_is_lower, above, below))
    (total,) = half_line_integrals(slope, psi, 0)
    hazard_at_bound = 1 / total
    # The start solves hazard_at_bound * t + psi * t**2 = target, and is right to about three
    # digits. Each step doubles them.
    t = distance_to_fall(hazard_at_bound, psi, target)
    num_steps = 2 if t.dtype == np.float64 else 1
    for _ in range(num_steps):
        # The derivative of -log S(t) is the hazard, 1 / I_0(slope + 2*psi*t).
        (inverse_hazard,) = half_line_integrals(slope_at(slope, psi, t), psi, 0)
        error = fall(slope, psi, t) - log(inverse_hazard * hazard_at_bound) - target
        t -= error * inverse_hazard
    return core.to_y(jnp.where(bound_is_lower, t, -t))


def far_tail_derivatives(core: Core, y: jax.Array) -> Derivatives:
    """Return the derivatives of the z of that quantile in alpha and psi, with S(t) held fixed."""
    sign = jnp.where(core.upper == jnp.inf, 1, -1).astype(y.dtype)
    slope, t = jnp.abs(core.alpha), sign * (y - core.origin) * core.inverse_scale
    # Only an ordinary row, whose result is not used, can have a negative t.
    t = jnp.where(t < 0, 0, t)
    total, first, second = half_line_integrals(slope, core.psi, 2)
    total_beyond, first_beyond, second_beyond = half_line_integrals(
        slope_at(slope, core.psi, t), core.psi, 2
    )
    # With each I_k at slope + 2*psi*t, and the means over the whole distribution:
    # dt/dslope = I_0 * (E[t] - t) - I_1, and dt/dpsi = I_0 * (E[t**2] - t**2) - 2*t*I_1 - I_2.
    in_slope = total_beyond * (first / total - t) - first_beyond
    in_psi = total_beyond * (second / total - t * t) - 2 * t * first_beyond - second_beyond
    # Both z = sign * t and alpha = sign * slope, so the sign cancels in the first derivative.
    return Derivatives(in_alpha=in_slope, in_psi=sign * in_psi)
