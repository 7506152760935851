"""`fit_model`: read the arguments, estimate, and report."""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jaxtrunc._base import Family, check_option, is_traced
from jaxtrunc._data import (
    Arguments,
    Categories,
    column_names,
)
from jaxtrunc._model.context import DEFAULT_MAX_STEPS, Context, Model, ModelInputs, Selection
from jaxtrunc._model.reading import read_rows
from jaxtrunc._model.reporting import refuse_too_few_rows, report_model
from jaxtrunc._model.result import ModelFit, model_fit
from jaxtrunc._regression import Options, Rows, estimate
from jaxtrunc._runtime import private_copy
from jaxtrunc._solver import check_stopping

ModelPsi = Literal["nonnegative", "zero"]
Covariance = Literal["observed", "robust"]


class Settings(NamedTuple):
    """The arguments of `fit_model` other than its data, as they were given."""

    family: Family
    psi: ModelPsi
    covariance: Covariance
    intercept: bool
    tol: float | None
    max_steps: int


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
    max_steps: int = DEFAULT_MAX_STEPS,
    psi: ModelPsi = "nonnegative",
    scale_covariates: Any = None,
    covariance: Covariance = "observed",
    clusters: Any = None,
    offset: Any = None,
) -> ModelFit:
    """Fit a truncated regression by maximum likelihood.

    Each observation is a normal or a lognormal, truncated to its bounds. Its mu is linear in the
    covariates. Its sigma is the same for all, or log sigma is linear in the scale covariates.

    The maximum is over psi >= 0; one at psi = 0 is reported as `Status.BOUNDARY`. Failures follow
    the rules of `fit_normal`. It works under jit and vmap, and is differentiable in the data, the
    bounds, the covariates, the offset and the weights.

    Args:
        data: A vector of n exact values, or `Intervals` for censored, rounded or binned ones.
        lower: The lower bound: a number, or one for each observation. None or -inf is no bound.
        upper: The upper bound: a number, or one for each observation. None or inf is no bound.
        covariates: The covariates of mu, as an array or a frame with n rows and no column for the
            intercept. One covariate may be a vector. A frame's columns name the coefficients.
        weights: A frequency weight for each observation.
        family: "normal", or "lognormal" for a model of log x. Data and bounds are then in x.
        where: A mask that is False for the rows to ignore, whatever they hold.
        intercept: Whether mu has an intercept, which is then the first coefficient.
        tol: The largest gradient of the mean log-likelihood at the answer, in whitened
            coordinates. The default is 1e-11 in float64 and 1e-5 in float32.
        max_steps: The most steps that the optimiser may try.
        psi: "nonnegative" estimates psi. "zero" holds it at zero, and so fits an exponential or a
            power law whose rate is linear in the covariates. Every row then needs a bound.
        scale_covariates: The covariates of log sigma, in the same forms as `covariates`. log sigma
            always has an intercept.
        covariance: "observed" takes the errors from the observed information. "robust" gives the
            sandwich, with no small-sample factor.
        clusters: A label for each observation, for cluster-robust errors. This implies "robust",
            and multiplies the covariance by G / (G - 1) for G clusters.
        offset: A known term of mu, with a coefficient of one: a number, or one for each
            observation. For a lognormal it is added to the mean of log x.

    Returns:
        A `ModelFit`, with the estimates, their errors and a status.

    Examples:
        >>> fit = jt.fit_model([1.2, 2.9, 2.1, 4.4, 3.8, 6.3], lower=1, covariates=range(6))
        >>> print(fit.names, f"{fit.coef[1]:.2f}")
        ('intercept', 'x0') 1.00
    """
    return fit_selected_rows(
        data,
        lower=lower,
        upper=upper,
        covariates=covariates,
        scale_covariates=scale_covariates,
        weights=weights,
        clusters=clusters,
        offset=offset,
        where=where,
        selection=None,
        factors={},
        settings=Settings(family, psi, covariance, intercept, tol, max_steps),
    )


def fit_selected_rows(
    data: Any,
    *,
    lower: Any,
    upper: Any,
    covariates: Any,
    scale_covariates: Any,
    weights: Any,
    clusters: Any,
    offset: Any,
    where: Any,
    selection: Selection,
    factors: dict[str, Categories],
    settings: Settings,
) -> ModelFit:
    """Do what `fit_model` does, for rows that `selection` may have taken from a larger frame.

    `factors` are a formula's categorical ones, by their text, whose levels an error may name.
    """
    family, psi, covariance, intercept, tol, max_steps = settings
    check_option("family", family, Family)
    check_option("psi", psi, ModelPsi)
    check_option("covariance", covariance, Covariance)
    check_stopping(tol, max_steps)
    if offset is not None and psi == "zero":
        raise ValueError(
            "An offset is a term of mu, which a model with psi='zero' does not have. Leave it out, "
            "or make it a covariate."
        )
    rows, rounding = read_rows(
        data, lower, upper, covariates, weights, where, family, scale_covariates, clusters, offset
    )
    rows = _own_copy(rows)
    names = ("intercept",) * bool(intercept) + _names(covariates, rows.covariates, "x")
    if not names:
        raise ValueError("A model without an intercept needs covariates.")
    model = Model(
        family=family,
        names=names,
        scale_names=("intercept", *_names(scale_covariates, rows.scale_covariates, "z")),
        has_intercept=bool(intercept),
        has_offset=offset is not None,
        has_column_names=(bool(column_names(covariates)), bool(column_names(scale_covariates))),
        is_robust=covariance == "robust" or clusters is not None,
        options=Options(None if tol is None else float(tol), int(max_steps), psi == "zero"),
        rounding=rounding,
    )
    inputs = ModelInputs(rows, model, np.dtype(rows.left.dtype), selection)
    refuse_too_few_rows(inputs)
    fitted = estimate(model.regression(rows), model.is_robust)
    fit = model_fit(fitted.estimates, model, covariance if clusters is None else "clustered")
    fit = dataclasses.replace(
        fit, _context=Context(inputs=inputs._replace(solution=fitted.solution))
    )
    if not is_traced(fit.status, fit.log_likelihood):
        given = Arguments(data, weights, where, None, lower, upper)
        report_model(fit, given, int(fitted.suspect), float(fitted.roundings), factors)
    return fit


def _own_copy(rows: Rows) -> Rows:
    """Return a copy for the fit to keep. Covariates that both equations have are held once."""
    if not rows.has_one_design:
        return jax.tree.map(private_copy, rows)
    rows = jax.tree.map(private_copy, rows._replace(scale_covariates=None))
    return rows._replace(scale_covariates=rows.covariates)


def _names(given: Any, matrix: Any, prefix: str) -> tuple[str, ...]:
    """Return the names of the columns as given, or else the prefix with each column's number."""
    numbered = () if matrix is None else (f"{prefix}{j}" for j in range(matrix.shape[1]))
    return tuple(map(str, column_names(given) or numbered))
