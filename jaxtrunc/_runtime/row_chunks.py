"""Pass over the rows of a long table in chunks that stay in a CPU's cache.

The time is then linear in the rows, and the scratch memory is that of one chunk. `chunks` does the
same for a batch whose elements are independent. An accelerator gets the whole table.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.pytree import select
from jaxtrunc._runtime.control_flow import while_loop
from jaxtrunc._runtime.derivatives import with_derivative

T = TypeVar("T")

# A table of no more chunks than this stays in cache as it is.
_MOST_UNCHUNKED = 8
# A chunk holds about this many, which is enough to share among cores. But a matrix product needs
# the first of these numbers of rows to be fast, and each row has some dozens of scratch values.
_VALUES_PER_CHUNK = 3 * 2**16
_FEWEST_ROWS, _MOST_ROWS = 2**11, 2**14


class TableShape(NamedTuple):
    num_columns: int
    num_rows: int

    @property
    def is_chunked(self) -> bool:
        return self.num_rows > _MOST_UNCHUNKED * self.rows_per_chunk

    @property
    def rows_per_chunk(self) -> int:
        return min(max(_VALUES_PER_CHUNK // self.num_columns, _FEWEST_ROWS), _MOST_ROWS)

    @property
    def num_shards(self) -> int:
        """As for `split_by_device`, so that a chunk of sharded rows needs no communication."""
        return math.gcd(self.num_rows, jax.device_count())


class RowChunk(NamedTuple):
    """Some rows of a table: `width` of them from `start` in each of its shards. By default, all."""

    start: Any = None
    width: int = 0
    num_shards: int = 1

    def of(self, array: jax.Array, axis: int = -1) -> jax.Array:
        """The part of an array that has the table's rows on this axis."""
        if self.start is None:
            return array
        axis %= array.ndim
        before, length, after = array.shape[:axis], array.shape[axis], array.shape[axis + 1 :]
        by_shard = array.reshape(*before, self.num_shards, length // self.num_shards, *after)
        part = jax.lax.dynamic_slice_in_dim(by_shard, self.start, self.width, axis + 1)
        return part.reshape(*before, self.num_shards * self.width, *after)

    def of_weights(self, weights: jax.Array) -> jax.Array:
        """The last chunk is moved back to fit, so the rows that it repeats get a weight of zero."""
        if self.start is None:
            return weights
        num_repeated = self.start + self.width - weights.size // self.num_shards
        is_new = np.tile(np.arange(self.width, dtype=np.int32), self.num_shards) >= num_repeated
        return jnp.where(is_new, self.of(weights), 0)


def reduce_rows(
    function: Callable[[RowChunk], T], shape: TableShape, combine: Callable[[T, T], T] | None = None
) -> T:
    """Sums, or extremes, over the rows of a table. Not differentiable.

    Args:
        function: Gives them for one chunk. A sum must weigh its rows by `RowChunk.of_weights`.
        shape: That of the table.
        combine: Joins the results of two chunks. By default it adds them.
    """
    if not shape.is_chunked:
        return function(RowChunk())
    join = combine or functools.partial(jax.tree.map, jnp.add)

    def add(total: T, chunk: RowChunk, part: T) -> T:
        return select(chunk.start == 0, part, join(total, part))

    def by_chunks() -> T:
        return _fold_chunks(function, shape, lambda part: part.shape, add)

    return jax.lax.platform_dependent(cpu=by_chunks, default=lambda: function(RowChunk()))


def map_rows(function: Callable[[RowChunk, Any], T], shape: TableShape, arguments: Any) -> T:
    """`function(RowChunk(), arguments)`, whose results have the rows on their last axis.

    It is differentiable in the arguments, which must hold every array that the function reads.
    """
    whole = functools.partial(function, RowChunk())
    if not shape.is_chunked:
        return whole(arguments)
    num_rows, num_shards = shape.num_rows, shape.num_shards

    def by_shard(part: Any, length: int = num_rows) -> tuple[int, ...]:
        return (*part.shape[:-1], num_shards, length // num_shards)

    def store(results: T, chunk: RowChunk, parts: T) -> T:
        def put(result: jax.Array, part: jax.Array) -> jax.Array:
            part = part.reshape(by_shard(part, part.shape[-1]))
            return jax.lax.dynamic_update_slice_in_dim(result, part, chunk.start, axis=-1)

        return jax.tree.map(put, results, parts)

    def by_chunks(arguments: Any) -> T:
        results = _fold_chunks(lambda chunk: function(chunk, arguments), shape, by_shard, store)
        return jax.tree.map(lambda x: x.reshape(*x.shape[:-2], num_rows), results)

    @with_derivative(lambda primals, tangents: jax.jvp(whole, primals, tangents))
    def apply(arguments: Any) -> T:
        return jax.lax.platform_dependent(arguments, cpu=by_chunks, default=whole)

    return apply(arguments)


def _fold_chunks(
    function: Callable[[RowChunk], T],
    shape: TableShape,
    shape_of_result: Callable[[Any], tuple[int, ...]],
    take_in: Callable[[T, RowChunk, T], T],
) -> T:
    """Begin with zeros, and take in what the function gives for each chunk."""
    num_shards = shape.num_shards
    shard_length = shape.num_rows // num_shards
    width = math.ceil(shard_length / math.ceil(shape.num_rows / shape.rows_per_chunk))

    @jax.jit  # traced once, for the shapes and for the loop
    def of_chunk(start: jax.Array) -> T:
        return function(RowChunk(start, width, num_shards))

    def take_in_next(state: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
        start, results = state
        return start + width, take_in(results, RowChunk(start, width, num_shards), of_chunk(start))

    first = jnp.int32(0)
    zeros = jax.tree.map(
        lambda x: jnp.zeros(shape_of_result(x), x.dtype), of_chunk.eval_shape(first)
    )
    return while_loop(lambda state: state[0] < shard_length, take_in_next, (first, zeros))[1]
