"""Bring a regression to a standard size, so that nearby sizes share their programs.

Added rows are masked. Added columns hold zeros: the whitening leaves them alone, and their
parameters have no gradient and a curvature of one, so they stay at zero and touch no other.
"""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxtrunc._data import Array
from jaxtrunc._regression.regression import Regression
from jaxtrunc._regression.rows import Rows
from jaxtrunc._regression.whitening import Whitening
from jaxtrunc._runtime import (
    LAST_DOUBLED,
    coarse_standard_length,
    is_on_host,
    numpy_views,
    rounded_up,
    standard_length,
    with_masked_padding,
)

# A table of up to this many rows fits in a millisecond or two, however it is padded.
_SMALL_TABLE = 2**12
# Shorter tables are padded to this many rows.
_FEWEST_ROWS = 256
# A long table gains less than a sixteenth. Its length is a round number and a few rows more, since
# columns that lay a multiple of a large power of two apart would compete for the same cache lines.
_BITS_OF_LONG_TABLE, _STAGGER = 5, 72
# The number of covariates is padded to a multiple of one of these.
_COLUMNS_OF_SMALL_TABLE, _COLUMNS_OF_LONGER_TABLE = 16, 8


def at_standard_size(regression: Regression, like: Whitening | None = None) -> Regression:
    """Return the regression in the form that its programs take: padded, if it is on the host.

    A long table gets only rows, since more columns or weights would cost more than they save.

    Args:
        regression: One that has no padding yet.
        like: A whitening of the same rows. They get as many columns as it has.
    """
    rows, size = regression.rows, regression.rows.left.size
    is_short = size <= LAST_DOUBLED and is_on_host(rows)
    if like is not None:
        rows = _widened(rows, like.trend.size - regression.has_intercept, like.num_scale_columns)
    elif is_short:
        counts = regression.num_covariates, regression.num_scale_covariates
        rows = _widened(rows, *(_standard_width(int(count), size) for count in counts))
    if is_short and rows.weights is None:
        # A resample has weights, and then takes the same programs.
        rows = rows._replace(weights=np.ones(size, rows.left.dtype))
    # One design for both equations saves memory and passes over it, but needs programs of its own.
    shares_design = (
        not is_short
        and regression.has_intercept
        and are_same(rows.covariates, rows.scale_covariates)
        and _may_serve_both(like)
    )
    if shares_design:
        rows = rows._replace(scale_covariates=None)
    return dataclasses.replace(
        regression,
        rows=with_standard_rows(rows),
        shares_design=shares_design,
        may_subsample=not is_short and rows.where is None,
    )


def with_standard_rows(rows: Rows) -> Rows:
    """Return the rows padded to the length that `at_standard_size` gives, with no more columns."""
    if not is_on_host(rows):
        return rows
    size = rows.left.size
    return with_masked_padding(rows, size, _standard_rows(size), axis=0)


def _standard_rows(num_rows: int) -> int:
    if num_rows <= LAST_DOUBLED:
        return standard_length(num_rows, _FEWEST_ROWS)
    return rounded_up(num_rows - _STAGGER, _BITS_OF_LONG_TABLE) + _STAGGER


def without_added_columns(regression: Regression, width: int, scale_width: int) -> Regression:
    """Return the regression with only its first `width` and `scale_width` covariates."""
    of_mean, of_scale = regression.rows.covariates, regression.rows.scale_covariates
    return regression.with_rows(
        covariates=of_mean[:, :width],
        scale_covariates=None if of_scale is None else of_scale[:, :scale_width],
    )


def _standard_width(num_covariates: int, num_rows: int) -> int:
    step = _COLUMNS_OF_SMALL_TABLE if num_rows <= _SMALL_TABLE else _COLUMNS_OF_LONGER_TABLE
    return coarse_standard_length(step * max(math.ceil(num_covariates / step), 1))


def _widened(rows: Rows, width: int, scale_width: int) -> Rows:
    """Return the rows with columns of zeros added, up to these numbers of covariates."""

    def widen(matrix: Any, width: int) -> Any:
        if matrix is None or matrix.shape[1] == width:
            return matrix
        matrix = numpy_views(matrix)
        module: Any = np if isinstance(matrix, np.ndarray) else jnp
        zeros = module.zeros((len(matrix), width - matrix.shape[1]), matrix.dtype)
        return module.concatenate([matrix, zeros], axis=1)

    return rows._replace(
        covariates=widen(rows.covariates, width),
        scale_covariates=widen(rows.scale_covariates, scale_width),
    )


def _may_serve_both(whitening: Whitening | None) -> bool:
    """Return whether this whitening treats the columns of both equations alike.

    One that was loaded from an older pickle whitens each equation's columns in its own way.
    """
    if whitening is None or not is_on_host(whitening):
        return True
    basis, scale_basis = np.asarray(whitening.basis), np.asarray(whitening.scale_basis)
    return not basis[0, 1:].any() and np.array_equal(basis[1:, 1:], scale_basis)


def are_same(matrix: Array, other: Array | None) -> bool:
    """Return whether two matrices are known to be equal. One that is off the host is not read."""
    if other is None or matrix.shape != other.shape:
        return False
    return matrix is other or (is_on_host(matrix, other) and np.array_equal(matrix, other))
