"""The distinct values of one or many samples, with the moments of the tail above each."""

from typing import NamedTuple

import numpy as np

from jaxtrunc._base import Family
from jaxtrunc._data import Sample, Summary, cast, float_dtype, from_host_moments


class FrequencyTable(NamedTuple):
    """The distinct values of some samples, one sample after another, each in rising order.

    Every array has an entry for each row. A row's tail is the values from it to its sample's end.

    Attributes:
        x: The value, in the data's units and the fit's dtype.
        y: The value or its log, in float64.
        counts: How often it occurs, or its total weight.
        end: One past the last row of this row's sample.
        n: The total count of the tail.
        mean: The tail's mean of y, less its largest y.
        variance: The tail's variance of y.
    """

    x: np.ndarray
    y: np.ndarray
    counts: np.ndarray
    end: np.ndarray
    n: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, counts: np.ndarray, family: Family) -> "FrequencyTable":
        """Return the table of these rising values and counts, of shape (samples, values).

        The samples may share one row of `x`. Values with a count of zero are left out.
        """
        y = np.log(x, dtype=np.float64) if family == "lognormal" else x.astype(np.float64)
        x, y, counts = np.broadcast_arrays(x, y, counts.astype(np.float64))
        used = counts > 0
        # Welford's recurrence, run from the largest value down, gives the moments of every tail.
        deviation = (y - y.max(1, keepdims=True, where=used, initial=-np.inf))[:, ::-1]
        weights = counts[:, ::-1]
        n = np.cumsum(weights, 1)
        inverse = 1 / np.where(n > 0, n, 1)
        mean = np.cumsum(weights * deviation, 1) * inverse
        before = np.pad(mean[:, :-1], ((0, 0), (1, 0)))
        variance = np.cumsum(weights * (deviation - before) * (deviation - mean), 1) * inverse
        sizes = used.sum(1)
        moments = (column[:, ::-1][used] for column in (n, mean, variance))
        return cls(x[used], y[used], counts[used], np.repeat(np.cumsum(sizes), sizes), *moments)

    @property
    def total(self) -> np.floating:
        """The total count, for a table of one sample."""
        return self.n[0]

    @property
    def is_last(self) -> np.ndarray:
        """Whether a row is the largest value of its sample, and so leaves a tail with no spread."""
        return np.arange(1, self.x.size + 1) == self.end

    def summary(self, rows: np.ndarray, family: Family) -> Summary:
        """Return the summary of the tail that starts at each of these rows."""
        last = self.end[rows] - 1
        moments = self.n[rows], (self.y[last], self.mean[rows]), self.variance[rows]
        return from_host_moments(*moments, (self.x[rows], self.x[last]), family)

    def whole_summary(self, family: Family) -> Summary:
        """Return the summary of a table of one sample, which may be empty."""
        if not self.x.size:
            zero = np.zeros((), self.x.dtype)
            return from_host_moments(zero, (zero, zero), zero, (zero, zero), family)
        return self.summary(np.asarray(0), family)


def tabulate(sample: Sample, family: Family) -> tuple[FrequencyTable, np.ndarray]:
    """Return the table of one sample on the host, and each row's least value as it was given.

    The table has the fit's dtype, which may have rounded a value up, or several to one.
    """
    given = np.asarray(sample.values)
    weights = np.broadcast_to(1 if sample.weights is None else sample.weights, given.shape)
    used = (weights > 0) & (True if sample.where is None else np.asarray(sample.where))
    if sample.weights is None:
        distinct, counts = np.unique(given[used], return_counts=True)
    else:
        distinct, index = np.unique(given[used], return_inverse=True)
        counts = np.bincount(index, weights[used], distinct.size)
    x = np.asarray(cast(distinct, float_dtype(given)))
    starts = np.flatnonzero(np.append(True, x[1:] != x[:-1])[: x.size])
    table = FrequencyTable.of(x[starts][None], np.add.reduceat(counts, starts)[None], family)
    is_exact = np.array_equal(x[starts], distinct[starts])
    return table, table.x if is_exact else distinct[starts].astype(np.float64)
