"""Turn what users pass into plain arrays, or say why that is impossible."""

import decimal
import itertools
import numbers
import sys
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import FitError, is_traced, warn
from jaxtrunc._runtime import fetch

Array = jax.Array | np.ndarray


class NotNumericError(FitError, TypeError):
    """Input of the wrong type, which is also input that cannot be fitted."""


class RaggedError(ValueError):
    """Nested lists that make no array."""


def default_float() -> np.dtype:
    """Return float64 if the user has switched on x64, and otherwise float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def as_numbers(value: Any, name: str) -> Array:
    """Return `value` as an array of real numbers. `name` is the argument's, for an error.

    Host data stay on the host, and missing or masked entries become NaN.
    """
    if type(value) is np.ndarray and value.dtype.kind == "f" and value.dtype.isnative:
        return value
    if isinstance(value, jax.Array):
        array = value
    elif isinstance(value, list | tuple) and value and _holds_tracer(value):
        array = jnp.asarray(value)
    else:
        array = _host_array(value, name)
    if array.dtype.kind not in "iub" and not is_float(array.dtype):
        kind = "text" if array.dtype.kind in "UST" else f"dtype {array.dtype}"
        raise NotNumericError(f"{name} must hold real numbers, not {kind}. Convert it first.")
    return array


def mask_of(value: Any) -> np.ndarray | None:
    """Return which entries a NumPy masked array, or a list of them, leaves in use.

    For any other value the result is None.
    """
    return ~np.ma.getmaskarray(np.ma.asarray(value)) if _is_masked(value) else None


def as_mask(value: Any, name: str) -> Array:
    """Return `value` as a boolean array. A concrete one may also be given as zeros and ones.

    A masked or null entry selects nothing, as in NumPy, pandas and polars.
    """
    if np.ma.isMaskedArray(value):
        value = value.filled(False)
    array = as_numbers(value, name)
    if array.dtype == bool:
        return array
    if not is_traced(array):
        array = fetch(array)
        # Nulls arrive as objects. A NaN among floats is more likely data passed by mistake.
        has_objects = not isinstance(value, jax.Array) and np.asarray(value).dtype == object
        if ((array == 0) | (array == 1) | (np.isnan(array) & has_objects)).all():
            return array == 1
    raise ValueError(f"{name} must be a boolean mask; got other values, of dtype {array.dtype}.")


def is_float(dtype: np.dtype) -> bool:
    """Return whether a dtype is a float, including bfloat16 and others that only JAX knows.

    JAX's test is the slower, so it comes second.
    """
    return dtype.kind == "f" or jnp.issubdtype(dtype, jnp.floating)


def float_dtype(*arrays: Array) -> np.dtype:
    """Return the dtype to compute in.

    It is float32 if there are floats among the arrays and none is wider than that. Otherwise it is
    the `default_float`.
    """
    sizes = [array.dtype.itemsize for array in arrays if is_float(array.dtype)]
    return np.dtype(np.float32) if sizes and max(sizes) <= 4 else default_float()


def cast(array: Array, dtype: np.dtype) -> Array:
    """Return the array in `dtype`. A value too large for it becomes inf, to be reported later."""
    if array.dtype == dtype:
        return array
    with np.errstate(over="ignore"):
        return array.astype(dtype)


def as_bound(value: Any, name: str, missing: float, dtype: np.dtype) -> Array:
    """Return a bound as an array in `dtype`. None becomes the value `missing`."""
    if value is None or (type(value) is float and dtype == np.float64):
        return np.asarray(missing if value is None else value, dtype)
    return cast(as_numbers(value, name), dtype)


def gap_between(left: Array, right: Array, dtype: np.dtype) -> Array | None:
    """Return right - left in `dtype`, subtracting in float64 so that the cast cannot lose it.

    The result is None unless `dtype` is float32 and both ends are NumPy arrays of integers or of
    wider floats.
    """
    for end in (left, right):
        is_finer = end.dtype.kind in "iu" or end.dtype.itemsize > dtype.itemsize
        if not (isinstance(end, np.ndarray) and is_finer and dtype == np.float32):
            return None
    with np.errstate(invalid="ignore"):
        gap = np.where(left == right, 0, right.astype(np.float64) - left.astype(np.float64))
    return cast(gap, dtype)


def in_parts(*arrays: Any) -> Iterable[Any]:
    """Iterate over host arrays in short vectors, so that a test of them needs little scratch."""
    flags = "external_loop", "buffered", "zerosize_ok"
    return np.nditer(list(map(np.asarray, arrays)), flags, buffersize=2**16)


def check_broadcast(remedy: str = "", /, **shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape that these broadcast to, or raise an error that names each argument."""
    if len(distinct := set(shapes.values())) == 1:
        return distinct.pop()
    try:
        return jnp.broadcast_shapes(*shapes.values())
    except (TypeError, ValueError):
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        problem = f"These shapes do not broadcast together: {listed}. {remedy}"
        raise ValueError(problem.rstrip()) from None


def is_null(item: Any) -> bool:
    """Return whether an item is None, pandas.NA, or any NaN or NaT, without importing pandas."""
    if item is None or type(item).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(item, float | np.generic | decimal.Decimal) and bool(item != item)


def _holds_tracer(values: list[Any] | tuple[Any, ...]) -> bool:
    """Return whether any item is traced. A list of plain numbers needs no search of its tree."""
    return not set(map(type, values)) <= {float, int} and is_traced(values)


def _is_masked(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, value)))
    return isinstance(value, np.ma.MaskedArray)


def _host_array(value: Any, name: str) -> np.ndarray:
    """Convert to a NumPy array of native byte order, with NaN for masked entries and nulls."""
    try:
        array = np.ma.asarray(value) if _is_masked(value) else np.asarray(value)
    except ValueError:
        raise RaggedError(f"{name} has rows of different lengths.") from None
    if isinstance(array, np.ma.MaskedArray):
        hidden, array = np.ma.getmaskarray(array), array.data
        if hidden.any() and array.dtype.kind in "fiubO":
            array = np.where(hidden, np.nan, array)
    if array.dtype == object:
        return np.array([_number(item, name) for item in array.flat]).reshape(array.shape)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _number(item: Any, name: str) -> float:
    """Convert one item of an array of Python objects to a float."""
    if isinstance(item, numbers.Real | decimal.Decimal | np.bool_):
        return float(item)
    if is_null(item):
        return np.nan
    if advice := getattr(item, "_IF_MISPLACED", None):
        raise NotNumericError(f"{name} cannot be {type(item).__name__} here. {advice}")
    kind = "text" if isinstance(item, str | bytes) else type(item).__name__
    raise NotNumericError(
        f"{name} must hold real numbers, not {kind} such as {item!r}. Convert it first."
    )


# ---- Warnings about what is lost when a frame becomes an array: its indexes and its dtypes -------

# A pandas index, or None, for each axis of an argument. Like shapes, they align at the last axis.
Labels = tuple[Any, ...]


def pandas_axes(value: Any) -> Labels:
    """Return the index of each axis of a pandas Series or DataFrame, and () for other input."""
    return tuple(value.axes) if any_is_labelled(value) else ()


def any_is_labelled(*values: Any) -> bool:
    """Return whether there is a pandas Series or DataFrame among the values."""
    pandas = sys.modules.get("pandas")
    kinds = () if pandas is None else (pandas.Series, pandas.DataFrame)
    return any(issubclass(kind, kinds) for kind in set(map(type, values)))


def warn_if_misaligned(**arguments: Labels) -> None:
    """Warn if two arguments have different pandas indexes on an axis that they share.

    Arguments are matched by position, which is then seldom what the user means.
    """
    labelled = [(name, axes) for name, axes in arguments.items() if axes]
    for (name, axes), (other_name, other_axes) in itertools.combinations(labelled, 2):
        for index, other in zip(axes[::-1], other_axes[::-1], strict=False):
            if index is None or other is None or len(index) != len(other) or index.equals(other):
                continue
            warn(
                f"The pandas index of {other_name} differs from that of {name}, but they are "
                "matched by position. Put them in one order with .loc or .reindex, or pass "
                ".to_numpy() if position is what you mean."
            )
            return


def warn_if_labels_differ(**arguments: Any) -> None:
    """Apply `warn_if_misaligned` to the labels of arguments that simply broadcast together."""
    warn_if_misaligned(**{name: pandas_axes(value) for name, value in arguments.items()})


def warn_if_categorical(value: Any, name: str) -> None:
    """Warn if input that was converted to numbers has a categorical dtype, or such a column."""
    if _is_arrow(value):
        fields = value.schema if hasattr(value, "schema") else None
        types = [(name, value.type)] if fields is None else [(x.name, x.type) for x in fields]
        found = [column for column, kind in types if str(kind).startswith("dictionary")]
    else:
        is_frame = len(pandas_axes(value)) == 2
        types = value.dtypes.items() if is_frame else [(name, getattr(value, "dtype", None))]
        found = [column for column, kind in types if type(kind).__name__ == "CategoricalDtype"]
    if found:
        warn(
            f"{found[0]!r} is categorical, but its categories are fitted as numbers. Convert it "
            "with .astype(float) if they are numbers, or to dummy columns if they are labels."
        )


def _is_arrow(value: Any) -> bool:
    return type(value).__module__.startswith("pyarrow")
