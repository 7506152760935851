"""The totals of groups that are the rows of an array, usually in one pass over the data.

The powers are taken about each row's first value. If that proves too far from the mean, or the
powers leave the dtype's range, the pass is repeated about the mean that it found.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import Family, broadcast, select, size_of
from jaxtrunc._data.sample import Sample
from jaxtrunc._data.terms import (
    Centring,
    GroupTotals,
    Powers,
    TermsFunction,
    extreme_terms,
    fault_terms,
    is_unmasked,
    is_used,
    power_terms,
    sums_of_d,
    unchecked_y,
    weight_term,
)
from jaxtrunc._numerics import Operation, reduce_axis, reduce_by_folding
from jaxtrunc._runtime import (
    MOST_VALUES,
    FlatBlock,
    any_lane,
    fused,
    in_chunks,
    split_by_device,
    while_loop,
    with_block_arrays,
)

# A long row is summed in segments of at most this length, which bounds float32's rounding error.
_LONGEST_SEGMENT = 1024
# For up to this many values, a vectorised sum saves less time than it adds to compiling.
_MOST_SCALAR = 2**15
# An array larger than a block has its logarithms taken this many at a time, to stay in cache.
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


@dataclasses.dataclass(frozen=True)
class Dense:
    """The grouping in which each row of the last axis is a group.

    A subclass whose groups have several rows each overrides the first three methods.

    Attributes:
        compiler_vectorises: Whether XLA vectorises a plain reduction, as for `reduce_axis`.
            If not, a block's worth of values is folded so that it can. Fewer than `_MOST_SCALAR`
            are not worth that, and more than `MOST_VALUES` would not stay in cache. This changes
            only the speed.
    """

    compiler_vectorises: bool = False

    def for_each_row(self, sample: Sample, per_group: jax.Array) -> jax.Array:
        """Return for each row its group's entry."""
        return per_group

    def of_first_row(self, sample: Sample, per_row: jax.Array) -> jax.Array:
        """Return for each group the entry of its first row."""
        return per_row

    def of_all_rows(
        self, sample: Sample, per_row: Sequence[jax.Array], operations: Sequence[Operation]
    ) -> list[jax.Array]:
        """Reduce each array over the rows of each group, by its own operation."""
        return list(per_row)

    def for_each_value(self, sample: Sample, per_group: jax.Array) -> jax.Array:
        """Return `per_group` in a shape that gives each value its group's entry."""
        return self.for_each_row(sample, per_group)[..., None]

    def plain_sum(self, sample: Sample, term: jax.Array) -> jax.Array:
        """Return the sum of a term in each group, by an operation that JAX can differentiate."""
        return term.sum(-1)

    def totals(self, sample: Sample, family: Family) -> GroupTotals:
        """Return the totals of each group. They are not differentiable.

        The sample's arrays need only broadcast together, and may be `FlatBlock`s.
        """

        def after(totals: GroupTotals, num_passes: jax.Array) -> _Passes:
            needs_another = _needs_another_pass(totals)
            # The other groups keep their centring, so that no group changes another's digits.
            centring = select(needs_another, _about_mean(totals, family), totals.centring)
            return fused(_Passes(num_passes, totals, centring, needs_another))

        def next_pass(state: _Passes) -> _Passes:
            # Without the barrier, XLA would store the terms that are the same in every pass.
            same, centring = jax.lax.optimization_barrier((sample, state.next_centring))
            return after(self.one_pass(same, family, centring), state.num_passes + 1)

        def goes_on(state: _Passes) -> jax.Array:
            return any_lane(state.needs_another) & (state.num_passes < _MOST_PASSES)

        origin = self.of_first_row(sample, _first_y(sample, family))
        centring = Centring(origin, jnp.ones_like(origin))
        if not self.compiler_vectorises and size_of(as_arrays(sample).values.shape) > _MOST_SCALAR:
            # XLA may run a loop on one core, so the one pass that most data need comes before it.
            start = after(self.one_pass(sample, family, centring), jnp.int32(1))
        else:
            no_totals = GroupTotals.empty(centring)
            start = fused(
                _Passes(jnp.int32(0), no_totals, centring, needs_another=no_totals.n == 0)
            )
        return while_loop(goes_on, next_pass, start).totals

    def one_pass(
        self, given: Sample, family: Family, centring: Centring, is_finite: bool = False
    ) -> GroupTotals:
        """Return the totals about this origin and unit, from one pass over the values.

        With `is_finite` the caller vouches for every y, and bad values are not counted.
        """
        sample = as_arrays(given)
        per_row = [self.for_each_row(sample, x) for x in (centring.origin, 1 / centring.unit)]
        zero = jnp.zeros_like(sample.values, shape=sample.values.shape[:-1])

        # Totals that are known beforehand would only slow the pass.
        known = {} if given.weights is not None else {"num_bad_weights": zero}
        if is_finite:
            known["num_bad_values"] = zero
        if given.weights is None and given.where is None:
            values: object = given.values
            length = values.lengths if isinstance(values, FlatBlock) else sample.values.shape[-1]
            known["n"] = zero + jnp.asarray(length).astype(zero.dtype)
        to_find: dict[str, Operation] = {
            name: operation for name, operation in _OPERATIONS.items() if name not in known
        }

        def terms(part: Sample, origin: jax.Array, inverse_unit: jax.Array) -> list[jax.Array]:
            by_name = self._terms(part, family, origin, inverse_unit)
            return [by_name[name] for name in to_find]

        results = self.reduce(terms, list(to_find.values()), sample, per_row, family != "normal")
        by_row = known | dict(zip(to_find, results, strict=True))
        by_group = self.of_all_rows(
            sample, [by_row[name] for name in _OPERATIONS], list(_OPERATIONS.values())
        )
        found = dict(zip(_OPERATIONS, by_group, strict=True))
        sums = sums_of_d(sample, [found.pop(name) for name in Powers._fields], centring)
        return GroupTotals(centring=centring, sums=sums, **found)

    def _terms(
        self, part: Sample, family: Family, origin: jax.Array, inverse_unit: jax.Array
    ) -> dict[str, jax.Array]:
        """Return the term of each total, by its name in `_OPERATIONS`."""
        y, used = unchecked_y(part.values, family), is_used(part)
        if family != "normal" and self._folds(part):
            # With the logarithm inside it, the loop over a row's parts is too long to unroll.
            values, y = fused((part.values, y))
            part = part._replace(values=values)
        if self.compiler_vectorises:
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

    def _folds(self, part: Sample) -> bool:
        """Return whether to reduce these values with `reduce_by_folding`."""
        size = size_of(part.values.shape)
        return not self.compiler_vectorises and _MOST_SCALAR < size <= MOST_VALUES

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
            if self._folds(part):
                return reduce_by_folding(terms(part, *per_group), operations)
            return reduce_axis(
                terms(part, *per_group), operations, compiler_vectorises=self.compiler_vectorises
            )

        reduce = reduce_part
        if takes_logs and size_of(sample.values.shape) > MOST_VALUES:
            reduce = in_chunks(reduce_part, _LOGS_PER_CHUNK, reduces_last=True)
        if size_of(sample.values.shape[-1:]) <= 2 * _LONGEST_SEGMENT:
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
    if size_of(sample.values.shape[-1:]) == math.inf:
        return [_in_padded_segments(sample)]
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


def _in_padded_segments(sample: Sample) -> Sample:
    """Do `_in_segments` for a symbolic length, by filling the last segment with masked values."""
    *batch, length = sample.values.shape
    num_segments = (length - 1) // _LONGEST_SEGMENT + 1
    size = (length - 1) // num_segments + 1
    widths = [(0, 0, 0)] * len(batch) + [(0, num_segments * size - length, 0)]

    def in_segments(x: jax.Array) -> jax.Array:
        longer = jax.lax.pad(x, np.zeros((), x.dtype), widths)
        return longer.reshape(*batch, 1, num_segments, size)

    return jax.tree.map(in_segments, sample._replace(where=is_unmasked(sample)))


def as_arrays(sample: Sample) -> Sample:
    """Return the sample as arrays of one shape, with the padding of any `FlatBlock` masked."""
    arrays = broadcast(with_block_arrays(sample))
    if not isinstance(sample.values, FlatBlock):
        return arrays
    is_real = jnp.broadcast_to(sample.values.is_within_row(), arrays.values.shape)
    return arrays._replace(where=is_real if arrays.where is None else is_real & arrays.where)


def _first_y(sample: Sample, family: Family) -> jax.Array:
    """Return each row's first y, or 0 if that is not usable."""
    # Were the first value sliced from a block's whole rows, XLA would store those to share them.
    narrow = (dataclasses.replace(x, width=1) if isinstance(x, FlatBlock) else x for x in sample)
    first = jax.tree.map(lambda x: x[..., :1], broadcast(with_block_arrays(Sample._make(narrow))))
    y = unchecked_y(first.values, family)
    # The sum is over that one value, or over none if the rows are empty.
    return jnp.where(is_used(first) & jnp.isfinite(y), y, 0).sum(-1)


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
