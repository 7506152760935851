"""Searches in one dimension, for many problems at once: a root, a fixed point, and a maximum.

Every array has one element for each problem, unless it says otherwise.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import zero_from_primal

from jaxtrunc._base import select
from jaxtrunc._runtime import fused, while_loop, with_derivative

T = TypeVar("T")

# ---- Safeguarded Newton iteration for a monotone equation ----------------------------------------
# The caller proposes each step. A bracket is kept around the root, and bisected when a proposal
# falls outside it.

# An equation that is unsolved after this many steps has NaN for its root.
_MAX_STEPS = 300
# After this many steps Newton's method has either converged or is making little progress, so every
# other step bisects.
_STEPS_BEFORE_BISECTION = 30


class Proposal(NamedTuple):
    """What the caller found by evaluating each equation at its trial.

    Attributes:
        is_too_high: Whether the root lies below the trial.
        better: The next trial. Bisection takes its place if it is outside the bracket.
        is_close: Whether `better` is the answer.
        is_certain: False if the equation could not tell on which side the root lies.
    """

    is_too_high: jax.Array
    better: jax.Array
    is_close: jax.Array
    is_certain: jax.Array | bool = True


class Bracket(NamedTuple):
    """The state of the iteration, for a caller that needs to run the loop itself.

    Attributes:
        num_steps: The number of steps so far, a scalar that all the equations share.
        trial: The point to evaluate next; for an equation that has finished, the answer.
        low: A lower limit for the root, which may be -inf.
        high: An upper limit for the root, which may be inf.
        is_active: Whether the equation is still being solved.
    """

    num_steps: jax.Array
    trial: jax.Array
    low: jax.Array
    high: jax.Array
    is_active: jax.Array

    @classmethod
    def around(cls, start: Any, low: Any, high: Any, is_active: Any) -> "Bracket":
        """Return the state whose first trial is `start`."""
        return cls(jnp.asarray(0), *jnp.broadcast_arrays(start, low, high, is_active))

    @property
    def pending(self) -> jax.Array:
        """The trials, with NaN for the equations that have finished, whose work may be skipped."""
        return jnp.where(self.is_active, self.trial, jnp.nan)

    def goes_on(self) -> jax.Array:
        """Return whether to take another step, as a scalar."""
        return self.is_active.any() & (self.num_steps < _MAX_STEPS)

    def narrowed(self, proposal: Proposal) -> "Bracket":
        """Return the state after a step, given what the equations say of `trial`."""
        better, is_certain = proposal.better, proposal.is_certain
        low = jnp.where(~proposal.is_too_high & is_certain, self.trial, self.low)
        high = jnp.where(proposal.is_too_high & is_certain, self.trial, self.high)
        middle = low / 2 + high / 2  # The sum of the two could overflow.
        is_bracketed = jnp.isfinite(middle)

        is_close = proposal.is_close | ((better == self.trial) & is_certain)
        is_bisection_due = (self.num_steps > _STEPS_BEFORE_BISECTION) & (self.num_steps % 2 == 0)
        is_usable = (low < better) & (better < high) & ~(is_bisection_due & is_bracketed)
        next_trial = jnp.where(is_close | is_usable, better, middle)

        has_no_float_inside = is_bracketed & ((middle <= low) | (middle >= high))
        is_done = is_close | has_no_float_inside | jnp.isnan(next_trial)
        return Bracket(
            num_steps=self.num_steps + 1,
            trial=jnp.where(self.is_active, next_trial, self.trial),
            low=low,
            high=high,
            is_active=self.is_active & ~is_done,
        )

    def root(self) -> jax.Array:
        """Return the roots once the iteration has ended, with NaN where none was found."""
        return jnp.where(self.is_active, jnp.nan, self.trial)


def find_root(
    propose: Callable[[jax.Array], Proposal],
    start: jax.Array,
    low: jax.Array,
    high: jax.Array,
    is_active: jax.Array,
) -> jax.Array:
    """Return each equation's root in [low, high], or NaN if none is found.

    `propose` evaluates all the equations at their `pending` trials. Inactive elements keep `start`.
    """

    def step(bracket: Bracket) -> Bracket:
        return fused(bracket.narrowed(propose(bracket.pending)))

    return while_loop(
        Bracket.goes_on, step, fused(Bracket.around(start, low, high, is_active))
    ).root()


# ---- A fixed point, by the secant method within a bracket ----------------------------------------

# The secant may lengthen or shorten the iteration's own step by up to this factor.
_MOST_ACCELERATION = 16.0


class _Secant(NamedTuple, Generic[T]):
    """The bracket, with the last trial, the step that it asked for, and what that left behind."""

    bracket: Bracket
    trial: jax.Array
    step: jax.Array
    carry: T


def find_fixed_point(
    step_at: Callable[[jax.Array, T], tuple[jax.Array, T]],
    start: jax.Array,
    limits: tuple[jax.Array, jax.Array],
    carry: T,
    is_active: jax.Array,
) -> tuple[jax.Array, T]:
    """Return the x within the limits that `x + step_at(x)` leaves alone, and the last carry.

    It is a limit if the step there points outwards, and NaN if the search fails. Of several
    answers it finds one near the start. It stops at a step that is negligible beside x, so a step
    must not be far shorter than the way that remains.

    Args:
        step_at: Given the trials and the carry, returns rough steps to the answers and a new carry.
        start: The first trials, which inactive elements keep.
        limits: The least and the greatest x, which are not negative.
        carry: What one call of `step_at` hands to the next, such as a warm start.
        is_active: Which problems to solve.
    """

    def advance(state: _Secant[T]) -> _Secant[T]:
        x = jnp.clip(state.bracket.trial, *limits)
        step, carry = step_at(x, state.carry)
        factor = (x - state.trial) / (state.step - step)
        factor = jnp.where(factor > 0, factor, 1)
        factor = jnp.clip(factor, 1 / _MOST_ACCELERATION, _MOST_ACCELERATION)
        better = jnp.clip(x + factor * step, *limits)
        is_close = jnp.abs(step) <= float(jnp.finfo(x.dtype).eps) ** 0.5 * x
        proposal = Proposal(step < 0, better, is_close | jnp.isnan(step))
        return _Secant(state.bracket._replace(trial=x).narrowed(proposal), x, step, carry)

    infinity = jnp.full_like(start, jnp.inf)
    first = _Secant(Bracket.around(start, -infinity, infinity, is_active), start, infinity, carry)
    last = while_loop(lambda state: state.bracket.goes_on(), advance, first)
    return last.bracket.root(), last.carry


# ---- The derivative of a root, by the implicit function theorem ----------------------------------

Equation = Callable[[jax.Array, Any], jax.Array]


def _root_jvp(equation: Equation, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (root, given, is_root), (_, change, _) = primals, tangents
    root = as_root_of(equation, root, given, is_root)
    _, linear = jax.linearize(equation, root, given)
    slope = linear(jnp.ones_like(root), jax.tree.map(zero_from_primal, given))
    rise = linear(jnp.zeros_like(root), change)
    return root, jnp.where(is_root, -rise / jnp.where(is_root, slope, 1), 0)


@with_derivative(_root_jvp, static=(0,))
def as_root_of(equation: Equation, root: jax.Array, given: Any, is_root: jax.Array) -> jax.Array:
    """Return `root`, with the derivative in `given` that keeps `equation(root, given)` at zero.

    So the search for it needs no derivative. Where `is_root` is false, the derivative is zero.
    """
    return root


# ---- Golden-section search, which its caller advances one value at a time ------------------------

INVERSE_GOLDEN_RATIO = (5**0.5 - 1) / 2


class GoldenSection(NamedTuple):
    """Brackets that each hold one maximum of a function. All four arrays have one shape.

    Attributes:
        near: The end of the bracket that is nearer to `best`. It may be the lower or the upper.
        far: The other end. The next trial lies between it and `best`.
        best: The point with the highest value so far.
        best_value: The function's value there.
    """

    near: jax.Array
    far: jax.Array
    best: jax.Array
    best_value: jax.Array

    @staticmethod
    def num_steps(dtype: np.dtype) -> int:
        """Return how many steps to take, which narrow a bracket by 4e-9, or 1e-5 in float32.

        The square root of eps would do for a smooth maximum. One at a kink gains from going on.
        """
        return 40 if dtype == np.float64 else 24

    @property
    def trial(self) -> jax.Array:
        """The point at which the next step needs the function's value."""
        return self.far + INVERSE_GOLDEN_RATIO * (self.best - self.far)

    def narrowed(self, value: jax.Array) -> "GoldenSection":
        """Return the state after a step, given the value at `trial`. NaN counts as low."""
        if_higher = self._replace(near=self.best, best=self.trial, best_value=value)
        if_lower = self._replace(near=self.trial, far=self.near)
        return select(value > self.best_value, if_higher, if_lower)
