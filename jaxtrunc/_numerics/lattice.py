"""Sums of z**k * exp(-alpha*z - psi*z**2) / x over the integers x, where z is linear in log x.

A fixed number of terms are added exactly: from where the mass begins, and up to the upper bound.
Between them the terms change slowly, so their sum is an integral with Euler-Maclaurin corrections
at its two ends. Those are finite differences, and so just a few more weighted points.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.family import y_width
from jaxtrunc._numerics.elementary import log
from jaxtrunc._numerics.euler_maclaurin import END_RULES, point_tables
from jaxtrunc._numerics.mass import Form, Span, integrals
from jaxtrunc._numerics.parabola import fall, highest_point, reach, rescale
from jaxtrunc._runtime.batching import any_lane
from jaxtrunc._runtime.control_flow import cond, fori_loop
from jaxtrunc._runtime.derivatives import with_derivative

_LARGEST_GENTLE_PSI, _POINTS_AT_ONCE = 1.0, 6
# The mass begins where the log of a term comes within this of the largest.
_DROP = {"float64": 34.0, "float32": 20.0}


def _log(x: jax.Array) -> jax.Array:
    return log(jax.lax.stop_gradient(x), least_size=1024)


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
        y = _log(x)
        return rescale((y - self.origin) - self.offset, self.inverse_scale)

    def log_term(self, alpha: jax.Array, psi: jax.Array, x: jax.Array) -> jax.Array:
        """For a finite x; without the factor inverse_scale."""
        y = _log(x)
        return -fall(alpha, psi, ((y - self.origin) - self.offset) * self.inverse_scale) - y


class Split(NamedTuple):
    """The exact terms' start, and the stretch that is left to an integral, if there is one."""

    start: jax.Array
    is_gentle: jax.Array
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
    (short, long), precision = END_RULES[psi.dtype.name], jnp.finfo(psi.dtype)
    lower, upper, origin, offset, inverse_scale = lattice

    def integer_below(z: jax.Array) -> jax.Array:
        x = jnp.floor(jnp.exp(origin + (offset + z / inverse_scale)))
        return jnp.clip(jnp.minimum(x, precision.max), lower, upper)

    slope = alpha + 1 / inverse_scale
    peak = highest_point(slope, psi, lattice.to_z(lower), lattice.to_z(upper))
    start = integer_below(peak - reach(slope + 2 * psi * peak, psi, _DROP[psi.dtype.name]))
    start = jnp.where(psi < 0, lower, jnp.maximum(lower, jnp.minimum(start, 1 / precision.eps)))
    mode = integer_below(peak)
    heights = (lattice.log_term(alpha, psi, x) for x in (mode, jnp.minimum(mode + 1, upper)))
    is_gentle = jnp.abs(psi) * inverse_scale * inverse_scale <= _LARGEST_GENTLE_PSI
    margin = jnp.where(is_gentle, short.terms - 0.5, long.terms - 0.5)
    left, right = start + margin, upper - margin
    has_integral = left < right
    right = jnp.where(has_integral, right, left + 1)
    return Split(start, is_gentle, left, right, has_integral, jnp.maximum(*heights))


def _sums_jvp(order: int, form: Form, primals: Any, tangents: Any) -> Any:
    (alpha, psi, lattice), (in_alpha, in_psi, moved) = primals, tangents
    powers, exponent = sums(*primals, order + 2, form)
    shift = (moved.origin + moved.offset) * lattice.inverse_scale
    stretch = moved.inverse_scale / lattice.inverse_scale

    def slope(k: int) -> jax.Array:
        """The sum of the derivative in z of the terms of order k."""
        return (k * powers[k - 1] if k else 0) - alpha * powers[k] - 2 * psi * powers[k + 1]

    changes = [
        stretch * slope(k + 1)
        - shift * slope(k)
        - powers[k + 1] * in_alpha
        - powers[k + 2] * in_psi
        for k in range(order + 1)
    ]
    return (powers[: order + 1], exponent), (changes, jnp.zeros_like(exponent))


@with_derivative(_sums_jvp, static=(3, 4))
@functools.partial(jax.jit, static_argnums=(3, 4))
def sums(
    alpha: jax.Array, psi: jax.Array, lattice: Lattice, order: int, form: Form
) -> tuple[list[jax.Array], jax.Array]:
    """Those of z**0 to z**order, over exp(exponent); and that exponent. All have one shape."""
    parts, has_end = split(alpha, psi, lattice), any_lane(lattice.upper < jnp.inf)
    left, right = lattice.to_z(parts.left), lattice.to_z(parts.right)
    width = y_width(parts.left, parts.right, parts.right - parts.left, "lognormal")
    span = Span(alpha, psi, left, right, width * lattice.inverse_scale)
    integrate = functools.partial(integrals, span, order)
    if form == "open":
        middle, exponent = integrate(form)
    else:
        middle, exponent = cond(has_end, lambda: integrate(form), lambda: integrate("open"))

    short, long = (rule.size // _POINTS_AT_ONCE for rule in END_RULES[psi.dtype.name])
    blocks = jnp.where(any_lane(~parts.is_gentle), long, short)

    def add(step: jax.Array, totals: list[jax.Array]) -> list[jax.Array]:
        index = step % blocks * _POINTS_AT_ONCE + np.arange(_POINTS_AT_ONCE)
        z, term = jax.lax.optimization_barrier(
            points(alpha, psi, lattice, parts, index, step >= blocks)
        )
        # Row by row, since a reduction over so short an axis is not vectorised.
        return [sum(term * z**k, total) for k, total in enumerate(totals)]

    ends = fori_loop(
        0, jnp.where(has_end, 2 * blocks, blocks), add, [jnp.zeros_like(psi)] * (order + 1)
    )
    own = parts.exponent + log(lattice.inverse_scale)
    exponent = jnp.where(parts.has_integral, exponent, -jnp.inf)
    largest = jnp.maximum(own, exponent)
    share, rest = jnp.exp(own - largest), jnp.exp(exponent - largest)
    pairs = zip(ends, middle, strict=True)
    return [share * a + rest * jnp.where(rest == 0, 0, b) for a, b in pairs], largest


def points(
    alpha: jax.Array, psi: jax.Array, lattice: Lattice, parts: Split, index: Any, is_last: Any
) -> tuple[jax.Array, jax.Array]:
    """z and its signed term, over exp(parts.exponent), for some of one end's points."""
    alpha, psi, lattice, parts = jax.tree.map(lambda x: x[None], (alpha, psi, lattice, parts))
    tables = jnp.asarray(point_tables(psi.dtype.name))[..., index]
    tables = tables.reshape(*tables.shape, *(1,) * (psi.ndim - 1))
    steps, weights, is_exact = (jnp.where(parts.is_gentle, *pair) for pair in tables)
    x = jnp.where(is_last, lattice.upper - steps, parts.start + steps)
    is_own = jnp.where(is_last, x > parts.left, x <= lattice.upper)
    exists = jnp.where(is_exact > 0, is_own, parts.has_integral) & (x < jnp.inf)
    y = _log(jnp.where(exists, x, parts.start))
    z = ((y - lattice.origin) - lattice.offset) * lattice.inverse_scale
    return z, jnp.where(exists, weights, 0) * jnp.exp(-fall(alpha, psi, z) - y - parts.exponent)


def all_points(dtype: np.dtype) -> np.ndarray:
    return np.arange(END_RULES[dtype.name][1].size)
