"""Padding, chunks and a shared design change how a regression is computed, and not its answer."""

import pickle

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxtrunc as jt
from jaxtrunc._runtime.chunks import TableShape
from support.reference import INF, approx, finite_difference

KEY = jax.random.key(0)


def simulate(num_rows, num_columns, has_scale=False):
    rng = np.random.default_rng(num_columns)
    x = rng.normal(size=(num_rows, num_columns)) + 1
    mu, sigma = 1 + x[:, 0] / 2, np.exp(has_scale * x[:, -1] / 4)
    return stats.truncnorm.rvs(-mu / sigma, INF, mu, sigma, random_state=rng), x


def value_and_scores(theta, y, x, z):
    """Each row's log-likelihood, and its gradient in (*coef, *scale_coef)."""
    design, scale_design = (np.c_[np.ones(y.size), columns] for columns in (x, z))
    coef, scale_coef = np.split(theta, [design.shape[1]])
    sigma = np.exp(scale_design @ scale_coef)
    height = design @ coef / sigma
    residual, log_mass = y / sigma - height, special.log_ndtr(height)
    hazard = np.exp(stats.norm.logpdf(height) - log_mass)
    in_mu, in_log_sigma = (residual - hazard) / sigma, residual**2 - 1 + hazard * height
    value = stats.norm.logpdf(residual) - np.log(sigma) - log_mass
    return value, np.c_[design * in_mu[:, None], scale_design * in_log_sigma[:, None]]


def check_against_scipy(fit, y, x, z):
    theta = np.r_[fit.coef, fit.scale_coef]
    value, scores = value_and_scores(theta, y, x, z)
    assert fit.log_likelihood == approx(value.sum(), rel=1e-11)
    np.testing.assert_allclose(scores.mean(0), 0, atol=1e-9)
    hessian = finite_difference(lambda t: value_and_scores(t, y, x, z)[1].sum(0), theta)
    covariance = np.linalg.inv(-hessian)
    if fit.covariance_type == "robust":
        covariance = covariance @ scores.T @ scores @ covariance
    errors = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(np.r_[fit.stderr.coef, fit.stderr.scale_coef], errors, 1e-5)
    # The fit's own covariance has sigma in place of its log.
    per_log = np.where(np.arange(theta.size) == fit.coef.size, float(fit.sigma), 1)
    found = fit.covariance_mu_sigma / np.outer(per_log * errors, per_log * errors)
    np.testing.assert_allclose(found, covariance / np.outer(errors, errors), atol=1e-5)


@pytest.mark.parametrize(("p", "q"), [(1, 0), (16, 0), (17, 0), (1, 1), (16, 2), (3, 3)])
def test_any_number_of_columns_in_a_padded_table(p, q):
    y, x = simulate(250, p, has_scale=q > 0)
    z = x[:, p - q :]
    check_against_scipy(jt.fit_model(y, 0, covariates=x, scale_covariates=z), y, x, z)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "p", "q"), [(140_001, 2, 2), (140_001, 2, 1), (35_003, 48, 0), (17_000, 140, 0)]
)
def test_a_table_that_is_taken_in_chunks(n, p, q):
    assert TableShape(p + 1, n).is_chunked
    y, x = simulate(n, p, has_scale=q > 0)
    z = x[:, p - q :].copy()
    fit = jt.fit_model(y, 0, covariates=x, scale_covariates=z, covariance="robust")
    check_against_scipy(fit, y, x, z)


@pytest.mark.slow
def test_the_gradient_through_chunks_and_a_shared_design():
    y, x = simulate(140_001, 2, has_scale=True)
    wave = np.cos(np.arange(y.size))

    @jax.jit
    def summary(t):
        moved = x + t[0] * (wave * y)[:, None]
        fit = jt.fit_model(y + t[1] * wave**2, 0, covariates=moved, scale_covariates=moved)
        return fit.coef[1] + fit.scale_coef[2] + 100 * fit.stderr.coef[1]

    at = np.array([0.1, 0.2])
    np.testing.assert_allclose(jax.grad(summary)(at), finite_difference(summary, at), 1e-4)


@pytest.mark.slow
def test_one_design_for_both_equations_gives_the_intervals_of_two():
    y, x = simulate(200, 2, has_scale=True)
    padded = jt.fit_model(y, 0, covariates=x, scale_covariates=x)
    # A committed array is not padded, and so shares its design.
    y, x = jax.device_put((y, x), jax.devices()[0])
    shared = jt.fit_model(y, 0, covariates=x, scale_covariates=x)
    for name in ("scale:z1", "sigma"):
        expected = jt.confidence_interval(padded, name)
        for fit in (shared, pickle.loads(pickle.dumps(shared))):
            np.testing.assert_allclose(jt.confidence_interval(fit, name), expected, 1e-6)


def test_a_status_names_the_right_column_past_the_padding():
    y, x = simulate(100, 3)
    with pytest.raises(jt.FitError, match=r"COLLINEAR.*scale covariate 'z1'"):
        jt.fit_model(y, 0, covariates=x, scale_covariates=x[:, [0, 0]])
    assert jt.fit_model(y[:5], 0, 9, covariates=x[:5]).converged  # fewer rows than padded columns


@pytest.mark.slow
def test_replicates_are_the_same_one_by_one_and_as_a_batch():
    y, x = simulate(60, 2)

    def resampled(key):
        return jt.bootstrap(jt.fit_model(y, 0, covariates=x), y, key=key, num_resamples=20)

    for found, expected in zip(
        *map(jax.tree.leaves, (resampled(KEY), jax.jit(resampled)(KEY))), strict=True
    ):
        np.testing.assert_allclose(found, expected, 1e-7)
