"""The covariance of the estimates, from the exact Fisher information."""

import jax
import jax.numpy as jnp

from jaxtrunc._base.chunks import elementwise
from jaxtrunc._base.pytree import record
from jaxtrunc._distributions.parameters import Natural
from jaxtrunc._fit.standardised import Standardised
from jaxtrunc._numerics.quadrature import ROWS_PER_CHUNK


@record
class StandardErrors:
    """The standard error of each estimate of a `Fit`."""

    alpha: jax.Array
    psi: jax.Array
    mu: jax.Array
    sigma: jax.Array

    @property
    def beta(self) -> jax.Array:
        """The same as `alpha`."""
        return self.alpha


def standard_errors(fit: Standardised) -> StandardErrors:
    """NaN where they mean nothing."""

    def of_chunk(fit: Standardised) -> list[jax.Array]:
        # hypot, since psi's variance can overflow where its standard error does not.
        return [jnp.where(exists, jnp.hypot(*pair), jnp.nan) for pair, exists in _loadings(fit)]

    return StandardErrors(*elementwise(of_chunk, ROWS_PER_CHUNK)(fit))


def covariances(fit: Standardised) -> list[jax.Array]:
    """Of (alpha, psi) and of (mu, sigma), on two last axes."""

    def of_chunk(fit: Standardised) -> list[list[jax.Array]]:
        loadings = _loadings(fit)
        return [
            [
                jnp.where(exists, a[0] * b[0] + a[1] * b[1], jnp.nan)
                for a, exists in two
                for b, _ in two
            ]
            for two in (loadings[:2], loadings[2:])
        ]

    matrices = elementwise(of_chunk, ROWS_PER_CHUNK)(fit)
    return [jnp.stack(entries, -1).reshape(*fit.n.shape, 2, 2) for entries in matrices]


def _loadings(fit: Standardised) -> list[tuple[tuple[jax.Array, jax.Array], jax.Array]]:
    """How alpha, psi, mu and sigma move with two independent unit errors, and if they exist.

    The errors are alpha's given psi, and psi's own, so each variance is a sum of squares.
    """
    in_alpha, mixed, in_psi = fit.best().model.covariance
    zero = jnp.zeros_like(fit.n)
    psi_error = (
        zero if fit.mode == "zero" else jax.lax.rsqrt(fit.n * (in_psi - mixed**2 / in_alpha))
    )
    slope = zero if fit.mode == "zero" else -mixed / in_alpha
    errors = (jax.lax.rsqrt(fit.n * in_alpha), zero), (slope * psi_error, psi_error)

    def estimates(alpha: jax.Array, psi: jax.Array) -> tuple[jax.Array, ...]:
        moved = Natural(fit.units.mean, fit.units.std, alpha, psi)
        return *moved.natural(), *moved.standard()

    columns = [jax.jvp(estimates, (fit.alpha, fit.psi), error)[1] for error in errors]
    exists = [fit.is_usable] * 2 + [fit.is_usable & (fit.psi > 0)] * 2
    return list(zip(zip(*columns, strict=True), exists, strict=True))
