"""Refits of a model: to resampled rows, to simulated responses, and with psi held at zero."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import Status, bundle, is_converged, is_traced, static, warn
from jaxtrunc._intervals import adjusted_p_value, check_adjustable
from jaxtrunc._model import (
    Model,
    ModelFit,
    inputs_of,
    is_other_data,
    model_fit,
    row_distributions,
    solved,
)
from jaxtrunc._regression import (
    Regression,
    Rows,
    estimate,
)
from jaxtrunc._runtime import (
    allows_nan,
    blockwise,
    compiled,
    fetch,
    is_inside_jit,
    is_on_host,
    no_gradient,
    numpy_views,
    one_by_one,
    padded,
)
from jaxtrunc._simulation.multinomial import multinomial
from jaxtrunc._simulation.refusals import GivenData, refuse_if, refused, with_drawable_size
from jaxtrunc._simulation.replicates import (
    Cost,
    HypothesisTest,
    ReplicateChunk,
    Simulation,
    likelihood_ratio_p_values,
)

# A row of a refit costs about as much as this many continuous draws.
_DRAWS_PER_ROW = 16
# Up to this many replicates, fitting them one by one takes less time than compiling a program for
# a batch, though that program is several times faster on a small table.
_MOST_ONE_BY_ONE = 5000


def bootstrap_of_a_model(fit: ModelFit, data: GivenData | None) -> Simulation:
    """Return the simulation that resamples rows or clusters, or without data, draws responses."""
    inputs = inputs_of(fit, "A bootstrap")
    # The replicates keep how a formula was coded, but not the rows.
    fit = dataclasses.replace(no_gradient(fit), _context=fit._context._replace(inputs=None))
    rows, model = no_gradient(inputs.rows), inputs.model
    if data is None:
        _check_drawable(rows, "Pass the data, to resample them.")
        return _DrawnResponses(
            fit, model.regression(rows), rows.left.size, model, _padded_distributions(fit, rows)
        )
    is_other = is_other_data(inputs, data.values, data.weights, data.where)
    message = "These are not the data that were fitted. Pass the same ones."
    fit = refused(fit, is_other, Status.WRONG_DATA, message)
    if rows.clusters is None:  # whole clusters are drawn whatever their weights
        fit = with_drawable_size(fit)
    return _ResampledRows(fit, model.regression(rows), rows.left.size, model)


@allows_nan
def power_law_test_of_a_model(
    fit: ModelFit, is_adjusted: bool
) -> tuple[HypothesisTest, Callable[[], Simulation]]:
    """Return the test without simulation, and a function that gives the simulation of its null."""
    inputs, fit = inputs_of(fit, "The test"), no_gradient(fit)
    if is_adjusted:
        check_adjustable(inputs)
    if fit.covariance_type != "observed":
        warn(
            "The likelihood ratio takes the rows as independent, and makes no use of robust errors."
        )
    rows, model = no_gradient(inputs.rows), inputs.model._replace(is_robust=False)
    regression, is_zero = model.regression(rows), model.options.is_zero
    # The test compares a fit at psi = 0 with one over psi >= 0. The user's is one of the two.
    other = estimate(regression.with_psi_zero(not is_zero), is_robust=False)
    other_fit = model_fit(other.estimates, model, "observed")
    at_zero, best = (fit, other_fit) if is_zero else (other_fit, fit)
    status, status_at_zero = numpy_views((fit.status, at_zero.status))
    lacks_bound = is_converged(status) & (status_at_zero == int(Status.BAD_BOUNDS))
    refuse_if(lacks_bound, "A power law or exponential needs a bound in every row.")
    test = _likelihood_ratio_test(_Compared.of(at_zero), _Compared.of(best))
    if not is_traced(test) and is_converged(status) and np.isnan(fetch(test.statistic)):
        name = Status(int(other_fit.status)).name
        warn(f"The test is NaN, since the fit that it compares with ended as {name}.")
    if is_adjusted:
        free = (regression.with_psi_zero(False), other.solution) if is_zero else solved(inputs, fit)
        p_value = adjusted_p_value(*free, test.statistic)
        test = HypothesisTest(test.statistic, p_value)

    def null() -> Simulation:
        _check_drawable(rows, "Leave out key=.")
        return _NullResponses(
            at_zero,
            regression,
            rows.left.size,
            model,
            _padded_distributions(at_zero, rows),
            test.statistic,
        )

    return test, null


@bundle
class _Refits(Simulation):
    """Replicates that each differ from the fit's rows in one column, which `draw` gives."""

    fit: ModelFit
    regression: Regression
    num_rows: int  # the number of rows without the padding
    model: Model = static()

    column: ClassVar[str]  # the name of that field of `Rows`

    def cost(self) -> Cost:
        values = sum(np.size(column) for column in jax.tree.leaves(self.regression.rows))
        return Cost(self.num_rows * _DRAWS_PER_ROW, 1, values, "Ask for fewer replicates.")

    def run(self, chunk: ReplicateChunk) -> Any:
        samples = self.draw(chunk)
        if is_on_host(self, samples) and not is_inside_jit() and chunk.count <= _MOST_ONE_BY_ONE:
            wanted = one_by_one(self.refit, np.asarray(samples)[chunk.is_wanted])
            refits = jax.tree.map(lambda x: padded(x, (chunk.size, *x.shape[1:]), x.dtype), wanted)
            return self.measure(samples, refits)
        # A batch has a program of its own, which added columns would only slow down.
        counts = self.model.num_covariates, self.model.num_scale_covariates
        rows = self.regression.rows.with_widths(*counts)
        narrow = dataclasses.replace(
            self, regression=dataclasses.replace(self.regression, rows=rows)
        )
        return self.measure(samples, jax.vmap(narrow.refit)(samples))

    def refit(self, samples: jax.Array | np.ndarray) -> Any:
        """Return the `Estimates` of one replicate, given its column of shape (rows,)."""
        regression = self.regression.with_rows(**{self.column: samples})
        return estimate(regression, self.model.is_robust).estimates

    def measure(self, samples: Any, refits: Any) -> Any:
        return model_fit(refits, self.model, self.fit.covariance_type)


@bundle
class _ResampledRows(_Refits):
    """New weights for the same rows."""

    column: ClassVar[str] = "weights"

    def draw(self, chunk: ReplicateChunk) -> jax.Array:
        return _resampled_weights(self.regression.rows, self.fit.status, chunk)


@compiled()
def _resampled_weights(rows: Rows, status: jax.Array, chunk: ReplicateChunk) -> jax.Array:
    """Return each replicate's weights, of shape (chunk.size, rows), by drawing rows or clusters."""
    weights = jnp.where(is_converged(status), rows.used_weights(), 0)
    if rows.clusters is None:
        return multinomial(chunk.key, jnp.round(weights.sum()), weights, chunk.size)
    ids, has_weight = rows.numbered_clusters()
    exists = (has_weight & is_converged(status)).astype(weights.dtype)
    counts = multinomial(chunk.key, exists.sum(), exists, chunk.size)
    return counts[:, ids] * weights[None]


@bundle
class _DrawnResponses(_Refits):
    """New responses from the fit, for the same covariates and bounds."""

    dist: Any  # the fitted distribution of each row, padding included

    column: ClassVar[str] = "left"

    def draw(self, chunk: ReplicateChunk) -> jax.Array:
        return self.dist.sample(chunk.key, chunk.size)


@bundle
class _NullResponses(_DrawnResponses):
    """Responses from the fit with psi at zero, each fitted with and without that restriction."""

    observed: jax.Array

    def cost(self) -> Cost:
        one_fit = super().cost()
        return one_fit._replace(draws=2 * one_fit.draws)

    def refit(self, samples: jax.Array | np.ndarray) -> Any:
        regression = self.regression.with_rows(left=samples)
        at_zero, best = (
            estimate(regression.with_psi_zero(is_zero), is_robust=False).estimates
            for is_zero in (True, False)
        )
        return [_Compared(x.log_likelihood, x.values.psi, x.status) for x in (at_zero, best)]

    def measure(self, samples: Any, refits: Any) -> jax.Array:
        return _likelihood_ratio_test(*refits).statistic


class _Compared(NamedTuple):
    """What the test needs of a fit."""

    log_likelihood: jax.Array
    psi: jax.Array
    status: jax.Array

    @classmethod
    def of(cls, fit: ModelFit) -> "_Compared":
        return cls(fit.log_likelihood, fit.psi, fit.status)


@blockwise()
def _likelihood_ratio_test(null: _Compared, best: _Compared) -> HypothesisTest:
    """Return the test of psi = 0 against psi > 0, with its asymptotic p-value."""
    rise = jnp.maximum(best.log_likelihood - null.log_likelihood, 0)
    statistic = jnp.where(best.psi == 0, 0, jnp.where(is_converged(null.status), 2 * rise, jnp.nan))
    statistic = jnp.where(is_converged(best.status), statistic, jnp.nan)
    one_sided, _ = likelihood_ratio_p_values(statistic)
    return HypothesisTest(statistic, one_sided)


def _padded_distributions(fit: ModelFit, rows: Rows) -> Any:
    """Return the distribution of each row, and of each that the regression adds as padding."""
    return row_distributions(fit, rows.at_standard_length())


def _check_drawable(rows: Rows, remedy: str) -> None:
    if rows.right is not None or rows.weights is not None or rows.clusters is not None:
        raise ValueError(f"Intervals, weights and clusters cannot be drawn from a fit. {remedy}")
