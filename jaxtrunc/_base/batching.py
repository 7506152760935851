"""Helpers for work that runs under vmap, or on sharded arrays."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.custom_batching
import jax.numpy as jnp


def split_rows(array: jax.Array) -> jax.Array:
    """Split the last axis into rows, such that a device that shards it holds whole rows.

    Slices along the new last axis then need no communication.
    """
    size = array.shape[-1]
    rows = math.gcd(size, jax.device_count())
    return array.reshape(*array.shape[:-1], rows, size // rows)


def with_automatic_sharding(
    function: Callable[..., Any], arguments: tuple[Any, ...], kept_axes: int
) -> Any:
    """Call `function` with the compiler in charge of sharding, also on a mesh of explicit axes.

    The results are sharded like the first `kept_axes` axes of the first array.
    """
    shardings = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(arguments)]
    explicit = [sharding for sharding in shardings if sharding.mesh.explicit_axes]
    if not explicit:
        return function(*arguments)
    spec = jax.sharding.PartitionSpec(*tuple(explicit[0].spec)[:kept_axes])
    with jax.sharding.use_abstract_mesh(explicit[0].mesh):
        automatic: Any = jax.sharding.auto_axes(function, out_sharding=spec)
        return automatic(*arguments)


def broadcast_unbatched(size: int, batched: Any, arguments: Any) -> Any:
    """In a vmap rule, give the leading axis to the arguments that lack it."""
    return jax.tree.map(
        lambda has_axis, leaf: leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape)),
        batched,
        arguments,
    )


@jax.custom_batching.custom_vmap
def any_lane(flags: jax.Array) -> jax.Array:
    """`any`, over vmap's lanes too, so that a `cond` on it stays a branch and skips its work."""
    return flags.any()


@any_lane.def_vmap
def _(size: int, batched: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return any_lane(flags), False
