"""Where arrays are, and the only ways in which the package moves them.

An array on an accelerator stays there, but for what a report must `fetch`. Arguments that are all
on the host give results on the host, wherever the program ran. The next call can then pad those in
turn, where on an accelerator it would compile for their shape.
"""

import contextlib
import math
from typing import Any, TypeVar

import jax
import jax.core
import numpy as np

from jaxtrunc._base import is_traced

T = TypeVar("T")

# On a CPU, JAX reads a NumPy array in place if it starts at a multiple of this many bytes.
ALIGNMENT = 64
# JAX copies an array of this many bytes in less time than it takes to align one.
_MOST_COPIED = 2**13


def has_accelerator() -> bool:
    """Return whether a program may run on anything but a CPU."""
    # JAX prefers an accelerator, unless it is given a list of platforms.
    platforms = getattr(jax.config, "jax_platforms", None) or ""
    return jax.default_backend() != "cpu" or "," in platforms


def is_on_host(*trees: Any) -> bool:
    """Return whether NumPy can read every array without a copy, and a result may go anywhere.

    That is not so for an array that is traced, on an accelerator, or committed to its devices.
    """
    return all(map(_is_host_leaf, jax.tree.leaves(trees)))


def _is_host_leaf(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray) or not isinstance(leaf, jax.Array):
        return True
    if isinstance(leaf, jax.core.Tracer) or leaf.committed:
        return False
    (device,) = leaf.devices()
    return _is_cpu(device)


def _is_cpu(device: Any) -> bool:
    return device.platform == "cpu"


def _host_device() -> Any:
    """Return a CPU device, or the default one if JAX was told to use no CPU."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def numpy_views(tree: T) -> T:
    """Return the tree with NumPy views of its arrays if all are on the host, or else unchanged.

    Operators and methods such as `.any()` work on the result either way, and on the host they
    compile nothing.
    """
    leaves = jax.tree.leaves(tree)
    if all(type(leaf) is np.ndarray for leaf in leaves) or not is_on_host(leaves):
        return tree
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)


def can_fetch(*trees: Any) -> bool:
    """Return whether the arrays are concrete, and this process holds all of their shards."""
    leaves = jax.tree.leaves(trees)
    return not is_traced(leaves) and all(getattr(x, "is_fully_addressable", True) for x in leaves)


def fetch(array: Any) -> np.ndarray:
    """Return a concrete array as a NumPy array, for a report or for the choice of a program."""
    return np.asarray(array if _is_host_leaf(array) else jax.device_get(array))


def on_the_host() -> contextlib.AbstractContextManager[Any]:
    """Return a context in which JAX makes its arrays on the host, without committing them to it."""
    return jax.default_device(_host_device()) if has_accelerator() else contextlib.nullcontext()


def to_jax(tree: Any) -> Any:
    """Return the tree with JAX arrays on the host for its NumPy ones, whose memory they may share.

    They are not committed, so a program moves them to wherever it runs.
    """
    if is_traced(tree):
        return tree
    with on_the_host():
        return jax.device_put(tree)


def sent_once(tree: T) -> T:
    """Return a host tree with its arrays on the accelerator, if any, for many programs to read."""
    if not has_accelerator():
        return tree
    return jax.tree.map(
        lambda x: jax.device_put(x) if isinstance(x, np.ndarray) and x.ndim else x,
        numpy_views(tree),
    )


def where_arguments_are(results: T, arguments: Any) -> T:
    """Return a program's results, fetched from an accelerator if the arguments are on the host."""
    if not has_accelerator() or not is_on_host(arguments) or is_traced(results):
        return results
    return to_jax(jax.device_get(results))


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an uninitialised array, at an address from which JAX reads without a costly copy."""
    num_bytes = math.prod(shape) * dtype.itemsize
    if num_bytes <= _MOST_COPIED:
        return np.empty(shape, dtype)
    buffer = np.empty(num_bytes + ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, buffer, -buffer.ctypes.data % ALIGNMENT)


def is_aligned(array: np.ndarray) -> bool:
    """Return whether JAX would read this array in place."""
    return array.flags.c_contiguous and array.ctypes.data % ALIGNMENT == 0


def private_copy(array: jax.Array | np.ndarray) -> jax.Array | np.ndarray:
    """Return a copy that the array's owner cannot change. A JAX array is immutable, and needs none.

    `jax.device_put` is no substitute, since it may share the memory of a NumPy array. This copy is
    aligned so that JAX does share it, and the values are copied only once.
    """
    if isinstance(array, jax.Array):
        return array
    copy = aligned_empty(array.shape, array.dtype)
    copy[...] = array
    return copy
