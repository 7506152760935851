"""The covariance of the estimates, from the exact Fisher information.

The error of (alpha, psi) is written as a linear function of two independent errors of unit
variance. Every estimate's variance is then a sum of two squares, which cannot cancel.
"""

from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxtrunc._base.pytree import Storable, record
from jaxtrunc._distributions.parameters import Natural
from jaxtrunc._fit.standardised import Standardised

T = TypeVar("T")


@record
class StandardErrors(Storable):
    """The standard error of each estimate of a `Fit`, as `fit.stderr` returns them.

    Each array has the shape of the batch, and is NaN for a group that did not converge.

    Attributes:
        alpha: The standard error of alpha.
        psi: The standard error of psi, which is 0 with `psi="zero"`.
        mu: The standard error of mu, which is NaN unless psi > 0.
        sigma: The standard error of sigma, which is NaN unless psi > 0.
    """

    alpha: jax.Array
    psi: jax.Array
    mu: jax.Array
    sigma: jax.Array

    @property
    def beta(self) -> jax.Array:
        """The standard error of beta, which equals that of alpha."""
        return self.alpha


class Covariances(NamedTuple, Generic[T]):
    """The covariance matrix of each pair of estimates, in some form."""

    alpha_psi: T
    mu_sigma: T


class _Loading(NamedTuple):
    """How far one estimate moves with each of the two `unit_errors`."""

    first: jax.Array
    second: jax.Array
    exists: jax.Array  # whether the estimate has a standard error at all


def standard_errors(fit: Standardised) -> StandardErrors:
    """Return the standard errors, with NaN for those that do not exist."""

    def standard_error(loading: _Loading) -> jax.Array:
        # hypot is needed, since psi's variance can overflow where its standard error does not.
        return jnp.where(loading.exists, jnp.hypot(loading.first, loading.second), jnp.nan)

    return StandardErrors(*map(standard_error, _loadings(fit)))


def covariances(fit: Standardised) -> Covariances[list[jax.Array]]:
    """Return the four entries of each matrix, row by row, with NaN if it does not exist."""

    def entries(*pair: _Loading) -> list[jax.Array]:
        return [
            jnp.where(row.exists, row.first * column.first + row.second * column.second, jnp.nan)
            for row in pair
            for column in pair
        ]

    alpha, psi, mu, sigma = _loadings(fit)
    return Covariances(entries(alpha, psi), entries(mu, sigma))


def matrix_of(*entries: jax.Array) -> jax.Array:
    """Return matrices of shape (*batch, 2, 2) from their four entries, given row by row."""
    flat = jnp.stack(entries, -1)
    return flat.reshape(*flat.shape[:-1], 2, 2)


def unit_errors(fit: Standardised) -> list[tuple[jax.Array, jax.Array]]:
    """Return the change in (alpha, psi), in z, for each of two independent unit errors.

    The first is the error of alpha for a known psi, and the second is the error of psi, which alpha
    follows. With s = Cov(z, z**2) / Var z and V = Var(z**2 - s*z), as in docs/method.md, they are

        (1, 0) / sqrt(n Var z)   and   (-s, 1) / sqrt(n V)
    """
    information = fit.at_estimates().information
    zero = jnp.zeros_like(fit.n)
    with_psi_known = jax.lax.rsqrt(fit.n * information.variance), zero
    if fit.psi_mode == "zero":
        return [with_psi_known, (zero, zero)]
    psi_error = jax.lax.rsqrt(fit.n * information.partial_variance)
    return [with_psi_known, (-information.slope * psi_error, psi_error)]


def _loadings(fit: Standardised) -> list[_Loading]:
    """Return the loadings of alpha, psi, mu and sigma in y, by the delta method."""

    def estimates(alpha: jax.Array, psi: jax.Array) -> tuple[jax.Array, ...]:
        moved = Natural(fit.units.mean, fit.units.std, alpha, psi)
        return *moved.natural(), *moved.standard()

    (_, with_first), (_, with_second) = (
        jax.jvp(estimates, (fit.alpha, fit.psi), error) for error in unit_errors(fit)
    )
    has_mu_and_sigma = fit.is_usable & (fit.psi > 0)
    exists = fit.is_usable, fit.is_usable, has_mu_and_sigma, has_mu_and_sigma
    return list(map(_Loading, with_first, with_second, exists))
