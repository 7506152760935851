"""One fit per group of a data frame."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxtrunc._base.checks import needs_extra
from jaxtrunc._base.family import Family
from jaxtrunc._base.status import Status
from jaxtrunc._data.arrays import pandas_axes, warn_if_categorical, warn_if_misaligned
from jaxtrunc._data.columns import Column
from jaxtrunc._data.frames import FrameReader
from jaxtrunc._data.sample import read_sample
from jaxtrunc._fit.fitting import DEFAULT_SOLVER, fit_sample, read_request
from jaxtrunc._fit.group_results import Additions, added_columns, check_additions, estimate_columns
from jaxtrunc._fit.grouped_frame import GroupedFrame
from jaxtrunc._solver.problem import PsiMode
from jaxtrunc._solver.rules import Solver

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
    add: Additions | None = None,
) -> Any:
    """Fit one column of a data frame separately for each group of its rows.

    This needs the `frames` extra. A group that cannot be fitted gives a `FitWarning`, and its row
    of the result has NaN estimates and a status that says why.

    Args:
        frame: A pandas, polars or pyarrow table.
        column: The name of the column to fit.
        by: The key column or columns, or levels of a pandas index. Rows with a missing key
            form a group of their own.
        lower: The inclusive lower bound, or None for none. It is either one number, or a column
            that is constant within each group, given as a Series or by a name that is a string.
        upper: The inclusive upper bound, given in the same way.
        family: "normal" or "lognormal".
        weights: Frequency weights, as the name of a column or one for each row.
        where: The rows to fit, as a mask or the name of a boolean column.
        drop_missing: Whether to leave out missing values. Otherwise their group gets `NON_FINITE`.
        psi: "nonnegative", "free" or "zero", as for `fit_normal`.
        solver: `Newton()`, or `Pueyo()` for the paper's own update.
        discrete: Whether the values are counts, as for `fit_lognormal`.
        add: More columns, as a name and a function for each. The function is called once, with
            the `Fit` of all the groups in the order of the result. It returns a value for each
            group; or an interval or a test, which gives a column for each of its fields, such as
            `sigma_lower` and `sigma_upper` for the name "sigma".

    Returns:
        A frame of the same kind, sorted by key, with the keys, `n`, `n_missing`, the bounds, the
        estimates, their standard errors (`mu_stderr` and so on), `log_likelihood`, `converged`,
        `status` as text, and the columns of `add`.

    Examples:
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"site": list("aaabbb"), "depth": [4, 5, 7, 1, 1.5, 9]})
        >>> jt.fit_by(frame, "depth", by="site", lower=1)[["site", "n", "status"]]
          site  n     status
        0    a  3  CONVERGED
        1    b  3   BOUNDARY
    """
    with needs_extra("frames", "fit_by"):
        import narwhals

    keys = [by] if isinstance(by, str | int | np.integer) else list(dict.fromkeys(by))
    if not keys:
        raise ValueError("by must name at least one column.")
    add = {} if add is None else add
    check_additions(add)
    reader = FrameReader(frame)
    others = {"weights": weights, "where": where, "lower": lower, "upper": upper}
    warn_if_misaligned(
        frame=pandas_axes(frame)[:1], **{k: pandas_axes(x) for k, x in others.items()}
    )
    groups = GroupedFrame(reader, keys, narwhals)

    values = reader.column(column).numbers()
    warn_if_categorical(reader.native(column), str(column))
    is_missing = np.isnan(values)
    if where is not None:
        where = _per_row(reader, where, "where").mask()
        is_missing &= where
    if drop_missing:
        where = ~is_missing if where is None else where & ~is_missing
    if weights is not None:
        weights = _per_row(reader, weights, "weights").numbers()
    sample = read_sample(values, weights, where, groups.ids)
    bounds = {"lower": lower, "upper": upper}
    lowers, uppers = (
        _per_group(reader, bound, name, groups.ids, groups.example_rows)
        for name, bound in bounds.items()
    )
    request = read_request(sample.values, family, lowers, uppers, psi, solver, discrete=discrete)
    fit = fit_sample(sample, family, request, groups.example_rows.size, _REMEDIES)

    results = {
        "n": np.asarray(fit.n).astype(np.int64) if weights is None else fit.n,
        "n_missing": np.bincount(groups.ids[is_missing], minlength=groups.example_rows.size),
    }
    for name, bound in bounds.items():
        is_a_key = isinstance(bound, str) and bound == name and name in keys
        if not is_a_key:
            results[name] = getattr(fit, name)
    results |= estimate_columns(fit)
    if clashes := set(keys) & set(results):
        raise ValueError(f"The key {min(clashes)!r} is also the name of a result. Rename it.")
    return groups.with_results(results | added_columns(fit, add, taken=[*keys, *results]))


def _per_row(reader: FrameReader, given: Any, argument: str) -> Column:
    """Read the weights or the mask. For these an integer is the name of a pandas column."""
    if isinstance(given, numbers.Integral) and not isinstance(given, bool):
        return reader.column(given)
    return reader.per_row(given, argument)


def _per_group(
    reader: FrameReader, bound: Any, name: str, ids: np.ndarray, example_rows: np.ndarray
) -> Any:
    """Return a single bound as it was given, or else the value that its column has in each group.

    `ids` and `example_rows` are the attributes of a `GroupedFrame`.
    """
    if not isinstance(bound, str):
        if np.ndim(bound) == 0:
            return bound
        if np.shape(bound) != ids.shape:
            raise ValueError("In fit_by, a bound is one number, or a column or its name.")
    values = reader.per_row(bound, name).numbers()
    if not np.array_equal(values, values[example_rows][ids], equal_nan=True):
        raise ValueError(
            f"The {name} bound varies within a group. Add it to by=, or use fit_model for a bound "
            "per observation."
        )
    return values[example_rows]
