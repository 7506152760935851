"""The observations of a regression, and what can be wrong with each."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.family import Family, bounds_are_valid, no_lower_bound
from jaxtrunc._base.status import Status
from jaxtrunc._data.arrays import Array
from jaxtrunc._data.rounding import Rounding
from jaxtrunc._runtime.placement import is_on_host


class Rows(NamedTuple):
    """Arrays with a row for each observation. The bounds may be scalars."""

    left: Array
    right: Array | None  # None if all values are exact
    lower: Array
    upper: Array
    covariates: Array
    weights: Array | None
    where: Array | None
    gap: Array | None = None  # right - left, if it was taken before a cast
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
    lower, upper = rounding.admit(
        jnp.asarray(rows.lower),
        jnp.asarray(rows.upper),
        smallest if rows.lower.ndim else smallest.min(initial=jnp.inf),
        largest if rows.upper.ndim else largest.max(initial=-jnp.inf),
    )
    return rows._replace(lower=lower, upper=upper)


def row_weights(rows: Rows) -> jax.Array:
    """Those given, but zero where masked. For NumPy rows this compiles nothing."""
    module: Any = np if isinstance(rows.left, np.ndarray) and is_on_host(rows) else jnp
    weights = module.broadcast_to(1 if rows.weights is None else rows.weights, rows.left.shape)
    weights = weights.astype(rows.left.dtype)
    return weights if rows.where is None else module.where(rows.where, weights, 0)


def row_faults(rows: Rows, family: Family, needs_bound: Any) -> dict[Status, jax.Array]:
    """For each way a row can be unfit, the rows that are, whether or not they are in use."""
    left, lower, upper = (
        jnp.broadcast_to(x, rows.left.shape) for x in (rows.left, rows.lower, rows.upper)
    )
    right = left if rows.right is None else jnp.broadcast_to(rows.right, left.shape)
    weights = row_weights(rows)
    is_missing = ~((left < jnp.inf) & (right > -jnp.inf))
    for array in (rows.covariates, rows.scale_covariates, rows.clusters):
        if array is not None:
            is_missing |= ~jnp.isfinite(array).all(tuple(range(1, array.ndim)))
    lacks_bound = needs_bound & (lower <= no_lower_bound(family)) & (upper == jnp.inf)
    is_outside = (right < lower) | (left > upper)
    only_touches = (left < right) & ((right <= lower) | (left >= upper))
    return {
        Status.BAD_WEIGHTS: ~((weights >= 0) & (weights < jnp.inf)),
        Status.BAD_BOUNDS: ~bounds_are_valid(lower, upper, family) | lacks_bound,
        Status.BAD_INTERVAL: (left > right) | (rows.gap is not None and rows.gap < 0),
        Status.NON_FINITE: is_missing,
        Status.NON_POSITIVE: (family == "lognormal") & (right <= 0),
        Status.OUT_OF_BOUNDS: is_outside | only_touches,
    }
