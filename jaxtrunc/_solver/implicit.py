"""The solution as a differentiable function of the standardised bounds, lattice or rows.

The derivative comes from the likelihood conditions, by the implicit function theorem: a change in
the problem leaves a residual, and one Newton step removes it. So it is the same for both solvers,
and its cost does not depend on the number of steps.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import zero_from_primal

from jaxtrunc._base import Status, broadcast, is_converged, select
from jaxtrunc._numerics import ROWS_PER_CHUNK, fall, rule_for_steps
from jaxtrunc._runtime import elementwise, in_chunks, with_derivative
from jaxtrunc._solver.likelihood import (
    Information,
    Parameters,
    Residual,
    RowPoint,
    evaluate_rows,
    evaluate_summary,
)
from jaxtrunc._solver.loop import Solution, find_solution
from jaxtrunc._solver.problem import Constraint, Problem
from jaxtrunc._solver.row_likelihood import HARMLESS_TERMS
from jaxtrunc._solver.rules import Solver, newton_update


class _SolutionDerivatives(NamedTuple):
    """The derivatives of a solution in one number that its problem depends on."""

    alpha: jax.Array
    psi: jax.Array
    log_likelihood: jax.Array


def _is_pinned(status: jax.Array, is_zero: jax.Array) -> jax.Array:
    """Return where a solution has psi held at zero, by the boundary or by the user."""
    return (status == int(Status.BOUNDARY)) | is_zero


def _derivatives_in_bounds(
    may_be_convex: bool, at: Parameters, bounds: Any, status: jax.Array, is_zero: jax.Array
) -> list[_SolutionDerivatives]:
    """Return the derivatives of the solution `at` in the lower bound, and in the upper."""
    # The conditions do not hold for a fit that did not converge. An unbounded normal takes its
    # place, and gives derivatives of zero.
    unbounded_normal = 0.0, 0.5, -jnp.inf, jnp.inf
    alpha, psi, lower, upper = select(is_converged(status), (*at, *bounds), unbounded_normal)
    point = evaluate_summary(
        Problem.between(lower, upper), alpha, psi, may_be_convex, rule_for_steps
    )

    def derivatives_in(bound: jax.Array, outward: int) -> _SolutionDerivatives:
        z = jnp.where(jnp.isinf(bound), 0, bound)
        density = jnp.exp(-fall(alpha, psi, z) - point.model.log_normaliser)
        # Moving a bound outwards adds mass at z, which pulls the model's moments towards z's.
        mass = jnp.where(jnp.isinf(bound), 0, outward * density)
        residual = Residual(mass * (point.model.first - z), mass * (point.model.second - z**2))
        return _SolutionDerivatives(
            *newton_update(point, residual, _is_pinned(status, is_zero)), -mass
        )

    return [derivatives_in(lower, -1), derivatives_in(upper, 1)]


def _derivatives_in_lattice(
    may_be_convex: bool, at: Parameters, problem: Problem, status: jax.Array, is_zero: jax.Array
) -> list[_SolutionDerivatives]:
    """Return the derivatives of the solution `at` in the sample's mean, and in the log of its std.

    The mean is measured in z. For counts these two place the integers, so the bounds add nothing.
    """
    (alpha, psi), problem = broadcast((at, problem))
    point, is_pinned = (
        evaluate_summary(problem, alpha, psi, may_be_convex),
        _is_pinned(status, is_zero),
    )
    # In the present z, a unit change in the mean leaves the residual (1, 0), and one in the log of
    # the std leaves (0, 2). A Newton step removes each.
    zero = jnp.zeros_like(psi)
    for_mean = newton_update(point, Residual(zero + 1, zero), is_pinned)
    for_std = newton_update(point, Residual(zero, zero + 2), is_pinned)
    # z itself moves with the mean and the std. The added terms express the solution in the new z.
    derivatives = [
        _SolutionDerivatives(for_mean.alpha + 2 * psi, for_mean.psi, -alpha),
        _SolutionDerivatives(for_std.alpha + alpha, for_std.psi + 2 * psi, 1 - 2 * psi),
    ]
    return jax.tree.map(lambda value: jnp.where(is_converged(status), value, 0), derivatives)


def _change_with_rows(
    problem: Problem, change: Problem, solution: Solution, is_zero: jax.Array
) -> tuple[Parameters, jax.Array, Information]:
    """Return the changes in the parameters, the log-likelihood and the information."""
    is_solved = is_converged(solution.status)

    def point_at(problem: Problem, at: Parameters) -> tuple[RowPoint, Information]:
        # A group that did not converge is skipped, and its terms are constants.
        alpha, psi = select(is_solved, at, Parameters._make((jnp.nan, 0.0)))
        point = evaluate_rows(problem, alpha, psi, is_differentiable=True)
        terms = select(is_solved, point.terms, HARMLESS_TERMS)
        point = RowPoint(*at, terms, jnp.ones_like(psi))
        return point, point.information

    (point, _), linear = jax.linearize(point_at, problem, solution.parameters)
    moved, _ = linear(change, jax.tree.map(jnp.zeros_like, solution.parameters))
    step = newton_update(point, moved.residual, _is_pinned(solution.status, is_zero))
    _, information = linear(change, step)
    return step, moved.log_likelihood, information


def _solve_jvp(solver: Solver, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    """Return the solution and its change. Without rows it depends on only two numbers."""
    (problem, constraint, init), (change, _, _) = primals, tangents
    solution = solve(problem, constraint, init, solver)
    unchanged = [zero_from_primal(x) for x in (solution.status, solution.num_steps)]
    if problem.rows is not None:
        step, rise, information = _change_with_rows(problem, change, solution, constraint.is_zero)
        return solution, Solution._make((*step, rise, *unchanged, information))
    if problem.lattice is None:
        differentiate, support = _derivatives_in_bounds, (problem.lower, problem.upper)
        first_change, second_change = change.lower, change.upper
    else:
        differentiate, support = _derivatives_in_lattice, problem
        shift, stretch = problem.lattice.shift_and_stretch(change.lattice)
        first_change, second_change = shift, -stretch  # A larger std shrinks z.
    by_chunks = elementwise(functools.partial(differentiate, constraint.is_free), ROWS_PER_CHUNK)
    first, second = by_chunks(solution.parameters, support, solution.status, constraint.is_zero)
    changes = (a * first_change + b * second_change for a, b in zip(first, second, strict=True))
    return solution, Solution(*changes, *unchanged)


@with_derivative(_solve_jvp, static=(3,))
def solve(
    problem: Problem, constraint: Constraint, init: Parameters | None, solver: Solver
) -> Solution:
    """Return the maximum of each problem's likelihood. The arguments' arrays broadcast."""

    def solve_chunk(*arguments: Any) -> Solution:
        return find_solution(*broadcast(arguments), solver=solver)

    if problem.rows is not None:  # whose likelihood takes its own chunks
        return solve_chunk(problem, constraint, init)
    return in_chunks(solve_chunk, ROWS_PER_CHUNK)(problem, constraint, init)
