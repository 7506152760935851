"""Cut the host arrays of a batch into blocks of rows that JAX reads without another copy."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxtrunc._runtime.flat_blocks import FlatBlock
from jaxtrunc._runtime.padding import padded
from jaxtrunc._runtime.placement import is_aligned

Shape = tuple[int, ...]
# Given the number of a block's first row, this returns one array's part of that block.
BlockReader = Callable[[int], Any]


class BatchRows(NamedTuple):
    """A batch seen as rows: the `leading` axes number them, and each has the shape `row`."""

    leading: Shape
    row: Shape

    @classmethod
    def of(cls, arrays: list[np.ndarray], shape: Shape, sample_axes: int) -> "BatchRows":
        """Return the view with the most leading axes that flatten without repeating any array.

        Each array must either have all of those axes or none of them. So the parameters of a
        distribution are not repeated for each of its points.
        """
        shapes = {_with_rank(array.shape, len(shape)) for array in arrays}
        rank = len(shape) - sample_axes
        while not all(own[:rank] in (shape[:rank], (1,) * rank) for own in shapes):
            rank -= 1
        return cls(shape[:rank], shape[rank:])

    @property
    def num_rows(self) -> int:
        return math.prod(self.leading)

    @property
    def row_size(self) -> int:
        return math.prod(self.row)

    def reader(
        self, array: np.ndarray, length: int, dtype: np.dtype, as_flat: bool = False
    ) -> BlockReader:
        """Return the function that reads blocks of `length` rows of an array, in `dtype`.

        An array that all rows share gives its one row. With `as_flat`, any other gives a
        `FlatBlock`.
        """
        rank = len(self.leading)
        shape = _with_rank(array.shape, rank + len(self.row))
        if array.ndim <= len(self.row) or shape[:rank] != self.leading:
            shared = padded(array.reshape(1, *shape[rank:]), 1, dtype)[0, ...]
            return lambda start: shared
        array = array.reshape(shape)
        bring = FlatBlock.copied if as_flat else padded
        if not self._can_flatten(array):
            return lambda start: bring(self._gather(array, start, length), length, dtype)
        rows = array.reshape(self.num_rows, *shape[rank:])
        if rows.strides[0] == 0:  # a broadcast array, whose blocks are all the same
            repeated = bring(rows[:1], length, dtype)
            return lambda start: repeated
        return functools.partial(_flat_block if as_flat else _block, rows, length, dtype)

    def _can_flatten(self, array: np.ndarray) -> bool:
        """Return whether the leading axes reshape to one without a copy of the whole array."""
        axes = zip(self.leading, array.strides, strict=False)
        pairs = itertools.pairwise((size, stride) for size, stride in axes if size > 1)
        return all(outer == size * inner for (_, outer), (size, inner) in pairs)

    def _gather(self, array: np.ndarray, start: int, length: int) -> np.ndarray:
        """Return a copy of up to `length` rows, of an array whose leading axes do not flatten."""
        numbers = np.arange(start, min(start + length, self.num_rows))
        return array[np.unravel_index(numbers, self.leading)]


def _with_rank(shape: Shape, rank: int) -> Shape:
    return (1,) * (rank - len(shape)) + shape


def _block(rows: np.ndarray, length: int, dtype: np.dtype, start: int) -> np.ndarray:
    """Return the block from `start`: a view if JAX can read it in place, or else a padded copy."""
    part = rows[start : start + length]
    is_ready = len(part) == length and part.dtype == dtype and is_aligned(part)
    return part if is_ready else padded(part, length, dtype)


def _flat_block(rows: np.ndarray, length: int, dtype: np.dtype, start: int) -> FlatBlock:
    """Return the block from `start` as a `FlatBlock`, which is a view wherever that is possible."""
    in_place = FlatBlock.in_place(rows, start, length) if rows.dtype == dtype else None
    return in_place or FlatBlock.copied(rows[start : start + length], length, dtype)
