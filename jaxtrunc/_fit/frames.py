"""`fit_by`: one fit for each group of a data frame."""

import dataclasses
import numbers
from collections.abc import Callable, Iterable, Mapping
from types import ModuleType
from typing import Any

import jax
import numpy as np

from jaxtrunc._base import Family, Status, from_fields, needs_extra, no_lower_bound
from jaxtrunc._data import (
    DECLARED_KINDS,
    Arguments,
    Column,
    FrameReader,
    Intervals,
    PerValue,
    categories_of_objects,
    is_column,
    is_instance,
    is_null,
    pandas_axes,
    read_column,
    recoded,
    reordered,
    warn_if_categorical,
    warn_if_misaligned,
)
from jaxtrunc._fit.fitting import DEFAULT_SOLVER, fit_arguments
from jaxtrunc._fit.outcome import Outcome
from jaxtrunc._fit.result import Fit
from jaxtrunc._solver import PsiMode, Solver

# ---- The columns of the result -------------------------------------------------------------------

# The name of a column that the user adds, and the function that computes it.
Additions = Mapping[str, Callable[[Fit], Any]]

_ESTIMATES = ("alpha", "beta", "psi", "mu", "sigma")


def estimate_columns(fit: Any) -> dict[str, Any]:
    """Return, by name, the columns of the estimates, their standard errors and the status.

    `fit` is a `Fit`, or a result of `pool`, which has no log-likelihood.
    """
    fit = jax.device_get(fit)
    stderr = fit.stderr
    return {
        **{name: getattr(fit, name) for name in _ESTIMATES},
        **{f"{name}_stderr": getattr(stderr, name) for name in _ESTIMATES},
        **({"log_likelihood": fit.log_likelihood} if isinstance(fit, Fit) else {}),
        "converged": fit.converged,
        "status": np.array([code.name for code in Status])[np.asarray(fit.status)],
    }


def check_additions(add: Any) -> None:
    """Raise unless `add` maps names to functions."""
    if not isinstance(add, Mapping) or not all(
        isinstance(name, str) and callable(function) for name, function in add.items()
    ):
        raise TypeError(
            "add must map the name of each column to a function of the fits, as in "
            "add={'median': lambda fit: fit.dist.ppf(0.5)}."
        )


def added_columns(fit: Fit, add: Additions, taken: list[Any]) -> dict[str, np.ndarray]:
    """Return the columns of `add`, calling each function once. None may have a `taken` name."""
    columns = {}
    for name, function in add.items():
        for column, values in _by_field(name, function(fit)).items():
            if column in taken or column in columns:
                raise ValueError(f"add= would make a second column {column!r}. Rename {name!r}.")
            if np.ndim(values) == 0 and np.asarray(values).dtype != object:
                values = np.full(fit.shape, np.asarray(values))  # such as a test of all the groups
            if np.shape(values) != fit.shape:
                raise ValueError(
                    f"add= needs one value for each group, of shape {fit.shape}, but {column!r} "
                    f"has shape {np.shape(values)}."
                )
            columns[column] = np.asarray(values)
    return columns


def _by_field(name: str, result: Any) -> dict[str, Any]:
    """Return the columns, by name, that one result of an `add` function makes.

    An interval is a named tuple and a test is a dataclass, and these give a column for each field.
    A result of `pool` names its own. Anything else is one column.
    """
    if isinstance(result, Outcome) and (columns := result._columns()):
        return {f"{name}_{field}": column for field, column in columns.items()}
    if dataclasses.is_dataclass(result):
        fields = [field.name for field in dataclasses.fields(result)]
    elif isinstance(result, tuple) and hasattr(result, "_fields"):
        fields = getattr(result, "_fields")  # noqa: B009 (a plain tuple has no such attribute)
    else:
        return {name: result}
    if any(field.startswith("_") for field in fields):
        raise TypeError(
            f"add= takes arrays, intervals, tests and pooled estimates, but {name!r} is a "
            f"{type(result).__name__}. Return one of its attributes."
        )
    return {f"{name}_{field}": getattr(result, field) for field in fields}


# ---- The call ------------------------------------------------------------------------------------

_REMEDIES = {
    Status.NON_FINITE: "Pass drop_missing=True, or mask them with where=.",
    Status.BAD_WEIGHTS: "Correct them, or pass drop_missing=True if they are missing.",
}


def fit_by(
    frame: Any,
    column: str | int | Intervals,
    by: Any,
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
        column: The name of the column to fit, or `Intervals` of two columns or of their names.
        by: A key, or a list of them. Each is the name of a column or of a level of a pandas
            index, or a Series or array with a label for each row. Rows with a missing key form a
            group of their own.
        lower: The inclusive lower bound, or None for none. It is either one number, or a column,
            given as a Series or by a name that is a string. It may vary within a group, and the
            result then shows the group's widest.
        upper: The inclusive upper bound, given in the same way.
        family: "normal" or "lognormal".
        weights: Frequency weights, as the name of a column or one for each row.
        where: The rows to fit, as a mask or the name of a boolean column.
        drop_missing: Whether to leave out the rows that lack a value, a weight or a bound, which
            `n_missing` counts. Otherwise their group fails. An interval is missing if both its
            ends are; an open end, like an absent bound, must be infinite.
        psi: "nonnegative", "free" or "zero", as for `fit_normal`.
        solver: `Newton()`, or `Pueyo()` for the paper's own update.
        discrete: Whether the values are counts, as for `fit_lognormal`.
        add: More columns, as a name and a function for each. The function is called once, with
            the `Fit` of all the groups in the order of the result. It returns a value for each
            group; or an interval, a test or the result of `pool`, which gives a column for each of
            its fields, such as `sigma_lower` and `sigma_upper` for the name "sigma". One value
            for all the groups, as from `homogeneity_test`, is repeated in every row.

    Returns:
        A frame of the same kind, sorted by key, with the keys, `n`, `n_missing`, the bounds, the
        estimates, their standard errors (`mu_stderr` and so on), `log_likelihood`, `converged`,
        `status` as text, and the columns of `add`. For `Intervals` it also has `n_censored`, the
        part of `n` that is not exact.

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

    add = {} if add is None else add
    check_additions(add)
    reader = FrameReader(frame)
    lower, upper = (x.bounds if isinstance(x, PerValue) else x for x in (lower, upper))
    has_intervals = isinstance(column, Intervals)
    given_ends = (column.left, column.right) if isinstance(column, Intervals) else (column,)
    others = {"weights": weights, "where": where, "lower": lower, "upper": upper}
    others |= dict(zip(("left", "right"), given_ends, strict=False))
    warn_if_misaligned(
        frame=pandas_axes(frame)[:1], **{k: pandas_axes(x) for k, x in others.items()}
    )
    keys = _read_keys(reader, by, narwhals)
    groups = GroupedFrame(keys, narwhals)

    ends = [_numbers(reader, end, has_intervals) for end in given_ends]
    bounds, num_groups = {"lower": lower, "upper": upper}, groups.example_rows.size
    bounds_of_rows = {name: _bound_column(reader, bound, name) for name, bound in bounds.items()}
    weights = None if weights is None else _per_row(reader, weights, "weights").numbers()
    where = None if where is None else _per_row(reader, where, "where").mask()
    is_used = np.full(reader.num_rows, True) if where is None else where
    is_used = is_used if weights is None else is_used & (weights != 0)
    # An interval with one missing end is probably censored, and to drop it would bias the fit.
    is_missing = np.logical_and.reduce([np.isnan(end) for end in ends])
    for values in (weights, *bounds_of_rows.values()):
        is_missing |= False if values is None else np.isnan(values)
    is_missing &= is_used
    if drop_missing:
        where = is_used = is_used & ~is_missing
    data = from_fields(Intervals, {"left": ends[0], "right": ends[1]}) if has_intervals else ends[0]
    lowers, uppers = (
        bounds[name] if values is None else groups.bound(values, is_used, no_bound)
        for (name, values), no_bound in zip(
            bounds_of_rows.items(), (no_lower_bound(family), np.inf), strict=True
        )
    )
    arrays = Arguments(data, weights, where, groups.ids, lowers, uppers)
    fit = fit_arguments(arrays, family, num_groups, psi, solver, None, discrete, _REMEDIES)

    n = np.asarray(fit.n).astype(np.int64) if weights is None else fit.n
    results: dict[str, Any] = {"n": n}
    if has_intervals:
        is_censored = (ends[0] < ends[1]) & (True if where is None else where)
        counts = None if weights is None else weights[is_censored]
        results["n_censored"] = np.bincount(groups.ids[is_censored], counts, num_groups)
    results["n_missing"] = np.bincount(groups.ids[is_missing], minlength=num_groups)
    for name, bound in bounds.items():
        is_a_key = isinstance(bound, str) and bound == name and name in keys and name in reader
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


def _numbers(reader: FrameReader, given: Any, is_end: bool) -> np.ndarray:
    """Read the values by their column's name, or an end of the intervals, which may be a column."""
    if is_end and np.ndim(given):
        warn_if_categorical(given, "Intervals")
        return reader.per_row(given, "An end of the Intervals").numbers()
    values = reader.column(given).numbers()
    warn_if_categorical(reader.native(given), str(given))
    return values


def _bound_column(reader: FrameReader, bound: Any, name: str) -> np.ndarray | None:
    """Return each row's bound, or None if one bound was given for all."""
    if not isinstance(bound, str):
        if np.ndim(bound) == 0:
            return None
        if np.shape(bound) != (reader.num_rows,):
            raise ValueError("In fit_by, a bound is one number, or a column or its name.")
    return reader.per_row(bound, name).numbers()


# ---- The groups of a frame's rows ----------------------------------------------------------------


def _read_keys(reader: FrameReader, by: Any, nw: ModuleType) -> dict[Any, Any]:
    """Return each key by its name, as a column of the frame's own library."""
    if is_column(by) or getattr(by, "ndim", 0) == 1:
        # A vector holds the rows' labels, unless it lists columns, as frame.columns[:2] does.
        is_list = 0 < len(by) != reader.num_rows or 0 < len(by) <= len(reader.names)
        is_list = is_list and all(not is_null(name) and name in reader for name in by)
    else:
        is_list = isinstance(by, Iterable) and not isinstance(by, str)
    keys, named = {}, set()
    for position, key in enumerate(by if is_list else [by]):
        is_known = any(type(key) is type(name) for name in reader.names)  # pandas allows any type
        if is_known or np.isscalar(key) or isinstance(key, tuple):
            name, column = key, reader.native(key)
            if name in named:
                continue
            named.add(name)
        else:
            column = _labels(reader, key, nw)
            name = getattr(key, "name", None)
            name = f"key_{position}" if name in (None, "") else name
            name = name if reader.index is not None else str(name)
        if name in keys:
            raise ValueError(f"by has two keys named {name!r}. Rename one.")
        keys[name] = column
    if not keys:
        raise ValueError("by must name at least one column.")
    return keys


def _labels(reader: FrameReader, key: Any, nw: ModuleType) -> Any:
    """Return a label for each row as a column of the frame's own library."""
    if not hasattr(key, "__len__") or np.shape(key) != (reader.num_rows,):
        size = f" of shape {np.shape(key)}" if hasattr(key, "__len__") else ""
        raise TypeError(
            f"by takes names of columns, or a Series or array of {reader.num_rows:,} labels; got "
            f"{type(key).__name__}{size}. Compute a label for each row and pass those, as in "
            "by=frame['day'].dt.year."
        )
    warn_if_misaligned(frame=pandas_axes(reader.frame)[:1], by=pandas_axes(key))
    backend = nw.get_native_namespace(reader.frame)
    if is_column(key) and type(key).__module__.startswith(backend.__name__):
        return backend.chunked_array([key]) if is_instance(key, "pyarrow", "Array") else key
    column = read_column(key, "by")
    is_plain = type(column.values) is np.ndarray and column.values.dtype != object
    labels = column.values if is_plain else [None if is_null(x) else x for x in column.objects()]
    try:
        return nw.new_series("", labels, backend=backend).to_native()
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{backend.__name__} cannot hold the labels of by. Make them text."
        ) from error


class GroupedFrame:
    """The rows of a frame, grouped by the values of some key columns.

    The groups are numbered in the order of their keys, in which a missing key comes last.

    Attributes:
        ids: The group of each row, of shape (rows,).
        example_rows: The position of one row of each group, of shape (groups,).
    """

    def __init__(self, keys: dict[Any, Any], nw: ModuleType) -> None:
        """`keys` are columns, by name. `nw` is narwhals, an extra that the caller has imported."""
        self._keys, self._nw = keys, nw
        first_key = nw.from_native(next(iter(keys.values())), series_only=True)
        self._backend = nw.get_native_namespace(first_key)
        numbered = (_numbered(read_column(x, f"Column {name!r}")) for name, x in keys.items())
        ids, count = next(numbered)
        for inner_ids, inner_count in numbered:
            pairs = ids.astype(np.int64) * inner_count + inner_ids
            ids, count = self._numbered_pairs(pairs, count * inner_count)
        self.ids = ids
        self.example_rows = np.empty(count, np.intp)
        self.example_rows[ids] = np.arange(ids.size)

    def _numbered_pairs(self, pairs: np.ndarray, num_possible: int) -> tuple[np.ndarray, int]:
        """Return what `_numbered` does, for an array of integers in [0, num_possible)."""
        if num_possible <= pairs.size:  # A count of every possible pair then takes little memory.
            present = np.flatnonzero(np.bincount(pairs, minlength=num_possible))
            return reordered(pairs, present, num_possible), present.size
        # The frame's library finds distinct values by hashing, where NumPy would sort them.
        column = self._nw.new_series("pairs", pairs, backend=self._backend).to_native()
        return _numbered(read_column(column, "by"))

    def bound(self, values: np.ndarray, is_used: np.ndarray, no_bound: float) -> Any:
        """Return the bound that each group's used rows share, or else `PerValue` of them all."""
        ids, used = self.ids[is_used], values[is_used]
        of_groups = np.full(self.example_rows.size, no_bound, np.result_type(values, no_bound))
        of_groups[ids] = used
        is_shared = np.array_equal(used, of_groups[ids], equal_nan=True)
        return of_groups if is_shared else PerValue(values)

    def with_results(self, results: dict[str, np.ndarray]) -> Any:
        """Return a frame of the user's library, with a row for each group.

        It has the keys, in their own dtypes, and then the columns of `results`.
        """
        nw = self._nw
        # narwhals builds frames from string names alone, which pandas' keys need not have.
        names = {str(position): name for position, name in enumerate([*self._keys, *results])}
        columns = [self._distinct(key) for key in self._keys.values()]
        columns += [nw.new_series("", np.array(x), backend=self._backend) for x in results.values()]
        table = nw.from_dict(dict(zip(names, columns, strict=True)), backend=self._backend)
        return table.rename(names).to_native()

    def _distinct(self, native: Any) -> Any:
        """Return each group's value of a key, as a column that narwhals can put in a frame."""
        nw = self._nw
        if is_instance(native, "polars", "Series"):
            return native.gather(self.example_rows)  # narwhals would lose Int128 and objects
        column = read_column(native, "by")
        if is_instance(native, "pyarrow", "ChunkedArray"):  # narwhals cannot index a string_view
            return column.take(self.example_rows).values
        if column.values is not native and column.kind() in ("text", "other"):  # Arrow's, in pandas
            return column.take(self.example_rows).objects()
        return nw.maybe_reset_index(nw.from_native(native, series_only=True)[self.example_rows])


def _numbered(column: Column) -> tuple[np.ndarray, int]:
    """Return an id for each row, and the number of ids. Missing values, if any, share the last."""
    codes, levels = column.categories()
    if column.kind() in DECLARED_KINDS:
        # Groups are sorted by value, not in a declared order, so every dtype gives the same rows.
        codes = recoded(codes, categories_of_objects(levels, column.label).codes)
    ids, count = codes.astype(np.int32, copy=False), len(levels)
    if ids.min(initial=0) < 0:
        return np.where(ids < 0, np.int32(count), ids), count + 1
    return ids, count
