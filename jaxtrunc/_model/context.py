"""What a `ModelFit` holds beside its arrays: the means to fit again, and to code new rows."""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtrunc._base import Family, no_lower_bound
from jaxtrunc._data import Rounding, column_names
from jaxtrunc._formula import Coding, Equation, factors_of
from jaxtrunc._numerics import Assumption
from jaxtrunc._regression import (
    Options,
    Regression,
    Rows,
    Solution,
)

DEFAULT_MAX_STEPS = 500

# A `RowUse` for each row of the frame, as int8. It is None where the fit holds every row.
Selection = np.ndarray | None


class RowUse(enum.IntEnum):
    """What became of a frame's row. One that is left out for several reasons has the highest.

    Pickles hold these numbers, so they must not change.
    """

    FITTED = 0
    ZERO_WEIGHT = 1
    MISSING = 2
    MASKED = 3


def row_number(selection: Selection, row: int) -> int:
    """Return the position in the user's frame of one of the fit's rows."""
    return row if selection is None else int(np.flatnonzero(selection == RowUse.FITTED)[row])


def uses_of_given_rows(selection: Selection, count: int) -> Selection:
    """Return the use of each of `count` rows that are passed again, or None for the fitted rows.

    They may be all of the frame's rows, or those that `where=` kept, or those that also lack no
    value. Their number says which. The caller still compares their values with the fitted ones.
    """
    if selection is not None:
        for last_kept in (RowUse.MASKED, RowUse.MISSING, RowUse.ZERO_WEIGHT):
            if (uses := selection[selection <= last_kept]).size == count:
                return uses
    return None


class Model(NamedTuple):
    """All the arguments of `fit_model` that are not arrays, read and checked.

    Attributes:
        family: "normal" or "lognormal".
        names: The name of each coefficient of the mean, with any intercept first.
        scale_names: The name of each coefficient of log sigma, with its intercept first.
        has_intercept: Whether the mean has one.
        has_offset: Whether it has an offset, which new rows then need too.
        has_column_names: Whether the user named the covariates, and whether the scale covariates.
        is_robust: Whether the covariance is the sandwich.
        options: The optimiser's, as Python values.
        rounding: How far a value may lie beyond a bound through rounding alone.
    """

    family: Family
    names: tuple[str, ...]
    scale_names: tuple[str, ...]
    has_intercept: bool
    has_offset: bool
    has_column_names: tuple[bool, bool]
    is_robust: bool
    options: Options
    rounding: Rounding

    @property
    def num_covariates(self) -> int:
        """How many covariates the mean has, without its intercept."""
        return len(self.names) - self.has_intercept

    @property
    def num_scale_covariates(self) -> int:
        """How many covariates log sigma has, without its intercept."""
        return len(self.scale_names) - 1

    def regression(self, rows: Rows, like: Solution | None = None) -> Regression:
        """Return the regression of these rows, padded to a standard size or to that of `like`."""
        regression = Regression(
            rows=rows,
            num_covariates=np.int32(self.num_covariates),
            num_scale_covariates=np.int32(self.num_scale_covariates),
            options=self.options.as_arrays(jax.dtypes.canonicalize_dtype(rows.left.dtype)),
            family=self.family,
            assumption=_assumption(rows, self.family),
            has_intercept=self.has_intercept,
            rounding=self.rounding,
        )
        return regression.at_standard_size(like and like.layout)


def _assumption(rows: Rows, family: Family) -> Assumption:
    """Return "open" if a bound is known to be absent from every row, or else "concave"."""
    for bound, missing in ((rows.upper, np.inf), (rows.lower, no_lower_bound(family))):
        if isinstance(bound, np.ndarray) and (bound == missing).all():
            return "open"
    return "concave"


class ModelInputs(NamedTuple):
    """What a fit keeps so that it can be fitted again, with other data or a restriction.

    Attributes:
        rows: The fit's own copy of its rows, without padding.
        model: Its other arguments.
        dtype: The dtype in which it was fitted. Loading a pickle without x64 rounds the JAX arrays,
            so they may have another.
        selection: Where the rows stood in a formula's frame.
        solution: The optimiser's own form of the maximum. A pickle leaves it out.
    """

    rows: Rows
    model: Model
    dtype: np.dtype
    selection: Selection
    solution: Solution | None = None


class Context(NamedTuple):
    """The parts of a `ModelFit` that are no part of its pytree.

    A fit has a coding if it came from a formula. A bootstrap's replicates share that coding, but
    have no `inputs`, since they were not fitted to the fit's rows.
    """

    coding: Coding | None = None
    inputs: ModelInputs | None = None

    def coding_for(self, covariates: Any, scale_covariates: Any) -> Coding | None:
        """Return the coding that these new rows need, or None if they are a design already.

        A bootstrap's replicates also take the design itself, as an array or by its columns' names.
        """
        if self.coding is None or covariates is None:
            return None
        tables = covariates, covariates if scale_covariates is None else scale_covariates
        is_replicate = self.inputs is None
        return None if is_replicate and _are_designs(tables, self.coding.equations) else self.coding


def _are_designs(tables: tuple[Any, Any], equations: tuple[Equation, ...]) -> bool:
    """Return whether the new rows of each equation are an array, or a frame of its columns."""
    of_mean, _ = tables
    if column_names(of_mean) is None:
        return True
    has_coded_column = False
    # A formula with one sigma for all rows has no second equation.
    for table, equation in zip(tables, equations, strict=False):
        names, columns = column_names(table), set(equation.covariates)
        if names is not None and not columns <= set(names):
            return False
        raw = {text for text, method in factors_of(equation.terms).items() if method == "lookup"}
        has_coded_column |= not columns <= raw
    # A frame with raw columns alone is still coded: the term 2:x also gives a column named x.
    return has_coded_column
