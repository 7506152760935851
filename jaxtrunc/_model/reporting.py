"""What a concrete call of `fit_model` tells its caller: warnings, and the cause of a failure."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxtrunc._base import FitError, Status, explain, is_traced, plural, warn
from jaxtrunc._data import (
    COARSEST_SPACING,
    Arguments,
    Categories,
    as_numbers,
    range_fault,
    warn_if_rounded,
)
from jaxtrunc._fit import INTERVAL_REMEDIES, describe_faulty_rows, report
from jaxtrunc._model.context import ModelInputs, row_number
from jaxtrunc._model.result import REMEDIES, ModelFit
from jaxtrunc._regression import Rows
from jaxtrunc._runtime import compiled, fetch, is_inside_jit, is_on_host, numpy_views

# A model with more coefficients than this takes long to find that it has too few rows.
_MANY_COEFFICIENTS = 100
# Values on a bound look censored if they are at least this share of the weight and this many, and
# this many times any other tie, which rounding would also make.
_SHARE_ON_BOUND, _FEWEST_ON_BOUND, _TIMES_OTHER_TIES = 0.05, 3, 2


def refuse_too_few_rows(inputs: ModelInputs) -> None:
    """Raise at once if a wide model is sure to end as `TOO_FEW`."""
    rows, model = inputs.rows, inputs.model
    count = len(model.names) + model.num_scale_covariates
    if count > _MANY_COEFFICIENTS and not is_traced(rows) and not is_inside_jit():
        is_known = is_on_host(rows)  # The mask of a device's rows is left where it is.
        num_rows = (
            np.count_nonzero(numpy_views(rows).used_weights()) if is_known else rows.left.size
        )
        if num_rows <= count:
            found = f"Found {plural(int(num_rows), 'row')} for {plural(count, 'coefficient')}."
            raise FitError(f"TOO_FEW: {found} {explain(Status.TOO_FEW, REMEDIES)}")


def report_model(
    fit: ModelFit, given: Arguments, suspect: int, roundings: float, factors: dict[str, Categories]
) -> None:
    """Warn of data that are probably not what was meant, and raise or warn if the fit failed.

    Args:
        fit: The fit, with its rows.
        given: Its arguments, as the user gave them.
        suspect: The column that its status blames.
        roundings: The spread of its residuals, in rounding errors of a typical value.
        factors: Any categories of a formula, by their text.
    """
    inputs, status, remedies = fit._context.inputs, int(fetch(fit.status)), fit._remedies()
    assert inputs is not None
    is_constant = status == Status.CONSTANT
    is_coarse = status <= Status.MAX_STEPS and roundings * COARSEST_SPACING < 1
    if inputs.dtype == np.float32 and (is_constant or is_coarse):
        warn_if_rounded(np.concatenate([as_numbers(x, "data") for x in given.ends]), is_constant)
    if status <= Status.MAX_STEPS:
        _warn_if_censored_at_a_bound(inputs.rows)
    # To mask a row for its interval would leave out the censored ones.
    if status in INTERVAL_REMEDIES and _are_intervals_at_fault(Status(status), inputs.rows):
        remedies = {**remedies, **INTERVAL_REMEDIES}
    report(
        fit.status,
        lambda code: _evidence(code, inputs, suspect, factors),
        remedies,
        lambda code: range_fault(code, given, inputs.dtype),
    )


def _are_intervals_at_fault(code: Status, rows: Rows) -> bool:
    if rows.right is None or code != Status.NON_FINITE:
        return rows.right is not None
    rows = rows.fetched_without_design()
    return bool(
        ((np.isnan(rows.left) != np.isnan(rows.right_ends)) & (rows.used_weights() != 0)).any()
    )


# ---- Censoring that is given as truncation -------------------------------------------------------


def _weights_on_bounds(rows: Rows) -> tuple[Any, Any, Any]:
    """Return the weight of the values on their lower bound, on their upper one, and of all rows."""
    weights = rows.used_weights()
    on_bounds = rows.right_ends == rows.lower, rows.left == rows.upper
    on_lower, on_upper = ((weights * is_on.astype(weights.dtype)).sum() for is_on in on_bounds)
    return on_lower, on_upper, weights.sum()


_weights_on_bounds_of_device = compiled()(_weights_on_bounds)


def _warn_if_censored_at_a_bound(rows: Rows) -> None:
    count = _weights_on_bounds if is_on_host(rows) else _weights_on_bounds_of_device
    *on_bounds, total = map(fetch, count(numpy_views(rows)))
    for name, side, weight in zip(("lower", "upper"), ("left", "right"), on_bounds, strict=True):
        if weight < _SHARE_ON_BOUND * total:
            continue
        rows = rows.fetched_without_design()
        weights, bound = rows.used_weights(), getattr(rows, name)
        is_exact = (weights > 0) & (rows.left == rows.right_ends)
        is_inside = is_exact & (rows.left > rows.lower) & (rows.left < rows.upper)
        are_counts = (weights == weights.round()).all()  # Other weights do not count values.
        number = weight if are_counts else (is_exact & (rows.left == bound)).sum()
        ties = np.bincount(
            np.unique(rows.left[is_inside], return_inverse=True)[1], weights[is_inside]
        )
        if number >= _FEWEST_ON_BOUND and weight >= _TIMES_OTHER_TIES * ties.max(initial=0):
            warn(
                f"{weight:,.10g} of {plural(float(total), 'value')} lie exactly on the {name} "
                "bound. A bound says that nothing beyond it was recorded. If values beyond it were "
                "recorded as the limit, they are censored, and this fit is biased: pass "
                f"Intervals.{side}_censored(data, data == limit), and no {name} bound. If the "
                "values are rounded, pass Intervals of their cells, bounded at the outer edge."
            )


# ---- The evidence for a failure ------------------------------------------------------------------


def _evidence(
    code: Status, inputs: ModelInputs, suspect: int, factors: dict[str, Categories]
) -> str:
    """Return a sentence for an error message, which names the column, level or row at fault."""
    model = inputs.model
    if code in (Status.COLLINEAR, Status.CONSTANT_COLUMN):
        name = (*model.names, *model.scale_names)[suspect]
        if suspect < len(model.names):
            return f"Look at the column {name!r}."
        return f"Look at the scale covariate {name!r}; log sigma always has its own intercept."
    rows = jax.tree.map(fetch, inputs.rows)
    is_used = rows.used_weights() != 0
    names = *model.names[model.has_intercept :], *model.scale_names[1:]
    tables = [x for x in (rows.covariates, rows.scale_covariates) if x is not None]
    columns = list(zip(names, (column for table in tables for column in table.T), strict=True))
    if code == Status.NO_MAXIMUM and (level := _runaway_level(rows, factors, dict(columns))):
        return level
    offends = is_used & np.asarray(
        rows.faults(model.family, model.options.is_zero, model.rounding).get(code, False)
    )
    if not offends.any():
        return (
            f"Found {plural(is_used.sum(), 'row')} for {plural(len(model.names), 'coefficient')}."
        )
    row = int(offends.argmax())
    shown = {"value" if rows.right is None else "left": rows.left, "right": rows.right}
    shown |= {
        "lower": rows.lower,
        "upper": rows.upper,
        "weight": rows.weights,
        "offset": rows.offset,
    }
    columns += [] if rows.clusters is None else [("cluster", rows.clusters)]
    shown |= {name: column for name, column in columns if not np.isfinite(column[row])}
    return describe_faulty_rows(offends, row_number(inputs.selection, row), shown)


def _runaway_level(rows: Rows, factors: dict[str, Categories], columns: dict[str, Any]) -> str:
    """Name a category whose rows all reach the same one of their bounds, or return ""."""
    is_used, largest = rows.used_weights() != 0, np.finfo(rows.left.dtype).max
    sides = {
        "left-censored, or on the lower bound": rows.left <= np.maximum(rows.lower, -largest),
        "right-censored, or on the upper bound": rows.right_ends >= np.minimum(rows.upper, largest),
    }
    for description, is_member in _categories(factors, columns, is_used):
        is_member &= is_used
        for side, reaches in sides.items():
            if is_member.any() and reaches[is_member].all():
                return f"Every row with {description} ({is_member.sum():,} of them) is {side}."
    return ""


def _categories(
    factors: dict[str, Categories], columns: dict[str, Any], is_used: Any
) -> Iterator[tuple[str, Any]]:
    """Describe each level of a factor and each value of a binary column, and mask its rows."""
    for text, (codes, levels) in factors.items():
        yield from ((f"{text} = {level!r}", codes == code) for code, level in enumerate(levels))
    dummies = []
    for name, column in columns.items():
        if (values := np.unique(column[is_used])).size == 2:
            yield from ((f"{name} = {value:g}", column == value) for value in values[::-1])
            dummies.append(column == values[0])
    if dummies:
        yield "none of the dummies set", np.all(dummies, 0)
