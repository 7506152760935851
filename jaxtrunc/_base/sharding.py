"""Run on any mesh: explicit axes are left to the compiler, and loops suit `shard_map`."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")


def with_automatic_sharding(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function` with the compiler in charge of sharding, also on a mesh of explicit axes.

    An axis of a result is sharded like the axis of an argument that has its length.
    """
    leaves, structure = jax.tree.flatten(arguments)
    places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)]
    types = [jax.typeof(leaves[i]) for i in places]
    mesh = next((x.sharding.mesh for x in types if x.sharding.mesh.explicit_axes), None)
    if mesh is None:
        return function(*arguments)

    @jax.jit  # traced once, for the shapes and for the call
    def of_arrays(*arrays: jax.Array) -> T:
        changed = dict(zip(places, arrays, strict=True))
        return function(*structure.unflatten(changed.get(i, x) for i, x in enumerate(leaves)))

    def automatic(*arrays: jax.Array) -> T:
        whole = jax.sharding.PartitionSpec()
        shapes = jax.eval_shape(_auto_axes(of_arrays, whole), *arrays)
        specs = jax.tree.map(lambda x: _spec_like(types, x.shape), shapes)
        return _auto_axes(of_arrays, specs)(*arrays)

    with jax.sharding.use_abstract_mesh(mesh):
        return automatic(*(leaves[i] for i in places))


def _auto_axes(function: Callable[..., Any], specs: Any) -> Any:
    return jax.sharding.auto_axes(function, out_sharding=specs)


def _spec_like(types: list[Any], shape: tuple[int, ...]) -> jax.sharding.PartitionSpec:
    """A result with fewer axes has lost the last ones, and one with more has gained the first."""
    for given in sorted(types, key=lambda x: -x.ndim):
        spec: list[Any] = [None] * len(shape)
        for axis, name in enumerate(given.sharding.spec):
            place = axis + max(len(shape) - given.ndim, 0)
            for i in (place, axis) if name else ():
                if i < len(shape) and shape[i] == given.shape[axis] and spec[i] is None:
                    spec[i] = name
                    break
        if any(spec):
            return jax.sharding.PartitionSpec(*spec)
    return jax.sharding.PartitionSpec()


def while_loop(goes_on: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`. Inside `shard_map`, its state must vary by device from the start."""
    vary = _varying_as(step, state)
    return jax.lax.while_loop(goes_on, lambda x: vary(step(x)), vary(state))


def fori_loop(start: Any, stop: Any, step: Callable[[Any, T], T], state: T) -> T:
    """Likewise."""
    vary = _varying_as(functools.partial(step, jnp.asarray(start)), state)
    return jax.lax.fori_loop(start, stop, lambda i, x: vary(step(i, x)), vary(state))


def cond(holds: jax.Array, when_true: Callable[[], T], when_false: Callable[[], T]) -> T:
    """Likewise, both results of `lax.cond` must vary alike."""
    vary = _varying_as(lambda _: (when_true(), when_false()), holds)
    return jax.lax.cond(holds, lambda: vary(when_true()), lambda: vary(when_false()))


def _varying_as(function: Callable[[Any], Any], argument: Any) -> Callable[[T], T]:
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lambda tree: tree
    # Only the types of these values are used, so the compiler drops the call.
    leaves = jax.tree.leaves((argument, function(argument)))
    flag = functools.reduce(operator.or_, (jnp.zeros_like(x, bool, ()) for x in leaves))
    return lambda tree: jax.tree.map(lambda x: jnp.where(flag, x, x), tree)
