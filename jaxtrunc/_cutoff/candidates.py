"""Which values may be the cut-off."""

from typing import Any, NamedTuple

import numpy as np

from jaxtrunc._base.checks import check_count
from jaxtrunc._base.pytree import is_traced
from jaxtrunc._cutoff.frequency_table import FrequencyTable
from jaxtrunc._data.arrays import cast, is_float
from jaxtrunc._fit.estimate import Request

# Below an upper bound, a tail of a few integers often fits better by chance than a long one that is
# right. So the integers of a tail, less one for their total and one for each parameter, must be
# at least this many. The manual's page on power laws has the simulation behind the figure.
_LEAST_DEGREES_OF_FREEDOM = 5


class Limits(NamedTuple):
    """What the user asked of a cut-off: how many values it must leave, and where it may lie."""

    min_tail: float
    least: float = -np.inf
    most: float = np.inf

    @classmethod
    def read(cls, min_tail: Any, between: Any, dtype: np.dtype) -> "Limits":
        """Return the checked arguments of `scan_lower`, for data that came in `dtype`."""
        check_count("min_tail", min_tail)
        if between is None:
            return cls(int(min_tail))
        expected = f"between must be a pair (least, most) of numbers or None; got {between!r}."
        if isinstance(between, str) or not hasattr(between, "__len__") or len(between) != 2:
            raise ValueError(expected)
        ends = [
            limit if end is None else end
            for end, limit in zip(between, (-np.inf, np.inf), strict=True)
        ]
        if is_traced(ends):
            raise TypeError("A scan needs a concrete between=: call it outside jit, vmap and grad.")
        if not all(np.ndim(end) == 0 and np.asarray(end).dtype.kind in "iuf" for end in ends):
            raise ValueError(expected)
        least, most = map(float, ends)
        if not least <= most:
            raise ValueError(f"between=(least, most) needs least <= most; got {between!r}.")
        return cls(int(min_tail), least, most).rounded(dtype)

    def rounded(self, dtype: np.dtype) -> "Limits":
        """Return the limits rounded to `dtype`, so that a value on one is still on it there."""
        if not is_float(dtype):
            return self
        least, most = map(float, cast(np.array([self.least, self.most]), dtype))
        return Limits(self.min_tail, least, most)


def candidate_rows(
    table: FrequencyTable, values: np.ndarray, limits: Limits, request: Request
) -> np.ndarray:
    """Return the rows that are within the limits, and leave values that are not all equal.

    `values` are those of the table, perhaps with digits that its dtype has lost.
    """
    is_within = (values >= limits.least) & (values <= limits.most) & (table.n >= limits.min_tail)
    rows = np.flatnonzero(is_within & ~table.is_last)
    if not request.is_discrete:
        return rows
    num_parameters = 1 if request.psi_mode == "zero" else 2
    degrees_of_freedom = float(request.upper) - values[rows].astype(float) - num_parameters
    # The rule only keeps a short tail from beating a longer one, so each sample's lowest candidate
    # stays however short it is.
    is_lowest = _is_first_of_its_sample(table, rows)
    return rows[is_lowest | (degrees_of_freedom >= _LEAST_DEGREES_OF_FREEDOM)]


def with_fallback_rows(table: FrequencyTable, rows: np.ndarray, limits: Limits) -> np.ndarray:
    """Give each sample that has no candidate its first value from `least` on.

    Narrow limits often hold no value of a simulated sample. Its tail is still that above them, and
    to leave such samples out of a test would make its p-value far too large.
    """
    has_candidate = np.zeros(table.x.size + 1, bool)  # by the end of each sample
    has_candidate[table.end[rows]] = True
    others = np.flatnonzero((table.x >= limits.least) & ~table.is_last & ~has_candidate[table.end])
    fallbacks = others[_is_first_of_its_sample(table, others)]
    return np.insert(rows, np.searchsorted(rows, fallbacks), fallbacks)


def _is_first_of_its_sample(table: FrequencyTable, rows: np.ndarray) -> np.ndarray:
    """Return whether each of these rising rows is the first of them in its sample."""
    return np.diff(table.end[rows], prepend=-1) > 0
