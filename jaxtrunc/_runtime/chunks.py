"""Loop over large arrays inside a program, in chunks that stay in a CPU's cache.

Scratch memory is then that of one chunk. An accelerator gets the whole array. `in_chunks` and
`elementwise` are for a batch of independent elements, and `reduce_rows` and `map_rows` for the rows
of a table. All four run on one loop over slices.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxtrunc._base import broadcast, common_shape, select, size_of
from jaxtrunc._runtime.control_flow import while_loop
from jaxtrunc._runtime.derivatives import with_derivative
from jaxtrunc._runtime.sharding import count_shards

T = TypeVar("T")


# ---- The loop over slices ------------------------------------------------------------------------
# The axis is reshaped to (shards, entries), as in `split_by_device`. A slice takes the same entries
# of each shard, so it needs no communication. If the last slice would overrun the end
# `dynamic_slice` moves it back, and so overlaps the one before it and needs no padding.


class Slice(NamedTuple):
    """`width` entries from `start` in each shard of an axis. By default it is the whole axis."""

    start: Any = None
    width: int = 0
    num_shards: int = 1

    def of(self, array: jax.Array, axis: int = -1) -> jax.Array:
        """Return this slice of an array, whose `axis` then has the length num_shards * width."""
        if self.start is None:
            return array
        axis %= array.ndim
        by_shard = array.reshape(_split(array.shape, axis, array.shape[axis], self.num_shards))
        part = jax.lax.dynamic_slice_in_dim(by_shard, self.start, self.width, axis + 1)
        return _joined(part, axis)

    def of_weights(self, weights: jax.Array) -> jax.Array:
        """Return this slice of a vector, with zeros where it overlaps the slice before it."""
        if self.start is None:
            return weights
        # Slicing moves the last slice back by this many entries. For the others it is negative.
        num_repeated = self.start + self.width - weights.size // self.num_shards
        is_new = np.tile(np.arange(self.width, dtype=np.int32), self.num_shards) >= num_repeated
        return jnp.where(is_new, self.of(weights), 0)


class _Fold(NamedTuple, Generic[T]):
    """The state of the loop over slices."""

    start: Any  # of the next slice
    results: T


def fold_slices(
    function: Callable[[Slice], T],
    length: int,
    steps: int,
    shape_of_result: Callable[[Any], tuple[int, ...]],
    take_in: Callable[[T, Slice, T], T],
) -> T:
    """Apply a function to each slice of an axis, and accumulate its results, starting from zeros.

    Args:
        function: Returns a tree of arrays for one slice.
        length: The length of the axis.
        steps: The most slices to make.
        shape_of_result: Given one of those arrays, returns the shape of its accumulator.
        take_in: Given the accumulators, a slice and its arrays, returns the new accumulators.
    """
    num_shards = count_shards(length)
    shard_length = length // num_shards
    width = math.ceil(shard_length / steps)

    @jax.jit  # traced once, for the shapes and for the loop
    def of_slice(start: jax.Array) -> T:
        return function(Slice(start, width, num_shards))

    def goes_on(state: _Fold[T]) -> jax.Array:
        return state.start < shard_length

    def take_in_next(state: _Fold[T]) -> _Fold[T]:
        start, results = state
        current = Slice(start, width, num_shards)
        return _Fold(start + width, take_in(results, current, of_slice(start)))

    first = np.int32(0)
    parts = of_slice.eval_shape(first)
    zeros = jax.tree.map(lambda part: jnp.zeros_like(part, shape=shape_of_result(part)), parts)
    return while_loop(goes_on, take_in_next, _Fold(first, zeros)).results


def fill_by_slices(function: Callable[[Slice], T], length: int, steps: int, axis: int) -> T:
    """Return whole arrays, `length` long on `axis`, that the function gives slice by slice."""
    num_shards = count_shards(length)

    def shape_of_result(part: Any) -> tuple[int, ...]:
        return _split(part.shape, axis % part.ndim, length, num_shards)

    def store(results: T, where: Slice, parts: T) -> T:
        def put(result: jax.Array, part: jax.Array) -> jax.Array:
            own = axis % part.ndim
            by_shard = part.reshape(_split(part.shape, own, part.shape[own], num_shards))
            return jax.lax.dynamic_update_slice_in_dim(result, by_shard, where.start, own + 1)

        return jax.tree.map(put, results, parts)

    results = fold_slices(function, length, steps, shape_of_result, store)
    return jax.tree.map(lambda result: _joined(result, axis % (result.ndim - 1)), results)


def _split(shape: tuple[int, ...], axis: int, length: int, num_shards: int) -> tuple[int, ...]:
    """Return the shape with `axis` replaced by (shards, entries), whose product is `length`."""
    return (*shape[:axis], num_shards, length // num_shards, *shape[axis + 1 :])


def _joined(array: jax.Array, axis: int) -> jax.Array:
    """Merge the axes (shards, entries), of which the first is `axis`, back into one."""
    return jax.lax.collapse(array, axis, axis + 2)


# ---- A batch of independent elements -------------------------------------------------------------
# A loop in the work waits only for the slowest element of its chunk. vmap adds an axis to the
# batch.

Function = Callable[..., Any]


def in_chunks(function: Function, size: int, reduces_last: bool = False) -> Function:
    """Return a version of `function` that works on about `size` elements at a time.

    Its arguments must broadcast together. Its results have their common shape, less the last axis
    if the function `reduces_last`. It is not differentiable.
    """

    def batch_shape(arguments: Any) -> tuple[int, ...]:
        return common_shape(arguments)[: -1 if reduces_last else None]

    def whole(*arguments: Any) -> Any:
        return broadcast(function(*arguments), batch_shape(arguments))

    def apply(*arguments: Any) -> Any:
        shape = batch_shape(arguments)
        total = size_of(common_shape(arguments))
        # A symbolic shape has no number of steps.
        steps = min(math.ceil(total / size), math.prod(shape)) if total < math.inf else 1
        if steps <= 1:
            return whole(*arguments)
        by_chunks = functools.partial(_map_chunks, whole, shape, steps)
        return jax.lax.platform_dependent(*arguments, cpu=by_chunks, default=whole)

    @jax.custom_batching.custom_vmap
    def chunked(*arguments: Any) -> Any:
        # JAX traces this again to lower it, which under jit is one operation instead of hundreds.
        return jax.jit(apply)(*arguments)

    @chunked.def_vmap
    def chunked_batch(num_lanes: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        # vmap's axis becomes one more axis of the batch.
        arguments = jax.tree.map(lambda has, x: x if has else x[None], tuple(batched), arguments)
        results = chunked(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    def of_one_rank(*arguments: Any) -> Any:
        arguments = jax.tree.map(jnp.asarray, arguments)
        rank = len(common_shape(arguments))
        return chunked(*jax.tree.map(lambda x: jax.lax.broadcast_to_rank(x, rank), arguments))

    return of_one_rank


def elementwise(function: Function, size: int) -> Function:
    """Return a version of `function` as `in_chunks` does, but differentiable to any order.

    Each chunk gives its partial derivatives, so reverse mode stores those and nothing else.
    """

    def apply(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)

        def flat(*leaves: jax.Array) -> Any:
            return function(*jax.tree.unflatten(structure, leaves))

        def rule(primals: Any, tangents: Any) -> Any:
            """Give each result the tangent sum(partial * tangent), over the leaves that move."""
            moving = [i for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero)]
            with_partials = functools.partial(_with_partials, flat, moving)
            results, partials = elementwise(with_partials, size)(*primals)
            steps = broadcast([tangents[i] for i in moving], common_shape(primals))

            def change(result: jax.Array, its_partials: Any) -> Any:
                if not _is_float(result):
                    return zero_from_primal(result)
                return functools.reduce(jnp.add, map(jnp.multiply, its_partials, steps))

            outputs, tree = jax.tree.flatten(results)
            return results, jax.tree.unflatten(tree, list(map(change, outputs, partials)))

        return with_derivative(rule, symbolic_zeros=True)(in_chunks(flat, size))(*leaves)

    return apply


def _with_partials(function: Function, moving: list[int], *leaves: jax.Array) -> tuple[Any, Any]:
    """Return the results, and for each of their leaves its partial derivatives.

    `moving` lists the positions of the leaves that have a tangent. The derivatives are in those.
    """
    shape = common_shape(leaves)

    def of_moving(*moved: jax.Array) -> Any:
        changed = dict(zip(moving, moved, strict=True))
        return broadcast(function(*(changed.get(i, x) for i, x in enumerate(leaves))), shape)

    moved = [leaves[i] for i in moving]
    if all(x.shape == shape for x in moved) and len(moved) > 1:
        # For one result, a single backward pass gives its derivatives in every leaf.
        results, backward = jax.vjp(of_moving, *moved)
        outputs, tree = jax.tree.flatten(results)
        if len(outputs) == 1:
            return results, [backward(jax.tree.unflatten(tree, [jnp.ones_like(outputs[0])]))]
    # Forward mode leaves a shared parameter in its own shape, and serves any number of results.
    results, forward = jax.linearize(of_moving, *moved)
    columns = [
        jax.tree.leaves(forward(*(jnp.full_like(x, j == i) for j, x in enumerate(moved))))
        for i in range(len(moved))
    ]
    rows = zip(jax.tree.leaves(results), *columns, strict=True)
    return results, [partials if _is_float(result) else () for result, *partials in rows]


def _is_float(array: jax.Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _map_chunks(function: Function, shape: tuple[int, ...], steps: int, *arguments: Any) -> Any:
    """Loop over about `steps` slices of one axis of `shape`, filling in the results."""
    axis = next((i for i, length in enumerate(shape) if length >= steps), int(np.argmax(shape)))

    def of_chunk(chunk: Slice) -> Any:
        def take(x: jax.Array) -> jax.Array:
            return x if x.shape[axis] == 1 else chunk.of(x, axis)

        return function(*jax.tree.map(take, arguments))

    return fill_by_slices(of_chunk, shape[axis], steps, axis)


# ---- The rows of a long table --------------------------------------------------------------------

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
