"""Every cut-off of one or many frequency tables, and the distribution that is fitted above each."""

from typing import Any, NamedTuple

import numpy as np

from jaxtrunc._base.family import Family
from jaxtrunc._data.summary import Summary, from_host_moments
from jaxtrunc._distributions.counts import Counts
from jaxtrunc._fit.result import Fit, fitted_parameters, standardised
from jaxtrunc._runtime.blocks import blockwise


class Table(NamedTuple):
    """The distinct values of some samples, one sample after another, each in rising order."""

    x: np.ndarray
    y: np.ndarray  # in float64
    counts: np.ndarray
    end: np.ndarray  # one past the last row of this row's sample
    # Of the values from this row to the end: their number, mean less the largest, and variance.
    n: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, counts: np.ndarray, family: Family) -> "Table":
        """From a row of values for each sample. Those with a count of zero are left out."""
        y = np.log(x, dtype=np.float64) if family == "lognormal" else x.astype(np.float64)
        x, y, counts = np.broadcast_arrays(x, y, counts.astype(np.float64))
        used = counts > 0
        # Welford's recurrence, from the top down.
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

    def candidates(self, min_tail: float) -> np.ndarray:
        """The rows that leave enough values, not all equal."""
        return np.flatnonzero((self.n >= min_tail) & (np.arange(1, self.n.size + 1) < self.end))

    def summary(self, rows: np.ndarray, family: Family) -> Summary:
        """Of the values from each of these rows on."""
        last = self.end[rows] - 1
        moments = self.n[rows], (self.y[last], self.mean[rows]), self.variance[rows]
        return from_host_moments(*moments, (self.x[rows], self.x[last]), family)


def distributions(fits: Fit) -> Any:
    """What `Tails` needs of each fit."""
    return _counts(fits) if fits.discrete else fitted_parameters(fits)


@blockwise()
def _counts(fits: Fit) -> Counts:
    return standardised(fits).counts()
