"""The integers on which counts lie, and the sums over them that replace the kernel's integrals.

With z linear in y = log x, the term of order k at x is z**k * exp(-alpha*z - psi*z**2) * dz/dx.
A sum is split in three. A fixed number of terms are added exactly at its first end, where the mass
begins, and as many at its last end, the upper bound. Between them the terms change slowly, so their
sum is an integral with an Euler-Maclaurin correction at each end. "The points" of an end are its
exact terms and those of its correction.

alpha, psi and the arrays of a `Lattice` have one shape, called `batch` here.
"""

import functools
import math
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import y_width
from jaxtrunc._numerics.elementary import log
from jaxtrunc._numerics.mass import Assumption, Integrals, Span, integrals
from jaxtrunc._numerics.parabola import (
    change_with_parameters,
    distance_to_fall,
    fall,
    mode_within,
    rescale,
    slope_at,
)
from jaxtrunc._runtime import any_lane, cond, fori_loop, with_derivative

# Arrays of integers with more elements than this take the vectorised logarithm.
_LARGEST_PLAIN_LOG = 1024


def _log_of_integer(x: jax.Array) -> jax.Array:
    """Return y = log x, with no gradient, since the integers do not move."""
    return log(jax.lax.stop_gradient(x), least_size=_LARGEST_PLAIN_LOG)


class Lattice(NamedTuple):
    """The integers x from `lower` to `upper`, at z = (log x - origin - offset) * inverse_scale.

    `upper` may be infinite. The y at which z = 0 is held in two parts, `origin` and `offset`, which
    are subtracted in turn so that a small offset keeps its digits. Each integer stands for the
    length dz/dx = inverse_scale / x.
    """

    lower: jax.Array
    upper: jax.Array
    origin: jax.Array
    offset: jax.Array
    inverse_scale: jax.Array

    def to_z(self, x: jax.Array) -> jax.Array:
        """Return the z of x, which may be infinite."""
        return rescale(self._centred(_log_of_integer(x)), self.inverse_scale)

    def to_x(self, z: jax.Array) -> jax.Array:
        """Return the x of z, which is not rounded to an integer."""
        return jnp.exp(self.origin + (self.offset + z / self.inverse_scale))

    def log_term(self, alpha: jax.Array, psi: jax.Array, x: jax.Array) -> jax.Array:
        """Return log(kernel / x), for a finite x.

        That is the term of order 0 without its factor `inverse_scale`.
        """
        _, log_term = self.z_and_log_term(alpha, psi, x)
        return log_term

    def shift_and_stretch(self, change: "Lattice") -> tuple[jax.Array, jax.Array]:
        """Return how a tangent of the lattice moves each z, which is by stretch * z - shift."""
        shift = (change.origin + change.offset) * self.inverse_scale
        return shift, change.inverse_scale / self.inverse_scale

    def z_and_log_term(
        self, alpha: jax.Array, psi: jax.Array, x: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Return the z of a finite x with its `log_term`, from one logarithm."""
        y = _log_of_integer(x)
        z = self._centred(y) * self.inverse_scale
        return z, -fall(alpha, psi, z) - y

    def _centred(self, y: jax.Array) -> jax.Array:
        return (y - self.origin) - self.offset


def integers_within(lower: jax.Array, upper: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the first and last positive integer within the bounds, with no gradient.

    A lower bound of 0 or -inf means none. Any other negative one is kept, to be found invalid.
    """
    lower, upper = jax.lax.stop_gradient((lower, upper))
    is_unbounded = (lower == 0) | (lower == -jnp.inf)
    first = jnp.where(is_unbounded, 1, jnp.where(lower < 0, lower, jnp.ceil(lower)))
    return first, jnp.floor(upper)


# ---- The sums ------------------------------------------------------------------------------------

# Up to this |psi|, in the units of y, a sum takes the wide rule, which has fewer points.
_LARGEST_WIDE_PSI = 1.0
# The mass begins where the log of a term comes within this of the largest. The terms before that
# are left out: exp(-34) is 2e-15, and exp(-20) is 2e-9.
_MAX_FALL = {"float64": 34.0, "float32": 20.0}
# One step of the loop over the points takes this many. It must divide every rule's `num_points`.
_POINTS_PER_STEP = 6


class SplitSum(NamedTuple):
    """How a sum is divided into exact terms and an integral. Each array is (*batch).

    Attributes:
        start: The first integer that is added exactly.
        is_wide: Whether the wide rule serves, and not the narrow one.
        left: The x at which the integral begins, halfway between two integers.
        right: The x at which it ends. If there is no integral, this is a harmless `left + 1`.
        has_integral: Whether any integers remain between the exact terms of the two ends.
        exponent: The `Lattice.log_term` of the largest term.
    """

    start: jax.Array
    is_wide: jax.Array
    left: jax.Array
    right: jax.Array
    has_integral: jax.Array
    exponent: jax.Array


def split_sum(alpha: jax.Array, psi: jax.Array, lattice: Lattice) -> SplitSum:
    """Return how the sum is divided. The sum does not depend on that, so it has no gradient."""
    alpha, psi, lattice = jax.lax.stop_gradient((alpha, psi, lattice))
    lower, upper, inverse_scale = lattice.lower, lattice.upper, lattice.inverse_scale
    rules, precision = END_RULES[psi.dtype.name], jnp.finfo(psi.dtype)

    def integer_below(z: jax.Array) -> jax.Array:
        return jnp.clip(jnp.minimum(jnp.floor(lattice.to_x(z)), precision.max), lower, upper)

    # The factor 1 / x is exponential in z, so the terms follow a kernel with a larger alpha.
    alpha_of_terms = alpha + 1 / inverse_scale
    mode = mode_within(alpha_of_terms, psi, lattice.to_z(lower), lattice.to_z(upper))
    below_mode = integer_below(mode)
    beside_mode = below_mode, jnp.minimum(below_mode + 1, upper)
    exponent = jnp.maximum(*(lattice.log_term(alpha, psi, x) for x in beside_mode))

    radius = distance_to_fall(slope_at(alpha_of_terms, psi, mode), psi, _MAX_FALL[psi.dtype.name])
    # The exact terms start by 1 / eps, where the dtype can still tell consecutive integers apart.
    start = jnp.maximum(lower, jnp.minimum(integer_below(mode - radius), 1 / precision.eps))
    # With psi < 0 there may be mass at the lower bound, wherever the mode is.
    start = jnp.where(psi < 0, lower, start)

    is_wide = jnp.abs(psi) * inverse_scale * inverse_scale <= _LARGEST_WIDE_PSI
    margin = jnp.where(is_wide, rules.wide.num_exact - 0.5, rules.narrow.num_exact - 0.5)
    left, right = start + margin, upper - margin
    has_integral = left < right
    right = jnp.where(has_integral, right, left + 1)
    return SplitSum(start, is_wide, left, right, has_integral, exponent)


def all_point_indices(dtype: np.dtype) -> np.ndarray:
    """Return the `index` for which `points_of_end` gives every point, under either rule."""
    return np.arange(END_RULES[dtype.name].narrow.num_points)


def points_of_end(
    alpha: jax.Array, psi: jax.Array, lattice: Lattice, parts: SplitSum, index: Any, is_last: Any
) -> tuple[jax.Array, jax.Array]:
    """Return z and the weighted term of order 0 at some points, each as (len(index), *batch).

    `index` numbers the points of the last end if `is_last`, and else of the first. The terms are in
    units of `inverse_scale * exp(parts.exponent)`. Those of the correction may be negative, and a
    point that a sum does not use has the term 0.
    """
    batch_ndim = psi.ndim
    alpha, psi, lattice, parts = jax.tree.map(lambda x: x[None], (alpha, psi, lattice, parts))
    table = jnp.asarray(point_table(psi.dtype.name))[..., index]
    table = table.reshape(*table.shape, *(1,) * batch_ndim)
    distance, weight, is_exact = (jnp.where(parts.is_wide, wide, narrow) for wide, narrow in table)

    x = jnp.where(is_last, lattice.upper - distance, parts.start + distance)
    # In a short sum the exact terms of the two ends overlap, and the first end keeps those.
    belongs_to_end = jnp.where(is_last, x > parts.left, x <= lattice.upper)
    is_used = jnp.where(is_exact > 0, belongs_to_end, parts.has_integral) & (x < jnp.inf)
    z, log_term = lattice.z_and_log_term(alpha, psi, jnp.where(is_used, x, parts.start))
    return z, jnp.where(is_used, weight, 0) * jnp.exp(log_term - parts.exponent)


def _sums_jvp(order: int, assumption: Assumption, primals: Any, tangents: Any) -> Any:
    (alpha, psi, lattice), (alpha_change, psi_change, lattice_change) = primals, tangents
    factors, exponent = sums(alpha, psi, lattice, order + 2, assumption)
    # Each z changes by stretch * z - shift, and each dz/dx by stretch times itself. So with
    # f_k = z**k * kernel, the summand f_k changes by stretch * f_(k+1)' - shift * f_k'.
    shift, stretch = lattice.shift_and_stretch(lattice_change)

    def sum_of_derivative(k: int) -> jax.Array:
        """Return the sum of f_k' = k * f_(k-1) - alpha * f_k - 2 * psi * f_(k+1)."""
        return (k * factors[k - 1] if k else 0) - alpha * factors[k] - 2 * psi * factors[k + 1]

    with_parameters = change_with_parameters(factors, alpha_change, psi_change)
    changes = [
        stretch * sum_of_derivative(k + 1) - shift * sum_of_derivative(k) + with_parameters[k]
        for k in range(order + 1)
    ]
    return Integrals(factors[: order + 1], exponent), Integrals(changes, jnp.zeros_like(exponent))


@with_derivative(_sums_jvp, static=(3, 4))
@functools.partial(jax.jit, static_argnums=(3, 4))
def sums(
    alpha: jax.Array, psi: jax.Array, lattice: Lattice, order: int, assumption: Assumption
) -> Integrals:
    """Return the sums of orders 0 to `order`. With "open", `upper` must be infinite."""
    parts = split_sum(alpha, psi, lattice)
    any_is_bounded = any_lane(lattice.upper < jnp.inf)
    middle = _integrals_of_middle(alpha, psi, lattice, parts, any_is_bounded, order, assumption)
    ends = _sums_of_points(alpha, psi, lattice, parts, any_is_bounded, order)

    # The two are added on the scale of the larger.
    middle_exponent = jnp.where(parts.has_integral, middle.exponent, -jnp.inf)
    exponent = jnp.maximum(ends.exponent, middle_exponent)
    ends_scale = jnp.exp(ends.exponent - exponent)
    middle_scale = jnp.exp(middle_exponent - exponent)
    # A middle that counts for nothing is masked, since zero times a non-finite factor is NaN.
    factors = [
        ends_scale * of_ends + middle_scale * jnp.where(middle_scale == 0, 0, of_middle)
        for of_ends, of_middle in zip(ends.factors, middle.factors, strict=True)
    ]
    return Integrals(factors, exponent)


def _integrals_of_middle(
    alpha: jax.Array,
    psi: jax.Array,
    lattice: Lattice,
    parts: SplitSum,
    any_is_bounded: jax.Array,
    order: int,
    assumption: Assumption,
) -> Integrals:
    """Return the integrals that stand for the terms between the two ends."""
    left, right = lattice.to_z(parts.left), lattice.to_z(parts.right)
    width_in_y = y_width(parts.left, parts.right, parts.right - parts.left, "lognormal")
    span = Span(alpha, psi, left, right, width_in_y * lattice.inverse_scale)
    integrate = functools.partial(integrals, span, order)
    if assumption == "open":
        return integrate("open")
    # If no row turns out to have an upper bound, the one-sided formula serves them all.
    return cond(any_is_bounded, lambda: integrate(assumption), lambda: integrate("open"))


def _sums_of_points(
    alpha: jax.Array,
    psi: jax.Array,
    lattice: Lattice,
    parts: SplitSum,
    any_is_bounded: jax.Array,
    order: int,
) -> Integrals:
    """Return the sums over the points of both ends.

    A batch pays for the narrow rule, and for the last end, only if one of its rows needs it.
    """
    rules = END_RULES[psi.dtype.name]
    steps_per_end = jnp.where(
        any_lane(~parts.is_wide),
        rules.narrow.num_points // _POINTS_PER_STEP,
        rules.wide.num_points // _POINTS_PER_STEP,
    )

    def add_points(step: jax.Array, totals: list[jax.Array]) -> list[jax.Array]:
        index = step % steps_per_end * _POINTS_PER_STEP + np.arange(_POINTS_PER_STEP)
        is_last = step >= steps_per_end
        # The barrier tells XLA not to fuse the work for the points into the sum of each order.
        z, terms = jax.lax.optimization_barrier(
            points_of_end(alpha, psi, lattice, parts, index, is_last)
        )
        # Python's `sum` adds one point at a time, since XLA does not vectorise a reduction over so
        # short an axis.
        return [sum(terms * z**k, total) for k, total in enumerate(totals)]

    num_steps = jnp.where(any_is_bounded, 2 * steps_per_end, steps_per_end)
    totals = fori_loop(0, num_steps, add_points, [jnp.zeros_like(psi)] * (order + 1))
    return Integrals(totals, parts.exponent + log(lattice.inverse_scale))


# ---- The points and weights at one end, as NumPy constants ---------------------------------------
#     f(0) + f(1) + ... = f(0) + ... + f(n - 1) + (the integral of f from n - 1/2) + correction
#
# The Euler-Maclaurin correction is a series in the odd derivatives of f at n - 1/2. Here those are
# central differences, so the correction is just a few more weighted values of f.

# The points of the differences are this far apart. Being closer than the integers, they also
# resolve a peak that is two integers wide.
_SPACING = Fraction(3, 10)


class EndRule(NamedTuple):
    """How many points one end of a sum takes."""

    num_exact: int  # terms that are added exactly
    num_pairs: int  # pairs of points in the correction, one on each side of the integral's end

    @property
    def num_points(self) -> int:
        return self.num_exact + 2 * self.num_pairs


class EndRules(NamedTuple):
    """The rules for the two kinds of sum."""

    wide: EndRule  # for terms that change slowly enough for the correction
    narrow: EndRule  # for a peak that may be too narrow for it, and must lie among the exact terms


END_RULES = {
    "float64": EndRules(wide=EndRule(8, num_pairs=5), narrow=EndRule(22, num_pairs=7)),
    "float32": EndRules(wide=EndRule(6, num_pairs=3), narrow=EndRule(12, num_pairs=3)),
}


@functools.cache
def point_table(dtype_name: str) -> np.ndarray:
    """Return the points of both rules, with shape (3, 2, the narrow rule's num_points).

    The first axis holds each point's distance from the end, its weight, and 1 if it is an exact
    term or 0 if not. The second holds the wide rule, padded with zeros, and the narrow one.
    """
    rules = END_RULES[dtype_name]
    table = np.zeros((3, len(rules), rules.narrow.num_points), dtype_name)
    distances, weights, is_exact = table
    for row, rule in enumerate(rules):
        exact, correction = slice(rule.num_exact), slice(rule.num_exact, rule.num_points)
        distances[row, exact] = np.arange(rule.num_exact)
        weights[row, exact] = is_exact[row, exact] = 1
        shifts, correction_weights = _correction(rule.num_pairs)
        distances[row, correction] = rule.num_exact - 0.5 + shifts
        weights[row, correction] = correction_weights
    return table


def _correction(num_pairs: int) -> tuple[np.ndarray, np.ndarray]:
    """Return shifts and weights, each of shape (2 * num_pairs,), that give the correction at 0.

    The sum of `weights * f(shifts)` is about f(1/2) + f(3/2) + ... less the integral of f from 0.
    They are found in rational arithmetic, and match the series up to degree 2 * num_pairs.
    """
    of_odd_powers = np.array(_corrections_of_odd_powers(num_pairs))
    shifts = [_SPACING * (i + 1) for i in range(num_pairs)]
    weights = []
    for shift in shifts:
        # A pair's weight is the correction of its Lagrange polynomial: the odd one that is 1/2 at
        # this shift and 0 at the others. These are its coefficients of x, x**3, ...
        lagrange = np.array([1 / (2 * shift)])
        for other in set(shifts) - {shift}:
            lagrange = np.convolve(lagrange, np.array([-(other**2), 1])) / (shift**2 - other**2)
        weights.append(lagrange @ of_odd_powers)
    shifts, weights = np.array(shifts, float), np.array(weights, float)
    return np.r_[shifts, -shifts], np.r_[weights, -weights]


def _corrections_of_odd_powers(count: int) -> list[Fraction]:
    """Return the correction at 0 for f = x, x**3, x**5, ...; for an even power it is zero.

    With D for the derivative, the correction is the operator 1/D - 1/(2 sinh(D/2)).
    """
    # These are the coefficients of D / (2 sinh(D/2)) in powers of D**2. They come from inverting
    # the series of its reciprocal, whose coefficients are 1 / (4**k * (2k + 1)!).
    series = [Fraction(1)]
    for n in range(1, count + 1):
        products = (series[n - k] / (4**k * math.factorial(2 * k + 1)) for k in range(1, n + 1))
        series.append(-sum(products, Fraction(0)))
    return [-series[n + 1] * math.factorial(2 * n + 1) for n in range(count)]
