"""Straight lines in the (alpha, psi) of z, and the likelihood's maximum along one.

Each named parameter is constant along such a line, so this is a `Fit`'s constrained maximum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._fit.standardised import Standardised
from jaxtrunc._numerics.search import Proposal, find_root
from jaxtrunc._solver.likelihood import Parameters, Point, slope_along


class Line(NamedTuple):
    """The points `base + t * direction`, for t from `least` on. psi does not fall with t.

    `gradient` is at right angles to the line, on the side where its parameter is larger.
    """

    base: Parameters
    direction: Parameters
    gradient: Parameters
    least: jax.Array

    def at(self, t: jax.Array) -> Parameters:
        return moved(self.base, self.direction, t)


def moved(origin: Parameters, step: Parameters, length: jax.Array) -> Parameters:
    """Return `origin + length * step`."""
    return Parameters(origin.alpha + length * step.alpha, origin.psi + length * step.psi)


def dot(gradient: Parameters, step: Parameters) -> jax.Array:
    return gradient.alpha * step.alpha + gradient.psi * step.psi


def natural_gradient(fit: Standardised, best: Point, gradient: Parameters) -> Parameters:
    """Return the inverse information times a parameter's gradient.

    The constrained maximum moves in that direction as the parameter leaves its estimate. Its
    product with the gradient is n times the variance of that estimate.
    """
    information = best.information
    if fit.psi_mode == "zero":
        return Parameters(gradient.alpha / information.variance, jnp.zeros_like(best.psi))
    in_psi = (gradient.psi - information.slope * gradient.alpha) / information.partial_variance
    return Parameters(gradient.alpha / information.variance - information.slope * in_psi, in_psi)


def highest_on(fit: Standardised, line: Line, start: jax.Array) -> jax.Array:
    """Return the t at which the likelihood is highest on the line, by Newton's method."""
    eps = float(jnp.finfo(start.dtype).eps)

    def propose(t: jax.Array) -> Proposal:
        point = fit.at(*line.at(t))
        slope = slope_along(point, *line.direction)
        curvature = point.information.curvature_along(*line.direction)
        # A curvature can be nearly nil, so the size of the parameters limits the step.
        reach = (1 + jnp.abs(point.alpha) + jnp.abs(point.psi)) / jnp.hypot(*line.direction)
        newton = jnp.clip(slope / curvature, -reach, reach)
        # With all the mass in a spike at a far bound, the curvature is lost to rounding.
        better = t + jnp.where(curvature > 0, newton, jnp.sign(slope) * reach)
        # A point with no likelihood is outside the family, which lies towards a larger psi.
        better = jnp.where(jnp.isnan(slope), t + reach, better)
        # The end of the line is tried when the step points past it.
        is_at_least = (t == line.least) & (slope <= 0)
        is_close = is_at_least | (slope**2 < eps * curvature)
        return Proposal(slope < 0, jnp.maximum(better, line.least), is_close)

    infinity = jnp.full_like(start, jnp.inf)
    start = jnp.maximum(start, line.least)
    return find_root(propose, start, line.least - 1, infinity, fit.is_usable)
