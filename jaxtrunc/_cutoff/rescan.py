"""Scan many samples at once, in the way in which one was scanned."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxtrunc._base.status import is_converged
from jaxtrunc._cutoff.candidates import candidate_rows, with_fallback_rows
from jaxtrunc._cutoff.distances import TailDistances
from jaxtrunc._cutoff.frequency_table import FrequencyTable
from jaxtrunc._cutoff.scan import LowerScan
from jaxtrunc._cutoff.tail_fits import (
    ExponentialTails,
    FittedTails,
    fit_tails,
    fitted_tails,
    upper_in_y,
)
from jaxtrunc._data.summary import Summary
from jaxtrunc._fit.estimate import Request
from jaxtrunc._fit.result import Fit


class BestTails(NamedTuple):
    """The best tail of each sample, in arrays of shape (samples,).

    Attributes:
        distance: Its distance from its fit, or NaN if the sample has no fitted candidate.
        lower: Its cut-off.
        summary: The summary of its values, which is empty if there is no such candidate.
    """

    distance: np.ndarray
    lower: np.ndarray
    summary: Summary


def rescan(scan: LowerScan, x: np.ndarray, counts: np.ndarray) -> BestTails:
    """Scan each sample, given as `FrequencyTable.of` takes them, with the settings of `scan`."""
    fit, request = scan.fit, Request.of(scan.fit)
    table = FrequencyTable.of(x, counts, fit.family)
    limits = scan._limits.rounded(table.x.dtype)
    rows = with_fallback_rows(table, candidate_rows(table, table.x, limits, request), limits)
    upper = upper_in_y(scan._table, fit)
    best, distances = rows, np.zeros(0)
    if rows.size:
        is_fitted, tails = _fit_candidates(fit, table, rows, upper)
        best, distances = TailDistances(table, rows, tails).minimise(is_fitted)
        best = rows[best]

    # A sample is known by the row at which it ends, and this gives its number.
    whose = np.searchsorted(np.cumsum((counts > 0).sum(1)), table.end[best])

    def for_each_sample(found: np.ndarray, missing: float) -> np.ndarray:
        column = np.full(len(counts), missing, found.dtype)
        column[whose] = found
        return column

    found = jax.device_get(table.summary(best, fit.family))
    summary = jax.tree.map(lambda leaf: for_each_sample(leaf, 0), found)
    smallest = for_each_sample(table.x[best], scan.lower)
    extremes = {"minimum": smallest, "maximum": np.maximum(summary.maximum, smallest)}
    summary = dataclasses.replace(summary, **extremes)
    # If no value lies within the limits, any cut-off there gives the same tail, so the scan's own
    # is reported.
    lower = np.where(smallest > limits.most, smallest.dtype.type(scan.lower), smallest)
    return BestTails(for_each_sample(distances, np.nan), lower, summary)


def _fit_candidates(
    fit: Fit, table: FrequencyTable, rows: np.ndarray, upper: float
) -> tuple[np.ndarray, FittedTails]:
    """Return whether the tail at each row has a fit, and those fits. `upper` is in y."""
    if Request.of(fit).psi_mode == "zero" and upper == np.inf and not fit.discrete:
        # With no upper bound, an exponential's rate is one over the mean excess over the cut-off.
        excess = table.y[table.end[rows] - 1] - table.y[rows] + table.mean[rows]
        return excess > 0, ExponentialTails(1 / np.where(excess > 0, excess, 1), upper)
    fits = fit_tails(table, rows, fit.family, Request.of(fit))
    return np.asarray(is_converged(np.asarray(fits.status))), fitted_tails(fits, upper)
