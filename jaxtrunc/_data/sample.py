"""The data of one call, checked for shape and type, and the number of its groups."""

import math
import operator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtrunc._base import ARRAY_TYPES, FitError, Status, common_shape, is_traced, plural
from jaxtrunc._data.arrays import (
    Array,
    RaggedError,
    any_is_labelled,
    as_mask,
    as_numbers,
    cast,
    check_broadcast,
    float_dtype,
    mask_of,
    pandas_axes,
    warn_if_categorical,
    warn_if_misaligned,
)
from jaxtrunc._data.columns import is_column, read_column
from jaxtrunc._runtime import fetch, is_inside_jit, numpy_views

# What a user calls each field of a `Sample`.
_ARGUMENTS = ("data", "weights", "where", "groups")


class Sample(NamedTuple):
    """The data of a call, as arrays that broadcast to (*batch, values).

    Attributes:
        values: The observations, in x.
        weights: Their frequency weights, or None if each counts once.
        where: A mask that is False for the values to ignore, or None if all are used.
        groups: Each value's group id, or None if each row of the last axis is one group.
    """

    values: Array
    weights: Array | None = None
    where: Array | None = None
    groups: Array | None = None


def numbers_in(data: Any, name: str) -> Array:
    """Return `as_numbers`, for a column of any frame library too."""
    is_plain = isinstance(data, ARRAY_TYPES) or not is_column(data)
    return as_numbers(data, name) if is_plain else read_column(data, name).numbers()


def read_values(data: Any, name: str = "data", may_be_column: bool = False) -> Array:
    """Return the data as numbers of shape (*batch, values), in the dtype that they came in."""
    values = numbers_in(data, name)
    if not isinstance(data, ARRAY_TYPES):
        warn_if_categorical(data, name)
    if values.ndim == 0:
        raise FitError(f"{name} is one value, not an array of them. {Status.TOO_FEW.message}")
    if values.ndim > 1 and values.shape[-1] == 1 and not may_be_column:
        raise ValueError(
            f"{name} has shape {values.shape}, but the last axis is the sample, so this would be "
            "many samples of one value. Flatten it first, with np.ravel. To summarize one "
            f"value of each group, as in a stream, pass axis={values.ndim - 1}."
        )
    return values


def read_where(where: Any, *masked: Any) -> Array | None:
    """Return `where` combined with the masks of any NumPy masked arrays, or None for no mask."""
    combined = None if where is None else as_mask(where, "where")
    for mask in map(mask_of, masked):
        if mask is not None and combined is not None:
            check_broadcast(data=mask.shape, where=combined.shape)
            combined = combined & mask
        elif mask is not None:
            combined = mask
    return combined


def read_sample(
    data: Any,
    weights: Any = None,
    where: Any = None,
    groups: Any = None,
    lower: Any = None,
    upper: Any = None,
    *,
    may_be_column: bool = False,
) -> Sample:
    """Convert the arguments, and check that they line up. The values keep their dtype.

    The bounds are only needed to compare their pandas indexes with those of the other arguments.
    """
    try:
        values = read_values(data, may_be_column=may_be_column)
    except RaggedError as error:
        remedy = "Concatenate them, and pass groups= to fit_normal, fit_lognormal or summarize."
        raise ValueError(f"{error} {remedy}") from None
    _warn_if_misaligned(data, weights, where, groups, lower, upper)
    sample = Sample(
        values,
        None if weights is None else cast(as_numbers(weights, "weights"), float_dtype(values)),
        read_where(where, data, weights),
        None if groups is None else as_numbers(groups, "groups"),
    )
    if not (weights is None and sample.where is None and groups is None):
        check_against_values(values, **dict(zip(_ARGUMENTS[1:], sample[1:], strict=True)))
    return sample


def _warn_if_misaligned(
    data: Any, weights: Any, where: Any, groups: Any, lower: Any, upper: Any
) -> None:
    """Warn if arguments that are matched by position have different pandas indexes."""
    arguments = data, weights, where, groups
    if not any_is_labelled(*arguments, lower, upper):
        return
    per_value = dict(zip(_ARGUMENTS, map(pandas_axes, arguments), strict=True))
    per_group = {"lower": pandas_axes(lower), "upper": pandas_axes(upper)}
    if groups is None:
        # The bounds line up with the batch, so they lack the last axis.
        per_row = {name: axes and (*axes, None) for name, axes in per_group.items()}
        warn_if_misaligned(**per_value, **per_row)
    else:
        warn_if_misaligned(**per_value)
        warn_if_misaligned(**per_group)


def check_against_values(values: Array, **others: Array | None) -> None:
    """Raise unless the arrays broadcast together, and any ids cover the whole last axis."""
    shapes = {name: x.shape for name, x in {"data": values, **others}.items() if x is not None}
    for name, shape in shapes.items():
        # A column (n, 1) would broadcast against n values, and silently make n samples of them.
        if shape and shape[-1] == 1 and np.prod(shape) == values.size == values.shape[-1] > 1:
            raise ValueError(f"{name} is a column of shape {shape}. Flatten it, with np.ravel.")
    check_broadcast(**shapes)
    if "groups" in shapes and shapes["groups"][-1:] != values.shape[-1:]:
        raise ValueError(f"groups needs one id per value; got shapes {shapes}.")


# ---- Group ids -----------------------------------------------------------------------------------

# Ids that leave more groups than this empty are labels, such as dates, and not positions.
_MOST_EMPTY_GROUPS = 10**6
# Even `num_groups` may not leave more than this many empty, whose fits would take about 20 GB. A
# traced call may have more, since it may be sharded over many devices.
_MOST_EMPTY_ON_REQUEST, _MOST_EMPTY_IF_TRACED = 10**8, 10**9
_RENUMBER = "Number the groups from 0 with np.unique(ids, return_inverse=True), or use fit_by."


def count_groups(
    sample: Sample, num_groups: int | None, distinct: Array | None = None
) -> int | None:
    """Check the sample's ids, and return the number of groups, or None without ids.

    Traced ids cannot be checked here. The summary counts those that are out of range. `distinct`
    may be a shorter array in which each id occurs, which then saves a pass over them all.
    """
    ids = sample.groups
    if ids is None:
        if num_groups is not None:
            raise ValueError("num_groups was given without groups.")
        return None
    if ids.dtype.kind not in "iu" and ids.size:
        raise ValueError(
            f"groups must hold integer ids, not {ids.dtype}. Encode other keys with "
            "np.unique(keys, return_inverse=True), or use fit_by."
        )
    if num_groups is not None and operator.index(num_groups) < 0:
        raise ValueError(f"num_groups must not be negative; got {num_groups}.")
    if num_groups is not None:
        _refuse_too_many(sample, int(num_groups))
    if is_traced(ids):
        if num_groups is None:
            raise ValueError("Under jit or vmap, pass num_groups as a Python integer.")
        return int(num_groups)
    smallest, largest = _extremes(ids if distinct is None else distinct)
    if num_groups is None:
        num_groups = _default_count(sample, ids, largest)
        _refuse_too_many(sample, num_groups)
    if (smallest < 0 or largest >= num_groups) and not is_traced(sample.where):
        _refuse_unmasked_bad_ids(ids, sample.where, num_groups)
    return int(num_groups)


def with_narrow_ids(sample: Sample, num_groups: int) -> Sample:
    """Return the sample with NumPy ids in int32. A plain cast could wrap a bad one into range."""
    ids = sample.groups
    if not isinstance(ids, np.ndarray) or ids.dtype == np.int32:
        return sample
    narrow = np.empty(ids.shape, np.int32)
    np.clip(ids.astype(np.int64, copy=False), -1, num_groups, out=narrow, casting="unsafe")
    return sample._replace(groups=narrow)


def _default_count(sample: Sample, ids: Array, largest: int) -> int:
    """Return one more than the largest id, unless nearly all of those groups would be empty."""
    count = max(largest + 1, 0)
    if count > ids.size + _MOST_EMPTY_GROUPS:
        is_allowed = _num_empty(sample, count) <= _MOST_EMPTY_ON_REQUEST
        raise FitError(
            f"The largest group id is {count - 1:,}, so {plural(ids.size, 'value')} would make "
            f"{count:,} groups, nearly all empty. {_RENUMBER}"
            + (" Pass num_groups if you do want so many." if is_allowed else "")
        )
    return count


def _num_empty(sample: Sample, num_groups: int) -> int:
    """Return how many groups of the whole batch must be empty, for lack of values."""
    *batch, size = common_shape(sample)
    return max(math.prod(batch), 1) * (num_groups - size)


def _refuse_too_many(sample: Sample, num_groups: int) -> None:
    """Raise before the groups are allocated, since running out of memory can kill the process."""
    is_tracing = is_traced(sample) or is_inside_jit()
    limit = _MOST_EMPTY_IF_TRACED if is_tracing else _MOST_EMPTY_ON_REQUEST
    if (num_empty := _num_empty(sample, num_groups)) > limit:
        raise FitError(
            f"{num_groups:,} groups for each sample would leave at least {num_empty:,} groups "
            f"empty, and the limit is {limit:,}. {_RENUMBER}"
        )


def _refuse_unmasked_bad_ids(ids: Array, where: Array | None, limit: int) -> None:
    """Raise if the id of an unmasked value is outside [0, limit)."""
    ids = fetch(ids)
    is_bad = ((ids < 0) | (ids >= limit)) & (True if where is None else fetch(where))
    if is_bad.any():
        bad = np.broadcast_to(ids, is_bad.shape)[is_bad]
        raise FitError(
            f"Found {plural(bad.size, 'group id')} outside [0, {limit}), such as {bad[0]}. "
            "Correct the ids, or mask those values with where=."
        )


def _extremes(ids: Array) -> tuple[int, int]:
    """Return the smallest and the largest id, or (0, -1) if there are none.

    They are found on the device that holds the ids, so that only two numbers leave an accelerator.
    """
    if not ids.size:
        return 0, -1
    ids = numpy_views(ids)
    with jax.ensure_compile_time_eval():  # inside jit, JAX would trace even a constant's minimum
        return int(fetch(ids.min())), int(fetch(ids.max()))
