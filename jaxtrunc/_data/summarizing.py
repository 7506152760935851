"""`summarize`: read the arguments, and run the program of `moments` on standard shapes.

A long NumPy sample is cut along its last axis into pieces, whose summaries are then merged.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import Family, broadcast, check_option, common_shape, is_traced
from jaxtrunc._data.arguments import Arguments
from jaxtrunc._data.arrays import Array, cast, float_dtype, in_parts
from jaxtrunc._data.dense import Dense
from jaxtrunc._data.moments import Grouping, summary_of
from jaxtrunc._data.precision import warn_if_spread_is_lost
from jaxtrunc._data.ragged import Ragged
from jaxtrunc._data.runs import find_runs, summarize_runs
from jaxtrunc._data.sample import Sample, count_groups, read_sample, with_narrow_ids
from jaxtrunc._data.summary import IN_ONE_CALL, Summary, merge_summaries
from jaxtrunc._data.terms import is_used
from jaxtrunc._numerics import reduce_axis
from jaxtrunc._runtime import (
    MOST_VALUES,
    block_limit,
    blockwise,
    can_use_numpy,
    is_inside_jit,
    is_on_host,
    joined,
    numpy_views,
    standard_length,
    vectorises_reductions,
    with_masked_padding,
)

# A single sample is padded to at least this length, so that all short ones share a program.
_SHORTEST_PADDED = 256
# A piece holds part of every row, and must be long enough to be worth a merge.
_SHORTEST_PIECE = 2**12
# Each piece of a ragged sample has totals for every group. To amortise those, it holds at least
# this many values for each group.
_VALUES_PER_GROUP = 32


def summarize(
    data: Any,
    *,
    family: Family = "normal",
    weights: Any = None,
    where: Any = None,
    groups: Any = None,
    num_groups: int | None = None,
    axis: int = -1,
) -> Summary:
    """Reduce data to the `Summary` that a fit needs, which `fit_summary` then fits.

    Summaries of chunks can be merged, so data of any size fit in constant memory. Bad values do not
    raise here: they are counted, and `fit_summary` reports them.

    Args:
        data: The values. One axis is the sample, and any others are a batch.
        family: "normal" takes the moments of the data, and "lognormal" those of their logarithms.
        weights: Frequency weights, which broadcast against the data.
        where: A mask that is False for the values to ignore.
        groups: An integer id in [0, num_groups) for each value. The groups add a last batch axis.
        num_groups: The number of groups, by default one more than the largest id. Give it under
            jit, and for chunks that are to be merged.
        axis: The axis of the sample, as for `fit_normal`. Give any number but -1 for one that has a
            single value, since a column is otherwise taken for a mistake.

    Returns:
        A `Summary` whose arrays have the shape of the batch.

    Examples:
        >>> total = jt.summarize([])
        >>> for chunk in ([1, 2, 3, 4], [5], [6, 7, 8, 9]):
        ...     total = total.merge(jt.summarize(chunk))
        >>> print(f"{jt.fit_summary(total, upper=10).mu:.4f}")
        5.3238
    """
    arguments = Arguments(data, weights, where, groups).with_sample_last(axis, may_be_single=True)
    sample = read_sample(*arguments, may_be_column=axis != -1)
    summary = summarize_sample(sample, family, num_groups)
    if not is_traced(summary) and any(isinstance(array, np.ndarray) for array in sample):
        # JAX may still be reading those arrays in place, and the caller is free to refill them.
        jax.block_until_ready(summary)
    return summary


def summarize_sample(sample: Sample, family: Family, num_groups: int | None = None) -> Summary:
    """Return the summary of a sample whose arguments have been read already."""
    check_option("family", family, Family)
    shape = common_shape(sample)
    if is_on_host(sample) and 0 not in shape[:-1] and not is_inside_jit():
        summary = _summarize_on_host(numpy_views(sample), shape, family, num_groups)
    elif (num_groups := count_groups(sample, num_groups)) is None:
        summary = _summarize(_in_floats(sample), family, Dense())
    else:
        summary = _summarize(
            _in_floats(with_narrow_ids(sample, num_groups)), family, Ragged(num_groups)
        )
    warn_if_spread_is_lost(sample, summary)
    return summary


def padded_if_short(sample: Sample) -> Sample | None:
    """Pad one short NumPy sample without ids, as `summarize_sample` would.

    For any other sample the result is None.
    """
    arrays = [array for array in sample if array is not None]
    is_one_sample = all(type(array) is np.ndarray and array.ndim <= 1 for array in arrays)
    size = sample.values.size
    if not is_one_sample or sample.groups is not None or not 1 < size <= _SHORTEST_PADDED:
        return None
    return with_masked_padding(_in_floats(sample), size, _SHORTEST_PADDED, axis=-1)


def _summarize_on_host(
    sample: Sample, shape: tuple[int, ...], family: Family, num_groups: int | None
) -> Summary:
    """Return the summary of NumPy arrays that broadcast to `shape`, from programs of few shapes."""
    *batch, size = shape
    runs, most_values = find_runs(sample), block_limit(MOST_VALUES)
    num_groups = count_groups(sample, num_groups, None if runs is None else runs.ids)
    if num_groups is None:
        grouping = Dense(compiler_vectorises=vectorises_reductions())
        if batch and 0 < size <= most_values:
            return _summarize(sample, family, grouping)
        longest = max(most_values // math.prod(batch), _SHORTEST_PIECE)
        return _summarize_in_pieces(sample, size, longest, family, grouping)
    if runs is not None:
        return summarize_runs(sample, runs, family, num_groups)
    sample, grouping = with_narrow_ids(sample, num_groups), Ragged(standard_length(num_groups))
    longest = max(most_values, _VALUES_PER_GROUP * grouping.num_groups)
    summary = _summarize_in_pieces(sample, size, longest, family, grouping)
    # Joining one part only drops the groups that are padding.
    return joined([summary], num_groups, along=-1, to=-1)


def _summarize_in_pieces(
    sample: Sample, size: int, longest: int, family: Family, grouping: Grouping
) -> Summary:
    """Cut the last axis into pieces of one standard length, and merge their summaries.

    `size` is the length of that axis, and `longest` the most values of it that a piece may take.
    """
    num_pieces = max(math.ceil(size / longest), 1)
    length = standard_length(math.ceil(size / num_pieces), _SHORTEST_PADDED)

    def summarize_piece(start: int) -> Summary:
        def cut(array: np.ndarray) -> np.ndarray:
            return array[..., start : start + length] if array.shape[-1:] == (size,) else array

        piece = _in_floats(sample if num_pieces == 1 else jax.tree.map(cut, sample))
        piece = with_masked_padding(piece, min(length, size - start), length, axis=-1)
        return _summarize(piece, family, grouping)

    total = summarize_piece(0)
    for start in range(length, size, length):
        piece = summarize_piece(start)
        # Waiting for the earlier pieces keeps their copies from piling up in JAX's queue.
        total = merge_summaries(jax.block_until_ready(total), piece, IN_ONE_CALL)
    return total


def _in_floats(sample: Sample) -> Sample:
    """Return the sample with its values in the dtype that they are fitted in."""
    return sample._replace(values=cast(sample.values, float_dtype(sample.values)))


@blockwise("family", "grouping", sample_axes=1, data_dtype=float_dtype)
def _summarize(sample: Sample, family: Family, grouping: Grouping) -> Summary:
    return summary_of(sample, family, grouping)


# ---- Values that are not whole numbers, which a summary does not record --------------------------


def find_fractions(sample: Sample, shape: tuple[int, ...]) -> Array:
    """Return whether each group uses a value that is not whole.

    The result broadcasts to `shape`, which is that of the sample's summary. It may be a single
    False.
    """
    values = sample.values
    if values.dtype.kind in "iub":
        return np.asarray(False)
    if is_on_host(values):
        # NumPy tests the values as they came, since a cast to float32 can hide a fraction.
        values = np.asarray(values)
        if not any((np.floor(part) < part).any() for part in in_parts(values)):
            return np.asarray(False)
        values = np.floor(values) < values
    sample = sample._replace(values=values)
    if sample.groups is None:
        return _find_fractions(sample, 0)
    if not can_use_numpy(sample):
        return _find_fractions(sample, shape[-1])
    size = sample.groups.shape[-1]
    longer = with_masked_padding(sample, size, standard_length(size), axis=-1)
    flags = _find_fractions(longer, standard_length(shape[-1]))
    return numpy_views(flags)[..., : shape[-1]]


@blockwise("num_groups", sample_axes=1)
def _find_fractions(sample: Sample, num_groups: int) -> jax.Array:
    """Return the flag of each group. The sample holds the values, or a flag for each value."""
    sample = broadcast(sample)
    values = sample.values
    is_fraction = values if values.dtype == bool else jnp.floor(values) < values
    offends = (is_used(sample) & is_fraction).astype(jnp.int32)
    if sample.groups is None:
        # XLA fuses a reduction with its terms only if it has several results.
        return jnp.minimum(*reduce_axis([offends, offends], ["add", "add"])) > 0

    def by_group(offends: jax.Array, ids: jax.Array) -> jax.Array:
        return jax.ops.segment_max(offends, ids, num_groups) > 0

    return jnp.vectorize(by_group, signature="(n),(n)->(g)")(offends, sample.groups)
