"""Checks that the inference functions share. Under jit, what would raise gives NaN instead."""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.pytree import common_shape, is_traced
from jaxtrunc._base.status import Status, is_converged
from jaxtrunc._data.arrays import cast
from jaxtrunc._data.sample import Sample, read_sample
from jaxtrunc._data.summarize import summarize_sample
from jaxtrunc._data.summary import Summary, have_same_moments
from jaxtrunc._fit.result import Fit
from jaxtrunc._runtime.placement import numpy_views
from jaxtrunc._runtime.precision import in_enabled_precision

T = TypeVar("T")

# The values that a simulation may draw for one sample, and in all. More would take hours.
_MOST_DRAWS_A_SAMPLE, _MOST_DRAWS = 1e10, 1e11


def refuse_if(is_wrong: Any, message: str) -> None:
    """Raise for concrete groups. Traced ones are left to `with_refusals` or `nan_if_refused`."""
    if not is_traced(is_wrong) and numpy_views(is_wrong).any():
        raise ValueError(message)


def with_refusals(status: jax.Array, *refusals: tuple[Any, Status]) -> jax.Array:
    """Give each converged group the status of its first refusal. Concrete ones have raised."""
    for is_wrong, code in refusals:
        if is_traced(is_wrong):
            status = jnp.where(is_converged(status) & is_wrong, int(code), status)
    return status


def usable_only(fit: Fit, *faults: Any) -> Fit:
    """The fit, with the groups that are not to be simulated marked as failed."""
    refusals = ((is_wrong, Status.TOO_MANY_DRAWS) for is_wrong in faults)
    return dataclasses.replace(fit, status=with_refusals(fit.status, *refusals))


def nan_if_refused(statistic: jax.Array, *faults: Any) -> jax.Array:
    """NaN for the groups with any of these faults. Concrete ones have raised."""
    for is_wrong in filter(is_traced, faults):
        statistic = jnp.where(is_wrong, jnp.nan, statistic)
    return statistic


def check_whole_size(fit: Fit) -> jax.Array:
    """Simulation needs to know how many values to draw. Returns the groups for which it cannot."""
    n, status = numpy_views((fit.n, fit.status))
    with np.errstate(all="ignore"):
        is_whole = abs(n - n.round()) <= 8 * float(np.finfo(n.dtype).eps) * n
    is_wrong = is_converged(status) & ~(is_whole & (n > 1.5))
    refuse_if(
        is_wrong,
        "Simulation draws n values, so the weights must sum to a whole number, at least 2.",
    )
    return is_wrong


def largest_of_converged(values: jax.Array, fit: Fit) -> jax.Array:
    """The largest value of a group that converged, or 0."""
    values, status = numpy_views((values, fit.status))
    return values.max(initial=0, where=is_converged(status))


def check_cost(size: Any, samples: int, count: int, remedy: str) -> Any:
    """Whether `count` draws of each sample would take hours. A concrete size then raises."""
    size = size if is_traced(size) else float(size)
    total = size * float(count * samples)
    is_slow = (size >= min(_MOST_DRAWS_A_SAMPLE / count, 2.0**30)) | (total >= _MOST_DRAWS)
    if is_slow is True:
        raise ValueError(
            f"This simulation would draw {total:.3g} values, which is too slow: the limits are "
            f"{_MOST_DRAWS_A_SAMPLE:.0e} for a sample and {_MOST_DRAWS:.0e} in all. {remedy}"
        )
    return is_slow


def fitted_sample(
    fit: Fit, data: Any, weights: Any, where: Any, remedy: str, groups: Any = None
) -> tuple[Sample, jax.Array]:
    """The data, and the groups for which they are not what was fitted."""
    fit, sample = in_enabled_precision(fit), read_sample(data, weights, where, groups)
    values, weights = (x if x is None else cast(x, fit.n.dtype) for x in sample[:2])
    sample = sample._replace(values=values, weights=weights)
    num_groups = None if groups is None else (fit.shape or (1,))[-1]
    batch = common_shape(sample)[:-1] + (() if num_groups is None else (num_groups,))
    if len(batch) > len(fit.shape) or any(
        a not in (1, b) for a, b in zip(batch[::-1], fit.shape[::-1], strict=False)
    ):
        raise ValueError(
            f"Data of shape {sample.values.shape} do not line up with fits of shape {fit.shape}."
        )
    is_wrong = _is_other_data(fit, summarize_sample(sample, fit.family, num_groups))
    refuse_if(is_wrong, f"These are not the data that were fitted. {remedy}")
    return sample, is_wrong


def _is_other_data(fit: Fit, given: Summary) -> jax.Array:
    fit, given = numpy_views((fit, given))
    shape = (1,) * (len(fit.shape) - given.n.ndim) + given.n.shape
    given = jax.tree.map(lambda leaf: leaf.reshape(shape), given)
    with np.errstate(all="ignore"):
        return fit.converged & ~have_same_moments(fit.summary, given)
