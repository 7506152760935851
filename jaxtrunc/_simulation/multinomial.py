"""Random counts whose cost does not depend on their total."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from jaxtrunc._base import select
from jaxtrunc._numerics import open_uniform
from jaxtrunc._runtime import fori_loop, while_loop

# Below this mean a binomial's probabilities are added up one by one.
_SMALL_MEAN = 24.0


class _CdfSum(NamedTuple):
    """A binomial's probabilities, added up from zero."""

    number: jax.Array  # the latest count that was added
    term: jax.Array  # its probability
    rest: jax.Array  # u less the sum so far
    is_short: jax.Array  # whether the sum has yet to reach u


def binomial_quantile(u: jax.Array, n: jax.Array, p: jax.Array) -> jax.Array:
    """Return the smallest count whose binomial cdf reaches u, for n trials with p <= 1/2.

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

    first = jnp.exp(n * jnp.log1p(-p))
    state = _CdfSum(jnp.zeros_like(u), first, u - first, is_small & (u > first))
    searched = while_loop(lambda state: state.is_short.any(), add_term, state).number

    # A larger mean takes the Cornish-Fisher expansion of the incomplete beta function's inverse, up
    # to its term in 1 / sd.
    w, sd = ndtri(u), jnp.sqrt(jnp.maximum(mean * q, 1))
    skew = (2 + 2 * p + (q - p) * w**2) / 6
    tails = w * (14 * p * q - 2 - (1 + 2 * p * q) * w**2) / (72 * sd)
    return jnp.clip(jnp.where(is_small, searched, jnp.floor(mean + (sd * w + skew + tails))), 0, n)


def multinomial(key: jax.Array, total: jax.Array, weights: jax.Array, size: int) -> jax.Array:
    """Return `size` multinomial draws of `total`, in the shape (size, *weights.shape).

    The chances are proportional to the weights along their last axis.
    """
    total = jnp.broadcast_to(total, (size, *weights.shape[:-1]))
    on_cpu, elsewhere = (
        functools.partial(way, range(1, total.ndim)) for way in (_in_two_levels, _by_halves)
    )
    return jax.lax.platform_dependent(key, total, weights, cpu=on_cpu, default=elsewhere)


def _by_halves(
    group_axes: range, key: jax.Array, total: jax.Array, weights: jax.Array
) -> jax.Array:
    """Split the counts down a binary tree, a whole level at a time.

    That draws more binomials than `_in_two_levels`, but takes only one step for each doubling of
    the weights, which suits an accelerator.
    """
    *batch, length = weights.shape
    depth = max((length - 1).bit_length(), 1)
    half = 2 ** (depth - 1)
    # In this heap the root is node 1, and node i has the children 2 i and 2 i + 1.
    levels = [jnp.pad(weights, [(0, 0)] * len(batch) + [(0, 2 * half - length)])]
    for _ in range(depth):
        levels.append(levels[-1].reshape(*batch, -1, 2).sum(-1))
    heap = jnp.concatenate([levels[-1], *levels[::-1]], -1)[None]

    def split_level(level: jax.Array, counts: jax.Array) -> jax.Array:
        """The level's nodes come first among the counts, and the rest are zero."""
        children = jax.lax.dynamic_slice_in_dim(heap, 2 << level, 2 * half, -1)
        left, right, parents = children[..., ::2], children[..., 1::2], counts[..., :half]
        shares = _binomial_shares(group_axes, jax.random.fold_in(key, level), parents, left, right)
        return jnp.stack(shares, -1).reshape(counts.shape)

    counts = jnp.pad(total[..., None], [(0, 0)] * total.ndim + [(0, 2 * half - 1)])
    return fori_loop(0, depth, split_level, counts)[..., :length]


def _binomial_shares(
    group_axes: range, key: jax.Array, total: jax.Array, weight: jax.Array, other: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Split `total` at random between two places with these weights, and return both counts."""
    smaller = jnp.minimum(weight, other)
    u = open_uniform(key, total.shape, total.dtype, group_axes)
    count = binomial_quantile(u, total, smaller / jnp.where(smaller > 0, weight + other, 1))
    return select(weight < other, (count, total - count), (total - count, count))


def _in_two_levels(
    group_axes: range, key: jax.Array, total: jax.Array, weights: jax.Array
) -> jax.Array:
    """Split the counts among sections of the weights, and then within each section.

    There are about as many sections as each has weights, so each loop is short and its steps wide.
    """
    *batch, length = weights.shape
    width = math.isqrt(max(length - 1, 0)) + 1
    sections = jnp.pad(weights, [(0, 0)] * len(batch) + [(0, -length % width)])
    sections = sections.reshape(1, *batch, -1, width)
    outer, inner = jax.random.split(key)
    totals = _in_sequence(group_axes, outer, total, sections.sum(-1))
    return _in_sequence(group_axes, inner, totals, sections).reshape(*total.shape, -1)[..., :length]


def _in_sequence(
    group_axes: range, key: jax.Array, total: jax.Array, weights: jax.Array
) -> jax.Array:
    """Return a count for each weight, which in turn takes a binomial share of what is left."""
    weights = jnp.moveaxis(weights, -1, 0)

    def add(later: jax.Array, weight: jax.Array) -> tuple[jax.Array, jax.Array]:
        return later + weight, later

    def take(left: jax.Array, place: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        key, weight, later = place
        own, rest = _binomial_shares(group_axes, key, left, weight, later)
        return rest, own

    _, later = jax.lax.scan(add, jnp.zeros_like(weights[0]), weights, reverse=True)
    _, counts = jax.lax.scan(take, total, (jax.random.split(key, len(weights)), weights, later))
    return jnp.moveaxis(counts, 0, -1)
