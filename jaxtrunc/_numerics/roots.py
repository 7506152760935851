"""A safeguarded Newton iteration for many monotone equations at once."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxtrunc._runtime.control_flow import while_loop

Carry = TypeVar("Carry")

_MAX_STEPS = 300
# By now Newton's method has either converged or is creeping, so every other step bisects.
_PATIENCE = 30


class Proposal(NamedTuple):
    """What an equation says of a trial point.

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


class _State(NamedTuple):
    num_steps: jax.Array
    trial: jax.Array
    low: jax.Array
    high: jax.Array
    is_active: jax.Array
    carry: Any


def find_root(
    propose: Callable[[jax.Array], Proposal],
    start: jax.Array,
    low: jax.Array,
    high: jax.Array,
    is_active: jax.Array,
) -> jax.Array:
    """The root in [low, high]; NaN if none is found. Inactive elements keep `start`."""
    return find_root_with_carry(lambda x, _: (propose(x), None), start, low, high, is_active, None)


def find_root_with_carry(
    propose: Callable[[jax.Array, Carry], tuple[Proposal, Carry]],
    start: jax.Array,
    low: jax.Array,
    high: jax.Array,
    is_active: jax.Array,
    carry: Carry,
) -> jax.Array:
    """`find_root`, for an equation that hands something on from each trial to the next."""

    def step(state: _State) -> _State:
        x = state.trial
        (is_too_high, better, is_close, is_certain), carry = propose(x, state.carry)
        low = jnp.where(~is_too_high & is_certain, x, state.low)
        high = jnp.where(is_too_high & is_certain, x, state.high)
        middle = low / 2 + high / 2
        is_bracketed = jnp.isfinite(middle)
        must_bisect = (state.num_steps > _PATIENCE) & (state.num_steps % 2 == 0) & is_bracketed
        is_close |= (better == x) & is_certain
        is_inside = (low < better) & (better < high) & ~must_bisect
        new = jnp.where(is_close | is_inside, better, middle)
        is_done = is_close | (is_bracketed & ((middle <= low) | (middle >= high))) | jnp.isnan(new)
        trial = jnp.where(state.is_active, new, x)
        return _State(state.num_steps + 1, trial, low, high, state.is_active & ~is_done, carry)

    def goes_on(state: _State) -> jax.Array:
        return state.is_active.any() & (state.num_steps < _MAX_STEPS)

    start, low, high, is_active = jnp.broadcast_arrays(start, low, high, is_active)
    last = while_loop(goes_on, step, _State(jnp.asarray(0), start, low, high, is_active, carry))
    return jnp.where(last.is_active, jnp.nan, last.trial)
