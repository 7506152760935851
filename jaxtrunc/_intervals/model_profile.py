"""Intervals for the named parameters of a model.

A profile interval follows the optimiser's maximum with one quantity held, as that moves. It runs in
stages, so the restricted maxima come from the program that made the fit.
"""

import math
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import Family, bundle, is_converged
from jaxtrunc._intervals.end_search import (
    QUARTER_TURN,
    Axis,
    EndFinder,
    EndSearch,
    SignedRoot,
    both_sides,
    signed_root,
    tangent,
)
from jaxtrunc._intervals.model_adjustment import Unrestricted, check_adjustable, model_correction
from jaxtrunc._model.refitting import source_of
from jaxtrunc._model.result import ModelFit
from jaxtrunc._numerics import Bracket, product, quadratic_form
from jaxtrunc._regression.likelihood import PSI, Likelihood, Objective, WhitenedRows, likelihood_at
from jaxtrunc._regression.optimiser import Maximum, Restriction, Start, maximise, newton_step
from jaxtrunc._regression.regression import Regression
from jaxtrunc._regression.whitening import Whitening, whiten
from jaxtrunc._runtime import (
    in_stages,
    no_gradient,
    repeat_stages,
    stage,
    stages_for_each,
    without_compiling,
)

# ---- The quantities that can be held, each as a family of linear restrictions --------------------
# A position names one restriction. It rises with the quantity, and stays finite where that does
# not. All work on the k parameters of the whitened rows. Each class has the same members:
#
#     limits                        the least and the greatest position
#     position(parameters)          the position whose restriction these parameters satisfy
#     restriction(position, like)   that restriction, for parameters shaped and typed as `like`
#     coordinates(parameters)       the parameters in the coordinates of their restriction
#     value(position)               the quantity itself, in the units of y


@bundle
class HeldPsi:
    """psi, whose position is psi in z over `unit`, so that an end near zero keeps its digits."""

    unit: jax.Array
    scale: jax.Array  # the unit of z

    limits: ClassVar = 0.0, math.inf

    def position(self, parameters: jax.Array) -> jax.Array:
        return parameters[PSI] / self.unit

    def restriction(self, position: jax.Array, like: jax.Array) -> Restriction:
        base = jnp.zeros_like(like).at[PSI].set(position * self.unit)
        return Restriction.none(like).holding_psi()._replace(base=base)

    def coordinates(self, parameters: jax.Array) -> jax.Array:
        """The last coordinate has no effect. It is 1, since 0 would be taken for the boundary."""
        return parameters.at[PSI].set(1)

    def value(self, position: jax.Array) -> jax.Array:
        return position * self.unit / self.scale / self.scale


@bundle
class HeldLinear:
    """The quantity `length * normal @ parameters`, whose position leaves out the length."""

    normal: jax.Array  # a unit vector of shape (k,), with a zero for psi
    length: jax.Array
    across: jax.Array  # (k, k): an orthonormal basis at right angles to it, and a column of zeros

    limits: ClassVar = -math.inf, math.inf

    @classmethod
    def of(cls, weights: jax.Array) -> "HeldLinear":
        """Return the quantity `weights @ parameters`.

        The basis is a Householder reflection that takes one axis to the normal, less that axis.
        """
        length, axis = jnp.linalg.norm(weights), jnp.abs(weights).argmax()
        normal, identity = weights / length, jnp.eye(weights.size, dtype=weights.dtype)
        mirror = normal + jnp.sign(normal[axis]) * identity[axis]
        reflection = identity - 2 * jnp.outer(mirror, mirror) / product(mirror, mirror)
        return cls(normal, length, reflection.at[:, axis].set(0))

    def position(self, parameters: jax.Array) -> jax.Array:
        return product(self.normal, parameters)

    def restriction(self, position: jax.Array, like: jax.Array) -> Restriction:
        return Restriction(self.across, position * self.normal)

    def coordinates(self, parameters: jax.Array) -> jax.Array:
        return product(parameters, self.across)

    def value(self, position: jax.Array) -> jax.Array:
        return position * self.length


@bundle
class HeldRatio:
    """A coefficient of mu, `origin - numerator / (2 psi)`.

    The position is the angle of a ray in the plane of the numerator and psi, which is finite at
    psi = 0. The last coordinate runs along that ray.
    """

    numerator: HeldLinear
    origin: jax.Array

    limits: ClassVar = -QUARTER_TURN, QUARTER_TURN

    def position(self, parameters: jax.Array) -> jax.Array:
        return jnp.arctan2(-self.numerator.position(parameters) / 2, parameters[PSI])

    def restriction(self, position: jax.Array, like: jax.Array) -> Restriction:
        ray = (-2 * jnp.sin(position) * self.numerator.normal).at[PSI].set(jnp.cos(position))
        return Restriction(self.numerator.across.at[:, PSI].set(ray), jnp.zeros_like(like))

    def coordinates(self, parameters: jax.Array) -> jax.Array:
        radius = jnp.hypot(self.numerator.position(parameters) / 2, parameters[PSI])
        return self.numerator.coordinates(parameters).at[PSI].set(radius)

    def value(self, position: jax.Array) -> jax.Array:
        return self.origin + self.numerator.value(tangent(position))


HeldQuantity = HeldPsi | HeldLinear | HeldRatio


# ---- The search for both ends --------------------------------------------------------------------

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
    start: Start  # for the optimiser, at the next position
    goes_on: jax.Array


@in_stages("kind", "is_adjusted")
def model_profile_ends(
    regression: Regression,
    whitening: Whitening,
    maximum: Maximum,
    status: jax.Array,
    critical_value: jax.Array,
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
        critical_value: The standard normal quantile of the confidence level, such as 1.96.
        index: Which coefficient or slope is held. The kinds of spread have no use for it.
        kind: What kind of quantity is held.
        is_adjusted: Whether r* takes the place of r.
    """
    whitened = whiten(regression, whitening, status)
    objective, n = whitened.objective, whitened.informative_n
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
        trial = _begin_end(profile, critical_value, side, is_adjusted)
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
    profile: _Profile, critical_value: jax.Array, side: jax.Array, is_adjusted: bool
) -> _OneEnd:
    """Begin the search for the lower end if `side` is 0, and for the upper if it is 1."""
    finder = EndFinder.of(
        profile.axis, both_sides(critical_value)[side] * critical_value, is_adjusted
    )
    return _with_next_start(
        profile.held, finder, finder.begin(profile.unrestricted.parameters, profile.is_usable)
    )


@stage(reads_rows=False)
def _advance(profile: _Profile, trial: _OneEnd, root: SignedRoot, parameters: jax.Array) -> _OneEnd:
    return _with_next_start(
        profile.held, trial.finder, trial.finder.advance(trial.search, root, parameters)
    )


def _with_next_start(held: HeldQuantity, finder: EndFinder, search: EndSearch) -> _OneEnd:
    """Return the search with the optimiser's next start: the last maximum inside the interval."""
    restriction = held.restriction(search.bracket.trial, like=search.start)
    start = Start.at(held.coordinates(search.start), restriction)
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


# ---- From a parameter's name to its interval -----------------------------------------------------

# The kind of profile for each field of a `ModelFit` but `scale_coef`, which has two.
_KINDS: dict[str, Kind] = {
    "coef": "coef",
    "alpha": "alpha",
    "beta": "alpha",
    "psi": "psi",
    "sigma": "sigma",
}


def model_ends(fit: ModelFit, name: Any, critical_value: np.ndarray, method: str) -> Any:
    """Return the lower and the upper end of the interval of a model's named parameter."""
    field, index = _find(fit, name)
    if method == "wald":
        return _wald_ends(fit, field, index, critical_value)
    if fit.covariance_type != "observed":
        raise ValueError(f"method={method!r} cannot use robust errors. Pass method='wald'.")
    source = source_of(fit, f"Unlike method='wald', method={method!r}")
    if method == "adjusted":
        check_adjustable(source)
    kind, place = _kind_and_place(field, index)
    if kind == "alpha" and len(fit.scale_names) > 1:
        raise ValueError("With psi='zero' and scale covariates, pass method='wald' for a rate.")
    rows, whitening, maximum = no_gradient((source.rows, source.whitening, source.maximum))
    # The restricted maxima need the default tolerance, whatever the fit was content with.
    model = source.model._replace(options=source.model.options._replace(tol=None))
    regression = model.regression(rows, like=whitening)
    low, high = model_profile_ends(
        regression,
        whitening,
        maximum,
        fit.status,
        critical_value,
        place,
        kind,
        method == "adjusted",
    )
    return (low + 1, high + 1) if field == "beta" else (low, high)


def _wald_ends(fit: ModelFit, field: str, index: int | None, critical_value: np.ndarray) -> Any:
    def ends(value: Any, error: Any) -> Any:
        if index is not None:
            value, error = value[..., index], error[..., index]
        low, high = value - critical_value * error, value + critical_value * error
        # The fields that have no index are sigma and psi, which cannot be negative.
        return low.clip(0) if index is None else low, high

    return without_compiling(ends, getattr(fit, field), getattr(fit.stderr, field))


def _kind_and_place(field: str, index: int | None) -> tuple[Kind, np.int32]:
    """Return the kind of this parameter's profile, and its place among those of that kind."""
    if field != "scale_coef":
        return _KINDS[field], np.int32(index or 0)
    return ("slope", np.int32(index - 1)) if index else ("log_sigma", np.int32(0))


def _find(fit: ModelFit, name: Any) -> tuple[str, int | None]:
    """Return the field that holds this parameter, and its index there, or None for a scalar."""
    is_zero = fit._mode == "zero"
    known: dict[str, tuple[str, int | None]] = {}
    if not is_zero:
        known |= {"sigma": ("sigma", None), "psi": ("psi", None)}
    elif fit.family == "lognormal" and fit._has_intercept:
        known["beta"] = "beta", 0
    known |= {
        f"scale:{x}": ("scale_coef", i) for i, x in enumerate(fit.scale_names) if i or not is_zero
    }
    known |= {x: ("alpha" if is_zero else "coef", i) for i, x in enumerate(fit.names)}
    if not isinstance(name, str) or name not in known:
        raise ValueError(f"parameter must be a function, or one of {list(known)}; got {name!r}.")
    return known[name]
