"""The program that turns the values of a sample into their `Summary`, with its derivative."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base import Family, broadcast
from jaxtrunc._data.dense import Dense, as_arrays
from jaxtrunc._data.ragged import Ragged
from jaxtrunc._data.sample import Sample
from jaxtrunc._data.summary import Summary, is_too_heavy, per_weight
from jaxtrunc._data.terms import (
    Centring,
    GroupTotals,
    Powers,
    has_bad_weight,
    is_unmasked,
    power_terms,
    sums_of_d,
    unchecked_y,
    weight_term,
)
from jaxtrunc._numerics import central_moments
from jaxtrunc._runtime import with_derivative

# How the values of a sample fall into groups.
Grouping = Dense | Ragged

# A value that lies this many times its group's range from the mean cannot be in use. It is taken
# for padding, and gets no derivative.
_PADDING_DISTANCE = 1e6


def summary_of(sample: Sample, family: Family, grouping: Grouping) -> Summary:
    """Return the summary, of shape (*batch,) if `Dense`, and (*batch, groups) if `Ragged`."""
    if isinstance(grouping, Dense):
        return _of_grouping(sample, family, grouping)
    sample = as_arrays(sample)
    of_one_sample = functools.partial(_of_ragged, family=family, num_groups=grouping.num_groups)
    for _ in sample.values.shape[:-1]:
        of_one_sample = jax.vmap(of_one_sample)
    return of_one_sample(sample)


def _of_ragged(sample: Sample, family: Family, num_groups: int) -> Summary:
    """Return the summary, of shape (num_groups,), of one sample with ids."""
    ids = jnp.asarray(sample.groups)
    if ids.dtype != jnp.int32:  # a plain cast could wrap a bad id into range
        ids = jnp.clip(ids.astype(int), -1, num_groups).astype(jnp.int32)
    sample = sample._replace(groups=ids)

    def bad_ids(part: Sample) -> list[jax.Array]:
        ids = jnp.asarray(part.groups)
        return [(x & is_unmasked(part)).astype(jnp.int32) for x in (ids < 0, ids >= num_groups)]

    too_low, too_high = Dense().reduce(bad_ids, ["add", "add"], sample)
    # Nothing can be looked up in an empty array, so there is always one group to work with.
    summary = _of_grouping(sample, family, Ragged(max(num_groups, 1)))
    summary = dataclasses.replace(summary, num_bad_ids=(too_low + too_high).astype(jnp.int32))
    return jax.tree.map(lambda leaf: leaf[:num_groups], broadcast(summary))


def _of_grouping(sample: Sample, family: Family, grouping: Grouping) -> Summary:
    totals = grouping.totals(jax.lax.stop_gradient(sample), family)
    n, sums = _differentiable_sums(family, grouping, as_arrays(sample), totals)
    return summary_of_totals(totals._replace(n=n, sums=sums), family)


def summary_of_totals(totals: GroupTotals, family: Family) -> Summary:
    """Return the summary whose central moments follow from these sums of powers."""
    n, sums = totals.n, totals.sums
    # Bad values are dropped here, group by group: masking each value would cost more.
    is_valid = (totals.num_bad_values == 0) & jnp.isfinite(sums.fourth + sums.first)
    # Huge weights can overflow the sums, which must not pass for constant values.
    overflows = ~is_valid & (totals.num_bad_values == 0) & (n > jnp.finfo(n.dtype).max ** 0.5)
    num_bad_weights = totals.num_bad_weights.astype(jnp.int32)
    num_bad_weights += (overflows | is_too_heavy(n)).astype(jnp.int32)
    means = per_weight(Powers._make(jnp.where(is_valid, total, 0) for total in sums), n)
    moments = _moments_of_y(means, totals.centring.unit)
    # The origin moves to the rounded mean, and the offset keeps what that rounding loses.
    origin = jax.lax.stop_gradient(totals.centring.origin + moments.offset)
    varies = totals.minimum != totals.maximum
    return Summary(
        n=n,
        _origin=origin,
        _offset=moments.offset - (origin - totals.centring.origin),
        _std=jnp.where(varies, moments.std, 0),
        _skewness=jnp.where(varies, moments.skewness, 0),
        _kurtosis=jnp.where(varies, moments.kurtosis, 0),
        minimum=totals.minimum,
        maximum=totals.maximum,
        num_bad_values=totals.num_bad_values.astype(jnp.int32),
        num_bad_weights=num_bad_weights,
        num_bad_ids=jnp.zeros_like(n, jnp.int32),
        family=family,
    )


class _MomentsOfY(NamedTuple):
    """The moments of y in each group. For constant values all but the offset are 0."""

    offset: jax.Array  # of the mean from the origin
    std: jax.Array
    skewness: jax.Array
    kurtosis: jax.Array


def _moments_of_y(means: Powers[jax.Array], unit: jax.Array) -> _MomentsOfY:
    """Return those of y, given the means of the powers of d = (y - origin) / unit."""
    variance, central_third, central_fourth = central_moments(*means)
    is_constant = variance <= 0
    inverse_std = jax.lax.rsqrt(jnp.where(is_constant, 1, variance))
    return _MomentsOfY(
        offset=means.first * unit,
        std=jnp.where(is_constant, 0, variance * inverse_std * unit),
        skewness=jnp.where(is_constant, 0, central_third * inverse_std**3),
        kurtosis=jnp.where(is_constant, 0, central_fourth * inverse_std**4),
    )


def _sums_jvp(family: Family, grouping: Grouping, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Return `_differentiable_sums` and its tangents, by differentiating plain sums.

    The centring that the passes found is held fixed, since the moments do not depend on it.
    """
    (sample, totals), (change, _) = primals, tangents
    centring = totals.centring
    extent = Centring.within(centring.origin, totals.minimum, totals.maximum, family).unit
    origin, inverse_unit, reach = (
        grouping.for_each_value(sample, per_group)
        for per_group in (centring.origin, 1 / centring.unit, _PADDING_DISTANCE * extent)
    )
    # A weight of zero has a derivative too. Bad values and far-off padding have none.
    is_near = jnp.abs(unchecked_y(sample.values, family) - origin) < reach
    is_counted = is_near & is_unmasked(sample) & ~has_bad_weight(sample)

    def plain_sums(values: jax.Array, weights: jax.Array | None) -> Any:
        moved = sample._replace(values=values, weights=weights)
        deviation = unchecked_y(jnp.where(is_counted, values, 1), family) - origin
        terms = power_terms(moved, deviation, inverse_unit, is_counted)
        n = grouping.plain_sum(sample, weight_term(moved, is_counted))
        return n, sums_of_d(sample, [grouping.plain_sum(sample, term) for term in terms], centring)

    _, changes = jax.jvp(
        plain_sums, (sample.values, sample.weights), (change.values, change.weights)
    )
    return _differentiable_sums(family, grouping, sample, totals), changes


@with_derivative(_sums_jvp, static=(0, 1))
def _differentiable_sums(
    family: Family, grouping: Grouping, sample: Sample, totals: GroupTotals
) -> tuple[jax.Array, Powers[jax.Array]]:
    """Return the totals' n and sums of powers, attaching their derivative in the sample."""
    return totals.n, totals.sums
