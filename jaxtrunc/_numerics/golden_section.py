"""Golden-section search for a maximum, as a state that its caller advances one value at a time."""

from typing import NamedTuple

import jax
import numpy as np

from jaxtrunc._base.pytree import select

_GOLDEN = (5**0.5 - 1) / 2


class GoldenSection(NamedTuple):
    """Elementwise, for a function with one maximum between `near` and `far`.

    `best` is the highest point so far. It lies between the two, and no closer to `far`.
    """

    near: jax.Array
    far: jax.Array
    best: jax.Array
    best_value: jax.Array

    @staticmethod
    def num_steps(dtype: np.dtype) -> int:
        """These narrow a bracket by about the root of eps, or further, for a maximum at a kink."""
        return 40 if dtype == np.float64 else 24

    @property
    def trial(self) -> jax.Array:
        """Where the next step needs the function's value."""
        return self.far + _GOLDEN * (self.best - self.far)

    def narrowed(self, value: jax.Array) -> "GoldenSection":
        """The state after a step, given the value at its trial. NaN counts as low."""
        if_higher = GoldenSection(self.best, self.far, self.trial, value)
        if_lower = GoldenSection(self.trial, self.near, self.best, self.best_value)
        return select(value > self.best_value, if_higher, if_lower)
