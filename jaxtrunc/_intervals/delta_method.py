"""The Wald interval of a user's function of a fit, by the delta method."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base import is_converged, is_traced, select, with_outside_fields
from jaxtrunc._fit import Fit, standardised, unit_errors
from jaxtrunc._intervals.user_function import (
    Function,
    MovedFields,
    fields_at,
    model_fields_at,
    scale_centre,
)
from jaxtrunc._model import ModelFit, ScaledModelFit
from jaxtrunc._numerics import product
from jaxtrunc._runtime import compiled, eager_transformation, mesh_axes, with_automatic_sharding


class _Linearised(NamedTuple):
    """One fit's estimates, and how they move with each of its k errors.

    Attributes:
        estimates: The fields of the fit, at the maximum.
        changes: Their derivatives in each error, on a first axis of length k.
        covariance: The covariance of the errors, of shape (k, k).
    """

    estimates: MovedFields
    changes: MovedFields
    covariance: jax.Array


def wald_of_function(
    function: Function, fit: Fit | ModelFit, critical_value: float
) -> tuple[jax.Array, jax.Array]:
    """Return the lower and the upper end, each of shape `fit.shape` plus the function's own.

    The function sees one group at a time, so that it cannot mix their errors.
    """

    def of_groups(groups: Fit | ModelFit) -> Any:
        return _of_one_fit(function, with_outside_fields(groups, fit), critical_value)

    for _ in fit.shape:
        of_groups = jax.vmap(of_groups)
    # The function may read variables that change, so it is run as it is and not compiled whole.
    with eager_transformation(math.inf if is_traced(fit) else math.prod(fit.shape)):
        return with_automatic_sharding(of_groups, [fit], lambda fit: mesh_axes(fit.status))


def _of_one_fit(
    function: Function, fit: Fit | ModelFit, critical_value: float
) -> tuple[jax.Array, jax.Array]:
    linearised = _linearise_fit(fit) if isinstance(fit, Fit) else _linearise_model(_unnamed(fit))

    def of_estimates(estimates: MovedFields) -> jax.Array:
        return jnp.asarray(function(dataclasses.replace(fit, **estimates)))

    def along(change: MovedFields) -> tuple[jax.Array, jax.Array]:
        value, rate = jax.jvp(of_estimates, (linearised.estimates,), (change,))
        if not jnp.issubdtype(value.dtype, jnp.floating):
            raise TypeError(f"The function must return floats; got {value.dtype}.")
        return value, rate

    value, rates = jax.vmap(along, out_axes=(None, 0))(linearised.changes)
    return _ends(value, rates, linearised.covariance, fit.status, critical_value)


def _unnamed(fit: ModelFit) -> ModelFit:
    """Return the fit without its names, so that models that differ only in those share programs."""
    blank: dict[str, Any] = {"names": (), "_has_column_names": False}
    if isinstance(fit, ScaledModelFit):
        blank |= {"_scale_names": (), "_has_scale_column_names": False}
    return dataclasses.replace(fit, **blank)


@compiled()
def _ends(
    value: jax.Array,
    rates: jax.Array,
    covariance: jax.Array,
    status: jax.Array,
    critical_value: Any,
) -> tuple[jax.Array, jax.Array]:
    """Return the Wald interval of `value`, whose derivatives in the errors are on a first axis."""
    rates = jnp.moveaxis(rates, 0, -1)
    variance = (product(rates, covariance.astype(rates.dtype)) * rates).sum(-1)
    is_defined = is_converged(status) & jnp.isfinite(value)
    margin = critical_value * jnp.where(is_defined, jnp.sqrt(jnp.maximum(variance, 0)), jnp.nan)
    return value - margin, value + margin


def _linearise(
    estimates_of: Callable[..., MovedFields], point: Any, steps: Any, covariance: jax.Array
) -> _Linearised:
    """Differentiate `estimates_of(*point)` along `steps`, which has a row for each error."""
    along = jax.vmap(lambda step: jax.jvp(estimates_of, point, step), out_axes=(None, 0))
    estimates, changes = along(steps)
    return _Linearised(estimates, changes, covariance)


@compiled()
def _linearise_fit(fit: Fit) -> _Linearised:
    """Linearise a `Fit` in its two uncorrelated errors, whose covariance is the identity."""
    in_z = standardised(fit)
    steps = jax.tree.map(lambda *changes: jnp.stack(changes), *unit_errors(in_z))
    estimates_of, identity = functools.partial(fields_at, in_z.units), jnp.eye(2, dtype=fit.n.dtype)
    return _linearise(estimates_of, (in_z.alpha, in_z.psi), steps, identity)


@compiled()
def _linearise_model(fit: ModelFit) -> _Linearised:
    def fields_of(alpha: jax.Array, psi: jax.Array, slopes: jax.Array) -> MovedFields:
        natural = dataclasses.replace(fit._parameters, alpha=alpha, psi=psi)
        return model_fields_at(natural, slopes, scale_centre(fit))

    return _linearise(fields_of, *_model_errors(fit))


def _model_errors(fit: ModelFit) -> tuple[Any, Any, jax.Array]:
    """Return the inner parameters, their derivatives in the reported ones, and the covariance.

    The inner parameters are alpha and psi in z, at the centre of the scale covariates, and the
    slopes of log sigma. The k reported ones are (coef, sigma, slopes), which are far less
    correlated than (alpha, psi, slopes), so those serve only on the boundary. Each derivative has a
    first axis for the reported parameters, and the covariance is theirs.
    """
    inner = fit._parameters
    origin, scale, alpha, psi = inner.origin, inner.scale, inner.alpha, inner.psi
    is_normal, size, slopes = psi > 0, alpha.size, fit.scale_coef[1:]
    covariance = jnp.where(is_normal, fit.covariance_mu_sigma, fit.covariance)
    # Row i is a unit change in reported parameter i: coef or alpha, sigma or psi, or a scale slope.
    identity, centre = jnp.eye(len(covariance), dtype=psi.dtype), scale_centre(fit)
    vector, scalar, in_slopes = identity[:, :size], identity[:, size], identity[:, size + 1 :]
    # The inner alpha and psi are both proportional to 1 / sigma**2 at the centre, where log sigma
    # changes by this much.
    in_log_sigma = product(in_slopes, centre) + jnp.where(is_normal, scalar / fit.sigma, 0)
    # At a fixed sigma, the inner alpha = -2 psi (coef - origin) / scale moves with coef.
    from_standard = -2 * psi * vector / scale, jnp.zeros_like(scalar)
    # On the boundary the inner alpha and psi are linear in the reported alpha and psi instead.
    to_centre = jnp.exp(-2 * product(slopes, centre))
    own_psi = scalar * scale * scale * to_centre
    from_natural = vector * scale * to_centre + 2 * own_psi[:, None] * origin[None] / scale, own_psi
    in_alpha, in_psi = select(is_normal, from_standard, from_natural)
    in_alpha, in_psi = (
        in_alpha - 2 * in_log_sigma[:, None] * alpha[None],
        in_psi - 2 * in_log_sigma * psi,
    )
    return (alpha, psi, slopes), (in_alpha, in_psi, in_slopes), covariance
