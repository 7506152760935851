"""Keep arrays of different rank paired when vmap, scan or map stacks them.

Each array gains a leading axis, so a scalar beside a vector would then broadcast along the wrong
one. The arrays cannot be given one shape beforehand, because callers and exported functions rely on
the shapes they passed. So a record remembers the ranks that its arrays had in one lane.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax

Ranks = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Lanes:
    """Part of a tree's structure. All records that are not stacks have an equal one."""

    ranks: Ranks | None  # in one lane, if the record is a stack of mixed ranks
    shapes: tuple[Any, ...] = dataclasses.field(default=(), compare=False, repr=False)

    @classmethod
    def of(cls, children: Any, ranks: Ranks | None) -> "Lanes":
        return cls(ranks, _shapes(children))

    def ranks_in(self, children: Any) -> Ranks | None:
        """What a record that is rebuilt around these arrays must remember."""
        ranks = self.ranks or tuple(map(len, self.shapes))
        if len(set(ranks)) < 2 or len(shapes := _shapes(children)) != len(ranks):
            return self.ranks
        added, *others = {len(shape) - rank for shape, rank in zip(shapes, ranks, strict=True)}
        if others or added <= 0:
            return None
        is_leading = self.ranks or tuple(shape[added:] for shape in shapes) == self.shapes
        return ranks if is_leading else None


def align(arrays: Sequence[jax.Array], ranks: Ranks) -> list[jax.Array]:
    """Put axes of length one between the stacked axes and each lane's own."""
    added = arrays[0].ndim - ranks[0]
    return [
        array.reshape(*array.shape[:added], *(1,) * (max(ranks) - rank), *array.shape[added:])
        for array, rank in zip(arrays, ranks, strict=True)
    ]


def _shapes(children: Any) -> tuple[Any, ...]:
    """Empty for the placeholders that JAX puts in a tree."""
    shapes = tuple(getattr(leaf, "shape", None) for leaf in jax.tree.leaves(children))
    return shapes if all(isinstance(shape, tuple) for shape in shapes) else ()
