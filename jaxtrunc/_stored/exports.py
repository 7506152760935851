"""How a serialised `jax.export` function describes the records that it takes and returns.

It holds each record's kind, and its static fields as a JSON list. The arrays are known only by
their order, so no record may gain, lose or reorder any.
"""

import dataclasses
import functools
import json
import types
from collections.abc import Sequence
from typing import Any

import jax
import jax.export

from jaxtrunc._base import LeafShapes, field_names, from_fields
from jaxtrunc._stored.layouts import KINDS, LAYOUTS

# These are kinds in `LAYOUTS`. A record's structure is its static fields, and a distribution's is
# its `LeafShapes`.
_RECORDS = (
    "Summary Standard Natural Fit StandardErrors JacobianCheck Intervals ModelFit ScaledModelFit "
    "ModelStandardErrors ScaledStandardErrors HypothesisTest RowFit PerValue Pooled"
)
_DISTRIBUTIONS = "TruncatedNormal TruncatedLogNormal DiscreteLogNormal"
_SINCE_FORMAT_9 = ("_has_offset",)


def register_exporting() -> None:
    """Tell `jax.export` how to serialise the structure of every record and distribution."""
    for kind in _RECORDS.split():
        cls = LAYOUTS[kind].cls
        jax.export.register_pytree_node_serialization(
            cls,
            serialized_name=f"jaxtrunc.{kind}",
            serialize_auxdata=_write_statics,
            deserialize_auxdata=functools.partial(_read_statics, cls),
        )
    for kind in _DISTRIBUTIONS.split():
        cls = LAYOUTS[kind].cls
        jax.export.register_pytree_node_serialization(
            cls,
            serialized_name=f"jaxtrunc.{kind}",
            serialize_auxdata=_write_lane_ranks,
            deserialize_auxdata=_read_lane_ranks,
            from_children=functools.partial(_placeholder_distribution, cls),
        )
    jax.export.register_namedtuple_serialization(
        LAYOUTS["ConfidenceInterval"].cls, serialized_name="jaxtrunc.ConfidenceInterval"
    )


def _write_statics(values: tuple[Any, ...]) -> bytes:
    """Return a record's static fields as JSON. A solver is the only one that is not plain data."""

    def solver_as_dict(solver: Any) -> dict[str, Any]:
        kind = KINDS[type(solver)]
        return {"type": kind, **LAYOUTS[kind].fields_of(solver)}

    return json.dumps(values, default=solver_as_dict).encode()


def _read_statics(cls: Any, text: bytes) -> tuple[Any, ...]:
    """Return a record's static fields from JSON. Any that its format lacked have their defaults."""
    values = json.loads(text, object_hook=lambda fields: LAYOUTS[fields["type"]].build(fields))
    defaults = {field.name: field.default for field in dataclasses.fields(cls)}
    names = stored = field_names(cls, "static")
    if len(values) < len(names):  # Formats 1 and 2 may also lack the last of the others.
        stored = [name for name in names if name not in _SINCE_FORMAT_9]
    given = defaults | dict(zip(stored, values, strict=False))
    return _as_tuples([given[name] for name in names])


def _as_tuples(value: Any) -> Any:
    """Turn JSON's lists back into tuples, at any depth, since static fields must be hashable."""
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


# Format 2 returns a stack of distributions without its unit axes, and notes the rank of each array
# in one lane instead. The rest of this file turns those ranks into the `LeafShapes` of such a lane,
# so that the result has the axes put in as it would after vmap.


class _AnyLength:
    """The length of an axis of one lane. It was not stored, and so it equals any length."""

    def __eq__(self, other: object) -> bool:
        return True


def _read_lane_ranks(text: bytes) -> LeafShapes:
    """Return the shapes of one lane's arrays, of which only the ranks are known."""
    return LeafShapes([(_AnyLength(),) * rank for rank in json.loads(text)])


def _write_lane_ranks(lane: LeafShapes) -> bytes:
    """Return the ranks as JSON. There are none, unless a format 2 function is serialised again."""
    shapes = [shape or () for shape in lane.shapes]
    is_unpaired = any(isinstance(length, _AnyLength) for shape in shapes for length in shape)
    return json.dumps([len(shape) for shape in shapes] if is_unpaired else []).encode()


def _placeholder_distribution(cls: type, aux_data: Any, children: Sequence[Any]) -> Any:
    """Return a distribution without arrays, which JAX flattens to learn a stored structure.

    Flattening notes the shapes of the leaves, so stand-ins with those shapes carry any stored ranks
    into the structure.
    """
    if aux_data.shapes:
        leaves = [types.SimpleNamespace(shape=shape) for shape in aux_data.shapes]
        children = jax.tree.structure(children).unflatten(leaves)
    return from_fields(cls, dict(zip(field_names(cls), children, strict=True)))
