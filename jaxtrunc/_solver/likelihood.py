"""The mean log-likelihood of the standardised data, whose mean is 0 and mean square 1."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base.pytree import broadcast
from jaxtrunc._numerics.lattice import sums
from jaxtrunc._numerics.mass import normalised
from jaxtrunc._numerics.quadrature import Moments, moments, rule_for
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


def evaluate(
    problem: Problem,
    alpha: jax.Array,
    psi: jax.Array,
    may_be_convex: bool = True,
    rule: Any = rule_for,
) -> Point:
    """One quadrature, with the rule that `rule` picks; or for counts, one sum."""
    if problem.lattice is None:
        chosen = rule(psi.dtype, may_be_convex=may_be_convex)
        return Point(alpha, psi, moments(alpha, psi, problem.lower, problem.upper, chosen))
    form = "any" if may_be_convex else "concave"
    return Point(alpha, psi, normalised(*sums(*broadcast((alpha, psi, problem.lattice)), 4, form)))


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
