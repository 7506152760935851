"""Comparisons that meet a missing value. NumPy makes NaN > 3 False, but it is undecided.

A row has a value only if every outcome of its undecided comparisons gives the same one. So
np.log(x) > 1 has no value for a negative x, but (x > 0) & (np.log(x) > 1) is False either way.

The expression is first evaluated as NumPy would, while `Comparisons` notes where each comparison is
undecided. `rows_without_value` then has it evaluated again for every combination of their outcomes.
A comparison is known by the number that `number_comparisons` gave it. Every mask here has
the shape (rows,).
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtrunc._formula.variables import NARROW_FLOATS

# Each combination of outcomes costs one more evaluation. This allows ten undecided comparisons.
_MOST_COMBINATIONS = 2**10
# The operands of np.digitize(x, bins) are np, x and bins.
_POSITION_OF_BINS = 2

# An outcome for each of some comparisons, by their numbers. It is 0 or 1 for False or True, or the
# number of a bin of np.digitize.
Outcomes = dict[int, int]


class TooManyComparisons(ValueError):
    """Trying every combination of outcomes would take too long."""


class Undecided(NamedTuple):
    """Where one comparison met a missing value, and how many outcomes it could have there."""

    rows: np.ndarray  # a mask
    num_outcomes: int  # two, or the number of bins of np.digitize


def rows_without_value(
    undecided: dict[int, Undecided], differs_if: Callable[[Outcomes], np.ndarray]
) -> np.ndarray:
    """Return a mask of the rows whose value depends on how their undecided comparisons come out.

    Args:
        undecided: The comparisons that met a missing value, by their numbers.
        differs_if: Evaluates the expression with these outcomes, and returns a mask of the rows
            that differ from its first evaluation.
    """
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
    # Other rows can differ too, through a mean of the column for example, but they keep a value.
    return is_undecided & differs


class Comparisons:
    """The comparisons of one evaluation of an expression.

    The rewritten expression calls `compare` in place of each comparison, and `fill` in place of a
    call that fills the gaps of one. Both are passed the original function and its operands, as
    `expressions.call_parts` gives them.

    Attributes:
        num_rows: The length of a column.
        assumed: The outcomes that some comparisons are to give where they are undecided.
        undecided: The comparisons that have met a missing value so far, by their numbers.
    """

    def __init__(self, num_rows: int, assumed: Outcomes) -> None:
        self.num_rows, self.assumed = num_rows, assumed
        self.undecided: dict[int, Undecided] = {}

    def compare(
        self, number: int, function: Callable[..., Any], /, *operands: Any, **named: Any
    ) -> Any:
        """Return a comparison's result, with any assumed outcome in the rows that are undecided."""
        result = function(*_in_one_precision(operands), **named)
        if not self._is_per_row(result):
            return result
        gaps = [pd.isna(x) for x in (*operands, *named.values()) if self._is_per_row(x)]
        is_undecided = np.any(gaps, 0) | np.asarray(pd.isna(result))
        if not is_undecided.any():
            return result
        # A nullable column gives NA where one of floats gives False. They are made to act alike.
        if isinstance(result.dtype, pd.BooleanDtype):
            result = result.fillna(False).astype(bool)
        is_boolean = result.dtype.kind == "b"  # Only np.digitize gives anything else.
        num_outcomes = 2 if is_boolean else _num_bins(operands, named)
        self._note(number, Undecided(is_undecided, num_outcomes))
        if number in self.assumed:
            # Another comparison of the same number may have more outcomes than this one.
            outcome = min(self.assumed[number], num_outcomes - 1)
            result = result.copy()
            result[is_undecided] = bool(outcome) if is_boolean else outcome
        return result

    def _note(self, number: int, found: Undecided) -> None:
        """Add to what is known of a number, which several comparisons may share."""
        before = self.undecided.get(number, found)
        self.undecided[number] = Undecided(
            before.rows | found.rows, max(before.num_outcomes, found.num_outcomes)
        )

    def fill(
        self, position: int, function: Callable[..., Any], /, *operands: Any, **named: Any
    ) -> Any:
        """Return the result of a call such as (x > 3).fillna(0), which fills undecided rows too.

        The operand at `position` is the one to fill, and is passed as a function that evaluates it.
        Its rows without a value are made into real gaps, which `function` then fills.
        """
        value, lacks_value = self._evaluate_apart(operands[position])
        before, after = operands[:position], operands[position + 1 :]
        if not lacks_value.any():
            return function(*before, value, *after, **named)
        if value.dtype.kind not in "biuf":
            return function(*before, pd.Series(value).mask(lacks_value), *after, **named)
        # Booleans and integers cannot hold gaps, so they become floats. What fills them must then
        # be a number too, since pandas does not fill floats with booleans.
        with_gaps = pd.Series(value).astype(float).mask(lacks_value)
        named = {name: _as_number(option) for name, option in named.items()}
        filled = function(*before, with_gaps, *map(_as_number, after), **named)
        is_still_boolean = value.dtype.kind == "b" and np.isin(filled, (0, 1)).all()
        return filled.astype(bool) if is_still_boolean else filled

    def _evaluate_apart(self, operand: Callable[[], Any]) -> tuple[Any, np.ndarray]:
        """Return an operand's value, and a mask of the rows in which it has none.

        The operand is treated as an expression of its own. Its comparisons call back to this same
        object, so the state of the outer expression is set aside meanwhile, and they do not count
        as undecided there.
        """

        def differs_if(assumed: Outcomes) -> np.ndarray:
            self.assumed = assumed
            return pd.Series(operand()).ne(pd.Series(value)).to_numpy(bool, na_value=True)

        outer = self.assumed, self.undecided
        self.assumed, self.undecided = {}, {}
        value, lacks_value = operand(), np.zeros(self.num_rows, bool)
        if self.undecided and self._is_per_row(value):
            # The evaluations that follow write to `self.undecided`, so this passes a copy.
            lacks_value = rows_without_value(dict(self.undecided), differs_if)
        self.assumed, self.undecided = outer
        return value, lacks_value

    def _is_per_row(self, value: Any) -> bool:
        return isinstance(value, pd.Series | np.ndarray) and value.shape == (self.num_rows,)


def _num_bins(operands: tuple[Any, ...], named: dict[str, Any]) -> int:
    """Return how many bins np.digitize(x, bins) has, which is one more than it has edges."""
    edges = named["bins"] if "bins" in named else operands[_POSITION_OF_BINS]
    return len(edges) + 1


def _as_number(value: Any) -> Any:
    """Return a boolean, or an array of them, as floats, and anything else as it is."""
    is_boolean = pd.api.types.is_bool(value) or pd.api.types.is_bool_dtype(value)
    return 1.0 * value if is_boolean else value


def _in_one_precision(operands: tuple[Any, ...]) -> list[Any]:
    """Return the operands, with lists of numbers rounded to the dtype of a narrow float column.

    NumPy rounds the lone 0.1 of x == 0.1 to the float32 of x, but not the list in x.isin([0.1]).
    """
    dtypes = [x.dtype for x in operands if isinstance(x, pd.Series) and x.dtype in NARROW_FLOATS]

    def rounded(operand: Any) -> Any:
        is_listed = isinstance(operand, list | tuple | set)
        if dtypes and is_listed and all(isinstance(x, int | float) for x in operand):
            return np.array(list(operand), dtypes[0].name)
        return operand

    return list(map(rounded, operands))
