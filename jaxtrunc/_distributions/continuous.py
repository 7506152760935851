"""The methods of both continuous distributions."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxtrunc._data.arrays import (
    as_numbers,
    default_float,
    gap_between,
)
from jaxtrunc._data.labels import warn_if_labels_differ
from jaxtrunc._distributions import continuous_methods, methods
from jaxtrunc._distributions.base import Parameterised, as_parameter, as_shape


def _from_end(x: Any, end: float) -> tuple[jax.Array, jax.Array]:
    """The interval between x and an infinite end."""
    x, infinite = as_parameter(x, "x"), as_parameter(end, "end")
    return (infinite, x) if end < 0 else (x, infinite)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, init=False)
class Truncated(Parameterised):
    """The methods of both continuous distributions."""

    def logpdf(self, x: Any) -> jax.Array:
        """The log-density; -inf outside the bounds."""
        return continuous_methods.logpdf(self, as_parameter(x, "x"))

    def pdf(self, x: Any) -> jax.Array:
        """The density."""
        return methods.from_log(self.logpdf(x))

    def cdf(self, x: Any) -> jax.Array:
        """P(X <= x)."""
        return continuous_methods.probability(self, as_parameter(x, "x"), False)

    def sf(self, x: Any) -> jax.Array:
        """P(X > x), accurate where it is tiny."""
        return continuous_methods.probability(self, as_parameter(x, "x"), True)

    def logcdf(self, x: Any) -> jax.Array:
        """log P(X <= x), accurate in both tails."""
        return continuous_methods.log_mass(self, *_from_end(x, -jnp.inf))

    def logsf(self, x: Any) -> jax.Array:
        """log P(X > x), accurate in both tails."""
        return continuous_methods.log_mass(self, *_from_end(x, jnp.inf))

    def log_mass(self, left: Any, right: Any) -> jax.Array:
        """log P(left <= X <= right); NaN if left > right."""
        warn_if_labels_differ(left=left, right=right)
        ends = as_parameter(left, "left"), as_parameter(right, "right")
        gap = gap_between(as_numbers(left, "left"), as_numbers(right, "right"), default_float())
        return continuous_methods.log_mass(self, *ends, gap)

    def ppf(self, q: Any) -> jax.Array:
        """The inverse of `cdf`. It gives the bounds at 0 and 1, and NaN outside [0, 1]."""
        return continuous_methods.invert(self, as_parameter(q, "q"), False)

    def isf(self, q: Any) -> jax.Array:
        """The inverse of `sf`."""
        return continuous_methods.invert(self, as_parameter(q, "q"), True)

    def median(self) -> jax.Array:
        """The median."""
        return self.ppf(0.5)

    def sample(self, key: jax.Array, shape: int | tuple[int, ...] = ()) -> jax.Array:
        """Draws of shape `shape + batch_shape`, differentiable in the parameters and bounds."""
        return continuous_methods.sample(self, key, as_shape(shape))

    def _expect(self, function: Callable[..., jax.Array], *arguments: Any) -> jax.Array:
        return continuous_methods.expectation(self, function, arguments)
