"""The scan's distance for many nested tails, and the smallest without computing them all.

A tail's distance is its largest gap from its fit, over its values. `tail_fits` defines the gap.
"""

from typing import NamedTuple

import numpy as np

from jaxtrunc._cutoff.frequency_table import FrequencyTable
from jaxtrunc._cutoff.tail_fits import FittedTails, fitted_tails, upper_in_y
from jaxtrunc._fit.result import Fit
from jaxtrunc._numerics.search import INVERSE_GOLDEN_RATIO


class LargestGaps(NamedTuple):
    """The distance of each of some candidates, and the row of the table at which it is reached."""

    distance: np.ndarray
    row: np.ndarray


class TailDistances(NamedTuple):
    """The candidates of one or many samples, numbered in the order of their rows.

    Attributes:
        table: The samples.
        rows: The row at which each candidate's tail starts, of shape (candidates,).
        tails: The fit of each candidate's tail.
    """

    table: FrequencyTable
    rows: np.ndarray
    tails: FittedTails

    @classmethod
    def of_fits(cls, table: FrequencyTable, rows: np.ndarray, fits: Fit) -> "TailDistances":
        """Return the candidates of one sample, given the fit at each of these rows."""
        return cls(table, rows, fitted_tails(fits, upper_in_y(table, fits)))

    def largest_gaps(self, candidates: np.ndarray) -> LargestGaps:
        """Measure each of these candidates at every row of its tail."""
        first = self.rows[candidates]
        sizes = self.table.end[first] - first
        # The tails are laid end to end, and `starts` says where each begins among the points.
        starts = np.cumsum(sizes) - sizes
        points = np.arange(sizes.sum()) + np.repeat(first - starts, sizes)
        gaps = self._gaps(np.repeat(candidates, sizes), points)
        worst = _first_minimum(-gaps, starts)
        return LargestGaps(gaps[worst], points[worst])

    def minimise(self, is_fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the best fitted candidate of each sample that has any, and its distance.

        The answer is exact, by branch and bound, since the gap at any row is a lower bound on the
        distance. Each round raises the bounds by probing a few rows, measures in full each sample's
        candidate with the least bound, and drops those whose bound exceeds the best distance.
        """
        # `live`, `sample` and `bound` have an entry for each candidate that may still be the best.
        live = np.flatnonzero(is_fitted)
        ends, sample = np.unique(self.table.end[self.rows[live]], return_inverse=True)
        bound = np.zeros(live.size)
        # `ends` and these three have an entry for each sample.
        best, least, worst_row = np.full(ends.size, -1), np.full(ends.size, np.inf), ends - 1
        phase = 0.5
        while live.size:
            first, starts = self.rows[live], np.flatnonzero(np.diff(sample, prepend=-1))
            probes = _probes(first, ends[sample] - first, starts.size, phase)
            # Neighbouring candidates fit alike, so they tend to be worst at the same value.
            probes = np.vstack([probes, np.maximum(worst_row[sample], first)])
            bound = np.maximum(bound, self._gaps(live, probes).max(0))

            chosen = _first_minimum(bound, starts)
            whose, tried = sample[chosen], live[chosen]
            distance, worst_row[whose] = self.largest_gaps(tried)
            wins = (distance < least[whose]) | ((distance == least[whose]) & (tried < best[whose]))
            best[whose[wins]], least[whose[wins]] = tried[wins], distance[wins]

            keep = ~(bound > least[sample])
            keep[chosen] = False
            live, sample, bound = live[keep], sample[keep], bound[keep]
            # Multiples of this irrational number, modulo one, never repeat and are spread evenly.
            phase = (phase + INVERSE_GOLDEN_RATIO) % 1
        return best[best >= 0], least[best >= 0]

    def _gaps(self, candidate: np.ndarray, point: np.ndarray) -> np.ndarray:
        return self.tails.gaps(self.table, candidate, self.rows[candidate], point)


def _probes(first: np.ndarray, sizes: np.ndarray, num_samples: int, phase: float) -> np.ndarray:
    """Return evenly spaced rows of each tail, in the shape (probes, tails).

    A sample's tails share about half as many probes as a tail has rows, so each gets more as
    others drop out. `phase`, from 0 to 1, shifts them by that share of their spacing.
    """
    num_probes = max(1, int(sizes.mean() * num_samples / first.size / 2))
    fractions = (np.arange(num_probes)[:, None] + phase) / num_probes
    return first + (sizes * fractions).astype(int)


def _first_minimum(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the index of the first minimum between each start and the next. NaN is the least."""
    least = np.repeat(np.minimum.reduceat(values, starts), np.diff(starts, append=values.size))
    places = np.flatnonzero((values == least) | np.isnan(values))
    return places[np.searchsorted(places, starts)]
