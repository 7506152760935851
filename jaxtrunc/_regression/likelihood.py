"""A model's mean log-likelihood in z, with its gradient and curvature.

Row i has the density exp(-r_i * (alpha_i*z + psi*z**2)) on its own bounds. alpha_i is linear in
its covariates, and r_i is 1 or exp(-2 gamma @ its scale covariates). The parameters are alpha's
coefficients, then gamma, then psi.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base.pytree import bundle, select, static
from jaxtrunc._numerics.mass import Form, Span, is_integrable, moments_of
from jaxtrunc._numerics.parabola import fall, shifted, vertex_within
from jaxtrunc._numerics.quadrature import Moments
from jaxtrunc._regression.products import gram, product
from jaxtrunc._runtime.batching import any_lane
from jaxtrunc._runtime.control_flow import cond


@bundle
class Regression:
    """The observations are on the last axis, also in the designs. `share` sums to one."""

    design: jax.Array
    scale_design: jax.Array | None
    share: jax.Array
    anchor: jax.Array  # an exact value, or an end of an interval too narrow for z to resolve
    interval: tuple[jax.Array, jax.Array] | None  # from the anchor; None if all rows are exact
    lower: jax.Array
    upper: jax.Array
    is_exact: jax.Array
    form: Form = static()  # of the bounds

    @property
    def designs(self) -> list[jax.Array]:
        return [self.design] if self.scale_design is None else [self.design, self.scale_design]

    def predictors(self, parameters: jax.Array) -> tuple[jax.Array, jax.Array | None]:
        """Each row's alpha, and its log r."""
        size = self.design.shape[0]
        alpha = product(parameters[:size], self.design)
        if self.scale_design is None:
            return alpha, None
        log_r = -2 * product(parameters[size:-1], self.scale_design)
        return alpha, jnp.where(self.share > 0, log_r, jnp.clip(log_r, -20, 20))


class Evaluation(NamedTuple):
    """The mean log-likelihood, -inf outside the domain; its gradient; and minus its Hessian."""

    value: jax.Array
    gradient: jax.Array
    information: jax.Array


class Terms(NamedTuple):
    """Each row's log-likelihood, with its derivatives in the predictors and in psi."""

    value: jax.Array
    scores: list[jax.Array]
    curvatures: list[list[jax.Array]]  # the upper triangle, by rows
    exists: jax.Array


def evaluate(
    problem: Regression,
    parameters: jax.Array,
    wants_information: Callable[[jax.Array], jax.Array] | None = None,
) -> Evaluation:
    """The information costs the most, so the caller may decide on it once it sees the gradient."""
    share, terms = problem.share, row_terms(problem, parameters)
    *scores, in_psi = (share * score for score in terms.scores)
    gradient = jnp.concatenate([*map(product, problem.designs, scores), in_psi.sum()[None]])
    curvatures = jax.tree.map(lambda part: share * part, terms.curvatures)
    total = functools.partial(gram, problem.designs, curvatures)
    if wants_information is None:
        information = total()
    else:
        is_wanted = any_lane(wants_information(gradient))
        information = cond(is_wanted, total, lambda: jnp.diag(jnp.zeros_like(gradient)))
    is_feasible = (terms.exists | (share == 0)).all()
    value = jnp.where(is_feasible, (share * terms.value).sum(), -jnp.inf)
    return Evaluation(value, gradient, information)


def row_terms(problem: Regression, parameters: jax.Array) -> Terms:
    """Each derivative is a moment over the bounds less that over the observed interval."""
    (alpha, log_r), psi = problem.predictors(parameters), parameters[-1]
    exists = is_integrable(alpha, psi, problem.lower, problem.upper)
    if log_r is None:
        value, scores, curvature = _in_natural_parameters(problem, exists, alpha, psi, 0)
        return Terms(value, list(scores), [list(curvature[:2]), [curvature[2]]], exists)

    # A row of small sigma would lose its moments about zero, so they are taken about its mode.
    mode = jnp.where(exists, vertex_within(alpha, psi, problem.lower, problem.upper), 0)
    r = jnp.exp(log_r)
    slope, psi = r * (alpha + 2 * psi * mode), r * psi
    value, gradient, (first, mixed, second) = _in_natural_parameters(
        problem, exists, slope, psi, mode
    )
    # How that slope and psi move with alpha, with -log(r) / 2, and with the shared psi.
    moves = [(r, jnp.zeros_like(r)), (-2 * slope, -2 * psi), (2 * r * mode, r)]
    scores = [u * gradient[0] + v * gradient[1] for u, v in moves]
    curvatures = [
        [u * (first * s + mixed * t) + v * (mixed * s + second * t) for s, t in moves[i:]]
        for i, (u, v) in enumerate(moves)
    ]
    curvatures[0][1] += 2 * scores[0]
    curvatures[1] = [
        part + 2 * score for part, score in zip(curvatures[1], scores[1:], strict=True)
    ]
    return Terms(value, scores, curvatures, exists)


def imputed(problem: Regression, parameters: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean and variance of each z, given its interval, for a shared sigma."""
    alpha, psi = problem.predictors(parameters)[0], parameters[-1]
    exists = is_integrable(alpha, psi, problem.lower, problem.upper)
    seen = _observed_moments(problem, exists, alpha, psi, 0)
    return seen.first, jnp.maximum(seen.variance, 0)


def _in_natural_parameters(
    problem: Regression,
    exists: jax.Array,
    alpha: jax.Array,
    psi: jax.Array,
    origin: jax.Array | int,
) -> tuple[jax.Array, tuple[jax.Array, jax.Array], tuple[jax.Array, ...]]:
    """A row's value, gradient and curvature, for the density of z less `origin`."""
    bounds = problem.lower - origin, problem.upper - origin
    model = _bounded_moments(exists, alpha, psi, *bounds, problem.form)
    seen = _observed_moments(problem, exists, alpha, psi, origin)
    curvature = model.covariance
    if problem.interval is not None:
        lost = select(problem.is_exact | ~exists, (0.0, 0.0, 0.0), seen.covariance)
        curvature = tuple(map(jnp.subtract, curvature, lost))
    gradient = model.first - seen.first, model.second - seen.second
    return seen.log_normaliser - model.log_normaliser, gradient, curvature


def _observed_moments(
    problem: Regression,
    exists: jax.Array,
    alpha: jax.Array,
    psi: jax.Array,
    origin: jax.Array | int,
) -> Moments:
    z = problem.anchor - origin
    if problem.interval is None:
        return Moments(-fall(alpha, psi, z), z, z**2, z**3, z**4)
    is_interval, interval = exists & ~problem.is_exact, problem.interval
    if problem.scale_design is not None:  # a wide interval has no anchor of its own
        is_wide = interval[0] != 0
        interval = select(is_wide, (interval[0] + z, interval[1] + z), interval)
        z = jnp.where(is_wide, 0, z)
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
