"""Fit a `Regression`, and give its estimates in the data's units, with errors and derivatives."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import zero_from_primal

from jaxtrunc._base import (
    Family,
    Status,
    as_reported,
    bundle,
    has_estimates,
    is_converged,
    select,
    static,
)
from jaxtrunc._distributions import Natural
from jaxtrunc._numerics import inverse_cholesky, product
from jaxtrunc._regression.likelihood import (
    PSI,
    Objective,
    WhitenedRows,
    is_estimated,
    likelihood_of,
    row_likelihoods,
    without_held_psi,
)
from jaxtrunc._regression.optimiser import Maximum, newton_step
from jaxtrunc._regression.regression import ColumnLayout, Options, Regression
from jaxtrunc._regression.search import SearchPlan, find_maximum, maximise_and_rewhiten
from jaxtrunc._regression.whitening import Preparation, Whitened, Whitening, prepare, whiten
from jaxtrunc._runtime import fused, in_stages, stage, with_derivative

# ---- The derivative of a maximum in the rows, by the implicit function theorem -------------------
# The gradient is zero at the maximum, whatever the rows. So a change in them moves the maximum by
# one Newton step on the change that it makes in the gradient.


def _maximum_jvp(primals: Any, tangents: Any) -> tuple[Maximum, Maximum]:
    """Return the maximum and its tangent, which is zero unless the climb converged."""
    (rows, _), (change_of_rows, _) = primals, tangents
    maximum = as_maximum_of(*primals)
    converged = is_converged(maximum.status)
    identity = jnp.eye(maximum.parameters.size, dtype=maximum.value.dtype)
    parameters, information = select(
        converged, (maximum.parameters, maximum.information), (identity[PSI], identity)
    )
    # The rows change the likelihood directly, and also by moving the maximum. That move does not
    # change the value, since the gradient is zero in the free parameters.
    _, direct = jax.jvp(lambda rows: likelihood_of(rows, parameters), (rows,), (change_of_rows,))
    move = newton_step(information, direct.gradient, is_pinned=parameters[PSI] == 0).direction
    _, indirect = jax.jvp(functools.partial(likelihood_of, rows), (parameters,), (move,))
    return maximum, Maximum(
        parameters=jnp.where(converged, move, 0),
        value=jnp.where(converged, direct.value, 0),
        information=jnp.where(converged, direct.information + indirect.information, 0),
        status=zero_from_primal(maximum.status),
        num_steps=zero_from_primal(maximum.num_steps),
    )


@with_derivative(_maximum_jvp)
def as_maximum_of(rows: WhitenedRows, maximum: Maximum) -> Maximum:
    """Return `maximum` unchanged, but with the derivative that it has in these rows."""
    return maximum


# ---- The covariance: from the observed information, or the sandwich ------------------------------


@stage()
def score_variance(whitened: Whitened, maximum: Maximum, clusters: Any) -> jax.Array:
    """Return the variance of the total score, of shape (k, k): the V of the sandwich.

    A weight counts as so many independent rows. `clusters` is None, or comes from
    `Rows.numbered_clusters`.
    """
    rows, n = whitened.objective.rows, whitened.informative_n
    found = as_maximum_of(rows, maximum).parameters
    # Without a maximum, a centred normal stands in, under which every row has a distribution.
    parameters = jnp.where(
        is_converged(maximum.status), found, jnp.zeros_like(found).at[PSI].set(1)
    )
    scores, weights = row_likelihoods(rows, parameters).scores, n * rows.share
    if clusters is None:
        pairs = [[weights * a * b for b in scores[i:]] for i, a in enumerate(scores)]
        return rows.total_of_pairs(pairs)
    designs = [rows.design, rows.scale_design] if rows.has_scale else [rows.design]
    designs.append(jnp.ones_like(weights)[None])  # psi is the same for every row
    # Each row's gradient in the k parameters, of shape (k, n).
    gradients = jnp.concatenate(
        [x * (weights * score)[None] for x, score in zip(designs, scores, strict=True)]
    )
    numbers, has_weight = clusters
    totals = jax.ops.segment_sum(gradients.T, numbers, numbers.size)
    count = has_weight.sum().astype(n.dtype)
    # V is G / (G - 1) times the sum of the outer products of the G clusters' totals.
    return product(totals.T, totals) * (count / jnp.maximum(count - 1, 1))


def covariance_of(
    jacobian: jax.Array, information: jax.Array, variance: jax.Array | None, is_defined: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the (m, m) covariance of m estimates, and their standard errors.

    It is J H^-1 J', or for the sandwich J H^-1 V H^-1 J'. With W H W' = I, the loadings J W' give
    the estimates in terms of uncorrelated errors.

    Args:
        jacobian: J, the derivatives of the estimates in the parameters, of shape (m, k).
        information: H, of shape (k, k).
        variance: V, the variance of the total score; or None for the observed information alone.
        is_defined: Which estimates have an error. The rows of the others are NaN.
    """
    inverse_factor = inverse_cholesky(information)

    def whitened(matrix: jax.Array) -> jax.Array:
        return product(matrix, inverse_factor.T)

    loadings = whitened(jacobian)
    # Each row is scaled, since psi's variance can overflow where its standard error does not.
    size = jax.lax.stop_gradient(jnp.abs(loadings).max(-1))
    unit = loadings * (1 / jnp.where(size > 0, size, 1))[:, None]
    mixed = unit if variance is None else product(unit, whitened(whitened(variance).T))
    squares = (mixed * unit).sum(-1)
    stderr = size * jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
    covariance = product(mixed * size[:, None], loadings.T)
    is_defined &= jnp.isfinite(size)
    covariance = jnp.where(is_defined[:, None], covariance, jnp.nan)
    return covariance, jnp.where(is_defined, stderr, jnp.nan)


# ---- From whitened coordinates to the data's units -----------------------------------------------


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
    objective, n = whitened.objective, whitened.informative_n
    maximum = as_maximum_of(objective.rows, maximum)
    status = _final_status(preparation.status, maximum.status, whitened.are_all_censored)
    converged, p, k = is_converged(status), whitening.trend.size, objective.num_parameters
    centre, _ = whitening.scale_centre_and_basis()

    def vector_at(parameters: jax.Array) -> jax.Array:
        return Quantities.of(*whitening.coefficients(parameters, family), centre).as_vector()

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

    order, (natural, _) = _padding_last(objective), whitening.coefficients(parameters, family)
    value = jnp.where(has_estimates(status), maximum.value, 0)
    estimates = Estimates(
        values=Quantities.from_vector(as_reported(vector_at(parameters), status), p),
        stderr=Quantities.from_vector(stderr, p),
        covariance=covariance[order[:, None], order[None]],
        covariance_mu_sigma=covariance[k + order[:, None], k + order[None]],
        natural=dataclasses.replace(natural, psi=as_reported(natural.psi, status)),
        scale_centre=centre,
        bounds=preparation.bounds,
        log_likelihood=as_reported(n * value - whitened.log_jacobian, status),
        n=whitened.n,
        status=status,
        num_steps=maximum.num_steps,
    )
    return fused(estimates)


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


# ---- The stages of a fit -------------------------------------------------------------------------


@bundle
class Solution:
    """A maximum, with the whitening and the padding in which it was found, for a `Profile`."""

    whitening: Whitening
    maximum: Maximum
    layout: ColumnLayout = static()


class FittedRegression(NamedTuple):
    """The estimates, with what a report or a later profile needs.

    Attributes:
        estimates: The arrays of the `ModelFit`.
        solution: The maximum as the optimiser found it.
        suspect: The column that the status blames, counting those of log sigma after the mean's.
        roundings: The spread of the residuals, in rounding errors of a typical value.
    """

    estimates: Estimates
    solution: Solution
    suspect: jax.Array
    roundings: jax.Array


def estimate(regression: Regression, is_robust: bool) -> FittedRegression:
    """Fit the regression. A failure raises nothing, and shows only in the status."""
    rows, is_zero = regression.rows, bool(regression.options.is_zero)
    # A subsample may miss the few rows that have weight, and with psi at zero its maximum may give
    # other rows no distribution.
    may_subsample = regression.may_subsample and rows.weights is None and not is_zero
    return _estimate(regression, SearchPlan(is_zero, may_subsample), is_robust)


@in_stages("plan", "is_robust")
def _estimate(regression: Regression, plan: SearchPlan, is_robust: bool) -> FittedRegression:
    options, preparation = regression.options, prepare(regression)
    whitening, shared = preparation.whitening, None
    if regression.rows.right is not None:
        whitening, shared = maximise_and_rewhiten(regression, whitening, preparation.status, plan)
    whitened = whiten(regression, whitening, preparation.status)
    maximum = find_maximum(whitened.objective, options, plan, shared)
    variance = score_variance(whitened, maximum, preparation.clusters) if is_robust else None
    estimates = estimates_at(
        maximum, variance, whitened, whitening, preparation, options, regression.family
    )
    solution = Solution(whitening, maximum, regression.layout)
    return FittedRegression(estimates, solution, preparation.suspect, whitened.roundings)
