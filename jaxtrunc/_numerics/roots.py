"""A safeguarded Newton iteration for many monotone equations at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._runtime.control_flow import while_loop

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


class Bracket(NamedTuple):
    """The state of the iteration: each equation's next trial, and the ends that hold its root."""

    num_steps: jax.Array
    trial: jax.Array
    low: jax.Array
    high: jax.Array
    is_active: jax.Array

    @classmethod
    def around(cls, start: Any, low: Any, high: Any, is_active: Any) -> "Bracket":
        return cls(jnp.asarray(0), *jnp.broadcast_arrays(start, low, high, is_active))

    def goes_on(self) -> jax.Array:
        return self.is_active.any() & (self.num_steps < _MAX_STEPS)

    def narrowed(self, proposal: Proposal) -> "Bracket":
        """After what the equations say of `trial`."""
        x, (is_too_high, better, is_close, is_certain) = self.trial, proposal
        low = jnp.where(~is_too_high & is_certain, x, self.low)
        high = jnp.where(is_too_high & is_certain, x, self.high)
        middle = low / 2 + high / 2
        is_bracketed = jnp.isfinite(middle)
        must_bisect = (self.num_steps > _PATIENCE) & (self.num_steps % 2 == 0) & is_bracketed
        is_close |= (better == x) & is_certain
        is_inside = (low < better) & (better < high) & ~must_bisect
        new = jnp.where(is_close | is_inside, better, middle)
        is_done = is_close | (is_bracketed & ((middle <= low) | (middle >= high))) | jnp.isnan(new)
        trial = jnp.where(self.is_active, new, x)
        return Bracket(self.num_steps + 1, trial, low, high, self.is_active & ~is_done)

    def root(self) -> jax.Array:
        """Once the iteration has ended; NaN if none was found."""
        return jnp.where(self.is_active, jnp.nan, self.trial)


def find_root(
    propose: Callable[[jax.Array], Proposal],
    start: jax.Array,
    low: jax.Array,
    high: jax.Array,
    is_active: jax.Array,
) -> jax.Array:
    """The root in [low, high]; NaN if none is found. Inactive elements keep `start`."""

    def step(bracket: Bracket) -> Bracket:
        return bracket.narrowed(propose(bracket.trial))

    return while_loop(Bracket.goes_on, step, Bracket.around(start, low, high, is_active)).root()
