"""Complete pooling: one alpha and psi for all the groups, each within its own bounds.

To the solver this is a problem of rows, in which each row is a group.
"""

import jax
import jax.numpy as jnp

from jaxtrunc._base import Shared, Status, bundle, is_converged, select
from jaxtrunc._pooling.groups import HARMLESS, Estimates, Groups, for_groups, total
from jaxtrunc._solver import (
    Bounds,
    Constraint,
    Information,
    Newton,
    Parameters,
    Problem,
    RowTerms,
    solve,
)


@bundle
class _Together:
    """The `SummedLikelihood` of all the groups of each pool, in the pool's z."""

    groups: Shared[Groups]
    exact_share: jax.Array

    def mean_terms(
        self, alpha: jax.Array, psi: jax.Array, bounds: Bounds, is_differentiable: bool
    ) -> RowTerms:
        groups, is_wanted = self.groups.arrays, ~jnp.isnan(alpha + psi)
        at = groups.in_own_z(select(is_wanted, Parameters(alpha, psi), HARMLESS))
        terms = groups.terms(at, (groups.n > 0) & is_wanted[..., None], is_differentiable)
        means = (_mean(groups, term) for term in terms.shifted(groups.position))
        return RowTerms._make(jnp.where(is_wanted, mean, jnp.nan) for mean in means)


def _mean(groups: Groups, values: jax.Array) -> jax.Array:
    """Return the mean over the values of each pool, given that of each group."""
    return total(groups.n * values, groups.n > 0) / groups.pool.n


def pool_completely(groups: Groups) -> Estimates:
    """Return the maximum of each pool's likelihood, as the estimates of all its groups."""
    pool, fixed = groups.pool, jax.lax.stop_gradient(groups)
    # As for any rows, the mean bounds guide the start and the steps.
    lower, upper = (
        _mean(fixed, bound + fixed.position) for bound in (fixed.problem.lower, fixed.problem.upper)
    )
    guides = jnp.where(lower < 0, lower, -1), jnp.where(upper > 0, upper, 1)
    likelihood = _Together(Shared(groups), _mean(fixed, fixed.exact_share))
    problem = Problem.between(*guides)._replace(rows=likelihood)
    solution = solve(problem, Constraint.of(groups.psi_mode), None, Newton())

    status = jnp.where(is_converged(pool.status), solution.status, pool.status)
    is_solved = is_converged(status)
    centre = select(is_solved, solution.parameters, HARMLESS)
    variance, slope, partial_variance = select(
        is_solved, solution.information, Information._make((1.0, 0.0, 1.0))
    )
    information = Information(pool.n * variance, slope, pool.n * partial_variance)
    status = jnp.where(is_solved, int(Status.CONVERGED), status)
    of_groups = for_groups((pool.units, centre, information, status))
    return Estimates(*of_groups, centre, jnp.full_like(pool.n, jnp.inf))
