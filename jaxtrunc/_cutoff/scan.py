"""Choose the lower cut-off above which the sample is nearest to its fit."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxtrunc._base.checks import check_option
from jaxtrunc._base.family import Family
from jaxtrunc._base.pytree import Storable, common_shape, is_traced
from jaxtrunc._base.status import FitError, Status, is_converged, warn
from jaxtrunc._cutoff.candidates import Limits, candidate_rows
from jaxtrunc._cutoff.distances import TailDistances
from jaxtrunc._cutoff.frequency_table import FrequencyTable, tabulate
from jaxtrunc._cutoff.tail_fits import fit_tails
from jaxtrunc._data.arrays import cast
from jaxtrunc._data.sample import Sample, read_sample
from jaxtrunc._fit.estimate import Request
from jaxtrunc._fit.fitting import fit_sample, read_request
from jaxtrunc._fit.report import describe_failures
from jaxtrunc._fit.result import Fit
from jaxtrunc._solver.problem import PsiMode
from jaxtrunc._solver.rules import Newton

_TRACED = "A scan needs concrete data: call it outside jit, vmap and grad."
_BATCH = "scan_lower takes one sample and one upper bound. Loop over a batch."
# Whole numbers with a larger median are as good as continuous.
_SMALL_MEDIAN = 100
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
            warning if they plainly are counts.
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
    if discrete is None and family == "lognormal" and _are_small_counts(table):
        warn(
            "The data are whole numbers with many ties, which inflate the distance and push the "
            "cut-off up. Pass discrete=True for counts, or discrete=False to keep this answer."
        )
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


def _are_small_counts(table: FrequencyTable) -> bool:
    """Return whether the values are whole numbers, with many ties and a small median."""
    total = table.total
    if not total > 2 * table.x.size:  # on average, each distinct value occurs at most twice
        return False
    median = table.x[table.n >= total / 2][-1]
    return bool(median < _SMALL_MEDIAN and (np.floor(table.x) == table.x).all())
