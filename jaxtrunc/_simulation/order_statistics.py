"""Draw samples in rising order, one distinct value at a time.

Nothing is stored, and a sample of counts costs its distinct values, whatever its size. The same key
gives the same samples again, so a second sweep can judge them by what the first one found.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.pytree import broadcast, select
from jaxtrunc._data.summary import Summary, central_moments
from jaxtrunc._data.terms import Powers
from jaxtrunc._distributions.core import Core
from jaxtrunc._distributions.counts import Counts
from jaxtrunc._distributions.quantile import open_uniform, quantile
from jaxtrunc._fit.result import Fit, standardised
from jaxtrunc._fit.standardised import Standardised
from jaxtrunc._runtime.blocks import blockwise
from jaxtrunc._runtime.compiling import compiled
from jaxtrunc._runtime.control_flow import while_loop
from jaxtrunc._simulation.guards import largest_of_converged
from jaxtrunc._simulation.multinomial import binomial_quantile
from jaxtrunc._simulation.replicates import Chunk, axes_of_replicates

T = TypeVar("T")

# A step costs about as much as this many plain draws.
DRAWS_PER_STEP = 16


class Row(NamedTuple):
    """The latest value of each sample: a count, or a continuous value's z."""

    value: jax.Array
    ties: jax.Array  # zero once the sample is complete
    remaining: jax.Array
    log_above: jax.Array  # the log of the probability of a larger value

    @classmethod
    def before(cls, n: Any) -> "Row":
        return cls(n * 0, n * 0, n, n * 0)


def source(fit: Standardised) -> Core | Counts:
    """What `next_row` draws from, with a first axis for the replicates."""
    found = fit.distribution().recentred() if fit.problem.lattice is None else fit.counts()
    return jax.tree.map(lambda leaf: leaf[None], found)


def next_row(dist: Core | Counts, row: Row, key: jax.Array) -> Row:
    """The smallest of the values that remain, and how many of them equal it."""
    is_open = row.remaining > 0
    u = open_uniform(key, (2, *is_open.shape), row.value.dtype)
    level = row.log_above + jnp.log(u[0]) / jnp.where(is_open, row.remaining, 1)
    below, above = select(is_open, (-jnp.expm1(level), jnp.exp(level)), (0.5, 0.5))
    if isinstance(dist, Core):
        new = Row(
            quantile(dist, below, above, "draw"), jnp.ones_like(level), row.remaining - 1, level
        )
    else:
        is_left, eps = below < 0.5, jnp.finfo(level.dtype).eps
        log_tail = jnp.where(is_open, jnp.where(is_left, jnp.log(below), level), jnp.nan)
        least = jnp.maximum(jnp.maximum(row.value + 1, row.value * (1 + eps)), dist.lattice.lower)
        k, beyond = dist.search(log_tail, dist.guess(below, above), is_left, least)
        up_to = jnp.minimum(jnp.exp(beyond) + jnp.exp(dist.log_pmf(k)), 1)
        log_above = jnp.minimum(jnp.where(is_left, jnp.log1p(-up_to), beyond), level)
        is_last = k >= jnp.minimum(dist.lattice.upper, jnp.finfo(k.dtype).max)
        change = jnp.where(is_last, -jnp.inf, log_above - level)
        others, stays = jnp.maximum(row.remaining - 1, 0), -jnp.expm1(change)
        fewer = binomial_quantile(u[1], others, jnp.minimum(stays, jnp.exp(change)))
        ties, rest = select(stays < 0.5, (fewer, others - fewer), (others - fewer, fewer))
        new = Row(k, ties + 1, rest, log_above)
    return select(is_open, new, row._replace(ties=jnp.zeros_like(level)))


def sweep(fit: Standardised, chunk: Chunk, add: Callable[[T, Row], T], total: T) -> T:
    """Add up the rows of `chunk.size` samples of n from each usable group."""
    dist, key = source(fit), chunk.key

    def step(state: tuple[jax.Array, Row, T]) -> tuple[jax.Array, Row, T]:
        index, row, total = state
        row = next_row(dist, row, jax.random.fold_in(key, index))
        return index + 1, row, select(row.ties > 0, add(total, row), total)

    n = jnp.where(fit.is_usable, jnp.round(fit.n), 0)
    start = broadcast((Row.before(n[None]), total), (chunk.size, *n.shape))
    return while_loop(lambda x: (x[1].remaining > 0).any(), step, (jnp.int32(0), *start))[2]


@compiled(batch_axes=axes_of_replicates)
def sweep_summaries(fit: Fit, chunk: Chunk) -> Summary:
    """Of samples from the fit, on a new first axis."""
    in_z, lattice = standardised(fit), None
    if in_z.problem.lattice is not None:
        lattice = jax.tree.map(lambda leaf: leaf[None], in_z.problem.lattice)

    def add(total: list[jax.Array], row: Row) -> list[jax.Array]:
        z = row.value if lattice is None else lattice.to_z(row.value)
        sums = (total[k] + row.ties * z**k for k in range(5))
        return [*sums, jnp.minimum(total[5], row.value), row.value]

    zero = jnp.zeros_like(in_z.n)[None]
    n, *sums, smallest, largest = sweep(
        in_z, chunk, add, [*[zero] * 5, zero + jnp.inf, zero - jnp.inf]
    )
    means = Powers._make(x / jnp.maximum(n, 1) for x in sums)
    offset, *shape = central_moments(means, jnp.ones_like(n))
    shape = [jnp.where(smallest < largest, x, 0) for x in shape]
    faults = [jnp.zeros_like(n, jnp.int32)] * 3
    summary = Summary(n, jnp.zeros_like(n), offset, *shape, smallest, largest, *faults, "normal")  # pyright: ignore
    summary = in_z.units.summary(summary, fit.lower, fit.upper)
    return (
        summary
        if lattice is None
        else dataclasses.replace(summary, minimum=smallest, maximum=largest)
    )


def sweep_size(fit: Fit) -> jax.Array:
    """The cost of the longest sample, in plain draws."""
    return largest_of_converged(_sweep_costs(fit), fit)


@blockwise()
def _sweep_costs(fit: Fit) -> jax.Array:
    steps = _distinct_values(fit) if fit.discrete else fit.n
    # Counting down by one must change the count.
    return jnp.where(steps * float(np.finfo(steps.dtype).eps) < 1, steps * DRAWS_PER_STEP, jnp.inf)


def _distinct_values(fit: Fit) -> jax.Array:
    """At most the integers between two quantiles, and the values outside them."""
    in_z = standardised(fit)
    tail = (0.5 * 4.0 ** -np.arange(20)).astype(in_z.n.dtype).reshape(-1, *(1,) * in_z.n.ndim)
    counts = jax.tree.map(lambda leaf: leaf[None], in_z.counts())
    between = counts.guess(1 - tail, tail) - counts.guess(tail, 1 - tail)
    return (between + 2 * tail * in_z.n[None]).min(0) + 1
