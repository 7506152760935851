"""Observations that a summary cannot hold, and what can be wrong with each."""

import copy
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import (
    Family,
    Status,
    Storable,
    bounds_are_valid,
    common_shape,
    is_traced,
    no_lower_bound,
    record,
)
from jaxtrunc._data.arrays import as_numbers, mask_of, warn_if_labels_differ
from jaxtrunc._runtime import fetch, is_on_host, numpy_views


@record
class Intervals(Storable):
    """Censored, rounded or binned data: each value lies in [left, right].

    `left == right` is an exact value and an infinite end is censored. With `weights`, the
    intervals are the bins of a histogram. The part of an interval outside the bounds is ignored.
    `fit_normal`, `fit_lognormal`, `fit_by` and `fit_model` take them in place of exact values.

    Attributes:
        left: The left end of each interval, in the data's units.
        right: The right end of each interval, in the same shape.

    Examples:
        >>> bins = jt.Intervals([0, 1, 2, 3], [1, 2, 3, np.inf])
        >>> print(f"{jt.fit_normal(bins, lower=0, weights=[30, 40, 20, 10]).sigma:.2f}")
        1.23
    """

    left: Any
    right: Any

    _IF_MISPLACED: ClassVar[str] = (
        "The likelihood of intervals depends on each of them, so they have no summary. Pass them "
        "as the data of fit_normal, fit_lognormal, fit_by or fit_model."
    )

    def __post_init__(self) -> None:
        # The ends keep their types, which a fit reads, but are no longer the caller's.
        for name, end in (("left", self.left), ("right", self.right)):
            if not isinstance(end, jax.Array):
                object.__setattr__(self, name, _copy_of(end))

    @classmethod
    def right_censored(cls, values: Any, is_censored: Any) -> "Intervals":
        """Return values of which some are only known to be at least what was recorded.

        Args:
            values: Each exact value, or the limit that a censored one exceeds.
            is_censored: A mask that is True for the censored ones.

        Examples:
            >>> losses = jt.Intervals.right_censored([40, 75, 100], [False, False, True])
            >>> print(losses.right)
            [40. 75. inf]
        """
        return cls(values, _opened(values, is_censored, np.inf))

    @classmethod
    def left_censored(cls, values: Any, is_censored: Any) -> "Intervals":
        """Return values of which some are only known to be at most what was recorded.

        Args:
            values: Each exact value, or the limit that a censored one is below.
            is_censored: A mask that is True for the censored ones, such as non-detects.
        """
        return cls(_opened(values, is_censored, -np.inf), values)


@record
class PerValue(Storable):
    """A bound for each value, such as each claim's deductible, for `lower=` or `upper=`.

    A plain array of bounds has one for each group.

    Attributes:
        bounds: The bounds, which broadcast against the data. An infinite one is no bound, and so is
            a lower bound of 0 for a lognormal.

    Examples:
        >>> fit = jt.fit_lognormal([120, 300, 550, 700, 900], jt.PerValue([0, 0, 500, 500, 0]))
        >>> print(f"{fit.mu:.2f} {fit.lower}")
        5.66 0.0
    """

    bounds: Any

    _IF_MISPLACED: ClassVar[str] = (
        "A fit with a bound for each value needs the values themselves. Pass it as lower= or "
        "upper= of fit_normal, fit_lognormal, fit_by or fit_model."
    )


def _opened(values: Any, is_censored: Any, infinity: float) -> Any:
    """Return the values, with an infinity in place of each censored one that is not missing."""
    if isinstance(values, str) or isinstance(is_censored, str):
        raise TypeError(
            "right_censored and left_censored take columns, such as frame['paid'], and not their "
            "names."
        )
    warn_if_labels_differ(values=values, is_censored=is_censored)
    numbers, flags = as_numbers(values, "values"), as_numbers(is_censored, "is_censored")
    if flags.shape not in (numbers.shape, ()):
        raise ValueError(f"is_censored has shape {flags.shape}, but values has {numbers.shape}.")
    # Unlike a mask's, a missing flag cannot be taken for False: that would make a limit a value.
    if flags.dtype != bool and not is_traced(flags):
        is_unused = False if (mask := mask_of(values)) is None else ~mask
        if not (np.isin(fetch(flags), (0, 1)) | is_unused).all():
            raise ValueError(
                "is_censored must be True or False for every value, with none missing."
            )
    module: Any = np if is_on_host(numbers, flags) else jnp
    numbers, flags = numpy_views((numbers, flags))
    return module.where((flags != 0) & ~module.isnan(numbers), infinity, numbers)


def _copy_of(column: Any) -> Any:
    try:
        return copy.deepcopy(column)
    except TypeError:  # a view of a buffer or a file, which only NumPy can copy
        return np.array(column)


# An interval that is longer than the first number is no bin, and one that keeps more than one part
# in the second is not cut to a sliver.
_LONGEST_BIN, _SLIVERS_PER_BIN = 1e6, 100
# An edge may be off by this many roundings, or in a long np.arange by this share of a step.
_ROUNDINGS_OF_EDGE, _DRIFT_OF_EDGES = 4, 1e-11


# What can be wrong with one observation, in the order in which it is reported.
FAULTS = (
    Status.BAD_WEIGHTS,
    Status.BAD_BOUNDS,
    Status.BAD_INTERVAL,
    Status.NON_FINITE,
    Status.NON_POSITIVE,
    Status.OUT_OF_BOUNDS,
)
NO_FAULT = np.int8(len(FAULTS))


def first_fault(faults: dict[Status, jax.Array]) -> jax.Array:
    """Return each observation's first fault as an index into `FAULTS`, or else `NO_FAULT`."""
    first = jnp.full(common_shape(list(faults.values())), NO_FAULT)
    for index, code in reversed(list(enumerate(FAULTS))):
        first = jnp.where(faults[code], np.int8(index), first)
    return first


def observation_faults(
    left: Any,
    right: Any,
    gap: Any,
    lower: Any,
    upper: Any,
    weights: Any,
    family: Family,
    needs_bound: Any,
    given_dtypes: tuple[np.dtype | None, np.dtype | None],
) -> dict[Status, jax.Array]:
    """Return a mask of the observations with each of the `FAULTS`.

    An exact value is both ends of its interval. `gap` is right - left before a cast, or None.
    `needs_bound` says whether having no bound is a fault, as it is with psi held at zero.
    `given_dtypes` is the `Rounding` of the two bounds.
    """
    lacks_bound = needs_bound & (lower <= no_lower_bound(family)) & (upper == jnp.inf)
    is_outside = (right < lower) | (left > upper)
    of_lower, of_upper = (
        float(jnp.finfo(right.dtype if dtype is None else dtype).eps) for dtype in given_dtypes
    )
    only_touches = (left < right) & (
        _is_all_below(jnp.maximum(left, no_lower_bound(family)), right, lower, of_lower)
        | _is_all_below(-right, -left, -upper, of_upper)
    )
    return {
        Status.BAD_WEIGHTS: ~((weights >= 0) & (weights < jnp.inf)),
        Status.BAD_BOUNDS: ~bounds_are_valid(lower, upper, family) | lacks_bound,
        Status.BAD_INTERVAL: (left > right) | (gap is not None and gap < 0),
        Status.NON_FINITE: ~((left < jnp.inf) & (right > -jnp.inf)),
        Status.NON_POSITIVE: (family == "lognormal") & (right <= 0),
        Status.OUT_OF_BOUNDS: is_outside | only_touches,
    }


def _is_all_below(left: Any, right: Any, bound: Any, eps: float) -> Any:
    """Return whether an interval ends at or below a bound, but for the rounding of its end.

    An edge such as 3 * 0.1 is a rounding above 0.3. If that sliver counted, the bin's whole weight
    would lie on the bound. Near zero an edge has the rounding of the steps that led to it, for
    which the length that is cut off stands in, unless that end is as good as open.
    """
    overlap, cut_off = right - bound, bound - left
    step = jnp.where(cut_off < _LONGEST_BIN, jnp.minimum(cut_off, 1), 0)
    of_steps = max(_ROUNDINGS_OF_EDGE * float(jnp.finfo(right.dtype).eps), _DRIFT_OF_EDGES)
    is_rounding = overlap <= _ROUNDINGS_OF_EDGE * eps * abs(bound) + of_steps * step
    return (right <= bound) | (is_rounding & (overlap < cut_off / _SLIVERS_PER_BIN))
