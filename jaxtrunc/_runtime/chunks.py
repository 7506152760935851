"""Run elementwise work on large arrays in chunks that stay in a CPU's cache.

Scratch memory is then that of one chunk, and a loop in the work waits only for the slowest element
of its chunk. vmap adds to the batch, and so takes the same path. An accelerator gets the whole.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxtrunc._base.pytree import broadcast, common_shape
from jaxtrunc._runtime.derivatives import with_derivative
from jaxtrunc._runtime.slices import Slice, fill_by_slices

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
        steps = min(math.ceil(math.prod(common_shape(arguments)) / size), math.prod(shape))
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
