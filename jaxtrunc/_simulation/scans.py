"""Simulations that choose the cut-off again each time. Like the scan, they run from the host."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtrunc._base import is_traced
from jaxtrunc._cutoff import BestTails, LowerScan, read_one_sample, rescan, tabulate
from jaxtrunc._fit import Fit, refit, standardised
from jaxtrunc._runtime import Work, compiled, numpy_views
from jaxtrunc._simulation.fit_goodness import Statistic
from jaxtrunc._simulation.order_statistics import (
    DRAWS_PER_STEP,
    PartialSample,
    cost_of_fold,
    distribution_to_draw,
    next_value,
)
from jaxtrunc._simulation.refusals import GivenData, with_drawable_size, with_same_data
from jaxtrunc._simulation.replicates import VALUES_PER_CHUNK, Cost, ReplicateChunk, Simulation

# One compiled call draws this many continuous values, or takes this many steps through counts.
_DRAWS_PER_CALL, _STEPS_PER_CALL = 2**14, 16
# A scan holds several arrays of the length of its table.
_VALUES_PER_ROW = 8
# A step to the next count has a fixed cost, so a chunk should have this many samples to share it.
_SAMPLES_PER_STEP = 256
# To get that many samples, a chunk of counts may grow to this many rows in all.
_MOST_ROWS_OF_COUNTS = 2**22
# Data that are passed again may have been rounded by this much, as by a trip through a text file.
_ROUNDING_OF_DATA = 1e-6
_REMEDY = "Ask for fewer simulations, or scan counts with discrete=True."


def goodness_of_a_scan(scan: LowerScan, data: GivenData, statistic: Statistic) -> Simulation:
    if statistic != "ks" or data.groups is not None:
        raise ValueError("A scan is of one sample, and is tested by its own distance, 'ks'.")
    _check_scanned(scan, data)
    return _BodyAndTail(scan.fit, scan, np.asarray(scan.distance, scan.fit.n.dtype))


def bootstrap_of_a_scan(scan: LowerScan, data: GivenData | None) -> Simulation:
    _check_scanned(scan, data)
    return _ResampledScans(scan.fit, scan)


def _check_scanned(scan: LowerScan, data: GivenData | None) -> None:
    """Raise if any data that are given are not the scanned ones, or the total is not whole."""
    table = scan._table
    if data is not None and data.values is not None:
        family, sample = scan.fit.family, read_one_sample(data.values, data.weights, data.where)
        with np.errstate(all="ignore"):
            given, _ = tabulate(sample, family)
            summaries = table.whole_summary(family), given.whole_summary(family)
        message = (
            "These are not the data that were scanned. Pass all of them, with the same weights= "
            "and where=."
        )
        with_same_data(scan.fit, *summaries, message, _ROUNDING_OF_DATA)
    with_drawable_size(scan.fit, table.total)


class _DrawnSamples(NamedTuple):
    """Rising values `x` and how often each was drawn, both of shape (samples, values).

    If all samples have the same values, `x` may have one row. A count of zero marks an unused
    value.
    """

    x: np.ndarray
    counts: np.ndarray


@dataclasses.dataclass(frozen=True)
class _Rescanned(Simulation):
    """A simulation whose refit is a whole scan."""

    fit: Fit
    scan: LowerScan

    def refit(self, samples: _DrawnSamples) -> BestTails:
        return rescan(self.scan, samples.x, samples.counts)

    def _cost(self, num_rows: float) -> Cost:
        """Return the cost of a sample with this many distinct values."""
        held = num_rows * _VALUES_PER_ROW
        if self.fit.discrete:
            # Let a chunk outgrow the usual size, up to a limit, until it has enough samples.
            samples = min(_SAMPLES_PER_STEP, _MOST_ROWS_OF_COUNTS / num_rows)
            held = min(held, VALUES_PER_CHUNK / samples)
        return Cost(num_rows * DRAWS_PER_STEP, 1, held, _REMEDY)


class _ResampledScans(_Rescanned):
    """The data, drawn with replacement."""

    def cost(self) -> Cost:
        return self._cost(self.scan._table.x.size)

    def draw(self, chunk: ReplicateChunk) -> _DrawnSamples:
        table = self.scan._table
        shares = table.counts / table.total
        counts = _generator(chunk).multinomial(round(table.total), shares, chunk.size)
        return _DrawnSamples(table.x[None], counts)

    def measure(self, samples: _DrawnSamples, refits: BestTails) -> Fit:
        return refit(self.fit, refits.summary, lower=refits.lower)


@dataclasses.dataclass(frozen=True)
class _BodyAndTail(_Rescanned):
    """The values below the cut-off are drawn from the data, and the others from the fit."""

    observed: np.ndarray

    @property
    def _rows_in_body(self) -> int:
        x = self.scan._table.x
        return int(np.searchsorted(x, x.dtype.type(self.scan.lower)))

    def cost(self) -> Cost:
        body, in_tail = self._rows_in_body, self.scan._table.n[self._rows_in_body]
        if self.fit.discrete:
            in_tail = _steps_to_draw(self.fit)
        return self._cost(body + in_tail)

    def draw(self, chunk: ReplicateChunk) -> _DrawnSamples:
        table, body, generator = self.scan._table, self._rows_in_body, _generator(chunk)
        shares = np.append(table.counts[:body], table.n[body]) / table.total
        # The whole tail is one more category, after the values of the body.
        counts = generator.multinomial(round(table.total), shares, chunk.size)
        in_body, tail_sizes = counts[:, :-1], counts[:, -1]
        draw_tails = _tails_of_counts if self.fit.discrete else _continuous_tails
        tails = draw_tails(self.fit, generator, tail_sizes)
        x = np.hstack([np.broadcast_to(table.x[:body], (chunk.size, body)), tails.x])
        return _DrawnSamples(x, np.hstack([in_body, tails.counts]))

    def measure(self, samples: _DrawnSamples, refits: BestTails) -> np.ndarray:
        return refits.distance


def _generator(chunk: ReplicateChunk) -> np.random.Generator:
    """Return a NumPy generator that depends only on the simulation's key and the chunk's number."""
    if is_traced(chunk):
        raise TypeError("A scan's simulations need a concrete key: call this outside jit and vmap.")
    words = np.asarray(jax.random.key_data(chunk.whole_key)).ravel().tolist()
    return np.random.default_rng([*words, int(chunk.index)])


def _new_key(generator: np.random.Generator) -> jax.Array:
    words: Any = generator.integers(2**32, size=2, dtype=np.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _continuous_tails(fit: Fit, generator: np.random.Generator, n: np.ndarray) -> _DrawnSamples:
    """Draw a sorted sample from the fit for each size in n.

    Unused places are sorted to the end, and then hold 1, which has a logarithm.
    """
    used, dist = np.arange(n.max()) < n[:, None], fit.dist
    x = np.full(used.shape, np.finfo(fit.n.dtype).max)
    keys = (_new_key(generator) for _ in range(0, n.sum() + 1, _DRAWS_PER_CALL))
    x[used] = np.concatenate([dist.sample(key, _DRAWS_PER_CALL) for key in keys])[: n.sum()]
    return _DrawnSamples(np.where(used, np.sort(x), 1), used)


def _steps_to_draw(fit: Fit) -> float:
    """Return about the most distinct counts in a drawn tail. Each takes one step to draw."""
    return float(cost_of_fold(fit, _REMEDY).draws) / DRAWS_PER_STEP


def _tails_of_counts(fit: Fit, generator: np.random.Generator, n: np.ndarray) -> _DrawnSamples:
    """Draw a sample of counts from the fit for each size in n, one distinct count at a time."""
    num_steps = _steps_to_draw(fit)
    drawn, parts = PartialSample.before(n.astype(fit.n.dtype)), []
    while not parts or numpy_views(drawn).is_unfinished.any():
        drawn, part = _next_counts(num_steps, fit, drawn, _new_key(generator))
        parts.append(part)
    x, counts = (np.concatenate(column).T for column in zip(*parts, strict=True))
    return _DrawnSamples(np.maximum(x, 1), counts)


@compiled(work=lambda num_steps, *_: Work(num_steps * _SAMPLES_PER_STEP))
def _next_counts(
    num_steps: float, fit: Fit, drawn: PartialSample, key: jax.Array
) -> tuple[PartialSample, Any]:
    """Take some steps, and return the state with each step's counts and how many equal them.

    `num_steps`, about how many the whole tails take, only states the size of the work.
    """
    dist = distribution_to_draw(standardised(fit))

    def step(drawn: PartialSample, key: jax.Array) -> tuple[PartialSample, Any]:
        drawn = next_value(dist, drawn, key)
        return drawn, (drawn.latest.value, drawn.latest.number)

    return jax.lax.scan(step, drawn, jax.random.split(key, _STEPS_PER_CALL))
