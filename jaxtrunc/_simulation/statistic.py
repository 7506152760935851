"""The Kolmogorov-Smirnov and Anderson-Darling statistics, for observed and simulated samples alike.

Each is the largest or the sum of a term for each distinct value. The scan's distance has another
definition, and is in `_cutoff`.
"""

import functools
import math
import operator
from typing import Literal

import jax
import jax.numpy as jnp

from jaxtrunc._base.pytree import broadcast, common_shape
from jaxtrunc._data.sample import Sample
from jaxtrunc._data.terms import is_used
from jaxtrunc._distributions.core import Core
from jaxtrunc._distributions.counts import Counts
from jaxtrunc._fit.result import Fit, standardised
from jaxtrunc._fit.standardisation import Standardised
from jaxtrunc._numerics.elementary import log
from jaxtrunc._runtime.compiling import Work, compiled
from jaxtrunc._runtime.fusion import fused
from jaxtrunc._simulation.order_statistics import Ties
from jaxtrunc._simulation.replicates import axes_of_fit

Statistic = Literal["ks", "ad"]


def term(statistic: Statistic, dist: Core | Counts, ties: Ties, n: jax.Array) -> jax.Array:
    """Return what these ties add to the statistic of a sample of n, or zero if there are none."""
    if isinstance(dist, Counts):
        above, own = jnp.exp(dist.log_beyond(ties.value)), jnp.exp(dist.log_pmf(ties.value))
    else:
        ties = ties._replace(value=jnp.clip(ties.value, dist.lower, dist.upper))
        above, own = dist.mirrored().cdf(-ties.value), 0.0
    # `above` and `own` are the model's probabilities above the ties and at them. These are the
    # sample's shares of the same.
    share_above, own_share = ties.num_larger * (1 / n), ties.number * (1 / n)
    middle = share_above + own_share / 2
    if statistic == "ks":  # the gaps just after the ties and just before them
        gap = above - share_above
        found = jnp.maximum(jnp.abs(gap), jnp.abs(gap + (own - own_share)))
    elif isinstance(dist, Counts):  # the squared gap at the middle of the step, over its variance
        variance = (jnp.maximum(1 - above - own, 0) + own / 2) * (above + own / 2)
        found = ties.number * (above + own / 2 - middle) ** 2 / variance
    else:
        # A**2 is the sum of -(1 + 2 (p log F + (1 - p) log(1 - F))), where p is the sample's share
        # below the middle of the step. A value on a bound would make it infinite, so F is then 1 /
        # (2 n) from its end.
        tails = dist.cdf(ties.value), above
        log_below, log_above = (log(jnp.where(p == 0, 0.5 / n, p)) for p in tails)
        found = -ties.number * (1 + 2 * ((1 - middle) * log_below + middle * log_above))
    return jnp.where(ties.number > 0, found, 0)


def combined(statistic: Statistic, terms: jax.Array) -> jax.Array:
    """Return the statistic from its terms, which are on the last axis."""
    return terms.max(-1) if statistic == "ks" else terms.sum(-1)


def distribution_of(fit: Standardised) -> Core | Counts:
    """Return the fitted distribution of the counts, or for continuous data that of z."""
    return fit.distribution() if fit.problem.lattice is None else fit.counts()


def _work(fit: Fit, sample: Sample, statistic: Statistic) -> Work:
    return Work(math.prod(common_shape(sample)), num_calls=1)


@compiled("statistic", batch_axes=axes_of_fit, work=_work)
def observed_statistic(fit: Fit, sample: Sample, statistic: Statistic) -> jax.Array:
    """Return the statistic of each group's data, or NaN if its fit did not converge."""
    # The groups of one row of data go on a last axis, which has length one if there are no ids.
    has_ids = sample.groups is not None
    rows = fit.shape[:-1] if has_ids else fit.shape
    num_groups = (fit.shape or (1,))[-1] if has_ids else 1
    sample = broadcast(sample, (*rows, sample.values.shape[-1]))
    ids, ties = _distinct_values(sample, num_groups, fit.discrete)

    def of_each_value(leaf: jax.Array) -> jax.Array:
        leaf = leaf.reshape(*rows, num_groups)
        return jnp.take_along_axis(leaf, ids, -1, mode="clip") if has_ids else leaf

    in_z = standardised(fit)
    parts = distribution_of(in_z), in_z.units, in_z.n, fit.lower, fit.upper
    dist, units, n, lower, upper = jax.tree.map(of_each_value, parts)
    if not fit.discrete:
        x, z = ties.value, units.values_in_z(ties.value[..., None])[..., 0]
        # A value on a bound must stay on it, however its z rounds.
        ties = ties._replace(
            value=jnp.where(x <= lower, -jnp.inf, jnp.where(x >= upper, jnp.inf, z))
        )
    terms = term(statistic, dist, ties, n)
    if has_ids:
        by_id = jax.ops.segment_max if statistic == "ks" else jax.ops.segment_sum
        of_row = functools.partial(by_id, num_segments=num_groups)
        combine = jnp.vectorize(of_row, signature="(n),(n)->(g)")
        totals = combine(terms, ids).reshape(fit.shape)
    else:
        totals = combined(statistic, terms)
    return jnp.where(fit.converged, totals, jnp.nan)


def _distinct_values(sample: Sample, num_groups: int, is_discrete: bool) -> tuple[jax.Array, Ties]:
    """Sort each row by id and then by value, and return the ids with the `Ties`.

    Unused values come last, with the id `num_groups`. All arrays keep the sample's shape.
    """
    used, dtype = is_used(sample), sample.values.dtype
    own_ids = 0 if sample.groups is None else sample.groups.astype(jnp.int32)
    # The weights become unsigned integers, whose running sum may wrap around but never rounds.
    weights = jnp.where(used, 1 if sample.weights is None else jnp.round(sample.weights), 0)
    columns = (
        jnp.where(used, own_ids, num_groups),
        jnp.where(used, sample.values, 1),
        weights.astype(jax.dtypes.canonicalize_dtype(jnp.uint64)),
    )
    ids, x, weights = jax.lax.sort(fused(broadcast(columns)), num_keys=2, is_stable=False)
    running, last_axis = jnp.cumsum(weights, -1), x.ndim - 1

    def ends_run(*keys: jax.Array) -> jax.Array:
        """Return whether each place is the last of a run in which all the keys stay the same."""
        differs = functools.reduce(operator.or_, (key != jnp.roll(key, -1, -1) for key in keys))
        return differs.at[..., -1].set(True)

    def running_at_next(is_last: jax.Array) -> jax.Array:
        """Return the running weight at the end of the run that each place is in."""
        places = jnp.where(
            is_last, jax.lax.broadcasted_iota(jnp.int32, x.shape, last_axis), x.shape[-1]
        )
        return jnp.take_along_axis(running, jax.lax.cummin(places, last_axis, reverse=True), -1)

    of_group = running[..., -1:] if sample.groups is None else running_at_next(ends_run(ids))
    # Equal continuous values give the same statistic apart as together, but counts do not.
    if is_discrete:
        is_last = ends_run(ids, x)
        before, running = running - weights, running_at_next(is_last)
        weights = jnp.where(jnp.roll(is_last, 1, -1), running - before, 0)  # all on the first
    return ids, Ties(x, weights.astype(dtype), (of_group - running).astype(dtype))
