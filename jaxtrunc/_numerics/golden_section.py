"""Golden-section search for a maximum, as a state that its caller advances one value at a time."""

from typing import NamedTuple

import jax
import numpy as np

from jaxtrunc._base.pytree import select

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
