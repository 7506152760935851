"""The core of a fit: standardise a `Summary` or rows, call the solver, and build the `Fit`.

A group that fails here only gets a status. `report` is what raises or warns.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import (
    Family,
    Status,
    as_reported,
    broadcast,
    common_shape,
    has_estimates,
    is_converged,
    select,
)
from jaxtrunc._data import (
    Array,
    GroupedRows,
    Rounding,
    Sample,
    Summary,
    check_broadcast,
    find_fractions,
    in_blocks_of_groups,
    padded_if_short,
    summarize_sample,
    warn_if_spread_is_lost,
)
from jaxtrunc._fit.result import Fit, RowFit, rows_of
from jaxtrunc._fit.standardisation import Units
from jaxtrunc._numerics import integers_within
from jaxtrunc._runtime import Work, blockwise, compiled, fused, in_blocks_of
from jaxtrunc._solver import (
    Constraint,
    Newton,
    Parameters,
    Problem,
    PsiMode,
    Solution,
    Solver,
    count_status,
    input_status,
    solve,
    standardise,
    standardise_rows,
    survey,
    tile_rows,
)

# A test, a bootstrap and a scan fit their samples in blocks of this many, and so share a program.
FITS_PER_BLOCK = 1024
# Each step of a fit takes about as long as simple work on this many values.
VALUES_PER_FIT = 512


class Request(NamedTuple):
    """The arguments of a fit other than its data, once they have been read and checked.

    Attributes:
        lower: The lower bound in x, which broadcasts against the batch.
        upper: The upper bound in x.
        psi_mode: The user's `psi=`, which says what values psi may take.
        solver: The update rule, and when to stop.
        init: The user's starting (alpha, psi), or (beta, psi) for a lognormal, if there is one.
        rounding: How coarsely the data and the bounds had been rounded.
        is_discrete: Whether the data are counts.
    """

    lower: Array
    upper: Array
    psi_mode: PsiMode
    solver: Solver
    init: tuple[Array, Array] | None = None
    rounding: Rounding = Rounding()
    is_discrete: bool = False

    @classmethod
    def of(cls, fit: Fit) -> "Request":
        """Return the request that gave this fit, but for `init` and `rounding`."""
        return cls(fit.lower, fit.upper, fit._mode, fit._solver, is_discrete=fit.discrete)

    def check_shapes(self, batch: tuple[int, ...]) -> None:
        """Raise unless the bounds and the start broadcast against a batch of this shape."""
        starts = {f"init[{i}]": value.shape for i, value in enumerate(self.init or ())}
        check_broadcast(batch=batch, lower=self.lower.shape, upper=self.upper.shape, **starts)


def estimate_summary(summary: Summary, request: Request, has_fractions: Array | None = None) -> Fit:
    """Fit a summary. A failure only sets the status.

    For counts, `has_fractions` flags the groups in which a value was not whole, if that is known.
    """
    lower, upper, psi_mode, solver, init, rounding, is_discrete = request
    flags = np.asarray(False) if has_fractions is None else has_fractions
    fields = _estimate(
        summary,
        lower,
        upper,
        Constraint.of(psi_mode),
        init,
        flags if is_discrete else None,
        solver,
        rounding,
    )
    # The summary is not among the compiled call's results, since each of those costs microseconds.
    if fields["status"].shape != summary.n.shape:
        summary = _broadcast_like(summary, fields["status"])
    return Fit(**fields, summary=summary, _mode=psi_mode, _solver=solver, discrete=is_discrete)


def estimate_sample(
    sample: Sample, family: Family, request: Request, num_groups: int | None
) -> Fit:
    """Summarise a sample and fit it. A failure only sets the status."""
    is_plain = not (request.lower.ndim or request.upper.ndim or request.init or request.is_discrete)
    if is_plain and num_groups is None and (short := padded_if_short(sample)):
        options = request.psi_mode, request.solver, request.rounding
        fit = _summarize_and_estimate(short, request.lower, request.upper, family, *options)
        warn_if_spread_is_lost(sample, fit.summary)
        return fit
    summary = summarize_sample(sample, family, num_groups)
    request.check_shapes(summary.n.shape)
    fractions = find_fractions(sample, summary.n.shape) if request.is_discrete else None
    return estimate_summary(summary, request, fractions)


@compiled("family", "psi_mode", "solver", "rounding")
def _summarize_and_estimate(
    sample: Sample,
    lower: jax.Array,
    upper: jax.Array,
    family: Family,
    psi_mode: PsiMode,
    solver: Solver,
    rounding: Rounding,
) -> Fit:
    """Summarise and fit in one program, as for a short sample a call costs more than its work."""
    request = Request(lower, upper, psi_mode, solver, rounding=rounding)
    return estimate_summary(summarize_sample(sample, family), request)


def refit(fit: Fit, summary: Summary | None = None, **changes: Any) -> Fit:
    """Fit again as `fit` was fitted, but to another summary or with another request.

    `summary` may be that of many replicates. `changes` replaces fields of the `Request`.
    """
    request = Request.of(fit)._replace(**changes)
    if isinstance(fit, RowFit):
        assert summary is None
        rows = rows_of(fit, "Fitting again with another psi or solver")
        return estimate_rows(rows, fit.summary.num_bad_ids, fit.family, request)
    if summary is None:
        return estimate_summary(fit.summary, request)
    if summary.n.size > FITS_PER_BLOCK or not _takes_one_step(request):
        return estimate_summary(summary, request)
    with in_blocks_of(FITS_PER_BLOCK, work_of_fits(summary.n.size, request)):
        return estimate_summary(summary, request)


def work_of_fits(num_fits: int, request: Request) -> Work:
    """Return the work of these fits, in blocks of `FITS_PER_BLOCK`."""
    num_blocks = math.ceil(num_fits / FITS_PER_BLOCK)
    num_steps = 1 if _takes_one_step(request) else request.solver.max_steps
    return Work(FITS_PER_BLOCK * VALUES_PER_FIT, num_blocks * num_steps)


def _takes_one_step(request: Request) -> bool:
    """Return whether one step usually suffices. `Pueyo` takes many, and counts take several."""
    return isinstance(request.solver, Newton) and not request.is_discrete


@blockwise(broadcasts=True)
def _broadcast_like(summary: Summary, like: Array) -> Summary:
    """Broadcast a summary to the shape of a fit whose bounds or start have enlarged the batch."""
    return broadcast(summary, like.shape)


@blockwise("solver", "rounding", broadcasts=True)
def _estimate(
    summary: Summary,
    lower: jax.Array,
    upper: jax.Array,
    constraint: Constraint,
    init: tuple[jax.Array, jax.Array] | None,
    has_fractions: jax.Array | None,  # None for a continuous fit
    solver: Solver,
    rounding: Rounding,
) -> dict[str, jax.Array]:
    """Return the array fields of a `Fit`, by name, except for its summary."""
    shape = common_shape((summary, lower, upper, constraint, init))
    summary, lower, upper, constraint, init = broadcast(
        (summary, lower, upper, constraint, init), shape
    )

    # Settle the bounds, and find the groups whose input can be fitted.
    lower, upper = rounding.widened_bounds(lower, upper, summary.minimum, summary.maximum)
    is_discrete = has_fractions is not None
    if is_discrete:
        lower, upper = integers_within(lower, upper)
    status = input_status(summary, lower, upper, constraint, is_discrete)
    if is_discrete:
        status = count_status(status, summary, jnp.broadcast_to(has_fractions, shape), constraint)
    is_usable = is_converged(status)  # The status of valid input is CONVERGED at this point.

    units = Units.of(summary, lower, upper, constraint, is_usable)
    problem = standardise(summary, lower, upper, constraint, is_usable, is_discrete)
    fields, solution = _solve(problem, units, status, constraint, init, solver)
    log_likelihood = summary.n * (solution.log_likelihood - units.log_jacobian)
    log_likelihood = as_reported(log_likelihood, fields["status"])
    return fields | {"log_likelihood": log_likelihood, "lower": lower, "upper": upper}


def _solve(
    problem: Problem,
    units: Units,
    status: jax.Array,
    constraint: Constraint,
    init: tuple[jax.Array, jax.Array] | None,
    solver: Solver,
) -> tuple[dict[str, Any], Solution]:
    """Return the fields of a `Fit` that its parameters decide, and the solution in z.

    `status` is that of the input.
    """
    start = None
    if init is not None:
        alpha_or_beta, psi = init
        alpha = alpha_or_beta - float(units.family == "lognormal")
        start = Parameters(*jax.lax.stop_gradient(units.parameters_in_z(alpha, psi)))
    is_usable = is_converged(status)
    status, is_usable, units, problem, start = fused((status, is_usable, units, problem, start))
    solution = solve(problem, constraint, start, solver)

    # Convert the solution to the data's units. Only a maximum has a derivative.
    status = jnp.where(is_usable, solution.status, status)
    alpha_z, psi_z = select(
        is_converged(status), solution.parameters, jax.lax.stop_gradient(solution.parameters)
    )
    parameters = units.parameters(alpha_z, psi_z)
    names, values = ("alpha", "psi", "mu", "sigma"), (*parameters.natural(), *parameters.standard())
    fields = {
        **{name: as_reported(value, status) for name, value in zip(names, values, strict=True)},
        "status": status,
        "num_steps": jnp.where(is_usable, solution.num_steps, 0),
        "_alpha_z": alpha_z,
        "_psi_z": psi_z,
    }
    return fields, solution


# ---- Rows that are censored, or have their own bounds --------------------------------------------


def estimate_rows(
    rows: GroupedRows, num_bad_ids: Array, family: Family, request: Request
) -> RowFit:
    """Fit rows. A failure only sets the status.

    The request's bounds apply where the rows have none of their own.
    """
    lower, upper, psi_mode, solver, init, *_ = request
    shape = common_shape((rows.ranges, lower, upper, init))
    if shape != rows.shape:
        rows = rows.rearranged(lambda numbers: np.broadcast_to(numbers, shape))

    def of_block(rows: GroupedRows, per_group: Any) -> dict[str, Any]:
        return _estimate_rows(rows, *per_group, family, solver)

    per_group = lower, upper, Constraint.of(psi_mode), init, num_bad_ids
    fields = in_blocks_of_groups(of_block, rows, per_group, request.lower.dtype)
    has_intervals = rows.columns.right is not None
    return RowFit(
        **fields, _mode=psi_mode, _solver=solver, _has_intervals=has_intervals, _rows=rows
    )


@compiled("family", "solver")
def _estimate_rows(
    rows: GroupedRows,
    lower: jax.Array,
    upper: jax.Array,
    constraint: Constraint,
    init: tuple[jax.Array, jax.Array] | None,
    num_bad_ids: jax.Array,
    family: Family,
    solver: Solver,
) -> dict[str, Any]:
    """Return the array fields of a `RowFit`, by name."""
    lower, upper, constraint, init = broadcast((lower, upper, constraint, init), rows.shape)
    tiled = tile_rows(rows, lower, upper, family, constraint)
    found = survey(tiled, lower, upper, num_bad_ids, family, constraint)
    posed = found.summary, found.lower, found.upper, constraint, is_converged(found.status)
    problem, log_jacobian = standardise_rows(tiled, *posed)
    fields, solution = _solve(problem, Units.of(*posed), found.status, constraint, init, solver)

    status = fields["status"]
    is_all_censored = found.is_all_censored & (status == int(Status.NO_MAXIMUM))
    # A mean that is not finite would reach the gradient of the weights, through n.
    mean = jnp.where(has_estimates(status), solution.log_likelihood - log_jacobian, 0)
    # The moments of the intervals' points must not pass for those of the values.
    num_unknown = jnp.minimum(jnp.ceil(found.censored_weight), 2**30).astype(np.int32)
    num_bad_values = found.summary.num_bad_values + num_unknown
    fields |= {
        "status": jnp.where(is_all_censored, int(Status.ALL_CENSORED), status),
        "log_likelihood": as_reported(found.summary.n * mean, status),
        "lower": found.lower,
        "upper": found.upper,
        "summary": dataclasses.replace(found.summary, num_bad_values=num_bad_values),
        "_information": tuple(solution.information or ()),
        "_censored_weight": found.censored_weight,
    }
    return fused(fields)
