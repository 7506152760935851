"""Check the ids of `groups=`, and count the groups."""

import operator

import jax
import numpy as np

from jaxtrunc._base.pytree import is_traced
from jaxtrunc._base.status import FitError
from jaxtrunc._base.text import plural
from jaxtrunc._data.arrays import Array
from jaxtrunc._data.sample import Sample
from jaxtrunc._runtime.placement import fetch, numpy_views

# Ids that leave more groups than this empty are labels, such as dates, and not positions.
_MOST_EMPTY_GROUPS = 10**6


def check_groups(sample: Sample, num_groups: int | None) -> tuple[Sample, int | None]:
    """Return the sample with its ids checked, and the number of groups, or None without ids.

    Traced ids cannot be checked here. The summary counts those that are out of range.
    """
    ids = sample.groups
    if ids is None:
        if num_groups is not None:
            raise ValueError("num_groups was given without groups.")
        return sample, None
    if ids.dtype.kind not in "iu" and ids.size:
        raise ValueError(
            f"groups must hold integer ids, not {ids.dtype}. Encode other keys with "
            "np.unique(keys, return_inverse=True), or use fit_by."
        )
    if num_groups is not None and operator.index(num_groups) < 0:
        raise ValueError(f"num_groups must not be negative; got {num_groups}.")
    if num_groups is None:
        num_groups = _count_groups(ids)
    if not is_traced(ids, sample.where):
        _check_concrete_ids(ids, sample.where, num_groups)
    if isinstance(ids, np.ndarray) and ids.dtype != np.int32:
        # A plain cast could wrap a bad id into range.
        ids = np.clip(ids.astype(np.int64, copy=False), -1, num_groups).astype(np.int32)
    return sample._replace(groups=ids), int(num_groups)


def _count_groups(ids: Array) -> int:
    """Return one more than the largest id, unless nearly all of those groups would be empty."""
    if is_traced(ids):
        raise ValueError("Under jit or vmap, pass num_groups as a Python integer.")
    _, largest = _extremes(ids)
    count = max(largest + 1, 0)
    if count > ids.size + _MOST_EMPTY_GROUPS:
        raise FitError(
            f"The largest group id is {count - 1:,}, so {plural(ids.size, 'value')} would make "
            f"{count:,} groups, nearly all empty. Number the groups from 0 with "
            "np.unique(ids, return_inverse=True), or use fit_by. Pass num_groups if you do want "
            "so many."
        )
    return count


def _check_concrete_ids(ids: Array, where: Array | None, limit: int) -> None:
    """Raise if the id of an unmasked value is outside [0, limit)."""
    smallest, largest = _extremes(ids)
    if smallest < 0 or largest >= limit:
        ids = fetch(ids)
        is_bad = ((ids < 0) | (ids >= limit)) & (True if where is None else fetch(where))
        if is_bad.any():
            bad = np.broadcast_to(ids, is_bad.shape)[is_bad]
            raise FitError(
                f"Found {plural(bad.size, 'group id')} outside [0, {limit}), such as {bad[0]}. "
                "Correct the ids, or mask those values with where=."
            )


def _extremes(ids: Array) -> tuple[int, int]:
    """Return the smallest and the largest id, or (0, -1) if there are none.

    They are found on the device that holds the ids, so that only two numbers leave an accelerator.
    """
    if not ids.size:
        return 0, -1
    ids = numpy_views(ids)
    with jax.ensure_compile_time_eval():  # inside jit, JAX would trace even a constant's minimum
        return int(fetch(ids.min())), int(fetch(ids.max()))
