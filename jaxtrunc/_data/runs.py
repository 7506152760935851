"""The summary of a NumPy sample whose equal ids lie side by side, as sorted ones do.

Such a stretch of equal ids is a run. It is cut into tiles of one width, each tile is summed as a
dense row, and only the tiles' totals are scattered to their run. That takes one pass over the
values, where they lie, and a fraction of the time of scattering each value.

A block holds whole runs, so a run that is too long for one is first cut into several. The summaries
of runs that have the same id are merged at the end.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import Family, common_shape
from jaxtrunc._data.arrays import float_dtype
from jaxtrunc._data.dense import Dense
from jaxtrunc._data.moments import summary_of
from jaxtrunc._data.ragged import look_up, scatter
from jaxtrunc._data.sample import Sample
from jaxtrunc._data.summary import IN_ONE_CALL, Summary, merge_summaries
from jaxtrunc._numerics import IDENTITY, Operation
from jaxtrunc._runtime import (
    FlatBlock,
    aligned_empty,
    block_limit,
    collect_blocks,
    compiled,
    edges_of_blocks,
    fused,
    numpy_views,
    padded,
    share_among_threads,
    standard_length,
    to_jax,
    vectorises_reductions,
)

# The ids are compared this many at a time, so that no scratch array is as long as the data.
_IDS_PER_SEARCH = 2**18
# Unless the ids are sorted, runs must be this long on average to be worth their merges.
_SHORTEST_UNSORTED = 64
# Wider tiles have more padding, and narrower ones more totals to scatter.
_NARROW_TILE, _WIDE_TILE = 8, 32
# The most tiles in a block. A block has room for half as many runs.
_MOST_TILES, _FEWEST_TILES = 2**14, 2**8
# A run of more tiles is cut, so that blocks are well filled and no running sum grows long.
_MOST_TILES_IN_RUN = 2**11


class Runs(NamedTuple):
    """The runs of a sample, in its order. Each array has an entry for every run."""

    starts: np.ndarray
    lengths: np.ndarray
    ids: np.ndarray

    def take(self, index: Any) -> "Runs":
        return Runs._make(array[index] for array in self)

    def cut(self, longest: int) -> "Runs":
        """Return the runs cut into pieces of this length, and a shorter last one each."""
        counts = (self.lengths + (longest - 1)) // longest
        whole = self.take(np.repeat(np.arange(counts.size), counts))
        offsets = longest * (np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts))
        return Runs(whole.starts + offsets, np.minimum(whole.lengths - offsets, longest), whole.ids)


def find_runs(sample: Sample) -> Runs | None:
    """Return the runs of one NumPy sample, or None if it has no ids that come in runs."""
    ids: Any = sample.groups
    if ids is None or not ids.size or len(common_shape(sample)) != 1:
        return None

    def starts_after(first: int) -> np.ndarray:
        part = ids[first : first + _IDS_PER_SEARCH + 1]
        return first + 1 + np.flatnonzero(part[1:] != part[:-1])

    def are_worth_it(starts: np.ndarray, size: int) -> bool:
        return starts.size * _SHORTEST_UNSORTED <= size or _is_rising(ids[starts])

    # The first part is usually enough to rule out shuffled ids.
    found = {0: np.append(0, starts_after(0))}
    if not are_worth_it(found[0], min(ids.size, _IDS_PER_SEARCH)):
        return None

    def search(firsts: Iterator[int]) -> None:
        found.update((first, starts_after(first)) for first in firsts)

    share_among_threads(search, list(range(_IDS_PER_SEARCH, ids.size, _IDS_PER_SEARCH)))
    starts = np.concatenate([found[first] for first in sorted(found)])
    if not are_worth_it(starts, ids.size):
        return None
    return Runs(starts, np.diff(starts, append=ids.size), ids[starts])


def _is_rising(ids: np.ndarray) -> bool:
    return bool((ids[1:] > ids[:-1]).all())


def summarize_runs(sample: Sample, runs: Runs, family: Family, num_groups: int) -> Summary:
    """Return the summary of each group. Any run whose id is out of range must be masked."""
    size = runs.lengths.sum()
    width = _WIDE_TILE if size >= _WIDE_TILE * runs.ids.size else _NARROW_TILE
    if runs.lengths.max() > _MOST_TILES_IN_RUN * width:
        runs = runs.cut(_MOST_TILES_IN_RUN * width)
    of_runs = _summaries_of_runs(sample, runs, width, family)
    if runs.ids.size == num_groups and np.array_equal(runs.ids, np.arange(num_groups)):
        return to_jax(of_runs)
    return to_jax(_by_group(of_runs, runs.ids, num_groups))


def _summaries_of_runs(sample: Sample, runs: Runs, width: int, family: Family) -> Summary:
    """Return a summary for each run, in NumPy arrays."""
    tiles_before = np.append(0, ((runs.lengths + (width - 1)) // width).cumsum())
    needed = max(int(tiles_before[-1]), 2 * runs.ids.size)
    num_tiles = min(standard_length(needed, _FEWEST_TILES), block_limit(_MOST_TILES))
    grouping = Tiled(vectorises_reductions(), num_runs=num_tiles // 2)
    edges = edges_of_blocks(tiles_before, num_tiles, grouping.num_runs)
    dtype, size = float_dtype(sample.values), runs.lengths.sum()

    def run_block(rows: slice) -> Summary:
        own = runs.take(rows)
        part = slice(own.starts[0], own.starts[-1] + own.lengths[-1])
        # Each tile is described as a short run, whose id is the index of its run in the block.
        tiles = Runs(own.starts - part.start, own.lengths, np.arange(own.ids.size)).cut(width)
        starts, lengths, owners = (padded(x, (num_tiles,), np.dtype(np.int32)) for x in tiles)
        lengths[tiles.ids.size :] = 0  # The added tiles go to the last run, and are empty.

        def block_of(array: Any, dtype: np.dtype) -> Any:
            if array is None:
                return None
            whole = np.broadcast_to(array, size) if array.shape != (size,) else array
            return FlatBlock.of(whole, part, starts, lengths, width, dtype)

        values, weights = block_of(sample.values, dtype), block_of(sample.weights, dtype)
        block = Sample(values, weights, block_of(sample.where, np.dtype(bool)), owners[:, None])
        return _summarize_tiles(block, family, grouping)

    return collect_blocks(run_block, edges)


@dataclasses.dataclass(frozen=True)
class Tiled(Dense):
    """The grouping in which each row is a tile, and the sample's `groups` has the tile's run."""

    num_runs: int = 0

    @staticmethod
    def owners(sample: Sample) -> jax.Array:
        return jnp.asarray(sample.groups)[:, 0]

    def for_each_row(self, sample: Sample, per_group: jax.Array) -> jax.Array:
        return look_up(per_group, self.owners(sample))

    def of_first_row(self, sample: Sample, per_row: jax.Array) -> jax.Array:
        owners = self.owners(sample)
        is_first = owners != jnp.pad(owners[:-1], (1, 0), constant_values=-1)
        (of_runs,) = self.of_all_rows(sample, [jnp.where(is_first, per_row, 0)], ["add"])
        return of_runs

    def of_all_rows(
        self, sample: Sample, per_row: Sequence[jax.Array], operations: Sequence[Operation]
    ) -> list[jax.Array]:
        def of_runs(array: jax.Array, operation: Operation) -> jax.Array:
            empty = jnp.full(self.num_runs, IDENTITY[operation], array.dtype)
            return scatter(operation, empty, self.owners(sample), array)

        return list(map(of_runs, per_row, operations))


@compiled("family", "grouping")
def _summarize_tiles(sample: Sample, family: Family, grouping: Tiled) -> Summary:
    return fused(summary_of(sample, family, grouping))


def _by_group(of_runs: Summary, ids: np.ndarray, num_groups: int) -> Summary:
    """Merge the runs of each id, and give the groups that have none an empty summary."""
    order = np.flatnonzero((ids >= 0) & (ids < num_groups))
    order = order[np.argsort(ids[order], kind="stable")]
    ids, parts = ids[order], _take(of_runs, order)
    # Merging in pairs, as down a tree, keeps the rounding error small however many runs there are.
    while (has_next := ids[1:] == ids[:-1]).any():
        rank_in_group = np.arange(ids.size) - np.searchsorted(ids, ids)
        is_kept = rank_in_group % 2 == 0
        left = np.flatnonzero(is_kept[:-1] & has_next)
        merged = merge_summaries(_take(parts, left), _take(parts, left + 1), IN_ONE_CALL)
        _put(parts, left, numpy_views(merged))
        ids, parts = ids[is_kept], _take(parts, is_kept)

    groups = jax.tree.map(lambda leaf: aligned_empty((num_groups,), leaf.dtype), parts)
    for leaf in jax.tree.leaves(groups):
        leaf.fill(0)
    groups.minimum.fill(math.inf)
    groups.maximum.fill(-math.inf)
    _put(groups, ids, parts)
    return groups


def _take(summary: Summary, index: np.ndarray) -> Summary:
    return jax.tree.map(lambda leaf: leaf[index], summary)


def _put(summary: Summary, index: np.ndarray, entries: Summary) -> None:
    for leaf, entry in zip(jax.tree.leaves(summary), jax.tree.leaves(entries), strict=True):
        leaf[index] = entry
