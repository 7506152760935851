"""The projected Newton step: the maximum of the quadratic model, over psi >= 0."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._regression import tolerances
from jaxtrunc._regression.linear_algebra import eigh, inverse_cholesky, solve_factored
from jaxtrunc._regression.objective import PSI
from jaxtrunc._regression.products import product


class NewtonStep(NamedTuple):
    """The step from one point, and what solving for it has shown.

    Attributes:
        direction: The step, of shape (k,). It is NaN unless the information is positive definite
            at a fixed psi.
        pivots: The curvature in each parameter once the earlier ones have adjusted to it. All k
            are positive if and only if the likelihood is concave here.
    """

    direction: jax.Array
    pivots: jax.Array


def newton_step(
    information: jax.Array, gradient: jax.Array, is_pinned: Any, psi: jax.Array | None = None
) -> NewtonStep:
    """Solve `information @ direction = gradient`, by eliminating all parameters but psi.

    Args:
        information: Minus the Hessian of the log-likelihood, of shape (k, k).
        gradient: Its gradient, of shape (k,).
        is_pinned: Whether psi stays where it is.
        psi: If given, the step stops at psi = 0, and the other parameters are the best for that.
    """
    inverse_factor = inverse_cholesky(information[:PSI, :PSI])
    at_fixed_psi = solve_factored(inverse_factor, gradient[:PSI])
    per_psi = solve_factored(inverse_factor, information[:PSI, PSI])
    # What remains is an equation in psi alone, whose curvature is the Schur complement.
    psi_curvature = information[PSI, PSI] - product(information[PSI, :PSI], per_psi)
    psi_slope = gradient[PSI] - product(per_psi, gradient[:PSI])
    # Dividing by the absolute curvature makes the step run uphill even where that is negative.
    psi_step = psi_slope / jnp.where(is_pinned, 1, jnp.abs(psi_curvature))
    psi_step = jnp.where(is_pinned, 0, psi_step)
    if psi is not None:
        psi_step = jnp.maximum(psi_step, -psi)
    psi_pivot = jnp.where(is_pinned, jnp.inf, psi_curvature)
    pivots = jnp.append(1 / jnp.diag(inverse_factor) ** 2, psi_pivot)
    return NewtonStep(jnp.append(at_fixed_psi - per_psi * psi_step, psi_step), pivots)


def made_positive(information: jax.Array) -> jax.Array:
    """Return the information with each eigenvalue made positive, so that a step runs uphill."""
    size = jnp.sqrt(jnp.abs(jnp.diag(information)))
    size = size[None] * size[:, None]
    values, vectors = eigh(information / size)
    least = tolerances.negligible(float(jnp.finfo(values.dtype).eps))
    return product(vectors * jnp.maximum(jnp.abs(values), least)[None], vectors.T) * size
