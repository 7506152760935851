"""The stages of a fit, from a `Regression` to its `Estimates`."""

from typing import NamedTuple

import jax

from jaxtrunc._regression.climb import Maximum
from jaxtrunc._regression.covariance import score_variance
from jaxtrunc._regression.multistart import SearchPlan, find_maximum
from jaxtrunc._regression.preparation import prepare
from jaxtrunc._regression.quantities import Estimates, estimates_at
from jaxtrunc._regression.regression import Regression
from jaxtrunc._regression.rewhitening import maximise_and_rewhiten
from jaxtrunc._regression.whitening import Whitening, whiten
from jaxtrunc._runtime.stages import in_stages


class FittedRegression(NamedTuple):
    """The estimates, with what a report or a later profile needs."""

    estimates: Estimates
    whitening: Whitening
    maximum: Maximum
    suspect: jax.Array  # the column that the status blames, among those of both equations
    roundings: jax.Array  # the spread, in roundings of the data


def estimate(regression: Regression, is_robust: bool) -> FittedRegression:
    """Fit, leaving any failure to the status."""
    rows, is_zero = regression.rows, bool(regression.options.is_zero)
    # A part of the rows may miss the few that have weight, and with psi at zero its maximum may
    # give other rows no distribution.
    may_subsample = rows.weights is None and rows.where is None and not is_zero
    return _estimate(regression, SearchPlan(is_zero, may_subsample), is_robust)


@in_stages("plan", "is_robust")
def _estimate(regression: Regression, plan: SearchPlan, is_robust: bool) -> FittedRegression:
    options, preparation = regression.options, prepare(regression)
    whitening, shared = preparation.whitening, None
    if regression.rows.right is not None:
        whitening, shared = maximise_and_rewhiten(
            regression, whitening, preparation.status, plan.is_zero
        )
    whitened = whiten(regression, whitening, preparation.status)
    maximum = find_maximum(whitened.objective, options, plan, shared)
    variance = score_variance(whitened, maximum, preparation.clusters) if is_robust else None
    estimates = estimates_at(
        maximum, variance, whitened, whitening, preparation, options, regression.family
    )
    return FittedRegression(estimates, whitening, maximum, preparation.suspect, whitened.roundings)
