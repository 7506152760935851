"""Models from a formula and a data frame."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtrunc._base import Family, FitError, Status, explain, needs_extra
from jaxtrunc._data import Column, FrameReader, Intervals, pandas_axes, warn_if_misaligned
from jaxtrunc._formula import has_intercept
from jaxtrunc._model.context import DEFAULT_MAX_STEPS, RowUse
from jaxtrunc._model.fitting import (
    Covariance,
    ModelPsi,
    Settings,
    fit_selected_rows,
)
from jaxtrunc._model.result import ModelFit

if TYPE_CHECKING:
    from jaxtrunc._formula import designs

_MISSING_REMEDY = "Pass drop_missing=True, or mask those rows with where=."
_CENSORED_REMEDY = (
    "If a missing end means that the value is censored, fill it in, as in "
    "Intervals(left.fillna(-np.inf), right.fillna(np.inf)), since dropping such rows biases the "
    "fit. Otherwise pass drop_missing=True."
)


def fit_formula(
    formula: str,
    frame: Any,
    lower: Any = None,
    upper: Any = None,
    *,
    weights: Any = None,
    clusters: Any = None,
    where: Any = None,
    drop_missing: bool = False,
    family: Family = "normal",
    psi: ModelPsi = "nonnegative",
    covariance: Covariance = "observed",
    tol: float | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
) -> ModelFit:
    """Fit a truncated regression, as `fit_model` does, from a formula and a data frame.

    It needs the `formula` extra. A formula is evaluated as Python, so it must not come from a
    source that you do not trust.

    Args:
        formula: The model in formulaic's language, as "y ~ a + C(b) | c". The terms after the bar
            are those of log sigma. A censored response is "Intervals(left, right) ~ a", and
            a term "offset(z)" is added to mu with a coefficient of one.
        frame: A pandas, polars or pyarrow table.
        lower: The lower bound: a number, one for each row, or the name of a column.
        upper: The upper bound, in the same forms.
        weights: A frequency weight for each row, or the name of a column. A weight of zero masks
            its row.
        clusters: A label for each row, or the name of a column, for cluster-robust errors.
        where: A mask that is True for the rows to fit, or the name of such a column. Only those
            rows decide which categories a factor has.
        drop_missing: Whether to leave out the rows in which a term, a bound, a weight or a cluster
            has no value. Otherwise they raise `FitError`.
        family: "normal", or "lognormal" for a model of the response's log.
        psi: "nonnegative" estimates psi, and "zero" fits an exponential or a power law.
        covariance: "observed" for errors from the observed information, or "robust" for the
            sandwich.
        tol: The optimiser's tolerance, as for `fit_model`.
        max_steps: The most steps that the optimiser may try.

    Returns:
        A `ModelFit`. Its `dist_at` takes a frame of new rows, and codes it as this one was coded.

    Examples:
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"y": [1.2, 2.9, 2.1, 4.4, 3.8, 6.3], "site": list("aaabbb")})
        >>> jt.fit_formula("y ~ site", frame, lower=1).names
        ('intercept', 'site[T.b]')
    """
    with needs_extra("formula", "fit_formula"):
        from jaxtrunc._formula import designs, factors, parsing

    reader = FrameReader(frame)
    parsed = parsing.parse_formula(formula, [str(name) for name in reader.names])
    given = {"lower": lower, "upper": upper, "weights": weights, "clusters": clusters}
    indexes = {name: pandas_axes(value) for name, value in (given | {"where": where}).items()}
    warn_if_misaligned(frame=pandas_axes(frame)[:1], **indexes)
    columns = {
        name: reader.per_row(value, name)
        for name, value in given.items()
        if isinstance(value, str) or np.ndim(value)
    }

    selection = _select_rows(reader, where, columns.get("weights"))
    evaluation = designs.evaluate_formula(parsed, reader, _fitted(selection))
    missing = factors.gaps_in(evaluation.factors)
    for name, values in _read_arguments(columns, evaluation.rows).items():
        if np.isnan(values).any():
            missing[given[name] if isinstance(given[name], str) else name] = np.isnan(values)
    if missing and not drop_missing:
        found = factors.describe_gaps(missing, evaluation.rows, reader)
        remedy = {Status.NON_FINITE: _missing_remedy(evaluation)}
        raise FitError(f"NON_FINITE: {found} {explain(Status.NON_FINITE, remedy)}")
    if missing:
        selection[evaluation.rows[np.any([*missing.values()], 0)]] = RowUse.MISSING
        evaluation = designs.evaluate_again(parsed, reader, _fitted(selection))

    response = designs.code_response(evaluation)
    lower_name, upper_name = (x if isinstance(x, str) else None for x in (lower, upper))
    tables, offset, coding = designs.code_equations(evaluation, (lower_name, upper_name))
    intercept = has_intercept(parsed.equations[0])
    # An argument that is one number for all rows is passed on as it was given.
    arguments = given | _read_arguments(columns, evaluation.rows)
    fit = fit_selected_rows(
        Intervals(*response) if len(response) == 2 else response[0],
        **arguments,
        covariates=tables[0],
        scale_covariates=tables[1] if len(tables) == 2 else None,
        offset=offset,
        where=None,
        selection=selection if evaluation.rows.size < reader.num_rows else None,
        factors={
            text: factor.values.categories
            for text, factor in evaluation.factors.items()
            if isinstance(factor.values, factors.CategoricalValues)
        },
        settings=Settings(family, psi, covariance, intercept, tol, max_steps),
    )
    return dataclasses.replace(fit, _context=fit._context._replace(coding=coding))


def _select_rows(reader: FrameReader, where: Any, weights: Column | None) -> np.ndarray:
    """Return the `RowUse` of each row, before any is found to be missing."""
    selection = np.full(reader.num_rows, RowUse.FITTED, np.int8)
    if where is not None:
        selection[~reader.per_row(where, "where").mask()] = RowUse.MASKED
    if weights is not None:
        rows = _fitted(selection)
        selection[rows[weights.take(rows).numbers() == 0]] = RowUse.ZERO_WEIGHT
    return selection


def _fitted(selection: np.ndarray) -> np.ndarray:
    """Return the positions of the rows to fit. Raise if there are none to evaluate a term on."""
    rows = np.flatnonzero(selection == RowUse.FITTED)
    if rows.size == 0:
        counts = np.bincount(selection, minlength=len(RowUse))
        raise FitError(
            f"TOO_FEW: No row is left to fit. Of {selection.size:,}, where= masks "
            f"{counts[RowUse.MASKED]:,}, {counts[RowUse.ZERO_WEIGHT]:,} have a weight of zero, and "
            f"{counts[RowUse.MISSING]:,} lack a value."
        )
    return rows


def _read_arguments(columns: dict[str, Column], rows: np.ndarray) -> dict[str, np.ndarray]:
    """Return the bounds, weights and cluster numbers of these rows. A missing one is NaN."""
    arguments = {}
    for name, column in columns.items():
        if name == "clusters":
            ids = column.take(rows).categories().codes
            arguments[name] = np.where(ids < 0, np.nan, ids)
        else:
            arguments[name] = column.take(rows).numbers()
    return arguments


def _missing_remedy(evaluation: "designs.EvaluatedFormula") -> str:
    """Return the advice for missing values, which differs if they are the ends of intervals."""
    for text, factor in evaluation.factors.items():
        if text.startswith("Intervals(") and factor.column_gaps:
            return _CENSORED_REMEDY
    return _MISSING_REMEDY
