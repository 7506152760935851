"""Check that the rows can be fitted, and choose their first whitening by least squares."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base import Family, Status, first_status, is_converged, select, y_from
from jaxtrunc._regression.covariance import count_clusters, number_clusters
from jaxtrunc._regression.least_squares import Columns, least_squares
from jaxtrunc._regression.observations import Observations, observe
from jaxtrunc._regression.regression import Regression
from jaxtrunc._regression.rows import admit_rounded
from jaxtrunc._regression.whitening import Whitening
from jaxtrunc._runtime import stage
from jaxtrunc._solver import is_usable_scale

# Residuals smaller than this many roundings of the data are not there.
LEAST_SPREAD = 4
# With psi at zero, residuals below this share of the exponential's width are too fine a scale.
_LEAST_SHARE_OF_WIDTH = 0.01


class Preparation(NamedTuple):
    """What is known before the optimiser runs.

    Attributes:
        whitening: The first whitening, or a harmless one if the status is a failure.
        status: The first fault that was found, or else CONVERGED.
        suspect: The column that the status blames, counting those of log sigma after the mean's.
        clusters: The number of each row's cluster, from zero, of shape (n,).
        bounds: The lower and the upper bound, which rounding may have moved. None stands for a
            bound that each row has for itself.
    """

    whitening: Whitening
    status: jax.Array
    suspect: jax.Array
    clusters: jax.Array | None
    bounds: list[jax.Array | None]


@stage()
def prepare(regression: Regression) -> Preparation:
    """Check the rows, and choose their first whitening.

    Only the bounds have a derivative, since the whitening is a free choice.
    """
    rows = admit_rounded(regression.rows, regression.rounding)
    bounds = [None if bound.ndim else jnp.asarray(bound) for bound in (rows.lower, rows.upper)]
    regression = jax.lax.stop_gradient(regression)
    observations = observe(regression)
    whitening, own_status, suspect = _whitening_of_mean(regression, observations)
    status = jnp.where(is_converged(observations.status), own_status, observations.status)
    clusters = None
    if rows.clusters is not None:
        clusters = number_clusters(jnp.asarray(regression.rows.clusters))
        is_alone = is_converged(status) & (count_clusters(clusters, observations.weights) < 2)
        status = jnp.where(is_alone, int(Status.TOO_FEW), status)
    if regression.shares_design or regression.own_scale_design:
        whitening, *of_scale = _with_scale_covariates(whitening, regression, observations)
        status, suspect = select(is_converged(status), of_scale, [status, suspect])
    return Preparation(whitening, status, suspect, clusters, bounds)


def _whitening_of_mean(
    regression: Regression, observations: Observations
) -> tuple[Whitening, jax.Array, jax.Array]:
    """Return the whitening by least squares, its status, and the column that the status blames."""
    family, share = regression.family, observations.informative_share
    typical = _typical_values(observations, family)
    reference = jnp.asarray(float(family == "lognormal"), share.dtype)
    if family == "lognormal" and regression.has_intercept:
        reference = jnp.where(share.any(), _heaviest(typical, share), 1)
    y = y_from(reference, typical, family)
    fit = least_squares(regression.design, y, share, observations.is_sound, family == "lognormal")
    rounding = LEAST_SPREAD * jnp.finfo(y.dtype).eps * fit.magnitude

    # With psi at zero no spread is estimated, so a response that is fitted exactly can have a
    # maximum. Each row's exponential is about as wide as its nearer bound is far.
    below, above = (
        y_from(reference, x, family) - y for x in (observations.lower, observations.upper)
    )
    width = (share * jnp.where(share > 0, jnp.minimum(-below, above), 0)).sum()
    is_negligible = (fit.spread <= rounding) | (fit.spread < _LEAST_SHARE_OF_WIDTH * width)
    spread = jnp.where(regression.options.is_zero & is_negligible, width, fit.spread)

    has_spread = spread > rounding
    scale = jnp.where(has_spread, spread, jnp.maximum(fit.magnitude, 1))
    # A line through every interval does not rule out a maximum, as one through exact values does.
    has_exact = (observations.is_exact & (share > 0)).any()
    status = first_status(
        (~has_spread & has_exact, Status.CONSTANT), (~is_usable_scale(scale), Status.BAD_SCALE)
    )
    status = jnp.where(is_converged(fit.status), status, fit.status)
    harmless = 0.0, 0.0, 1.0, jnp.eye(fit.trend.size, dtype=y.dtype)
    level, trend, scale, basis = select(
        is_converged(status), (fit.level, fit.trend, scale, fit.basis), harmless
    )
    whitening = Whitening(reference, fit.columns, trend, scale, basis)
    if regression.has_intercept:
        whitening = whitening.raised(level, family)
    return whitening, status, fit.suspect


def _with_scale_covariates(
    whitening: Whitening, regression: Regression, observations: Observations
) -> tuple[Whitening, jax.Array, jax.Array]:
    """Return the whitening with the scale covariates' part, a status, and the column it blames."""
    share, design = observations.informative_share, regression.own_scale_design
    if design is None:
        # The columns are centred, so only rounding has mixed the intercept into the others. Without
        # it they can serve log sigma, whose intercept is psi.
        whitening = whitening._replace(basis=whitening.basis.at[0, 1:].set(0))
        design, columns, basis = regression.design, whitening.columns, whitening.basis
        status, suspect = int(Status.CONVERGED), 0
    else:
        # Only the basis is wanted, but least squares needs some response to regress.
        any_response = (jnp.arange(share.size) % 3).astype(share.dtype)
        fit = least_squares(design, any_response, share, observations.is_sound)
        columns, basis, status, suspect = fit.columns, fit.basis, fit.status, fit.suspect
        basis = jnp.where(is_converged(status), basis, jnp.eye(design.size, dtype=share.dtype))
    has_rows = (share > 0).sum(dtype=jnp.int32) >= regression.design.num_real + design.num_real
    status = jnp.where(has_rows, status, jnp.int32(Status.TOO_FEW))
    columns = Columns(columns.centre[1:], columns.inverse_unit[1:])
    whitening = whitening._replace(scale_columns=columns, scale_basis=basis[1:, 1:])
    return whitening, status, regression.design.num_real + suspect


def _typical_values(observations: Observations, family: Family) -> jax.Array:
    """Return a value within each row's interval, of shape (n,), for least squares to start from."""
    left, right = observations.left, observations.right
    if observations.width is None:
        return left
    middle = left / 2 + right / 2 if family == "normal" else jnp.sqrt(left) * jnp.sqrt(right)
    typical = jnp.where(observations.has_right, middle, left)
    typical = jnp.where(observations.has_left, typical, right)
    # A censored end far from the other values says little, and must not set the spread. So if any
    # value is exact, each interval gives its nearest point to that value.
    exact_weights = jnp.where(observations.is_exact, observations.weights, 0)
    nearest = jnp.clip(_heaviest(left, exact_weights), left, right)
    return jnp.where(exact_weights.any(), nearest, typical)


def _heaviest(values: jax.Array, weights: jax.Array) -> jax.Array:
    """Return the first value that has the largest weight.

    It is found by sums and extremes, since indexing would gather sharded rows.
    """
    index = jnp.arange(values.size)
    first = jnp.where(weights == weights.max(initial=0), index, values.size).min(
        initial=values.size
    )
    return jnp.where(index == first, values, 0).sum()
