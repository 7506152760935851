"""The extremes of each parameter over the likelihood region, in z.

A profile interval is the range of a parameter over the region where the log-likelihood is within
a cut-off of its maximum. The region is convex in (alpha, psi), so each slice of fixed psi is one
interval of alpha, and every parameter has a single extreme along each side.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.pytree import broadcast
from jaxtrunc._fit.standardised import Standardised
from jaxtrunc._numerics.golden_section import GoldenSection
from jaxtrunc._numerics.roots import Proposal, find_root
from jaxtrunc._runtime.control_flow import fori_loop
from jaxtrunc._solver.likelihood import Point, gain


class Region(NamedTuple):
    """Where the mean log-likelihood is within `depth` of that at `best`.

    All arrays have a leading axis of two, for the low and the high side, which `side` signs.
    """

    fit: Standardised
    best: Point
    exponential: jax.Array  # the best alpha at psi = 0
    depth: jax.Array
    side: jax.Array

    @classmethod
    def around(cls, fit: Standardised, depth: jax.Array) -> "Region":
        side = np.array([-1, 1], depth.dtype).reshape(2, *(1,) * depth.ndim)
        return broadcast(cls(fit, fit.best(), fit.exponential(), depth, jnp.asarray(side)))

    @property
    def _tolerance(self) -> float:
        return float(jnp.finfo(self.depth.dtype).eps) ** 0.5

    def _excess(self, point: Point) -> jax.Array:
        """Positive outside the region, and NaN outside the family's domain."""
        return -gain(self.best, point) - self.depth

    def _ridge(self, psi: jax.Array) -> Point:
        """The best point for a fixed psi."""
        start = jnp.where(psi == 0, self.exponential, self.best.alpha)
        return self.fit.at(self.fit.ridge(psi, start, psi != 0), psi)

    def _march(
        self,
        excess_and_slope: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
        start: jax.Array,
        limit: jax.Array,
        is_active: jax.Array,
    ) -> jax.Array:
        """The distance, below `limit`, at which a convex excess crosses zero."""

        def propose(distance: jax.Array) -> Proposal:
            excess, slope = excess_and_slope(distance)
            better = jnp.where(slope > 0, distance - excess / slope, 2 * distance)
            is_close = jnp.abs(excess) < self._tolerance * self.depth
            better = jnp.where(
                is_close & (jnp.abs(better - distance) > distance / 8), distance, better
            )
            return Proposal(~(excess <= 0), jnp.minimum(better, 4 * distance), is_close)

        start = jnp.minimum(start, limit / 2)
        return find_root(propose, start, jnp.zeros_like(start), limit, is_active)

    def psi_ends(self) -> jax.Array:
        """The smallest and largest psi."""

        def excess_and_slope(distance: jax.Array) -> tuple[jax.Array, jax.Array]:
            point = self._ridge(self.best.psi + self.side * distance)
            return self._excess(point), self.side * point.residual[1]

        at_zero = self.fit.at(self.exponential, jnp.zeros_like(self.depth))
        has_floor = (self.side < 0) & ~self.fit.may_be_convex
        ends_at_zero = has_floor & (self._excess(at_zero) <= 0)
        wald = jnp.sqrt(2 * self.depth / self.best.information.partial_variance)
        limit = jnp.where(has_floor, self.best.psi, jnp.inf)
        distance = self._march(excess_and_slope, wald, limit, ~ends_at_zero)
        return jnp.where(ends_at_zero, 0, self.best.psi + self.side * distance)

    def alpha_ends(self, psi: jax.Array) -> jax.Array:
        """The smallest and largest alpha for a fixed psi."""
        ridge = self._ridge(psi)

        def excess_and_slope(distance: jax.Array) -> tuple[jax.Array, jax.Array]:
            point = self.fit.at(ridge.alpha + self.side * distance, psi)
            return self._excess(point), self.side * point.residual[0]

        room = -self._excess(ridge)
        start = jnp.sqrt(2 * jnp.maximum(room, 0) / ridge.model.variance)
        is_wide = room > self._tolerance * self.depth
        distance = self._march(excess_and_slope, start, jnp.full_like(psi, jnp.inf), is_wide)
        return ridge.alpha + self.side * distance

    def extremes(
        self, parameter: Callable[[jax.Array, jax.Array], jax.Array], psi_ends: jax.Array
    ) -> jax.Array:
        """A parameter that rises with alpha, at its extreme on each side, by golden section."""
        low, high = (jnp.broadcast_to(end, psi_ends.shape) for end in psi_ends)

        def narrow(step: jax.Array, search: GoldenSection) -> GoldenSection:
            psi = search.trial(step)
            return search.narrowed(step, self.side * parameter(self.alpha_ends(psi), psi))

        search = GoldenSection.between(low, high)
        return self.side * fori_loop(0, search.num_steps, narrow, search).maximum
