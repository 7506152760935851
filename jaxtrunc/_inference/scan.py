"""Choose the lower cut-off by the smallest Kolmogorov-Smirnov distance."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxtrunc._base.family import Family, check_option
from jaxtrunc._base.pytree import is_traced
from jaxtrunc._base.status import FitError, Status, is_converged, warn
from jaxtrunc._data.arrays import cast, float_dtype
from jaxtrunc._data.sample import Sample, read_sample
from jaxtrunc._data.summary import from_host_moments
from jaxtrunc._fit.estimate import Request, estimate
from jaxtrunc._fit.fitting import fit_sample, read_request
from jaxtrunc._fit.report import describe_failures
from jaxtrunc._fit.result import Fit, fitted_parameters
from jaxtrunc._inference.guards import check_count
from jaxtrunc._inference.tails import Tails
from jaxtrunc._solver.problem import PsiMode
from jaxtrunc._solver.rules import Newton

_REMEDIES = {
    Status.MAX_STEPS: "Try float64.",
    Status.TOO_FEW: "Add data.",
    Status.OUT_OF_BOUNDS: "Correct upper, or scan the values below it with where=data <= upper.",
    Status.BAD_BOUNDS: "Give an upper bound above the data, or None.",
}


@dataclasses.dataclass(frozen=True, eq=False)
class LowerScan:
    """The result of `scan_lower`.

    Attributes:
        lower: The chosen cut-off.
        distance: Its Kolmogorov-Smirnov distance.
        fit: The fit to the values at or above it.
        candidates: Every cut-off considered, in rising order.
        fits: The fit at each candidate.
    """

    lower: float
    distance: float
    fit: Fit
    candidates: np.ndarray = dataclasses.field(repr=False)
    fits: Fit = dataclasses.field(repr=False)
    _tails: Tails = dataclasses.field(repr=False)

    def distances(self, index: Any = slice(None)) -> np.ndarray:
        """The distances of `candidates[index]`, each computed now by a pass over its tail."""
        chosen = np.arange(self.candidates.size)[index]
        return np.reshape([self._tails.distance(int(i))[0] for i in chosen.flat], chosen.shape)


def scan_lower(
    data: Any,
    upper: Any = None,
    *,
    family: Family = "lognormal",
    psi: PsiMode = "zero",
    min_tail: int = 10,
    where: Any = None,
) -> LowerScan:
    """Find where a power law, or with `psi="nonnegative"` a lognormal tail, begins.

    Every distinct value is a candidate. The result minimises max |F(x_i) - (i - 1) / n| over the
    tail, as in Clauset, Shalizi and Newman (2009); ties go to the lowest. Standard errors and
    p-values computed from its fit take the cut-off as given. It does not work under jit.

    Args:
        data: One unweighted sample.
        upper: An upper bound shared by all candidates.
        family: "lognormal" or "normal".
        psi: As for `fit_normal`.
        min_tail: The fewest values that a candidate may leave.
        where: A mask that is False for the values to ignore.
    """
    check_option("psi", psi, PsiMode)
    check_count("min_tail", min_tail)
    sample = read_sample(data, where=where)
    if is_traced(sample, upper):
        raise TypeError("scan_lower needs concrete data: call it outside jit, vmap and grad.")
    if sample.values.ndim != 1 or np.ndim(upper) or np.ndim(where) > 1:
        raise ValueError("scan_lower takes one sample and one upper bound. Loop over a batch.")
    sample = jax.device_get(sample)
    request = read_request(sample.values, family, None, upper, "nonnegative", Newton())
    whole = fit_sample(sample, family, request, remedies=_REMEDIES)  # reports bad input
    request = Request.of(whole)._replace(mode=psi, upper=np.asarray(whole.upper))

    dtype = float_dtype(sample.values)
    values = np.asarray(cast(sample.values, dtype))
    values = values if sample.where is None else values[np.broadcast_to(sample.where, values.shape)]
    x, counts = np.unique(values, return_counts=True)
    y = np.log(x, dtype=np.float64) if family == "lognormal" else x.astype(np.float64)
    n, mean, variance = _suffix_moments(y, counts)
    size = int(np.count_nonzero(n[:-1] >= min_tail))
    if size == 0:
        raise FitError(f"TOO_FEW: No cut-off leaves min_tail={min_tail} values. Lower it.")
    moments = n[:size], (y[-1], mean[:size]), variance[:size]
    summary = from_host_moments(*moments, (x[:size], x[-1]), family)
    fits = estimate(summary, request._replace(lower=x[:size]))

    converged = is_converged(np.asarray(fits.status))
    if not converged.any():
        raise FitError(describe_failures(fits.status, _REMEDIES))
    if not converged.all():
        name = Status(int(np.asarray(fits.status)[~converged][0])).name
        warn(f"Skipped {(~converged).sum()} candidates whose fit failed ({name}); see .fits.")
    top = np.asarray(fits.upper)[0].astype(np.float64)
    top = max(np.log(top) if family == "lognormal" else top, y[-1])
    tails = Tails(y, counts, top, jax.device_get(fitted_parameters(fits)))
    best, distance = tails.minimise(np.flatnonzero(converged))
    tail = Sample(values, where=values >= x[best])
    fit = fit_sample(tail, family, request._replace(lower=np.asarray(x[best])), remedies=_REMEDIES)
    return LowerScan(float(x[best]), distance, fit, x[:size], fits, tails)


def _suffix_moments(y: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, ...]:
    """The size, mean less y[-1], and variance of each suffix, by Welford's recurrence."""
    deviation, counts = y[::-1] - y[-1], counts[::-1]
    n = np.cumsum(counts)
    mean = np.cumsum(counts * deviation) / n
    squares = np.cumsum(counts * (deviation - np.r_[0, mean[:-1]]) * (deviation - mean))
    return n[::-1], mean[::-1], (squares / n)[::-1]
