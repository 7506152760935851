"""Refits of a model: to resampled rows, to simulated responses, and with psi held at zero."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc

from jaxtrunc._base.pytree import is_traced
from jaxtrunc._base.status import Status, warn
from jaxtrunc._model.context import Model
from jaxtrunc._model.errors import number_clusters
from jaxtrunc._model.estimate import estimate
from jaxtrunc._model.refitting import is_other_data, row_distributions, source_of
from jaxtrunc._model.result import ModelFit
from jaxtrunc._model.rows import Rows, at_standard_length, row_weights
from jaxtrunc._runtime.compiling import allows_nan, compiled
from jaxtrunc._runtime.derivatives import no_gradient
from jaxtrunc._simulation.guards import check_cost, refuse_if
from jaxtrunc._simulation.hypothesis import HypothesisTest, count_smaller, simulated_test
from jaxtrunc._simulation.multinomial import multinomial
from jaxtrunc._simulation.replicates import Chunk, replicate

# A row of a refit costs about as much as this many plain draws.
_DRAWS_PER_ROW = 16


@allows_nan
def bootstrap_model(
    fit: ModelFit, data: Any, weights: Any, where: Any, key: jax.Array, count: int, progress: bool
) -> ModelFit:
    """Resample the rows, or whole clusters; without `data`, draw each row's response anew."""
    source = source_of(fit, "A bootstrap")
    context = fit._context._replace(source=None)
    rows, model, fit = no_gradient(at_standard_length(source.rows)), source.model, no_gradient(fit)
    check_cost(source.rows.left.size * _DRAWS_PER_ROW, 1, count, "Lower num_resamples.")
    status = fit.status
    if data is None:
        _check_drawable(rows, "Pass the data, to resample them.")
        simulate = functools.partial(_drawn_fits, model)
    else:
        is_other = is_other_data(source, data, weights, where)
        refuse_if(is_other, "These are not the data that were fitted. Pass the same ones.")
        is_fractional = (jnp.abs(fit.n - jnp.round(fit.n)) > 1e-6 * fit.n) & (rows.clusters is None)
        refuse_if(
            is_fractional, "Resampling draws n rows, so the weights must sum to a whole number."
        )
        for is_wrong, code in ((is_other, Status.WRONG_DATA), (is_fractional, Status.BAD_WEIGHTS)):
            status = jnp.where(fit.converged & is_wrong, int(code), status)
        simulate = functools.partial(_resampled_fits, model)
    fit = dataclasses.replace(fit, status=status)
    fits = replicate(simulate, (fit, rows), key, count, _values_per_refit(rows), progress, axis=0)
    status = jnp.where(fit.converged, fits.status, status)
    return dataclasses.replace(fits, status=status, _context=context)


@allows_nan
def power_law_test_of_model(
    fit: ModelFit, key: jax.Array | None, count: int, progress: bool
) -> HypothesisTest:
    source = source_of(fit, "The test")
    rows, model, fit = (
        no_gradient(at_standard_length(source.rows)),
        source.model._replace(is_robust=False),
        no_gradient(fit),
    )
    if fit.covariance_type != "observed":
        warn(
            "The likelihood ratio takes the rows as independent, and makes no use of robust errors."
        )
    rows = rows._replace(clusters=None)
    other = estimate(rows, _with_psi_zero(model, not model.options.is_zero)).fit
    null, best = (fit, other) if model.options.is_zero else (other, fit)
    lacks_bound = fit.converged & (null.status == int(Status.BAD_BOUNDS))
    refuse_if(lacks_bound, "A power law or exponential needs a bound in every row.")
    statistic = _statistic(null, best)
    if not is_traced(statistic) and fit.converged and np.isnan(statistic):
        name = Status(int(other.status)).name
        warn(f"The test is NaN, since the fit that it compares with ended as {name}.")
    if key is None:
        return HypothesisTest(
            statistic, jnp.where(statistic == 0, 1, erfc(jnp.sqrt(statistic / 2)) / 2)
        )
    _check_drawable(rows, "Leave out key=.")
    check_cost(2 * source.rows.left.size * _DRAWS_PER_ROW, 1, count, "Lower num_simulations.")
    simulate, size = functools.partial(_count_smaller, model), _values_per_refit(rows)
    smaller = replicate(simulate, (null, rows, statistic), key, count, size, progress, True)
    return simulated_test(statistic, smaller, count)


def _statistic(null: ModelFit, best: ModelFit) -> jax.Array:
    rise = jnp.where(
        null.converged, jnp.maximum(best.log_likelihood - null.log_likelihood, 0), jnp.nan
    )
    return jnp.where(best.converged, jnp.where(best.psi == 0, 0, 2 * rise), jnp.nan)


def _with_psi_zero(model: Model, is_zero: bool) -> Model:
    return model._replace(options=model.options._replace(is_zero=is_zero))


def _values_per_refit(rows: Rows) -> int:
    return sum(np.size(column) for column in jax.tree.leaves(rows))


def _check_drawable(rows: Rows, remedy: str) -> None:
    if rows.right is not None or rows.weights is not None or rows.clusters is not None:
        raise ValueError(f"Intervals, weights and clusters cannot be drawn from a fit. {remedy}")


def _draw(fit: ModelFit, rows: Rows, chunk: Chunk) -> jax.Array:
    return row_distributions(fit, rows).sample(chunk.key, chunk.size)


@compiled("model", is_repeated=True)
def _drawn_fits(model: Model, fit: ModelFit, rows: Rows, chunk: Chunk) -> ModelFit:
    return jax.vmap(lambda y: estimate(rows._replace(left=y), model).fit)(_draw(fit, rows, chunk))


@compiled("model", is_repeated=True)
def _resampled_fits(model: Model, fit: ModelFit, rows: Rows, chunk: Chunk) -> ModelFit:
    weights = jnp.where(fit.converged, row_weights(rows), 0)
    if rows.clusters is None:
        counts = multinomial(chunk.key, jnp.round(weights.sum()), weights, chunk.size)
    else:
        # The draws must not depend on the labels of masked rows, which a pickle does not keep.
        rows = rows._replace(clusters=jnp.where(weights > 0, rows.clusters, 0))
        ids = number_clusters(jnp.asarray(rows.clusters))
        exists = (jax.ops.segment_sum(weights, ids, ids.size) > 0).astype(weights.dtype)
        counts = multinomial(chunk.key, exists.sum(), exists, chunk.size)[:, ids] * weights[None]
    return jax.vmap(lambda count: estimate(rows._replace(weights=count), model).fit)(counts)


@compiled("model", is_repeated=True)
def _count_smaller(
    model: Model, null: ModelFit, rows: Rows, observed: jax.Array, chunk: Chunk
) -> jax.Array:
    def statistic(y: jax.Array) -> jax.Array:
        fits = (
            estimate(rows._replace(left=y), _with_psi_zero(model, x)).fit for x in (True, False)
        )
        return _statistic(*fits)

    simulated = jax.vmap(statistic)(_draw(null, rows, chunk))
    return count_smaller(simulated, observed, ~jnp.isnan(simulated), chunk.is_wanted, False)
