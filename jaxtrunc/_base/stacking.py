"""Keep arrays of different rank paired when vmap, scan or map stacks them.

Each array gains a leading axis, so a scalar beside a vector would then broadcast along the wrong
one. The arrays cannot be given one shape beforehand, because callers and exported functions rely on
the shapes they passed. So axes of length one are put in as the stack is built: lanes of shapes (3,)
and () become a stack of shapes (n, 3) and (n, 1). That is an ordinary batch, which broadcasts by
NumPy's rules and has nothing to remember.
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
    stacked since. All instances are equal, so shapes are no part of a tree's structure. JAX may
    reuse one from a cached program, but only for arrays of the same shapes.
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
        """The children of the rebuilt record, in shapes that pair as the old ones did."""
        shapes = _array_shapes(children)
        if not shapes or len(shapes) != len(self.shapes) or None in self.shapes:
            return children
        if _is_stack(shapes, of=self.shapes):
            return with_unit_axes(children, lane_ranks=[len(shape) for shape in self.shapes])
        if _is_stack(self.shapes, of=shapes):
            return _without_unit_axes(children)
        return children


def with_unit_axes(stack: T, lane_ranks: Sequence[int]) -> T:
    """Put axes of length one between the stacked axes and each lane's own."""
    shapes = _array_shapes(stack)
    if not shapes:
        return stack
    num_stacked = len(shapes[0]) - lane_ranks[0]
    padded = [
        (*shape[:num_stacked], *(1,) * (max(lane_ranks) - rank), *shape[num_stacked:])
        for shape, rank in zip(shapes, lane_ranks, strict=True)
    ]
    return _reshaped(stack, padded)


def _without_unit_axes(lane: T) -> T:
    """Take them out again, so that a lane of a stack has the shapes that it was built with.

    Leading axes of length one make no difference to broadcasting, as long as one array keeps all
    its axes.
    """
    shapes = _array_shapes(lane)
    trimmed = [_without_leading_ones(shape) for shape in shapes]
    keeps_rank = max(map(len, trimmed)) == max(map(len, shapes))
    return _reshaped(lane, trimmed) if keeps_rank else lane


def _without_leading_ones(shape: Shape) -> Shape:
    return _without_leading_ones(shape[1:]) if shape[:1] == (1,) else shape


def _is_stack(shapes: list[Shape], of: list[Shape]) -> bool:
    """Whether each shape is its counterpart with the same axes in front."""
    num_stacked = len(shapes[0]) - len(of[0])
    stacked = shapes[0][:num_stacked]
    return num_stacked > 0 and shapes == [(*stacked, *shape) for shape in of]


def _array_shapes(tree: Any) -> list[Shape]:
    """Empty unless every leaf is an array, since JAX also builds trees around placeholders."""
    leaves = jax.tree.leaves(tree)
    are_arrays = all(isinstance(leaf, jax.Array | np.ndarray | np.generic) for leaf in leaves)
    return [leaf.shape for leaf in leaves] if are_arrays else []


def _reshaped(tree: T, shapes: list[Shape]) -> T:
    leaves, structure = jax.tree.flatten(tree)
    return structure.unflatten(
        leaf if leaf.shape == shape else leaf.reshape(shape)
        for leaf, shape in zip(leaves, shapes, strict=True)
    )
