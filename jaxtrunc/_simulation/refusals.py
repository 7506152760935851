"""Requests that cannot be simulated. A concrete one raises, and under jit its groups fail."""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.pytree import common_shape, is_traced
from jaxtrunc._base.status import Status, is_converged
from jaxtrunc._data.arrays import cast
from jaxtrunc._data.sample import Sample, read_sample
from jaxtrunc._data.summarize import summarize_sample
from jaxtrunc._data.summary import Summary, have_same_moments
from jaxtrunc._fit.estimate import Request
from jaxtrunc._fit.result import Fit
from jaxtrunc._model.result import ModelFit
from jaxtrunc._runtime.placement import numpy_views
from jaxtrunc._runtime.precision import in_enabled_precision

FitType = TypeVar("FitType", Fit, ModelFit)


class Data(NamedTuple):
    """What a user says was fitted, as it was given."""

    values: Any
    weights: Any = None
    where: Any = None
    groups: Any = None


def refuse_if(is_wrong: Any, message: str) -> None:
    """Raise for concrete groups. Traced ones are the caller's to mark."""
    if not is_traced(is_wrong) and numpy_views(is_wrong).any():
        raise ValueError(message)


def refused(fit: FitType, is_wrong: Any, status: Status, message: str = "") -> FitType:
    """Raise if any group is wrong. Under jit, give those groups this status instead."""
    refuse_if(is_wrong, message)
    if not is_traced(is_wrong):
        return fit
    marked = jnp.where(fit.converged & is_wrong, int(status), fit.status)
    return dataclasses.replace(fit, status=marked)


def with_whole_size(fit: Fit) -> Fit:
    """A simulation needs to know how many values to draw."""
    n, status = numpy_views((fit.n, fit.status))
    least = 1 if Request.of(fit).mode == "zero" else 2
    with np.errstate(all="ignore"):
        is_whole = abs(n - n.round()) <= 8 * float(np.finfo(n.dtype).eps) * n
    is_wrong = is_converged(status) & ~(is_whole & (n > least - 0.5))
    message = (
        f"Simulation draws n values, so the weights must sum to a whole number, at least {least}."
    )
    return refused(fit, is_wrong, Status.BAD_WEIGHTS, message)


def largest_of_converged(values: jax.Array, fit: Fit) -> jax.Array:
    """The largest value of a group that converged, or 0."""
    values, status = numpy_views((values, fit.status))
    return values.max(initial=0, where=is_converged(status))


def fitted_sample(fit: Fit, data: Data, remedy: str) -> tuple[Fit, Sample]:
    """Read the data, and refuse the groups for which they are not what was fitted."""
    fit, sample = in_enabled_precision(fit), read_sample(*data)
    values, weights = (
        x if x is None else cast(x, fit.n.dtype) for x in (sample.values, sample.weights)
    )
    sample = sample._replace(values=values, weights=weights)
    num_groups = None if data.groups is None else (fit.shape or (1,))[-1]
    batch = common_shape(sample)[:-1] + (() if num_groups is None else (num_groups,))
    if len(batch) > len(fit.shape) or any(
        a not in (1, b) for a, b in zip(batch[::-1], fit.shape[::-1], strict=False)
    ):
        raise ValueError(
            f"Data of shape {sample.values.shape} do not line up with fits of shape {fit.shape}."
        )
    is_wrong = _is_other_data(fit, summarize_sample(sample, fit.family, num_groups))
    message = f"These are not the data that were fitted. {remedy}"
    return refused(fit, is_wrong, Status.WRONG_DATA, message), sample


def _is_other_data(fit: Fit, given: Summary) -> jax.Array:
    fit, given = numpy_views((fit, given))
    shape = (1,) * (len(fit.shape) - given.n.ndim) + given.n.shape
    given = jax.tree.map(lambda leaf: leaf.reshape(shape), given)
    with np.errstate(all="ignore"):
        return fit.converged & ~have_same_moments(fit.summary, given)
