"""Golden-section search for a maximum, as a state that its caller advances one value at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.pytree import select

_GOLDEN = (5**0.5 - 1) / 2


class GoldenSection(NamedTuple):
    """Elementwise, for functions with one maximum between two ends, which may be at the low one.

    `inner` lies between `near` and `far`, at the golden ratio nearer to `near`. The first two steps
    only evaluate: the low end, and then `inner`.
    """

    near: jax.Array
    far: jax.Array
    inner: jax.Array
    inner_value: jax.Array
    low_value: jax.Array

    @classmethod
    def between(cls, low: jax.Array, high: jax.Array) -> "GoldenSection":
        return cls(low, high, high + _GOLDEN * (low - high), low, low)

    @property
    def num_steps(self) -> int:
        """Enough for the dtype, since the value's error is the square of the width that is left."""
        return 40 if self.near.dtype == np.float64 else 24

    def trial(self, step: jax.Array) -> jax.Array:
        """Where this step needs the function's value."""
        mirrored = self.far + _GOLDEN * (self.inner - self.far)
        return jnp.where(step == 0, self.near, jnp.where(step == 1, self.inner, mirrored))

    def narrowed(self, step: jax.Array, value: jax.Array) -> "GoldenSection":
        """The state after this step, given the value at its trial."""
        near, far, inner, inner_value, low_value = self
        trial = self.trial(step)
        bracket = select(
            value > inner_value, (inner, far, trial, value), (trial, near, inner, inner_value)
        )
        near, far, inner, inner_value = select(step < 2, (near, far, inner, value), bracket)
        return GoldenSection(near, far, inner, inner_value, jnp.where(step == 0, value, low_value))

    @property
    def maximum(self) -> jax.Array:
        return jnp.where(self.low_value > self.inner_value, self.low_value, self.inner_value)
