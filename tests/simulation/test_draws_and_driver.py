"""The draws behind the tests and bootstraps, and the driver that runs them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from jaxtrunc._runtime import blocks
from jaxtrunc._simulation.order_statistics import sorted_draws
from jaxtrunc._simulation.replicates import ReplicateChunk
from jaxtrunc._simulation.samples import Sampler, random_indices
from support.reference import INF, approx, draw

KEY = jax.random.key(0)


@pytest.mark.parametrize("n", [1, 3, 100, 65_537, 2**30 - 7])
def test_an_index_is_the_upper_half_of_a_product(n):
    bits = np.asarray(jax.random.bits(KEY, (5000,), jnp.uint32)).astype(np.uint64)
    np.testing.assert_array_equal(
        random_indices(KEY, (5000,), jnp.array(n)), (bits * np.uint64(n)) >> 32
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_sorted_draws_are_order_statistics(dtype):
    x = np.tile([0.1, 0.9, -0.2, 0.4, 1.3, 0.0, -0.6, 0.5, 0.3], (2, 1)).astype(dtype)
    fit = jt.fit_normal(x, -1, 2, where=np.arange(9) < np.array([[9], [4]]))
    chunk = ReplicateChunk(KEY, np.int32(0), np.int32(4000), 4000)
    z = np.asarray(jax.jit(sorted_draws, static_argnums=3)(fit, Sampler.of(fit), chunk, 10), float)
    for group, n in enumerate((9, 4)):
        own = jax.tree.map(float, fit[group])
        y = x[group, :n].mean() + x[group, :n].std() * z[:, group, :n]
        u = stats.truncnorm.cdf(y, *((np.array([-1, 2]) - own.mu) / own.sigma), own.mu, own.sigma)
        for rank in range(n):
            assert stats.kstest(u[:, rank], stats.beta(rank + 1, n - rank).cdf).pvalue > 1e-3


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("psi", "statistic", "size"), [("zero", "ks", 3000), ("zero", "ad", 3000), ("free", "ks", 300)]
)
@pytest.mark.slow
def test_p_values_are_uniform_for_uneven_lognormal_groups(dtype, psi, statistic, size):
    rng = np.random.default_rng(1)
    y = stats.truncexpon.rvs(3, size=(size, 40), random_state=rng)
    x, used = np.exp(y).astype(dtype), np.arange(40) < rng.integers(15, 41, (size, 1))
    fits = jt.fit_lognormal(x, 1, 20.0856, where=used, psi=psi)
    test = jt.goodness_of_fit(fits, x, where=used, key=KEY, statistic=statistic, num_simulations=99)
    for level in (0.05, 0.25, 0.5, 0.9):
        error = np.sqrt(level * (1 - level) / size)
        assert np.mean(test.p_value <= level + 1e-6) == approx(level, abs=3.5 * error)


@pytest.mark.parametrize("statistic", ["ks", "ad"])
def test_p_values_match_a_plain_parametric_bootstrap(statistic):
    x = np.random.default_rng(0).standard_t(5, (4, 30))
    found = jt.goodness_of_fit(
        jt.fit_normal(x), x, key=KEY, statistic=statistic, num_simulations=3999
    )
    samples = np.sort(np.vstack([x, np.random.default_rng(1).normal(size=(20_000, 30))]))
    u, rank = stats.norm.cdf(stats.zscore(samples, 1)), np.arange(30)[None]
    if statistic == "ks":
        values = np.maximum(u - rank / 30, (rank + 1) / 30 - u).max(1)
    else:
        values = -30 - np.mean((2 * rank + 1) * np.log(u * (1 - u[:, ::-1])), 1)
    np.testing.assert_allclose(found.statistic, values[:4], 1e-9)
    np.testing.assert_allclose(found.p_value, (values[4:] >= values[:4, None]).mean(1), 0, 0.03)


@pytest.mark.slow
def test_a_result_does_not_depend_on_threads_or_jit(monkeypatch):
    x = draw(2, 0, INF, (40, 300))
    fits = jt.fit_normal(x, 0)

    def simulate(fits, x):
        test = jt.goodness_of_fit(fits, x, key=KEY, num_simulations=199)
        return test.p_value, jt.bootstrap(fits, x, key=KEY, num_resamples=199).psi

    shared, traced = simulate(fits, x), jax.jit(simulate)(fits, x)
    with_constants = jax.jit(lambda: simulate(fits, x))()
    monkeypatch.setattr(blocks, "_MOST_THREADS", 1)
    for other in (simulate(fits, x), traced, with_constants):
        np.testing.assert_allclose(other[0], shared[0], 1e-12)
        np.testing.assert_allclose(other[1], shared[1], 0, 1e-9)


@pytest.mark.parametrize("length", [30, 1300])
@pytest.mark.slow
@pytest.mark.float32
def test_resamples_take_each_value_in_use_equally_often(length):
    x = np.tile(np.arange(float(length)), (2, 1))
    used = np.stack([x[0] >= 0, x[0] % 3 == 1])
    fits = jt.fit_normal(np.where(used, x, np.nan), where=used)
    summary = jt.bootstrap(fits, np.where(used, x, np.nan), where=used, key=KEY).summary
    for group, values in enumerate(x[i][used[i]] for i in range(2)):
        error, means = values.std() / values.size**0.5, np.asarray(summary.mean[group])
        assert (summary.n[group] == values.size).all()
        # The values pass through z and back, which rounds them on the scale of their range.
        assert (summary.minimum[group].min(), summary.maximum[group].max()) == approx(
            values[[0, -1]], abs=float(np.finfo(summary.n.dtype).eps) * length
        )
        assert stats.kstest(means, stats.norm(values.mean(), error).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_a_single_value_with_psi_zero_can_be_simulated():
    fit = jt.fit_summary(jt.Summary.from_moments(1, 2.0, 0.0), 0, psi="zero")
    means = 1 / np.asarray(jt.bootstrap(fit, key=KEY).check().alpha)
    assert stats.kstest(means, stats.expon(scale=2).cdf).pvalue > 1e-3


def test_a_procedure_names_the_kinds_of_fit_that_it_takes():
    with pytest.raises(TypeError, match=r"Expected a Fit.*or a LowerScan; got list"):
        jt.goodness_of_fit([1], [1], key=KEY)
    with pytest.raises(TypeError, match=r"Expected a Fit.*or a ModelFit; got float"):
        jt.power_law_test(1.0)


def test_a_power_law_test_that_has_no_alternative_says_so():
    with pytest.warns(jt.FitWarning, match="The test is NaN.*equal values"):
        test = jt.power_law_test(jt.fit_normal([[3.0, 3, 3], [2, 3, 4]], lower=1, psi="zero"))
    np.testing.assert_array_equal(np.isnan(test.p_value), [True, False])
