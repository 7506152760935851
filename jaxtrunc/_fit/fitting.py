"""The fitting calls: read the arguments, estimate, and report."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxtrunc._base import (
    Family,
    Remedies,
    Status,
    check_option,
    common_shape,
    is_traced,
    no_lower_bound,
    warn,
)
from jaxtrunc._data import (
    Arguments,
    Array,
    PerValue,
    Sample,
    Summary,
    as_bound,
    as_numbers,
    cast,
    count_groups,
    float_dtype,
    group_rows,
    needs_rows,
    range_fault,
    read_given_rows,
    read_sample,
    rounding_of,
    warn_if_labels_differ,
    warn_if_spread_is_lost,
)
from jaxtrunc._fit.estimate import Request, estimate_rows, estimate_sample, estimate_summary
from jaxtrunc._fit.outcome import all_converged, report, row_evidence, sample_evidence
from jaxtrunc._fit.result import Fit
from jaxtrunc._solver import Newton, PsiMode, Solver

DEFAULT_SOLVER = Newton()

_SUMMARY_REMEDIES = {
    Status.NON_FINITE: (
        "Correct them, or summarize again with where=np.isfinite(data). If they are censored, fit "
        "their Intervals instead. If they are only beyond float32's range, 3.4e38, rescale them."
    ),
    Status.NON_POSITIVE: (
        "Summarize again with where=data > 0, or as a normal. If they are only below float32's "
        "range, 1.2e-38, rescale them."
    ),
    Status.OUT_OF_BOUNDS: "Correct the bounds, or summarize only the values inside them.",
    Status.BAD_GROUP_IDS: "Correct the ids, and summarize again.",
}


def fit_normal(
    data: Any,
    lower: Any = None,
    upper: Any = None,
    *,
    weights: Any = None,
    where: Any = None,
    groups: Any = None,
    num_groups: int | None = None,
    psi: PsiMode = "nonnegative",
    solver: Solver = DEFAULT_SOLVER,
    init: tuple[Any, Any] | None = None,
    axis: int = -1,
) -> Fit:
    """Fit a truncated normal distribution by maximum likelihood.

    The density is proportional to `exp(-alpha*x - psi*x**2)` on [lower, upper]. For psi > 0 that is
    a normal with mean mu and standard deviation sigma before truncation, and for psi = 0 it is an
    exponential. The fit is differentiable in the data, the weights and the bounds.

    Args:
        data: The values, or `Intervals` if some are censored or binned. One axis is the sample,
            and any others are a batch of samples. The fit is computed in their float dtype, but in
            at least float32.
        lower: The inclusive lower bound, or None or -inf for none. An array of bounds broadcasts
            against the batch. For a bound that differs within a sample, pass `PerValue(bounds)`.
        upper: The inclusive upper bound, or None or inf for none. It broadcasts in the same way.
        weights: Frequency weights, which broadcast against the data. A value of weight zero is
            ignored, whatever it holds.
        where: A mask that is False for the values to ignore.
        groups: An integer id in [0, num_groups) for each value, in any order. Each group gets its
            own fit, on a last batch axis. An id out of range raises, or under jit gives every
            group `Status.BAD_GROUP_IDS`.
        num_groups: The number of groups, by default one more than the largest id. It must be
            given under jit.
        psi: The values that psi may take. "nonnegative" returns the exponential, with
            `Status.BOUNDARY`, if that fits best. "free" allows psi < 0 where both bounds are
            finite, for exact values that share them. "zero" fits the exponential.
        solver: `Newton()`, or `Pueyo()` for the paper's own update.
        init: A starting (alpha, psi). An exponential is solved directly and ignores it.
        axis: The axis of the sample. A vector of weights, ids, `PerValue` bounds or of the mask
            runs along it, and any other array of those broadcasts against the data.

    Returns:
        A `Fit`, whose arrays have the shape of the batch.

    Raises:
        FitError: If a single sample cannot be fitted. A batch gives a `FitWarning` instead, and
            NaN for the groups concerned. Under jit, vmap or grad only `fit.status` shows a failure.

    Examples:
        >>> fit = jt.fit_normal([1, 2, 3, 4, 5, 6, 7, 8, 9], upper=10)
        >>> print(f"{fit.mu:.4f} {fit.sigma:.4f} {fit.converged}")
        5.3238 2.8784 True
    """
    arrays = Arguments(data, weights, where, groups, lower, upper)
    return fit_arguments(arrays, "normal", num_groups, psi, solver, init, axis=axis)


def fit_lognormal(
    data: Any,
    lower: Any = None,
    upper: Any = None,
    *,
    weights: Any = None,
    where: Any = None,
    groups: Any = None,
    num_groups: int | None = None,
    psi: PsiMode = "nonnegative",
    solver: Solver = DEFAULT_SOLVER,
    init: tuple[Any, Any] | None = None,
    discrete: bool = False,
    axis: int = -1,
) -> Fit:
    """Fit a truncated lognormal distribution by maximum likelihood.

    The density is proportional to `x**-beta * exp(-psi * log(x)**2)` on [lower, upper]. For psi > 0
    that is a lognormal, whose log x has mean mu and standard deviation sigma before truncation, and
    for psi = 0 it is a power law. Batches and failures are handled as in `fit_normal`.

    Args:
        data: The positive values themselves, not their logarithms, or `Intervals` of them.
        lower: The inclusive lower bound, in the data's units, or None or 0 for none. Like `upper`,
            it may be an array with one for each group, or `PerValue`.
        upper: The inclusive upper bound, in the data's units, or None or inf for none.
        weights: Frequency weights, as for `fit_normal`.
        where: A mask that is False for the values to ignore.
        groups: An integer id for each value, as for `fit_normal`.
        num_groups: The number of groups, as for `fit_normal`.
        psi: "nonnegative", "free" or "zero", as for `fit_normal`. "zero" fits the power law.
        solver: `Newton()`, or `Pueyo()` for the paper's own update.
        init: A starting (beta, psi).
        discrete: Whether the data are counts. The formula then gives the probability of each
            positive integer within the bounds, and the fit is differentiable in the weights.
        axis: The axis of the sample, as for `fit_normal`.

    Returns:
        A `Fit`, whose arrays have the shape of the batch.

    Examples:
        >>> fit = jt.fit_lognormal([1, 1.1, 1.3, 2, 90], lower=1)
        >>> print(f"{jt.Status(int(fit.status)).name} {fit.beta:.3f} {fit.psi}")
        BOUNDARY 1.901 0.0
    """
    arrays = Arguments(data, weights, where, groups, lower, upper)
    return fit_arguments(arrays, "lognormal", num_groups, psi, solver, init, discrete, axis=axis)


def fit_summary(
    summary: Summary,
    lower: Any = None,
    upper: Any = None,
    *,
    psi: PsiMode = "nonnegative",
    solver: Solver = DEFAULT_SOLVER,
    init: tuple[Any, Any] | None = None,
    discrete: bool = False,
) -> Fit:
    """Fit the data that a `Summary` describes, as a normal or a lognormal according to its family.

    Failures are handled as in `fit_normal`.

    Args:
        summary: The result of `summarize`, `Summary.merge` or `Summary.from_moments`.
        lower: The inclusive lower bound, in the data's units, or None for none.
        upper: The inclusive upper bound, in the data's units, or None for none.
        psi: "nonnegative", "free" or "zero", as for `fit_normal`.
        solver: `Newton()`, or `Pueyo()` for the paper's own update.
        init: A starting (alpha, psi), or (beta, psi) for a lognormal.
        discrete: Whether the data are counts, as for `fit_lognormal`. A summary keeps no values
            but its extremes, so only those are checked to be whole numbers.

    Returns:
        A `Fit`, whose arrays have the shape that the summary and the bounds broadcast to.
    """
    if not isinstance(summary, Summary):
        raise TypeError(f"Expected a Summary, from summarize; got {type(summary).__name__}.")
    warn_if_labels_differ(lower=lower, upper=upper)
    request = read_request(summary.n, summary.family, lower, upper, psi, solver, init, discrete)
    request.check_shapes(summary.n.shape)
    given = Arguments(None, lower=lower, upper=upper)
    return _reported(estimate_summary(summary, request), None, given, _SUMMARY_REMEDIES)


def read_request(
    values: Array,
    family: Family,
    lower: Any,
    upper: Any,
    psi: PsiMode,
    solver: Solver,
    init: Any = None,
    discrete: Any = False,
) -> Request:
    """Check the options, and return them with arrays in the dtype that `values` are fitted in."""
    check_option("family", family, Family)
    check_option("psi", psi, PsiMode)
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be jt.Newton() or jt.Pueyo(); got {solver!r}.")
    if not isinstance(discrete, bool | np.bool_):
        raise TypeError(f"discrete must be True or False; got {discrete!r}.")
    if discrete and family != "lognormal":
        raise ValueError("discrete=True needs family='lognormal'.")
    dtype = float_dtype(values)
    if init is not None:
        if not hasattr(init, "__len__") or len(init) != 2:
            raise ValueError("init must be a pair: (alpha, psi), or (beta, psi) for a lognormal.")
        init = tuple(cast(as_numbers(value, "init"), dtype) for value in init)
    return Request(
        as_bound(lower, "lower", no_lower_bound(family), dtype),
        as_bound(upper, "upper", np.inf, dtype),
        psi,
        solver,
        init,
        rounding_of(values, lower, upper),
        bool(discrete),
    )


def fit_arguments(
    arrays: Arguments,
    family: Family,
    num_groups: int | None,
    psi: PsiMode,
    solver: Solver,
    init: Any = None,
    discrete: Any = False,
    remedies: Remedies | None = None,
    axis: int = -1,
) -> Fit:
    """Fit a user's arrays, from their summary if that suffices, and raise or warn on a failure."""
    arrays = arrays.with_sample_last(axis)
    data, *_, lower, upper = arrays
    options = psi, solver, init, discrete
    if not needs_rows(data, lower, upper):
        sample = read_sample(*arrays)
        request = read_request(sample.values, family, lower, upper, *options)
        of_bounds = _check_for_bounds_of_values(sample, request, num_groups, axis)
        fit = estimate_sample(sample, family, request, num_groups)
        return _reported(fit, sample, arrays, {**(remedies or {}), **of_bounds})

    given = read_given_rows(arrays)
    lower, upper = (None if isinstance(bound, PerValue) else bound for bound in (lower, upper))
    request = read_request(given.columns.left, family, lower, upper, *options)
    _refuse_options_for_rows(request)
    of_bounds = _check_for_bounds_of_values(given.sample, request, num_groups, axis)
    rows, num_bad_ids = group_rows(given, num_groups)
    request.check_shapes(rows.shape)
    fit = estimate_rows(rows, num_bad_ids, family, request)
    # That check passes over groups with bad values, among which a summary counts censored ones.
    none_bad: Any = np.zeros((), np.int32)
    warn_if_spread_is_lost(given.sample, dataclasses.replace(fit.summary, num_bad_values=none_bad))
    if not is_traced(fit.status, fit.log_likelihood):
        report(
            fit.status,
            lambda code: row_evidence(
                code, given.columns, family, request.lower, request.upper, psi, rows.rounding
            ),
            {**(remedies or {}), **fit._remedies(), **of_bounds},
            lambda code: range_fault(code, arrays, fit.psi.dtype),
        )
    return fit


def _refuse_options_for_rows(request: Request) -> None:
    """Raise for the options that only exact values with shared bounds can have."""
    if request.is_discrete:
        raise ValueError(
            "discrete=True sums over the integers between one pair of bounds, so it takes neither "
            "Intervals nor a bound for each value. Fit each pair of bounds as its own group, or "
            "treat each count k as rounded, with Intervals(k - 0.5, k + 0.5)."
        )
    if request.psi_mode == "free":
        raise ValueError(
            "psi='free' takes neither Intervals nor a bound for each value, since the likelihood "
            "of each row is computed only for psi >= 0. Use the default, psi='nonnegative'; "
            "Status.BOUNDARY then shows where the data are at least as spread as an exponential."
        )


def _check_for_bounds_of_values(
    sample: Sample, request: Request, num_groups: int | None, axis: int
) -> Remedies:
    """Warn if a bound that looks meant for the values, or for the samples, enlarges the batch.

    Return the remedy for values that then seem out of bounds, which must not be left out. `axis` is
    where the sample's last axis was in the user's arrays.
    """
    if not (request.lower.ndim or request.upper.ndim):
        return {}
    (*others, size), remedies = sample.values.shape, {}
    batch = common_shape(sample)[:-1]
    if sample.groups is not None:
        batch += (count_groups(sample, num_groups) or 0,)

    def as_given(others: list[int], size: int) -> tuple[int, ...]:
        place = axis % (len(others) + 1)
        return (*others[:place], size, *others[place:])

    shape = as_given(others, size)
    along_axis = as_given([1] * len(others), size) if axis % len(shape) < len(others) else None
    for name, bound in (("lower", request.lower), ("upper", request.upper)):
        if bound.shape in (shape, (size,), along_axis):
            advice = f"For a bound for each value, pass {name}=jt.PerValue({name})."
        elif bound.shape == as_given(others, 1) and sample.groups is None:
            advice = (
                f"For a bound for each sample, give it the shape {(*others,)}, without keepdims."
            )
        else:
            continue
        problem = (
            f"{name} has shape {bound.shape} and the data have {shape}, but a bound broadcasts"
        )
        problem += f" against the batch, of shape {batch}"
        try:
            num_fits = math.prod(np.broadcast_shapes(batch, bound.shape))
        except ValueError:
            raise ValueError(f"{problem}, and these do not broadcast. {advice}") from None
        if num_fits > math.prod(batch) and bound.ndim == len(shape):
            warn(f"{problem}. So this makes {num_fits:,} fits, each of a whole sample. {advice}")
            remedies = {Status.OUT_OF_BOUNDS: advice}
    return remedies


def fit_sample(sample: Sample, family: Family, request: Request, remedies: Remedies) -> Fit:
    """Summarise and fit a sample without ids, and raise or warn if that fails.

    `remedies` replaces the usual advice for some statuses.
    """
    fit = estimate_sample(sample, family, request, None)
    given = Arguments(*sample, lower=request.lower, upper=request.upper)
    return _reported(fit, sample, given, remedies)


def _reported(fit: Fit, sample: Sample | None, given: Arguments, remedies: Remedies) -> Fit:
    """Return the fit, after raising or warning if it is concrete and some group has failed."""
    if not is_traced(fit.status, fit.log_likelihood) and not all_converged(fit.status):
        report(
            fit.status,
            lambda code: sample_evidence(code, fit.summary, fit.lower, fit.upper, sample),
            {**fit._remedies(), **remedies},
            lambda code: range_fault(code, given, fit.psi.dtype, fit.summary),
        )
    return fit
