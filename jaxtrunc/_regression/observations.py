"""A model's rows made safe to compute with: a harmless row stands in for each faulty one."""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base import Status, first_status, no_lower_bound, select, y_width
from jaxtrunc._data import is_too_heavy
from jaxtrunc._regression.regression import Regression
from jaxtrunc._regression.rows import admit_rounded, row_faults, row_weights


class Observations(NamedTuple):
    """Arrays of shape (n,) in the data's units, with each interval cut to its bounds."""

    weights: jax.Array
    left: jax.Array
    right: jax.Array
    lower: jax.Array
    upper: jax.Array
    width: jax.Array | None  # of the interval, in y; None if all rows are exact
    has_left: jax.Array  # whether the end was finite in y before it was cut
    has_right: jax.Array
    is_sound: jax.Array  # neither faulty nor masked
    status: jax.Array  # a scalar: the first kind of fault that any row in use has

    @property
    def is_exact(self) -> jax.Array:
        return jnp.ones_like(self.is_sound) if self.width is None else self.width == 0

    @property
    def informative_share(self) -> jax.Array:
        """Weights that sum to one over the rows with a finite end. The others say nothing."""
        weights = jnp.where(self.has_left | self.has_right, self.weights, 0)
        return weights / jnp.where(weights.sum() > 0, weights.sum(), 1)

    @property
    def are_all_censored(self) -> jax.Array:
        used = self.weights > 0
        return used.any() & ~(used & self.has_left & self.has_right).any()


def observe(regression: Regression) -> Observations:
    """Return the regression's rows as `Observations`, with the status of any fault."""
    rows, family = admit_rounded(regression.rows, regression.rounding), regression.family
    faults = row_faults(rows, family, needs_bound=regression.options.is_zero)
    weights = row_weights(rows)
    status = first_status(
        *(((bad & (weights != 0)).any(), code) for code, bad in faults.items()),
        (is_too_heavy(weights.sum()), Status.BAD_WEIGHTS),
    )
    is_sound = ~functools.reduce(operator.or_, faults.values())
    if rows.where is not None:
        is_sound &= rows.where
    least = no_lower_bound(family)
    given = (rows.left, rows.right_ends, rows.lower, rows.upper)
    left, right, lower, upper = select(is_sound, given, (1.0, 1.0, least, jnp.inf))
    has_left, has_right, width = left > least, right < jnp.inf, None
    if rows.right is not None:
        lower = jnp.where(lower < least, least, lower)
        is_whole = is_sound & (left >= lower) & (right <= upper)
        left = jnp.where(left < lower, lower, left)
        right = jnp.where(right > upper, upper, right)
        # The gap that was taken before a cast has more digits, but only holds for an uncut
        # interval.
        gap = right - left if rows.gap is None else jnp.where(is_whole, rows.gap, right - left)
        width = y_width(left, right, gap, family)
    weights = jnp.where(is_sound, weights, 0)
    return Observations(
        weights, left, right, lower, upper, width, has_left, has_right, is_sound, status
    )
