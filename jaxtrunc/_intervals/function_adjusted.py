"""The r* interval of a user's function of a `Fit`. All of it is in z.

The function's maximum in the likelihood region of root r is a constrained maximum, so it has an r*
(docs/method.md). Two nested searches find where that is the normal quantile:

    the inner   turns a line about the region's edge, until it is the tangent of the level curve
    the outer   is `end_search`, with r itself as the position

Each step expands the function once, and each end moves its outer search when its own inner one is
ready. So a batch waits only for the end that needs the most steps in all.

A lower end is the upper one of minus the function. Arrays have the two on their first axis, and
then the fit's shape.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import broadcast, select
from jaxtrunc._fit import Fit, Standardised, Units
from jaxtrunc._intervals.end_search import (
    MOST_FACTOR,
    Axis,
    EndFinder,
    EndSearch,
    SignedRoot,
    both_sides,
)
from jaxtrunc._intervals.profile import (
    dot,
    find_position,
    fit_correction,
    highest_on,
    hold_linear,
    hold_psi,
    is_stationary,
)
from jaxtrunc._intervals.user_function import (
    Function,
    fields_at,
    traced_once,
    value_at,
    with_overflow,
)
from jaxtrunc._numerics import Bracket, Proposal
from jaxtrunc._runtime import compiled, fused, in_chunks, no_gradient, repeat_stages
from jaxtrunc._solver import AnyPoint, Parameters

# ---- The function to second order ----------------------------------------------------------------


class Contact(NamedTuple):
    """The point where a line touches the region, and the line's direction."""

    point: Parameters
    direction: Parameters


class Expansion(NamedTuple):
    """The function's value, its gradient in z, and its second derivative along one direction."""

    value: jax.Array
    gradient: Parameters
    bending: jax.Array


def expansion_of(function: Function, num_batch_axes: int) -> Callable[..., Expansion]:
    """Return the `Expansion` as a function of the fit, its units, and each end's `Contact`."""

    def expand(group: Fit, units: Units, contact: Contact) -> Expansion:
        def value_of(point: Parameters) -> jax.Array:
            return value_at(function, group, _fields_at(units, *point))

        def with_gradient(point: Parameters) -> tuple[jax.Array, jax.Array]:
            along = jax.vmap(lambda step: jax.jvp(value_of, (point,), (step,)), out_axes=(None, -1))
            identity: Any = np.eye(2, dtype=point.psi.dtype)
            return along(Parameters(*identity))

        (value, gradient), (_, change) = jax.jvp(
            with_gradient, (contact.point,), (contact.direction,)
        )
        return _assembled(value, gradient, change, contact.direction)

    for _ in range(num_batch_axes):
        expand = jax.vmap(expand)
    return traced_once(jax.vmap(expand, in_axes=(None, None, 0)))


_fields_at = compiled()(fields_at)


@compiled()
def _assembled(
    value: jax.Array, gradient: jax.Array, change: jax.Array, direction: Parameters
) -> Expansion:
    """Return the expansion, given the gradient and its change along the line on a last axis."""
    in_alpha, in_psi = jnp.unstack(change, axis=-1)
    bending = dot(Parameters(in_alpha, in_psi), direction)
    return Expansion(value, Parameters(*jnp.unstack(gradient, axis=-1)), bending)


# ---- Lines that touch the region, named by the angle of their normal -----------------------------
# The angle is taken in the two uncorrelated errors of the fit, in which a small region is a circle.

# In chunks of this many ends, the few whose lines take long hold up only their neighbours.
_ENDS_PER_CHUNK = 64


def _polar(fit: Standardised, best: AnyPoint, gradient: Parameters) -> tuple[jax.Array, jax.Array]:
    """Return the angle and the length of a gradient."""
    variance, slope, partial_variance = best.information
    across = gradient.alpha * jax.lax.rsqrt(variance)
    up = (gradient.psi - slope * gradient.alpha) * jax.lax.rsqrt(partial_variance)
    up = jnp.zeros_like(up) if fit.psi_mode == "zero" else up
    return jnp.arctan2(up, across), jnp.hypot(up, across)


def _normal(fit: Standardised, best: AnyPoint, angle: jax.Array) -> Parameters:
    """Return the gradient of length one at this angle."""
    variance, slope, partial_variance = best.information
    in_alpha = jnp.cos(angle) * jnp.sqrt(variance)
    in_psi = slope * in_alpha + jnp.sin(angle) * jnp.sqrt(partial_variance)
    return Parameters(in_alpha, jnp.zeros_like(in_psi) if fit.psi_mode == "zero" else in_psi)


def _contact(fit: Standardised, best: AnyPoint, angle: jax.Array, point: Parameters) -> Contact:
    normal = _normal(fit, best, angle)
    return Contact(point, Parameters(normal.psi, -normal.alpha))


def _point_of_contact(
    fit: Standardised, best: AnyPoint, angle: jax.Array, root: jax.Array, near: Parameters
) -> Parameters:
    """Return the maximum on the line that has this angle and this r, given one that is near it."""
    normal = _normal(fit, best, angle)
    # A line that is all but parallel to the boundary would lose alpha's digits to its tilt. It is
    # taken as one of psi's, so each end has its own kind of line in what follows.
    tilt = -normal.psi / normal.alpha
    is_of_psi = jnp.abs(tilt) > jnp.finfo(tilt.dtype).eps ** -0.75
    of_psi, linear = hold_psi(fit, best), hold_linear(fit, best, jnp.where(is_of_psi, 0, tilt))
    target = root * jnp.sign(jnp.where(is_of_psi, normal.psi, normal.alpha))
    axis = select(is_of_psi, of_psi.axis, linear.axis)
    guess, start = select(is_of_psi, of_psi.locate(near), linear.locate(near))
    held = linear._replace(
        axis=axis,
        line_at=lambda x: select(is_of_psi, of_psi.line_at(x), linear.line_at(x)),
        start=start,
        guess=jnp.where((guess - axis.estimate) * target > 0, guess, jnp.nan),
    )
    line = held.line_at(find_position(fit, best, held, target))
    return line.at(
        jnp.zeros_like(start) if fit.psi_mode == "zero" else highest_on(fit, line, start)
    )


# ---- The inner search: the angle at which the line is the function's tangent ---------------------

# The angle is known once its step is below this. A bracket of r that is this narrow is closed.
_TOLERANCES = {"float64": 1e-7, "float32": 2e-4}
# Until then, it is near enough to show the side of the end if its step is this share of r* - z.
_SHARE_OF_EXCESS = 0.01
# If the two normals differ by this angle on both sides of a closed bracket, the line is no tangent.
_LEAST_JUMP = 0.03
# A step is at most this many times the last, or the way to the function's own normal.
_MOST_GROWTH = 3.0
# No step of the angle, or of r, is longer than this.
_LONGEST_STEP = 0.5


class _Turn(NamedTuple):
    """The state of the secant method on the mismatch: the function's angle less the line's.

    Attributes:
        bracket: The angles, of which the next is `bracket.trial`.
        last_angle: The angle before that one, or NaN if it was for another r.
        last_mismatch: The mismatch there.
        factor: The step for each unit of the mismatch.
    """

    bracket: Bracket
    last_angle: jax.Array
    last_mismatch: jax.Array
    factor: jax.Array

    @classmethod
    def begin(cls, angle: jax.Array, factor: jax.Array) -> "_Turn":
        unknown, infinity = jnp.full_like(angle, jnp.nan), jnp.full_like(angle, jnp.inf)
        return cls(Bracket.around(angle, -infinity, infinity, True), unknown, unknown, factor)

    def advanced(self, mismatch: jax.Array, is_at_corner: jax.Array) -> "_Turn":
        angle, last_step = self.bracket.trial, self.bracket.trial - self.last_angle
        secant = last_step / (self.last_mismatch - mismatch)
        # Near the function's minimum along the edge, the mismatch grows and the secant points back.
        # The steps then go on, and grow too. With no secant yet, the factor is the last search's.
        most = jnp.maximum(_MOST_GROWTH * jnp.abs(last_step / mismatch), 1)
        factor = jnp.where(secant > 0, jnp.minimum(secant, most), most)
        factor = jnp.where(jnp.isfinite(factor), factor, self.factor)
        # A line turns about a corner, where the function's own angle stays as it is.
        factor = jnp.where(is_at_corner, 1, factor)
        step = jnp.clip(factor * mismatch, -_LONGEST_STEP, _LONGEST_STEP)
        proposal = Proposal(mismatch < 0, angle + step, mismatch == 0)
        return _Turn(self.bracket.narrowed(proposal), angle, mismatch, factor)


# ---- The outer search, and the loop of both ------------------------------------------------------

# An end that takes more steps in all is NaN.
_MOST_STEPS = 150
# The end is infinite if the function is, within this share of the way that r has yet to go.
_SHARE_TO_INFINITY = 0.1


class _Search(NamedTuple):
    """The state between two expansions of the function.

    Attributes:
        outer: The search for r. Its bracket says which ends are still sought.
        inner: The search for the angle at that r.
        contact: Where their line touches the region, which is where the function is expanded next.
        correction: r* - r at the latest point where the function was finite.
        infinite_at: The least r at which it was infinite.
        end: The answer, which is NaN until it is found.
        has_no_tangent: Whether the search ended at an extreme where the function has none.
        num_steps: The expansions so far, as a scalar. In the brackets, each end has its own count.
        goes_on: Whether to take another step, as a scalar.
    """

    outer: EndSearch
    inner: _Turn
    contact: Contact
    correction: jax.Array
    infinite_at: jax.Array
    end: jax.Array
    has_no_tangent: jax.Array
    num_steps: jax.Array
    goes_on: jax.Array


def adjusted_ends(
    expand: Callable[[Units, Contact], Expansion],
    fit: Standardised,
    critical_value: jax.Array,
    start: Parameters,
) -> tuple[jax.Array, jax.Array]:
    """Return the two ends, and whether each lacks a tangent, and so has no r*.

    An end that is not found is NaN.

    Args:
        expand: The user's function, with its derivatives.
        fit: The fit, in z.
        critical_value: The size of r* at an end.
        start: For each end, a point of the region's edge that is near the profile interval's.
    """
    twice, best, finder, search = _begin(fit, critical_value, start)

    def step(search: _Search) -> _Search:
        expansion = no_gradient(expand(fit.units, search.contact))
        return _advanced(twice, best, finder, search, expansion)

    search = repeat_stages(lambda search: search.goes_on, step, search)
    return search.end, search.has_no_tangent


@compiled()
def _begin(
    fit: Standardised, critical_value: jax.Array, start: Parameters
) -> tuple[Standardised, AnyPoint, EndFinder, _Search]:
    """Begin with the edge's own tangent at the start."""
    both = fit, fused(fit.at_estimates()), critical_value
    fit, best, target = broadcast(both, start.alpha.shape)
    zero = jnp.zeros_like(target)
    finder = EndFinder.of(Axis(zero, zero + 1, -jnp.inf, jnp.inf), target, is_adjusted=True)
    angle, _ = _polar(fit, best, Parameters(*fit.at(*start).residual))
    search = _Search(
        *broadcast((finder.begin(None, fit.is_usable), _Turn.begin(angle, zero + 1))),
        _contact(fit, best, angle, start),
        correction=zero,
        infinite_at=zero + jnp.inf,
        end=zero + jnp.nan,
        has_no_tangent=jnp.zeros_like(fit.is_usable),
        num_steps=jnp.int32(0),
        goes_on=jnp.asarray(True),
    )
    return fit, best, finder, search


class _Reading(NamedTuple):
    """What one expansion says, for the line and the r that are being tried.

    Attributes:
        value: The function, with the sign that makes the end a maximum.
        mismatch: The angle of its gradient less that of the line's normal; NaN without a tangent.
        correction: r* - r, or without a tangent the latest one that is known.
        excess: r* less its target.
    """

    value: jax.Array
    mismatch: jax.Array
    correction: jax.Array
    excess: jax.Array


@compiled()
def _advanced(
    fit: Standardised, best: AnyPoint, finder: EndFinder, search: _Search, expansion: Expansion
) -> _Search:
    """Return the search after a step, given the function's expansion at its point.

    An end's search stops in one of three ways, or else runs out of steps and is NaN:

        is_found         r* is the target, or jumps across it; the end is the function's value
        is_endless       the function turns infinite before r* gets there; the end is infinite
        has_no_tangent   the function is flat or has a kink; the caller takes the profile's end
    """
    side, point = both_sides(fit.n[0]), search.contact.point
    reading = _read(fit, best, finder.target, search, jax.tree.map(lambda x: side * x, expansion))
    inner, is_ready, has_no_tangent = _inner_step(fit, search, reading)

    # An infinite value has no r*, so the outer search comes back to where the function is finite.
    root, is_beyond = search.outer.bracket.trial, (reading.value == jnp.inf) & is_stationary(fit)
    adjusted_root = jnp.where(is_beyond, jnp.nan, root + reading.correction)
    outer = select(is_ready, _outer_step(finder, search.outer, adjusted_root), search.outer)
    is_found = is_ready & (~outer.bracket.is_active | _is_closed(outer.bracket))

    # The end is infinite once the gap between those two roots is small beside what r* still lacks.
    infinite_at = jnp.where(is_beyond, root, search.infinite_at)
    margin = jnp.where(is_beyond, 0, -_SHARE_TO_INFINITY * reading.excess)
    margin = jnp.maximum(_TOLERANCES[root.dtype.name], margin)
    is_endless = is_ready & (infinite_at - outer.inside < margin)
    end = jnp.where(is_found, side * reading.value, search.end)
    is_active = search.outer.bracket.is_active & ~(is_found | is_endless | has_no_tangent)

    # The function is expanded next where the new line touches the region of the new r.
    touch = _point_of_contact
    touch = in_chunks(touch, _ENDS_PER_CHUNK) if fit.problem.rows is None else touch
    sought = dataclasses.replace(fit, is_usable=is_active)
    touched = touch(sought, best, inner.bracket.trial, outer.bracket.trial, point)
    return _Search(
        outer=outer._replace(bracket=outer.bracket._replace(is_active=is_active)),
        inner=inner,
        contact=_contact(fit, best, inner.bracket.trial, select(is_active, touched, point)),
        correction=reading.correction,
        infinite_at=infinite_at,
        end=jnp.where(is_endless, side * jnp.inf, end),
        has_no_tangent=search.has_no_tangent | has_no_tangent,
        num_steps=search.num_steps + 1,
        goes_on=is_active.any() & (search.num_steps < _MOST_STEPS),
    )


def _read(
    fit: Standardised, best: AnyPoint, target: jax.Array, search: _Search, expansion: Expansion
) -> _Reading:
    """Compare the function with the line, and find r* as if the line were its tangent."""
    root, angle = search.outer.bracket.trial, search.inner.bracket.trial
    own_angle, length = _polar(fit, best, expansion.gradient)
    mismatch = (own_angle - angle + np.pi) % (2 * np.pi) - np.pi
    bending = jnp.zeros_like(length) if fit.psi_mode == "zero" else expansion.bending / length
    has_tangent = (length > 0) & jnp.isfinite(jnp.stack([expansion.value, length, bending])).all(0)
    has_tangent &= ~jnp.isnan(mismatch)

    point, normal = fit.at(*search.contact.point), _normal(fit, best, angle)
    correction = fit_correction(fit, best, point, normal, root, bending)
    correction = jnp.where(is_stationary(fit), correction, 0)
    correction = jnp.where(has_tangent, correction, search.correction)
    return _Reading(
        value=with_overflow(expansion.value, has_tangent),
        mismatch=jnp.where(has_tangent, mismatch, jnp.nan),
        correction=correction,
        excess=root + correction - target,
    )


def _inner_step(
    fit: Standardised, search: _Search, reading: _Reading
) -> tuple[_Turn, jax.Array, jax.Array]:
    """Turn the line. Also return where it is ready for a step in r, and where it is no tangent."""
    angle, is_active = search.inner.bracket.trial, search.outer.bracket.is_active
    mismatch, is_infinite = reading.mismatch, jnp.isinf(reading.value)
    is_at_corner = search.contact.point.psi == 0
    inner = search.inner.advanced(jnp.where(jnp.isnan(mismatch), 0, mismatch), is_at_corner)

    error = jnp.maximum(jnp.abs(inner.bracket.trial - angle), jnp.abs(mismatch))
    allowed = jnp.maximum(_TOLERANCES[angle.dtype.name], _SHARE_OF_EXCESS * jnp.abs(reading.excess))
    is_closed = _is_closed(inner.bracket)
    # The start is no true contact, so the first step is never enough.
    is_settled = (is_closed | (error < allowed)) & (search.num_steps > 0)
    is_ready = is_active & (is_settled | is_infinite)

    jumps = (is_closed | (fit.psi_mode == "zero")) & (jnp.abs(mismatch) > _LEAST_JUMP)
    has_no_tangent = is_active & ~is_infinite & (jnp.isnan(mismatch) | jumps)
    restarted = _Turn.begin(inner.bracket.trial, inner.factor)
    return select(is_ready, restarted, inner), is_ready, has_no_tangent


def _outer_step(finder: EndFinder, outer: EndSearch, adjusted_root: jax.Array) -> EndSearch:
    """Advance the search for r, by no more than the inner search can follow."""
    root = outer.bracket.trial
    # Near a pole, r* is far steeper in r than the finder's own secant allows.
    chord = (adjusted_root - outer.secant.value) / (root - outer.secant.position)
    slope = jnp.where(jnp.isfinite(chord) & (chord > MOST_FACTOR), chord, 1)
    outer = finder.advance(outer, SignedRoot(adjusted_root, slope), None)
    trial = jnp.clip(outer.bracket.trial, root - _LONGEST_STEP, root + _LONGEST_STEP)
    return outer._replace(bracket=outer.bracket._replace(trial=trial))


def _is_closed(bracket: Bracket) -> jax.Array:
    return bracket.high - bracket.low < _TOLERANCES[bracket.trial.dtype.name]
