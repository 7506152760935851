"""The data of one call, checked for shape and type."""

from typing import Any, NamedTuple

import numpy as np

from jaxtrunc._base.pytree import ARRAY_TYPES
from jaxtrunc._base.status import FitError, Status
from jaxtrunc._data.arrays import (
    Array,
    RaggedError,
    as_mask,
    as_numbers,
    cast,
    check_broadcast,
    float_dtype,
    mask_of,
)
from jaxtrunc._data.labels import (
    any_is_labelled,
    pandas_axes,
    warn_if_categorical,
    warn_if_misaligned,
)
from jaxtrunc._data.libraries import is_column, read_column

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


def read_values(data: Any, name: str = "data") -> Array:
    """Return the data as numbers of shape (*batch, values), in the dtype that they came in."""
    if isinstance(data, ARRAY_TYPES):
        values = as_numbers(data, name)
    else:
        values = read_column(data, name).numbers() if is_column(data) else as_numbers(data, name)
        warn_if_categorical(data, name)
    if values.ndim == 0:
        raise FitError(f"{name} is one value, not an array of them. {Status.TOO_FEW.message}")
    if values.ndim > 1 and values.shape[-1] == 1:
        raise ValueError(
            f"{name} has shape {values.shape}, but the last axis is the sample, so this would be "
            "many samples of one value. Flatten it first, with np.ravel."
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
) -> Sample:
    """Convert the arguments, and check that they line up. The values keep their dtype.

    The bounds are only needed to compare their pandas indexes with those of the other arguments.
    """
    try:
        values = read_values(data)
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
        _check_shapes(sample)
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


def _check_shapes(sample: Sample) -> None:
    """Raise unless the arrays broadcast together, and any ids cover the whole last axis."""
    values = sample.values
    shapes = {name: x.shape for name, x in zip(_ARGUMENTS, sample, strict=True) if x is not None}
    for name, shape in shapes.items():
        # A column (n, 1) would broadcast against n values, and silently make n samples of them.
        if shape and shape[-1] == 1 and np.prod(shape) == values.size == values.shape[-1] > 1:
            raise ValueError(f"{name} is a column of shape {shape}. Flatten it, with np.ravel.")
    check_broadcast(**shapes)
    if sample.groups is not None and sample.groups.shape[-1:] != values.shape[-1:]:
        raise ValueError(f"groups needs one id per value; got shapes {shapes}.")
