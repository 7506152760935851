"""Requests that are too large are refused before anything is allocated or compiled."""

import jax
import numpy as np
import pytest

import jaxtrunc as jt
from jaxtrunc._simulation.fit_power_law import _SharedNulls
from jaxtrunc._simulation.replicates import Simulation
from support.compilations import refused_at_once

KEY = jax.random.key(0)
X = np.arange(1.0, 10)
IDS = np.zeros(9, int)


@pytest.mark.parametrize("call", [jt.fit_normal, jt.fit_lognormal, jt.summarize])
@pytest.mark.parametrize("ids", [IDS, np.arange(9) % 2], ids=["sorted", "shuffled"])
@pytest.mark.parametrize("num_groups", [10**10, np.int64(10**8 + 10), 10**30])
def test_too_many_groups(call, ids, num_groups):
    with refused_at_once(r"limit is 100,000,000\. Number the groups"):
        call(X, groups=ids, num_groups=num_groups)


def test_too_many_groups_in_a_batch_or_under_jit():
    with refused_at_once("at least 999,991,000 groups empty"):
        jt.fit_normal(np.tile(X, (1000, 1)), groups=IDS, num_groups=10**6)
    with refused_at_once("limit is 1,000,000,000"):
        jax.jit(lambda x, ids: jt.fit_normal(x, groups=ids, num_groups=10**10))(X, IDS)
    with refused_at_once("limit is 100,000,000"):
        jt.fit_normal(np.ones((0, 9)), groups=IDS, num_groups=10**12)


@pytest.mark.parametrize(("largest", "is_allowed"), [(10**7, True), (10**9, False)])
def test_a_huge_id_is_told_of_num_groups_only_if_that_would_work(largest, is_allowed):
    with refused_at_once("nearly all empty") as error:
        jt.fit_normal(X, groups=IDS + largest)
    assert ("num_groups" in str(error.value)) == is_allowed


def one_fit(dtype=float):
    return jt.fit_normal(X.astype(dtype), 0)


def failed_fits():
    with pytest.warns(jt.FitWarning, match="CONSTANT"):
        return jt.fit_normal(np.ones((20, 9)), 0)


@pytest.mark.parametrize(
    ("make", "count"),
    [
        (one_fit, 10**9),
        (lambda: one_fit(np.float32), 10**9),
        (failed_fits, 10**12),
        (failed_fits, 10**8),
        (lambda: jt.scan_lower(X, min_tail=3), 10**9),
        (lambda: jt.fit_model(X, 0), np.int32(10**9)),
    ],
)
def test_a_bootstrap_whose_result_is_too_large(make, count):
    fit = make()
    for data in (None, X):
        with refused_at_once(r"num_resamples=.* GB, and the limit is 64 GB"):
            jt.bootstrap(fit, data, key=KEY, num_resamples=count)


def test_too_many_replicates_under_jit():
    fit = one_fit()
    with refused_at_once("limit is 64 GB"):
        jax.jit(lambda fit: jt.bootstrap(fit, key=KEY, num_resamples=10**9))(fit)


@pytest.mark.parametrize("make", [one_fit, failed_fits])
def test_too_many_simulations(make):
    fit, options = make(), {"key": KEY, "num_simulations": 10**12}
    with refused_at_once("limit is 1,000,000,000"):
        jt.goodness_of_fit(fit, X, **options)
    with refused_at_once("limit is 1,000,000,000"):
        jt.power_law_test(fit, **options)


def test_too_many_refits_of_groups_that_draw_nothing():
    with pytest.raises(ValueError, match=r"2e\+10 fits"):
        jt.goodness_of_fit(failed_fits(), X, weights=1, key=KEY, num_simulations=10**9)


def table(total, dtype):
    shares = np.array([1, 3, 7, 12, 14, 12, 7, 3, 1]) / 60
    return X.astype(dtype), np.round(total * shares)


@pytest.mark.parametrize(("dtype", "total"), [(np.float32, 3e14), (np.float64, 1e30)])
def test_a_total_weight_beyond_the_dtype(dtype, total):
    x, weights = table(total, dtype)
    fit = jt.fit_normal(x, weights=weights)
    with refused_at_once(f"the limit in {np.dtype(dtype)}, so rounding"):
        jt.bootstrap(fit, x, weights=weights, key=KEY)


@pytest.mark.slow
def test_every_simulation_refuses_such_a_total():
    x, weights = table(3e14, np.float32)
    counts = jt.fit_lognormal(x, weights=weights, discrete=True)
    model, scan = (
        jt.fit_model(x, weights=weights),
        jt.scan_lower(x, weights=weights, discrete=False),
    )
    for call in (
        lambda: jt.bootstrap(counts, key=KEY),
        lambda: jt.goodness_of_fit(counts, x, weights=weights, key=KEY),
        lambda: jt.power_law_test(counts, key=KEY),
        lambda: jt.bootstrap(model, x, key=KEY),
        lambda: jt.bootstrap(scan, key=KEY),
    ):
        with pytest.raises(ValueError, match="Use float64"):
            call()


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "limit"), [(np.float32, 1e10), (np.float64, 1e18)])
def test_resamples_have_their_spread_up_to_the_limit_and_under_jit_a_status_beyond(dtype, limit):
    x, weights = table(np.array([[0.99 * limit], [1.01 * limit]]), dtype)

    @jax.jit
    def resample(weights):
        fit = jt.fit_normal(x, weights=weights)
        return jt.bootstrap(fit, x, weights=weights, key=KEY, num_resamples=4000)

    replicates = jax.device_get(resample(weights))
    assert (replicates.status.T == [[jt.Status.CONVERGED, jt.Status.TOO_MANY_DRAWS]]).all()
    error = np.sqrt(np.cov(X, aweights=weights[0], bias=True) / weights[0].sum())
    assert np.std(replicates.mu[0].astype(float) - 5) == pytest.approx(error, rel=0.04, abs=0)


def test_a_total_that_would_wrap_the_statistics_counter():
    with jax.enable_x64(False):
        x, weights = table(5e9, np.float32)
        with pytest.raises(ValueError, match=r"over 4e\+09, the limit in float32"):
            jt.goodness_of_fit(jt.fit_normal(x, weights=weights), x, weights=weights, key=KEY)


def test_a_sample_too_long_to_count_is_not_told_to_lower_its_replicates():
    with pytest.raises(ValueError, match="too many values to draw one by one"):
        jt.bootstrap(jt.fit_normal(X, 0, weights=3e8), key=KEY, num_resamples=2)


class Stopped(Exception):
    pass


@pytest.mark.parametrize("is_resampled", [False, True])
def test_a_chunk_of_a_long_simulation_is_short_enough_to_interrupt(monkeypatch, is_resampled):
    """Python can only stop between chunks."""

    def stop(simulation, chunk):
        raise Stopped(chunk.size)

    x = np.resize(X, 90_000)
    monkeypatch.setattr(Simulation, "run", stop)
    with pytest.raises(Stopped) as stopped:
        jt.bootstrap(jt.fit_normal(x, 0), x if is_resampled else None, key=KEY, num_resamples=10**5)
    assert 1e7 < stopped.value.args[0] * x.size < 4e7


def test_a_power_law_test_of_many_long_samples_has_short_chunks_too(monkeypatch):
    def stop(simulation, chunk):
        raise Stopped(chunk.size)

    summary = jt.Summary.from_moments(5000, np.linspace(0.3, 0.4, 400), 0.04)
    monkeypatch.setattr(_SharedNulls, "count_smaller", stop)
    with pytest.raises(Stopped) as stopped:
        jt.power_law_test(jt.fit_summary(summary, 0, 1), key=KEY)
    assert 1e7 < stopped.value.args[0] * 5000 * 400 < 4e7


@pytest.mark.parametrize("shape", [(0,), pytest.param((3, 0), marks=pytest.mark.slow)])
def test_the_power_law_test_of_an_empty_batch_is_empty(shape):
    test = jt.power_law_test(jt.fit_normal(np.ones((*shape, 9)), 0), key=KEY)
    assert test.p_value.shape == test.statistic.shape == shape
