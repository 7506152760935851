"""The one loop over slices of an axis, inside a program. `chunks` and `row_chunks` run on it.

The axis is split as `split_by_device` would, and a slice takes the same places of each shard, so
it needs no communication. One that would overrun is moved back, so the last needs no padding.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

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
        """This part of an array."""
        if self.start is None:
            return array
        axis %= array.ndim
        by_shard = array.reshape(_split(array.shape, axis, array.shape[axis], self.num_shards))
        part = jax.lax.dynamic_slice_in_dim(by_shard, self.start, self.width, axis + 1)
        return _joined(part, axis)

    def of_weights(self, weights: jax.Array) -> jax.Array:
        """This part of a vector, with zeros in the places that an earlier slice has had."""
        if self.start is None:
            return weights
        # Slicing moves the last slice back by this many places. For the others it is negative.
        num_repeated = self.start + self.width - weights.size // self.num_shards
        is_new = np.tile(np.arange(self.width, dtype=np.int32), self.num_shards) >= num_repeated
        return jnp.where(is_new, self.of(weights), 0)


def fold_slices(
    function: Callable[[Slice], T],
    length: int,
    steps: int,
    shape_of_result: Callable[[Any], tuple[int, ...]],
    take_in: Callable[[T, Slice, T], T],
) -> T:
    """Begin with zeros, and take in what the function gives for each of about `steps` slices.

    Args:
        function: Gives a tree of arrays for one slice.
        length: That of the axis.
        steps: How many slices to make, or fewer.
        shape_of_result: From one of those arrays, the shape of what gathers it.
        take_in: From the results so far, a slice and its arrays, the new results.
    """
    num_shards = _num_shards(length)
    shard_length = length // num_shards
    width = math.ceil(shard_length / steps)

    @jax.jit  # traced once, for the shapes and for the loop
    def of_slice(start: jax.Array) -> T:
        return function(Slice(start, width, num_shards))

    def goes_on(state: tuple[Any, T]) -> jax.Array:
        start, _ = state
        return start < shard_length

    def take_in_next(state: tuple[Any, T]) -> tuple[Any, T]:
        start, results = state
        return start + width, take_in(results, Slice(start, width, num_shards), of_slice(start))

    first = np.int32(0)
    parts = of_slice.eval_shape(first)
    zeros = jax.tree.map(lambda part: jnp.zeros_like(part, shape=shape_of_result(part)), parts)
    _, results = while_loop(goes_on, take_in_next, (first, zeros))
    return results


def fill_by_slices(function: Callable[[Slice], T], length: int, steps: int, axis: int) -> T:
    """Put together arrays that the function gives slice by slice, along this axis of each."""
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
    return (*shape[:axis], num_shards, length // num_shards, *shape[axis + 1 :])


def _joined(array: jax.Array, axis: int) -> jax.Array:
    return jax.lax.collapse(array, axis, axis + 2)
