"""The rows of a `ModelFit`, for inference that must fit them again."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import is_traced, warn
from jaxtrunc._data import cast, gap_between
from jaxtrunc._model.context import DEFAULT_MAX_STEPS, ModelInputs, RowUse, uses_of_given_rows
from jaxtrunc._model.reading import read_clusters, read_rows
from jaxtrunc._model.result import ModelFit, model_fit
from jaxtrunc._regression import Regression, Rows, Solution, estimate
from jaxtrunc._runtime import fetch, no_gradient, numpy_views

# Rounded rows may stand in for the fitted ones if no estimate moves by this many standard errors.
_LARGEST_SHIFT = 0.1
# A change of the log-likelihood below this moves no interval noticeably.
_NEGLIGIBLE_RISE = 0.01


def inputs_of(fit: ModelFit, purpose: str) -> ModelInputs:
    """Return the fit's rows and options, in the dtype that its arrays have now.

    `purpose` says what needs them, and begins the error message if they cannot be had.
    """
    inputs = fit._context.inputs
    if inputs is None or fit.shape:
        raise ValueError(
            f"{purpose} needs the rows of the fit. A batch has none, and one fit loses them in "
            "passing through jit, vmap or jax.device_get, or may have been stored without. Call "
            "this in the function that calls fit_model."
        )
    dtype = fit.psi.dtype  # float32 if x64 is off, whatever the fit was made in
    if inputs.dtype == dtype:
        return inputs
    # Rounding the maximum would leave it beside that of the rounded rows, so fit those afresh.
    rows = _rounded(jax.device_get(inputs.rows), dtype)
    again = estimate(inputs.model.regression(rows), inputs.model.is_robust)
    refitted = model_fit(again.estimates, inputs.model, fit.covariance_type)
    if not is_traced(refitted) and fit.converged and not _agree(fit, refitted):
        raise ValueError(
            f"{purpose} needs the rows of the fit, and float32 cannot hold them well enough. "
            "Switch x64 on again, before you load the fit if it was stored: "
            "jax.config.update('jax_enable_x64', True)."
        )
    return inputs._replace(rows=rows, dtype=dtype, solution=again.solution)


def solved(inputs: ModelInputs, fit: ModelFit) -> tuple[Regression, Solution]:
    """Return the regression of a fit and its solution, for a profile. Neither has a derivative.

    The restricted maxima need the default options, whatever the fit was content with.
    """
    rows, solution = no_gradient((inputs.rows, inputs.solution))
    options = inputs.model.options
    options = options._replace(tol=None, max_steps=max(options.max_steps, DEFAULT_MAX_STEPS))
    regression = inputs.model._replace(options=options).regression(rows, like=solution)
    if solution is not None:
        return regression, solution
    again = estimate(regression, is_robust=False)
    found, stored = again.estimates.log_likelihood, fit.log_likelihood
    if not is_traced(found, stored) and fit.converged and not is_same_height(fit, found - stored):
        warn(
            f"The rows of this stored fit now give a log-likelihood of {found:.7g}, and not its "
            f"own {stored:.7g}. The result is for that other maximum, so fit the data again."
        )
    return regression, again.solution


def is_same_height(fit: ModelFit, difference: Any) -> Any:
    """Return whether a change of the fit's log-likelihood is within its rounding, or negligible."""
    size = abs(fetch(fit.log_likelihood)) + fetch(fit.n)
    return abs(fetch(difference)) < _NEGLIGIBLE_RISE + size * 100 * np.finfo(fit.n.dtype).eps


def _rounded(rows: Rows, dtype: np.dtype) -> Rows:
    """Return the rows as `read_rows` would have given them in this dtype."""
    gap = None if rows.right is None else gap_between(rows.left, rows.right, dtype)
    clusters = None if rows.clusters is None else read_clusters(rows.clusters, dtype)
    rounded = jax.tree.map(lambda column: cast(column, dtype), rows)
    return rounded._replace(where=rows.where, gap=gap, clusters=clusters)


def _agree(fit: ModelFit, other: ModelFit) -> bool:
    """Return whether both converged to the same estimates, for any statistical purpose."""
    shifts = jnp.abs(jnp.append(other.alpha - fit.alpha, other.psi - fit.psi))
    errors = jnp.append(fit.stderr.alpha, fit.stderr.psi)
    return bool(other.converged & (shifts <= _LARGEST_SHIFT * errors).all())


def row_distributions(fit: ModelFit, rows: Rows) -> Any:
    """Return the fitted distribution of each of the fit's own rows."""
    return fit._dist_at_design(
        rows.covariates, rows.lower, rows.upper, rows.scale_covariates, rows.offset
    )


def is_other_data(inputs: ModelInputs, data: Any, weights: Any, where: Any) -> Any:
    """Return whether these data differ from the fitted ones, as a boolean array of shape ().

    Weights and a mask need not be given again, but must agree if they are.
    """
    given, _ = read_rows(data, None, None, None, weights, where, inputs.model.family)
    own, differs = inputs.rows, []
    if (uses := uses_of_given_rows(inputs.selection, given.left.size)) is not None:
        if given.where is not None:
            differs.append((given.where & (uses == RowUse.MASKED)).any())
        given = jax.tree.map(lambda x: x[uses == RowUse.FITTED] if x.ndim else x, given)
    if given.left.size != own.left.size or (given.right is None) != (own.right is None):
        return np.True_
    given, own = numpy_views((given, own))
    used = own.used_weights() != 0
    pairs = [(given.left, own.left), (given.right, own.right), (given.weights, own.used_weights())]
    differs += [
        (used & (cast(a, b.dtype) != b)).any() for a, b in pairs if a is not None and b is not None
    ]
    if given.where is not None:
        differs.append((given.where != (True if own.where is None else own.where)).any())
    return functools.reduce(operator.or_, differs)
