"""Warnings about what is lost when a frame becomes an array: its indexes and its dtypes."""

import itertools
import sys
from typing import Any

from jaxtrunc._base.status import warn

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
