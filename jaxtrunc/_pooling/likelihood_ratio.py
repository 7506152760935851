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
from jaxtrunc._solver import Parameters, RowPoint, gain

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

    That is a fit's maximum, or the limit of a probability that has none: see `_limit`. The density
    of one continuous value, or of equal ones, has no limit.
    """
    is_open = fits.status == int(Status.ALL_CENSORED)
    if rows is not None:
        is_open &= ~groups_of(fits, rows).has_alpha
    has_limit = ~has_estimates(fits.status) & (is_open | fits.discrete)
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
    rise = jnp.where(has_fit, rise, _limit(fits, groups) - under_null.log_likelihood)
    statistic = 2 * total(groups.n * jnp.maximum(rise, 0), is_compared)
    exists = (is_solved == is_compared).all(-1) & (is_compared.sum(-1) > 1)
    statistic = jnp.where(exists, statistic, jnp.nan)
    return Comparison(statistic, groups, takes_part, is_compared, under_null, how)


def _limit(fits: Fit, groups: Groups) -> jax.Array:
    """Return the supremum of the mean log-likelihood in z, for a group that has no maximum.

    Intervals that all reach one bound can all have probability 1. Counts that take one value, or
    two neighbouring ones, can have the probabilities that they are seen with.
    """
    if not fits.discrete:
        return jnp.zeros_like(groups.n)
    mean = groups.units.mean
    smaller = jnp.maximum(jnp.floor(jnp.exp(mean)), 1)
    share = jnp.clip((mean - jnp.log(smaller)) / jnp.log1p(1 / smaller), 0, 1)
    of_two = xlogy(share, share) + xlogy(1 - share, 1 - share)
    return jnp.where(groups.square > 0, of_two, 0) + groups.units.log_jacobian
