"""Rows -> whitened problem -> optimiser -> ModelFit."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jaxtrunc._base.compiling import compiled
from jaxtrunc._base.family import Family, check_option
from jaxtrunc._base.pytree import is_traced, select
from jaxtrunc._base.status import Status, as_reported, has_estimates, is_converged
from jaxtrunc._base.text import plural
from jaxtrunc._data.arrays import as_numbers
from jaxtrunc._data.labels import column_names
from jaxtrunc._data.rounding import COARSEST_SPACING, Rounding, warn_if_rounded
from jaxtrunc._distributions.parameters import Natural
from jaxtrunc._fit.report import report
from jaxtrunc._model.likelihood import product
from jaxtrunc._model.location import locate
from jaxtrunc._model.observations import observe
from jaxtrunc._model.optimiser import Options, Start, as_maximum_of, maximise
from jaxtrunc._model.result import ModelFit, ModelStandardErrors
from jaxtrunc._model.rows import (
    Intervals,
    Rows,
    admit_rounded,
    bounds_form,
    pad_rows,
    read_rows,
    row_faults,
    row_weights,
)
from jaxtrunc._model.start import default_start
from jaxtrunc._model.whitening import first_frame, in_frame
from jaxtrunc._solver.rules import check_stopping


def fit_model(
    data: Any,
    lower: Any = None,
    upper: Any = None,
    *,
    covariates: Any = None,
    weights: Any = None,
    family: Family = "normal",
    where: Any = None,
    intercept: bool = True,
    tol: float | None = None,
    max_steps: int = 500,
) -> ModelFit:
    """Fit a truncated regression: mu is linear in the covariates, and sigma is shared.

    The maximum is over psi >= 0; one at psi = 0 is reported as `Status.BOUNDARY`. Failures follow
    the rules of `fit_normal`. It works under jit and vmap, and is differentiable in the data, the
    bounds, the covariates and the weights.

    Args:
        data: A vector of exact values, or `Intervals`.
        lower: A number, or one per observation; None or -inf for no bound.
        upper: Likewise.
        covariates: An (n, p) array or frame, without an intercept column.
        weights: Frequency weights.
        family: "normal", or "lognormal" for a model of log x. Data and bounds are then in x.
        where: A mask that is False for the rows to ignore, whatever they hold.
        intercept: Whether to add an intercept, which comes first.
        tol: The largest gradient of the mean log-likelihood at the answer, in whitened
            coordinates. The default is 1e-11 in float64 and 1e-5 in float32.
        max_steps: The most steps to try.

    Examples:
        >>> fit = jt.fit_model([1.2, 2.9, 2.1, 4.4, 3.8, 6.3], lower=1, covariates=range(6))
        >>> print(fit.names, f"{fit.coef[1]:.2f}")
        ('intercept', 'x0') 1.00
    """
    check_option("family", family, Family)
    check_stopping(tol, max_steps)
    rows, rounding = read_rows(data, lower, upper, covariates, weights, where, family)
    columns = tuple(map(str, column_names(covariates) or ()))
    names = columns or tuple(f"x{j}" for j in range(rows.covariates.shape[1]))
    names = ("intercept",) * bool(intercept) + names
    if not names:
        raise ValueError("A model without an intercept needs covariates.")
    options = Options(
        bounds_form(rows, family), None if tol is None else float(tol), int(max_steps)
    )
    fit, suspect, roundings = _fit_model(
        pad_rows(rows), family, names, bool(intercept), bool(columns), options, rounding
    )
    if not is_traced(fit.status, fit.log_likelihood):
        _warn_if_spread_is_lost(data, fit, float(roundings))
        report(fit.status, lambda code: _evidence(code, rows, fit, int(suspect)), fit._remedies())
    return fit


def _warn_if_spread_is_lost(data: Any, fit: ModelFit, roundings: float) -> None:
    is_constant = int(fit.status) == Status.CONSTANT
    is_coarse = int(fit.status) <= Status.MAX_STEPS and roundings * COARSEST_SPACING < 1
    if fit.n.dtype == np.float32 and (is_constant or is_coarse):
        ends = vars(data).values() if isinstance(data, Intervals) else [data]
        warn_if_rounded(np.concatenate([as_numbers(end, "data") for end in ends]), is_constant)


@compiled("family", "names", "intercept", "has_column_names", "options", "rounding")
def _fit_model(
    rows: Rows,
    family: Family,
    names: tuple[str, ...],
    intercept: bool,
    has_column_names: bool,
    options: Options,
    rounding: Rounding,
) -> tuple[ModelFit, jax.Array, jax.Array]:
    rows = admit_rounded(rows, rounding)
    observations, status = observe(rows, family, intercept)
    frame, frame_status, suspect = first_frame(observations, family, intercept)
    status = jnp.where(is_converged(status), frame_status, status)
    is_usable, maximum = is_converged(status), None
    if rows.right is not None:
        frame, maximum = locate(observations, frame, is_usable, family, intercept, options)
    is_weighted = rows.weights is not None
    problem, log_jacobian = in_frame(
        observations, frame, is_usable, family, options.form, is_weighted
    )
    if maximum is None:
        fixed = jax.lax.stop_gradient(problem)
        maximum = maximise(fixed, is_usable, options, Start(default_start(fixed), jnp.int32(0)))
    maximum = as_maximum_of(problem, maximum)
    status = jnp.where(is_usable, maximum.status, status)
    is_hopeless = (status == int(Status.NO_MAXIMUM)) | (status == int(Status.CONSTANT))
    status = jnp.where(
        is_hopeless & observations.are_all_censored, int(Status.ALL_CENSORED), status
    )
    n, (trend, basis) = observations.weights.sum(), frame.uncentred(family)
    converged = is_converged(status)

    def natural(parameters: jax.Array) -> Natural:
        alpha = product(basis, parameters[:-1])
        return Natural(trend, frame.scale, alpha, parameters[-1])

    def estimates(parameters: jax.Array) -> jax.Array:
        fitted = natural(parameters)
        return jnp.concatenate(
            [jnp.append(*pair) for pair in (fitted.natural(), fitted.standard())]
        )

    size = len(names) + 1
    identity = jnp.eye(size, dtype=n.dtype)
    parameters = jnp.where(has_estimates(status), maximum.parameters, identity[-1])
    factor = jnp.linalg.cholesky(select(converged, n * maximum.information, identity))
    loadings = solve_triangular(factor, jax.jacfwd(estimates)(parameters).T, lower=True).T
    is_defined = converged & ((jnp.arange(2 * size) < size) | (parameters[-1] > 0))
    covariance, stderr = _from_loadings(loadings, is_defined)
    values = as_reported(estimates(parameters), status)
    fitted = natural(parameters)
    value = jnp.where(has_estimates(status), maximum.value, 0)
    fit = ModelFit(
        coef=values[size:-1],
        sigma=values[-1],
        alpha=values[: size - 1],
        psi=values[size - 1],
        log_likelihood=as_reported(n * value - log_jacobian, status),
        n=n,
        status=status,
        num_steps=maximum.num_steps,
        covariance=covariance[:size, :size],
        covariance_mu_sigma=covariance[size:, size:],
        stderr=ModelStandardErrors(
            stderr[size:-1], stderr[-1], stderr[: size - 1], stderr[size - 1]
        ),
        _parameters=Natural(
            fitted.origin, fitted.scale, fitted.alpha, as_reported(fitted.psi, status)
        ),
        _lower=None if rows.lower.ndim else jnp.asarray(rows.lower),
        _upper=None if rows.upper.ndim else jnp.asarray(rows.upper),
        names=names,
        family=family,
        _has_intercept=intercept,
        _has_column_names=has_column_names,
    )
    return fit, suspect, frame.roundings(observations, family)


def _from_loadings(loadings: jax.Array, is_defined: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The covariance and standard errors of `loadings @ errors`, for independent unit errors."""
    # Scaled, since psi's variance can overflow where its standard error does not.
    size = jax.lax.stop_gradient(jnp.abs(loadings).max(-1, keepdims=True))
    unit = jnp.where(size > 0, loadings * (1 / jnp.where(size > 0, size, 1)), 1)
    stderr = size[:, 0] * jnp.sqrt((unit**2).sum(-1))
    covariance = jnp.where(is_defined[:, None], product(loadings, loadings.T), jnp.nan)
    return covariance, jnp.where(is_defined, stderr, jnp.nan)


def _evidence(code: Status, rows: Rows, fit: ModelFit, suspect: int) -> str:
    if code in (Status.COLLINEAR, Status.CONSTANT_COLUMN):
        return f"Look at the column {fit.names[suspect]!r}."
    used = np.asarray(row_weights(rows)) != 0
    faults = row_faults(rows, fit.family)
    if code not in faults:
        return f"Found {plural(used.sum(), 'row')} for {plural(len(fit.names), 'coefficient')}."
    offends = used & np.asarray(faults[code])
    row = int(offends.argmax())
    shown = {"value" if rows.right is None else "left": rows.left, "right": rows.right}
    shown |= {"lower": rows.lower, "upper": rows.upper, "weight": rows.weights}
    parts = [
        f"{name} {np.broadcast_to(x, used.shape)[row]!s}"
        for name, x in shown.items()
        if x is not None
    ]
    columns = zip(fit.names[fit._has_intercept :], np.asarray(rows.covariates[row]), strict=True)
    parts += [f"{name} {value!s}" for name, value in columns if not np.isfinite(value)]
    return f"Found {plural(offends.sum(), 'such row')}; row {row} has {', '.join(parts)}."
