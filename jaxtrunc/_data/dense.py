"""The totals of groups that are the rows of an array, usually in one pass over the data.

The powers are taken about each row's first value. If that proves too far from the mean, or the
powers leave the dtype's range, the pass is repeated about the mean that it found.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.family import Family
from jaxtrunc._base.pytree import broadcast, select
from jaxtrunc._data.sample import Sample
from jaxtrunc._data.terms import (
    Centring,
    GroupTotals,
    Powers,
    TermsFunction,
    extreme_terms,
    fault_terms,
    is_used,
    power_terms,
    sums_of_d,
    unchecked_y,
    weight_term,
)
from jaxtrunc._numerics.reduction import Operation, reduce_axis
from jaxtrunc._runtime.batching import any_lane, split_by_device
from jaxtrunc._runtime.chunks import in_chunks
from jaxtrunc._runtime.control_flow import while_loop
from jaxtrunc._runtime.flat_blocks import with_block_arrays

# A long row is summed in segments of at most this length, which bounds float32's rounding error.
_LONGEST_SEGMENT = 1024
# Logarithms are taken for this many values at a time, so that they are never all in memory.
_LOGS_PER_CHUNK = 2**18
# The second pass has the mean. A third is needed only if the first overflowed.
_MOST_PASSES = 3
# Without a further pass, the variance may have this many times the rounding error of a pass about
# the mean.
_MOST_LOSS_IN_FLOAT64, _MOST_LOSS_IN_FLOAT32 = 256, 32
# How each total is reduced. The names are those of the fields of `GroupTotals` and `Powers`.
_OPERATIONS: dict[str, Operation] = {
    "n": "add",
    "first": "add",
    "second": "add",
    "third": "add",
    "fourth": "add",
    "minimum": "min",
    "maximum": "max",
    "num_bad_values": "add",
    "num_bad_weights": "add",
}
_PLAIN_REDUCTIONS = {"add": jnp.sum, "min": jnp.min, "max": jnp.max}


class _Passes(NamedTuple):
    """The state of the loop over passes."""

    num_passes: jax.Array
    totals: GroupTotals
    next_centring: Centring
    needs_another: jax.Array  # for each group, whether `next_centring` would give it more digits


class Dense(NamedTuple):
    """The grouping in which each row of the last axis is a group.

    Attributes:
        is_vectorised: As for `reduce_axis`. It changes only the speed.
    """

    is_vectorised: bool = False

    def for_each_value(self, sample: Sample, per_group: jax.Array) -> jax.Array:
        """Return `per_group` in a shape that gives each value its group's entry."""
        return per_group[..., None]

    def plain_sum(self, sample: Sample, term: jax.Array) -> jax.Array:
        """Return the sum of a term in each group, by an operation that JAX can differentiate."""
        return term.sum(-1)

    def totals(self, sample: Sample, family: Family) -> GroupTotals:
        """Return the totals of each group. They are not differentiable.

        The sample's arrays need only broadcast together, and its values may be a `FlatBlock`.
        """

        def next_pass(state: _Passes) -> _Passes:
            totals = self._one_pass(sample, family, state.next_centring)
            needs_another = _needs_another_pass(totals)
            # The other groups keep their centring, so that no group changes another's digits.
            centring = select(needs_another, _about_mean(totals, family), totals.centring)
            return _Passes(state.num_passes + 1, totals, centring, needs_another)

        def goes_on(state: _Passes) -> jax.Array:
            return any_lane(state.needs_another) & (state.num_passes < _MOST_PASSES)

        centring = _about_first_value(broadcast(with_block_arrays(sample)), family)
        zero = jnp.zeros_like(centring.origin)
        no_totals = GroupTotals(
            n=zero,
            centring=centring,
            sums=Powers(zero, zero, zero, zero),
            minimum=zero,
            maximum=zero,
            num_bad_values=zero,
            num_bad_weights=zero,
        )
        start = _Passes(jnp.int32(0), no_totals, centring, needs_another=zero == 0)
        return while_loop(goes_on, next_pass, start).totals

    def _one_pass(self, sample: Sample, family: Family, centring: Centring) -> GroupTotals:
        """Return the totals about this centring, from one pass over the values."""
        # Without the barrier, XLA would store the terms that are the same in every pass.
        sample, per_group = jax.lax.optimization_barrier(
            (sample, (centring.origin, 1 / centring.unit))
        )
        sample = broadcast(with_block_arrays(sample))
        zero = jnp.zeros_like(centring.origin)

        # Totals that are known beforehand would only slow the pass.
        known = {} if sample.weights is not None else {"num_bad_weights": zero}
        if sample.weights is None and sample.where is None:
            known["n"] = zero + sample.values.shape[-1]
        to_find: dict[str, Operation] = {
            name: operation for name, operation in _OPERATIONS.items() if name not in known
        }

        def terms(part: Sample, origin: jax.Array, inverse_unit: jax.Array) -> list[jax.Array]:
            by_name = self._terms(part, family, origin, inverse_unit)
            return [by_name[name] for name in to_find]

        operations, takes_logs = list(to_find.values()), family != "normal"
        results = self.reduce(terms, operations, sample, per_group, takes_logs)
        found = known | dict(zip(to_find, results, strict=True))
        sums = sums_of_d(sample, [found.pop(name) for name in Powers._fields], centring)
        return GroupTotals(centring=centring, sums=sums, **found)

    def _terms(
        self, part: Sample, family: Family, origin: jax.Array, inverse_unit: jax.Array
    ) -> dict[str, jax.Array]:
        """Return the term of each total, by its name in `_OPERATIONS`."""
        y, used = unchecked_y(part.values, family), is_used(part)
        if self.is_vectorised:
            # LLVM would fold a constant infinity into a branch, which it cannot vectorise.
            least, most = extreme_terms(part, used & ~jnp.isnan(part.values), origin + jnp.inf)
        else:
            least, most = extreme_terms(part, used)
        bad_values, bad_weights = fault_terms(part, y)
        return {
            "n": weight_term(part, used),
            **power_terms(part, y - origin, inverse_unit, used)._asdict(),
            "minimum": least,
            "maximum": most,
            "num_bad_values": bad_values,
            "num_bad_weights": bad_weights,
        }

    def reduce(
        self,
        terms: TermsFunction,
        operations: Sequence[Operation],
        sample: Sample,
        per_group: Sequence[jax.Array] = (),
        takes_logs: bool = False,
    ) -> list[jax.Array]:
        """Reduce each term along the last axis, and return an array of the batch's shape for each.

        Args:
            terms: Computes the terms, from a part of the sample and from `per_group`.
            operations: The reduction to apply to each term.
            sample: Its arrays all have the shape (*batch, values).
            per_group: Arrays of the batch's shape that `terms` needs.
            takes_logs: Whether `terms` takes logarithms, which may then be done in chunks.
        """

        def reduce_part(part: Sample, *per_group: jax.Array) -> list[jax.Array]:
            return reduce_axis(
                terms(part, *per_group), operations, is_vectorised=self.is_vectorised
            )

        reduce = reduce_part
        if takes_logs and not self.is_vectorised:
            reduce = in_chunks(reduce_part, _LOGS_PER_CHUNK, reduces_last=True)
        if sample.values.shape[-1] <= 2 * _LONGEST_SEGMENT:
            return reduce(sample, *(x[..., None] for x in per_group))
        per_segment = [x[..., None, None, None] for x in per_group]
        of_segments = [reduce(part, *per_segment) for part in _in_segments(sample)]
        # Plain reductions add in a tree, and across devices they gather nothing.
        return [
            _PLAIN_REDUCTIONS[operation](jnp.concatenate(results, -1), axis=(-2, -1))
            for operation, *results in zip(operations, *of_segments, strict=True)
        ]


def _in_segments(sample: Sample) -> list[Sample]:
    """Return the sample as one or two parts of shape (*batch, devices, segments, values).

    The first has the segments of equal length. The second, if any values remain, has one segment of
    those.
    """
    by_device = jax.tree.map(split_by_device, sample)
    length = by_device.values.shape[-1]
    # A segment that divides the length leaves no remainder, which would copy the data to slice off.
    sizes = range(_LONGEST_SEGMENT, _LONGEST_SEGMENT // 4, -1)
    size = next((size for size in sizes if length % size == 0), _LONGEST_SEGMENT)
    num_segments = math.ceil(length / size)
    end = length - length % num_segments
    whole = jax.tree.map(lambda x: x[..., :end].reshape(*x.shape[:-1], num_segments, -1), by_device)
    if end == length:
        return [whole]
    return [whole, jax.tree.map(lambda x: x[..., None, end:], by_device)]


def _about_first_value(sample: Sample, family: Family) -> Centring:
    """Return the centring of the first pass: each row's first y, or 0 if that is not usable."""
    first = jax.tree.map(lambda x: x[..., :1], sample)
    y = unchecked_y(first.values, family)
    # The sum is over that one value, or over none if the rows are empty.
    origin = jnp.where(is_used(first) & jnp.isfinite(y), y, 0).sum(-1)
    return Centring(origin, jnp.ones_like(origin))


def _about_mean(totals: GroupTotals, family: Family) -> Centring:
    """Return the centring of a further pass, about the mean that these totals give."""
    origin, unit = totals.centring
    mean = jnp.nan_to_num(origin + totals.sums.first / totals.n * unit)
    return Centring.within(mean, totals.minimum, totals.maximum, family)


def _needs_another_pass(totals: GroupTotals) -> jax.Array:
    """Return whether a better centring would give each group more digits than it has."""
    precision = jnp.finfo(totals.n.dtype)
    eps, tiny, huge = float(precision.eps), float(precision.tiny), float(precision.max)
    means = Powers._make(total / totals.n for total in totals.sums)
    most_loss = _MOST_LOSS_IN_FLOAT64 if precision.dtype == np.float64 else _MOST_LOSS_IN_FLOAT32
    # Var d = E d**2 - (E d)**2, in which cancellation magnifies errors by E d**2 / Var d.
    keeps_digits = means.second <= most_loss * (means.second - means.first**2)
    is_in_range = (means.fourth > tiny / eps) & (means.fourth < huge * eps)
    can_be_fitted = (totals.num_bad_values == 0) & (totals.minimum < totals.maximum)
    return can_be_fitted & ~(keeps_digits & is_in_range)
