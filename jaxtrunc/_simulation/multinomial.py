"""Random counts whose cost does not depend on their total."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jaxtrunc._base import select
from jaxtrunc._numerics import open_uniform
from jaxtrunc._runtime import fori_loop, while_loop

# Below this mean a binomial's probabilities are added up one by one.
_SMALL_MEAN = 24.0
# A long multinomial splits its nodes in this many steps or up to twice as many, after a few for the
# top of its tree. Fewer would waste more work at the top, and more would slow an accelerator.
_FEWEST_STEPS = 32


class _CdfSum(NamedTuple):
    """A binomial's probabilities, added up from zero."""

    number: jax.Array  # the latest count that was added
    term: jax.Array  # its probability
    rest: jax.Array  # u less the sum so far
    is_short: jax.Array  # whether the sum has yet to reach u


def binomial_quantile(u: jax.Array, n: jax.Array, p: jax.Array) -> jax.Array:
    """Return the smallest count whose binomial cdf reaches u, for n trials with p <= 1/2.

    From a mean of `_SMALL_MEAN` on it is approximate, and is off by one for up to 0.1% of u.

    `jax.random.binomial` is not used, since in float32 it is wrong for large n.
    """
    u, n, p = jnp.broadcast_arrays(u, n, p)
    mean, q = n * p, 1 - p
    is_small = mean < _SMALL_MEAN

    def add_term(state: _CdfSum) -> _CdfSum:
        count, term, rest, is_short = state
        term *= (n - count) / (count + 1) * (p / q)
        # Rounding can leave the sum short of u for ever, so stop where the terms are negligible.
        goes_on = (rest > term) & ((count < mean) | (term > jnp.finfo(u.dtype).eps / 8))
        return _CdfSum(jnp.where(is_short, count + 1, count), term, rest - term, is_short & goes_on)

    # A larger mean takes the Cornish-Fisher expansion of the incomplete beta function's inverse, up
    # to its term in 1 / sd.
    w, sd = ndtri(u), jnp.sqrt(jnp.maximum(mean * q, 1))
    skew = (2 + 2 * p + (q - p) * w**2) / 6
    tails = w * (14 * p * q - 2 - (1 + 2 * p * q) * w**2) / (72 * sd)
    # The loop leaves a large mean's count as it starts, and makes XLA compute it only once.
    start = jnp.where(is_small, 0, jnp.floor(mean + (sd * w + skew + tails)))
    first = jnp.exp(n * jnp.log1p(-p))
    state = _CdfSum(start, first, u - first, is_small & (u > first))
    return jnp.clip(while_loop(lambda state: state.is_short.any(), add_term, state).number, 0, n)


def multinomial(key: jax.Array, total: jax.Array, weights: jax.Array, size: int) -> jax.Array:
    """Return `size` multinomial draws of `total`, in the shape (size, *weights.shape).

    The chances are proportional to the weights along their last axis. Those are the leaves of a
    binary tree, down which each node splits its count between its children by a binomial. The
    counts sum to `total` exactly while it is below 1 / eps.
    """
    *batch, length = weights.shape
    # The tree is a heap on the first axis: node i has the children 2 i and 2 i + 1, and the root is
    # node 1. A step splits `width` consecutive nodes. Near the root that is more than a level, and
    # the nodes beyond the level are split again once their own counts are known. For 300 weights
    # the width is 8, the steps start at the nodes 1, 2, 4, 8, 16, 24, ... 296, and the leaves at
    # 304.
    width = 2 ** max((length // _FEWEST_STEPS).bit_length() - 1, 0)
    first_leaf = max(math.ceil(length / width), 2) * width
    levels = [2**k for k in range(width.bit_length() - 1)]
    starts = np.array([*levels, *range(width, first_leaf, width)], np.int32)

    def children(heap: jax.Array, start: jax.Array) -> tuple[jax.Array, jax.Array]:
        pairs = jax.lax.dynamic_slice_in_dim(heap, 2 * start, 2 * width)
        return pairs[::2], pairs[1::2]

    def add_up(step: jax.Array, heap: jax.Array) -> jax.Array:
        start = jnp.asarray(starts[::-1])[step]
        return jax.lax.dynamic_update_slice_in_dim(heap, jnp.add(*children(heap, start)), start, 0)

    def split(step: jax.Array, counts: jax.Array) -> jax.Array:
        start = jnp.asarray(starts)[step]
        parents = jax.lax.dynamic_slice_in_dim(counts, start, width)
        key_of_step, groups = jax.random.fold_in(key, step), range(2, parents.ndim)
        u = open_uniform(key_of_step, parents.shape, parents.dtype, groups)
        shares = _binomial_shares(u, parents, *children(heap[:, None], start))
        pairs = jnp.stack(shares, 1).reshape(2 * width, size, *batch)
        return jax.lax.dynamic_update_slice_in_dim(counts, pairs, 2 * start, 0)

    def as_heap(nodes: jax.Array, first: int) -> jax.Array:
        widths = [(first, 2 * first_leaf - first - len(nodes))] + [(0, 0)] * (nodes.ndim - 1)
        return jnp.pad(nodes, widths)

    heap = fori_loop(0, starts.size, add_up, as_heap(jnp.moveaxis(weights, -1, 0), first_leaf))
    root = jnp.broadcast_to(total, (1, size, *batch))
    counts = fori_loop(0, starts.size, split, as_heap(root, 1))
    return jnp.moveaxis(counts[first_leaf : first_leaf + length], 0, -1)


def multinomial_by_group(
    key: jax.Array,
    totals: jax.Array,
    weights: jax.Array,
    ranks: jax.Array,
    sizes: jax.Array,
    size: int,
) -> jax.Array:
    """Return what `multinomial` does for groups of any lengths, in the shape (places, size).

    The groups lie side by side in the vector `weights`. `ranks` numbers each place within its
    group, and `totals` and `sizes` give its group's total and length. A node of a group's tree is
    held in the place of its first leaf, so on level k its second child is 2**k places further on.
    Every level costs a binomial for every place, though one without a node has a count of zero.
    """
    num_levels = 32 - jax.lax.clz(jnp.maximum(sizes.max() - 1, 0))

    def of_second_child(sums: jax.Array, level: jax.Array) -> jax.Array:
        return jnp.where(ranks + (1 << level) < sizes, jnp.roll(sums, -(1 << level)), 0)

    def add_up(level: jax.Array, sums: jax.Array) -> jax.Array:
        return sums.at[level + 1].set(sums[level] + of_second_child(sums[level], level))

    def split(step: jax.Array, counts: jax.Array) -> jax.Array:
        level = num_levels - 1 - step
        u = open_uniform(jax.random.fold_in(key, level), counts.shape, counts.dtype)
        children = sums[level][:, None], of_second_child(sums[level], level)[:, None]
        kept, passed = _binomial_shares(u, counts, *children)
        return kept + jnp.roll(passed, 1 << level, 0)

    leaves = jnp.where(ranks < sizes, weights, 0)
    levels = jnp.broadcast_to(leaves, (weights.size.bit_length() + 1, weights.size))
    sums = fori_loop(np.int32(0), num_levels, add_up, levels)
    roots = jnp.broadcast_to(
        jnp.where((ranks == 0) & (sizes > 0), totals, 0)[:, None], (weights.size, size)
    )
    return fori_loop(np.int32(0), num_levels, split, roots)


def _binomial_shares(
    u: jax.Array, total: jax.Array, weight: jax.Array, other: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Split `total` in two with chances in proportion to these weights, given uniform numbers."""
    smaller = jnp.minimum(weight, other)
    count = binomial_quantile(u, total, smaller / jnp.where(smaller > 0, weight + other, 1))
    return select(weight < other, (count, total - count), (total - count, count))
