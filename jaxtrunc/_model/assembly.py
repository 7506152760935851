"""Give a regression's estimates their names, as a `ModelFit`."""

import dataclasses
from typing import Any

import jax

from jaxtrunc._model.context import Model
from jaxtrunc._model.result import ModelFit, ScaledModelFit
from jaxtrunc._model.standard_errors import ModelStandardErrors, ScaledStandardErrors
from jaxtrunc._regression.quantities import Estimates, Quantities
from jaxtrunc._runtime import numpy_views, to_jax


def model_fit(estimates: Estimates, model: Model, covariance_type: str) -> ModelFit:
    """Return the `ModelFit` of these estimates, for one fit or a batch, with no context yet."""
    estimates = _without_padding(estimates, model)
    values, stderr, (lower, upper) = estimates.values, estimates.stderr, estimates.bounds
    has_column_names, has_scale_column_names = model.has_column_names
    fields: dict[str, Any] = _shared_fields(values) | {
        "log_likelihood": estimates.log_likelihood,
        "n": estimates.n,
        "status": estimates.status,
        "num_steps": estimates.num_steps,
        "covariance": estimates.covariance,
        "covariance_mu_sigma": estimates.covariance_mu_sigma,
        "_parameters": estimates.natural,
        "_lower": lower,
        "_upper": upper,
        "names": model.names,
        "family": model.family,
        "_has_intercept": model.has_intercept,
        "_has_column_names": has_column_names,
        "_mode": "zero" if model.options.is_zero else "nonnegative",
        "covariance_type": covariance_type,
    }
    if model.num_scale_covariates == 0:
        return ModelFit(**fields, stderr=ModelStandardErrors(**_shared_fields(stderr)))
    return ScaledModelFit(
        **fields,
        stderr=ScaledStandardErrors(**stderr._asdict()),
        _scale_coef=values.scale_coef,
        _scale_centre=estimates.scale_centre,
        _scale_names=model.scale_names,
        _has_scale_column_names=has_scale_column_names,
    )


def _shared_fields(quantities: Quantities) -> dict[str, jax.Array]:
    """Return the quantities that are fields of every model's fit, and of its standard errors."""
    return {name: getattr(quantities, name) for name in ("alpha", "psi", "coef", "sigma")}


def _without_padding(estimates: Estimates, model: Model) -> Estimates:
    p, q = len(model.names), model.num_scale_covariates

    def first(array: jax.Array, count: int, num_axes: int = 1) -> jax.Array:
        """Return the first `count` entries along each of the last `num_axes` axes."""
        if array.shape[-1] == count:
            return array
        # On the host NumPy does the slicing, since JAX would compile a program for each shape.
        return to_jax(numpy_views(array)[(..., *[slice(count)] * num_axes)].copy())

    def real(own: Quantities) -> Quantities:
        scale_coef = first(own.scale_coef, 1 + q)
        return own._replace(
            alpha=first(own.alpha, p), coef=first(own.coef, p), scale_coef=scale_coef
        )

    natural = estimates.natural
    return estimates._replace(
        values=real(estimates.values),
        stderr=real(estimates.stderr),
        covariance=first(estimates.covariance, p + q + 1, num_axes=2),
        covariance_mu_sigma=first(estimates.covariance_mu_sigma, p + q + 1, num_axes=2),
        natural=dataclasses.replace(
            natural, origin=first(natural.origin, p), alpha=first(natural.alpha, p)
        ),
        scale_centre=first(estimates.scale_centre, q),
    )
