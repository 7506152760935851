"""The values of one factor in some rows: columns of float64, or categories."""

import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.errors import FactorEvaluationError
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor
from formulaic.utils.cast import as_columns

from jaxtrunc._base import FitError, plural, warn
from jaxtrunc._data import NUMERIC_KINDS, Categories, FrameReader, NotNumericError, read_column
from jaxtrunc._formula.coding import EvalMethod
from jaxtrunc._formula.comparisons import Outcomes, TooManyComparisons, rows_without_value
from jaxtrunc._formula.expressions import RawFactor, evaluate_expression, names_in_expression
from jaxtrunc._formula.variables import Variable, codes_among, warn_if_misread


class FactorError(FactorEvaluationError, ValueError):
    """formulaic's own error for a factor that cannot be evaluated, which is also bad input."""


class NumericValues(NamedTuple):
    """The values of a numeric factor, which may have several columns, as poly(x, 2) does."""

    matrix: np.ndarray  # of shape (rows, columns)
    fields: tuple[Any, ...] | None  # the names of the columns, unless it is one plain column
    metadata: Any  # formulaic's notes on how to code the factor

    def is_missing(self) -> np.ndarray:
        """Return a mask of the rows that lack a value."""
        return np.asarray(np.isnan(self.matrix).any(1))

    def with_gaps(self, rows: np.ndarray) -> "NumericValues":
        """Return these values, with the rows of this mask made missing."""
        return self._replace(matrix=np.where(rows[:, None], np.nan, self.matrix))

    def differs_from(self, other: Any) -> np.ndarray:
        """Return a mask of the rows in which another evaluation of the factor differs."""
        if other.fields != self.fields:
            return np.ones(len(self.matrix), bool)
        return np.any(self.matrix != other.matrix, 1)


class CategoricalValues(NamedTuple):
    """The values of a categorical factor. Its methods are those of `NumericValues`."""

    categories: Categories
    metadata: Any
    num_listed: int = 0  # the levels that `levels=` asks for, which the rows need not have

    def is_missing(self) -> np.ndarray:
        return self.categories.codes < 0

    def with_gaps(self, rows: np.ndarray) -> "CategoricalValues":
        codes, levels = self.categories
        return self._replace(categories=Categories(np.where(rows, -1, codes), levels))

    def differs_from(self, other: Any) -> np.ndarray:
        other_codes, _ = codes_among(other.categories, self.categories.levels)
        return other_codes != self.categories.codes


Values = NumericValues | CategoricalValues


class EvaluatedFactor(NamedTuple):
    """A factor's values, and what was found while evaluating it."""

    values: Values
    state: dict[str, Any]  # what its transforms have learnt
    column_gaps: dict[str, np.ndarray]  # the rows that each of its columns lacks
    swallowed: np.ndarray | None = None  # the rows in which a call took a NaN and gave a value


def evaluate_factor(
    text: str,
    method: EvalMethod,
    variables: dict[str, Variable],
    num_rows: int,
    state: dict[str, Any],
    is_categorical: bool | None = None,
    restores_nans: bool = False,
) -> EvaluatedFactor:
    """Evaluate one factor, leaving gaps where an undecided comparison would change its value.

    Args:
        text: The name of a column, or an expression.
        method: Which of the two it is.
        variables: The columns that it may read, by name.
        num_rows: The length of each column.
        state: What its transforms learnt from the fitted rows, or nothing if these are those rows.
        is_categorical: What the fit decided. With None, the values decide.
        restores_nans: Whether a call that swallows a NaN is made to pass it on.
    """
    if method == "lookup":
        if text not in variables:
            raise FactorError(f"The frame has no column {text!r}.")
        column = FactorValues(variables[text].values)
        values = _as_values(column, f"Column {text!r}", num_rows, is_categorical)
        return EvaluatedFactor(values, {}, {})
    result = _evaluate_or_explain(text, variables, num_rows, state, {}, restores_nans)
    values = _as_values(FactorValues(result.value), repr(text), num_rows, is_categorical)
    if isinstance(values, CategoricalValues) and values.metadata.encoder:
        values = values._replace(num_listed=result.num_listed)

    def differs_if(assumed: Outcomes) -> np.ndarray:
        other = _evaluate_or_explain(
            text, variables, num_rows, result.state, assumed, restores_nans
        )
        as_categories = isinstance(values, CategoricalValues)
        return values.differs_from(
            _as_values(FactorValues(other.value), repr(text), num_rows, as_categories)
        )

    if result.undecided:
        try:
            values = values.with_gaps(rows_without_value(result.undecided, differs_if))
        except TooManyComparisons as error:
            raise FactorError(f"Cannot evaluate {text!r}. {error}") from None
    return EvaluatedFactor(values, result.state, result.column_gaps, result.swallowed)


def _evaluate_or_explain(
    text: str,
    variables: dict[str, Variable],
    num_rows: int,
    state: dict[str, Any],
    assumed: Outcomes,
    restores_nans: bool,
) -> RawFactor:
    """Evaluate an expression, and turn any failure into a `FactorError` that names it."""
    try:
        return evaluate_expression(text, variables, num_rows, state, assumed, restores_nans)
    except FitError:
        raise
    except NameError as error:
        raise FactorError(
            f"{text!r} needs {error.name!r}, which is no column of the frame. A formula can also "
            "use np and formulaic's transforms, but none of your own variables. Q('name') reads a "
            "column whose name Python would alter."
        ) from None
    except Exception as error:
        raise FactorError(f"Cannot evaluate {text!r}. {type(error).__name__}: {error}") from error


def _as_values(result: Any, label: str, num_rows: int, is_categorical: bool | None) -> Values:
    """Convert formulaic's `FactorValues` to numbers or categories. `label` is for an error."""
    metadata, columns = result.__formulaic_metadata__, as_columns(result).__wrapped__
    numerical = metadata.replace(kind=Factor.Kind.NUMERICAL)
    if isinstance(columns, dict):
        numbers = [_as_column(x, label, num_rows).numbers() for x in columns.values()]
        matrix = np.array(numbers, np.float64).reshape(len(columns), num_rows).T
        return NumericValues(matrix, tuple(columns), numerical)

    column = _as_column(columns, label, num_rows)
    is_marked = metadata.kind is Factor.Kind.CATEGORICAL  # by C(...) or hashed(...)
    if is_categorical is None:
        if not is_marked and column.kind() == "time":
            raise NotNumericError(
                f"{label} holds dates or times. Make numbers of them, such as days from a start, "
                "or wrap them in C(...) for a coefficient each."
            )
        is_categorical = is_marked or column.kind() not in (*NUMERIC_KINDS, "other")
    if not is_categorical:
        return NumericValues(column.numbers().astype(np.float64)[:, None], None, numerical)
    if not is_marked:
        metadata = metadata.replace(kind=Factor.Kind.CATEGORICAL, spans_intercept=True)
    return CategoricalValues(column.categories(), metadata)


def _as_column(value: Any, label: str, num_rows: int) -> Any:
    """Return a value as a `Column` of `num_rows`. A scalar is repeated for every row."""
    values = pd.Series([value] * num_rows if np.isscalar(value) else value)
    if len(values) != num_rows:
        raise FactorError(f"{label} has {len(values):,} values, but there are {num_rows:,} rows.")
    return read_column(values, label)


# ---- Which rows lack a value, and which column or factor is the cause ----------------------------

# A mask of the rows for each column that lacks values, and for each factor that made a NaN.
Gaps = dict[str, np.ndarray]


def gaps_in(factors: dict[str, EvaluatedFactor]) -> Gaps:
    """Return the gaps of these factors. A factor is named only where its columns had values."""
    gaps: Gaps = {}
    for text, factor in factors.items():
        is_explained = np.any([*factor.column_gaps.values()], 0)
        own = text, factor.values.is_missing() & ~is_explained
        for blamed, rows in (*factor.column_gaps.items(), own):
            gaps[blamed] = gaps.get(blamed, False) | rows
    return {blamed: rows for blamed, rows in gaps.items() if rows.any()}


def describe_gaps(gaps: Gaps, rows: np.ndarray, reader: FrameReader) -> str:
    """Return a sentence that counts the gaps by their cause, and names the first row.

    `rows` has the position in the frame of each row that the masks cover.
    """
    places = {str(name): place for place, name in enumerate(reader.names)}
    in_order = sorted(gaps, key=lambda blamed: places.get(blamed, len(places)))
    counts = ", ".join(f"{gaps[blamed].sum():,} in {blamed!r}" for blamed in in_order)
    missing = rows[np.any([*gaps.values()], 0)]
    return (
        f"Found {plural(missing.size, 'row')} with a missing value: {counts}. The first is row "
        f"{missing[0]}."
    )


# ---- Factors that have a value in every row, but perhaps not the one that was meant --------------


def warn_of_swallowed_nan(
    text: str, factor: EvaluatedFactor, variables: dict[str, Variable]
) -> bool:
    """Warn if a call hid a NaN, unless the rest of the term ignores those rows. Return whether."""
    rows = factor.swallowed
    if rows is None or not rows.any() or not _changes(text, factor, variables, rows, True):
        return False
    warn(
        f"Part of {text!r} is NaN in some rows, and a function turned that into a value, so those "
        "rows do not count as missing. Leave them out, or say what they should be, as "
        "I(np.log(x).fillna(0)) and np.where(x > 0, np.log(x), 0) do."
    )
    return True


def warn_of_misread_text(
    methods: dict[str, EvalMethod],
    factors: dict[str, EvaluatedFactor],
    variables: dict[str, Variable],
) -> None:
    """Warn once of each column whose text is not what its factors most likely take it for."""
    readers: dict[str, list[str]] = {name: [] for name in variables}
    for text, method in methods.items():
        for name in readers.keys() & ([text] if method == "lookup" else names_in_expression(text)):
            readers[name].append(text)

    def matters(name: str, other: Variable) -> bool:
        changed, rows = variables | {name: other}, np.ones(len(other.values), bool)
        return any(x == name or _changes(x, factors[x], changed, rows) for x in readers[name])

    for name, texts in readers.items():
        values = [factors[text].values for text in texts]
        unmarked = [
            x for x in values if isinstance(x, CategoricalValues) and not x.metadata.encoder
        ]
        num_levels = max((len(x.categories.levels) for x in unmarked), default=0)
        warn_if_misread(name, variables[name], num_levels, functools.partial(matters, name))


def _changes(
    text: str,
    factor: EvaluatedFactor,
    variables: dict[str, Variable],
    rows: np.ndarray,
    restores_nans: bool = False,
) -> bool:
    """Return whether another evaluation of an expression fails, or differs in a mask's rows."""
    options = factor.state, isinstance(factor.values, CategoricalValues), restores_nans
    try:
        again = evaluate_factor(text, "python", variables, rows.size, *options)
        return bool(factor.values.differs_from(again.values)[rows].any())
    except (TypeError, ValueError, AttributeError):
        return True


# ---- Factors that cannot be coded for new rows ---------------------------------------------------
# A transform such as center(x) remembers what it learnt. Plain Python such as I(x - x.mean()) does
# not, and would take the mean of whichever rows it was given. To find such a factor, some fitted
# rows are coded again alone.

# Vectorised functions may round differently for one row than for many. This is relative to the
# largest value of the factor.
_TOLERANCE = 1e-12
# This many rows are checked besides those at the extremes.
_EVENLY_SPACED_ROWS = 4


def is_repeatable(
    text: str, factor: EvaluatedFactor, variables: dict[str, Variable], num_rows: int
) -> bool:
    """Return whether an expression gives some fitted rows the same values when each is alone.

    `factor` is its evaluation in all the rows, and `variables` are the columns that it reads.
    """
    is_categorical = isinstance(factor.values, CategoricalValues)
    checked = sorted(_rows_to_check(factor.values, variables, num_rows))
    # Together these rows expose most faults. That comes first because NumPy warns of the variance
    # of one row, and to silence it would change the warning filters of every thread.
    for rows in [checked, *([row] for row in checked)]:
        part = {name: variable.take(np.array(rows)) for name, variable in variables.items()}
        try:
            again = evaluate_factor(text, "python", part, len(rows), factor.state, is_categorical)
        except ValueError:
            return False
        if again.column_gaps or not _agrees_in_rows(factor.values, rows, again.values):
            return False
    return True


def _rows_to_check(values: Values, variables: dict[str, Variable], num_rows: int) -> set[int]:
    """Return a few evenly spaced rows, and those with an extreme or a missing value.

    A factor such as x.clip(upper=x.quantile(0.99)) differs only at an extreme.
    """
    is_numeric = isinstance(values, NumericValues)
    keys = [values.matrix.sum(1) if is_numeric else values.categories.codes]
    for variable in variables.values():
        keys.append(variable.values.isna().to_numpy())
        if variable.values.dtype == np.float64:
            keys += [variable.values.fillna(end).to_numpy() for end in (-np.inf, np.inf)]
    rows = np.linspace(0, num_rows - 1, _EVENLY_SPACED_ROWS).astype(int).tolist()
    return {*rows, *(int(row) for key in keys for row in (key.argmin(), key.argmax()))}


def _agrees_in_rows(fitted: Values, rows: list[int], again: Values) -> bool:
    """Return whether the values of some rows, `again`, match those rows of the fitted values."""
    if isinstance(fitted, CategoricalValues) and isinstance(again, CategoricalValues):
        (codes, levels), (own_codes, own_levels) = fitted.categories, again.categories
        pairs = zip(own_codes, codes[rows], strict=True)
        return all(own >= 0 and own_levels[own] == levels[code] for own, code in pairs)
    if isinstance(fitted, NumericValues) and isinstance(again, NumericValues):
        if fitted.fields != again.fields:
            return False
        size = np.abs(fitted.matrix).max(0, where=np.isfinite(fitted.matrix), initial=0)
        return np.allclose(again.matrix, fitted.matrix[rows], rtol=0, atol=_TOLERANCE * size)
    return False
