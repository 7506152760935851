"""Choose the lower cut-off above which the sample is nearest to its fit."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtrunc._base import (
    Family,
    FitError,
    Status,
    Storable,
    check_count,
    check_option,
    common_shape,
    is_converged,
    is_traced,
    warn,
)
from jaxtrunc._cutoff.distances import (
    ExponentialTails,
    FittedTails,
    TailDistances,
    fit_tails,
    fitted_tails,
    upper_in_y,
)
from jaxtrunc._cutoff.frequency_table import FrequencyTable, tabulate
from jaxtrunc._data import Sample, Summary, cast, is_float, read_sample
from jaxtrunc._fit import Fit, Request, describe_failures, fit_sample, read_request
from jaxtrunc._solver import Newton, PsiMode

# ---- Which values may be the cut-off -------------------------------------------------------------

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
    """For each sample without a candidate, add its first value at or above `least`.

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


# ---- The scan of one sample ----------------------------------------------------------------------

_TRACED = "A scan needs concrete data: call it outside jit, vmap and grad."
_BATCH = "scan_lower takes one sample and one upper bound. Loop over a batch."
# Ties decide a scan if the gap that they force exceeds these shares of its distance and of the
# sampling error, 1 / sqrt(n), among the candidates whose tails are up to so many times its own.
_SHARE_OF_DISTANCE, _SHARE_OF_NOISE, _NEARBY_TAILS = 0.5, 0.6, 8
_REMEDIES = {
    Status.MAX_STEPS: "Try float64.",
    Status.TOO_FEW: "Add data.",
    Status.OUT_OF_BOUNDS: "Correct upper, or scan the values below it with where=data <= upper.",
    Status.BAD_BOUNDS: "Give an upper bound above the data, or None.",
}


@dataclasses.dataclass(frozen=True, eq=False)
class LowerScan(Storable):
    """The result of `scan_lower`.

    Attributes:
        lower: The chosen cut-off, as it stands in the data: `data >= lower` selects the tail.
        distance: The largest gap between that tail and its fit, which the scan has minimised.
        fit: The `Fit` of the values at or above the cut-off.
        candidates: Every cut-off that was considered, in rising order.
        fits: The `Fit` at each candidate, as a batch in the same order.
    """

    lower: float
    distance: float
    fit: Fit
    candidates: np.ndarray = dataclasses.field(repr=False)
    fits: Fit = dataclasses.field(repr=False)
    _table: FrequencyTable = dataclasses.field(repr=False)  # the whole sample, for simulations
    _limits: Limits = dataclasses.field(repr=False)

    def distances(self, index: Any = slice(None)) -> np.ndarray:
        """Return the distance of each of `candidates[index]` from its fit.

        The scan does not need them all, so each is computed here by a pass over its tail.

        Args:
            index: Any NumPy index into `candidates`. By default it takes them all.
        """
        chosen = np.arange(self.candidates.size)[index]
        rows = np.searchsorted(self._table.x, self.candidates.astype(self._table.x.dtype))
        tails = TailDistances.of_fits(self._table, rows, self.fits)
        found = [tails.largest_gaps(candidate).distance for candidate in chosen.reshape(-1, 1)]
        return np.reshape(found, chosen.shape)


def scan_lower(
    data: Any,
    upper: Any = None,
    *,
    family: Family = "lognormal",
    psi: PsiMode = "zero",
    min_tail: int = 10,
    where: Any = None,
    weights: Any = None,
    discrete: bool | None = None,
    between: tuple[Any, Any] | None = None,
) -> LowerScan:
    """Find where a power law, or with `psi="nonnegative"` a lognormal tail, begins.

    The candidates are the distinct values that `min_tail`, `between` and `upper` allow. The result
    minimises max |F(x_i) - (i - 1) / n| over the tail, as in Clauset, Shalizi and Newman (2009);
    ties go to the lowest. For counts it minimises the largest gap between the two distribution
    functions. It does not work under jit.

    Give the result itself to `goodness_of_fit` and `bootstrap`; its fit takes the cut-off as given.

    Args:
        data: One sample, as a vector.
        upper: An upper bound shared by all candidates. For counts a few integers would fit too
            well by chance, so a candidate must leave seven of them up to this bound, or eight if
            psi is fitted, unless it is the lowest.
        family: "lognormal" for a power law or a lognormal tail, or "normal" for an exponential or
            a normal one.
        psi: "zero" fits a power law or an exponential. "nonnegative" and "free" estimate psi, as
            in `fit_normal`.
        min_tail: The fewest values that a candidate may leave.
        where: A mask that is False for the values to ignore.
        weights: A frequency weight for each value.
        discrete: Whether the data are counts. By default they are taken as continuous, with a
            warning if ties decide the distance, as for counts or coarsely rounded values. False
            silences it.
        between: The least and the most that the cut-off may be, inclusive. Either may be None.
            The scan's test and bootstrap keep to it too.

    Returns:
        A `LowerScan`, with the chosen cut-off as `lower` and the fit of its tail as `fit`.
    """
    check_option("psi", psi, PsiMode)
    sample = read_one_sample(data, weights, where)
    limits = Limits.read(min_tail, between, sample.values.dtype)
    if is_traced(upper) or np.ndim(upper):
        raise (TypeError(_TRACED) if is_traced(upper) else ValueError(_BATCH))
    # A fit of the whole sample reports bad input. Sound data cannot fail with this psi=: for
    # continuous data psi='zero' would need a bound, and counts may have no maximum in psi.
    psi_mode, is_discrete = "zero" if discrete else "nonnegative", discrete is not None and discrete
    request = read_request(
        sample.values, family, None, upper, psi_mode, Newton(), discrete=is_discrete
    )
    whole = fit_sample(sample, family, request, remedies=_REMEDIES)
    request = Request.of(whole)._replace(psi_mode=psi, upper=np.asarray(whole.upper))

    table, as_given = tabulate(sample, family)
    rows = candidate_rows(table, as_given, limits, request)
    if rows.size == 0:
        place, remedy = (
            ("", "") if between is None else (f" within between={between}", ", or widen that")
        )
        raise FitError(
            f"TOO_FEW: No cut-off{place} leaves min_tail={min_tail} values. Lower it{remedy}."
        )
    fits = fit_tails(table, rows, family, request)
    converged = np.asarray(is_converged(np.asarray(fits.status)))
    if not converged.any():
        raise FitError(describe_failures(fits.status, _REMEDIES))
    if not converged.all():
        name = Status(int(np.asarray(fits.status)[~converged][0])).name
        warn(f"Skipped {(~converged).sum()} candidates whose fit failed ({name}); see .fits.")
    (best,), (distance,) = TailDistances.of_fits(table, rows, fits).minimise(converged)
    if discrete is None and _do_ties_decide(table, rows[: best + 1], distance):
        _warn_of_ties(table, family)
    fit = _fit_tail(sample, family, request._replace(lower=np.asarray(table.x[rows[best]])))
    candidates = as_given[rows]
    return LowerScan(float(candidates[best]), float(distance), fit, candidates, fits, table, limits)


def _fit_tail(sample: Sample, family: Family, request: Request) -> Fit:
    """Fit the values from the request's lower bound on, from the data and not from the table."""
    values = np.asarray(cast(sample.values, request.lower.dtype))
    in_tail = (values >= request.lower) & (True if sample.where is None else sample.where)
    return fit_sample(Sample(values, sample.weights, in_tail), family, request, remedies=_REMEDIES)


def read_one_sample(data: Any, weights: Any, where: Any) -> Sample:
    """Return the sample as NumPy arrays. Raise if it is traced, or is a batch."""
    sample = read_sample(data, weights, where)
    if is_traced(sample):
        raise TypeError(_TRACED)
    if len(common_shape(sample)) != 1:
        raise ValueError(_BATCH)
    return jax.device_get(sample)


def _do_ties_decide(table: FrequencyTable, rows: np.ndarray, distance: float) -> bool:
    """Return whether ties kept the scan from cut-offs below its choice, the last of these rows."""
    # A continuous fit misses all of a jump at the cut-off, and at least half of any other. Those
    # others count as far as both neighbours share them, since one large weight is no rounding.
    ties = np.maximum(table.counts - 1, 0)
    shared = np.lib.stride_tricks.sliding_window_view(np.pad(ties, 1), 3).min(1)
    jumps = np.maximum(ties, np.maximum.accumulate(shared[::-1])[::-1] / 2)
    # The scan tends to stop where ties are few by chance, so the candidates just below count too.
    near = rows[table.n[rows] <= _NEARBY_TAILS * table.n[rows[-1]]]
    gap, noise = jumps[near] / table.n[near], table.n[near] ** -0.5
    of_distance, of_noise = np.average([gap / distance, gap / noise], 1, table.counts[near])
    return of_distance > _SHARE_OF_DISTANCE and of_noise > _SHARE_OF_NOISE


def _warn_of_ties(table: FrequencyTable, family: Family) -> None:
    are_counts = family == "lognormal" and (np.floor(table.x) == table.x).all()
    warn(
        "Ties decide the distance, so the cut-off is probably too high. "
        + ("Pass discrete=True for counts. " if are_counts else "")
        + "If the values are rounded, spread each uniformly over its rounding cell, as in "
        "data + step * rng.uniform(-0.5, 0.5, data.size), and scan those (repeat weighted values "
        "first). Then fit the values above that cut-off as Intervals of their cells, with the "
        "lowest cell's left edge as lower. Pass discrete=False to keep this answer."
    )


# ---- The same scan of many samples at once, for simulations --------------------------------------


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
