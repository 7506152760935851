"""The mean log-likelihood of whitened rows, with its gradient and curvature."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base import select
from jaxtrunc._numerics import (
    Assumption,
    Moments,
    Span,
    fall,
    is_integrable,
    moments_of,
    shift_moments,
    slope_at,
    vertex_within,
)
from jaxtrunc._regression import tolerances
from jaxtrunc._regression.linear_algebra import with_unit_diagonal
from jaxtrunc._regression.objective import PSI, Objective, WhitenedRows
from jaxtrunc._runtime import stage


class Likelihood(NamedTuple):
    """The likelihood at one point.

    Attributes:
        value: The mean log-likelihood, or -inf if some row has no distribution.
        gradient: Its derivatives, of shape (k,).
        information: Minus the Hessian, of shape (k, k); or None if it was not asked for.
    """

    value: jax.Array
    gradient: jax.Array
    information: Any


class RowLikelihoods(NamedTuple):
    """Each row's log-likelihood and its derivatives, as arrays of shape (n,).

    The derivatives are in the row's predictors: its alpha, then -log(r) / 2 if there are scale
    covariates, and last the shared psi. `objective` defines r.

    Attributes:
        value: The log-likelihood.
        scores: Its derivative in each predictor.
        curvatures: The upper triangle of minus its Hessian: `curvatures[i][j - i]` is entry (i, j).
        exists: Whether the row has a distribution.
    """

    value: jax.Array
    scores: list[jax.Array]
    curvatures: list[list[jax.Array]]
    exists: jax.Array


@stage()
def likelihood_at(objective: Objective, parameters: jax.Array) -> Likelihood:
    """Return the likelihood with its information. This is `evaluate` as a stage of its own."""
    return evaluate(objective, parameters, with_information=True)


def evaluate(objective: Objective, parameters: jax.Array, with_information: bool) -> Likelihood:
    """Return the likelihood for the optimiser: in chunks of rows, and not differentiable."""
    value, gradient, information = objective.rows.reduce(
        lambda rows: likelihood_of(rows, parameters, with_information)
    )
    if with_information:
        information = with_unit_diagonal(information, objective.is_padding)
    return Likelihood(value, gradient, information)


def likelihood_of(
    rows: WhitenedRows, parameters: jax.Array, with_information: bool = True
) -> Likelihood:
    """Sum the rows' likelihoods, and carry their derivatives over to the parameters."""
    share, terms = rows.share, row_likelihoods(rows, parameters)
    gradient = rows.total([share * score for score in terms.scores])
    information = None
    if with_information:
        information = rows.total_of_pairs(jax.tree.map(lambda x: share * x, terms.curvatures))
    is_feasible = (terms.exists | (share == 0)).all()
    value = jnp.where(is_feasible, (share * terms.value).sum(), -jnp.inf)
    return Likelihood(value, gradient, information)


def row_likelihoods(rows: WhitenedRows, parameters: jax.Array) -> RowLikelihoods:
    """Return each row's log-likelihood, with its derivatives in the row's predictors."""
    alpha, psi = rows.alpha(parameters), parameters[PSI]
    exists = is_integrable(alpha, psi, rows.lower, rows.upper)
    if not rows.has_scale:
        value, scores, (first, mixed, second) = _in_natural_parameters(rows, exists, alpha, psi, 0)
        return RowLikelihoods(value, list(scores), [[first, mixed], [second]], exists)

    # A row of small sigma would lose its moments about zero, so they are taken about its mode.
    mode = jnp.where(exists, vertex_within(alpha, psi, rows.lower, rows.upper), 0)
    r = jnp.exp(rows.log_r(parameters))
    slope, psi = r * slope_at(alpha, psi, mode), r * psi
    value, gradient, (first, mixed, second) = _in_natural_parameters(rows, exists, slope, psi, mode)
    in_slope, in_psi = gradient
    # These are the derivatives of (slope, psi) in each predictor: alpha, -log(r) / 2, shared psi.
    moves = [(r, jnp.zeros_like(r)), (-2 * slope, -2 * psi), (2 * r * mode, r)]
    # With gradient g and curvature C, the chain rule gives m' g for each move m, and m' C n for
    # each pair of moves.
    scores = [u * in_slope + v * in_psi for u, v in moves]
    (alpha_alpha, alpha_scale, alpha_psi), (scale_scale, scale_psi), (psi_psi,) = [
        [u * (first * s + mixed * t) + v * (mixed * s + second * t) for s, t in moves[i:]]
        for i, (u, v) in enumerate(moves)
    ]
    # The slope and psi are proportional to r, so their second derivatives add a term to each
    # curvature that involves the scale's predictor.
    alpha_score, scale_score, psi_score = scores
    curvatures = [
        [alpha_alpha, alpha_scale + 2 * alpha_score, alpha_psi],
        [scale_scale + 2 * scale_score, scale_psi + 2 * psi_score],
        [psi_psi],
    ]
    return RowLikelihoods(value, scores, curvatures, exists)


def imputed(rows: WhitenedRows, parameters: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the mean and variance of each row's z, given its interval, for a shared sigma."""
    alpha, psi = rows.alpha(parameters), parameters[PSI]
    exists = is_integrable(alpha, psi, rows.lower, rows.upper)
    observed = _observed_moments(rows, exists, alpha, psi, 0)
    return observed.first, jnp.maximum(observed.variance, 0)


def _in_natural_parameters(
    rows: WhitenedRows,
    exists: jax.Array,
    alpha: jax.Array,
    psi: jax.Array,
    origin: jax.Array | int,
) -> tuple[jax.Array, tuple[jax.Array, jax.Array], tuple[jax.Array, ...]]:
    """Return each row's log-likelihood, with its gradient and curvature in (alpha, psi).

    The density is exp(-alpha*t - psi*t**2), for t = z - `origin`. The gradient is E(t, t**2) within
    the bounds less that within the observed interval, and the curvature is the like difference of
    Cov(t, t**2), in the order of `Moments.covariance`.
    """
    bounds = rows.lower - origin, rows.upper - origin
    model = _bounded_moments(exists, alpha, psi, *bounds, rows.form)
    observed = _observed_moments(rows, exists, alpha, psi, origin)
    value = observed.log_normaliser - model.log_normaliser
    gradient, curvature = (
        (model.first - observed.first, model.second - observed.second),
        model.covariance,
    )
    if rows.interval is None:
        return value, gradient, curvature
    lost = select(rows.is_exact | ~exists, (0.0, 0.0, 0.0), observed.covariance)
    curvature = tuple(map(jnp.subtract, curvature, lost))
    # An interval that holds all of a row's probability says nothing. Its derivatives would be the
    # rounding of large moments, and could pass for a maximum where the likelihood only levels off.
    rounding = jnp.finfo(value.dtype).eps * (1 + jnp.abs(model.log_normaliser))
    is_certain = ~rows.is_exact & (value > -tolerances.CERTAIN_ROUNDINGS * rounding)
    return value, *jax.tree.map(lambda x: jnp.where(is_certain, 0, x), (gradient, curvature))


def _observed_moments(
    rows: WhitenedRows,
    exists: jax.Array,
    alpha: jax.Array,
    psi: jax.Array,
    origin: jax.Array | int,
) -> Moments:
    """Return the moments of z - `origin` within each row's observed interval.

    An exact value is a point mass, whose `log_normaliser` is its unnormalised log-density.
    """
    z = rows.anchor - origin
    if rows.interval is None:
        return Moments(-fall(alpha, psi, z), z, z**2, z**3, z**4)
    is_interval, (left, right) = exists & ~rows.is_exact, rows.interval
    if rows.has_scale:
        # A wide interval's anchor is only zero, so its moments are taken about the origin instead.
        is_wide = left != 0
        left, right = select(is_wide, (left + z, right + z), (left, right))
        z = jnp.where(is_wide, 0, z)
    # Measured from z, the density has the same psi, and its slope there takes alpha's place.
    inside = _bounded_moments(is_interval, slope_at(alpha, psi, z), psi, left, right, "concave")
    log_mass, *terms = select(is_interval, tuple(inside), (0.0,) * 5)
    return Moments(log_mass - fall(alpha, psi, z), *shift_moments([1, *terms], z)[1:])


def _bounded_moments(
    is_wanted: jax.Array,
    alpha: jax.Array,
    psi: jax.Array,
    lower: jax.Array,
    upper: jax.Array,
    form: Assumption,
) -> Moments:
    """Return the moments on [lower, upper], and harmless finite ones where none are wanted."""
    alpha, lower, upper = select(is_wanted, (alpha, lower, upper), (1.0, 0.0, jnp.inf))
    return moments_of(Span(alpha, psi, lower, upper, upper - lower), form)
