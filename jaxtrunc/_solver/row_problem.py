"""Pose the problem of rows in z, and find the groups that cannot be fitted.

This does for rows what `problem.py` does for a summary. Their z comes from a summary too, in which
one point stands in for each interval. Arrays over the rows have the shape of the `Tiles`.

    GroupedRows     a fit's copy of its `RowColumns`, sorted by group
    TiledRows       the same in tiles, with each row's bounds and fault    `tile_rows`
    RowSurvey       each group's summary, widest bounds and status         `survey`
    RowLikelihood   the table of `RowsInZ` that the solver sums over       `standardise_rows`
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import (
    Family,
    Shared,
    Status,
    first_status,
    is_converged,
    no_lower_bound,
    refined_log_width,
    select,
    to_y,
)
from jaxtrunc._data import (
    FAULTS,
    NO_FAULT,
    ROWS_PER_TILE,
    GroupedRows,
    Ranges,
    Rounding,
    RowColumns,
    Summary,
    Tiles,
    first_fault,
    look_up,
    observation_faults,
    running_total,
)
from jaxtrunc._numerics import log, reduce_axis
from jaxtrunc._runtime import fused, with_derivative_of
from jaxtrunc._solver.problem import (
    ONE_SIDED_RATE,
    Constraint,
    Problem,
    in_std_units,
    input_status,
    unit_of_z,
)
from jaxtrunc._solver.row_likelihood import RowLikelihood, RowsInZ

# A row of weight zero has a derivative in that weight, unless its z is beyond this. It is then
# taken for padding.
_PADDING_DISTANCE = 1e3


class TiledRows(NamedTuple):
    """The rows of a batch in tiles, in the data's units, with their faults.

    Attributes:
        tiles: The group of each row.
        given: The rows, with only their optional columns that were given.
        left: The exact values, or the left ends of intervals.
        right: The right ends. An exact value is both its ends.
        lower: The lower bound of each row.
        upper: The upper bound of each row.
        weights: The weights, which are zero for masked rows and for padding.
        is_exact: Whether the row is an exact value.
        is_sound: Whether it is neither faulty, masked nor padding.
        fault: The first of its faults, as an index into `FAULTS`; or `NO_FAULT`.
    """

    tiles: Tiles
    given: RowColumns
    left: jax.Array
    right: jax.Array
    lower: jax.Array
    upper: jax.Array
    weights: jax.Array
    is_exact: jax.Array
    is_sound: jax.Array
    fault: jax.Array


def tile_rows(
    rows: GroupedRows, lower: jax.Array, upper: jax.Array, family: Family, constraint: Constraint
) -> TiledRows:
    """Return the rows in tiles. A group's bound applies where its rows have none of their own."""
    tiles, given = rows.in_tiles(lower.dtype)
    left, right = given.left, given.left if given.right is None else given.right
    is_unmasked = tiles.is_real if given.where is None else tiles.is_real & given.where
    weights = jnp.where(
        is_unmasked, jnp.ones_like(left) if given.weights is None else given.weights, 0
    )
    lower = tiles.of_groups(lower) if given.lower is None else given.lower
    upper = tiles.of_groups(upper) if given.upper is None else given.upper
    if rows.rounding != Rounding():
        ends = jax.lax.stop_gradient(select(weights != 0, [right, -left], [jnp.inf] * 2))
        smallest, less_largest = (
            tiles.of_groups(of_group) if own_bound is None else end
            for end, of_group, own_bound in zip(
                ends, tiles.minima(ends), (given.lower, given.upper), strict=True
            )
        )
        lower, upper = rows.rounding.widened_bounds(lower, upper, smallest, -less_largest)

    needs_bound = tiles.of_groups(constraint.is_zero)
    faults = observation_faults(
        left, right, given.gap, lower, upper, weights, family, needs_bound, rows.rounding
    )
    fault = first_fault(faults)
    is_exact = (left == right) & (given.gap is None or given.gap == 0)
    is_sound = is_unmasked & (fault == NO_FAULT)
    is_exact, is_sound, fault = fused(
        (is_exact, is_sound, jnp.where(weights != 0, fault, NO_FAULT))
    )
    return TiledRows(tiles, given, left, right, lower, upper, weights, is_exact, is_sound, fault)


# ---- What each group's rows are like, and whether they can have a maximum ------------------------


class RowSurvey(NamedTuple):
    """What is known of each group before the solver runs.

    Attributes:
        summary: Its total weight, and the moments of its values and of its intervals' points.
        lower: The widest of its lower bounds, in x.
        upper: The widest of its upper bounds.
        status: The first reason why it cannot be fitted, or CONVERGED if it can.
        censored_weight: The total weight of its intervals.
        is_all_censored: Whether every row is an interval that reaches one of its bounds.
    """

    summary: Summary
    lower: jax.Array
    upper: jax.Array
    status: jax.Array
    censored_weight: jax.Array
    is_all_censored: jax.Array


class CommonPart(NamedTuple):
    """The stretch of x that lies in all of a group's rows. An end on a bound is infinite.

    If it exists there is no maximum, since every row gains as the mass shrinks into it. Only at a
    bound can the mass do that with psi held fixed.
    """

    greatest_left: jax.Array
    least_right: jax.Array

    @property
    def exists(self) -> jax.Array:
        return self.greatest_left <= self.least_right

    @property
    def reaches_a_bound(self) -> jax.Array:
        return jnp.isinf(self.greatest_left) | jnp.isinf(self.least_right)


def _opened_ends(rows: TiledRows, family: Family) -> tuple[jax.Array, jax.Array]:
    """Return the ends of the rows, with an infinity for one that reaches its bound."""
    is_inside = (rows.left > rows.lower) & (rows.left > no_lower_bound(family))
    left = jnp.where(is_inside, rows.left, -jnp.inf)
    return left, jnp.where(rows.right < rows.upper, rows.right, jnp.inf)


def common_part(rows: TiledRows, family: Family) -> CommonPart:
    """Return that of each group, for a caller that needs nothing else of the `survey`."""
    rows = jax.lax.stop_gradient(rows)
    left, right = _opened_ends(rows, family)
    is_used = rows.is_sound & (rows.weights > 0)
    negated_left, least_right = rows.tiles.minima(select(is_used, [-left, right], [jnp.inf] * 2))
    return CommonPart(-negated_left, least_right)


def survey(
    rows: TiledRows,
    lower: jax.Array,
    upper: jax.Array,
    num_bad_ids: jax.Array,
    family: Family,
    constraint: Constraint,
) -> RowSurvey:
    """Return the survey of each group. `lower` and `upper` are as for `tile_rows`."""
    tiles, fixed = rows.tiles, jax.lax.stop_gradient(rows)
    is_used = rows.is_sound & (fixed.weights > 0)
    left, right = _opened_ends(fixed, family)
    # One reduction serves for all, since a maximum is minus the minimum of the negatives.
    extremes = select(is_used, [right, fixed.lower, -left, -fixed.upper], [jnp.inf] * 4)
    fault, least_right, least_lower, *negated = tiles.minima(
        [fixed.fault.astype(left.dtype), *extremes]
    )
    greatest_left, greatest_upper = map(jnp.negative, negated)
    common = CommonPart(greatest_left, least_right)
    can_shrink = jnp.where(constraint.is_zero, common.reaches_a_bound, common.exists)

    is_open = ~rows.is_exact & (jnp.isinf(left) | jnp.isinf(right))
    weights = jnp.where(rows.is_sound, rows.weights, 0)
    n, censored_weight, open_weight, closed_weight = tiles.sums(
        [jnp.where(holds, weights, 0) for holds in (True, ~rows.is_exact, is_open, ~is_open)]
    )
    points, weights = rows.left, rows.weights
    if rows.given.right is not None:
        # Every interval reaches the stretch from the least right end to the greatest left end. Its
        # point is taken there, so that a needlessly far end cannot set the scale.
        core = select(common.exists, (-jnp.inf, jnp.inf), (least_right, greatest_left))
        stand_ins = jnp.clip(_point_within(left, right, family), *map(tiles.of_groups, core))
        points = jnp.where(rows.is_exact, points, jnp.where(rows.is_sound, stand_ins, jnp.nan))
        # Under heavy censoring the few other rows show the scale, and must not be outweighed.
        factor = jax.lax.stop_gradient(jnp.minimum(closed_weight / open_weight, 1))
        factor = tiles.of_groups(jnp.where(factor > 0, factor, 1))
        factor = jnp.where(jnp.isinf(left) & jnp.isinf(right), 0, factor)
        points, weights = fused((points, weights * jnp.where(is_open & rows.is_sound, factor, 1)))
    summary = tiles.summary(points, weights, family)
    num_bad_ids = jnp.broadcast_to(num_bad_ids, n.shape)
    # The summary has counted the open intervals at their reduced weights.
    n = jnp.where((fault >= len(FAULTS)) & (censored_weight > 0), n, summary.n)
    summary = dataclasses.replace(summary, n=n, num_bad_ids=num_bad_ids)

    # A bound that a group's rows share is its own widest, unless rounding has moved it.
    widest, has_rows = (least_lower, greatest_upper), least_lower < jnp.inf
    lower, upper = (
        jnp.where(
            has_rows,
            with_derivative_of(
                extreme, shared if own is None else _mean_at(tiles, is_used, own, extreme)
            ),
            shared,
        )
        for extreme, shared, own in zip(
            widest, (lower, upper), (rows.given.lower, rows.given.upper), strict=True
        )
    )
    of_summary = input_status(summary, lower, upper, constraint, False)
    is_censored, is_all_censored = censored_weight > 0, (n > 0) & (closed_weight == 0)
    lacks_spread = (of_summary == int(Status.CONSTANT)) | (of_summary == int(Status.TOO_FEW))
    has_no_maximum = jnp.where(lacks_spread, is_censored, can_shrink & is_converged(of_summary))
    status = first_status(
        (num_bad_ids > 0, Status.BAD_GROUP_IDS),
        *((fault == index, code) for index, code in enumerate(FAULTS)),
        (has_no_maximum, Status.NO_MAXIMUM),
    )
    status = jnp.where(is_converged(status), of_summary, status)
    return fused(RowSurvey(summary, lower, upper, status, censored_weight, is_all_censored))


def _point_within(left: jax.Array, right: jax.Array, family: Family) -> jax.Array:
    """Return the middle of each interval in y, or its one finite end."""
    middle = left / 2 + right / 2 if family == "normal" else jnp.sqrt(left) * jnp.sqrt(right)
    middle = jnp.clip(middle, left, right)
    return jnp.where(jnp.isinf(left), right, jnp.where(jnp.isinf(right), left, middle))


def _mean_at(tiles: Tiles, is_used: jax.Array, bounds: jax.Array, extreme: jax.Array) -> jax.Array:
    """Return the mean of the bounds that equal their group's extreme, so ties share its change."""
    is_extreme = is_used & jnp.isfinite(bounds) & (bounds == tiles.of_groups(extreme))
    total, count = tiles.sums([jnp.where(is_extreme, bounds, 0), is_extreme.astype(bounds.dtype)])
    return total / jnp.maximum(count, 1)


# ---- The problem in z ----------------------------------------------------------------------------


class _Ends(NamedTuple):
    """The ends of rows and their bounds, all in x, y or z."""

    left: jax.Array
    right: jax.Array
    lower: jax.Array
    upper: jax.Array

    def cut(self) -> tuple[jax.Array, jax.Array]:
        """Return the ends of each interval within its bounds."""
        return jnp.maximum(self.left, self.lower), jnp.minimum(self.right, self.upper)


class _Scale(NamedTuple):
    """The map from y to z, and the `widths` from which `in_std_units` makes a distance infinite."""

    origin: jax.Array
    offset: jax.Array
    inverse_unit: jax.Array
    widths: jax.Array

    def to_z(self, y: jax.Array) -> jax.Array:
        return in_std_units((y - self.origin) - self.offset, self.inverse_unit, self.widths)


def standardise_rows(
    rows: TiledRows,
    summary: Summary,
    lower: jax.Array,
    upper: jax.Array,
    constraint: Constraint,
    is_usable: jax.Array,
) -> tuple[Problem, jax.Array]:
    """Return the problem in z, and the mean over each group's rows of log(dx / dz).

    That is zero for an interval, whose probability is the same in x. `summary` and the bounds are
    those of the `RowSurvey`. A group that is not usable gets no rows.
    """
    tiles, given, family = rows.tiles, rows.given, summary.family
    unit = unit_of_z(summary, lower, upper, constraint)
    # As in `standardise`, a bound is as good as none once it is so many widths away.
    widths = jnp.where(constraint.is_zero, ONE_SIDED_RATE, jnp.ones_like(unit))
    origin, offset, unit, n = select(
        is_usable, (summary._origin, summary._offset, unit, summary.n), (0.0, 0.0, 1.0, 1.0)
    )
    scale = _Scale(origin, offset, 1 / unit, widths)
    of_tiles = fused(_Scale._make(map(tiles.of_groups, scale)))
    is_usable_tile = tiles.of_groups(is_usable)
    is_kept = rows.is_sound & is_usable_tile
    # A bound that a group shares stays one number for each tile.
    left, right = select(is_kept, (rows.left, rows.right), (1.0, 1.0))
    in_x = _Ends(
        left,
        right,
        jnp.where(is_usable_tile if given.lower is None else is_kept, rows.lower, 0),
        jnp.where(is_usable_tile if given.upper is None else is_kept, rows.upper, jnp.inf),
    )
    in_z = _Ends._make(map(of_tiles.to_z, _in_y(in_x, family)))
    if given.weights is not None:
        is_near = (in_z.left < _PADDING_DISTANCE) & (in_z.right > -_PADDING_DISTANCE)
        is_kept &= (rows.weights > 0) | is_near
    weights, is_exact = jnp.where(is_kept, rows.weights, 0), is_kept & rows.is_exact
    kinds = [is_exact] if given.right is None else [is_exact, is_kept & ~is_exact]
    order, (exact, *censored) = _partition(tiles, kinds)

    def weighted(holds: jax.Array, values: Any) -> jax.Array:
        return jnp.where(holds, weights, 0) * jnp.where(holds, values, 0)

    of_bounds = jax.lax.stop_gradient([weighted(weights > 0, x) for x in in_z[2:]])
    totals = tiles.sums([weighted(is_exact, 1), weighted(is_exact, in_z.left), *of_bounds])
    exact_share, exact_mean, *mean_bounds = (total / n for total in totals)
    log_jacobian = exact_share * jnp.log(unit)
    if family == "lognormal":
        log_jacobian += exact_share * (origin + offset) + exact_mean * unit

    # Where each row has its own bound, their mean guides the start.
    mean_lower, mean_upper = jax.lax.stop_gradient(mean_bounds)
    guides = jnp.where(mean_lower < 0, mean_lower, -1), jnp.where(mean_upper > 0, mean_upper, 1)
    shared = (
        scale.to_z(to_y(x, family)) for x in select(is_usable, (lower, upper), (0.0, jnp.inf))
    )
    bounds = [
        of_group if own is None else guide
        for own, of_group, guide in zip((given.lower, given.upper), shared, guides, strict=True)
    ]
    likelihood = RowLikelihood(
        Shared(_table(given, in_x, weights, of_tiles, order, family)),
        exact,
        censored[0] if censored else None,
        n,
        exact_share,
        tiles.owners.size / max(n.size, 1),
    )
    bounds = select(is_usable, bounds, [-0.5, jnp.inf])
    return fused((Problem.between(*bounds)._replace(rows=likelihood), log_jacobian))


def _table(
    given: RowColumns,
    in_x: _Ends,
    weights: jax.Array,
    scale: _Scale,
    order: jax.Array,
    family: Family,
) -> RowsInZ:
    """Return the rows in z, taken from the tiles in this order."""

    def in_order(array: jax.Array) -> jax.Array:
        is_per_tile = array.shape[1] == 1
        return look_up(
            array.ravel(), jax.lax.div(order, np.int32(ROWS_PER_TILE)) if is_per_tile else order
        )

    # To convert first and then reorder would keep the whole table twice.
    in_x, weights, scale, gap = jax.tree.map(in_order, (in_x, weights, scale, given.gap))
    in_y = _in_y(in_x, family)
    in_z = _Ends._make(map(scale.to_z, in_y))
    width = _width_in_y(in_x, in_y, gap, family) * scale.inverse_unit
    width = jnp.where(jnp.isinf(jnp.subtract(*in_z.cut())), jnp.inf, width)
    table = RowsInZ(
        left=in_z.left,
        right=None if given.right is None else in_z.right,
        width=None if given.right is None else jax.lax.stop_gradient(width),
        lower=None if given.lower is None else in_z.lower,
        upper=None if given.upper is None else in_z.upper,
        weights=None if given.weights is None else weights,
    )
    return fused(table)


def _in_y(in_x: _Ends, family: Family) -> _Ends:
    """Return `to_y` of each, by the logarithm that a CPU vectorises."""

    def logarithm(x: jax.Array) -> jax.Array:
        is_regular = (x > 0) & (x < jnp.inf)
        y = log(jnp.where(is_regular, x, 1), least_size=0)
        return jnp.where(is_regular, y, jnp.where(x > 0, jnp.inf, -jnp.inf))

    return in_x if family == "normal" else _Ends._make(map(logarithm, in_x))


def _width_in_y(in_x: _Ends, in_y: _Ends, gap: jax.Array | None, family: Family) -> jax.Array:
    """Return the length of each interval within its bounds."""
    (left, right), (left_y, right_y) = in_x.cut(), in_y.cut()
    # The gap that was taken before a cast has more digits, but only holds for an uncut interval.
    is_whole = (left == in_x.left) & (right == in_x.right)
    gap = right - left if gap is None else jnp.where(is_whole, gap, right - left)
    return gap if family == "normal" else refined_log_width(right_y - left_y, left, gap)


def _partition(tiles: Tiles, kinds: list[jax.Array]) -> tuple[jax.Array, list[Ranges]]:
    """Return the positions of the rows of each kind in turn, and each group's ranges in those."""
    # A tile's flags are held as the bits of one integer. To count those before a row is then
    # several times faster than a cumulative sum.
    bit = (1 << np.arange(ROWS_PER_TILE, dtype=np.int32))[None]
    of_tiles = reduce_axis([jnp.where(kind, bit, 0) for kind in kinds], ("add",) * len(kinds))
    counts = jax.lax.population_count(jnp.stack(of_tiles))  # (kinds, tiles)
    totals = running_total(jnp.pad(counts.ravel(), (1, 0)))
    rows_before = totals[:-1].reshape(counts.shape)
    size = tiles.is_real.size
    places = jnp.full(tiles.is_real.shape, -1, np.int32)
    for bits, before in zip(of_tiles, rows_before, strict=True):
        rank = before[:, None] + jax.lax.population_count(bits[:, None] & (bit - 1))
        places = jnp.where(bits[:, None] & bit != 0, rank, places)
    order = (
        jnp.zeros(size + ROWS_PER_TILE, np.int32)
        .at[places.ravel()]
        .set(jnp.arange(size, dtype=np.int32), mode="drop", wrap_negative_indices=False)
    )

    def ranges_of(kind: int) -> Ranges:
        edges = look_up(totals, kind * tiles.owners.size + jnp.pad(tiles.ends, (1, 0)))
        return Ranges._make(x.reshape(tiles.batch_shape) for x in (edges[:-1], jnp.diff(edges)))

    return order, list(map(ranges_of, range(len(kinds))))
