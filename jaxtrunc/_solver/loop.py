"""The solver loop, for a whole batch of standardised problems at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.pytree import select
from jaxtrunc._base.status import Status, first_status
from jaxtrunc._numerics.quadrature import Moments
from jaxtrunc._solver.exponential import fit_exponential
from jaxtrunc._solver.likelihood import Point, evaluate, gain, slope_along
from jaxtrunc._solver.problem import Problem, PsiMode
from jaxtrunc._solver.rules import Pair, Solver
from jaxtrunc._solver.start import convex_start, default_start

# A step must give this share of the rise that its slope promises. With no margin, a step almost
# twice too long is accepted, and the iterates swing about the maximum for thousands of steps.
_SUFFICIENT_RISE = 0.01
# Halved this far, the sample's Jacobian is no guide to the model's.
_STRUGGLING_FRACTION = 2.0**-4
# Halved this far, the path from a user's start is stuck at the edge of the domain.
_STUCK_FRACTION = 2.0**-16


class Solution(NamedTuple):
    """The maximum in z, with the mean log-likelihood there."""

    alpha: jax.Array
    psi: jax.Array
    log_likelihood: jax.Array
    status: jax.Array
    num_steps: jax.Array


class _State(NamedTuple):
    point: Point
    fraction: jax.Array  # of the rule's step; halved on a rejection, doubled on a success
    num_steps: jax.Array  # -1 until the start has been evaluated
    has_struggled: jax.Array
    is_on_users_path: jax.Array
    is_active: jax.Array


def iterate(problem: Problem, init: Pair | None, mode: PsiMode, solver: Solver) -> Solution:
    """Maximise the likelihood, from `init` if it is given and usable."""
    start, is_pinned, may_be_convex = _plan(problem, mode)

    def is_solved(point: Point) -> jax.Array:
        tolerance = _tolerance(problem, point, solver)
        in_mean, in_square = map(jnp.abs, point.residual)
        # A pinned exponential can be far wider than the sample, and its mean rounds on that scale.
        pinned = in_mean <= tolerance * jnp.sqrt(jnp.maximum(point.model.variance, 1))
        return jnp.where(is_pinned, pinned, (in_mean <= tolerance) & (in_square <= tolerance))

    def try_step(state: _State) -> _State:
        old = state.point
        step = solver._step(problem, old.model, old.residual, is_pinned, state.has_struggled)
        step = state.fraction * step[0], state.fraction * step[1]
        is_first = state.num_steps < 0
        trial = select(is_first, (old.alpha, old.psi), (old.alpha + step[0], old.psi + step[1]))
        restarts = state.is_on_users_path & (state.fraction < _STUCK_FRACTION)
        if init is not None:
            trial = select(restarts, start, trial)
        new = evaluate(problem, *trial, may_be_convex=mode == "free" or init is not None)

        rises = gain(old, new) / jnp.abs(slope_along(old, *step)) >= _SUFFICIENT_RISE
        accepted = is_first | restarts | (rises & jnp.isfinite(new.log_likelihood))
        point = select(state.is_active & accepted, new, old)
        fraction = jnp.where(accepted, jnp.minimum(2 * state.fraction, 1), state.fraction / 2)
        if init is not None:
            is_outside_domain = ~jnp.isfinite(point.model.fourth)
            fraction = jnp.where(restarts, 1, jnp.where(is_outside_domain, 0, fraction))
        num_steps = state.num_steps + state.is_active.astype(jnp.int32)
        return _State(
            point,
            fraction,
            num_steps,
            has_struggled=(state.has_struggled | (fraction < _STRUGGLING_FRACTION)) & ~restarts,
            is_on_users_path=state.is_on_users_path & ~restarts,
            is_active=~is_solved(point) & (num_steps < solver.max_steps),
        )

    one = jnp.ones_like(problem.lower)
    follows_user = ~is_pinned & (init is not None)
    first = start if init is None else select(follows_user, init, start)
    state = _State(
        Point(*first, Moments(one, one, one, one, one)),
        fraction=one,
        num_steps=-one.astype(jnp.int32),
        has_struggled=one < 0,
        is_on_users_path=follows_user,
        is_active=one > 0,
    )
    state = jax.lax.while_loop(lambda state: state.is_active.any(), try_step, state)

    point = state.point
    solved = is_solved(point)
    # A maximum within the tolerance of the boundary may be approached from beyond it.
    on_boundary = solved & (point.psi <= 0) & ~may_be_convex
    status = first_status(
        (~solved, Status.MAX_STEPS), (on_boundary & (mode != "zero"), Status.BOUNDARY)
    )
    psi = jnp.where(on_boundary, 0, point.psi)
    return Solution(point.alpha, psi, point.log_likelihood, status, state.num_steps)


def _plan(problem: Problem, mode: PsiMode) -> tuple[Pair, jax.Array, jax.Array]:
    """The start, whether psi is pinned at zero, and whether it may be negative."""
    exponential = fit_exponential(problem.lower, problem.upper)
    may_be_convex = problem.may_be_convex(mode)
    if mode == "zero":
        return (exponential.alpha, jnp.zeros_like(exponential.alpha)), ~may_be_convex, may_be_convex
    alpha, psi = default_start(problem, exponential)
    # The likelihood is concave, so it peaks at psi <= 0 just when it falls with psi at psi = 0.
    is_overspread = exponential.std <= 1
    if mode == "free":
        psi = jnp.where(is_overspread & may_be_convex, convex_start(problem, exponential), psi)
    return (alpha, psi), is_overspread & ~may_be_convex, may_be_convex


def _tolerance(problem: Problem, point: Point, solver: Solver) -> jax.Array | float:
    if solver.tol is not None:
        return solver.tol
    dtype = point.psi.dtype
    usual, loosest = (1e-12, 1e-9) if dtype == np.float64 else (4e-6, 1e-4)
    # With psi < 0 the heights of the two ends are differences of large terms, and round as such.
    largest_term = jnp.where(point.psi < 0, -point.psi * (problem.upper - problem.lower) ** 2, 0)
    return jnp.clip(2 * float(jnp.finfo(dtype).eps) * largest_term, usual, loosest)
