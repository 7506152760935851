"""The goodness-of-fit test of a `Fit`, by parametric bootstrap."""

import dataclasses
import functools
import math
import operator
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import Status, broadcast, bundle, common_shape, static
from jaxtrunc._data import Sample, Summary, default_float, is_used
from jaxtrunc._distributions import Counts, Density
from jaxtrunc._fit import Fit, Standardised, refit, standardised
from jaxtrunc._numerics import log
from jaxtrunc._runtime import (
    MeshAxes,
    Work,
    coarse_standard_length,
    compiled,
    fused,
    no_gradient,
    numpy_views,
    with_masked_padding,
)
from jaxtrunc._simulation.order_statistics import (
    Ties,
    cost_of_fold,
    fold_over_draws,
    folded_summaries,
    ranked,
    sorted_draws,
)
from jaxtrunc._simulation.refusals import GivenData, fitted_sample, refused, with_drawable_size
from jaxtrunc._simulation.replicates import (
    Cost,
    ReplicateChunk,
    Simulation,
    axes_of_fit,
    axes_of_replicates,
    of_each_group,
    padded_num_groups,
)
from jaxtrunc._simulation.samples import Sampler, for_values, sizes_to_draw
from jaxtrunc._solver import Newton

# ---- The Kolmogorov-Smirnov and Anderson-Darling statistics --------------------------------------
# Each is the largest or the sum of a term for each distinct value, for observed and simulated
# samples alike. The scan's distance has another definition, and is in `_cutoff`.

Statistic = Literal["ks", "ad"]


def term(statistic: Statistic, dist: Density | Counts, ties: Ties, n: jax.Array) -> jax.Array:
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


def distribution_of(fit: Standardised) -> Density | Counts:
    """Return the fitted distribution of the counts, or for continuous data that of z."""
    return fit.distribution() if fit.problem.lattice is None else fit.counts()


def _work_on_data(fit: Fit, sample: Sample, statistic: Statistic) -> Work:
    return Work(math.prod(common_shape(sample)), num_calls=1)


@compiled("statistic", batch_axes=axes_of_fit, work=_work_on_data)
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
    # The weights become unsigned integers, whose running sum never rounds. It may wrap around
    # between groups, which differences undo as long as each group's own total is in range.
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


# ---- The simulation ------------------------------------------------------------------------------

_REMEDY = "Lower num_simulations, test fewer groups at a time, or fit counts as discrete."


def goodness_of_a_fit(fit: Fit, data: GivenData, statistic: Statistic) -> Simulation:
    """Return the simulation of the test's null, which holds the data's own statistic."""
    fit, sample = fitted_sample(no_gradient(fit), data)
    message = "The weights are frequencies here, so they must be whole numbers."
    fit = refused(fit, _has_fractional_weights(sample), Status.BAD_WEIGHTS, message)
    # With x64 off, the data's statistic counts a group's weight in a uint32.
    fit = with_drawable_size(fit, largest=4e9 if default_float() == np.float32 else np.inf)
    size = common_shape(sample)[-1]
    length = coarse_standard_length(size)
    sample = with_masked_padding(no_gradient(sample), size, length, axis=-1)
    observed = of_each_group(observed_statistic, fit, sample, statistic)
    if fit.discrete or sample.weights is not None or sample.groups is not None:
        return _Folded(fit, observed, statistic)
    return _InMemory(fit, observed, Sampler.of(fit), size, length, statistic)


def _has_fractional_weights(sample: Sample) -> Any:
    if sample.weights is None:
        return np.False_
    weights, where = numpy_views((sample.weights, sample.where))
    with np.errstate(invalid="ignore"):
        is_fractional = weights % 1 > 0
    if where is None:
        return is_fractional.any()
    rank = max(weights.ndim, where.ndim)
    is_fractional, where = (x[(None,) * (rank - x.ndim)] for x in (is_fractional, where))
    return (is_fractional & where).any()


class _SortedSamples(NamedTuple):
    """Sorted samples of each group.

    Attributes:
        z: The values, in the z of the fit that they came from. Their shape is
            (replicates, *batch, length).
        mean: The mean of each sample in that z, of shape (replicates, *batch).
        summary: The summary of each sample, in the data's units.
        chunk: The replicates that they are.
    """

    z: jax.Array
    mean: jax.Array
    summary: Summary
    chunk: ReplicateChunk


@bundle
class _InMemory(Simulation):
    """Continuous samples that are no longer than the rows of the data, and so fit in memory."""

    fit: Fit
    observed: jax.Array
    sampler: Sampler
    row_length: int  # the length of the data's last axis
    padded_length: int = static()  # that length rounded up, so that nearby ones share a program
    statistic: Statistic = static()

    def cost(self) -> Cost:
        values_held = self.padded_length * padded_num_groups(self.fit)
        return Cost(self.row_length, math.prod(self.fit.shape), values_held, _REMEDY)

    def draw(self, chunk: ReplicateChunk) -> _SortedSamples:
        return _SortedSamples(*_draw_in_memory(self, chunk), chunk)

    def refit(self, samples: _SortedSamples) -> Fit:
        return refit(self.fit, samples.summary, solver=Newton())

    def measure(self, samples: _SortedSamples, refits: Fit) -> jax.Array:
        return _measure_in_memory(self, samples.chunk, samples.z, samples.mean, refits)


def _work(simulation: _InMemory, chunk: ReplicateChunk, *_: Any) -> Work:
    return chunk.work(simulation.cost().values_held)


def _axes(simulation: _InMemory, *_: Any) -> MeshAxes:
    return axes_of_replicates(simulation.fit)


@compiled(batch_axes=_axes, work=_work)
def _draw_in_memory(
    simulation: _InMemory, chunk: ReplicateChunk
) -> tuple[jax.Array, jax.Array, Summary]:
    """Return the arrays of `_SortedSamples`."""
    fit, n = simulation.fit, sizes_to_draw(simulation.fit)
    z = sorted_draws(fit, simulation.sampler, chunk, simulation.padded_length)
    is_used, divisor = ranked(z, for_values(n)).number, jnp.maximum(n, 1)[None]
    mean = (is_used * z).sum(-1) / divisor
    variance = (is_used * (z - mean[..., None]) ** 2).sum(-1) / divisor
    # Newton's method needs no higher moments, and draws need no check against the bounds.
    units, unknown = broadcast(standardised(fit).units, mean.shape), jnp.full_like(mean, jnp.nan)
    summary = dataclasses.replace(
        broadcast(fit.summary, mean.shape),
        n=jnp.broadcast_to(n, mean.shape),
        _origin=units.origin,
        _offset=units.offset + units.std * mean,
        _std=units.std * jnp.sqrt(variance),
        _skewness=unknown,
        _kurtosis=unknown,
        minimum=jnp.full_like(mean, jnp.inf),
        maximum=jnp.full_like(mean, -jnp.inf),
    )
    return z, mean, fused(summary)


@compiled(batch_axes=_axes, work=_work)
def _measure_in_memory(
    simulation: _InMemory, chunk: ReplicateChunk, z: jax.Array, mean: jax.Array, refits: Fit
) -> jax.Array:
    """Return each sample's statistic against its refit, or NaN if that failed.

    The chunk only states the size of the work.
    """
    parent, own = broadcast(standardised(simulation.fit), mean.shape), standardised(refits)
    # Each replicate's distribution is put in the z of the fit, so the values need no conversion.
    dist = parent.distribution().replace(
        origin=mean, inverse_scale=parent.units.std / own.units.std, alpha=own.alpha, psi=own.psi
    )
    dist, n = jax.tree.map(lambda x: x[..., None], dist), for_values(sizes_to_draw(simulation.fit))
    terms = term(simulation.statistic, dist, ranked(z, n), n)
    return jnp.where(refits.converged, combined(simulation.statistic, terms), jnp.nan)


class _RedrawableSamples(NamedTuple):
    summary: Summary
    chunk: ReplicateChunk  # which draws the same samples again


@bundle
class _Folded(Simulation):
    """Samples of any size, which are drawn once to be refitted and again to be measured."""

    fit: Fit
    observed: jax.Array
    statistic: Statistic = static()

    def cost(self) -> Cost:
        return cost_of_fold(self.fit, _REMEDY)

    def draw(self, chunk: ReplicateChunk) -> _RedrawableSamples:
        return _RedrawableSamples(folded_summaries(self.fit, chunk), chunk)

    def refit(self, samples: _RedrawableSamples) -> Fit:
        return refit(self.fit, samples.summary, solver=Newton())

    def measure(self, samples: _RedrawableSamples, refits: Fit) -> jax.Array:
        return _measure_folded(self.fit, refits, samples.chunk, self.statistic)


@compiled("statistic", batch_axes=axes_of_replicates)
def _measure_folded(
    fit: Fit, refits: Fit, chunk: ReplicateChunk, statistic: Statistic
) -> jax.Array:
    """Draw the chunk's samples again, and return the statistic of each against its refit."""
    own, parent = standardised(refits), broadcast(standardised(fit).units, refits.shape)
    dist, units = distribution_of(own), own.units
    shift = (parent.origin - units.origin) + (parent.offset - units.offset)

    def add(total: jax.Array, ties: Ties) -> jax.Array:
        if not fit.discrete:  # from the z of the fit to that of the refit
            ties = ties._replace(value=(shift + parent.std * ties.value) / units.std)
        return combined(statistic, jnp.stack([total, term(statistic, dist, ties, own.n)], -1))

    found = fold_over_draws(fit, chunk, add, jnp.zeros_like(own.n))
    return jnp.where(refits.converged, found, jnp.nan)
