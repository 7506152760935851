"""Barndorff-Nielsen's r* = r + log(u / r) / r, which is nearly normal even in small samples.

r is the signed root of the likelihood ratio. Each parameter is constant along a straight line in
(alpha, psi). So u is the distance of the maximum from that line, times the root of the
information's determinant at the maximum over the information along the line at the line's maximum.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.pytree import broadcast, select
from jaxtrunc._fit.standardised import Standardised
from jaxtrunc._numerics.roots import Proposal, find_root
from jaxtrunc._solver.likelihood import Point, gain, slope_along

Pair = tuple[jax.Array, jax.Array]

# The correction is of order 1 / sqrt(n). Beyond this multiple of that, it is rounding error.
_LARGEST_CORRECTION = 30.0


class _Line(NamedTuple):
    """The points `base + t * direction`, for t above `least`."""

    base: Pair
    direction: Pair
    least: jax.Array
    start: jax.Array

    def at(self, t: jax.Array) -> Pair:
        return self.base[0] + t * self.direction[0], self.base[1] + t * self.direction[1]


def adjusted_root_at_zero(fit: Standardised) -> jax.Array:
    """r* for the hypothesis psi = 0."""
    best, zero = fit.best(), jnp.zeros_like(fit.psi)
    null = fit.at(fit.exponential(), zero)
    root = jnp.sign(fit.psi) * _root(fit, best, null)
    # Near r = 0 the correction is 0 / 0. It is smooth, so take it a little way off.
    least = _least_root(root)
    is_near = jnp.abs(root) < least
    psi = fit.psi + least * jnp.sqrt(_spread(best, (zero, zero + 1)) / fit.n)
    beside = fit.at(fit.ridge(psi, fit.alpha, is_near & fit.is_usable), psi)
    point, sign = select(is_near, (beside, -1.0), (null, jnp.sign(fit.psi)))
    return root + sign * _correction(fit, best, point, (zero + 1, zero), _root(fit, best, point))


def adjusted_ends(
    fit: Standardised, deviate: jax.Array, parameter: Literal["alpha", "psi", "mu"]
) -> jax.Array:
    """The two values in y, on a first axis, at which r* is plus and minus the deviate."""
    side = np.array([-1, 1], deviate.dtype).reshape(2, *(1,) * fit.n.ndim)
    fit, best, side, deviate = broadcast((fit, fit.best(), jnp.asarray(side), deviate))
    zero, mean, std = jnp.zeros_like(side), fit.units.mean, fit.units.std
    floor, infinity = jnp.where(fit.may_be_convex, -jnp.inf, zero), zero + jnp.inf
    # Each parameter is a function of a number s, which is 0 at the maximum and names a line.
    if parameter == "mu":  # an angle, which stays finite at psi = 0
        angle, quarter = jnp.arctan2(-fit.alpha / 2, fit.psi), float(np.pi / 2)
        radius = jnp.hypot(fit.alpha / 2, fit.psi)

        def line(s: jax.Array) -> _Line:
            direction = -2 * jnp.sin(angle + s), jnp.maximum(jnp.cos(angle + s), 0)
            return _Line((zero, zero), direction, zero, radius)

        rate = -fit.psi / (2 * radius**2), fit.alpha / (2 * radius**2)
        s = _solve(fit, best, line, rate, jnp.maximum(quarter - side * angle, 0), side, deviate)
        shift = jnp.where(jnp.isinf(s), s, jnp.tan(angle + s))
        return fit.units.origin + (fit.units.offset + std * shift)
    if parameter == "psi":

        def line(s: jax.Array) -> _Line:
            return _Line((fit.alpha, fit.psi + s), (zero + 1, zero), -infinity, zero)

        limit = jnp.where(side < 0, fit.psi - floor, infinity)
        s = _solve(fit, best, line, (zero, zero + 1), limit, side, deviate)
        return jnp.maximum(fit.psi + s, floor) / std / std
    tilt = zero if fit.mode == "zero" else 2 * mean / std

    def line(s: jax.Array) -> _Line:
        return _Line((fit.alpha + s, fit.psi), (tilt, zero + 1), floor - fit.psi, zero)

    s = _solve(fit, best, line, (zero + 1, -tilt), infinity, side, deviate)
    return fit.units.parameters(fit.alpha + s, fit.psi).natural()[0]


def _solve(
    fit: Standardised,
    best: Point,
    line_of: Callable[[jax.Array], _Line],
    rate: Pair,
    limit: jax.Array,
    side: jax.Array,
    deviate: jax.Array,
) -> jax.Array:
    """The s on each side where |r*| is the deviate; infinite if that is not within `limit`.

    `rate` is the gradient of s at the maximum.
    """
    tolerance = float(jnp.finfo(side.dtype).eps) ** 0.4
    spread = 1 / best.model.variance if fit.mode == "zero" else _spread(best, rate)
    wald = jnp.sqrt(spread / fit.n)
    # On the boundary the maximum is not a stationary point, so r is left as it is.
    is_regular = (fit.psi != 0) | fit.may_be_convex | (fit.mode == "zero")

    def propose(distance: jax.Array) -> Proposal:
        line = line_of(side * distance)
        t = jnp.zeros_like(side) if fit.mode == "zero" else _highest_on(fit, line)
        place, motion = jax.jvp(lambda s: line_of(s).at(t), (side * distance,), (side,))
        point = fit.at(*place)
        root = _root(fit, best, point)
        correction = _correction(fit, best, point, line.direction, root)
        excess = root + jnp.where(is_regular & (root > _least_root(root)), correction, 0) - deviate
        slope = -fit.n * slope_along(point, *motion) / root
        better = jnp.where(slope > 0, distance - excess / slope, 4 * distance)
        is_close = jnp.abs(excess) < tolerance
        better = jnp.where(is_close, distance, jnp.minimum(better, 4 * distance))
        # A step past the limit stops just short of it, and from there ends the search.
        is_last = (distance >= edge) & (excess < 0)
        better = jnp.where(is_last, limit, jnp.minimum(better, edge))
        return Proposal(~(excess <= 0), better, is_close | is_last)

    edge = limit * (1 - tolerance)
    is_active = fit.is_usable & (limit > 4 * jnp.finfo(side.dtype).eps)
    start = jnp.minimum(jnp.where(wald > 0, deviate * wald, 1), limit / 2)
    distance = find_root(propose, start, jnp.zeros_like(start), limit, is_active)
    return side * jnp.where(is_active & ~(distance >= limit), distance, jnp.inf)


def _highest_on(fit: Standardised, line: _Line) -> jax.Array:
    eps = float(jnp.finfo(line.start.dtype).eps)

    def propose(t: jax.Array) -> Proposal:
        point = fit.at(*line.at(t))
        slope, curvature = slope_along(point, *line.direction), _along(point, line.direction)
        reach = (1 + jnp.abs(point.alpha) + jnp.abs(point.psi)) / jnp.hypot(*line.direction)
        better = t + jnp.clip(slope / curvature, -reach, reach)
        is_at_least = (t == line.least) & (slope <= 0)
        better = jnp.where(jnp.isnan(slope), t + reach, better)  # the domain is at a larger psi
        # The end of the line is tried when the step points past it.
        is_close = is_at_least | (slope**2 < eps * curvature)
        return Proposal(slope < 0, jnp.maximum(better, line.least), is_close)

    infinity = jnp.full_like(line.start, jnp.inf)
    return find_root(propose, line.start, line.least - 1, infinity, fit.is_usable)


def _along(point: Point, direction: Pair) -> jax.Array:
    """One value's information along a direction."""
    return point.information.along(*direction)


def _determinant(point: Point) -> jax.Array:
    return point.information.variance * point.information.partial_variance


def _spread(best: Point, gradient: Pair) -> jax.Array:
    """n times the variance of a function of the estimates that has this gradient."""
    return _along(best, (gradient[1], -gradient[0])) / _determinant(best)


def _root(fit: Standardised, best: Point, point: Point) -> jax.Array:
    return jnp.sqrt(2 * fit.n * jnp.maximum(-gain(best, point), 0))


def _least_root(like: jax.Array) -> float:
    return 2e-3 if like.dtype == np.float64 else 0.1


def _correction(
    fit: Standardised, best: Point, point: Point, direction: Pair, root: jax.Array
) -> jax.Array:
    """|r*| - |r|, where `point` is the maximum on a line in this direction."""
    gap = point.alpha - best.alpha, point.psi - best.psi
    if fit.mode == "zero":
        u = jnp.abs(gap[0]) * jnp.sqrt(fit.n * best.model.variance)
    else:
        across = jnp.abs(gap[0] * direction[1] - gap[1] * direction[0])
        u = across * jnp.sqrt(fit.n * _determinant(best) / _along(point, direction))
    largest = _LARGEST_CORRECTION * jax.lax.rsqrt(fit.n)
    return jnp.nan_to_num(jnp.clip(jnp.log(u / root) / root, -largest, largest))
