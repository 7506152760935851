"""Run on a mesh with explicit axes, where JAX must be told how each result is sharded.

Inside a program those axes are left to the compiler. Its results are sharded along their batch,
which the program's author states, and along no other axis.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.custom_batching
import numpy as np

T = TypeVar("T")

# For each axis of an array, the explicit mesh axes that shard it, or None.
MeshAxes = tuple[Any, ...]
# Given a function's arguments, this returns the `MeshAxes` of the axes that its results begin with.
BatchAxes = Callable[..., MeshAxes]


def mesh_axes(tree: Any) -> MeshAxes:
    """Return the `MeshAxes` of the shape that the arrays of the tree broadcast to."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array | np.ndarray)]
    axes: list[Any] = [None] * max((array.ndim for array in arrays), default=0)
    taken: set[Any] = set()
    for array in arrays:
        spec = jax.typeof(array).sharding.spec if isinstance(array, jax.Array) else ()
        for place, entry in enumerate(spec, len(axes) - array.ndim):
            names = set(entry if isinstance(entry, tuple) else [entry]) - {None}
            # A mesh axis can shard only one axis of an array, so the first to claim it keeps it.
            if names and axes[place] is None and not names & taken:
                axes[place] = entry
                taken |= names
    return tuple(axes)


def no_batch(*arguments: Any) -> MeshAxes:
    """Return no `MeshAxes`, for a function whose results every device holds whole."""
    return ()


def indexed(axes: MeshAxes, index: Sequence[Any]) -> MeshAxes:
    """Return the `MeshAxes` after a NumPy index. Only an axis that is taken whole stays sharded."""
    if any(np.ndim(part) or isinstance(part, bool | np.bool_) for part in index):
        return ()
    remaining, result = list(axes), []
    num_unnamed = len(axes) - sum(part is not None and part is not ... for part in index)
    for part in index:
        if part is None:
            result.append(None)
        elif part is ...:
            result += [remaining.pop(0) for _ in range(num_unnamed)]
        elif isinstance(part, slice):
            axis = remaining.pop(0)
            result.append(axis if part == slice(None) else None)
        else:
            remaining.pop(0)
    return (*result, *remaining)


def with_automatic_sharding(
    function: Callable[..., T], arguments: Sequence[Any], batch_axes: BatchAxes
) -> T:
    """Call `function` with the compiler in charge of sharding, also on a mesh of explicit axes."""
    leaves, structure = jax.tree.flatten(tuple(arguments))
    places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)]
    meshes = (jax.typeof(leaves[i]).sharding.mesh for i in places)
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*arguments)

    @jax.jit
    def of_arrays(*arrays: jax.Array) -> T:
        changed = dict(zip(places, arrays, strict=True))
        return function(*structure.unflatten(changed.get(i, x) for i, x in enumerate(leaves)))

    spec = jax.sharding.PartitionSpec(*batch_axes(*arguments))
    automatic: Any = jax.sharding.auto_axes(of_arrays, out_sharding=spec)
    with jax.sharding.use_abstract_mesh(mesh):
        return automatic(*(leaves[i] for i in places))


def count_shards(length: int) -> int:
    """Return how many equal shards of an axis the devices may hold."""
    return math.gcd(length, jax.device_count())


def split_by_device(array: jax.Array) -> jax.Array:
    """Reshape the last axis to (shards, values), so that each device holds whole shards.

    Slices along the new last axis then need no communication.
    """
    size = array.shape[-1]
    rows = count_shards(size)
    return array.reshape(*array.shape[:-1], rows, size // rows)
