"""From a problem to its solution: choose the start, run the loop, and read off the answer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base.pytree import select
from jaxtrunc._base.status import Status, first_status
from jaxtrunc._numerics.lattice import Lattice
from jaxtrunc._solver.exponential import fit_exponential
from jaxtrunc._solver.likelihood import slope_along
from jaxtrunc._solver.loop import State, Task, begin, iterate
from jaxtrunc._solver.problem import Constraint, Problem
from jaxtrunc._solver.rules import Newton, Pair, Solver
from jaxtrunc._solver.start import convex_start, default_start

# Halved this far, the path from a user's start is stuck at the edge of the domain.
_STUCK_FRACTION = 2.0**-16
# A smaller batch would gain less from a second loop than it takes to compile.
_SMALLEST_SPLIT = 8192


class Solution(NamedTuple):
    """The maximum in z, with the mean log-likelihood there."""

    alpha: jax.Array
    psi: jax.Array
    log_likelihood: jax.Array
    status: jax.Array
    num_steps: jax.Array


def find_solution(
    problem: Problem, constraint: Constraint, init: Pair | None, solver: Solver
) -> Solution:
    """Maximise the likelihood, from `init` if it is given and usable."""
    if problem.lattice is None:
        (start, is_pinned), has_floor = _plan(problem, constraint), None
    else:
        start, is_pinned = (
            _start_for_counts(problem, problem.lattice, constraint),
            constraint.is_zero,
        )
        has_floor = ~constraint.allows_convex(problem)
    task = Task(problem, is_pinned, has_floor, solver, constraint.is_free or init is not None)
    no_steps = jnp.zeros_like(is_pinned, jnp.int32)
    if init is None:
        state = _iterate_with_stragglers_apart(task, begin(start, no_steps))
    else:
        is_ignored = is_pinned if has_floor is None else is_pinned | (has_floor & (init[1] < 0))
        first = begin(select(is_ignored, start, init), no_steps)
        state = iterate(task._replace(least_fraction=_STUCK_FRACTION), first)
        is_stuck = ~state.is_solved & (state.num_steps < solver.max_steps)
        state = iterate(task, select(is_stuck, begin(start, state.num_steps + 1), state))
    return _read(state, problem, constraint)


def _iterate_with_stragglers_apart(task: Task, state: State) -> State:
    """A few problems can need twice the usual steps, and the rest must not wait for them."""
    size = state.is_active.shape[-1] if state.is_active.ndim else 1
    if (isinstance(task.solver, Newton) and task.problem.lattice is None) or size < _SMALLEST_SPLIT:
        return iterate(task, state)
    state = iterate(task, state, size // 8)
    _, last = jax.lax.top_k(state.is_active.astype(jnp.float32), size // 8)
    arrays, rest = jax.tree.map(lambda x: jnp.take_along_axis(x, last, -1), (task[:3], state))
    rest = iterate(Task._make([*arrays, *task[3:]]), rest)
    return jax.tree.map(lambda x, y: jnp.put_along_axis(x, last, y, -1, inplace=False), state, rest)


def _start_for_counts(problem: Problem, lattice: Lattice, constraint: Constraint) -> Pair:
    """The start of a continuous problem that is about as far from the exponential.

    Counts that keep near their bound are almost geometric, which relates their mean and spread to
    the exponential's. Those in a narrow peak need a start that reaches the next integers.
    """
    gap, cell = -lattice.to_z(lattice.lower), lattice.inverse_scale / lattice.lower
    distance = cell / jnp.log1p(cell / gap)
    mean_cell = jnp.exp(-lattice.origin - lattice.offset) * lattice.inverse_scale
    widening = jnp.where(gap > cell, mean_cell**2 / 24 * jnp.minimum(mean_cell**2, 4), 0)
    shrink = jax.lax.rsqrt(distance / gap * (distance / (gap + cell)) + widening)
    lower, shrink = select(jnp.isfinite(gap), (-distance, shrink), (-gap, 1.0))
    similar = problem._replace(lower=lower * shrink, upper=problem.upper * shrink)
    (alpha, psi), _ = _plan(similar, constraint)
    return alpha * shrink, psi * shrink**2


def _plan(problem: Problem, constraint: Constraint) -> tuple[Pair, jax.Array]:
    """The start, and whether psi is pinned at zero."""
    exponential = fit_exponential(problem.lower, problem.upper)
    alpha, psi = default_start(problem, exponential)
    # The likelihood is concave, so it peaks at psi <= 0 just when it falls with psi at psi = 0.
    is_overspread, may_be_convex = exponential.std <= 1, constraint.allows_convex(problem)
    if constraint.is_free:
        psi = jnp.where(is_overspread & may_be_convex, convex_start(problem, exponential), psi)
    start = select(constraint.is_zero, (exponential.alpha, 0.0), (alpha, psi))
    return start, constraint.is_zero | (is_overspread & ~may_be_convex)


def _read(state: State, problem: Problem, constraint: Constraint) -> Solution:
    best, (alpha, psi) = state.best, state.trial
    # A last step that was not evaluated gains half of what its slope promises.
    log_likelihood = best.log_likelihood + slope_along(best, alpha - best.alpha, psi - best.psi) / 2
    # A maximum within the tolerance of the boundary may be approached from beyond it.
    on_boundary = state.is_solved & (psi <= 0) & ~constraint.allows_convex(problem)
    status = first_status(
        (~state.is_solved, Status.MAX_STEPS), (on_boundary & ~constraint.is_zero, Status.BOUNDARY)
    )
    return Solution(alpha, jnp.where(on_boundary, 0, psi), log_likelihood, status, state.num_steps)
