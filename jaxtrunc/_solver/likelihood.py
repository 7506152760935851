"""The mean log-likelihood of the standardised data, whose mean is 0 and mean square 1."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base.elementary import log
from jaxtrunc._numerics.lattice import add_points, split
from jaxtrunc._numerics.quadrature import Moments, Rule, moments
from jaxtrunc._solver.problem import Problem


class Point(NamedTuple):
    """Parameters in z, with the model's moments there."""

    alpha: jax.Array
    psi: jax.Array
    model: Moments

    @property
    def log_likelihood(self) -> jax.Array:
        return -self.psi - self.model.log_normaliser

    @property
    def residual(self) -> tuple[jax.Array, jax.Array]:
        """The sample's two moments less the model's, which is minus the gradient."""
        return -self.model.first, 1 - self.model.second


def evaluate(problem: Problem, alpha: jax.Array, psi: jax.Array, rule: Rule | None = None) -> Point:
    """One quadrature."""
    if (lattice := problem.lattice) is None:
        return Point(alpha, psi, moments(alpha, psi, problem.lower, problem.upper, rule))
    parts = split(alpha, psi, lattice)
    exponent, *means = moments(alpha, psi, *map(lattice.to_z, (parts.left, parts.right)), rule)
    integrals = [jnp.ones_like(exponent), *means]
    (total, *sums), exponent = add_points(alpha, psi, lattice, parts, integrals, exponent)
    inverse = 1 / total
    return Point(alpha, psi, Moments(exponent + log(total), *(x * inverse for x in sums)))


def slope_along(point: Point, alpha_step: jax.Array, psi_step: jax.Array) -> jax.Array:
    """The derivative of the log-likelihood along a step."""
    return -(point.residual[0] * alpha_step + point.residual[1] * psi_step)


def gain(old: Point, new: Point) -> jax.Array:
    """The rise in log-likelihood from `old` to `new`, accurate even where it is flat to rounding.

    For a short step it integrates the gradient, by the trapezoid rule with its end correction.
    """
    step = new.alpha - old.alpha, new.psi - old.psi

    def curvature(point: Point) -> jax.Array:
        in_alpha, mixed, in_psi = point.model.covariance
        return in_alpha * step[0] ** 2 + 2 * mixed * step[0] * step[1] + in_psi * step[1] ** 2

    direct = new.log_likelihood - old.log_likelihood
    integrated = (slope_along(old, *step) + slope_along(new, *step)) / 2
    integrated += (curvature(new) - curvature(old)) / 12
    size = jnp.maximum(curvature(old), curvature(new))
    small = 2 * jnp.finfo(direct.dtype).eps ** 0.5
    return jnp.where((size < small) & (jnp.abs(direct) < small), integrated, direct)
