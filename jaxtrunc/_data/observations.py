"""Observations that a summary cannot hold, and what can be wrong with each."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import Family, Status, Storable, bounds_are_valid, no_lower_bound, record


@record
class Intervals(Storable):
    """Censored, rounded or binned data for `fit_model`: each value lies in [left, right].

    `left == right` is an exact value and an infinite end is censored. With `weights`, the
    intervals are the bins of a histogram. The part of an interval outside the bounds is ignored.

    Attributes:
        left: The left end of each interval, a vector in the data's units.
        right: The right end of each interval, a vector of the same length.

    Examples:
        >>> bins = jt.Intervals([0, 1, 2, 3], [1, 2, 3, np.inf])
        >>> print(f"{jt.fit_model(bins, lower=0, weights=[30, 40, 20, 10]).sigma:.2f}")
        1.23
    """

    left: Any
    right: Any

    def __post_init__(self) -> None:
        # The ends keep their types, which `fit_model` reads, but are no longer the caller's.
        for name, end in (("left", self.left), ("right", self.right)):
            if not isinstance(end, jax.Array):
                object.__setattr__(self, name, _copy_of(end))


def _copy_of(column: Any) -> Any:
    try:
        return copy.deepcopy(column)
    except TypeError:  # a view of a buffer or a file, which only NumPy can copy
        return np.array(column)


def observation_faults(
    left: Any,
    right: Any,
    gap: Any,
    lower: Any,
    upper: Any,
    weights: Any,
    family: Family,
    needs_bound: Any,
) -> dict[Status, jax.Array]:
    """Return a mask of the observations with each fault, in the order in which they are reported.

    An exact value is both ends of its interval. `gap` is right - left before a cast, or None.
    `needs_bound` says whether having no bound is a fault, as it is with psi held at zero.
    """
    lacks_bound = needs_bound & (lower <= no_lower_bound(family)) & (upper == jnp.inf)
    is_outside = (right < lower) | (left > upper)
    only_touches = (left < right) & ((right <= lower) | (left >= upper))
    return {
        Status.BAD_WEIGHTS: ~((weights >= 0) & (weights < jnp.inf)),
        Status.BAD_BOUNDS: ~bounds_are_valid(lower, upper, family) | lacks_bound,
        Status.BAD_INTERVAL: (left > right) | (gap is not None and gap < 0),
        Status.NON_FINITE: ~((left < jnp.inf) & (right > -jnp.inf)),
        Status.NON_POSITIVE: (family == "lognormal") & (right <= 0),
        Status.OUT_OF_BOUNDS: is_outside | only_touches,
    }
