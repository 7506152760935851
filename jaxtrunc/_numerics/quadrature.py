"""Moments of exp(-alpha*z - psi*z**2) on [lower, upper], by a fixed grid in a moving window.

The interval is split at the vertex into two monotone pieces. Each gets Gauss-Legendre nodes from
its high end to where the density is negligible, which covers infinite bounds, far tails, psi = 0
and psi < 0 alike. Autodiff through it is accurate, because the window's cut ends hold no mass.
"""

import decimal
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._numerics.parabola import fall, highest_point, vertex_within


class Rule(NamedTuple):
    """The nodes of each piece, and the drop in log-density at which its window ends."""

    size: int
    drop: float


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


@functools.cache
def unit_nodes(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    # NumPy's outermost weights are off by 1e-13, just where a steep density has its mass. One
    # Newton step on the Legendre polynomial in extended precision mends them.
    with decimal.localcontext(decimal.Context(prec=40)):
        x = np.array([decimal.Decimal(x) for x in np.polynomial.legendre.leggauss(size)[0]])
        slope = x
        for _ in range(2):
            previous, value = 1, x
            for k in range(2, size + 1):
                previous, value = value, ((2 * k - 1) * x * value - (k - 1) * previous) / k
            slope = size * (previous - x * value) / (1 - x**2)
            x = x - value / slope
        return ((x + 1) / 2).astype(float), (1 / ((1 - x**2) * slope**2)).astype(float)


class _Grid(NamedTuple):
    """Node t in [0, 1] of a piece is at start + width * t. The pieces are on a leading axis."""

    start: jax.Array
    width: jax.Array
    density: jax.Array  # at the nodes, on a further leading axis, relative to the piece's start
    weight: jax.Array  # the piece's length times its starting density, relative to the peak
    log_peak: jax.Array


def _lay_grid(
    alpha: jax.Array, psi: jax.Array, lower: jax.Array, upper: jax.Array, rule: Rule
) -> _Grid:
    alpha, psi, lower, upper = jnp.broadcast_arrays(alpha, psi, lower, upper)
    peak = highest_point(alpha, psi, lower, upper)
    split = vertex_within(alpha, psi, lower, upper)[None]
    bounds = jnp.stack([lower, upper])
    outward = np.array([-1, 1], alpha.dtype).reshape(2, *(1,) * alpha.ndim)
    log_peak = -fall(alpha, psi, peak)
    alpha, psi, peak = alpha[None], psi[None], peak[None]

    is_convex = psi < 0
    start = jnp.where(is_convex, bounds, split)
    direction = jnp.where(is_convex, -outward, outward)
    slope = direction * (alpha + 2 * psi * start)
    length = outward * (bounds - split)
    # Where fall() equals the drop; NaN, and so not chosen, if it never does.
    reach = 2 * rule.drop / (jnp.abs(slope) + jnp.sqrt(slope**2 + 4 * psi * rule.drop))
    length = jnp.where(reach < length, jax.lax.stop_gradient(reach), length)

    # This is -fall() at each node. As a product, XLA does not redo the lines above for each one.
    basis = (unit_nodes(rule.size)[0][:, None] ** [1, 2]).astype(alpha.dtype)
    coefficients = -jnp.stack([slope * length, psi * length * length])
    density = jnp.exp(jnp.tensordot(basis, coefficients, 1, precision="highest"))
    height = jnp.exp(-fall(alpha + 2 * psi * peak, psi, start - peak))
    return _Grid(start, direction * length, density, length * height, log_peak)


@functools.partial(jax.jit, static_argnames="may_be_convex")
def moments(
    alpha: jax.Array, psi: jax.Array, lower: jax.Array, upper: jax.Array, may_be_convex: bool = True
) -> Moments:
    """The moments about z = 0, which should lie within the mass. NaN if the integral diverges."""
    rule = rule_for(alpha.dtype, may_be_convex=may_be_convex)
    grid = _lay_grid(alpha, psi, lower, upper, rule)
    nodes, weights = unit_nodes(rule.size)
    powers = (weights * nodes ** np.arange(5)[:, None]).astype(alpha.dtype)
    # One product with a constant matrix is several times faster than five sums.
    in_t = jnp.tensordot(powers, grid.density, 1, precision="highest")

    # From powers of t to powers of z = start + width * t, one factor of z at a time.
    terms = list(in_t)
    in_z = []
    for _ in range(5):
        left, right = grid.weight * terms[0]
        in_z.append(left + right)
        terms = [grid.start * terms[j] + grid.width * terms[j + 1] for j in range(len(terms) - 1)]
    total, *sums = in_z
    inverse = 1 / total
    return Moments(grid.log_peak + jnp.log(total), *(value * inverse for value in sums))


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
    mass = (weights * grid.density * grid.weight[None]).reshape(shape)
    return points, mass / mass.sum(0, keepdims=True)


def convex_pieces(
    alpha: jax.Array, psi: jax.Array, lower: jax.Array, upper: jax.Array, drop: float
) -> tuple[jax.Array, jax.Array]:
    """For psi < 0, a start and a signed width from each bound inwards, on a leading axis."""
    start = jnp.stack([lower, upper])
    width = vertex_within(alpha, psi, lower, upper)[None] - start
    slope = alpha[None] + 2 * psi[None] * start
    reach = 2 * drop / (jnp.abs(slope) + jnp.sqrt(slope**2 + 4 * psi[None] * drop))
    return start, jnp.where(reach < jnp.abs(width), reach * jnp.sign(width), width)
