"""What fitted and pooled estimates share: their common methods, and the report of a failure."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import (
    Family,
    FitError,
    Remedies,
    Status,
    explain,
    is_converged,
    is_traced,
    plural,
    warn,
)
from jaxtrunc._data import Rounding, RowColumns, Sample, Summary, knows_extremes, observation_faults
from jaxtrunc._runtime import (
    Indexable,
    can_fetch,
    compiled,
    fetch,
    is_on_host,
    without_compiling,
)


class Outcome(Indexable):
    """The base of a batch of estimates, in which each group has a status."""

    status: jax.Array

    def _remedies(self) -> Remedies:
        """Return the advice for failures that suits the call that made this fit."""
        raise NotImplementedError

    def _text(self) -> str:
        """Return the text that printing a concrete fit shows."""
        raise NotImplementedError

    def _columns(self) -> dict[str, Any]:
        """Return the columns that this makes in `fit_by(add=...)`, if it makes any."""
        return {}

    @property
    def _per_group(self) -> jax.Array:
        return self.status

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch; () for one fit."""
        return self.status.shape

    @property
    def converged(self) -> jax.Array:
        """Whether each group's status is `CONVERGED` or `BOUNDARY`."""
        return without_compiling(is_converged, self.status)

    def check(self) -> Self:
        """Return the fit itself if every group converged, and otherwise raise.

        Raises:
            FitError: If some group did not converge. The message counts the groups by cause.
            TypeError: Under jit or vmap, where the status is not known. Use `converged` there.
        """
        if is_traced(self.status):
            raise TypeError("check() needs a concrete fit. Under jit or vmap, use fit.converged.")
        if problem := describe_failures(self.status, self._remedies()):
            raise FitError(problem)
        return self

    def __repr__(self) -> str:
        if not (isinstance(self.status, jax.Array | np.ndarray) and can_fetch(self)):
            return f"{type(self).__name__}(status={self.status!r}, ...)"
        try:
            return self._text()
        except jax.errors.JAXTypeError:  # a concrete fit, printed inside jit
            with jax.ensure_compile_time_eval():
                return self._text()


class MaximumLikelihood(Outcome):
    """The base of `Fit` and `ModelFit`, in which each group has maximised its own likelihood."""

    log_likelihood: jax.Array

    def _num_parameters_and_n(self) -> tuple[int, jax.Array]:
        """Return the number of estimated parameters, and each group's number of observations."""
        raise NotImplementedError

    @property
    def aic(self) -> jax.Array:
        """Akaike's information criterion, `2 * k - 2 * log_likelihood`.

        Here k is the number of estimated parameters, which includes a psi that was estimated as 0.
        """
        num_parameters, _ = self._num_parameters_and_n()
        return without_compiling(lambda total: 2 * num_parameters - 2 * total, self.log_likelihood)

    @property
    def bic(self) -> jax.Array:
        """The Bayesian information criterion, `k * log(n) - 2 * log_likelihood`.

        Here k is the number of estimated parameters, as for `aic`.
        """
        num_parameters, n = self._num_parameters_and_n()

        def criterion(n: Any, log_likelihood: Any) -> jax.Array:
            module = n.__array_namespace__()
            return num_parameters * module.log(module.where(n > 0, n, 1)) - 2 * log_likelihood

        return without_compiling(criterion, n, self.log_likelihood)


# ---- Telling the caller of a concrete fit what went wrong ----------------------------------------


def all_converged(status: jax.Array) -> bool:
    """Return whether every group of a concrete status converged.

    If the status is on an accelerator or a mesh, only this one answer is fetched.
    """
    if not is_on_host(status):
        with jax.ensure_compile_time_eval():  # a concrete fit may be checked inside jit
            return bool(fetch(_all_converged(status)))
    codes = np.asarray(status)
    return (codes.max(initial=0) if codes.ndim else codes).item() <= Status.BOUNDARY


@compiled()
def _all_converged(status: jax.Array) -> jax.Array:
    return is_converged(status).all()


def describe_failures(status: jax.Array, remedies: Remedies, name: str = "fit") -> str:
    """Return a text that counts the groups that did not converge, by cause, or "" if all did."""
    if all_converged(status):
        return ""
    counts = _count_failures(status)
    if status.ndim == 0:
        (code,) = counts
        return f"{code.name}: {explain(code, remedies)}"
    lines = [
        f"  {count:,} {code.name}: {explain(code, remedies)}" for code, count in counts.items()
    ]
    total = f"{sum(counts.values()):,} of {plural(status.size, 'group')}"
    return "\n".join([f"{total} did not converge; see {name}.status.", *lines])


def _count_failures(status: jax.Array) -> dict[Status, int]:
    """Return the number of groups with each status that occurs and is a failure."""
    if can_fetch(status):
        counts = np.bincount(fetch(status).ravel(), minlength=len(Status))
    else:
        counts = np.array([int(jnp.sum(status == int(code))) for code in Status])
    return {code: int(counts[code]) for code in Status if code > Status.BOUNDARY and counts[code]}


def report(
    status: jax.Array,
    evidence: Callable[[Status], str],
    remedies: Remedies,
    of_range: Callable[[Status], str],
) -> None:
    """Raise `FitError` if a single fit has no estimates, and warn of any other failure.

    `evidence` returns, for the error, a sentence on what in the input caused the status. `of_range`
    returns its `range_fault`, which if there is one takes the place of the usual advice.
    """
    if all_converged(status):
        return
    if status.ndim == 0 and (code := Status(int(fetch(status)))) != Status.MAX_STEPS:
        text = of_range(code) or f"{evidence(code)} {explain(code, remedies)}"
        raise FitError(f"{code.name}: {text}")
    faults = {code: text for code in _count_failures(status) if (text := of_range(code))}
    warn(describe_failures(status, {**remedies, **faults}))


def count_offenders(values: np.ndarray, offends: np.ndarray, noun: str, fault: str) -> str:
    """Return a sentence such as 'Found 2 values below 0, such as -1.5 at index 7.'

    `offends` is a mask over the vector `values`.
    """
    where = np.flatnonzero(offends)
    example = f", such as {values[where[0]]} at index {where[0]}" if where.size else ""
    return f"Found {plural(where.size, noun)} {fault}{example}."


def sample_evidence(
    code: Status, summary: Summary, lower: jax.Array, upper: jax.Array, sample: Sample | None
) -> str:
    """Return a sentence on what caused a single fit's status.

    If the data are at hand it counts the offending values and shows one. Otherwise it describes the
    summary.
    """
    summary, lower, upper = jax.tree.map(fetch, (summary, lower, upper))
    bounds = _bounds_text(lower, upper)
    if code == Status.BAD_BOUNDS:
        return f"The bounds are {bounds}."
    if code == Status.BAD_GROUP_IDS:
        return f"Found {plural(int(summary.num_bad_ids), 'bad group id')}."
    if sample is None and code == Status.BAD_WEIGHTS:
        return f"Found {plural(int(summary.num_bad_weights), 'bad weight')}."
    if sample is None and code == Status.NON_FINITE:
        return f"Found {plural(int(summary.num_bad_values), 'bad value')}."
    if sample is not None and can_fetch(sample):
        offenders = _offenders_in(sample, code, summary.n.dtype, lower, upper)
        if offenders is not None:
            return offenders
    found = f"Found {plural(float(summary.n), 'value')}"
    if knows_extremes(summary):
        found += f" from {summary.minimum!s} to {summary.maximum!s}"
    elif summary.n > 0:
        mean, variance = summary._origin + summary._offset, summary._std**2
        found += f" with mean {mean!s} and variance {variance!s}"
    return f"{found}, with bounds {bounds}."


def _offenders_in(
    sample: Sample, code: Status, dtype: np.dtype, lower: jax.Array, upper: jax.Array
) -> str | None:
    """Describe the values or weights that caused this status, or return None if none can have.

    Values are judged in `dtype`, as the fit saw them, but are shown as the user gave them.
    """
    sample = Sample._make(jax.tree.map(fetch, sample))
    given = np.asarray(sample.values)
    with np.errstate(over="ignore"):
        values = given.astype(dtype)
    weights = np.broadcast_to(1 if sample.weights is None else sample.weights, values.shape)
    is_unmasked = np.broadcast_to(True if sample.where is None else sample.where, values.shape)
    if code == Status.BAD_WEIGHTS:
        offends = is_unmasked & ~(np.isfinite(weights) & (weights >= 0))
        fault = "negative or not finite"
        return count_offenders(weights, offends, "weight", fault) if offends.any() else None
    faults = {
        Status.NON_FINITE: (~np.isfinite(values), f"not finite in {values.dtype}"),
        Status.NON_POSITIVE: (values <= 0, "not positive"),
        Status.NOT_WHOLE: (np.floor(given) < given, "not whole"),
        Status.OUT_OF_BOUNDS: (
            (values < np.asarray(lower)) | (values > np.asarray(upper)),
            f"outside {_bounds_text(lower, upper)}",
        ),
    }
    if code not in faults:
        return None
    offends, fault = faults[code]
    return count_offenders(given, offends & is_unmasked & (weights > 0), "value", fault)


def row_evidence(
    code: Status,
    given: RowColumns,
    family: Family,
    lower: Any,
    upper: Any,
    psi_mode: str,
    rounding: Rounding,
) -> str:
    """Return a sentence on what caused the status of a single fit of rows.

    `lower` and `upper` apply where the rows have no bound of their own.
    """
    rows, lower, upper = jax.tree.map(fetch, (given, lower, upper))
    right = rows.left if rows.right is None else rows.right
    lower = lower if rows.lower is None else rows.lower
    upper = upper if rows.upper is None else rows.upper
    weights = np.ones_like(rows.left) if rows.weights is None else rows.weights
    is_used = np.broadcast_to((weights != 0) & (rows.where is None or rows.where), right.shape)
    faults = observation_faults(
        rows.left, right, rows.gap, lower, upper, weights, family, psi_mode == "zero", rounding
    )
    offends = is_used & np.asarray(faults.get(code, False))
    if not offends.any():
        return f"Found {plural(is_used.sum(), 'row')}."
    shown = {"value" if rows.right is None else "left": rows.left, "right": rows.right}
    shown |= {"lower": lower, "upper": upper, "weight": rows.weights}
    return describe_faulty_rows(offends, int(offends.argmax()), shown)


def describe_faulty_rows(offends: np.ndarray, number: int, columns: dict[str, Any]) -> str:
    """Say how many rows are at fault, and show the first, which the user knows as row `number`."""
    parts = (
        f"{name} {np.broadcast_to(column, offends.shape)[offends.argmax()]!s}"
        for name, column in columns.items()
        if column is not None
    )
    return f"Found {plural(offends.sum(), 'such row')}; row {number} has {', '.join(parts)}."


def _bounds_text(lower: jax.Array, upper: jax.Array) -> str:
    return f"[{lower!s}, {upper!s}]"
