"""The solution as a differentiable function of the standardised bounds.

The derivative comes from the likelihood conditions, not from the loop, so it is the same for both
solvers and its cost does not depend on the number of steps.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.chunks import in_chunks
from jaxtrunc._base.derivatives import with_derivative
from jaxtrunc._base.pytree import broadcast, select
from jaxtrunc._base.status import Status, is_converged
from jaxtrunc._numerics.parabola import fall
from jaxtrunc._solver.likelihood import evaluate
from jaxtrunc._solver.loop import Solution, iterate
from jaxtrunc._solver.problem import Problem, PsiMode
from jaxtrunc._solver.rules import Pair, Solver, update


def _solve_jvp(
    mode: PsiMode, solver: Solver, primals: Any, tangents: Any
) -> tuple[Solution, Solution]:
    problem, init = primals
    solution = solve(problem, init, mode, solver)
    is_pinned = (solution.status == int(Status.BOUNDARY)) | (mode == "zero")
    # Short of the maximum the conditions do not hold. An unbounded normal gives zeros there.
    alpha, psi, lower, upper = select(
        is_converged(solution.status),
        (solution.alpha, solution.psi, problem.lower, problem.upper),
        (0.0, 0.5, -jnp.inf, jnp.inf),
    )
    model = evaluate(problem._replace(lower=lower, upper=upper), alpha, psi, mode == "free").model

    changes = [jnp.zeros_like(alpha)] * 3
    for bound, change, outward in ((lower, tangents[0].lower, -1), (upper, tangents[0].upper, 1)):
        z = jnp.where(jnp.isinf(bound), 0, bound)
        density = jnp.exp(-fall(alpha, psi, z) - model.log_normaliser)
        # Moving a bound outwards adds mass at z, which pulls the model's moments towards z's.
        mass = jnp.where(jnp.isinf(bound), 0, outward * density)
        residual = mass * (model.first - z), mass * (model.second - z**2)
        rates = (*update(model[1:], residual, 1.0, is_pinned), -mass)
        changes = [total + rate * change for total, rate in zip(changes, rates, strict=True)]
    no_change: Any = np.zeros(solution.status.shape, jax.dtypes.float0)
    return solution, Solution(changes[0], changes[1], changes[2], no_change, no_change)


@with_derivative(_solve_jvp, static=(2, 3))
def solve(problem: Problem, init: Pair | None, mode: PsiMode, solver: Solver) -> Solution:
    """Maximise the likelihood of each problem."""
    chunked = in_chunks(functools.partial(iterate, mode=mode, solver=solver), 8192)
    return chunked(*broadcast((problem, init)))
