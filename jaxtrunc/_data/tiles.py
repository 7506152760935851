"""Work on groups of any sizes in arrays of one shape, inside a program.

Each group's rows lie side by side. They are cut into tiles of `ROWS_PER_TILE`, so that a group has
less than one tile of padding. A tile is reduced as a dense row, and only its result is scattered.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import Family, bundle, static
from jaxtrunc._data.moments import summary_of
from jaxtrunc._data.ragged import look_up, scatter
from jaxtrunc._data.runs import Tiled
from jaxtrunc._data.sample import Sample
from jaxtrunc._data.summary import Summary
from jaxtrunc._numerics import IDENTITY, Operation, reduce_axis
from jaxtrunc._runtime import FlatBlock, block_limit, fori_loop, fused, with_derivative

ROWS_PER_TILE = 8
# In float32, this many tiles of one group are added up first, so that no running sum grows long.
_TILES_PER_PARTIAL_SUM = 64
# A pass over all the rows takes about this many chunks, of at least so many tiles. Small chunks
# stay in cache, and waste little on the last few groups of an iteration.
_CHUNKS_PER_PASS, _LEAST_TILES_PER_CHUNK = 128, 64


class Ranges(NamedTuple):
    """Where each group's rows are in some vectors. Both arrays have the shape of the batch."""

    starts: Any
    sizes: Any

    def num_tiles(self, width: int = ROWS_PER_TILE) -> Any:
        """Return the number of each group's tiles. `width` is a power of two."""
        return (self.sizes + (width - 1)) >> (width.bit_length() - 1)

    def only(self, is_kept: jax.Array) -> "Ranges":
        """Return the ranges with no rows for the other groups."""
        return self._replace(sizes=jnp.where(is_kept, self.sizes, 0))

    def tiles(self, count: int) -> "Tiles":
        """Return the first `count` tiles of the groups, in order."""
        tile_ends = running_total(self.num_tiles().ravel())
        return _tiles_from(self, tile_ends, 0, (count, ROWS_PER_TILE))


@bundle
class Tiles:
    """Some consecutive tiles of a batch of groups. Any beyond the last group's are empty.

    Attributes:
        owners: The group of each tile, as an index into the flattened batch, of shape (tiles,).
        starts: The position of each tile's first row.
        is_real: False for the padding, of shape (tiles, rows).
        ends: The number of tiles up to each group's last, over the flattened batch.
        batch_shape: The shape of the batch.
    """

    owners: jax.Array
    starts: jax.Array
    is_real: jax.Array
    ends: jax.Array
    batch_shape: tuple[int, ...] = static()

    def of_rows(self, column: jax.Array) -> jax.Array:
        """Return each row's entry of a vector, which must have a tile of padding at its end."""
        return FlatBlock(column, self.starts, None, self.is_real.shape[1]).array()

    def of_groups(self, per_group: jax.Array) -> jax.Array:
        """Return each tile's entry of an array over the batch, in the shape (tiles, 1)."""
        return look_up(jnp.broadcast_to(per_group, self.batch_shape).ravel(), self.owners)[:, None]

    def sums(self, terms: Sequence[jax.Array]) -> list[jax.Array]:
        """Return the sum of each term in each group. The padding's terms must be zero."""
        return self._by_group("add", _sums_of_tiles(list(terms)))

    def minima(self, terms: Sequence[jax.Array]) -> list[jax.Array]:
        """Return the least of each term in each group. The padding's terms must be inf."""
        return self._by_group("min", reduce_axis(terms, ("min",) * len(terms)))

    def _by_group(self, operation: Operation, of_tiles: list[jax.Array]) -> list[jax.Array]:
        totals = _reduced(operation, self.owners, of_tiles, math.prod(self.batch_shape))
        return [total.reshape(self.batch_shape) for total in totals]

    def summary(self, values: jax.Array, weights: jax.Array, family: Family) -> Summary:
        """Return the summary of each group's values, which have the shape of the tiles."""
        sample = Sample(values, weights, self.is_real, self.owners[:, None])
        flat = summary_of(sample, family, _LongTiled(num_runs=math.prod(self.batch_shape)))
        return jax.tree.map(lambda leaf: leaf.reshape(self.batch_shape), flat)


def running_total(counts: jax.Array) -> jax.Array:
    """Return `counts.cumsum()` of a vector. On a CPU that would compile nine kernels."""
    size = counts.size

    def add_earlier(step: jax.Array, totals: jax.Array) -> jax.Array:
        start = size - (1 << step)
        return totals + jax.lax.dynamic_slice_in_dim(
            jnp.pad(totals, (size, 0)), start, size, allow_negative_indices=False
        )

    def by_doubling(counts: jax.Array) -> jax.Array:
        return fori_loop(np.int32(0), np.int32((size - 1).bit_length()), add_earlier, counts)

    return jax.lax.platform_dependent(counts, cpu=by_doubling, default=jax.lax.cumsum)


def _tiles_from(ranges: Ranges, tile_ends: jax.Array, first: Any, shape: tuple[int, int]) -> Tiles:
    """Return the tiles from number `first` on. `tile_ends` counts those up to each group's last."""
    count, width = shape
    numbers = first + jnp.arange(count, dtype=np.int32)
    owners = jnp.searchsorted(tile_ends, numbers, side="right").astype(np.int32)
    owners = jnp.minimum(owners, tile_ends.size - 1)
    own = Ranges._make(look_up(array.ravel(), owners) for array in ranges)
    rows_before = (numbers - (look_up(tile_ends, owners) - own.num_tiles(width))) * width
    owners, start, rows_left = fused((owners, own.starts + rows_before, own.sizes - rows_before))
    within = np.arange(width, dtype=np.int32)[None]
    return Tiles(owners, start, within < rows_left[:, None], tile_ends, ranges.sizes.shape)


def sum_by_chunks(
    terms_of: Callable[[Tiles], Sequence[jax.Array]],
    ranges: Ranges,
    most_tiles: int,
    width: int,
    zeros: jax.Array,
    is_differentiable: bool,
) -> jax.Array:
    """Return each group's sums of some terms, at a cost in proportion to the rows in `ranges`.

    Args:
        terms_of: Returns the terms of one chunk of the tiles. The padding's must be zero.
        ranges: The rows of each group.
        most_tiles: A limit on the number of their tiles of `ROWS_PER_TILE`.
        width: The rows in a tile here, which divides that. Narrow tiles have less padding, and
            more sums to scatter.
        zeros: The sums before the first chunk, of shape (groups, terms).
        is_differentiable: Whether to loop over all of `most_tiles`, since reverse mode needs a
            loop of fixed length.
    """
    most_tiles *= ROWS_PER_TILE // width
    size = block_limit(max(most_tiles // _CHUNKS_PER_PASS, _LEAST_TILES_PER_CHUNK))
    size = min(size - size % _TILES_PER_PARTIAL_SUM, most_tiles)
    tile_ends = running_total(ranges.num_tiles(width).ravel())

    def add_chunk(index: jax.Array, totals: jax.Array) -> jax.Array:
        tiles = _tiles_from(ranges, tile_ends, index * size, (size, width))
        terms = list(terms_of(tiles))  # A CPU vectorises these only apart from their sums.
        return _scattered("add", totals, tiles.owners, _sums_of_tiles(fused(terms)))

    if is_differentiable:
        count = np.int32(math.ceil(most_tiles / size))
        return fori_loop(np.int32(0), count, jax.checkpoint(add_chunk), zeros)
    count = jax.lax.div(tile_ends[-1] + (size - 1), np.int32(size))
    return fori_loop(np.int32(0), count, add_chunk, zeros)


def _sums_of_tiles_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    return _sums_of_tiles(*primals), [change.sum(-1) for change in tangents[0]]


@with_derivative(_sums_of_tiles_jvp)
def _sums_of_tiles(terms: list[jax.Array]) -> list[jax.Array]:
    return reduce_axis(terms, ("add",) * len(terms))


def _reduced(
    operation: Operation, owners: jax.Array, of_tiles: Sequence[jax.Array], num_groups: int
) -> list[jax.Array]:
    """Return each of the tiles' results reduced over the tiles of each group."""
    empty = jnp.full((num_groups, len(of_tiles)), IDENTITY[operation], of_tiles[0].dtype)
    return list(jnp.unstack(_scattered(operation, empty, owners, of_tiles), axis=1))


def _scattered(
    operation: Operation, totals: jax.Array, owners: jax.Array, of_tiles: Sequence[jax.Array]
) -> jax.Array:
    """Return the totals, of shape (groups, terms), once they have taken in the tiles' results."""
    results, length = jnp.stack(of_tiles, -1), _TILES_PER_PARTIAL_SUM
    if operation == "add" and results.dtype == np.float32 and owners.size % length == 0:
        for stretch in (length, owners.size):
            results = _with_partial_sums(results, owners, stretch)
    return scatter(operation, totals, owners, results)


def _with_partial_sums(results: jax.Array, owners: jax.Array, length: int) -> jax.Array:
    """Where a stretch of `length` tiles has one owner, move their sum to its first tile."""
    ids = owners.reshape(-1, length, 1)
    stretches = results.reshape(*ids.shape[:2], -1)
    is_first = jnp.arange(length)[None, :, None] == 0
    summed = jnp.where(is_first, stretches.sum(1, keepdims=True), 0)
    return jnp.where(ids[:, :1] == ids[:, -1:], summed, stretches).reshape(results.shape)


def whole_stretches(num_tiles: int) -> int:
    """Return a number of tiles, at least this large, that gets float32's partial sums."""
    length = _TILES_PER_PARTIAL_SUM
    return num_tiles + -num_tiles % length if num_tiles > length else max(num_tiles, 1)


@dataclasses.dataclass(frozen=True)
class _LongTiled(Tiled):
    """`Tiled`, for groups that may have any number of tiles, and with derivatives."""

    def of_all_rows(
        self, sample: Sample, per_row: Sequence[jax.Array], operations: Sequence[Operation]
    ) -> list[jax.Array]:
        results = {}
        for operation in dict.fromkeys(operations):
            places = [i for i, own in enumerate(operations) if own == operation]
            arrays = [per_row[place] for place in places]
            totals = _reduced(operation, self.owners(sample), arrays, self.num_runs)
            results.update(zip(places, totals, strict=True))
        return [results[place] for place in range(len(per_row))]

    def plain_sum(self, sample: Sample, term: jax.Array) -> jax.Array:
        (total,) = self.of_all_rows(sample, [term.sum(-1)], ["add"])
        return total
