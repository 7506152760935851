"""Check a request for a simulation. A bad one raises, or under jit gives its groups a status.

The limits on its time are in `replicates`, since they need the simulation's cost.
"""

import dataclasses
from typing import Any, NamedTuple, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import Status, check_count, common_shape, is_converged, is_traced
from jaxtrunc._data import (
    Sample,
    Summary,
    cast,
    count_groups,
    have_same_moments,
    read_sample,
    summarize_sample,
)
from jaxtrunc._fit import Fit, Request
from jaxtrunc._model import ModelFit
from jaxtrunc._runtime import in_enabled_precision, numpy_views

FitType = TypeVar("FitType", Fit, ModelFit)


# A total weight counts as whole if its relative distance from an integer is below this, which is
# about eight roundings in float32. So any total above half a million does.
_WHOLE_TOLERANCE = 1e-6
# A standard error is about 1 / sqrt(n) in z, and a refit's rounding must be small beside it. In
# float64 the limit is that of NumPy's multinomial, which counts in int64.
_LARGEST_TOTAL = {"float32": 1e10, "float64": 1e18}
# The most replicates, which an int32 must count, and the most bytes of a bootstrap's result.
_MOST_REPLICATES, _MOST_BYTES = 10**9, 64 * 10**9


def check_replicates(name: str, count: Any, result: Any = None) -> None:
    """Raise unless the argument `name` is a number of replicates that can be run and stored.

    `result` is a fit with the arrays of one replicate, if they are all to be kept.
    """
    check_count(name, count)
    leaves = jax.tree.leaves(result)
    num_bytes = int(count) * sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)
    if num_bytes > _MOST_BYTES:
        raise ValueError(
            f"The fits of {name}={count:,} would take {num_bytes / 1e9:,.0f} GB, and the limit is "
            f"{_MOST_BYTES // 10**9} GB. Lower {name}, or take fewer groups at a time."
        )
    if count > _MOST_REPLICATES:
        raise ValueError(f"{name} is {count:,}, and the limit is {_MOST_REPLICATES:,}. Lower it.")


def refuse_if(is_wrong: Any, message: str) -> None:
    """Raise if any group is wrong. If that is traced, do nothing: the caller must mark them."""
    if not is_traced(is_wrong) and numpy_views(is_wrong).any():
        raise ValueError(message)


def refuse_to_simulate(purpose: str, remedy: str, *_: Any) -> NoReturn:
    """Raise for a fit of rows, whose samples cannot be drawn. It takes any procedure's place."""
    raise ValueError(
        f"{purpose} draws samples like the one fitted. For Intervals or PerValue bounds that would "
        f"need the mechanism that censored the values or chose their bounds, which a fit does not "
        f"know. {remedy}"
    )


def refused(fit: FitType, is_wrong: Any, status: Status, message: str) -> FitType:
    """Return the fit, or raise if any group is wrong. Under jit those get this status instead."""
    refuse_if(is_wrong, message)
    return marked(fit, is_wrong, status) if is_traced(is_wrong) else fit


def marked(fit: FitType, is_wrong: Any, status: Status) -> FitType:
    """Return the fit with this status for the wrong groups that had converged."""
    statuses = jnp.where(fit.converged & is_wrong, int(status), fit.status)
    return dataclasses.replace(fit, status=statuses)


def with_drawable_size(fit: FitType, n: Any = None, largest: float = np.inf) -> FitType:
    """Return the fit, refusing any group whose size cannot be drawn and refitted.

    The size is the fit's own n, unless another is given. It must be whole, and no more than
    `largest` or the limit of the dtype.
    """
    n, status = numpy_views((fit.n if n is None else n, fit.status))
    least = 2 if isinstance(fit, Fit) and Request.of(fit).psi_mode != "zero" else 1
    with np.errstate(all="ignore"):
        is_whole = abs(n - n.round()) <= _WHOLE_TOLERANCE * n
    is_wrong = is_converged(status) & ~(is_whole & (n > least - 0.5))
    message = (
        f"Simulation draws n values, so the weights must sum to a whole number, at least {least}."
    )
    fit = refused(fit, is_wrong, Status.BAD_WEIGHTS, message)
    dtype = fit.n.dtype.name
    largest = min(largest, _LARGEST_TOTAL[dtype])
    remedy = "Use float64, or" if dtype == "float32" else "Use"
    message = (
        f"The weights total over {largest:.0e}, the limit in {dtype}, so rounding "
        f"would distort the replicates. {remedy} the standard errors and asymptotic "
        "tests, which are accurate at such sizes."
    )
    is_too_large = is_converged(status) & (n > largest)
    return refused(fit, is_too_large, Status.TOO_MANY_DRAWS, message)


def largest_of_converged(values: jax.Array, fit: Fit) -> jax.Array:
    """Return the largest value among the groups that converged, or 0 if none did."""
    values, status = numpy_views((values, fit.status))
    return values.max(initial=0, where=is_converged(status))


# ---- The data that a user passes again, which must be those that were fitted ---------------------


class GivenData(NamedTuple):
    """What a user says was fitted, as it was given."""

    values: Any
    weights: Any = None
    where: Any = None
    groups: Any = None


_NOT_FITTED = "These are not the data that were fitted."
_PASS_THE_SAME = "Pass the same data, weights=, where= and groups=."
_LACKS_GROUPS = "If the fits were made with groups=, pass the same ids as groups= here."
NOT_THE_DATA = f"{_NOT_FITTED} {_PASS_THE_SAME}"


def fitted_sample(fit: Fit, data: GivenData, remedy: str = _PASS_THE_SAME) -> tuple[Fit, Sample]:
    """Return the fit and the data as a sample, refusing groups that were fitted to other data.

    `remedy` ends the error message. Under jit, those groups get the status WRONG_DATA instead.
    """
    fit, sample = in_enabled_precision(fit), read_sample(*data)
    values, weights = (
        x if x is None else cast(x, fit.n.dtype) for x in (sample.values, sample.weights)
    )
    sample = sample._replace(values=values, weights=weights)
    given = summarize_sample(sample, fit.family, check_lines_up(fit, sample))
    message = f"{_NOT_FITTED} {remedy}"
    if data.groups is None and given.n.ndim < len(fit.shape):
        message = f"{_LACKS_GROUPS} Otherwise, {message[0].lower()}{message[1:]}"
    return with_same_data(fit, fit.summary, given, message), sample


def check_lines_up(fit: Fit, sample: Sample) -> int | None:
    """Raise unless the sample's batch broadcasts to the fit's. Return its number of ids, if any."""
    num_groups = None if sample.groups is None else (fit.shape or (1,))[-1]
    batch = common_shape(sample)[:-1] + (() if num_groups is None else (num_groups,))
    if len(batch) > len(fit.shape) or any(
        a not in (1, b) for a, b in zip(batch[::-1], fit.shape[::-1], strict=False)
    ):
        raise ValueError(
            f"Data of shape {sample.values.shape} do not line up with fits of shape {fit.shape}."
        )
    try:
        return count_groups(sample, num_groups)
    except ValueError as error:
        raise ValueError(
            f"These ids are not those of the {num_groups} groups on the fits' last axis. If those "
            "are part of a batch, pass the whole batch, and index the result."
        ) from error


def with_same_data(
    fit: Fit, kept: Summary, given: Summary, message: str, rounding: float = 0
) -> Fit:
    """Return the fit, refusing any converged group whose given data have other moments."""
    status, kept, given = numpy_views((fit.status, kept, given))
    shape = (1,) * (len(fit.shape) - given.n.ndim) + given.n.shape
    given = jax.tree.map(lambda leaf: leaf.reshape(shape), given)
    with np.errstate(all="ignore"):
        is_wrong = is_converged(status) & ~have_same_moments(kept, given, rounding)
    return refused(fit, is_wrong, Status.WRONG_DATA, message)
