"""Read the data that a user passes again, and check that they are what was fitted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtrunc._base.pytree import common_shape
from jaxtrunc._base.status import Status
from jaxtrunc._data.arrays import cast
from jaxtrunc._data.sample import Sample, read_sample
from jaxtrunc._data.summarizing import summarize_sample
from jaxtrunc._data.summary import Summary, have_same_moments
from jaxtrunc._fit.result import Fit
from jaxtrunc._runtime.compiling import in_enabled_precision
from jaxtrunc._runtime.padding import can_use_numpy, cropped, with_standard_axes
from jaxtrunc._runtime.placement import numpy_views
from jaxtrunc._simulation.refusals import refused


class GivenData(NamedTuple):
    """What a user says was fitted, as it was given."""

    values: Any
    weights: Any = None
    where: Any = None
    groups: Any = None


def fitted_sample(fit: Fit, data: GivenData, remedy: str) -> tuple[Fit, Sample]:
    """Return the fit and the data as a sample, refusing groups that were fitted to other data.

    `remedy` ends the error message. Under jit, those groups get the status WRONG_DATA instead.
    """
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


def of_each_group(program: Callable[..., Any], fit: Fit, sample: Sample, *options: Any) -> Any:
    """Run a program that has results for each group, on a standard size of batch if on the host."""
    if not fit.shape or not can_use_numpy(fit, sample):
        return program(fit, sample, *options)
    longer = with_standard_axes(fit, slice(None)), with_standard_axes(sample, slice(-1))
    return cropped(program(*longer, *options), fit.shape)


def _is_other_data(fit: Fit, given: Summary) -> jax.Array:
    """Return whether each group converged, but on data with other moments than these."""
    fit, given = numpy_views((fit, given))
    shape = (1,) * (len(fit.shape) - given.n.ndim) + given.n.shape
    given = jax.tree.map(lambda leaf: leaf.reshape(shape), given)
    with np.errstate(all="ignore"):
        return fit.converged & ~have_same_moments(fit.summary, given)
