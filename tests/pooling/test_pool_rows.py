"""`pool` of censored groups, and of those with a bound for each value."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from support.pooling_cases import best_mu, log_posterior, shared_sigma
from support.row_cases import Rows, claims, fit_rows, highest, joined, scipy_maximum

CLOSE = {"rtol": 2e-6, "atol": 2e-6} if jax.config.jax_enable_x64 else {"rtol": 5e-4, "atol": 5e-4}


def censored_groups():
    """The last has only censored rows, and the one before it a single row."""
    rng = np.random.default_rng(1)
    groups = [claims(rng, size) for size in (12, 30, 7, 18)]
    groups = [
        Rows(*(x + shift for x in rows[:4]), rows.weights)
        for shift, rows in zip((0, 1, -1, 2), groups, strict=True)
    ]
    return [*groups, Rows.of([0.5], lower=-1), Rows.of([1, 2], np.inf, [0, -1])]


def fit_groups(groups):
    """With an empty group after the others."""
    rows, ids = joined(groups)
    with pytest.warns(jt.FitWarning):
        return fit_rows(rows, groups=ids, num_groups=len(groups) + 1)


@pytest.mark.float32
def test_complete_pooling_is_one_fit_of_all_the_rows():
    groups = censored_groups()
    pooled, rows = jt.pool(fit_groups(groups), "complete"), joined(groups)[0]
    _, (mu, sigma) = scipy_maximum(rows)
    np.testing.assert_allclose([pooled.mu, pooled.sigma], [[mu] * 7, [sigma] * 7], **CLOSE)
    np.testing.assert_allclose(pooled.stderr.sigma, fit_rows(rows).stderr.sigma, **CLOSE)
    np.testing.assert_allclose(pooled.lower[6], rows.lower.min(), **CLOSE)
    with pytest.warns(jt.FitWarning, match="3 NO_MAXIMUM"):
        jt.pool(fit_groups([Rows.of([1, 0], [3, 2.5]), Rows.of([2], [4])]), "complete")
    with pytest.raises(ValueError, match="pool needs the rows"):
        jt.pool(jax.device_get(fit_groups(groups)))


@pytest.mark.slow
@pytest.mark.float32
def test_partial_pooling_maximises_each_posterior():
    groups = censored_groups()
    pooled, (_, centre) = jt.pool(fit_groups(groups)), scipy_maximum(joined(groups)[0])
    assert 0.3 < pooled.strength < 30
    for number, rows in enumerate(groups):
        _, peak = highest(log_posterior(rows, centre, float(pooled.strength)), [(-1.0, 0.5)])
        np.testing.assert_allclose([pooled.alpha[number], pooled.psi[number]], peak, **CLOSE)
    np.testing.assert_allclose([pooled.mu[6], pooled.sigma[6]], centre, **CLOSE)


@pytest.mark.slow
def test_exact_intervals_pool_as_their_summaries_do():
    y = np.random.default_rng(0).normal(np.linspace(3, 5, 6)[:, None], 1, (6, 8))
    rows, plain = fit_groups([Rows.of(x, lower=0) for x in y]), jt.fit_normal(y, 0)
    for how in ("partial", "sigma"):
        found, wanted = jt.pool(rows, how)[:6], jt.pool(plain, how)
        np.testing.assert_allclose(
            [found.mu, found.stderr.psi], [wanted.mu, wanted.stderr.psi], 1e-7
        )


@pytest.mark.slow
@pytest.mark.float32
def test_a_shared_sigma_takes_each_rows_own_bounds():
    groups = [rows._replace(right=rows.left) for rows in censored_groups()[:4]]
    pooled, (sigma, _) = jt.pool(fit_groups(groups), "sigma"), shared_sigma(groups)
    np.testing.assert_allclose(pooled.sigma, sigma, **CLOSE)

    groups = censored_groups()
    with pytest.warns(jt.FitWarning, match="1 NO_MAXIMUM"):
        pooled = jt.pool(fit_groups(groups), "sigma")
    wanted = [best_mu(rows, float(pooled.sigma[0]))[0] for rows in groups[:5]]
    np.testing.assert_allclose(pooled.mu[:5], wanted, **CLOSE)


@pytest.mark.slow
@pytest.mark.float32
def test_a_shared_sigma_of_heavily_censored_groups_is_near_the_truth():
    y = np.random.default_rng(6).normal(size=(4, 400))
    groups = [Rows.of(x.clip(max=-0.7), np.where(x > -0.7, np.inf, x)) for x in y]
    pooled = jt.pool(fit_groups(groups), "sigma")
    assert pooled.sigma[0] == pytest.approx(1, abs=0.15) and pooled.stderr.sigma[0] < 0.06


@pytest.mark.slow
def test_a_shared_psi_of_small_censored_groups_has_little_bias():
    """Half the log of the information alone would give 0.32, and the plain maximum 0.76."""
    rng = np.random.default_rng(0)
    mu = rng.normal(0.5, 1, (2500, 1))
    y = stats.truncnorm.rvs(-mu, np.inf, mu, size=(2500, 5), random_state=rng)
    with pytest.warns(jt.FitWarning):
        pooled = jt.pool(
            jt.fit_normal(jt.Intervals.right_censored(y.clip(max=2), y > 2), 0), "sigma"
        )
    assert pooled.centre.psi == pytest.approx(0.5, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["sigma", "partial"])
def test_the_derivative_in_the_rows_is_that_of_a_difference(how):
    rows, ids = joined(censored_groups())
    step = np.random.default_rng(0).normal(size=(2, ids.size))

    def total(length):
        data = jt.Intervals(rows.left + length * step[0], rows.right + length * step[0])
        fits = jt.fit_normal(
            data, jt.PerValue(rows.lower + length * step[1]), groups=ids, num_groups=7
        )
        pooled = jt.pool(fits, how)
        return (pooled.alpha + pooled.psi)[:5].sum()

    with_slope = jax.jit(jax.value_and_grad(total))
    (high, _), (low, _), (_, slope) = map(with_slope, (1e-5, -1e-5, 0.0))
    assert slope == pytest.approx(float(high - low) / 2e-5, rel=1e-6)
