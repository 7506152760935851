"""The totals of groups that are given by an id per value.

A first pass finds each group's mean and range, and a second takes the powers about that mean.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base.family import Family
from jaxtrunc._data.sample import Sample
from jaxtrunc._data.scatter import look_up, reduce_by_group, scatter
from jaxtrunc._data.terms import (
    Centring,
    GroupTotals,
    Powers,
    extreme_terms,
    fault_terms,
    has_bad_weight,
    is_used,
    power_terms,
    sums_of_d,
    unchecked_y,
    weight_term,
)
from jaxtrunc._runtime.control_flow import any_lane, cond


class Ragged(NamedTuple):
    """The grouping of a sample of shape (values,) by its ids.

    A value whose id is out of range adds to no group.
    """

    num_groups: int

    def for_each_value(self, sample: Sample, per_group: jax.Array) -> jax.Array:
        """Return, for each value, its group's entry of `per_group`."""
        return look_up(per_group, sample.groups)

    def plain_sum(self, sample: Sample, term: jax.Array) -> jax.Array:
        """Return the sum of a term in each group, by an operation that JAX can differentiate."""
        return scatter("add", jnp.zeros(self.num_groups, term.dtype), sample.groups, term)

    def totals(self, sample: Sample, family: Family) -> GroupTotals:
        """Return the totals, each of shape (num_groups,). They are not differentiable."""

        def for_centring(part: Sample) -> list[jax.Array]:
            used = is_used(part)
            weighted_y = weight_term(part, used) * jnp.where(
                used, unchecked_y(part.values, family), 0
            )
            weighted_y = jnp.where(has_bad_weight(part), jnp.nan, weighted_y)
            return [weight_term(part, used), weighted_y, *extreme_terms(part, used)]

        def faults(part: Sample) -> tuple[jax.Array, jax.Array]:
            return fault_terms(part, unchecked_y(part.values, family))

        def powers(part: Sample, origin: jax.Array, inverse_unit: jax.Array) -> Powers[jax.Array]:
            deviation = unchecked_y(part.values, family) - origin
            return power_terms(part, deviation, inverse_unit, is_used(part))

        n, sum_of_y, minimum, maximum = reduce_by_group(
            for_centring, ["add", "add", "min", "max"], sample, self.num_groups
        )
        # A bad value or weight makes its group's sum of y NaN or infinite. So if every sum is
        # finite, the pass that counts them can be skipped.
        num_bad_values, num_bad_weights = cond(
            any_lane(~jnp.isfinite(sum_of_y)),
            lambda: reduce_by_group(faults, ["add", "add"], sample, self.num_groups),
            lambda: [jnp.zeros_like(n)] * 2,
        )
        centring = Centring.within(sum_of_y / n, minimum, maximum, family)
        per_group = centring.origin, 1 / centring.unit
        sums = reduce_by_group(powers, ("add",) * 4, sample, self.num_groups, per_group)
        return GroupTotals(
            n,
            centring,
            sums_of_d(sample, sums, centring),
            minimum,
            maximum,
            num_bad_values,
            num_bad_weights,
        )
