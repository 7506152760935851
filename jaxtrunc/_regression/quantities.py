"""From a maximum in whitened coordinates to the estimates and errors in the data's units."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import Family, Status, as_reported, has_estimates, is_converged, select
from jaxtrunc._distributions import Natural
from jaxtrunc._regression.climb import Maximum
from jaxtrunc._regression.covariance import covariance_of
from jaxtrunc._regression.implicit import as_maximum_of
from jaxtrunc._regression.objective import PSI, Objective
from jaxtrunc._regression.preparation import Preparation
from jaxtrunc._regression.products import product
from jaxtrunc._regression.regression import Options
from jaxtrunc._regression.restriction import is_estimated, without_held_psi
from jaxtrunc._regression.whitening import Whitened, Whitening
from jaxtrunc._runtime import stage


class Quantities(NamedTuple):
    """One value for each reported quantity; `ModelFit` says what they mean."""

    alpha: jax.Array  # (p,)
    psi: jax.Array
    coef: jax.Array  # (p,)
    sigma: jax.Array
    scale_coef: jax.Array  # (1 + q,)

    @classmethod
    def of(cls, natural: Natural, slopes: jax.Array, centre: jax.Array) -> "Quantities":
        """Return the quantities where the scale covariates are zero.

        Args:
            natural: The parameters at the `centre`. Its origin and alpha are coefficients.
            slopes: The coefficients of log sigma in the scale covariates, of shape (q,).
            centre: The centre of the scale covariates, of shape (q,).
        """
        shift = product(centre, slopes)  # of log sigma, from zero to the centre
        (alpha, psi), (coef, sigma) = natural.natural(), natural.standard()
        # An infinite sigma is kept out of the arithmetic, where it would make derivatives NaN.
        is_finite = jnp.isfinite(sigma)
        finite, limit = jnp.where(is_finite, sigma, 1), jax.lax.stop_gradient(sigma)
        sigma, log_sigma = select(
            is_finite, (finite * jnp.exp(-shift), jnp.log(finite) - shift), (limit, limit)
        )
        factor = jnp.exp(2 * shift)
        return cls(alpha * factor, psi * factor, coef, sigma, jnp.append(log_sigma, slopes))

    def as_vector(self) -> jax.Array:
        """Return the k natural parameters, then the k standard ones, and last log sigma."""
        log_sigma, slopes = self.scale_coef[:1], self.scale_coef[1:]
        return jnp.hstack([self.alpha, self.psi, slopes, self.coef, self.sigma, slopes, log_sigma])

    @classmethod
    def from_vector(cls, vector: jax.Array, p: int) -> "Quantities":
        """Undo `as_vector`, for a mean with p coefficients."""
        k = vector.size // 2
        natural, standard, log_sigma = vector[:k], vector[k:-1], vector[-1]
        scale_coef = jnp.append(log_sigma, natural[p + 1 :])
        return cls(natural[:p], natural[p], standard[:p], standard[p], scale_coef)


class Estimates(NamedTuple):
    """The arrays of a `ModelFit`. Any padding comes last on each axis."""

    values: Quantities
    stderr: Quantities
    covariance: jax.Array  # (k, k)
    covariance_mu_sigma: jax.Array  # (k, k)
    natural: Natural  # as `Quantities.of` takes it
    scale_centre: jax.Array  # (q,)
    bounds: list[jax.Array | None]  # lower and upper, as in `Preparation`
    log_likelihood: jax.Array
    n: jax.Array
    status: jax.Array
    num_steps: jax.Array


@stage("family", reads_rows=False)
def estimates_at(
    maximum: Maximum,
    variance: jax.Array | None,
    whitened: Whitened,
    whitening: Whitening,
    preparation: Preparation,
    options: Options,
    family: Family,
) -> Estimates:
    """Return the estimates in the data's units, which are differentiable in the whitened rows.

    Their errors are robust if `variance`, that of the total score, is given.
    """
    objective, n = whitened.objective, whitened.n
    maximum = as_maximum_of(objective.rows, maximum)
    status = _final_status(preparation.status, maximum.status, whitened.are_all_censored)
    converged, p, k = is_converged(status), whitening.trend.size, objective.num_parameters
    trend, basis = whitening.uncentred(family)
    centre, scale_basis = whitening.scale_centre_and_basis()

    def natural_at(parameters: jax.Array) -> Natural:
        return Natural(trend, whitening.scale, product(basis, parameters[:p]), parameters[PSI])

    def vector_at(parameters: jax.Array) -> jax.Array:
        slopes = product(scale_basis, parameters[p:PSI])
        return Quantities.of(natural_at(parameters), slopes, centre).as_vector()

    identity = jnp.eye(k, dtype=n.dtype)
    # A failed fit is computed at harmless parameters, with psi = 1 and the others zero.
    parameters = jnp.where(has_estimates(status), maximum.parameters, identity[PSI])
    # A psi that is held has no error, and passes none on to the other estimates.
    is_free = is_estimated(k, options.is_zero)
    jacobian = jnp.where(is_free[None], jax.jacfwd(vector_at)(parameters), 0)
    information = without_held_psi(n * maximum.information, options.is_zero)
    information = jnp.where(converged, information, identity)
    # On the boundary only the natural parameters have errors.
    is_defined = converged & ((np.arange(2 * k + 1) < k) | (parameters[PSI] > 0))
    covariance, stderr = covariance_of(jacobian, information, variance, is_defined)

    order, natural = _padding_last(objective), natural_at(parameters)
    value = jnp.where(has_estimates(status), maximum.value, 0)
    return Estimates(
        values=Quantities.from_vector(as_reported(vector_at(parameters), status), p),
        stderr=Quantities.from_vector(stderr, p),
        covariance=covariance[order[:, None], order[None]],
        covariance_mu_sigma=covariance[k + order[:, None], k + order[None]],
        natural=dataclasses.replace(natural, psi=as_reported(natural.psi, status)),
        scale_centre=centre,
        bounds=preparation.bounds,
        log_likelihood=as_reported(n * value - whitened.log_jacobian, status),
        n=n,
        status=status,
        num_steps=maximum.num_steps,
    )


def _final_status(
    of_input: jax.Array, of_climb: jax.Array, are_all_censored: jax.Array
) -> jax.Array:
    """Return the input's fault if any, or else the climb's status, which censoring may explain."""
    status = jnp.where(is_converged(of_input), of_climb, of_input)
    is_hopeless = (status == int(Status.NO_MAXIMUM)) | (status == int(Status.CONSTANT))
    return jnp.where(is_hopeless & are_all_censored, int(Status.ALL_CENSORED), status)


def _padding_last(objective: Objective) -> jax.Array:
    """Return the order of (*alpha, psi, *slopes) that moves the padding of alpha to the end."""
    (is_padding, *_), k = objective.padding, objective.num_parameters
    num_padding, place = is_padding.sum(dtype=jnp.int32), jnp.arange(k, dtype=jnp.int32)
    return jnp.where(place < is_padding.size - num_padding, place, place + num_padding) % k
