"""Samples that are drawn in rising order, so that no test needs to sort them.

`sorted_draws` gives all the values at once, and needs a bound on their number. `fold_over_draws`
visits one distinct value at a time and stores none, so a sample of counts costs its distinct
values whatever its size. The same chunk gives the same samples again, so a second visit can
measure them against the refits from the first.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import broadcast, select
from jaxtrunc._data import Centring, GroupTotals, Powers, Summary, summary_of_totals
from jaxtrunc._distributions import Counts, Density, quantile
from jaxtrunc._fit import Fit, Standardised, standardised
from jaxtrunc._numerics import log, open_uniform
from jaxtrunc._runtime import blockwise, compiled, while_loop
from jaxtrunc._simulation.multinomial import binomial_quantile
from jaxtrunc._simulation.refusals import largest_of_converged
from jaxtrunc._simulation.replicates import (
    Cost,
    ReplicateChunk,
    axes_of_replicates,
    padded_num_groups,
)
from jaxtrunc._simulation.samples import Sampler, for_values, group_axes, sizes_to_draw

T = TypeVar("T")

# A step to the next distinct value costs about as much as this many continuous draws.
DRAWS_PER_STEP = 16


class Ties(NamedTuple):
    """Equal values of a sample.

    Attributes:
        value: A count, or a continuous value's z.
        number: How many there are. Zero stands for no value.
        num_larger: How many values of the sample come after them. Equal continuous values may be
            given one by one, as if each were larger than the last.
    """

    value: jax.Array
    number: jax.Array
    num_larger: jax.Array


class PartialSample(NamedTuple):
    """How far a sample has been drawn."""

    latest: Ties
    log_above: jax.Array  # the log of the probability of a larger value

    @classmethod
    def before(cls, n: Any) -> "PartialSample":
        """Return the state of samples of n values, before any has been drawn."""
        return cls(Ties(n * 0, n * 0, n), n * 0)

    @property
    def is_unfinished(self) -> jax.Array:
        return self.latest.num_larger > 0


def ranked(values: jax.Array, n: jax.Array) -> Ties:
    """Return each of the values, sorted along a last axis, as `Ties` of its own.

    Only the first n are in the sample. n has a last axis too, of length one.
    """
    rank = jax.lax.broadcasted_iota(jnp.int32, values.shape, values.ndim - 1)
    num_larger = n.astype(jnp.int32) - 1 - rank
    return Ties(values, (num_larger >= 0).astype(values.dtype), num_larger.astype(values.dtype))


def sorted_draws(fit: Fit, sampler: Sampler, chunk: ReplicateChunk, length: int) -> jax.Array:
    """Draw rising values of z in the shape (chunk.size, *fit.shape, length). The first n count.

    The running sums of n + 1 exponential spacings, over their total, are n sorted uniforms.
    """
    n = for_values(sizes_to_draw(fit))
    shape, eps = (chunk.size, *fit.shape, length + 1), float(jnp.finfo(n.dtype).eps)
    spacings = -log(open_uniform(chunk.key, shape, n.dtype, group_axes(shape)))
    is_needed = jax.lax.broadcasted_iota(jnp.int32, shape, len(shape) - 1) <= n.astype(jnp.int32)
    sums = jnp.cumsum(jnp.where(is_needed, spacings, 0), -1)
    below = jnp.clip(sums[..., :-1] * (1 / sums[..., -1:]), eps / 2, 1 - eps / 2)
    return sampler.values(below)


def distribution_to_draw(fit: Standardised) -> Density | Counts:
    """Return the distribution that `next_value` takes, with a first axis for the replicates."""
    found = fit.distribution().recentred() if fit.problem.lattice is None else fit.counts()
    return jax.tree.map(lambda leaf: leaf[None], found)


def next_value(dist: Density | Counts, drawn: PartialSample, key: jax.Array) -> PartialSample:
    """Draw the smallest of the values that remain, and how many of them equal it."""
    remaining, is_unfinished = drawn.latest.num_larger, drawn.is_unfinished
    shape = (2, *remaining.shape)  # (2, replicates, *batch)
    for_value, for_ties = open_uniform(key, shape, remaining.dtype, range(2, len(shape)))
    # The smallest of m values has the largest of m uniform tail probabilities, which is the m-th
    # root of one uniform. `level` is the log of that tail probability in the whole distribution.
    level = drawn.log_above + jnp.log(for_value) / jnp.where(is_unfinished, remaining, 1)
    below, above = select(is_unfinished, (-jnp.expm1(level), jnp.exp(level)), (0.5, 0.5))
    if isinstance(dist, Density):
        value = quantile(dist, below, above, "draw")
        new = PartialSample(Ties(value, jnp.ones_like(level), remaining - 1), level)
    else:
        new = _next_count(dist, drawn, level, below, above, for_ties)
    finished = drawn._replace(latest=drawn.latest._replace(number=jnp.zeros_like(level)))
    return select(is_unfinished, new, finished)


def _next_count(
    dist: Counts,
    drawn: PartialSample,
    level: jax.Array,
    below: jax.Array,
    above: jax.Array,
    for_ties: jax.Array,
) -> PartialSample:
    """Return the sample with the count at this quantile, and the ties that a uniform gives it.

    `below` and `above` are the probabilities on each side, and `level` is the log of `above`.
    """
    previous, remaining = drawn.latest.value, drawn.latest.num_larger
    # The search works in the smaller tail, whose probability has all its digits.
    is_left, precision = below < 0.5, jnp.finfo(level.dtype)
    log_tail = jnp.where(drawn.is_unfinished, jnp.where(is_left, jnp.log(below), level), jnp.nan)
    # Adding one would not change a count that is beyond the dtype's whole numbers.
    after_previous = jnp.maximum(previous + 1, previous * (1 + precision.eps))
    least = jnp.maximum(after_previous, dist.lattice.lower)
    k, beyond = dist.search_quantile(log_tail, dist.rough_quantile(below, above), is_left, least)
    up_to = jnp.minimum(jnp.exp(beyond) + jnp.exp(dist.log_pmf(k)), 1)
    log_above = jnp.minimum(jnp.where(is_left, jnp.log1p(-up_to), beyond), level)
    # Each other value is beyond the level, so it exceeds k with probability P(above k) / `above`.
    is_last = k >= jnp.minimum(dist.lattice.upper, precision.max)
    log_exceeds = jnp.where(is_last, -jnp.inf, log_above - level)
    num_equal, num_larger = _equal_and_larger(for_ties, jnp.maximum(remaining - 1, 0), log_exceeds)
    return PartialSample(Ties(k, num_equal + 1, num_larger), log_above)


def _equal_and_larger(
    u: jax.Array, others: jax.Array, log_exceeds: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return how many of the other values equal this count, and how many exceed it."""
    stays = -jnp.expm1(log_exceeds)
    fewer = binomial_quantile(u, others, jnp.minimum(stays, jnp.exp(log_exceeds)))
    return select(stays < 0.5, (fewer, others - fewer), (others - fewer, fewer))


class _DrawLoop(NamedTuple):
    num_steps: jax.Array
    drawn: PartialSample
    total: Any


def fold_over_draws(fit: Fit, chunk: ReplicateChunk, add: Callable[[T, Ties], T], total: T) -> T:
    """Draw `chunk.size` samples from each group, and `add` each distinct value to `total`.

    The values come in rising order, and the result's arrays have the shape (chunk.size,
    *fit.shape).
    """
    dist, key = distribution_to_draw(standardised(fit)), chunk.key

    def step(state: _DrawLoop) -> _DrawLoop:
        drawn = next_value(dist, state.drawn, jax.random.fold_in(key, state.num_steps))
        total = select(drawn.latest.number > 0, add(state.total, drawn.latest), state.total)
        return _DrawLoop(state.num_steps + 1, drawn, total)

    drawn, shape = PartialSample.before(sizes_to_draw(fit)[None]), (chunk.size, *fit.shape)
    start = _DrawLoop(jnp.int32(0), broadcast(drawn, shape), broadcast(total, shape))
    return while_loop(lambda state: state.drawn.is_unfinished.any(), step, start).total


@compiled(batch_axes=axes_of_replicates)
def folded_summaries(fit: Fit, chunk: ReplicateChunk) -> Summary:
    """Return the summaries of the samples that `fold_over_draws` visits, in the data's units."""
    in_z = standardised(fit)
    lattice = jax.tree.map(lambda leaf: leaf[None], in_z.problem.lattice)

    def add(totals: GroupTotals, ties: Ties) -> GroupTotals:
        z = ties.value if lattice is None else lattice.to_z(ties.value)
        sums = Powers._make(total + ties.number * z**k for k, total in enumerate(totals.sums, 1))
        # The values rise. The extremes of counts stay whole numbers, and do not pass through z.
        extremes = {"minimum": jnp.minimum(totals.minimum, ties.value), "maximum": ties.value}
        return totals._replace(n=totals.n + ties.number, sums=sums, **extremes)

    zero = jnp.zeros_like(in_z.n)[None]
    totals = fold_over_draws(fit, chunk, add, GroupTotals.empty(Centring(zero, zero + 1)))
    summary = in_z.units.summary(summary_of_totals(totals, "normal"), fit.lower, fit.upper)
    if lattice is None:
        return summary
    return dataclasses.replace(summary, minimum=totals.minimum, maximum=totals.maximum)


def cost_of_fold(fit: Fit, remedy: str) -> Cost:
    """Return the cost of one replicate that `fold_over_draws` draws."""
    draws, num_groups = largest_of_converged(_draws_of_fold(fit), fit), math.prod(fit.shape)
    return Cost(draws, num_groups, DRAWS_PER_STEP * padded_num_groups(fit), remedy)


@blockwise()
def _draws_of_fold(fit: Fit) -> jax.Array:
    """Return each group's time as `Cost.draws`, or inf if the dtype cannot count its steps."""
    steps = _most_distinct_counts(fit) if fit.discrete else fit.n
    return jnp.where(steps * float(np.finfo(steps.dtype).eps) < 1, steps * DRAWS_PER_STEP, jnp.inf)


def _most_distinct_counts(fit: Fit) -> jax.Array:
    """Return about the most distinct counts that a sample of each group will have.

    For any pair of quantiles, those are at most the integers between them and the values expected
    outside them. This takes the least such bound, over tails from 1/2 down by factors of four.
    """
    in_z = standardised(fit)
    tail = (0.5 * 4.0 ** -np.arange(20)).astype(in_z.n.dtype).reshape(-1, *(1,) * in_z.n.ndim)
    counts = jax.tree.map(lambda leaf: leaf[None], in_z.counts())
    between = counts.rough_quantile(1 - tail, tail) - counts.rough_quantile(tail, 1 - tail)
    return (between + 2 * tail * in_z.n[None]).min(0) + 1
