"""One fit per group of a data frame."""

import numbers
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxtrunc._base.extras import needs_extra
from jaxtrunc._base.family import Family
from jaxtrunc._base.status import Status
from jaxtrunc._data.arrays import as_mask, as_numbers
from jaxtrunc._data.labels import labels, warn_if_categorical, warn_if_misaligned
from jaxtrunc._data.sample import read_sample
from jaxtrunc._fit.fitting import DEFAULT_SOLVER, fit_sample, read_request
from jaxtrunc._solver.problem import PsiMode
from jaxtrunc._solver.rules import Solver

_ESTIMATES = ("alpha", "beta", "psi", "mu", "sigma")
_REMEDIES = {Status.NON_FINITE: "Pass drop_missing=True, or mask them with where=."}


def fit_by(
    frame: Any,
    column: str | int,
    by: str | int | Sequence[str | int],
    lower: Any = None,
    upper: Any = None,
    *,
    family: Family = "normal",
    weights: Any = None,
    where: Any = None,
    drop_missing: bool = False,
    psi: PsiMode = "nonnegative",
    solver: Solver = DEFAULT_SOLVER,
    discrete: bool = False,
) -> Any:
    """Fit `column` for each group of a pandas or polars frame. Needs the `frames` extra.

    Args:
        frame: An eager data frame.
        column: The column to fit.
        by: The key column or columns, or levels of a pandas index. Rows with a missing key
            form a group of their own.
        lower: A number; or a column that is constant within each group, as a Series or by a name
            that is a string.
        upper: Likewise.
        family: "normal" or "lognormal".
        weights: Frequency weights, as the name of a column or one for each row.
        where: The rows to fit, as a mask or the name of a boolean column.
        drop_missing: Leave out missing values. Otherwise their group gets `NON_FINITE`.
        psi: As for `fit_normal`.
        solver: As for `fit_normal`.
        discrete: As for `fit_lognormal`.

    Returns:
        A frame of the same kind, sorted by key, with the keys, `n`, `n_missing`, the bounds, the
        estimates, their standard errors (`mu_stderr` and so on), `log_likelihood`, `converged`,
        and `status` as text.

    Examples:
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"site": list("aaabbb"), "depth": [4, 5, 7, 1, 1.5, 9]})
        >>> jt.fit_by(frame, "depth", by="site", lower=1)[["site", "n", "status"]]
          site  n     status
        0    a  3  CONVERGED
        1    b  3   BOUNDARY
    """
    with needs_extra("frames", "fit_by"):
        from jaxtrunc._fit.table import Table, with_results

    keys = [by] if isinstance(by, str | int | np.integer) else list(by)
    if not keys:
        raise ValueError("by must name at least one column.")
    table = Table(frame)
    distinct, first_rows, ids = table.group(keys)

    def per_row(value: Any) -> Any:
        is_name = isinstance(value, str | numbers.Integral) and not isinstance(value, bool)
        return table.column(value) if is_name else value

    def per_group(bound: Any, name: str) -> Any:
        given = table.column(bound) if isinstance(bound, str) else bound
        values = as_numbers(0 if bound is None else given, name)
        if values.ndim == 0:
            return bound
        if values.shape != ids.shape:
            raise ValueError("In fit_by, a bound is one number, or a column or its name.")
        values = np.asarray(values)
        if not np.array_equal(values, values[first_rows][ids], equal_nan=True):
            raise ValueError(
                f"The {name} bound varies within a group. Add it to by=, or use fit_model for "
                "a bound per observation."
            )
        return values[first_rows]

    others = {"weights": weights, "where": where, "lower": lower, "upper": upper}
    warn_if_misaligned(frame=labels(frame)[:1], **{k: labels(x) for k, x in others.items()})
    values = np.asarray(as_numbers(table.column(column), f"Column {column!r}"))
    warn_if_categorical(table.column(column), str(column))
    is_missing = np.isnan(values)
    if where is not None:
        where = np.asarray(as_mask(per_row(where), "where"))
        is_missing &= where
    if drop_missing:
        where = ~is_missing if where is None else where & ~is_missing
    sample = read_sample(values, per_row(weights), where, ids)
    bounds = per_group(lower, "lower"), per_group(upper, "upper")
    request = read_request(sample.values, family, *bounds, psi, solver, discrete=discrete)
    fit = jax.device_get(fit_sample(sample, family, request, first_rows.size, _REMEDIES))

    stderr = fit.stderr
    results = {
        "n": np.asarray(fit.n).astype(np.int64) if weights is None else fit.n,
        "n_missing": np.bincount(ids[is_missing], minlength=first_rows.size),
        # A bound that is also a key is there already.
        **{
            x: getattr(fit, x)
            for x, given in (("lower", lower), ("upper", upper))
            if not (isinstance(given, str) and given == x and x in keys)
        },
        **{name: getattr(fit, name) for name in _ESTIMATES},
        **{f"{name}_stderr": getattr(stderr, name) for name in _ESTIMATES},
        "log_likelihood": fit.log_likelihood,
        "converged": fit.converged,
        "status": np.array([code.name for code in Status])[np.asarray(fit.status)],
    }
    if clashes := set(keys) & set(results):
        raise ValueError(f"The key {min(clashes)!r} is also the name of a result. Rename it.")
    return with_results(distinct, keys, results)
