"""Keep arrays of different rank broadcasting correctly when vmap, scan or map stacks them.

Each array gains a leading axis, so a scalar beside a vector would then broadcast along the wrong
one. The arrays cannot be given one shape beforehand, because callers and exported functions rely on
the shapes they passed. So axes of length one are put in as the stack is built: lanes of shapes (3,)
and () become a stack of shapes (n, 3) and (n, 1). That is an ordinary batch, which broadcasts by
NumPy's rules. Nothing marks it as a stack, so its lanes keep those axes.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")
Shape = tuple[int, ...]


class LeafShapes:
    """The shapes that a record's arrays had when it was flattened.

    JAX hands this back when it rebuilds the record, which shows whether the arrays have been
    stacked since. All instances are equal, so shapes are no part of a tree's structure. One that
    comes from a cached program cannot be stale, since JAX keys its programs on the arrays' shapes.
    JAX does not say why it rebuilds a record, so any arrays shaped as a stack are taken for one.

    `_stored.exports` also makes these, with lengths that are equal to any other.
    """

    def __init__(self, shapes: list[Any]) -> None:
        self.shapes = shapes  # with None for a leaf that is not an array

    @classmethod
    def of(cls, children: Any) -> "LeafShapes":
        return cls([getattr(leaf, "shape", None) for leaf in jax.tree.leaves(children)])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LeafShapes)

    def __hash__(self) -> int:
        return hash(LeafShapes)

    def __repr__(self) -> str:
        return "None"  # as JAX prints a node that has no static data

    def paired(self, children: T) -> T:
        """Return the children of the rebuilt record, with unit axes if they have been stacked."""
        shapes = _array_shapes(children)
        if not shapes or len(shapes) != len(self.shapes) or None in self.shapes:
            return children
        if not _is_stack(shapes, of=self.shapes):
            return children
        return with_unit_axes(children, lane_ranks=[len(shape) for shape in self.shapes])


def with_unit_axes(stack: T, lane_ranks: Sequence[int]) -> T:
    """Put axes of length one between the stacked axes and each lane's own.

    `lane_ranks` has, for each leaf of `stack`, the number of axes that it has in one lane.
    """
    leaves, structure = jax.tree.flatten(stack)
    num_stacked = leaves[0].ndim - lane_ranks[0]

    def padded(leaf: Any, rank: int) -> Any:
        unit_axes = (1,) * (max(lane_ranks) - rank)
        shape = (*leaf.shape[:num_stacked], *unit_axes, *leaf.shape[num_stacked:])
        return leaf.reshape(shape) if unit_axes else leaf

    return structure.unflatten(map(padded, leaves, lane_ranks))


def _is_stack(shapes: list[Shape], of: list[Shape]) -> bool:
    """Return whether each shape is its counterpart in `of`, with the same axes added in front."""
    num_stacked = len(shapes[0]) - len(of[0])
    stacked = shapes[0][:num_stacked]
    return num_stacked > 0 and shapes == [(*stacked, *shape) for shape in of]


def _array_shapes(tree: Any) -> list[Shape]:
    """Return the shapes of the leaves, or an empty list unless every leaf is an array.

    JAX also builds trees around placeholders, which have no shape.
    """
    leaves = jax.tree.leaves(tree)
    are_arrays = all(isinstance(leaf, jax.Array | np.ndarray | np.generic) for leaf in leaves)
    return [leaf.shape for leaf in leaves] if are_arrays else []
