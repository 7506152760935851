"""What a user's function of a fit is given: that fit, with its estimates moved elsewhere."""

from collections.abc import Callable
from typing import Any

import jax

from jaxtrunc._fit.standardised import Standardised

Function = Callable[[Any], Any]
# New values for some fields of a `Fit` or a `ModelFit`, by their names.
MovedFields = dict[str, Any]


def fields_at(in_z: Standardised, alpha: jax.Array, psi: jax.Array) -> MovedFields:
    """Return the fields of a `Fit` that change if it is moved to these parameters in z."""
    parameters = in_z.units.parameters(alpha, psi)
    (alpha_in_y, psi_in_y), (mu, sigma) = parameters.natural(), parameters.standard()
    in_y = {"alpha": alpha_in_y, "psi": psi_in_y, "mu": mu, "sigma": sigma}
    return in_y | {"_alpha_z": alpha, "_psi_z": psi}
