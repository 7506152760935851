"""Goodness of fit, by parametric bootstrap."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.family import check_count, check_option
from jaxtrunc._base.pytree import broadcast, common_shape
from jaxtrunc._cutoff.scan import LowerScan
from jaxtrunc._data.sample import Sample, read_values
from jaxtrunc._data.summarize import summarize_sample
from jaxtrunc._data.summary import Summary
from jaxtrunc._distributions.core import Core
from jaxtrunc._distributions.quantile import Purpose, draw
from jaxtrunc._fit.estimate import refit
from jaxtrunc._fit.result import Fit, check_fit, standardised
from jaxtrunc._runtime.compiling import compiled
from jaxtrunc._runtime.derivatives import no_gradient
from jaxtrunc._runtime.padding import close_standard_length, with_masked_padding
from jaxtrunc._runtime.placement import numpy_views
from jaxtrunc._runtime.precision import in_enabled_precision
from jaxtrunc._runtime.sharding import mesh_axes
from jaxtrunc._simulation.guards import (
    check_cost,
    fitted_sample,
    nan_if_refused,
    refuse_if,
    usable_only,
)
from jaxtrunc._simulation.hypothesis import HypothesisTest, count_smaller, simulated_test
from jaxtrunc._simulation.order_statistics import sweep_size, sweep_summaries
from jaxtrunc._simulation.replicates import (
    BLOCK,
    Chunk,
    axes_of_fit,
    axes_of_replicates,
    purpose_of_draws,
    replicate,
)
from jaxtrunc._simulation.scans import simulated_distances
from jaxtrunc._simulation.statistic import Statistic, observe_cells, sweep_cells
from jaxtrunc._solver.rules import Newton

_COST_REMEDY = "Lower num_simulations, test fewer groups at a time, or fit counts as discrete."


def goodness_of_fit(
    fit: Fit | LowerScan,
    data: Any,
    *,
    key: jax.Array,
    statistic: Statistic = "ks",
    num_simulations: int = 999,
    weights: Any = None,
    where: Any = None,
    groups: Any = None,
    progress: bool = False,
) -> HypothesisTest:
    """Test whether the data could have come from the fitted family.

    Each simulated sample is refitted, so the p-value allows for the estimated parameters. A `Fit`
    has its bounds taken as given, and unless it is discrete, heavy rounding is rejected too.

    For a `LowerScan` it also allows for the choice of cut-off, by the method of Clauset, Shalizi
    and Newman (2009): each sample takes its body from the data and its tail from the fit, and is
    scanned again.

    Args:
        fit: One fit, a batch, or the result of `scan_lower`.
        data: The data that were fitted or scanned.
        key: A JAX random key.
        statistic: "ks" for Kolmogorov-Smirnov, or "ad" for Anderson-Darling, which weighs the
            tails more. A value exactly on a bound would make "ad" infinite, so it counts as if
            it had probability 1 / (2 n) beyond it. A scan takes only "ks".
        num_simulations: The smallest p-value is 1 / (num_simulations + 1).
        weights: Those that were given to the fit, which must be whole numbers.
        where: Likewise, the mask.
        groups: Likewise, the group ids.
        progress: Show a progress bar for a concrete run. Needs the `progress` extra.
    """
    check_option("statistic", statistic, Statistic)
    check_count("num_simulations", num_simulations)
    if isinstance(fit, LowerScan):
        if statistic != "ks" or groups is not None:
            raise ValueError("A scan is of one sample, and is tested by its own distance, 'ks'.")
        distances = simulated_distances(fit, data, weights, where, key, num_simulations, progress)
        observed, smaller = (
            np.asarray(fit.distance, fit.fit.n.dtype),
            (distances < fit.distance).sum(),
        )
        return simulated_test(observed, np.asarray(smaller, np.int32), num_simulations)
    check_fit(fit)
    fit = no_gradient(in_enabled_precision(fit))
    is_plain = not fit.discrete and weights is None and groups is None
    size = read_values(data).shape[-1] if is_plain else sweep_size(fit)
    is_slow = check_cost(size, math.prod(fit.shape), num_simulations, _COST_REMEDY)
    remedy = "Pass the same data, weights=, where= and groups=."
    sample, is_other_data = fitted_sample(fit, data, weights, where, remedy, groups)
    if not is_plain:
        is_fractional = _has_fractional_weights(sample)
        refuse_if(is_fractional, "The weights are frequencies here, so they must be whole numbers.")
        fit = usable_only(fit, is_slow, is_fractional, is_other_data)
        observed = observe_cells(fit, no_gradient(sample), statistic)
        simulate, lanes = functools.partial(_sweep, statistic), BLOCK * math.prod(fit.shape)
        smaller = replicate(simulate, (fit, observed), key, num_simulations, lanes, progress, True)
        return simulated_test(observed, smaller, num_simulations)
    size = common_shape(sample)[-1]
    sample = with_masked_padding(no_gradient(sample), size, close_standard_length(size), axis=-1)
    observed = _observe(fit, sample, statistic)
    simulate, arguments = functools.partial(_simulate, statistic), (fit, sample.where, observed)
    num_values = math.prod(fit.shape) * sample.values.shape[-1]
    smaller = replicate(
        simulate, arguments, key, num_simulations, num_values, progress, is_total=True
    )
    return simulated_test(nan_if_refused(observed, is_other_data), smaller, num_simulations)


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


def _sweep(statistic: Statistic, fit: Fit, observed: jax.Array, chunk: Chunk) -> jax.Array:
    refits = refit(fit, sweep_summaries(fit, chunk), solver=Newton())
    simulated = sweep_cells(fit, refits, chunk, statistic)
    return count_smaller(simulated, observed, refits.converged, chunk.is_wanted, fit.discrete)


def _for_each_group(fit: Fit, array: Any) -> jax.Array:
    """Values or their mask, with the fit's batch in front."""
    return jnp.broadcast_to(array, (*fit.shape, array.shape[-1]))


def _distance(core: Core, values: jax.Array, used: jax.Array, statistic: Statistic) -> jax.Array:
    """The statistic of each sample on the last axis."""
    core = jax.tree.map(lambda leaf: leaf[..., None], core)
    values = jnp.clip(jnp.sort(jnp.where(used, values, jnp.inf), -1), core.lower, core.upper)
    n = used.sum(-1, keepdims=True).astype(values.dtype)
    rank = jax.lax.broadcasted_iota(values.dtype, values.shape, values.ndim - 1)
    log_total = core.log_total()
    below = core.mass(core.lower, values).over(log_total)
    if statistic == "ks":
        offset = below - rank / n
        return jnp.where(rank < n, jnp.maximum(offset, 1 / n - offset), 0).max(-1)
    above = core.mass(values, core.upper).over(log_total)
    below, above = (jnp.where(p == 0, 0.5 / n, p) for p in (below, above))
    terms = (2 * rank + 1) * jnp.log(below) + (2 * (n - rank) - 1) * jnp.log(above)
    return -jnp.where(rank < n, 1 + terms / n, 0).sum(-1)


@compiled("statistic", batch_axes=axes_of_fit)
def _observe(fit: Fit, sample: Sample, statistic: Statistic) -> jax.Array:
    values, used = _for_each_group(fit, sample.values), _for_each_group(fit, sample.where)
    in_z = standardised(fit)
    # A value on a bound must stay on it, however its z rounds.
    z = jnp.where(values <= fit.lower[..., None], -jnp.inf, in_z.units.values_in_z(values))
    z = jnp.where(values >= fit.upper[..., None], jnp.inf, z)
    return jnp.where(fit.converged, _distance(in_z.distribution(), z, used, statistic), jnp.nan)


def _simulate(
    statistic: Statistic, fit: Fit, used: jax.Array, observed: jax.Array, chunk: Chunk
) -> jax.Array:
    """In three programs, of which the middle one is shared with other fits."""
    draws, summary, lower, upper = _draw(fit, used, chunk, purpose_of_draws(fit))
    refits = refit(fit, summary, lower=lower, upper=upper, solver=Newton())
    return _count_smaller(refits, draws, used, observed, chunk, statistic)


@compiled("purpose", batch_axes=axes_of_replicates)
def _draw(
    fit: Fit, used: jax.Array, chunk: Chunk, purpose: Purpose
) -> tuple[jax.Array, Summary, jax.Array, jax.Array]:
    """Samples, each in its own z; and their summaries and bounds in the data's units."""
    in_z, used = standardised(fit), _for_each_group(fit, used)
    draws = jnp.moveaxis(
        draw(in_z.distribution(), purpose, chunk.key, (chunk.size, used.shape[-1])), 1, -1
    )
    summary = summarize_sample(Sample(draws, where=used[None]), "normal")
    draws = (draws - summary.mean[..., None]) * jax.lax.rsqrt(summary.variance)[..., None]
    bounds = broadcast((fit.lower, fit.upper), summary.n.shape)
    return draws, in_z.units.summary(summary, *bounds), *bounds


@compiled("statistic", batch_axes=lambda refits, *_: mesh_axes(refits)[1:])
def _count_smaller(
    refits: Fit,
    draws: jax.Array,
    used: jax.Array,
    observed: jax.Array,
    chunk: Chunk,
    statistic: Statistic,
) -> jax.Array:
    used = jax.lax.broadcast_to_rank(used, draws.ndim)
    distance = _distance(standardised(refits).distribution(), draws, used, statistic)
    return count_smaller(distance, observed, refits.converged, chunk.is_wanted, False)
