"""Frequency tables whose total is far beyond their rows."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from jaxtrunc._simulation.multinomial import binomial_quantile, multinomial
from support.reference import approx

KEY = jax.random.key(0)
X = np.linspace(1.1, 5, 40)
COUNTS = np.round(2e8 * stats.norm.pdf(X, 2, 1) / stats.norm.pdf(X, 2, 1).sum())


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_binomial_quantiles_match_scipy(dtype):
    cases = [(0, 0.3), (1, 0.5), (9, 0), (47, 0.5), (49, 0.5), (250, 0.1), (2e8, 1e-8), (2e8, 2e-7)]
    n, p = np.array([*cases, (1e4, 0.3)], dtype).T[..., None]
    u = np.broadcast_to((np.arange(20_000, dtype=dtype) + 0.5) / 20_000, (n.size, 20_000))
    difference = np.asarray(jax.jit(binomial_quantile)(u, n, p)) - stats.binom.ppf(
        *(x.astype(float) for x in (u, n, p))
    )
    assert abs(difference).max() <= 1 and (difference != 0).mean(1).max() < 1e-3


@pytest.mark.parametrize(
    ("dtype", "length"), [(np.float64, 1), (np.float64, 2), (np.float64, 7), (np.float32, 7)]
)
def test_multinomial_counts_have_their_mean_and_variance(dtype, length):
    weights = np.array([[2e8, 3, 0, 5e4, 1, 7e7, 40], [1, 2, 3, 0, 0, 5, 0]], dtype)[:, :length]
    total = weights.sum(1)
    counts = np.asarray(jax.jit(multinomial, static_argnums=3)(KEY, total, weights, 20_000), float)
    variance = weights * (1 - weights / total[:, None].astype(float))
    np.testing.assert_allclose(
        counts.sum(-1), np.tile(total, (20_000, 1)), 2e-7 * (dtype == np.float32)
    )
    assert (abs(counts.mean(0) - weights) <= 4 * (variance / 20_000) ** 0.5).all()
    np.testing.assert_allclose(counts.var(0), variance, 0.05)


@pytest.mark.parametrize("length", [64, 301])
def test_a_long_multinomial_has_pearsons_chi_square(length):
    weights = np.random.default_rng(0).integers(20, 200, length).astype(float)
    counts = np.asarray(jax.jit(multinomial, static_argnums=3)(KEY, weights.sum(), weights, 4000))
    assert (counts.sum(1) == weights.sum()).all()
    pearson = ((counts - weights) ** 2 / weights).sum(1)
    assert stats.kstest(pearson, stats.chi2(length - 1).cdf).pvalue > 1e-3
    assert stats.chisquare(counts.sum(0), 4000 * weights).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_resampling_a_huge_table(x64):
    with jax.enable_x64(x64):
        fit = jt.fit_normal(X, weights=COUNTS)
        replicates = jt.bootstrap(fit, X, weights=COUNTS, key=KEY).check()
    std = np.cov(X, aweights=COUNTS, bias=True) ** 0.5
    assert np.std(np.asarray(replicates.mu, float)) == approx(std / 2e8**0.5, rel=0.08)


@pytest.mark.slow
def test_a_simulation_of_hours_is_refused():
    fit = jt.fit_normal(X, 1, weights=COUNTS)
    with pytest.raises(ValueError, match=r"too slow.*leave out key="):
        jt.power_law_test(fit, key=KEY)
    with pytest.raises(ValueError, match=r"too slow.*weights="):
        jt.bootstrap(fit, key=KEY)

    @jax.jit
    def both(fit):
        return jt.power_law_test(fit, key=KEY).p_value, jt.bootstrap(fit, key=KEY).status

    p_value, status = both(fit)
    assert np.isnan(p_value) and (np.asarray(status) == jt.Status.TOO_MANY_DRAWS).all()
