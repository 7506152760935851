"""The integrals of z**k * exp(-alpha*z - psi*z**2) between two points, in closed form.

This serves work with an integral for each row, where the quadrature's nodes would cost too much.
The derivatives of each integral are those of the next two orders, so they are as accurate as the
values, in the far tails and through psi = 0.
"""

import functools
import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._numerics.elementary import log
from jaxtrunc._numerics.parabola import fall, highest_point, shifted
from jaxtrunc._numerics.quadrature import Moments, rule_for, two_windows, unit_nodes
from jaxtrunc._numerics.reduction import reduce_axis
from jaxtrunc._numerics.tails import tail_integrals
from jaxtrunc._runtime.batching import any_lane
from jaxtrunc._runtime.control_flow import cond
from jaxtrunc._runtime.derivatives import with_derivative

# What is known of every row before it is compiled, so that work can be left out: that one end is
# infinite, that psi >= 0, or nothing.
Form = Literal["open", "concave", "any"]


class Span(NamedTuple):
    """A density and an interval over which its integral exists."""

    alpha: jax.Array
    psi: jax.Array
    left: jax.Array
    right: jax.Array
    width: jax.Array  # right - left, which the caller can often compute without cancellation


class Mass(NamedTuple):
    """The number `factor * exp(exponent)`, which neither overflows nor underflows."""

    factor: jax.Array
    exponent: jax.Array

    def log(self) -> jax.Array:
        is_empty = self.factor <= 0
        return jnp.where(
            is_empty, -jnp.inf, self.exponent + log(jnp.where(is_empty, 1, self.factor))
        )

    def over(self, log_total: jax.Array) -> jax.Array:
        return self.factor * jnp.exp(self.exponent - log_total)


def is_integrable(alpha: jax.Array, psi: jax.Array, left: jax.Array, right: jax.Array) -> jax.Array:
    """Whether the density decays towards each infinite end."""
    decays_left = (psi > 0) | ((psi == 0) & (alpha < 0))
    decays_right = (psi > 0) | ((psi == 0) & (alpha > 0))
    return (jnp.isfinite(left) | decays_left) & (jnp.isfinite(right) | decays_right)


def mass_of(span: Span, form: Form) -> Mass:
    """The integral of the density."""
    (factor,), exponent = integrals(span, 0, form)
    return Mass(factor, exponent)


def _share_in_general(part: Span, whole: Span, form: Form) -> jax.Array:
    return mass_of(part, form_of_parts(form)).over(mass_of(whole, form).log())


def _share_jvp(form: Form, primals: Any, tangents: Any) -> Any:
    return jax.jvp(functools.partial(_share_in_general, form=form), primals, tangents)


@with_derivative(_share_jvp, static=(2,))
def share_of(part: Span, whole: Span, form: Form) -> jax.Array:
    """The mass of a part of a span, over that of the whole.

    `mass_of` measures each span from its own highest point. Here all parts are measured from that
    of the whole, so the work for an end that they share is done once.
    """
    alpha, psi, total = whole.alpha, whole.psi, mass_of(whole, form)
    top = highest_point(alpha, psi, whole.left, whole.right, may_be_convex=False)
    # Downhill from the top, the width is the more exact measure of how far the part reaches.
    to_left = part.left - top
    to_right = jnp.where(to_left >= 0, to_left + part.width, part.right - top)
    slope, log_height = alpha + 2 * psi * top, -log(total.factor)
    (share,) = _between(slope, psi, to_left, to_right, part.width, 0, "concave", log_height)
    if form != "any":
        return share
    return cond(
        any_lane(psi < 0),
        lambda: jnp.where(psi < 0, mass_of(part, form).over(total.log()), share),
        lambda: share,
    )


def form_of_parts(form: Form) -> Form:
    """A part of a span with an infinite end need not have one."""
    return "any" if form == "any" else "concave"


def moments_of(span: Span, form: Form) -> Moments:
    """The moments about z = 0, which should lie within the mass."""
    return normalised(*integrals(span, 4, form))


def normalised(powers: list[jax.Array], exponent: jax.Array) -> Moments:
    inverse = 1 / powers[0]
    return Moments(exponent + log(powers[0]), *(value * inverse for value in powers[1:]))


def _integrals_jvp(order: int, form: Form, primals: Any, tangents: Any) -> Any:
    (span,), (change,) = primals, tangents
    powers, exponent = integrals(span, order + 2, form)
    changes = [-powers[k + 1] * change.alpha - powers[k + 2] * change.psi for k in range(order + 1)]
    for end, outward in ((span.left, -change.left), (span.right, change.right)):
        exists = _matters(exponent) & jnp.isfinite(end)
        z = jnp.where(exists, end, 0)
        term = jnp.exp(jnp.where(exists, -fall(span.alpha, span.psi, z) - exponent, -jnp.inf))
        for k in range(order + 1):
            changes[k] += term * outward
            term *= z
    return (powers[: order + 1], exponent), (changes, jnp.zeros_like(exponent))


def _matters(exponent: jax.Array) -> jax.Array:
    """Any farther out, the mass is nothing and its moments would overflow."""
    return exponent > -(float(jnp.finfo(exponent.dtype).max) ** 0.3)


@with_derivative(_integrals_jvp, static=(1, 2))
@functools.partial(jax.jit, static_argnums=(1, 2))
def integrals(span: Span, order: int, form: Form) -> tuple[list[jax.Array], jax.Array]:
    """Those of z**0 to z**order, over exp(exponent); and that exponent, the highest log-density."""
    alpha, psi, left, right, width = jnp.broadcast_arrays(*span)
    top = highest_point(alpha, psi, left, right, form == "any")
    exponent, slope = -fall(alpha, psi, top), alpha + 2 * psi * top
    if form == "open":
        sign = jnp.where(right == jnp.inf, 1, -1).astype(psi.dtype)
        end = jnp.where(right == jnp.inf, left, right) - top
        about_top = _from_tails(slope, psi, [(sign, end)], order)
    else:
        is_rising = (top == right) & ((top > left) | (slope < 0))
        to_left = jnp.where(is_rising, -width, left - top)
        to_right = jnp.where(is_rising, 0, jnp.where(top == left, width, right - top))
        about_top = _between(slope, psi, to_left, to_right, width, order, form)
    return shifted(about_top, jnp.where(_matters(exponent), top, 0)), exponent


def _between(
    slope: jax.Array,
    psi: jax.Array,
    to_left: jax.Array,
    to_right: jax.Array,
    width: jax.Array,
    order: int,
    form: Form,
    log_height: Any = 0.0,
) -> list[jax.Array]:
    """The ends are distances from a highest point, where the log-density is `log_height`."""
    long = _from_tails(slope, psi, [(1.0, to_left), (-1.0, to_right)], order, log_height)
    if form == "any":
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


def _from_tails(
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
