"""The formulas for the integrals of an interval about its mode."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._numerics.gauss_legendre import unit_nodes
from jaxtrunc._numerics.parabola import fall, shifted
from jaxtrunc._numerics.quadrature import rule_for, two_windows
from jaxtrunc._numerics.reduction import reduce_axis
from jaxtrunc._numerics.tails import tail_integrals
from jaxtrunc._runtime.batching import any_lane
from jaxtrunc._runtime.control_flow import cond


def integrals_about_mode(
    slope: jax.Array,
    psi: jax.Array,
    to_left: jax.Array,
    to_right: jax.Array,
    width: jax.Array,
    order: int,
    may_be_convex: bool,
    log_height: Any = 0.0,
) -> list[jax.Array]:
    """The ends are distances from a highest point, where the log-density is `log_height`."""
    long = from_tails(slope, psi, [(1.0, to_left), (-1.0, to_right)], order, log_height)
    if may_be_convex:
        long = cond(
            any_lane(psi < 0),
            lambda: [
                jnp.where(psi < 0, *pair)
                for pair in zip(_convex(slope, psi, to_left, to_right, order), long, strict=True)
            ],
            lambda: long,
        )
    # Over a short fall two tails would cancel, the more so for a high order, and few nodes suffice.
    longest_fall, size = (1.0, 8) if order <= 2 else (2.5, 10 + order // 2)
    if order == 0:
        short = [_from_series(slope, psi, to_left, width, log_height)]
    else:
        size = size if width.dtype == np.float64 else size * 2 // 3
        short = _from_nodes(slope, psi, to_left, width, size, order)
    steepness = sum(jnp.abs(slope + 2 * psi * end) for end in (to_left, to_right))
    is_short = width * steepness < 2 * longest_fall
    return [jnp.where(is_short, *pair) for pair in zip(short, long, strict=True)]


def from_tails(
    slope: jax.Array,
    psi: jax.Array,
    ends: list[tuple[Any, jax.Array]],
    order: int,
    log_height: Any = 0.0,
) -> list[jax.Array]:
    """Each end, with the direction that leads inwards, has a tail that runs downhill from it.

    A tail that runs inwards is added and one that runs outwards is taken away. If all run
    outwards, the peak lies between them, and they are taken from the whole bell.
    """
    root = jnp.sqrt(psi)
    totals: list[Any] = [0.0] * (order + 1)
    holds_peak = True
    for inwards, end in ends:
        its_slope = jnp.where(psi == 0, slope, slope + 2 * psi * end)
        runs_inwards = inwards * its_slope > 0
        holds_peak &= ~runs_inwards
        height = jnp.exp(log_height - fall(slope, psi, end))
        tails = tail_integrals(jnp.abs(its_slope), psi, root, height, order)
        even = jnp.where(runs_inwards, 1.0, -1.0)
        signed = [tail * (inwards if k % 2 else even) for k, tail in enumerate(tails)]
        for k, tail in enumerate(shifted(signed, end)):
            totals[k] += jnp.where(tails[0] > 0, tail, 0)
    sigma = jnp.where(holds_peak, 0.5**0.5 / root, 0)
    bell = (2 * np.pi) ** 0.5 * sigma * jnp.exp(jnp.asarray(log_height, psi.dtype))
    for k in range(0, order + 1, 2):
        totals[k] += bell
        bell *= (k + 1) * sigma * sigma
    return list(map(jnp.asarray, totals))


def _from_series(
    slope: jax.Array, psi: jax.Array, start: jax.Array, width: jax.Array, log_height: Any
) -> jax.Array:
    """The mass of a short interval, for one exponential where `_from_nodes` takes one a node.

    With t running from -1 to 1 across the interval, the density is its middle value times
    exp(-a*t - b*t**2), where |a| < 1/2 and |b| < 1/4. Expand exp(-a*t) and integrate by parts:
    the mean over t is exp(-b) times the sum of Q_j * (a**2 / 2)**j / j!, where
    Q_j = 1 / (1 * 3 * ... * (2j + 1)) + 2b * Q_(j+1).
    """
    half = width / 2
    middle = start + half
    a, b = (slope + 2 * psi * middle) * half, psi * half * half
    # The recurrence needs this many steps for the dtype's digits, and the sum fewer terms.
    num_steps, num_terms = (12, 7) if width.dtype == np.float64 else (7, 4)
    twice_b, half_a_squared = 2 * b, a * a / 2
    q, total = jnp.zeros_like(b), jnp.zeros_like(a)
    for j in reversed(range(num_steps)):
        q = 1 / math.prod(range(1, 2 * j + 2, 2)) + twice_b * q
        if j < num_terms:
            total = total * half_a_squared + q * (1 / math.factorial(j))
    return jnp.abs(width) * total * jnp.exp(log_height - fall(slope, psi, middle) - b)


def _from_nodes(
    slope: jax.Array, psi: jax.Array, start: jax.Array, width: jax.Array, size: int, order: int
) -> list[jax.Array]:
    """Gauss-Legendre from `start` over `width`, in one pass that stores no node."""
    nodes, weights = (
        column.astype(width.dtype).reshape(-1, *(1,) * width.ndim) for column in unit_nodes(size)
    )
    t = start[None] + nodes * width[None]
    terms: list[Any] = [weights * jnp.exp(-fall(slope[None], psi[None], t))]
    for _ in range(order):
        terms.append(terms[-1] * t)
    return [jnp.abs(width) * total for total in reduce_axis(terms, ("add",) * len(terms), 0)]


def _convex(
    slope: jax.Array, psi: jax.Array, left: jax.Array, right: jax.Array, order: int
) -> list[jax.Array]:
    """With psi < 0 no tail ends, so this takes the quadrature's two windows."""
    rule = rule_for(psi.dtype, order, may_be_convex=True)
    start, direction, length = two_windows(slope, psi, left, right, rule.drop)
    width = direction * length
    slope, psi = (jnp.broadcast_to(x, start.shape) for x in (slope, psi))
    return [both.sum(0) for both in _from_nodes(slope, psi, start, width, rule.size, order)]
