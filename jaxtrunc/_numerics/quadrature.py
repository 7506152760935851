"""The moments of the kernel on [lower, upper], by fixed Gauss-Legendre nodes in moving windows.

A window is a stretch of the interval that ends at a bound, or where the kernel has become
negligible. So one method serves infinite bounds, bounds far from the vertex, psi = 0 and psi < 0.
Autodiff through it is accurate, because there is no mass where a window cuts the interval.

alpha, psi and the bounds broadcast to one shape, called `batch` here. Only the kernel at the nodes
has further axes, so the work before it and the work after it can each be one pass over the batch.
"""

import decimal
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import select
from jaxtrunc._numerics.elementary import LARGE_BLOCK, exp, log
from jaxtrunc._numerics.parabola import (
    distance_to_fall,
    fall,
    mode_within,
    shift_moments,
    slope_at,
    vertex_within,
)
from jaxtrunc._runtime import fused

# ---- Gauss-Legendre nodes and weights on [0, 1], as NumPy constants ------------------------------

# This is over twice the digits of float64, so the results are rounded only when converted to it.
_DECIMAL_DIGITS = 40


class UnitRule(NamedTuple):
    """The integral of f over [0, 1] is about the sum of `weights * f(nodes)`."""

    nodes: np.ndarray  # (num_nodes,)
    weights: np.ndarray  # (num_nodes,)

    def on_leading_axis(self, dtype: np.dtype, ndim: int) -> "UnitRule":
        """Return this rule in `dtype`, with `ndim` further axes of length 1 to broadcast over."""
        return UnitRule(*(array.astype(dtype).reshape(-1, *(1,) * ndim) for array in self))


@functools.cache
def unit_rule(num_nodes: int) -> UnitRule:
    """Return the rule with this many nodes, in float64."""
    # NumPy's outermost weights are off by 1e-13, just where a steep density has its mass. So its
    # nodes on [-1, 1] are refined in extended precision, and the weights are found from those.
    rough_nodes, _ = np.polynomial.legendre.leggauss(num_nodes)
    with decimal.localcontext(decimal.Context(prec=_DECIMAL_DIGITS)):
        x = np.array([decimal.Decimal(node) for node in rough_nodes])
        value, derivative = _legendre(num_nodes, x)
        x = x - value / derivative  # One Newton step doubles the digits.
        _, derivative = _legendre(num_nodes, x)
        weights = 1 / ((1 - x**2) * derivative**2)
        return UnitRule(((x + 1) / 2).astype(float), weights.astype(float))


def _legendre(degree: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Legendre polynomial and its derivative at x, by Bonnet's recurrence."""
    previous, value = 1, x
    for k in range(2, degree + 1):
        previous, value = value, ((2 * k - 1) * x * value - (k - 1) * previous) / k
    return value, degree * (previous - x * value) / (1 - x**2)


# ---- The quadrature ------------------------------------------------------------------------------

# This many rows are integrated at once: their nodes stay in cache, and there are enough to share
# among cores.
ROWS_PER_CHUNK = 25_000
# A single window takes its powers about the point this far along it. That lies between its start,
# where an exponential has its mass, and its middle, where a Gaussian has it.
_ORIGIN_OF_ONE_WINDOW = 0.12


class Moments(NamedTuple):
    """The log of the kernel's integral, and E z, E z**2, E z**3 and E z**4. Each is (*batch)."""

    log_normaliser: jax.Array
    first: jax.Array
    second: jax.Array
    third: jax.Array
    fourth: jax.Array

    @classmethod
    def from_integrals(
        cls,
        factors: Sequence[jax.Array],
        exponent: jax.Array,
        log: Callable[[jax.Array], jax.Array] = jnp.log,
    ) -> "Moments":
        """Return the moments, where the integral of order k is `factors[k] * exp(exponent)`."""
        mass, *higher_orders = factors
        inverse_mass = 1 / mass
        return cls(exponent + log(mass), *(factor * inverse_mass for factor in higher_orders))

    @property
    def variance(self) -> jax.Array:
        return self.second - self.first**2

    @property
    def covariance(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Var z, Cov(z, z**2) and Var z**2: one value's Fisher information on (alpha, psi)."""
        return self.variance, self.third - self.first * self.second, self.fourth - self.second**2


class QuadratureRule(NamedTuple):
    """How the nodes are laid out. It is a static argument of compiled functions.

    Attributes:
        num_nodes: The number of nodes in each window.
        max_fall: A window ends where the log of the kernel has decreased by this much.
        num_windows: 1 for a window over all the mass, or 2 for one on each side of the vertex. Two
            take more nodes, but serve psi < 0, and lose fewer digits to rounding.
    """

    num_nodes: int
    max_fall: float
    num_windows: int = 2

    @property
    def nodes(self) -> np.ndarray:
        """The nodes t of a window of length 1, measured from the window's origin."""
        origin = _ORIGIN_OF_ONE_WINDOW if self.num_windows == 1 else 0
        return unit_rule(self.num_nodes).nodes - origin

    @property
    def weights(self) -> np.ndarray:
        return unit_rule(self.num_nodes).weights


def rule_for(dtype: np.dtype, order: int = 4, may_be_convex: bool = True) -> QuadratureRule:
    """Return a rule that gives the moments up to `order` to about rounding error."""
    # exp(-46) is 1e-20 and exp(-28) is 7e-13, which leaves room for the factor z**4.
    num_nodes, max_fall = (28, 46.0) if dtype == np.float64 else (18, 28.0)
    if may_be_convex:
        # With psi < 0 the kernel starts steeply and then flattens, which takes more nodes.
        num_nodes, max_fall = num_nodes * 4 // 3, max_fall + 4
    # Each higher power moves the integrand's mass outwards.
    extra_orders = max(order - 4, 0)
    return QuadratureRule(num_nodes + 2 * extra_orders, max_fall + 3 * extra_orders)


def rule_for_steps(dtype: np.dtype, may_be_convex: bool) -> QuadratureRule:
    """Return the rule for the solver's steps, which is faster in float64 with psi >= 0.

    The third and fourth moments only set a step's direction, so an error of 1e-11 will do.
    """
    if dtype == np.float64 and not may_be_convex:
        return QuadratureRule(num_nodes=40, max_fall=38.0, num_windows=1)
    return rule_for(dtype, may_be_convex=may_be_convex)


class Window(NamedTuple):
    """A stretch of z."""

    start: jax.Array
    width: jax.Array  # from the start to the other end, so negative for a window that runs left
    length: jax.Array  # the absolute value of the width


def _one_window(
    alpha: jax.Array, psi: jax.Array, lower: jax.Array, upper: jax.Array, max_fall: float
) -> Window:
    """Return a window around the mode, which starts at the end nearer to it. psi must be >= 0."""
    mode = vertex_within(alpha, psi, lower, upper)
    radius = distance_to_fall(slope_at(alpha, psi, mode), psi, max_fall)
    left = jnp.where(lower > mode - radius, lower, mode - radius)
    right = jnp.where(upper < mode + radius, upper, mode + radius)
    start, end = select(mode - left <= right - mode, (left, right), (right, left))
    width = end - start
    return Window(start, width, jnp.abs(width))


def two_windows(
    alpha: jax.Array, psi: jax.Array, lower: jax.Array, upper: jax.Array, max_fall: float
) -> list[Window]:
    """Return a window on each side of the vertex, which starts where the kernel is highest.

    So they run from the vertex towards the bounds, or with psi < 0 from the bounds towards the
    vertex. If the vertex is outside the bounds, one of them is empty.
    """
    vertex, is_convex = vertex_within(alpha, psi, lower, upper), psi < 0

    def towards(bound: jax.Array, outwards: int) -> Window:
        start, whole_side = jnp.where(is_convex, bound, vertex), outwards * (bound - vertex)
        needed = distance_to_fall(slope_at(alpha, psi, start), psi, max_fall)
        # Unlike `minimum`, this takes the whole side if `needed` is NaN, as it can be for psi < 0.
        length = jnp.where(needed < whole_side, needed, whole_side)
        return Window(start, outwards * jnp.where(is_convex, -length, length), length)

    return [towards(lower, -1), towards(upper, 1)]


class _Panel(NamedTuple):
    """The kernel in a window's own coordinate t, where z = origin + width * t.

    The window's integral over z is `weight` times that of exp(c1*t + c2*t**2) over t, times a
    factor that all the windows share.
    """

    origin: jax.Array
    width: jax.Array
    c1: jax.Array
    c2: jax.Array
    weight: jax.Array


class _Grid(NamedTuple):
    """The panels that cover all the mass, and the log of the factor that they share."""

    panels: list[_Panel]
    exponent: jax.Array

    def total(self, integrals_in_t: Sequence[jax.Array]) -> jax.Array:
        """Return the integral over z, divided by exp(exponent), from each panel's over t."""
        pairs = zip(self.panels, integrals_in_t, strict=True)
        return functools.reduce(jnp.add, (panel.weight * integral for panel, integral in pairs))

    def stacked(self) -> _Panel:
        """Return the panels as arrays of shape (num_windows, *batch)."""
        return jax.tree.map(lambda *arrays: jnp.stack(arrays), *self.panels)


def _make_grid(
    alpha: jax.Array, psi: jax.Array, lower: jax.Array, upper: jax.Array, rule: QuadratureRule
) -> _Grid:
    alpha, psi, lower, upper = jnp.broadcast_arrays(alpha, psi, lower, upper)

    def panel(origin: jax.Array, width: jax.Array, weight: jax.Array) -> _Panel:
        c1, c2 = -slope_at(alpha, psi, origin) * width, -psi * width * width
        return _Panel(origin, width, c1, c2, weight)

    if rule.num_windows == 1:
        start, width, length = _one_window(alpha, psi, lower, upper, rule.max_fall)
        reference = start + _ORIGIN_OF_ONE_WINDOW * width
        panels = [panel(reference, width, length)]
    else:
        reference, panels = mode_within(alpha, psi, lower, upper), []
        for start, width, length in two_windows(alpha, psi, lower, upper, rule.max_fall):
            # The fall from the mode to the start is their distance times the mean slope between
            # them. Unlike `fall`, this form keeps its digits for two bounds of equal height.
            mean_slope = alpha + psi * (start + reference)
            panels.append(panel(start, width, length * jnp.exp(-mean_slope * (start - reference))))
    # This also keeps XLA from computing c1 and c2 again for each node.
    return fused(_Grid(panels, -fall(alpha, psi, reference)))


def _kernel_at_nodes(c1: jax.Array, c2: jax.Array, rule: QuadratureRule) -> jax.Array:
    """Return exp(c1*t + c2*t**2) at each node, on a new first axis."""
    t = rule.nodes.astype(c1.dtype).reshape(-1, *(1,) * c1.ndim)
    return exp((c1[None] + c2[None] * t) * t)


def _integrals_in_t(grid: _Grid, rule: QuadratureRule) -> list[list[jax.Array]]:
    """Return for each panel the integrals of t**k * exp(c1*t + c2*t**2), for k = 0 to 4."""
    weighted_powers = rule.weights * rule.nodes ** np.arange(5)[:, None]
    weighted_powers = weighted_powers.astype(grid.exponent.dtype)

    def by_product(kernel: jax.Array) -> list[jax.Array]:
        # On a CPU, one product with a constant matrix is several times faster than five sums.
        return list(jnp.tensordot(weighted_powers, kernel, 1, precision="highest"))

    def by_sums(kernel: jax.Array) -> list[jax.Array]:
        # An accelerator fuses these sums into one pass, where for a product it would store the
        # values at all the nodes.
        shape = (rule.num_nodes, *(1,) * grid.exponent.ndim)
        return [(row.reshape(shape) * kernel).sum(0) for row in weighted_powers]

    kernels = (_kernel_at_nodes(panel.c1, panel.c2, rule) for panel in grid.panels)
    return [jax.lax.platform_dependent(x, cpu=by_product, default=by_sums) for x in kernels]


def _moments_in_z(grid: _Grid, in_t: list[list[jax.Array]]) -> Moments:
    """Return the moments of z, given the result of `_integrals_in_t`."""
    pairs = zip(in_t, grid.panels, strict=True)
    by_panel = [shift_moments(integrals, panel.origin, panel.width) for integrals, panel in pairs]
    totals = list(map(grid.total, zip(*by_panel, strict=True)))
    return Moments.from_integrals(
        totals, grid.exponent, functools.partial(log, least_size=LARGE_BLOCK)
    )


@functools.partial(jax.jit, static_argnames="rule")
def moments(
    alpha: jax.Array,
    psi: jax.Array,
    lower: jax.Array,
    upper: jax.Array,
    rule: QuadratureRule | None = None,
) -> Moments:
    """Return the moments about z = 0, which are not finite if the integral diverges.

    Central moments taken from them cancel unless z = 0 lies within the mass.
    """
    rule = rule or rule_for(alpha.dtype)
    grid = _make_grid(alpha, psi, lower, upper, rule)
    return _moments_in_z(grid, _integrals_in_t(grid, rule))


@functools.partial(jax.jit, static_argnames="rule")
def moments_and_partial_variance(
    alpha: jax.Array, psi: jax.Array, lower: jax.Array, upper: jax.Array, rule: QuadratureRule
) -> tuple[Moments, jax.Array]:
    """Return `moments`, and V = Var(z**2 - s*z) with s = Cov(z, z**2) / Var z.

    V is the variance of z**2 about its regression line on z. If the mass is in two spikes, z**2 is
    nearly on that line, and the moments lose V to rounding. Within each window, though, the
    distance from the line is a small quadratic in t, whose square is integrated here.
    """
    grid = _make_grid(alpha, psi, lower, upper, rule)
    in_t = _integrals_in_t(grid, rule)
    model = _moments_in_z(grid, in_t)
    variance, covariance, _ = model.covariance
    s = covariance / variance
    intercept = model.second - s * model.first

    def integral_of_square(panel: _Panel, integrals: list[jax.Array]) -> jax.Array:
        # With z = origin + width * t, the distance z**2 - s*z - intercept is d0 + d1*t + d2*t**2.
        d0 = panel.origin * (panel.origin - s) - intercept
        d1 = (2 * panel.origin - s) * panel.width
        d2 = panel.width**2
        coefficients = d0**2, 2 * d0 * d1, d1**2 + 2 * d0 * d2, 2 * d1 * d2, d2**2
        return functools.reduce(jnp.add, map(jnp.multiply, coefficients, integrals))

    mass = grid.total([integrals[0] for integrals in in_t])
    return model, grid.total(list(map(integral_of_square, grid.panels, in_t))) / mass


def weighted_nodes(
    alpha: jax.Array, psi: jax.Array, lower: jax.Array, upper: jax.Array, order: int = 4
) -> tuple[jax.Array, jax.Array]:
    """Return points z and their probabilities, each with shape (2 * num_nodes, *batch).

    The sum of `probabilities * f(z)` over the first axis is E f(z), for a smooth f that grows no
    faster than z**order.
    """
    rule = rule_for(alpha.dtype, order)
    panels = _make_grid(alpha, psi, lower, upper, rule).stacked()
    t, weights = unit_rule(rule.num_nodes).on_leading_axis(alpha.dtype, panels.origin.ndim)
    shape = (rule.num_windows * rule.num_nodes, *panels.origin.shape[1:])
    z = (panels.origin[None] + panels.width[None] * t).reshape(shape)
    mass = weights * _kernel_at_nodes(panels.c1, panels.c2, rule) * panels.weight[None]
    mass = mass.reshape(shape)
    return z, mass / mass.sum(0, keepdims=True)
