"""What a user's function is given: the fit, with its estimates moved elsewhere."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxtrunc._fit import Standardised
from jaxtrunc._model import ModelFit, ScaledModelFit
from jaxtrunc._regression import Quantities

Function = Callable[[Any], Any]
# New values for some fields of a `Fit` or a `ModelFit`, by their names.
MovedFields = dict[str, Any]


def fields_at(in_z: Standardised, alpha: jax.Array, psi: jax.Array) -> MovedFields:
    """Return the fields of a `Fit` that change if it is moved to these parameters in z."""
    parameters = in_z.units.parameters(alpha, psi)
    (alpha_in_y, psi_in_y), (mu, sigma) = parameters.natural(), parameters.standard()
    in_y = {"alpha": alpha_in_y, "psi": psi_in_y, "mu": mu, "sigma": sigma}
    return in_y | {"_alpha_z": alpha, "_psi_z": psi}


def model_fields_at(
    fit: ModelFit, alpha: jax.Array, psi: jax.Array, slopes: jax.Array
) -> MovedFields:
    """Return the fields of a `ModelFit` that change if it is moved to these inner parameters."""
    parameters = dataclasses.replace(fit._parameters, alpha=alpha, psi=psi)
    estimates = Quantities.of(parameters, slopes, scale_centre(fit))._asdict()
    scale_coef = estimates.pop("scale_coef")
    of_scale = {"_scale_coef": scale_coef} if isinstance(fit, ScaledModelFit) else {}
    return estimates | of_scale | {"_parameters": parameters}


def scale_centre(fit: ModelFit) -> jax.Array:
    """Return the centre of the scale covariates, of shape (q,)."""
    return fit._scale_centre if isinstance(fit, ScaledModelFit) else jnp.zeros(0, fit.psi.dtype)


def unnamed(fit: ModelFit) -> ModelFit:
    """Return the fit without its names, so that models that differ only in those share programs."""
    blank: dict[str, Any] = {"names": (), "_has_column_names": False}
    if isinstance(fit, ScaledModelFit):
        blank |= {"_scale_names": (), "_has_scale_column_names": False}
    return dataclasses.replace(fit, **blank)
