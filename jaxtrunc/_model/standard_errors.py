"""The standard errors of a `ModelFit`."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxtrunc._base import Storable, record
from jaxtrunc._runtime import blockwise


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _SharedErrors(Storable):
    """The standard errors that every model has, each in the shape of its estimate."""

    coef: jax.Array
    sigma: jax.Array
    alpha: jax.Array
    psi: jax.Array

    @property
    def beta(self) -> jax.Array:
        """The standard errors of beta, which are those of `alpha`."""
        return self.alpha


@record
class ModelStandardErrors(_SharedErrors):
    """The standard error of each estimate of a `ModelFit` with a shared sigma."""

    @property
    def scale_coef(self) -> jax.Array:
        """The standard error of log sigma, on a last axis of length one."""
        return _error_of_log_sigma(self.sigma, self.psi)


@record
class ScaledStandardErrors(_SharedErrors):
    """The standard error of each estimate of a `ModelFit` with scale covariates."""

    scale_coef: jax.Array


@blockwise()
def _error_of_log_sigma(of_sigma: jax.Array, of_psi: jax.Array) -> jax.Array:
    """Return the standard error e of log sigma, from those of sigma and psi.

    By the delta method those are e * sigma and e / sigma**2, so e**3 is of_sigma**2 * of_psi.
    """
    exists = jnp.isfinite(of_sigma) & (of_psi > 0)
    of_sigma, of_psi = (jnp.where(exists, error, 1) for error in (of_sigma, of_psi))
    return jnp.where(exists, jnp.cbrt(of_sigma) ** 2 * jnp.cbrt(of_psi), jnp.nan)[..., None]
