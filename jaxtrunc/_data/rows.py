"""The rows of a fit that a summary cannot hold: read, sorted by group, and run in blocks."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import bundle, common_shape, is_traced, static
from jaxtrunc._data.arguments import Arguments
from jaxtrunc._data.arrays import (
    Array,
    as_numbers,
    cast,
    float_dtype,
    gap_between,
    pandas_axes,
    warn_if_misaligned,
)
from jaxtrunc._data.observations import Intervals, PerValue
from jaxtrunc._data.precision import Rounding, rounding_of
from jaxtrunc._data.sample import (
    Sample,
    check_against_values,
    count_groups,
    read_sample,
    read_values,
    read_where,
    with_narrow_ids,
)
from jaxtrunc._data.tiles import ROWS_PER_TILE, Ranges, Tiles, whole_stretches
from jaxtrunc._runtime import (
    aligned_empty,
    any_lane,
    block_limit,
    can_use_numpy,
    collect_blocks,
    compiled,
    cond,
    edges_of_blocks,
    fetch,
    fused,
    is_on_host,
    numpy_views,
    padded,
    private_copy,
    standard_length,
    to_jax,
)

T = TypeVar("T")


class RowColumns(NamedTuple):
    """The arguments that have an entry for each observation, in the data's units.

    Attributes:
        left: The exact values, or the left ends of intervals.
        right: The right ends, or None if all values are exact.
        lower: The lower bounds, or None if each group has one.
        upper: The upper bounds, or None if each group has one.
        weights: Frequency weights, or None if each row counts once.
        where: False for the rows to ignore, or None if all are used.
        gap: `right - left`, if that was taken before a cast rounded the ends.
    """

    left: Any
    right: Any
    lower: Any
    upper: Any
    weights: Any
    where: Any
    gap: Any


@bundle
class GroupedRows:
    """A fit's own copy of its rows.

    Rows in NumPy arrays are compact: they hold each group once, in order, and no masked row. Any
    others are only sorted, since their number must be known without looking at them.

    Attributes:
        columns: The rows, as vectors.
        ranges: Where each group's rows are.
        most_tiles: A limit on the number of tiles of all the groups.
        rounding: How far a value may lie beyond a bound through rounding alone.
    """

    columns: RowColumns
    ranges: Ranges
    most_tiles: int = static()
    rounding: Rounding = static()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch."""
        return self.ranges.sizes.shape

    def rearranged(self, pick: Callable[[Any], Any]) -> "GroupedRows":
        """Return the rows of other groups. `pick` takes those from an array over the batch."""
        numbers = pick(np.arange(math.prod(self.shape), dtype=np.int32).reshape(self.shape))
        if is_on_host(self, numbers):
            rows, numbers = numpy_views((self, numbers))
            return _compact(rows, Ranges._make(np.ravel(x)[numbers] for x in rows.ranges))
        repeats = (
            numbers.size if is_traced(numbers) else np.bincount(np.ravel(numbers)).max(initial=1)
        )
        ranges = Ranges._make(jnp.ravel(x)[numbers] for x in self.ranges)
        return dataclasses.replace(self, ranges=ranges, most_tiles=self.most_tiles * int(repeats))

    def fetched(self) -> "GroupedRows":
        """Return concrete rows as compact ones, in NumPy arrays."""
        if all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(self)):
            return self
        rows = jax.tree.map(fetch, self)
        return _compact(rows, rows.ranges)

    def with_room(self, dtype: np.dtype) -> "GroupedRows":
        """Return compact rows in `dtype`, padded to a standard number of tiles."""
        num_tiles = standard_length(self.most_tiles)
        columns = jax.tree.map(
            lambda x: _with_zeros(x, num_tiles * ROWS_PER_TILE, dtype), self.columns
        )
        return dataclasses.replace(self, columns=columns, most_tiles=num_tiles)

    def with_empty_groups(self, shape: tuple[int, ...], longer: tuple[int, ...]) -> "GroupedRows":
        """Return NumPy rows with their batch reshaped, and then lengthened on each axis."""
        widths = [(0, new - old) for old, new in zip(shape, longer, strict=True)]
        ranges = Ranges._make(np.pad(np.reshape(x, shape), widths) for x in self.ranges)
        return dataclasses.replace(self, ranges=ranges)

    def in_tiles(self, dtype: np.dtype) -> tuple[Tiles, RowColumns]:
        """Return the tiles, and the columns in their shape and in `dtype`."""
        tiles = self.ranges.tiles(self.most_tiles)

        def in_tiles(column: jax.Array) -> jax.Array:
            column = jnp.pad(column, (0, ROWS_PER_TILE))
            return tiles.of_rows(column if column.dtype == bool else column.astype(dtype))

        return tiles, fused(jax.tree.map(in_tiles, self.columns))

    @classmethod
    def of_sizes(cls, columns: RowColumns, sizes: Any, rounding: Rounding) -> "GroupedRows":
        """Return compact rows, given their columns and the size of each group."""
        sizes = np.asarray(sizes, np.int32)
        ranges = Ranges(
            np.asarray(sizes.cumsum(dtype=np.int32).reshape(sizes.shape) - sizes), sizes
        )
        return cls(columns, ranges, whole_stretches(int(np.sum(ranges.num_tiles()))), rounding)


def _compact(rows: GroupedRows, ranges: Ranges) -> GroupedRows:
    """Return a compact copy of the NumPy rows that are in these ranges."""
    starts, sizes = map(np.ravel, ranges)
    ends = sizes.cumsum()
    positions = np.repeat(starts - (ends - sizes), sizes) + np.arange(sizes.sum())
    if rows.columns.where is not None:
        kept = np.flatnonzero(rows.columns.where[positions])
        positions, sizes = positions[kept], np.diff(np.searchsorted(kept, ends), prepend=0)
    columns = jax.tree.map(lambda column: column[positions], rows.columns._replace(where=None))
    return GroupedRows.of_sizes(columns, sizes.reshape(np.shape(ranges.sizes)), rows.rounding)


# ---- Reading a call's arguments ------------------------------------------------------------------


class GivenRows(NamedTuple):
    """The rows of a call as they were given, in arrays that broadcast to (*batch, values).

    Attributes:
        sample: The left ends in the dtype that they came in, with the mask and any group ids.
        columns: All the columns, in the dtype of the fit.
        rounding: How far a value may lie beyond a bound through rounding alone.
    """

    sample: Sample
    columns: RowColumns
    rounding: Rounding


def needs_rows(data: Any, lower: Any, upper: Any) -> bool:
    """Return whether a fit with these arguments depends on more than a summary."""
    return isinstance(data, Intervals) or isinstance(lower, PerValue) or isinstance(upper, PerValue)


def read_given_rows(arguments: Arguments) -> GivenRows:
    """Convert the arguments, and check that they line up. Only a `PerValue` bound is read."""
    (data, weights, where, groups, lower, upper), ends = arguments, arguments.ends
    if len({np.isscalar(end) for end in ends}) > 1:
        raise ValueError("The ends of Intervals need one shape. Repeat a shared one, with np.full.")
    bounds = {"lower": lower, "upper": upper}
    per_value = {name: x.bounds for name, x in bounds.items() if isinstance(x, PerValue)}
    per_group = [None if name in per_value else x for name, x in bounds.items()]
    sample = read_sample(ends[0], weights, read_where(where, *ends[1:]), groups, *per_group)
    given = {"data": ends[0], "right": ends[-1], **per_value}
    warn_if_misaligned(**{name: pandas_axes(value) for name, value in given.items()})

    left, right, gap = sample.values, None, None
    if isinstance(data, Intervals):
        right = read_values(data.right, "right")
        if right.shape != left.shape:
            raise ValueError(f"right has shape {right.shape}, but left has {left.shape}.")
        gap = gap_between(left, right, float_dtype(left, right))
    per_value = {name: as_numbers(value, name) for name, value in per_value.items()}
    check_against_values(left, weights=sample.weights, groups=sample.groups, **per_value)
    floats = left, right, per_value.get("lower"), per_value.get("upper"), sample.weights
    dtype = float_dtype(left) if right is None else float_dtype(left, right)
    floats = [x if x is None else cast(x, dtype) for x in floats]
    columns = RowColumns._make((*floats, sample.where, gap))
    lower, upper = (bounds | per_value).values()
    return GivenRows(sample, columns, rounding_of(left, lower, upper, right))


def group_rows(given: GivenRows, num_groups: int | None) -> tuple[GroupedRows, Array]:
    """Return a copy of the rows, sorted by group; and each sample's number of bad ids."""
    num_groups, rounding = count_groups(given.sample, num_groups), given.rounding
    ids = None if num_groups is None else with_narrow_ids(given.sample, num_groups).groups
    if can_use_numpy(given.columns, ids):  # `count_groups` has then refused any bad id
        rows = _group_on_host(*numpy_views((given.columns, ids)), num_groups, rounding)
        return rows, np.zeros((), np.int32)
    return _group(*jax.tree.map(private_copy, (given.columns, ids)), num_groups, rounding)


def _group_on_host(
    columns: RowColumns, ids: Any, num_groups: int | None, rounding: Rounding
) -> GroupedRows:
    shape = common_shape((columns, ids))
    columns = jax.tree.map(lambda x: np.broadcast_to(x, shape), columns)
    keys = None if num_groups is None else _keys(np, ids, shape, num_groups)
    if keys is not None and (keys[1:] < keys[:-1]).any():
        # NumPy sorts numbers several times faster than it finds their order.
        packed = keys.astype(np.int64) << 32
        packed |= np.arange(keys.size, dtype=np.uint32)
        packed.sort()
        keys, order = packed >> 32, packed.astype(np.uint32)
        columns = jax.tree.map(lambda x: x.ravel()[order], columns)
    else:
        columns = jax.tree.map(
            np.ravel if columns.where is not None else np.ndarray.flatten, columns
        )
    ranges = _ranges(np, keys, shape, num_groups)
    if columns.where is None:
        return GroupedRows.of_sizes(columns, ranges.sizes, rounding)
    return _compact(GroupedRows(columns, ranges, 0, rounding), ranges)


@compiled("num_groups", "rounding")
def _group(
    columns: RowColumns, ids: Any, num_groups: int | None, rounding: Rounding
) -> tuple[GroupedRows, jax.Array]:
    """Do `group_rows` for arrays that are traced, or on an accelerator or a mesh."""
    shape = common_shape((columns, ids))
    keys, num_bad_ids = None, jnp.zeros((), np.int32)
    if num_groups is not None:
        # Without the barrier, XLA would sort constant ids while it compiles.
        ids = jnp.clip(jax.lax.optimization_barrier(ids).astype(int), -1, num_groups)
        is_bad = jnp.broadcast_to((ids < 0) | (ids == num_groups), shape)
        is_bad &= True if columns.where is None else jnp.broadcast_to(columns.where, shape)
        num_bad_ids = is_bad.sum(-1, np.int32, keepdims=True)
        keys = _keys(jnp, ids.astype(np.int32), shape, num_groups)
    columns = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), columns)
    if keys is not None:
        keys, order = _sorted_with_order(keys)
        columns = jax.tree.map(lambda x: x[order], columns)
    ranges = _ranges(jnp, keys, shape, num_groups)
    most_tiles = whole_stretches(math.prod(shape) // ROWS_PER_TILE + ranges.sizes.size)
    return GroupedRows(columns, ranges, most_tiles, rounding), num_bad_ids


def _sorted_with_order(keys: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the keys in order, and their positions. A CPU takes long even over sorted ones."""
    positions = jnp.arange(keys.size, dtype=np.int32)
    return cond(
        any_lane(keys[1:] < keys[:-1]),
        lambda: jax.lax.sort_key_val(keys, positions),
        lambda: (keys, positions),
    )


def _keys(module: Any, ids: Any, shape: tuple[int, ...], num_groups: int) -> Any:
    """Return keys that sort the flattened rows by sample, and then by an id in [-1, num_groups]."""
    if len(shape) == 1:
        return ids
    samples = module.arange(math.prod(shape[:-1]), dtype=np.int32).reshape(*shape[:-1], 1)
    return (module.broadcast_to(ids, shape) + samples * (num_groups + 2)).ravel()


def _ranges(module: Any, keys: Any, shape: tuple[int, ...], num_groups: int | None) -> Ranges:
    """Return the range of each group, given the sorted `_keys` if there are ids."""
    *batch, size = shape
    samples = module.arange(math.prod(batch), dtype=np.int32).reshape(batch)
    if num_groups is None:
        return Ranges(samples * size, module.full_like(samples, size))
    ids = module.arange(num_groups + 1, dtype=np.int32).reshape(*(1,) * len(batch), -1)
    edges = module.searchsorted(keys, samples[..., None] * (num_groups + 2) + ids).astype(np.int32)
    return Ranges(edges[..., :-1], module.diff(edges))


# ---- Running a program on the rows ---------------------------------------------------------------

# A block has room for this many tiles and groups, whatever the sizes of the groups. Only a group
# that overfills it alone gets a larger one, and so another program.
_TILES_PER_BLOCK, _GROUPS_PER_BLOCK = 2**14, 2**11


def in_blocks_of_groups(
    function: Callable[[GroupedRows, Any], T], rows: GroupedRows, per_group: Any, dtype: np.dtype
) -> T:
    """Return `function(rows, per_group)`, which treats each group on its own.

    Host arrays go through in blocks of whole groups. `per_group` is a tree of arrays that broadcast
    to the batch, every result begins with its axes, and the rows are taken in `dtype`.
    """
    shape = rows.shape
    if not can_use_numpy(rows, per_group):
        return function(rows, per_group)
    rows, num_groups = rows.fetched(), math.prod(shape)
    # An empty batch takes one block of padding, which shows the types of the results.
    flat = jax.tree.map(
        lambda x: np.broadcast_to(x, shape).reshape(-1) if num_groups else np.zeros(1, x.dtype),
        (rows.ranges, numpy_views(per_group)),
    )
    ranges, per_group = flat
    tiles_before = np.append(0, ranges.num_tiles().cumsum())
    usual_tiles, length = block_limit(_TILES_PER_BLOCK), block_limit(_GROUPS_PER_BLOCK)
    edges = edges_of_blocks(tiles_before, usual_tiles, length)

    def tiles_in(groups: slice) -> int:
        return int(tiles_before[groups.stop] - tiles_before[groups.start])

    def run_block(groups: slice) -> T:
        starts, sizes = (x[groups] for x in ranges)
        needed = tiles_in(groups)
        num_tiles = usual_tiles if needed <= usual_tiles else standard_length(needed)
        part = slice(starts[0], starts[-1] + sizes[-1])
        columns = jax.tree.map(
            lambda x: _with_zeros(x[part], num_tiles * ROWS_PER_TILE, dtype), rows.columns
        )
        own = Ranges._make(_with_zeros(x, length, x.dtype) for x in (starts - starts[0], sizes))
        return function(
            GroupedRows(columns, own, num_tiles, rows.rounding),
            jax.tree.map(lambda x: padded(x[groups], (length,), x.dtype), per_group),
        )

    results = collect_blocks(run_block, edges, cost=tiles_in)
    return to_jax(jax.tree.map(lambda x: x[:num_groups].reshape(shape + x.shape[1:]), results))


def _with_zeros(vector: np.ndarray, length: int, dtype: np.dtype) -> np.ndarray:
    """Return a copy in `dtype`, lengthened with zeros, that JAX reads in place."""
    longer = aligned_empty((length,), dtype)
    with np.errstate(over="ignore"):
        longer[: vector.size], longer[vector.size :] = vector, 0
    return longer
