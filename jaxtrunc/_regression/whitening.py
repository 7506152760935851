"""Check the rows, and bring them to coordinates in which the model is well conditioned.

The design becomes orthonormal, and y becomes z, its least-squares residual over the residuals'
spread. The family is the same in z. The whitening is a free choice, so it carries no gradient.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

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
from jaxtrunc._data import FAULTS, NO_FAULT, first_fault, is_too_heavy
from jaxtrunc._distributions import Natural
from jaxtrunc._numerics import product, slope_at
from jaxtrunc._regression.least_squares import Columns, least_squares
from jaxtrunc._regression.likelihood import PSI, Objective, WhitenedRows, imputed
from jaxtrunc._regression.regression import (
    PaddedDesign,
    Regression,
    Rows,
)
from jaxtrunc._runtime import fused, stage
from jaxtrunc._solver import in_std_units, is_usable_scale

# ---- Sound rows ----------------------------------------------------------------------------------


def _sound_rows(regression: Regression) -> tuple[Rows, jax.Array]:
    """Return rows that are safe to compute with, and the first fault that any row in use has.

    A harmless row of weight zero stands in for each faulty or masked one, and `where` is False
    there. Each row has its own bounds and weight, and each interval is cut to its bounds.
    """
    rows, family = regression.rows.admitting(regression.rounding), regression.family
    faults = rows.faults(family, regression.options.is_zero, regression.rounding)
    weights, fault = rows.used_weights(), first_fault(faults)
    is_sound = (fault == NO_FAULT) & (rows.where is None or rows.where)
    is_sound, fault = fused((is_sound, jnp.where(weights != 0, fault, NO_FAULT)))
    of_total = first_status((is_too_heavy(weights.sum()), Status.BAD_WEIGHTS))
    status = jnp.append(np.array(FAULTS, np.int32), of_total)[fault.min(initial=NO_FAULT)]

    least = no_lower_bound(family)
    given = rows.left, rows.right_ends, rows.lower, rows.upper, weights
    left, right, lower, upper, weights = select(is_sound, given, (1.0, 1.0, least, jnp.inf, 0.0))
    sound = rows._replace(left=left, lower=lower, upper=upper, weights=weights, where=is_sound)
    if rows.offset is not None:
        sound = sound._replace(offset=jnp.where(is_sound, rows.offset, 0))
    if rows.right is None:
        return sound, status
    lower = jnp.where(lower < least, least, lower)
    is_whole = is_sound & (left >= lower) & (right <= upper)
    left, right = jnp.where(left < lower, lower, left), jnp.where(right > upper, upper, right)
    # The gap that was taken before a cast has more digits, but only holds for an uncut interval.
    gap = right - left if rows.gap is None else jnp.where(is_whole, rows.gap, right - left)
    return sound._replace(left=left, right=right, lower=lower, gap=gap), status


def _is_exact(rows: Rows) -> jax.Array:
    return jnp.ones(rows.left.shape, bool) if rows.gap is None else jnp.asarray(rows.gap == 0)


def _informative_weights(rows: Rows) -> jax.Array:
    """Return the weights of sound rows, made to follow roughly how much each row says.

    An interval that is all of its bounds says nothing. And under heavy censoring the information
    is in the few other rows, so those censored on one side may weigh no more than all the rest.
    """
    weights = jax.lax.stop_gradient(jnp.asarray(rows.weights))
    if rows.right is None:
        return weights
    weights = jnp.where((rows.left > rows.lower) | (rows.right < rows.upper), weights, 0)
    least_right, greatest_left = _innermost_ends(rows.left, rows.right, weights)
    # A high row reaches above every left end, as a right-censored one does, and a low one below
    # every right end.
    is_high, is_low = rows.right > greatest_left, rows.left < least_right
    high, low = (jnp.where(side, weights, 0).sum() for side in (is_high, is_low))
    is_dominant = jnp.where(high >= low, is_high, is_low)
    factor = jnp.where(is_dominant, 0, weights).sum() / jnp.maximum(high, low)
    return jnp.where(is_dominant & (factor > 0) & (factor < 1), factor * weights, weights)


def _innermost_ends(left: Any, right: Any, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the least right end and the greatest left end. Every row reaches between them."""
    left, right = select(weights > 0, (left, right), (-jnp.inf, jnp.inf))
    return right.min(initial=jnp.inf), left.max(initial=-jnp.inf)


def _normalised(weights: jax.Array) -> jax.Array:
    return weights / jnp.where(weights.sum() > 0, weights.sum(), 1)


def _ends_in_y(rows: Rows, reference: jax.Array, family: Family) -> list[jax.Array]:
    """Return the two ends and the two bounds in y, less the reference's y and any offset."""
    ends = rows.left, rows.right_ends, rows.lower, rows.upper
    in_y = [y_from(reference, jnp.asarray(end), family) for end in ends]
    return in_y if rows.offset is None else [y - rows.offset for y in in_y]


def _size_beside_y(rows: Rows, family: Family) -> Any:
    """Return what the size of y leaves out of its rounding: a logarithm's 1, and any offset."""
    size = float(family == "lognormal")  # Rounding x moves log x by eps.
    if rows.offset is None:
        return size
    return size + jnp.where(rows.used_weights() > 0, jnp.abs(rows.offset), 0).max(initial=0)


# ---- The rows in z -------------------------------------------------------------------------------

# A row of weight zero this far from the others, in z or the whitened design, is left out.
_FARTHEST_UNWEIGHTED_ROW = 1e4


class Whitening(NamedTuple):
    """For a row d of the rescaled design, z = (y - y of `reference` - d @ trend) / scale.

    Here y is less any offset, and so are the bounds.

    Attributes:
        reference: A value in the data's units. Measuring from it means that data far from zero
            lose no digits.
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

    def coefficients(self, parameters: jax.Array, family: Family) -> tuple[Natural, jax.Array]:
        """Return whitened parameters for the design as given, and the slopes of log sigma."""
        (trend, basis), p = self.uncentred(family), self.trend.size
        natural = Natural(trend, self.scale, product(basis, parameters[:p]), parameters[PSI])
        return natural, product(self.scale_centre_and_basis()[1], parameters[p:PSI])

    def roundings(self, trend: jax.Array, rows: Rows, family: Family) -> jax.Array:
        """Return the unit of z in rounding errors of a typical value, given each row's `trend`."""
        size = jnp.where(jnp.asarray(rows.weights) > 0, jnp.abs(trend), 0).max(initial=0)
        size += _size_beside_y(rows, family) + (
            jnp.abs(self.reference) if family == "normal" else 0
        )
        return self.scale / (size * jnp.finfo(size.dtype).eps)


class Whitened(NamedTuple):
    """The objective, and what else is learnt in whitening the rows.

    Attributes:
        objective: What the optimiser maximises.
        n: The total weight.
        informative_n: The total of `_informative_weights`, by which the objective divides its sums.
        log_jacobian: The log-likelihood in z, less that of the data as given.
        roundings: The unit of z, in roundings of a typical value.
        are_all_censored: Whether every row reaches one of its bounds.
    """

    objective: Objective
    n: jax.Array
    informative_n: jax.Array
    log_jacobian: jax.Array
    roundings: jax.Array
    are_all_censored: jax.Array


@stage(runs_once=True)
def whiten(regression: Regression, whitening: Whitening, status: jax.Array) -> Whitened:
    """Return the rows in z. Unless the status is a success, harmless rows take their place."""
    (rows, _), family = _sound_rows(regression), regression.family
    weights, is_sound = jnp.asarray(rows.weights), jnp.asarray(rows.where)
    trend, design = whitening.columns.combinations(
        [whitening.trend, whitening.basis], regression.design, is_sound
    )
    left, right, lower, upper = (
        in_std_units(y - trend, 1 / whitening.scale)
        for y in _ends_in_y(rows, whitening.reference, family)
    )

    is_usable = is_converged(status)
    is_included = is_usable & is_sound
    if regression.rows.weights is not None:
        # A row of weight zero still has a derivative in its weight, unless it is too far to use.
        is_near = (jnp.abs(design) < _FARTHEST_UNWEIGHTED_ROW).all(0)
        is_near &= (left < _FARTHEST_UNWEIGHTED_ROW) & (right > -_FARTHEST_UNWEIGHTED_ROW)
        is_included &= (weights > 0) | is_near
        design = jnp.where(is_included[None], design, 0)
    harmless = 0.0, 0.0, -jnp.inf, jnp.inf
    left, right, lower, upper = select(is_included, (left, right, lower, upper), harmless)

    anchor, interval, is_exact, are_all_censored = left, None, _is_exact(rows), jnp.asarray(False)
    if rows.right is not None:
        ends: Any = rows.left, rows.right, rows.gap
        width = y_width(*ends, family=family)
        width = jnp.where(is_included, in_std_units(width, 1 / whitening.scale), 0)
        # The difference of a narrow interval's ends would lose digits, so its width is kept.
        is_narrow = width < jnp.maximum(jnp.abs(left) / 2, 1)
        anchor = jnp.where(is_narrow, left, 0)
        interval = select(is_narrow, (0.0, width), (left, right))
        is_open = ~is_exact & ((left <= lower) | (right >= upper))
        are_all_censored = (weights > 0).any() & (is_open | (weights == 0)).all()

    informative = _informative_weights(rows)
    informative_n = jnp.where(informative.sum() > 0, informative.sum(), 1)
    in_z = WhitenedRows(
        design=design,
        own_scale_design=_own_scale_design(regression, whitening, is_included),
        share=jnp.where(is_included, weights, 0) / informative_n,
        anchor=anchor,
        interval=interval,
        lower=lower,
        upper=upper,
        is_exact=is_exact | ~is_included,
        assumption=regression.assumption,
        shares_design=regression.shares_design,
        design_share=None if interval is None else informative / informative_n,
    )
    padding = [regression.design.is_padding]
    if in_z.has_scale:
        padding.append((regression.own_scale_design or regression.design).is_padding[1:])

    log_stretch = jnp.log(whitening.scale)  # of dx / dz, which only a density has
    if family == "lognormal":
        log_stretch += jnp.log(jnp.where(is_exact & is_included, rows.left, 1))
    return Whitened(
        objective=Objective(in_z, padding, is_usable),
        n=weights.sum(),
        informative_n=informative_n,
        log_jacobian=(weights * jnp.where(is_included & is_exact, log_stretch, 0)).sum(),
        roundings=whitening.roundings(trend, rows, family),
        are_all_censored=are_all_censored,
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
        clusters: The result of `Rows.numbered_clusters`, if there are any.
        bounds: The lower and the upper bound, which rounding may have moved. None stands for a
            bound that each row has for itself.
    """

    whitening: Whitening
    status: jax.Array
    suspect: jax.Array
    clusters: tuple[jax.Array, jax.Array] | None
    bounds: list[jax.Array | None]


@stage(runs_once=True)
def prepare(regression: Regression) -> Preparation:
    """Check the rows, and choose their first whitening.

    Only the bounds have a derivative, since the whitening is a free choice.
    """
    given = regression.rows.admitting(regression.rounding)
    bounds = [None if bound.ndim else jnp.asarray(bound) for bound in (given.lower, given.upper)]
    regression = jax.lax.stop_gradient(regression)
    rows, of_rows = _sound_rows(regression)
    share = _normalised(_informative_weights(rows))
    whitening, own_status, suspect = _whitening_of_mean(regression, rows, share)
    status = jnp.where(is_converged(of_rows), own_status, of_rows)
    clusters = None
    if rows.clusters is not None:
        clusters = _, has_weight = rows.numbered_clusters()
        is_alone = is_converged(status) & (has_weight.sum() < 2)
        status = jnp.where(is_alone, int(Status.TOO_FEW), status)
    if regression.shares_design or regression.own_scale_design:
        whitening, *of_scale = _with_scale_covariates(whitening, regression, rows, share)
        status, suspect = select(is_converged(status), of_scale, [status, suspect])
    return fused(Preparation(whitening, status, suspect, clusters, bounds))


def _whitening_of_mean(
    regression: Regression, rows: Rows, share: jax.Array
) -> tuple[Whitening, jax.Array, jax.Array]:
    """Return the whitening by least squares, its status, and the column that the status blames."""
    family, exact_share = regression.family, jnp.where(_is_exact(rows), share, 0)
    reference = jnp.asarray(float(family == "lognormal"), share.dtype)
    if family == "lognormal" and regression.has_intercept:
        inner_end = jnp.where(rows.left > rows.lower, rows.left, rows.right_ends)
        typical = _heaviest(inner_end, jnp.where(exact_share.any(), exact_share, share))
        reference = jnp.where(share.any(), typical, 1)
    y, right, lower, upper = _ends_in_y(rows, reference, family)
    if rows.right is not None:
        y = _typical_values(y, right, share, exact_share)
    fit = least_squares(
        regression.design, y, share, jnp.asarray(rows.where), _size_beside_y(rows, family)
    )
    rounding = LEAST_SPREAD * jnp.finfo(y.dtype).eps * fit.magnitude

    # With psi at zero no spread is estimated, so a response that is fitted exactly can have a
    # maximum. Each row's exponential is about as wide as its nearer bound is far.
    width = (share * jnp.where(share > 0, jnp.minimum(y - lower, upper - y), 0)).sum()
    is_negligible = (fit.spread <= rounding) | (fit.spread < _LEAST_SHARE_OF_WIDTH * width)
    spread = jnp.where(regression.options.is_zero & is_negligible, width, fit.spread)

    has_spread = spread > rounding
    scale = jnp.where(has_spread, spread, jnp.maximum(fit.magnitude, 1))
    # A line through every interval does not rule out a maximum, as one through exact values does.
    status = first_status(
        (~has_spread & exact_share.any(), Status.CONSTANT),
        (~is_usable_scale(scale), Status.BAD_SCALE),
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
    whitening: Whitening, regression: Regression, rows: Rows, share: jax.Array
) -> tuple[Whitening, jax.Array, jax.Array]:
    """Return the whitening with the scale covariates' part, a status, and the column it blames."""
    design = regression.own_scale_design
    if design is None:
        # The columns are centred, so only rounding has mixed the intercept into the others. Without
        # it they can serve log sigma, whose intercept is psi.
        whitening = whitening._replace(basis=whitening.basis.at[0, 1:].set(0))
        design, columns, basis = regression.design, whitening.columns, whitening.basis
        status, suspect = int(Status.CONVERGED), 0
    else:
        # Only the basis is wanted, but least squares needs some response to regress.
        any_response = (jnp.arange(share.size) % 3).astype(share.dtype)
        fit = least_squares(design, any_response, share, jnp.asarray(rows.where))
        columns, basis, status, suspect = fit.columns, fit.basis, fit.status, fit.suspect
        basis = jnp.where(is_converged(status), basis, jnp.eye(design.size, dtype=share.dtype))
    has_rows = (share > 0).sum(dtype=jnp.int32) >= regression.design.num_real + design.num_real
    status = jnp.where(has_rows, status, jnp.int32(Status.TOO_FEW))
    columns = Columns(columns.centre[1:], columns.inverse_unit[1:])
    whitening = whitening._replace(scale_columns=columns, scale_basis=basis[1:, 1:])
    return whitening, status, regression.design.num_real + suspect


def _typical_values(
    left: jax.Array, right: jax.Array, share: jax.Array, exact_share: jax.Array
) -> jax.Array:
    """Return a y within each row's interval, of shape (n,), for least squares to start from.

    A far end says little, and must not set the spread. So if any value is exact, each interval
    gives its nearest point to that value. Otherwise it gives the middle of its part between the
    innermost ends; and if all the intervals overlap, one point that they share.
    """
    low, high = _innermost_ends(left, right, share)
    shared = jnp.where(jnp.abs(low) < jnp.abs(high), low, high)
    low, high = select(low < high, (low, high), (shared, shared))
    middle = jnp.clip(left, low, high) / 2 + jnp.clip(right, low, high) / 2
    return jnp.where(exact_share.any(), jnp.clip(_heaviest(left, exact_share), left, right), middle)


def _heaviest(values: jax.Array, weights: jax.Array) -> jax.Array:
    """Return the first value that has the largest weight.

    It is found by sums and extremes, since indexing would gather sharded rows.
    """
    index = jnp.arange(values.size)
    first = jnp.where(weights == weights.max(initial=0), index, values.size).min(
        initial=values.size
    )
    return jnp.where(index == first, values, 0).sum()


# ---- A later whitening, for intervals ------------------------------------------------------------

# An end beyond this many standard deviations of its row says nothing.
_FARTHEST_END = 6.0


def rewhitened(
    regression: Regression, whitening: Whitening, in_z: WhitenedRows, parameters: jax.Array
) -> tuple[Whitening, jax.Array, jax.Array]:
    """Whiten by least squares on the values that these parameters, of a shared sigma, expect.

    Return that whitening, the same parameters in it, and its `Whitened.roundings`.
    """
    (mean, variance), share = imputed(in_z, parameters), in_z.least_squares_share
    # What a heavily censored row says is at its end, and z has most digits near zero.
    left, right = (in_z.anchor + end for end in in_z.interval or (0, 0))
    end, reach = jnp.where(left > in_z.lower, left, right), _FARTHEST_END * jnp.sqrt(variance)
    mean = jnp.where(share < in_z.share / 2, jnp.clip(end, mean - reach, mean + reach), mean)
    coefficients = product(in_z.design, share * mean)  # since the design is orthonormal
    residual = mean - product(coefficients, in_z.design)
    ratio = jnp.sqrt((share * (residual**2 + variance)).sum())
    trend = whitening.trend + whitening.scale * product(whitening.basis, coefficients)
    alpha, psi = parameters[:PSI], parameters[PSI]
    # The new z is (z - coefficients @ design) / ratio, and these give the same density in it.
    carried = ratio * jnp.append(slope_at(alpha, psi, coefficients), psi * ratio)
    better = whitening._replace(trend=trend, scale=whitening.scale * ratio)
    if regression.has_intercept:  # move the trend's new intercept into the reference
        better = better.raised(jnp.zeros_like(ratio), regression.family)
    rows, _ = _sound_rows(regression)
    (trend,) = better.columns.combinations([better.trend], regression.design, share > 0)
    return better, carried, better.roundings(trend, rows, regression.family)
