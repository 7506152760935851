"""The groups of a frame's rows, and a frame with a row for each. Needs narwhals."""

from types import ModuleType
from typing import Any

import numpy as np

from jaxtrunc._data.columns import (
    DECLARED_KINDS,
    Column,
    categories_of_objects,
    is_instance,
    read_column,
    recoded,
    reordered,
)
from jaxtrunc._data.frames import FrameReader


class GroupedFrame:
    """The rows of a frame, grouped by the values of some key columns.

    The groups are numbered in the order of their keys, in which a missing key comes last.

    Attributes:
        ids: The group of each row, of shape (rows,).
        example_rows: The position of one row of each group, of shape (groups,).
    """

    def __init__(self, reader: FrameReader, keys: list[Any], nw: ModuleType) -> None:
        """`nw` is narwhals, an extra that the caller has imported."""
        self._reader, self._keys, self._nw = reader, keys, nw
        first_key = nw.from_native(reader.native(keys[0]), series_only=True)
        self._backend = nw.get_native_namespace(first_key)
        ids, count = _numbered(reader.column(keys[0]))
        for key in keys[1:]:
            inner_ids, inner_count = _numbered(reader.column(key))
            pairs = ids.astype(np.int64) * inner_count + inner_ids
            ids, count = self._numbered_pairs(pairs, count * inner_count)
        self.ids = ids
        self.example_rows = np.empty(count, np.intp)
        self.example_rows[ids] = np.arange(ids.size)

    def _numbered_pairs(self, pairs: np.ndarray, num_possible: int) -> tuple[np.ndarray, int]:
        """Return what `_numbered` does, for an array of integers in [0, num_possible)."""
        if num_possible <= pairs.size:  # A count of every possible pair then takes little memory.
            present = np.flatnonzero(np.bincount(pairs, minlength=num_possible))
            return reordered(pairs, present, num_possible), present.size
        # The frame's library finds distinct values by hashing, where NumPy would sort them.
        column = self._nw.new_series("pairs", pairs, backend=self._backend).to_native()
        return _numbered(read_column(column, "by"))

    def with_results(self, results: dict[str, np.ndarray]) -> Any:
        """Return a frame of the user's library, with a row for each group.

        It has the keys, in their own dtypes, and then the columns of `results`.
        """
        nw = self._nw
        # narwhals builds frames from string names alone, which pandas' keys need not have.
        names = {str(position): name for position, name in enumerate([*self._keys, *results])}
        columns = [self._distinct(key) for key in self._keys]
        columns += [nw.new_series("", np.array(x), backend=self._backend) for x in results.values()]
        table = nw.from_dict(dict(zip(names, columns, strict=True)), backend=self._backend)
        return table.rename(names).to_native()

    def _distinct(self, key: Any) -> Any:
        """Return each group's value of a key, as a narwhals Series."""
        nw, native = self._nw, self._reader.native(key)
        if is_instance(native, "pyarrow", "ChunkedArray"):  # narwhals cannot index a string_view
            return nw.from_native(
                read_column(native, "by").take(self.example_rows).values, series_only=True
            )
        column = nw.from_native(native, series_only=True)
        return nw.maybe_reset_index(column[self.example_rows])


def _numbered(column: Column) -> tuple[np.ndarray, int]:
    """Return an id for each row, and the number of ids. Missing values, if any, share the last."""
    codes, levels = column.categories()
    if column.kind() in DECLARED_KINDS:
        # Groups are sorted by value, not in a declared order, so every dtype gives the same rows.
        codes = recoded(codes, categories_of_objects(levels, column.label).codes)
    ids, count = codes.astype(np.int32, copy=False), len(levels)
    if ids.min(initial=0) < 0:
        return np.where(ids < 0, np.int32(count), ids), count + 1
    return ids, count
