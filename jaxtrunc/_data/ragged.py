"""The totals of groups that are given by an id per value.

A first pass finds each group's mean and range, and a second takes the powers about that mean.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import Family
from jaxtrunc._data.sample import Sample
from jaxtrunc._data.terms import (
    Centring,
    GroupTotals,
    Powers,
    TermsFunction,
    extreme_terms,
    fault_terms,
    has_bad_weight,
    is_used,
    power_terms,
    sums_of_d,
    unchecked_y,
    weight_term,
)
from jaxtrunc._numerics import IDENTITY, Operation, reduce_axis
from jaxtrunc._runtime import any_lane, cond, fori_loop, split_by_device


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


# ---- Sums, minima and maxima by group id ---------------------------------------------------------
# A CPU scatters on one core, so it takes chunks that stay in cache, and scatters as seldom as it
# can. An accelerator scatters all the values at once. In float32 neither lets a running sum grow
# long.

# The values that a CPU scatters at once, so that their terms stay in cache.
_VALUES_PER_CHUNK = 2**16
# A tile is this many consecutive values. Where each holds at most two groups, as with sorted
# ids, a CPU reduces it first, and scatters only its two results.
_TILE = 32
# In float32 an accelerator keeps several running sums, or slots, for a large group. About this many
# values share one.
_VALUES_PER_SLOT = 2**12
# 2**32 over the golden ratio. Fibonacci hashing: its multiples spread evenly, even at a regular
# stride.
_FIBONACCI_HASH = np.uint32(2654435769)

# For each operation, an array of shape (groups,).
Accumulators = list[jax.Array]
# A function that returns the accumulators once a chunk of the sample has been added to them.
AddChunk = Callable[[Accumulators, Sample], Accumulators]


def look_up(per_group: jax.Array, ids: Any) -> jax.Array:
    """Return the entry of `per_group` for each id. An id out of range gets an arbitrary entry."""
    return per_group.at[ids].get(mode="clip", wrap_negative_indices=False)


def scatter(operation: Operation, total: jax.Array, ids: Any, term: jax.Array) -> jax.Array:
    """Return `total` with each term combined into its group's entry. Bad ids are dropped."""
    return getattr(total.at[ids], operation)(term, mode="drop", wrap_negative_indices=False)


def reduce_by_group(
    terms: TermsFunction,
    operations: Sequence[Operation],
    sample: Sample,
    num_groups: int,
    per_group: Sequence[jax.Array] = (),
) -> Accumulators:
    """Reduce each term within each group, and return an array of shape (num_groups,) for each.

    Args:
        terms: Computes the terms, from a part of the sample and each value's entry of `per_group`.
        operations: The reduction of each term. The sums must come first, and be even in number.
        sample: Its arrays, which include the ids, all have the shape (values,).
        num_groups: The number of groups.
        per_group: Either two arrays of shape (num_groups,) that `terms` needs, or none.
    """
    in_chunks, at_once = (
        functools.partial(way, terms, operations, num_groups) for way in (_in_chunks, _at_once)
    )
    return jax.lax.platform_dependent(sample, per_group, cpu=in_chunks, default=at_once)


def _at_once(
    terms: TermsFunction,
    operations: Sequence[Operation],
    num_groups: int,
    sample: Sample,
    per_group: Sequence[jax.Array],
) -> Accumulators:
    """Do `reduce_by_group` on an accelerator, with all the values in one scatter."""
    ids, dtype = jnp.asarray(sample.groups), sample.values.dtype
    all_terms = terms(sample, *(look_up(x, ids) for x in per_group))
    # The terms are scattered straight into their groups, or first into slots and then into groups.
    # Each step is given as the place of every entry, and the length of the array that they go to.
    steps = [(ids, num_groups)]
    if dtype != np.float64 and ids.size > _VALUES_PER_SLOT:
        slots, owners = _slots(ids, num_groups)
        steps = [(slots, owners.size), (owners, num_groups)]

    def reduce(operation: Operation, term: jax.Array) -> jax.Array:
        for places, size in steps:
            term = scatter(operation, jnp.full(size, IDENTITY[operation], dtype), places, term)
        return term

    return list(map(reduce, operations, all_terms))


def _slots(ids: jax.Array, num_groups: int) -> tuple[jax.Array, jax.Array]:
    """Give each group slots in proportion to its size, and spread its values among them.

    Return the slot of each value, which is -1 for a bad id, and the group that owns each slot.
    """
    sizes = scatter("add", jnp.zeros(num_groups, ids.dtype), ids, jnp.ones_like(ids))
    num_slots = sizes // _VALUES_PER_SLOT + 1
    first_slots = jnp.cumsum(num_slots, dtype=ids.dtype) - num_slots
    hashes = (jnp.arange(ids.size, dtype=np.uint32) * _FIBONACCI_HASH >> 8).astype(ids.dtype)
    slots = look_up(first_slots, ids) + jax.lax.rem(hashes, look_up(num_slots, ids))
    most_slots = num_groups + ids.size // _VALUES_PER_SLOT
    owners = jnp.repeat(jnp.arange(num_groups), num_slots, total_repeat_length=most_slots)
    return jnp.where((ids >= 0) & (ids < num_groups), slots, -1), owners


def _in_chunks(
    terms: TermsFunction,
    operations: Sequence[Operation],
    num_groups: int,
    sample: Sample,
    per_group: Sequence[jax.Array],
) -> Accumulators:
    """Do `reduce_by_group` on a CPU, one chunk of the values at a time."""
    # A scatter or a gather costs by the index, not by the bytes. So each pair of sums, and the pair
    # `per_group`, is packed into one complex number.
    num_sums, dtype = operations.count("add"), sample.values.dtype
    num_pairs = num_sums // 2
    packed_operations: list[Operation] = [*operations[:num_pairs], *operations[num_sums:]]
    packed_per_group = [jax.lax.complex(*per_group)] if per_group else []

    def pack(arrays: Sequence[jax.Array]) -> Accumulators:
        pairs = map(jax.lax.complex, arrays[:num_sums:2], arrays[1:num_sums:2])
        return [*pairs, *arrays[num_sums:]]

    def terms_of(part: Sample) -> Sequence[jax.Array]:
        return terms(part, *_unpack([look_up(x, part.groups) for x in packed_per_group]))

    def add(totals: Accumulators, ids: Any, new: Sequence[jax.Array]) -> Accumulators:
        packed = zip(packed_operations, totals, pack(new), strict=True)
        return [_accumulate(operation, total, ids, term) for operation, total, term in packed]

    def add_by_values(totals: Accumulators, chunk: Sample) -> Accumulators:
        chunk = jax.tree.map(jnp.ravel, chunk)
        return add(totals, chunk.groups, terms_of(chunk))

    def add_by_tiles(totals: Accumulators, chunk: Sample) -> Accumulators:
        return add(totals, *_reduce_tiles(terms_of, operations, chunk))

    totals = pack([jnp.full(num_groups, IDENTITY[operation], dtype) for operation in operations])
    # In float32 a chunk is one running sum, so it is shorter. It also has totals of its own for all
    # the groups, so it must grow with their number.
    size = _VALUES_PER_CHUNK
    if dtype != np.float64:
        size = max(size // 2, num_groups // 4)
    totals = _add_chunks(add_by_tiles, add_by_values, totals, sample, size)
    return [*_unpack(totals[:num_pairs]), *totals[num_pairs:]]


def _unpack(pairs: Sequence[jax.Array]) -> list[jax.Array]:
    """Return the real and the imaginary part of each packed pair, in one flat list."""
    return [part for pair in pairs for part in (pair.real, pair.imag)]


def _accumulate(operation: Operation, total: jax.Array, ids: Any, term: jax.Array) -> jax.Array:
    """Do `scatter`, except that a float32 sum starts from zero and is then added to `total`."""
    is_float32_sum = term.dtype == np.complex64  # Sums are packed in pairs.
    if not is_float32_sum:
        return scatter(operation, total, ids, term)
    # A long running sum loses digits. Without the barrier XLA would scatter into `total` after all.
    return total + jax.lax.optimization_barrier(scatter("add", jnp.zeros_like(total), ids, term))


def _reduce_tiles(
    terms_of: TermsFunction, operations: Sequence[Operation], chunk: Sample
) -> tuple[jax.Array, list[jax.Array]]:
    """Return the first and last id of each tile, and those two groups' totals within it.

    The ids, and the totals of each operation, have the shape (tiles, 2).
    """
    chunk = jax.tree.map(lambda x: x.reshape(-1, _TILE), chunk)
    ids = jnp.asarray(chunk.groups)
    first_id, last_id = ids[:, :1], ids[:, -1:]

    def terms_for(group: jax.Array, belongs: jax.Array) -> list[jax.Array]:
        pairs = zip(operations, terms_of(chunk._replace(groups=group)), strict=True)
        return [jnp.where(belongs, term, IDENTITY[operation]) for operation, term in pairs]

    both = terms_for(first_id, ids == first_id) + terms_for(last_id, ids != first_id)
    totals, count = reduce_axis(both, (*operations, *operations)), len(operations)
    pairs = zip(totals[:count], totals[count:], strict=True)
    return jnp.concatenate([first_id, last_id], -1), [jnp.stack(pair, -1) for pair in pairs]


def _add_chunks(
    by_tiles: AddChunk, by_values: AddChunk, totals: Accumulators, sample: Sample, size: int
) -> Accumulators:
    """Add each chunk of about `size` by tiles if its ids allow it, and otherwise by values."""
    by_device = jax.tree.map(split_by_device, sample)
    num_devices, length = by_device.values.shape
    width = max(size // num_devices // _TILE, 1) * _TILE
    num_chunks = length // width

    def chunk(index: jax.Array) -> Sample:
        start = index * width
        return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, width, 1), by_device)

    if num_chunks:
        suits = jax.lax.map(lambda index: _suits_tiles(chunk(index)), jnp.arange(num_chunks))
        order, num_suited = jnp.argsort(~suits), suits.sum()
        # There are two loops, since a branch inside one would copy all the totals for each chunk.
        totals = fori_loop(0, num_suited, lambda i, x: by_tiles(x, chunk(order[i])), totals)
        totals = fori_loop(
            num_suited, num_chunks, lambda i, x: by_values(x, chunk(order[i])), totals
        )
    return by_values(totals, jax.tree.map(lambda x: x[:, num_chunks * width :], by_device))


def _suits_tiles(chunk: Sample) -> jax.Array:
    """Return whether every id of the chunk equals the first or the last id of its tile."""
    ids = jnp.reshape(jnp.asarray(chunk.groups), (-1, _TILE))
    matches = [(ids == end).astype(jnp.int32) for end in (ids[:, :1], ids[:, -1:])]
    num_first, num_last = reduce_axis(matches, ["add", "add"])
    return (num_first + jnp.where(ids[:, 0] == ids[:, -1], 0, num_last) == _TILE).all()
