"""Newton's step for a model, and the verdict on whether a point is its maximum."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base.status import Status, first_status
from jaxtrunc._numerics.parabola import vertex_within
from jaxtrunc._regression.likelihood import Evaluation, Regression
from jaxtrunc._regression.linear_algebra import eigh, inverse_cholesky, solve_factored
from jaxtrunc._regression.products import product
from jaxtrunc._regression.restriction import Subspace
from jaxtrunc._runtime.batching import any_lane
from jaxtrunc._runtime.control_flow import cond

# Where the likelihood only levels off, the gradient vanishes but Newton's step stays long. At a
# true maximum it moves no row's alpha, nor psi, by this much.
_LONGEST_LAST_STEP = 0.01
# A step this short cuts the gradient by its own length, times a factor that is below the second
# number, and so needs no check. The information is off by as much, so only many rows take more.
_SURE_STEP, _RESIDUAL_PER_SHIFT = 1e-10, 32.0
_MANY_ROWS, _SURE_STEP_OF_MANY = 2**15, 1e-6
# Curvature within this many roundings of zero leaves a parameter undetermined.
_ROUNDINGS = 100
# Newton's method creeps along a curved valley that rises for ever, and would take thousands of
# steps to see it level off. It is given up after this many if it is flatter than this.
_PATIENCE, _FLAT_VALLEY = 80, 1e-7


class Progress(NamedTuple):
    num_steps: jax.Array
    is_stuck: jax.Array
    tol: float | None


def newton_step(
    information: jax.Array,
    gradient: jax.Array,
    least_psi_step: jax.Array | None,
    is_pinned: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The step that maximises the quadratic model within the limit, and each pivot's curvature."""
    inverse_factor = inverse_cholesky(information[:-1, :-1])
    coupling = solve_factored(inverse_factor, information[:-1, -1])
    free = solve_factored(inverse_factor, gradient[:-1])
    psi_curvature = information[-1, -1] - product(information[-1, :-1], coupling)
    psi_slope = gradient[-1] - product(coupling, gradient[:-1])
    psi_step = psi_slope / jnp.where(is_pinned, 1, jnp.abs(psi_curvature))
    psi_step = jnp.where(is_pinned, 0, psi_step)
    if least_psi_step is not None:
        psi_step = jnp.maximum(psi_step, least_psi_step)
    psi_pivot = jnp.where(is_pinned, jnp.inf, psi_curvature)
    pivots = jnp.append(1 / jnp.diag(inverse_factor) ** 2, psi_pivot)
    return jnp.append(free - coupling * psi_step, psi_step), pivots


def judge(
    problem: Regression, subspace: Subspace, point: jax.Array, here: Evaluation, progress: Progress
) -> tuple[jax.Array, jax.Array]:
    """The next direction, and the status if the search ended at this point."""
    eps = float(jnp.finfo(point.dtype).eps)
    tolerance = (1e-11 if eps < 1e-10 else 1e-5) if progress.tol is None else progress.tol
    psi, (_, gradient, information) = point[-1], here
    is_pinned = (psi == 0) & (gradient[-1] <= tolerance)
    direction, pivots = newton_step(information, gradient, -psi, is_pinned)
    parameters, step = subspace.lift(point), subspace.lift_step(direction)
    if problem.scale_design is None:
        residual = jnp.abs(gradient.at[-1].set(jnp.where(is_pinned, 0, gradient[-1]))).max()
        shift = jnp.maximum(jnp.abs(problem.predictors(step)[0]).max(initial=0), jnp.abs(step[-1]))
        curvature, unit = pivots.min(), psi
        is_bent = ~problem.is_exact.all() & ~(curvature >= 0)
        uphill, steepness = gradient.at[-1].max(-psi), residual
    else:  # the frame cannot suit every row's sigma, so these measures have no units
        residual = jnp.sqrt(jnp.abs(product(gradient, direction)))
        shift = _relative_shift(problem, parameters, step)
        curvature, unit = (pivots / jnp.abs(jnp.diag(information))).min(), 1
        is_bent = ~(curvature > _ROUNDINGS * eps)
        uphill = cond(
            any_lane(is_bent),
            lambda: newton_step(_made_positive(information), gradient, -psi, is_pinned)[0],
            lambda: direction,
        )
        steepness = jnp.sqrt(jnp.abs(product(gradient, uphill)))
    sure = _SURE_STEP_OF_MANY if problem.share.size > _MANY_ROWS else _SURE_STEP
    lands = (shift < sure * unit) & (_RESIDUAL_PER_SHIFT * shift * residual <= tolerance * unit)
    is_level = (residual <= tolerance) | lands
    is_creeping = (progress.num_steps > _PATIENCE) & (curvature < _FLAT_VALLEY)
    is_curved = (curvature > _ROUNDINGS * eps) & ~is_creeping
    # Only censoring and scale covariates can bend the likelihood the wrong way on the way up.
    is_passing_through = is_bent & (steepness > eps**0.25)
    direction = jnp.where(jnp.isfinite(direction).all(), direction, uphill)
    # Sigma runs off if the variances are too far apart for the dtype, and still moving apart.
    spread = variance_range(problem, parameters)
    runs_off = (spread > -1.4 * math.log(eps)) & (
        variance_range(problem, subspace.lift(point + direction / 16)) > spread
    )
    status = first_status(
        (runs_off & ~is_level, Status.NO_MAXIMUM),
        (progress.is_stuck & _mass_escapes(problem, parameters) & ~is_level, Status.NO_MAXIMUM),
        (~is_curved & ~is_passing_through, Status.NO_MAXIMUM),
        (~(is_level & is_curved & (shift < _LONGEST_LAST_STEP)), Status.MAX_STEPS),
        (is_pinned, Status.BOUNDARY),
    )
    return direction, status


def variance_range(problem: Regression, parameters: jax.Array) -> jax.Array:
    """The log of the ratio of the rows' largest variance to their smallest."""
    if (log_r := problem.predictors(parameters)[1]) is None:
        return jnp.zeros((), parameters.dtype)
    log_r = jnp.where(problem.share > 0, log_r, 0)
    return log_r.max() - log_r.min()


def _relative_shift(problem: Regression, parameters: jax.Array, step: jax.Array) -> jax.Array:
    """The most that a step changes any row's log-density, over that row's own spread."""
    (alpha, log_r), (in_alpha, in_log_r) = map(problem.predictors, (parameters, step))
    assert log_r is not None and in_log_r is not None
    psi, mode = parameters[-1], vertex_within(alpha, parameters[-1], problem.lower, problem.upper)
    r, width = jnp.exp(log_r), problem.upper - problem.lower
    spread = 1 / (r * jnp.abs(alpha + 2 * psi * mode) + jnp.sqrt(r * psi) + 1 / width)
    change = r * spread * (jnp.abs(in_alpha + 2 * step[-1] * mode) + jnp.abs(step[-1]) * spread)
    return jnp.where(problem.share > 0, change + jnp.abs(in_log_r), 0).max()


def _made_positive(information: jax.Array) -> jax.Array:
    """With the sign of each negative curvature turned."""
    size = jnp.sqrt(jnp.abs(jnp.diag(information)))
    size = size[None] * size[:, None]
    values, vectors = eigh(information / size)
    values = jnp.maximum(jnp.abs(values), jnp.finfo(values.dtype).eps ** 0.5)
    return product(vectors * values[None], vectors.T) * size


def _mass_escapes(problem: Regression, parameters: jax.Array) -> jax.Array:
    """Whether psi is nil and a censored row's density does not decay towards its open end.

    The likelihood then rises towards a limit that is no distribution.
    """
    if problem.interval is None:
        return jnp.asarray(False)
    nil = jnp.finfo(parameters.dtype).eps ** 0.5
    alpha, (left, right) = problem.predictors(parameters)[0], problem.interval
    is_open = (jnp.isinf(right) & (alpha < nil)) | (jnp.isinf(left) & (alpha > -nil))
    return (parameters[-1] < nil) & (is_open & (problem.share > 0)).any()
