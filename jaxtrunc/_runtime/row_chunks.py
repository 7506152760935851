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

from jaxtrunc._base.pytree import select
from jaxtrunc._runtime.derivatives import with_derivative
from jaxtrunc._runtime.slices import Slice, fill_by_slices, fold_slices

T = TypeVar("T")

# A table of no more chunks than this stays in cache as it is.
_MOST_UNCHUNKED = 8
# A chunk holds about this many values, which is enough to share among cores.
_VALUES_PER_CHUNK = 3 * 2**16
# A matrix product is only fast with at least `_FEWEST_ROWS`. However narrow the table, a chunk has
# at most `_MOST_ROWS`, since each row also has some dozens of scratch values.
_FEWEST_ROWS, _MOST_ROWS = 2**11, 2**14


class TableShape(NamedTuple):
    """The size of a table, which decides whether and how it is cut into chunks."""

    num_columns: int
    num_rows: int

    @property
    def is_chunked(self) -> bool:
        return self.num_rows > _MOST_UNCHUNKED * self.rows_per_chunk

    @property
    def rows_per_chunk(self) -> int:
        return min(max(_VALUES_PER_CHUNK // self.num_columns, _FEWEST_ROWS), _MOST_ROWS)

    @property
    def num_chunks(self) -> int:
        return math.ceil(self.num_rows / self.rows_per_chunk)


def reduce_rows(
    function: Callable[[Slice], T], shape: TableShape, combine: Callable[[T, T], T] | None = None
) -> T:
    """Return sums, or extremes, over all the rows of a table. They are not differentiable.

    Args:
        function: Returns them for one chunk. Chunks may overlap, so a sum must weight its rows by
            `Slice.of_weights`.
        shape: The shape of the table.
        combine: Joins the results of two chunks. By default it adds them.
    """
    if not shape.is_chunked:
        return function(Slice())
    join = combine or functools.partial(jax.tree.map, jnp.add)

    def add(total: T, chunk: Slice, part: T) -> T:
        # The loop starts from zeros, which are not the identity of a minimum or a maximum.
        return select(chunk.start == 0, part, join(total, part))

    def by_chunks() -> T:
        return fold_slices(function, shape.num_rows, shape.num_chunks, lambda x: x.shape, add)

    return jax.lax.platform_dependent(cpu=by_chunks, default=lambda: function(Slice()))


def map_rows(function: Callable[[Slice, Any], T], shape: TableShape, arguments: Any) -> T:
    """Return `function(Slice(), arguments)`, computed chunk by chunk.

    The results must have the rows on their last axis. They are differentiable in the arguments,
    which must hold every array that the function reads.
    """
    whole = functools.partial(function, Slice())
    if not shape.is_chunked:
        return whole(arguments)

    def by_chunks(arguments: Any) -> T:
        return fill_by_slices(
            lambda chunk: function(chunk, arguments), shape.num_rows, shape.num_chunks, axis=-1
        )

    @with_derivative(lambda primals, tangents: jax.jvp(whole, primals, tangents))
    def apply(arguments: Any) -> T:
        return jax.lax.platform_dependent(arguments, cpu=by_chunks, default=whole)

    return apply(arguments)
