"""The mean log-likelihood of whitened rows, with its gradient and curvature."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base.pytree import select
from jaxtrunc._numerics.mass import Form, Span, is_integrable, moments_of
from jaxtrunc._numerics.parabola import fall, shifted, vertex_within
from jaxtrunc._numerics.quadrature import Moments
from jaxtrunc._regression import tolerances
from jaxtrunc._regression.linear_algebra import with_unit_diagonal
from jaxtrunc._regression.objective import PSI, Objective, WhitenedRows
from jaxtrunc._runtime.stages import stage


class Likelihood(NamedTuple):
    """The likelihood at one point.

    Attributes:
        value: The mean log-likelihood, or -inf if some row has no distribution.
        gradient: Of shape (k,).
        information: Minus the Hessian, of shape (k, k); or None if it was not asked for.
    """

    value: jax.Array
    gradient: jax.Array
    information: Any


class RowLikelihoods(NamedTuple):
    """Each row's log-likelihood, with derivatives in alpha, in -log(r) / 2 if any, and in psi."""

    value: jax.Array
    scores: list[jax.Array]
    curvatures: list[list[jax.Array]]  # the upper triangle, by rows
    exists: jax.Array  # whether the row has a distribution


@stage()
def likelihood_at(objective: Objective, parameters: jax.Array) -> Likelihood:
    """`evaluate` with the information, as a stage of its own."""
    return evaluate(objective, parameters, with_information=True)


def evaluate(objective: Objective, parameters: jax.Array, with_information: bool) -> Likelihood:
    """`likelihood_of` for the optimiser, in chunks of rows and without a derivative."""
    value, gradient, information = objective.rows.reduce(
        lambda rows: likelihood_of(rows, parameters, with_information)
    )
    if with_information:
        information = with_unit_diagonal(information, objective.is_padding)
    return Likelihood(value, gradient, information)


def likelihood_of(
    rows: WhitenedRows, parameters: jax.Array, with_information: bool = True
) -> Likelihood:
    """Sum the rows' terms, and carry their derivatives over to the parameters."""
    share, terms = rows.share, row_likelihoods(rows, parameters)
    gradient = rows.total([share * score for score in terms.scores])
    information = None
    if with_information:
        information = rows.total_of_pairs(jax.tree.map(lambda x: share * x, terms.curvatures))
    is_feasible = (terms.exists | (share == 0)).all()
    value = jnp.where(is_feasible, (share * terms.value).sum(), -jnp.inf)
    return Likelihood(value, gradient, information)


def row_likelihoods(rows: WhitenedRows, parameters: jax.Array) -> RowLikelihoods:
    """Each derivative is a moment over the bounds less that over the observed interval."""
    alpha, psi = rows.alpha(parameters), parameters[PSI]
    exists = is_integrable(alpha, psi, rows.lower, rows.upper)
    if not rows.has_scale:
        value, scores, curvature = _in_natural_parameters(rows, exists, alpha, psi, 0)
        return RowLikelihoods(value, list(scores), [list(curvature[:2]), [curvature[2]]], exists)

    # A row of small sigma would lose its moments about zero, so they are taken about its mode.
    mode = jnp.where(exists, vertex_within(alpha, psi, rows.lower, rows.upper), 0)
    r = jnp.exp(rows.log_r(parameters))
    slope, psi = r * (alpha + 2 * psi * mode), r * psi
    value, gradient, (first, mixed, second) = _in_natural_parameters(rows, exists, slope, psi, mode)
    # How that slope and psi move with alpha, with -log(r) / 2, and with the shared psi.
    moves = [(r, jnp.zeros_like(r)), (-2 * slope, -2 * psi), (2 * r * mode, r)]
    # The chain rule gives m' g for each move m, and m' C n for each pair of them.
    scores = [u * gradient[0] + v * gradient[1] for u, v in moves]
    curvatures = [
        [u * (first * s + mixed * t) + v * (mixed * s + second * t) for s, t in moves[i:]]
        for i, (u, v) in enumerate(moves)
    ]
    # The slope and psi are proportional to r, so their second derivatives add these terms.
    curvatures[0][1] += 2 * scores[0]
    curvatures[1] = [
        part + 2 * score for part, score in zip(curvatures[1], scores[1:], strict=True)
    ]
    return RowLikelihoods(value, scores, curvatures, exists)


def imputed(rows: WhitenedRows, parameters: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean and variance of each z, given its interval, for a shared sigma."""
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
    """A row's value, gradient and curvature, for the density of z less `origin`."""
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
    z = rows.anchor - origin
    if rows.interval is None:
        return Moments(-fall(alpha, psi, z), z, z**2, z**3, z**4)
    is_interval, interval = exists & ~rows.is_exact, rows.interval
    if rows.has_scale:  # a wide interval has no anchor of its own
        is_unanchored = interval[0] != 0
        interval = select(is_unanchored, (interval[0] + z, interval[1] + z), interval)
        z = jnp.where(is_unanchored, 0, z)
    inside = _bounded_moments(
        is_interval, alpha + 2 * psi * z, psi, interval[0], interval[1], "concave"
    )
    log_mass, *terms = select(is_interval, tuple(inside), (0.0,) * 5)
    return Moments(log_mass - fall(alpha, psi, z), *shifted([1, *terms], z)[1:])


def _bounded_moments(
    is_wanted: jax.Array,
    alpha: jax.Array,
    psi: jax.Array,
    lower: jax.Array,
    upper: jax.Array,
    form: Form,
) -> Moments:
    """Harmless, finite values where they are not wanted."""
    alpha, lower, upper = select(is_wanted, (alpha, lower, upper), (1.0, 0.0, jnp.inf))
    return moments_of(Span(alpha, psi, lower, upper, upper - lower), form)
