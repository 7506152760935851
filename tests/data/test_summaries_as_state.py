"""Summaries that are streamed for long, forgotten, indexed and broadcast."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from support.reference import DTYPE, INF, IS_DOUBLE, draw, finite_difference

pytestmark = [pytest.mark.optimised, pytest.mark.float32]

RTOL = 1e-12 if IS_DOUBLE else 2e-5
X = draw(0, -1, INF, (3, 4, 20)).astype(DTYPE)


@jax.jit
def streamed(total, chunks, weight):
    def step(total, chunk):
        return total.merge(jt.summarize(chunk, weights=weight)), None

    return jax.lax.scan(step, total, chunks)[0]


def above_nine(shape):
    x = np.random.default_rng(0).standard_normal(int(1.25 * np.prod(shape)), np.float32)
    return 10 + x[x > -1][: np.prod(shape)].reshape(shape)


def errors_of_moments(summary, mean, variance, n):
    """The errors of the mean and of the std, in standard errors."""
    found = float(summary._origin) + float(summary._offset), float(summary.variance) ** 0.5
    return abs(np.subtract(found, [mean, variance**0.5])) * np.sqrt([n, 2 * n] / variance)


@pytest.mark.parametrize(
    ("shape", "weight"),
    [((10**6, 1), 1), ((10**6, 1), 0.1), pytest.param((10**6, 32), 1, marks=pytest.mark.slow)],
)
def test_a_long_stream_in_float32_does_not_drift(shape, weight):
    x, weight = above_nine(shape), np.float32(weight)
    total, exact = streamed(jt.summarize(x[0, :0]), x, weight), x.astype(float)
    assert total.n.dtype == np.float32
    np.testing.assert_allclose(total.n, x.size * float(weight), 1e-5)
    assert (errors_of_moments(total, exact.mean(), exact.var(), x.size) < 0.05).all()
    whole = jt.fit_normal(x.ravel(), 9)
    for solver in jt.Newton(), jt.Pueyo():
        fit = jt.fit_summary(total, 9, solver=solver)
        assert abs(fit.sigma - whole.sigma) < 0.2 * whole.stderr.sigma


def test_increments_that_repeat_do_not_drift():
    x = above_nine((500_000, 1))
    x = np.float32(np.c_[np.round(2 * x), np.round(x), x > 10.3, np.arange(x.size) * 1e-3])

    def step(total, values):
        total = total.merge(jt.summarize(values[None], axis=0))
        return total, total

    _, history = jax.lax.scan(step, jt.summarize(x[:0], axis=0), x)
    for n in 25_000, len(x):  # The first is just before the sums are compensated.
        for total, exact in zip(history[n - 1], x[:n].T.astype(float), strict=True):
            assert (errors_of_moments(total, exact.mean(), exact.var(), n) < 0.2).all()


@pytest.mark.parametrize("n", [2**24 - 1000, 2**28])
def test_single_values_still_count_beyond_the_integers_of_float32(n):
    x = above_nine((10**6, 1))
    total = jt.Summary.from_moments(n, np.float32(11), np.float32(4))
    for half in np.split(x, 2):  # A checkpoint keeps what the rounding took.
        total = pickle.loads(pickle.dumps(streamed(total, half, np.float32(1))))
    exact, share = x.astype(float), x.size / (n + x.size)
    shift = exact.mean() - 11
    variance = (1 - share) * 4 + share * exact.var() + share * (1 - share) * shift**2
    np.testing.assert_allclose(total.n, n + x.size, 1.2e-7)
    assert (errors_of_moments(total, 11 + share * shift, variance, n) < 0.05).all()


def test_the_sample_jacobian_is_right_or_unknown_after_a_stream():
    x = above_nine((10**6, 1))
    empty, some = jt.summarize(x[0, :0]), np.arange(10**6) < 20_000
    short = streamed(empty, x[some], np.float32(1))
    expected = stats.skew(x[some, 0].astype(float)), stats.kurtosis(x[some, 0], fisher=False)
    np.testing.assert_allclose([short._skewness, short._kurtosis], expected, 1e-3)
    check = jt.check_jacobian(jt.fit_summary(streamed(empty, x, np.float32(1)), 9))
    assert np.isnan(check.relative_error) and np.isfinite(check.autodiff).all()


def test_forgetting_gives_exponential_weights():
    factor, chunks = DTYPE([0.5, 0.9, 1e-12]), X.swapaxes(0, 1)

    def step(total, chunk):
        return total.scaled(factor).merge(jt.summarize(chunk)), None

    total, _ = jax.lax.scan(step, jt.summarize(chunks[0, :, :0]), chunks)
    weights = np.repeat(factor.astype(float)[:, None] ** np.arange(3, -1, -1), 20, axis=1)
    x = X.reshape(3, 80).astype(float)
    mean = np.average(x, 1, weights)
    expected = weights.sum(1), mean, np.average((x - mean[:, None]) ** 2, 1, weights)
    np.testing.assert_allclose([total.n, total.mean, total.variance], expected, RTOL)


@pytest.mark.slow
@pytest.mark.parametrize("factor", np.float32([0.9999, 0.999999]))
def test_a_long_memory_in_float32_does_not_drift(factor):
    x = above_nine((3 * 10**6, 1))
    x[-400_000:] += 1

    def step(total, value):
        return total.scaled(factor).merge(jt.summarize(value)), None

    total, _ = jax.lax.scan(step, jt.summarize(x[0, :0]), x)
    exact, weights = x[:, 0].astype(float), float(factor) ** np.arange(x.size)[::-1]
    mean = np.average(exact, weights=weights)
    variance = np.average((exact - mean) ** 2, weights=weights)
    np.testing.assert_allclose(total.n, weights.sum(), 5e-4)
    assert (errors_of_moments(total, mean, variance, weights.sum()) < 0.05).all()


@pytest.mark.skipif(not IS_DOUBLE, reason="finite differences need float64")
def test_the_gradient_of_a_summary_that_forgets():
    def variance(xp, v):
        old, new = X[0, 0] * v[0], X[0, 1] + v[1]
        if xp is jnp:
            return jt.summarize(old).scaled(v[2]).merge(jt.summarize(new)).variance
        return np.cov(np.r_[old, new], aweights=np.repeat([v[2], 1], 20), ddof=0)

    gradient = jax.jit(jax.grad(lambda v: variance(jnp, v)))
    for point in np.array([(1.5, 0.3, 0.4), (0.5, 2, 3), (1, 0, 1)]):
        expected = finite_difference(lambda v: variance(np, v), point)
        np.testing.assert_allclose(gradient(point), expected, 1e-6)


def test_a_group_that_is_nearly_forgotten_has_finite_gradients():
    def loss(factor, weight):
        def step(total, is_active):
            return total.scaled(factor).merge(jt.summarize(X[0, :2], where=is_active)), None

        is_active = np.arange(1100)[:, None, None] < np.array([[1100], [1]])
        total, _ = jax.lax.scan(step, jt.summarize(X[0, :2]), is_active)
        light = jt.summarize(X[0, 0], weights=weight * np.finfo(DTYPE).tiny ** DTYPE(0.75))
        return (total.mean + total.variance).sum() + light.mean + light.variance

    # Each chunk repeats the first, so no weight changes the moments.
    gradient = jax.jit(jax.grad(loss, (0, 1)))(DTYPE(0.5), DTYPE(1))
    np.testing.assert_allclose(gradient, 0, atol=10 * RTOL)


def test_a_factor_of_zero_empties_and_a_bad_one_is_reported():
    spoiled = jt.summarize(DTYPE([-5, np.nan, 3])).scaled(0)
    again = spoiled.merge(jt.summarize(X[0, 0]))
    expected = 20, X[0, 0].min(), X[0, 0].mean(), X[0, 0].var()
    np.testing.assert_allclose([again.n, again.minimum, again.mean, again.variance], expected, RTOL)
    scaled = jt.summarize(X[0, 0]).scaled([2, 0, -1, np.nan, INF, np.finfo(DTYPE).max])
    with pytest.warns(jt.FitWarning):
        names = [jt.Status(x).name for x in jt.fit_summary(scaled, -1).status.tolist()]
    assert names == ["CONVERGED", "TOO_FEW"] + ["BAD_WEIGHTS"] * 4


@pytest.mark.parametrize(
    "index", [1, (2, -1), [2, 0], [], np.s_[:, None, ::2], X[..., 0] > 0], ids=str
)
def test_an_index_picks_groups(index):
    picked = jt.summarize(X)[index]
    np.testing.assert_allclose(picked.variance, X.var(-1)[index], RTOL)
    np.testing.assert_array_equal(picked.minimum, X.min(-1)[index])


def test_an_index_is_checked_and_may_be_traced():
    summary = jt.summarize(X)
    assert len(summary) == len(list(summary)) == 3 and summary[0, 0]
    with pytest.raises(IndexError):
        summary[3]
    np.testing.assert_allclose(jax.jit(lambda i: summary[i].mean)(2), X[2].mean(-1), RTOL)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_merge_broadcasts(transform):
    rows, columns = X[:, 0], X[0, :, :7]
    merged = transform(jt.Summary.merge)(jt.summarize(rows)[:, None], jt.summarize(columns))
    expected = [[np.r_[row, column].var() for column in columns] for row in rows]
    np.testing.assert_allclose(merged.variance, expected, RTOL)
    assert {leaf.shape for leaf in jax.tree.leaves(merged)} == {(3, 4)}


def test_chunks_with_different_numbers_of_groups_do_not_pass_silently():
    three, two, one = (jt.summarize(X[0, 0], groups=np.arange(20) % k) for k in (3, 2, 1))
    with pytest.raises(ValueError, match="num_groups"):
        three.merge(two)
    with pytest.warns(jt.FitWarning, match="num_groups"):
        one.merge(three)
    with pytest.warns(jt.FitWarning, match="num_groups"):
        three[None].merge(one[None])
    np.testing.assert_array_equal(three.merge(one[0]).n, [27, 27, 26])


@pytest.mark.parametrize("share_of_largest", [1e-5, 1e-4, 1e-3, 4e-3, 0.1])
def test_huge_weights_give_the_right_fit_or_are_refused(share_of_largest):
    x, y = np.r_[X.ravel(), 30].astype(DTYPE), X[0].ravel() + 5
    weight = DTYPE(share_of_largest) * np.finfo(DTYPE).max
    part = jt.summarize(y, weights=weight)
    calls = [
        (lambda: jt.fit_normal(x, weights=weight), x),
        (lambda: jt.fit_normal(x, jt.PerValue(np.full_like(x, -INF)), weights=weight), x),
        (lambda: jt.fit_summary(jt.summarize(x, weights=weight).merge(part)), np.r_[x, y]),
        (lambda: jt.fit_model(x, weights=weight), x),
    ]
    for call, values in calls:
        try:
            assert float(call().sigma) == pytest.approx(values.astype(float).std(), 1e-4)
        except jt.FitError as error:
            assert share_of_largest > 1e-5 and "dtype's range" in str(error)


def test_a_total_weight_that_overflows_in_a_merge_is_reported():
    heavy = jt.summarize(X[0, 0]).scaled(np.finfo(DTYPE).max / 30)
    other = jt.summarize(X[0, 1]).scaled(np.finfo(DTYPE).max / 30)
    with pytest.raises(jt.FitError, match=r"BAD_WEIGHTS.*dtype's range"):
        jt.fit_summary(heavy.merge(other))
