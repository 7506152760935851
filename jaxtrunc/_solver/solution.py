"""From a problem to its solution: choose the start, run the loop, and read off the answer."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base.pytree import select
from jaxtrunc._base.status import Status, first_status
from jaxtrunc._solver.likelihood import Parameters, slope_along
from jaxtrunc._solver.loop import State, Task, initial_state, iterate
from jaxtrunc._solver.problem import Constraint, Problem
from jaxtrunc._solver.rules import Newton, Solver
from jaxtrunc._solver.start import continuous_start, start_for_counts

# Once a step has been halved this far, the path from a user's start is stuck at the edge of the
# domain.
_STUCK_FRACTION = 2.0**-16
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

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.alpha, self.psi)


def find_solution(
    problem: Problem, constraint: Constraint, init: Parameters | None, solver: Solver
) -> Solution:
    """Return the maximum of the likelihood, starting from `init` if it is given and usable."""
    if problem.lattice is None:
        start, is_pinned = continuous_start(problem, constraint)
        has_floor = None
    else:
        # For counts there is no closed form that says whether the maximum is at psi = 0.
        start, is_pinned = start_for_counts(problem, constraint), constraint.is_zero
        has_floor = ~constraint.allows_convex(problem)
    may_be_convex = constraint.is_free or init is not None
    task = Task(problem, is_pinned, has_floor, solver, may_be_convex)
    no_steps = jnp.zeros_like(is_pinned, jnp.int32)
    if init is None:
        state = _iterate_with_stragglers_apart(task, initial_state(task, start, no_steps))
    else:
        state = _iterate_from_init(task, init, start, no_steps)
    return _solution_of(state, problem, constraint)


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
    size = state.is_active.shape[-1] if state.is_active.ndim else 1
    takes_few_steps = isinstance(task.solver, Newton) and task.problem.lattice is None
    if takes_few_steps or size < _SMALLEST_SPLIT:
        return iterate(task, state)
    num_stragglers = size // _PROBLEMS_PER_STRAGGLER
    state = iterate(task, state, num_stragglers)
    _, indices = jax.lax.top_k(state.is_active.astype(jnp.float32), num_stragglers)
    stragglers = jax.tree.map(lambda x: jnp.take_along_axis(x, indices, -1), (task, state))

    def put_back(whole: jax.Array, finished: jax.Array) -> jax.Array:
        return jnp.put_along_axis(whole, indices, finished, -1, inplace=False)

    return jax.tree.map(put_back, state, iterate(*stragglers))


def _solution_of(state: State, problem: Problem, constraint: Constraint) -> Solution:
    """Return the answer and its status, given the loop's final state."""
    best, (alpha, psi) = state.best, state.trial
    # A last step that was not evaluated gains half of what its slope promises.
    log_likelihood = best.log_likelihood + slope_along(best, alpha - best.alpha, psi - best.psi) / 2
    # A maximum within the tolerance of the boundary may be approached from beyond it.
    on_boundary = state.is_solved & (psi <= 0) & ~constraint.allows_convex(problem)
    status = first_status(
        (~state.is_solved, Status.MAX_STEPS), (on_boundary & ~constraint.is_zero, Status.BOUNDARY)
    )
    return Solution(alpha, jnp.where(on_boundary, 0, psi), log_likelihood, status, state.num_steps)
