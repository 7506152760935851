"""Pick some groups of a batch, wherever its arrays are."""

import math
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np

from jaxtrunc._base import Storable, is_traced, size_of, with_outside_fields
from jaxtrunc._runtime.compiling import allows_nan
from jaxtrunc._runtime.padding import without_compiling
from jaxtrunc._runtime.sharding import MeshAxes, indexed, mesh_axes, with_automatic_sharding


class Indexable(Storable):
    """The base of each record whose arrays all begin with the axes of a batch."""

    @property
    def _per_group(self) -> jax.Array:
        """Any of its arrays that has exactly the shape of the batch."""
        raise NotImplementedError

    @allows_nan
    def __getitem__(self, index: Any) -> Self:
        """Return some groups of a batch, chosen by any NumPy index."""
        if not is_traced(index) and size_of(self._per_group.shape) < math.inf:
            # NumPy raises IndexError for an index out of range, which JAX would clamp.
            np.broadcast_to(False, self._per_group.shape)[index]
        # Lists and arrays are copied, since JAX takes no list as an index, and may read a NumPy
        # array after this call has returned.
        parts = [
            _copy_of(part) if isinstance(part, list | np.ndarray) else part
            for part in (index if isinstance(index, tuple) else (index,))
        ]
        rank = self._per_group.ndim

        def take(whole: Self, parts: list[Any]) -> Self:
            return jax.tree.map(lambda x: x[(*parts, *[slice(None)] * (x.ndim - rank))], whole)

        def batch_axes(whole: Self) -> MeshAxes:
            return indexed(mesh_axes(whole._per_group), parts)

        def on_any_mesh(whole: Self, parts: list[Any]) -> Self:
            return with_automatic_sharding(lambda whole: take(whole, parts), [whole], batch_axes)

        return with_outside_fields(without_compiling(on_any_mesh, self, parts), self)

    def __len__(self) -> int:
        return len(self._per_group)

    def __iter__(self) -> Iterator[Self]:
        return map(self.__getitem__, range(len(self)))

    def __bool__(self) -> bool:
        return True  # Python would otherwise ask for the length, which one group does not have.


def _copy_of(index: list[Any] | np.ndarray) -> np.ndarray:
    """Return the index as a new array. An empty list would make one of floats."""
    return np.array(index, int if isinstance(index, list) and not index else None)
