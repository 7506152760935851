"""`homogeneity_test`: the likelihood ratio of groups, its chi-square limit, and its simulation."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf, erfinv, gammaincc, ndtr

from jaxtrunc._base import (
    Status,
    bundle,
    check_option,
    is_converged,
    is_traced,
    plural,
    select,
    static,
    status_counts,
    warn,
)
from jaxtrunc._data import GroupedRows, Sample, Summary, summarize_sample
from jaxtrunc._fit import Fit, Outcome, Request, RowFit, refit, standardised
from jaxtrunc._numerics import open_uniform
from jaxtrunc._pooling import Comparison, Null, check_batch, compare, total, with_its_groups
from jaxtrunc._runtime import (
    allows_nan,
    compiled,
    fetch,
    fine_standard_length,
    fori_loop,
    fused,
    in_enabled_precision,
    is_on_host,
    no_gradient,
    numpy_views,
    without_compiling,
)
from jaxtrunc._simulation.fit_bootstrap import drawn_from, in_data_units
from jaxtrunc._simulation.refusals import check_replicates, refuse_to_simulate, with_drawable_size
from jaxtrunc._simulation.replicates import (
    Cost,
    HypothesisTest,
    ReplicateChunk,
    Simulation,
    simulated_test,
)
from jaxtrunc._solver import Newton

_NAME = "homogeneity_test"


@allows_nan
def homogeneity_test(
    fits: Fit,
    how: Null = "complete",
    key: jax.Array | None = None,
    num_simulations: int = 999,
    *,
    progress: bool = False,
) -> HypothesisTest:
    """Test whether the groups along the last axis of a batch have the same parameters.

    The statistic is twice the gain in log-likelihood of separate fits over pooled ones. For two
    groups this is the two-sample test. Each group keeps its own bounds. A group whose likelihood
    has neither a maximum nor a known limit, as for a single continuous value, is left out with a
    `FitWarning`, and so is one with bad input.

    Args:
        fits: A batch of fits, as for `pool`.
        how: The null: one alpha and psi for all with "complete", or one psi with "sigma".
        key: A JAX random key, to simulate the null. Without one the p-value is from chi-square,
            which needs large groups, and the larger the more of them there are. Outside jit it
            warns where that does not hold. With a key it warns only of "sigma" for small groups of
            counts. A fit of `Intervals`, or with `PerValue` bounds, takes no key.
        num_simulations: How many times to simulate all the groups, if there is a key. The smallest
            possible p-value is then 1 / (num_simulations + 1).
        progress: Whether to show a progress bar, outside jit. It needs the `progress` extra.

    Returns:
        A `HypothesisTest` with the shape of the batch, less its last axis. A small p-value says
        that the groups differ.

    Examples:
        >>> fits = jt.fit_normal([[2, 3, 5, 4], [6, 8, 9, 7]], lower=0)
        >>> test = jt.homogeneity_test(fits, key=jax.random.key(0))
        >>> print(f"{test.statistic:.2f} {test.p_value < 0.05}")
        11.34 True
    """
    check_batch(fits, _NAME)
    check_option("how", how, Null)
    if fits.shape[-1] < 2:
        raise ValueError(f"{_NAME} needs two groups or more on the last axis; got {fits.shape}.")
    if how == "sigma" and Request.of(fits).psi_mode == "zero":
        raise ValueError("Fits with psi='zero' all have the same psi. Use how='complete'.")
    if key is not None:
        check_replicates("num_simulations", num_simulations)
        if isinstance(fits, RowFit):
            refuse_to_simulate(f"{_NAME} with key=", "Leave out key=.")
    fits = in_enabled_precision(fits)
    if Request.of(fits).solver != Newton():
        again = refit(fits, solver=Newton())
        # A summary does not show every fault of the input, such as a fraction among counts.
        fits = dataclasses.replace(
            again, status=without_compiling(_first_fault, fits.status, again.status)
        )

    def observe(fits: Fit, rows: GroupedRows | None) -> _Observed:
        return _observe(*no_gradient((fits, rows)), how, key is not None)

    observed = with_its_groups(observe, fits, _NAME)
    if not is_traced(observed):
        _report(fits, observed, is_simulated=key is not None)
    if key is None:
        return observed.test
    return simulated_test(_null_of(observed, how), key, num_simulations, progress)


def _first_fault(status: Any, later: Any) -> jax.Array:
    return status.__array_namespace__().where(status == int(Status.NOT_WHOLE), status, later)


class _Observed(NamedTuple):
    """What the data themselves give.

    Attributes:
        test: The statistic of each pool, with its p-value from chi-square.
        distortion: About ten times the error in the size at level 0.05, by chi-square or simulated.
        is_left_out: Whether each group is, although it has values or a fault.
        null: Fits that have the null's parameters, if those are to be drawn from.
    """

    test: HypothesisTest
    distortion: jax.Array
    is_left_out: jax.Array
    null: Fit | None


@compiled("how", "is_simulated")
def _observe(fits: Fit, rows: GroupedRows | None, how: Null, is_simulated: bool) -> _Observed:
    comparison = compare(fits, rows, how)
    test = HypothesisTest(
        comparison.statistic, _chi_square_tail(comparison.statistic, comparison.degrees_of_freedom)
    )
    is_empty = (fits.n == 0) & (fits.status == int(Status.TOO_FEW))
    is_left_out = ~(comparison.takes_part | is_empty)
    if not is_simulated:
        return _Observed(test, _distortion_of_chi_square(comparison), is_left_out, None)
    distortion = jnp.zeros_like(test.statistic)
    if how == "sigma" and fits.discrete:
        distortion = _distortion_of_drawn_counts(comparison)
    return _Observed(test, distortion, is_left_out, comparison.null_to_draw(fits))


def _report(fits: Fit, observed: _Observed, is_simulated: bool) -> None:
    """Warn of groups that were left out, of a test that is NaN, and of a poor approximation."""
    statistic, distortion = map(fetch, (observed.test.statistic, observed.distortion))
    if (is_left_out := fetch(observed.is_left_out)).any():
        warn(
            f"{_NAME} leaves out {plural(is_left_out.sum(), 'group')} with bad input, or with no "
            f"fit of their own to compare: {status_counts(fetch(fits.status)[is_left_out])}."
        )
    if np.isnan(statistic).any():
        warn(
            f"{_NAME} is NaN where fewer than two groups can be compared, or where they have no "
            "maximum even together. For the latter, jt.pool(fits, how) says why."
        )
    is_distorted = (~np.isnan(statistic) & ~(distortion <= _MOST_DISTORTION)).any()
    if is_distorted and is_simulated:
        warn(
            "The simulated p-value may be too small, since each group of counts is drawn from its "
            "own alpha, and the groups are too small for their number to show those well. Leave "
            "out the groups with the smallest n, or use how='complete'."
        )
    elif is_distorted:
        remedy = "Pass key=jax.random.key(0), to simulate the null."
        if isinstance(fits, RowFit):
            remedy = (
                "A fit of Intervals or with PerValue bounds cannot be simulated. If all groups get "
                "their bounds and censoring alike, compare the statistic with those that "
                "shuffled ids give."
            )
        warn(
            "The p-value from chi-square is not reliable here, since the groups are too small for "
            f"their number, or psi is too near zero. {remedy}"
        )


# ---- Chi-square, and where it holds --------------------------------------------------------------

# Up to this distortion, a test at level 0.05 rejects about 4% to 6% of true nulls, in the
# simulation of bench/together.py.
_MOST_DISTORTION = 0.08
# From this many degrees of freedom on, the incomplete gamma function has too few digits in float32.
_MOST_FREEDOM_IN_FLOAT32 = 2000


def _chi_square_tail(statistic: jax.Array, freedom: jax.Array) -> jax.Array:
    tail = gammaincc(freedom / 2, statistic / 2)
    if statistic.dtype == np.float64:
        return tail
    variance = 2 / (9 * freedom)  # of the cube root, which Wilson and Hilferty take to be normal
    by_cube_root = ndtr((1 - variance - jnp.cbrt(statistic / freedom)) / jnp.sqrt(variance))
    return jnp.where(freedom < _MOST_FREEDOM_IN_FLOAT32, tail, by_cube_root)


def _distortion_of_chi_square(comparison: Comparison) -> jax.Array:
    """Return about ten times the error in the size of a test by chi-square, at level 0.05.

    Small groups raise the statistic's mean, each by Bartlett's 11 / (6 n) for a normal, or by
    1 / (6 n) for an exponential. The boundary lowers it, by the part of a normal estimate of psi
    that would be below zero. A relative change b in the statistic changes the size by
    b * x * density(x) at chi-square's 95% point x, or about b * (sqrt(freedom / 2) + 0.5) / 10.
    """
    is_compared, freedom = comparison.is_compared, comparison.degrees_of_freedom
    size, errors_above_zero = comparison.effective_sizes()
    inflation = (total(1 / size, is_compared) - 1 / total(size, is_compared)) * (11 / 6)
    a = jnp.minimum(errors_above_zero, 10)
    below_zero = ndtr(-a) * (1 + a**2) - a * jnp.exp(-(a**2) / 2) / math.sqrt(2 * math.pi)
    deflation = total(below_zero, is_compared)
    if comparison.groups.psi_mode == "zero":
        inflation, deflation = inflation / 11, jnp.zeros_like(deflation)
    return jnp.maximum(inflation, deflation) / freedom * (jnp.sqrt(freedom / 2) + 0.5)


# ---- The simulation ------------------------------------------------------------------------------
# Under "sigma" each group has an alpha of its own, of which a small group has only a poor estimate.
# The statistic's distribution depends a little on each alpha, and over thousands of groups those
# errors add up to more than its spread. Given the group's mean it does not depend on alpha at all.

# Continuous groups of up to this many values are drawn given their means.
_LARGEST_CONDITIONED = 32


def _distortion_of_drawn_counts(comparison: Comparison) -> jax.Array:
    """Return about ten times the error in the size of a simulated test of counts under "sigma".

    Few other samples of counts have the same mean of log x, so they are drawn from their own
    alphas. That lowers the statistic by about 1 / (3 n**2) for each group. Counts that mostly take
    one value are worth less than their n. Both forms were fitted to simulated sizes.
    """
    groups = comparison.groups
    typical_mass = jnp.exp(comparison.under_null.log_likelihood - groups.units.log_jacobian)
    size = jnp.maximum(groups.n * (1 - typical_mass) ** 3, 1)
    shift = total(1 / (3 * size**2), comparison.is_compared)
    return shift / jnp.sqrt(2 * comparison.degrees_of_freedom)


@bundle
class _Pools(Outcome):
    """To the driver each pool is one group, which is simulated if this status is CONVERGED."""

    status: jax.Array


@bundle
class _PooledNull(Simulation):
    """All the groups of each pool are drawn from the null, fitted, and compared again.

    Attributes:
        fit: The pools.
        observed: Their statistics.
        free: The draws of the groups from the null's distribution.
        small: The fits of those that are drawn given their means instead, or None if none is.
        width: At least the size of the largest of those.
        how: The null.
    """

    fit: _Pools
    observed: jax.Array
    free: Simulation
    small: Fit | None
    width: int = static()
    how: Null = static()

    def cost(self) -> Cost:
        cost = self.free.cost()
        return cost._replace(remedy="Lower num_simulations, or leave out key= for large groups.")

    def draw(self, chunk: ReplicateChunk) -> Summary:
        drawn = self.free.draw(chunk)
        if self.small is None:
            return drawn
        return _with_small_groups(drawn, self.small, chunk, self.width)

    def refit(self, samples: Summary) -> Fit:
        return self.free.refit(samples)

    def measure(self, samples: Summary, refits: Fit) -> jax.Array:
        return _statistic(refits, self.how)


def _null_of(observed: _Observed, how: Null) -> _PooledNull:
    """Return the simulation. Its groups are padded under jit too, so that a key draws the same."""
    null: Any = numpy_views(observed.null)
    *others, size = null.shape
    widths = [(0, 0)] * len(others) + [(0, fine_standard_length(size) - size)]
    module = null.status.__array_namespace__()
    status = module.pad(null.status, widths, constant_values=int(Status.TOO_FEW))
    null = jax.tree.map(lambda leaf: module.pad(leaf, widths, "edge"), null)
    null = with_drawable_size(dataclasses.replace(null, status=status))
    # Under jit a refusal is the status of a group, and must fail its whole pool.
    is_refused = (is_converged(status) & ~is_converged(numpy_views(null.status))).any(-1)
    pools = _Pools(module.where(is_refused, int(Status.BAD_WEIGHTS), 0).astype(np.int32))

    small, width = None, 0
    if how == "sigma" and not null.discrete:
        n, status = numpy_views((null.n, null.status))
        is_small = is_converged(status) & (n < _LARGEST_CONDITIONED + 0.5)
        small, null = (
            dataclasses.replace(null, status=module.where(holds, status, int(Status.TOO_FEW)))
            for holds in (is_small, ~is_small)
        )
        width = _LARGEST_CONDITIONED
        if is_on_host(n):  # Fewer places give the same draws.
            width = 2 ** (round(n.max(initial=4, where=is_small)) - 1).bit_length()
            small = small if is_small.any() else None
    return _PooledNull(pools, observed.test.statistic, drawn_from(null), small, width, how)


@compiled("how")
def _statistic(refits: Fit, how: Null) -> jax.Array:
    return compare(refits, None, how).statistic


@compiled("width")
def _with_small_groups(others: Summary, fit: Fit, chunk: ReplicateChunk, width: int) -> Summary:
    """Return the summaries, with those of the fit's converged groups drawn given their means.

    The density is then proportional to exp(-psi * sum of z**2), where the z add up to zero. This is
    a Gibbs sampler that starts with every z at zero. A sweep pairs the values off by a perfect
    shuffle, and draws half the difference of each pair, which is a truncated normal.
    """
    in_z, shape = standardised(fit), (chunk.size, *fit.shape)
    # About the group's own mean, float32 has digits enough.
    lower, upper, psi, n = (
        x.astype(np.float32)[None, None]
        for x in (in_z.problem.lower, in_z.problem.upper, in_z.psi, in_z.n)
    )
    n, steepness = jnp.round(n).astype(np.int32), jnp.sqrt(2 * psi)
    pairs = np.arange(width // 2, dtype=np.int32).reshape(-1, *(1,) * len(shape))
    partners, is_paired = pairs + (n + 1) // 2, pairs < n // 2

    def sweep(number: jax.Array, z: jax.Array) -> jax.Array:
        # The draws of the other groups fold in the numbers from zero upwards.
        key = jax.random.fold_in(chunk.key, 2**31 - 1 - number)

        def uniform(pair: Any) -> jax.Array:
            return open_uniform(
                jax.random.fold_in(key, pair), shape, np.float32, range(1, len(shape))
            )

        signed = 2 * jax.vmap(uniform)(pairs.ravel()) - 1
        first = z[: width // 2]
        # A CPU vectorises the work after this look-up only apart from it.
        signed, second = fused((signed, jnp.take_along_axis(z, partners, 0, mode="clip")))
        middle = (first + second) / 2
        room = jnp.maximum(jnp.minimum(middle - lower, upper - middle), 0)
        half = erfinv(signed * erf(steepness * room)) / steepness
        half = jnp.where(steepness * room > 1e-4, jnp.clip(half, -room, room), signed * room)
        # With an odd number of values, one sits out and becomes the last.
        moved = fused((jnp.where(is_paired, middle + half, first), middle - half))
        return jnp.stack(moved, 1).reshape(z.shape)

    # A sweep leaves at most 2/3 of the start's deficit of variance. What is left must be small
    # beside the error of the mean over all the groups.
    num_sweeps = 12 + math.ceil(math.log(fit.shape[-1]) / 2 / math.log(3 / 2))
    z = fori_loop(
        np.int32(0), np.int32(num_sweeps), sweep, jnp.zeros_like(psi, shape=(width, *shape))
    )
    is_used = np.arange(width, dtype=np.int32).reshape(-1, *(1,) * len(shape)) < n
    z, is_used = (jnp.moveaxis(x, 0, -1) for x in (z.astype(fit.n.dtype), is_used))
    drawn = in_data_units(fit, summarize_sample(Sample(z, where=is_used), "normal"))
    return select(fit.converged[None], drawn, others)
