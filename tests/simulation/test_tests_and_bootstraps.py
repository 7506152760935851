"""`power_law_test`, `goodness_of_fit` and `bootstrap` on fits of continuous data."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from support.reference import INF, Exact, approx, draw

KEY = jax.random.key(0)
X = draw(3, -1, 2, 80) + 3
FIT = jt.fit_normal(X, 2, 5)
EXACT = Exact(float(FIT.alpha), float(FIT.psi), 2, 5)
SAMPLES = np.stack([X, draw(8, 2, INF, 80), 2 + np.random.default_rng(3).exponential(size=80)])


def test_power_law_statistic_and_asymptotic_laws():
    null = jt.fit_normal(X, 2, 5, psi="zero")
    expected = 2 * (FIT.log_likelihood - null.log_likelihood)
    test = jt.power_law_test(FIT)
    assert (test.statistic, test.p_value) == approx((expected, stats.chi2.sf(expected, 1) / 2))
    assert jt.power_law_test(null).statistic == approx(expected)
    free = jt.power_law_test(jt.fit_normal(X, 2, 5, psi="free"))
    assert free.p_value == approx(stats.chi2.sf(expected, 1))
    boundary = jt.power_law_test(jt.fit_lognormal([1, 1.1, 1.3, 2, 90], 1))
    assert (boundary.statistic, boundary.p_value) == (0, 1)
    with pytest.raises(ValueError, match="at least one bound"):
        jt.power_law_test(jt.fit_normal(X))


def test_the_simulated_power_law_test_has_its_size():
    x = np.random.default_rng(0).pareto(1.5, (20_000, 30)) + 1
    test = jt.power_law_test(jt.fit_lognormal(x, 1), key=KEY, num_simulations=39_999)
    assert (test.p_value <= 0.05).mean() == approx(0.05, abs=0.005)


def test_the_simulated_test_under_jit_and_vmap_with_two_bounds_and_uneven_sizes():
    x = stats.truncexpon.rvs(2, size=(600, 40), random_state=1)
    where = np.arange(40) < np.tile([12, 40], 300)[:, None]
    x[0] = 1

    def p_value(row, used):
        fit = jt.fit_normal(row, 0, 2, where=used)
        return jt.power_law_test(fit, key=KEY, num_simulations=199).p_value

    p = np.asarray(jax.jit(jax.vmap(p_value))(x, where))
    assert np.isnan(p[0]) and (p[1:] <= 0.1).mean() == approx(0.1, abs=0.035)


@pytest.mark.parametrize("statistic", ["ks", "ad"])
@pytest.mark.slow
def test_goodness_of_fit_is_uniform_under_the_model_and_rejects_another(statistic):
    x = draw(1, 1, INF, (300, 32))
    x[0] = np.r_[np.linspace(1.1, 1.2, 16), np.linspace(3, 3.1, 16)]
    x[1, 0] = 1  # on the bound
    x[2, -1] = np.nan
    where = ~np.isnan(x)

    @jax.jit
    def run(x):
        fit = jt.fit_normal(x, 1, where=where)
        options = {"statistic": statistic, "num_simulations": 99, "where": where}
        return fit, jt.goodness_of_fit(fit, x, key=KEY, **options)

    fit, test = jax.device_get(run(x))
    assert test.p_value[0] == approx(0.01) and test.p_value[1] > 0.05
    assert stats.kstest(test.p_value[1:], "uniform").pvalue > 0.01

    exact = Exact(fit.alpha[2], fit.psi[2], 1, INF)
    u = np.array([exact.mass(1, value) for value in np.sort(x[2, :-1])], float)
    anderson = -31 - np.mean((2 * np.arange(31) + 1) * (np.log(u) + np.log1p(-u[::-1])))
    expected = stats.kstest(u, "uniform").statistic if statistic == "ks" else anderson
    assert test.statistic[2] == approx(expected, rel=1e-9)


def test_goodness_of_fit_under_vmap_gives_nan_for_other_data():
    def test(x):
        return jt.goodness_of_fit(FIT, x, key=KEY, num_simulations=19)

    found = jax.vmap(test)(SAMPLES[:2])
    expected = stats.kstest(X, np.vectorize(lambda x: float(EXACT.mass(2, x)))).statistic
    assert found.statistic[0] == approx(expected) and found.p_value[0] > 0.05
    assert np.isnan(found.p_value[1])


def test_refusals():
    weighted = jt.fit_normal(X, 2, 5, weights=np.linspace(1, 2.01, 80))
    for call, message in [
        (lambda: jt.goodness_of_fit(weighted, X, key=KEY), "weights="),
        (lambda: jt.goodness_of_fit(FIT, X[::2], key=KEY), "not the data"),
        (lambda: jt.bootstrap(FIT, X + 0.001, key=KEY), "not the data"),
        (lambda: jt.bootstrap(weighted, key=KEY), "whole number"),
        (lambda: jt.power_law_test(weighted, key=KEY), "whole number"),
        (lambda: jt.bootstrap(FIT, key=KEY, num_resamples=0), "positive"),
        (lambda: jt.confidence_interval(FIT, "mu", 95), "between 0 and 1"),
        (lambda: jt.confidence_interval(FIT, "mean"), "one of"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="not differentiable"):
        jax.eval_shape(jax.grad(lambda x: jt.power_law_test(jt.fit_normal(x, 2)).p_value), X)


def test_the_parametric_bootstrap_matches_the_standard_error(capsys):
    fit = jt.fit_lognormal(np.exp(draw(2, -1, INF, 1000)), np.exp(-1))
    replicates = jt.bootstrap(fit, key=KEY, num_resamples=800, progress=True)
    assert replicates.shape == (800,) and (replicates.n == 1000).all()
    assert replicates.mu.mean() == approx(fit.mu, abs=0.2 * float(fit.stderr.mu))
    assert replicates.psi.std() == approx(fit.stderr.psi, rel=0.1)
    assert "Simulating" in capsys.readouterr().err


@pytest.mark.parametrize("option", ["weights", "where"])
@pytest.mark.slow
def test_resampling_keeps_failed_replicates_visible(option):
    x = np.array([[1, 1, 1, 2, np.nan], [3, 3, 3, 3, np.nan]])
    options = {option: np.array([1, 1, 1, 1, 0])}

    def run(row, key):
        return jt.bootstrap(jt.fit_normal(row, **options), row, key=key, **options)

    replicates = jax.jit(jax.vmap(run))(x, jax.random.split(KEY))
    assert replicates.shape == (2, 1000) and (replicates.status[1] == jt.Status.CONSTANT).all()
    constant = replicates.status[0] == jt.Status.CONSTANT
    assert constant.mean() == approx(0.75**4 + 0.25**4, abs=0.04)
    assert set(np.round(np.asarray(replicates.mu[0])[~constant], 9)) == {1.25, 1.5, 1.75}
