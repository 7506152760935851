"""The discrete lognormal's probabilities, quantiles, moments and draws."""

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from support.reference import HARD_COUNTS, INF, ExactCounts, approx

IS_DOUBLE = jax.config.read("jax_enable_x64")
DTYPE, RTOL = (np.float64, 1e-11) if IS_DOUBLE else (np.float32, 1e-4)


@pytest.mark.float32
def test_the_distribution_matches_mpmath():
    cases = np.array(HARD_COUNTS, DTYPE)
    dist = jt.DiscreteLogNormal.from_natural(*cases.T[..., None])
    q = np.array([1e-6, 0.1, 0.4, 0.6, 0.99, 0.99999], DTYPE)
    k = np.minimum(dist.ppf(q), 1e6)
    found = np.stack([dist.pmf(k), dist.cdf(k), dist.sf(k)], -1)
    moments = np.concatenate([dist.mean(), dist.var()], -1)
    for case, points, values, its_moments in zip(
        cases.tolist(), k.tolist(), found, moments, strict=True
    ):
        exact = ExactCounts(*case)
        # The parameters themselves round, and beta multiplies the rounding of a logarithm.
        rtol = RTOL + 2 * np.finfo(DTYPE).eps * abs(case[0]) * np.log(max(points)) * (not IS_DOUBLE)
        for level, x, value in zip(q, points, values, strict=True):
            expected = [
                exact.pmf(x),
                exact.mass(case[2], x),
                exact.mass(x + 1, case[3]) * (x < case[3]),
            ]
            np.testing.assert_allclose(
                value, np.array(expected, float), rtol, 1e-35, err_msg=str(case)
            )
            if x < 1e6 and IS_DOUBLE:
                assert expected[1] - expected[0] < level <= expected[1], case
        mean, square = exact.moment(1), exact.moment(2)
        expected = [mean, square - mean**2 if mp.isfinite(square) else INF]
        expected = np.array([x if x < np.finfo(DTYPE).max else INF for x in expected], float)
        np.testing.assert_allclose(its_moments, expected, 4 * rtol, err_msg=str(case))
    is_step = (k < 1e6) & (found[..., 1] < 1) & (found[..., 0] > 1e3 * np.finfo(DTYPE).eps)
    np.testing.assert_equal(np.asarray(dist.ppf(found[..., 1]))[is_step], k[is_step])


@pytest.mark.slow
def test_edges_and_draws():
    dist = jt.DiscreteLogNormal(1, 1, 1.5, 40)
    x = np.array([1, 2.5, 41, np.nan, INF])
    np.testing.assert_equal(np.asarray(dist.pmf(x)), [0, 0, 0, np.nan, 0])
    np.testing.assert_allclose(dist.cdf(x), [0, dist.pmf(2), 1, np.nan, 1], 1e-6)
    np.testing.assert_equal(np.asarray(dist.ppf([0, 1, 2])), [2, 40, np.nan])
    assert np.isnan(jt.DiscreteLogNormal.from_natural(1, 0).pmf(1))
    draws = np.asarray(dist.sample(jax.random.key(0), 20_000))
    k = np.arange(2, 41)
    probability = stats.lognorm.pdf(k, 1, scale=np.e)
    expected = draws.size * probability / probability.sum()
    assert stats.chisquare((draws[:, None] == k).sum(0), expected).pvalue > 0.01
    total = dist.log_likelihood(jt.summarize(draws, family="lognormal"))
    assert total == approx(np.log(expected / draws.size)[draws.astype(int) - 2].sum(), rel=RTOL)
