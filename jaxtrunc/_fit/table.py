"""A pandas, polars or pyarrow frame, as `fit_by` reads and writes it. Needs narwhals."""

from typing import Any

import narwhals as nw
import numpy as np

from jaxtrunc._data.labels import labels


class Table:
    """Columns are fetched one by one, so that their names may be anything."""

    def __init__(self, frame: Any) -> None:
        self.frame = nw.from_native(frame, eager_only=True)
        self.index = labels(frame)[0] if labels(frame) else None

    def column(self, name: Any) -> Any:
        """A native column, or else the level of a pandas index that has this name."""
        if name in self.frame.columns:
            return self.frame.get_column(name).to_native()
        if self.index is not None and name in self.index.names:
            return self.index.get_level_values(name).to_series(index=self.index)
        raise ValueError(f"The frame has no column {name!r}; it has {self.frame.columns}.")

    def group(self, keys: list[Any]) -> tuple[Any, np.ndarray, np.ndarray]:
        """A frame of the distinct keys, the first row of each, and each row's group."""
        columns = {
            f"key {i}": nw.maybe_reset_index(nw.from_native(self.column(key), series_only=True))
            for i, key in enumerate(keys)
        }
        table = nw.from_dict(columns, backend=nw.get_native_namespace(self.frame))
        first = table.with_row_index("row").select(nw.col("row").min().over(list(columns)))
        first_rows, ids = np.unique(first["row"].to_numpy().astype(np.int64), return_inverse=True)
        return nw.maybe_reset_index(table[first_rows]), first_rows, ids


def with_results(distinct: Any, keys: list[Any], results: dict[str, Any]) -> Any:
    """The native frame of the keys and a result for each, sorted by key."""
    backend = nw.get_native_namespace(distinct)
    columns = [nw.new_series(name, np.array(x), backend=backend) for name, x in results.items()]
    output = distinct.with_columns(columns).sort(distinct.columns, nulls_last=True)
    names = dict(zip(distinct.columns, keys, strict=True))
    return nw.maybe_reset_index(output).rename(names).to_native()
