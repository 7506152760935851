"""Summary -> standardised problem -> solver -> Fit."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.compiling import allows_nan, compiled
from jaxtrunc._base.family import Family, check_option, no_lower_bound
from jaxtrunc._base.pytree import broadcast, is_traced, select
from jaxtrunc._base.status import Remedies, Status, as_reported, is_converged
from jaxtrunc._data.arrays import Array, as_bound, as_numbers, cast, check_broadcast
from jaxtrunc._data.labels import warn_if_labels_differ
from jaxtrunc._data.rounding import Rounding, rounding_of, warn_if_spread_is_lost
from jaxtrunc._data.sample import SHORTEST_PADDED, Sample, read_sample
from jaxtrunc._data.summarize import make_ready, summarize_ready
from jaxtrunc._data.summary import Summary
from jaxtrunc._fit.report import report, sample_evidence
from jaxtrunc._fit.result import Fit, in_data_units
from jaxtrunc._solver.implicit import solve
from jaxtrunc._solver.problem import PsiMode, input_status, standardise
from jaxtrunc._solver.rules import Newton, Solver

DEFAULT_SOLVER = Newton()

_SUMMARY_REMEDIES = {
    Status.NON_FINITE: "Correct them, or summarize again with where=np.isfinite(data).",
    Status.NON_POSITIVE: "Summarize again with where=data > 0, or as a normal.",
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
) -> Fit:
    """Fit the density proportional to exp(-alpha*x - psi*x**2) on [lower, upper].

    Unfit input raises `FitError` for one sample and warns for a batch. Under jit, vmap or grad it
    only sets `fit.status`. The fit is differentiable in the data, the weights and the bounds.

    Args:
        data: The last axis is the sample; leading axes are a batch. The fit has its dtype.
        lower: An inclusive bound that broadcasts against the batch; None or -inf for none.
        upper: Likewise.
        weights: Frequency weights. A value of weight zero is ignored, whatever it holds.
        where: A mask that is False for the values to ignore.
        groups: Integer ids in [0, num_groups), in any order, which add a last batch axis. An id
            out of range raises; under jit it gives every group `Status.BAD_GROUP_IDS`.
        num_groups: Needed under jit; otherwise one more than the largest id.
        psi: "nonnegative" returns the exponential, with `Status.BOUNDARY`, if that fits best.
            "free" allows psi < 0 where both bounds are finite. "zero" fits the exponential.
        solver: `Newton()` or `Pueyo()`.
        init: A starting (alpha, psi). An exponential is solved directly and ignores it.

    Examples:
        >>> fit = jt.fit_normal([1, 2, 3, 4, 5, 6, 7, 8, 9], upper=10)
        >>> print(f"{fit.mu:.4f} {fit.sigma:.4f} {fit.converged}")
        5.3238 2.8784 True
    """
    sample = read_sample(data, weights, where, groups, lower, upper)
    return fit_sample(sample, "normal", num_groups, lower, upper, psi, solver, init)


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
) -> Fit:
    """Fit the density proportional to x**-beta * exp(-psi * log(x)**2) on [lower, upper].

    The arguments are those of `fit_normal`. Data and bounds are in x, a lower bound of 0 means
    none, and `init` is (beta, psi). At psi = 0 the fit is a power law.

    Examples:
        >>> fit = jt.fit_lognormal([1, 1.1, 1.3, 2, 90], lower=1)
        >>> print(f"{jt.Status(int(fit.status)).name} {fit.beta:.3f} {fit.psi}")
        BOUNDARY 1.901 0.0
    """
    sample = read_sample(data, weights, where, groups, lower, upper)
    return fit_sample(sample, "lognormal", num_groups, lower, upper, psi, solver, init)


def fit_summary(
    summary: Summary,
    lower: Any = None,
    upper: Any = None,
    *,
    psi: PsiMode = "nonnegative",
    solver: Solver = DEFAULT_SOLVER,
    init: tuple[Any, Any] | None = None,
) -> Fit:
    """Fit a `Summary` in its own family. The other arguments are those of `fit_normal`."""
    if not isinstance(summary, Summary):
        raise TypeError(f"Expected a Summary, from summarize; got {type(summary).__name__}.")
    warn_if_labels_differ(lower=lower, upper=upper)
    fit = fit_quietly(summary, lower, upper, psi, solver, init)
    return _reported(fit, None, _SUMMARY_REMEDIES)


def fit_sample(
    sample: Sample,
    family: Family,
    num_groups: int | None,
    lower: Any,
    upper: Any,
    psi: PsiMode,
    solver: Solver,
    init: Any = None,
    remedies: Remedies | None = None,
) -> Fit:
    """Summarise, fit and report."""
    rounding = rounding_of(sample.values, lower, upper)
    ready, num_groups = make_ready(sample, family, num_groups)
    if ready.values.shape == (SHORTEST_PADDED,) and num_groups is None and init is None:
        bounds = _read_options(family, ready.values.dtype, lower, upper, psi, solver)
        fit = _fit_in_one_call(ready, *bounds, family, psi, solver, rounding)
    else:
        summary = summarize_ready(ready, family, num_groups)
        fit = fit_quietly(summary, lower, upper, psi, solver, init, rounding)
    warn_if_spread_is_lost(sample, fit.summary)
    return _reported(fit, sample, remedies or {})


@compiled("family", "psi", "solver", "rounding")
def _fit_in_one_call(
    ready: Sample,
    lower: Array,
    upper: Array,
    family: Family,
    psi: PsiMode,
    solver: Solver,
    rounding: Rounding,
) -> Fit:
    """A short sample's time goes on dispatch. Longer ones take two calls, and share the second."""
    return fit_quietly(
        summarize_ready(ready, family, None), lower, upper, psi, solver, None, rounding
    )


def _read_options(
    family: Family, dtype: np.dtype, lower: Any, upper: Any, psi: PsiMode, solver: Solver
) -> tuple[Array, Array]:
    """Check the options, and return the bounds as arrays."""
    check_option("psi", psi, PsiMode)
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be jt.Newton() or jt.Pueyo(); got {solver!r}.")
    return as_bound(lower, "lower", no_lower_bound(family), dtype), as_bound(
        upper, "upper", np.inf, dtype
    )


@allows_nan
def fit_quietly(
    summary: Summary,
    lower: Any,
    upper: Any,
    psi: PsiMode,
    solver: Solver,
    init: Any = None,
    rounding: Rounding | None = None,
) -> Fit:
    """Fit, leaving any failure to the status."""
    dtype = summary.n.dtype
    rounding = rounding or rounding_of(summary.n, lower, upper)
    lower, upper = _read_options(summary.family, dtype, lower, upper, psi, solver)
    shapes = {"batch": summary.n.shape, "lower": lower.shape, "upper": upper.shape}
    if init is not None:
        if not hasattr(init, "__len__") or len(init) != 2:
            raise ValueError("init must be a pair: (alpha, psi), or (beta, psi) for a lognormal.")
        init = tuple(cast(as_numbers(value, "init"), dtype) for value in init)
        shapes |= {"init[0]": init[0].shape, "init[1]": init[1].shape}
    if (shape := check_broadcast(**shapes)) != summary.n.shape:
        summary = broadcast(summary, shape)
    fields = _estimate(summary, lower, upper, init, psi, solver, rounding)
    # The summary goes round the compiled call, where each output array costs microseconds.
    return Fit(**fields, summary=summary, _mode=psi, _solver=solver)


@compiled("mode", "solver", "rounding")
def _estimate(
    summary: Summary,
    lower: Array,
    upper: Array,
    init: tuple[jax.Array, jax.Array] | None,
    mode: PsiMode,
    solver: Solver,
    rounding: Rounding,
) -> dict[str, jax.Array]:
    summary, lower, upper, init = broadcast((summary, jnp.asarray(lower), jnp.asarray(upper), init))
    lower, upper = rounding.admit(lower, upper, summary.minimum, summary.maximum)
    status = input_status(summary, lower, upper, mode)
    is_usable = is_converged(status)
    mean, std = select(is_usable, (summary._origin + summary._offset, summary._std), (0.0, 1.0))
    if init is not None:
        alpha = init[0] - float(summary.family == "lognormal")
        init = jax.lax.stop_gradient(((alpha + 2 * init[1] * mean) * std, init[1] * std * std))

    solution = solve(standardise(summary, lower, upper, is_usable), init, mode, solver)

    status = jnp.where(is_usable, solution.status, status)
    alpha_z, psi_z = select(is_converged(status), solution[:2], jax.lax.stop_gradient(solution[:2]))
    parameters = in_data_units(summary, alpha_z, psi_z, is_usable)
    log_jacobian = jnp.log(std) + (mean if summary.family == "lognormal" else 0)
    log_likelihood = summary.n * (solution.log_likelihood - log_jacobian)
    values = (*parameters.natural(), *parameters.standard(), log_likelihood)
    names = ("alpha", "psi", "mu", "sigma", "log_likelihood")
    return {
        **{name: as_reported(value, status) for name, value in zip(names, values, strict=True)},
        "status": status,
        "num_steps": jnp.where(is_usable, solution.num_steps, 0),
        "lower": lower,
        "upper": upper,
        "_alpha_z": alpha_z,
        "_psi_z": psi_z,
    }


def _reported(fit: Fit, sample: Sample | None, remedies: Remedies) -> Fit:
    if not is_traced(fit.status, fit.log_likelihood):
        report(
            fit.status,
            lambda code: sample_evidence(code, fit.summary, fit.lower, fit.upper, sample),
            {**fit._remedies(), **remedies},
        )
    return fit
