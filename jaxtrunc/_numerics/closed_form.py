"""The formulas for the integrals of t**k * exp(-slope*t - psi*t**2), where t = 0 is the mode.

A long interval is made of tails and, if it holds the vertex, the whole Gaussian. Over a short one
those would cancel, so it takes a series or a few nodes. With psi < 0 no tail has an integral, so a
long interval takes the quadrature's nodes.

Everything is elementwise, and a list of results holds the orders k = 0 to `order`. Nothing here is
meant to be differentiated: `mass` has the derivative rules.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.pytree import select
from jaxtrunc._numerics.gauss_legendre import unit_rule
from jaxtrunc._numerics.half_line import tail_integrals
from jaxtrunc._numerics.parabola import fall, shift_moments, slope_at
from jaxtrunc._numerics.quadrature import rule_for, two_windows
from jaxtrunc._numerics.reduction import reduce_axis
from jaxtrunc._runtime.control_flow import any_lane, cond


class End(NamedTuple):
    """One end of an interval."""

    t: jax.Array
    inwards: jax.Array | float  # the direction into the interval: 1 at its left end, else -1


def integrals_between(
    slope: jax.Array,
    psi: jax.Array,
    left: jax.Array,
    right: jax.Array,
    width: jax.Array,
    order: int,
    may_be_convex: bool,
    log_height: Any = 0.0,
) -> list[jax.Array]:
    """Return the integrals from t = left to t = right, each by the formula that suits it.

    `width` is right - left, without the rounding of either. The result is multiplied by
    exp(log_height), which may differ from 1 only if `order` is 0 and `may_be_convex` is false.
    """
    ends = End(left, inwards=1.0), End(right, inwards=-1.0)
    if_concave = integrals_by_tails(slope, psi, ends, order, log_height)

    def with_convex_rows() -> list[jax.Array]:
        if_convex = _by_two_windows(slope, psi, left, right, order)
        return [jnp.where(psi < 0, *pair) for pair in zip(if_convex, if_concave, strict=True)]

    if_long = if_concave
    if may_be_convex:
        if_long = cond(any_lane(psi < 0), with_convex_rows, lambda: if_concave)

    short_fall, num_nodes = _limits_of_short(order, width.dtype)
    if order == 0:
        if_short = [_mass_by_series(slope, psi, left, width, log_height)]
    else:
        if_short = _by_nodes(slope, psi, left, width, num_nodes, order)
    # The fall across the interval is the width times the mean of the slopes at its ends. With
    # their absolute values this also bounds the rise and fall around a vertex.
    sum_of_slopes = sum(jnp.abs(slope_at(slope, psi, end.t)) for end in ends)
    is_short = width * sum_of_slopes < 2 * short_fall
    return select(is_short, if_short, if_long)


def _limits_of_short(order: int, dtype: np.dtype) -> tuple[float, int]:
    """Return the fall below which an interval is short, and how many nodes it then needs."""
    # Two tails cancel more at a higher order, so there the nodes must serve longer intervals.
    short_fall, num_nodes = (1.0, 8) if order <= 2 else (2.5, 10 + order // 2)
    return short_fall, num_nodes if dtype == np.float64 else num_nodes * 2 // 3


def integrals_by_tails(
    slope: jax.Array, psi: jax.Array, ends: Sequence[End], order: int, log_height: Any = 0.0
) -> list[jax.Array]:
    """Return the integrals over an interval with these ends, times exp(log_height), for psi >= 0.

    An infinite end adds nothing, and may be left out. From each end a tail runs the way the kernel
    decays. One that runs inwards is added, and one that runs outwards is subtracted. If all run
    outwards, the interval holds the vertex, and they are subtracted from the whole Gaussian.
    """
    sqrt_psi = jnp.sqrt(psi)
    totals: list[Any] = [0.0] * (order + 1)
    holds_vertex = True
    for end in ends:
        # At an infinite end with psi = 0, the formula for the slope would give 0 * inf.
        slope_at_end = jnp.where(psi == 0, slope, slope_at(slope, psi, end.t))
        runs_inwards = end.inwards * slope_at_end > 0
        holds_vertex &= ~runs_inwards
        height = jnp.exp(log_height - fall(slope, psi, end.t))
        tail = tail_integrals(jnp.abs(slope_at_end), psi, sqrt_psi, height, order)
        # An odd power of t - end.t also takes the sign of the tail's direction, which is
        # sign * end.inwards. The two factors of `sign` cancel.
        sign = jnp.where(runs_inwards, 1.0, -1.0)
        about_end = [value * (end.inwards if k % 2 else sign) for k, value in enumerate(tail)]
        for k, value in enumerate(shift_moments(about_end, end.t)):
            totals[k] += jnp.where(tail[0] > 0, value, 0)  # An infinite end's value is NaN.

    # The Gaussian's vertex is at t = 0, so its odd integrals vanish. The even ones are
    # sqrt(2 * pi) * sigma**(k + 1) * 1 * 3 * ... * (k - 1).
    sigma = jnp.where(holds_vertex, 0.5**0.5 / sqrt_psi, 0)
    gaussian = (2 * np.pi) ** 0.5 * sigma * jnp.exp(jnp.asarray(log_height, psi.dtype))
    for k in range(0, order + 1, 2):
        totals[k] += gaussian
        gaussian *= (k + 1) * sigma * sigma
    return list(map(jnp.asarray, totals))


def _mass_by_series(
    slope: jax.Array, psi: jax.Array, left: jax.Array, width: jax.Array, log_height: Any
) -> jax.Array:
    """Return a short interval's integral of order 0, times exp(log_height).

    This takes one exponential, where `_by_nodes` takes one for each node.

    With u running from -1 to 1 across the interval, the kernel is its middle value times
    exp(-a*u - b*u**2), where |a| < 1/2 and |b| < 1/4. Expand exp(-a*u) and integrate by parts:
    the mean over u is exp(-b) times the sum of Q_j * (a**2 / 2)**j / j!, where
    Q_j = 1 / (1 * 3 * ... * (2j + 1)) + 2b * Q_(j+1).
    """
    half_width = width / 2
    middle = left + half_width
    a, b = slope_at(slope, psi, middle) * half_width, psi * half_width * half_width
    # The recurrence needs this many steps for the dtype's digits, and the sum fewer terms.
    num_steps, num_terms = (12, 7) if width.dtype == np.float64 else (7, 4)
    twice_b, half_a_squared = 2 * b, a * a / 2
    q, total = jnp.zeros_like(b), jnp.zeros_like(a)
    for j in reversed(range(num_steps)):
        q = 1 / math.prod(range(1, 2 * j + 2, 2)) + twice_b * q
        if j < num_terms:
            total = total * half_a_squared + q * (1 / math.factorial(j))
    return jnp.abs(width) * total * jnp.exp(log_height - fall(slope, psi, middle) - b)


def _by_nodes(
    slope: jax.Array, psi: jax.Array, start: jax.Array, width: jax.Array, num_nodes: int, order: int
) -> list[jax.Array]:
    """Return the integrals between `start` and `start + width`, which may lie either way round.

    This is Gauss-Legendre quadrature, in one pass that stores no node.
    """
    nodes, weights = unit_rule(num_nodes).on_leading_axis(width.dtype, width.ndim)
    t = start[None] + nodes * width[None]  # (num_nodes, *batch)
    terms: list[Any] = [weights * jnp.exp(-fall(slope[None], psi[None], t))]
    for _ in range(order):
        terms.append(terms[-1] * t)
    return [jnp.abs(width) * total for total in reduce_axis(terms, ("add",) * len(terms), axis=0)]


def _by_two_windows(
    slope: jax.Array, psi: jax.Array, left: jax.Array, right: jax.Array, order: int
) -> list[jax.Array]:
    """Return the integrals from nodes on each side of the vertex, which serve psi < 0."""
    rule = rule_for(psi.dtype, order, may_be_convex=True)
    windows = two_windows(slope, psi, left, right, rule.max_fall)
    starts, widths, _ = map(jnp.stack, zip(*windows, strict=True))
    slope, psi = (jnp.broadcast_to(x, starts.shape) for x in (slope, psi))
    by_window = _by_nodes(slope, psi, starts, widths, rule.num_nodes, order)
    return [integral.sum(0) for integral in by_window]
