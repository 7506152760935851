"""The groups of a batch of fits, in one unit, and the likelihood of each at any parameters.

Each group keeps a z of its own, which is zero at its mean, so that its moments do not cancel. All
the groups of a pool have the pool's unit, and so one psi is the same number in every z.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import (
    Status,
    broadcast,
    bundle,
    first_status,
    has_estimates,
    is_converged,
    select,
    static,
    to_y,
)
from jaxtrunc._data import GroupedRows, Summary, knows_extremes, less_mean
from jaxtrunc._fit import Fit, Request, RowFit, Units, rows_of
from jaxtrunc._numerics import ROWS_PER_CHUNK, Moments, is_integrable, rule_for_steps
from jaxtrunc._runtime import (
    can_use_numpy,
    elementwise,
    fine_standard_length,
    fused,
    numpy_views,
    padded,
    standard_length,
    to_jax,
)
from jaxtrunc._solver import (
    HARMLESS_TERMS,
    CommonPart,
    Constraint,
    Information,
    Parameters,
    Problem,
    PsiMode,
    RowPoint,
    RowTerms,
    common_part,
    count_status,
    evaluate_summary,
    input_status,
    standardise,
    standardise_rows,
    tile_rows,
)

T = TypeVar("T")

# A standard normal in z, which is a distribution between any bounds.
HARMLESS = Parameters._make((0.0, 0.5))
# A group with one of these statuses has no fit of its own, but nothing is wrong with its input.
_SOUND_FAILURES = Status.TOO_FEW, Status.CONSTANT, Status.NO_MAXIMUM, Status.ALL_CENSORED


class Pool(NamedTuple):
    """All the values of each pool, as one sample.

    Attributes:
        units: Its z, which has the mean and the spread of all the values.
        n: Its total weight, or 1 if it has no maximum.
        lower: The widest of its groups' lower bounds, in x.
        upper: The widest of their upper bounds.
        status: Why its values have no maximum even together, or CONVERGED if they may have.
    """

    units: Units
    n: jax.Array
    lower: jax.Array
    upper: jax.Array
    status: jax.Array


@bundle
class Groups:
    """What pooling knows of each group. One that is left out is an empty placeholder.

    Attributes:
        pool: The pools, whose arrays lack the last axis.
        units: The group's z.
        position: The origin of that z, in the pool's z.
        n: The total weight.
        mean: The sample's mean of z. It is zero, but carries a derivative.
        square: The sample's mean of z**2. For rows, both are those of points in their intervals.
        lower: The lower bound in x, or the widest if each row has its own.
        upper: The upper bound in x.
        support: Those bounds, or the integers within them, in z.
        rows: The problem of the rows in z, or None if the summary suffices.
        status: Why the group is left out, or CONVERGED if it takes part.
        has_alpha: Whether its likelihood has a maximum in alpha, for a fixed psi.
        has_own_fit: Whether it has one in both.
        psi_mode: "nonnegative" or "zero".
    """

    pool: Pool
    units: Units
    position: jax.Array
    n: jax.Array
    mean: jax.Array
    square: jax.Array
    lower: jax.Array
    upper: jax.Array
    support: Problem
    rows: Problem | None
    status: jax.Array
    has_alpha: jax.Array
    has_own_fit: jax.Array
    psi_mode: PsiMode = static()

    def replace(self, **changes: Any) -> "Groups":
        return dataclasses.replace(self, **changes)

    @property
    def problem(self) -> Problem:
        """The problem whose bounds say where the group's likelihood exists."""
        return self.support if self.rows is None else self.rows

    @property
    def exact_share(self) -> jax.Array:
        rows = self.problem.rows
        return jnp.ones_like(self.n) if rows is None else rows.exact_share

    def in_own_z(self, of_pool: Parameters) -> Parameters:
        """Return a pool's parameters in the z of each of its groups."""
        alpha, psi = for_groups(of_pool)
        return broadcast(Parameters(alpha + 2 * psi * self.position, psi))

    def model(self, at: Parameters) -> Moments:
        """Return the moments on the `support`, where the parameters must make a distribution."""
        return elementwise(_moments, ROWS_PER_CHUNK)(self.support, *broadcast(at, self.n.shape))

    def terms(
        self, at: Parameters, is_wanted: jax.Array, is_differentiable: bool = True
    ) -> RowTerms:
        """Return the mean `RowTerms` of each group's values.

        They are zero for a group that is not wanted, and NaN for one that has no distribution.
        """
        alpha, psi = broadcast(at, self.n.shape)
        bounds = self.problem.lower, self.problem.upper
        exists = is_wanted & is_integrable(alpha, psi, *bounds) & jnp.isfinite(alpha + psi)
        safe = select(exists, Parameters(alpha, psi), HARMLESS)
        if (rows := self.problem.rows) is None:
            terms = terms_of_moments(self.model(safe), safe, self.mean, self.square)
        else:
            skipped = jnp.where(exists, safe.alpha, jnp.nan)
            terms = rows.mean_terms(skipped, safe.psi, bounds, is_differentiable)
        otherwise = jnp.where(is_wanted, jnp.nan, 0)
        return RowTerms._make(jnp.where(exists, term, otherwise) for term in terms)


def _moments(support: Problem, alpha: jax.Array, psi: jax.Array) -> Moments:
    return evaluate_summary(support, alpha, psi, False, rule_for_steps).model


def terms_of_moments(model: Moments, at: Parameters, mean: jax.Array, square: Any) -> RowTerms:
    """Return the mean terms of exact values with these means of z and z**2."""
    at_origin = RowTerms(-model.log_normaliser, -model.first, -model.second, *model.covariance)
    return with_other_moments(at_origin, at, mean, square)


def with_other_moments(terms: RowTerms, at: Parameters, mean: Any, square: Any) -> RowTerms:
    """Return the terms of exact values once their means of z and z**2 have risen by this much."""
    return terms._replace(
        log_likelihood=terms.log_likelihood - at.alpha * mean - at.psi * square,
        mean_residual=terms.mean_residual + mean,
        square_residual=terms.square_residual + square,
    )


def point_of(at: Parameters, terms: RowTerms, is_wanted: jax.Array) -> RowPoint:
    """Return the terms as the solver's point. One that is not wanted has unit information."""
    terms = select(is_wanted, terms, HARMLESS_TERMS)
    return RowPoint(*at, terms, jnp.abs(terms.log_likelihood) + 1)


def for_groups(tree: T) -> T:
    """Give the arrays of the pools a last axis, along which they broadcast against the groups."""
    return jax.tree.map(lambda leaf: leaf[..., None], tree)


def total(values: Any, holds: jax.Array) -> jax.Array:
    """Return the sum over those of each pool's groups for which a condition holds."""
    return jnp.where(holds, values, 0).sum(-1)


class Estimates(NamedTuple):
    """What each way of pooling returns.

    Attributes:
        units: The z of the next two, which broadcasts against the groups.
        parameters: The estimates of each group.
        information: The inverse of their covariance.
        status: CONVERGED, or why a group that takes part has no estimates.
        centre: The parameters of each pool's centre, in the pool's z.
        strength: The weight of the centre in each group, in values.
    """

    units: Units
    parameters: Parameters
    information: Information
    status: jax.Array
    centre: Parameters
    strength: jax.Array


# ---- From fits to groups -------------------------------------------------------------------------


def groups_of(fit: Fit, rows: GroupedRows | None, is_kept: Any = True) -> Groups:
    """Return the groups of a batch, leaving out those with bad input and those not kept."""
    psi_mode, family, any_psi = Request.of(fit).psi_mode, fit.family, Constraint.of("nonnegative")
    status = jnp.where(is_kept, input_status_of(fit), int(Status.NO_MAXIMUM))
    is_used = is_converged(status) & (fit.n > 0)
    tiled = None if rows is None else tile_rows(rows, fit.lower, fit.upper, family, any_psi)
    common = _common_part_of_values(fit) if tiled is None else common_part(tiled, family)
    pool = _pool_of(fit, common, is_used)
    status = jnp.where(is_converged(status), pool.status[..., None], status)
    takes_part = is_converged(status)
    is_used &= takes_part

    # An empty group has no rows to give it bounds, and no mean, so it takes the pool's.
    whole, lower, upper = for_groups(pool.units), fit.lower, fit.upper
    if rows is not None and rows.columns.lower is not None:
        lower = jnp.where(fit.n == 0, pool.lower[..., None], lower)
    if rows is not None and rows.columns.upper is not None:
        upper = jnp.where(fit.n == 0, pool.upper[..., None], upper)
    within = jnp.clip(whole.mean, to_y(lower, family), to_y(upper, family))
    own = fit.summary
    mean = select(is_used, (own._origin, own._offset), (jnp.where(takes_part, within, 0), 0.0))
    # Any z would do, so it needs no derivative.
    origin, offset, unit = jax.lax.stop_gradient(broadcast((*mean, whole.std)))
    in_unit = dataclasses.replace(own, _origin=origin, _offset=offset, _std=unit)
    of_rows = None
    if tiled is not None:
        of_rows, _ = standardise_rows(tiled, in_unit, lower, upper, any_psi, is_used)

    mean_of_z = ((mean[0] - origin) + (mean[1] - offset)) / unit
    groups = Groups(
        pool=pool,
        units=Units(origin, offset, unit, family),
        position=jnp.where(takes_part, _position(origin, offset, whole), 0),
        n=jnp.where(is_used, fit.n, 0),
        mean=jnp.where(is_used, mean_of_z, 0),
        square=jnp.where(is_used, mean_of_z**2 + (jnp.where(is_used, own._std, 0) / unit) ** 2, 0),
        lower=lower,
        upper=upper,
        support=standardise(in_unit, lower, upper, any_psi, takes_part, fit.discrete),
        rows=of_rows,
        status=status,
        has_alpha=is_used & ~common.reaches_a_bound,
        has_own_fit=is_used & has_estimates(fit.status),
        psi_mode=psi_mode,
    )
    return fused(groups)


def _position(origin: jax.Array, offset: jax.Array, units: Units) -> jax.Array:
    return ((origin - units.origin) + (offset - units.offset)) / units.std


def input_status_of(fit: Fit) -> jax.Array:
    """Return the status of each group with bad input, and CONVERGED for the others."""
    summary, lower, upper = jax.lax.stop_gradient((fit.summary, fit.lower, fit.upper))
    is_sound = has_estimates(fit.status)
    for code in _SOUND_FAILURES:
        is_sound |= fit.status == int(code)
    # A fit that is refused as constant has not been checked for these two faults.
    below, above = (less_mean(to_y(x, fit.family), summary) for x in (lower, upper))
    is_outside = ~knows_extremes(summary) & ((below > 0) | (above < 0))
    is_fractional = fit.discrete & (jnp.floor(summary.minimum) < summary.minimum)
    late = first_status(
        (is_fractional, Status.NOT_WHOLE), (is_outside & (fit.n > 0), Status.OUT_OF_BOUNDS)
    )
    return jnp.where(is_sound, late, fit.status)


def _common_part_of_values(fit: Fit) -> CommonPart:
    """Return the `CommonPart` of exact values, from a summary that may not know its extremes."""
    summary, lower, upper = jax.lax.stop_gradient((fit.summary, fit.lower, fit.upper))
    below, above = (less_mean(to_y(x, fit.family), summary) for x in (lower, upper))
    leaves_lower = jnp.where(knows_extremes(summary), summary.maximum > lower, below < 0)
    leaves_upper = jnp.where(knows_extremes(summary), summary.minimum < upper, above > 0)
    # Only `reaches_a_bound` is asked of these, so any finite number will do for an end.
    zero = jnp.zeros_like(below)
    return CommonPart(
        jnp.where(leaves_lower, zero, -jnp.inf), jnp.where(leaves_upper, zero, jnp.inf)
    )


def _pool_of(fit: Fit, common: CommonPart, is_used: jax.Array) -> Pool:
    """Return the pools of the groups that are in use."""

    def least(values: jax.Array) -> jax.Array:
        return jnp.where(is_used, values, jnp.inf).min(-1)

    constraint = Constraint.of(Request.of(fit).psi_mode)
    summary = _merged(jax.lax.stop_gradient(fit.summary), is_used, least)
    lower, upper = least(fit.lower), -least(-fit.upper)
    status = input_status(summary, lower, upper, constraint, fit.discrete)
    if fit.discrete:
        status = count_status(status, summary, jnp.asarray(False), constraint)
    common = CommonPart(-least(-common.greatest_left), least(common.least_right))
    can_shrink = common.reaches_a_bound & is_converged(status)
    if isinstance(fit, RowFit) and fit._has_intervals:
        is_censored = total(fit._censored_weight, is_used) > 0
        can_shrink |= is_censored & (common.reaches_a_bound | (common.exists & ~constraint.is_zero))
    known = first_status((summary.n == 0, Status.TOO_FEW), (can_shrink, Status.NO_MAXIMUM))
    status = jnp.where(is_converged(known), status, known)
    units = Units.of(summary, lower, upper, constraint, is_converged(status))
    n = jnp.where(is_converged(status), total(fit.n, is_used), 1)
    return fused(Pool(jax.lax.stop_gradient(units), n, lower, upper, status))


def _merged(
    summary: Summary, is_used: jax.Array, least: Callable[[jax.Array], jax.Array]
) -> Summary:
    """Return the summary of each pool, without its higher moments."""
    n = total(summary.n, is_used)
    share = summary.n / n[..., None]
    origin = total(share * summary._origin, is_used)
    distance = (summary._origin - origin[..., None]) + summary._offset
    offset = total(share * distance, is_used)
    variance = total(share * ((distance - offset[..., None]) ** 2 + summary._std**2), is_used)
    minimum, maximum = least(summary.minimum), -least(-summary.maximum)
    # Two means of one constant can differ by a rounding, which must not pass for a spread.
    are_known = (~is_used | knows_extremes(summary)).all(-1)
    std = jnp.where(are_known & (minimum == maximum), 0, jnp.sqrt(variance))
    none, unknown = jnp.zeros_like(n, np.int32), jnp.full_like(n, jnp.nan)
    moments = origin, offset, std, unknown, unknown
    return Summary(n, *moments, minimum, maximum, none, none, none, family=summary.family)


# ---- Running a program on the groups -------------------------------------------------------------


def check_batch(fits: Any, purpose: str) -> None:
    """Raise unless a user's argument is a batch of fits that can be pooled."""
    if not isinstance(fits, Fit):
        raise TypeError(
            f"{purpose} takes a batch of fits, as from fit_normal(data, groups=ids); got "
            f"{type(fits).__name__}."
        )
    if not fits.shape or not fits.shape[-1]:
        raise ValueError(
            f"{purpose} needs groups on the last axis of the fits, whose shape is {fits.shape}. "
            "Fit all the groups in one call, as in fit_normal(data, groups=ids)."
        )
    if Request.of(fits).psi_mode == "free":
        raise ValueError(
            f"{purpose} does not take psi='free', since a negative psi is no distribution unless "
            "every group has two bounds. Fit again with the default, psi='nonnegative'."
        )


def with_its_groups(program: Callable[..., T], fit: Fit, purpose: str, *of_pools: Any) -> T:
    """Return `program(fit, rows, *of_pools)`, on a standard shape of batch if on the host.

    The padding is empty groups, and copies of the last pool. Each result has the shape of the
    groups or of the pools, and so has each of the arrays `of_pools`.
    """
    rows = rows_of(fit, purpose) if isinstance(fit, RowFit) else None
    if not can_use_numpy(fit, rows, of_pools) or 0 in fit.shape:
        return program(fit, rows, *of_pools)
    *pools, size = fit.shape
    flat = (math.prod(pools), size) if pools else (size,)
    shape = (*map(fine_standard_length, flat[:-1]), _standard_size(flat))

    def pad(array: Any) -> np.ndarray:
        rank = len(flat) - (array.ndim < len(fit.shape))
        return padded(np.reshape(array, flat[:rank]), shape[:rank], array.dtype)

    def crop(array: Any) -> np.ndarray:
        is_of_pools = array.ndim < len(flat)
        real = array[tuple(map(slice, flat[: array.ndim]))]
        return real.reshape(pools if is_of_pools else fit.shape)

    longer, of_pools = jax.tree.map(pad, numpy_views((fit, of_pools)))
    longer.status[..., size:], longer.summary.n[..., size:] = Status.TOO_FEW, 0
    if rows is not None:
        # The copies of the last pool have no rows.
        longer.status[flat[0] :], longer.summary.n[flat[0] :] = Status.TOO_FEW, 0
        rows = rows.fetched().with_room(fit.n.dtype).with_empty_groups(flat, shape)
    return to_jax(jax.tree.map(crop, numpy_views(program(longer, rows, *of_pools))))


def _standard_size(flat: tuple[int, ...]) -> int:
    """Return the padded number of groups in a pool. Many small pools get little padding."""
    *pools, size = flat
    return fine_standard_length(size) if math.prod(pools) > 16 else standard_length(size)
