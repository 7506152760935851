"""A fit in z = (y - mean) / std, the conversions to the data's units, and its standard errors.

Intervals and tests work in z too.
"""

import dataclasses
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxtrunc._base import (
    Family,
    Storable,
    broadcast,
    bundle,
    is_converged,
    record,
    select,
    static,
    to_x,
    to_y,
)
from jaxtrunc._data import Summary
from jaxtrunc._distributions import Counts, Density, Natural
from jaxtrunc._numerics import LARGE_BLOCK, Proposal, find_root, log, slope_at
from jaxtrunc._solver import (
    AnyPoint,
    Constraint,
    Information,
    Newton,
    Problem,
    PsiMode,
    evaluate,
    evaluate_summary,
    fit_exponential,
    solve,
    unit_of_z,
)

T = TypeVar("T")


@bundle
class Units:
    """The map y = origin + offset + std * z of each group.

    Attributes:
        origin: The large part of the mean of y, as in a `Summary`.
        offset: The small part of that mean.
        std: The `unit_of_z`, which is usually the standard deviation of y, and never zero.
        family: The family, which relates y to x.
    """

    origin: jax.Array
    offset: jax.Array
    std: jax.Array
    family: Family = static()

    @classmethod
    def of(
        cls,
        summary: Summary,
        lower: jax.Array,
        upper: jax.Array,
        constraint: Constraint,
        is_usable: jax.Array,
    ) -> "Units":
        """Return the units of a summary. For a group that is not usable, z is y itself."""
        values = summary._origin, summary._offset, unit_of_z(summary, lower, upper, constraint)
        origin, offset, std = select(is_usable, values, (0.0, 0.0, 1.0))
        return cls(origin, offset, std, summary.family)

    @property
    def mean(self) -> jax.Array:
        return self.origin + self.offset

    @property
    def log_jacobian(self) -> jax.Array:
        """The sample's mean of log(dx / dz): the mean log-likelihood in z less that in x."""
        return log(self.std, least_size=LARGE_BLOCK) + (
            self.mean if self.family == "lognormal" else 0
        )

    def parameters(self, alpha: jax.Array, psi: jax.Array) -> Natural:
        """Return the parameters of the distribution of y, given alpha and psi in z.

        They are expanded about the origin, since the mean itself may not be representable.
        """
        return Natural(self.origin, self.std, alpha - 2 * psi * (self.offset / self.std), psi)

    def parameters_in_z(self, alpha: jax.Array, psi: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return alpha and psi in z, given those in y."""
        return slope_at(alpha, psi, self.mean) * self.std, psi * self.std * self.std

    def values_in_z(self, x: jax.Array) -> jax.Array:
        """Return the z of values x, of shape (*batch, values)."""
        origin, offset, std = (a[..., None] for a in (self.origin, self.offset, self.std))
        return ((to_y(x, self.family) - origin) - offset) / std

    def summary(self, in_z: Summary, lower: jax.Array, upper: jax.Array) -> Summary:
        """Return the summary of data whose z have the summary `in_z`.

        `in_z` may have further leading axes. The extremes are clipped to the bounds, which are in
        x.
        """
        units, lower, upper = broadcast((self, lower, upper), in_z.n.shape)

        def to_data(z: jax.Array) -> jax.Array:
            y = units.origin + (units.offset + units.std * z)
            return jnp.clip(to_x(y, self.family), lower, upper)

        return dataclasses.replace(
            in_z,
            _origin=units.origin,
            _offset=units.offset + units.std * (in_z._origin + in_z._offset),
            _std=units.std * in_z._std,
            minimum=to_data(in_z.minimum),
            maximum=to_data(in_z.maximum),
            family=self.family,
        )


@bundle
class Standardised:
    """A fit's problem and its solution, in z.

    A group that is not usable holds a placeholder problem and solution, on which any work is safe.

    Attributes:
        problem: The bounds and the sample's higher moments, in z.
        alpha: The estimate of alpha in z.
        psi: The estimate of psi in z.
        units: The map from z to y.
        n: The total weight, or 1 for a placeholder.
        is_usable: Whether the group holds its own fit.
        psi_mode: What values psi may take.
        information: The information at the estimates, if the fit was made from rows. The problem
            then has the rows only if the caller needs the likelihood elsewhere.
    """

    problem: Problem
    alpha: jax.Array
    psi: jax.Array
    units: Units
    n: jax.Array
    is_usable: jax.Array
    psi_mode: PsiMode = static()
    information: Information | None = None

    @property
    def may_be_convex(self) -> jax.Array:
        """Whether psi may be negative in each group."""
        return Constraint.of(self.psi_mode).allows_convex(self.problem)

    def at(self, alpha: jax.Array, psi: jax.Array) -> AnyPoint:
        """Return the mean log-likelihood and its derivatives at these parameters in z."""
        assert (self.information is None) == (self.problem.rows is None)
        return evaluate(self.problem, alpha, psi, may_be_convex=self.psi_mode == "free")

    def at_estimates(self) -> AnyPoint:
        return self.at(self.alpha, self.psi)

    def _best_alpha_of_counts(
        self, psi: jax.Array, start: jax.Array, is_active: jax.Array
    ) -> jax.Array:
        """Return the alpha that maximises the likelihood for a fixed psi.

        Newton's method solves E z = 0 from `start`, in the groups where `is_active` holds.
        """

        def propose(alpha: jax.Array) -> Proposal:
            model = evaluate_summary(self.problem, alpha, psi, self.psi_mode == "free").model
            is_close = model.first**2 < float(jnp.finfo(psi.dtype).eps) * model.variance
            # Newton's step is E z / Var z. It is limited, since that variance can be nearly zero.
            reach = 1 + jnp.abs(alpha)
            step = jnp.clip(model.first / model.variance, -reach, reach)
            return Proposal(model.first < 0, alpha + step, is_close)  # E z falls as alpha rises.

        infinity = jnp.full_like(psi, jnp.inf)
        # An exponential without an upper bound is a distribution only for alpha > 0.
        must_be_positive = (psi == 0) & (self.problem.upper == jnp.inf)
        lowest = jnp.where(must_be_positive, 0, -infinity)
        return find_root(propose, start, lowest, infinity, is_active)

    def alpha_at_zero_psi(self) -> jax.Array:
        """Return the alpha that maximises the likelihood at psi = 0.

        For counts, the continuous solution is only the start of a search. For rows the result is
        NaN if there is no such maximum.
        """
        if self.problem.rows is not None:
            null = solve(self.problem, Constraint.of("zero"), None, Newton())
            return jnp.where(is_converged(null.status), null.alpha, jnp.nan)
        alpha = fit_exponential(self.problem.lower, self.problem.upper).alpha
        if self.problem.lattice is None:
            return alpha
        return self._best_alpha_of_counts(jnp.zeros_like(alpha), alpha, self.is_usable)

    def distribution(self) -> Density:
        """Return the fitted distribution of z, as a continuous one."""
        lower, upper, zero = self.problem.lower, self.problem.upper, jnp.zeros_like(self.psi)
        assumption = "any" if self.psi_mode == "free" else "concave"
        return Density(
            zero, zero + 1, self.alpha, self.psi, lower, upper, upper - lower, assumption
        )

    def counts(self) -> Counts:
        """Return the fitted distribution of a discrete fit."""
        assert self.problem.lattice is not None
        return Counts.of(self.distribution(), self.problem.lattice)


# ---- Covariances, from the information -----------------------------------------------------------
# The error of (alpha, psi) is written as a linear function of two independent errors of unit
# variance. Every estimate's variance is then a sum of two squares, which cannot cancel.


@record
class StandardErrors(Storable):
    """The standard error of each estimate of a `Fit`, as `fit.stderr` returns them.

    Each array has the shape of the batch, and is NaN for a group that did not converge.

    Attributes:
        alpha: The standard error of alpha.
        psi: The standard error of psi, which is 0 with `psi="zero"`.
        mu: The standard error of mu, which is NaN unless psi > 0.
        sigma: The standard error of sigma, which is NaN unless psi > 0.
    """

    alpha: jax.Array
    psi: jax.Array
    mu: jax.Array
    sigma: jax.Array

    @property
    def beta(self) -> jax.Array:
        """The standard error of beta, which equals that of alpha."""
        return self.alpha


class Covariances(NamedTuple, Generic[T]):
    """The covariance matrix of each pair of estimates, in some form."""

    alpha_psi: T
    mu_sigma: T


class _Loading(NamedTuple):
    """How far one estimate moves with each of the two `unit_errors`."""

    first: jax.Array
    second: jax.Array
    exists: jax.Array  # whether the estimate has a standard error at all


def standard_errors(fit: Standardised) -> StandardErrors:
    """Return the standard errors, with NaN for those that do not exist."""

    def standard_error(loading: _Loading) -> jax.Array:
        # hypot is needed, since psi's variance can overflow where its standard error does not.
        return jnp.where(loading.exists, jnp.hypot(loading.first, loading.second), jnp.nan)

    return StandardErrors(*map(standard_error, _loadings(fit)))


def covariances(fit: Standardised) -> Covariances[list[jax.Array]]:
    """Return the four entries of each matrix, row by row, with NaN if it does not exist."""

    def entries(*pair: _Loading) -> list[jax.Array]:
        return [
            jnp.where(row.exists, row.first * column.first + row.second * column.second, jnp.nan)
            for row in pair
            for column in pair
        ]

    alpha, psi, mu, sigma = _loadings(fit)
    return Covariances(entries(alpha, psi), entries(mu, sigma))


def matrix_of(*entries: jax.Array) -> jax.Array:
    """Return matrices of shape (*batch, 2, 2) from their four entries, given row by row."""
    flat = jnp.stack(entries, -1)
    return flat.reshape(*flat.shape[:-1], 2, 2)


def unit_errors(fit: Standardised) -> list[tuple[jax.Array, jax.Array]]:
    """Return the change in (alpha, psi), in z, for each of two independent unit errors.

    The first is the error of alpha for a known psi, and the second is the error of psi, which alpha
    follows. With s = Cov(z, z**2) / Var z and V = Var(z**2 - s*z), as in docs/method.md, they are

        (1, 0) / sqrt(n Var z)   and   (-s, 1) / sqrt(n V)
    """
    information = fit.information or fit.at_estimates().information
    zero = jnp.zeros_like(fit.n)
    with_psi_known = jax.lax.rsqrt(fit.n * information.variance), zero
    if fit.psi_mode == "zero":
        return [with_psi_known, (zero, zero)]
    psi_error = jax.lax.rsqrt(fit.n * information.partial_variance)
    return [with_psi_known, (-information.slope * psi_error, psi_error)]


def _loadings(fit: Standardised) -> list[_Loading]:
    """Return the loadings of alpha, psi, mu and sigma in y, by the delta method."""

    def estimates(alpha: jax.Array, psi: jax.Array) -> tuple[jax.Array, ...]:
        moved = Natural(fit.units.mean, fit.units.std, alpha, psi)
        return *moved.natural(), *moved.standard()

    (_, with_first), (_, with_second) = (
        jax.jvp(estimates, (fit.alpha, fit.psi), error) for error in unit_errors(fit)
    )
    has_mu_and_sigma = fit.is_usable & (fit.psi > 0)
    exists = fit.is_usable, fit.is_usable, has_mu_and_sigma, has_mu_and_sigma
    return list(map(_Loading, with_first, with_second, exists))
