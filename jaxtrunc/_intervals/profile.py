"""The profile interval of a named parameter of a `Fit`, plain or adjusted. All of it is in z."""

import dataclasses
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxtrunc._base import broadcast, select
from jaxtrunc._fit import Standardised
from jaxtrunc._intervals.end_search import Axis, SignedRoot, both_sides, find_end, signed_root
from jaxtrunc._numerics import QUARTER_TURN, Proposal, find_root, tangent
from jaxtrunc._runtime import fused
from jaxtrunc._solver import AnyPoint, Parameters, RowLikelihood, gain, slope_along

Step = TypeVar("Step", Parameters, jax.Array)


# ---- Lines in (alpha, psi), and the likelihood's maximum along one -------------------------------
# Each named parameter is constant along a line, so this is a `Fit`'s constrained maximum.


class Line(NamedTuple):
    """The points `base + t * direction`, for t from `least` on. psi does not fall with t.

    `gradient` is at right angles to the line, on the side where its parameter is larger.
    """

    base: Parameters
    direction: Parameters
    gradient: Parameters
    least: jax.Array

    def at(self, t: jax.Array) -> Parameters:
        alpha, psi = moved(self.base, self.direction, t)
        # A line that has an end has it at psi = 0. XLA may fuse a multiplication into one use of
        # the base and not another, and the sum is then a rounding outside the family.
        is_at_end = jnp.isfinite(self.least) & ((t <= self.least) | (psi < 0))
        return Parameters(alpha, jnp.where(is_at_end, 0, psi))


def moved(origin: Parameters, step: Parameters, length: jax.Array) -> Parameters:
    return Parameters(origin.alpha + length * step.alpha, origin.psi + length * step.psi)


def dot(gradient: Parameters, step: Parameters) -> jax.Array:
    return gradient.alpha * step.alpha + gradient.psi * step.psi


def natural_gradient(fit: Standardised, best: AnyPoint, gradient: Parameters) -> Parameters:
    """Return the inverse information times a parameter's gradient.

    The constrained maximum moves in that direction as the parameter leaves its estimate. Its
    product with the gradient is n times the variance of that estimate.
    """
    information = best.information
    if fit.psi_mode == "zero":
        return Parameters(gradient.alpha / information.variance, jnp.zeros_like(best.psi))
    in_psi = (gradient.psi - information.slope * gradient.alpha) / information.partial_variance
    return Parameters(gradient.alpha / information.variance - information.slope * in_psi, in_psi)


def highest_on(fit: Standardised, line: Line, start: jax.Array) -> jax.Array:
    """Return the t at which the likelihood is highest on the line, by Newton's method."""
    eps = float(jnp.finfo(start.dtype).eps)

    def propose(t: jax.Array) -> Proposal:
        point = fit.at(*line.at(t))
        slope = slope_along(point, *line.direction)
        curvature = point.information.curvature_along(*line.direction)
        # The curvature can be nearly zero, so the step is capped at the size of the parameters.
        reach = (1 + jnp.abs(point.alpha) + jnp.abs(point.psi)) / jnp.hypot(*line.direction)
        newton = jnp.clip(slope / curvature, -reach, reach)
        # With all the mass in a spike at a far bound, the curvature is lost to rounding.
        better = t + jnp.where(curvature > 0, newton, jnp.sign(slope) * reach)
        # A point with no likelihood is outside the family, which lies towards a larger psi.
        better = jnp.where(jnp.isnan(slope), t + reach, better)
        # The end of the line is tried when the step points past it.
        is_at_least = (t == line.least) & (slope <= 0)
        is_close = is_at_least | (slope**2 < eps * point.magnitude * curvature)
        # A line that ends where the family nearly does has a pole there, which Newton creeps from.
        is_at_pole = (t == line.least) & ~is_close & (newton < eps**0.5 * reach)
        better = jnp.where(is_at_pole, t + reach, better)
        return Proposal(slope < 0, jnp.maximum(better, line.least), is_close)

    infinity = jnp.full_like(start, jnp.inf)
    start = jnp.maximum(start, line.least)
    is_active = fit.is_usable & ~jnp.isnan(line.at(start).alpha)
    return find_root(propose, start, line.least - 1, infinity, is_active)


# ---- The profile of each parameter ---------------------------------------------------------------


class HeldParameter(NamedTuple):
    """A parameter, as a family of lines along each of which it is held.

    Attributes:
        axis: The positions that name the lines.
        line_at: The line at a position.
        start: The t at which the estimate's line passes through the maximum.
        value_at: The parameter itself at a position, in y.
        locate: The position of a point's line, and its t there.
        guess: A position near the end that is sought, if one is known. `start` is then for that.
    """

    axis: Axis
    line_at: Callable[[jax.Array], Line]
    start: jax.Array
    value_at: Callable[[jax.Array], jax.Array]
    locate: Callable[[Parameters], tuple[jax.Array, jax.Array]]
    guess: jax.Array | None = None


def profile_ends(
    fit: Standardised,
    critical_value: jax.Array,
    parameter: Literal["alpha", "psi", "mu", "sigma"],
    is_adjusted: bool,
) -> jax.Array:
    """Return the lower and the upper end in y, on a new first axis."""
    target = both_sides(fit.n) * critical_value[None]
    fit, best, target = fused(broadcast((fit, fused(fit.at_estimates()), target)))
    hold = {"alpha": hold_alpha, "mu": _hold_mu}.get(parameter, hold_psi)
    held = hold(fit, best)
    if may_bend(fit) and hold is not hold_psi:
        ends = held.value_at(_outermost_position(fit, best, hold, target))
    else:
        ends = held.value_at(find_position(fit, best, held, target, is_adjusted))
    # sigma is 1 / sqrt(2 psi), which falls as psi rises, so the ends change places.
    return jax.lax.rsqrt(2 * jnp.maximum(ends[::-1], 0)) if parameter == "sigma" else ends


def find_position(
    fit: Standardised,
    best: AnyPoint,
    held: HeldParameter,
    target: jax.Array,
    is_adjusted: bool = False,
) -> jax.Array:
    """Return the position on the parameter's axis at which r, or r*, is the target."""

    def root_at(position: jax.Array, start: jax.Array) -> tuple[SignedRoot, jax.Array]:
        line = held.line_at(position)
        t = start if fit.psi_mode == "zero" else highest_on(fit, line, start)
        is_at_least = t == line.least

        def maximum_at(position: jax.Array) -> Parameters:
            """To first order the maximum keeps its t, or stays at the end of its line."""
            line = held.line_at(position)
            return line.at(jnp.where(is_at_least, line.least, t))

        maximum, motion = jax.jvp(maximum_at, (position,), (jnp.ones_like(position),))
        point = fit.at(*maximum)
        root = root_at_point(fit, best, point, motion, position, held.axis)
        root = root._replace(is_verified=jnp.isfinite(t))
        if not is_adjusted:
            return root, t
        shift = fit_correction(fit, best, point, line.gradient, root.value)
        return root._replace(value=root.value + jnp.where(is_stationary(fit), shift, 0)), t

    # Under heavy censoring a profile can be flat until psi is about the squared share of failures.
    fineness = 1.0
    if may_bend(fit):
        fineness = jnp.clip(best.magnitude**3, float(jnp.finfo(target.dtype).eps), 1)
    return find_end(
        root_at, held.axis, target, held.start, fit.is_usable, is_adjusted, fineness, held.guess
    )


def root_at_point(
    fit: Standardised,
    best: AnyPoint,
    point: AnyPoint,
    motion: Parameters,
    position: jax.Array,
    axis: Axis,
) -> SignedRoot:
    """Return r at a point that moves by `motion` for each unit of the position."""
    fall, rate = -fit.n * gain(best, point), -fit.n * slope_along(point, *motion)
    return signed_root(fall, rate, position, axis)


def least_psi(fit: Standardised) -> jax.Array:
    """Return the least psi of the family: zero, or -inf where it may be negative."""
    return jnp.where(fit.may_be_convex, -jnp.inf, jnp.zeros_like(fit.psi))


def hold_psi(fit: Standardised, best: AnyPoint) -> HeldParameter:
    """Return psi's lines. The position is psi in z, so that an end near zero keeps its digits."""
    zero = jnp.zeros_like(fit.psi)
    gradient, information = Parameters(zero, zero + 1), best.information
    error = jax.lax.rsqrt(fit.n * information.partial_variance)
    # At psi = 0 one bound allows alpha only one sign, and the line must point that way.
    direction = Parameters(jnp.where(jnp.isfinite(fit.problem.lower), zero + 1, -1), zero)

    def line_at(psi: jax.Array) -> Line:
        likely_alpha = fit.alpha - information.slope * (psi - fit.psi)
        return Line(Parameters(likely_alpha, psi), direction, gradient, zero - jnp.inf)

    def locate(point: Parameters) -> tuple[jax.Array, jax.Array]:
        return point.psi, (point.alpha - line_at(point.psi).base.alpha) * direction.alpha

    axis, std = Axis(fit.psi, error, least_psi(fit), jnp.inf), fit.units.std
    return HeldParameter(axis, line_at, zero, lambda psi: psi / std / std, locate)


def hold_alpha(fit: Standardised, best: AnyPoint) -> HeldParameter:
    """Return alpha's lines. The position is std times the change of alpha in y."""
    is_zero = fit.psi_mode == "zero"
    tilt = jnp.zeros_like(fit.psi) if is_zero else 2 * fit.units.mean / fit.units.std

    def value_at(change: jax.Array) -> jax.Array:
        alpha, _ = fit.units.parameters(fit.alpha + change, fit.psi).natural()
        return alpha

    return hold_linear(fit, best, tilt)._replace(value_at=value_at)


def hold_linear(fit: Standardised, best: AnyPoint, tilt: jax.Array) -> HeldParameter:
    """Return the lines of alpha - tilt * psi in z. The position is its change from the maximum."""
    zero = jnp.zeros_like(fit.psi)
    gradient = Parameters(zero + 1, -tilt)
    ascent = natural_gradient(fit, best, gradient)
    variance = dot(gradient, ascent)

    def line_at(change: jax.Array) -> Line:
        # The base is near the line's maximum, since for a large tilt a far one would lose digits.
        base = moved(best.parameters, ascent, change / variance)
        return Line(base, Parameters(tilt, zero + 1), gradient, least_psi(fit) - base.psi)

    def locate(point: Parameters) -> tuple[jax.Array, jax.Array]:
        change = dot(gradient, Parameters(point.alpha - fit.alpha, point.psi - fit.psi))
        return change, point.psi - line_at(change).base.psi

    axis = Axis(zero, jnp.sqrt(variance / fit.n), -jnp.inf, jnp.inf)
    return HeldParameter(axis, line_at, zero, lambda change: change, locate)


def _hold_mu(fit: Standardised, best: AnyPoint) -> HeldParameter:
    """Return mu's lines: the rays from the uniform distribution, where alpha and psi are zero.

    The position is the angle whose tangent is mu in z, and so is finite at psi = 0.
    """
    zero = jnp.zeros_like(fit.psi)

    def locate(point: Parameters) -> tuple[jax.Array, jax.Array]:
        return jnp.arctan2(-point.alpha / 2, point.psi), jnp.hypot(point.alpha / 2, point.psi)

    def line_at(angle: jax.Array) -> Line:
        sine, cosine = jnp.sin(angle), jnp.maximum(jnp.cos(angle), 0)
        direction, gradient = Parameters(-2 * sine, cosine), Parameters(-cosine / 2, -sine)
        return Line(Parameters(zero, zero), direction, gradient, zero)

    def value_at(angle: jax.Array) -> jax.Array:
        return fit.units.origin + (fit.units.offset + fit.units.std * tangent(angle))

    estimate, radius = locate(Parameters(fit.alpha, fit.psi))
    gradient = line_at(estimate).gradient
    error = jnp.sqrt(dot(gradient, natural_gradient(fit, best, gradient)) / fit.n) / radius
    axis = Axis(estimate, error, -QUARTER_TURN, QUARTER_TURN)
    return HeldParameter(axis, line_at, radius, value_at, locate)


# ---- A likelihood region that bends --------------------------------------------------------------
# Under heavy censoring the region is a thin crescent about a ridge, and a line may cross it twice.
# But a line of fixed psi crosses it once, so psi's interval leads to both tips of the crescent.


def may_bend(fit: Standardised) -> bool:
    """Return whether the region may fail to be convex, as it can only with intervals."""
    rows = fit.problem.rows
    return isinstance(rows, RowLikelihood) and rows.censored is not None and fit.psi_mode != "zero"


def on_ridge(fit: Standardised, best: AnyPoint, psi: jax.Array, greatest: jax.Array) -> AnyPoint:
    """Return the highest point at this psi, which is in an interval that ends at `greatest`.

    If psi = 0 has no distribution, a psi that is negligible beside the greatest stands in for it.
    """
    negligible = float(jnp.finfo(psi.dtype).eps) * greatest
    line = hold_psi(fit, best).line_at(
        jnp.where(fit.problem.has_exponential, psi, jnp.maximum(psi, negligible))
    )
    return fit.at(*line.at(highest_on(fit, line, jnp.zeros_like(psi))))


def _outermost_position(
    fit: Standardised,
    best: AnyPoint,
    hold: Callable[[Standardised, AnyPoint], HeldParameter],
    target: jax.Array,
) -> jax.Array:
    """Do `find_position` from the maximum and from both tips, and return the outermost results.

    The arrays have the two ends on their first axis. Each search follows its own arm of the ridge.
    """
    held = hold(fit, best)
    psi = find_position(fit, best, hold_psi(fit, best), target)
    tips = on_ridge(fit, best, psi, psi[1:])
    position, start = held.locate(Parameters(tips.alpha, psi))
    # The first step from a tip must stay on its arm, so it has the scale of the ridge's width.
    width = jax.lax.rsqrt(fit.n * tips.information.variance)
    error = jnp.abs(held.locate(Parameters(tips.alpha + width, psi))[0] - position)

    def of_searches(at_maximum: jax.Array, at_tips: jax.Array) -> jax.Array:
        return jnp.concatenate([at_maximum[None], jnp.stack([at_tips, at_tips], 1)])

    position, error, start = map(
        of_searches, (held.axis.estimate, held.axis.error, held.start), (position, error, start)
    )
    fit, best, target = fused(broadcast((fit, best, target), position.shape))
    held, side = hold(fit, best), jnp.sign(target)
    # A tip on the other side of the estimate belongs to the other end.
    is_skipped = side * (position - position[:1]) < 0
    held = held._replace(axis=held.axis._replace(estimate=position, error=error), start=start)
    fit = dataclasses.replace(fit, is_usable=fit.is_usable & ~is_skipped)
    found = side * find_position(fit, best, held, target)
    return side[0] * jnp.where(is_skipped, -jnp.inf, found).max(0)


# ---- Barndorff-Nielsen's r* = r + log(u / r) / r, which is nearly normal even in small samples ---
# r is the signed root of the likelihood ratio. u is the distance of the maximum from the
# parameter's line, times the root of the information's determinant at the maximum over the
# information along the line at the line's own maximum (docs/method.md). Both are sqrt(n) times
# their value for one observation, and the code works with those values.

# At r = 0 the correction is 0 / 0. It is smooth, so it is taken no nearer than this.
_LEAST_ROOT = {"float64": 1e-7, "float32": 2e-3}
# Below this root, the rounding of the log-likelihood would swamp the small difference of u and r.
_SMALL_ROOT = {"float64": 3e-3, "float32": 0.1}
# Simpson's rule serves while the information changes by less than this share along the step.
_LARGEST_CHANGE = 0.15
# Bending leaves at least this share of the information along a line. Near psi = 0 it can take all
# of it, but the boundary then confines the nuisance parameter, and u should not grow without limit.
_LEAST_SHARE = 0.5
# A line nearly parallel to the boundary would lose half of r, which is more than its level needs.
# This limit was chosen by the coverage of quantiles at n = 10, when the truth is an exponential.
_MOST_EXCESS = 1.0


def is_stationary(fit: Standardised) -> jax.Array:
    """Return whether the score is zero at the maximum. On the boundary it is not, and r* is r."""
    return (fit.psi != 0) | fit.may_be_convex | (fit.psi_mode == "zero")


def fit_correction(
    fit: Standardised,
    best: AnyPoint,
    point: AnyPoint,
    gradient: Parameters,
    root: jax.Array,
    bending: jax.Array | None = None,
) -> jax.Array:
    """Return r* - r for a `Fit`.

    Args:
        fit: The fit, in z.
        best: Its maximum.
        point: The maximum along the line on which the parameter is held.
        gradient: The parameter's gradient, which is at right angles to that line.
        root: r at that point.
        bending: The parameter's second derivative along the line, if that is only a tangent.
    """
    step = Parameters(point.alpha - best.alpha, point.psi - best.psi)
    ascent = natural_gradient(fit, best, gradient)
    curvature, variance = best.information.curvature_along(*step), dot(gradient, ascent)
    step, sign, is_too_near = step_for_correction(
        step, root, curvature, ascent, ascent.psi, variance
    )

    middle, end = _halfway_and_end(fit, best, step)
    at_best, at_middle = (
        best.information.curvature_along(*step),
        middle.information.curvature_along(*step),
    )
    information = best.information
    if fit.psi_mode == "zero":
        u = jnp.sqrt(at_best)
    else:
        # u = distance * sqrt(det j / j_line). The length of `gradient` cancels between the two.
        along_line = end.information.curvature_along(gradient.psi, -gradient.alpha)
        if bending is not None:
            # Along the level curve, the information is the Lagrangian's.
            multiplier = slope_along(end, *ascent) / variance
            along_line = jnp.maximum(along_line + multiplier * bending, _LEAST_SHARE * along_line)
        determinant = information.variance * information.partial_variance
        u = jnp.abs(dot(gradient, step)) * jnp.sqrt(determinant / along_line)
    correction = sign * size_of_correction(u, root, fit.n, at_best, at_middle, is_too_near)
    if fit.psi_mode == "zero":
        return correction
    return correction - _excess_at_corner(fit, point, gradient, root)


def _excess_at_corner(
    fit: Standardised, point: AnyPoint, gradient: Parameters, root: jax.Array
) -> jax.Array:
    """Return by how much r is too large because psi = 0 stops the line short of its maximum.

    The score then points along the line too, by an angle a. If the line went on, a quadratic
    likelihood would give r * cos(a), and this is the first term of the difference.
    """
    tangent, score = Parameters(gradient.psi, -gradient.alpha), Parameters(*point.residual)
    along_line = dot(score, tangent) ** 2 / point.information.curvature_along(*tangent)
    squared_sine = along_line / dot(score, natural_gradient(fit, point, score))
    excess = jnp.clip(root * squared_sine / 2, -_MOST_EXCESS, _MOST_EXCESS)
    # All of mu's lines end at the uniform distribution, which is no such corner.
    return jnp.where((point.alpha != 0) & jnp.isfinite(excess), excess, 0)


def step_for_correction(
    step: Step,
    root: jax.Array,
    curvature: jax.Array,
    ascent: Step,
    psi_of_ascent: jax.Array,
    variance: jax.Array,
) -> tuple[Step, jax.Array, jax.Array]:
    """Return the step at which to take the correction, the sign of its r, and whether it is new.

    It is the given step, unless that is so short that the correction would be 0 / 0. Then it is
    the step along `ascent` whose root is `_LEAST_ROOT`, on the side that stays within the family.

    Args:
        step: From the maximum to the constrained maximum, as `Parameters` or as a vector.
        root: r at its end.
        curvature: One observation's information along it, at the maximum.
        ascent: The inverse information times the held quantity's gradient.
        psi_of_ascent: The entry of `ascent` for psi.
        variance: The product of that gradient and `ascent`, which is also the curvature along it.
    """
    least_root = _LEAST_ROOT[root.dtype.name]
    is_too_near = ~(curvature > least_root**2)
    to_larger_psi = jnp.where(psi_of_ascent < 0, -1.0, 1.0)
    length = to_larger_psi * least_root * jax.lax.rsqrt(variance)
    least_step = jax.tree.map(lambda part: length * part, ascent)
    step, sign = select(is_too_near, (least_step, to_larger_psi), (step, jnp.sign(root)))
    return step, sign, is_too_near


def size_of_correction(
    u: jax.Array,
    root: jax.Array,
    n: jax.Array,
    at_best: jax.Array,
    at_middle: jax.Array,
    is_too_near: jax.Array,
) -> jax.Array:
    """Return log(u / r) / r for n observations, with u and r positive, or 0 if undefined.

    Args:
        u: Its value for one observation.
        root: r for all n, from the fall of the log-likelihood along a step from the maximum.
        n: The number of observations.
        at_best: One observation's information along that step, at the maximum.
        at_middle: That information halfway along the step.
        is_too_near: Whether the step was lengthened, so that `root` no longer belongs to it.
    """
    # r**2 is twice the integral of (1 - t) times the information at the fraction t of the step, and
    # this is Simpson's rule for it.
    by_simpson = jnp.sqrt((at_best + 2 * at_middle) / 3)
    is_smooth = jnp.abs(at_middle - at_best) < _LARGEST_CHANGE * at_best
    is_small = is_too_near | (is_smooth & (by_simpson < _SMALL_ROOT[root.dtype.name]))
    r = jnp.where(is_small, by_simpson, jnp.abs(root) * jax.lax.rsqrt(n))
    size = jnp.log(u / r) / r * jax.lax.rsqrt(n)
    return jnp.where(jnp.isfinite(size), size, 0)


def _halfway_and_end(
    fit: Standardised, best: AnyPoint, step: Parameters
) -> tuple[AnyPoint, AnyPoint]:
    """Return the points halfway along the step and at its end.

    They share one evaluation, which compiles sooner than two.
    """
    fit, origin, step = broadcast((fit, best.parameters, step), (2, *step.alpha.shape))
    half = jnp.full_like(best.alpha, 0.5)
    both = fit.at(*moved(origin, step, jnp.stack([half, 2 * half])))
    return jax.tree.map(lambda x: x[0], both), jax.tree.map(lambda x: x[1], both)


def adjusted_root_at_zero(fit: Standardised) -> jax.Array:
    """Return r* for the hypothesis psi = 0. It is negative if the data favour a larger psi."""
    best, zero = fit.at_estimates(), jnp.zeros_like(fit.psi)
    null = fit.at(fit.alpha_at_zero_psi(), zero)
    root = -jnp.sign(fit.psi) * jnp.sqrt(2 * fit.n * jnp.maximum(-gain(best, null), 0))
    return root + fit_correction(fit, best, null, Parameters(zero, zero + 1), root)
