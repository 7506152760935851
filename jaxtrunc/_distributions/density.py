"""The distribution of y, on which both families and the counts are built."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base import bundle, static
from jaxtrunc._numerics import (
    Assumption,
    Mass,
    Moments,
    Span,
    assumption_for_parts,
    fall,
    integrals,
    log,
    mass_of,
    mode_within,
    moments_of,
    rescale,
    share_of,
    slope_at,
)


class Support(NamedTuple):
    """The fields of a `Density` that come from its bounds, in their order there."""

    lower: jax.Array
    upper: jax.Array
    width: jax.Array


@bundle
class Density:
    """The density proportional to exp(-alpha*z - psi*z**2), for z = (y - origin) * inverse_scale.

    The arrays broadcast together to the shape of a batch, and against any method's arguments.
    Points are given in y, and must lie within the bounds. Masses are integrals over z.

    Attributes:
        origin: The y at which z is zero. Moments and quantiles need it at the mode, where
            `recentred` puts it.
        inverse_scale: The length in z of one unit of y.
        alpha: The rate at which the log-density falls at z = 0.
        psi: The coefficient of -z**2 in the log-density.
        lower: The lower bound in y, which may be -inf.
        upper: The upper bound in y, which may be inf.
        width: upper - lower, without the rounding of either. For a lognormal the bounds are
            logarithms, whose difference would lose a narrow interval's width.
        assumption: What holds for the whole batch, and so need not be tested in the program.
    """

    origin: jax.Array
    inverse_scale: jax.Array
    alpha: jax.Array
    psi: jax.Array
    lower: jax.Array
    upper: jax.Array
    width: jax.Array
    assumption: Assumption = static(default="concave")

    def replace(self, **changes: Any) -> "Density":
        return dataclasses.replace(self, **changes)

    def to_z(self, y: jax.Array) -> jax.Array:
        """Return the z of any y. An infinite one has no gradient."""
        return rescale(y - self.origin, self.inverse_scale)

    def finite_to_z(self, y: jax.Array) -> jax.Array:
        """Return the z of a finite y, without the guards of `to_z`."""
        return (y - self.origin) * self.inverse_scale

    def to_y(self, z: jax.Array) -> jax.Array:
        return self.origin + z / self.inverse_scale

    @property
    def in_z(self) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        """alpha, psi and the two bounds in z, in the order that `_numerics` takes them."""
        return self.alpha, self.psi, self.to_z(self.lower), self.to_z(self.upper)

    def log_kernel(self, y: jax.Array) -> jax.Array:
        """Return -alpha*z - psi*z**2, the unnormalised log-density, at a finite y."""
        return -fall(self.alpha, self.psi, self.finite_to_z(y))

    def log_density_at_origin(self) -> jax.Array:
        """Return the constant that turns `log_kernel` into the log-density of y."""
        total = self.total_mass()
        return log(self.inverse_scale / total.factor) - total.exponent

    def mass_between(
        self, left: jax.Array, right: jax.Array, width: jax.Array | None = None
    ) -> Mass:
        """Return the mass between two points. `width` is right - left, if that is known better."""
        return mass_of(self._span(left, right, width), assumption_for_parts(self.assumption))

    def total_mass(self) -> Mass:
        """Return the mass between the bounds, which is the normaliser of the density of z."""
        return mass_of(self._whole_span(), self.assumption)

    def log_total(self) -> jax.Array:
        return self.total_mass().log()

    def cdf(self, y: jax.Array, width: jax.Array | None = None) -> jax.Array:
        """Return P(Y <= y). `width` is y - lower, if that is known better."""
        whole = self._whole_span()
        return share_of(self._span(self.lower, y, width), whole, self.assumption)

    def integrals(self, order: int) -> tuple[list[jax.Array], jax.Array]:
        """Return the integrals of z**k times the kernel, for k from 0 to `order`, and an exponent.

        Each integral has been divided by exp(exponent), so that it does not overflow or underflow.
        """
        return integrals(self._whole_span(), order, self.assumption)

    def integrals_up_to(self, y: jax.Array, order: int) -> tuple[list[jax.Array], jax.Array]:
        """Return what `integrals` does, but from the lower bound only as far as y."""
        return integrals(self._span(self.lower, y), order, assumption_for_parts(self.assumption))

    def moments(self) -> Moments:
        """Return the log of the normaliser, and the first four moments of z."""
        return moments_of(self._whole_span(), self.assumption)

    def mirrored(self) -> "Density":
        """Return the distribution of -y."""
        return self.replace(
            origin=-self.origin, alpha=-self.alpha, lower=-self.upper, upper=-self.lower
        )

    def recentred(self) -> "Density":
        """Return the same distribution, with z zero at the mode and of order one across the mass.

        The new origin and unit are a free choice, so they carry no gradient. The new alpha and psi
        carry it all.
        """
        fixed = jax.lax.stop_gradient(self)
        mode = fixed._mode()
        slope_at_mode = slope_at(self.alpha, self.psi, self.finite_to_z(mode))
        # The slope, the curvature and the width each limit the spread. The new unit is about the
        # shortest of those three lengths.
        steepness = (jnp.abs(slope_at_mode) + jnp.sqrt(jnp.abs(fixed.psi))) * fixed.inverse_scale
        inverse_scale = jax.lax.stop_gradient(steepness + 1 / self.width)
        unit_in_old_z = self.inverse_scale * (1 / inverse_scale)
        return self.replace(
            origin=mode,
            inverse_scale=inverse_scale,
            alpha=slope_at_mode * unit_in_old_z,
            psi=self.psi * unit_in_old_z * unit_in_old_z,
        )

    def _mode(self) -> jax.Array:
        """Return the y at which the density is highest."""
        alpha, psi, lower, upper = self.in_z
        may_be_convex = self.assumption == "any"
        peak = mode_within(alpha, psi, lower, upper, may_be_convex)
        mode = jnp.clip(self.to_y(peak), self.lower, self.upper)
        # A mode on a bound must equal it exactly, which the way through z does not ensure.
        return jnp.where(peak == lower, self.lower, jnp.where(peak == upper, self.upper, mode))

    def _span(self, left: jax.Array, right: jax.Array, width: jax.Array | None = None) -> Span:
        """Return the kernel and an interval of y, in z."""
        width_in_z = rescale(right - left if width is None else width, self.inverse_scale)
        return Span(self.alpha, self.psi, self.to_z(left), self.to_z(right), width_in_z)

    def _whole_span(self) -> Span:
        return self._span(self.lower, self.upper, self.width)
