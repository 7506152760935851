"""The two parameterisations of a distribution, which have the same methods.

A distribution keeps the one that it was given. The arrays of each broadcast together.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxtrunc._base import record, select
from jaxtrunc._distributions.density import Density, Support
from jaxtrunc._numerics import Assumption, is_integrable
from jaxtrunc._runtime import with_derivative


def _times_own_inverse_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (x, fixed_inverse), (x_tangent, _) = primals, tangents
    return _times_own_inverse(x, fixed_inverse), x_tangent * fixed_inverse


@with_derivative(_times_own_inverse_jvp)
def _times_own_inverse(x: jax.Array, fixed_inverse: jax.Array) -> jax.Array:
    """Return exactly one, with the derivative of x * fixed_inverse, where that is 1 / x held fixed.

    Told that the value is one, the compiler drops every root and division that involves psi.
    """
    # The unused branch makes vmap batch the value wherever it batches the derivative.
    return jnp.where(True, 1, x + fixed_inverse)


@record
class Standard:
    """The mean and standard deviation of y before truncation."""

    mu: jax.Array
    sigma: jax.Array

    def is_valid(self, lower: jax.Array, upper: jax.Array) -> jax.Array:
        """Return whether these make a distribution, which does not depend on its bounds in y."""
        return jnp.isfinite(self.mu) & (self.sigma > 0) & (self.sigma < jnp.inf)

    def density(self, is_valid: jax.Array, support: Support, assumption: Assumption) -> Density:
        """Return the density in z = (y - mode) / sigma. Where invalid, it is a standard normal."""
        mu, sigma = select(is_valid, (self.mu, self.sigma), (0.0, 1.0))
        mode = jnp.clip(mu, support.lower, support.upper)
        # The origin and unit of z are a free choice, so alpha and psi carry the whole gradient.
        mode, inverse_scale = jax.lax.stop_gradient((mode, 1 / sigma))
        precision_in_z = 1 / _times_own_inverse(sigma, inverse_scale) ** 2
        # So many sigmas from mu that the count overflows, all the mass is on the bound.
        largest = 1 / jnp.finfo(mode.dtype).tiny
        alpha = jnp.clip((mode - mu) * inverse_scale, -largest, largest) * precision_in_z
        return Density(mode, inverse_scale, alpha, precision_in_z / 2, *support, assumption)

    def as_natural(self) -> "Natural":
        """Return the same parameters as those of z = (y - mu) / sigma."""
        return Natural(self.mu, self.sigma, jnp.zeros_like(self.mu), jnp.full_like(self.mu, 0.5))

    def natural(self) -> tuple[jax.Array, jax.Array]:
        """Return alpha and psi of y."""
        return -self.mu / self.sigma**2, 0.5 / self.sigma**2

    def standard(self) -> tuple[jax.Array, jax.Array]:
        """Return mu and sigma of y."""
        return self.mu, self.sigma


@record
class Natural:
    """The natural parameters, alpha and psi, of z = (y - origin) / scale.

    A fit's origin is near its sample's mean, and `from_natural` has z = y.
    """

    origin: jax.Array
    scale: jax.Array
    alpha: jax.Array
    psi: jax.Array

    def is_valid(self, lower: jax.Array, upper: jax.Array) -> jax.Array:
        """Return whether these make a distribution between these bounds in y."""
        is_finite = jnp.isfinite(self.origin) & jnp.isfinite(self.alpha) & jnp.isfinite(self.psi)
        return is_finite & is_integrable(self.alpha, self.psi, lower, upper)

    def density(self, is_valid: jax.Array, support: Support, assumption: Assumption) -> Density:
        """Return the density, recentred on its mode. Where invalid, it is a standard normal."""
        safe = self.where_valid(is_valid)
        in_own_z = Density(safe.origin, 1 / safe.scale, safe.alpha, safe.psi, *support, assumption)
        return in_own_z.recentred()

    def where_valid(self, is_valid: jax.Array) -> "Natural":
        """Return these parameters, with those of a standard normal wherever they are invalid."""
        stand_in: Any = 0.0, 1.0, 0.0, 0.5
        return select(is_valid, self, Natural(*stand_in))

    def as_natural(self) -> "Natural":
        return self

    def natural(self) -> tuple[jax.Array, jax.Array]:
        """Return alpha and psi of y, from expanding alpha*z + psi*z**2 in powers of y."""
        inverse_scale = 1 / self.scale
        alpha = (self.alpha - 2 * self.psi * (self.origin * inverse_scale)) * inverse_scale
        return alpha, self.psi * inverse_scale * inverse_scale

    def standard(self) -> tuple[jax.Array, jax.Array]:
        """Return mu and sigma of y: their infinite limits at psi = 0, and NaN for psi < 0."""
        is_normal = self.psi > 0
        # In z, sigma = 1 / sqrt(2 psi) and mu = -alpha * sigma**2.
        sigma_in_z = jax.lax.rsqrt(2 * jnp.where(is_normal, self.psi, 1))
        mu = self.origin - self.scale * (self.alpha * sigma_in_z * sigma_in_z)
        sigma = self.scale * sigma_in_z
        limit_of_sigma = jnp.where(self.psi == 0, jnp.inf, jnp.nan)
        limit_of_mu = jax.lax.stop_gradient(-jnp.sign(self.alpha) * limit_of_sigma)
        return jnp.where(is_normal, mu, limit_of_mu), jnp.where(is_normal, sigma, limit_of_sigma)
