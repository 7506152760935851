"""The profile interval of a user's function of a `ModelFit`, by successive linearisation.

An upper end is the function's maximum in the likelihood region, and a lower end is that of minus
the function. This is the Frank-Wolfe method for it. Each step makes the function linear about the
current point, and finds the end of that linear quantity as for a coefficient. It moves to that
goal, or backtracks towards the point if the function falls.

A plane is a poor stand-in for a level set that bends away from the region, as that of a quantile
does along a ridge of censored data. So the climbs within the plane are penalised by that bending,
which BFGS learns from the gradients. A penalty only shrinks the region, so every goal is inside
it, and the penalty vanishes as the steps do.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import Family, select
from jaxtrunc._intervals.end_search import Axis, EndFinder
from jaxtrunc._intervals.model_profile import OneEnd, profile_inputs, searched, warn_of_profile
from jaxtrunc._intervals.user_function import (
    Ends,
    Function,
    MovedFields,
    element_by_element,
    model_fields_at,
    scale_centre,
    traced_once,
    value_at,
    with_overflow,
)
from jaxtrunc._model import ModelFit, solved
from jaxtrunc._numerics import product, unit_vector
from jaxtrunc._regression import PSI, HeldPlane, Peak, Penalty, Profile, Solution, is_estimated
from jaxtrunc._runtime import in_stages, no_gradient, repeat_stages, stage, stages_for_each

# The search ends at a step that gains fewer standard errors than this.
_TOLERANCES = {"float64": 1e-9, "float32": 2e-5}
# If so short a step still adds this share to the function's whole rise, the end is at a pole.
_SHARE_AT_POLE = 0.02
# That rise is taken from this many standard errors below the first value, so that it is never zero.
_BELOW_FIRST = 0.01
# An end that takes more steps is NaN.
_MOST_STEPS = 200


class _Point(NamedTuple):
    """Whitened parameters, with what is known there.

    Attributes:
        parameters: The point, of shape (k,).
        value: The function, with the sign that makes the end a maximum.
        gradient: The gradient of that.
        fall: How far the log-likelihood is below its maximum.
    """

    parameters: jax.Array
    value: jax.Array
    gradient: jax.Array
    fall: jax.Array

    @property
    def has_tangent(self) -> jax.Array:
        is_finite = jnp.isfinite(self.value) & jnp.isfinite(self.gradient).all()
        return is_finite & self.gradient.any()


class _Search(NamedTuple):
    """The state of the search for one end, between two values of the function.

    Attributes:
        point: The best point so far.
        trial: The parameters to try next, which are on the way from there to the goal.
        share: How far along that way they are.
        penalty: The matrix of the penalty on a step from the point, of shape (k, k).
        damping: The multiple of the information that is added to that matrix.
        multiplier: The fall of the log-likelihood for each unit of the position, at the goal.
        baseline: A little below the function's first finite value. Its rise is taken from here.
        end: The answer, once the search has ended.
        lowest: The least value seen in the region, which the interval's other end must reach.
        rise: The most by which any log-likelihood was above the fit's.
        num_steps: The trials so far.
        goes_on: Whether to make another.
    """

    point: _Point
    trial: jax.Array
    share: jax.Array
    penalty: jax.Array
    damping: jax.Array
    multiplier: jax.Array
    baseline: jax.Array
    end: jax.Array
    lowest: jax.Array
    rise: jax.Array
    num_steps: jax.Array
    goes_on: jax.Array


def profile_of_model_function(function: Function, fit: ModelFit, critical_value: Any) -> Ends:
    """Return the function's least and greatest value in the model's likelihood region."""
    regression, solution = solved(profile_inputs(fit, "profile"), fit)
    profile, shapes = _profile(regression, solution, fit.status), (len(fit.names), fit.family)
    centre = scale_centre(fit)

    @traced_once
    def linearised(parameters: jax.Array) -> tuple[jax.Array, jax.Array]:
        def value_of(parameters: jax.Array) -> jax.Array:
            return value_at(function, fit, _fields_at(solution, centre, parameters, *shapes))

        along = jax.vmap(lambda step: jax.jvp(value_of, (parameters,), (step,)), out_axes=(None, 0))
        return along(np.eye(parameters.size, dtype=parameters.dtype))

    at_peak = no_gradient(linearised(profile.peak.parameters))

    def ends_of(pick: Any) -> Any:
        def find_end(side: np.int32, found: Any) -> Any:
            def step(search: _Search) -> _Search:
                value, gradient = pick(no_gradient(linearised(search.trial)))
                return _step(profile, critical_value, search, side, value, gradient)

            search = _begin(profile.peak)
            search = repeat_stages(lambda search: search.goes_on, step, search)
            return _with_end(found, side, search)

        nothing = tuple(np.array([np.inf, -np.inf, 0], critical_value.dtype))
        return stages_for_each([np.int32(-1), np.int32(1)], find_end, nothing)

    low, high, rise = element_by_element(ends_of, (at_peak[0],) * 3, at_peak[0].shape)
    warn_of_profile(fit, "the function", low, high, rise)
    return low, high


_profile = in_stages()(Profile.of)


@stage("num_columns", "family", reads_rows=False)
def _fields_at(
    solution: Solution, centre: jax.Array, parameters: jax.Array, num_columns: int, family: Family
) -> MovedFields:
    """Return the fields of the fit at these whitened parameters, without their padding."""
    natural, slopes = solution.whitening.coefficients(parameters, family)
    own = {name: getattr(natural, name)[:num_columns] for name in ("origin", "alpha")}
    return model_fields_at(dataclasses.replace(natural, **own), slopes[: centre.size], centre)


@stage(reads_rows=False)
def _begin(peak: Peak) -> _Search:
    """Return the search whose first trial is the maximum itself."""
    parameters, zero = peak.parameters, jnp.zeros_like(peak.n)
    unknown, flat = zero + jnp.nan, jnp.zeros_like(parameters)
    return _Search(
        _Point(parameters, unknown, flat, zero),
        trial=parameters,
        share=zero + 1,
        penalty=jnp.outer(flat, flat),
        damping=zero,
        multiplier=zero,
        baseline=unknown,
        end=unknown,
        lowest=zero + jnp.inf,
        rise=zero,
        num_steps=jnp.int32(0),
        goes_on=peak.is_usable,
    )


@stage(reads_rows=False)
def _with_end(found: Any, side: jax.Array, search: _Search) -> Any:
    """Return the lower end, the upper one and the highest rise, with this search's among them."""
    low, high, rise = found
    least, most = select(side < 0, (-search.end, -search.lowest), (search.lowest, search.end))
    return jnp.minimum(low, least), jnp.maximum(high, most), jnp.maximum(rise, search.rise)


@in_stages()
def _step(
    profile: Profile,
    critical_value: jax.Array,
    search: _Search,
    side: jax.Array,
    value: jax.Array,
    gradient: jax.Array,
) -> _Search:
    """Judge the trial by the function's value and gradient there, and choose the next."""
    tried = _Point(search.trial, value, gradient, profile.fall_at(search.trial))
    search, peak, end = _after_trial(profile.peak, critical_value, search, side, tried)
    return _towards_goal(peak, search, searched(profile._replace(peak=peak), end))


@stage(reads_rows=False)
def _after_trial(
    peak: Peak, critical_value: jax.Array, search: _Search, side: jax.Array, tried: _Point
) -> tuple[_Search, Peak, OneEnd]:
    """Return the search, and the linear quantity at its point, whose end is to be sought next."""
    side, is_free = side.astype(tried.fall.dtype), is_estimated(tried.gradient.size, peak.is_zero)
    tried = tried._replace(gradient=jnp.where(is_free, side * tried.gradient, 0))
    tried = tried._replace(value=with_overflow(side * tried.value, tried.has_tangent))
    search = _judged(peak, critical_value, search, tried)
    return search, *_linear_quantity(peak, critical_value, search)


def _judged(peak: Peak, critical_value: jax.Array, search: _Search, tried: _Point) -> _Search:
    """Return the search, moved to the trial if that is inside the region and no lower."""
    eps = float(jnp.finfo(tried.fall.dtype).eps)
    rounding = 100 * eps * peak.n * (1 + jnp.abs(peak.likelihood.value))
    is_inside = tried.fall <= critical_value**2 / 2 * (1 + eps**0.5) + rounding
    is_defined = (
        jnp.isinf(tried.value) | jnp.isfinite(jnp.append(tried.gradient, tried.value)).all()
    )
    is_accepted = is_inside & is_defined & ~(tried.value < search.point.value)
    is_accepted |= search.num_steps == 0

    share = jnp.where(is_accepted, jnp.minimum(2 * search.share, 1), search.share / 2)
    # Where the region is not convex, backtracking may leave it. A nearer goal is the remedy.
    damping = jnp.where(is_accepted, search.damping / 4, search.damping)
    share, damping = select(is_inside, (share, damping), (1.0, 4 * damping + 1))
    point = select(is_accepted, tried, search.point)
    slope = jnp.abs(point.gradient).max()
    baseline = point.value - _BELOW_FIRST * slope * peak.error_of(point.gradient / slope)
    return search._replace(
        point=point,
        share=share,
        penalty=_with_bending(peak, search, tried),
        damping=damping,
        lowest=jnp.fmin(search.lowest, jnp.where(is_inside, tried.value, jnp.nan)),
        baseline=jnp.where(jnp.isfinite(search.baseline), search.baseline, baseline),
        num_steps=search.num_steps + 1,
    )


def _linear_quantity(peak: Peak, critical_value: jax.Array, search: _Search) -> tuple[Peak, OneEnd]:
    """Return the function made linear about the point, and the search for its upper end."""
    point, information = search.point, peak.likelihood.information
    # At a maximum on the boundary the function may have no tangent, and the search then heads for a
    # larger psi. If psi is held there, it heads for larger rates: the normal j @ theta moves the
    # parameters along theta itself, which multiplies every rate.
    steeper = product(information, peak.parameters).at[PSI].set(0)
    inwards = jnp.where(peak.is_zero, steeper, jnp.zeros_like(steeper).at[PSI].set(1))
    normal = jnp.where(point.has_tangent, point.gradient, inwards)
    has_moved = (point.parameters != peak.parameters).any()
    is_sought = (point.has_tangent | ~has_moved) & (point.value != jnp.inf)
    penalty = Penalty(point.parameters, search.penalty + search.damping * information)
    peak = peak.holding(HeldPlane.of(normal, penalty))

    # The position is zero at the point. The search needs a position at which the root is zero, but
    # only for its sign and its first steps, so it gets the one that a quadratic would have.
    root, (_, limit) = jnp.sqrt(2 * jnp.maximum(point.fall, 0)), peak.held.limits
    axis = Axis(-root * peak.error, peak.error, -jnp.inf, limit)
    # A plane that is nearly the boundary leaves the region abruptly, so it is followed closely.
    fineness = float(jnp.finfo(root.dtype).eps) ** 0.5
    finder = EndFinder.of(axis, critical_value, is_adjusted=False, fineness=fineness)
    guess = jnp.clip((critical_value - root) * peak.error, 0, limit / 2)
    first = finder.begin(point.parameters, is_sought, guess)._replace(inside=jnp.zeros_like(root))
    return peak, OneEnd.begin(finder, first)


def _with_bending(peak: Peak, search: _Search, tried: _Point) -> jax.Array:
    """Return the penalty's matrix, updated by how the level set turns on the way to a trial."""
    before, after = unit_vector(search.point.gradient), unit_vector(tried.gradient)
    normal = unit_vector(before + after)
    step, turn = tried.parameters - search.point.parameters, before - after
    step, turn = (x - product(x, normal) * normal for x in (step, turn))
    matrix = _bfgs(search.penalty, step, search.multiplier / peak.n * turn)
    # About a stationary point the level sets bend without limit, and rounding would make so large a
    # matrix indefinite. The comparison is false for NaN too.
    most = jnp.trace(peak.likelihood.information) * jnp.finfo(step.dtype).eps ** -0.25
    is_sound = (product(before, after) > 0) & (jnp.abs(matrix).max() < most)
    return jnp.where(is_sound, matrix, search.penalty)


def _bfgs(matrix: jax.Array, step: jax.Array, change: jax.Array) -> jax.Array:
    """Return the update that takes the step to the change, or to zero if they are opposed."""
    old = product(matrix, step)
    old_curvature, curvature = product(old, step), product(change, step)
    removed = jnp.where(old_curvature > 0, jnp.outer(old, old) / old_curvature, 0)
    # A change nearly at right angles to the step would add a huge curvature in its own direction.
    is_clear = curvature > 0.01 * jnp.linalg.norm(change) * jnp.linalg.norm(step)
    added = jnp.where(is_clear, jnp.outer(change, change) / curvature, 0)
    return matrix - removed + added


@stage(reads_rows=False)
def _towards_goal(peak: Peak, search: _Search, end: OneEnd) -> _Search:
    """Return the search with its next trial, or with its end."""
    plane, point, last = peak.held, search.point, end.latest.parameters
    position, tolerance = end.search.bracket.root(), _TOLERANCES[peak.n.dtype.name]
    coordinates = plane.coordinates(last, plane.position(last))
    goal = plane.restriction(position, like=last).parameters(coordinates)
    # At its limit the plane is the boundary, or has only gone as far as it may in one step.
    on_boundary = last.at[PSI].set(jnp.where(last[PSI] < tolerance**0.5 * peak.error, 0, last[PSI]))
    goal = jnp.where(position == plane.limits[1], on_boundary, goal)
    step = search.share * (goal - point.parameters)
    trial = jnp.where(search.share == 1, goal, point.parameters + step)

    gain = product(plane.normal, step) / peak.error
    was_sought = end.search.bracket.num_steps > 0
    # Where the region is not convex, the plane may have no clear maximum. The point is then tried
    # again with more damping, of which accepting it takes some back.
    is_stuck = search.damping > tolerance**-0.5
    tries_again = was_sought & jnp.isnan(position) & ~is_stuck
    is_done = ~was_sought | ~((gain > tolerance) | tries_again)
    # A probability that rounds to 1 has no rise to show, so the rise is at least some roundings.
    rounding = 100 * jnp.finfo(gain.dtype).eps * jnp.abs(point.value)
    whole_rise = jnp.maximum(point.value - search.baseline, rounding)
    is_at_pole = (
        was_sought & is_done & (product(point.gradient, step) > _SHARE_AT_POLE * whole_rise)
    )
    # Just past the pole of a ratio, the trials fall as steeply. Both ends are then infinite.
    changes_sign = is_at_pole & (search.baseline - search.lowest > tolerance**0.5 * whole_rise)
    is_lost = was_sought & (is_stuck | ~jnp.isfinite(point.value))
    found = jnp.where(is_at_pole, jnp.inf, point.value)
    return search._replace(
        trial=jnp.where(tries_again, point.parameters, trial),
        damping=jnp.where(tries_again, 16 * search.damping + 4, search.damping),
        multiplier=jnp.where(tries_again, search.multiplier, jnp.fmax(end.latest.rate, 0)),
        end=jnp.where(is_done & ~is_lost, found, jnp.nan),
        lowest=jnp.where(changes_sign, -jnp.inf, search.lowest),
        rise=jnp.maximum(search.rise, end.rise),
        goes_on=~is_done & (search.num_steps < _MOST_STEPS),
    )
