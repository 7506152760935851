"""The bootstrap that resamples rows within their groups, at a cost in proportion to the rows.

It serves data with `groups=`, and fits of `Intervals` or with `PerValue` bounds, whose rows are
drawn whole. A replicate has the layout of the `Tiles` of the data, in which each place gets a row
of its own group. A row with a weight stays in its place, and gets a new count instead.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import Shared, bundle, static
from jaxtrunc._data import (
    ROWS_PER_TILE,
    Arguments,
    GroupedRows,
    Ranges,
    Rounding,
    RowColumns,
    Summary,
    Tiles,
    group_rows,
    look_up,
    read_given_rows,
    running_total,
    whole_stretches,
)
from jaxtrunc._fit import Fit, Request, RowFit, estimate_rows, refit, rows_of
from jaxtrunc._runtime import (
    can_use_numpy,
    compiled,
    cropped,
    no_gradient,
    standard_length,
)
from jaxtrunc._simulation.multinomial import multinomial_by_group
from jaxtrunc._simulation.refusals import (
    NOT_THE_DATA,
    GivenData,
    check_lines_up,
    fitted_sample,
    refuse_to_simulate,
    with_drawable_size,
    with_same_data,
)
from jaxtrunc._simulation.replicates import Cost, ReplicateChunk, Simulation
from jaxtrunc._simulation.samples import random_indices, sizes_to_draw


def bootstrap_within_groups(fit: Fit, data: GivenData) -> Simulation:
    """Return the simulation that resamples the exact values of each group."""
    fit, _ = fitted_sample(no_gradient(fit), data)
    return _WithinGroups.of(fit, _grouped(fit, data))


def bootstrap_of_rows(fit: RowFit, data: GivenData | None) -> Simulation:
    """Return the simulation that resamples the fit's own rows, which have their bounds too."""
    if data is None:
        refuse_to_simulate("bootstrap without data", "Pass the data, to resample their rows.")
    rows = rows_of(fit, "bootstrap")
    checked: Fit = no_gradient(dataclasses.replace(fit, _rows=None))
    both = (_moments_of_ends(x, fit.n.dtype) for x in (rows, _grouped(fit, data)))
    for kept, given in zip(*both, strict=True):
        checked = with_same_data(checked, kept, given, NOT_THE_DATA)
    return _WithinGroups.of(checked, rows)


def _grouped(fit: Fit, data: GivenData) -> GroupedRows:
    """Return the rows of the data for each group of the fit."""
    given = read_given_rows(Arguments(*data))
    rows, _ = group_rows(given, check_lines_up(fit, given.sample))
    if rows.shape == fit.shape:
        return rows
    return rows.rearranged(lambda numbers: np.broadcast_to(numbers, fit.shape))


def _moments_of_ends(rows: GroupedRows, dtype: np.dtype) -> list[Summary]:
    """Return the summaries of each group's finite left ends, and of its finite right ends."""
    columns = rows.columns._replace(lower=None, upper=None, gap=None)
    rows = dataclasses.replace(rows, columns=columns, rounding=Rounding())
    if not can_use_numpy(rows):
        return _summarize_ends(no_gradient(rows), dtype)
    shape, size = rows.shape, math.prod(rows.shape)
    rows = rows.fetched().with_room(dtype)
    flat = _summarize_ends(rows.with_empty_groups((size,), (standard_length(size),)), dtype)
    return jax.tree.map(lambda x: np.reshape(np.asarray(x), shape), cropped(flat, (size,)))


@compiled("dtype")
def _summarize_ends(rows: GroupedRows, dtype: np.dtype) -> list[Summary]:
    tiles, given = rows.in_tiles(dtype)
    weights = _weights(given)
    return [
        tiles.summary(end, jnp.where(jnp.isinf(end), 0, weights), "normal")
        for end in (given.left, given.left if given.right is None else given.right)
    ]


def _weights(columns: RowColumns) -> jax.Array:
    """Return the weight of each row, which is zero if it is masked."""
    weights = jnp.ones_like(columns.left) if columns.weights is None else columns.weights
    return weights if columns.where is None else jnp.where(columns.where, weights, 0)


@bundle
class _WithinGroups(Simulation):
    """Each group's rows, drawn with replacement.

    Attributes:
        fit: The fit.
        ranges: Where each group's rows are. They are held apart, so that the driver can pad them.
        rows: The rows, without those ranges.
        num_places: About the size of one replicate, from shapes that are the same under jit.
    """

    fit: Fit
    ranges: Ranges
    rows: Shared[GroupedRows]
    num_places: int = static()

    @classmethod
    def of(cls, fit: Fit, rows: GroupedRows) -> "_WithinGroups":
        num_tiles = standard_length(rows.columns.left.size // ROWS_PER_TILE + math.prod(fit.shape))
        if can_use_numpy(rows):
            rows = rows.fetched().with_room(fit.n.dtype)
        table: Any = dataclasses.replace(no_gradient(rows), ranges=None)
        fit = with_drawable_size(fit)
        return cls(fit, rows.ranges, Shared(table), num_tiles * ROWS_PER_TILE)

    def cost(self) -> Cost:
        num_groups = math.prod(self.fit.shape)
        remedy = "Lower num_resamples, or take fewer groups at a time."
        return Cost(self.num_places / max(num_groups, 1), num_groups, self.num_places, remedy)

    def draw(self, chunk: ReplicateChunk) -> Summary | GroupedRows:
        return _draw(self, chunk)

    def refit(self, samples: Summary | GroupedRows) -> Fit:
        if isinstance(samples, Summary):
            return refit(self.fit, samples)
        no_bad_ids = np.zeros((), np.int32)
        return estimate_rows(samples, no_bad_ids, self.fit.family, Request.of(self.fit))


@compiled()
def _draw(simulation: _WithinGroups, chunk: ReplicateChunk) -> Summary | GroupedRows:
    """Return the replicates' summaries if those suffice, and otherwise their rows."""
    fit, rows = simulation.fit, simulation.rows.arrays
    ranges = simulation.ranges.only(fit.converged)
    # The driver's padding repeats the last group, for which there may be no room. The real groups
    # come before it, and `most_tiles` is enough for those.
    has_room = running_total(ranges.num_tiles().ravel()) <= rows.most_tiles
    ranges = ranges.only(has_room.reshape(fit.shape))
    rows = dataclasses.replace(rows, ranges=ranges)
    tiles, drawn = _resampled(rows, fit, chunk)
    if not isinstance(fit, RowFit):
        return jax.vmap(lambda x: tiles.summary(x.left, _weights(x), fit.family))(drawn)

    ends = tiles.ends.reshape(fit.shape)
    replicates = np.arange(chunk.size, dtype=np.int32).reshape(-1, *(1,) * len(fit.shape))
    starts = (replicates * rows.most_tiles + (ends - ranges.num_tiles())[None]) * ROWS_PER_TILE
    return GroupedRows(
        jax.tree.map(jnp.ravel, drawn),
        Ranges(starts, jnp.broadcast_to(ranges.sizes, starts.shape)),
        whole_stretches(chunk.size * rows.most_tiles),
        rows.rounding,
    )


def _resampled(rows: GroupedRows, fit: Fit, chunk: ReplicateChunk) -> tuple[Tiles, RowColumns]:
    """Return the tiles, and the replicates' columns, of shape (chunk.size, tiles, rows)."""
    tiles, columns = rows.in_tiles(fit.n.dtype)
    shape = tiles.is_real.shape

    def of_places(per_group: jax.Array) -> jax.Array:
        return jnp.broadcast_to(tiles.of_groups(per_group), shape).ravel()

    def in_tiles(of_replicates: jax.Array) -> jax.Array:
        return of_replicates.T.reshape(chunk.size, *shape)

    # The places come first in each draw, so that more room at their end changes no other's numbers.
    sizes = of_places(rows.ranges.sizes)
    firsts = of_places(tiles.ends.reshape(fit.shape) - rows.ranges.num_tiles()) * ROWS_PER_TILE
    if columns.weights is None and columns.where is None:
        picks = firsts[:, None] + random_indices(
            chunk.key, (sizes.size, chunk.size), sizes[:, None]
        )
        return tiles, jax.tree.map(lambda x: look_up(x.ravel(), in_tiles(picks)), columns)
    ranks, weights = jnp.arange(sizes.size, dtype=np.int32) - firsts, _weights(columns).ravel()
    totals = of_places(sizes_to_draw(fit))
    counts = multinomial_by_group(chunk.key, totals, weights, ranks, sizes, chunk.size)
    kept = jax.tree.map(lambda x: jnp.broadcast_to(x, (chunk.size, *shape)), columns)
    return tiles, kept._replace(weights=in_tiles(counts), where=None)
