"""Kolmogorov-Smirnov distances of many nested tails, and the smallest without computing all."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._cutoff.frequency_table import Table, distributions
from jaxtrunc._distributions.counts import Counts
from jaxtrunc._distributions.families import TruncatedNormal
from jaxtrunc._distributions.methods import repeated_probability
from jaxtrunc._distributions.parameters import Natural
from jaxtrunc._fit.result import Fit
from jaxtrunc._runtime.blocks import blockwise


class Tails:
    """Candidate i is the fit, with `parameters[i]`, of the table from `rows[i]` up to y = `top`.

    The parameters are those of `distributions`, or just the rates of exponentials.
    """

    def __init__(self, table: Table, rows: np.ndarray, top: float, parameters: Any) -> None:
        if (
            isinstance(parameters, Natural)
            and ((parameters.psi == 0) & (parameters.alpha > 0)).all()
        ):
            parameters = parameters.alpha.astype(np.float64) / parameters.scale
        if isinstance(parameters, Counts) and top == np.inf:
            parameters = parameters._replace(core=parameters.core.replace(form="open"))
        self.table, self.rows, self.top, self.parameters = table, rows, top, parameters

    @classmethod
    def of_scan(cls, table: Table, fits: Fit) -> "Tails":
        """For one sample, whose candidates are the first rows of its table."""
        parameters = jax.device_get(distributions(fits))
        return cls(table, np.arange(len(fits)), upper_in_y(table, fits), parameters)

    def distances(self, candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The largest gap of each candidate, and the row where it is."""
        first = self.rows[candidates]
        sizes = self.table.end[first] - first
        starts = np.cumsum(sizes) - sizes
        points = np.arange(sizes.sum()) + np.repeat(first - starts, sizes)
        gaps = self._gaps(np.repeat(candidates, sizes), points)
        worst = _first_minimum(-gaps, starts)
        return gaps[worst], points[worst]

    def minimise(self, live: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best of these candidates in each sample that has any, and its distance.

        It is exact, by branch and bound: a gap at any point bounds the distance.
        """
        ends, sample = np.unique(self.table.end[self.rows[live]], return_inverse=True)
        best, least = np.full(ends.size, -1), np.full(ends.size, np.inf)
        bound, worst, phase = np.zeros(live.size), ends - 1, 0.5
        while live.size:
            first = self.rows[live]
            starts = np.flatnonzero(np.diff(sample, prepend=-1))
            # As candidates drop out, the rest get the probes that they leave.
            probes = max(1, int((ends[sample] - first).mean() * starts.size / live.size / 2))
            spread = (np.arange(probes)[:, None] + phase) / probes
            points = first + ((ends[sample] - first) * spread).astype(int)
            # Neighbouring candidates fit alike, so they tend to be worst at the same value.
            points = np.vstack([points, np.maximum(worst[sample], first)])
            bound = np.maximum(bound, self._gaps(live, points).max(0))
            chosen = _first_minimum(bound, starts)
            whose, tried = sample[chosen], live[chosen]
            distance, worst[whose] = self.distances(tried)
            wins = (distance < least[whose]) | ((distance == least[whose]) & (tried < best[whose]))
            best[whose[wins]], least[whose[wins]] = tried[wins], distance[wins]
            keep = ~(bound > least[sample])
            keep[chosen] = False
            live, sample, bound = live[keep], sample[keep], bound[keep]
            phase = (phase + (5**0.5 - 1) / 2) % 1  # never probes the same places again
        return best[best >= 0], least[best >= 0]

    def _gaps(self, candidate: np.ndarray, point: np.ndarray) -> np.ndarray:
        table, first = self.table, self.rows[candidate]
        inverse_n, from_here, count = 1 / table.n[first], table.n[point], table.counts[point]
        if isinstance(self.parameters, Counts):  # at the value, and at the integer before it
            above, own = self._apply(_count_probabilities, candidate, table.x[point])
            gaps = above + own - from_here * inverse_n, above - (from_here - count) * inverse_n
        else:  # max |F(x_i) - (i - 1) / n| over the tied values
            gap = self._above(candidate, table.y[first], table.y[point]) - from_here * inverse_n
            gaps = gap, gap + np.maximum(count - 1, 0) * inverse_n
        return np.maximum(*map(np.abs, gaps))

    def _above(self, candidate: np.ndarray, lower: np.ndarray, y: np.ndarray) -> np.ndarray:
        if isinstance(self.parameters, Natural):
            columns = (
                x.astype(self.parameters.psi.dtype) for x in (lower, np.asarray(self.top), y)
            )
            return self._apply(_continuous_above, candidate, *columns)
        # The usual case needs no compiling, and a tenth of the time.
        rate = np.asarray(self.parameters)[candidate]
        if self.top == np.inf:
            return np.exp(rate * (lower - y))
        return 1 - np.expm1(rate * (lower - y)) / np.expm1(rate * (lower - self.top))

    def _apply(self, function: Any, candidate: np.ndarray, *columns: np.ndarray) -> Any:
        """To each candidate's parameters and its entry of the columns."""
        candidate, *arrays = np.broadcast_arrays(candidate, *columns)
        parameters = jax.tree.map(lambda leaf: leaf[candidate], self.parameters)
        return jax.device_get(function(parameters, *arrays))


def upper_in_y(table: Table, fits: Fit) -> float:
    """The upper bound that these fits of one sample share. No value's y may round beyond it."""
    upper = np.asarray(fits.upper).flat[0].astype(np.float64)
    return float(max(np.log(upper) if fits.family == "lognormal" else upper, table.y[-1]))


def _continuous_above(parameters: Natural, lower: Any, upper: Any, y: Any) -> jax.Array:
    dist = TruncatedNormal._from_parameters(parameters, lower, upper)
    return repeated_probability(dist, y, True)


@blockwise(is_repeated=True)
def _count_probabilities(counts: Counts, k: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jnp.exp(counts.log_beyond(k)), jnp.exp(counts.log_pmf(k))


def _first_minimum(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Its index in each stretch. NaN counts as the smallest."""
    least = np.repeat(np.minimum.reduceat(values, starts), np.diff(starts, append=values.size))
    places = np.flatnonzero((values == least) | np.isnan(values))
    return places[np.searchsorted(places, starts)]
