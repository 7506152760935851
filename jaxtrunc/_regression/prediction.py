"""The parameters that a fitted regression gives to new rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._distributions.parameters import Natural
from jaxtrunc._regression.products import product
from jaxtrunc._runtime.compiling import compiled


class ScalePart(NamedTuple):
    """What the scale covariates add to a prediction for m new rows.

    Attributes:
        covariates: Those of the new rows, of shape (m, q).
        centre: The scale covariates at which the fit's `Natural` holds, of shape (q,).
        scale_coef: The coefficients of log sigma, with the intercept first, of shape (1 + q,).
    """

    covariates: jax.Array
    centre: jax.Array
    scale_coef: jax.Array


@compiled("has_intercept")
def natural_of_rows(
    fitted: Natural, covariates: jax.Array, scale: ScalePart | None, has_intercept: bool
) -> Natural:
    """Return the parameters of each new row.

    The origin and alpha of `fitted` are coefficients, of shape (p,). `covariates` has a row for
    each prediction, or is a vector for a single one.
    """
    widths = [(0, 0)] * (covariates.ndim - 1) + [(int(has_intercept), 0)]
    design = jnp.pad(covariates, widths, constant_values=1)
    origin, alpha, psi = product(design, fitted.origin), product(design, fitted.alpha), fitted.psi
    if scale is not None:
        # alpha and psi are both proportional to 1 / sigma**2.
        r = jnp.exp(-2 * product(scale.covariates - scale.centre[None], scale.scale_coef[1:]))
        alpha, psi = alpha * r, psi * r
    return Natural(origin, fitted.scale, alpha, psi)
