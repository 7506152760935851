"""Requests that cannot be simulated. A concrete one raises, and under jit its groups fail."""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.pytree import is_traced
from jaxtrunc._base.status import Status, is_converged
from jaxtrunc._fit.estimate import Request
from jaxtrunc._fit.result import Fit
from jaxtrunc._model.result import ModelFit
from jaxtrunc._runtime.placement import numpy_views

FitType = TypeVar("FitType", Fit, ModelFit)

# The total weight of a model or a scan counts as whole if it is within this share of an integer.
_WHOLE_TOLERANCE = 1e-6


def refuse_if(is_wrong: Any, message: str) -> None:
    """Raise if any group is wrong. If that is traced, do nothing: the caller must mark them."""
    if not is_traced(is_wrong) and numpy_views(is_wrong).any():
        raise ValueError(message)


def refused(fit: FitType, is_wrong: Any, status: Status, message: str) -> FitType:
    """Return the fit, or raise if any group is wrong. Under jit those get this status instead."""
    refuse_if(is_wrong, message)
    return marked(fit, is_wrong, status) if is_traced(is_wrong) else fit


def marked(fit: FitType, is_wrong: Any, status: Status) -> FitType:
    """Return the fit with this status for the wrong groups that had converged."""
    statuses = jnp.where(fit.converged & is_wrong, int(status), fit.status)
    return dataclasses.replace(fit, status=statuses)


def with_whole_size(fit: Fit) -> Fit:
    """Return the fit, refusing any group whose n is not a whole number that can be refitted."""
    n, status = numpy_views((fit.n, fit.status))
    least = 1 if Request.of(fit).psi_mode == "zero" else 2
    with np.errstate(all="ignore"):
        is_whole = abs(n - n.round()) <= 8 * float(np.finfo(n.dtype).eps) * n
    is_wrong = is_converged(status) & ~(is_whole & (n > least - 0.5))
    message = (
        f"Simulation draws n values, so the weights must sum to a whole number, at least {least}."
    )
    return refused(fit, is_wrong, Status.BAD_WEIGHTS, message)


def is_fractional_total(n: Any) -> Any:
    """Return whether the total weight of a model or a scan is no whole number."""
    return abs(n - n.round()) > _WHOLE_TOLERANCE * n


def largest_of_converged(values: jax.Array, fit: Fit) -> jax.Array:
    """Return the largest value among the groups that converged, or 0 if none did."""
    values, status = numpy_views((values, fit.status))
    return values.max(initial=0, where=is_converged(status))
