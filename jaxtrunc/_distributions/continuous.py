"""The public methods that both continuous distributions share."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxtrunc._data.arrays import as_numbers, default_float, gap_between, warn_if_labels_differ
from jaxtrunc._distributions import continuous_methods, methods
from jaxtrunc._distributions.base import Parameterised, as_float_array, as_shape

# The values of the compiled methods' `from_above`, which they take only by position.
_FROM_BELOW, _FROM_ABOVE = False, True


@dataclasses.dataclass(frozen=True, eq=False, repr=False, init=False)
class Continuous(Parameterised):
    """The base of `TruncatedNormal` and `TruncatedLogNormal`."""

    def logpdf(self, x: Any) -> jax.Array:
        """Return the log of the density at x. It is -inf outside the bounds."""
        return continuous_methods._logpdf(self, as_float_array(x, "x"))

    def pdf(self, x: Any) -> jax.Array:
        """Return the density at x. It is 0 outside the bounds."""
        return methods.density_from_log(self.logpdf(x))

    def cdf(self, x: Any) -> jax.Array:
        """Return the cumulative distribution function, P(X <= x)."""
        return continuous_methods._tail_probability(self, as_float_array(x, "x"), _FROM_BELOW)

    def sf(self, x: Any) -> jax.Array:
        """Return the survival function, P(X > x). Unlike `1 - cdf(x)`, it is accurate if tiny."""
        return continuous_methods._tail_probability(self, as_float_array(x, "x"), _FROM_ABOVE)

    def logcdf(self, x: Any) -> jax.Array:
        """Return log P(X <= x), which is accurate even where `cdf` rounds to 0 or 1."""
        left, right = as_float_array(-jnp.inf, "left"), as_float_array(x, "x")
        return continuous_methods._log_probability_between(self, left, right)

    def logsf(self, x: Any) -> jax.Array:
        """Return log P(X > x), which is accurate even where `sf` rounds to 0 or 1."""
        left, right = as_float_array(x, "x"), as_float_array(jnp.inf, "right")
        return continuous_methods._log_probability_between(self, left, right)

    def log_mass(self, left: Any, right: Any) -> jax.Array:
        """Return log P(left <= X <= right), which is accurate even for a narrow interval.

        Args:
            left: The interval's lower end. It may be -inf, or lie outside the bounds.
            right: Its upper end. It may be inf, or lie outside the bounds.

        Returns:
            The log of the probability. It is -inf if the interval has no length within the
                bounds, and NaN if `left > right`.
        """
        warn_if_labels_differ(left=left, right=right)
        ends = as_float_array(left, "left"), as_float_array(right, "right")
        gap = gap_between(as_numbers(left, "left"), as_numbers(right, "right"), default_float())
        return continuous_methods._log_probability_between(self, *ends, gap)

    def ppf(self, q: Any) -> jax.Array:
        """Return the quantile: the x at which `cdf(x)` equals q.

        It is the lower bound at q = 0, the upper bound at q = 1, and NaN outside [0, 1].
        """
        return continuous_methods._inverse_probability(self, as_float_array(q, "q"), _FROM_BELOW)

    def isf(self, q: Any) -> jax.Array:
        """Return the x at which `sf(x)` equals q. Unlike `ppf(1 - q)`, it is accurate for tiny q.

        It is the upper bound at q = 0, the lower bound at q = 1, and NaN outside [0, 1].
        """
        return continuous_methods._inverse_probability(self, as_float_array(q, "q"), _FROM_ABOVE)

    def median(self) -> jax.Array:
        """Return the median, `ppf(0.5)`."""
        return self.ppf(0.5)

    def sample(self, key: jax.Array, shape: int | tuple[int, ...] = ()) -> jax.Array:
        """Return random draws, which are differentiable in the parameters and bounds.

        Args:
            key: A JAX random key, such as `jax.random.key(0)`.
            shape: How many draws to take from each distribution of the batch.

        Returns:
            An array of shape `shape + batch_shape`. A lognormal draw beyond the range of the dtype
                is clipped to that range.
        """
        return continuous_methods._sample(self, key, as_shape(shape))

    def _expectation(self, function: Callable[..., jax.Array], *arguments: Any) -> jax.Array:
        """Return `function(core, *arguments)`. It is compiled for each function and arguments."""
        return continuous_methods._expectation(self, function, arguments)
