"""`fit_normal` and `fit_lognormal` find the maximum, and return it as a `Fit`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxtrunc as jt
from support.reference import INF, approx, clauset, danish_losses, draw, moment_residuals

pytestmark = pytest.mark.optimised

both_solvers = pytest.mark.parametrize("solver", [jt.Newton(), jt.Pueyo()], ids=["newton", "pueyo"])
X = draw(0, -1, 2, 60)


def assert_same(fit, other, rtol=1e-10):
    for name in ("alpha", "psi", "log_likelihood", "n", "status"):
        np.testing.assert_allclose(getattr(fit, name), getattr(other, name), rtol)


@both_solvers
def test_published_answers(solver):
    fit = jt.fit_normal(range(1, 10), upper=10, solver=solver)
    assert (fit.mu, fit.sigma**2) == approx((5.323751, 8.285420), abs=1e-6)

    fit = jt.fit_lognormal(danish_losses(), 1, solver=solver)
    assert (fit.mu, fit.sigma) == approx((-4.62377, 2.18436), abs=1e-5)
    untruncated = stats.lognorm(2.18436, scale=np.exp(-4.62377))
    expected = (untruncated.logpdf(danish_losses()) - untruncated.logsf(1)).sum()
    assert fit.log_likelihood == approx(expected, abs=1e-6)  # -3342.62039

    x = clauset("blackouts") / 1000
    fit = jt.fit_lognormal(x[x >= 230], 230, solver=solver)
    assert (fit.mu, fit.sigma) == approx((0.153974, 2.299808), abs=1e-6)

    x = clauset("cities")
    fit = jt.fit_lognormal(x, 52457, where=x >= 52457, solver=solver)
    assert (fit.beta, fit.psi, fit.mu) == approx((2.209945, 0.00649491, -93.1457), rel=1e-6)

    x = clauset("words")
    fit = jt.fit_lognormal(x[x >= 7], 7, solver=solver)
    assert (fit.status, fit.converged) == (jt.Status.BOUNDARY, True)
    assert (fit.psi, fit.mu, fit.sigma) == (0, -INF, INF)
    assert fit.beta == approx(2.022130, abs=1e-6)


@pytest.mark.filterwarnings("ignore::jaxtrunc.FitWarning")
@both_solvers
@pytest.mark.parametrize("psi", ["nonnegative", "free"])
def test_whatever_converges_meets_the_likelihood_conditions(solver, psi):
    intervals = [(-1, 2), (5, INF), (-INF, -3), (3, 3.5), (3, 30)]
    sizes = [3] * 150 + [5] * 150 + [20] * 200 + [200] * 80 + [10_000] * 4
    cases = [(bounds, n) for bounds in intervals for n in sizes]
    samples = [draw(seed, *bounds, n) for seed, (bounds, n) in enumerate(cases)]
    lower, upper = np.array([bounds for bounds, _ in cases]).T
    n = np.array([n for _, n in cases])
    ids = np.repeat(np.arange(n.size), n)
    fit = jax.device_get(
        jt.fit_normal(np.concatenate(samples), lower, upper, groups=ids, psi=psi, solver=solver)
    )
    for i in np.flatnonzero(fit.converged):
        in_mean, in_square = moment_residuals(
            samples[i], lower[i], upper[i], fit.alpha[i], fit.psi[i]
        )
        assert abs(in_mean) < 1e-8
        # On the boundary the likelihood must fall with psi: the model is narrower than the data.
        assert (in_square if fit.status[i] == jt.Status.BOUNDARY else abs(in_square)) < 1e-8
    if isinstance(solver, jt.Newton):
        assert fit.converged.all()
    else:
        assert fit.converged[n >= 20].mean() >= 0.995


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.integers(0, 1000), min_size=2, max_size=12).filter(lambda x: min(x) < max(x)),
    st.sampled_from([0, -1, -300, -INF]),
    st.sampled_from([1000, 1001, 1e5, INF]),
)
def test_any_small_sample_is_fitted(values, lower, upper):
    fit = jt.fit_normal(values, lower, upper)
    # Fitted about the mean, since alpha itself cancels for a narrow sample far from zero.
    mean = np.mean(values)
    centred = jt.fit_normal(values - mean, lower - mean, upper - mean)
    in_mean, in_square = moment_residuals(
        values - mean, lower - mean, upper - mean, float(centred.alpha), float(centred.psi)
    )
    assert fit.converged
    assert abs(in_mean) < 1e-8
    assert (in_square if fit.psi == 0 else abs(in_square)) < 1e-8


def test_log_likelihood_is_that_of_the_data_as_given():
    fit = jt.fit_normal(X, -1, 2)
    mu, sigma = float(fit.mu), float(fit.sigma)
    expected = stats.truncnorm.logpdf(X, (-1 - mu) / sigma, (2 - mu) / sigma, mu, sigma).sum()
    assert fit.log_likelihood == approx(expected, rel=1e-12)
    in_x = jt.fit_lognormal(np.exp(X), np.exp(-1), np.exp(2))
    assert in_x.log_likelihood == approx(expected - X.sum(), rel=1e-12)


def test_no_bounds_gives_the_sample_moments():
    for fit in (
        jt.fit_normal(X),
        jt.fit_lognormal(np.exp(X), 0),
        jt.fit_lognormal(np.exp(X), -INF),
    ):
        assert (fit.mu, fit.sigma) == approx((X.mean(), X.std()), rel=1e-12)


@pytest.mark.parametrize("psi", ["nonnegative", "free", "zero"])
@pytest.mark.parametrize("x", [X + 1, np.array([0.1, 0.2, 0.3, 9.0])])
def test_a_far_bound_is_no_bound(x, psi):
    assert_same(jt.fit_normal(x, 0, 1e30, psi=psi), jt.fit_normal(x, 0, psi=psi))


@both_solvers
@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1), (0, 1e-100), (0, 1e100), (0, -1)])
def test_units_do_not_matter(solver, shift, scale):
    x = np.round(X * 2**20) / 2**20  # so that the shift is exact
    plain = jt.fit_normal(x, -1, 2, solver=solver)
    bounds = sorted([shift - scale, shift + 2 * scale])
    fit = jt.fit_normal(shift + scale * x, *bounds, solver=solver)
    assert (fit.mu - shift) / scale == approx(plain.mu, abs=1e-10 + shift * 2e-16)
    assert fit.sigma / abs(scale) == approx(plain.sigma, rel=1e-10)
    assert fit.stderr.psi * scale**2 == approx(plain.stderr.psi, rel=1e-9)
    assert fit.dist.cdf(shift + scale / 2) == approx(
        plain.dist.cdf(0.5) if scale > 0 else plain.dist.sf(0.5), rel=1e-10
    )


def test_psi_modes():
    x = np.array([0.02, 0.05, 0.1, 0.8, 0.9, 0.97])
    boundary, free, zero = (jt.fit_normal(x, 0, 1, psi=m) for m in ("nonnegative", "free", "zero"))
    assert (boundary.status, boundary.psi) == (jt.Status.BOUNDARY, 0)
    assert (zero.status, zero.alpha) == (jt.Status.CONVERGED, approx(boundary.alpha))
    assert free.psi < 0 and np.isnan(free.mu) and np.isnan(free.sigma)
    assert free.log_likelihood > boundary.log_likelihood
    assert jt.fit_normal(X, -1, psi="zero").alpha == approx(1 / (X.mean() + 1), rel=1e-13)
    assert jt.fit_normal(X, -1e9, psi="zero").alpha == approx(1 / (X.mean() + 1e9))


@both_solvers
def test_two_distinct_values(solver):
    x = np.array([1.0, 1, 1, 2, 2])
    fit = jt.fit_normal(x, 0.5, solver=solver)
    assert np.abs(moment_residuals(x, 0.5, INF, float(fit.alpha), float(fit.psi))).max() < 1e-10


def test_weights_are_frequencies():
    counts = np.arange(60) % 4
    assert_same(jt.fit_normal(X, -1, 2, weights=counts), jt.fit_normal(np.repeat(X, counts), -1, 2))
    normalised = jt.fit_normal(X, -1, 2, weights=np.full(60, 1 / 60))
    assert normalised.mu == approx(jt.fit_normal(X, -1, 2).mu)


def test_batches_vmap_and_traced_bounds_agree_with_single_fits():
    x = draw(1, 0, 2, (2, 3, 30))
    lower = np.array([0, -0.5, -INF])
    batched = jt.fit_normal(x, lower, 2)
    mapped = jax.jit(jax.vmap(jax.vmap(jt.fit_normal, (0, 0, None)), (0, None, None)))(x, lower, 2)
    assert batched.shape == (2, 3) and len(batched) == 2
    assert_same(mapped, batched)
    for i, j in np.ndindex(2, 3):
        assert_same(batched[i, j], jt.fit_normal(x[i, j], lower[j], 2))
    assert_same(jt.fit_normal(x[0, 0], lower, 2)[1], jt.fit_normal(x[0, 0], -0.5, 2))
    assert [fit.shape for fit in batched] == [(3,), (3,)]
    with pytest.raises(IndexError):
        batched[2]


def test_chunked_batches_equal_unchunked_ones():
    x = draw(2, 1, INF, (20_011, 6))
    whole = jt.fit_normal(x, 1)
    assert_same(jax.jit(jax.vmap(lambda row: jt.fit_normal(row, 1)))(x), whole, 1e-7)
    assert_same(whole[-500:], jt.fit_normal(x[-500:], 1), 1e-7)


@pytest.mark.parametrize("n", [2049, 7681, 200_003])
def test_long_samples(n):
    x = draw(3, -1, 2, n)
    fit = jt.fit_normal(jnp.asarray(x))
    assert (fit.n, fit.mu, fit.sigma) == approx((n, x.mean(), x.std()), rel=1e-12)
    assert (fit.summary.minimum, fit.summary.maximum) == (x.min(), x.max())


def test_dtype_follows_the_data():
    fit = jt.fit_normal(X.astype(np.float32), -1.0, np.float64(2), weights=np.ones(60))
    assert fit.mu.dtype == fit.stderr.mu.dtype == fit.dist.mean().dtype == np.float32


def test_fit_is_immutable_printable_and_picklable():
    fit = jt.fit_normal(range(1, 10), upper=10)
    with pytest.raises(AttributeError):
        fit.mu = 0
    assert all(part in str(fit) for part in ("5.32375", "stderr", "CONVERGED", "n = 9"))
    batch = str(jt.fit_normal(draw(0, 0, 2, (1000, 20)), 0))
    assert "1,000 truncated normal fits" in batch and len(batch.splitlines()) < 12
    assert_same(pickle.loads(pickle.dumps(fit)), fit)
    assert fit.check() is fit
