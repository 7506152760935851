"""The distribution of y, on which both families and the counts are built."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base import bundle, select, static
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
from jaxtrunc._runtime import fused, with_derivative

# A recentred alpha is at most 1, unless its unit is the smallest that the dtype has.
_MOST_ALPHA = 2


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
        follows_bound: Whether an origin that lies on a bound moves with it. See `for_moments`.
    """

    origin: jax.Array
    inverse_scale: jax.Array
    alpha: jax.Array
    psi: jax.Array
    lower: jax.Array
    upper: jax.Array
    width: jax.Array
    assumption: Assumption = static(default="concave")
    follows_bound: bool = static(default=False)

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
        lower, upper = self.to_z(self.lower), self.to_z(self.upper)
        if self.follows_bound:
            # Such a bound's z is constant. As a difference, its gradient would have to cancel.
            lower = jnp.where(self.lower == self.origin, 0, lower)
            upper = jnp.where(self.upper == self.origin, 0, upper)
        return self.alpha, self.psi, lower, upper

    def log_kernel(self, y: jax.Array) -> jax.Array:
        """Return -alpha*z - psi*z**2, the unnormalised log-density, at a finite y."""
        return -fall(self.alpha, self.psi, self.finite_to_z(y))

    def log_density_at_origin(self) -> jax.Array:
        """Return the constant that turns `log_kernel` into the log-density of y."""
        total = self.total_mass()
        return _log_ratio(self.inverse_scale, total.factor) - total.exponent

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
        carry it all. The unit is at least the dtype's smallest number, so a mass that is narrower
        is widened to that: see `log_widening`.
        """
        fixed = jax.lax.stop_gradient(self)
        mode = fixed._mode()
        slope_at_mode = slope_at(self.alpha, self.psi, self.finite_to_z(mode))
        # The slope, the curvature and the width each limit the spread. The new unit is about the
        # shortest of those three lengths.
        steepness = (jnp.abs(slope_at_mode) + jnp.sqrt(jnp.abs(fixed.psi))) * fixed.inverse_scale
        inverse_scale = jax.lax.stop_gradient(steepness + 1 / self.width)
        inverse_scale = jnp.minimum(inverse_scale, _steepest(mode))
        unit_in_old_z = self.inverse_scale * (1 / inverse_scale)
        alpha, psi = slope_at_mode * unit_in_old_z, self.psi * unit_in_old_z * unit_in_old_z
        if_widened = _MOST_ALPHA * jnp.sign(alpha), 0.0
        alpha, psi = select(jnp.abs(alpha) > _MOST_ALPHA, if_widened, (alpha, psi))
        return self.replace(origin=mode, inverse_scale=inverse_scale, alpha=alpha, psi=psi)

    def log_widening(self) -> jax.Array:
        """Return the log of the factor by which `recentred` widens the mass, which is usually 0.

        No value of y can show that factor, but an entropy does. The origin must be at the mode.
        """
        # In two steps, since the slope in y is the very number that overflows.
        root = _steepest(self.alpha) ** 0.5
        slope, inverse_scale = jnp.abs(self.alpha) / (_MOST_ALPHA * root), self.inverse_scale / root
        factors = select(slope * inverse_scale > 1, (slope, inverse_scale), (1.0, 1.0))
        return jnp.log(factors[0]) + jnp.log(factors[1])

    @property
    def reach(self) -> Any:
        """The recentred z beyond which a bound is as good as none, and its powers overflow."""
        farthest = float(jnp.finfo(self.psi.dtype).max) ** 0.25
        return jnp.where(self.psi < 0, jnp.inf, farthest) if self.assumption == "any" else farthest

    def for_moments(self) -> "Density":
        """Return the density recentred, with an origin that follows the bound on which it lies.

        A mass that is pressed against a bound moves with it, and hardly changes its shape. About a
        fixed origin, that change would be the small difference of two large derivatives.
        """
        old = fused(self.recentred())  # so that every moment sees the same rounding of alpha
        origin = jnp.where(old.origin == old.lower, old.lower, old.origin)
        origin = jnp.where(old.origin == old.upper, old.upper, origin)
        lacks_lower, lacks_upper = (abs(old.to_z(y)) > old.reach for y in (old.lower, old.upper))
        return old.replace(
            origin=origin,
            alpha=slope_at(old.alpha, old.psi, old.finite_to_z(origin)),
            lower=jnp.where(lacks_lower, -jnp.inf, old.lower),
            upper=jnp.where(lacks_upper, jnp.inf, old.upper),
            width=jnp.where(lacks_lower | lacks_upper, jnp.inf, old.width),
            follows_bound=True,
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
        return Span(*self.in_z, rescale(self.width, self.inverse_scale))


def _steepest(like: jax.Array) -> float:
    """Return the largest inverse scale whose inverse the array's dtype holds."""
    return 1 / float(jnp.finfo(like.dtype).tiny)


def _log_ratio_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    _, change = jax.jvp(lambda top, bottom: log(top / bottom), primals, tangents)
    return _log_ratio(*primals), change


@with_derivative(_log_ratio_jvp)
def _log_ratio(top: jax.Array, bottom: jax.Array) -> jax.Array:
    """Return log(top / bottom), from one logarithm.

    The quotient may overflow, as the density of a mass that is pressed against a bound does. The
    value is then still right, but has no finite derivative.
    """
    reduced = top * (1 / _steepest(top))
    overflows = reduced > bottom
    value = log(jnp.where(overflows, reduced, top) / bottom)
    return jnp.where(overflows, value + math.log(_steepest(top)), value)
