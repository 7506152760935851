"""The parameters that a fitted regression gives to new rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._distributions.parameters import Natural
from jaxtrunc._regression.products import product
from jaxtrunc._runtime.compiling import compiled


class ScalePart(NamedTuple):
    covariates: jax.Array  # of the new rows
    centre: jax.Array  # where the fit's `Natural` holds
    scale_coef: jax.Array  # with the intercept


@compiled("has_intercept")
def natural_of_rows(
    fitted: Natural, covariates: jax.Array, scale: ScalePart | None, has_intercept: bool
) -> Natural:
    """`fitted` has coefficients for its origin and its alpha. One row may come without an axis."""
    widths = [(0, 0)] * (covariates.ndim - 1) + [(int(has_intercept), 0)]
    design = jnp.pad(covariates, widths, constant_values=1)
    origin, alpha, psi = product(design, fitted.origin), product(design, fitted.alpha), fitted.psi
    if scale is not None:
        r = jnp.exp(-2 * product(scale.covariates - scale.centre[None], scale.scale_coef[1:]))
        alpha, psi = alpha * r, psi * r
    return Natural(origin, fitted.scale, alpha, psi)
