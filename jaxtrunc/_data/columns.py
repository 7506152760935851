"""One column of a table, whether it comes from NumPy, pandas, polars or pyarrow."""

import abc
import datetime
import decimal
import numbers
import sys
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
    return np.append(new_codes, [-1]).astype(np.int32)[codes]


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


# ---- pandas, polars and pyarrow ------------------------------------------------------------------
# `fit_model` reads frames without any extra, so narwhals is not used here, and a library is never
# imported: a caller who has one of its columns has imported it already.


def read_column(values: Any, label: str) -> Column:
    """Wrap a column of one of these libraries, or anything that NumPy makes a vector of.

    `label` is what an error will call the column.
    """
    if is_instance(values, "pandas", "Index", "Categorical"):
        values = sys.modules["pandas"].Series(values)
    if is_instance(values, "pandas", "Series"):
        if is_instance(values.dtype, "pandas", "ArrowDtype"):
            return _ArrowColumn(values.array.__arrow_array__(), label)
        return _PandasColumn(values, label)
    if is_instance(values, "polars", "Series"):
        is_object = values.dtype.is_object()
        return NumpyColumn(values.to_numpy(), label) if is_object else _PolarsColumn(values, label)
    if is_instance(values, "pyarrow", "Array"):
        values = sys.modules["pyarrow"].chunked_array([values])
    if is_instance(values, "pyarrow", "ChunkedArray"):
        return _ArrowColumn(values, label)
    if hasattr(values, "to_pandas"):  # a library that imitates pandas, such as cuDF
        return read_column(values.to_pandas(), label)
    return NumpyColumn(np.asanyarray(values), label)


def is_column(value: Any) -> bool:
    """Return whether `value` is a column of pandas, polars or pyarrow."""
    return (
        is_instance(value, "pandas", "Series")
        or is_instance(value, "polars", "Series")
        or is_instance(value, "pyarrow", "Array", "ChunkedArray")
    )


def is_instance(value: Any, library: str, *classes: str) -> bool:
    """Return whether `value` is of one of a library's named classes, without importing it."""
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, x) for x in classes))


class _PandasColumn(Column):
    """A pandas Series whose dtype is not one of Arrow's."""

    def kind(self) -> ValueKind:
        dtype = self.values.dtype
        if is_instance(dtype, "pandas", "CategoricalDtype"):
            return "ordered" if dtype.ordered else "category"
        if is_instance(dtype, "pandas", "StringDtype"):
            return "text"
        if is_instance(dtype, "pandas", "PeriodDtype"):
            return "time"
        if dtype == np.dtype(object):
            return kind_of_objects(self.values.to_numpy())
        return KINDS_OF_NUMPY.get(dtype.kind, "other")

    def take(self, rows: np.ndarray) -> Column:
        return _PandasColumn(self.values.iloc[rows], self.label)

    def categories(self) -> Categories:
        try:
            codes, levels = self.values.factorize(sort=True)
        except TypeError:  # objects that cannot be compared
            return categories_of_objects(self.objects(), self.label)
        if self.values.dtype == object and any(map(is_zoned, levels)):
            return categories_of_objects(self.objects(), self.label)
        return Categories(codes, levels.tolist())

    def declared_levels(self) -> list[Any]:
        is_declared = self.kind() in DECLARED_KINDS
        return self.values.cat.categories.tolist() if is_declared else super().declared_levels()

    def objects(self) -> list[Any]:
        return self.values.tolist()

    def _for_numpy(self) -> Any:
        if self.values.dtype.kind in "biu" and self.values.hasnans:
            return self.values.to_numpy(np.float64, na_value=np.nan)
        return self.values


class _PolarsColumn(Column):
    """A polars Series that does not hold Python objects."""

    def kind(self) -> ValueKind:
        polars, dtype = sys.modules["polars"], self.values.dtype
        if dtype.is_integer() or (dtype.is_decimal() and dtype.scale == 0):
            return "integer"
        if dtype.is_numeric() or dtype == polars.Null:
            return "number"
        if dtype.is_temporal():
            return "time"
        # A polars Categorical is only a compact way to store text. An Enum has levels of its own.
        kinds: dict[Any, ValueKind] = {
            polars.Boolean: "boolean",
            polars.String: "text",
            polars.Binary: "text",
            polars.Categorical: "text",
            polars.Enum: "ordered",
        }
        return kinds.get(dtype.base_type(), "other")

    def take(self, rows: np.ndarray) -> Column:
        return _PolarsColumn(self.values.gather(rows), self.label)

    def categories(self) -> Categories:
        polars = sys.modules["polars"]
        values = self.values.fill_nan(None) if self.values.dtype.is_float() else self.values
        # polars cannot factorize, but it is quick to find the first row that has each row's value.
        rows = values.to_frame("value").with_row_index("row")
        first_rows = rows.select(polars.col("row").first().over("value")).to_series()
        distinct = rows.filter(rows["row"] == first_rows).drop_nulls("value")
        if values.dtype == polars.Categorical:
            distinct = distinct.cast({"value": polars.String})
        distinct = distinct.sort("value")
        codes = reordered(first_rows.to_numpy(), distinct["row"].to_numpy(), len(values))
        return Categories(codes, distinct["value"].to_list())

    def declared_levels(self) -> list[Any]:
        is_enum = self.kind() == "ordered"
        return self.values.dtype.categories.to_list() if is_enum else super().declared_levels()

    def objects(self) -> list[Any]:
        return self.values.to_list()

    def times(self) -> Times | None:
        dtype = self.values.dtype
        if not hasattr(dtype, "time_unit"):
            return None
        return Times(self.values.to_numpy(), getattr(dtype, "time_zone", None))

    def _for_numpy(self) -> Any:
        polars, values = sys.modules["polars"], self.values
        if values.dtype.is_decimal():
            # Through its digits a decimal reaches the nearest float, which a division may miss.
            return values.cast(polars.String).cast(polars.Float64)
        # NumPy has no 128-bit integers, and polars would give narrow ones with nulls as float32.
        is_too_wide = str(values.dtype) in ("Int128", "UInt128")
        has_null = self.kind() in ("integer", "boolean") and values.has_nulls()
        return values.cast(polars.Float64) if is_too_wide or has_null else values


class _ArrowColumn(Column):
    """A pyarrow array, which may also be the contents of a pandas Series."""

    def kind(self) -> ValueKind:
        types, dtype = sys.modules["pyarrow"].types, self.values.type
        if types.is_dictionary(dtype):
            # Unordered text is only stored compactly, as in a polars Categorical.
            is_text = "string" in str(dtype.value_type)
            return "ordered" if dtype.ordered else "text" if is_text else "category"
        if types.is_integer(dtype) or (types.is_decimal(dtype) and dtype.scale == 0):
            return "integer"
        if types.is_floating(dtype) or types.is_decimal(dtype) or types.is_null(dtype):
            return "number"
        if types.is_boolean(dtype):
            return "boolean"
        if types.is_temporal(dtype):
            return "time"
        is_text = str(dtype).removeprefix("large_").removesuffix("_view") in ("string", "binary")
        return "text" if is_text else "other"

    def take(self, rows: np.ndarray) -> Column:
        values = self.values
        if str(values.type) in ("string_view", "binary_view"):  # pyarrow cannot take their rows.
            values = values.cast(f"large_{values.type}".removesuffix("_view"))
        elif str(values.type).startswith("run_end_encoded"):
            values = sys.modules["pyarrow"].chunked_array([self.objects()], values.type.value_type)
        return _ArrowColumn(values.take(rows), self.label)

    def categories(self) -> Categories:
        try:
            encoded = self.values.dictionary_encode().unify_dictionaries().combine_chunks()
        except NotImplementedError:  # an extension type such as uuid, or an empty column of no type
            return categories_of_objects(self.objects(), self.label)
        entry_of_row = encoded.indices.cast("int32").fill_null(-1).to_numpy()
        # A dictionary may hold entries that no row has, a null, a NaN, or one value twice. So the
        # entries that are used are themselves made into categories, whose codes the rows then get.
        size = len(encoded.dictionary)
        used = np.flatnonzero(np.bincount(entry_of_row + 1, minlength=size + 1)[1:])
        entries = _ArrowColumn(encoded.dictionary, self.label).take(used).objects()
        codes, levels = categories_of_objects(entries, self.label, sort=self.kind() != "ordered")
        code_of_entry = np.full(size, -1)
        code_of_entry[used] = codes
        return Categories(recoded(entry_of_row, code_of_entry), levels)

    def declared_levels(self) -> list[Any]:
        if self.kind() != "ordered":
            return super().declared_levels()
        entries = self.values.unify_dictionaries().combine_chunks().dictionary.to_pylist()
        return categories_of_objects(entries, self.label, sort=False).levels

    def objects(self) -> list[Any]:
        return self.values.to_pylist()

    def times(self) -> Times | None:
        types, dtype = sys.modules["pyarrow"].types, self.values.type
        if not (types.is_timestamp(dtype) or types.is_duration(dtype)):
            return None
        return Times(self.values.to_numpy(), getattr(dtype, "tz", None))

    def _for_numpy(self) -> Any:
        types, values = sys.modules["pyarrow"].types, self.values
        if types.is_dictionary(values.type):
            values = values.cast(values.type.value_type)
        if types.is_decimal(values.type):
            # Through its digits a decimal reaches the nearest float, which a division may miss.
            return values.cast("string").cast("float64")
        if types.is_boolean(values.type) and values.null_count:
            return values.cast("float64")
        return values

    def _dtype(self) -> Any:
        return self.values.type
