"""With psi="zero" the fit depends on the mean alone, so equal values off the bounds have one."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxtrunc as jt
from support.reference import INF, approx, finite_difference

IS_DOUBLE = jax.config.read("jax_enable_x64")
DTYPES = [np.float64, np.float32] if IS_DOUBLE else [np.float32]
RTOL = {np.float64: 1e-9, np.float32: 1e-4}
KINDS = ["normal", "lognormal", "counts"]
KEY = jax.random.key(0)


def fit_zero(kind, data, lower=None, upper=None, **options):
    if kind == "normal":
        return jt.fit_normal(data, lower, upper, psi="zero", **options)
    return jt.fit_lognormal(data, lower, upper, psi="zero", discrete=kind == "counts", **options)


def exact_fit(kind, value, lower, upper):
    """alpha, and one value's information and log-likelihood, from the normaliser in mpmath."""
    y, low, high = (mp.mpf(x) if kind == "normal" else mp.log(x) for x in (value, lower, upper))

    def log_likelihood(alpha):
        if kind != "counts":
            total = (mp.exp(-alpha * low) - mp.exp(-alpha * high)) / alpha
        elif upper == INF:
            total = mp.zeta(alpha + 1, lower)
        else:
            total = mp.fsum(mp.power(k, -alpha - 1) for k in range(int(lower), int(upper) + 1))
        return -alpha * y - mp.log(total) - (0 if kind == "normal" else y)

    with mp.workdps(30):
        start = 1 / (y - low) if y - low < high - y else 1 / (y - high)
        alpha = mp.findroot(lambda a: mp.diff(log_likelihood, a), (start / 2, start / 1.9))
        return float(alpha), float(-mp.diff(log_likelihood, alpha, 2)), float(log_likelihood(alpha))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", KINDS)
def test_estimates_match_mpmath_and_values_on_a_bound_fail(kind, dtype):
    # The value, its bounds, and how often it occurs.
    sound = [(8, 1, INF, 5), (8, 1, INF, 1), (8, 1, 20, 5), (19, 3, 20, 2.5), (1000, 990, INF, 3)]
    sound += [(8, -INF, 20, 5)] * (kind == "normal")
    unfit = {
        (3, 3, INF, 5): jt.Status.CONSTANT,
        (20, 3, 20, 5): jt.Status.CONSTANT,
        (3, 3, 20, 1): jt.Status.TOO_FEW,
        (8, 1, 20, 0): jt.Status.TOO_FEW,
        (2, 3, 20, 5): jt.Status.OUT_OF_BOUNDS,
    }
    value, lower, upper, n = np.array([*sound, *unfit], dtype).T
    with pytest.warns(jt.FitWarning, match="not if they lie on a bound"):
        fit = fit_zero(kind, np.c_[value, value], lower, upper, weights=np.c_[n, n] / 2)
    assert fit.status.tolist() == [jt.Status.CONVERGED] * len(sound) + [*unfit.values()]
    size = len(sound)
    alpha, information, log_likelihood = np.array([exact_fit(kind, *x[:3]) for x in sound]).T
    found = fit.alpha, fit.stderr.alpha, fit.log_likelihood
    expected = alpha, (n[:size] * information) ** -0.5, n[:size] * log_likelihood
    np.testing.assert_allclose(np.array(found)[:, :size], expected, RTOL[dtype])
    assert (np.asarray(fit.summary.variance)[:size] == 0).all()


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_spread_that_vanishes_beside_the_bounds_changes_nothing(dtype):
    """The bounds are from 1 / (16 eps) to 16 / eps standard deviations away."""
    spread = np.finfo(dtype).eps * 2.0 ** np.arange(-4, 5)
    fit = fit_zero("normal", np.c_[-spread, spread].astype(dtype), -1, 3)
    np.testing.assert_allclose(fit.alpha, exact_fit("normal", 0, -1, 3)[0], RTOL[dtype])


@pytest.mark.slow
def test_one_sample_prints_and_has_its_distribution():
    fit = fit_zero("counts", [8] * 5, 1)
    alpha, _, log_likelihood = exact_fit("counts", 8, 1, INF)
    assert f"{alpha + 1:.5f}" in str(fit)
    assert fit.dist.pmf(8) == approx(np.exp(log_likelihood), rel=1e-5)
    with pytest.raises(jt.FitError, match=r"CONSTANT.*not if they lie on a bound"):
        fit_zero("counts", [8] * 5, 8)


def test_summaries_with_no_variance():
    summary = jt.Summary.from_moments(5, np.log([8, 3, 2]), 0, family="lognormal")
    with pytest.warns(jt.FitWarning):
        fit = jt.fit_summary(summary, 3, psi="zero")
        unbounded, curved = jt.fit_summary(summary, psi="zero"), jt.fit_summary(summary, 3)
    assert fit.status.tolist() == [0, jt.Status.CONSTANT, jt.Status.OUT_OF_BOUNDS]
    assert fit.alpha[0] == approx(1 / np.log(8 / 3), rel=1e-5)
    assert unbounded.status.tolist() == [jt.Status.BAD_BOUNDS] * 3
    assert curved.status.tolist() == [jt.Status.CONSTANT] * 3


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_groups_and_vmap(kind):
    x = np.array([[8.0, 8], [5, 5]])
    expected = [exact_fit(kind, value, 1, 20)[0] for value in x[:, 0]]
    grouped = fit_zero(kind, x.ravel(), 1, 20, groups=np.array([0, 0, 1, 1]))
    mapped = jax.jit(jax.vmap(lambda row: fit_zero(kind, row, 1, 20)))(x)
    np.testing.assert_allclose([grouped.alpha, mapped.alpha], [expected] * 2, 1e-4)


@pytest.mark.skipif(not IS_DOUBLE, reason="finite differences need float64")
@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_gradients(kind):
    def estimates(inputs):
        """Counts and their bounds cannot move, but a weight of zero on another count can."""
        values, weights, bounds = inputs[:3], inputs[3:6], inputs[6:]
        if kind == "counts":
            values, bounds = np.array([8.0, 8, 3]), (1, 20)
        fit = fit_zero(kind, values, *bounds, weights=weights)
        return jnp.stack([fit.alpha, fit.log_likelihood, fit.stderr.alpha, fit.dist.sf(4)])

    function = jax.jit(estimates)
    inputs = np.array([8, 8, 8, 2, 3, 0 if kind == "counts" else 1, 1, 20.0])
    if kind == "counts":  # a weight cannot fall below zero, so the difference is one-sided
        steps = [[function(inputs + k * 1e-4 * axis) for k in range(3)] for axis in np.eye(8)]
        expected = np.einsum("ikj,k->ji", np.array(steps), [-1.5, 2, -0.5]) / 1e-4
    else:
        expected = finite_difference(function, inputs)
    np.testing.assert_allclose(jax.jit(jax.jacrev(estimates))(inputs), expected, 1e-6, 1e-8)


@pytest.mark.slow
def test_inference_follows_the_exponential():
    data, n, rate = np.full(5, 8.0), 5, 1 / 7
    fit, deviate = fit_zero("normal", data, 1), stats.norm.ppf(0.975)

    def root(ratio):
        return np.sign(ratio - 1) * np.sqrt(2 * n * (ratio - 1 - np.log(ratio)))

    def adjusted(ratio):
        return root(ratio) + np.log(np.sqrt(n) * (ratio - 1) / root(ratio)) / root(ratio)

    def wald(ratio):
        return np.sqrt(n) * (ratio - 1)

    for method, statistic in {"profile": root, "adjusted": adjusted, "wald": wald}.items():
        ends = np.array(jt.confidence_interval(fit, "alpha", method=method), float)
        np.testing.assert_allclose(statistic(ends / rate), [-deviate, deviate], 1e-3)
    np.testing.assert_allclose(jt.bootstrap(fit, data, key=KEY, num_resamples=8).alpha, rate, 1e-5)
    sums = n / np.asarray(jt.bootstrap(fit, key=KEY).alpha)
    assert stats.kstest(sums, stats.gamma(n, scale=1 / rate).cdf).pvalue > 0.01
    assert not np.asarray(jt.check_jacobian(fit).sample).any()


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_equal_values_fail_the_test_of_fit(kind):
    data = np.full(20, 8.0)
    test = jt.goodness_of_fit(fit_zero(kind, data, 1), data, key=KEY, num_simulations=99)
    below = 1 - np.exp(-1)  # the fitted share below the value, for an exponential with that mean
    if kind == "counts":
        beta = 1 + exact_fit(kind, 8, 1, INF)[0]
        below = max(stats.zipf.cdf(7, beta), stats.zipf.sf(8, beta))
    assert test.statistic == approx(below, rel=1e-4) and test.p_value < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_resample_fails_just_if_it_is_all_on_the_bound(kind):
    data = np.array([3.0, 7.0])
    with pytest.warns(jt.FitWarning, match="CONSTANT"):
        replicates = jt.bootstrap(fit_zero(kind, data, 3), data, key=KEY, num_resamples=40)
    converged, largest = np.asarray(replicates.converged), np.asarray(replicates.summary.maximum)
    np.testing.assert_equal(converged, largest > 5)
    sevens = np.asarray(replicates.alpha)[np.asarray(replicates.summary.minimum) > 5]
    assert sevens.size and sevens == approx([exact_fit(kind, 7, 3, INF)[0]] * sevens.size, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["normal", "lognormal"])
def test_a_response_that_is_constant_or_fitted_exactly(family):
    covariate = np.arange(6.0)
    design = np.c_[np.ones(6), covariate]

    def fit(y):
        data, lower = (y, 0) if family == "normal" else (np.exp(y), 1)
        options = {"covariates": covariate[:, None], "family": family, "psi": "zero"}
        return jt.fit_model(data, lower, **options)

    for y in (np.full(6, 2.0), 2 + covariate / 4, 2 + 1e-6 * (covariate % 2)):
        score = optimize.root(lambda b, y=y: design.T @ (1 / (design @ b) - y), [0.4, 0], tol=1e-12)
        np.testing.assert_allclose(fit(y).alpha, score.x, 1e-4, 1e-5)
    with pytest.raises(jt.FitError, match="CONSTANT"):
        fit(np.zeros(6))


@pytest.mark.slow
def test_equal_values_given_as_intervals():
    values = np.full(6, 8.0)
    fit = jt.fit_model(jt.Intervals(values, values), 1, psi="zero")
    assert fit.alpha == approx([1 / 7], rel=1e-5)
