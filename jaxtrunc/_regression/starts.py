"""Where the climb starts: an estimate that needs no normaliser, so it has a closed form.

For a taper h(z) that vanishes at the bounds, integration by parts gives
E (h g)' = E h g (alpha + 2 psi z). With g each column of the design, and then 2 z, these equations
are linear in the parameters. The estimate only saves steps: the optimiser checks every answer.
"""

import jax
import jax.numpy as jnp

from jaxtrunc._regression.likelihood import Regression
from jaxtrunc._regression.linear_algebra import inverse_cholesky, solve_factored
from jaxtrunc._regression.products import gram, product
from jaxtrunc._runtime.control_flow import while_loop

# The taper is at half height this far from a bound, in z. Anything from 1 to 3 does about as well.
_TAPER_WIDTH = 2.0
# Nearer to psi = 0 than this, the estimate is no guide to which side the maximum is on.
_LEAST_PSI = 0.01
# A few rows can give a wild estimate, where the likelihood is too flat to climb from.
_LARGEST_PARAMETER = 3.0
# By then there are taken to be no coefficients that give every row a distribution at psi = 0.
_MOST_STEPS = 2000


def unit_normal(design: jax.Array) -> jax.Array:
    """The parameters of least squares."""
    return jnp.zeros(design.shape[0] + 1, design.dtype).at[-1].set(0.5)


def default_start(problem: Regression) -> jax.Array:
    """That estimate, for exact values."""
    design, share, z = problem.design, problem.share, problem.anchor
    below, above = (
        _TAPER_WIDTH / (_TAPER_WIDTH + gap) for gap in (z - problem.lower, problem.upper - z)
    )
    taper = share * (1 - below) * (1 - above)
    slope = share * (below**2 * (1 - above) - above**2 * (1 - below)) / _TAPER_WIDTH
    matrix = gram([design], [[taper, 2 * z * taper], [4 * z * z * taper]])
    target = jnp.append(product(design, slope), 2 * (z * slope + taper).sum())
    estimate = solve_factored(inverse_cholesky(matrix), target)
    is_plausible = (estimate[-1] > _LEAST_PSI) & (jnp.abs(estimate) < _LARGEST_PARAMETER).all()
    return jnp.where(is_plausible, estimate, unit_normal(design))


def exponential_start(problem: Regression) -> jax.Array:
    """At psi = 0, coefficients for which each row's density falls towards its open end."""
    design, share = problem.design, problem.share
    sign = jnp.isinf(problem.upper).astype(share.dtype) - jnp.isinf(problem.lower).astype(
        share.dtype
    )
    sign = jnp.where(share > 0, sign, 0)

    def raise_rates(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        """With an intercept and one kind of bound, the first step makes every rate 1."""
        count, alpha, rate = state
        alpha += product(design, share * sign * jnp.maximum(1 - rate, 0))
        return count + 1, alpha, sign * product(alpha, design)

    _, alpha, rate = while_loop(
        lambda state: ((state[2] <= 0) & (sign != 0)).any() & (state[0] < _MOST_STEPS),
        raise_rates,
        (jnp.int32(0), jnp.zeros_like(design[:, 0]), jnp.zeros_like(share)),
    )
    bound = jnp.where(sign > 0, problem.lower, jnp.where(sign < 0, problem.upper, 0))
    drop = (share * rate * jnp.abs(problem.anchor - bound)).sum()
    return jnp.append(
        alpha * jnp.where(drop > 0, (share * sign**2).sum() / drop, 1), jnp.zeros_like(drop)
    )


def with_scale(problem: Regression, shared: jax.Array, is_zero: bool) -> jax.Array:
    """From the fit with a shared sigma. Near its boundary, sigma's coefficients are ill defined."""
    if not is_zero:
        shared = jnp.where(shared[-1] > _LEAST_PSI, shared, unit_normal(problem.design))
    return jnp.concatenate(
        [shared[:-1], jnp.zeros(problem.designs[1].shape[0], shared.dtype), shared[-1:]]
    )
