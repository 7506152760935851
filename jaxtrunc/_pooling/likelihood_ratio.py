"""The likelihood ratio of separate fits against pooled ones, and the null from which to draw."""

import dataclasses
from typing import Literal

import jax
import jax.numpy as jnp
from jax.scipy.special import xlogy

from jaxtrunc._base import Status, bundle, first_status, has_estimates, is_converged, select, static
from jaxtrunc._data import GroupedRows
from jaxtrunc._fit import Fit, standardised
from jaxtrunc._pooling.complete import pool_completely
from jaxtrunc._pooling.groups import HARMLESS, Groups, groups_of, input_status_of, point_of, total
from jaxtrunc._pooling.shared_psi import pool_psi
from jaxtrunc._solver import Constraint, Parameters, RowPoint, common_part, gain, tile_rows

Null = Literal["complete", "sigma"]


@bundle
class Comparison:
    """Separate fits against the null.

    Attributes:
        statistic: Twice the difference of their log-likelihoods in each pool, or NaN.
        groups: The groups.
        takes_part: Whether each has sound input, and a likelihood with a known supremum.
        is_compared: Whether it also adds to the statistic.
        under_null: Its likelihood at the null's maximum, in its own z.
        how: The null.
    """

    statistic: jax.Array
    groups: Groups
    takes_part: jax.Array
    is_compared: jax.Array
    under_null: RowPoint
    how: Null = static()

    @property
    def degrees_of_freedom(self) -> jax.Array:
        """The number of parameters that the null does without, or 1 if it has none to lose."""
        shares_both = self.how == "complete" and self.groups.psi_mode != "zero"
        num_groups = self.is_compared.sum(-1, self.statistic.dtype)
        return jnp.maximum(num_groups - 1, 1) * (2 if shares_both else 1)

    def effective_sizes(self) -> tuple[jax.Array, jax.Array]:
        """Return what each group is worth in exact values, and its psi over that psi's error."""
        groups, point = self.groups, self.under_null
        own, share = point.information, jnp.ones_like(groups.n)
        if groups.rows is not None:
            terms = groups.replace(rows=None).terms(point.parameters, self.is_compared)
            exact = point_of(point.parameters, terms, self.is_compared).information
            share = jnp.minimum(own.variance / exact.variance, 1)
            if groups.psi_mode != "zero":
                share = jnp.minimum(share, own.partial_variance / exact.partial_variance)
        errors = point.psi * jnp.sqrt(groups.n * jnp.maximum(own.partial_variance, 0))
        return jnp.maximum(groups.n * share, 1), errors

    def null_to_draw(self, fits: Fit) -> Fit:
        """Return the fits, moved to the null. Only those that are compared have converged."""
        groups, at = self.groups, self.under_null.parameters
        is_drawn = self.is_compared & ~jnp.isnan(self.statistic)[..., None]
        if self.how == "sigma":
            # The maximum's psi is biased, so the modified one takes its place if it exists.
            modified = pool_psi(groups)
            at = select(is_converged(modified.status), modified.parameters, at)
        units = groups.units
        summary = dataclasses.replace(
            fits.summary, _origin=units.origin, _offset=units.offset, _std=units.std
        )
        status = first_status((~is_drawn, Status.TOO_FEW))
        return dataclasses.replace(
            fits, summary=summary, status=status, _alpha_z=at.alpha, _psi_z=at.psi
        )


def compare(fits: Fit, rows: GroupedRows | None, how: Null) -> Comparison:
    """Compare the groups whose own likelihood has a known supremum.

    That is a fit's maximum, or the limit of a probability that has none. The density of one
    continuous value, or of equal ones, has no limit.
    """
    limit = _limit_of_counts(fits) if rows is None else _limit_of_rows(fits, rows)
    has_limit = ~has_estimates(fits.status) & ~jnp.isnan(limit)
    takes_part = is_converged(input_status_of(fits)) & (fits.converged | has_limit)
    groups = groups_of(fits, rows, takes_part)
    if how == "complete":
        null, is_compared = pool_completely(groups), groups.n > 0
        at = groups.in_own_z(null.centre)
    else:
        # Here an infinite alpha is free too, so such a group has the same limit under the null.
        null, is_compared = pool_psi(groups, is_modified=False), groups.has_alpha
        at = null.parameters
    is_solved = is_compared & is_converged(null.status)
    at = select(is_solved, at, HARMLESS)
    under_null = point_of(at, groups.terms(at, is_solved), is_solved)

    has_fit = is_solved & fits.converged
    ratio = groups.units.std / standardised(fits).units.std
    at = select(has_fit, Parameters(fits._alpha_z * ratio, fits._psi_z * ratio**2), HARMLESS)
    rise = gain(under_null, point_of(at, groups.terms(at, has_fit), has_fit))
    limit_in_z = limit + (groups.units.log_jacobian if fits.discrete else 0)
    rise = jnp.where(has_fit, rise, limit_in_z - under_null.log_likelihood)
    statistic = 2 * total(groups.n * jnp.maximum(rise, 0), is_compared)
    exists = (is_solved == is_compared).all(-1) & (is_compared.sum(-1) > 1)
    statistic = jnp.where(exists, statistic, jnp.nan)
    return Comparison(statistic, groups, takes_part, is_compared, under_null, how)


# ---- The supremum of the mean log-likelihood, for a group that has no maximum --------------------
# As the mass shrinks to a point between two cells, it can give them the shares that they are seen
# with. The result is NaN where that is not how the likelihood rises.


def _of_two_cells(weight: jax.Array, other: jax.Array) -> jax.Array:
    both = jnp.where(weight + other > 0, weight + other, 1)
    return xlogy(weight, weight / both) + xlogy(other, other / both)


def _limit_of_counts(fits: Fit) -> jax.Array:
    """Counts have no maximum if they take one value, or two neighbouring ones."""
    mean = fits.summary._origin + fits.summary._offset
    if not fits.discrete:
        return jnp.full_like(mean, jnp.nan)
    smaller = jnp.maximum(jnp.floor(jnp.exp(mean)), 1)
    share = jnp.clip((mean - jnp.log(smaller)) / jnp.log1p(1 / smaller), 0, 1)
    return jnp.where(fits.summary._std > 0, _of_two_cells(share, 1 - share), 0)


def _limit_of_rows(fits: Fit, rows: GroupedRows) -> jax.Array:
    """Intervals have none if they have a point in common. Those that end there form the cells."""
    tiled = tile_rows(rows, fits.lower, fits.upper, fits.family, Constraint.of("nonnegative"))
    tiles, common = tiled.tiles, common_part(tiled, fits.family)
    above = (tiled.left == tiles.of_groups(common.least_right)) & (tiled.left > tiled.lower)
    below = (tiled.right == tiles.of_groups(common.greatest_left)) & (tiled.right < tiled.upper)
    exact, *cells = tiles.sums(
        [
            jnp.where(tiled.is_sound & holds, tiled.weights, 0)
            for holds in (tiled.is_exact, above, below)
        ]
    )
    return jnp.where(
        common.exists & (exact == 0) & (fits.n > 0), _of_two_cells(*cells) / fits.n, jnp.nan
    )
