"""The likelihood-ratio test of psi = 0."""

import functools
import math
from typing import Any, Literal

import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, ndtr

from jaxtrunc._base.family import check_count, check_option
from jaxtrunc._base.pytree import broadcast
from jaxtrunc._base.status import is_converged
from jaxtrunc._distributions.core import Core
from jaxtrunc._distributions.quantile import exponential_quantile
from jaxtrunc._fit.estimate import Request, estimate, refit
from jaxtrunc._fit.result import Fit, check_fit, standardised
from jaxtrunc._intervals.adjustment import adjusted_root_at_zero
from jaxtrunc._model.result import ModelFit
from jaxtrunc._numerics.quadrature import ROWS_PER_CHUNK
from jaxtrunc._runtime.batching import broadcast_unbatched
from jaxtrunc._runtime.blocks import blockwise
from jaxtrunc._runtime.chunks import in_chunks
from jaxtrunc._runtime.compiling import compiled
from jaxtrunc._runtime.control_flow import while_loop
from jaxtrunc._runtime.derivatives import no_gradient
from jaxtrunc._runtime.placement import can_fetch, fetch
from jaxtrunc._runtime.precision import in_enabled_precision
from jaxtrunc._runtime.sharding import mesh_axes
from jaxtrunc._simulation.guards import (
    check_cost,
    check_whole_size,
    largest_of_converged,
    nan_if_refused,
    refuse_if,
    usable_only,
)
from jaxtrunc._simulation.hypothesis import HypothesisTest, count_smaller, simulated_test
from jaxtrunc._simulation.models import power_law_test_of_model
from jaxtrunc._simulation.order_statistics import sweep_size, sweep_summaries
from jaxtrunc._simulation.replicates import BLOCK, Chunk, replicate, summarize_draws
from jaxtrunc._solver.exponential import ONE_SIDED_RATE
from jaxtrunc._solver.likelihood import gain
from jaxtrunc._solver.problem import PsiMode
from jaxtrunc._solver.rules import Newton

_REMEDY = (
    "Lower num_simulations, or leave out key=: for large n the asymptotic p-value is accurate."
)


TestMethod = Literal["asymptotic", "adjusted"]


def power_law_test(
    fit: Fit | ModelFit,
    *,
    key: jax.Array | None = None,
    num_simulations: int = 1999,
    progress: bool = False,
    method: TestMethod = "asymptotic",
) -> HypothesisTest:
    """Test a power law against a lognormal, or an exponential against a truncated normal.

    The statistic is twice the gain in log-likelihood from letting psi leave zero. A small p-value
    rejects the power law; a large one does not show that it fits (see `goodness_of_fit`).

    Args:
        fit: One fit, a batch or a `ModelFit`, with at least one bound. With `psi="free"` and two
            bounds the alternative is psi != 0; otherwise it is psi > 0, also for `psi="zero"`.
        key: Without one, the p-value is asymptotic: chi-square(1) against psi != 0, and an equal
            mixture of that and 0 against psi > 0. With one, the null is simulated. For one
            bound and continuous data that is exact, and groups of equal n share the simulation.
        num_simulations: The smallest simulated p-value is 1 / (num_simulations + 1).
        progress: Show a progress bar for a concrete run. Needs the `progress` extra.
        method: "adjusted" takes the p-value of a `Fit` from Barndorff-Nielsen's r*, which holds
            its level in small samples and needs no key.

    Examples:
        >>> test = jt.power_law_test(jt.fit_lognormal([2, 3, 3, 4, 4, 5, 6, 8], lower=1))
        >>> print(f"{test.statistic:.2f} {test.p_value:.4f}")
        12.90 0.0002
    """
    check_option("method", method, TestMethod)
    if method == "adjusted" and (key is not None or isinstance(fit, ModelFit)):
        raise ValueError("method='adjusted' is for a Fit, and takes the place of key=.")
    if key is not None:
        check_count("num_simulations", num_simulations)
    fit = in_enabled_precision(fit)
    if isinstance(fit, ModelFit):
        return power_law_test_of_model(fit, key, num_simulations, progress)
    check_fit(fit)
    fit, faults = no_gradient(fit), []
    if key is not None:
        size = 0 if fit.discrete else largest_of_converged(fit.n, fit)
        faults = [check_whole_size(fit), check_cost(size, 1, num_simulations, _REMEDY)]
    asked = Request.of(fit)
    mode: PsiMode = "free" if asked.mode == "free" else "nonnegative"
    is_best = asked.mode == mode and asked.solver == Newton()
    best = fit if is_best else refit(fit, mode=mode, solver=Newton())
    test, rate, lacks_bound = _observe(best, fit.status)
    refuse_if(lacks_bound, "A power law or exponential needs at least one bound.")
    if key is None:
        return _adjust(best, test) if method == "adjusted" else test
    if fit.discrete:
        null, groups = refit(best, mode="zero"), math.prod(fit.shape)
        faults.append(check_cost(sweep_size(null), groups, num_simulations, _REMEDY))
        arguments = usable_only(null, *faults), test.statistic
        count = functools.partial(_count_smaller_of_counts, mode)
        smaller = replicate(count, arguments, key, num_simulations, BLOCK * groups, progress, True)
        return simulated_test(nan_if_refused(test.statistic, *faults), smaller, num_simulations)
    statistic = nan_if_refused(test.statistic, *faults)
    if can_fetch(statistic, fit.n, rate):
        _check_cost_of_nulls(fetch(statistic), fetch(fit.n), fetch(rate), num_simulations)
    count, groups = functools.partial(_count_smaller, mode), (statistic, fit.n, rate)
    smaller = replicate(count, groups, key, num_simulations, BLOCK, progress, is_total=True)
    return simulated_test(statistic, smaller, num_simulations)


def _check_cost_of_nulls(
    statistic: np.ndarray, n: np.ndarray, rate: np.ndarray, num_simulations: int
) -> None:
    """Groups with the same size and rate share a simulation."""
    is_tested = ~np.isnan(statistic)
    sizes, _ = np.unique([n[is_tested].round(), rate[is_tested]], axis=1)
    check_cost(sizes.sum() / max(sizes.size, 1), sizes.size, num_simulations, _REMEDY)


def _count_smaller_of_counts(mode: PsiMode, null: Fit, statistic: jax.Array, chunk: Chunk) -> Any:
    """The integers have a scale of their own, so no two groups share a null."""
    fits = refit(null, sweep_summaries(null, chunk), mode=mode)
    simulated = _observe(fits, fits.status)[0].statistic
    return count_smaller(simulated, statistic, fits.converged, chunk.is_wanted, True)


@blockwise()
def _observe(best: Fit, status: jax.Array) -> tuple[HypothesisTest, jax.Array, jax.Array]:
    """The asymptotic test, the null's rate times width, and whether there is no null."""

    def of_chunk(best: Fit, status: jax.Array) -> tuple[HypothesisTest, jax.Array, jax.Array]:
        fit = standardised(best, best.converged & is_converged(status))
        (lower, upper), alpha = fit.problem[:2], fit.exponential()
        rise = gain(fit.at(alpha, jnp.zeros_like(alpha)), fit.best())
        statistic = jnp.where(fit.psi == 0, 0, 2 * fit.n * jnp.maximum(rise, 0))
        two_sided = erfc(jnp.sqrt(statistic / 2))
        one_sided = jnp.where(statistic == 0, 1, two_sided / 2)
        test = HypothesisTest(statistic, jnp.where(fit.may_be_convex, two_sided, one_sided))
        rate = jnp.abs(alpha) * (upper - lower)
        if fit.mode != "free":  # only a convex fit feels a bound that no value comes near
            rate = jnp.where(rate > ONE_SIDED_RATE, jnp.inf, rate)
        lacks_bound = jnp.isinf(lower) & jnp.isinf(upper)
        exists = fit.is_usable & ~lacks_bound
        return jax.tree.map(lambda x: jnp.where(exists, x, jnp.nan), test), rate, lacks_bound

    return in_chunks(of_chunk, ROWS_PER_CHUNK)(best, status)


@blockwise()
def _adjust(best: Fit, test: HypothesisTest) -> HypothesisTest:
    def of_chunk(best: Fit, test: HypothesisTest) -> HypothesisTest:
        fit = standardised(*broadcast((best, ~jnp.isnan(test.statistic))))
        root = -adjusted_root_at_zero(fit)
        one_sided = jnp.where(fit.psi == 0, 1, ndtr(-root))
        p_value = jnp.where(fit.may_be_convex, 2 * ndtr(-jnp.abs(root)), one_sided)
        return HypothesisTest(test.statistic, jnp.where(fit.is_usable, p_value, jnp.nan))

    return in_chunks(of_chunk, ROWS_PER_CHUNK)(best, test)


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

    fits = estimate(summarize_draws(draw, key, n, size), Request(zero, width, mode, Newton()))
    return _observe(fits, fits.status)[0].statistic


@compiled("mode", batch_axes=lambda mode, statistic, *_: mesh_axes(statistic))
def _count_smaller(
    mode: PsiMode, statistic: jax.Array, n: jax.Array, rate: jax.Array, chunk: Chunk
) -> jax.Array:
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
        return while_loop(lambda state: state[0].any(), serve_next, state)[1]

    @count.def_vmap
    def _(size: int, batched: Any, *arguments: jax.Array) -> tuple[jax.Array, bool]:
        spread = broadcast_unbatched(size, tuple(batched), arguments)
        if any(batched[3:]):
            return jax.lax.map(lambda lane: count(*lane), spread), True
        return count(*spread[:3], *arguments[3:]), True  # one key, so the lanes can share too

    sizes = jnp.where(jnp.isnan(statistic), 0, jnp.round(n))
    return count(statistic, sizes, rate, chunk.key, chunk.is_wanted)
