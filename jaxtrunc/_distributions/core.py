"""A truncated normal in y, held about its mode. Both families are built on this."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxtrunc._base.pytree import bundle, static
from jaxtrunc._numerics.elementary import log
from jaxtrunc._numerics.mass import (
    Form,
    Mass,
    Span,
    form_of_parts,
    integrals,
    mass_of,
    moments_of,
    share_of,
)
from jaxtrunc._numerics.parabola import fall, highest_point, rescale
from jaxtrunc._numerics.quadrature import Moments


@bundle
class Core:
    """The density exp(-alpha*z - psi*z**2), z = (y - origin) * inverse_scale, on bounds in y."""

    origin: jax.Array
    inverse_scale: jax.Array
    alpha: jax.Array
    psi: jax.Array
    lower: jax.Array
    upper: jax.Array
    width: jax.Array  # upper - lower, without the rounding of either
    form: Form = static(default="concave")

    def replace(self, **changes: Any) -> "Core":
        return dataclasses.replace(self, **changes)

    def to_z(self, y: jax.Array) -> jax.Array:
        return rescale(y - self.origin, self.inverse_scale)

    @property
    def in_z(self) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        """(alpha, psi, lower, upper), as the numerical routines take them."""
        return self.alpha, self.psi, self.to_z(self.lower), self.to_z(self.upper)

    def mass(self, left: jax.Array, right: jax.Array, width: jax.Array | None = None) -> Mass:
        """The unnormalised mass in z between two points of the support."""
        return mass_of(self._span(left, right, width), form_of_parts(self.form))

    def cdf(self, y: jax.Array, width: jax.Array | None = None) -> jax.Array:
        """At a point of the support, which is `width` above the lower bound."""
        whole = self._span(self.lower, self.upper, self.width)
        return share_of(self._span(self.lower, y, width), whole, self.form)

    def _span(self, left: jax.Array, right: jax.Array, width: jax.Array | None) -> Span:
        width = rescale(right - left if width is None else width, self.inverse_scale)
        return Span(self.alpha, self.psi, self.to_z(left), self.to_z(right), width)

    def integrals_to(self, end: jax.Array, order: int) -> tuple[list[jax.Array], jax.Array]:
        """Those of the powers of z, from the lower bound."""
        return integrals(self._span(self.lower, end, None), order, form_of_parts(self.form))

    def integrals(self, order: int) -> tuple[list[jax.Array], jax.Array]:
        return integrals(self._span(self.lower, self.upper, self.width), order, self.form)

    def total(self) -> Mass:
        return mass_of(self._span(self.lower, self.upper, self.width), self.form)

    def log_total(self) -> jax.Array:
        return self.total().log()

    def log_height(self) -> jax.Array:
        """The log-density of y at the origin."""
        total = self.total()
        return log(self.inverse_scale / total.factor) - total.exponent

    def log_kernel(self, y: jax.Array) -> jax.Array:
        """The unnormalised log-density at a finite y."""
        return -fall(self.alpha, self.psi, (y - self.origin) * self.inverse_scale)

    def moments(self) -> Moments:
        return moments_of(self._span(self.lower, self.upper, self.width), self.form)

    def mirrored(self) -> "Core":
        """The distribution of -y."""
        return self.replace(
            origin=-self.origin, alpha=-self.alpha, lower=-self.upper, upper=-self.lower
        )

    def recentred(self) -> "Core":
        """The same distribution, with z zero at the mode and of order one across the mass.

        The new frame is a free choice, so it carries no gradient; alpha and psi carry it all.
        """
        fixed = jax.lax.stop_gradient(self)
        alpha, psi, lower, upper = fixed.in_z
        peak = highest_point(alpha, psi, lower, upper, self.form == "any")
        mode = jnp.clip(fixed.origin + peak / fixed.inverse_scale, fixed.lower, fixed.upper)
        mode = jnp.where(peak == lower, fixed.lower, jnp.where(peak == upper, fixed.upper, mode))
        slope = self.alpha + 2 * self.psi * ((mode - self.origin) * self.inverse_scale)
        steepness = (jnp.abs(slope) + jnp.sqrt(jnp.abs(psi))) * fixed.inverse_scale
        inverse_scale = jax.lax.stop_gradient(steepness + 1 / self.width)
        ratio = self.inverse_scale * (1 / inverse_scale)
        alpha, psi = slope * ratio, self.psi * ratio * ratio
        return self.replace(origin=mode, inverse_scale=inverse_scale, alpha=alpha, psi=psi)
