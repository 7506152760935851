"""The one loop over slices of an axis, inside a program. `chunks` and `row_chunks` run on it.

The axis is seen as (shards, places), as in `split_by_device`. A slice takes the same places of each
shard, so it needs no communication. If the last slice would overrun the end it is moved back, and
so overlaps the one before it and needs no padding.
"""

import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._runtime.control_flow import while_loop

T = TypeVar("T")


class Slice(NamedTuple):
    """`width` places from `start` in each shard of an axis. By default it is the whole axis."""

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
        # Slicing moves the last slice back by this many places. For the others it is negative.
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
    num_shards = _num_shards(length)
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
    num_shards = _num_shards(length)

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


def _num_shards(length: int) -> int:
    return math.gcd(length, jax.device_count())


def _split(shape: tuple[int, ...], axis: int, length: int, num_shards: int) -> tuple[int, ...]:
    """Return the shape with `axis` replaced by (shards, places), whose product is `length`."""
    return (*shape[:axis], num_shards, length // num_shards, *shape[axis + 1 :])


def _joined(array: jax.Array, axis: int) -> jax.Array:
    """Merge the axes (shards, places), of which the first is `axis`, back into one."""
    return jax.lax.collapse(array, axis, axis + 2)
