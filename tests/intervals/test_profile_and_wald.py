import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxtrunc as jt
from support.reference import INF, Exact, approx, clauset, draw, finite_difference

KEY = jax.random.key(0)
X = draw(3, -1, 2, 80) + 3
FIT = jt.fit_normal(X, 2, 5)
EXACT = Exact(float(FIT.alpha), float(FIT.psi), 2, 5)


def log_likelihood(x, alpha, psi, lower, upper):
    with mp.workdps(40):
        log_total = float(mp.log(Exact(float(alpha), float(psi), lower, upper).total))
    return -(alpha * x + psi * x**2).sum() - x.size * log_total


def hessian(function, at):
    return finite_difference(lambda p: finite_difference(function, p, 1e-3), at, 1e-3)


def test_covariances_are_the_inverse_curvature_in_both_parameterisations():
    natural = hessian(lambda p: log_likelihood(X, *p, 2, 5), [FIT.alpha, FIT.psi])
    np.testing.assert_allclose(FIT.covariance, np.linalg.inv(-natural), 1e-5)
    standard = hessian(
        lambda p: log_likelihood(X, -p[0] / p[1] ** 2, 0.5 / p[1] ** 2, 2, 5), [FIT.mu, FIT.sigma]
    )
    np.testing.assert_allclose(FIT.covariance_mu_sigma, np.linalg.inv(-standard), 1e-5)
    stderr = FIT.stderr
    variances = np.r_[np.diag(FIT.covariance), np.diag(FIT.covariance_mu_sigma)]
    assert (stderr.beta, stderr.psi, stderr.mu, stderr.sigma) == approx(np.sqrt(variances))
    assert FIT.aic == approx(4 - 2 * FIT.log_likelihood)
    assert FIT.bic == approx(2 * np.log(80) - 2 * FIT.log_likelihood)


def test_errors_of_a_power_law_and_on_the_boundary():
    x = [1, 1.1, 1.3, 2, 90]
    power_law, boundary = (jt.fit_lognormal(x, 1, psi=mode) for mode in ("zero", "nonnegative"))
    assert power_law.stderr.beta == approx((power_law.beta - 1) / 5**0.5)
    assert power_law.stderr.psi == 0 and power_law.aic == approx(boundary.aic - 2)
    assert boundary.stderr.psi == approx(boundary.alpha**2 / 2 / 5**0.5)
    assert np.isnan([boundary.stderr.mu, boundary.stderr.sigma]).all()


SAMPLES = np.stack([X, draw(8, 2, INF, 80), 2 + np.random.default_rng(3).exponential(size=80)])
LINES = {  # the parameters (alpha, psi) that have a given value, along a coordinate t
    "alpha": (lambda value, t: (value, t), (1e-9, 10)),
    "psi": (lambda value, t: (t, value), (-30, 10)),
    "mu": (lambda value, t: (-2 * t * value, t), (1e-9, 10)),
}


@pytest.mark.parametrize("parameter", LINES)
def test_profile_ends_are_where_the_profile_likelihood_has_dropped(parameter):
    upper = np.array([5, INF, INF])
    fit = jt.fit_normal(SAMPLES, 2, upper)
    ends = np.transpose(
        jax.jit(jax.vmap(lambda fit: jt.confidence_interval(fit, parameter, 0.9)))(fit)
    )
    line, limits = LINES[parameter]
    for (i, _), end in np.ndenumerate(ends):
        if np.isinf(end) or (parameter == "psi" and end == 0):
            assert i > 0 and end <= 0
            rival = jt.fit_normal(SAMPLES[i], 2, psi="zero").log_likelihood
            assert 2 * (fit.log_likelihood[i] - rival) < stats.chi2.ppf(0.9, 1)
            continue
        best = optimize.minimize_scalar(
            lambda t, i=i, end=end: -log_likelihood(SAMPLES[i], *line(end, t), 2, upper[i]),
            bounds=limits,
            options={"xatol": 1e-10},
        )
        assert 2 * (fit.log_likelihood[i] + best.fun) == approx(stats.chi2.ppf(0.9, 1), abs=1e-5)


def test_profile_interval_of_a_power_law():
    fit = jt.fit_lognormal([1, 1.1, 1.3, 2, 90], 1, psi="zero")
    ratio = (np.array(jt.confidence_interval(fit, "beta")) - 1) / fit.alpha
    np.testing.assert_allclose(10 * (ratio - 1 - np.log(ratio)), stats.chi2.ppf(0.95, 1))
    with pytest.raises(ValueError, match="does not estimate mu"):
        jt.confidence_interval(fit, "mu")


@pytest.mark.parametrize(
    ("parameter", "truth", "method"),
    [("sigma", 1, "profile"), ("mu", 0, "profile"), ("psi", 0.5, "wald")],
)
@pytest.mark.slow
def test_coverage_far_from_and_near_the_boundary(parameter, truth, method):
    lower = np.array([[-1.0], [3.0]])
    fit = jt.fit_normal(np.stack([draw(5, a, INF, (1000, 200)) for a in (-1, 3)]), lower)
    assert (fit.psi[1] == 0).mean() > 0.08
    low, high = jt.confidence_interval(fit, parameter, method=method)
    assert not np.isnan([low, high]).any()
    interior, near_boundary = ((low <= truth) & (truth <= high)).mean(1)
    assert abs(interior - 0.95) < 0.02 and 0.93 < near_boundary < 0.99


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


def test_failed_groups_give_nan():
    with pytest.warns(jt.FitWarning):
        fit = jt.fit_normal(SAMPLES, [2, 3, 2])
    for value in (fit.stderr.psi, jt.confidence_interval(fit, "psi", method="wald").lower):
        np.testing.assert_array_equal(np.isnan(value), [0, 1, 0])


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


@pytest.mark.parametrize(
    ("name", "lower", "beta"), [("blackouts", 230000, 2.272637), ("fires", 6324, 2.163629)]
)
def test_the_scan_reproduces_clauset_shalizi_and_newman(name, lower, beta):
    scan = jt.scan_lower(clauset(name))
    assert (scan.lower, scan.fit.beta) == approx((lower, beta), abs=1e-6)


@pytest.mark.parametrize("psi", ["zero", "nonnegative"])
def test_the_scan_finds_the_brute_force_minimum(psi):
    x = np.sort(np.round(np.random.default_rng(4).lognormal(3, 1, 400), 0) + 1)
    scan = jt.scan_lower(x, psi=psi, discrete=False)
    distances = []
    for lower in scan.candidates:
        y = np.log(x[x >= lower])
        fit = jt.fit_lognormal(
            np.pad(x, (0, 700)), lower, where=np.pad(x >= lower, (0, 700)), psi=psi
        )
        if fit.psi == 0:
            cdf = stats.expon.cdf(y, y[0], y.mean() - y[0])
        else:
            cdf = stats.truncnorm.cdf(y, (y[0] - fit.mu) / fit.sigma, INF, fit.mu, fit.sigma)
        distances.append(np.abs(cdf - np.arange(y.size) / y.size).max())
    assert y.size >= 10 > (x > lower).sum()
    np.testing.assert_allclose(scan.distances(), distances, 1e-8)
    assert (scan.lower, scan.distance) == approx(
        (scan.candidates[np.argmin(distances)], min(distances))
    )


def test_the_scan_reports_bad_input():
    for data, message in (([0, *range(1, 30)], "NON_POSITIVE"), ([1, 2, 3], "min_tail")):
        with pytest.raises(jt.FitError, match=message):
            jt.scan_lower(data)
