"""The scan's distance for many nested tails, and the smallest without computing them all.

For continuous data it is max |F(x_i) - (i - 1) / n|, as in Clauset, Shalizi and Newman (2009). That
looks only just before each step of the sample, and so is not the Kolmogorov-Smirnov statistic of
`goodness_of_fit`. For counts it is the largest gap between the two distribution functions.
"""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.family import Family
from jaxtrunc._cutoff.frequency_table import FrequencyTable
from jaxtrunc._distributions.counts import Counts
from jaxtrunc._distributions.families import TruncatedNormal
from jaxtrunc._distributions.parameters import Natural
from jaxtrunc._fit.estimate import FEW_FITS, Request, are_few_and_quick, estimate
from jaxtrunc._fit.result import Fit, fitted_parameters, standardised
from jaxtrunc._runtime.blocks import blockwise, in_blocks_of

# The numbers of tails and of points differ from call to call, so a scan and its simulations take
# fixed blocks. A bootstrap of about 1,000 replicates shares the program for the tails.
_TAILS_PER_BLOCK, _POINTS_PER_BLOCK = FEW_FITS, 8192
# More tails than this in one call are worth larger blocks, and a program of their own.
_MANY_TAILS = 2**18


class TailDistances:
    """Candidate i is the fit, with `parameters[i]`, of the table from `rows[i]` up to y = `top`.

    The parameters are those of `parameters_of`, or just the rates of exponentials.
    """

    def __init__(
        self, table: FrequencyTable, rows: np.ndarray, top: float, parameters: Any
    ) -> None:
        is_continuous = isinstance(parameters, Natural)
        if is_continuous and ((parameters.psi == 0) & (parameters.alpha > 0)).all():
            parameters = parameters.alpha.astype(np.float64) / parameters.scale
        if isinstance(parameters, Counts) and top == np.inf:
            parameters = parameters._replace(core=parameters.core.replace(form="open"))
        self.table, self.rows, self.top, self.parameters = table, rows, top, parameters

    @classmethod
    def of_fits(cls, table: FrequencyTable, rows: np.ndarray, fits: Fit) -> "TailDistances":
        """For one sample, with the fit at each of these rows."""
        return cls(table, rows, upper_in_y(table, fits), parameters_of(fits))

    def distances(self, candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The largest gap of each candidate, and the row where it is."""
        first = self.rows[candidates]
        sizes = self.table.end[first] - first
        starts = np.cumsum(sizes) - sizes
        points = np.arange(sizes.sum()) + np.repeat(first - starts, sizes)
        gaps = self._gaps(np.repeat(candidates, sizes), points)
        worst = _first_minimum(-gaps, starts)
        return gaps[worst], points[worst]

    def minimise(self, is_fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best fitted candidate in each sample that has any, and its distance.

        It is exact, by branch and bound: a gap at any point bounds the distance.
        """
        live = np.flatnonzero(is_fitted)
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
            dtype = self.parameters.psi.dtype
            columns = (x.astype(dtype) for x in (lower, np.asarray(self.top), y))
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
        with in_blocks_of(_POINTS_PER_BLOCK, "full"):
            return jax.device_get(function(parameters, *arrays))


def _blocks_for_tails(num_tails: int, request: Request) -> contextlib.AbstractContextManager[None]:
    if num_tails > _MANY_TAILS:
        return in_blocks_of(_POINTS_PER_BLOCK, "full")
    effort = "tiny" if are_few_and_quick(num_tails, request) else "small"
    return in_blocks_of(_TAILS_PER_BLOCK, effort)


def fit_tails(table: FrequencyTable, rows: np.ndarray, family: Family, request: Request) -> Fit:
    """The fit from each of these rows on."""
    with _blocks_for_tails(rows.size, request):
        return estimate(table.summary(rows, family), request._replace(lower=table.x[rows]))


def parameters_of(fits: Fit) -> Any:
    """What `TailDistances` needs of each fit."""
    with _blocks_for_tails(fits.status.size, Request.of(fits)):
        return jax.device_get(_counts(fits) if fits.discrete else fitted_parameters(fits))


@blockwise()
def _counts(fits: Fit) -> Counts:
    return standardised(fits).counts()


def upper_in_y(table: FrequencyTable, fits: Fit) -> float:
    """The upper bound that these fits of one sample share. No value's y may round beyond it."""
    upper = np.asarray(fits.upper).flat[0].astype(np.float64)
    return float(max(np.log(upper) if fits.family == "lognormal" else upper, table.y[-1]))


def _continuous_above(parameters: Natural, lower: Any, upper: Any, y: Any) -> jax.Array:
    dist = TruncatedNormal._from_parameters(parameters, lower, upper)
    return dist.sf(y)


@blockwise()
def _count_probabilities(counts: Counts, k: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jnp.exp(counts.log_beyond(k)), jnp.exp(counts.log_pmf(k))


def _first_minimum(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Its index in each stretch. NaN counts as the smallest."""
    least = np.repeat(np.minimum.reduceat(values, starts), np.diff(starts, append=values.size))
    places = np.flatnonzero((values == least) | np.isnan(values))
    return places[np.searchsorted(places, starts)]
