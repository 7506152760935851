"""The stages of a fit, from a `Regression` to its `Estimates`."""

from typing import NamedTuple

import jax

from jaxtrunc._regression.climb import Maximum
from jaxtrunc._regression.location import locate
from jaxtrunc._regression.preparation import prepare
from jaxtrunc._regression.quantities import Estimates, estimates_at
from jaxtrunc._regression.regression import Regression
from jaxtrunc._regression.search import find_maximum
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
    # A part of the rows may miss the few that have weight, and with psi at zero its maximum may
    # give other rows no distribution.
    rows = regression.rows
    may_survey = rows.weights is None and rows.where is None and not regression.options.is_zero
    return _estimate(regression, is_robust, may_survey)


@in_stages("is_robust", "may_survey")
def _estimate(regression: Regression, is_robust: bool, may_survey: bool) -> Fitted:
    prepared = prepare(regression)
    whitening, shared = prepared.whitening, None
    if regression.rows.right is not None:
        whitening, shared = locate(regression, whitening, prepared.status)
    whitened = whiten(regression, whitening, prepared.status)
    maximum = find_maximum(whitened.objective, regression.options, shared, may_survey)
    estimates = estimates_at(
        maximum, whitened, whitening, prepared, regression.options, regression.family, is_robust
    )
    return Fitted(estimates, whitening, maximum, prepared.suspect, whitened.roundings)
