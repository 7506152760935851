"""Where a climb starts. A start only saves steps, since the optimiser checks every answer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._regression.climb import ClimbStart
from jaxtrunc._regression.linear_algebra import inverse_cholesky, solve_factored, with_unit_diagonal
from jaxtrunc._regression.objective import PSI, PSI_OF_LEAST_SQUARES, Objective, WhitenedRows
from jaxtrunc._regression.products import gram, product
from jaxtrunc._runtime import stage, while_loop

# The taper is at half height this far from a bound, in z. Anything from 1 to 3 does about as well.
_TAPER_WIDTH = 2.0
# Nearer to psi = 0 than this, an estimate is no guide to which side the maximum is on.
_LEAST_PSI = 0.01
# A few rows can give an estimate above this, where the likelihood is too flat to climb from.
_LARGEST_PARAMETER = 3.0
# The search for coefficients that give every row a distribution at psi = 0 ends after this many.
_MOST_STEPS = 2000


@stage("is_zero")
def shared_sigma_start(objective: Objective, is_zero: bool) -> ClimbStart:
    """Return the start for a model without scale covariates. `is_zero` holds psi at zero."""
    objective = jax.lax.stop_gradient(objective)
    if is_zero:
        return ClimbStart.at(_decaying_exponentials(objective.rows))
    # For a wide design the moment estimate would cost more than the steps that it saves.
    if objective.rows.interval is not None or objective.rows.is_wide:
        return ClimbStart.at(least_squares_start(objective))
    return ClimbStart.at(_moment_estimate(objective))


def least_squares_start(objective: Objective) -> jax.Array:
    """Return the k parameters of the least-squares fit, which in z is the standard normal."""
    zeros = jnp.zeros(objective.num_parameters, objective.rows.share.dtype)
    return zeros.at[PSI].set(PSI_OF_LEAST_SQUARES)


def from_shared_sigma(objective: Objective, shared: jax.Array, is_zero: jax.Array) -> jax.Array:
    """Return the k parameters of the maximum with a shared sigma, given its p + 1.

    The scale coefficients are zero. Near psi = 0 they are ill defined, so least squares is returned
    instead, unless psi is held there.
    """
    gamma = jnp.zeros(objective.num_parameters - shared.size, shared.dtype)
    parameters = jnp.concatenate([shared[:PSI], gamma, shared[PSI:]])
    return jnp.where(
        is_zero | (shared[PSI] > _LEAST_PSI), parameters, least_squares_start(objective)
    )


def _moment_estimate(objective: Objective) -> jax.Array:
    """Return an estimate from exact values that needs no normaliser, and so has a closed form.

    For a taper h(z) that vanishes at the bounds, integration by parts gives
    E (h g)' = E h g (alpha + 2 psi z). With g each column of the design, and then 2 z, these
    equations are linear in the parameters.
    """

    def equations(rows: WhitenedRows) -> tuple[jax.Array, jax.Array]:
        z = rows.anchor
        # h is (1 - below) * (1 - above), and `slope` is its derivative.
        below = _TAPER_WIDTH / (_TAPER_WIDTH + (z - rows.lower))
        above = _TAPER_WIDTH / (_TAPER_WIDTH + (rows.upper - z))
        taper = rows.share * (1 - below) * (1 - above)
        slope = rows.share * (below**2 * (1 - above) - above**2 * (1 - below)) / _TAPER_WIDTH
        matrix = gram([rows.design], [[taper, 2 * z * taper], [4 * z * z * taper]])
        return matrix, jnp.append(product(rows.design, slope), 2 * (z * slope + taper).sum())

    matrix, target = objective.rows.reduce(equations)
    matrix = with_unit_diagonal(matrix, objective.is_padding)
    estimate = solve_factored(inverse_cholesky(matrix), target)
    is_plausible = (estimate[PSI] > _LEAST_PSI) & (jnp.abs(estimate) < _LARGEST_PARAMETER).all()
    return jnp.where(is_plausible, estimate, least_squares_start(objective))


class _DecayRates(NamedTuple):
    num_steps: jax.Array
    alpha: jax.Array  # the coefficients, of shape (p,)
    rate: jax.Array  # at which each row's density falls towards its open end, of shape (n,)


def _decaying_exponentials(rows: WhitenedRows) -> jax.Array:
    """Return parameters with psi = 0 for which each row's density falls towards its open end."""
    design, share = rows.design, rows.share
    open_above, open_below = (jnp.isinf(x).astype(share.dtype) for x in (rows.upper, rows.lower))
    # `side` is the sign that a row's alpha must have, or zero if either will do.
    side = jnp.where(share > 0, open_above - open_below, 0)

    def goes_on(state: _DecayRates) -> jax.Array:
        return ((state.rate <= 0) & (side != 0)).any() & (state.num_steps < _MOST_STEPS)

    def raise_rates(state: _DecayRates) -> _DecayRates:
        """Add the least-squares fit of each rate's shortfall from 1.

        With an intercept and one kind of bound, the first step makes every rate 1.
        """
        alpha = state.alpha + product(design, share * side * jnp.maximum(1 - state.rate, 0))
        return _DecayRates(state.num_steps + 1, alpha, side * product(alpha, design))

    zero = _DecayRates(jnp.int32(0), jnp.zeros_like(design[:, 0]), jnp.zeros_like(share))
    _, alpha, rate = while_loop(goes_on, raise_rates, zero)
    # The best common factor makes the log-density fall by one, on average, from bound to value.
    bound = jnp.where(side > 0, rows.lower, jnp.where(side < 0, rows.upper, 0))
    fall = (share * rate * jnp.abs(rows.anchor - bound)).sum()
    factor = jnp.where(fall > 0, (share * side**2).sum() / fall, 1)
    return jnp.append(alpha * factor, jnp.zeros_like(fall))
