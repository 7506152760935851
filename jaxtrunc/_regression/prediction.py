"""The parameters that a fitted regression gives to new rows."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._distributions import Natural
from jaxtrunc._numerics import product
from jaxtrunc._runtime import can_use_numpy, compiled, cropped, mesh_axes, with_standard_axes


class ScalePart(NamedTuple):
    """What the scale covariates add to a prediction for m new rows.

    Attributes:
        covariates: Those of the new rows, of shape (m, q).
        centre: The scale covariates at which the fit's `Natural` holds, of shape (*batch, q).
        scale_coef: The coefficients of log sigma, intercept first, of shape (*batch, 1 + q).
    """

    covariates: Any
    centre: jax.Array
    scale_coef: jax.Array


def natural_of_rows(
    fitted: Natural, covariates: Any, scale: ScalePart | None, has_intercept: bool
) -> Natural:
    """Return the parameters of each new row, in arrays that begin with the axes of any batch.

    The origin and alpha of `fitted` are coefficients, of shape (*batch, p). `covariates` has a row
    for each prediction, or is a vector for a single one.
    """
    if not can_use_numpy(fitted, covariates, scale):
        return _of_batch(fitted, covariates, scale, has_intercept)
    batch, of_rows = slice(fitted.psi.ndim), slice(-1)
    rows = np.broadcast_shapes(
        covariates.shape[:-1], () if scale is None else scale.covariates.shape[:-1]
    )
    shape = (*fitted.psi.shape, *rows)
    if scale is not None:
        of_fits = with_standard_axes((scale.centre, scale.scale_coef), batch)
        scale = ScalePart(with_standard_axes(scale.covariates, of_rows), *of_fits)
    fitted, covariates = with_standard_axes(fitted, batch), with_standard_axes(covariates, of_rows)
    return cropped(_of_batch(fitted, covariates, scale, has_intercept), shape)


@compiled("has_intercept", batch_axes=lambda fitted, *_: mesh_axes(fitted.psi))
def _of_batch(
    fitted: Natural, covariates: jax.Array, scale: ScalePart | None, has_intercept: bool
) -> Natural:
    predict = functools.partial(_of_one_fit, has_intercept=has_intercept)
    scale_axes: Any = (None, 0, 0)
    for _ in fitted.psi.shape:
        predict = jax.vmap(predict, (0, None, None if scale is None else ScalePart(*scale_axes)))
    return predict(fitted, covariates, scale)


def _of_one_fit(
    fitted: Natural, covariates: jax.Array, scale: ScalePart | None, has_intercept: bool
) -> Natural:
    widths = [(0, 0)] * (covariates.ndim - 1) + [(int(has_intercept), 0)]
    design = jnp.pad(covariates, widths, constant_values=1)
    origin, alpha, psi = product(design, fitted.origin), product(design, fitted.alpha), fitted.psi
    if scale is not None:
        # alpha and psi are both proportional to 1 / sigma**2.
        r = jnp.exp(-2 * product(scale.covariates - scale.centre[None], scale.scale_coef[1:]))
        alpha, psi = alpha * r, psi * r
    return Natural(origin, fitted.scale, alpha, psi)
