"""The likelihood-ratio test of psi = 0."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from jaxtrunc._base import broadcast, bundle, is_converged, is_traced, plural, static, warn
from jaxtrunc._data import GroupedRows, Summary
from jaxtrunc._distributions import Density, exponential_quantile
from jaxtrunc._fit import (
    Fit,
    Request,
    RowFit,
    Standardised,
    estimate_summary,
    refit,
    standardised,
    with_its_rows,
)
from jaxtrunc._intervals import adjusted_root_at_zero
from jaxtrunc._numerics import ROWS_PER_CHUNK
from jaxtrunc._runtime import (
    blockwise,
    broadcast_unbatched,
    can_fetch,
    compiled,
    fetch,
    in_chunks,
    mesh_axes,
    no_gradient,
    numpy_views,
    while_loop,
)
from jaxtrunc._simulation.order_statistics import cost_of_fold, folded_summaries
from jaxtrunc._simulation.refusals import (
    largest_of_converged,
    refuse_if,
    refuse_to_simulate,
    with_drawable_size,
)
from jaxtrunc._simulation.replicates import (
    Cost,
    HypothesisTest,
    ReplicateChunk,
    Simulation,
    likelihood_ratio_p_values,
    tie_threshold,
)
from jaxtrunc._simulation.samples import DRAWS_PER_PASS, sizes_to_draw, summarize_draws
from jaxtrunc._solver import ONE_SIDED_RATE, Newton, PsiMode, gain

_LEAST_DRAWS_PER_GROUP = 128
_REMEDY = (
    "Lower num_simulations, or leave out key=: for large n the asymptotic p-value is accurate."
)


def power_law_test_of_a_fit(
    fit: Fit, is_adjusted: bool
) -> tuple[HypothesisTest, Callable[[], Simulation]]:
    """Return the test without simulation, and a function that gives the simulation of its null."""
    fit = no_gradient(fit)
    best = _best(fit)
    psi_mode = Request.of(best).psi_mode
    test, rate, lacks_bound = _asymptotic_test(best, fit.status)
    refuse_if(lacks_bound, "A power law or exponential needs at least one bound.")
    _warn_if_best_failed(fit, best)

    def null() -> Simulation:
        if fit.discrete:
            return _NullsOfCounts(
                with_drawable_size(refit(best, psi_mode="zero")), test.statistic, psi_mode
            )
        return _SharedNulls(with_drawable_size(fit), test.statistic, rate, psi_mode)

    return _adjust(best, test) if is_adjusted else test, null


def power_law_test_of_rows(
    fit: RowFit, is_adjusted: bool
) -> tuple[HypothesisTest, Callable[[], Simulation]]:
    """Return the test of a fit from rows, which has no simulation, and a function that says so."""
    if is_adjusted:
        fit._check_exact("method='adjusted'", "Use method='asymptotic'.")
    best: Any = _best(fit)
    test, lacks_bound = with_its_rows(
        lambda *block: _test_of_rows(*block, is_adjusted), best, "power_law_test"
    )
    _warn_if_best_failed(fit, best)
    if not is_traced(lacks_bound) and (lacking := numpy_views(lacks_bound)).any():
        problem = "A power law or exponential needs a lower bound for every value, or an upper one."
        refuse_if(lacking.all(), problem)
        warn(f"{problem} The test is NaN for the {plural(int(lacking.sum()), 'group')} without.")
    return test, functools.partial(
        refuse_to_simulate, "power_law_test with key=", "Leave out key=."
    )


def _best(fit: Fit) -> Fit:
    """Return the fit by Newton's method with psi free to leave zero, which may be this one."""
    asked = Request.of(fit)
    psi_mode: PsiMode = "free" if asked.psi_mode == "free" else "nonnegative"
    is_best = asked.psi_mode == psi_mode and asked.solver == Newton()
    return fit if is_best else refit(fit, psi_mode=psi_mode, solver=Newton())


def _warn_if_best_failed(fit: Fit, best: Fit) -> None:
    if best is not fit and not is_traced(best.status):
        given, compared = numpy_views((fit.status, best.status))
        if (is_converged(given) & ~is_converged(compared)).any():
            warn(
                "The test is NaN where the fit with psi free to leave zero failed, as it does for "
                "equal values, or counts on two neighbouring integers."
            )


class _AsymptoticTest(NamedTuple):
    """The test of each group, and what a simulation of its null needs.

    Attributes:
        test: The statistic, with its asymptotic p-value.
        rate: The rate of the null's exponential times the distance between the bounds, which is
            infinite for one bound. It is NaN for a group that has no test.
        lacks_bound: Whether there is no bound, and so no null.
    """

    test: HypothesisTest
    rate: jax.Array
    lacks_bound: jax.Array


@blockwise()
def _asymptotic_test(best: Fit, status: jax.Array) -> _AsymptoticTest:
    """Return the test, given the fit with psi free to leave zero, and the user's fit's status."""

    def of_chunk(best: Fit, status: jax.Array) -> _AsymptoticTest:
        return _asymptotic(standardised(best, best.converged & is_converged(status)))

    return in_chunks(of_chunk, ROWS_PER_CHUNK)(best, status)


@blockwise()
def _adjust(best: Fit, test: HypothesisTest) -> HypothesisTest:
    def of_chunk(best: Fit, test: HypothesisTest) -> HypothesisTest:
        return _adjusted(standardised(*broadcast((best, ~jnp.isnan(test.statistic)))), test)

    return in_chunks(of_chunk, ROWS_PER_CHUNK)(best, test)


@compiled("is_adjusted")
def _test_of_rows(
    best: Fit, rows: GroupedRows, is_adjusted: bool
) -> tuple[HypothesisTest, jax.Array]:
    """Return the test, and where there is none for lack of a bound."""
    fit = standardised(best, rows=rows)
    test, _, lacks_bound = _asymptotic(fit)
    return _adjusted(fit, test) if is_adjusted else test, lacks_bound


def _asymptotic(fit: Standardised) -> _AsymptoticTest:
    lower, upper, alpha = fit.problem.lower, fit.problem.upper, fit.alpha_at_zero_psi()
    rise = gain(fit.at(alpha, jnp.zeros_like(alpha)), fit.at_estimates())
    statistic = jnp.where(fit.psi == 0, 0, 2 * fit.n * jnp.maximum(rise, 0))
    one_sided, two_sided = likelihood_ratio_p_values(statistic)
    test = HypothesisTest(statistic, jnp.where(fit.may_be_convex, two_sided, one_sided))
    rate = jnp.abs(alpha) * (upper - lower)
    if fit.psi_mode != "free":  # with psi >= 0, a bound so far out has no effect
        rate = jnp.where(rate > ONE_SIDED_RATE, jnp.inf, rate)
    lacks_bound = jnp.isinf(lower) & jnp.isinf(upper)
    exists = fit.is_usable & ~lacks_bound
    test = jax.tree.map(lambda x: jnp.where(exists, x, jnp.nan), test)
    return _AsymptoticTest(test, jnp.where(exists, rate, jnp.nan), lacks_bound)


def _adjusted(fit: Standardised, test: HypothesisTest) -> HypothesisTest:
    """Return the test with its p-value from r*."""
    root = -adjusted_root_at_zero(fit)
    one_sided = jnp.where(fit.psi == 0, 1, ndtr(-root))
    p_value = jnp.where(fit.may_be_convex, 2 * ndtr(-jnp.abs(root)), one_sided)
    return HypothesisTest(test.statistic, jnp.where(jnp.isnan(test.statistic), jnp.nan, p_value))


class _NullOfAFit(Simulation):
    """Samples from an exponential or a power law, refitted with psi free to leave zero."""

    def measure(self, samples: Summary, refits: Fit) -> jax.Array:
        return _asymptotic_test(refits, refits.status).test.statistic


@bundle
class _NullsOfCounts(_NullOfAFit):
    """A null for each group of counts. The integers have a scale, so no two groups share one."""

    fit: Fit  # with psi at zero
    observed: jax.Array
    psi_mode: PsiMode = static()

    def cost(self) -> Cost:
        return cost_of_fold(self.fit, _REMEDY)

    def draw(self, chunk: ReplicateChunk) -> Summary:
        return folded_summaries(self.fit, chunk)

    def refit(self, samples: Summary) -> Fit:
        return refit(self.fit, samples, psi_mode=self.psi_mode)


@bundle
class _ContinuousNull(_NullOfAFit):
    """The null of n continuous values, with a `rate` as in `_AsymptoticTest`.

    Shifts and scalings leave the statistic alone. So the exponential starts at 0, and its rate and
    its width are 1 and `rate`, in whichever order makes the width at least 1.
    """

    n: jax.Array
    rate: jax.Array
    psi_mode: PsiMode = static()

    @property
    def _width(self) -> jax.Array:
        return jnp.maximum(self.rate, 1)

    def draw(self, chunk: ReplicateChunk) -> Summary:
        zero, width = jnp.zeros_like(self.rate), self._width
        null = Density(
            origin=zero,
            inverse_scale=zero + 1,
            alpha=jnp.minimum(self.rate, 1),
            psi=zero,
            lower=zero,
            upper=width,
            width=width,
        )

        def draw(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
            below = jax.random.uniform(key, shape, self.rate.dtype)
            return exponential_quantile(null, below, 1 - below)

        return summarize_draws(draw, chunk, self.n)

    def refit(self, samples: Summary) -> Fit:
        return estimate_summary(
            samples, Request(jnp.zeros_like(self.rate), self._width, self.psi_mode, Newton())
        )


@bundle
class _SharedNulls(Simulation):
    """Groups with the same size and rate share one `_ContinuousNull`, as all do with one bound."""

    fit: Fit
    observed: jax.Array
    rate: jax.Array  # NaN for a group that has no test
    psi_mode: PsiMode = static()

    def cost(self) -> Cost:
        largest = largest_of_converged(self.fit.n, self.fit)
        if not can_fetch(self):
            return Cost(largest, 1, DRAWS_PER_PASS, _REMEDY)
        n, rate = fetch(self.fit.n), fetch(self.rate)
        # Each distinct pair of size and rate is simulated once. A NaN rate fails the comparison.
        sizes, _ = np.unique([n[rate >= 0].round(), rate[rate >= 0]], axis=1)
        num_samples = math.ceil(sizes.sum() / max(float(largest), 1))
        # In every chunk each null is compared with all the groups, so its draws must outweigh that.
        least_chunk = _LEAST_DRAWS_PER_GROUP * max(n.size, 1024) / max(float(largest), 1)
        return Cost(largest, num_samples, DRAWS_PER_PASS, _REMEDY, least_chunk)

    def count_smaller(self, chunk: ReplicateChunk) -> jax.Array:
        return _count_in_shared_nulls(self, chunk)


class _Counting(NamedTuple):
    """For each group, whether its null is still to be simulated, and if not, its count."""

    is_pending: jax.Array
    num_smaller: jax.Array


@compiled(batch_axes=lambda nulls, _: mesh_axes(nulls.observed))
def _count_in_shared_nulls(nulls: _SharedNulls, chunk: ReplicateChunk) -> jax.Array:
    """Return how many of the chunk's statistics are below each group's observed one.

    It simulates the first pending group's null, counts for all the groups that share it, and
    repeats.
    """

    @jax.custom_batching.custom_vmap
    def count(groups: tuple[jax.Array, ...], chunk: ReplicateChunk) -> jax.Array:
        threshold, n, rate = groups
        if n.size == 0:  # the loop's body would have no group to index
            return jnp.zeros_like(n, jnp.int32)

        def count_next(state: _Counting) -> _Counting:
            first = jnp.argmax(state.is_pending.ravel())
            null = _ContinuousNull(n.ravel()[first], rate.ravel()[first], nulls.psi_mode)
            simulated = null.run(chunk)
            is_counted = chunk.is_wanted & ~jnp.isnan(simulated)
            in_order = jnp.sort(jnp.where(is_counted, simulated, jnp.inf))
            smaller = jnp.searchsorted(in_order, threshold).astype(jnp.int32)
            shares_null = (n == null.n) & (rate == null.rate)
            num_smaller = jnp.where(shares_null, smaller, state.num_smaller)
            return _Counting(state.is_pending & ~shares_null, num_smaller)

        start = _Counting((n > 0) & (rate >= 0), jnp.zeros_like(n, jnp.int32))
        return while_loop(lambda state: state.is_pending.any(), count_next, start).num_smaller

    @count.def_vmap
    def _(size: int, batched: Any, groups: Any, chunk: ReplicateChunk) -> tuple[jax.Array, bool]:
        all_groups, all_chunks = broadcast_unbatched(size, tuple(batched), (groups, chunk))
        _, is_chunk_batched = batched
        if any(jax.tree.leaves(is_chunk_batched)):
            return jax.lax.map(lambda lane: count(*lane), (all_groups, all_chunks)), True
        # With one key for all lanes of the vmap, groups in different lanes can share a null too.
        return count(all_groups, chunk), True

    return count((tie_threshold(nulls.observed), sizes_to_draw(nulls.fit), nulls.rate), chunk)
