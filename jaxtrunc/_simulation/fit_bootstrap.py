"""The parametric and the resampling bootstrap."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxtrunc._base.family import check_count
from jaxtrunc._base.pytree import broadcast, is_traced
from jaxtrunc._base.status import Status, is_converged, warn
from jaxtrunc._cutoff.scan import LowerScan
from jaxtrunc._data.arrays import Array
from jaxtrunc._data.sample import Sample, read_values
from jaxtrunc._data.summarize import summarize_sample
from jaxtrunc._data.summary import Summary
from jaxtrunc._distributions.quantile import Purpose, draw
from jaxtrunc._fit.estimate import refit
from jaxtrunc._fit.report import describe_failures
from jaxtrunc._fit.result import Fit, check_fit, standardised
from jaxtrunc._model.result import ModelFit
from jaxtrunc._runtime.blocks import blockwise
from jaxtrunc._runtime.compiling import compiled
from jaxtrunc._runtime.derivatives import no_gradient
from jaxtrunc._runtime.placement import numpy_views
from jaxtrunc._runtime.precision import in_enabled_precision
from jaxtrunc._simulation.guards import (
    check_cost,
    check_whole_size,
    fitted_sample,
    largest_of_converged,
    with_refusals,
)
from jaxtrunc._simulation.models import bootstrap_model
from jaxtrunc._simulation.multinomial import multinomial
from jaxtrunc._simulation.order_statistics import sweep_size, sweep_summaries
from jaxtrunc._simulation.replicates import (
    BLOCK,
    Chunk,
    axes_of_replicates,
    purpose_of_draws,
    replicate,
    summarize_draws,
)
from jaxtrunc._simulation.scans import resampled_scans

_REMEDY = "Lower num_resamples, or resample a frequency table by passing data and weights=."
_REPLICATE_REMEDIES = dict.fromkeys(
    (Status.CONSTANT, Status.TOO_FEW, Status.NO_MAXIMUM, Status.COLLINEAR, Status.CONSTANT_COLUMN),
    "Keep the replicates that are .converged.",
)


def bootstrap(
    fit: Fit | LowerScan | ModelFit,
    data: Any = None,
    *,
    key: jax.Array,
    num_resamples: int = 1000,
    weights: Any = None,
    where: Any = None,
    progress: bool = False,
) -> Any:
    """Refit resampled data, with the fit's own bounds, `psi` mode and solver.

    Args:
        fit: One fit or a batch; or the result of `scan_lower`, whose data are resampled and scanned
            again, so that each replicate has its own `lower`; or a `ModelFit`, whose rows or whole
            clusters are resampled with their covariates and bounds.
        data: The data that were fitted, to be resampled with replacement. Without them, samples
            are drawn from the fitted distribution.
        key: A JAX random key.
        num_resamples: How many replicates to fit.
        weights: The frequency weights that were given to the fit, if `data` is given.
        where: Likewise, the mask.
        progress: Show a progress bar for a concrete run. Needs the `progress` extra.

    Returns:
        A `Fit`, or a `ModelFit`, of shape `fit.shape + (num_resamples,)`. A replicate that fails
        keeps its place and its status.
        Those of a group that did not converge have that group's status.

    Examples:
        >>> fit = jt.fit_normal(np.linspace(1, 9, 50), upper=10)
        >>> jt.bootstrap(fit, key=jax.random.key(0), num_resamples=200).psi.shape
        (200,)
    """
    check_count("num_resamples", num_resamples)
    if data is None and (weights is not None or where is not None):
        raise ValueError("weights= and where= describe the data, so pass the data too.")
    fit = in_enabled_precision(fit)
    if isinstance(fit, LowerScan):
        return _reported(resampled_scans(fit, data, weights, where, key, num_resamples, progress))
    if isinstance(fit, ModelFit):
        return _reported(bootstrap_model(fit, data, weights, where, key, num_resamples, progress))
    check_fit(fit)
    fit, groups = no_gradient(fit), math.prod(fit.shape)
    size: Any = largest_of_converged(fit.n, fit) if weights is None else read_values(data).shape[-1]
    if fit.discrete and data is None:
        size = sweep_size(fit)
    is_slow = check_cost(size, groups, num_resamples, _REMEDY)
    is_fractional, sample, is_other_data = check_whole_size(fit), None, False
    if data is not None:
        remedy = "Pass the same data, weights= and where=."
        sample, is_other_data = fitted_sample(fit, data, weights, where, remedy)
    status = with_refusals(
        fit.status,
        (is_slow, Status.TOO_MANY_DRAWS),
        (is_fractional, Status.BAD_WEIGHTS),
        (is_other_data, Status.WRONG_DATA),
    )
    arguments = (dataclasses.replace(fit, status=status), no_gradient(sample))
    values = groups * (BLOCK if weights is None else int(size))
    replicates = replicate(_simulate, arguments, key, num_resamples, values, progress)
    if is_traced(status) or not is_converged(numpy_views(status)).all():
        inherited = _inherited(numpy_views(status)[..., None], replicates.status)
        replicates = dataclasses.replace(replicates, status=inherited)
    return _reported(replicates)


def _reported(replicates: Fit | ModelFit) -> Any:
    remedies = {**replicates._remedies(), **_REPLICATE_REMEDIES}
    if not is_traced(replicates) and (problem := describe_failures(replicates.status, remedies)):
        warn(f"In the bootstrap, {problem}")
    return replicates


@blockwise()
def _inherited(status: jax.Array, own: jax.Array) -> jax.Array:
    """The replicates of a group that did not converge have that group's status."""
    return jnp.where(is_converged(status), own, status)


def _simulate(fit: Fit, sample: Sample | None, chunk: Chunk) -> Fit:
    if fit.discrete and sample is None:
        return refit(fit, sweep_summaries(fit, chunk))
    purpose = purpose_of_draws(fit) if sample is None else "draw"
    return refit(fit, _summaries(fit, sample, chunk, purpose))


@compiled("purpose", batch_axes=axes_of_replicates)
def _summaries(fit: Fit, sample: Sample | None, chunk: Chunk, purpose: Purpose) -> Summary:
    in_z, key, size = standardised(fit), chunk.key, chunk.size
    n = jnp.where(fit.converged, jnp.round(fit.n), 0)
    if sample is None:
        summary = summarize_draws(
            functools.partial(draw, in_z.distribution(), purpose), key, n, size
        )
        return in_z.units.summary(summary, fit.lower, fit.upper)
    sample = broadcast(sample, (*fit.shape, sample.values.shape[-1]))
    z = in_z.units.values_in_z(jnp.asarray(sample.values))
    if sample.weights is None:
        summary = summarize_draws(functools.partial(_resample, z, sample.where), key, n, size)
    else:
        used = fit.converged[..., None] & (True if sample.where is None else sample.where)
        counts = multinomial(key, n, jnp.where(used, sample.weights, 0), size)
        summary = summarize_sample(Sample(z[None], counts), "normal")
    summary = in_z.units.summary(summary, fit.lower, fit.upper)
    if not fit.discrete:
        return summary
    extremes = {"minimum": jnp.round(summary.minimum), "maximum": jnp.round(summary.maximum)}
    return dataclasses.replace(summary, **extremes)


def _resample(
    values: jax.Array, where: Array | None, key: jax.Array, shape: tuple[int, ...]
) -> jax.Array:
    """Draws of shape `shape + batch` from the values in use."""
    batch = values.shape[:-1]
    used = jnp.ones_like(values, bool) if where is None else jnp.asarray(where)
    cumulative = jnp.cumsum(used, -1)
    index = jax.random.randint(key, (*batch, shape[0] * shape[1]), 0, cumulative[..., -1:])
    if where is not None:
        index = jnp.vectorize(jnp.searchsorted, signature="(n),(m)->(m)")(cumulative, index + 1)
    return jnp.moveaxis(jnp.take_along_axis(values, index, -1), -1, 0).reshape(*shape, *batch)
