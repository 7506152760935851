"""What is to be fitted. It has no names, so models that differ only in those share programs.

Nearby sizes share them too, through padding. Added rows are masked. Added columns hold zeros: the
whitening leaves them alone, and their parameters have no gradient and a curvature of one, so they
stay at zero and touch no other.
"""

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
    fetch,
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
# The default `tol`, the largest gradient at a maximum. Rounding in the sums leaves a little less.
_DEFAULT_TOL = {"float64": 1e-11, "float32": 1e-5}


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
        offset: A known term of mu, in the units of y: a scalar or of shape (n,).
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
    offset: Array | None = None

    @property
    def right_ends(self) -> Array:
        """The right end of each row, which for an exact value is the value."""
        return self.left if self.right is None else self.right

    def used_weights(self) -> jax.Array:
        """Return each row's weight, or zero if it is masked. For NumPy rows nothing compiles."""
        module: Any = np if isinstance(self.left, np.ndarray) and is_on_host(self) else jnp
        weights = module.broadcast_to(1 if self.weights is None else self.weights, self.left.shape)
        weights = weights.astype(self.left.dtype)
        return weights if self.where is None else module.where(self.where, weights, 0)

    def faults(
        self, family: Family, needs_bound: Any, rounding: Rounding
    ) -> dict[Status, jax.Array]:
        """Return a mask of shape (n,) for each fault, which includes the rows that are not in use.

        `needs_bound` says whether a row with no bound is at fault, as it is with psi held at zero.
        """
        ends = self.left, self.right_ends, self.lower, self.upper
        left, right, lower, upper = (jnp.broadcast_to(x, self.left.shape) for x in ends)
        faults = observation_faults(
            left, right, self.gap, lower, upper, self.used_weights(), family, needs_bound, rounding
        )
        for array in (self.covariates, self.scale_covariates, self.clusters, self.offset):
            if array is not None:
                faults[Status.NON_FINITE] |= ~jnp.isfinite(array).all(tuple(range(1, array.ndim)))
        return faults

    def admitting(self, rounding: Rounding) -> "Rows":
        """Move each bound out to the values that only rounding has put beyond it."""
        if rounding == Rounding():
            return self
        used = self.used_weights() != 0
        smallest = jnp.where(used, self.right_ends, jnp.inf)
        largest = jnp.where(used, self.left, -jnp.inf)
        lower, upper = rounding.widened_bounds(
            jnp.asarray(self.lower),
            jnp.asarray(self.upper),
            smallest if self.lower.ndim else smallest.min(initial=jnp.inf),
            largest if self.upper.ndim else largest.max(initial=-jnp.inf),
        )
        return self._replace(lower=lower, upper=upper)

    def numbered_clusters(self) -> tuple[jax.Array, jax.Array]:
        """Return each row's cluster as a number below n, and whether each number has any weight.

        The numbers do not depend on the labels of masked rows, which a pickle does not keep.
        """
        weights = self.used_weights()
        labels = jnp.where(weights > 0, jnp.asarray(self.clusters), 0)
        numbers = jnp.unique(labels, return_inverse=True, size=labels.size)[1]
        return numbers, jax.ops.segment_sum(weights, numbers, numbers.size) > 0

    def fetched_without_design(self) -> "Rows":
        """Return NumPy's arrays for a report. The covariates, which may be large, are left out."""
        return jax.tree.map(fetch, self._replace(covariates=None, scale_covariates=None))

    def at_standard_length(self) -> "Rows":
        """Return host rows with masked ones added, up to a length that nearby sizes share."""
        if not is_on_host(self):
            return self
        size = self.left.size
        length = standard_length(size, _FEWEST_ROWS)
        if size > LAST_DOUBLED:
            length = rounded_up(size - _STAGGER, _BITS_OF_LONG_TABLE) + _STAGGER
        return with_masked_padding(self, size, length, axis=0)

    def with_widths(self, width: int, scale_width: int) -> "Rows":
        """Return the rows with these numbers of covariates, by adding or dropping zero columns."""

        def resized(matrix: Any, width: int) -> Any:
            if matrix is None or matrix.shape[1] == width:
                return matrix
            if matrix.shape[1] > width:
                return matrix[:, :width]
            matrix = numpy_views(matrix)
            module: Any = np if isinstance(matrix, np.ndarray) else jnp
            zeros = module.zeros((len(matrix), width - matrix.shape[1]), matrix.dtype)
            return module.concatenate([matrix, zeros], axis=1)

        return self._replace(
            covariates=resized(self.covariates, width),
            scale_covariates=resized(self.scale_covariates, scale_width),
        )

    @property
    def has_one_design(self) -> bool:
        """Whether both equations are known to have the same covariates. A device's are not read."""
        mean, scale = self.covariates, self.scale_covariates
        if scale is None or mean.shape != scale.shape:
            return False
        return mean is scale or (is_on_host(mean, scale) and np.array_equal(mean, scale))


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


class ColumnLayout(NamedTuple):
    """The covariates of each equation with their padding, and `Regression.shares_design`."""

    width: int
    scale_width: int
    shares_design: bool = False


@bundle
class Regression:
    """Rows, and how to fit them. Only the static fields and the shapes choose a program.

    Attributes:
        rows: The observations, whose covariates may end in columns of padding.
        num_covariates: How many covariates are not padding.
        num_scale_covariates: How many scale covariates are not padding.
        options: The optimiser's, from `Options.as_arrays`.
        family: "normal" or "lognormal".
        assumption: Whether a bound is known to be absent from every row.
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
    assumption: Assumption = static()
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

    @property
    def layout(self) -> ColumnLayout:
        width, scale = self.rows.covariates.shape[1], self.rows.scale_covariates
        return ColumnLayout(width, width if scale is None else scale.shape[1], self.shares_design)

    def at_standard_size(self, layout: ColumnLayout | None = None) -> "Regression":
        """Return this regression, which has no padding yet, in the form that its programs take.

        By default a long table gets only rows, since more columns or weights would cost more than
        they save. One that is not on the host gets nothing.
        """
        rows, size = self.rows, self.rows.left.size
        is_short = size <= LAST_DOUBLED and is_on_host(rows)
        if layout is None and is_short:
            counts = self.num_covariates, self.num_scale_covariates
            width, scale_width = (_standard_width(int(count), size) for count in counts)
            layout = ColumnLayout(width, scale_width)
        elif layout is None:
            # One design for both equations saves memory and passes, but has programs of its own.
            layout = self.layout._replace(shares_design=self.has_intercept and rows.has_one_design)
        if layout.shares_design:
            rows = rows._replace(scale_covariates=None)
        if is_short and rows.weights is None:
            # A resample has weights, and then takes the same programs.
            rows = rows._replace(weights=np.ones(size, rows.left.dtype))
        return dataclasses.replace(
            self,
            rows=rows.with_widths(layout.width, layout.scale_width).at_standard_length(),
            shares_design=layout.shares_design,
            may_subsample=not is_short and rows.where is None,
        )


def _standard_width(num_covariates: int, num_rows: int) -> int:
    step = _COLUMNS_OF_SMALL_TABLE if num_rows <= _SMALL_TABLE else _COLUMNS_OF_LONGER_TABLE
    return coarse_standard_length(step * max(math.ceil(num_covariates / step), 1))
