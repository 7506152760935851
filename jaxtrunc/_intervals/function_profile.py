"""The profile interval of a user's function: its extremes on the edge of the likelihood region.

The function may have several peaks along the edge. So it is first taken on a grid of evenly spaced
angles, and golden section then refines the two highest peaks and the two deepest troughs. Each step
takes four points, in arrays of shape (2, 2, *fit.shape). In the refinement the first axis has the
minimum and then the maximum, and the second has the two searches for each.

The adjusted interval takes only the grid, whose extremes are the starts of `function_adjusted.py`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import broadcast, is_traced, select
from jaxtrunc._data import GroupedRows
from jaxtrunc._fit import Fit, Standardised, standardised
from jaxtrunc._intervals.end_search import Axis, SignedRoot, both_sides, find_end
from jaxtrunc._intervals.function_adjusted import adjusted_ends, expansion_of
from jaxtrunc._intervals.profile import (
    find_position,
    highest_on,
    hold_alpha,
    hold_psi,
    least_psi,
    may_bend,
    moved,
    on_ridge,
    root_at_point,
)
from jaxtrunc._intervals.user_function import (
    Ends,
    Function,
    MovedFields,
    element_by_element,
    fields_at,
    traced_once,
    value_at,
)
from jaxtrunc._numerics import GoldenSection
from jaxtrunc._runtime import (
    compiled,
    cond,
    fetch,
    fori_loop,
    fused,
    mesh_axes,
    with_automatic_sharding,
)
from jaxtrunc._solver import AnyPoint, Parameters, gain

# ---- The likelihood region, where the root of the likelihood ratio is within a normal quantile ---
# Its edge is a contour of the likelihood, and a straight piece along psi = 0 if the region reaches
# that far. For exact values it is convex in the (alpha, psi) of z, so a ray from a point inside
# meets the edge once. With intervals it may bend, and the rays must then start from its ridge.


class Region(NamedTuple):
    """The region of each group, with an ellipse that is near its edge and so guides the rays.

    The ellipse is `centre + cos(angle) * across + sin(angle) * up`. With psi held at zero the
    region is a segment, which is its own edge and exactly that ellipse. All arrays have one shape.

    Attributes:
        fit: The fit, in z.
        best: Its maximum.
        critical_value: The root of the likelihood ratio on the edge.
        centre: The maximum at the psi that is halfway along psi's profile interval.
        across: The ellipse's half axis at a fixed psi.
        up: Its half axis towards the largest psi.
    """

    fit: Standardised
    best: AnyPoint
    critical_value: jax.Array
    centre: Parameters
    across: Parameters
    up: Parameters

    @classmethod
    def of(cls, fit: Standardised, critical_value: jax.Array) -> "Region":
        best, zero = fit.at_estimates(), jnp.zeros_like(fit.psi)
        twice, best_twice, target = broadcast((fit, best, both_sides(zero) * critical_value))
        held = (hold_alpha if fit.psi_mode == "zero" else hold_psi)(twice, best_twice)
        low, high = find_position(twice, best_twice, held, target)
        middle, half = (low + high) / 2, (high - low) / 2
        if fit.psi_mode == "zero":
            centre = Parameters(fit.alpha + middle, zero)
            across, up = Parameters(half, zero), Parameters(zero, zero)
        else:
            # The maximum would not do for a centre, since it may lie on the edge at psi = 0.
            line = hold_psi(fit, best).line_at(middle)
            centre = line.at(highest_on(fit, line, zero))
            information = fit.at(*centre).information
            across = Parameters(critical_value * jax.lax.rsqrt(fit.n * information.variance), zero)
            up = Parameters(-information.slope * half, half)
        return broadcast(cls(fit, best, critical_value, centre, across, up))

    def edge(self, angle: jax.Array) -> Parameters:
        """Return the point of the edge at this angle, which has the shape of the region."""
        cosine, sine = jnp.cos(angle), jnp.sin(angle)
        ray = Parameters(cosine * self.across.alpha + sine * self.up.alpha, sine * self.up.psi)
        fit, zero = self.fit, jnp.zeros_like(angle)
        if fit.psi_mode == "zero":
            return moved(self.centre, ray, zero + 1)
        # A ray towards a smaller psi leaves the family after this length, if the edge is no nearer.
        to_floor = jnp.where(ray.psi < 0, (least_psi(fit) - self.centre.psi) / ray.psi, jnp.inf)
        axis = Axis(zero, 1 / self.critical_value, zero, to_floor)

        def root_at(length: jax.Array, _: None) -> tuple[SignedRoot, None]:
            point = fit.at(*moved(self.centre, ray, length))
            return root_at_point(fit, self.best, point, ray, length, axis), None

        length = find_end(root_at, axis, self.critical_value, None, fit.is_usable)
        alpha, psi = moved(self.centre, ray, length)
        return Parameters(alpha, jnp.where(length < to_floor, jnp.maximum(psi, least_psi(fit)), 0))


# If a bent region reaches psi = 0, a quarter of the angles lie there: those with a lower sine.
_SINE_AT_CORNERS = -(0.5**0.5)
# A slice that ends within this many standard errors of the ridge is taken to be a parabola's.
_SHORT_SLICE = {"float64": 1e-4, "float32": 1e-2}


class BentRegion(NamedTuple):
    """The region of each group as slices of fixed psi, each of which is taken to be an interval.

    An angle's sine chooses the slice, and the sign of its cosine the end. The fields are those of
    a `Region`, and the ends of psi's profile interval.
    """

    fit: Standardised
    best: AnyPoint
    critical_value: jax.Array
    least: jax.Array
    greatest: jax.Array

    @classmethod
    def of(cls, fit: Standardised, critical_value: jax.Array) -> "BentRegion":
        best = fit.at_estimates()
        twice, best_twice, target = broadcast((fit, best, both_sides(fit.psi) * critical_value))
        ends = find_position(twice, best_twice, hold_psi(twice, best_twice), target)
        return broadcast(cls(fit, best, critical_value, *ends))

    def edge(self, angle: jax.Array) -> Parameters:
        """Return the point of the edge at this angle, which has the shape of the region."""
        fit, cosine, zero = self.fit, jnp.cos(angle), jnp.zeros_like(angle)
        lowest_sine = jnp.where(self.least == 0, _SINE_AT_CORNERS, zero - 1)
        height = (jnp.sin(angle) - lowest_sine) / (1 - lowest_sine)
        # The ridge is straighter in 1 / sigma than in psi.
        low, high = jnp.sqrt(self.least), jnp.sqrt(self.greatest)
        psi = (low + jnp.maximum(height, 0) * (high - low)) ** 2
        ridge = fused(on_ridge(fit, self.best, psi, self.greatest))

        # From the ridge the root starts at zero again, and so is nearly linear in the length.
        rest = jnp.sqrt(jnp.maximum(self.critical_value**2 + 2 * fit.n * gain(self.best, ridge), 0))
        ray = Parameters(jnp.where(cosine < 0, zero - 1, 1), zero)
        axis = Axis(zero, jax.lax.rsqrt(fit.n * ridge.information.variance), zero, jnp.inf)

        def root_at(length: jax.Array, _: None) -> tuple[SignedRoot, None]:
            point = fit.at(*moved(ridge.parameters, ray, length))
            return root_at_point(fit, ridge, point, ray, length, axis), None

        is_sought = fit.is_usable & (rest > _SHORT_SLICE[angle.dtype.name])
        length = find_end(root_at, axis, rest, None, is_sought)
        length = jnp.where(is_sought, length, rest * axis.error)
        share = jnp.where(height < 0, jnp.abs(cosine / _SINE_AT_CORNERS), 1)
        alpha = ridge.alpha + share * length * ray.alpha
        return Parameters(alpha, jnp.where(psi == 0, 0, ridge.psi))


# ---- The search along its edge -------------------------------------------------------------------

# The shape of the points that one step takes, and their number.
_POINTS = 2, 2
_POINTS_PER_STEP = math.prod(_POINTS)
# The grid is filled in over this many steps.
_GRID_STEPS = 12
_NUM_ANGLES = _POINTS_PER_STEP * _GRID_STEPS
_SPACING = 2 * np.pi / _NUM_ANGLES


class _EdgeSearch(NamedTuple):
    """The state of the search along the edge.

    Attributes:
        grid: The function's value at each angle of the grid, of shape (angles, *fit.shape).
        refinement: The four golden-section searches, which begin once the grid is full.
        next_angles: Where the function is to be taken next.
    """

    grid: jax.Array
    refinement: GoldenSection
    next_angles: jax.Array


def profile_of_function(
    function: Function,
    fit: Fit,
    critical_value: Any,
    is_adjusted: bool,
    rows: GroupedRows | None = None,
) -> Ends:
    """Return the function's least and greatest value in each group's likelihood region."""
    search = functools.partial(_search, function, is_adjusted)
    return with_automatic_sharding(
        search, [fit, critical_value, rows], lambda fit, *_: mesh_axes(fit)
    )


def _search(
    function: Function, is_adjusted: bool, fit: Fit, critical_value: Any, rows: GroupedRows | None
) -> Ends:
    values_at = functools.partial(value_at, function)
    for _ in fit.shape:  # so that the function sees one group, and one point
        values_at = jax.vmap(values_at)
    for _ in _POINTS:
        values_at = jax.vmap(values_at, in_axes=(None, 0))
    values_at, expand = traced_once(values_at), expansion_of(function, len(fit.shape))
    region, first, at_maximum = _begin(fit, critical_value, rows)
    estimates = _at_one_point(values_at(fit, at_maximum))
    last_step = np.int32(_GRID_STEPS + GoldenSection.num_steps(critical_value.dtype))

    def ends_of(pick: Callable[[Any], Any]) -> Ends:
        estimate = pick(estimates)

        def advance(step: Any, search: _EdgeSearch) -> _EdgeSearch:
            values = values_at(fit, _on_edge(region, search.next_angles))
            return _advanced(search, step, pick(values))

        def after(start: int, stop: Any, search: _EdgeSearch) -> _EdgeSearch:
            if is_traced(search, estimate):
                return fori_loop(np.int32(start), stop, advance, search)
            for step in np.arange(start, int(fetch(stop)), dtype=np.int32):
                search = advance(step, search)
            return search

        if not is_adjusted:
            return _ends(after(0, last_step, first), estimate, fit.converged, None)
        search = after(0, np.int32(_GRID_STEPS), first)
        start = _highest_peaks(_on_edge(region, _angles_of_peaks(search)))
        adjusted = adjusted_ends(
            lambda *point: pick(expand(fit, *point)), region.fit, critical_value, start
        )
        search = after(_GRID_STEPS, _last_step_for(adjusted[1], last_step), search)
        return _ends(search, estimate, fit.converged, adjusted)

    return element_by_element(ends_of, (estimates, estimates), estimates.shape[len(fit.shape) :])


@compiled()
def _begin(
    fit: Fit, critical_value: jax.Array, rows: GroupedRows | None
) -> tuple[Region | BentRegion, _EdgeSearch, MovedFields]:
    """Return the region, the search before its first step, and the fields at the maximum."""
    in_z = standardised(fit, rows=rows)
    zero = jnp.broadcast_to(jnp.zeros_like(in_z.n), (*_POINTS, *fit.shape))
    grid = jnp.broadcast_to(zero[0, 0], (_NUM_ANGLES, *fit.shape))
    search = _EdgeSearch(grid, GoldenSection(zero, zero, zero, zero), _grid_angles(0, zero))
    # In the points' shape, the fields at the maximum need no second trace of the function. Without
    # the barrier, XLA would move the broadcast through the function one operation at a time under
    # jit, and log that it is stuck.
    at_maximum = broadcast(fields_at(in_z.units, in_z.alpha, in_z.psi), zero.shape)
    region = (BentRegion if may_bend(in_z) else Region).of(in_z, critical_value)
    return region, search, jax.lax.optimization_barrier(at_maximum)


@compiled()
def _at_one_point(values: jax.Array) -> jax.Array:
    return values[0, 0]


@compiled()
def _angles_of_peaks(search: _EdgeSearch) -> jax.Array:
    """Return the angles of the grid's peaks, or that of the least psi if it is flat to rounding.

    A probability may round to 1 on the whole edge and yet not at r*'s end. Its gradient can still
    lead there, and underflows last where the tails are heaviest.
    """
    least, greatest = search.grid.min(0), search.grid.max(0)
    is_flat = greatest - least <= 4 * jnp.finfo(least.dtype).eps * jnp.abs(least)
    return jnp.where(
        (is_flat & jnp.isfinite(least))[None, None], -np.pi / 2, search.refinement.best
    )


@compiled()
def _highest_peaks(at_peaks: MovedFields) -> Parameters:
    """Return the point of the first of the two searches, for the minimum and for the maximum."""
    return Parameters(at_peaks["_alpha_z"][:, 0], at_peaks["_psi_z"][:, 0])


@compiled()
def _last_step_for(has_no_tangent: jax.Array, last_step: jax.Array) -> jax.Array:
    """An end that has no r* is left unadjusted. Only then is the grid refined."""
    return jnp.where(has_no_tangent.any(), last_step, _GRID_STEPS)


def _grid_angles(step: Any, like: jax.Array) -> jax.Array:
    """Return the angles of the grid that this step takes, in the shape of `like`."""
    within_step = np.arange(_POINTS_PER_STEP, dtype=np.int32)
    numbers = within_step.reshape(*_POINTS, *(1,) * (like.ndim - 2)) + _POINTS_PER_STEP * step
    return jnp.zeros_like(like) + jnp.asarray(numbers).astype(like.dtype) * _SPACING


@compiled()
def _on_edge(region: Region | BentRegion, angles: jax.Array) -> MovedFields:
    region = broadcast(region, angles.shape)
    return fields_at(region.fit.units, *region.edge(angles))


@compiled()
def _advanced(search: _EdgeSearch, step: jax.Array, values: jax.Array) -> _EdgeSearch:
    """Return the search after this step, given the function's values at `next_angles`."""

    def extended_grid() -> _EdgeSearch:
        found = values.reshape(_POINTS_PER_STEP, *values.shape[2:])
        grid = jax.lax.dynamic_update_slice_in_dim(search.grid, found, _POINTS_PER_STEP * step, 0)
        refinement = _around_peaks(grid)
        is_last = step == _GRID_STEPS - 1
        angles = jnp.where(is_last, refinement.trial, _grid_angles(step + 1, values))
        return _EdgeSearch(grid, refinement, angles)

    def refined() -> _EdgeSearch:
        refinement = search.refinement.narrowed(_negated_for_minimum(values))
        return _EdgeSearch(search.grid, refinement, refinement.trial)

    return cond(step < _GRID_STEPS, extended_grid, refined)


def _around_peaks(grid: jax.Array) -> GoldenSection:
    """Return searches between the neighbours of the grid's two lowest troughs and highest peaks."""
    heights = jnp.moveaxis(_negated_for_minimum(jnp.stack([grid, grid])), 1, -1)
    heights = jnp.where(jnp.isnan(heights), -jnp.inf, heights)
    is_peak = (heights >= jnp.roll(heights, 1, -1)) & (heights >= jnp.roll(heights, -1, -1))
    found = jax.lax.top_k(jnp.where(is_peak, heights, -jnp.inf), 2)
    values, numbers = (jnp.moveaxis(x, -1, 1) for x in found)
    angles = numbers.astype(grid.dtype) * _SPACING
    return GoldenSection(angles - _SPACING, angles + _SPACING, angles, values)


@compiled()
def _ends(
    search: _EdgeSearch, estimate: jax.Array, converged: jax.Array, adjusted: Any
) -> tuple[jax.Array, jax.Array]:
    """Return the extremes that were found, widened if need be to hold the estimate."""
    troughs, peaks = _negated_for_minimum(search.refinement.best_value)
    ends = jnp.minimum(troughs.min(0), estimate), jnp.maximum(peaks.max(0), estimate)
    if adjusted is not None:
        own, has_no_tangent = adjusted
        low, high = jnp.where(has_no_tangent, jnp.stack(ends), own)
        # Across a pole, each search finds the other's end.
        rounding = jnp.finfo(low.dtype).eps ** 0.5 * jnp.abs(low)
        ends = select(low - high > rounding, (jnp.nan, jnp.nan), (low, high))
    has_edge = ~jnp.isnan(search.grid).all(0)
    return select(converged & has_edge, ends, (jnp.nan, jnp.nan))


def _negated_for_minimum(values: jax.Array) -> jax.Array:
    """Turn the sign for the searches that seek a minimum, since golden section seeks a maximum."""
    return jnp.stack([-values[0], values[1]])
