"""Find the maximum together with a whitening in which it is well conditioned.

Exact values give such a whitening at once. Intervals say only roughly where the values lie, so the
spread that they suggest can be far off, and the whitening must follow the estimates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base import Status, first_status, is_converged, select
from jaxtrunc._numerics import slope_at
from jaxtrunc._regression.climb import ClimbStart, Maximum
from jaxtrunc._regression.likelihood import imputed
from jaxtrunc._regression.objective import PSI, Objective, WhitenedRows
from jaxtrunc._regression.observations import observe
from jaxtrunc._regression.optimiser import maximise
from jaxtrunc._regression.preparation import LEAST_SPREAD
from jaxtrunc._regression.products import product
from jaxtrunc._regression.regression import Regression
from jaxtrunc._regression.starts import shared_sigma_start
from jaxtrunc._regression.whitening import Whitening, whiten
from jaxtrunc._runtime import repeat_stages, stage

# The optimiser stops for a new whitening once psi has moved by this factor.
_LEEWAY = 100.0
# A whitening is good if its scale is right to within this factor.
_SCALE_FACTOR = 2.0


class _Round(NamedTuple):
    """The state between two climbs.

    Attributes:
        whitening: The coordinates of the next climb, or of `maximum` if there is no next.
        start: Where the next climb begins.
        maximum: Where the latest climb ended.
        goes_on: Whether there is a next climb.
    """

    whitening: Whitening
    start: ClimbStart
    maximum: Maximum
    goes_on: jax.Array


def maximise_and_rewhiten(
    regression: Regression, first: Whitening, status: jax.Array, is_zero: bool
) -> tuple[Whitening, Maximum]:
    """Return the last whitening, and the maximum in it for a shared sigma. This runs in stages.

    `first` and `status` come from `prepare`, and `is_zero` says whether psi is held at zero.
    """
    options = regression.options

    def objective_in(whitening: Whitening) -> Objective:
        return whiten(regression, whitening, status).objective.with_shared_sigma()

    def one_round(state: _Round) -> _Round:
        objective = objective_in(state.whitening)
        maximum = maximise(objective, state.start, options)
        return _next_round(regression, objective, state.whitening, maximum, first.scale)

    state = _first_round(first, shared_sigma_start(objective_in(first), is_zero))
    state = repeat_stages(lambda state: state.goes_on, one_round, state)
    return state.whitening, state.maximum


@stage(reads_rows=False)
def _first_round(whitening: Whitening, start: ClimbStart) -> _Round:
    start = ClimbStart.at(start.coordinates, leeway=_LEEWAY)
    return _Round(whitening, start, Maximum.unreached(start.coordinates), jnp.asarray(True))


@stage()
def _next_round(
    regression: Regression,
    objective: Objective,
    whitening: Whitening,
    maximum: Maximum,
    first_scale: jax.Array,
) -> _Round:
    """Decide whether to climb again, and whether in a new whitening."""
    regression, objective = jax.lax.stop_gradient((regression, objective))
    observations, options = observe(regression), regression.options
    share = observations.informative_share
    better, carried = _whitening_at(maximum.parameters, whitening, objective.rows, share)
    if regression.has_intercept:  # move the trend's new intercept into the reference
        better = better.raised(jnp.zeros_like(better.scale), regression.family)

    ratio = better.scale / whitening.scale
    has_steps = objective.is_usable & (maximum.num_steps < options.max_steps)
    is_unfinished = has_steps & ~is_converged(maximum.status)
    needs_new_whitening = (is_unfinished & (ratio > _SCALE_FACTOR)) | (
        has_steps & (ratio < 1 / _SCALE_FACTOR)
    )
    # With psi at zero, exact values may have no residuals. Their first whitening allows for that,
    # so it is kept.
    needs_new_whitening &= ~(options.is_zero & (observations.is_exact | (share == 0)).all())

    (trend,) = better.columns.combinations([better.trend], regression.design, observations.is_sound)
    roundings = better.roundings(trend, observations, regression.family)
    # The rounds fail if the scale shrinks to the rounding of the data, or grows without limit.
    widest = first_scale / jnp.finfo(share.dtype).eps ** 0.5
    failure = first_status(
        (needs_new_whitening & ~(roundings > LEAST_SPREAD), Status.CONSTANT),
        (needs_new_whitening & ~(better.scale < widest), Status.NO_MAXIMUM),
    )
    was_stopped = is_unfinished & (maximum.status == int(Status.MAX_STEPS))
    goes_on = is_converged(failure) & (needs_new_whitening | was_stopped)
    whitening, parameters = select(
        needs_new_whitening & goes_on, (better, carried), (whitening, maximum.parameters)
    )
    # Each round counts as a step, so that the rounds end.
    start = ClimbStart.at(parameters, num_steps=maximum.num_steps + 1, leeway=_LEEWAY)
    status = jnp.where(is_converged(failure), maximum.status, failure)
    return _Round(whitening, start, maximum._replace(status=status), goes_on)


def _whitening_at(
    parameters: jax.Array, whitening: Whitening, rows: WhitenedRows, share: jax.Array
) -> tuple[Whitening, jax.Array]:
    """Return the whitening by least squares on the expected values, and the parameters in it."""
    mean, variance = imputed(rows, parameters)
    coefficients = product(rows.design, share * mean)  # since the design is orthonormal
    residual = mean - product(coefficients, rows.design)
    ratio = jnp.sqrt((share * (residual**2 + variance)).sum())
    trend = whitening.trend + whitening.scale * product(whitening.basis, coefficients)
    alpha, psi = parameters[:PSI], parameters[PSI]
    # The new z is (z - coefficients @ design) / ratio, and these give the same density in it.
    carried = ratio * jnp.append(slope_at(alpha, psi, coefficients), psi * ratio)
    return whitening._replace(trend=trend, scale=whitening.scale * ratio), carried
