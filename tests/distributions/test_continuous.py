"""The truncated normal and lognormal: probabilities, quantiles, moments, draws and gradients."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from support.reference import DTYPE, HARD_CASES, INF, IS_DOUBLE, Exact, approx, finite_difference

RTOL = 1e-11 if IS_DOUBLE else 1e-4
EPS, TINY, HUGE = (float(getattr(np.finfo(DTYPE), name)) for name in ("eps", "tiny", "max"))
TAILS = np.array([1e-100 if IS_DOUBLE else 1e-25, 1e-12, 1e-4, 0.1, 0.45], DTYPE)


def catalogue(family):
    """The hard cases as one batch of shape (cases, 1), and an exact twin for each."""
    alpha, psi, lower, upper = np.array(HARD_CASES, DTYPE).T
    if family == "normal":
        dist = jt.TruncatedNormal.from_natural(*(x[:, None] for x in (alpha, psi, lower, upper)))
        return dist, [
            Exact(*map(float, case)) for case in zip(alpha, psi, lower, upper, strict=True)
        ]
    with np.errstate(over="ignore"):
        cases = np.array([alpha + 1, psi, np.exp(lower), np.exp(upper)], DTYPE).T
    # Rounding x moves log x by eps, so a narrow distribution of y is ill-conditioned in x.
    overflows = (cases[:, 2] > HUGE) | ((cases[:, 3] > HUGE) & (psi < 0))
    cases = cases[(upper - lower > 0.1) & (abs(alpha) < 100) & ~overflows]
    twins = [
        Exact(float(b) - 1, float(p), mp.log(float(a)), mp.log(float(z))) for b, p, a, z in cases
    ]
    return jt.TruncatedLogNormal.from_natural(*cases.T[..., None]), twins


def assert_close(found, expected, slack=0, context=None):
    """Relative error within RTOL, plus `slack` for the rounding of the argument itself."""
    if abs(expected) > HUGE:
        assert float(found) == float(mp.sign(expected)) * INF, context
    else:
        assert abs(float(found) - expected) <= RTOL * abs(expected) + slack + TINY, context


@pytest.mark.parametrize("family", ["normal", "lognormal"])
@pytest.mark.float32
def test_probabilities_and_quantiles_match_mpmath(family):
    dist, twins = catalogue(family)
    x = np.hstack([dist.ppf(TAILS), dist.isf(TAILS)])
    names = ("logpdf", "pdf", "cdf", "sf", "logcdf", "logsf")
    found = {name: np.asarray(getattr(dist, name)(x)) for name in names}
    for i, j in np.ndindex(x.shape):
        exact, point = twins[i], mp.mpf(float(x[i, j]))
        if family == "lognormal" and not TINY * 1e3 < point < HUGE / 1e3:
            continue
        y = point if family == "normal" else mp.log(point)
        cdf, sf, density = exact.mass(exact.lower, y), exact.mass(y, exact.upper), exact.pdf(y)
        context = (exact.alpha, exact.psi, exact.lower, exact.upper, j)
        # The probability that a few roundings of the point itself stand for.
        blur = 4 * EPS * density * (abs(y) + (family == "lognormal"))
        tail = float(TAILS[j % 5])
        assert_close(tail, cdf if j < 5 else sf, blur + RTOL * density * abs(y), context)
        blur *= family == "lognormal"
        pdf = density / (1 if family == "normal" else point)
        assert_close(found["pdf"][i, j], pdf, 0, context)
        assert_close(found["logpdf"][i, j], mp.log(pdf), 10 * EPS, context)
        for name, value in (("cdf", cdf), ("sf", sf)):
            assert_close(found[name][i, j], value, blur, context)
            other = sf if name == "cdf" else cdf
            if value > 0:
                log = mp.log1p(-other) if other < 0.5 else mp.log(value)
                assert_close(found["log" + name][i, j], log, blur / value, context)


@pytest.mark.float32
def test_probabilities_near_a_bound_match_mpmath_on_both_sides_of_the_series_limit():
    shapes = [(0, 0.5), (-0.7, 0.5), (1, 0), (-1, 0.01), (0.3, -0.2), (4, 2)]
    alpha, psi = np.array(shapes, DTYPE).T[..., None]
    dist, x = (
        jt.TruncatedNormal.from_natural(alpha, psi, 0, 4),
        np.geomspace(0.01, 2, 40, dtype=DTYPE),
    )
    x = np.round(x * 1024)[None] / 1024  # so that 4 - x is exact
    below, above = np.asarray(dist.cdf(x)), np.asarray(dist.sf(4 - x))
    for i, j in np.ndindex(below.shape):
        exact, point = Exact(float(alpha[i, 0]), float(psi[i, 0]), 0, 4), float(x[0, j])
        assert below[i, j] == approx(float(exact.mass(0, point)), rel=200 * EPS, abs=0)
        assert above[i, j] == approx(float(exact.mass(4 - point, 4)), rel=200 * EPS, abs=0)


def test_the_cdf_of_a_fit_whose_mode_is_not_representable():
    x = (0.01 / EPS + np.array([0, 1, 1.5, 2, 2.125, 3, 5])).astype(DTYPE)
    y = (x - x[0]).astype(float)
    expected = stats.norm.cdf(y, y.mean(), y.std())
    np.testing.assert_allclose(jt.fit_normal(x).dist.cdf(x), expected, 500 * EPS)


@pytest.mark.parametrize("beta", [50, 1e5])
def test_a_steep_power_law_far_from_one_keeps_the_digits_of_its_cdf(beta):
    x = (2**33 * (1 + np.array([0.1, 0.9, 2, 5]) / beta)).astype(DTYPE)
    expected = -np.expm1((1 - beta) * np.log1p(x.astype(float) / 2**33 - 1))
    dist = jt.TruncatedLogNormal.from_natural(beta, 0, 2**33)
    np.testing.assert_allclose(dist.cdf(x), expected, 200 * EPS)


def test_probabilities_at_the_limits_of_float32():
    def single(*values):
        return map(np.float32, values)

    assert jt.TruncatedNormal.from_natural(*single(-1e4, 1e-12, 1, INF)).sf(np.float32(2)) == 1
    x = np.float32(32.7)
    expected = stats.truncnorm.sf(float(x), 30, 33)
    assert float(jt.TruncatedNormal(*single(0, 1, 30, 33)).sf(x)) == approx(
        expected, rel=1e-4, abs=0
    )


@pytest.mark.float32
def test_log_mass_matches_mpmath():
    dist, twins = catalogue("normal")
    left = np.asarray(dist.ppf(np.array([1e-9, 0.3, 0.3, 0.999], DTYPE)))
    right = np.asarray(dist.isf(np.array([1e-9, 0.699, 0.3, 1e-5], DTYPE)))
    found = np.asarray(dist.log_mass(left, right))
    for i, j in np.ndindex(found.shape):
        assert_close(
            found[i, j], mp.log(twins[i].mass(float(left[i, j]), float(right[i, j]))), 1e-100
        )


@pytest.mark.float32
def test_normal_moments_match_mpmath():
    dist, twins = catalogue("normal")
    found = np.hstack(
        [dist.mean(), dist.var(), dist.std(), dist.entropy(), *map(dist.moment, (0, 1, 2, 12))]
    )
    for row, third, exact in zip(found, dist.moment(3)[:, 0], twins, strict=True):
        m = exact.moments(12)
        expected = [m[1], exact.var(), mp.sqrt(exact.var()), exact.entropy(), *m[:3], m[12]]
        for k, pair in enumerate(zip(row, expected, strict=True)):
            assert_close(*pair, 10 * EPS * (k == 3), (exact.alpha, exact.psi, exact.lower, k))
        assert_close(third, m[3], 20 * EPS * m[2] ** 1.5)


@pytest.mark.float32
def test_lognormal_moments_match_mpmath():
    dist, twins = catalogue("lognormal")
    found = np.hstack([dist.mean(), dist.var(), dist.entropy(), dist.moment(-1), dist.moment(0.5)])
    for row, exact in zip(found, twins, strict=True):
        first, second = exact.mean_exp(1), exact.mean_exp(2)
        variance = second - first**2 if mp.isfinite(second) else mp.inf
        entropy = exact.entropy() + exact.mean()
        expected = [first, variance, entropy, exact.mean_exp(-1), exact.mean_exp(0.5)]
        for k, pair in enumerate(zip(row, expected, strict=True)):
            assert_close(*pair, 10 * EPS * (k == 2), (exact.alpha, exact.psi, exact.lower, k))


@pytest.mark.parametrize("sigma", [1e-8, 1e-3, 0.05, 0.119, 0.121, 2.0])
def test_a_narrow_lognormal_keeps_its_variance(sigma):
    square = mp.mpf(sigma) ** 2
    assert_close(jt.TruncatedLogNormal(3, sigma).var(), mp.expm1(square) * mp.exp(6 + square))


@pytest.mark.float32
def test_cases_that_other_libraries_get_wrong():
    assert_close(jt.TruncatedNormal(0, 1, 8, 9).cdf(8.1), 0.55837540142012)
    assert_close(jt.TruncatedNormal(1.35, 0.01, -20, -1).logpdf(-15), -1308989.935226193)
    assert_close(jt.TruncatedNormal(0, 1, 100, 115).mean(), 100.00999800099926)
    assert_close(jt.TruncatedNormal(1e6, 1, 0, 1000).var(), 1.002003003998982e-12)
    draws = jt.TruncatedNormal(0, 1, 5.5, 1e6).sample(jax.random.key(0), 10_000)
    assert draws.min() >= 5.5 and draws.max() < 8
    slope = jax.grad(lambda sigma: jt.TruncatedNormal(0, sigma, 0, INF).logpdf(1))(1.0)
    assert abs(slope) < 10 * EPS


@pytest.mark.parametrize("cls", [jt.TruncatedNormal, jt.TruncatedLogNormal])
@pytest.mark.slow
def test_edges(cls):
    dist = cls(0.3, 1, 0.7, 3.1)
    x = np.array([-INF, -1, 0.7, 3.1, 4, INF, np.nan], DTYPE)
    np.testing.assert_equal(np.isneginf(dist.logpdf(x)), [1, 1, 0, 0, 1, 1, 0])
    np.testing.assert_array_equal(dist.cdf(x), [0, 0, 0, 1, 1, 1, np.nan])
    np.testing.assert_array_equal(dist.sf(x), [1, 1, 1, 0, 0, 0, np.nan])
    np.testing.assert_array_equal(dist.logcdf(x), [-INF, -INF, -INF, 0, 0, 0, np.nan])
    assert np.isnan(dist.pdf(x)[-1]) and np.isnan(dist.log_mass(2, 1))
    q = np.array([0, 1, -0.1, 1.1, np.nan], DTYPE)
    np.testing.assert_array_equal(dist.ppf(q), np.array([0.7, 3.1, *[np.nan] * 3], DTYPE))
    np.testing.assert_array_equal(dist.isf(q), np.array([3.1, 0.7, *[np.nan] * 3], DTYPE))
    assert dist.cdf(dist.median()) == approx(0.5, rel=RTOL)
    untruncated = cls(0, 1)
    assert untruncated.ppf(0) == (-INF if cls is jt.TruncatedNormal else 0)
    np.testing.assert_array_equal(untruncated.cdf(x)[np.array([0, 5])], [0, 1])


def test_invalid_parameters_give_nan_in_their_own_element():
    standard = jt.TruncatedNormal([0, 0, np.nan, 0, 0], [1, -1, 1, 0, 1], [0, 0, 0, 0, 3], 2)
    natural = jt.TruncatedNormal.from_natural([1, -1, 1, 0, INF], [0, 0, -1, 0, 1], 0)
    for dist in (standard, natural):
        for value in (dist.logpdf(1), dist.cdf(1), dist.mean(), dist.sample(jax.random.key(0))):
            np.testing.assert_equal(np.isnan(value), [0, 1, 1, 1, 1])


@pytest.mark.parametrize("family", ["normal", "lognormal"])
@pytest.mark.slow
@pytest.mark.float32
def test_draws_are_finite_inside_the_support_and_follow_the_cdf(family):
    dist, twins = catalogue(family)
    draws = dist.sample(jax.random.key(1), (4000,))
    assert draws.shape == (4000, len(twins), 1) and draws.dtype == DTYPE
    assert np.isfinite(draws).all() and np.isfinite(dist.logpdf(draws)).all()
    assert stats.kstest(np.asarray(dist.cdf(draws)), "uniform", axis=0).pvalue.min() > 1e-4


def test_the_fast_sampler_equals_the_general_one():
    key = jax.random.key(2)
    fast = jt.TruncatedNormal(1, 2, [0, 8.0], 12).sample(key, 100)
    general = jt.TruncatedNormal(1, 2, [0, 8.0], 12).ppf(
        jax.random.uniform(key, (100, 2)) + EPS / 2
    )
    np.testing.assert_allclose(fast, general, atol=200 * EPS)


@pytest.mark.float32
def test_draws_of_each_row_and_their_derivatives_equal_the_quantiles():
    """Rows at every distance from one bound, on either side of the change of method."""
    key, mu = jax.random.key(3), -np.array([-9, -1, 0, 2, 7.9, 8.1, 15.9, 16.1, 40, 1e3], DTYPE)
    mu, sigma = np.tile(mu, 40), np.ones(400, DTYPE)
    q = jax.random.uniform(key, mu.shape) + EPS / 2

    def with_rates(method):
        def rows(mu, sigma):
            return method(jt.TruncatedNormal(mu, sigma, 0.0))

        return rows(mu, sigma), *jax.grad(lambda *x: rows(*x).sum(), (0, 1))(mu, sigma)

    found, expected = with_rates(lambda d: d.sample(key)), with_rates(lambda d: d.ppf(q))
    scale = 1 / np.maximum(-mu, 1)
    assert (abs(found[0] - expected[0]) < RTOL * (scale + expected[0])).all()
    np.testing.assert_allclose(found[1:], expected[1:], 10 * RTOL, 10 * RTOL)
    mirrored = jt.TruncatedNormal(-mu, sigma, upper=0.0)
    assert (abs(mirrored.sample(key) - mirrored.ppf(q)) < RTOL * (scale - mirrored.ppf(q))).all()


@pytest.mark.parametrize("mapped", [(0, 0), (0, None), (None, 0)])
def test_the_gradient_of_a_vmap_over_parameters(mapped):
    def total(mu, sigma):
        def lane(mu, sigma):
            return jt.TruncatedNormal(mu, sigma, 0.0).logpdf(1.0)

        return jax.vmap(lane, mapped)(mu, sigma).sum()

    def reference(v):
        return stats.truncnorm.logpdf(1, -v[0] / v[1], INF, *v)

    point = (
        np.full(2 if axis is None else (3, 2), x, DTYPE)
        for axis, x in zip(mapped, (0.3, 1.5), strict=True)
    )
    found = [part.sum() / 6 for part in jax.jit(jax.grad(total, (0, 1)))(*point)]
    np.testing.assert_allclose(found, finite_difference(reference, [0.3, 1.5]), 100 * RTOL)


def test_distributions_are_pytrees_that_know_both_parameterisations():
    stacked = jax.vmap(lambda mu: jt.TruncatedLogNormal(mu, 2.0, 1.0))(jnp.arange(3.0))
    assert stacked.batch_shape == (3,) and "TruncatedLogNormal(mu=" in repr(stacked)
    twin = jt.TruncatedLogNormal.from_natural(stacked.beta, stacked.psi, 1.0)
    np.testing.assert_allclose([twin.mu, twin.sigma], [[0, 1, 2], [2, 2, 2]], atol=10 * EPS)
    np.testing.assert_allclose(jax.jit(lambda d: d.cdf(3.0))(twin), stacked.cdf(3.0), rtol=RTOL)


def outputs(dist):
    point_values = [dist.logpdf(1.2), dist.cdf(1.2), dist.log_mass(1.1, 1.7), dist.ppf(0.8)]
    draw = dist.sample(jax.random.key(0))
    return jnp.stack([*point_values, draw, dist.mean(), dist.var(), dist.entropy()])


@pytest.mark.skipif(not IS_DOUBLE, reason="finite differences need float64")
@pytest.mark.parametrize(
    ("build", "points"),
    [
        # The second has mu exactly on a bound, and the others pass through psi = 0.
        (jt.TruncatedNormal, [(1.5, 0.8, 1, 3), (1, 1, 1, 3), (-9, 1, 1, 1e30), (1, 2, -INF, 2)]),
        (lambda *x: jt.TruncatedNormal(*x), [(1.5, 0.8, 1), (-4, 0.25, 1)]),
        (
            jt.TruncatedLogNormal.from_natural,
            [(3.5, 0, 1, 9), (1, 0, 1, 2), (2, -1, 0.5, 40), (1, 0.5, 1, INF), (0, 300, 1, 2)],
        ),
    ],
)
@pytest.mark.slow
def test_gradients_match_finite_differences(build, points):
    function = jax.jit(lambda parameters: outputs(build(*parameters)))
    jacobian = jax.jit(jax.jacrev(function))
    for point in np.array(points, float):
        expected = finite_difference(function, point, 1e-5)
        np.testing.assert_allclose(jacobian(point), expected, rtol=1e-6, atol=1e-8)


@pytest.mark.skipif(not IS_DOUBLE, reason="finite differences need float64")
@pytest.mark.slow
def test_second_derivatives_through_psi_zero():
    def total(parameters):
        dist = jt.TruncatedNormal.from_natural(*parameters)
        return dist.logpdf(1.2) + dist.ppf(0.3) + dist.mean() + dist.sample(jax.random.key(0))

    gradient, hessian = jax.jit(jax.jacfwd(total)), jax.jit(jax.jacfwd(jax.jacfwd(total)))
    for point in np.array([(1.5, 0, 1, 4), (-1, 0.5, 1, 4)]):
        np.testing.assert_allclose(hessian(point), finite_difference(gradient, point), 1e-6, 1e-8)


def test_the_psi_derivative_of_a_power_law_is_one_sided_and_exact():
    slope = jax.grad(lambda psi: jt.TruncatedNormal.from_natural(2.0, psi, 0).logpdf(1.0))(0.0)
    assert slope == approx(0.5 - 1, rel=RTOL)  # E y**2 - y**2


@pytest.mark.slow
def test_masked_elements_put_no_nan_into_a_shared_gradient():
    def loss(sigma):
        dist = jt.TruncatedLogNormal(jnp.array([[0.0], [np.nan]]), sigma, 1.0)
        x = jnp.array([2.0, 0.5, -1, np.nan, INF])
        values = dist.logpdf(x) + dist.logsf(x) + dist.cdf(x)
        return jnp.where(jnp.isfinite(values), values, 0).sum()

    def plain(sigma):
        dist = jt.TruncatedLogNormal(0.0, sigma, 1.0)
        return dist.logpdf(2.0) + dist.logsf(2.0) + dist.cdf(2.0)

    assert jax.grad(loss)(1.3) == approx(jax.grad(plain)(1.3), rel=RTOL)
