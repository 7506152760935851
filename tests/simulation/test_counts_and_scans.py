"""Simulations of counts, tables and ragged groups, and those that scan again."""

import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from format1.contents import HERE, X
from scipy import special, stats

import jaxtrunc as jt
from jaxtrunc import plot
from support.reference import INF, approx, clauset, draw

KEY = jax.random.key(0)
WORDS, BLACKOUTS = clauset("words"), clauset("blackouts")
VALUES, TIMES = np.unique(WORDS, return_counts=True)


def zipf_distance(x, lower, beta):
    k = np.arange(lower, x.max() + 1)
    observed = np.searchsorted(np.sort(x[x >= lower]), k, "right") / (x >= lower).sum()
    return abs(1 - special.zeta(beta, k + 1) / special.zeta(beta, lower) - observed).max()


@pytest.mark.slow
def test_the_scan_of_counts_and_of_their_table():
    scan = jt.scan_lower(WORDS, discrete=True)
    assert scan.lower == 7 and scan.distance == approx(0.00825295, abs=2e-6)
    pairs = zip(scan.candidates, np.asarray(scan.fits.beta, float), strict=True)
    expected = [zipf_distance(WORDS, *pair) for pair in pairs]
    np.testing.assert_allclose(
        scan.distances(), expected, 0, 1e-11 if scan.fit.n.dtype == float else 4e-6
    )
    table = jt.scan_lower(VALUES[::-1], weights=TIMES[::-1], discrete=True)
    assert table.lower == 7 and table.fit.beta == approx(1.9527275, rel=2e-6)
    with pytest.warns(jt.FitWarning, match="discrete=True"):
        assert jt.scan_lower(VALUES, weights=TIMES).lower == 26
    assert jt.scan_lower(WORDS, discrete=False).lower == 26
    with pytest.raises(jt.FitError, match="NOT_WHOLE"):
        jt.scan_lower(WORDS + 0.5, discrete=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("x", "discrete", "p", "errors"),
    [(WORDS, True, 0.68, (1.9, 0.024)), (BLACKOUTS, False, 0.61, (88_000, 0.27))],
    ids=["words", "blackouts"],
)
@pytest.mark.float32
def test_published_simulations(x, discrete, p, errors):
    scan = jt.scan_lower(x, discrete=discrete)
    test = jt.goodness_of_fit(scan, x, key=KEY, num_simulations=500, progress=True)
    assert test.p_value == approx(p, abs=0.065) and test.statistic == approx(scan.distance)
    fits = jt.bootstrap(scan, x, key=KEY, num_resamples=500).check()
    assert (np.std(fits.lower), np.std(fits.beta)) == approx(errors, rel=0.15)
    with pytest.raises(ValueError, match="data that were scanned"):
        jt.goodness_of_fit(scan, x[x >= scan.lower], key=KEY)


def test_a_scan_takes_its_data_again_after_rounding_but_no_others():
    x = np.random.default_rng(0).pareto(2, 200) + 1
    scan, options = jt.scan_lower(x), {"key": KEY, "num_resamples": 5}
    expected = jt.bootstrap(scan, **options).beta
    for same in (x[::-1], x.round(7), x.astype(np.float32)):
        np.testing.assert_array_equal(jt.bootstrap(scan, same, **options).beta, expected)
    for other in (x * 1.0001, x[1:], x[:0], np.append(x[1:], np.nan), -x):
        with pytest.raises(ValueError, match="data that were scanned"):
            jt.bootstrap(scan, other, **options)


def test_a_replicate_is_the_scan_of_its_resample():
    x = np.exp(draw(0, -1, 3, 60))
    for options in ({}, {"psi": "nonnegative"}, {"upper": 21}):
        scan = jt.scan_lower(x, **options)
        fits = jax.device_get(jt.bootstrap(scan, key=KEY, num_resamples=5))
        tables = np.random.default_rng([0, 0]).multinomial(60, np.full(60, 1 / 60), 5)
        again = [jt.scan_lower(np.repeat(np.sort(x), row), **options).fit for row in tables]
        np.testing.assert_allclose(fits.lower, [fit.lower for fit in again])
        np.testing.assert_allclose(fits.beta, [fit.beta for fit in again], 1e-3)


def test_a_scan_from_the_first_release_can_be_tested():
    stored = pickle.loads((HERE / "float32.pickle").read_bytes())["scan"]
    scans = stored, jt.scan_lower(X, min_tail=4)
    old, new = (jt.goodness_of_fit(x, X, key=KEY, num_simulations=99).p_value for x in scans)
    assert old == new


@pytest.mark.slow
def test_a_huge_table_costs_its_rows():
    k = np.arange(1.0, 3001)
    counts = np.random.default_rng(0).multinomial(240_000_000, k**-2.5 / (k**-2.5).sum())
    scan = jt.scan_lower(k, 3000, weights=counts, discrete=True)
    assert scan.fit.beta == approx(2.5, abs=0.002)
    options = {"key": KEY, "weights": counts, "num_simulations": 19}
    fit = jt.fit_lognormal(k, 1, 3000, weights=counts, discrete=True, psi="zero")
    assert jt.goodness_of_fit(fit, k, **options).p_value > 0.05
    assert jt.goodness_of_fit(scan, k, **options).p_value > 0.05
    with pytest.raises(ValueError, match="too slow"):
        jt.goodness_of_fit(jt.fit_lognormal(k, 1, weights=counts), k, **options)


@pytest.mark.slow
def test_simulated_counts_have_the_fits_moments():
    x = np.stack([np.minimum(WORDS[::100], 400), np.random.default_rng(0).poisson(300, 189)])
    fit = jt.fit_lognormal(x, 1, [INF, 400], discrete=True)
    summary = jt.bootstrap(fit, key=KEY).check().summary
    y = np.log(np.arange(1.0, 200_000))[:, None]
    pmf = np.asarray(fit.dist.pmf(np.exp(y).round()), float)
    mean = (pmf * y).sum(0)
    error = np.sqrt((pmf * (y - mean) ** 2).sum(0) / 189)
    assert (summary.n == 189).all()
    assert (abs(np.mean(summary.mean, 1) - mean) < 4 * error / 1000**0.5).all()
    np.testing.assert_allclose(np.std(summary.mean, 1), error, 0.08)
    resampled = jt.bootstrap(fit, x, key=KEY).check()
    np.testing.assert_allclose(np.std(resampled.summary.mean, 1), np.log(x).std(1) / 189**0.5, 0.08)


@pytest.mark.slow
def test_p_values_of_counts_are_uniform():
    x = np.random.default_rng(1).zipf(2, (300, 60))
    fits, options = (
        jt.fit_lognormal(x, discrete=True, psi="zero"),
        {"key": KEY, "num_simulations": 39},
    )
    tests = [jt.goodness_of_fit(fits, x, statistic=name, **options) for name in ("ks", "ad")]
    assert tests[0].statistic[0] == approx(zipf_distance(x[0], 1, float(fits.beta[0])), rel=1e-4)
    for test in (*tests, jt.power_law_test(fits, **options)):
        assert np.mean(test.p_value <= 0.101) == approx(0.1, abs=0.05)
        assert np.mean(test.p_value <= 0.401) == approx(0.4, abs=0.08)


@pytest.mark.parametrize("statistic", ["ks", "ad"])
@pytest.mark.slow
def test_ragged_weighted_groups_are_tested_as_their_expansions(statistic):
    rng = np.random.default_rng(2)
    x, ids = draw(0, 0.5, INF, 6000), rng.integers(200, size=6000)
    weights = np.where(ids == 0, rng.integers(5, size=6000), 1)
    options = {"key": KEY, "statistic": statistic, "num_simulations": 39}

    @jax.jit
    def test(x, **ragged):
        fits = jt.fit_normal(x, 0.5, num_groups=200, **ragged)
        return jt.goodness_of_fit(fits, x, **ragged, **options)

    found, expanded = test(x, weights=weights, groups=ids), np.repeat(x, weights * (ids == 0))
    u = np.sort(np.asarray(jt.fit_normal(expanded, 0.5).dist.cdf(expanded), float))
    ad = -u.size - np.mean((2 * np.arange(u.size) + 1) * np.log(u * (1 - u[::-1])))
    expected = stats.kstest(u, "uniform").statistic if statistic == "ks" else ad
    assert found.statistic[0] == approx(expected, rel=1e-4)
    assert np.mean(found.p_value <= 0.251) == approx(0.25, abs=0.09)


@pytest.mark.slow
def test_plots_of_counts():
    fit = jt.fit_lognormal(VALUES, weights=TIMES, discrete=True)
    assert plot.survival(fit, VALUES, weights=TIMES).lines[1].get_ydata()[0] == 1
    ax = plot.density(fit, VALUES, weights=TIMES)
    assert ax.patches[0].get_height() == approx(np.mean(WORDS == 1))
    assert ax.lines[0].get_ydata()[0] == approx(fit.dist.pmf(1))
    assert plot.qq(fit, VALUES, weights=TIMES).lines[0].get_xdata()[0] == 1
    assert plot.likelihood(fit).collections
    assert plot.scan(jt.scan_lower(WORDS, discrete=True)).lines[1].get_xdata() == [7]
    plt.close("all")
