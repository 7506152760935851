"""Rows -> whitened problem -> optimiser -> ModelFit."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base.pytree import select
from jaxtrunc._base.status import Status, as_reported, has_estimates, is_converged
from jaxtrunc._distributions.parameters import Natural
from jaxtrunc._model.context import Model
from jaxtrunc._model.result import ModelFit, ScaledModelFit, public_estimates
from jaxtrunc._model.rows import Rows
from jaxtrunc._model.standard_errors import ModelStandardErrors, ScaledStandardErrors
from jaxtrunc._regression.covariance import (
    count_clusters,
    covariance_of,
    number_clusters,
    score_variance,
)
from jaxtrunc._regression.likelihood import Regression
from jaxtrunc._regression.location import locate
from jaxtrunc._regression.observations import Observations, observe
from jaxtrunc._regression.optimiser import Maximum, as_maximum_of
from jaxtrunc._regression.products import product
from jaxtrunc._regression.rows import admit_rounded
from jaxtrunc._regression.search import find_maximum
from jaxtrunc._regression.whitening import Frame, first_frame, in_frame, with_scale_covariates
from jaxtrunc._runtime.compiling import compiled


class Estimate(NamedTuple):
    fit: ModelFit
    frame: Frame
    maximum: Maximum
    suspect: jax.Array  # the column that the status blames, among both kinds
    roundings: jax.Array  # the spread, in roundings of the data


def problem_in(frame: Frame, rows: Rows, model: Model, is_usable: jax.Array) -> Regression:
    """The problem that `estimate` solved."""
    observations, _ = _observe(admit_rounded(rows, model.rounding), model)
    return in_frame(observations, frame, is_usable, model.family, model.form, is_weighted=True)[0]


def _observe(rows: Rows, model: Model) -> tuple[Observations, jax.Array]:
    return observe(rows, model.family, model.has_intercept, model.options.is_zero)


@compiled("model")
def estimate(rows: Rows, model: Model) -> Estimate:
    """Fit, leaving any failure to the status."""
    rows, family, options = admit_rounded(rows, model.rounding), model.family, model.options
    observations, status = _observe(rows, model)
    frame, own, suspect = first_frame(observations, family, model.has_intercept, options.is_zero)
    status = jnp.where(is_converged(status), own, status)
    if rows.clusters is not None:
        rows = rows._replace(clusters=(ids := number_clusters(jnp.asarray(rows.clusters))))
        is_alone = is_converged(status) & (count_clusters(ids, observations.weights) < 2)
        status = jnp.where(is_alone, int(Status.TOO_FEW), status)
    shared = None
    if rows.right is not None:
        arguments = is_converged(status), family, model.form, model.has_intercept, options
        frame, shared = locate(observations, frame, *arguments)
    if rows.scale_covariates is not None:
        frame, *own = with_scale_covariates(frame, observations)
        status, suspect = select(is_converged(status), own, [status, suspect])

    is_usable, is_weighted = is_converged(status), rows.weights is not None
    problem, log_jacobian = in_frame(
        observations, frame, is_usable, family, model.form, is_weighted
    )
    are_alike = not is_weighted and rows.where is None
    maximum = find_maximum(jax.lax.stop_gradient(problem), is_usable, options, shared, are_alike)
    maximum = as_maximum_of(problem, maximum)
    status = jnp.where(is_usable, maximum.status, status)
    is_hopeless = (status == int(Status.NO_MAXIMUM)) | (status == int(Status.CONSTANT))
    status = jnp.where(
        is_hopeless & observations.are_all_censored, int(Status.ALL_CENSORED), status
    )
    n = observations.weights.sum()
    fit = _result(rows, model, frame, problem, maximum._replace(status=status), n, log_jacobian)
    return Estimate(fit, frame, maximum, suspect, frame.roundings(observations, family))


def _result(
    rows: Rows,
    model: Model,
    frame: Frame,
    problem: Regression,
    maximum: Maximum,
    n: jax.Array,
    log_jacobian: jax.Array,
) -> ModelFit:
    status, size = maximum.status, len(model.names)
    converged, (trend, basis) = is_converged(status), frame.uncentred(model.family)
    centre, scale_basis = frame.scale_centre_and_basis()

    def unpack(parameters: jax.Array) -> tuple[Natural, jax.Array]:
        alpha, slopes = product(basis, parameters[:size]), product(scale_basis, parameters[size:-1])
        return Natural(trend, frame.scale, alpha, parameters[-1]), slopes

    def estimates(parameters: jax.Array) -> jax.Array:
        natural, standard, scale_coef = public_estimates(*unpack(parameters), centre)
        return jnp.concatenate(
            [*natural, scale_coef[1:], *standard, scale_coef[1:], scale_coef[:1]]
        )

    identity = jnp.eye(count := maximum.parameters.size, dtype=n.dtype)
    parameters = jnp.where(has_estimates(status), maximum.parameters, identity[-1])
    information = select(converged, n * maximum.information, identity)
    jacobian = jax.jacfwd(estimates)(parameters)
    if model.options.is_zero:
        jacobian, is_free = jacobian.at[:, -1].set(0), identity[-1] == 0
        information = jnp.where(is_free[None] & is_free[:, None], information, identity)
    variance = None
    if model.is_robust:
        at = jnp.where(converged, parameters, identity[-1])
        variance = score_variance(problem, at, n, rows.clusters)
    place = jnp.arange(2 * count + 1)
    is_defined = converged & ((place < count) | (parameters[-1] > 0))
    covariance, stderr = covariance_of(jacobian, information, variance, is_defined)

    def named(vector: jax.Array) -> dict[str, jax.Array]:
        natural, standard = vector[:count], vector[count:]
        found = {"alpha": natural[:size], "psi": natural[size]}
        return found | {"coef": standard[:size], "sigma": standard[size]}

    def of_scale(vector: jax.Array) -> jax.Array:
        return jnp.concatenate([vector[-1:], vector[size + 1 : count]])

    values, (fitted, _) = as_reported(estimates(parameters), status), unpack(parameters)
    value = jnp.where(has_estimates(status), maximum.value, 0)
    errors = (
        "observed" if not model.is_robust else "robust" if rows.clusters is None else "clustered"
    )
    fields = named(values) | {
        "log_likelihood": as_reported(n * value - log_jacobian, status),
        "n": n,
        "status": status,
        "num_steps": maximum.num_steps,
        "covariance": covariance[:count, :count],
        "covariance_mu_sigma": covariance[count:-1, count:-1],
        "_parameters": dataclasses.replace(fitted, psi=as_reported(fitted.psi, status)),
        "_lower": None if rows.lower.ndim else jnp.asarray(rows.lower),
        "_upper": None if rows.upper.ndim else jnp.asarray(rows.upper),
        "names": model.names,
        "family": model.family,
        "_has_intercept": model.has_intercept,
        "_has_column_names": model.has_column_names[0],
        "_mode": "zero" if model.options.is_zero else "nonnegative",
        "covariance_type": errors,
    }
    if problem.scale_design is None:
        return ModelFit(**fields, stderr=ModelStandardErrors(**named(stderr)))  # pyright: ignore
    return ScaledModelFit(
        **fields,  # pyright: ignore
        stderr=ScaledStandardErrors(**named(stderr), scale_coef=of_scale(stderr)),
        _scale_coef=of_scale(values),
        _scale_centre=centre,
        _scale_names=model.scale_names,
        _has_scale_column_names=model.has_column_names[1],
    )
