"""Several sums, minima and maxima per group in one pass over the data.

A pass is a function `terms(sample, *per_group)` that gives one array per operation. `Rows` and
`Ragged` differ only in how they combine those arrays.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base.batching import split_rows
from jaxtrunc._base.reduction import Operation, reduce_axis
from jaxtrunc._data.sample import Sample

Terms = Callable[..., Sequence[jax.Array]]

# A running sum is no longer than this, which bounds float32's rounding error.
_BLOCK = 1024

_PLAIN = {"add": jnp.sum, "min": jnp.min, "max": jnp.max}


class Rows(NamedTuple):
    """Each row of the last axis is a group."""

    def spread(self, sample: Sample, per_group: jax.Array) -> jax.Array:
        """Each value's entry of `per_group`."""
        return per_group[..., None]

    def plain_sum(self, sample: Sample, term: jax.Array) -> jax.Array:
        """A sum that is linear to autodiff."""
        return term.sum(-1)

    def reduce(
        self, terms: Terms, operations: Sequence[Operation], sample: Sample, *per_group: jax.Array
    ) -> list[jax.Array]:
        """Combine the terms by group. Not differentiable."""
        if sample.values.shape[-1] <= 2 * _BLOCK:
            return reduce_axis(terms(sample, *(x[..., None] for x in per_group)), operations)
        rows = jax.tree.map(split_rows, sample)
        length = rows.values.shape[-1]
        blocks = math.ceil(length / _BLOCK)
        whole = length - length % blocks
        parts = [jax.tree.map(lambda x: x[..., :whole].reshape(*x.shape[:-1], blocks, -1), rows)]
        if whole < length:
            parts.append(jax.tree.map(lambda x: x[..., None, whole:], rows))
        per_block = [x[..., None, None, None] for x in per_group]
        partial = [reduce_axis(terms(part, *per_block), operations) for part in parts]
        # Plain reductions add in a tree, and across devices they gather nothing.
        return [
            _PLAIN[operation](jnp.concatenate(results, -1), axis=(-2, -1))
            for operation, *results in zip(operations, *partial, strict=True)
        ]
