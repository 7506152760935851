"""Frozen dataclasses that pass through jit and vmap, and helpers for trees of arrays.

Three decorators make such a class: `record` for a result that users hold, `broadcasting_record` for
a distribution, whose arrays may differ in shape, and `bundle` for a value that stays inside the
package. A field holds arrays, unless it is declared with `static` or `outside_tree`.
"""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Generic, Self, TypeVar, dataclass_transform

import jax
import jax.core
import jax.export
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.stacking import LeafShapes

T = TypeVar("T")


# NumPy's type comes first, since `isinstance(x, jax.Array)` is slow when it is false.
ARRAY_TYPES = (np.ndarray, jax.Array)


def static(**kwargs: Any) -> Any:
    """Declare a field that is part of the tree's structure, and not an array."""
    return dataclasses.field(metadata={"role": "static"}, **kwargs)


def outside_tree(**kwargs: Any) -> Any:
    """Declare a field that is neither an array nor structure, which JAX resets to its default.

    As structure it would be compared and hashed, so that results that differ only in this field
    could not be stacked, nor passed to one exported function.
    """
    return dataclasses.field(metadata={"role": "outside"}, **kwargs)


def field_names(cls: Any, role: str = "array") -> list[str]:
    """Return the names of a record's "array", "static" or "outside" fields, in their order."""
    return [x.name for x in dataclasses.fields(cls) if x.metadata.get("role", "array") == role]


def from_fields(cls: type[T], fields: dict[str, Any]) -> T:
    """Make an instance without its constructor, which may check or convert its arguments."""
    instance = object.__new__(cls)
    instance.__dict__.update(fields)
    return instance


def with_outside_fields(rebuilt: T, original: T) -> T:
    """Give a record that JAX has rebuilt the original's fields that are `outside_tree`."""
    kept = {name: getattr(original, name) for name in field_names(original, "outside")}
    return from_fields(type(rebuilt), vars(rebuilt) | kept) if kept else rebuilt


@dataclass_transform(frozen_default=True, field_specifiers=(static, outside_tree))
def record(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that is a pytree, for results that users hold."""
    cls = _frozen_dataclass(cls)
    arrays, statics = field_names(cls), field_names(cls, "static")
    names = arrays + statics

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        fields = vars(node)
        return [fields[name] for name in arrays], tuple([fields[name] for name in statics])

    def unflatten(static_values: tuple[Any, ...], children: Sequence[Any]) -> T:
        return from_fields(cls, dict(zip(names, (*children, *static_values), strict=True)))

    return _register(cls, flatten, unflatten)


@dataclass_transform(frozen_default=True)
def broadcasting_record(cls: type[T]) -> type[T]:
    """Make a `record` whose arrays broadcast against each other, even once vmap has stacked them.

    All of its fields hold arrays. `stacking` explains how their shapes are kept compatible.
    """
    cls = _frozen_dataclass(cls)
    names = field_names(cls)

    def flatten(node: T) -> tuple[list[Any], LeafShapes]:
        children = [getattr(node, name) for name in names]
        return children, LeafShapes.of(children)

    def unflatten(shapes: LeafShapes, children: Sequence[Any]) -> T:
        return from_fields(cls, dict(zip(names, shapes.paired(tuple(children)), strict=True)))

    return _register(cls, flatten, unflatten)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def bundle(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that is a pytree, for values that never reach a user."""
    cls = dataclasses.dataclass(frozen=True, eq=False)(cls)
    return jax.tree_util.register_dataclass(cls, field_names(cls), field_names(cls, "static"))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Shared(Generic[T]):
    """Arrays that a whole batch reads, and that lack its axes. `broadcast` leaves them alone."""

    arrays: T


def is_shared(node: Any) -> bool:
    return isinstance(node, Shared)


def _frozen_dataclass(cls: type[T]) -> type[T]:
    """Make a frozen dataclass, with the usual `repr` only if it neither has nor inherits one."""
    return dataclasses.dataclass(frozen=True, eq=False, repr=cls.__repr__ is object.__repr__)(cls)


def _register(cls: type[T], flatten: Callable[..., Any], unflatten: Callable[..., T]) -> type[T]:
    """Register a pytree whose children are its array fields, keyed by their names."""
    keys = [jax.tree_util.GetAttrKey(name) for name in field_names(cls)]

    def flatten_with_keys(node: T) -> tuple[list[Any], Any]:
        children, structure = flatten(node)
        return list(zip(keys, children, strict=True)), structure

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def is_traced(*trees: Any) -> bool:
    """Return whether any leaf is being traced by jit, vmap or grad."""
    kinds = set(map(type, jax.tree.leaves(trees)))
    return any(issubclass(kind, jax.core.Tracer) for kind in kinds)


def select(condition: Any, when_true: Any, when_false: Any) -> Any:
    """Apply `jnp.where` to each pair of leaves of two trees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), when_true, when_false)


def common_shape(tree: Any) -> tuple[int, ...]:
    """Return the shape that the arrays among the leaves broadcast to."""
    shapes = {leaf.shape for leaf in jax.tree.leaves(tree) if isinstance(leaf, ARRAY_TYPES)}
    if len(shapes) > 1:
        shapes.discard(())
    return shapes.pop() if len(shapes) == 1 else jnp.broadcast_shapes(*shapes)


def size_of(shape: Sequence[Any]) -> float:
    """Return the number of elements, for a choice of method. A symbolic shape counts as infinite.

    `jax.export` traces with such shapes, whose lengths cannot be compared with a number.
    """
    size = math.prod(shape)
    return math.inf if jax.export.is_symbolic_dim(size) else size


def broadcast(tree: T, shape: tuple[int, ...] | None = None) -> T:
    """Broadcast every leaf that is not `Shared` to `shape`, by default their common one."""
    leaves, structure = jax.tree.flatten(tree, is_shared)
    if shape is None:
        shape = jnp.broadcast_shapes(*(jnp.shape(x) for x in leaves if not is_shared(x)))
    return structure.unflatten(x if is_shared(x) else jnp.broadcast_to(x, shape) for x in leaves)


# ---- Pickling ------------------------------------------------------------------------------------
# `_stored` decides how results are pickled. It imports their classes, so they cannot import it, and
# it registers its upgrades with `current_attributes` instead.


@functools.singledispatch
def current_attributes(blank: Any, pickled: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes that an instance should have, given those in a pickle.

    `blank` is the empty instance that pickle has made. `_stored` registers a case for its class.
    """
    return pickled


class Storable:
    """The base of each dataclass whose instances users may pickle."""

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        """Load a pickle that holds raw attributes: an old one, or one of a user's subclass."""
        self.__dict__.update(current_attributes(self, pickled))

    # By default a copy is made as a pickle is, which would fetch every array to the host.
    def __copy__(self) -> Self:
        return from_fields(type(self), vars(self))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return from_fields(type(self), copy.deepcopy(vars(self), memo))
