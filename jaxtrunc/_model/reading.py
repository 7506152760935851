"""Read the arguments of `fit_model` and `dist_at` that have a value for each row."""

from typing import Any

import jax
import numpy as np

from jaxtrunc._base import Family, no_lower_bound
from jaxtrunc._data import (
    Array,
    FrameReader,
    Intervals,
    PerValue,
    Rounding,
    as_bound,
    as_numbers,
    cast,
    column_names,
    float_dtype,
    gap_between,
    pandas_axes,
    read_column,
    read_values,
    read_where,
    rounding_of,
    warn_if_categorical,
    warn_if_misaligned,
)
from jaxtrunc._regression import Rows
from jaxtrunc._runtime import private_copy


def read_covariates(covariates: Any, name: str = "covariates") -> Array:
    """Return the covariates as a matrix with a row for each observation. One may be a vector."""
    if column_names(covariates) is not None:
        return FrameReader(covariates).matrix()
    matrix = as_numbers(covariates, name)
    warn_if_categorical(covariates, name)
    if matrix.ndim not in (1, 2):
        raise ValueError(f"{name} must have shape (n, p); got {matrix.shape}.")
    return matrix[:, None] if matrix.ndim == 1 else matrix


def read_new_rows(
    given: Any, name: str, wanted: tuple[str, ...], by_name: bool, dtype: Any
) -> Array:
    """Return the covariates of new rows, in the shape (rows, len(wanted)).

    Args:
        given: An array or a frame. If it is None and no column is wanted, the result is an empty
            vector, which stands for one row.
        name: The argument's name, for an error message.
        wanted: The names of the fit's covariates.
        by_name: Whether a frame's columns are matched to those names, and not by their order.
        dtype: The fit's.
    """
    if given is None and wanted:
        raise ValueError(f"Pass {name} for {list(wanted)}.")
    if given is None or (not wanted and column_names(given)):
        return np.zeros((0,) if given is None else (len(given), 0), dtype)
    if by_name and (names := column_names(given)) is not None:
        columns = {str(column): column for column in names}
        if absent := [column for column in wanted if column not in columns]:
            raise ValueError(
                f"The {name} lack the columns {absent}. If a formula made those, the fit has lost "
                "its coding in jit, vmap or jax.device_get: call dist_at on the fit itself."
            )
        given = FrameReader(given).matrix([columns[column] for column in wanted])
    matrix = read_covariates(given, name)
    if matrix.shape[1] != len(wanted):
        raise ValueError(f"{name} must have shape (n, {len(wanted)}); got {matrix.shape}.")
    return private_copy(cast(matrix, dtype))


def read_offset(offset: Any, dtype: Any) -> Array:
    """Return the offset: one number, or a vector with one for each row."""
    numbers = as_numbers(offset, "offset")
    warn_if_categorical(offset, "offset")
    if numbers.ndim > 1:
        raise ValueError(f"offset must be one number, or one for each row; got {numbers.shape}.")
    return cast(numbers, dtype)


def read_clusters(clusters: Any, dtype: np.dtype) -> Array:
    """Return a number for each row's label, and NaN for a missing one."""
    if isinstance(clusters, jax.Array):
        return clusters
    if len(shape := np.shape(clusters)) != 1:
        raise ValueError(f"clusters needs one label for each observation; got shape {shape}.")
    ids = read_column(clusters, "clusters").categories().codes
    is_missing = ids < 0
    if is_missing.any():
        return np.where(is_missing, np.nan, ids).astype(dtype)
    return ids.astype(np.int32)


def read_rows(
    data: Any,
    lower: Any,
    upper: Any,
    covariates: Any,
    weights: Any,
    where: Any,
    family: Family,
    scale_covariates: Any = None,
    clusters: Any = None,
    offset: Any = None,
) -> tuple[Rows, Rounding]:
    """Convert the arguments to one dtype, and check that they line up.

    The second result says how far a value may lie beyond a bound through rounding alone.
    """
    lower, upper = (x.bounds if isinstance(x, PerValue) else x for x in (lower, upper))
    is_censored = isinstance(data, Intervals)
    named = {"left": data.left, "right": data.right} if is_censored else {"data": data}
    given = tuple(named.values())
    named = named | {"lower": lower, "upper": upper, "weights": weights, "where": where}
    named |= {"covariates": covariates, "scale_covariates": scale_covariates, "clusters": clusters}
    named |= {"offset": offset}
    warn_if_misaligned(**{name: pandas_axes(value)[:1] for name, value in named.items()})
    ends = [read_values(end) for end in given]
    left, right, dtype = ends[0], ends[-1], float_dtype(*ends)  # an exact value is both its ends
    if left.ndim != 1:
        raise ValueError(f"fit_model takes one sample, not shape {left.shape}. Use jax.vmap.")
    n = left.size
    if right.shape != (n,):
        raise ValueError(f"right has shape {right.shape}, but there are {n} observations.")
    rows = Rows(
        left=cast(left, dtype),
        right=cast(right, dtype) if is_censored else None,
        lower=as_bound(lower, "lower", no_lower_bound(family), dtype),
        upper=as_bound(upper, "upper", np.inf, dtype),
        covariates=(
            np.empty((n, 0), dtype)
            if covariates is None
            else cast(read_covariates(covariates), dtype)
        ),
        weights=None if weights is None else cast(as_numbers(weights, "weights"), dtype),
        where=read_where(where, *given, weights),
        gap=gap_between(left, right, dtype) if is_censored else None,
        clusters=None if clusters is None else read_clusters(clusters, dtype),
        offset=None if offset is None else read_offset(offset, dtype),
    )
    if scale_covariates is not None:
        matrix = cast(read_covariates(scale_covariates, "scale_covariates"), dtype)
        rows = rows._replace(scale_covariates=matrix if matrix.shape[1] else None)
    for name, array in rows._asdict().items():
        if array is None:
            continue
        if (array.shape[:1] if "covariates" in name else array.shape) not in ((n,), ()):
            raise ValueError(f"{name} has shape {array.shape}, but there are {n} observations.")
    return rows, rounding_of(min(ends, key=lambda end: end.dtype.itemsize), lower, upper)
