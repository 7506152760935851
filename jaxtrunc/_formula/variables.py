"""A frame's columns as a formula sees them: pandas Series, with one dtype for each kind."""

import datetime
import decimal
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtrunc._base import warn
from jaxtrunc._data import (
    DECLARED_KINDS,
    NUMERIC_KINDS,
    Categories,
    Column,
    FrameReader,
    is_null,
    kind_of_objects,
    recoded,
)
from jaxtrunc._formula.coding import ColumnKind

# Up to here float64 holds every integer.
_LARGEST_EXACT = 2**53
NARROW_FLOATS = ("float16", "float32")
_KINDS_OF_NUMBERS = (*NUMERIC_KINDS, *NARROW_FLOATS)
# How an error describes each kind of value. Values with different descriptions are never equal.
_DESCRIPTIONS = dict.fromkeys(NUMERIC_KINDS, "numbers") | {"text": "text", "time": "dates or times"}


class Variable(NamedTuple):
    """One column, in the rows that are being coded."""

    description: ColumnKind
    values: pd.Series  # numbers of any dtype are float64 here, so arithmetic cannot overflow
    # Integers once more as integers, for where they are labels: C(year) has a level 2020.
    integers: pd.Series | None = None
    dtype: np.dtype | None = None  # the one that numbers came in, or the narrow one of the fit

    def take(self, rows: np.ndarray) -> "Variable":
        """Return the variable in the rows at these positions."""
        integers = None if self.integers is None else non_nullable(self.integers.iloc[rows])
        return self._replace(values=non_nullable(self.values.iloc[rows]), integers=integers)


def read_variables(
    reader: FrameReader,
    names: Iterable[str],
    rows: np.ndarray,
    fitted: dict[str, ColumnKind] | None,
) -> dict[str, Variable]:
    """Return a `Variable` of these rows for each of the names that is a column of the frame.

    For new rows, `fitted` has the kinds that their columns are converted to. Otherwise it is None.
    """
    index = (pd.RangeIndex(reader.num_rows) if reader.index is None else reader.index)[rows]
    as_written = {str(name): name for name in reader.names}
    variables = {}
    for name in dict.fromkeys(names):
        if (own_name := as_written.get(name, name)) in reader:
            column = reader.column(own_name).take(rows)
            description = (fitted or {}).get(name)
            if description is None:
                # A fit from an old pickle has no kinds, so its new columns describe themselves too.
                description = _describe(column, is_new=fitted is not None)
            elif description.kind not in _KINDS_OF_NUMBERS:
                _refuse_other_values(column, description)
            variables[name] = _as_variable(column, description, index)
    return variables


def non_nullable(values: Any) -> Any:
    """Return nullable integers or booleans in NumPy's own dtype, if none of them is missing."""
    dtype = getattr(values.dtype, "numpy_dtype", None)
    return values if dtype is None or values.hasnans else values.astype(dtype)


def _describe(column: Column, is_new: bool) -> ColumnKind:
    """Return the kind of a column. `is_new` says that its rows are not the fitted ones."""
    kind = column.kind()
    if kind in DECLARED_KINDS:
        # A level that no row has still has its place in an order, as in I(grade >= 'B'). Otherwise
        # a fit does not keep it, since it may be the label of a masked row.
        keeps_unused = kind == "ordered" or is_new
        levels = column.declared_levels() if keeps_unused else column.categories().levels
        return ColumnKind(kind, levels=tuple(levels))
    if kind == "time":
        return ColumnKind(kind, time_dtype=str(_times(column).dtype))
    return ColumnKind(kind)


def _as_variable(column: Column, description: ColumnKind, index: pd.Index) -> Variable:
    """Convert a column to the kind in `description`, as Series with this index."""

    def series(values: Any) -> pd.Series:
        return non_nullable(pd.Series(values, index, dtype=values.dtype))

    if description.kind in _KINDS_OF_NUMBERS:
        numbers = column.numbers()
        floats = numbers.astype(np.float64)
        if description.kind == "number" and numbers.dtype.name in NARROW_FLOATS:
            description = ColumnKind(numbers.dtype.name)
        if description.kind in NARROW_FLOATS:
            return Variable(description, series(floats), dtype=np.dtype(description.kind))
        present = floats[~np.isnan(floats)]
        # New rows may hold any number, as when a boolean is set to its mean.
        if description.kind == "boolean" and np.isin(present, (0, 1)).all():
            return Variable(description, series(pd.array(floats, "boolean")), dtype=numbers.dtype)
        are_integers = description.kind == "integer" and np.isfinite(present).all()
        are_integers = are_integers and (present == np.floor(present)).all()
        integers = series(_integers(column, floats)) if are_integers else None
        return Variable(description, series(floats), integers, numbers.dtype)
    if description.levels is not None:
        return Variable(description, series(_declared_categories(column, description)))
    if description.kind in ("text", "mixed"):
        return Variable(description, series(_objects(column.categories())))
    if description.kind == "time":
        return Variable(description, series(_times_as_fitted(column, description).array))
    return Variable(description, series(pd.Series(column.objects()).array))


def _refuse_other_values(column: Column, description: ColumnKind) -> None:
    """Raise if a column of new rows holds another sort of value than the fitted one did.

    A number is never equal to a text, so I(g == '10') would silently be false.
    """
    fitted_kind, kind = description.kind, column.kind()
    if description.levels:
        fitted_kind = kind_of_objects(description.levels)
    if kind in DECLARED_KINDS:
        kind = kind_of_objects(column.categories().levels)
    held, holds = _DESCRIPTIONS.get(fitted_kind), _DESCRIPTIONS.get(kind)
    will_be_parsed = description.kind == "time" and kind == "text"
    # A column without any value has no kind to speak of, and is reported as missing.
    if held and holds and held != holds and not will_be_parsed and column.categories().levels:
        raise ValueError(f"{column.label} holds {holds}, but held {held} in the fitted rows.")


def _integers(column: Column, floats: np.ndarray) -> Any:
    """Return a column's integers, as Python objects if its `floats` may have rounded some."""
    if not (np.abs(floats) >= _LARGEST_EXACT).any():
        return pd.array(floats, "Int64")
    return np.array([None if is_null(x) else int(x) for x in column.objects()], object)


def _objects(categories: Categories) -> np.ndarray:
    """Return each row's level as an object, with NaN for a missing value, whose code is -1."""
    return np.fromiter([*categories.levels, np.nan], object)[categories.codes]


def _declared_categories(column: Column, description: ColumnKind) -> pd.Categorical:
    """Return a Categorical with the fitted levels in their order, followed by any new ones.

    If the levels are ordered a new one raises, since it has no place in that order.
    """
    categories, levels = column.categories(), list(description.levels or ())
    is_ordered = description.kind == "ordered"
    codes, new_levels = codes_among(categories, levels)
    if is_ordered:
        refuse_new_levels(column.label, new_levels)
    index = pd.Index([*levels, *new_levels], tupleize_cols=False)
    return pd.Categorical.from_codes(codes, index, ordered=is_ordered)  # pyright: ignore


def _times(column: Column) -> pd.Series:
    """Return dates or times in the column's own unit, which is what t.astype('int64') counts in."""
    if isinstance(column.values, pd.Series) and column.values.dtype.kind in "Mm":
        return column.values
    if (held := column.times()) is not None:
        times = pd.Series(held.values)
        return times if held.zone is None else times.dt.tz_localize("UTC").dt.tz_convert(held.zone)
    # pandas infers the dtype of every Python object for a time, but for that of a date.
    objects = column.objects()
    times = pd.Series(objects)
    has_dates = times.dtype == object and any(isinstance(x, datetime.date) for x in objects)
    return pd.to_datetime(times) if has_dates else times


def _times_as_fitted(column: Column, description: ColumnKind) -> pd.Series:
    """Return dates or times in the unit and the zone that the fitted rows had."""
    times, dtype = _times(column), description.time_dtype
    try:
        return times if str(times.dtype) == dtype else times.astype(dtype)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{column.label} has dtype {times.dtype}, but had {dtype} in the fitted rows. {error}"
        ) from None


# ---- The levels of categories --------------------------------------------------------------------

_MOST_LEVELS_SHOWN = 5

# Digits, perhaps with a sign and a currency or a percent sign, and with marks between them.
_NUMBER = r"\s*[-+−]?[$€£]?\s*({})\s*[$€£%]?\s*"  # noqa: RUF001 (the typeset minus is meant)
_DIGITS = r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_PLAIN_NUMBER = re.compile(f"[-+]?{_DIGITS}")  # which any reader would have parsed
_DECIMAL_COMMA = r"\d*,\d+"
_THOUSANDS = r"[1-9]\d{0,2}([,.'’\s]\d{3})+([.,]\d+)?"  # noqa: RUF001 (so is the apostrophe)
_WRITTEN_NUMBER = re.compile(_NUMBER.format(f"{_DIGITS}|{_DECIMAL_COMMA}|{_THOUSANDS}"))
# What people and spreadsheets write for a missing number, such as "-", "n/a" or "#DIV/0!".
_NO_NUMBER = re.compile(r"[\W_]*(n\W?[ad]|nan|null|missing|#.*)?\W*", re.IGNORECASE)
# Among this many distinct numbers, any other text is a stray cell.
_NUMBERS_PER_STRAY = 10
_ID = re.compile(r"0\d+|\d+[A-Za-z]+|[A-Za-z]+\d+")  # such as "007" or "136A"
_GENOTYPE = re.compile(r"(([a-z])\2)+", re.IGNORECASE)  # such as "Aa", whose case is meant


def codes_among(categories: Categories, levels: Sequence[Any]) -> tuple[np.ndarray, list[Any]]:
    """Return each row's position in `levels`, and a list of the levels that are not among them.

    Those new levels are given the positions that follow the known ones.
    """
    positions = {_comparable(level): position for position, level in enumerate(levels)}
    new_levels = [level for level in categories.levels if _comparable(level) not in positions]
    positions |= {_comparable(level): len(levels) + i for i, level in enumerate(new_levels)}
    new_codes = [positions[_comparable(level)] for level in categories.levels]
    return recoded(categories.codes, new_codes), new_levels


def _comparable(level: Any) -> Any:
    """Return a key that is equal for one value in any of its types.

    Integers and floats are equal as they are, but decimals and dates need converting.
    """
    if isinstance(level, decimal.Decimal):
        return int(level) if level == level.to_integral_value() else float(level)
    return pd.Timestamp(level) if isinstance(level, datetime.date) else level


def refuse_new_levels(label: str, new_levels: list[Any]) -> None:
    """Raise if there are any new levels. `label` names their column or factor."""
    if new_levels:
        shown = ", ".join(map(repr, new_levels[:_MOST_LEVELS_SHOWN]))
        more = ", ..." if len(new_levels) > _MOST_LEVELS_SHOWN else ""
        raise ValueError(f"{label} has a level that was not fitted: {shown}{more}.")


def warn_if_misread(
    name: str, variable: Variable, num_levels: int, matters: Callable[[Variable], bool]
) -> None:
    """Warn of text that was meant as numbers, or that spells one label in several ways.

    Args:
        name: The column's name.
        variable: The column. Whoever put its levels in an order has seen them, and is not warned.
        num_levels: The most levels of a factor that reads it, other than one such as C(...).
        matters: Whether the design would change if the column were this one.
    """
    if variable.description.kind not in ("text", "mixed", "category"):
        return
    levels = variable.values.dropna().unique().tolist()
    labels = [x for x in levels if isinstance(x, str) and not _GENOTYPE.fullmatch(x)]
    example = _unparsed_cell(levels) if labels and 2 * num_levels > len(levels) else None
    if example is not None:
        warn(
            f"Column {name!r} is text, so each of its values gets a coefficient, but it seems to "
            f"hold numbers, with cells such as {example!r}. Convert it, as pandas.read_csv does "
            "with na_values=, decimal= and thousands=, or pandas.to_numeric once any unit is "
            f"stripped. Write C({name}) if they are labels."
        )
        return
    first: dict[str, str] = {}
    spellings = {x: first.setdefault("".join(x.split()).casefold(), x) for x in labels}
    if others := [label for label in labels if spellings[label] != label]:
        tidy = variable.values.map(lambda x: spellings.get(x, x)).astype(variable.values.dtype)
        if matters(variable._replace(values=tidy)):
            warn(
                f"Column {name!r} has labels that differ only in case or spaces, such as "
                f"{spellings[others[0]]!r} and {others[0]!r}, and they count as different. Give "
                "them one spelling, as .str.strip().str.lower() may. If they do differ, make the "
                "column an ordered Categorical or an Enum."
            )


def _unparsed_cell(levels: list[Any]) -> Any:
    """Return a level that kept a file's reader from parsing numbers, or None if they are labels.

    Text such as "10" would have been parsed, so someone has kept it as a label.
    """
    if any(_ID.fullmatch(str(level)) for level in levels):
        return None
    others = [x for x in levels if not _WRITTEN_NUMBER.fullmatch(str(x))]
    strays = [x for x in others if not _NO_NUMBER.fullmatch(str(x))]
    num_numbers = len(levels) - len(others)
    unparsed = [x for x in levels if not isinstance(x, str) or not _PLAIN_NUMBER.fullmatch(x)]
    written = [x for x in unparsed if _WRITTEN_NUMBER.fullmatch(str(x))]
    # Beside a number such as "0,7", a word most likely stands for a missing value.
    has_words_only = written and not any(re.search(r"\d", str(x)) for x in strays)
    per_stray = 1 if has_words_only else _NUMBERS_PER_STRAY
    if num_numbers > max(per_stray * len(strays), 1):
        return min((*written, *others), key=lambda x: not isinstance(x, str), default=None)
    return None
