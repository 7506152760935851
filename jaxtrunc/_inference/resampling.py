"""The parametric and the resampling bootstrap."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.compiling import allows_nan, compiled
from jaxtrunc._base.family import to_x, to_y
from jaxtrunc._base.pytree import broadcast, is_traced
from jaxtrunc._base.status import Status, warn
from jaxtrunc._data.arrays import Array
from jaxtrunc._data.sample import Sample, read_values
from jaxtrunc._data.summarize import summarize_sample
from jaxtrunc._data.summary import Summary
from jaxtrunc._fit.fitting import fit_quietly
from jaxtrunc._fit.report import describe_failures
from jaxtrunc._fit.result import Fit, standardised
from jaxtrunc._inference.counts import multinomial
from jaxtrunc._inference.guards import (
    check_count,
    check_fit,
    fitted_sample,
    is_affordable,
    no_gradient,
    require_whole_size,
    sizes_of,
)
from jaxtrunc._inference.simulation import BLOCK, in_z, replicate, summarize_draws

_REMEDY = "Lower num_resamples, or resample a frequency table by passing data and weights=."
_REPLICATE_REMEDIES = dict.fromkeys(
    (Status.CONSTANT, Status.TOO_FEW, Status.NO_MAXIMUM), "Keep the replicates that are .converged."
)


@allows_nan
def bootstrap(
    fit: Fit,
    data: Any = None,
    *,
    key: jax.Array,
    num_resamples: int = 1000,
    weights: Any = None,
    where: Any = None,
    progress: bool = False,
) -> Fit:
    """Refit resampled data, with the fit's own bounds, `psi` mode and solver.

    Args:
        fit: One fit or a batch.
        data: The data that were fitted, to be resampled with replacement. Without them, samples
            are drawn from the fitted distribution.
        key: A JAX random key.
        num_resamples: How many replicates to fit.
        weights: The frequency weights that were given to the fit, if `data` is given.
        where: Likewise, the mask.
        progress: Show a progress bar for a concrete run. Needs the `progress` extra.

    Returns:
        A `Fit` of shape `fit.shape + (num_resamples,)`. A replicate that fails keeps its place
        and its status. Those of a group that did not converge have that group's status.

    Examples:
        >>> fit = jt.fit_normal(np.linspace(1, 9, 50), upper=10)
        >>> jt.bootstrap(fit, key=jax.random.key(0), num_resamples=200).psi.shape
        (200,)
    """
    check_fit(fit)
    check_count("num_resamples", num_resamples)
    fit = no_gradient(fit)
    is_table = data is not None and weights is not None
    sizes = np.broadcast_to(float(read_values(data).shape[-1]), fit.shape) if is_table else None
    is_quick = is_affordable(sizes_of(fit) if sizes is None else sizes, num_resamples, _REMEDY)
    # Under jit a refusal cannot raise, so it becomes the replicates' status.
    status = jnp.where(fit.converged & ~is_quick, int(Status.TOO_MANY_DRAWS), fit.status)
    status = jnp.where(fit.converged & ~require_whole_size(fit), int(Status.BAD_WEIGHTS), status)
    sample = None
    if data is not None:
        remedy = "Pass the same data, weights= and where=."
        sample, matches = fitted_sample(fit, data, weights, where, remedy)
        status = jnp.where(fit.converged & ~matches, int(Status.WRONG_DATA), status)
    elif weights is not None or where is not None:
        raise ValueError("weights= and where= describe the data, so pass the data too.")
    arguments = (dataclasses.replace(fit, status=status), no_gradient(sample))
    values = sample.values.size if is_table and sample else BLOCK * status.size
    replicates = replicate(_refit, arguments, key, num_resamples, values, progress)
    replicates = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), replicates)
    remedies = {**fit._remedies(), **_REPLICATE_REMEDIES}
    if not is_traced(replicates) and (problem := describe_failures(replicates.status, remedies)):
        warn(f"In the bootstrap, {problem}")
    return replicates


@compiled()
def _refit(fit: Fit, sample: Sample | None, key: jax.Array, is_wanted: jax.Array) -> Fit:
    problem, best = standardised(fit, fit.converged)

    n, size = jnp.where(fit.converged, jnp.round(fit.n), 0), is_wanted.size
    if sample is None:
        summary = summarize_draws(in_z(problem, best.alpha, best.psi).sample, key, n, size)
    else:
        origin, offset, std = (
            x[..., None] for x in (fit.summary._origin, fit.summary._offset, fit.summary._std)
        )
        z = ((to_y(jnp.asarray(sample.values), fit.family) - origin) - offset) / std
        if sample.weights is None:
            summary = summarize_draws(functools.partial(_resample, z, sample.where), key, n, size)
        else:
            used = fit.converged[..., None] & (True if sample.where is None else sample.where)
            counts = multinomial(key, n, jnp.where(used, sample.weights, 0), size)
            summary = summarize_sample(Sample(z[None], counts), "normal")
    fit = broadcast(fit, summary.n.shape)
    refit = fit_quietly(_in_data_units(summary, fit), fit.lower, fit.upper, fit._mode, fit._solver)
    return dataclasses.replace(refit, status=jnp.where(fit.converged, refit.status, fit.status))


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


def _in_data_units(in_z: Summary, fit: Fit) -> Summary:
    origin, offset, std = fit.summary._origin, fit.summary._offset, fit.summary._std

    def to_data(z: jax.Array) -> jax.Array:
        return jnp.clip(to_x(origin + (offset + std * z), fit.family), fit.lower, fit.upper)

    return dataclasses.replace(
        in_z,
        _origin=origin,
        _offset=offset + std * (in_z._origin + in_z._offset),
        _std=std * in_z._std,
        minimum=to_data(in_z.minimum),
        maximum=to_data(in_z.maximum),
        family=fit.family,
    )
