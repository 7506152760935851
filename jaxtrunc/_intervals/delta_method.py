"""Intervals for a function of a fit: the fit at other parameters, and the delta method."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxtrunc._base.pytree import select, with_outside_fields
from jaxtrunc._fit.information import unit_errors
from jaxtrunc._fit.result import Fit, standardised
from jaxtrunc._fit.standardised import Standardised
from jaxtrunc._model.products import product
from jaxtrunc._model.result import ModelFit, ScaledModelFit, public_estimates
from jaxtrunc._runtime.sharding import mesh_axes, with_automatic_sharding

Function = Callable[[Any], Any]
Estimates = dict[str, Any]


def for_each_group(function: Function, fit: Fit | ModelFit) -> Any:
    """A function sees one group at a time, so that it cannot mix their errors."""

    def of_groups(groups: Fit | ModelFit) -> Any:
        return function(with_outside_fields(groups, fit))

    for _ in fit.shape:
        of_groups = jax.vmap(of_groups)
    return with_automatic_sharding(of_groups, [fit], lambda fit: mesh_axes(fit.status))


def delta_method(function: Function, fit: Fit | ModelFit) -> tuple[jax.Array, jax.Array]:
    """The function's value for one fit, and its standard error."""
    if isinstance(fit, Fit):
        in_z = standardised(fit)
        point, steps = (
            (in_z.alpha, in_z.psi),
            jax.tree.map(lambda *x: jnp.stack(x), *unit_errors(in_z)),
        )
        moved, covariance = functools.partial(_fit_at, fit, in_z), jnp.eye(2, dtype=fit.n.dtype)
    else:
        point, steps, covariance = _model_errors(fit)
        moved = functools.partial(_model_at, fit)

    def of_point(*point: jax.Array) -> jax.Array:
        return jnp.asarray(function(moved(*point)))

    value, rates = jax.vmap(lambda *step: jax.jvp(of_point, point, step), out_axes=(None, -1))(
        *steps
    )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"The function must return floats; got {value.dtype}.")
    variance = (product(rates, covariance.astype(rates.dtype)) * rates).sum(-1)
    is_defined = fit.converged & jnp.isfinite(value)
    return value, jnp.where(is_defined, jnp.sqrt(jnp.maximum(variance, 0)), jnp.nan)


def estimates_at(in_z: Standardised, alpha: jax.Array, psi: jax.Array) -> Estimates:
    """The fields of a `Fit` that change if it is moved to these parameters in z."""
    parameters = in_z.units.parameters(alpha, psi)
    values = *parameters.natural(), *parameters.standard(), alpha, psi
    return dict(zip(("alpha", "psi", "mu", "sigma", "_alpha_z", "_psi_z"), values, strict=True))


def _fit_at(fit: Fit, in_z: Standardised, alpha: jax.Array, psi: jax.Array) -> Fit:
    return dataclasses.replace(fit, **estimates_at(in_z, alpha, psi))


def _model_at(fit: ModelFit, alpha: jax.Array, psi: jax.Array, slopes: jax.Array) -> ModelFit:
    parameters = dataclasses.replace(fit._parameters, alpha=alpha, psi=psi)
    (alpha, psi), (coef, sigma), scale_coef = public_estimates(parameters, slopes, _centre(fit))
    changes = {"_scale_coef": scale_coef} if isinstance(fit, ScaledModelFit) else {}
    changes |= {"alpha": alpha, "psi": psi[0], "coef": coef, "sigma": sigma[0]}
    return dataclasses.replace(fit, **changes, _parameters=parameters)


def _centre(fit: ModelFit) -> jax.Array:
    return fit._scale_centre if isinstance(fit, ScaledModelFit) else jnp.zeros(0, fit.psi.dtype)


def _model_errors(fit: ModelFit) -> tuple[Any, Any, jax.Array]:
    """The private parameters, how they move with each public one, and the covariance of those.

    (coef, sigma) are far less correlated than (alpha, psi), so they serve wherever they exist.
    """
    origin, scale, alpha, psi = jax.tree.leaves(fit._parameters)
    is_normal, size, slopes = psi > 0, alpha.size, fit.scale_coef[1:]
    covariance = jnp.where(is_normal, fit.covariance_mu_sigma, fit.covariance)
    identity, centre = jnp.eye(len(covariance), dtype=psi.dtype), _centre(fit)
    vector, scalar, in_slopes = identity[:, :size], identity[:, size], identity[:, size + 1 :]
    shift, to_centre = product(in_slopes, centre), jnp.exp(-2 * product(slopes, centre))
    shift += jnp.where(is_normal, scalar / fit.sigma, 0)
    standard = -2 * psi * vector / scale, jnp.zeros_like(scalar)
    in_psi = scalar * scale * scale * to_centre
    natural = vector * scale * to_centre + 2 * in_psi[:, None] * origin[None] / scale, in_psi
    in_alpha, in_psi = select(is_normal, standard, natural)
    steps = in_alpha - 2 * shift[:, None] * alpha[None], in_psi - 2 * shift * psi, in_slopes
    return (alpha, psi, slopes), steps, covariance
