"""The distance of many nested tails from their fits, and the smallest without computing them all.

A tail's distance is its largest gap from its fit. The gap is |F(x_i) - (i - 1) / n| for continuous
data, as in Clauset, Shalizi and Newman (2009). That looks only just before each step of the sample,
so its maximum is not the Kolmogorov-Smirnov statistic of `goodness_of_fit`. For counts it is the
gap between the two distribution functions.
"""

import abc
import contextlib
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import Family
from jaxtrunc._cutoff.frequency_table import FrequencyTable
from jaxtrunc._distributions import Counts, Natural, TruncatedNormal
from jaxtrunc._fit import (
    FITS_PER_BLOCK,
    VALUES_PER_FIT,
    Fit,
    Request,
    estimate_summary,
    fitted_parameters,
    standardised,
    work_of_fits,
)
from jaxtrunc._numerics import INVERSE_GOLDEN_RATIO
from jaxtrunc._runtime import Work, blockwise, in_blocks_of

# ---- The fit of each tail, and its gap at one value ----------------------------------------------

# The numbers of tails and of points differ from call to call, so a scan and its simulations take
# fixed blocks. A point may need a sum over the counts, which is as much work as a step of a fit.
_POINTS_PER_BLOCK = 8192
_WORK_ON_POINTS = Work(_POINTS_PER_BLOCK * VALUES_PER_FIT)
# More tails than this in one call are worth larger blocks, and a program of their own.
_MANY_TAILS = 2**18


def fit_tails(table: FrequencyTable, rows: np.ndarray, family: Family, request: Request) -> Fit:
    """Fit the tail that starts at each of these rows. The result has the shape of `rows`."""
    with _blocks_for_tails(rows.size, request):
        return estimate_summary(table.summary(rows, family), request._replace(lower=table.x[rows]))


def _blocks_for_tails(num_tails: int, request: Request) -> contextlib.AbstractContextManager[None]:
    if num_tails > _MANY_TAILS:
        return in_blocks_of(_POINTS_PER_BLOCK, _WORK_ON_POINTS)
    return in_blocks_of(FITS_PER_BLOCK, work_of_fits(num_tails, request))


def upper_in_y(table: FrequencyTable, fits: Fit) -> float:
    """Return the upper bound that these fits of one sample share, in y.

    It is raised to the largest value's y, if that has been rounded beyond it.
    """
    upper = np.asarray(fits.upper).flat[0].astype(np.float64)
    return float(max(np.log(upper) if fits.family == "lognormal" else upper, table.y[-1]))


class FittedTails(abc.ABC):
    """The fitted distribution of each candidate's tail, as NumPy arrays of shape (candidates,)."""

    @abc.abstractmethod
    def gaps(
        self, table: FrequencyTable, candidate: np.ndarray, first: np.ndarray, point: np.ndarray
    ) -> np.ndarray:
        """Return the gap between each tail and its fit at one row. The indexes broadcast together.

        Args:
            table: The samples.
            candidate: The number of each candidate.
            first: The row at which its tail starts.
            point: The row at which to measure, which is within that tail.
        """


def fitted_tails(fits: Fit, upper: float) -> FittedTails:
    """Return the distributions of these fits in their cheapest form. `upper` is in y."""
    with _blocks_for_tails(fits.status.size, Request.of(fits)):
        found: Any = jax.device_get(_counts(fits) if fits.discrete else fitted_parameters(fits))
    if fits.discrete:
        if upper == np.inf:
            found = found._replace(density=found.density.replace(assumption="open"))
        return _CountTails(found)
    if ((found.psi == 0) & (found.alpha > 0)).all():
        return ExponentialTails(found.alpha.astype(np.float64) / found.scale, upper)
    return _NormalTails(found, upper)


class _ContinuousTails(FittedTails):
    @abc.abstractmethod
    def _sf(self, candidate: np.ndarray, lower: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return each candidate's probability above y, given its lower bound in y."""

    def gaps(
        self, table: FrequencyTable, candidate: np.ndarray, first: np.ndarray, point: np.ndarray
    ) -> np.ndarray:
        inverse_n = 1 / table.n[first]
        # Among tied values, |F(x_i) - (i - 1) / n| is largest at the first or at the last.
        at_first = self._sf(candidate, table.y[first], table.y[point]) - table.n[point] * inverse_n
        at_last = at_first + np.maximum(table.counts[point] - 1, 0) * inverse_n
        return np.maximum(np.abs(at_first), np.abs(at_last))


@dataclasses.dataclass(frozen=True)
class ExponentialTails(_ContinuousTails):
    """Falling exponentials in y, the usual case. They need no compiling, and are the fastest."""

    rate: np.ndarray
    upper: float  # in y

    def _sf(self, candidate: np.ndarray, lower: np.ndarray, y: np.ndarray) -> np.ndarray:
        rate = self.rate[candidate]
        if self.upper == np.inf:
            return np.exp(rate * (lower - y))
        return 1 - np.expm1(rate * (lower - y)) / np.expm1(rate * (lower - self.upper))


@dataclasses.dataclass(frozen=True)
class _NormalTails(_ContinuousTails):
    """Truncated normals in y, with any alpha and psi."""

    parameters: Natural
    upper: float  # in y

    def _sf(self, candidate: np.ndarray, lower: np.ndarray, y: np.ndarray) -> np.ndarray:
        dtype = self.parameters.psi.dtype
        columns = (x.astype(dtype) for x in (lower, np.asarray(self.upper), y))
        return _at_points(_normal_sf, self.parameters, candidate, *columns)


@dataclasses.dataclass(frozen=True)
class _CountTails(FittedTails):
    """Distributions of counts."""

    distributions: Counts

    def gaps(
        self, table: FrequencyTable, candidate: np.ndarray, first: np.ndarray, point: np.ndarray
    ) -> np.ndarray:
        inverse_n, num_from_here = 1 / table.n[first], table.n[point]
        sf, pmf = _at_points(_sf_and_pmf, self.distributions, candidate, table.x[point])
        at_integer_before = sf + pmf - num_from_here * inverse_n
        at_value = sf - (num_from_here - table.counts[point]) * inverse_n
        return np.maximum(np.abs(at_integer_before), np.abs(at_value))


def _at_points(function: Any, parameters: Any, candidate: np.ndarray, *columns: np.ndarray) -> Any:
    """Apply a JAX function to each candidate's parameters and its entries of the columns."""
    candidate, *arrays = np.broadcast_arrays(candidate, *columns)
    parameters = jax.tree.map(lambda leaf: leaf[candidate], parameters)
    with in_blocks_of(_POINTS_PER_BLOCK, _WORK_ON_POINTS):
        return jax.device_get(function(parameters, *arrays))


@blockwise()
def _counts(fits: Fit) -> Counts:
    return standardised(fits).counts()


def _normal_sf(parameters: Natural, lower: Any, upper: Any, y: Any) -> jax.Array:
    return TruncatedNormal._from_parameters(parameters, lower, upper).sf(y)


@blockwise()
def _sf_and_pmf(counts: Counts, k: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jnp.exp(counts.log_beyond(k)), jnp.exp(counts.log_pmf(k))


# ---- The search for the smallest distance --------------------------------------------------------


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
