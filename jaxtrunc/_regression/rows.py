"""The observations of a regression, and what can be wrong with each."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import Family, Status
from jaxtrunc._data import Array, Rounding, observation_faults
from jaxtrunc._runtime import is_on_host


class Rows(NamedTuple):
    """The n observations, in the data's units.

    Attributes:
        left: The exact values, or the left ends of intervals, of shape (n,).
        right: The right ends, or None if all values are exact.
        lower: The lower bound, a scalar or of shape (n,).
        upper: The upper bound, a scalar or of shape (n,).
        covariates: The mean's covariates without an intercept, of shape (n, covariates).
        weights: Frequency weights, of shape (n,).
        where: False for the rows to ignore, of shape (n,).
        gap: `right - left`, if that was taken before a cast rounded the ends.
        scale_covariates: The covariates of log sigma without an intercept, of shape (n, q).
        clusters: A number that labels each row's cluster, of shape (n,).
    """

    left: Array
    right: Array | None
    lower: Array
    upper: Array
    covariates: Array
    weights: Array | None
    where: Array | None
    gap: Array | None = None
    scale_covariates: Array | None = None
    clusters: Array | None = None

    @property
    def right_ends(self) -> Array:
        """The right end of each row, which for an exact value is the value."""
        return self.left if self.right is None else self.right


def admit_rounded(rows: Rows, rounding: Rounding) -> Rows:
    """Move each bound out to the values that only rounding has put beyond it."""
    if rounding == Rounding():
        return rows
    used = row_weights(rows) != 0
    smallest = jnp.where(used, rows.right_ends, jnp.inf)
    largest = jnp.where(used, rows.left, -jnp.inf)
    lower, upper = rounding.widened_bounds(
        jnp.asarray(rows.lower),
        jnp.asarray(rows.upper),
        smallest if rows.lower.ndim else smallest.min(initial=jnp.inf),
        largest if rows.upper.ndim else largest.max(initial=-jnp.inf),
    )
    return rows._replace(lower=lower, upper=upper)


def row_weights(rows: Rows) -> jax.Array:
    """Return each row's weight, which is zero if it is masked. For NumPy rows nothing compiles."""
    module: Any = np if isinstance(rows.left, np.ndarray) and is_on_host(rows) else jnp
    weights = module.broadcast_to(1 if rows.weights is None else rows.weights, rows.left.shape)
    weights = weights.astype(rows.left.dtype)
    return weights if rows.where is None else module.where(rows.where, weights, 0)


def row_faults(rows: Rows, family: Family, needs_bound: Any) -> dict[Status, jax.Array]:
    """Return a mask of shape (n,) for each fault, which includes the rows that are not in use.

    `needs_bound` says whether a row with no bound is at fault, as it is with psi held at zero.
    """
    left, lower, upper = (
        jnp.broadcast_to(x, rows.left.shape) for x in (rows.left, rows.lower, rows.upper)
    )
    right = left if rows.right is None else jnp.broadcast_to(rows.right, left.shape)
    weights = row_weights(rows)
    faults = observation_faults(left, right, rows.gap, lower, upper, weights, family, needs_bound)
    for array in (rows.covariates, rows.scale_covariates, rows.clusters):
        if array is not None:
            faults[Status.NON_FINITE] |= ~jnp.isfinite(array).all(tuple(range(1, array.ndim)))
    return faults
