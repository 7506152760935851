"""The standard errors of a fit, and its profile and Wald intervals."""

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxtrunc as jt
from support.reference import INF, Exact, approx, draw, finite_difference

X = draw(3, -1, 2, 80) + 3
FIT = jt.fit_normal(X, 2, 5)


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


def test_failed_groups_give_nan():
    with pytest.warns(jt.FitWarning):
        fit = jt.fit_normal(SAMPLES, [2, 3, 2])
    for value in (fit.stderr.psi, jt.confidence_interval(fit, "psi", method="wald").lower):
        np.testing.assert_array_equal(np.isnan(value), [0, 1, 0])
