"""A fit in z = (y - mean) / std, where all work on it is done, and the way back to the data."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxtrunc._base.family import Family, to_x, to_y
from jaxtrunc._base.pytree import broadcast, bundle, select, static
from jaxtrunc._data.summary import Summary
from jaxtrunc._distributions.core import Core
from jaxtrunc._distributions.counts import Counts
from jaxtrunc._distributions.parameters import Natural
from jaxtrunc._numerics.elementary import log
from jaxtrunc._numerics.roots import Proposal, find_root
from jaxtrunc._solver.exponential import fit_exponential
from jaxtrunc._solver.likelihood import Point, evaluate
from jaxtrunc._solver.problem import Constraint, Problem, PsiMode, unit_of_z


@bundle
class Units:
    """y = origin + offset + std * z, where `std` is the `unit_of_z`, and so never zero."""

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
        """A group that is not usable keeps y itself."""
        values = summary._origin, summary._offset, unit_of_z(summary, lower, upper, constraint)
        origin, offset, std = select(is_usable, values, (0.0, 0.0, 1.0))
        return cls(origin, offset, std, summary.family)

    @property
    def mean(self) -> jax.Array:
        return self.origin + self.offset

    @property
    def log_jacobian(self) -> jax.Array:
        """The mean log-likelihood in z less that of the data as given."""
        return log(self.std) + (self.mean if self.family == "lognormal" else 0)

    def parameters(self, alpha: jax.Array, psi: jax.Array) -> Natural:
        """In y, expanded about the origin, since the mean itself may not be representable."""
        return Natural(self.origin, self.std, alpha - 2 * psi * (self.offset / self.std), psi)

    def parameters_in_z(self, alpha: jax.Array, psi: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (alpha + 2 * psi * self.mean) * self.std, psi * self.std * self.std

    def values_in_z(self, x: jax.Array) -> jax.Array:
        """For a sample of each group, on a last axis."""
        origin, offset, std = (a[..., None] for a in (self.origin, self.offset, self.std))
        return ((to_y(x, self.family) - origin) - offset) / std

    def summary(self, in_z: Summary, lower: jax.Array, upper: jax.Array) -> Summary:
        """The summary of data whose z have this one. It may have further leading axes."""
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
    """A fit's problem and solution. A harmless one stands in for a group that is not usable."""

    problem: Problem
    alpha: jax.Array
    psi: jax.Array
    units: Units
    n: jax.Array
    is_usable: jax.Array
    mode: PsiMode = static()

    @property
    def may_be_convex(self) -> jax.Array:
        return Constraint.of(self.mode).allows_convex(self.problem)

    def at(self, alpha: jax.Array, psi: jax.Array) -> Point:
        """The likelihood at other parameters."""
        return evaluate(self.problem, alpha, psi, may_be_convex=self.mode == "free")

    def best(self) -> Point:
        return self.at(self.alpha, self.psi)

    def best_alpha(self, psi: jax.Array, start: jax.Array, is_active: jax.Array) -> jax.Array:
        """The best alpha for a fixed psi."""

        def propose(alpha: jax.Array) -> Proposal:
            model = self.at(alpha, psi).model
            is_close = model.first**2 < float(jnp.finfo(psi.dtype).eps) * model.variance
            # The mean's own scale limits the step, since a variance can be nearly nil.
            reach = 1 + jnp.abs(alpha)
            step = jnp.clip(model.first / model.variance, -reach, reach)
            return Proposal(model.first < 0, alpha + step, is_close)

        infinity = jnp.full_like(psi, jnp.inf)
        diverges = (psi == 0) & (self.problem.upper == jnp.inf)
        return find_root(propose, start, jnp.where(diverges, 0, -infinity), infinity, is_active)

    def exponential(self) -> jax.Array:
        """The best alpha at psi = 0."""
        alpha = fit_exponential(self.problem.lower, self.problem.upper).alpha
        if self.problem.lattice is None:
            return alpha
        return self.best_alpha(jnp.zeros_like(alpha), alpha, self.is_usable)

    def distribution(self) -> Core:
        """That of z."""
        lower, upper, zero = self.problem.lower, self.problem.upper, jnp.zeros_like(self.psi)
        form = "any" if self.mode == "free" else "concave"
        return Core(zero, zero + 1, self.alpha, self.psi, lower, upper, upper - lower, form)

    def counts(self) -> Counts:
        """The distribution of a discrete fit."""
        assert self.problem.lattice is not None
        return Counts.of(self.distribution(), self.problem.lattice)
