"""Let a program read a block of a NumPy array where it lies.

JAX copies any NumPy array that does not start at an aligned address, and a large one seldom does.
For work as light as a sum, that copy costs more than the work. So the program is given a stretch of
the array that starts a few values early, at an aligned address, and skips those values itself.
"""

import math
from typing import Any, TypeVar

import jax
import numpy as np

from jaxtrunc._base.pytree import bundle, static
from jaxtrunc._runtime.padding import fill_padded
from jaxtrunc._runtime.placement import ALIGNMENT, aligned_empty

T = TypeVar("T")


@bundle
class FlatBlock:
    """An array of this `shape`, which lies in the vector `values` from the position `skip` on.

    `values` is `ALIGNMENT` bytes longer than the array, so that one program serves for any `skip`.
    """

    values: Any
    skip: Any
    shape: tuple[int, ...] = static()

    @classmethod
    def in_place(cls, rows: np.ndarray, start: int, length: int) -> "FlatBlock | None":
        """Return a view of `length` rows from `start`.

        The result is None if the rows are not contiguous, or if the view would pass an end of them.
        """
        if not (rows.flags.c_contiguous and rows.flags.aligned):
            return None
        shape = (length, *rows.shape[1:])
        skip = rows[start:].ctypes.data % ALIGNMENT // rows.itemsize
        first = start * math.prod(shape[1:]) - skip
        stop = first + _flat_size(shape, rows.dtype)
        if first < 0 or stop > rows.size:
            return None
        return cls(rows.reshape(-1)[first:stop], np.int32(skip), shape)

    @classmethod
    def copied(cls, rows: np.ndarray, length: int, dtype: np.dtype) -> "FlatBlock":
        """Return a copy of these rows, padded to `length`, that the same program can take."""
        shape = (length, *rows.shape[1:])
        values, size = aligned_empty((_flat_size(shape, dtype),), dtype), math.prod(shape)
        fill_padded(values[:size].reshape(shape), rows)
        values[size:] = 0
        return cls(values, np.int32(0), shape)


def _flat_size(shape: tuple[int, ...], dtype: np.dtype) -> int:
    return math.prod(shape) + ALIGNMENT // dtype.itemsize


def with_block_arrays(tree: T) -> T:
    """Return the tree with each `FlatBlock` replaced by the array that it holds.

    XLA fuses this with the work on the array, except across a loop, so call it inside the loop.
    """

    def array_of(leaf: Any) -> Any:
        if not isinstance(leaf, FlatBlock):
            return leaf
        values = jax.lax.dynamic_slice_in_dim(leaf.values, leaf.skip, math.prod(leaf.shape))
        return values.reshape(leaf.shape)

    return jax.tree.map(array_of, tree, is_leaf=lambda leaf: isinstance(leaf, FlatBlock))
