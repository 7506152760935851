"""The integrals of z**k * exp(-alpha*z - psi*z**2) between two points, in closed form.

This serves work with an integral for each row, where the quadrature's nodes would cost too much.
The derivatives of each integral are those of the next two orders, so they are as accurate as the
values, in the far tails and through psi = 0.
"""

import functools
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._numerics.closed_form import from_tails, integrals_about_mode
from jaxtrunc._numerics.elementary import log
from jaxtrunc._numerics.parabola import fall, highest_point, shifted
from jaxtrunc._numerics.quadrature import Moments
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
    (share,) = integrals_about_mode(slope, psi, to_left, to_right, part.width, 0, False, log_height)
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
        about_top = from_tails(slope, psi, [(sign, end)], order)
    else:
        is_rising = (top == right) & ((top > left) | (slope < 0))
        to_left = jnp.where(is_rising, -width, left - top)
        to_right = jnp.where(is_rising, 0, jnp.where(top == left, width, right - top))
        about_top = integrals_about_mode(slope, psi, to_left, to_right, width, order, form == "any")
    return shifted(about_top, jnp.where(_matters(exponent), top, 0)), exponent
