"""Loops and branches that also work under `jax.vmap` and inside `jax.shard_map`.

Inside `shard_map` a value's type says whether it varies from device to device. A loop's state must
keep its type, and both results of a branch must have the same, so these make all vary if any does.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.custom_batching
import jax.numpy as jnp

T = TypeVar("T")


def while_loop(goes_on: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """Run `lax.while_loop`, with a state that keeps its type inside `shard_map`."""
    vary = _varying_as(step, state)
    return jax.lax.while_loop(goes_on, lambda x: vary(step(x)), vary(state))


def fori_loop(start: Any, stop: Any, step: Callable[[Any, T], T], state: T) -> T:
    """Run `lax.fori_loop`, with a state that keeps its type inside `shard_map`."""
    vary = _varying_as(functools.partial(step, jnp.asarray(start)), state)
    return jax.lax.fori_loop(start, stop, lambda i, x: vary(step(i, x)), vary(state))


def cond(holds: jax.Array, when_true: Callable[[], T], when_false: Callable[[], T]) -> T:
    """Run `lax.cond`, with branches whose results have the same type inside `shard_map`."""
    vary = _varying_as(lambda _: (when_true(), when_false()), holds)
    return jax.lax.cond(holds, lambda: vary(when_true()), lambda: vary(when_false()))


def _varying_as(function: Callable[[Any], Any], argument: Any) -> Callable[[T], T]:
    """Return an identity function that changes only the types of a tree's arrays.

    They then vary along every mesh axis along which `argument` or `function(argument)` does.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lambda tree: tree
    # Only the types of these values are used, so the compiler drops the call.
    leaves = jax.tree.leaves((argument, function(argument)))
    flag = functools.reduce(operator.or_, (jnp.zeros_like(x, bool, ()) for x in leaves))
    return lambda tree: jax.tree.map(lambda x: jnp.where(flag, x, x), tree)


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
    """Return whether any flag is set, anywhere in a vmap batch too.

    The result is not batched, so a `cond` on it stays a branch and can skip its work. On
    a batched condition vmap would run both branches.
    """
    return flags.any()


@any_lane.def_vmap
def _any_lane_of_batch(size: int, batched: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return any_lane(flags), False
