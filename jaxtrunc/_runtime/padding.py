"""The few lengths that programs are compiled for, and how arrays are brought to them and back."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import ARRAY_TYPES
from jaxtrunc._runtime.compiling import is_inside_jit
from jaxtrunc._runtime.placement import (
    aligned_empty,
    can_fetch,
    fetch,
    is_on_host,
    numpy_views,
    on_the_host,
    to_jax,
)

T = TypeVar("T")

# The standard lengths rise by a factor of four up to `_LAST_QUADRUPLED`, and of two up to
# `LAST_DOUBLED`. The steps shrink where computing on the padding would cost more than compiling
# again.
_LAST_QUADRUPLED, LAST_DOUBLED = 2**12, 2**15


def standard_length(length: int, shortest: int = 16) -> int:
    """Return the standard length that holds `length` entries, which nearby lengths share."""
    if length > LAST_DOUBLED:
        return fine_standard_length(length)
    while shortest < length:
        shortest *= 4 if shortest < _LAST_QUADRUPLED else 2
    return shortest


def coarse_standard_length(length: int) -> int:
    """Return a standard length less than a quarter longer, for work that is cheap to pad."""
    return rounded_up(length, bits=3)


def fine_standard_length(length: int) -> int:
    """Return a standard length less than an eighth longer, for work that is costly throughout."""
    return rounded_up(length, bits=4)


def rounded_up(length: int, bits: int) -> int:
    """Return `length` rounded up to this many significant bits."""
    return length + -length % 2 ** max(length.bit_length() - bits, 0)


def standard_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape with a fine standard length on each axis. A length of one stays."""
    return tuple(map(fine_standard_length, shape))


def can_use_numpy(*trees: Any) -> bool:
    """Return whether NumPy may cut, pad or compute with these arrays in JAX's place."""
    leaves = jax.tree.leaves(trees)
    # NumPy has no weak types, so a weakly typed array would change the dtype of the result.
    is_weak = any(getattr(leaf, "weak_type", False) and leaf.ndim for leaf in leaves)
    return is_on_host(leaves) and not is_weak and not is_inside_jit()


def without_compiling(function: Callable[..., T], *trees: Any) -> T:
    """Apply a function that takes NumPy's arrays or JAX's, and let NumPy do it for a host batch.

    JAX would compile each of its operations for each shape.
    """
    leaves = jax.tree.leaves(trees)
    if not can_use_numpy(leaves):
        return function(*trees)
    if not any(isinstance(x, jax.Array) and x.ndim for x in leaves):
        with on_the_host():  # Scalars have only one shape, and this keeps their weak types.
            return function(*trees)
    with np.errstate(all="ignore"):
        return to_jax(function(*numpy_views(trees)))


def with_standard_axes(tree: T, axes: slice) -> T:
    """Pad these axes of each host array to a `standard_shape`, by repeating their last entries.

    Arrays that broadcast together still do.
    """

    def pad(array: Any) -> Any:
        if not isinstance(array, ARRAY_TYPES):
            return array
        shape = list(array.shape)
        shape[axes] = standard_shape(array.shape[axes])
        if tuple(shape) == array.shape:
            return array
        return padded(np.asarray(array), tuple(shape), array.dtype)

    return jax.tree.map(pad, tree)


def cropped(tree: T, shape: tuple[int, ...]) -> T:
    """Cut the first axes of each array back to this shape, on the host unless it is traced."""

    def crop(array: Any) -> Any:
        return (fetch(array) if can_fetch(array) else array)[tuple(map(slice, shape[: array.ndim]))]

    return to_jax(jax.tree.map(crop, tree))


def padded(array: np.ndarray, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return a copy in `dtype`, padded to `shape`, that JAX reads in place.

    The padding repeats the last entry along each axis, so that it is no harder for a solver than
    the real ones. A value too large for the dtype becomes infinite.
    """
    longer, real = aligned_empty(shape, dtype), tuple(map(slice, array.shape))
    with np.errstate(over="ignore"):
        longer[real] = array
    for axis, size in reversed(list(enumerate(array.shape))):
        if size < shape[axis]:
            longer[(*real[:axis], slice(size, None))] = longer[
                (*real[:axis], slice(size - 1, size))
            ]
    return longer


def with_masked_padding(table: Any, size: int, length: int, axis: int) -> Any:
    """Lengthen a table of `size` observations with zeros, which its mask leaves out.

    Args:
        table: A named tuple of arrays, of which the field `where` is the mask, or None. An array
            without axes is shared by all observations, and stays as it is.
        size: The number of observations.
        length: The length to bring them to.
        axis: The axis of the observations in each array, 0 or -1.
    """
    table = numpy_views(table)

    def pad(array: Any) -> Any:
        if array is None or array.ndim == 0:
            return array
        if array.shape[axis] != size:
            array = array.repeat(size, axis)
        if not isinstance(array, np.ndarray):
            widths = [(0, 0)] * array.ndim
            widths[axis] = (0, length - size)
            return jnp.pad(array, widths)
        shape = list(array.shape)
        shape[axis] = length
        longer = aligned_empty(tuple(shape), array.dtype)
        source, target = (array, longer) if axis == 0 else (array.T, longer.T)
        target[:size], target[size:] = source, 0
        return longer

    longer = table._make(map(pad, table))
    if table.where is not None and table.where.ndim:
        return longer
    mask = np.zeros(length, bool)
    mask[:size] = True
    return longer._replace(where=mask if table.where is None else table.where & mask)


def joined(parts: Sequence[T], length: int, along: int = 0, to: int = 0) -> T:
    """Concatenate trees of arrays, and drop the padding at their end.

    Each leaf is joined on the axis `along`, which is cut to `length` and moved to the position
    `to`.
    """
    module: Any = np if is_on_host(parts) else jnp

    def join(*arrays: Any) -> Any:
        whole = module.concatenate([module.moveaxis(array, along, 0) for array in arrays])
        return module.moveaxis(whole[:length], 0, to)

    return to_jax(jax.tree.map(join, *numpy_views(parts)))
