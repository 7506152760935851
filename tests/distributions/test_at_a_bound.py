"""Values and derivatives where the mass is pressed against a bound, or a bound is very far."""

import functools

import jax
import mpmath as mp
import numpy as np
import pytest

import jaxtrunc as jt
from support.reference import DTYPE, INF, IS_DOUBLE, Exact, exact_gradient

pytestmark = pytest.mark.float32

KEY = jax.random.key(0)
EPS, TINY = float(np.finfo(DTYPE).eps), float(np.finfo(DTYPE).tiny)
RTOL = 1e-9 if IS_DOUBLE else 1e-3
# mu, sigma, lower, upper
CASES = np.array(
    [
        (3, 3e-4, -1, 1),
        (200, 0.01, 0, 100),
        (3, 1e-9, -1, 1),
        (-3, 0.01, -1, 1),
        (-200, 0.01, 100, INF),
        (1.001, 1e-4, -1, 1),
        (0.9, 1e-7, -1, 1),
        (1e4, 1, 9999, 10002),
        (0, 1, 1000, 1000.01),
        (0.2, 1, -1, 1),
        (0.75, 0.01, -1e20, 1e20),
    ],
    DTYPE,
)
TAIL = float(DTYPE(1e-9))
# Each method, and the same from mpmath. A draw is the quantile of the key's uniform number.
METHODS = {
    "ppf": (lambda d: d.ppf(TAIL), lambda e: e.quantile(TAIL)),
    "isf": (lambda d: d.isf(0.3), lambda e: e.quantile(1 - mp.mpf(float(DTYPE(0.3))))),
    "sample": (
        lambda d: d.sample(KEY),
        lambda e: e.quantile(float(jax.random.uniform(KEY, (), DTYPE)) + EPS / 2),
    ),
    "mean": (lambda d: d.mean(), Exact.mean),
    "std": (lambda d: d.std(), lambda e: mp.sqrt(e.var())),
    "entropy": (lambda d: d.entropy(), Exact.entropy),
}


def assert_gradients(found, expected, case, scale=1.0):
    """Each is right relative to itself, unless it is negligible beside the others."""
    is_negligible = abs(expected) < 1e-12 * abs(expected).max()
    slack = np.where(is_negligible, 10 * EPS * scale, 0)
    assert (abs(np.asarray(found) - expected) <= RTOL * abs(expected) + slack).all(), case


@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=() if x in ("isf", "mean") else pytest.mark.slow) for x in METHODS],
)
def test_derivatives_in_the_parameters_and_bounds_match_mpmath(name):
    method, reference = METHODS[name]

    def ours(parameters):
        return method(jt.TruncatedNormal(*parameters))

    def exact(*parameters):
        return reference(Exact.of_normal(*parameters))

    both_modes = jax.vmap(lambda x: (jax.grad(ours)(x), jax.jacfwd(ours)(x)))
    for case, reverse, forward in zip(CASES, *jax.jit(both_modes)(CASES), strict=True):
        expected = exact_gradient(exact, case)
        assert_gradients(reverse, expected, case)
        assert_gradients(forward, expected, case)


@pytest.mark.slow
def test_a_lognormal_draw_on_its_bound_keeps_its_derivatives():
    """exp(log(upper)) may round to either side of the bound."""
    upper = np.linspace(2, 3, 20, dtype=DTYPE)
    sigma, u = np.full_like(upper, 1e-9), float(jax.random.uniform(KEY, (), DTYPE)) + EPS / 2

    def draw(sigma, upper):
        return jt.TruncatedLogNormal(4.0, sigma, 1.0, upper).sample(KEY)

    in_sigma, in_upper = jax.jit(jax.vmap(jax.grad(draw, (0, 1))))(sigma, upper)
    # The mass is exponential in y, with the mean sigma**2 / (mu - log(upper)).
    np.testing.assert_allclose(in_sigma, upper * 2e-9 * np.log(u) / (4 - np.log(upper)), RTOL)
    np.testing.assert_allclose(in_upper, 1, RTOL)


@pytest.mark.slow
def test_derivatives_of_a_lognormal_mean_match_mpmath():
    cases = [(9, sigma, 1, 100) for sigma in (1e-6, 1e-4, 0.03, 0.1, 0.3, 1)]
    cases = np.array([*cases, (2, 1e-3, 1000, INF), (2, 1e-3, 1, 99), (2, 0.1, 1, 99)], DTYPE)

    def exact(mu, sigma, lower, upper):
        return Exact.of_normal(mu, sigma, mp.log(lower), mp.log(upper)).mean_exp(1)

    gradient = jax.vmap(jax.value_and_grad(lambda x: jt.TruncatedLogNormal(*x).mean()))
    for case, value, found in zip(cases, *jax.jit(gradient)(cases), strict=True):
        np.testing.assert_allclose(value, float(exact(*map(float, case))), RTOL / 100)
        assert_gradients(found, exact_gradient(exact, case), case)


def test_a_peak_far_from_zero_keeps_its_std():
    """Its slope at the mode is the small difference of two large terms."""
    alpha, psi = (-991289.5625 + np.arange(-8, 8) / 8).astype(DTYPE), np.full(16, 126504.5, DTYPE)
    dist = jt.TruncatedNormal.from_natural(alpha, psi, np.ones_like(psi), np.full_like(psi, 9))
    np.testing.assert_allclose(dist.std(), (2 * 126504.5) ** -0.5, RTOL / 1000)


def test_a_mass_narrower_than_any_float_lies_on_its_bound():
    sigma = np.array([TINY**0.3, TINY**0.5, TINY**0.53, TINY**0.8, 100 * TINY], DTYPE)
    lower, upper = DTYPE(-0.2), DTYPE(0.2)
    dist = jt.TruncatedNormal(DTYPE(5), sigma, lower, upper)
    for value in dist.sample(KEY), dist.isf(0.3), dist.mean(), dist.mode():
        np.testing.assert_array_equal(value, upper)
    log_rate = np.log(5 - float(upper)) - 2 * np.log(sigma.astype(float))
    np.testing.assert_allclose(dist.logpdf(upper), log_rate, 10 * EPS)
    np.testing.assert_allclose(dist.entropy(), 1 - log_rate, 10 * EPS)


@pytest.mark.slow
def test_draws_of_so_narrow_a_mass_follow_the_bound_alone():
    sigma = np.array([TINY**0.45, TINY**0.53, TINY**0.8], DTYPE)

    def mean_draw(mu, sigma, upper):
        return jt.TruncatedNormal(mu, sigma, -0.2, upper).sample(KEY, 1000).mean()

    gradient = jax.vmap(jax.grad(mean_draw, (0, 1, 2)), (None, 0, None))(5.0, sigma, 0.2)
    np.testing.assert_allclose(gradient, [[0] * 3, [0] * 3, [1] * 3], RTOL, 1e-15)


@pytest.mark.parametrize("name", ["cdf", pytest.param("logsf", marks=pytest.mark.slow)])
def test_derivatives_of_probabilities_near_one_and_far_out(name):
    # The last entry is the point.
    cases = [(0, 1, -1, 20, 6), (0, 1, -1, INF, 9), (0.5, 1, -9, 1, -6), (3, 0.02, -1, 1, 0.998)]
    cases = np.array([*cases, (0.75, 0.01, -1e20, 1e20, 0.8), (0, 1, -1, INF, 3e4)], DTYPE)

    def ours(x):
        return getattr(jt.TruncatedNormal(*x[:4]), name)(x[4])

    def exact(mu, sigma, lower, upper, x):
        sf = Exact.of_normal(mu, sigma, lower, upper).mass(x, upper)
        return -sf if name == "cdf" else mp.log(sf)

    for case, found in zip(cases, jax.jit(jax.vmap(jax.grad(ours)))(cases), strict=True):
        assert_gradients(found, exact_gradient(exact, case), case, scale=1e-9)


@pytest.mark.slow
def test_a_huge_bound_gives_the_second_derivatives_of_no_bound():
    def total(parameters, far):
        dist = jt.TruncatedNormal(*parameters, -far, far)
        return dist.mean() + dist.logpdf(0.76) + dist.cdf(0.76)

    hessian = functools.partial(jax.jit(jax.hessian(total)), np.array([0.75, 0.01], DTYPE))
    for far in 1e20, np.finfo(DTYPE).max:
        np.testing.assert_allclose(hessian(DTYPE(far)), hessian(DTYPE(INF)), RTOL)
