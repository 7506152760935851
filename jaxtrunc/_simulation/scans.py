"""Simulations that choose the cut-off again each time. Like the scan, they run from the host."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxtrunc._base.pytree import is_traced
from jaxtrunc._cutoff.distances import Tails, upper_in_y
from jaxtrunc._cutoff.frequency_table import Table, distributions
from jaxtrunc._cutoff.scan import LowerScan, read_one_sample, tabulate
from jaxtrunc._data.summary import Summary, from_host_moments
from jaxtrunc._fit.estimate import Request, refit
from jaxtrunc._fit.result import Fit, standardised
from jaxtrunc._runtime.blocks import blockwise
from jaxtrunc._runtime.compiling import compiled
from jaxtrunc._simulation.guards import check_cost
from jaxtrunc._simulation.order_statistics import DRAWS_PER_STEP, Row, next_row, source, sweep_size
from jaxtrunc._simulation.replicates import chunk_numbers

# The rows of the tables that are scanned together, and the lengths of the compiled calls.
_ROWS_PER_CHUNK, _DRAWS_PER_CALL, _STEPS_PER_CALL = 2**16, 2**14, 16
_REMEDY = "Ask for fewer simulations, or scan counts with discrete=True."

# Given a generator and how many, a row of values for each sample and their counts.
Sampler = Callable[[np.random.Generator, int], tuple[np.ndarray, np.ndarray]]


def simulated_distances(
    scan: LowerScan, data: Any, weights: Any, where: Any, key: Any, count: int, progress: bool
) -> np.ndarray:
    """Of samples with the data's body and the fit's tail; inf where no cut-off could be fitted."""
    table, fit = _scanned_table(scan, data, weights, where), scan.fit
    body = int(np.searchsorted(table.x, scan.lower))
    shares = np.append(table.counts[:body], table.n[body]) / table.n[0]
    width = body + (float(sweep_size(fit)) / DRAWS_PER_STEP if fit.discrete else table.n[body])

    def sample(rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
        counts = rng.multinomial(round(table.n[0]), shares, size)
        x, in_tail = (_count_tails if fit.discrete else _continuous_tails)(fit, rng, counts[:, -1])
        x = np.hstack([np.broadcast_to(table.x[:body], (size, body)), x])
        return x, np.hstack([counts[:, :-1], in_tail])

    return _scan_all(scan, sample, width, key, count, progress)[0]


def resampled_scans(
    scan: LowerScan, data: Any, weights: Any, where: Any, key: Any, count: int, progress: bool
) -> Fit:
    """The fit at the best cut-off of each resample."""
    table = _scanned_table(scan, data, weights, where)

    def sample(rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
        return table.x[None], rng.multinomial(round(table.n[0]), table.counts / table.n[0], size)

    _, *figures = _scan_all(scan, sample, table.x.size, key, count, progress)
    n, top, mean, variance, lower, largest = figures
    extremes = lower.astype(table.x.dtype), largest
    summary = from_host_moments(n, (top, mean), variance, extremes, scan.fit.family)
    return refit(scan.fit, summary, lower=extremes[0])


def _scanned_table(scan: LowerScan, data: Any, weights: Any, where: Any) -> Table:
    table = scan._table
    if data is not None:
        with np.errstate(all="ignore"):
            given = tabulate(read_one_sample(data, weights, where), scan.fit.family)
        is_same = given.y.shape == table.y.shape and np.allclose(given[1:3], table[1:3], 1e-6, 1e-6)
        if not is_same:
            raise ValueError(
                "These are not the data that were scanned. Pass all of them, with the same "
                "weights= and where=."
            )
    if abs(table.n[0] - round(table.n[0])) > 1e-6 * table.n[0]:
        raise ValueError("Simulation draws n values, so the weights must sum to a whole number.")
    return table


def _scan_all(
    scan: LowerScan, sample: Sampler, width: float, key: Any, count: int, progress: bool
) -> np.ndarray:
    """For each sample a column: its distance, and then the figures of its best tail."""
    if is_traced(key):
        raise TypeError("A scan's simulations need a concrete key: call this outside jit and vmap.")
    check_cost(width * DRAWS_PER_STEP, 1, count, _REMEDY)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)).ravel().tolist())
    chunks = math.ceil(count / max(_ROWS_PER_CHUNK // width, _fewest_together(scan, width)))
    size = math.ceil(count / chunks)
    parts = (_scan_again(scan, *sample(rng, size)) for _ in chunk_numbers(chunks, progress))
    return np.hstack(list(parts))[:, :count]


def _fewest_together(scan: LowerScan, width: float) -> float:
    """A sweep's steps have a fixed cost, which many samples must share."""
    return max(min(256, 2**22 // width), 1) if scan.fit.discrete else 1


def _scan_again(scan: LowerScan, x: np.ndarray, counts: np.ndarray) -> np.ndarray:
    family, request = scan.fit.family, Request.of(scan.fit)
    top = upper_in_y(scan._table, scan.fit)
    table = Table.of(x, counts, family)
    rows = table.candidates(scan._min_tail)
    results = np.tile([[np.inf], [0], [0], [0], [0], [scan.lower], [scan.lower]], len(counts))
    if not rows.size:
        return results

    if request.mode == "zero" and top == np.inf and not request.is_discrete:
        # To rank plain exponentials, their closed form will do.
        excess = table.y[table.end[rows] - 1] - table.y[rows] + table.mean[rows]
        is_fitted, parameters = excess > 0, 1 / np.where(excess > 0, excess, 1)
    else:
        fitted = _fit_candidates(scan.fit, table.summary(rows, family), table.x[rows])
        is_fitted, parameters = jax.device_get(fitted)
    best, distance = Tails(table, rows, top, parameters).minimise(np.flatnonzero(is_fitted))
    best, last = rows[best], table.end[rows[best]] - 1
    moments = table.n[best], table.y[last], table.mean[best], table.variance[best]
    whose = np.searchsorted(np.cumsum((counts > 0).sum(1)), last + 1)
    results[:, whose] = distance, *moments, table.x[best], table.x[last]
    return results


def _new_key(rng: np.random.Generator) -> jax.Array:
    words: Any = rng.integers(2**32, size=2, dtype=np.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _continuous_tails(
    fit: Fit, rng: np.random.Generator, n: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    used, dist = np.arange(n.max()) < n[:, None], fit.dist
    x = np.full(used.shape, np.finfo(fit.n.dtype).max)
    keys = (_new_key(rng) for _ in range(0, n.sum() + 1, _DRAWS_PER_CALL))
    x[used] = np.concatenate([dist.sample(key, _DRAWS_PER_CALL) for key in keys])[: n.sum()]
    return np.where(used, np.sort(x), 1), used


def _count_tails(
    fit: Fit, rng: np.random.Generator, n: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    row, parts = Row.before(n.astype(fit.n.dtype)), []
    while not parts or np.asarray(row.remaining).any():
        row, part = _more_rows(fit, row, _new_key(rng))
        parts.append(part)
    x, counts = (np.concatenate(column).T for column in zip(*parts, strict=True))
    return np.maximum(x, 1), counts


@blockwise(is_repeated=True)
def _fit_candidates(fit: Fit, summary: Summary, lower: jax.Array) -> tuple[jax.Array, Any]:
    fits = refit(fit, summary, lower=lower)
    return fits.converged, distributions(fits)


@compiled(is_repeated=True)
def _more_rows(fit: Fit, row: Row, key: jax.Array) -> tuple[Row, Any]:
    dist = source(standardised(fit))

    def step(row: Row, key: jax.Array) -> tuple[Row, Any]:
        row = next_row(dist, row, key)
        return row, (row.value, row.ties)

    return jax.lax.scan(step, row, jax.random.split(key, _STEPS_PER_CALL))
