"""The search for an end of an interval: where the signed root of the likelihood ratio is a target.

It is Newton's method within a bracket. The root r is nearly linear in the parameter, so a few
steps usually do. All arrays have one shape, with an element for each end that is sought.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import broadcast, bundle, select, static
from jaxtrunc._numerics import Bracket, Proposal
from jaxtrunc._runtime import fused, while_loop

HeldMaximum = TypeVar("HeldMaximum")

# A trial is close once its root is this near the target. One more Newton step follows.
_TOLERANCES = {"float64": 1e-7, "float32": 2e-4}
# No trial is made at a limit, where there may be no distribution. A step goes at most this far.
_SHARE_TO_LIMIT = 15 / 16
# The end is at a limit if the trial's distance from that is below this fraction both of the
# standard error and of the Newton step. If r diverges at the limit, that never happens.
_NEGLIGIBLE_GAP = 0.01
# If the likelihood has not fallen enough within this many standard errors, the end is infinite.
_ENDLESS = 1e8
# After this many failures to find a constrained maximum, the end is NaN.
_MOST_FAILURES = 30
# The slope of r* is taken to be within these factors of that of r. The range is wide, since in a
# sample of two or three r* can be flat where r is not.
_LEAST_FACTOR, MOST_FACTOR = 0.02, 5.0
# A secant over a smaller change of r is mostly rounding.
_LEAST_CHANGE = {"float64": 1e-6, "float32": 2e-3}
# Towards an infinite limit, a step is at most this many times the distance covered, plus one error.
_MOST_GROWTH = 3


class Axis(NamedTuple):
    """A parameter, or a position that rises with it and stays finite where it does not.

    Attributes:
        estimate: The position at the maximum.
        error: Its standard error, which sets the scale of the first steps.
        low: The least position, which may be infinite.
        high: The greatest position, which may be infinite.
    """

    estimate: jax.Array
    error: jax.Array
    low: Any
    high: Any


class SignedRoot(NamedTuple):
    """The signed root of the likelihood ratio at a trial position.

    Attributes:
        value: r or r*, which rises with the position. It is NaN for one outside the family.
        slope: The derivative of r in the position, even if the value is r*.
        is_verified: False if the search for the constrained maximum stopped short. The root is then
            too large in size, so it can show the trial to be inside the interval but not outside.
    """

    value: jax.Array
    slope: jax.Array
    is_verified: jax.Array | bool = True


class _Secant(NamedTuple):
    """The latest trial, and the factor by which the slope of r* exceeds that of r.

    Only the slope of r is known, so the factor comes from the secant through the last two trials.
    """

    position: jax.Array
    value: jax.Array
    slope: jax.Array
    factor: jax.Array

    def updated(self, position: jax.Array, root: SignedRoot) -> "_Secant":
        predicted = (position - self.position) * (root.slope + self.slope) / 2
        factor = jnp.clip((root.value - self.value) / predicted, _LEAST_FACTOR, MOST_FACTOR)
        is_clear = abs(predicted) > _LEAST_CHANGE[position.dtype.name]
        factor = jnp.where(is_clear & ~jnp.isnan(factor), factor, self.factor)
        return _Secant(position, root.value, root.slope, factor)


class EndSearch(NamedTuple):
    """The state of the search. The next position to try is `bracket.trial`."""

    bracket: Bracket
    inside: jax.Array  # the latest position that was inside the interval
    start: Any  # the constrained maximum there, from which the next one is sought
    num_failures: jax.Array
    secant: _Secant


def both_sides(like: jax.Array) -> jax.Array:
    """Return -1 for the lower end and 1 for the upper, on an axis before those of `like`."""
    return jnp.asarray(np.array([-1, 1], like.dtype).reshape(2, *(1,) * like.ndim))


def signed_root(fall: jax.Array, rate: jax.Array, position: jax.Array, axis: Axis) -> SignedRoot:
    """Return r = ±sqrt(2 * fall), with its slope in the position.

    `fall` is how far the log-likelihood is below its maximum, and `rate` is the derivative of that.
    """
    value = jnp.sign(position - axis.estimate) * jnp.sqrt(2 * jnp.maximum(fall, 0))
    return SignedRoot(value, jnp.where(value == 0, 1 / axis.error, rate / value))


@bundle
class EndFinder:
    """What a search looks for, and its steps. `find_end` explains the fields, and runs it."""

    axis: Axis  # whose limits are those of the search
    target: jax.Array
    negligible_gap: jax.Array
    is_adjusted: bool = static()

    @classmethod
    def of(
        cls, axis: Axis, target: jax.Array, is_adjusted: bool, fineness: Any = 1.0
    ) -> "EndFinder":
        """Return the finder of this target. For r it searches only on the target's side."""
        estimate, error, low, high, target = broadcast((*axis, target))
        low, high = low.astype(target.dtype), high.astype(target.dtype)
        error = jnp.minimum(jnp.where(error > 0, error, 1), high - low)
        if not is_adjusted:
            low, high = select(target > 0, (estimate, high), (low, estimate))
        negligible_gap = jnp.full_like(target, _NEGLIGIBLE_GAP) * fineness
        return cls(Axis(estimate, error, low, high), target, negligible_gap, is_adjusted)

    def begin(self, start: Any, is_usable: jax.Array, guess: Any = None) -> EndSearch:
        """Return the state before the first trial.

        That trial is the `guess`, which must be within the limits. For None or NaN it is the Wald
        interval's end, unless that is over halfway to the limit.
        """
        (estimate, error, low, high), target = self.axis, self.target
        outer_limit = jnp.where(target > 0, high, low)
        wald = jnp.minimum(abs(target) * error, abs(outer_limit - estimate) / 2)
        starts_on_limit = _is_on(outer_limit, estimate)
        first = jnp.where(starts_on_limit, outer_limit, estimate + jnp.sign(target) * wald)
        first = first if guess is None else jnp.where(jnp.isnan(guess), first, guess)
        bracket = Bracket.around(first, low, high, is_usable & ~starts_on_limit)
        unknown = jnp.full_like(target, jnp.nan)
        secant = _Secant(unknown, unknown, unknown, jnp.ones_like(target))
        return EndSearch(bracket, estimate, start, jnp.zeros_like(target, jnp.int32), secant)

    def advance(self, search: EndSearch, root: SignedRoot, maximum: Any) -> EndSearch:
        """Choose the next trial, from the root and the constrained maximum at this one."""
        (estimate, error, low, high), target = self.axis, self.target
        position, is_upper = search.bracket.trial, target > 0
        tolerance = _TOLERANCES[target.dtype.name]
        secant = search.secant.updated(position, root) if self.is_adjusted else search.secant
        slope = root.slope * secant.factor
        # First, on which side of the end the trial lies, and whether that can be trusted.
        is_undefined, excess = jnp.isnan(root.value), root.value - target
        is_too_high = jnp.where(is_undefined, position > estimate, excess > 0)
        is_inside = ~is_undefined & (is_too_high != is_upper)
        is_certain = is_inside | root.is_verified
        has_usable_root = is_certain & ~is_undefined

        # Then the next trial: a capped Newton step, or if r is unknown, halfway back to the
        # interval.
        limit, towards = select(is_too_high, (low, -1), (high, 1))
        gap, travelled = abs(limit - position), abs(position - estimate)
        newton = jnp.where(slope > 0, abs(excess) / slope, jnp.inf)
        longest = jnp.where(
            jnp.isinf(limit), _MOST_GROWTH * travelled + error, _SHARE_TO_LIMIT * gap
        )
        better = position + towards.astype(gap.dtype) * jnp.minimum(newton, longest)
        better = jnp.where(has_usable_root, better, (position + search.inside) / 2)

        # Last, whether to stop. Near a limit the end is a small gap, such as a small psi, which
        # needs its own digits.
        is_close = root.is_verified & (abs(excess) < tolerance * jnp.minimum(abs(target), 1))
        is_close &= newton < tolerance**0.5 * jnp.minimum(gap, travelled + error)
        is_near_limit = gap < self.negligible_gap * jnp.minimum(error, abs(excess / slope))
        is_endless = jnp.isinf(limit) & (travelled > _ENDLESS * error)
        ends_at_limit = has_usable_root & (is_near_limit | _is_on(limit, position) | is_endless)
        num_failures = search.num_failures + (~is_certain).astype(jnp.int32)
        gives_up = num_failures >= _MOST_FAILURES

        answer = jnp.where(gives_up, jnp.nan, jnp.where(ends_at_limit, limit, better))
        proposal = Proposal(is_too_high, answer, is_close | ends_at_limit | gives_up, is_certain)
        inside, start = select(is_inside, (position, maximum), (search.inside, search.start))
        return EndSearch(search.bracket.narrowed(proposal), inside, start, num_failures, secant)


def _is_on(limit: jax.Array, position: jax.Array) -> jax.Array:
    """Return whether the position is on a finite limit, to within rounding."""
    rounding = 2 * jnp.finfo(position.dtype).eps * abs(limit)
    return jnp.isfinite(limit) & (abs(limit - position) <= rounding)


def find_end(
    root_at: Callable[[jax.Array, HeldMaximum], tuple[SignedRoot, HeldMaximum]],
    axis: Axis,
    target: jax.Array,
    start: HeldMaximum,
    is_usable: jax.Array,
    is_adjusted: bool = False,
    fineness: Any = 1.0,
    guess: jax.Array | None = None,
) -> jax.Array:
    """Return the position at which the root is `target`, or the limit if it stays short of that.

    Args:
        root_at: Given a position and a start, the root and the constrained maximum there.
        axis: The parameter.
        target: A quantile of the standard normal, which is negative for a lower end.
        start: The maximum itself, in whatever form `root_at` takes a start.
        is_usable: Which ends to seek. The others take no steps, and their result means nothing.
        is_adjusted: Whether the root is r*. That is not zero at the estimate, so at a low level
            both ends can lie on one side of it.
        fineness: The share of a standard error within which the root may yet turn near a limit.
        guess: The first trial, if a better one is known than the Wald interval's end.
    """
    finder = EndFinder.of(axis, target, is_adjusted, fineness)
    finder, first = fused((finder, finder.begin(start, is_usable, guess)))

    def step(search: EndSearch) -> EndSearch:
        return fused(finder.advance(search, *root_at(search.bracket.pending, search.start)))

    last = while_loop(lambda search: search.bracket.goes_on(), step, first)
    return last.bracket.root()
