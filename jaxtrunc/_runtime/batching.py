"""Helpers for work that runs under vmap, or on sharded arrays."""

import math
from typing import Any

import jax
import jax.custom_batching
import jax.numpy as jnp


def split_by_device(array: jax.Array) -> jax.Array:
    """Reshape the last axis to (shards, values), so that each device holds whole shards.

    Slices along the new last axis then need no communication.
    """
    size = array.shape[-1]
    rows = math.gcd(size, jax.device_count())
    return array.reshape(*array.shape[:-1], rows, size // rows)


def broadcast_unbatched(size: int, batched: Any, arguments: Any) -> Any:
    """In a vmap rule, give a leading axis of length `size` to the arguments that lack it.

    `batched` is the rule's tree of flags, which say which arguments have that axis.
    """
    return jax.tree.map(
        lambda has_axis, leaf: leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape)),
        batched,
        arguments,
    )


@jax.custom_batching.custom_vmap
def any_lane(flags: jax.Array) -> jax.Array:
    """Return whether any flag is set, in any lane of vmap too.

    The result is the same in every lane, so a `cond` on it stays a branch and can skip its work. On
    a batched condition vmap would run both branches.
    """
    return flags.any()


@any_lane.def_vmap
def _any_lane_of_batch(size: int, batched: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return any_lane(flags), False
