"""Bring a regression to a standard size, so that nearby sizes share their programs.

Added rows are masked. Added columns hold zeros: the whitening leaves them alone, and their
parameters have no gradient and a curvature of one, so they stay at zero and touch no other.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxtrunc._data.arrays import Array
from jaxtrunc._regression.regression import Regression
from jaxtrunc._regression.rows import Rows
from jaxtrunc._regression.whitening import Whitening
from jaxtrunc._runtime.padding import (
    LAST_DOUBLED,
    close_standard_length,
    standard_length,
    with_masked_padding,
)
from jaxtrunc._runtime.placement import is_on_host, numpy_views

# A table of up to this many rows fits in a millisecond or two, however it is padded.
_SMALL_TABLE = 2**12
_FEWEST_ROWS = 256
# The covariates are padded to a multiple of the first number in a small table, and else the second.
_COLUMN_STEPS = 16, 8


def at_standard_size(regression: Regression, like: Whitening | None = None) -> Regression:
    """Pad a table on the host, unless it is so long that the padding would cost more than it saves.

    Args:
        regression: Without padding.
        like: A whitening of the same rows. They get as many columns as it has.
    """
    rows, size = regression.rows, regression.rows.left.size
    is_padded = size <= LAST_DOUBLED and is_on_host(rows)
    widths = [x.shape[1] for x in (rows.covariates, rows.scale_covariates) if x is not None]
    own_widths = widths
    if like is not None:
        widths = [like.trend.size - regression.has_intercept, like.num_scale_columns]
    elif is_padded:
        step = _COLUMN_STEPS[size > _SMALL_TABLE]
        widths = [close_standard_length(max(width + -width % step, step)) for width in widths]
    if not is_padded and widths[: len(own_widths)] == own_widths:
        return _with_shared_design(regression)

    rows = rows._replace(covariates=_widened(rows.covariates, widths[0]))
    if rows.scale_covariates is not None:
        rows = rows._replace(scale_covariates=_widened(rows.scale_covariates, widths[1]))
    if is_padded:
        if rows.weights is None:  # so that a resample, which has weights, takes the same programs
            rows = rows._replace(weights=np.ones(size, rows.left.dtype))
        rows = with_standard_rows(rows)
    return dataclasses.replace(regression, rows=rows)


def with_standard_rows(rows: Rows) -> Rows:
    """The rows that `at_standard_size` gives, but with no more columns."""
    size = rows.left.size
    if size > LAST_DOUBLED or not is_on_host(rows):
        return rows
    return with_masked_padding(rows, size, standard_length(size, _FEWEST_ROWS), axis=0)


def _widened(matrix: Array, width: int) -> Array:
    matrix = numpy_views(matrix)
    module: Any = np if isinstance(matrix, np.ndarray) else jnp
    zeros = module.zeros((len(matrix), width - matrix.shape[1]), matrix.dtype)
    return module.concatenate([matrix, zeros], axis=1)


def _with_shared_design(regression: Regression) -> Regression:
    """Let one design serve both equations if they have the same columns.

    That saves memory and passes over it, but needs programs of its own, so a padded table does not.
    """
    rows = regression.rows
    if not (regression.has_intercept and are_same(rows.covariates, rows.scale_covariates)):
        return regression
    return dataclasses.replace(regression.with_rows(scale_covariates=None), shares_design=True)


def are_same(matrix: Array, other: Array | None) -> bool:
    """Whether two matrices are known to be equal. One that is not on the host is not read."""
    if other is None or matrix.shape != other.shape:
        return False
    return matrix is other or (is_on_host(matrix, other) and np.array_equal(matrix, other))
