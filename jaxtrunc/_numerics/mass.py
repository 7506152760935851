"""The kernel's integrals between two points, in closed form, with their derivative rules.

This serves work with an integral for each row, where the quadrature's nodes would cost too much.
An integral's derivatives in alpha and psi are minus the integrals of the next two orders. So they
are as accurate as the values, far from the vertex and through psi = 0.

`parabola.py` defines slope, fall and vertex. Everything is elementwise: the arrays of a `Span`
broadcast to the shape of each result.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from jaxtrunc._base import select
from jaxtrunc._numerics.elementary import log, polynomial
from jaxtrunc._numerics.parabola import (
    change_with_parameters,
    distance_to_fall,
    fall,
    mode_within,
    shift_moments,
    slope_at,
)
from jaxtrunc._numerics.quadrature import Moments, rule_for, two_windows, unit_rule
from jaxtrunc._numerics.reduction import reduce_axis
from jaxtrunc._runtime import any_lane, cond, with_derivative

# What the caller guarantees of every row, so that the other cases need not be compiled:
#   "open"     psi >= 0, and at least one end is infinite
#   "concave"  psi >= 0
#   "any"      nothing
Assumption = Literal["open", "concave", "any"]


def assumption_for_parts(assumption: Assumption) -> Assumption:
    """Return the assumption that holds for any subinterval, which need not have an infinite end."""
    return "any" if assumption == "any" else "concave"


class Span(NamedTuple):
    """The kernel exp(-alpha*z - psi*z**2) with an interval of z over which it is integrable."""

    alpha: jax.Array
    psi: jax.Array
    left: jax.Array
    right: jax.Array
    width: jax.Array  # right - left, which the caller can often compute without cancellation


class Mass(NamedTuple):
    """An integral of order 0, held as `factor * exp(exponent)` against overflow and underflow."""

    factor: jax.Array
    exponent: jax.Array

    def log(self) -> jax.Array:
        """Return the log of the mass, which is -inf for an empty interval."""
        is_empty = self.factor <= 0
        log_factor = log(jnp.where(is_empty, 1, self.factor))
        return jnp.where(is_empty, -jnp.inf, self.exponent + log_factor)

    def divided_by_exp(self, log_total: jax.Array) -> jax.Array:
        return self.factor * jnp.exp(self.exponent - log_total)


class Integrals(NamedTuple):
    """The integrals of orders 0, 1, ...: that of order k is `factors[k] * exp(exponent)`.

    The exponent only sets a scale, so it has no derivative, and the factors carry all of it.
    """

    factors: list[jax.Array]
    exponent: jax.Array

    def moments(self) -> Moments:
        """Return the moments, for which these must be the orders 0 to 4."""
        return Moments.from_integrals(self.factors, self.exponent, log)


def is_integrable(alpha: jax.Array, psi: jax.Array, left: jax.Array, right: jax.Array) -> jax.Array:
    """Return whether the kernel decays towards each infinite end."""
    decays_left = (psi > 0) | ((psi == 0) & (alpha < 0))
    decays_right = (psi > 0) | ((psi == 0) & (alpha > 0))
    return (jnp.isfinite(left) | decays_left) & (jnp.isfinite(right) | decays_right)


def mass_of(span: Span, assumption: Assumption) -> Mass:
    """Return the integral of the kernel over the span."""
    (factor,), exponent = integrals(span, 0, assumption)
    return Mass(factor, exponent)


def moments_of(span: Span, assumption: Assumption) -> Moments:
    """Return the moments about z = 0. Central ones cancel unless that lies within the mass."""
    return integrals(span, 4, assumption).moments()


# After this fall the kernel has underflowed. Far beyond it, its derivative would be 0 * inf.
_NO_MASS = 800.0


def _integrals_jvp(order: int, assumption: Assumption, primals: Any, tangents: Any) -> Any:
    (span,), (change,) = primals, tangents
    factors, exponent = integrals(span, order + 2, assumption)
    changes = change_with_parameters(factors, change.alpha, change.psi)
    # The kernel at an end is measured from the mode, since far out the rounding of its log is more
    # than 1. `rise` is the log-kernel at the mode less the exponent: zero, but with a derivative.
    alpha, psi = span.alpha, span.psi
    is_in_range = _is_within_range(exponent)
    mode = jnp.where(is_in_range, mode_within(*span[:4], may_be_convex=assumption == "any"), 0)
    rise = -fall(alpha - jax.lax.stop_gradient(alpha), psi - jax.lax.stop_gradient(psi), mode)
    slope = slope_at(alpha, psi, mode)
    # By Leibniz's rule, moving an end outwards adds the integrand there: z**k times the kernel.
    for end, outward_change in ((span.left, -change.left), (span.right, change.right)):
        contributes = is_in_range & jnp.isfinite(end) & (fall(slope, psi, end - mode) < _NO_MASS)
        z = jnp.where(contributes, end, mode)
        log_kernel = rise - fall(slope, psi, z - mode)
        integrand = jnp.exp(jnp.where(contributes, log_kernel, -jnp.inf))
        for k in range(order + 1):
            changes[k] += integrand * outward_change
            integrand *= z
    return Integrals(factors[: order + 1], exponent), Integrals(changes, jnp.zeros_like(exponent))


@with_derivative(_integrals_jvp, static=(1, 2))
@functools.partial(jax.jit, static_argnums=(1, 2))
def integrals(span: Span, order: int, assumption: Assumption) -> Integrals:
    """Return the integrals of orders 0 to `order`. The exponent is the log-kernel at the mode."""
    alpha, psi, left, right, width = jnp.broadcast_arrays(*span)
    mode = mode_within(alpha, psi, left, right, may_be_convex=assumption == "any")
    exponent, slope = -fall(alpha, psi, mode), slope_at(alpha, psi, mode)
    if assumption == "open":
        inwards = jnp.where(right == jnp.inf, 1, -1).astype(psi.dtype)
        only_end = End(jnp.where(right == jnp.inf, left, right) - mode, inwards)
        about_mode = integrals_by_tails(slope, psi, [only_end], order)
    else:
        # If the mode is at one end, `width` is the more exact distance to the other. The ends of a
        # narrow span may round to one number, and then the slope says at which the mode is.
        mode_is_right = (mode == right) & ((mode > left) | (slope < 0))
        to_left = jnp.where(mode_is_right, -width, left - mode)
        to_right = jnp.where(mode_is_right, 0, jnp.where(mode == left, width, right - mode))
        about_mode = integrals_between(
            slope, psi, to_left, to_right, width, order, may_be_convex=assumption == "any"
        )
    about_zero = shift_moments(about_mode, jnp.where(_is_within_range(exponent), mode, 0))
    return Integrals(about_zero, exponent)


def _is_within_range(exponent: jax.Array) -> jax.Array:
    """Return False for a span so far out that its mass is nothing and its powers of z overflow.

    With psi near 1, the limit keeps |z| below the largest float to the power 0.15. So z**6, which
    the derivative of the fourth moment needs, is finite.
    """
    return exponent > -(float(jnp.finfo(exponent.dtype).max) ** 0.3)


def _quotient_of_masses(
    part: Span, whole: Span, assumption: Assumption, total: Mass | None = None
) -> jax.Array:
    """Return `share_of` by its definition. `total` is the mass of the whole, if that is known."""
    mass = mass_of(part, assumption_for_parts(assumption))
    if total is None:
        total = mass_of(whole, assumption)
    return mass.divided_by_exp(total.log())


def _share_of_jvp(assumption: Assumption, primals: Any, tangents: Any) -> Any:
    """Differentiate the share, or else the rest, since near 1 the derivative would cancel."""
    part, whole = primals
    is_most = part.right > _middle_of_mass(whole, assumption)

    def share(part: Span, whole: Span) -> jax.Array:
        # Nothing lies beyond an infinite end, so an empty span at zero stands in there.
        left, right = select(part.right < jnp.inf, (part.right, whole.right), (0.0, 0.0))
        ends = select(is_most, (left, right, right - left), (part.left, part.right, part.width))
        smaller = _quotient_of_masses(Span(part.alpha, part.psi, *ends), whole, assumption)
        return jnp.where(is_most, 1 - smaller, smaller)

    return jax.jvp(share, primals, tangents)


def _middle_of_mass(span: Span, assumption: Assumption) -> jax.Array:
    """Return a point with a fair share of the mass on each side: the middle of the peak."""
    mode = mode_within(*span[:4], may_be_convex=assumption == "any")
    radius = distance_to_fall(slope_at(span.alpha, span.psi, mode), span.psi, 2.0)
    # These comparisons take the whole side if the radius is NaN, as it can be for psi < 0.
    left = jnp.where(mode - radius > span.left, mode - radius, span.left)
    right = jnp.where(mode + radius < span.right, mode + radius, span.right)
    return (left + right) / 2


@with_derivative(_share_of_jvp, static=(2,))
def share_of(part: Span, whole: Span, assumption: Assumption) -> jax.Array:
    """Return the mass of `part` over that of `whole`, a span of the same kernel that it begins.

    `assumption` is about the whole. `mass_of` would measure each part from its own mode. Here all
    are measured from the mode of the whole, so the work for an end that they share is done once.
    That holds only for psi >= 0, so any other row takes the quotient of two masses.
    """
    alpha, psi, total = whole.alpha, whole.psi, mass_of(whole, assumption)
    mode = mode_within(alpha, psi, whole.left, whole.right, may_be_convex=False)
    to_left = part.left - mode
    # For a part to the right of the mode, its width gives the more exact distance to its far end.
    to_right = jnp.where(to_left >= 0, to_left + part.width, part.right - mode)
    (share,) = integrals_between(
        slope_at(alpha, psi, mode),
        psi,
        to_left,
        to_right,
        part.width,
        order=0,
        may_be_convex=False,
        log_height=-log(total.factor),  # the normalised log-density at the mode
    )
    if assumption != "any":
        return share
    return cond(
        any_lane(psi < 0),
        lambda: jnp.where(psi < 0, _quotient_of_masses(part, whole, assumption, total), share),
        lambda: share,
    )


# ---- The formulas --------------------------------------------------------------------------------
# These integrate t**k * exp(-slope*t - psi*t**2), where t = 0 is the mode, and return a list for
# the orders k = 0 to `order`. They are not to be differentiated. A long interval is made of tails
# and, if it holds the vertex, the whole Gaussian. Over a short one those would cancel, so it takes
# a series or a few nodes. With psi < 0 no tail is integrable, so a long interval takes quadrature.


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


# ---- Tails ---------------------------------------------------------------------------------------
# I_k is the integral of t**k * exp(-slope*t - psi*t**2) over t > 0, for slope >= 0 and psi >= 0. In
# a suitable unit of length the I_k depend on one number in [0, 1], the slope, which runs from half
# a Gaussian at 0 to an exponential at 1. The ratio of the two highest orders is approximated by a
# polynomial in it. Integration by parts gives the others as sums of positive terms, so nothing
# cancels, however far the tail starts from the vertex:
#
#     k * I_(k-1) = slope * I_k + 2 * psi * I_(k+1)    for k >= 1
#               1 = slope * I_0 + 2 * psi * I_1

# The unit of length is 1 / (slope + _WEIGHT_OF_PSI * sqrt(psi)). With this weight the polynomial
# needs the fewest terms.
_WEIGHT_OF_PSI = 5.0
# The polynomial is fitted to a quadrature with this many nodes. For order k that ends at a fall of
# _MAX_FALL + k * _FALL_PER_ORDER, since a higher power moves the integrand's mass outwards.
_NUM_NODES = 64
_MAX_FALL = 46  # exp(-46) is 1e-20
_FALL_PER_ORDER = 3


# Under jit the long polynomial is traced once for both ends of an interval.
@functools.partial(jax.jit, static_argnames="order")
def tail_integrals(
    slope: jax.Array, psi: jax.Array, sqrt_psi: jax.Array, height: jax.Array, order: int
) -> list[jax.Array]:
    """Return I_0 to I_order, each times `height`, the kernel's value where the tail starts.

    The caller gives `sqrt_psi`, so that several tails can share it.
    """
    unit = 1 / (slope + _WEIGHT_OF_PSI * sqrt_psi)
    slope, psi = slope * unit, psi * unit * unit

    def by_parts(integral: Any, next_integral: Any) -> jax.Array:
        return slope * integral + 2 * psi * next_integral

    highest_order = max(order, 1)
    coefficients = _ratio_coefficients(highest_order, _degree(slope.dtype, order))
    # These are proportional to the integrals. The recurrence adds each lower order at the front.
    relative = [1.0, 1 / polynomial(coefficients, 2 * slope - 1)]
    for k in range(highest_order - 1, 0, -1):
        relative.insert(0, by_parts(*relative[:2]) * (1 / k))
    factor = height / by_parts(*relative[:2])
    return [factor * value * unit ** (k + 1) for k, value in enumerate(relative[: order + 1])]


def _half_line_integrals_jvp(order: int, primals: Any, tangents: Any) -> Any:
    (slope, psi), (slope_change, psi_change) = primals, tangents
    integrals = half_line_integrals(slope, psi, order + 2)
    return integrals[: order + 1], change_with_parameters(integrals, slope_change, psi_change)


@with_derivative(_half_line_integrals_jvp, static=(2,))
def half_line_integrals(slope: jax.Array, psi: jax.Array, order: int) -> list[jax.Array]:
    """Return I_0 to I_order. Unlike `tail_integrals`, this is differentiable at psi = 0."""
    return tail_integrals(slope, psi, jnp.sqrt(psi), jnp.ones_like(psi), order)


def _degree(dtype: np.dtype, order: int) -> int:
    """Return a degree that gives the integrals to about 1e-13 in float64, and 2e-7 in float32."""
    degree = 24 if dtype == np.float64 else 10
    return degree + 2 if order > 2 else degree


@functools.cache
def _ratio_coefficients(k: int, degree: int) -> np.ndarray:
    """Return the coefficients of I_(k-1) / I_k as a polynomial in 2 * slope - 1, lowest first.

    It interpolates the values that a quadrature gives at the Chebyshev points.
    """
    nodes, weights = unit_rule(_NUM_NODES)
    max_fall = _MAX_FALL + _FALL_PER_ORDER * k

    def ratio(position: Any) -> Any:
        slope = (1 + position[:, None]) / 2
        psi = ((1 - slope) / _WEIGHT_OF_PSI) ** 2  # This makes the unit of length 1.
        # This is `distance_to_fall` in NumPy, which has float64 even where JAX does not.
        length = 2 * max_fall / (slope + np.sqrt(slope**2 + 4 * psi * max_fall))
        t = length * nodes  # (positions, nodes)
        terms = weights * t ** (k - 1) * np.exp(-t * (slope + psi * t))
        return terms.sum(1) / (terms * t).sum(1)

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(ratio, degree))
