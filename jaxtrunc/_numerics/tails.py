"""The integrals of t**k * exp(-slope*t - psi*t**2) over t > 0, for slope >= 0 and psi >= 0.

In a suitable unit of length they depend on one number in [0, 1], which runs from a half bell to an
exponential. The ratio of the two highest orders is a polynomial in it, and integration by parts
gives the rest as sums of positive terms. So there is no branch between the centre and the far tail.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._numerics.elementary import polynomial
from jaxtrunc._numerics.gauss_legendre import unit_nodes
from jaxtrunc._runtime.derivatives import with_derivative

# The unit is 1 / (slope + _BALANCE * sqrt(psi)). This value needs the fewest terms.
_BALANCE = 5.0


# Under jit the long polynomial is traced once for both ends of an interval.
@functools.partial(jax.jit, static_argnames="order")
def tail_integrals(
    slope: jax.Array, psi: jax.Array, root_psi: jax.Array, height: jax.Array, order: int
) -> list[jax.Array]:
    """For k from 0 to `order`, each times `height`."""
    unit = 1 / (slope + _BALANCE * root_psi)
    slope, psi = slope * unit, psi * unit * unit
    highest = max(order, 1)
    degree = (24 if slope.dtype == np.float64 else 10) + 2 * (order > 2)
    scaled = [1.0, 1 / polynomial(_coefficients(highest, degree), 2 * slope - 1)]
    for k in range(highest - 1, 0, -1):
        scaled.insert(0, (slope * scaled[0] + 2 * psi * scaled[1]) * (1 / k))
    size = height / (slope * scaled[0] + 2 * psi * scaled[1])
    return [size * value * unit ** (k + 1) for k, value in enumerate(scaled[: order + 1])]


def _powers_jvp(order: int, primals: Any, tangents: Any) -> Any:
    powers = tail_powers(primals[0], primals[1], order + 2)
    changes = [-powers[k + 1] * tangents[0] - powers[k + 2] * tangents[1] for k in range(order + 1)]
    return powers[: order + 1], changes


@with_derivative(_powers_jvp, static=(2,))
def tail_powers(slope: jax.Array, psi: jax.Array, order: int) -> list[jax.Array]:
    """`tail_integrals` of height one, differentiable through psi = 0."""
    return tail_integrals(slope, psi, jnp.sqrt(psi), jnp.ones_like(psi), order)


@functools.cache
def _coefficients(k: int, degree: int) -> np.ndarray:
    """For order k - 1 over order k, through the quadrature's values at Chebyshev points."""
    nodes, weights = unit_nodes(64)
    drop = 46 + 3 * k

    def ratio(position: Any) -> Any:
        slope = (1 + position[:, None]) / 2
        psi = ((1 - slope) / _BALANCE) ** 2
        reach = 2 * drop / (slope + np.sqrt(slope**2 + 4 * psi * drop))
        t = reach * nodes
        terms = weights * t ** (k - 1) * np.exp(-t * (slope + psi * t))
        return terms.sum(1) / (terms * t).sum(1)

    return np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(ratio, degree))
