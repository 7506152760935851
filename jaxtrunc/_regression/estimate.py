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
from jaxtrunc._runtime import in_stages


class FittedRegression(NamedTuple):
    """The estimates, with what a report or a later profile needs.

    Attributes:
        estimates: The arrays of the `ModelFit`.
        whitening: The coordinates in which the maximum was found.
        maximum: The maximum in those coordinates.
        suspect: The column that the status blames, counting those of log sigma after the mean's.
        roundings: The spread of the residuals, in rounding errors of a typical value.
    """

    estimates: Estimates
    whitening: Whitening
    maximum: Maximum
    suspect: jax.Array
    roundings: jax.Array


def estimate(regression: Regression, is_robust: bool) -> FittedRegression:
    """Fit the regression. A failure raises nothing, and shows only in the status."""
    rows, is_zero = regression.rows, bool(regression.options.is_zero)
    # A subsample may miss the few rows that have weight, and with psi at zero its maximum may give
    # other rows no distribution.
    may_subsample = regression.may_subsample and rows.weights is None and not is_zero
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
