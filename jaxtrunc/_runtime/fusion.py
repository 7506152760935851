"""Compute several arrays in one kernel.

On a CPU, XLA makes a kernel, or fusion, for every array that it stores: each result of a program,
each array that enters a loop or a matrix product, and each quotient, root or logarithm that two of
those share. It copies their other shared work into every one. However small, a kernel takes about
10 ms to compile, and one more pass over the batch to run.

Only a reduction can end a kernel with several results. So `fused` stacks each array on a row of
zeros, and sums all the stacks in one `lax.reduce`. That changes no value, whatever the compiler
makes of it. Call it on everything that elementwise work hands on to a loop, or to a step with
other shapes. XLA stores any array that more than 15 of them share, so fuse such an array earlier.
"""

import collections
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import is_shared
from jaxtrunc._runtime.compiling import is_inside_jit
from jaxtrunc._runtime.derivatives import with_derivative

T = TypeVar("T")


def fused(tree: T) -> T:
    """Return the tree unchanged, but with its arrays of each shape computed in one kernel."""
    if not is_inside_jit():
        return tree
    leaves, structure = jax.tree.flatten(tree, is_shared)
    # A constant needs no kernel, and a weak type would not survive the sum.
    traced = {i: x for i, x in enumerate(leaves) if isinstance(x, jax.core.Tracer)}
    traced = {i: x for i, x in traced.items() if not jax.typeof(x).weak_type}
    # A reduction may not mix floats, so those of any dtype but the first are left out.
    floats = [x.dtype for x in traced.values() if jnp.issubdtype(x.dtype, jnp.floating)]
    places_by_layout = collections.defaultdict(list)
    for place, array in traced.items():
        if array.dtype not in floats or array.dtype == floats[0]:
            places_by_layout[_layout(array)].append(place)
    for places in places_by_layout.values():
        if len(places) > 1:
            for place, array in zip(places, _together([leaves[i] for i in places]), strict=True):
                leaves[place] = array
    return structure.unflatten(leaves)


def _layout(array: Any) -> Any:
    """Return what the arrays of one reduction must have in common."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return array.shape
    # Inside `shard_map`, a type also says whether the array varies from device to device.
    return jax.typeof(jnp.zeros_like(array, bool))


def _together_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    return _together(*primals), *tangents


@with_derivative(_together_jvp)
def _together(arrays: list[jax.Array]) -> list[jax.Array]:
    # An accelerator's compiler makes kernels with several results by itself.
    return jax.lax.platform_dependent(arrays, cpu=_by_reduction, default=lambda same: same)


def _by_reduction(arrays: list[jax.Array]) -> list[jax.Array]:
    # Adding -0.0 leaves every float as it is, where 0.0 would change -0.0.
    zeros = [np.array(-0.0).astype(array.dtype) for array in arrays]
    widths = [(0, 1, 0)] + [(0, 0, 0)] * arrays[0].ndim

    def stacked(array: jax.Array, zero: np.ndarray) -> jax.Array:
        return jax.lax.pad(jax.lax.expand_dims(array, [0]), zero, widths)

    def add(x: jax.Array, y: jax.Array) -> jax.Array:
        return jax.lax.bitwise_or(x, y) if x.dtype == bool else jax.lax.add(x, y)

    stacks = list(map(stacked, arrays, zeros))
    return jax.lax.reduce(stacks, zeros, lambda left, right: list(map(add, left, right)), (0,))
