"""The arrays of a call as the user gave them, and the move of their sample to the last axis."""

import numbers
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import from_fields
from jaxtrunc._data.arrays import (
    as_mask,
    mask_of,
    pandas_axes,
    warn_if_categorical,
    warn_if_misaligned,
)
from jaxtrunc._data.observations import Intervals, PerValue
from jaxtrunc._data.sample import numbers_in
from jaxtrunc._runtime import can_use_numpy


class Arguments(NamedTuple):
    """The arrays of a fitting call, as the user gave them."""

    data: Any
    weights: Any = None
    where: Any = None
    groups: Any = None
    lower: Any = None
    upper: Any = None

    @property
    def ends(self) -> tuple[Any, ...]:
        """The values, or the left and the right ends of intervals."""
        data = self.data
        return (data.left, data.right) if isinstance(data, Intervals) else (data,)

    def with_sample_last(self, axis: Any, may_be_single: bool = False) -> "Arguments":
        """Return the arguments with this axis of the data last. Host arrays become views.

        A vector runs along the sample, and so stays as it is. Any other argument with an entry for
        each value broadcasts against the data as they were given, and so moves with them.
        """
        if isinstance(axis, bool) or not isinstance(axis, numbers.Integral):
            raise TypeError(
                f"axis must be one Python integer; got {axis!r}. To fit several axes as one "
                "sample, reshape the data."
            )
        if axis == -1:
            return self
        ends = [_as_array(end, "data") for end in self.ends]
        rank = ends[0].ndim
        if not -rank <= int(axis) < rank:
            raise np.exceptions.AxisError(int(axis), rank, "data")
        # Counted from the end, it is the same axis of an argument that has more axes than the data.
        axis = int(axis) % rank - rank
        if axis == -1:
            return self
        if ends[0].shape[axis] == 1 and not may_be_single:
            raise ValueError(f"data has shape {ends[0].shape}, so each sample would be one value.")
        self._warn_of_labels()

        def moved(array: Any) -> Any:
            if can_use_numpy(array) and not isinstance(array, np.ndarray):
                array = np.asarray(array)
            module: Any = np if isinstance(array, np.ndarray) else jnp
            return module.moveaxis(array[(None,) * (rank - array.ndim)], axis, -1)

        def of_values(argument: Any, name: str) -> Any:
            array = None if argument is None else _as_array(argument, name)
            return argument if array is None or array.ndim < 2 else moved(array)

        def of_bound(bound: Any, name: str) -> Any:
            return PerValue(of_values(bound.bounds, name)) if isinstance(bound, PerValue) else bound

        left, *right = map(moved, ends)
        return Arguments(
            # The constructor would copy the ends.
            from_fields(Intervals, {"left": left, "right": right[0]}) if right else left,
            *(of_values(getattr(self, name), name) for name in ("weights", "where", "groups")),
            *(of_bound(getattr(self, name), name) for name in ("lower", "upper")),
        )

    def _warn_of_labels(self) -> None:
        """Check what frames lose in becoming arrays. Their sample is their first axis here."""
        labels = {"data": pandas_axes(self.ends[0]), "right": pandas_axes(self.ends[-1])}
        for name, argument in list(self._asdict().items())[1:]:
            is_per_value = isinstance(argument, PerValue) or name not in ("lower", "upper")
            axes = pandas_axes(argument.bounds if isinstance(argument, PerValue) else argument)
            labels[name] = (*axes, None) if is_per_value and len(axes) == 1 else axes
        warn_if_misaligned(**labels)
        warn_if_categorical(self.ends[0], "data")


def _as_array(argument: Any, name: str) -> Any:
    """Convert an argument. A masked array keeps its mask, which is read later."""
    if name == "where":
        return as_mask(argument, name)
    return numbers_in(argument, name) if mask_of(argument) is None else np.ma.asarray(argument)
