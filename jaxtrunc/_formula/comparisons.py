"""Comparisons that meet a missing value. NumPy makes NaN > 3 False, but it is undecided.

A row has a value only if every outcome of its undecided comparisons gives the same one. So
np.log(x) > 1 has no value for a negative x, but (x > 0) & (np.log(x) > 1) is False either way.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtrunc._formula.variables import NARROW_FLOATS

# Each costs one more evaluation. This allows ten comparisons with missing values.
_MOST_COMBINATIONS = 2**10


class TooManyComparisons(ValueError):
    """Trying every outcome would take too long."""


class Undecided(NamedTuple):
    """The rows in which a comparison met a missing value."""

    rows: np.ndarray  # a mask
    num_outcomes: int  # two, or the number of bins of np.digitize


def rows_without_value(
    undecided: dict[int, Undecided], differs_if: Callable[[dict[int, int]], np.ndarray]
) -> np.ndarray:
    """`differs_if` takes an outcome for each comparison, and gives the rows that then change."""
    outcomes = [range(comparison.num_outcomes) for comparison in undecided.values()]
    if math.prod(map(len, outcomes)) > _MOST_COMBINATIONS:
        raise TooManyComparisons(
            "The term compares missing values in too many places to tell which rows have a "
            "value. Compute it as a column of the frame."
        )
    is_undecided = np.logical_or.reduce([comparison.rows for comparison in undecided.values()])
    differs = np.zeros_like(is_undecided)
    for combination in itertools.product(*outcomes):
        differs |= differs_if(dict(zip(undecided, combination, strict=True)))
    return is_undecided & differs


class Comparisons:
    """Those of one evaluation. Each has a number, and those that share one share their outcome.

    Attributes:
        assumed: What some of them are to give where they meet a missing value.
        undecided: Those that have met one.
    """

    def __init__(self, num_rows: int, assumed: dict[int, int]) -> None:
        self.num_rows, self.assumed = num_rows, assumed
        self.undecided: dict[int, Undecided] = {}

    def compare(
        self, number: int, function: Callable[..., Any], /, *operands: Any, **named: Any
    ) -> Any:
        result = function(*_in_one_precision(operands), **named)
        if not self._is_per_row(result):
            return result
        gaps = [pd.isna(x) for x in (*operands, *named.values()) if self._is_per_row(x)]
        rows = np.any(gaps, 0) | np.asarray(pd.isna(result))
        if not rows.any():
            return result
        if isinstance(result.dtype, pd.BooleanDtype):  # Nullable columns then act like any others.
            result = result.fillna(False).astype(bool)
        is_boolean = result.dtype.kind == "b"
        # Otherwise this is np.digitize(x, bins), whose first operand is np itself.
        count = 2 if is_boolean else 1 + len(named["bins"] if "bins" in named else operands[2])
        before = self.undecided.get(number, Undecided(rows, count))
        self.undecided[number] = Undecided(before.rows | rows, max(before.num_outcomes, count))
        if number in self.assumed:
            outcome, result = min(self.assumed[number], count - 1), result.copy()
            result[rows] = bool(outcome) if is_boolean else outcome
        return result

    def fill(
        self, position: int, function: Callable[..., Any], /, *operands: Any, **named: Any
    ) -> Any:
        """A call such as (x > 3).fillna(0), which also fills the rows that are undecided.

        The operand at `position` is the one to fill, as a function that evaluates it.
        """
        value, rows = self._evaluate_apart(operands[position])
        before, after = operands[:position], operands[position + 1 :]
        if not rows.any():
            return function(*before, value, *after, **named)
        if value.dtype.kind not in "biuf":
            return function(*before, pd.Series(value).mask(rows), *after, **named)
        # Only floats can hold the gaps, and pandas does not fill floats with booleans.
        with_gaps = pd.Series(value).astype(float).mask(rows)
        named = {name: _as_number(option) for name, option in named.items()}
        filled = function(*before, with_gaps, *map(_as_number, after), **named)
        is_still_boolean = value.dtype.kind == "b" and np.isin(filled, (0, 1)).all()
        return filled.astype(bool) if is_still_boolean else filled

    def _evaluate_apart(self, operand: Callable[[], Any]) -> tuple[Any, np.ndarray]:
        """Its value and its undecided rows, which then do not count for the whole expression."""

        def differs_if(assumed: dict[int, int]) -> np.ndarray:
            self.assumed = assumed
            return pd.Series(operand()).ne(pd.Series(value)).to_numpy(bool, na_value=True)

        outer = self.assumed, self.undecided
        self.assumed, self.undecided = {}, {}
        value, rows = operand(), np.zeros(self.num_rows, bool)
        if self.undecided and self._is_per_row(value):
            rows = rows_without_value(dict(self.undecided), differs_if)
        self.assumed, self.undecided = outer
        return value, rows

    def _is_per_row(self, value: Any) -> bool:
        return isinstance(value, pd.Series | np.ndarray) and value.shape == (self.num_rows,)


def _as_number(value: Any) -> Any:
    is_boolean = pd.api.types.is_bool(value) or pd.api.types.is_bool_dtype(value)
    return 1.0 * value if is_boolean else value


def _in_one_precision(operands: tuple[Any, ...]) -> list[Any]:
    """NumPy rounds a lone 0.1 to the float32 of a column, but not the list in x.isin([0.1])."""
    dtypes = [x.dtype for x in operands if isinstance(x, pd.Series) and x.dtype in NARROW_FLOATS]

    def rounded(operand: Any) -> Any:
        is_listed = isinstance(operand, list | tuple | set)
        if dtypes and is_listed and all(isinstance(x, int | float) for x in operand):
            return np.array(list(operand), dtypes[0].name)
        return operand

    return list(map(rounded, operands))
