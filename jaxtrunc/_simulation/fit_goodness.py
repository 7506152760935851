"""The goodness-of-fit test of a `Fit`, by parametric bootstrap."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.pytree import broadcast, bundle, common_shape, select, static
from jaxtrunc._base.status import Status, is_converged
from jaxtrunc._data.sample import Sample
from jaxtrunc._data.summary import Summary
from jaxtrunc._distributions.core import Core
from jaxtrunc._fit.estimate import refit
from jaxtrunc._fit.result import Fit, standardised
from jaxtrunc._runtime.compiling import Effort, compiled
from jaxtrunc._runtime.derivatives import no_gradient
from jaxtrunc._runtime.padding import close_standard_length, with_masked_padding
from jaxtrunc._runtime.placement import numpy_views
from jaxtrunc._simulation.fitted_data import Data, fitted_sample
from jaxtrunc._simulation.order_statistics import (
    Ties,
    cost_of_fold,
    fold_over_draws,
    folded_summaries,
    ranked,
    sorted_draws,
)
from jaxtrunc._simulation.refusals import refused
from jaxtrunc._simulation.replicates import (
    VALUES_PER_CHUNK,
    Chunk,
    Cost,
    Simulation,
    axes_of_replicates,
)
from jaxtrunc._simulation.samples import Sampler, for_values, sizes_to_draw
from jaxtrunc._simulation.statistic import (
    Statistic,
    combined,
    distribution_of,
    observed_statistic,
    term,
)
from jaxtrunc._solver.problem import Constraint, Problem, in_std_units
from jaxtrunc._solver.rules import Newton
from jaxtrunc._solver.solution import find_solution

_REMEDY = "Lower num_simulations, test fewer groups at a time, or fit counts as discrete."


def goodness_of_a_fit(fit: Fit, data: Data, statistic: Statistic) -> Simulation:
    remedy = "Pass the same data, weights=, where= and groups=."
    fit, sample = fitted_sample(no_gradient(fit), data, remedy)
    message = "The weights are frequencies here, so they must be whole numbers."
    fit = refused(fit, _has_fractional_weights(sample), Status.BAD_WEIGHTS, message)
    size = common_shape(sample)[-1]
    length = close_standard_length(size)
    sample = with_masked_padding(no_gradient(sample), size, length, axis=-1)
    observed = observed_statistic(fit, sample, statistic)
    if fit.discrete or sample.weights is not None or sample.groups is not None:
        return _Folded(fit, observed, statistic)
    return _Stored(fit, observed, Sampler.of(fit), size, length, statistic)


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


class _Refits(NamedTuple):
    """Each replicate's own distribution, for values in the z of the fit that they came from."""

    dist: Core
    converged: jax.Array


@bundle
class _Stored(Simulation):
    """Continuous samples that are no longer than the rows of the data, and so fit in memory.

    They never leave the fit's z, so the three steps make one short program.
    """

    fit: Fit
    observed: jax.Array
    sampler: Sampler
    row_length: int  # that of the data
    padded_length: int = static()  # which nearby lengths share
    statistic: Statistic = static()

    def cost(self) -> Cost:
        num_groups = math.prod(self.fit.shape)
        return Cost(self.row_length, num_groups, self.padded_length * num_groups, _REMEDY)

    def draw(self, chunk: Chunk) -> Ties:
        z = sorted_draws(self.fit, self.sampler, chunk, self.padded_length)
        return ranked(z, for_values(sizes_to_draw(self.fit)))

    def refit(self, samples: Ties) -> _Refits:
        parent = broadcast(standardised(self.fit), samples.value.shape[:-1])
        mean = (samples.number * samples.value).sum(-1) / parent.n
        squares = (samples.number * (samples.value - mean[..., None]) ** 2).sum(-1)
        # With psi at zero the spread plays no part, and a single value has none.
        variance = jnp.ones_like(mean) if parent.mode == "zero" else squares / parent.n
        is_usable, support = parent.is_usable & (variance > 0), parent.distribution()
        mean, inverse_std = select(is_usable, (mean, jax.lax.rsqrt(variance)), (0.0, 1.0))
        bounds = (in_std_units(end - mean, inverse_std) for end in (support.lower, support.upper))
        problem, constraint = broadcast((Problem.between(*bounds), Constraint.of(parent.mode)))
        found = find_solution(problem, constraint, None, Newton())
        dist = support.replace(
            origin=mean, inverse_scale=inverse_std, alpha=found.alpha, psi=found.psi
        )
        return _Refits(dist, is_usable & is_converged(found.status))

    def measure(self, samples: Ties, refits: _Refits) -> jax.Array:
        dist = jax.tree.map(lambda leaf: leaf[..., None], refits.dist)
        terms = term(self.statistic, dist, samples, for_values(sizes_to_draw(self.fit)))
        return jnp.where(refits.converged, combined(self.statistic, terms), jnp.nan)

    def run(self, chunk: Chunk) -> jax.Array:
        return _run_stored(self, chunk)


def _effort(simulation: _Stored, chunk: Chunk) -> Effort:
    """One chunk takes a fraction of a second without optimising, which would take several."""
    if chunk.size == chunk.count and chunk.size * simulation.cost().values_held <= VALUES_PER_CHUNK:
        return "tiny"
    return "small"


@compiled(batch_axes=lambda simulation, _: axes_of_replicates(simulation.fit), effort=_effort)
def _run_stored(simulation: _Stored, chunk: Chunk) -> jax.Array:
    return Simulation.run(simulation, chunk)


class _Unstored(NamedTuple):
    summary: Summary
    chunk: Chunk  # which draws the same samples again


@bundle
class _Folded(Simulation):
    """Samples of any size, which are drawn once to be refitted and again to be measured."""

    fit: Fit
    observed: jax.Array
    statistic: Statistic = static()

    def cost(self) -> Cost:
        return cost_of_fold(self.fit, _REMEDY)

    def draw(self, chunk: Chunk) -> _Unstored:
        return _Unstored(folded_summaries(self.fit, chunk), chunk)

    def refit(self, samples: _Unstored) -> Fit:
        return refit(self.fit, samples.summary, solver=Newton())

    def measure(self, samples: _Unstored, refits: Fit) -> jax.Array:
        return _measure_folded(self.fit, refits, samples.chunk, self.statistic)


@compiled("statistic", batch_axes=axes_of_replicates)
def _measure_folded(fit: Fit, refits: Fit, chunk: Chunk, statistic: Statistic) -> jax.Array:
    own, parent = standardised(refits), broadcast(standardised(fit).units, refits.shape)
    dist, units = distribution_of(own), own.units
    shift = (parent.origin - units.origin) + (parent.offset - units.offset)

    def add(total: jax.Array, ties: Ties) -> jax.Array:
        if not fit.discrete:  # from the z of the fit to that of the refit
            ties = ties._replace(value=(shift + parent.std * ties.value) / units.std)
        return combined(statistic, jnp.stack([total, term(statistic, dist, ties, own.n)], -1))

    found = fold_over_draws(fit, chunk, add, jnp.zeros_like(own.n))
    return jnp.where(refits.converged, found, jnp.nan)
