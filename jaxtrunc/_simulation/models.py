"""Refits of a model: to resampled rows, to simulated responses, and with psi held at zero."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc

from jaxtrunc._base.pytree import bundle, is_traced, static
from jaxtrunc._base.status import Status, warn
from jaxtrunc._model.context import Model
from jaxtrunc._model.estimate import estimate
from jaxtrunc._model.refitting import is_other_data, row_distributions, source_of
from jaxtrunc._model.result import ModelFit
from jaxtrunc._model.rows import Rows, at_standard_length
from jaxtrunc._regression.covariance import number_clusters
from jaxtrunc._regression.rows import row_weights
from jaxtrunc._runtime.compiling import allows_nan, compiled
from jaxtrunc._runtime.derivatives import no_gradient
from jaxtrunc._simulation.fitted_data import Data
from jaxtrunc._simulation.hypothesis import HypothesisTest
from jaxtrunc._simulation.multinomial import multinomial
from jaxtrunc._simulation.refusals import refuse_if, refused
from jaxtrunc._simulation.replicates import Chunk, Cost, Simulation

# A row of a refit costs about as much as this many plain draws.
_DRAWS_PER_ROW = 16


def bootstrap_of_a_model(fit: ModelFit, data: Data | None) -> Simulation:
    """Resample the rows, or whole clusters; without `data`, draw each row's response anew."""
    source = source_of(fit, "A bootstrap")
    # The replicates keep how a formula was coded, but not the rows.
    fit = dataclasses.replace(no_gradient(fit), _context=fit._context._replace(source=None))
    rows = no_gradient(at_standard_length(source.rows))
    if data is None:
        _check_drawable(rows, "Pass the data, to resample them.")
        return _DrawnResponses(fit, rows, source.rows.left.size, source.model)
    is_other = is_other_data(source, data.values, data.weights, data.where)
    message = "These are not the data that were fitted. Pass the same ones."
    fit = refused(fit, is_other, Status.WRONG_DATA, message)
    is_fractional = (jnp.abs(fit.n - jnp.round(fit.n)) > 1e-6 * fit.n) & (rows.clusters is None)
    message = "Resampling draws n rows, so the weights must sum to a whole number."
    return _ResampledRows(
        refused(fit, is_fractional, Status.BAD_WEIGHTS, message),
        rows,
        source.rows.left.size,
        source.model,
    )


@allows_nan
def power_law_test_of_a_model(
    fit: ModelFit, is_adjusted: bool
) -> tuple[HypothesisTest, Callable[[], Simulation]]:
    if is_adjusted:
        raise ValueError("method='adjusted' is for a Fit. For a ModelFit, pass key= to simulate.")
    source, fit = source_of(fit, "The test"), no_gradient(fit)
    if fit.covariance_type != "observed":
        warn(
            "The likelihood ratio takes the rows as independent, and makes no use of robust errors."
        )
    rows = no_gradient(at_standard_length(source.rows))._replace(clusters=None)
    model = source.model._replace(is_robust=False)
    other = estimate(rows, _with_psi_zero(model, not model.options.is_zero)).fit
    at_zero, best = (fit, other) if model.options.is_zero else (other, fit)
    lacks_bound = fit.converged & (at_zero.status == int(Status.BAD_BOUNDS))
    refuse_if(lacks_bound, "A power law or exponential needs a bound in every row.")
    statistic = _statistic(at_zero, best)
    if not is_traced(statistic) and fit.converged and np.isnan(statistic):
        name = Status(int(other.status)).name
        warn(f"The test is NaN, since the fit that it compares with ended as {name}.")

    def null() -> Simulation:
        _check_drawable(rows, "Leave out key=.")
        return _Null(at_zero, rows, source.rows.left.size, model, statistic)

    p_value = jnp.where(statistic == 0, 1, erfc(jnp.sqrt(statistic / 2)) / 2)
    return HypothesisTest(statistic, p_value), null


@bundle
class _DrawnResponses(Simulation):
    """New responses from the fit, for the same covariates and bounds."""

    fit: ModelFit
    rows: Rows
    num_rows: int  # without their padding
    model: Model = static()

    def cost(self) -> Cost:
        values = sum(np.size(column) for column in jax.tree.leaves(self.rows))
        return Cost(self.num_rows * _DRAWS_PER_ROW, 1, values, "Ask for fewer replicates.")

    def draw(self, chunk: Chunk) -> dict[str, jax.Array]:
        """The fields of `Rows` that differ from one replicate to the next."""
        return {"left": row_distributions(self.fit, self.rows).sample(chunk.key, chunk.size)}

    def refit(self, samples: dict[str, jax.Array]) -> Any:
        return self._refits(samples, self.model)

    def _refits(self, samples: dict[str, jax.Array], model: Model) -> ModelFit:
        return jax.vmap(lambda own: estimate(self.rows._replace(**own), model).fit)(samples)

    def run(self, chunk: Chunk) -> Any:
        return _run_as_one_program(self, chunk)


@bundle
class _ResampledRows(_DrawnResponses):
    """New weights for the same rows."""

    def draw(self, chunk: Chunk) -> dict[str, jax.Array]:
        weights = jnp.where(self.fit.converged, row_weights(self.rows), 0)
        if self.rows.clusters is None:
            return {
                "weights": multinomial(chunk.key, jnp.round(weights.sum()), weights, chunk.size)
            }
        # The draws must not depend on the labels of masked rows, which a pickle does not keep.
        ids = number_clusters(jnp.where(weights > 0, self.rows.clusters, 0))
        exists = (jax.ops.segment_sum(weights, ids, ids.size) > 0).astype(weights.dtype)
        counts = multinomial(chunk.key, exists.sum(), exists, chunk.size)
        return {"weights": counts[:, ids] * weights[None]}


@bundle
class _Null(_DrawnResponses):
    """Responses from the fit with psi at zero, each fitted with and without that restriction."""

    observed: jax.Array

    def cost(self) -> Cost:
        one_fit = super().cost()
        return one_fit._replace(draws=2 * one_fit.draws)

    def refit(self, samples: dict[str, jax.Array]) -> list[ModelFit]:
        return [self._refits(samples, _with_psi_zero(self.model, x)) for x in (True, False)]

    def measure(self, samples: Any, refits: list[ModelFit]) -> jax.Array:
        return _statistic(*refits)


@compiled(effort=lambda *_: "full")
def _run_as_one_program(simulation: Simulation, chunk: Chunk) -> Any:
    return Simulation.run(simulation, chunk)


def _statistic(null: ModelFit, best: ModelFit) -> jax.Array:
    rise = jnp.where(
        null.converged, jnp.maximum(best.log_likelihood - null.log_likelihood, 0), jnp.nan
    )
    return jnp.where(best.converged, jnp.where(best.psi == 0, 0, 2 * rise), jnp.nan)


def _with_psi_zero(model: Model, is_zero: bool) -> Model:
    return model._replace(options=model.options._replace(is_zero=is_zero))


def _check_drawable(rows: Rows, remedy: str) -> None:
    if rows.right is not None or rows.weights is not None or rows.clusters is not None:
        raise ValueError(f"Intervals, weights and clusters cannot be drawn from a fit. {remedy}")
