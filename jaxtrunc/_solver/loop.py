"""The paper's iteration with a backtracking line search, for a whole batch of problems at once.

`find_solution` chooses the start, runs the loop and reads off the answer. Every array here has the
shape of the batch. See docs/method.md for the equations.

Rows take the same steps, with the safeguards of `safeguards.py`. Their trial may also be corrected
before it is judged, and a climb that gives up starts again at psi = 0: see `_with_detours`.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base import Status, bundle, first_status, select, size_of, static
from jaxtrunc._numerics import Moments, rule_for_steps
from jaxtrunc._runtime import fused, while_loop
from jaxtrunc._solver.likelihood import (
    AnyPoint,
    Information,
    Parameters,
    Point,
    RowPoint,
    evaluate,
    gain,
    slope_along,
)
from jaxtrunc._solver.problem import Constraint, Problem, default_tolerance
from jaxtrunc._solver.row_likelihood import RowTerms
from jaxtrunc._solver.rules import Newton, Solver
from jaxtrunc._solver.safeguards import (
    Verdict,
    back_to_ridge,
    end_of_path,
    start_on_boundary,
    trusted,
    verdict_on_rows,
    with_curvature_of_path,
)
from jaxtrunc._solver.start import continuous_start, start_for_counts

# Armijo's condition: a step must give this share of the rise that its slope promises. With no
# margin, a step almost twice too long is accepted, and the iterates swing about the maximum for
# thousands of steps.
_SUFFICIENT_RISE = 0.01
# If the line search shrinks a step below this fraction, the sample's Jacobian is a poor
# approximation of the model's, and `Pueyo` changes to the exact one.
_FRACTION_FOR_EXACT_JACOBIAN = 2.0**-4
# The log-likelihood of rows is known to within this many roundings of its terms.
_ROUNDINGS_OF_ROWS = 16


@bundle
class Task:
    """What stays the same from step to step.

    Attributes:
        problem: What is to be solved.
        is_pinned: Where psi stays at zero.
        has_floor: Where psi must not pass zero, and may or may not end there. None if that was
            decided before iterating, as it is for a continuous summary.
        solver: The update rule and its limits.
        may_be_convex: Whether any iterate may have psi < 0.
        least_fraction: Give up on a problem once its step has been halved this far.
    """

    problem: Problem
    is_pinned: jax.Array
    has_floor: jax.Array | None
    solver: Solver = static()
    may_be_convex: bool = static()
    least_fraction: float = static(default=0.0)


class State(NamedTuple):
    """What changes from step to step.

    Attributes:
        best: The latest point that was accepted.
        trial: The parameters to evaluate next; once solved, the answer.
        fraction: The share of the rule's step that led to the trial, halved on a rejection and
            doubled on a success. It is negative while the trial is the start.
        num_steps: How many steps have been tried.
        needs_exact_jacobian: Whether the fraction has ever been below
            `_FRACTION_FOR_EXACT_JACOBIAN`.
        is_solved: Whether the trial meets the likelihood conditions.
        can_go_on: Whether steps remain and the line search has not stalled.
        height_to_beat: For rows that have started again on the boundary, the log-likelihood that
            the first climb reached, and otherwise NaN. It is None without rows.
    """

    best: AnyPoint
    trial: Parameters
    fraction: jax.Array
    num_steps: jax.Array
    needs_exact_jacobian: jax.Array
    is_solved: jax.Array
    can_go_on: jax.Array
    height_to_beat: jax.Array | None

    @property
    def is_active(self) -> jax.Array:
        # This is derived and not stored, because the compiler may compute a residual once for each
        # field that uses it, and round it differently. At the edge of the tolerance a problem
        # would then be stopped by one field and called unsolved by the other.
        return self.can_go_on & ~self.is_solved


def initial_state(task: Task, start: Parameters, num_steps: jax.Array) -> State:
    """Return a state whose first pass evaluates `start`, which is not counted as a step."""
    one, false = jnp.ones_like(start.alpha), jnp.zeros_like(start.alpha, bool)
    has_partial_variance = task.may_be_convex and task.problem.lattice is None
    placeholder = Point(*start, Moments(*[one] * 5), one if has_partial_variance else None)
    if task.problem.rows is not None:
        placeholder = RowPoint(*start, RowTerms(*[one] * 6), one)
    return State(
        best=placeholder,
        trial=start,
        fraction=-one,
        num_steps=num_steps - 1,
        needs_exact_jacobian=false,
        is_solved=false,
        can_go_on=~false,
        height_to_beat=None if task.problem.rows is None else one * jnp.nan,
    )


def iterate(task: Task, state: State, max_stragglers: int = 0) -> State:
    """Return the state once every problem is solved, out of steps or unable to move.

    Up to `max_stragglers` problems along the last axis may be left for the caller to finish.
    """

    def goes_on(state: State) -> jax.Array:
        if max_stragglers:
            return (state.is_active.sum(-1) > max_stragglers).any()
        return state.is_active.any()

    task, state = fused((task, state))
    return while_loop(goes_on, functools.partial(_step, task), state)


def _step(task: Task, state: State) -> State:
    """Accept or reject the trial, and return a state that stops or has the next one."""
    if state.height_to_beat is not None:
        task = dataclasses.replace(
            task, is_pinned=task.is_pinned | ~jnp.isnan(state.height_to_beat)
        )
    new = _evaluate_trial(task, state)
    best, fraction = _line_search(state, new)
    if isinstance(best, RowPoint):  # Its many uses below would each get a kernel.
        best, fraction = fused((best, fraction))
    needs_exact_jacobian = state.needs_exact_jacobian | (fraction < _FRACTION_FOR_EXACT_JACOBIAN)
    direction, is_pinned = _direction(task, best, needs_exact_jacobian)
    if isinstance(best, RowPoint):
        was_rejected = fraction < state.fraction
        verdict = verdict_on_rows(task.problem, best, is_pinned, was_rejected, _tolerance(task))
    else:
        verdict = _verdict_on_summary(task, best, direction, is_pinned)

    num_steps = state.num_steps + 1
    has_steps_left = num_steps < task.solver.max_steps
    # Only Newton's step can be certain to reach the maximum.
    is_last_step = has_steps_left & verdict.step_suffices & isinstance(task.solver, Newton)
    is_solved = is_last_step | verdict.is_maximum
    can_go_on = has_steps_left & (fraction > task.least_fraction) & verdict.can_rise

    length = jnp.where(is_last_step, 1, fraction)
    step = Parameters(length * direction.alpha, length * direction.psi)
    if isinstance(best, RowPoint):
        moved = end_of_path(task.problem, best, step)
    else:
        moved = Parameters(best.alpha + step.alpha, best.psi + step.psi)
    stepped = state._replace(
        best=best,
        trial=select(is_last_step | (can_go_on & ~is_solved), moved, best.parameters),
        fraction=fraction,
        num_steps=num_steps + is_last_step.astype(num_steps.dtype),
        needs_exact_jacobian=needs_exact_jacobian,
        is_solved=is_solved,
        can_go_on=can_go_on,
    )
    if isinstance(new, RowPoint):
        stepped = _with_detours(task, state, new, stepped)
    return fused(select(state.is_active, stepped, state))


def _with_detours(task: Task, state: State, new: RowPoint, stepped: State) -> State:
    """Return the state after a step of rows, unless the trial is corrected or a climb restarts."""
    old, best, height_to_beat = state.best, stepped.best, state.height_to_beat
    assert isinstance(old, RowPoint) and isinstance(best, RowPoint) and height_to_beat is not None
    has_steps_left = state.num_steps + 1 < task.solver.max_steps

    # A ridge may run to psi = 0, but flatten beyond the dtype's digits on the way. So a climb that
    # gives up starts again with psi pinned there. That must end higher, and pushing psi down.
    has_restarted = ~jnp.isnan(height_to_beat)
    pushes_down = best.residual.partial(best.information.slope) >= 0
    is_higher = best.log_likelihood >= height_to_beat
    is_false_summit = has_restarted & stepped.is_solved & ~(pushes_down & is_higher)
    start = start_on_boundary(task.problem, best)
    restarts = ~stepped.is_solved & ~stepped.can_go_on & has_steps_left
    restarts &= ~task.is_pinned & ~jnp.isnan(start.alpha + best.log_likelihood)
    rounding = _ROUNDINGS_OF_ROWS * float(jnp.finfo(best.psi.dtype).eps) * best.magnitude
    restarted = initial_state(task, start, stepped.num_steps + 1)
    restarted = restarted._replace(height_to_beat=best.log_likelihood - rounding)
    stepped = select(restarts, restarted, stepped)
    stepped = stepped._replace(
        is_solved=stepped.is_solved & ~is_false_summit,
        can_go_on=stepped.can_go_on & ~is_false_summit,
    )

    is_beside_ridge, corrected = back_to_ridge(old, new, state.num_steps)
    again = state._replace(trial=corrected, num_steps=state.num_steps + 1)
    return select(is_beside_ridge & has_steps_left & (state.fraction > 0), again, stepped)


def _evaluate_trial(task: Task, state: State) -> AnyPoint:
    trial = state.trial
    if task.problem.rows is not None:  # The rows of a group that has finished are skipped.
        trial = trial._replace(alpha=jnp.where(state.is_active, trial.alpha, jnp.nan))
    return evaluate(task.problem, *trial, task.may_be_convex, rule_for_steps)


def _line_search(state: State, new: AnyPoint) -> tuple[AnyPoint, jax.Array]:
    """Return the trial's point if it is accepted, or else the old one; and the next fraction."""
    old = state.best
    promised = jnp.abs(slope_along(old, new.alpha - old.alpha, new.psi - old.psi))
    rises_enough = gain(old, new) / promised >= _SUFFICIENT_RISE
    is_start = state.fraction < 0
    is_accepted = (rises_enough & jnp.isfinite(new.log_likelihood)) | is_start
    doubled = jnp.minimum(2 * jnp.abs(state.fraction), 1)
    return select(is_accepted, new, old), jnp.where(is_accepted, doubled, state.fraction / 2)


def _direction(
    task: Task, point: AnyPoint, needs_exact_jacobian: jax.Array
) -> tuple[Parameters, jax.Array]:
    """Return the rule's full step, and where psi is pinned at this point.

    With `has_floor`, a step that would pass psi = 0 stops there, and the next runs along it.
    """

    def full_step(is_pinned: jax.Array) -> Parameters:
        if not isinstance(point, RowPoint):
            return task.solver._step(task.problem, point, is_pinned, needs_exact_jacobian)
        seen = with_curvature_of_path(task.problem, point)
        step = task.solver._step(task.problem, seen, is_pinned, needs_exact_jacobian)
        return trusted(task.problem, point, step)

    step = full_step(task.is_pinned)
    if task.has_floor is None:
        return step, task.is_pinned
    is_on_floor = task.has_floor & (point.psi == 0) & ~(step.psi > 0)
    to_floor = Parameters(step.alpha * (point.psi / -step.psi), -point.psi)
    step = select(task.has_floor & (point.psi + step.psi < 0), to_floor, step)
    is_pinned = is_on_floor
    if isinstance(point, Point):
        # Pin psi only if the gradient would still push it below zero after alpha has matched the
        # mean. That moves r2 by r1 times the slope of z**2 on z, which is at most the root below.
        # The factor allows for the slope's change on the way.
        largest_slope = 2 * jnp.sqrt(point.model.fourth / point.model.variance)
        is_pinned &= point.residual.square >= jnp.abs(point.residual.mean) * largest_slope
    return select(is_on_floor, full_step(is_on_floor), step), task.is_pinned | is_pinned


# ---- Termination ---------------------------------------------------------------------------------

# The residual after a Newton step is of second order, with a third cumulant for its coefficient.
# For psi >= 0 it is below this many times the squared Newton decrement; the exponential comes
# nearest, with about 25.
_RESIDUAL_PER_SLOPE = 32.0
# A residual counts as zero within this many eps of the terms that it is computed from.
_ROUNDINGS = 4.0
_ROUNDINGS_OF_COUNTS = 32.0
# Parameters that cannot bring r1 and r2 - s*r1 this close to zero are no answer.
_LARGEST_RESIDUAL = 1e-2


def _tolerance(task: Task) -> float:
    tol = task.solver.tol
    return default_tolerance(task.problem.lower.dtype) if tol is None else tol


def _verdict_on_summary(
    task: Task, point: Point, step: Parameters, is_pinned: jax.Array
) -> Verdict:
    """Judge by the residual alone, since the likelihood is concave and is known to have a peak."""
    problem, tolerance = task.problem, _tolerance(task)
    is_met = meets_conditions(problem, point, is_pinned, tolerance)
    # A user's tolerance applies to r1 and r2 as they are, as the docstring of `Newton` promises.
    if task.solver.tol is None and task.may_be_convex:
        is_met = jnp.where(
            point.psi < 0, meets_convex_conditions(problem, point, tolerance), is_met
        )
    step_suffices = newton_step_suffices(problem, point, step, is_pinned, tolerance)
    return Verdict(is_met, step_suffices, jnp.isfinite(point.model.fourth))


def meets_conditions(
    problem: Problem, point: Point, is_pinned: jax.Array, tolerance: float
) -> jax.Array:
    """Return whether r1 = r2 = 0 within the tolerance; or r1 alone, where psi is pinned at zero."""
    mean_error, square_error = map(jnp.abs, point.residual)
    # Where nearly all counts are on a bound, the few others decide the fit and hardly move r1.
    mean_tolerance = tolerance * problem.scale_of_mean
    # A pinned exponential can be far wider than the sample, and its mean rounds on that scale.
    mean_is_met = mean_error <= mean_tolerance * jnp.sqrt(jnp.maximum(point.model.variance, 1))
    both_are_met = (mean_error <= mean_tolerance) & (square_error <= tolerance)
    return jnp.where(is_pinned, mean_is_met, both_are_met)


def meets_convex_conditions(problem: Problem, point: Point, tolerance: float) -> jax.Array:
    """Return whether r1 = r2 = 0 as nearly as they can be for psi < 0.

    A plain tolerance can then be both too tight and too loose. The log-densities at the two bounds
    are differences of large terms, so one rounding of a parameter can move the mean by far more
    than the tolerance. And once the mass is in two spikes, psi hardly moves the moments. So r1 is
    allowed the parameters' rounding, and r2 is judged by r2 - s*r1, on that quantity's own scale.
    """
    residual, (variance, slope, partial_variance) = point.residual, point.information
    roundings = _ROUNDINGS if problem.lattice is None else _ROUNDINGS_OF_COUNTS
    rounding = roundings * float(jnp.finfo(point.psi.dtype).eps)
    size_of_psi = jnp.abs(point.psi)
    # E z moves by `variance` per unit of alpha, and by `variance * slope` per unit of psi. The 1
    # keeps psi's rounding in the allowance when the density is symmetric and `slope` is zero.
    mean_rounding = (
        rounding * variance * (jnp.abs(point.alpha) + size_of_psi * (1 + jnp.abs(slope)))
    )
    mean_is_met = jnp.abs(residual.mean) <= tolerance * problem.scale_of_mean + mean_rounding

    # r2 - slope * r1 has the rounding of its two terms, and moves by `partial_variance` per unit
    # of psi.
    size_of_terms = 1 + jnp.abs(slope) * problem.scale_of_mean
    partial_rounding = rounding * (size_of_terms + size_of_psi * partial_variance)
    partial_tolerance = tolerance * jnp.sqrt(jnp.minimum(partial_variance, 1))
    partial_residual = jnp.abs(residual.partial(slope))
    square_is_met = partial_residual <= jnp.maximum(partial_tolerance, partial_rounding)

    # r2 itself is not capped: it is about slope * r1, and unequal spikes make the slope large.
    largest = jnp.maximum(jnp.abs(residual.mean), partial_residual)
    return mean_is_met & square_is_met & (largest <= _LARGEST_RESIDUAL)


def newton_step_suffices(
    problem: Problem, point: Point, step: Parameters, is_pinned: jax.Array, tolerance: float
) -> jax.Array:
    """Return whether the Newton decrement proves that a full step meets the conditions.

    That step then needs no quadrature.
    """
    stays_concave = is_pinned | ((point.psi > 0) & (point.psi + step.psi > 0))
    # The bound is for a model near the sample, which a small slope alone does not show.
    is_near = meets_conditions(problem, point, is_pinned, tolerance**0.5)
    largest_residual = _RESIDUAL_PER_SLOPE * jnp.abs(slope_along(point, *step))
    if problem.lattice is not None:
        # Counts can have any kurtosis, so their bound must grow with it.
        largest_residual *= point.model.fourth
    return stays_concave & is_near & (largest_residual <= tolerance)


# ---- From a problem to its solution --------------------------------------------------------------

# Once a step has been halved this far, the path from a user's start is stuck at the edge of the
# domain.
_STUCK_FRACTION = 2.0**-16
# If so short a step up the likelihood of rows is rejected, its slope is only rounding.
_STALLED_FRACTION = 2.0**-24
# A smaller batch would gain less from a second loop than it takes to compile.
_SMALLEST_SPLIT = 8192
# The second loop takes one problem in this many.
_PROBLEMS_PER_STRAGGLER = 8


class Solution(NamedTuple):
    """The maximum in z, and the mean log-likelihood there. Each array has the batch's shape."""

    alpha: jax.Array
    psi: jax.Array
    log_likelihood: jax.Array
    status: jax.Array
    num_steps: jax.Array
    # Only for rows, which a fit may lose, and without which this could not be found again.
    information: Information | None = None

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.alpha, self.psi)


def find_solution(
    problem: Problem, constraint: Constraint, init: Parameters | None, solver: Solver
) -> Solution:
    """Return the maximum of the likelihood, starting from `init` if it is given and usable."""
    if problem.lattice is None:
        start, is_pinned = continuous_start(problem, constraint)
    else:
        start, is_pinned = start_for_counts(problem, constraint), constraint.is_zero
    has_floor = None
    if problem.lattice is not None or problem.rows is not None:
        # For counts and rows there is no closed form that says whether the maximum is at psi = 0.
        is_pinned, has_floor = constraint.is_zero, ~constraint.allows_convex(problem)
    may_be_convex = constraint.is_free or init is not None
    least_fraction = 0.0 if problem.rows is None else _STALLED_FRACTION
    task = Task(problem, is_pinned, has_floor, solver, may_be_convex, least_fraction)
    no_steps = jnp.zeros_like(is_pinned, jnp.int32)
    if init is None:
        state = _iterate_with_stragglers_apart(task, initial_state(task, start, no_steps))
    else:
        state = _iterate_from_init(task, init, start, no_steps)
    return _solution_of(state, task, constraint)


def _iterate_from_init(
    task: Task, init: Parameters, own_start: Parameters, no_steps: jax.Array
) -> State:
    """Return the final state from the user's start, or from our own where that gets stuck."""
    is_ignored = task.is_pinned
    if task.has_floor is not None:
        is_ignored |= task.has_floor & (init.psi < 0)
    state = initial_state(task, select(is_ignored, own_start, init), no_steps)
    state = iterate(dataclasses.replace(task, least_fraction=_STUCK_FRACTION), state)
    is_stuck = ~state.is_solved & (state.num_steps < task.solver.max_steps)
    restarted = initial_state(task, own_start, state.num_steps + 1)
    return iterate(task, select(is_stuck, restarted, state))


def _iterate_with_stragglers_apart(task: Task, state: State) -> State:
    """Return the final state, finishing the slowest problems of a large batch in a second loop.

    A few problems can need twice the usual steps, and the rest must not wait for them.
    """
    size = size_of(state.is_active.shape[-1:])
    takes_few_steps = isinstance(task.solver, Newton) and task.problem.lattice is None
    # Rows need no second loop, since a group that has finished costs nothing.
    if takes_few_steps or task.problem.rows is not None or not _SMALLEST_SPLIT <= size < math.inf:
        return iterate(task, state)
    num_stragglers = int(size) // _PROBLEMS_PER_STRAGGLER
    state = iterate(task, state, num_stragglers)
    _, indices = jax.lax.top_k(state.is_active.astype(jnp.float32), num_stragglers)
    stragglers = jax.tree.map(lambda x: jnp.take_along_axis(x, indices, -1), (task, state))

    def put_back(whole: jax.Array, finished: jax.Array) -> jax.Array:
        return jnp.put_along_axis(whole, indices, finished, -1, inplace=False)

    return jax.tree.map(put_back, state, iterate(*stragglers))


def _solution_of(state: State, task: Task, constraint: Constraint) -> Solution:
    """Return the answer and its status, given the loop's final state."""
    best, (alpha, psi) = state.best, state.trial
    # The last Newton step is not evaluated. By the quadratic model it gains half its slope.
    log_likelihood = best.log_likelihood + slope_along(best, alpha - best.alpha, psi - best.psi) / 2
    # A maximum within the tolerance of the boundary may be approached from beyond it.
    on_boundary = state.is_solved & (psi <= 0) & ~constraint.allows_convex(task.problem)
    has_rows = isinstance(best, RowPoint)
    gave_up = has_rows and ~state.is_solved & (state.num_steps < task.solver.max_steps)
    status = first_status(
        (gave_up, Status.NO_MAXIMUM),
        (~state.is_solved, Status.MAX_STEPS),
        (on_boundary & ~constraint.is_zero, Status.BOUNDARY),
    )
    psi, information = jnp.where(on_boundary, 0, psi), best.information if has_rows else None
    return Solution(alpha, psi, log_likelihood, status, state.num_steps, information)
