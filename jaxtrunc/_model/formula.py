"""Models from a formula and a data frame."""

import dataclasses
from typing import Any

import numpy as np

from jaxtrunc._base.extras import needs_extra
from jaxtrunc._base.status import FitError, Status, explain
from jaxtrunc._base.text import plural
from jaxtrunc._data.arrays import as_mask, is_null
from jaxtrunc._data.frames import column_names
from jaxtrunc._data.labels import labels, warn_if_misaligned
from jaxtrunc._model.fitting import fit_model
from jaxtrunc._model.result import ModelFit

_MISSING_REMEDY = {Status.NON_FINITE: "Pass drop_missing=True, or mask those rows with where=."}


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
    **options: Any,
) -> ModelFit:
    """`fit_model` for a formula and a pandas or polars frame. Needs the `formula` extra.

    The fit's `dist_at` takes a frame, and codes it as this one was coded.

    Args:
        formula: In formulaic's language, as "y ~ a + C(b) | c". The terms after the bar are those
            of log sigma. A censored response is "Intervals(left, right) ~ a".
        frame: An eager data frame.
        lower: A number, one for each row, or the name of a column.
        upper: Likewise.
        weights: One for each row, or the name of a column.
        clusters: Likewise.
        where: Likewise, the rows to fit. Categories are those of these rows.
        drop_missing: Leave out the rows that lack a value. Otherwise they raise `FitError`.
        **options: `family`, `psi`, `covariance`, `tol` and `max_steps`, as for `fit_model`.

    Examples:
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"y": [1.2, 2.9, 2.1, 4.4, 3.8, 6.3], "site": list("aaabbb")})
        >>> jt.fit_formula("y ~ site", frame, lower=1).names
        ('intercept', 'site[T.b]')
    """
    with needs_extra("formula", "fit_formula"):
        from jaxtrunc._model.designs import encode, gappy_variables, keep_rows

    given = {
        "lower": lower,
        "upper": upper,
        "weights": weights,
        "clusters": clusters,
        "where": where,
    }
    warn_if_misaligned(frame=labels(frame)[:1], **{name: labels(x) for name, x in given.items()})
    columns = {name: _per_row(frame, value, name) for name, value in given.items()}
    where = columns.pop("where")
    used = np.broadcast_to(True if where is None else as_mask(where, "where"), len(frame))
    needed = {name: frame[name] for name in gappy_variables(formula, frame)}
    needed |= {name: value for name, value in columns.items() if np.ndim(value)}
    gaps = {name: _is_missing(column) & used for name, column in needed.items()}
    is_missing = np.any([np.zeros_like(used), *gaps.values()], 0)
    if is_missing.any() and not drop_missing:
        counts = ", ".join(f"{gap.sum():,} in {name!r}" for name, gap in gaps.items() if gap.any())
        found = f"Found {plural(is_missing.sum(), 'row')} with a missing value: {counts}."
        raise FitError(f"NON_FINITE: {found} {explain(Status.NON_FINITE, _MISSING_REMEDY)}")
    used = used & ~is_missing
    columns = {name: np.asarray(x)[used] if np.ndim(x) else x for name, x in columns.items()}
    data, arguments, coding = encode(formula, keep_rows(frame, used), lower, upper)
    fit = fit_model(data, **columns, **arguments, **options)
    return dataclasses.replace(fit, _context=fit._context._replace(coding=coding))


def _per_row(frame: Any, value: Any, name: str) -> Any:
    if isinstance(value, str) and value not in (column_names(frame) or ()):
        raise ValueError(f"The frame has no column {value!r}; it has {column_names(frame)}.")
    value = frame[value] if isinstance(value, str) else value
    if np.shape(value) not in ((), (len(frame),)):
        raise ValueError(f"{name} has shape {np.shape(value)}, but there are {len(frame)} rows.")
    return value


def _is_missing(column: Any) -> np.ndarray:
    values = np.asarray(column)
    return (
        np.array([is_null(x) for x in values], bool) if values.dtype == object else values != values
    )
