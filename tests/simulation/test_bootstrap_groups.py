"""The bootstrap within groups, and of censored rows with their bounds."""

import itertools

import jax
import numpy as np
import pytest

import jaxtrunc as jt
from support.row_cases import Rows, claims, fit_rows, joined, scipy_maximum

KEY = jax.random.key(0)
# Seventeen groups are padded, and the padding repeats the last, which is the largest.
SIZES = np.array([12, 30, 17, 20] * 4 + [300])
IDS = np.random.default_rng(0).permutation(np.repeat(np.arange(17), SIZES))
Y = np.random.default_rng(1).uniform(size=IDS.size) + 10 * IDS


@pytest.mark.float32
@pytest.mark.parametrize("has_weights", [False, True])
def test_each_group_is_resampled_on_its_own(has_weights):
    """Without bounds mu is the mean, whose bootstrap variance is the sample's over n."""
    weights = np.arange(IDS.size) % 4 * np.where(IDS % 2, 1, 500) if has_weights else None
    where = np.arange(IDS.size) % 11 > 0
    y, options = np.where(where, Y, np.nan), {"groups": IDS, "weights": weights, "where": where}
    replicates = jt.bootstrap(
        jt.fit_normal(y, **options), y, key=KEY, num_resamples=2000, **options
    )
    counts = where * (weights if has_weights else 1)
    n = np.bincount(IDS, counts)
    mean = np.bincount(IDS, counts * Y) / n
    error = np.sqrt(np.bincount(IDS, counts * (Y - mean[IDS]) ** 2)) / n
    assert replicates.shape == (17, 2000) and (replicates.n == n[:, None]).all()
    scores = (np.asarray(replicates.mu) - mean[:, None]) / error[:, None]
    np.testing.assert_allclose(scores.mean(1), 0, atol=0.09)
    np.testing.assert_allclose(np.cov(scores), np.eye(17), atol=0.12)


def test_a_row_is_drawn_with_its_censoring_and_its_bound():
    """Every replicate is the fit, by scipy, of one of the few resamples of three rows."""
    three = Rows.of([1, 2, 2.5], [1, 2, np.inf], [-2, 0.5, -1])
    rows, ids = joined([claims(np.random.default_rng(0), 20), three])
    fits, data = fit_rows(rows, groups=ids), jt.Intervals(rows.left, rows.right)
    with pytest.warns(jt.FitWarning, match="Keep the replicates"):
        replicates = jt.bootstrap(fits, data, groups=ids, weights=rows.weights, key=KEY)[1]
    found = np.asarray(replicates.log_likelihood)[replicates.status == jt.Status.CONVERGED]
    for picks, chance in ([0, 1, 2], 6 / 27), ([0, 0, 1], 3 / 27), ([1, 1, 2], 3 / 27):
        wanted, _ = scipy_maximum(three.take(picks))
        assert np.isclose(found, wanted, 0, 1e-6).sum() / 1000 == pytest.approx(chance, abs=0.04)

    other = jt.Intervals(rows.left, rows.left)
    with pytest.raises(ValueError, match="not the data that were fitted"):
        jt.bootstrap(fits, other, groups=ids, key=KEY)


@pytest.mark.slow
def test_the_spread_of_censored_replicates_is_the_standard_error_also_under_jit():
    rng = np.random.default_rng(0)
    rows, ids = joined([claims(rng, size) for size in (400, 700)])

    def replicates(left):
        data = jt.Intervals(left, rows.right)
        fits = jt.fit_normal(data, jt.PerValue(rows.lower), groups=ids, num_groups=2)
        return fits.stderr.mu, jt.bootstrap(fits, data, groups=ids, key=KEY, num_resamples=400).mu

    errors, mu = replicates(rows.left)
    assert np.std(mu[0] - mu[1]) == pytest.approx(np.hypot(*errors), rel=0.15)
    np.testing.assert_allclose(jax.jit(replicates)(rows.left)[1], mu, atol=1e-9)


@pytest.mark.slow
def test_counts_batches_and_failed_groups_keep_their_places():
    x, ids = (
        np.array([[1, 2, 5, 9, 3, 4, 4, 8, 7.0], [2, 3, 9, 4, 1, 6, 5, 2, 8]]),
        np.arange(9) // 4,
    )
    with pytest.warns(jt.FitWarning, match="TOO_FEW"):
        fits = jt.fit_lognormal(x, np.array([0, 1]).reshape(2, 1, 1), groups=ids, discrete=True)
        replicates = jt.bootstrap(fits, x, groups=ids, key=KEY, num_resamples=50)
    assert replicates.discrete and (replicates.status[:, :, 2] == jt.Status.TOO_FEW).all()
    for bound, row, group in itertools.product(range(2), repeat=3):
        assert np.isin(replicates.summary.maximum[bound, row, group], x[row, ids == group]).all()


def test_messages_lead_to_groups():
    fits = jt.fit_normal(Y, groups=IDS)
    with pytest.raises(ValueError, match=r"^If the fits were made with groups="):
        jt.bootstrap(fits, Y, key=KEY)
    with pytest.raises(ValueError, match="so pass the data too"):
        jt.bootstrap(fits, groups=IDS, key=KEY)
    with pytest.raises(ValueError, match="pass the whole batch"):
        jt.bootstrap(fits[:2], Y, groups=IDS, key=KEY)
    contrasts = (
        lambda f: f.mu[0] - f.mu[1],
        lambda f: f[0].mu / f[1].mu,
        lambda f: f.mu @ np.ones(2),
    )
    for contrast, method in itertools.product(contrasts, ("profile", "wald")):
        with pytest.raises(
            ValueError, match=r"one group at a time.*jt.bootstrap\(fits, data, groups"
        ):
            jt.confidence_interval(fits[:2], contrast, method=method)
    with pytest.raises(IndexError):  # a fault of the function itself
        jt.confidence_interval(fits[:2], lambda f: f.mu[0, 1])
