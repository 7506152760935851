"""Goodness-of-fit statistics of data with ties, weights or group ids, by their distinct values."""

import math
from typing import Literal

import jax
import jax.numpy as jnp

from jaxtrunc._base.pytree import broadcast
from jaxtrunc._data.sample import Sample
from jaxtrunc._data.terms import is_used
from jaxtrunc._distributions.core import Core
from jaxtrunc._distributions.counts import Counts
from jaxtrunc._fit.result import Fit, standardised
from jaxtrunc._fit.standardised import Standardised
from jaxtrunc._runtime.compiling import compiled
from jaxtrunc._simulation.order_statistics import Row, sweep
from jaxtrunc._simulation.replicates import Chunk, axes_of_fit, axes_of_replicates

Statistic = Literal["ks", "ad"]


def _distribution(fit: Standardised) -> Core | Counts:
    return fit.distribution() if fit.problem.lattice is None else fit.counts()


def _term(
    statistic: Statistic,
    dist: Core | Counts,
    value: jax.Array,
    larger: jax.Array,
    count: jax.Array,
    n: jax.Array,
) -> jax.Array:
    """For `count` ties at a count or a z, with `larger` of the n values above them."""
    if isinstance(dist, Counts):
        above, own = jnp.exp(dist.log_beyond(value)), jnp.exp(dist.log_pmf(value))
        below = jnp.maximum(1 - above - own, 0)
    else:
        value, log_total = jnp.clip(value, dist.lower, dist.upper), dist.log_total()
        below, above = (
            dist.mass(*x).over(log_total) for x in ((dist.lower, value), (value, dist.upper))
        )
        own = jnp.zeros_like(above)
    if statistic == "ks":
        return jnp.maximum(jnp.abs(above - larger / n), jnp.abs(above + own - (larger + count) / n))
    middle = larger + count / 2
    if isinstance(dist, Counts):
        return count * (above + own / 2 - middle / n) ** 2 / ((below + own / 2) * (above + own / 2))
    below, above = (jnp.log(jnp.where(p == 0, 0.5 / n, p)) for p in (below, above))
    return -count * (1 + 2 * ((n - middle) * below + middle * above) / n)


@compiled("statistic", batch_axes=axes_of_fit)
def observe_cells(fit: Fit, sample: Sample, statistic: Statistic) -> jax.Array:
    """The statistic of each group. The rows of all the groups are sorted together."""
    in_z, size = standardised(fit), math.prod(fit.shape)
    batch = fit.shape if sample.groups is None else fit.shape[:-1]
    sample = broadcast(sample, (*batch, sample.values.shape[-1]))
    ids = jnp.arange(math.prod(batch), dtype=jnp.int32).reshape(*batch, 1)
    if sample.groups is not None:
        ids = ids * fit.shape[-1] + sample.groups.astype(jnp.int32)
    used = is_used(sample)
    # Whole numbers, whose running sum may wrap around but never rounds.
    weights = jnp.where(used, 1 if sample.weights is None else jnp.round(sample.weights), 0)
    columns = (
        jnp.where(used, ids, size),
        jnp.where(used, sample.values, 1),
        weights.astype(jax.dtypes.canonicalize_dtype(jnp.uint64)),
    )
    ids, x, weights = jax.lax.sort([jnp.ravel(column) for column in columns], num_keys=2)
    index, total = jnp.arange(x.size, dtype=jnp.int32), jnp.cumsum(weights)

    def total_to_end_of_run(differs: jax.Array) -> tuple[jax.Array, jax.Array]:
        is_last = jnp.append(differs, True)
        return is_last, total[jax.lax.cummin(jnp.where(is_last, index, x.size), reverse=True)]

    _, in_group = total_to_end_of_run(ids[1:] != ids[:-1])
    is_last, in_cell = total_to_end_of_run((ids[1:] != ids[:-1]) | (x[1:] != x[:-1]))
    is_first = jnp.roll(is_last, 1)  # of its cell, and the only row that counts
    larger, count = (
        (in_group - in_cell).astype(x.dtype),
        (in_cell - total + weights).astype(x.dtype),
    )
    parts = _distribution(in_z), in_z.units, in_z.n, fit.lower, fit.upper
    dist, units, n, lower, upper = jax.tree.map(lambda a: a.ravel().at[ids].get(mode="clip"), parts)
    if not fit.discrete:  # a value on a bound must stay on it, however its z rounds
        z = units.values_in_z(x[:, None])[:, 0]
        x = jnp.where(x <= lower, -jnp.inf, jnp.where(x >= upper, jnp.inf, z))
    terms = jnp.where(is_first, _term(statistic, dist, x, larger, count, n), 0)
    combine = jax.ops.segment_max if statistic == "ks" else jax.ops.segment_sum
    return jnp.where(fit.converged, combine(terms, ids, size).reshape(fit.shape), jnp.nan)


@compiled("statistic", batch_axes=axes_of_replicates)
def sweep_cells(fit: Fit, refits: Fit, chunk: Chunk, statistic: Statistic) -> jax.Array:
    """The statistic of each sample of a sweep, against its own refit."""
    parent, own = standardised(fit), standardised(refits)
    dist, units = _distribution(own), broadcast(parent.units, refits.shape)
    shift = (units.origin - own.units.origin) + (units.offset - own.units.offset)

    def add(total: jax.Array, row: Row) -> jax.Array:
        value = row.value if fit.discrete else (shift + units.std * row.value) / own.units.std
        term = _term(statistic, dist, value, row.remaining, row.ties, own.n)
        return jnp.maximum(total, term) if statistic == "ks" else total + term

    return sweep(parent, chunk, add, jnp.zeros_like(own.n))
