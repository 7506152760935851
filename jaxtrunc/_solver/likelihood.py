"""The mean log-likelihood of the standardised data, with its residual and its information.

A summary gives a `Point`, and rows give a `RowPoint`. Every array here has the shape of the batch.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base import broadcast, select
from jaxtrunc._numerics import (
    Moments,
    QuadratureRule,
    moments,
    moments_and_partial_variance,
    rule_for,
    sums,
)
from jaxtrunc._solver.problem import Problem
from jaxtrunc._solver.row_likelihood import RowTerms


class Parameters(NamedTuple):
    """alpha and psi in z, or a change in them."""

    alpha: jax.Array
    psi: jax.Array


class Residual(NamedTuple):
    """The sample's means of z and z**2 less the model's: r1 and r2, or minus the gradient."""

    mean: jax.Array
    square: jax.Array

    def partial(self, slope: jax.Array) -> jax.Array:
        """Return r2 - s*r1, the part of r2 that remains once alpha has matched the mean."""
        return self.square - slope * self.mean


class Information(NamedTuple):
    """One value's Fisher information, Cov(z, z**2), written as a regression of z**2 on z.

    Its determinant is `variance * partial_variance`. Unlike the matrix, this form keeps its digits
    where the mass is at the two ends, and z**2 is nearly a linear function of z.
    """

    variance: jax.Array  # Var z
    slope: jax.Array  # s = Cov(z, z**2) / Var z
    partial_variance: jax.Array  # V = Var(z**2 - s*z), the information on psi if alpha is unknown

    def curvature_along(self, alpha_step: jax.Array, psi_step: jax.Array) -> jax.Array:
        """Return minus the second derivative of the log-likelihood along a step."""
        # This is the variance of alpha_step * z + psi_step * z**2, in two uncorrelated parts.
        coefficient_of_z = alpha_step + self.slope * psi_step
        return self.variance * coefficient_of_z**2 + self.partial_variance * psi_step**2


class Point(NamedTuple):
    """Parameters in z, with the model's moments there. The sample's are 0 and 1."""

    alpha: jax.Array
    psi: jax.Array
    model: Moments
    # V is integrated directly if psi may be negative, since the moments can then lose it to
    # rounding. Otherwise, and for counts, this is None.
    partial_variance: jax.Array | None = None

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.alpha, self.psi)

    @property
    def log_likelihood(self) -> jax.Array:
        """The mean of -alpha*z - psi*z**2 over the sample, less the log of the normaliser."""
        return -self.psi - self.model.log_normaliser

    @property
    def magnitude(self) -> float:
        """The size of the terms of the log-likelihood, as for a `RowPoint`."""
        return 1.0

    @property
    def residual(self) -> Residual:
        return Residual(-self.model.first, 1 - self.model.second)

    @property
    def information(self) -> Information:
        variance, covariance, variance_of_square = self.model.covariance
        slope = covariance / variance
        if self.partial_variance is not None:
            return Information(variance, slope, self.partial_variance)
        # With nearly all the mass on two counts this difference is only rounding. It must stay
        # positive, or Newton's step would point downhill.
        difference = variance_of_square - slope * covariance
        rounding = float(jnp.finfo(variance.dtype).eps) * variance_of_square
        return Information(variance, slope, jnp.maximum(difference, rounding))

    def information_for_step(self, is_pinned: jax.Array) -> Information:
        """Return the information that Newton's step divides by."""
        # A pinned group's higher moments may overflow, and must not reach a gradient.
        third, fourth = select(is_pinned, (0.0, 0.0), (self.model.third, self.model.fourth))
        return self._replace(model=self.model._replace(third=third, fourth=fourth)).information

    def curvature_along(self, step: Parameters) -> jax.Array:
        """Return the curvature along the step, without a division if the moments suffice."""
        if self.partial_variance is not None:
            return self.information.curvature_along(*step)
        return _quadratic_form(self.model.covariance, step)

    @property
    def least_plain_gain(self) -> jax.Array | float:
        """The least change that a difference of two log-likelihoods gives to half its digits."""
        rounding = float(jnp.finfo(self.psi.dtype).eps)
        if self.partial_variance is not None:
            # With psi far below zero, the log-likelihood is a difference of two terms of size -psi.
            rounding *= jnp.maximum(-self.psi, 1)
        return 2 * rounding**0.5


class RowPoint(NamedTuple):
    """Parameters in z, with the means of the rows' terms there. It has the methods of a `Point`."""

    alpha: jax.Array
    psi: jax.Array
    terms: RowTerms
    # The size of the terms of the log-likelihood. Under heavy censoring it is far below 1.
    magnitude: jax.Array

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.alpha, self.psi)

    @property
    def log_likelihood(self) -> jax.Array:
        return self.terms.log_likelihood

    @property
    def residual(self) -> Residual:
        return Residual(self.terms.mean_residual, self.terms.square_residual)

    @property
    def information(self) -> Information:
        """The observed information. With intervals either of its variances may be negative."""
        slope = self.terms.mixed / self.terms.in_alpha
        return Information(self.terms.in_alpha, slope, self.terms.in_psi - slope * self.terms.mixed)

    def information_for_step(self, is_pinned: jax.Array) -> Information:
        """Return the information with positive pivots, so that Newton's step runs uphill."""
        variance, slope, partial_variance = self.information
        rounding = float(jnp.finfo(variance.dtype).eps) * jnp.abs(self.terms.in_psi)
        slope = jnp.where(is_pinned, 0, slope)  # A wide exponential's may overflow.
        return Information(
            jnp.abs(variance), slope, jnp.maximum(jnp.abs(partial_variance), rounding)
        )

    def curvature_along(self, step: Parameters) -> jax.Array:
        return _quadratic_form((self.terms.in_alpha, self.terms.mixed, self.terms.in_psi), step)

    @property
    def least_plain_gain(self) -> jax.Array:
        return 2 * float(jnp.finfo(self.psi.dtype).eps) ** 0.5 * self.magnitude


AnyPoint = Point | RowPoint


def _quadratic_form(matrix: tuple[jax.Array, jax.Array, jax.Array], step: Parameters) -> jax.Array:
    in_alpha, mixed, in_psi = matrix
    return in_alpha * step.alpha**2 + 2 * mixed * step.alpha * step.psi + in_psi * step.psi**2


def evaluate(
    problem: Problem,
    alpha: jax.Array,
    psi: jax.Array,
    may_be_convex: bool = True,
    choose_rule: Callable[..., QuadratureRule] = rule_for,
) -> AnyPoint:
    """Return the point with these parameters, for any kind of problem."""
    if problem.rows is not None:
        return evaluate_rows(problem, alpha, psi)
    return evaluate_summary(problem, alpha, psi, may_be_convex, choose_rule)


def evaluate_rows(
    problem: Problem, alpha: jax.Array, psi: jax.Array, is_differentiable: bool = False
) -> RowPoint:
    """Return the point of a problem with rows. It costs a pass over each group, unless NaN."""
    alpha, psi, problem = broadcast((alpha, psi, problem))
    rows = problem.rows
    assert rows is not None
    within = jnp.where(psi < 0, 0, psi)  # A step to the boundary may pass it by a rounding.
    terms = rows.mean_terms(alpha, within, (problem.lower, problem.upper), is_differentiable)
    return RowPoint(alpha, psi, terms, jnp.abs(terms.log_likelihood) + rows.exact_share)


def evaluate_summary(
    problem: Problem,
    alpha: jax.Array,
    psi: jax.Array,
    may_be_convex: bool = True,
    choose_rule: Callable[..., QuadratureRule] = rule_for,
) -> Point:
    """Return the point of a problem without rows, by one quadrature, or for counts one sum."""
    if problem.lattice is not None:
        assumption = "any" if may_be_convex else "concave"
        model = sums(*broadcast((alpha, psi, problem.lattice)), 4, assumption).moments()
        return Point(alpha, psi, model)
    rule = choose_rule(psi.dtype, may_be_convex=may_be_convex)
    arguments = alpha, psi, problem.lower, problem.upper, rule
    if may_be_convex:
        return Point(alpha, psi, *moments_and_partial_variance(*arguments))
    return Point(alpha, psi, moments(*arguments))


def slope_along(point: AnyPoint, alpha_step: jax.Array, psi_step: jax.Array) -> jax.Array:
    """Return the derivative of the log-likelihood along a step."""
    return -(point.residual.mean * alpha_step + point.residual.square * psi_step)


def gain(old: AnyPoint, new: AnyPoint) -> jax.Array:
    """Return the rise in log-likelihood from `old` to `new`.

    Over a short step the difference of the two values is mostly rounding. There this integrates the
    gradient instead, by the trapezoid rule with its end correction.
    """
    step = Parameters(new.alpha - old.alpha, new.psi - old.psi)
    old_curvature, new_curvature = (point.curvature_along(step) for point in (old, new))
    direct = new.log_likelihood - old.log_likelihood
    old_slope, new_slope = slope_along(old, *step), slope_along(new, *step)
    # A step can multiply a rare count's probability many times over and still seem short. The
    # correction would then turn a loss into a gain, so it is capped at its largest value for a
    # concave cubic.
    correction = jnp.minimum(
        (new_curvature - old_curvature) / 12, jnp.abs(old_slope - new_slope) / 6
    )
    integrated = (old_slope + new_slope) / 2 + correction

    small = old.least_plain_gain
    is_short = (jnp.maximum(jnp.abs(old_curvature), jnp.abs(new_curvature)) < small) & (
        jnp.abs(direct) < small
    )
    return jnp.where(is_short, integrated, direct)
