"""A model's mean log-likelihood in z, with its gradient and curvature.

Row i has the density exp(-alpha_i*z - psi*z**2) on its own bounds, where alpha_i is linear in its
covariates. The parameters are those coefficients, followed by psi.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base.batching import any_lane
from jaxtrunc._base.pytree import bundle, select, static
from jaxtrunc._base.sharding import cond
from jaxtrunc._numerics.mass import Form, Span, is_integrable, moments_of
from jaxtrunc._numerics.parabola import fall, shifted
from jaxtrunc._numerics.quadrature import Moments


@bundle
class Regression:
    """The observations are on the last axis, also in `design`. `share` sums to one."""

    design: jax.Array
    share: jax.Array
    anchor: jax.Array  # an exact value, or an end of an interval too narrow for z to resolve
    interval: tuple[jax.Array, jax.Array] | None  # from the anchor; None if all rows are exact
    lower: jax.Array
    upper: jax.Array
    is_exact: jax.Array
    form: Form = static()  # of the bounds


class Evaluation(NamedTuple):
    """The mean log-likelihood, -inf outside the domain; its gradient; and minus its Hessian."""

    value: jax.Array
    gradient: jax.Array
    information: jax.Array


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """A matrix product in full precision, which is not the default on a GPU."""
    return jnp.matmul(left, right, precision="highest")


def bordered_gram(
    design: jax.Array, inner: jax.Array, mixed: jax.Array, outer: jax.Array
) -> jax.Array:
    """The sum over observations x of [[inner x x', mixed x], [mixed x', outer]]."""
    edge = product(design, mixed)
    # Row by row: a thin matrix product is slower, and would copy the design.
    corner = jax.lax.map(lambda row: product(design, row * inner), design)
    return jnp.block([[corner, edge[:, None]], [edge, outer.sum()]])


def evaluate(
    problem: Regression,
    parameters: jax.Array,
    wants_information: Callable[[jax.Array], jax.Array] | None = None,
) -> Evaluation:
    """Each derivative is a moment over the bounds less that over the observed interval.

    The information costs the most, so the caller may decide on it once it sees the gradient.
    """
    design, share = problem.design, problem.share
    alpha, psi = product(parameters[:-1], design), parameters[-1]
    exists = is_integrable(alpha, psi, problem.lower, problem.upper)
    model = _bounded_moments(exists, alpha, psi, problem.lower, problem.upper, problem.form)

    seen = _observed_moments(problem, exists, alpha, psi)
    curvature = model.covariance
    if problem.interval is not None:
        lost = select(problem.is_exact | ~exists, (0.0, 0.0, 0.0), seen.covariance)
        curvature = tuple(map(jnp.subtract, curvature, lost))

    in_alpha, mixed, in_psi = (share * part for part in curvature)
    terms = (seen.log_normaliser - model.log_normaliser, model.second - seen.second)
    value, psi_slope = ((share * term).sum() for term in terms)
    gradient = jnp.append(product(design, share * (model.first - seen.first)), psi_slope)
    gram = functools.partial(bordered_gram, design, in_alpha, mixed, in_psi)
    if wants_information is None:
        information = gram()
    else:
        is_wanted = any_lane(wants_information(gradient))
        information = cond(is_wanted, gram, lambda: jnp.diag(jnp.zeros_like(gradient)))
    is_feasible = (exists | (share == 0)).all()
    return Evaluation(jnp.where(is_feasible, value, -jnp.inf), gradient, information)


def imputed(problem: Regression, parameters: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean and variance of each z, given its interval."""
    alpha, psi = product(parameters[:-1], problem.design), parameters[-1]
    exists = is_integrable(alpha, psi, problem.lower, problem.upper)
    seen = _observed_moments(problem, exists, alpha, psi)
    return seen.first, jnp.maximum(seen.variance, 0)


def _observed_moments(
    problem: Regression, exists: jax.Array, alpha: jax.Array, psi: jax.Array
) -> Moments:
    z = problem.anchor
    if problem.interval is None:
        return Moments(-fall(alpha, psi, z), z, z**2, z**3, z**4)
    is_interval = exists & ~problem.is_exact
    inside = _bounded_moments(is_interval, alpha + 2 * psi * z, psi, *problem.interval, "concave")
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
