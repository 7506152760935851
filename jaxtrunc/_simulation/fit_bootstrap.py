"""The parametric and the resampling bootstrap of a `Fit`. The draws are values of its z."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxtrunc._base import broadcast, bundle, common_shape
from jaxtrunc._data import Array, Sample, Summary, summarize_sample
from jaxtrunc._fit import Fit, refit, standardised
from jaxtrunc._numerics import open_uniform
from jaxtrunc._runtime import (
    Work,
    compiled,
    fine_standard_length,
    fused,
    is_on_host,
    no_gradient,
    with_masked_padding,
)
from jaxtrunc._simulation.multinomial import multinomial
from jaxtrunc._simulation.order_statistics import cost_of_fold, folded_summaries
from jaxtrunc._simulation.refusals import (
    GivenData,
    fitted_sample,
    largest_of_converged,
    with_drawable_size,
)
from jaxtrunc._simulation.replicates import (
    Cost,
    ReplicateChunk,
    Simulation,
    axes_of_fit,
    axes_of_replicates,
    of_each_group,
    padded_num_groups,
)
from jaxtrunc._simulation.row_bootstrap import bootstrap_within_groups
from jaxtrunc._simulation.samples import (
    DRAWS_PER_PASS,
    Sampler,
    for_values,
    group_axes,
    random_indices,
    sizes_to_draw,
    summarize_draws,
)

_REMEDY = "Lower num_resamples, or resample a frequency table by passing data and weights=."
# A resample is drawn in passes of at most this many values.
_LONGEST_PASS = 512


def bootstrap_of_a_fit(fit: Fit, data: GivenData | None) -> Simulation:
    """Return the simulation that resamples the data, or without any, draws from the fit."""
    if data is not None and data.groups is not None:
        return bootstrap_within_groups(fit, data)
    fit = with_drawable_size(no_gradient(fit))
    if data is None:
        return drawn_from(fit)
    fit, sample = fitted_sample(fit, data)
    size = common_shape(sample)[-1]
    longer = with_masked_padding(no_gradient(sample), size, fine_standard_length(size), axis=-1)
    if sample.weights is None and sample.where is None:
        # Only the first n values are drawn from, so padding at the end needs no mask.
        longer = longer._replace(where=None)
    sample = of_each_group(_in_z, fit, longer)
    return _Resampled(fit, sample.values) if sample.weights is None else _Recounted(fit, sample)


def drawn_from(fit: Fit) -> Simulation:
    """Return the simulation that draws from each fitted distribution, and refits the samples."""
    return _DrawnCounts(fit) if fit.discrete else _Drawn(fit, Sampler.of(fit))


class _OfSummaries(Simulation):
    """A bootstrap that draws summaries, and refits them as the fit itself was."""

    def refit(self, samples: Summary) -> Fit:
        return refit(self.fit, samples)

    def _cost(self, draws: Any, values_held: int) -> Cost:
        """Return the cost of a replicate of the whole batch, from the figures for one group."""
        return Cost(
            draws, math.prod(self.fit.shape), values_held * padded_num_groups(self.fit), _REMEDY
        )


@bundle
class _Drawn(_OfSummaries):
    """Continuous samples from the fitted distribution."""

    fit: Fit
    sampler: Sampler

    def cost(self) -> Cost:
        return self._cost(largest_of_converged(self.fit.n, self.fit), DRAWS_PER_PASS)

    def draw(self, chunk: ReplicateChunk) -> Summary:
        return _draw(self.fit, self.sampler, chunk)


@bundle
class _DrawnCounts(_OfSummaries):
    """Samples of counts from the fitted distribution."""

    fit: Fit

    def cost(self) -> Cost:
        return cost_of_fold(self.fit, _REMEDY)

    def draw(self, chunk: ReplicateChunk) -> Summary:
        return folded_summaries(self.fit, chunk)


@bundle
class _Resampled(_OfSummaries):
    """Unweighted data, drawn with replacement.

    `values` are in z, in the shape (*fit.shape, length). Each group's n values in use come first.
    """

    fit: Fit
    values: Array

    def cost(self) -> Cost:
        return self._cost(largest_of_converged(self.fit.n, self.fit), _pass_length_for(self.values))

    def draw(self, chunk: ReplicateChunk) -> Summary:
        return _resample(self.fit, self.values, chunk)


@bundle
class _Recounted(_OfSummaries):
    """A frequency table gets a new count for each row, and so costs its rows whatever its total."""

    fit: Fit
    table: Sample

    def cost(self) -> Cost:
        num_rows = self.table.values.shape[-1]
        return self._cost(num_rows, num_rows)

    def draw(self, chunk: ReplicateChunk) -> Summary:
        return _recount(self.fit, self.table, chunk)


@compiled(batch_axes=axes_of_fit)
def _in_z(fit: Fit, sample: Sample) -> Sample:
    """Return each group's values in z, with no mask. Masked ones lose their weight, or go last."""
    sample = broadcast(sample, (*fit.shape, sample.values.shape[-1]))
    values, weights, where = sample.values, sample.weights, sample.where
    z = standardised(fit).units.values_in_z(jnp.asarray(values))
    if where is None:
        return Sample(z, weights)
    if weights is not None:
        return Sample(z, jnp.where(where, weights, 0))
    _, used_first = jax.lax.sort_key_val(~jnp.asarray(where), z)
    return Sample(used_first)


def in_data_units(fit: Fit, in_z: Summary) -> Summary:
    """Convert a summary of values in the fit's z to the data's units. Counts get whole extremes."""
    summary = standardised(fit).units.summary(in_z, fit.lower, fit.upper)
    if fit.discrete:
        extremes = {"minimum": jnp.round(summary.minimum), "maximum": jnp.round(summary.maximum)}
        summary = dataclasses.replace(summary, **extremes)
    return fused(summary)


def _work(fit: Fit, sampler: Sampler, chunk: ReplicateChunk) -> Work:
    # Only on the host can the samples' size be read without waiting for a device.
    longest = float(largest_of_converged(fit.n, fit)) if is_on_host(fit) else math.inf
    return chunk.work(DRAWS_PER_PASS * math.prod(fit.shape), max(longest / DRAWS_PER_PASS, 1))


@compiled(batch_axes=axes_of_replicates, work=_work)
def _draw(fit: Fit, sampler: Sampler, chunk: ReplicateChunk) -> Summary:
    def draw(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        return sampler.values(open_uniform(key, shape, fit.n.dtype, group_axes(shape)))

    return in_data_units(fit, summarize_draws(draw, chunk, sizes_to_draw(fit)))


def _pass_length_for(values: Array) -> int:
    """Return the length of equal passes that add up to a row of the data, so few draws are lost."""
    length = max(values.shape[-1], 1)
    return math.ceil(length / math.ceil(length / _LONGEST_PASS))


@compiled(batch_axes=axes_of_replicates)
def _resample(fit: Fit, values: Array, chunk: ReplicateChunk) -> Summary:
    n = sizes_to_draw(fit)

    def draw(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        places = random_indices(key, shape, for_values(n))
        return jnp.take_along_axis(values[None], places, -1, mode="clip")

    return in_data_units(fit, summarize_draws(draw, chunk, n, _pass_length_for(values)))


@compiled(batch_axes=axes_of_replicates)
def _recount(fit: Fit, table: Sample, chunk: ReplicateChunk) -> Summary:
    weights = jnp.where(fit.converged[..., None], jnp.asarray(table.weights), 0)
    counts = multinomial(chunk.key, sizes_to_draw(fit), weights, chunk.size)
    return in_data_units(fit, summarize_sample(Sample(table.values[None], counts), "normal"))
