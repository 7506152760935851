"""What is to be fitted. It has no names, so models that differ only in those share programs."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import Family, Status, bundle, static
from jaxtrunc._data import Array, Rounding, cast, observation_faults
from jaxtrunc._numerics import Assumption
from jaxtrunc._runtime import (
    LAST_DOUBLED,
    Slice,
    TableShape,
    coarse_standard_length,
    is_on_host,
    numpy_views,
    rounded_up,
    standard_length,
    with_masked_padding,
)


class Rows(NamedTuple):
    """The n observations, in the data's units.

    Attributes:
        left: The exact values, or the left ends of intervals, of shape (n,).
        right: The right ends, or None if all values are exact.
        lower: The lower bound, a scalar or of shape (n,).
        upper: The upper bound, a scalar or of shape (n,).
        covariates: The mean's covariates without an intercept, of shape (n, covariates).
        weights: Frequency weights, of shape (n,).
        where: False for the rows to ignore, of shape (n,).
        gap: `right - left`, if that was taken before a cast rounded the ends.
        scale_covariates: The covariates of log sigma without an intercept, of shape (n, q).
        clusters: A number that labels each row's cluster, of shape (n,).
    """

    left: Array
    right: Array | None
    lower: Array
    upper: Array
    covariates: Array
    weights: Array | None
    where: Array | None
    gap: Array | None = None
    scale_covariates: Array | None = None
    clusters: Array | None = None

    @property
    def right_ends(self) -> Array:
        """The right end of each row, which for an exact value is the value."""
        return self.left if self.right is None else self.right


def admit_rounded(rows: Rows, rounding: Rounding) -> Rows:
    """Move each bound out to the values that only rounding has put beyond it."""
    if rounding == Rounding():
        return rows
    used = row_weights(rows) != 0
    smallest = jnp.where(used, rows.right_ends, jnp.inf)
    largest = jnp.where(used, rows.left, -jnp.inf)
    lower, upper = rounding.widened_bounds(
        jnp.asarray(rows.lower),
        jnp.asarray(rows.upper),
        smallest if rows.lower.ndim else smallest.min(initial=jnp.inf),
        largest if rows.upper.ndim else largest.max(initial=-jnp.inf),
    )
    return rows._replace(lower=lower, upper=upper)


def row_weights(rows: Rows) -> jax.Array:
    """Return each row's weight, which is zero if it is masked. For NumPy rows nothing compiles."""
    module: Any = np if isinstance(rows.left, np.ndarray) and is_on_host(rows) else jnp
    weights = module.broadcast_to(1 if rows.weights is None else rows.weights, rows.left.shape)
    weights = weights.astype(rows.left.dtype)
    return weights if rows.where is None else module.where(rows.where, weights, 0)


def row_faults(rows: Rows, family: Family, needs_bound: Any) -> dict[Status, jax.Array]:
    """Return a mask of shape (n,) for each fault, which includes the rows that are not in use.

    `needs_bound` says whether a row with no bound is at fault, as it is with psi held at zero.
    """
    left, lower, upper = (
        jnp.broadcast_to(x, rows.left.shape) for x in (rows.left, rows.lower, rows.upper)
    )
    right = left if rows.right is None else jnp.broadcast_to(rows.right, left.shape)
    weights = row_weights(rows)
    faults = observation_faults(left, right, rows.gap, lower, upper, weights, family, needs_bound)
    for array in (rows.covariates, rows.scale_covariates, rows.clusters):
        if array is not None:
            faults[Status.NON_FINITE] |= ~jnp.isfinite(array).all(tuple(range(1, array.ndim)))
    return faults


# The default `tol`, the largest gradient at a maximum. Rounding in the sums leaves a little less.
_DEFAULT_TOL = {"float64": 1e-11, "float32": 1e-5}


def number_clusters(labels: jax.Array) -> jax.Array:
    """Return each row's cluster as a number from zero, in the order of the labels."""
    return jnp.unique(labels, return_inverse=True, size=labels.size)[1]


def clusters_with_weight(clusters: jax.Array, weights: jax.Array) -> jax.Array:
    """Return whether each of the n possible cluster numbers has any weight."""
    return jax.ops.segment_sum(weights, clusters, clusters.size) > 0


def count_clusters(clusters: jax.Array, weights: jax.Array) -> jax.Array:
    """Return how many clusters have any weight."""
    return clusters_with_weight(clusters, weights).sum()


class Options(NamedTuple):
    """How the optimiser runs."""

    tol: Any  # None for the dtype's default
    max_steps: Any
    is_zero: Any = False  # whether psi is held at zero

    def as_arrays(self, dtype: np.dtype) -> "Options":
        """Return the options as arrays of fixed dtypes, so that all values share one program."""
        tol = _DEFAULT_TOL[dtype.name] if self.tol is None else self.tol
        max_steps = min(self.max_steps, np.iinfo(np.int32).max)
        return Options(cast(np.asarray(tol), dtype), np.int32(max_steps), np.bool_(self.is_zero))


@bundle
class PaddedDesign:
    """The columns of one equation: an intercept if it has one, then its covariates."""

    covariates: Any  # of shape (n, p - has_intercept)
    num_covariates: Any  # how many are real; the others are padding, and hold zeros
    has_intercept: bool = static()

    @property
    def size(self) -> int:
        """The number of columns, p, with the intercept and the padding."""
        return self.has_intercept + self.covariates.shape[1]

    @property
    def shape(self) -> TableShape:
        return TableShape(self.size, len(self.covariates))

    @property
    def num_real(self) -> jax.Array:
        """The number of columns that are not padding, with the intercept."""
        return int(self.has_intercept) + self.num_covariates

    @property
    def is_padding(self) -> jax.Array:
        return jnp.arange(self.size, dtype=jnp.int32) >= self.num_real

    def matrix(self, chunk: Slice) -> jax.Array:
        """Return a chunk of the design in the shape (p, rows), so that sums run along memory."""
        covariates = chunk.of(self.covariates, axis=0).T
        ones = jnp.ones((int(self.has_intercept), covariates.shape[1]), covariates.dtype)
        return jnp.concatenate([ones, covariates])


@bundle
class Regression:
    """Rows, and how to fit them. Only the static fields and the shapes choose a program.

    Attributes:
        rows: The observations, whose covariates may end in columns of padding.
        num_covariates: How many covariates are not padding.
        num_scale_covariates: How many scale covariates are not padding.
        options: The optimiser's, from `Options.as_arrays`.
        family: "normal" or "lognormal".
        form: Whether a bound is known to be absent from every row.
        has_intercept: Whether the mean has one. log sigma always does.
        rounding: How far a value may lie beyond a bound through rounding alone.
        shares_design: Whether log sigma has the mean's columns, so that one design serves both.
            The rows then hold no scale covariates.
        may_subsample: Whether the table is long, and its mask leaves out nothing but padding.
    """

    rows: Rows
    num_covariates: Any
    num_scale_covariates: Any
    options: Options
    family: Family = static()
    form: Assumption = static()
    has_intercept: bool = static()
    rounding: Rounding = static()
    shares_design: bool = static(default=False)
    may_subsample: bool = static(default=False)

    @property
    def design(self) -> PaddedDesign:
        return PaddedDesign(self.rows.covariates, self.num_covariates, self.has_intercept)

    @property
    def own_scale_design(self) -> PaddedDesign | None:
        """The design of log sigma, or None if sigma does not vary or it `shares_design`."""
        if self.rows.scale_covariates is None:
            return None
        return PaddedDesign(self.rows.scale_covariates, self.num_scale_covariates, True)

    def with_rows(self, **columns: Any) -> "Regression":
        return dataclasses.replace(self, rows=self.rows._replace(**columns))

    def with_psi_zero(self, is_zero: bool) -> "Regression":
        return dataclasses.replace(self, options=self.options._replace(is_zero=np.bool_(is_zero)))


# ---- Standard sizes ------------------------------------------------------------------------------
# Nearby sizes share their programs. Added rows are masked. Added columns hold zeros: the whitening
# leaves them alone, and their parameters have no gradient and a curvature of one, so they stay at
# zero and touch no other.

# A table of up to this many rows fits in a millisecond or two, however it is padded.
_SMALL_TABLE = 2**12
# Shorter tables are padded to this many rows.
_FEWEST_ROWS = 256
# A long table gains less than a sixteenth. Its length is a round number and a few rows more, since
# columns that lay a multiple of a large power of two apart would compete for the same cache lines.
_BITS_OF_LONG_TABLE, _STAGGER = 5, 72
# The number of covariates is padded to a multiple of one of these.
_COLUMNS_OF_SMALL_TABLE, _COLUMNS_OF_LONGER_TABLE = 16, 8


def at_standard_size(regression: Regression, like: Any = None) -> Regression:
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


def _may_serve_both(whitening: Any) -> bool:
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
