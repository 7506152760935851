"""Immutable records that pass through jit, vmap and jax.export."""

import dataclasses
import json
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.core
import jax.export
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.stacking import Lanes

T = TypeVar("T")

_OPTION_TYPES: dict[str, type] = {}


def static(**kwargs: Any) -> Any:
    """A field that is part of the tree's structure, not an array."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


def option(cls: type[T]) -> type[T]:
    """Let instances of a frozen dataclass be serialised as the value of a static field."""
    _OPTION_TYPES[cls.__name__] = cls
    return cls


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that is a pytree.

    Exported functions store the class's name, its static values and the order of its arrays.
    Last static fields that have their default are left out, so that a class can gain some.
    A class whose arrays broadcast against each other has an attribute `_lane_ranks`; see `Lanes`.
    """
    cls = dataclasses.dataclass(frozen=True, eq=False, repr=cls.__repr__ is object.__repr__)(cls)
    fields = dataclasses.fields(cls)  # pyright: ignore[reportArgumentType]
    arrays = [field.name for field in fields if not field.metadata.get("static")]
    statics = [field.name for field in fields if field.metadata.get("static")]
    defaults = [field.default for field in fields if field.name in statics]
    keys = [jax.tree_util.GetAttrKey(name) for name in arrays]

    broadcasts = hasattr(cls, "_lane_ranks")

    def flatten(node: T) -> tuple[list[Any], Any]:
        state = node.__dict__
        children = [state[name] for name in arrays]
        if broadcasts:
            return children, Lanes.of(children, state.get("_lane_ranks"))
        values = [getattr(node, name) for name in statics]
        while values and values[-1] == defaults[len(values) - 1]:
            values.pop()
        return children, tuple(values)

    def flatten_with_keys(node: T) -> tuple[list[Any], Any]:
        children, values = flatten(node)
        return list(zip(keys, children, strict=True)), values

    def unflatten(values: Any, children: Any) -> T:
        # JAX rebuilds trees around placeholders, so a constructor that checks must not run.
        node = object.__new__(cls)
        node.__dict__.update(zip(arrays, children, strict=True))
        if broadcasts:
            node.__dict__["_lane_ranks"] = values.ranks_in(children)
        else:
            node.__dict__.update(zip(statics, values, strict=False))
        return node

    def serialise(values: Any) -> bytes:
        values = (values.ranks or ()) if broadcasts else values
        return json.dumps(values, default=_encode_option).encode()

    def deserialise(text: bytes) -> Any:
        values = _freeze(json.loads(text, object_hook=_decode_option))
        return Lanes(values or None) if broadcasts else values

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"jaxtrunc.{cls.__name__}",
        serialize_auxdata=serialise,
        deserialize_auxdata=deserialise,
    )


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def bundle(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that is a pytree, for values that never leave the package."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def _encode_option(value: Any) -> dict[str, Any]:
    return {"type": type(value).__name__, **dataclasses.asdict(value)}


def _decode_option(fields: dict[str, Any]) -> Any:
    return _OPTION_TYPES[fields.pop("type")](**fields)


def _freeze(value: Any) -> Any:
    return tuple(map(_freeze, value)) if isinstance(value, list) else value


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is under jit, vmap or grad."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def select(condition: Any, when_true: Any, when_false: Any) -> Any:
    """`jnp.where` on every leaf."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), when_true, when_false)


def common_shape(tree: Any) -> tuple[int, ...]:
    """The shape that the arrays among the leaves broadcast to."""
    shapes = {
        leaf.shape for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array | np.ndarray)
    }
    return shapes.pop() if len(shapes) == 1 else jnp.broadcast_shapes(*shapes)


def broadcast(tree: T, shape: tuple[int, ...] | None = None) -> T:
    """Broadcast every leaf to `shape`, by default the leaves' common one."""
    if shape is None:
        shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(tree)))
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), tree)
