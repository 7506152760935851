"""The kernel's integrals between two points, in closed form, with their derivative rules.

This serves work with an integral for each row, where the quadrature's nodes would cost too much.
An integral's derivatives in alpha and psi are minus the integrals of the next two orders. So they
are as accurate as the values, far from the vertex and through psi = 0. The formulas themselves are
in `closed_form`.

Everything is elementwise: the arrays of a `Span` broadcast to the shape of each result.
"""

import functools
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._numerics.closed_form import End, integrals_between, integrals_by_tails
from jaxtrunc._numerics.elementary import log
from jaxtrunc._numerics.parabola import (
    change_with_parameters,
    fall,
    mode_within,
    shift_moments,
    slope_at,
)
from jaxtrunc._numerics.quadrature import Moments
from jaxtrunc._runtime.control_flow import any_lane, cond
from jaxtrunc._runtime.derivatives import with_derivative

# A form is what the caller promises of every row, so that the other cases need not be compiled:
#   "open"     psi >= 0, and at least one end is infinite
#   "concave"  psi >= 0
#   "any"      nothing
Form = Literal["open", "concave", "any"]


def form_of_parts(form: Form) -> Form:
    """Return the form that holds for any subinterval, which need not have an infinite end."""
    return "any" if form == "any" else "concave"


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
        """Return the mass divided by exp(log_total)."""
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


def mass_of(span: Span, form: Form) -> Mass:
    """Return the integral of the kernel over the span."""
    (factor,), exponent = integrals(span, 0, form)
    return Mass(factor, exponent)


def moments_of(span: Span, form: Form) -> Moments:
    """Return the moments about z = 0. Central ones cancel unless that lies within the mass."""
    return integrals(span, 4, form).moments()


def _integrals_jvp(order: int, form: Form, primals: Any, tangents: Any) -> Any:
    (span,), (change,) = primals, tangents
    factors, exponent = integrals(span, order + 2, form)
    changes = change_with_parameters(factors, change.alpha, change.psi)
    # By Leibniz's rule, moving an end outwards adds the integrand there: z**k times the kernel.
    for end, outward_change in ((span.left, -change.left), (span.right, change.right)):
        contributes = _is_within_range(exponent) & jnp.isfinite(end)
        z = jnp.where(contributes, end, 0)
        log_kernel = -fall(span.alpha, span.psi, z)
        integrand = jnp.exp(jnp.where(contributes, log_kernel - exponent, -jnp.inf))
        for k in range(order + 1):
            changes[k] += integrand * outward_change
            integrand *= z
    return Integrals(factors[: order + 1], exponent), Integrals(changes, jnp.zeros_like(exponent))


@with_derivative(_integrals_jvp, static=(1, 2))
@functools.partial(jax.jit, static_argnums=(1, 2))
def integrals(span: Span, order: int, form: Form) -> Integrals:
    """Return the integrals of orders 0 to `order`. The exponent is the log-kernel at the mode."""
    alpha, psi, left, right, width = jnp.broadcast_arrays(*span)
    mode = mode_within(alpha, psi, left, right, may_be_convex=form == "any")
    exponent, slope = -fall(alpha, psi, mode), slope_at(alpha, psi, mode)
    if form == "open":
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
            slope, psi, to_left, to_right, width, order, may_be_convex=form == "any"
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
    part: Span, whole: Span, form: Form, total: Mass | None = None
) -> jax.Array:
    """Return `share_of` by its definition. `total` is the mass of the whole, if that is known."""
    mass = mass_of(part, form_of_parts(form))
    if total is None:
        total = mass_of(whole, form)
    return mass.divided_by_exp(total.log())


def _share_of_jvp(form: Form, primals: Any, tangents: Any) -> Any:
    return jax.jvp(functools.partial(_quotient_of_masses, form=form), primals, tangents)


@with_derivative(_share_of_jvp, static=(2,))
def share_of(part: Span, whole: Span, form: Form) -> jax.Array:
    """Return the mass of `part` over that of `whole`, a span of the same kernel that contains it.

    `form` is that of the whole. `mass_of` would measure each part from its own mode. Here all are
    measured from the mode of the whole, so the work for an end that they share is done once. That
    holds only for psi >= 0, so any other row takes the quotient of two masses.
    """
    alpha, psi, total = whole.alpha, whole.psi, mass_of(whole, form)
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
    if form != "any":
        return share
    return cond(
        any_lane(psi < 0),
        lambda: jnp.where(psi < 0, _quotient_of_masses(part, whole, form, total), share),
        lambda: share,
    )
