"""Sums of z**k * exp(-alpha*z - psi*z**2) / x over the integers x, where z is linear in log x.

A fixed number of terms are added exactly: from where the mass begins, and below the upper bound.
Between them the terms change slowly, so their sum is an integral with Euler-Maclaurin corrections
at its two ends. Those are finite differences, and so just a few more weighted points.
"""

import functools
import math
from fractions import Fraction
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.batching import any_lane
from jaxtrunc._base.elementary import log
from jaxtrunc._base.pytree import broadcast, select
from jaxtrunc._base.reduction import sum_first_axis
from jaxtrunc._base.sharding import cond
from jaxtrunc._numerics.parabola import fall, highest_point, reach, rescale

# Closer than the integers, the points of a difference also resolve a peak two integers wide.
_SPACING = Fraction(3, 10)


class _Rule(NamedTuple):
    first_terms: int  # enough to span any peak that is too narrow for the corrections
    last_terms: int
    pairs: int  # of points in a correction
    drop: float  # in the log of a term, below which the mass has not begun


_RULES = {"float64": _Rule(20, 6, 7, 34.0), "float32": _Rule(12, 4, 3, 20.0)}


class Lattice(NamedTuple):
    """The integers from `lower` to `upper`, at z = (log x - origin - offset) * inverse_scale.

    Each has the weight inverse_scale / x, which is its share of the length in z.
    """

    lower: jax.Array
    upper: jax.Array
    origin: jax.Array
    offset: jax.Array
    inverse_scale: jax.Array

    def to_z(self, x: jax.Array) -> jax.Array:
        y = log(jax.lax.stop_gradient(x))
        return rescale((y - self.origin) - self.offset, self.inverse_scale)

    def log_term(self, alpha: jax.Array, psi: jax.Array, x: jax.Array) -> jax.Array:
        """For a finite x; without the factor inverse_scale."""
        y = log(jax.lax.stop_gradient(x))
        return -fall(alpha, psi, ((y - self.origin) - self.offset) * self.inverse_scale) - y


class Split(NamedTuple):
    """The exact terms' start, and the stretch that is left to an integral, if there is one."""

    start: jax.Array
    left: jax.Array
    right: jax.Array
    has_integral: jax.Array
    exponent: jax.Array  # the log of the largest term


def integers_within(lower: jax.Array, upper: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The first and last positive integer. A negative bound is kept, to be found invalid."""
    lower, upper = jax.lax.stop_gradient((lower, upper))
    is_none = (lower == 0) | (lower == -jnp.inf)
    return jnp.where(is_none, 1, jnp.where(lower < 0, lower, jnp.ceil(lower))), jnp.floor(upper)


def split(alpha: jax.Array, psi: jax.Array, lattice: Lattice) -> Split:
    """The sum does not depend on it, so it carries no gradient."""
    alpha, psi, lattice = jax.lax.stop_gradient((alpha, psi, lattice))
    rule, precision = _RULES[psi.dtype.name], jnp.finfo(psi.dtype)
    lower, upper, origin, offset, inverse_scale = lattice

    def integer_below(z: jax.Array) -> jax.Array:
        x = jnp.floor(jnp.exp(origin + (offset + z / inverse_scale)))
        return jnp.clip(jnp.minimum(x, precision.max), lower, upper)

    slope = alpha + 1 / inverse_scale
    peak = highest_point(slope, psi, lattice.to_z(lower), lattice.to_z(upper))
    start = integer_below(peak - reach(slope + 2 * psi * peak, psi, rule.drop))
    start = jnp.where(psi < 0, lower, jnp.maximum(lower, jnp.minimum(start, 1 / precision.eps)))
    mode = integer_below(peak)
    heights = (lattice.log_term(alpha, psi, x) for x in (mode, jnp.minimum(mode + 1, upper)))
    left, right = start + (rule.first_terms - 0.5), upper - (rule.last_terms - 0.5)
    has_integral = left < right
    return Split(
        start, left, jnp.where(has_integral, right, left + 1), has_integral, jnp.maximum(*heights)
    )


def points(
    alpha: jax.Array, psi: jax.Array, lattice: Lattice, parts: Split, is_last: bool
) -> tuple[jax.Array, jax.Array]:
    """z and its signed term, over exp(parts.exponent), for one end's points on a first axis."""
    rule = _RULES[psi.dtype.name]
    count = rule.last_terms if is_last else rule.first_terms
    shifts, weights = _correction(rule.pairs)
    steps, weights, is_exact = (
        np.concatenate(pair).astype(psi.dtype).reshape(-1, *(1,) * psi.ndim)
        for pair in (
            (np.arange(count), count - 0.5 + shifts),
            (np.ones(count), weights),
            (np.ones(count), np.zeros_like(shifts)),
        )
    )
    alpha, psi, lattice, parts = jax.tree.map(lambda x: x[None], (alpha, psi, lattice, parts))
    x = lattice.upper - steps if is_last else parts.start + steps
    is_own = x > parts.left if is_last else x <= lattice.upper
    exists = jnp.where(is_exact > 0, is_own, parts.has_integral) & (x < jnp.inf)
    y = log(jax.lax.stop_gradient(jnp.where(exists, x, parts.start)))
    z = ((y - lattice.origin) - lattice.offset) * lattice.inverse_scale
    return z, jnp.where(exists, weights, 0) * jnp.exp(-fall(alpha, psi, z) - y - parts.exponent)


def add_points(
    alpha: jax.Array,
    psi: jax.Array,
    lattice: Lattice,
    parts: Split,
    integrals: list[jax.Array],
    exponent: jax.Array,
) -> tuple[list[jax.Array], jax.Array]:
    """From the integrals of z**0, z**1, ... over exp(exponent), to the sums and their exponent."""
    alpha, psi, lattice, parts = broadcast((alpha, psi, lattice, parts))

    def sums(is_last: bool) -> list[jax.Array]:
        z, term = points(alpha, psi, lattice, parts, is_last)
        terms = [term]
        for _ in integrals[1:]:
            terms.append(terms[-1] * z)
        return sum_first_axis(terms)

    first = sums(False)
    has_last = any_lane(lattice.upper < jnp.inf)
    last = cond(has_last, lambda: sums(True), lambda: [jnp.zeros_like(x) for x in first])
    own = parts.exponent + jnp.log(lattice.inverse_scale)
    exponent = select(parts.has_integral, exponent, -jnp.inf)
    largest = jax.lax.stop_gradient(jnp.maximum(own, exponent))
    share, rest = jnp.exp(own - largest), jnp.exp(exponent - largest)
    return [
        share * (a + b) + rest * jnp.where(rest == 0, 0, c)
        for a, b, c in zip(first, last, integrals, strict=True)
    ], largest


@functools.cache
def _correction(pairs: int) -> tuple[np.ndarray, np.ndarray]:
    """Shifts and weights that give f(1/2) + f(3/2) + ... less the integral of f from 0.

    That is the operator 1/D - 1/(2 sinh(D/2)), whose series is matched in exact arithmetic.
    """
    series = [Fraction(1)]  # of D / (2 sinh(D/2)), in D**2
    for n in range(1, pairs + 1):
        later = (series[n - k] / (4**k * math.factorial(2 * k + 1)) for k in range(1, n + 1))
        series.append(-sum(later, Fraction(0)))
    wanted = [-series[n + 1] * math.factorial(2 * n + 1) for n in range(pairs)]
    shifts, weights = [_SPACING * (i + 1) for i in range(pairs)], []
    for shift in shifts:
        lagrange = np.array([1 / (2 * shift)])  # the odd polynomial that is 1/2 at this shift alone
        for other in set(shifts) - {shift}:
            lagrange = np.convolve(lagrange, np.array([-(other**2), 1])) / (shift**2 - other**2)
        weights.append(lagrange @ np.array(wanted))
    shifts, weights = np.array(shifts, float), np.array(weights, float)
    return np.r_[shifts, -shifts], np.r_[weights, -weights]
