"""The likelihood-ratio test of psi = 0."""

import functools
from typing import Any

import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc

from jaxtrunc._base.batching import broadcast_unbatched
from jaxtrunc._base.compiling import allows_nan, compiled
from jaxtrunc._base.pytree import is_traced
from jaxtrunc._base.status import is_converged
from jaxtrunc._data.summary import Summary
from jaxtrunc._distributions.core import Core
from jaxtrunc._distributions.quantile import exponential_quantile
from jaxtrunc._fit.result import Fit
from jaxtrunc._inference.guards import (
    check_count,
    check_fit,
    is_affordable,
    no_gradient,
    require,
    require_whole_size,
    sizes_of,
)
from jaxtrunc._inference.hypothesis import HypothesisTest, simulated_test
from jaxtrunc._inference.simulation import BLOCK, replicate, summarize_draws
from jaxtrunc._solver.exponential import ONE_SIDED_RATE, fit_exponential
from jaxtrunc._solver.implicit import solve
from jaxtrunc._solver.likelihood import evaluate, gain
from jaxtrunc._solver.problem import PsiMode, input_status, standardise
from jaxtrunc._solver.rules import Newton

_REMEDY = (
    "Lower num_simulations, or leave out key=: for large n the asymptotic p-value is accurate."
)


@allows_nan
def power_law_test(
    fit: Fit, *, key: jax.Array | None = None, num_simulations: int = 1999, progress: bool = False
) -> HypothesisTest:
    """Test a power law against a lognormal, or an exponential against a truncated normal.

    The statistic is twice the gain in log-likelihood from letting psi leave zero. A small p-value
    rejects the power law; a large one does not show that it fits (see `goodness_of_fit`).

    Args:
        fit: One fit or a batch, with at least one bound. With `psi="free"` and two bounds the
            alternative is psi != 0; otherwise it is psi > 0, also for a `psi="zero"` fit.
        key: Without one, the p-value is asymptotic: chi-square(1) against psi != 0, and an equal
            mixture of that and 0 against psi > 0. With one, the null is simulated. For one
            bound that is exact, and groups of equal n share the simulation.
        num_simulations: The smallest simulated p-value is 1 / (num_simulations + 1).
        progress: Show a progress bar for a concrete run. Needs the `progress` extra.

    Examples:
        >>> test = jt.power_law_test(jt.fit_lognormal([2, 3, 3, 4, 4, 5, 6, 8], lower=1))
        >>> print(f"{test.statistic:.2f} {test.p_value:.4f}")
        12.90 0.0002
    """
    check_fit(fit)
    fit = no_gradient(fit)
    is_quick = True
    if key is not None:
        check_count("num_simulations", num_simulations)
        is_quick = is_affordable(sizes_of(fit), num_simulations, _REMEDY, is_shared=True)
    mode = "free" if fit._mode == "free" else "nonnegative"
    statistic, p_value, rate, has_bound = _observe(fit, mode)
    is_usable = require(has_bound, fit, "A power law or exponential needs at least one bound.")
    if key is None:
        return HypothesisTest(*(jnp.where(is_usable, x, jnp.nan) for x in (statistic, p_value)))
    is_usable &= require_whole_size(fit) & is_quick
    if not is_traced(fit.n, rate):
        nulls = np.unique(np.stack([np.ravel(sizes_of(fit)), np.ravel(rate)]), axis=1)
        is_affordable(np.full(nulls.shape[1], nulls[0].mean()), num_simulations, _REMEDY)
    groups = (statistic, jnp.where(is_usable, jnp.round(fit.n), 0), rate)
    count = functools.partial(_count_smaller, mode)
    smaller = replicate(count, groups, key, num_simulations, BLOCK, progress, is_total=True)
    return simulated_test(statistic, smaller, num_simulations, is_usable)


def _statistic(summary: Summary, lower: jax.Array, upper: jax.Array, mode: PsiMode) -> jax.Array:
    is_usable = is_converged(input_status(summary, lower, upper, mode))
    problem = standardise(summary, lower, upper, is_usable)
    best = solve(problem, None, mode, Newton())
    null = fit_exponential(problem.lower, problem.upper).alpha, jnp.zeros_like(best.psi)
    rise = gain(evaluate(problem, *null), evaluate(problem, best.alpha, best.psi))
    statistic = jnp.where(best.psi == 0, 0, 2 * summary.n * jnp.maximum(rise, 0))
    return jnp.where(is_usable & is_converged(best.status), statistic, jnp.nan)


@compiled("mode")
def _observe(fit: Fit, mode: PsiMode) -> tuple[jax.Array, ...]:
    """The statistic, its asymptotic p-value, the null's rate times width, and if it exists."""
    statistic = _statistic(fit.summary, fit.lower, fit.upper, mode)
    problem = standardise(fit.summary, fit.lower, fit.upper, fit.converged)
    two_sided = erfc(jnp.sqrt(statistic / 2))
    one_sided = jnp.where(statistic == 0, 1, two_sided / 2)
    p_value = jnp.where(problem.may_be_convex(mode), two_sided, one_sided)
    alpha = fit_exponential(problem.lower, problem.upper).alpha
    rate = jnp.abs(alpha) * (problem.upper - problem.lower)
    if mode != "free":  # only a convex fit feels a bound that no value comes near
        rate = jnp.where(rate > ONE_SIDED_RATE, jnp.inf, rate)
    return statistic, p_value, rate, jnp.isfinite(problem.lower) | jnp.isfinite(problem.upper)


def _null_statistics(
    key: jax.Array, n: jax.Array, rate: jax.Array, size: int, mode: PsiMode
) -> jax.Array:
    """The statistic is unchanged by shifts and scalings, so the null starts at 0 with scale 1."""
    zero = jnp.zeros_like(rate)
    width = jnp.maximum(rate, 1)
    null = Core(zero, zero + 1, jnp.minimum(rate, 1), zero, zero, width, width)

    def draw(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        below = jax.random.uniform(key, shape, rate.dtype)
        return exponential_quantile(null, below, 1 - below)

    return _statistic(summarize_draws(draw, key, n, size), null.lower, null.upper, mode)


@compiled("mode")
def _count_smaller(mode: PsiMode, *arguments: jax.Array) -> jax.Array:
    """How many null statistics fall below each group's, with one simulation per distinct null."""

    @jax.custom_batching.custom_vmap
    def count(*arguments: jax.Array) -> jax.Array:
        statistic, n, rate, key, is_wanted = arguments

        def serve_next(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            is_pending, counts = state
            first = jnp.argmax(is_pending.ravel())
            its_n, its_rate = n.ravel()[first], rate.ravel()[first]
            null = _null_statistics(key, its_n, its_rate, is_wanted.size, mode)
            null = jnp.sort(jnp.where(is_wanted & ~jnp.isnan(null), null, jnp.inf))
            is_served = (n == its_n) & (rate == its_rate)
            smaller = jnp.searchsorted(null, statistic).astype(counts.dtype)
            return is_pending & ~is_served, jnp.where(is_served, smaller, counts)

        state = ((n > 0) & (rate >= 0), jnp.zeros_like(n, jnp.int32))
        return jax.lax.while_loop(lambda state: state[0].any(), serve_next, state)[1]

    @count.def_vmap
    def _(size: int, batched: Any, *arguments: jax.Array) -> tuple[jax.Array, bool]:
        spread = broadcast_unbatched(size, tuple(batched), arguments)
        if any(batched[3:]):
            return jax.lax.map(lambda lane: count(*lane), spread), True
        return count(*spread[:3], *arguments[3:]), True  # one key, so the lanes can share too

    return count(*arguments)
