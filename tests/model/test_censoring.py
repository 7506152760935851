"""Intervals that are narrow, uninformative or all open. The answers are from mpmath and scipy."""

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxtrunc as jt
from support.reference import INF, Exact, approx

both_dtypes = pytest.mark.parametrize("dtype", [np.float64, np.float32])
ONES = np.ones(8)


def fit_logs(left, right, dtype, weights=ONES):
    """In JAX's float32 mode the data still come in as float64, as they do for users."""
    with jax.enable_x64(dtype == np.float64):
        fit = jt.fit_model(jt.Intervals(left, right), weights=weights, family="lognormal")
    assert fit.status == jt.Status.CONVERGED and fit.sigma.dtype == dtype
    return jax.device_get(fit)


def assert_estimates(fit, mu, sigma, log_likelihood):
    tolerance = 1e-7 if fit.sigma.dtype == np.float64 else 5e-4
    assert fit.coef[0] == approx(mu, abs=tolerance * sigma, rel=max(tolerance / 2e3, 2e-9))
    assert fit.sigma == approx(sigma, rel=tolerance)
    assert fit.log_likelihood == approx(
        log_likelihood, abs=max(10 * tolerance, 5e-6), rel=tolerance / 100
    )


@pytest.mark.slow
@both_dtypes
@pytest.mark.parametrize("unit", [1e5, 1e9])
def test_amounts_rounded_to_whole_units(dtype, unit):
    k = unit * np.array([6, 8, 9, 11, 13, 17, 24, 40])
    y = np.log(k)
    expected = -119.844742 - 8 * np.log(unit / 1e5)
    assert_estimates(fit_logs(k - 0.5, k + 0.5, dtype), y.mean(), y.std(), expected)


@both_dtypes
def test_a_narrow_interval_far_in_the_tail(dtype):
    k = np.array([1, 2, 3, 4, 5, 10, 100, 1e6])
    fit = fit_logs(k - 0.5, k + 0.5, dtype, [500, 200, 100, 60, 40, 10, 2, 1])
    assert_estimates(fit, 0.43948672, 0.7957286, -1497.17229)


@pytest.mark.slow
@both_dtypes
def test_probabilities_of_narrow_intervals(dtype):
    k = np.array([3.0, 6e5, 4e6, 1e10])
    exact = Exact(-14, 0.5, mp.log(2), INF)
    expected = [mp.log(exact.mass(mp.log(x - 0.5), mp.log(x + 0.5))) for x in k]
    near_a_bound = Exact(-14, 0.5, mp.log(10**6), mp.log(10**6 + 40))
    tolerance = 1e-12 if dtype == np.float64 else 2e-6
    with jax.enable_x64(dtype == np.float64):
        found = jt.TruncatedLogNormal(14, 1, 2).log_mass(k - 0.5, k + 0.5)
        np.testing.assert_allclose(found, np.array(expected, float), tolerance)
        found = jt.TruncatedNormal(1e9, 1e8).log_mass(1e9 - 0.5, 1e9 + 0.5)
        assert float(found) == approx(stats.norm.logpdf(0, 0, 1e8), rel=tolerance)
        narrow, x = jt.TruncatedLogNormal(14, 1, 1e6, 1e6 + 40), 10**6 + 1
        expected = near_a_bound.mass(near_a_bound.lower, mp.log(x)), near_a_bound.pdf(mp.log(x)) / x
        assert [float(narrow.cdf(x)), float(narrow.pdf(x))] == approx(expected, rel=5 * tolerance)


@both_dtypes
def test_units_withdrawn_early(dtype):
    withdrawn = [100, 300, 600]
    x = [980, 990, 1000, 1010, 1020]
    fit = fit_logs(x + withdrawn, x + [INF] * 3, dtype)
    assert_estimates(fit, 6.90765526, 0.0141439863, -20.3406403)
    x = [999.8, 999.9, 1000, 1000.1, 1000.2]
    assert fit_logs(x + withdrawn, x + [INF] * 3, dtype).sigma == approx(1.41421358e-4, rel=5e-4)


@both_dtypes
@pytest.mark.parametrize("family", ["normal", "lognormal"])
@pytest.mark.parametrize("is_rounded", [False, True])
@pytest.mark.slow
def test_any_sigma_that_the_dtype_holds(dtype, family, is_rounded):
    """Rows that are withdrawn or only loosely bracketed leave the least squares of the others."""
    rng = np.random.default_rng(0)
    c, noise = rng.uniform(-1, 1, 40).astype(dtype), rng.normal(size=40)
    sigma = np.geomspace(1, 100 * np.finfo(dtype).eps, 14)[:, None]
    y = 1 + 0.5 * c + sigma * noise
    left, right = y - is_rounded * 0.01 * sigma, y + is_rounded * 0.01 * sigma
    left[:, 12:], right[:, 12:30], right[:, 30:] = -rng.uniform(12, 30, 28), INF, 25
    to_x = np.exp if family == "lognormal" else np.array
    with jax.enable_x64(dtype == np.float64):
        fit = jax.vmap(
            lambda *ends: jt.fit_model(jt.Intervals(*ends), covariates=c, family=family)
        )(to_x(left).astype(dtype), to_x(right).astype(dtype))
    assert (np.asarray(fit.status) == jt.Status.CONVERGED).all()
    (slope, _), (squares,), *_ = np.polyfit(c[:12].astype(float), noise[:12], 1, full=True)
    error = 1e-4 + 2 * np.finfo(dtype).eps / sigma[:, 0]
    assert (abs(np.asarray(fit.sigma) / sigma[:, 0] / (squares / 12) ** 0.5 - 1) < error).all()
    assert (abs((np.asarray(fit.coef)[:, 1] - 0.5) / sigma[:, 0] - slope) < error).all()


TIMES = np.array([1.0, 2, 4, 8])
INSPECTED = np.r_[0 * TIMES, TIMES], np.r_[TIMES, TIMES + INF]


@both_dtypes
def test_one_inspection_per_unit(dtype):
    fit = fit_logs(*INSPECTED, dtype, [1, 3, 6, 9, 9, 7, 4, 1])
    assert_estimates(fit, 1.11086667, 0.822305421, -19.3887832)
    assert fit.stderr.coef[0] == approx(0.189627, rel=1e-4)


@both_dtypes
@pytest.mark.slow
def test_inspections_are_refused_only_without_a_maximum(dtype):
    """This is a probit in log time. Its slope must be finite and positive."""
    rng = np.random.default_rng(1)
    trials = rng.choice([2, 5, 50], (1000, 1))
    failed = rng.binomial(trials, stats.norm.cdf(rng.normal(1, 1, (1000, 1)) * [-1, -0.3, 0.3, 1]))
    weights = np.c_[failed, trials - failed].astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        fit = jax.device_get(
            jax.vmap(
                lambda w: jt.fit_model(jt.Intervals(*INSPECTED), weights=w, family="lognormal")
            )(weights)
        )
    y = np.log(TIMES)
    for (bad, good), status, sigma in zip(
        weights.reshape(-1, 2, 4).astype(float), fit.status, fit.sigma, strict=True
    ):
        overlap = y[bad > 0].min(initial=INF) < y[good > 0].max(initial=-INF)
        if not (overlap and np.average(y, weights=bad) > np.average(y, weights=good) + 1e-9):
            assert status == jt.Status.ALL_CENSORED, (bad, good)
            continue

        def slope(p, bad=bad, good=good):
            z = p[0] + p[1] * y
            score = stats.norm.pdf(z) * (bad / stats.norm.cdf(z) - good / stats.norm.sf(z))
            return score.sum(), score @ y

        expected = optimize.root(slope, [0, 0]).x[1]
        if dtype == np.float32 and expected < 0.01 and status == jt.Status.ALL_CENSORED:
            continue  # the manual's limit: so flat a maximum is within float32's rounding of none
        assert status == jt.Status.CONVERGED, (bad, good)
        assert 1 / sigma == approx(expected, rel=1e-4, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rounding_never_passes_for_the_maximum_of_a_censored_category(dtype):
    """The likelihood rises for ever with the last six rows' mean, though by less than rounding."""
    for seed in range(100):
        rng = np.random.default_rng(seed)
        covariates = np.c_[rng.normal(size=30), np.arange(30) >= 24]
        left = np.r_[rng.integers(0, 3, 24), [2] * 6].astype(dtype)
        data = jt.Intervals(left, np.where(left == 2, INF, left + 1).astype(dtype))
        with pytest.raises(jt.FitError, match="NO_MAXIMUM"):
            jt.fit_model(data, 0, covariates=covariates)


def one_sample_fits(family):
    """The two calls that fit one sample of intervals, each giving mu, sigma and the likelihood."""

    def of_model(*arguments, **options):
        fit = jt.fit_model(*arguments, **options, family=family).check()
        return [float(x) for x in (fit.coef[0], fit.sigma, fit.log_likelihood)]

    def of_sample(*arguments, **options):
        fit = getattr(jt, f"fit_{family}")(*arguments, **options).check()
        return [float(x) for x in (fit.mu, fit.sigma, fit.log_likelihood)]

    return of_model, of_sample


def survivors(failures, limit, count, dtype):
    """The failures and one censored row, and their weights."""
    values = np.array([*failures, limit], dtype)
    weights = np.r_[np.ones(len(failures)), count]
    return jt.Intervals.right_censored(values, np.arange(values.size) == len(failures)), weights


@both_dtypes
@pytest.mark.parametrize(
    ("family", "sample", "expected"),
    [
        ("lognormal", ([120, 300, 410], 500, 10_000), (15.5785, 2.72898)),
        ("normal", ([3, 8, 15, 22, 31, 40, 52, 57], 60, 10**6), (686.176, 145.143)),
    ],
)
def test_a_few_failures_among_very_many_survivors(dtype, family, sample, expected):
    data, weights = survivors(*sample, dtype)
    for fit in one_sample_fits(family):
        assert fit(data, weights=weights)[:2] == approx(expected, rel=2e-5)


@pytest.mark.slow
def test_survivors_that_each_have_a_row_in_float32():
    data, weights = survivors([120, 300, 410], 500, 10_000, np.float32)
    rows = jt.Intervals(*(np.repeat(x, weights.astype(int)) for x in (data.left, data.right)))
    assert one_sample_fits("lognormal")[0](rows)[:2] == approx((15.5785, 2.72898), rel=5e-5)


@both_dtypes
@pytest.mark.parametrize("side", [1, -1], ids=["right", "left"])
@pytest.mark.slow
def test_one_failure_in_three_hundred_with_a_covariate(dtype, side):
    """The reference climbs in Olsen's parameters, in which this likelihood is concave."""
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=3000).astype(dtype)
        y = (2.9 + 0.4 * x + rng.normal(size=3000)).clip(max=0).astype(dtype)
        design, failed = np.c_[np.ones(3000), x].astype(float), y < 0

        def loss(p, y=y, design=design, failed=failed):
            z = p[2] * y - design @ p[:2]
            return -np.where(failed, np.log(p[2]) - z**2 / 2, stats.norm.logsf(z)).sum()

        options = {"xatol": 1e-7, "fatol": 1e-12}
        *gamma, theta = optimize.minimize(loss, [3, 0, 1], method="Nelder-Mead", options=options).x
        censored = jt.Intervals.right_censored if side == 1 else jt.Intervals.left_censored
        fit = jt.fit_model(censored(side * y, ~failed), covariates=x).check()
        np.testing.assert_allclose([*side * fit.coef, fit.sigma], np.r_[gamma, 1] / theta, 2e-4)


@pytest.mark.parametrize(("dtype", "count"), [("float32", 1e3), ("float64", 1e3), ("float64", 1e6)])
def test_heavy_censoring_whose_maximum_is_an_exponential(dtype, count):
    """Failures that thin out are best fitted at psi = 0, where the rate is failures / exposure."""
    failures = [1, 3, 7, 20, 41]
    data, weights = survivors(failures, 60, count, dtype)
    fit = jt.fit_model(data, 0, weights=weights)
    assert fit.status == jt.Status.BOUNDARY
    assert fit.alpha[0] == approx(5 / (sum(failures) + 60 * count), rel=1e-4)


@both_dtypes
@pytest.mark.parametrize("family", ["normal", "lognormal"])
def test_the_largest_float_is_as_good_as_an_open_end(dtype, family):
    left = np.array([1, 2, 3, 4], dtype)
    to_y = np.log if family == "lognormal" else np.asarray
    ends = to_y([1.0, 2]), to_y([2.0, 3])
    expected = stats.norm.fit(stats.CensoredData(right=to_y([3.0, 4]), interval=np.transpose(ends)))
    for fit in one_sample_fits(family):
        for far in (INF, np.finfo(dtype).max, 1e30):
            data = jt.Intervals(left, np.array([2, 3, far, far], dtype))
            assert fit(data, weights=np.ones(4))[:2] == approx(expected, rel=2e-4)


COUNTS = np.array([0, 0, 70, 60, 45, 30, 18, 9, 4, 1])


@pytest.mark.parametrize("family", ["normal", "lognormal"])
def test_a_bin_that_overlaps_a_bound_by_a_rounding_is_outside_it(family):
    edges = np.arange(0, 1.01, 0.1)
    bins = jt.Intervals(edges[:-1], edges[1:])
    assert edges[3] > 0.3
    for fit in one_sample_fits(family):
        with pytest.raises(jt.FitError, match=r"OUT_OF_BOUNDS.*row 2 has"):
            fit(bins, 0.3, weights=COUNTS)
        with pytest.raises(jt.FitError, match=r"OUT_OF_BOUNDS.*row 6 has"):
            fit(bins, np.float32(0.7), weights=np.roll(COUNTS, 4) * (edges[1:] > 0.65))
        # A bin that a bound truly cuts is fitted, and so is one that it misses by a rounding.
        cut = jt.Intervals(edges[:-1].clip(0.25), edges[1:].clip(0.25))
        assert fit(bins, 0.25, weights=COUNTS) == approx(fit(cut, 0.25, weights=COUNTS))
        inside = COUNTS * (edges[1:] > 0.35)
        assert fit(bins, 0.3, weights=inside)[2] == approx(fit(bins, edges[3], weights=inside)[2])


def test_bins_whose_edge_misses_a_bound_of_zero():
    edges = np.arange(-0.3, 0.71, 0.1)
    assert 0 < edges[3] < 1e-15
    for fit in one_sample_fits("normal"):
        with pytest.raises(jt.FitError, match="OUT_OF_BOUNDS"):
            fit(jt.Intervals(edges[:-1], edges[1:]), 0, weights=COUNTS)
        with pytest.raises(jt.FitError, match="OUT_OF_BOUNDS"):
            fit(jt.Intervals(-edges[1:], -edges[:-1]), upper=0, weights=COUNTS)
        # Tiny values are no roundings, however far their interval reaches beyond the bound.
        left, right = np.array([-INF, -1e9, 2, 3, 1]), np.array([1, 2, 2, 3, 5]) * 1e-20
        left[2:] *= 1e-20
        found = fit(jt.Intervals(left, right), 0, weights=np.ones(5))
        assert found == approx(fit(jt.Intervals(left.clip(0), right), 0, weights=np.ones(5)))


@both_dtypes
@pytest.mark.parametrize("upper", [INF, 1])
def test_two_bins_leave_a_level_ridge_and_no_maximum(dtype, upper):
    for cut, weights in [(0.5, [50, 50]), (0.8, [30, 70]), (0.2, [9, 2])]:
        bins = jt.Intervals(np.array([0, cut], dtype), np.array([cut, upper], dtype))
        with pytest.raises(jt.FitError, match="ALL_CENSORED"):
            jt.fit_model(bins, 0, upper, weights=weights)


@pytest.mark.slow
def test_inspections_that_a_line_separates_have_no_maximum_with_scale_covariates():
    for seed in range(10):
        x, time = np.random.default_rng(seed).normal(size=(2, 20))
        failed = 3 * x < time
        data = jt.Intervals(np.where(failed, -INF, time), np.where(failed, time, INF))
        with pytest.raises(jt.FitError, match="ALL_CENSORED"):
            jt.fit_model(data, covariates=x, scale_covariates=x)


@pytest.mark.slow
def test_exponentials_whose_failures_are_only_known_to_be_early():
    x = np.array([0.5, -0.7, 1.2])

    def loss(alpha):
        first, second, third = alpha[0] + alpha[1] * x
        return 2 * first - np.log(np.expm1(-40 * second) * np.expm1(-16 * third))

    expected = optimize.minimize(loss, [0.1, 0], method="Nelder-Mead", tol=1e-12).x
    fit = jt.fit_model(jt.Intervals([2, 0, 0], [INF, 40, 16]), 0, covariates=x, psi="zero")
    np.testing.assert_allclose(fit.alpha, expected, 1e-5)
