"""The one reader of data frames, which every function that takes a frame goes through."""

import sys
from typing import Any

import numpy as np

from jaxtrunc._data.arrays import warn_if_categorical
from jaxtrunc._data.columns import Column, is_instance, read_column


class FrameReader:
    """A pandas, polars or pyarrow table. A column is only read when it is asked for.

    Attributes:
        frame: The table itself.
        names: The names of its columns, which in pandas need not be strings.
        num_rows: How many rows it has.
        index: Its pandas index, or None.
    """

    def __init__(self, frame: Any) -> None:
        if (names := column_names(frame)) is None:
            raise TypeError(
                f"Expected a pandas, polars or pyarrow data frame; got {type(frame).__name__}."
            )
        if hasattr(type(frame), "to_native"):  # a wrapper from narwhals
            frame = frame.to_native()
        if is_instance(frame, "pyarrow", "RecordBatch"):
            frame = sys.modules["pyarrow"].Table.from_batches([frame])
        self.frame, self.names, self.num_rows = frame, names, len(frame)
        self.index = frame.index if is_instance(frame, "pandas", "DataFrame") else None

    def __contains__(self, name: Any) -> bool:
        """Return whether there is such a column. A named level of a pandas index counts as one."""
        is_level = self.index is not None and name is not None and name in self.index.names
        return is_level or name in self.names

    def native(self, name: Any) -> Any:
        """Return the named column as its own library holds it."""
        if name not in self:
            raise ValueError(f"The frame has no column {name!r}; it has {self.names}.")
        if self.names.count(name) > 1:
            raise ValueError(f"The frame has more than one column {name!r}. Rename all but one.")
        if name not in self.names and self.index is not None:
            return self.index.get_level_values(name).to_series(index=self.index)
        return self._native_at(self.names.index(name))

    def _native_at(self, position: int) -> Any:
        if self.index is not None:
            return self.frame.iloc[:, position]
        if is_instance(self.frame, "pyarrow", "Table"):
            return self.frame.column(position)
        return self.frame[self.names[position]]

    def column(self, name: Any) -> Column:
        return read_column(self.native(name), f"Column {name!r}")

    def per_row(self, given: Any, argument: str) -> Column:
        """Read an argument that is the name of a column, a value for each row, or one for all.

        `argument` is its name, for an error.
        """
        if isinstance(given, str):
            return self.column(given)
        if np.shape(given) in ((), (1,)):
            given = np.broadcast_to(given, self.num_rows)
        if np.shape(given) != (self.num_rows,):
            raise ValueError(
                f"{argument} has shape {np.shape(given)}, but there are {self.num_rows} rows."
            )
        return read_column(given, argument)

    def matrix(self, names: list[Any] | None = None) -> np.ndarray:
        """Return the named columns, or all of them, as numbers of shape (rows, columns)."""
        if names is None:
            natives = [(name, self._native_at(i)) for i, name in enumerate(self.names)]
        else:
            natives = [(name, self.native(name)) for name in names]
        columns = []
        for name, native in natives:
            columns.append(read_column(native, f"Column {name!r}").numbers())
            warn_if_categorical(native, name)
        return np.array(columns).T if columns else np.empty((self.num_rows, 0))


def column_names(frame: Any) -> list[Any] | None:
    """Return the names of a data frame's columns, or None if `frame` is not a data frame."""
    if hasattr(type(frame), "collect"):
        raise TypeError(
            f"A {type(frame).__name__} has no rows yet. Call .collect() on it, and pass the result."
        )
    if is_instance(frame, "pyarrow", "Table", "RecordBatch"):
        return frame.column_names
    return list(frame.columns) if hasattr(frame, "columns") else None
