"""Profile intervals of a model: the optimiser's maximum with one quantity held, as that moves.

This runs in stages, so the restricted maxima come from the program that made the fit.
"""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.family import Family
from jaxtrunc._base.status import is_converged
from jaxtrunc._intervals.end_search import (
    Axis,
    EndFinder,
    EndSearch,
    SignedRoot,
    both_sides,
    signed_root,
)
from jaxtrunc._intervals.model_adjustment import Unrestricted, model_correction
from jaxtrunc._intervals.model_held import HeldLinear, HeldPsi, HeldQuantity, HeldRatio
from jaxtrunc._numerics.search import Bracket
from jaxtrunc._regression.climb import ClimbStart, Maximum
from jaxtrunc._regression.likelihood import Likelihood, likelihood_at
from jaxtrunc._regression.newton_step import newton_step
from jaxtrunc._regression.objective import PSI, Objective, WhitenedRows
from jaxtrunc._regression.optimiser import maximise
from jaxtrunc._regression.products import product, quadratic_form
from jaxtrunc._regression.regression import Regression
from jaxtrunc._regression.whitening import Whitening, whiten
from jaxtrunc._runtime.compiling import in_stages, repeat_stages, stage, stages_for_each

# A coefficient of mu or of alpha, a slope of log sigma, or the spread in one of three forms.
Kind = Literal["coef", "alpha", "slope", "psi", "sigma", "log_sigma"]
_KINDS_OF_SPREAD = "psi", "sigma", "log_sigma"


class _Profile(NamedTuple):
    """What stays the same while the ends are sought."""

    held: HeldQuantity
    unrestricted: Unrestricted
    axis: Axis
    is_usable: jax.Array


class _OneEnd(NamedTuple):
    """The state of the search for one end."""

    finder: EndFinder
    search: EndSearch  # whose `start` holds parameters
    start: ClimbStart  # of the climb at the next position
    goes_on: jax.Array


@in_stages("kind", "is_adjusted")
def model_profile_ends(
    regression: Regression,
    whitening: Whitening,
    maximum: Maximum,
    status: jax.Array,
    deviate: jax.Array,
    index: jax.Array,
    kind: Kind,
    is_adjusted: bool,
) -> tuple[jax.Array, jax.Array]:
    """Return the lower and the upper end of a model's profile interval.

    Args:
        regression: The fit's rows and options.
        whitening: The coordinates of its maximum.
        maximum: That maximum.
        status: The fit's status. The ends are NaN unless it converged.
        deviate: The positive normal deviate of the confidence level.
        index: Which coefficient or slope is held. The kinds of spread have no use for it.
        kind: What kind of quantity is held.
        is_adjusted: Whether r* takes the place of r.
    """
    whitened = whiten(regression, whitening, status)
    objective, n = whitened.objective, whitened.n
    best, options = maximum.parameters, regression.options
    if kind in _KINDS_OF_SPREAD:
        if objective.rows.has_scale:
            design, best = _about_zero(objective.rows, whitening, best)
            objective = objective.with_rows(own_scale_design=design, shares_design=False)
        held = _hold_psi(best, whitening.scale)
    else:
        held = _hold_coefficient(whitening, index, kind, regression.family)
    unrestricted = Unrestricted.at(best, objective, n, options)
    profile = _profile_of(held, unrestricted, maximum, objective.is_usable)

    def try_position(trial: _OneEnd) -> _OneEnd:
        found = maximise(objective, trial.start, options)
        there = likelihood_at(objective, found.parameters)
        root = _root(profile, trial.search.bracket.trial, found, there)
        if is_adjusted:
            root = _adjusted(root, objective, profile, found.parameters)
        return _advance(profile, trial, root, found.parameters)

    def find_position(side: np.int32, positions: Any) -> Any:
        trial = _begin_end(profile, deviate, side, is_adjusted)
        trial = repeat_stages(lambda trial: trial.goes_on, try_position, trial)
        return _with_position(positions, side, trial.search.bracket)

    positions = stages_for_each([np.int32(0), np.int32(1)], find_position, np.zeros(2, n.dtype))
    return _ends(profile, positions, kind)


@stage()
def _about_zero(
    rows: WhitenedRows, whitening: Whitening, best: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return a scale design and parameters whose psi is that at scale covariates of zero.

    The fit's own psi is that at their centre, but the reported one is at zero.
    """
    centre, basis = whitening.scale_centre_and_basis()
    zero, p = -product(centre, basis), len(rows.design)
    r = jnp.exp(-2 * product(best[p:PSI], zero))
    return rows.scale_design - zero[:, None], (best * r).at[p:PSI].set(best[p:PSI])


@stage(reads_rows=False)
def _hold_psi(best: jax.Array, scale: jax.Array) -> HeldPsi:
    return HeldPsi(jnp.where(best[PSI] > 0, best[PSI], 1), scale)


@stage("kind", "family", reads_rows=False)
def _hold_coefficient(
    whitening: Whitening, index: jax.Array, kind: Kind, family: Family
) -> HeldLinear | HeldRatio:
    """Return coefficient `index` of that kind, as a quantity of the whitened parameters."""
    (trend, basis), p = whitening.uncentred(family), whitening.trend.size
    zeros = jnp.zeros(p + whitening.num_scale_columns + 1, trend.dtype)
    if kind == "slope":
        _, scale_basis = whitening.scale_centre_and_basis()
        return HeldLinear.of(zeros.at[p:PSI].set(scale_basis[index]))
    if kind == "alpha":
        return HeldLinear.of(zeros.at[:p].set(basis[index] / whitening.scale))
    return HeldRatio(HeldLinear.of(zeros.at[:p].set(basis[index] * whitening.scale)), trend[index])


@stage(reads_rows=False)
def _profile_of(
    held: HeldQuantity, unrestricted: Unrestricted, fitted: Maximum, is_usable: jax.Array
) -> _Profile:
    """Return the profile of this quantity, with its position's estimate and standard error."""
    estimate, gradient = jax.value_and_grad(held.position)(unrestricted.parameters)
    solved = newton_step(
        unrestricted.likelihood.information, gradient, unrestricted.is_zero
    ).direction
    # By the delta method the variance is g' inv(j) g / n, for the position's gradient g.
    error = jnp.sqrt(jnp.abs(product(gradient, solved)) / unrestricted.n)
    # Rows that were rounded as they were loaded may no longer have their maximum here.
    value, rounding = unrestricted.likelihood.value, jnp.finfo(error.dtype).eps ** 0.5
    is_usable &= is_converged(fitted.status)
    is_usable &= jnp.abs(value - fitted.value) < rounding * (1 + jnp.abs(value))
    low, high = (jnp.full_like(estimate, limit) for limit in held.limits)
    return _Profile(held, unrestricted, Axis(estimate, error, low, high), is_usable)


@stage("is_adjusted", reads_rows=False)
def _begin_end(
    profile: _Profile, deviate: jax.Array, side: jax.Array, is_adjusted: bool
) -> _OneEnd:
    """Begin the search for the lower end if `side` is 0, and for the upper if it is 1."""
    finder = EndFinder.of(profile.axis, both_sides(deviate)[side] * deviate, is_adjusted)
    return _with_next_start(
        profile.held, finder, finder.begin(profile.unrestricted.parameters, profile.is_usable)
    )


@stage(reads_rows=False)
def _advance(profile: _Profile, trial: _OneEnd, root: SignedRoot, parameters: jax.Array) -> _OneEnd:
    return _with_next_start(
        profile.held, trial.finder, trial.finder.advance(trial.search, root, parameters)
    )


def _with_next_start(held: HeldQuantity, finder: EndFinder, search: EndSearch) -> _OneEnd:
    """Return the search with the start of its next climb: the last maximum inside the interval."""
    restriction = held.restriction(search.bracket.trial, like=search.start)
    start = ClimbStart.at(held.coordinates(search.start), restriction)
    return _OneEnd(finder, search, start, search.bracket.goes_on())


@stage(reads_rows=False)
def _root(profile: _Profile, position: jax.Array, found: Maximum, there: Likelihood) -> SignedRoot:
    """Return the signed root of the likelihood ratio, from the maximum found at a position."""
    held, unrestricted = profile.held, profile.unrestricted
    coordinates = held.coordinates(found.parameters)

    def moved_to(position: jax.Array) -> jax.Array:
        """To first order the restricted maximum keeps its coordinates."""
        return held.restriction(position, like=coordinates).parameters(coordinates)

    _, motion = jax.jvp(moved_to, (position,), (jnp.ones_like(position),))
    fall = _fall_of_likelihood(
        unrestricted.likelihood, there, found.parameters - unrestricted.parameters
    )
    root = signed_root(
        unrestricted.n * fall,
        -unrestricted.n * product(there.gradient, motion),
        position,
        profile.axis,
    )
    return root._replace(is_verified=is_converged(found.status))


def _fall_of_likelihood(unrestricted: Likelihood, there: Likelihood, step: jax.Array) -> jax.Array:
    """Return how far the mean log-likelihood falls along a step from the maximum.

    Over a short step the two values are equal to rounding, so the gradient is integrated instead.
    """
    first, last = (quadratic_form(x.information, step) for x in (unrestricted, there))
    # This is the trapezium rule, with its first correction from the curvature at each end.
    integrated = -product(unrestricted.gradient + there.gradient, step) / 2 - (last - first) / 12
    is_short = jnp.maximum(jnp.abs(first), jnp.abs(last)) < 2 * jnp.finfo(step.dtype).eps ** 0.5
    return jnp.where(is_short, integrated, unrestricted.value - there.value)


@stage()
def _adjusted(
    root: SignedRoot, objective: Objective, profile: _Profile, point: jax.Array
) -> SignedRoot:
    """Return the root with r* as its value, given the restricted maximum `point`."""
    normal = jax.grad(profile.held.position)(point)
    shift = model_correction(objective, profile.unrestricted, point, normal, root.value)
    return root._replace(value=root.value + shift)


@stage(reads_rows=False)
def _with_position(positions: jax.Array, side: jax.Array, bracket: Bracket) -> jax.Array:
    return positions.at[side].set(bracket.root())


@stage("kind", reads_rows=False)
def _ends(profile: _Profile, positions: jax.Array, kind: Kind) -> tuple[jax.Array, jax.Array]:
    """Return the lower and the upper end in the quantity's own units, from their positions."""
    ends = jnp.where(profile.is_usable, profile.held.value(positions), jnp.nan)
    if kind in ("sigma", "log_sigma"):  # which fall as psi rises
        ends = jax.lax.rsqrt(2 * ends[::-1])
    low, high = jnp.log(ends) if kind == "log_sigma" else ends
    return low, high
