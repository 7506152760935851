"""The profile likelihood of a regression: its maximum with one quantity held, as that moves.

It runs in stages, so the restricted maxima come from the program that made the fit.
"""

import math
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import Family, bundle, is_converged
from jaxtrunc._numerics import QUARTER_TURN, product, quadratic_form, tangent, unit_vector
from jaxtrunc._regression.estimate import Solution
from jaxtrunc._regression.likelihood import (
    PSI,
    Likelihood,
    Objective,
    WhitenedRows,
    evaluate,
    likelihood_at,
    without_held_psi,
)
from jaxtrunc._regression.optimiser import Maximum, Penalty, Restriction, Start, newton_step
from jaxtrunc._regression.regression import Options, Regression
from jaxtrunc._regression.search import SearchPlan, best_of_starts, find_maximum
from jaxtrunc._regression.whitening import Whitening, whiten
from jaxtrunc._runtime import stage

# ---- The quantities that can be held, each as a family of linear restrictions --------------------
# A position names one restriction. It rises with the quantity, and stays finite where that does
# not. All work on the k parameters of the whitened rows. Each class has the same members:
#
#     limits                        the least and the greatest position
#     position(parameters)          the position whose restriction these parameters satisfy
#     restriction(position, like)   that restriction, for parameters shaped and typed as `like`
#     coordinates(near, position)   those in that restriction of a point that is in it, or near it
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

    def coordinates(self, near: jax.Array, position: jax.Array) -> jax.Array:
        """The last coordinate has no effect. It is 1, since 0 would be taken for the boundary."""
        return near.at[PSI].set(1)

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

    def coordinates(self, near: jax.Array, position: jax.Array) -> jax.Array:
        return product(near, self.across)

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

    def coordinates(self, near: jax.Array, position: jax.Array) -> jax.Array:
        radius = jnp.hypot(self.numerator.position(near) / 2, near[PSI])
        return self.numerator.coordinates(near, position).at[PSI].set(radius)

    def value(self, position: jax.Array) -> jax.Array:
        return self.origin + self.numerator.value(tangent(position))


@bundle
class HeldPlane:
    """Any linear quantity, near the centre of a penalty. Its position is the distance from there.

    The last coordinate runs along the plane from where that meets psi = 0. A plane that is nearly
    parallel to the boundary would lose its digits so far off. It is cut off at `reach` instead,
    which only shortens a step, as does the limit of the position.
    """

    normal: jax.Array  # a unit vector of shape (k,)
    matrix: jax.Array  # that of every restriction, whose columns are orthonormal or zero
    reach: jax.Array
    penalty: Penalty

    @classmethod
    def of(cls, weights: jax.Array, penalty: Penalty) -> "HeldPlane":
        """Return the quantity `weights @ parameters`."""
        normal = unit_vector(weights)
        others = normal.at[PSI].set(0)
        cosine = jnp.linalg.norm(others)
        level = HeldLinear.of(jnp.where(cosine > 0, others, others.at[0].set(1)))
        rising = (-normal[PSI] * level.normal).at[PSI].set(cosine)
        reach = 4 * (1 + jnp.linalg.norm(penalty.centre))
        return cls(normal, level.across.at[:, PSI].set(rising), reach, penalty)

    @property
    def limits(self) -> tuple[float, jax.Array]:
        height = self.penalty.centre[PSI] + self.reach * self.matrix[PSI, PSI]
        to_boundary = jnp.where(self.normal[PSI] < 0, -height / self.normal[PSI], jnp.inf)
        return -math.inf, jnp.minimum(to_boundary, self.reach)

    def position(self, parameters: jax.Array) -> jax.Array:
        return product(self.normal, parameters - self.penalty.centre)

    def restriction(self, position: jax.Array, like: jax.Array) -> Restriction:
        foot, rising = self.penalty.centre + position * self.normal, self.matrix[:, PSI]
        is_cut = foot[PSI] >= self.reach * rising[PSI]
        to_boundary = foot[PSI] / jnp.where(rising[PSI] > 0, rising[PSI], 1)
        base = foot - jnp.where(is_cut, self.reach, to_boundary) * rising
        return Restriction(self.matrix, base.at[PSI].set(jnp.where(is_cut, base[PSI], 0)))

    def coordinates(self, near: jax.Array, position: jax.Array) -> jax.Array:
        """Those of the nearest point, but a point on the boundary stays there if it can."""
        base = self.restriction(position, like=near).base
        found = product(near - base, self.matrix)
        stays = (near[PSI] == 0) & (base[PSI] == 0) & (self.matrix[PSI, PSI] > 0)
        return found.at[PSI].set(jnp.where(stays, 0, jnp.maximum(found[PSI], 0)))


HeldQuantity = HeldPsi | HeldLinear | HeldRatio | HeldPlane


# A coefficient of mu or of alpha, a slope of log sigma, or the spread in one of three forms.
QuantityKind = Literal["coef", "alpha", "slope", "psi", "sigma", "log_sigma"]
_KINDS_OF_SPREAD = "psi", "sigma", "log_sigma"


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


def _hold_coefficient(
    whitening: Whitening, index: jax.Array, kind: QuantityKind, family: Family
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


# ---- The profile ---------------------------------------------------------------------------------


class Peak(NamedTuple):
    """The top of a profile. It holds no rows, so its programs serve tables of any length.

    Attributes:
        held: The `HeldQuantity`, or None until one is chosen.
        parameters: The unrestricted maximum, of shape (k,).
        likelihood: The likelihood there. A psi that is held at zero has a curvature of one.
        n: The number by which a mean log-likelihood is multiplied to give the total.
        is_zero: Whether psi is held at zero, and so is no parameter.
        position: The quantity's position at the maximum.
        error: The standard error of that position.
        is_usable: Whether the fit converged.
    """

    held: Any
    parameters: jax.Array
    likelihood: Likelihood
    n: jax.Array
    is_zero: jax.Array
    position: jax.Array
    error: jax.Array
    is_usable: jax.Array

    def error_of(self, gradient: jax.Array) -> jax.Array:
        """Return the standard error of a quantity, whose variance is g' inv(j) g / n."""
        solved = newton_step(self.likelihood.information, gradient, self.is_zero).direction
        return jnp.sqrt(jnp.abs(product(gradient, solved)) / self.n)

    def holding(self, held: HeldQuantity) -> "Peak":
        """Return the top of this quantity's profile. Call this within a stage."""
        position, gradient = jax.value_and_grad(held.position)(self.parameters)
        return self._replace(held=held, position=position, error=self.error_of(gradient))


class HeldMaximum(NamedTuple):
    """The maximum with the quantity held at one position.

    Attributes:
        parameters: Where it is, of shape (k,).
        fall: How far its total log-likelihood is below the peak's.
        rate: The derivative of that fall in the position.
        is_verified: Whether the climb converged. If not, the fall may be too large.
    """

    parameters: jax.Array
    fall: jax.Array
    rate: jax.Array
    is_verified: jax.Array


class Profile(NamedTuple):
    """The profile likelihood of one quantity. All but `information_at` runs in stages."""

    objective: Objective
    options: Options
    peak: Peak

    @classmethod
    def of(
        cls,
        regression: Regression,
        solution: Solution,
        status: jax.Array,
        kind: QuantityKind | None = None,
        index: jax.Array | None = None,
    ) -> "Profile":
        """Return the profile of a fit that has this solution and this status.

        `index` says which coefficient or slope is held. The kinds of spread have no use for it.
        Without a `kind`, the caller chooses a quantity with `Peak.holding`.
        """
        whitening, best = solution.whitening, solution.maximum.parameters
        whitened = whiten(regression, whitening, status)
        objective, options = whitened.objective, regression.options
        if kind in _KINDS_OF_SPREAD and objective.rows.has_scale:
            design, best = _about_zero(objective.rows, whitening, best)
            objective = objective.with_rows(own_scale_design=design, shares_design=False)
        at_best, n = likelihood_at(objective, best), whitened.informative_n
        peak = _peak(
            solution,
            best,
            at_best,
            n,
            options.is_zero,
            objective.is_usable,
            index,
            kind,
            regression.family,
        )
        return cls(objective, options, peak)

    def at(self, position: jax.Array, near: jax.Array) -> HeldMaximum:
        """Return the maximum at a position, given the parameters of one that is near it."""
        start = _start(self.peak.held, position, near)
        found = best_of_starts(self.objective, start, self.options, is_near=np.True_)
        there = likelihood_at(self.objective, found.parameters)
        return _held_maximum(self.peak, position, found, there)

    def fall_at(self, parameters: jax.Array) -> jax.Array:
        """Return how far the total log-likelihood at these parameters is below the peak's."""
        return _fall_to(self.peak, parameters, likelihood_at(self.objective, parameters))

    def exponential(self) -> tuple[jax.Array, jax.Array]:
        """Return the parameters and the status of the maximum at psi = 0."""
        options = self.options._replace(is_zero=np.True_)
        found = find_maximum(self.objective, options, SearchPlan(is_zero=True))
        return found.parameters, found.status

    def information_at(self, parameters: jax.Array) -> jax.Array:
        """Return the information, in the form that the peak has it. Call this within a stage."""
        information = evaluate(self.objective, parameters, with_information=True).information
        return without_held_psi(information, self.peak.is_zero)


@stage("kind", "family", reads_rows=False)
def _peak(
    solution: Solution,
    best: jax.Array,
    at_best: Likelihood,
    n: jax.Array,
    is_zero: jax.Array,
    is_usable: jax.Array,
    index: Any,
    kind: QuantityKind | None,
    family: Family,
) -> Peak:
    whitening, fitted = solution.whitening, solution.maximum
    # The dtype may not hold the same point about scale covariates of zero, if those are far off.
    value, rounding = at_best.value, jnp.finfo(n.dtype).eps ** 0.5
    is_usable &= is_converged(fitted.status)
    is_usable &= jnp.abs(value - fitted.value) < rounding * (1 + jnp.abs(value))
    at_best = at_best._replace(information=without_held_psi(at_best.information, is_zero))
    peak = Peak(None, best, at_best, n, is_zero, jnp.zeros_like(n), jnp.zeros_like(n), is_usable)
    if kind in _KINDS_OF_SPREAD:
        return peak.holding(HeldPsi(jnp.where(best[PSI] > 0, best[PSI], 1), whitening.scale))
    return peak if kind is None else peak.holding(_hold_coefficient(whitening, index, kind, family))


@stage(reads_rows=False)
def _start(held: HeldQuantity, position: jax.Array, near: jax.Array) -> Start:
    start = Start.at(held.coordinates(near, position), held.restriction(position, like=near))
    return start._replace(penalty=held.penalty) if isinstance(held, HeldPlane) else start


@stage(reads_rows=False)
def _held_maximum(
    peak: Peak, position: jax.Array, found: Maximum, there: Likelihood
) -> HeldMaximum:
    coordinates = peak.held.coordinates(found.parameters, position)

    def moved_to(position: jax.Array) -> jax.Array:
        """To first order the restricted maximum keeps its coordinates."""
        return peak.held.restriction(position, like=coordinates).parameters(coordinates)

    _, motion = jax.jvp(moved_to, (position,), (jnp.ones_like(position),))
    fall = _fall_of_likelihood(peak.likelihood, there, found.parameters - peak.parameters)
    if isinstance(peak.held, HeldPlane):
        penalised = peak.held.penalty.taken_from(there._replace(value=-fall), found.parameters)
        fall, there = -penalised.value, penalised
    rate = -product(there.gradient, motion)
    return HeldMaximum(found.parameters, peak.n * fall, peak.n * rate, is_converged(found.status))


@stage(reads_rows=False)
def _fall_to(peak: Peak, parameters: jax.Array, there: Likelihood) -> jax.Array:
    return peak.n * _fall_of_likelihood(peak.likelihood, there, parameters - peak.parameters)


def _fall_of_likelihood(unrestricted: Likelihood, there: Likelihood, step: jax.Array) -> jax.Array:
    """Return how far the mean log-likelihood falls along a step from the maximum.

    Over a short step the two values are equal to rounding, so the gradient is integrated instead.
    """
    first, last = (quadratic_form(x.information, step) for x in (unrestricted, there))
    # This is the trapezium rule, with its first correction from the curvature at each end.
    integrated = -product(unrestricted.gradient + there.gradient, step) / 2 - (last - first) / 12
    is_short = jnp.maximum(jnp.abs(first), jnp.abs(last)) < 2 * jnp.finfo(step.dtype).eps ** 0.5
    return jnp.where(is_short, integrated, unrestricted.value - there.value)
