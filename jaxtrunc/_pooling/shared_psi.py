"""One psi for all the groups, and an alpha for each.

With an alpha for every few values, the maximum of the likelihood is biased however many groups
there are: Neyman and Scott's problem. So this maximises the modified profile likelihood,

    the sum over the groups of   l(alpha, psi) + log(j) / 2,   at the alpha that is best for psi,

where j is the group's information on its alpha. In general the adjustment has a second part, minus
the log of the covariance between the score for alpha here and at the maximum. For exact values that
is constant in psi, but not for censored ones. So for those the slope in psi also loses an estimate
of that part's slope: the sum over the rows of u * du/dpsi, over j, where u is a row's score for
alpha. The estimate of psi is the root of that slope.

An outer search finds psi, and for each of its trials an inner one finds every alpha.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base import Status, first_status, is_converged, select
from jaxtrunc._numerics import Proposal, as_root_of, find_fixed_point, find_root
from jaxtrunc._pooling.groups import Estimates, Groups, for_groups, point_of, total
from jaxtrunc._solver import Information, Parameters, RowLikelihood, fit_exponential, steepness_at

# psi is sought within this factor of the psi of a normal with the groups' mean variance. Only if
# every row has a bound may it also be zero.
_RANGE_OF_PSI = 1e6
# A step is at most this many times Newton's, and divides a psi that may not be zero by no more.
_LARGEST_RATIO = 10


class _Ridge(NamedTuple):
    """Each group's best alpha at one psi, and the rate at which it falls as psi rises."""

    psi: jax.Array
    alpha: jax.Array
    slope: jax.Array

    def alpha_at(self, psi: jax.Array) -> jax.Array:
        return self.alpha - self.slope * (psi - self.psi)[..., None]


def _informs(groups: Groups) -> jax.Array:
    """Return which groups say anything about psi. Given its mean, a single value is fixed."""
    return groups.has_alpha & (groups.n > 1)


def _degrees_of_freedom(groups: Groups, is_modified: bool) -> jax.Array:
    """Return how many values' information on psi each group has."""
    if is_modified:
        return jnp.where(_informs(groups), groups.n - 1, 0)
    return jnp.where(groups.has_alpha, groups.n, 0)


def _best_alphas(groups: Groups, psi: jax.Array, start: jax.Array) -> jax.Array:
    """Return the alpha that maximises each group's likelihood at its pool's psi."""
    psi, lower, upper = psi[..., None], groups.problem.lower, groups.problem.upper

    def propose(alpha: jax.Array) -> Proposal:
        terms = groups.terms(Parameters(alpha, psi), ~jnp.isnan(alpha), is_differentiable=False)
        # Newton's step is limited, since the information can be nearly zero, or below it.
        steepness = steepness_at(groups.problem, Parameters(alpha, psi))
        step = -terms.mean_residual / jnp.abs(terms.in_alpha)
        step = jnp.where(terms.mean_residual == 0, 0, jnp.clip(step, -steepness, steepness))
        is_close = jnp.abs(step) <= float(jnp.finfo(psi.dtype).eps) ** 0.5 * steepness
        return Proposal(step < 0, alpha + step, is_close)

    # An exponential must fall towards an infinite bound.
    infinity = jnp.full_like(start, jnp.inf)
    lowest = jnp.where((psi == 0) & (upper == jnp.inf), 0, -infinity)
    highest = jnp.where((psi == 0) & (lower == -jnp.inf), 0, infinity)
    return find_root(propose, start, lowest, highest, groups.has_alpha & ~jnp.isnan(psi))


def _score(
    groups: Groups, alpha: jax.Array, psi: jax.Array, is_modified: bool
) -> tuple[jax.Array, Information]:
    """Return the derivative in psi of the profile likelihood, and each group's information.

    `alpha` must be the best for this psi.
    """
    at = Parameters(alpha, jnp.broadcast_to(psi[..., None], alpha.shape))
    terms, linear = jax.linearize(lambda at: groups.terms(at, groups.has_alpha), at)
    point = point_of(at, terms, groups.has_alpha)
    information = point.information
    score = -groups.n * point.residual.partial(information.slope)
    if not is_modified:
        return total(score, groups.has_alpha), information
    along_ridge = Parameters(-information.slope, jnp.ones_like(alpha))
    change = linear(along_ridge).in_alpha - _change_in_squared_scores(groups, at, along_ridge)
    return total(score + change / information.variance / 2, _informs(groups)), information


def _change_in_squared_scores(groups: Groups, at: Parameters, step: Parameters) -> Any:
    """Return the change along a step in the mean of the rows' squared scores for alpha.

    With exact values its expectation is zero, so it is left out unless some row is censored.
    """
    rows, bounds = groups.problem.rows, (groups.problem.lower, groups.problem.upper)
    if not isinstance(rows, RowLikelihood) or rows.censored is None:
        return 0
    is_wanted = groups.has_alpha & (rows.censored.sizes > 0).any(-1, keepdims=True)

    def mean_square(at: Parameters) -> jax.Array:
        alpha = jnp.where(is_wanted, at.alpha, jnp.nan)
        (mean,) = rows.means(lambda terms: [terms.mean_residual**2], alpha, at.psi, bounds, True)
        return jnp.where(is_wanted, mean, 0)

    _, change = jax.jvp(mean_square, (at,), (step,))
    return change


def _search(groups: Groups, is_modified: bool) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return each pool's psi, each group's alpha, and the pool's status, without derivatives."""
    freedom = _degrees_of_freedom(groups, is_modified)
    has_spread = (groups.has_own_fit & (freedom > 0)).any(-1)
    sum_of_squares = total(groups.n * groups.square, freedom > 0)
    normal_psi = jnp.where(has_spread, freedom.sum(-1) / (2 * sum_of_squares), 1)
    bounds = groups.problem.lower, groups.problem.upper
    may_be_zero = (groups.problem.has_exponential | (groups.n == 0)).all(-1)
    least = jnp.where(may_be_zero, 0, normal_psi / _RANGE_OF_PSI)
    most = normal_psi * _RANGE_OF_PSI

    # The exponential's rate is the best alpha at psi = 0, and zero is once sigma is small beside
    # the distance `near` to a bound. A start between the two is right to first order in psi.
    lower, upper = select(groups.has_alpha, bounds, (-1.0, 1.0))
    rate = fit_exponential(lower, upper).alpha
    near = jnp.where(rate == 0, 0, jnp.minimum(-lower, upper))

    def cold_start(psi: jax.Array) -> jax.Array:
        return rate * jnp.exp(-2 * psi[..., None] * near**2)

    if groups.psi_mode == "zero":
        zero = jnp.zeros_like(normal_psi)
        converged = jnp.full_like(zero, int(Status.CONVERGED), jnp.int32)
        return zero, _best_alphas(groups, zero, cold_start(zero)), converged

    def step_at(psi: jax.Array, last: _Ridge) -> tuple[jax.Array, _Ridge]:
        is_near = (jnp.abs(psi - last.psi) < psi / 4)[..., None]
        start = jnp.where(is_near, last.alpha_at(psi), cold_start(psi))
        alpha = _best_alphas(groups, psi, start)
        score, information = _score(groups, alpha, psi, is_modified)
        curvature = (freedom * jnp.abs(information.partial_variance)).sum(-1)
        # Halley's step for a score of the form a / (psi + c) - b, with a = freedom / 2, whose
        # curvature then gives psi + c. Without bounds c is zero, and this is exact.
        newton, psi_plus_c = score / curvature, jnp.sqrt(freedom.sum(-1) / 2 / curvature)
        step = newton / jnp.maximum(1 - newton / psi_plus_c, 1 / _LARGEST_RATIO)
        step = jnp.where(may_be_zero, step, jnp.maximum(step, psi / _LARGEST_RATIO - psi))
        return step, _Ridge(psi, alpha, information.slope)

    unknown = _Ridge(jnp.full_like(normal_psi, jnp.inf), rate, rate)
    psi, ridge = find_fixed_point(step_at, normal_psi, (least, most), unknown, has_spread)
    has_maximum = has_spread & (psi < most) & ((psi > least) | (psi == 0))
    is_constant = (
        ~has_spread & (sum_of_squares == 0) & (groups.exact_share == 1).all(-1, where=freedom > 0)
    )
    status = first_status(
        (freedom.sum(-1) == 0, Status.TOO_FEW),
        (is_constant, Status.CONSTANT),
        (~has_maximum, Status.NO_MAXIMUM),
    )
    return psi, ridge.alpha_at(psi), status


def _condition_on_alpha(alpha: jax.Array, given: tuple[Groups, jax.Array]) -> jax.Array:
    groups, psi = given
    return groups.terms(Parameters(alpha, psi[..., None]), groups.has_alpha).mean_residual


def _condition_on_psi(
    is_modified: bool, psi: jax.Array, given: tuple[Groups, jax.Array]
) -> jax.Array:
    groups, alpha = given
    alpha = as_root_of(_condition_on_alpha, alpha, (groups, psi), groups.has_alpha)
    score, _ = _score(groups, alpha, psi, is_modified)
    return score


def pool_psi(groups: Groups, is_modified: bool = True) -> Estimates:
    """Return the maximum of the modified profile likelihood, or else of the likelihood itself."""
    psi, alpha, status = _search(jax.lax.stop_gradient(groups), is_modified)
    is_solved = is_converged(status)
    is_usable = groups.has_alpha & is_solved[..., None] & ~jnp.isnan(alpha)
    psi, alpha = jnp.where(is_solved, psi, 0.5), jnp.where(is_usable, alpha, 0)
    groups = groups.replace(has_alpha=is_usable)
    condition = functools.partial(_condition_on_psi, is_modified)
    psi = as_root_of(condition, psi, (groups, alpha), is_solved & (psi > 0))
    alpha = as_root_of(_condition_on_alpha, alpha, (groups, psi), is_usable)

    at = Parameters(alpha, jnp.broadcast_to(psi[..., None], alpha.shape))
    point = point_of(at, groups.terms(at, is_usable), is_usable)
    variance, slope, partial_variance = point.information
    on_alpha = jnp.where(is_usable, groups.n * variance, 0)
    on_psi = (_degrees_of_freedom(groups, is_modified) * partial_variance).sum(-1)
    # The centre's alpha is the mean of the groups', weighted by their information. Without bounds
    # that puts its mu at the mean of all the values.
    in_pool_z = alpha - 2 * at.psi * groups.position
    weight = jnp.where(is_solved, on_alpha.sum(-1), 1)
    centre = Parameters((on_alpha * in_pool_z).sum(-1) / weight, psi)
    parameters = select(is_usable, at, groups.in_own_z(centre))
    information = Information(on_alpha, slope, for_groups(jnp.where(is_solved, on_psi, 1)))
    own_status = first_status(((groups.n > 0) & ~is_usable, Status.NO_MAXIMUM))
    status = jnp.where(is_solved[..., None], own_status, status[..., None])
    no_strength = jnp.full_like(psi, jnp.nan)
    return Estimates(groups.units, parameters, information, status, centre, no_strength)
