"""The stages of a fit, from a `Regression` to its `Estimates`."""

from typing import NamedTuple

import jax

from jaxtrunc._regression.climb import Maximum
from jaxtrunc._regression.covariance import score_variance
from jaxtrunc._regression.location import locate
from jaxtrunc._regression.multistart import Plan, find_maximum
from jaxtrunc._regression.preparation import prepare
from jaxtrunc._regression.quantities import Estimates, estimates_at
from jaxtrunc._regression.regression import Regression
from jaxtrunc._regression.whitening import Whitening, whiten
from jaxtrunc._runtime.stages import in_stages


class Fitted(NamedTuple):
    """The estimates, with what a report or a later profile needs."""

    estimates: Estimates
    whitening: Whitening
    maximum: Maximum
    suspect: jax.Array  # the column that the status blames, among those of both equations
    roundings: jax.Array  # the spread, in roundings of the data


def estimate(regression: Regression, is_robust: bool) -> Fitted:
    """Fit, leaving any failure to the status."""
    rows, is_zero = regression.rows, bool(regression.options.is_zero)
    # A part of the rows may miss the few that have weight, and with psi at zero its maximum may
    # give other rows no distribution.
    may_survey = rows.weights is None and rows.where is None and not is_zero
    return _estimate(regression, Plan(is_zero, may_survey), is_robust)


@in_stages("plan", "is_robust")
def _estimate(regression: Regression, plan: Plan, is_robust: bool) -> Fitted:
    options, prepared = regression.options, prepare(regression)
    whitening, shared = prepared.whitening, None
    if regression.rows.right is not None:
        whitening, shared = locate(regression, whitening, prepared.status, plan.is_zero)
    whitened = whiten(regression, whitening, prepared.status)
    maximum = find_maximum(whitened.objective, options, plan, shared)
    variance = score_variance(whitened, maximum, prepared.clusters) if is_robust else None
    estimates = estimates_at(
        maximum, variance, whitened, whitening, prepared, options, regression.family
    )
    return Fitted(estimates, whitening, maximum, prepared.suspect, whitened.roundings)
