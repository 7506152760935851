"""`homogeneity_test`: its statistic against scipy, its warning, and the size of its simulation."""

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxtrunc as jt
from jaxtrunc._simulation.homogeneity import _with_small_groups
from jaxtrunc._simulation.replicates import ReplicateChunk
from support.pooling_cases import exact_groups, fit_exact, shared_sigma
from support.row_cases import Rows, claims, fit_rows, joined, scipy_exponential, scipy_maximum

KEY = jax.random.key(0)
RTOL = 1e-7 if jax.config.jax_enable_x64 else 2e-4


def own_maximum(rows):
    return max(scipy_maximum(rows)[0], scipy_exponential(rows)[0])


def unreliable(fits, how="complete"):
    with pytest.warns(jt.FitWarning, match="chi-square is not reliable"):
        return jt.homogeneity_test(fits, how)


@pytest.mark.float32
def test_the_statistic_is_the_likelihood_ratio_with_each_groups_own_bounds():
    groups = exact_groups()
    separate = sum(map(own_maximum, groups))
    nulls = {
        "complete": own_maximum(joined(groups)[0]),
        "sigma": shared_sigma(groups, is_modified=False)[1],
    }
    for (how, null), freedom in zip(nulls.items(), (14, 7), strict=True):
        test, wanted = unreliable(fit_exact(groups), how), 2 * (separate - null)
        assert test.statistic == pytest.approx(wanted, rel=RTOL)
        assert test.p_value == pytest.approx(stats.chi2.sf(wanted, freedom), rel=20 * RTOL)


@pytest.mark.float32
def test_two_large_groups_need_no_key_and_keep_their_digits():
    n, mean, variance = np.array([2e6, 3e6]), np.array([1, 1 + 2.0**-9]), np.array([1, 1 + 2.0**-8])
    fits = jt.fit_summary(jt.Summary.from_moments(n, mean, variance))
    within, between = n @ variance / n.sum(), n.prod() * (np.ptp(mean) / n.sum()) ** 2
    for how, common in ("sigma", within), ("complete", within + between):
        wanted = n @ np.log(common / variance)
        assert jt.homogeneity_test(fits, how).statistic == pytest.approx(wanted, rel=5 * RTOL)


def test_chi_square_warns_by_the_size_and_number_of_groups_and_near_the_boundary():
    def fits(num_groups, n, variance=0.3):
        means = 1 + np.arange(num_groups) % 2 / np.sqrt(n)
        return jt.fit_summary(jt.Summary.from_moments(n, means, variance), 0)

    for sound in fits(2, 50), fits(16, 200):
        assert 0 < jt.homogeneity_test(sound).p_value < 1
    for unsound in fits(2, 10), fits(16, 40), fits(2, 5000, variance=1.1):
        unreliable(unsound)


def test_groups_without_a_fit_are_left_out_with_a_warning_and_empty_ones_without():
    y = np.array([[1, 2, 4], [3, 5, 6], [2, 2, 2], [1, np.nan, 3], [1, 2, 3]])
    with pytest.warns(jt.FitWarning):
        fits = jt.fit_normal(y, 0, where=np.arange(5)[:, None] < np.full(3, 4))
    with pytest.warns(jt.FitWarning, match="leaves out 2 groups.*1 CONSTANT, 1 NON_FINITE"):
        test = unreliable(fits)
    two = unreliable(fits[np.array([0, 1, 4])])
    np.testing.assert_allclose([test.statistic, test.p_value], [two.statistic, two.p_value])
    with pytest.warns(jt.FitWarning, match="fewer than two groups"):
        assert np.isnan(jt.homogeneity_test(fits[np.array([0, 4])]).p_value)


@pytest.mark.slow
def test_groups_that_are_all_censored_or_in_adjacent_bins_count_against_the_null():
    rng = np.random.default_rng(0)
    groups = [claims(rng, 20), claims(rng, 15), Rows.of([1, 2, 2.5], np.inf, 0)]
    groups += [Rows.of([2, 3, 2], [3, 4, 4], weights=[1, 3, 2]), Rows.of([-1, -1], [0, 0])]
    rows, ids = joined(groups)
    with pytest.warns(jt.FitWarning, match="ALL_CENSORED"):
        fits = fit_rows(rows, groups=ids)
    with pytest.warns(jt.FitWarning, match="shuffled ids"):
        test = jt.homogeneity_test(fits)
    wanted = 2 * (
        sum(map(own_maximum, groups[:2])) + np.log(1 / 4 * (3 / 4) ** 3) - own_maximum(rows)
    )
    np.testing.assert_allclose(
        [test.statistic, test.p_value], [wanted, stats.chi2.sf(wanted, 8)], 1e-6
    )
    with pytest.raises(ValueError, match="Leave out key="):
        jt.homogeneity_test(fits, key=KEY)


@pytest.mark.slow
def test_counts_without_a_maximum_are_compared_by_their_limit():
    x, log_k = (
        np.array([[1, 2, 2, 5, 9], [3, 3, 3, 3, 3], [2, 3, 3, 2, 3]]),
        np.log(np.arange(1, 999)),
    )

    def maximum(counts):
        def loss(point):
            terms = -(point[0] + point[1] * log_k) * log_k
            return counts.size * special.logsumexp(terms) - terms[counts - 1].sum()

        return -optimize.minimize(loss, [0, 1]).fun

    with pytest.warns(jt.FitWarning):
        fits = jt.fit_lognormal(x, discrete=True)
    wanted = 2 * (maximum(x[0]) + 2 * np.log(0.4) + 3 * np.log(0.6) - maximum(x.ravel()))
    test = jt.homogeneity_test(fits, key=KEY, num_simulations=59)
    assert test.statistic == pytest.approx(wanted, rel=1e-6) and test.p_value < 0.05

    with pytest.warns(jt.FitWarning):
        spoiled = jt.fit_lognormal(np.r_[x, [[1, 2.5, 3, 4, 9]]], discrete=True, solver=jt.Pueyo())
    with pytest.warns(jt.FitWarning, match="leaves out 1 group.*NOT_WHOLE"):
        assert unreliable(spoiled).statistic == pytest.approx(wanted, rel=1e-6)


@pytest.mark.slow
def test_a_simulated_test_of_sigma_warns_of_counts_that_are_few_or_mostly_ones():
    """For 50 groups like these its sizes are about 5%, 7% and 16%."""
    counts = np.array([1, 2, 3, 4, 5, 7, 9, 13, 25])

    def test(weights):
        fits = jt.fit_lognormal(np.tile(counts, (50, 1)), discrete=True, weights=weights)
        return jt.homogeneity_test(fits, "sigma", KEY, 1)

    assert test(np.full(9, 3.0)).p_value == 1
    for weights in [0, 1, 0, 0, 1, 0, 0, 1, 0], [5, 1, 1, 0, 0, 0, 0, 0, 0]:
        with pytest.warns(jt.FitWarning, match="simulated p-value may be too small"):
            test(np.array(weights, float))


@pytest.mark.float32
def test_without_bounds_the_simulated_test_of_sigma_is_the_f_test():
    """For two groups of one size, whose likelihood ratio is then a function of F."""
    y = np.array([[1, 2, 4, 3], [0, 9, 4, 1.5]])
    wanted = 2 * stats.f.sf(y[1].var() / y[0].var(), 3, 3)
    test = jt.homogeneity_test(jt.fit_normal(y), "sigma", KEY, 4999)
    assert test.p_value == pytest.approx(wanted, abs=3 * np.sqrt(wanted / 5000))


@pytest.mark.slow
def test_draws_given_the_mean_have_the_variance_of_a_normal_and_of_a_dirichlet():
    n, chunk = np.arange(2.0, 33), ReplicateChunk(KEY, np.int32(0), np.int32(3000), 3000)
    summary = jt.Summary.from_moments(n, 1, 1)
    others = jax.tree.map(lambda x: np.broadcast_to(x, (chunk.size, n.size)), summary)
    for lower, wanted in (-np.inf, (n - 1) / n), (0, (n - 1) / (n + 1)):
        drawn = _with_small_groups(others, jt.fit_summary(summary, lower), chunk, 32)
        errors = (drawn.variance.mean(0) - wanted) / drawn.variance.std(0) * np.sqrt(chunk.size)
        assert np.abs(errors).max() < 4 and abs(errors.mean()) < 0.6
        np.testing.assert_allclose(drawn.mean, 1, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["complete", "sigma"])
def test_p_values_are_uniform_for_many_small_groups(how):
    """Chi-square would reject most of these."""
    rng, lower = np.random.default_rng(0), np.linspace(0, 2, 120)
    mu = rng.uniform(-0.5, 0.5, (400, 120, 1)) * (how == "sigma")
    y = stats.truncnorm.rvs(lower[:, None] - mu, np.inf, mu, size=(400, 120, 3), random_state=rng)
    p_values = jt.homogeneity_test(jt.fit_normal(y, lower), how, KEY, 19).p_value
    assert p_values.mean() == pytest.approx(0.525, abs=0.04)
    assert np.mean(p_values <= 0.05) == pytest.approx(0.05, abs=0.03)


@pytest.mark.slow
def test_a_key_gives_the_same_test_under_jit_and_no_derivative():
    fits = fit_exact(exact_groups(sizes=[3, 5, 40] * 6 + [7]))

    def test(fits):
        return jt.homogeneity_test(fits, "sigma", KEY, 99).p_value

    assert 0.01 < test(fits) == pytest.approx(float(jax.jit(test)(fits)))
    with pytest.raises(TypeError, match="not differentiable"):
        jax.grad(lambda y: jt.homogeneity_test(jt.fit_normal(y)).statistic)(np.eye(3))


def test_bad_arguments_are_named():
    fits = fit_exact(exact_groups())
    refusals = [
        (lambda: jt.homogeneity_test(fits[:1]), "two groups or more"),
        (lambda: jt.homogeneity_test(fits, "partial"), "how must be one of"),
        (lambda: jt.homogeneity_test(fits, key=KEY, num_simulations=0), "num_simulations"),
        (lambda: jt.homogeneity_test(fit_exact(exact_groups(), psi="zero"), "sigma"), "same psi"),
        (lambda: jt.homogeneity_test(fit_exact(exact_groups(), weights=0.9), key=KEY), "whole"),
    ]
    for call, message in refusals:
        with pytest.raises(ValueError, match=message):
            call()
