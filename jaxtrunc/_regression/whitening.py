"""Check the rows, and bring them to coordinates in which the model is well conditioned.

The design becomes orthonormal, and y becomes z, its least-squares residual over the residuals'
spread. The family is the same in z. The whitening is a free choice, so it carries no gradient.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base import (
    Family,
    Status,
    first_status,
    is_converged,
    no_lower_bound,
    select,
    to_x,
    to_y,
    y_from,
    y_width,
)
from jaxtrunc._data import is_too_heavy
from jaxtrunc._regression.least_squares import Columns, least_squares
from jaxtrunc._regression.likelihood import Objective, WhitenedRows
from jaxtrunc._regression.regression import (
    PaddedDesign,
    Regression,
    admit_rounded,
    count_clusters,
    number_clusters,
    row_faults,
    row_weights,
)
from jaxtrunc._runtime import stage
from jaxtrunc._solver import in_std_units, is_usable_scale

# ---- Sound rows: a harmless row stands in for each faulty one ------------------------------------


class Observations(NamedTuple):
    """Arrays of shape (n,) in the data's units, with each interval cut to its bounds."""

    weights: jax.Array
    left: jax.Array
    right: jax.Array
    lower: jax.Array
    upper: jax.Array
    width: jax.Array | None  # of the interval, in y; None if all rows are exact
    has_left: jax.Array  # whether the end was finite in y before it was cut
    has_right: jax.Array
    is_sound: jax.Array  # neither faulty nor masked
    status: jax.Array  # a scalar: the first kind of fault that any row in use has

    @property
    def is_exact(self) -> jax.Array:
        return jnp.ones_like(self.is_sound) if self.width is None else self.width == 0

    @property
    def informative_share(self) -> jax.Array:
        """Weights that sum to one over the rows with a finite end. The others say nothing."""
        weights = jnp.where(self.has_left | self.has_right, self.weights, 0)
        return weights / jnp.where(weights.sum() > 0, weights.sum(), 1)

    @property
    def are_all_censored(self) -> jax.Array:
        used = self.weights > 0
        return used.any() & ~(used & self.has_left & self.has_right).any()


def observe(regression: Regression) -> Observations:
    """Return the regression's rows as `Observations`, with the status of any fault."""
    rows, family = admit_rounded(regression.rows, regression.rounding), regression.family
    faults = row_faults(rows, family, needs_bound=regression.options.is_zero)
    weights = row_weights(rows)
    status = first_status(
        *(((bad & (weights != 0)).any(), code) for code, bad in faults.items()),
        (is_too_heavy(weights.sum()), Status.BAD_WEIGHTS),
    )
    is_sound = ~functools.reduce(operator.or_, faults.values())
    if rows.where is not None:
        is_sound &= rows.where
    least = no_lower_bound(family)
    given = (rows.left, rows.right_ends, rows.lower, rows.upper)
    left, right, lower, upper = select(is_sound, given, (1.0, 1.0, least, jnp.inf))
    has_left, has_right, width = left > least, right < jnp.inf, None
    if rows.right is not None:
        lower = jnp.where(lower < least, least, lower)
        is_whole = is_sound & (left >= lower) & (right <= upper)
        left = jnp.where(left < lower, lower, left)
        right = jnp.where(right > upper, upper, right)
        # The gap that was taken before a cast has more digits, but only holds for an uncut
        # interval.
        gap = right - left if rows.gap is None else jnp.where(is_whole, rows.gap, right - left)
        width = y_width(left, right, gap, family)
    weights = jnp.where(is_sound, weights, 0)
    return Observations(
        weights, left, right, lower, upper, width, has_left, has_right, is_sound, status
    )


# ---- The rows in z -------------------------------------------------------------------------------

# A row of weight zero this far from the others, in z or the whitened design, is left out.
_FARTHEST_UNWEIGHTED_ROW = 1e4


class Whitening(NamedTuple):
    """For a row d of the rescaled design, z = (y - y of `reference` - d @ trend) / scale.

    Attributes:
        reference: A value in the data's units. Measuring from it means that a large offset costs
            no digits.
        columns: How the design is rescaled.
        trend: The least-squares coefficients of the rescaled design, of shape (p,).
        scale: The unit of z.
        basis: An upper triangle of shape (p, p), such that d @ basis is whitened.
        scale_columns: How any scale covariates are rescaled, without their intercept.
        scale_basis: The upper triangle that whitens those, of shape (q, q).
    """

    reference: jax.Array
    columns: Columns
    trend: jax.Array
    scale: jax.Array
    basis: jax.Array
    scale_columns: Columns | None = None
    scale_basis: jax.Array | None = None

    @property
    def num_scale_columns(self) -> int:
        return 0 if self.scale_basis is None else len(self.scale_basis)

    def raised(self, shift: jax.Array, family: Family) -> "Whitening":
        """Return the whitening with `shift` added to its intercept.

        The reference takes up all of the intercept, but for the rounding, which stays in the trend.
        """
        shift += self.trend[0]
        if family == "normal":
            reference = self.reference + shift
        else:
            reference = self.reference * to_x(shift / 2, family) * to_x(shift / 2, family)
        remainder = shift - y_from(self.reference, reference, family)
        return self._replace(reference=reference, trend=self.trend.at[0].set(remainder))

    def uncentred(self, family: Family) -> tuple[jax.Array, jax.Array]:
        """Return the trend in y and the basis, for the design as given and not as rescaled."""
        trend, basis = self.columns.restore(self.trend), self.columns.restore(self.basis)
        return trend.at[0].add(to_y(self.reference, family)), basis

    def scale_centre_and_basis(self) -> tuple[jax.Array, jax.Array]:
        """Return the (q,) centre of the scale covariates as given, and their (q, q) basis."""
        if self.scale_columns is None or self.scale_basis is None:
            return jnp.zeros(0, self.scale.dtype), jnp.zeros((0, 0), self.scale.dtype)
        centre, inverse_unit = self.scale_columns
        return centre, inverse_unit[:, None] * self.scale_basis

    def roundings(self, trend: jax.Array, observations: Observations, family: Family) -> jax.Array:
        """Return the unit of z in rounding errors of a typical value, given each row's `trend`."""
        size = jnp.where(observations.weights > 0, jnp.abs(trend), 0).max(initial=0)
        size += 1 if family == "lognormal" else jnp.abs(self.reference)
        return self.scale / (size * jnp.finfo(size.dtype).eps)


class Whitened(NamedTuple):
    """The objective, and what else is learnt in whitening the rows.

    Attributes:
        objective: What the optimiser maximises.
        n: The total weight.
        log_jacobian: The log-likelihood in z, less that of the data as given.
        roundings: The unit of z, in roundings of a typical value.
        are_all_censored: Whether no row has two finite ends.
    """

    objective: Objective
    n: jax.Array
    log_jacobian: jax.Array
    roundings: jax.Array
    are_all_censored: jax.Array


@stage()
def whiten(regression: Regression, whitening: Whitening, status: jax.Array) -> Whitened:
    """Return the rows in z. Unless the status is a success, harmless rows take their place."""
    observations, family = observe(regression), regression.family
    weights, inverse_scale = observations.weights, 1 / whitening.scale
    trend, design = whitening.columns.combinations(
        [whitening.trend, whitening.basis], regression.design, observations.is_sound
    )
    left, right, lower, upper = (
        in_std_units(y_from(whitening.reference, x, family) - trend, inverse_scale)
        for x in (observations.left, observations.right, observations.lower, observations.upper)
    )

    is_usable = is_converged(status)
    is_included = is_usable & observations.is_sound
    if regression.rows.weights is not None:
        # A row of weight zero still has a derivative in its weight, unless it is too far to use.
        is_near = (jnp.abs(design) < _FARTHEST_UNWEIGHTED_ROW).all(0)
        is_near &= (left < _FARTHEST_UNWEIGHTED_ROW) & (right > -_FARTHEST_UNWEIGHTED_ROW)
        is_included &= (weights > 0) | is_near
        design = jnp.where(is_included[None], design, 0)
    harmless = 0.0, 0.0, -jnp.inf, jnp.inf
    left, right, lower, upper = select(is_included, (left, right, lower, upper), harmless)

    anchor, interval = left, None
    if observations.width is not None:
        width = jnp.where(is_included, in_std_units(observations.width, inverse_scale), 0)
        # The difference of a narrow interval's ends would lose digits, so its width is kept
        # instead.
        is_narrow = width < jnp.maximum(jnp.abs(left) / 2, 1)
        anchor = jnp.where(is_narrow, left, 0)
        interval = select(is_narrow, (0.0, width), (left, right))

    n, is_exact = weights.sum(), observations.is_exact | ~is_included
    rows = WhitenedRows(
        design=design,
        own_scale_design=_own_scale_design(regression, whitening, is_included),
        share=jnp.where(is_included, weights, 0) / jnp.where(n > 0, n, 1),
        anchor=anchor,
        interval=interval,
        lower=lower,
        upper=upper,
        is_exact=is_exact,
        form=regression.form,
        shares_design=regression.shares_design,
    )
    padding = [regression.design.is_padding]
    if rows.has_scale:
        padding.append((regression.own_scale_design or regression.design).is_padding[1:])

    log_stretch = jnp.log(whitening.scale)  # of dx / dz, which only a density has
    if family == "lognormal":
        log_stretch += jnp.log(jnp.where(is_exact & is_included, observations.left, 1))
    return Whitened(
        objective=Objective(rows, padding, is_usable),
        n=n,
        log_jacobian=(weights * jnp.where(is_included & is_exact, log_stretch, 0)).sum(),
        roundings=whitening.roundings(trend, observations, family),
        are_all_censored=observations.are_all_censored,
    )


def _own_scale_design(
    regression: Regression, whitening: Whitening, is_included: jax.Array
) -> jax.Array | None:
    """Return the whitened scale covariates, of shape (q, n), if the rows hold any."""
    if regression.rows.scale_covariates is None:
        return None
    assert whitening.scale_columns is not None and whitening.scale_basis is not None
    design = PaddedDesign(regression.rows.scale_covariates, regression.num_scale_covariates, False)
    return whitening.scale_columns.combinations([whitening.scale_basis], design, is_included)[0]


# ---- The first whitening, by least squares -------------------------------------------------------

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
