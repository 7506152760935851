"""What can be asked of one column of a table, and the answers for a NumPy vector."""

import abc
import datetime
import decimal
import numbers
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxtrunc._data.arrays import NotNumericError, as_mask, as_numbers, is_null

# What a column holds, whatever its dtype. A "category" declares its levels, and an "ordered" one
# also lets them be compared. "mixed" is Python objects that are not all of one of the other kinds.
ValueKind = Literal[
    "number", "integer", "boolean", "text", "category", "ordered", "time", "mixed", "other"
]

NUMERIC_KINDS = ("number", "integer", "boolean")
DECLARED_KINDS = ("category", "ordered")

KINDS_OF_NUMPY: dict[str, ValueKind] = {
    "f": "number",
    "i": "integer",
    "u": "integer",
    "b": "boolean",
    "U": "text",
    "S": "text",
    "T": "text",
    "M": "time",
    "m": "time",
}


class Categories(NamedTuple):
    """The distinct values, or levels, that a column holds, and which of them each row has."""

    codes: np.ndarray  # (rows,): positions in `levels`, and -1 for a missing value
    levels: list[Any]  # in their declared order if they have one, and otherwise sorted


class Times(NamedTuple):
    """Instants or durations, in the unit that their column has."""

    values: np.ndarray  # datetime64, which is in UTC if there is a zone, or timedelta64
    zone: str | None


class Column(abc.ABC):
    """A value for each row. A null, a NaN and a NaT are all missing values.

    Attributes:
        values: The column as its library holds it.
        label: What an error calls it, such as "weights" or "Column 'depth'".
    """

    def __init__(self, values: Any, label: str) -> None:
        self.values = values
        self.label = label

    @abc.abstractmethod
    def kind(self) -> ValueKind:
        """Return what the column holds."""

    @abc.abstractmethod
    def take(self, rows: np.ndarray) -> "Column":
        """Return a column of the rows at these positions."""

    @abc.abstractmethod
    def categories(self) -> Categories:
        """Return the levels that occur in the column, and each row's code."""

    @abc.abstractmethod
    def objects(self) -> list[Any]:
        """Return the values as Python objects."""

    def declared_levels(self) -> list[Any]:
        """Return the levels, including any that the dtype lists although no row has them."""
        return self.categories().levels

    def times(self) -> Times | None:
        """Return the values of a polars or Arrow dtype with a unit of time, and otherwise None.

        Converting such a column to Python objects would lose its unit.
        """
        return None

    def _for_numpy(self) -> Any:
        """Return the values, cast to floats if NumPy would otherwise make a slow object of each."""
        return self.values

    def numbers(self) -> np.ndarray:
        """Return real numbers, with NaN for the missing ones. Floats keep their precision."""
        if (kind := self.kind()) in ("time", "other"):
            held = "dates or times" if kind == "time" else f"dtype {self._dtype()}"
            raise NotNumericError(
                f"{self.label} must hold real numbers, not {held}. Convert it first."
            )
        return np.asarray(as_numbers(self._for_numpy(), self.label))

    def mask(self) -> np.ndarray:
        """Return the values as booleans, with False for the missing ones."""
        if self.kind() == "boolean":
            return self.numbers() == 1
        return np.asarray(as_mask(self.values, self.label))

    def _dtype(self) -> Any:
        return self.values.dtype


def kind_of_objects(objects: Any) -> ValueKind:
    """Return the narrowest kind that describes all of the objects that are not missing."""
    present = [item for item in objects if not is_null(item)]
    types = set(map(type, present))

    def are_all(*classes: type) -> bool:
        return all(issubclass(each, classes) for each in types)

    if not present:
        return "number"
    if are_all(bool, np.bool_):
        return "boolean"
    if are_all(datetime.date, datetime.timedelta, np.datetime64, np.timedelta64):
        return "time"
    if are_all(numbers.Integral):
        return "integer"
    if are_all(decimal.Decimal) and all(item.as_tuple().exponent == 0 for item in present):
        return "integer"
    if are_all(numbers.Real, decimal.Decimal, np.bool_):
        return "number"
    return "text" if are_all(str, bytes) else "mixed"


def recoded(codes: np.ndarray, new_codes: Any) -> np.ndarray:
    """Return each row's new code, given that of each level. A missing value stays missing."""
    # The code of a missing value is -1, which indexes the entry that is appended here.
    return np.append(new_codes, -1).astype(np.int32)[codes]


def reordered(codes: np.ndarray, order: np.ndarray, count: int) -> np.ndarray:
    """Return each row's code once the levels have been put in another order.

    There are `count` levels, and `order` lists their old codes in the new order. The rows of a
    level that it leaves out become missing.
    """
    new_codes = np.full(count, -1)
    new_codes[order] = np.arange(order.size)
    return recoded(codes, new_codes)


class NumpyColumn(Column):
    """A column that is a NumPy vector, which may be masked or hold Python objects."""

    def kind(self) -> ValueKind:
        if self.values.dtype == object:
            return kind_of_objects(self.values)
        # JAX's own floats, such as bfloat16, have no letter in NumPy.
        return KINDS_OF_NUMPY.get(self.values.dtype.kind, "number")

    def take(self, rows: np.ndarray) -> Column:
        return NumpyColumn(self.values[rows], self.label)

    def categories(self) -> Categories:
        if self.values.dtype == object or np.ma.is_masked(self.values):
            return categories_of_objects(self.objects(), self.label)
        levels, codes = np.unique(np.asarray(self.values), return_inverse=True)
        present = np.flatnonzero(levels == levels)  # NaN and NaT do not equal themselves.
        return Categories(reordered(codes, present, levels.size), levels[present].tolist())

    def objects(self) -> list[Any]:
        return self.values.tolist()


def is_zoned(item: Any) -> bool:
    """Return whether an item is a datetime with a time zone."""
    return isinstance(item, datetime.datetime) and item.tzinfo is not None


def categories_of_objects(objects: list[Any], label: str, sort: bool = True) -> Categories:
    """Return the categories of Python objects. `label` names their column in an error.

    With `sort=False` the levels are in the order in which they first appear.
    """
    # To Python the two times 02:30 of the night when clocks go back are equal. In UTC they differ.
    keys = (item.astimezone(datetime.UTC) if is_zoned(item) else item for item in objects)
    seen: dict[Any, int] = {}
    try:
        codes = np.array([seen.setdefault(key, len(seen)) for key in keys], np.intp)
    except TypeError as error:  # lists or dictionaries, which have no hash
        raise TypeError(f"{label} holds neither numbers nor labels: {error}.") from None
    present = [key for key in seen if not is_null(key)]
    order = np.array([seen[key] for key in (_sorted(present) if sort else present)], np.intp)
    # Codes were given out in order, so their running maximum rises at the first row of each level.
    first_rows = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
    levels = [objects[row] for row in first_rows[order]]
    return Categories(reordered(codes, order, len(seen)), levels)


def _sorted(levels: list[Any]) -> list[Any]:
    try:
        return sorted(levels)
    except TypeError:  # labels of several types
        return sorted(levels, key=lambda level: (type(level).__name__, str(level)))
