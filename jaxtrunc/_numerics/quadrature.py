"""Moments of exp(-alpha*z - psi*z**2) on [lower, upper], by a fixed grid in a moving window.

Gauss-Legendre nodes cover the interval only as far as the density is not negligible, which serves
infinite bounds, far tails, psi = 0 and psi < 0 alike. Autodiff through it is accurate, because the
window's cut ends hold no mass.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.pytree import select
from jaxtrunc._numerics.gauss_legendre import unit_nodes
from jaxtrunc._numerics.parabola import fall, highest_point, reach, shifted, vertex_within

# Rows integrated at once: their nodes stay in cache, and there are enough to share among cores.
ROWS_PER_CHUNK = 25_000
# Between the start, where an exponential has its mass, and the middle, where a bell has it.
_CENTRE_OF_ONE_WINDOW = 0.12


class Rule(NamedTuple):
    """The nodes of each window, and the drop in log-density at which it ends."""

    size: int
    drop: float
    # One window over the whole peak, or one on each side of the vertex. Two take more nodes, but
    # serve psi < 0, and lose fewer digits to rounding.
    windows: int = 2

    @property
    def nodes(self) -> np.ndarray:
        """On a unit window, measured from where the mass usually lies."""
        return unit_nodes(self.size)[0] - (_CENTRE_OF_ONE_WINDOW if self.windows == 1 else 0)


class Moments(NamedTuple):
    """The log of the integral, and E z, E z**2, E z**3 and E z**4."""

    log_normaliser: jax.Array
    first: jax.Array
    second: jax.Array
    third: jax.Array
    fourth: jax.Array

    @property
    def variance(self) -> jax.Array:
        return self.second - self.first**2

    @property
    def covariance(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Var z, Cov(z, z**2) and Var z**2: one value's Fisher information on (alpha, psi)."""
        return self.variance, self.third - self.first * self.second, self.fourth - self.second**2


def rule_for(dtype: np.dtype, order: int = 4, may_be_convex: bool = True) -> Rule:
    """A rule that gives moments up to `order` to about rounding error."""
    size, drop = (28, 46.0) if dtype == np.float64 else (18, 28.0)
    if may_be_convex:  # such a piece starts steeply and flattens, which takes more nodes
        size, drop = size * 4 // 3, drop + 4
    extra = max(order - 4, 0)  # a higher power moves the integrand's peak outwards
    return Rule(size + 2 * extra, drop + 3 * extra)


def rule_for_steps(dtype: np.dtype, may_be_convex: bool) -> Rule:
    """A faster rule, where the third and fourth moments only steer and need just 1e-11."""
    if dtype == np.float64 and not may_be_convex:
        return Rule(40, 38.0, windows=1)
    return rule_for(dtype, may_be_convex=may_be_convex)


class _Grid(NamedTuple):
    """Node t of a window is at start + width * t. The windows are on a leading axis."""

    start: jax.Array
    width: jax.Array
    coefficients: jax.Array  # of t and t**2 in the log-density, on a further leading axis
    weight: jax.Array  # the window's length times the density at `start`, over exp(log_unit)
    log_unit: jax.Array


def _one_window(
    alpha: jax.Array, psi: jax.Array, lower: jax.Array, upper: jax.Array, drop: float
) -> tuple[jax.Array, jax.Array]:
    """For psi >= 0, a start and a signed width, from the end that is nearer the peak."""
    peak = vertex_within(alpha, psi, lower, upper)
    length = reach(alpha + 2 * psi * peak, psi, drop)
    left = jnp.where(lower > peak - length, lower, peak - length)
    right = jnp.where(upper < peak + length, upper, peak + length)
    start, end = select(peak - left <= right - peak, (left, right), (right, left))
    return start[None], (end - start)[None]


def two_windows(
    alpha: jax.Array, psi: jax.Array, lower: jax.Array, upper: jax.Array, drop: float
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """On each side of the vertex, the high end, a direction downhill, and a length."""
    split = vertex_within(alpha, psi, lower, upper)[None]
    bounds = jnp.stack([lower, upper])
    outward = np.array([-1, 1], alpha.dtype).reshape(2, *(1,) * alpha.ndim)
    start, direction = select(psi[None] < 0, (bounds, -outward), (split, outward))
    length = outward * (bounds - split)
    enough = reach(alpha[None] + 2 * psi[None] * start, psi[None], drop)
    return start, direction, jnp.where(enough < length, enough, length)


def _lay_grid(
    alpha: jax.Array, psi: jax.Array, lower: jax.Array, upper: jax.Array, rule: Rule
) -> _Grid:
    alpha, psi, lower, upper = jnp.broadcast_arrays(alpha, psi, lower, upper)
    if rule.windows == 1:
        start, width = _one_window(alpha, psi, lower, upper, rule.drop)
        start += _CENTRE_OF_ONE_WINDOW * width
        weight, log_unit = jnp.abs(width), -fall(alpha, psi, start[0])
    else:
        start, direction, length = two_windows(alpha, psi, lower, upper, rule.drop)
        peak = highest_point(alpha, psi, lower, upper)
        # This is fall() from the peak, in a form that keeps its digits for ends of equal height.
        mean_slope = alpha[None] + psi[None] * (start + peak[None])
        height = jnp.exp(-mean_slope * (start - peak[None]))
        width, weight, log_unit = direction * length, length * height, -fall(alpha, psi, peak)

    slope = alpha[None] + 2 * psi[None] * start
    coefficients = -jnp.stack([slope * width, psi[None] * width * width])
    return _Grid(start, width, coefficients, weight, log_unit)


def _density(coefficients: jax.Array, rule: Rule) -> jax.Array:
    """At the nodes, on a new first axis, relative to that at the window's start."""
    # As a product, XLA does not compute the coefficients again for each node.
    basis = (rule.nodes[:, None] ** [1, 2]).astype(coefficients.dtype)
    return jnp.exp(jnp.tensordot(basis, coefficients, 1, precision="highest"))


@functools.partial(jax.jit, static_argnames="rule")
def moments(
    alpha: jax.Array, psi: jax.Array, lower: jax.Array, upper: jax.Array, rule: Rule | None = None
) -> Moments:
    """The moments about z = 0, which should lie within the mass. NaN if the integral diverges."""
    rule = rule or rule_for(alpha.dtype)
    grid = _lay_grid(alpha, psi, lower, upper, rule)
    return _moments_in_z(grid, _integrals_in_t(grid, rule))


@functools.partial(jax.jit, static_argnames="rule")
def moments_and_partial_variance(
    alpha: jax.Array, psi: jax.Array, lower: jax.Array, upper: jax.Array, rule: Rule
) -> tuple[Moments, jax.Array]:
    """`moments`, and the variance of z**2 about its regression line on z.

    If the mass is in two spikes, z**2 is nearly on that line, and the moments lose this variance to
    rounding. Within each window, though, the distance from the line is a small quadratic in t.
    """
    grid = _lay_grid(alpha, psi, lower, upper, rule)
    in_t = _integrals_in_t(grid, rule)
    model = _moments_in_z(grid, in_t)
    variance, covariance, _ = model.covariance
    slope = covariance / variance
    intercept = model.second - slope * model.first
    # z**2 - slope * z - intercept = c0 + c1 * t + c2 * t**2, for z = start + width * t.
    c0 = grid.start * (grid.start - slope[None]) - intercept[None]
    c1, c2 = (2 * grid.start - slope[None]) * grid.width, grid.width**2
    of_square = c0**2, 2 * c0 * c1, c1**2 + 2 * c0 * c2, 2 * c1 * c2, c2**2
    integral = sum(c * power for c, power in zip(of_square, in_t, strict=True))
    return model, _over_windows(grid, integral) / _over_windows(grid, in_t[0])


def _integrals_in_t(grid: _Grid, rule: Rule) -> list[jax.Array]:
    """Those of t**0 to t**4 over each window, in units of its weight."""
    dtype = grid.start.dtype
    powers = (unit_nodes(rule.size)[1] * rule.nodes ** np.arange(5)[:, None]).astype(dtype)

    def by_products(coefficients: jax.Array) -> list[jax.Array]:
        # On a CPU, one product with a constant matrix is several times faster than five sums.
        return list(jnp.tensordot(powers, _density(coefficients, rule), 1, precision="highest"))

    def by_sums(coefficients: jax.Array) -> list[jax.Array]:
        # An accelerator fuses these into one kernel, where for a product it would store the nodes.
        shape = (rule.size, *(1,) * grid.start.ndim)
        t = rule.nodes.astype(dtype).reshape(shape)
        density = jnp.exp(t * (coefficients[:1] + t * coefficients[1:]))
        return [(power.reshape(shape) * density).sum(0) for power in powers]

    return jax.lax.platform_dependent(grid.coefficients, cpu=by_products, default=by_sums)


def _over_windows(grid: _Grid, integrals: Any) -> jax.Array:
    return functools.reduce(jnp.add, grid.weight * integrals)


def _moments_in_z(grid: _Grid, in_t: list[jax.Array]) -> Moments:
    total, *sums = (_over_windows(grid, x) for x in shifted(in_t, grid.start, grid.width))
    inverse = 1 / total
    return Moments(grid.log_unit + jnp.log(total), *(value * inverse for value in sums))


def weighted_nodes(
    alpha: jax.Array, psi: jax.Array, lower: jax.Array, upper: jax.Array, order: int = 4
) -> tuple[jax.Array, jax.Array]:
    """Points and probabilities, on a leading axis, for the expectation of any smooth function."""
    rule = rule_for(alpha.dtype, order)
    grid = _lay_grid(alpha, psi, lower, upper, rule)
    t, weights = (
        column.astype(alpha.dtype).reshape(-1, *(1,) * grid.start.ndim)
        for column in unit_nodes(rule.size)
    )
    shape = (2 * rule.size, *grid.start.shape[1:])
    points = (grid.start[None] + grid.width[None] * t).reshape(shape)
    mass = (weights * _density(grid.coefficients, rule) * grid.weight[None]).reshape(shape)
    return points, mass / mass.sum(0, keepdims=True)
