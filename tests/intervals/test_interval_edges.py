"""Intervals in samples of a few values, at extreme levels, and at the boundary, in both dtypes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxtrunc as jt
from support.reference import INF, approx

both_dtypes = pytest.mark.parametrize("dtype", [np.float64, np.float32])
NODES, WEIGHTS = special.roots_sh_legendre(300)


def tolerance(dtype):
    return 1e-6 if dtype == np.float64 else 1e-3


class OnAGrid:
    """The likelihood of x between two finite bounds, by Gauss-Legendre."""

    def __init__(self, x, lower, upper):
        self.x, self.y = np.array(x, float), lower + (upper - lower) * NODES
        self.best = optimize.root(lambda theta: self.score(*theta), [0, 1], tol=1e-13).x

    def shares(self, alpha, psi):
        return special.softmax(np.log(WEIGHTS) - alpha * self.y - psi * self.y**2)

    def score(self, alpha, psi):
        return [self.shares(alpha, psi) @ self.y**k - np.mean(self.x**k) for k in (1, 2)]

    def value(self, alpha, psi):
        log_total = special.logsumexp(-alpha * self.y - psi * self.y**2, b=WEIGHTS)
        return -np.sum(alpha * self.x + psi * self.x**2 + log_total)

    def information(self, alpha, psi):
        powers = [self.y, self.y**2]
        return self.x.size * np.cov(powers, aweights=self.shares(alpha, psi), ddof=0)

    def best_alpha(self, psi):
        return optimize.brentq(lambda alpha: self.score(alpha, psi)[0], -300, 300, xtol=1e-14)

    def r_star(self, psi):
        there, gap = (self.best_alpha(psi), psi), psi - self.best[1]
        r = np.sign(gap) * np.sqrt(2 * (self.value(*self.best) - self.value(*there)))
        ratio = np.linalg.det(self.information(*self.best)) / self.information(*there)[0, 0]
        return r + np.log(gap * np.sqrt(ratio) / r) / r

    def edge(self, level, least_psi=0, size=400):
        """Points all round the region's edge, with its straight piece at `least_psi`."""
        floor = self.value(*self.best) - stats.chi2.ppf(level, 1) / 2
        top = optimize.brentq(
            lambda psi: self.value(self.best_alpha(psi), psi) - floor, self.best[1], 99
        )

        def ends(psi):
            middle = self.best_alpha(psi)
            sides = (middle - 99, middle + 99)
            return [optimize.brentq(lambda a: self.value(a, psi) - floor, middle, x) for x in sides]

        heights = least_psi + (top - least_psi) * np.sin(np.linspace(0, 1.57, size))
        curved = [(alpha, psi) for psi in heights for alpha in ends(psi)]
        return curved + [(alpha, least_psi) for alpha in np.linspace(*ends(least_psi), size)]


@both_dtypes
@pytest.mark.parametrize("level", [0.05, 0.5, 0.999, 0.99999])
def test_the_adjusted_sigma_of_three_values_without_bounds(dtype, level):
    def r_star(log_ratio):
        """Of psi to its estimate, for which the normal has a closed form."""
        change = np.expm1(log_ratio)
        r = np.sign(change) * np.sqrt(3 * (change - log_ratio))
        return r + np.log(change * np.sqrt(1.5 * np.exp(log_ratio)) / r) / r

    deviate = stats.norm.ppf((1 + level) / 2)
    roots = [optimize.brentq(lambda x, z=z: r_star(x) - z, -40, 5) for z in (deviate, -deviate)]
    expected = np.sqrt(2 / 3 / np.exp(roots))
    fit = jt.fit_normal(np.array([-1, 0, 1], dtype))
    found = jt.confidence_interval(fit, "sigma", level, "adjusted")
    np.testing.assert_allclose(found, expected, tolerance(dtype))
    # At 0.5 the whole interval lies above the estimate, 0.8165.
    known = {0.5: (0, 0.8186), 0.999: (1, 35.56)}
    if level in known:
        assert expected[known[level][0]] == approx(known[level][1], rel=1e-4)


@both_dtypes
def test_an_adjusted_end_just_short_of_the_boundary(dtype):
    x = [0.218, 0.217, 0.458]
    exact, deviate = OnAGrid(x, -1, 1), stats.norm.ppf(0.975)
    psi = optimize.brentq(lambda psi: exact.r_star(psi) + deviate, 1e-4, 9, xtol=1e-14)
    found = jt.confidence_interval(
        jt.fit_normal(np.array(x, dtype), -1, 1), "sigma", 0.95, "adjusted"
    )
    assert found.upper == approx((2 * psi) ** -0.5, rel=tolerance(dtype))
    assert (2 * psi) ** -0.5 == approx(6.356, rel=1e-4)


@both_dtypes
def test_an_adjusted_interval_that_holds_only_the_boundary(dtype):
    x = [0.89, 0.123, 0.104]
    exact, fit = OnAGrid(x, 0, 30), jt.fit_normal(np.array(x, dtype), 0)
    # Even psi = 0 is too large at this level.
    assert exact.r_star(0) > stats.norm.ppf(0.9)
    assert tuple(jt.confidence_interval(fit, "sigma", 0.8, "adjusted")) == (INF, INF)
    low, high = jt.confidence_interval(fit, "psi", 0.9, "adjusted")
    assert low == 0
    assert exact.r_star(float(high)) == approx(stats.norm.ppf(0.95), rel=tolerance(dtype))


def small_fits(kind, dtype):
    rng, shape = np.random.default_rng(5), (64, 40)
    used = np.arange(40) < np.geomspace(4, 40, 64).round()[:, None]
    if kind == "counts":
        x = np.ceil(rng.lognormal(rng.uniform(0, 2, (64, 1)), 0.9, shape))
        x[:, 1] = x[:, 0] + 2  # so that no sample is on two neighbouring counts
        return jt.fit_lognormal(x.astype(dtype), 1, where=used, discrete=True)
    x = rng.gamma(rng.uniform(0.7, 6, (64, 1)), size=shape).astype(np.float32)
    lower, upper = np.tile([[0, 0, -INF, 0], [INF, 30, INF, 20]], 16)
    if kind == "free":
        # With a far bound r* can reach its target more than once, as the manual says.
        near = np.ceil(5 * x.max(1, where=used, initial=0)) / 4
        upper = np.where(upper < INF, near, INF)
    return jt.fit_normal(x.astype(dtype), lower, upper, where=used, psi=kind)


@pytest.mark.parametrize(
    ("kind", "parameter"),
    [
        ("nonnegative", "psi"),
        pytest.param("nonnegative", "mu", marks=pytest.mark.slow),
        pytest.param("free", "alpha", marks=pytest.mark.slow),
        pytest.param("counts", "psi", marks=pytest.mark.slow),
        pytest.param("counts", "beta", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("method", [pytest.param("profile", marks=pytest.mark.slow), "adjusted"])
def test_intervals_nest_in_the_level_and_agree_between_dtypes(kind, parameter, method):
    levels, found = (0.01, 0.2, 0.5, 0.8, 0.95, 0.999), []
    for dtype in (np.float64, np.float32):
        fits = small_fits(kind, dtype)
        ends = np.array([jt.confidence_interval(fits, parameter, x, method) for x in levels], float)
        # From the widest interval's lower end, through the narrowest, to the widest's upper end.
        in_order = np.concatenate([ends[::-1, 0], ends[:, 1]])
        assert (in_order[:-1] <= in_order[1:]).all()
        found.append(np.arctan(in_order / 4) if parameter == "mu" else in_order)
    double, single = found
    assert (abs(single - double) <= 2e-3 * (double[-2] - double[1] + abs(double))).all()


@both_dtypes
@pytest.mark.parametrize("psi", ["nonnegative", pytest.param("zero", marks=pytest.mark.slow)])
def test_a_function_whose_extreme_is_between_the_ends_at_psi_zero(dtype, psi):
    fit = jt.fit_normal(np.array([0.1, 0.2, 0.3, 0.4, 0.7], dtype), 0, 1, psi=psi)
    _, high = jt.confidence_interval(fit, lambda fit: fit.dist.std())
    assert high == approx(12**-0.5, rel=1e-9 if dtype == np.float64 else 2e-6)  # the uniform's


@both_dtypes
def test_a_function_with_several_peaks_along_the_edge(dtype):
    x = [0.1, 0.2, 0.3, 0.4, 0.7]
    alpha, psi = np.transpose(OnAGrid(x, 0, 1).edge(0.95))

    def wavy(alpha, psi, sin=np.sin):
        return sin(alpha / 3 + psi / 2) + psi / 50

    fit = jt.fit_normal(np.array(x, dtype), 0, 1)
    found = jt.confidence_interval(fit, lambda fit: wavy(fit.alpha, fit.psi, jnp.sin))
    np.testing.assert_allclose(found, [wavy(alpha, psi).min(), wavy(alpha, psi).max()], 2e-4)


@both_dtypes
@pytest.mark.slow
def test_a_models_sigma_has_no_false_infinite_end(dtype):
    level = 1 - 1e-9
    excess = stats.chi2.ppf(level, 1) / 3
    ratios = [
        optimize.brentq(lambda x: np.expm1(x) - x - excess, *bracket)
        for bracket in ((0, 9), (-99, 0))
    ]
    found = jt.confidence_interval(jt.fit_model(np.array([-1, 0, 1], dtype)), "sigma", level)
    np.testing.assert_allclose(found, np.sqrt(2 / 3 / np.exp(ratios)), 3 * tolerance(dtype))


@pytest.mark.slow
def test_the_wald_interval_of_a_function_is_differentiable():
    x = np.array([0.1, 0.2, 0.3, 0.4, 0.7])

    def upper_end(x):
        return jt.confidence_interval(jt.fit_normal(x), lambda fit: 2 * fit.mu, method="wald").upper

    expected = 2 / 5 + 2 * stats.norm.ppf(0.975) * (x - x.mean()) / x.std() / 5**1.5
    np.testing.assert_allclose(jax.grad(upper_end)(x), expected, 1e-9)
