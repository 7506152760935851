"""The distribution of counts: its probabilities, quantiles and moments."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base import broadcast, select
from jaxtrunc._distributions.density import Density
from jaxtrunc._distributions.expectations import (
    NARROW_STD,
    ORDER_OF_NARROW_NODES,
    log_moment_by_tilting,
    variance_over_nodes,
)
from jaxtrunc._distributions.quantiles import rough_quantile
from jaxtrunc._numerics import (
    Lattice,
    all_point_indices,
    assumption_for_parts,
    log,
    moments,
    points_of_end,
    split_sum,
    sums,
    weighted_nodes,
)
from jaxtrunc._runtime import while_loop

# After this many steps Newton's method has converged or failed, and the search only bisects.
_MOST_NEWTON_STEPS = 12
# This leaves room for bisection in log k, which takes about 62 steps over the range of float64.
_MOST_STEPS = 120
# This is about log 2. It only steers the search, so it need not be exact.
_ROUGH_LOG_TWO = 0.7


class Counts(NamedTuple):
    """The integers k of a lattice, with probabilities proportional to a lognormal density.

    Counts are held as floats. The arrays broadcast together to the shape of a batch, and against
    any method's arguments. The left tail of k is X < k and its right tail is X > k, so neither
    includes k.

    Attributes:
        density: The continuous distribution of y = log k, which reaches half an integer beyond the
            bounds. Its assumption is "open" only if the lattice has no upper end.
        lattice: The integers of the support, and their z.
        log_total: The log of the normaliser, which is the sum of kernel * inverse_scale / k.
    """

    density: Density
    lattice: Lattice
    log_total: jax.Array

    @classmethod
    def of(cls, density: Density, lattice: Lattice) -> "Counts":
        """Return the distribution, with its normaliser worked out."""
        return cls(density, lattice, _log_sum(density, lattice))

    def log_density_at_origin(self) -> jax.Array:
        """Return the constant that turns the log of kernel / k into log P(X = k)."""
        return jnp.log(self.lattice.inverse_scale) - self.log_total

    def log_pmf(self, k: jax.Array) -> jax.Array:
        """Return log P(X = k), for an integer of the support."""
        log_term = self.lattice.log_term(self.density.alpha, self.density.psi, k)
        return log_term + self.log_density_at_origin()

    def log_beyond(self, k: jax.Array, is_left: jax.Array | None = None) -> jax.Array:
        """Return log P(X > k), or log P(X < k) where `is_left`, for an integer of the support."""
        density, lower, upper = self.density, self.lattice.lower, self.lattice.upper
        first, last = k + 1, upper
        if is_left is not None:
            first, last = select(is_left, (lower, k - 1), (first, last))
            density = density.replace(assumption=assumption_for_parts(density.assumption))
        is_empty = first > last
        # The whole support stands in for an empty tail, so that no NaN reaches the gradient.
        first, last = select(is_empty, (lower, upper), (first, last))
        tail = self.lattice._replace(lower=first, upper=last)
        return jnp.where(is_empty, -jnp.inf, _log_sum(density, tail) - self.log_total)

    def rough_quantile(self, below: jax.Array, above: jax.Array) -> jax.Array:
        """Return an integer of the support near the quantile with these two probabilities."""
        density, lattice = jax.lax.stop_gradient((self.density, self.lattice))
        z = density.finite_to_z(rough_quantile(density.recentred(), below, above))
        x = lattice.to_x(z)
        nearest = jnp.round(jnp.minimum(x, jnp.finfo(x.dtype).max))
        return jnp.clip(nearest, lattice.lower, lattice.upper)

    def search_quantile(
        self, log_tail: jax.Array, start: jax.Array, is_left: jax.Array, least: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Return the quantile at which a tail has a given probability, and `log_beyond` there.

        The quantile is the k for which that probability lies between P(beyond k) and
        P(beyond k) + P(X = k). It is found by Newton's method within a bracket.

        Args:
            log_tail: The log of the probability. An element that is NaN is not searched.
            start: The first integer to try.
            is_left: Whether the probability is that of the left tail.
            least: The smallest integer that may be returned.
        """
        largest = jnp.minimum(self.lattice.upper, jnp.finfo(start.dtype).max)
        outward = jnp.where(is_left, -1, 1).astype(start.dtype)

        def goes_on(state: _SearchState) -> jax.Array:
            return state.bracket.is_active.any() & (state.num_steps < _MOST_STEPS)

        def step(state: _SearchState) -> _SearchState:
            old = state.bracket
            log_beyond, log_pmf = self.log_beyond(old.k, is_left), self.log_pmf(old.k)
            new = _narrowed(state, log_beyond, log_pmf, log_tail, outward)
            return _SearchState(select(old.is_active, new, old), state.num_steps + 1)

        # `log_tail` only holds the place of `log_beyond` until the first step.
        first = _IntegerBracket(
            jnp.clip(start, least, largest), log_tail, least, largest, ~jnp.isnan(log_tail)
        )
        first = _IntegerBracket._make(jnp.broadcast_arrays(*first))
        last = while_loop(goes_on, step, _SearchState(first, jnp.int32(0))).bracket
        return last.k, last.log_beyond

    def log_moment(self, order: float) -> jax.Array:
        """Return log E[X**order], or inf where that diverges."""
        return log_moment_by_tilting(
            self.density, order, lambda tilted: _log_sum(tilted, self.lattice) - self.log_total
        )

    def variance(self) -> jax.Array:
        """Return Var(X), or inf where that diverges."""
        log_first, log_second = self.log_moment(1.0), self.log_moment(2.0)
        converges = jnp.isfinite(log_second)
        log_first, log_second = select(converges, (log_first, log_second), (0.0, 1.0))
        # Var(X) = E[X**2] * (1 - E[X]**2 / E[X**2]).
        if_wide = jnp.exp(log_second) * -jnp.expm1(2 * log_first - log_second)

        # For a lognormal, log(E[X**2] / E[X]**2) is the variance of y.
        is_narrow = log_second - 2 * log_first < NARROW_STD**2
        # X = exp(origin) * (1 + excess).
        z, probability = self.weighted_nodes()
        excess = jnp.expm1(jnp.where(is_narrow[None], z / self.density.inverse_scale[None], 0))
        if_narrow = jnp.exp(2 * self.density.origin) * variance_over_nodes(excess, probability)
        return jnp.where(converges, jnp.where(is_narrow, if_narrow, if_wide), jnp.inf)

    def weighted_nodes(self) -> tuple[jax.Array, jax.Array]:
        """Return values of z and weights, both (nodes, *batch), for a smooth function's mean.

        They follow the lattice's own sums: points at each end, and an integral between them. The
        Euler-Maclaurin corrections are among those points, so some weights are negative.
        """
        alpha, psi, lattice = self.density.alpha, self.density.psi, self.lattice
        parts = split_sum(alpha, psi, lattice)
        left, right = lattice.to_z(parts.left), lattice.to_z(parts.right)
        middle_share = jnp.exp(moments(alpha, psi, left, right).log_normaliser - self.log_total)
        end_factor = jnp.exp(parts.exponent - self.log_total) * lattice.inverse_scale

        first_z, first_terms = points_of_end(
            alpha, psi, lattice, parts, all_point_indices(psi.dtype), False
        )
        last_z, last_terms = points_of_end(
            alpha, psi, lattice, parts, all_point_indices(psi.dtype), True
        )
        middle_z, middle_terms = weighted_nodes(alpha, psi, left, right, ORDER_OF_NARROW_NODES)
        middle_share = jnp.where(parts.has_integral, middle_share, 0)

        z = jnp.concatenate([first_z, last_z, middle_z])
        weights = [
            first_terms * end_factor[None],
            last_terms * end_factor[None],
            middle_terms * middle_share[None],
        ]
        return z, jnp.concatenate(weights)


def _log_sum(density: Density, lattice: Lattice) -> jax.Array:
    """Return the log of the sum of kernel * inverse_scale / k over the lattice's integers k."""
    (total,), exponent = sums(
        *broadcast((density.alpha, density.psi, lattice)), 0, density.assumption
    )
    return exponent + log(total)


class _IntegerBracket(NamedTuple):
    """What the search knows of each quantile. The arrays have one shape.

    Attributes:
        k: The integer to try next, or the answer once the element is not active.
        log_beyond: `Counts.log_beyond` at the integer that was tried last.
        low: The smallest integer that may still be the answer.
        high: The largest.
        is_active: Whether the element is still being searched.
    """

    k: jax.Array
    log_beyond: jax.Array
    low: jax.Array
    high: jax.Array
    is_active: jax.Array


class _SearchState(NamedTuple):
    """The state of the search's loop. The number of steps is a scalar."""

    bracket: _IntegerBracket
    num_steps: jax.Array


def _narrowed(
    state: _SearchState,
    log_beyond: jax.Array,
    log_pmf: jax.Array,
    log_tail: jax.Array,
    outward: jax.Array,
) -> _IntegerBracket:
    """Return the bracket after trying its k.

    Args:
        state: The search so far.
        log_beyond: The log of the probability beyond k.
        log_pmf: The log of the probability of k itself.
        log_tail: The log of the probability that is sought.
        outward: The direction in which the tail lies: -1 for the left one, and 1 for the right.
    """
    bracket, k = state.bracket, state.bracket.k
    must_go_out = log_tail < log_beyond
    must_go_in = log_tail > jnp.logaddexp(log_beyond, log_pmf)
    must_rise = jnp.where(outward > 0, must_go_out, must_go_in)
    low, high = select(must_rise, (k + 1, bracket.high), (bracket.low, k - 1))

    # T = P(beyond k) + P(X = k) / 2 is a smooth version of the tail's probability, for which
    # d log T / d log k = -outward * k * P(X = k) / T. Newton's method in those two logarithms is
    # exact for a power law.
    log_smooth_tail = jnp.logaddexp(log_beyond, log_pmf - _ROUGH_LOG_TWO)
    error = log_smooth_tail - log_tail
    newton = k * jnp.exp(outward * error * jnp.exp(log_smooth_tail - log_pmf - jnp.log(k)))
    must_bisect = (state.num_steps >= _MOST_NEWTON_STEPS) | jnp.isnan(newton)
    geometric_middle = jnp.sqrt(low) * jnp.sqrt(high)
    next_k = jnp.clip(jnp.round(jnp.where(must_bisect, geometric_middle, newton)), low, high)

    is_within_rounding = jnp.abs(error) < jnp.finfo(outward.dtype).eps * -log_tail
    is_active = (must_go_out | must_go_in) & (low <= high) & (next_k != k) & ~is_within_rounding
    return _IntegerBracket(jnp.where(is_active, next_k, k), log_beyond, low, high, is_active)
