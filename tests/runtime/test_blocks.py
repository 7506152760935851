"""Host arrays of any size and layout go through their programs in blocks."""

import _thread
import signal
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from jaxtrunc._runtime.blocks import share_among_threads
from support.reference import INF, draw, moment_residuals

# Three blocks for the summaries and two for the solver, the last of each part full.
X = draw(0, -0.5, 2.5, (18_000, 100))
LONG = X.ravel()[:1_600_001]


def at_offset(array, num_bytes):
    """A copy that starts this far past an aligned address."""
    buffer = np.empty(array.nbytes + 128, np.uint8)
    copy = np.ndarray(array.shape, array.dtype, buffer, -buffer.ctypes.data % 64 + num_bytes)
    copy[...] = array
    return copy


def assert_summarises(summary, x, rtol=1e-12):
    x = np.asarray(x, float)
    np.testing.assert_array_equal(summary.n, np.full(x.shape[:-1], x.shape[-1]))
    np.testing.assert_allclose(summary.mean, x.mean(-1), rtol)
    np.testing.assert_allclose(summary.variance, x.var(-1), rtol)
    np.testing.assert_array_equal(summary.minimum, x.min(-1).astype(summary.n.dtype))
    np.testing.assert_array_equal(summary.maximum, x.max(-1).astype(summary.n.dtype))


LAYOUTS = {
    **{f"offset {k}": lambda k=k: at_offset(X, k) for k in (0, 3, 8, 16, 56)},
    "Fortran": lambda: np.asfortranarray(X),
    "reversed": lambda: X[::-1, ::-1],
    "two axes": lambda: X.reshape(180, 100, 100),
    "two axes, swapped": lambda: X.reshape(180, 100, 100).swapaxes(0, 1),
    "broadcast": lambda: np.broadcast_to(X[0], X.shape),
    "integers": lambda: (X * 1000).astype(np.int16),
    "JAX": lambda: jnp.array(X),
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_every_layout_gives_each_group_its_own_summary(layout):
    x = layout()
    assert_summarises(jt.summarize(x), x)


@pytest.mark.parametrize("dtype", [np.float64, np.int64])
def test_blocks_are_converted_to_float32_without_wrapping(dtype):
    x = ((X + 1) * 2**40).astype(dtype)
    with jax.enable_x64(False):
        summary = jt.summarize(x)
        assert summary.n.dtype == np.float32
        assert_summarises(summary, x, 1e-5)


def test_faults_and_bounds_stay_with_their_groups():
    x, lower = X + 1, np.linspace(0, 0.5, len(X))
    x[0, 0], x[7864, 99], x[12_543], x[12_544, 5], x[-1, 3] = np.nan, np.inf, 2, 0.01, -1
    x[9000] += 1e6 * (np.arange(100) > 0)  # so far from its first value that it takes two passes
    with pytest.warns(jt.FitWarning, match="5 of 18,000"):
        fit = jax.device_get(jt.fit_lognormal(x, lower))
    failed = {i: jt.Status(fit.status[i]).name for i in np.flatnonzero(~fit.converged)}
    assert failed == {
        0: "NON_FINITE",
        7864: "NON_FINITE",
        12_543: "CONSTANT",
        12_544: "OUT_OF_BOUNDS",
        17_999: "NON_POSITIVE",
    }
    assert (fit.summary.minimum[0], fit.summary.maximum[0]) == (min(x[0, 1:]), max(x[0, 1:]))
    for i in (1, 7863, 7865, 9000, 12_545, 17_998):
        residuals = moment_residuals(np.log(x[i]), np.log(lower[i]), INF, fit.alpha[i], fit.psi[i])
        np.testing.assert_allclose(residuals, 0, atol=1e-8)


def test_shared_weights_and_a_mask_for_each_value():
    weights, where = np.linspace(0, 2, 100), X < 2
    summary = jt.summarize(X, weights=weights, where=where)
    np.testing.assert_allclose(summary.mean, np.average(X, -1, weights * where), 1e-12)
    np.testing.assert_array_equal(summary.maximum, np.where(where, X, -1)[:, 1:].max(-1))


@pytest.mark.parametrize("groups", [None, np.zeros(1000, int)], ids=["dense", "ragged"])
@pytest.mark.parametrize(("scale", "weight"), [(1e-9, 1e-30), (1e10, 1e27)])
def test_weights_and_data_may_both_be_far_from_one(scale, weight, groups):
    x = np.float32((LONG[:1000] + 1) * scale)
    fit = jt.fit_normal(x, weights=np.full(1000, weight), groups=groups)
    np.testing.assert_allclose(fit.mu, x.mean(dtype=float), 1e-3)
    np.testing.assert_allclose(fit.sigma, x.std(dtype=float), 1e-2)


@pytest.mark.parametrize("shape", [(-1,), (2, -1)])
def test_long_samples_go_in_pieces(shape):
    x = (LONG[1:] + 1e4).reshape(shape)
    assert_summarises(jt.summarize(x), x, 1e-11)


def test_a_fault_in_any_piece_is_reported():
    with pytest.raises(jt.FitError, match="CONSTANT"):
        jt.fit_lognormal(np.full(LONG.size, 0.3))
    with pytest.raises(jt.FitError, match=r"NON_FINITE.*at index 1600000"):
        jt.fit_normal(np.append(LONG[1:], np.nan))
    with pytest.raises(jt.FitError, match="BAD_SCALE"):
        jt.fit_normal(np.append(LONG[2:], [1e308, -1e308]))


def test_ragged_groups_reach_across_pieces():
    ids = np.arange(LONG.size) // 70_000 % 11
    summary = jt.summarize(LONG, groups=ids, num_groups=12)
    assert summary.n[11] == 0
    for i in (0, 7, 10):
        assert_summarises(jax.tree.map(lambda x, i=i: x[i], summary), LONG[ids == i])


@pytest.mark.parametrize(
    ("of_mu", "of_x"),
    [((), (150_000,)), ((40, 1), (40, 30)), ((30,), (40, 1)), ((3, 1, 1), (4, 5))],
)
def test_points_pair_with_their_parameters(of_mu, of_x):
    rng = np.random.default_rng(0)
    mu, x = rng.normal(size=of_mu), rng.uniform(0, 3, of_x)
    expected = stats.truncnorm.cdf(x, -mu, INF, mu)
    np.testing.assert_allclose(jt.TruncatedNormal(mu, 1, 0).cdf(x), expected, 1e-9, strict=True)


def test_a_python_number_among_the_parameters_follows_the_batch():
    batch = np.arange(1, 4, dtype=np.float32)
    by_mu, by_sigma = jt.TruncatedNormal(batch, 2.0, 0), jt.TruncatedNormal(0.5, batch, 0)
    for found, expected in [(by_mu.sigma, 2), (by_mu.psi, 0.125), (by_sigma.mu, 0.5)]:
        np.testing.assert_array_equal(found, np.full(3, expected, np.float32), strict=True)


def test_weakly_typed_points_follow_the_distribution():
    dist = jt.TruncatedNormal(*np.float32([0, 1, 0]))
    assert dist.logpdf(jnp.full(3, 1.0)).dtype == np.float32


def test_a_mapped_array_is_never_copied_whole(tmp_path):
    mapped = np.lib.format.open_memmap(tmp_path / "x.npy", "w+", np.float32, (400_000, 100))
    mapped.reshape(25, -1, 100)[:] = X[:16_000]
    x = np.load(tmp_path / "x.npy", mmap_mode="r")[:, ::-1]  # which no block can read in place
    jt.fit_normal(x[:100_000], -0.5, 2.5)
    tracemalloc.start()
    fit = jt.fit_normal(x, -0.5, 2.5)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak - sum(leaf.nbytes for leaf in jax.tree.leaves(fit)) < x.nbytes / 4
    np.testing.assert_allclose(fit.summary.mean[-16_000:], X[:16_000].mean(-1), 1e-5)


def test_threads_with_their_own_data_and_settings_do_not_mix():
    def summarise(k):
        with jax.enable_x64(k % 2 == 0):
            return jax.device_get(jt.fit_normal(X + k, k - 0.5).summary)

    with ThreadPoolExecutor(4) as pool:
        for k, summary in enumerate(pool.map(summarise, range(8))):
            assert summary.n.dtype == (np.float32 if k % 2 else np.float64)
            mean = summary._origin + summary._offset
            np.testing.assert_allclose(mean, X.mean(-1) + k, 1e-5 if k % 2 else 1e-12)


@pytest.mark.parametrize("shape", [(40_000, 500_000), (4 * 10**9,)])
def test_ctrl_c_stops_a_long_call(shape):
    endless, before = np.broadcast_to(1.0, shape), threading.enumerate()
    timer = threading.Timer(1, _thread.interrupt_main)
    # A process that was started in the background would ignore the signal.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            jt.summarize(endless)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, handler)
    timer.join()
    assert threading.enumerate() == before
    assert_summarises(jt.summarize(X), X)


@pytest.mark.parametrize("failing", [0, 1, 77])
def test_an_error_in_any_thread_reaches_the_caller(failing):
    def work(tasks):
        for task in tasks:
            threading.Event().wait(1e-4)  # so that the threads take turns
            if task == failing:
                raise MemoryError

    with pytest.raises(MemoryError):
        share_among_threads(work, list(range(100)))
