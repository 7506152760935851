"""The line search of both phases: take the whole step, or halve it until the likelihood rises.

It makes one trial for each pass of its phase's loop, and has no loop of its own. So under vmap no
lane waits while another backtracks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base import select
from jaxtrunc._regression import tolerances
from jaxtrunc._regression.climb import Climb
from jaxtrunc._regression.likelihood import Likelihood
from jaxtrunc._regression.objective import PSI
from jaxtrunc._regression.products import product


class LineSearch(NamedTuple):
    """The best point so far, and the next trial, which is `point + fraction * direction`.

    Attributes:
        point: The best coordinates so far, of shape (k,).
        here: The likelihood at that point.
        direction: The whole step, of shape (k,).
        fraction: One, halved for each trial in a row that has failed.
        num_steps: The trials so far, whether they rose or not.
    """

    point: jax.Array
    here: Likelihood
    direction: jax.Array
    fraction: jax.Array
    num_steps: jax.Array

    @classmethod
    def begin(cls, point: jax.Array, num_steps: jax.Array, with_information: bool) -> "LineSearch":
        """Return a search whose first trial is the point itself, and is not counted as a step.

        That way a phase compiles one copy of the likelihood, and needs none before its loop.
        """
        zero = jnp.zeros_like(point)
        information = jnp.diag(zero) if with_information else None
        unknown = Likelihood(jnp.full_like(point, -jnp.inf, shape=()), zero, information)
        return cls(point, unknown, zero, jnp.ones_like(point, shape=()), num_steps - 1)

    @property
    def was_rejected(self) -> jax.Array:
        """Whether the latest trial was rejected."""
        return self.fraction < 1

    @property
    def is_stuck(self) -> jax.Array:
        """Whether so many trials in a row were rejected that the direction seems to be no use."""
        return self.fraction <= tolerances.STUCK_FRACTION

    def after_trial(self, climb: Climb) -> "LineSearch":
        """Move to the trial if it is no lower and has psi >= 0, or else halve the step."""
        step = self.fraction * self.direction
        trial = self.point + step
        there = climb.evaluate(trial, with_information=self.here.information is not None)
        moved = self._replace(point=trial, here=there, fraction=jnp.ones_like(self.fraction))
        halved = self._replace(fraction=self.fraction / 2)
        is_accepted = _rises(self.here, there, step, climb.eps) & (trial[PSI] >= 0)
        return select(is_accepted, moved, halved)._replace(num_steps=self.num_steps + 1)

    def along(self, climb: Climb, direction: jax.Array) -> "LineSearch":
        """Search in this direction, shortened if it would change the rows' variances too much."""
        rows = climb.objective.rows
        if rows.has_scale:
            change = rows.log_variance_range(climb.start.restriction.parameter_step(direction))
            direction /= jnp.maximum(change / tolerances.LONGEST_LOG_VARIANCE_STEP, 1)
        return self._replace(direction=direction)


def _rises(here: Likelihood, there: Likelihood, step: jax.Array, eps: float) -> jax.Array:
    """Return whether the likelihood is finite after the step, and no lower than before."""
    rise = there.value - here.value
    # Near the maximum the values are equal to rounding, so the mean slope along the step decides.
    is_flat = jnp.abs(rise) < tolerances.FLAT_ROUNDINGS * eps * (1 + jnp.abs(there.value))
    rise = jnp.where(is_flat, product(here.gradient + there.gradient, step), rise)
    return (rise >= 0) & jnp.isfinite(there.value) & jnp.isfinite(there.gradient).all()
