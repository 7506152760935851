"""Integrals over a half-line: I_k, that of t**k * exp(-slope*t - psi*t**2) over t > 0.

In `_numerics` a tail is such a half-line, along which the kernel only decays: slope >= 0 and
psi >= 0. It is not the tail of a sample, which `_cutoff` chooses.

In a suitable unit of length the I_k depend on one number in [0, 1], the slope, which runs from half
a Gaussian at 0 to an exponential at 1. The ratio of the two highest orders is a polynomial in it.
Integration by parts gives the others as sums of positive terms, so nothing cancels:

    k * I_(k-1) = slope * I_k + 2 * psi * I_(k+1)    for k >= 1
              1 = slope * I_0 + 2 * psi * I_1

Thus one formula serves however far the tail starts from the vertex. Everything is elementwise.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from jaxtrunc._numerics.elementary import polynomial
from jaxtrunc._numerics.gauss_legendre import unit_rule
from jaxtrunc._numerics.parabola import change_with_parameters
from jaxtrunc._runtime.derivatives import with_derivative

# The unit of length is 1 / (slope + _WEIGHT_OF_PSI * sqrt(psi)). With this weight the polynomial
# needs the fewest terms.
_WEIGHT_OF_PSI = 5.0
# The polynomial is fitted to a quadrature with this many nodes. For order k that ends at a fall of
# _MAX_FALL + k * _FALL_PER_ORDER, since a higher power moves the integrand's mass outwards.
_NUM_NODES = 64
_MAX_FALL = 46  # exp(-46) is 1e-20
_FALL_PER_ORDER = 3


# Under jit the long polynomial is traced once for both ends of an interval.
@functools.partial(jax.jit, static_argnames="order")
def tail_integrals(
    slope: jax.Array, psi: jax.Array, sqrt_psi: jax.Array, height: jax.Array, order: int
) -> list[jax.Array]:
    """Return I_0 to I_order, each times `height`, the kernel's value where the tail starts.

    The caller gives `sqrt_psi`, so that several tails can share it.
    """
    unit = 1 / (slope + _WEIGHT_OF_PSI * sqrt_psi)
    slope, psi = slope * unit, psi * unit * unit

    def by_parts(integral: Any, next_integral: Any) -> jax.Array:
        return slope * integral + 2 * psi * next_integral

    highest_order = max(order, 1)
    coefficients = _ratio_coefficients(highest_order, _degree(slope.dtype, order))
    # These are proportional to the integrals. The recurrence adds each lower order at the front.
    relative = [1.0, 1 / polynomial(coefficients, 2 * slope - 1)]
    for k in range(highest_order - 1, 0, -1):
        relative.insert(0, by_parts(*relative[:2]) * (1 / k))
    factor = height / by_parts(*relative[:2])
    return [factor * value * unit ** (k + 1) for k, value in enumerate(relative[: order + 1])]


def _half_line_integrals_jvp(order: int, primals: Any, tangents: Any) -> Any:
    (slope, psi), (slope_change, psi_change) = primals, tangents
    integrals = half_line_integrals(slope, psi, order + 2)
    return integrals[: order + 1], change_with_parameters(integrals, slope_change, psi_change)


@with_derivative(_half_line_integrals_jvp, static=(2,))
def half_line_integrals(slope: jax.Array, psi: jax.Array, order: int) -> list[jax.Array]:
    """Return I_0 to I_order. Unlike `tail_integrals`, this is differentiable at psi = 0."""
    return tail_integrals(slope, psi, jnp.sqrt(psi), jnp.ones_like(psi), order)


def _degree(dtype: np.dtype, order: int) -> int:
    """Return a degree that gives the integrals to about 1e-13 in float64, and 2e-7 in float32."""
    degree = 24 if dtype == np.float64 else 10
    return degree + 2 if order > 2 else degree


@functools.cache
def _ratio_coefficients(k: int, degree: int) -> np.ndarray:
    """Return the coefficients of I_(k-1) / I_k as a polynomial in 2 * slope - 1, lowest first.

    It interpolates the values that a quadrature gives at the Chebyshev points.
    """
    nodes, weights = unit_rule(_NUM_NODES)
    max_fall = _MAX_FALL + _FALL_PER_ORDER * k

    def ratio(position: Any) -> Any:
        slope = (1 + position[:, None]) / 2
        psi = ((1 - slope) / _WEIGHT_OF_PSI) ** 2  # This makes the unit of length 1.
        # This is `distance_to_fall` in NumPy, which has float64 even where JAX does not.
        length = 2 * max_fall / (slope + np.sqrt(slope**2 + 4 * psi * max_fall))
        t = length * nodes  # (positions, nodes)
        terms = weights * t ** (k - 1) * np.exp(-t * (slope + psi * t))
        return terms.sum(1) / (terms * t).sum(1)

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(ratio, degree))
