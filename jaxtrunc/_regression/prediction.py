"""The parameters that a fitted regression gives to new rows."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._distributions import Natural
from jaxtrunc._numerics import product
from jaxtrunc._runtime import can_use_numpy, compiled, cropped, mesh_axes, with_standard_axes


class NewDesign(NamedTuple):
    """m new rows. An array that lacks their axis stands for all of them, or for a single one.

    Attributes:
        covariates: Those of the mean, of shape (m, p) less any intercept.
        scale_covariates: Those of log sigma, of shape (m, q).
        offset: The known term of mu, of shape (m, 1).
    """

    covariates: Any
    scale_covariates: Any
    offset: Any


class Coefficients(NamedTuple):
    """What a fit, or a batch of them, needs for a prediction.

    Attributes:
        natural: Its parameters, whose origin and alpha are coefficients of shape (*batch, p).
        scale_centre: The scale covariates at which those hold, of shape (*batch, q).
        scale_coef: The coefficients of log sigma, intercept first, of shape (*batch, 1 + q).
    """

    natural: Natural
    scale_centre: Any = None
    scale_coef: Any = None


def natural_of_rows(fitted: Coefficients, rows: NewDesign, has_intercept: bool) -> Natural:
    """Return the parameters of each new row, in arrays that begin with the axes of any batch."""
    if not can_use_numpy(fitted, rows):
        return _of_batch(fitted, rows, has_intercept)
    batch = fitted.natural.psi.shape
    shape = (*batch, *np.broadcast_shapes(*(x.shape[:-1] for x in rows if x is not None)))
    fitted, rows = (
        with_standard_axes(fitted, slice(len(batch))),
        with_standard_axes(rows, slice(-1)),
    )
    return cropped(_of_batch(fitted, rows, has_intercept), shape)


@compiled("has_intercept", batch_axes=lambda fitted, *_: mesh_axes(fitted.natural.psi))
def _of_batch(fitted: Coefficients, rows: NewDesign, has_intercept: bool) -> Natural:
    predict = functools.partial(_of_one_fit, rows=rows, has_intercept=has_intercept)
    for _ in fitted.natural.psi.shape:
        predict = jax.vmap(predict)
    return predict(fitted)


def _of_one_fit(fitted: Coefficients, rows: NewDesign, has_intercept: bool) -> Natural:
    natural, widths = fitted.natural, [(0, 0)] * (rows.covariates.ndim - 1)
    design = jnp.pad(rows.covariates, [*widths, (int(has_intercept), 0)], constant_values=1)
    origin, alpha, psi = (
        product(design, natural.origin),
        product(design, natural.alpha),
        natural.psi,
    )
    if rows.offset is not None:
        origin += rows.offset[..., 0]
    if rows.scale_covariates is not None:
        # alpha and psi are both proportional to 1 / sigma**2.
        centred = rows.scale_covariates - fitted.scale_centre[None]
        r = jnp.exp(-2 * product(centred, fitted.scale_coef[1:]))
        alpha, psi = alpha * r, psi * r
    return Natural(origin, natural.scale, alpha, psi)
