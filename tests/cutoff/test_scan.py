"""Which cut-off a scan finds, where it may lie, and how it is reported."""

import pickle

import jax
import numpy as np
import pytest
from format5 import scans as format5
from scipy import optimize, stats

import jaxtrunc as jt
from support.reference import INF, approx, clauset, danish_losses

KEY = jax.random.key(0)
BLACKOUTS = clauset("blackouts")
both_dtypes = pytest.mark.parametrize(
    "dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)]
)


@both_dtypes
@pytest.mark.parametrize(("psi", "highest"), [("zero", 14), ("nonnegative", 13)])
def test_a_bounded_power_law_of_counts_begins_at_its_start(dtype, psi, highest):
    k = np.arange(1, 21, dtype=dtype)
    weights = np.round(2000 * np.arange(1, 21) ** -1.5)
    scan = jt.scan_lower(k, 20, weights=weights, discrete=True, psi=psi)
    assert scan.lower == 1 and scan.candidates.tolist() == list(range(1, highest + 1))
    if psi == "zero":
        y, mean = np.log(np.arange(1, 21)), np.average(np.log(np.arange(1, 21)), weights=weights)
        beta = optimize.brentq(lambda b: np.average(y, weights=np.exp(-b * y)) - mean, 1, 2)
        assert beta == approx(1.500702, abs=1e-6) and scan.fit.beta == approx(beta, rel=2e-6)


@both_dtypes
@pytest.mark.slow
def test_a_jagged_table_is_rejected(dtype):
    k, weights = np.arange(1, 11, dtype=dtype), [5, 900, 3, 700, 2, 1, 800, 4, 10, 6]
    scan = jt.scan_lower(k, 10, weights=weights, discrete=True)
    test = jt.goodness_of_fit(scan, k, weights=weights, key=KEY, num_simulations=99)
    assert test.p_value == approx(0.01, rel=1e-6)


@pytest.mark.parametrize("psi", ["zero", "nonnegative"])
@pytest.mark.parametrize(("upper", "beta"), [(10, 1.5), (20, 1.5), (50, 0.5)])
@pytest.mark.slow
def test_a_bounded_power_law_seldom_gets_a_cut_off_near_the_top(psi, upper, beta):
    k = np.arange(1.0, upper + 1)
    tables = np.random.default_rng(0).multinomial(5000, k**-beta / (k**-beta).sum(), 100)
    found = [jt.scan_lower(k, upper, weights=x, discrete=True, psi=psi).lower for x in tables]
    assert np.mean(np.array(found) > 0.75 * upper) <= 0.08


def test_the_lowest_candidate_stays_however_few_integers_it_leaves():
    options = {"weights": [40, 30, 20, 15], "discrete": True}
    assert jt.scan_lower([1, 2, 3, 4], 4, **options).candidates.tolist() == [1]
    assert jt.scan_lower([1, 2, 3, 4], 4, between=(2, None), **options).lower == 2


@pytest.mark.parametrize(
    "x",
    [
        np.r_[16777219, np.round(16777219 * np.linspace(1, 0.02, 50)[1:] ** -0.7)].astype(int),
        0.1 * np.linspace(1, 0.02, 50) ** -0.7,
    ],
    ids=["whole", "fraction"],
)
def test_the_cut_off_is_a_datum_also_where_float32_rounds_it_up(x):
    assert np.float32(x[0]) > x[0]
    with jax.enable_x64(False):
        scan = jt.scan_lower(x, discrete=False, between=(x[0], x[0]))
        assert scan.lower == x[0] and float(scan.fit.n) == (x >= scan.lower).sum() == 50
        whole = pickle.loads(pickle.dumps(jt.scan_lower(x, discrete=False)))
        assert whole.candidates.tolist() == x[:41].tolist()
        np.testing.assert_array_equal(whole.fits.n, [(x >= c).sum() for c in whole.candidates])
        assert whole.distances()[0] == approx(scan.distance, rel=1e-6)


def distance(x, lower):
    y = np.log(np.sort(x[x >= lower]) / lower)
    return np.abs(-np.expm1(-y / y.mean()) - np.arange(y.size) / y.size).max()


@pytest.mark.parametrize("between", [(50_000, 200_000), (None, 100_000), (300_000, None)])
def test_the_best_cut_off_between_two_limits(between):
    least, most = between[0] or 0, between[1] or np.inf
    allowed = [x for x in np.unique(BLACKOUTS) if least <= x <= most and sum(x <= BLACKOUTS) >= 10]
    distances = [distance(BLACKOUTS, x) for x in allowed]
    scan = jt.scan_lower(BLACKOUTS, between=between)
    assert scan.candidates.tolist() == allowed and scan.lower == allowed[np.argmin(distances)]
    np.testing.assert_allclose(scan.distances(), distances, 1e-9)
    assert float(scan.fit.n) == (scan.lower <= BLACKOUTS).sum()


def test_limits_are_inclusive_in_the_dtype_of_the_data():
    x = (0.1 * np.arange(1, 30)).astype(np.float32)
    assert jt.scan_lower(x, between=(0.1, 0.3)).candidates.tolist() == x[:3].tolist()


def test_simulations_keep_to_the_limits_also_after_storing():
    scan = pickle.loads(pickle.dumps(jt.scan_lower(BLACKOUTS, between=(50_000, 200_000))))
    lower = jt.bootstrap(scan, key=KEY, num_resamples=200).check().lower
    assert lower.min() >= 50_000 and 100_000 < lower.max() <= 200_000
    # A free scan of the simulated samples would find smaller distances.
    x = 1 + np.random.default_rng(3).pareto(1.5, 100)
    x[x.argmin()] = 1
    fixed = jt.scan_lower(x, between=(None, 1.02))
    others = 1 + np.random.default_rng(4).pareto(1.5, (2000, 100))
    best = [min(distance(y, c) for c in y[y <= max(1.02, y.min())]) for y in others]
    p_value = jt.goodness_of_fit(fixed, x, key=KEY).p_value
    assert p_value == approx(np.mean(np.array(best) >= fixed.distance), abs=0.05)


@pytest.mark.parametrize("rank", [0, 100, 490])
def test_limits_that_pin_the_cut_off(rank):
    x = np.sort(np.random.default_rng(0).uniform(1, 10, 500))
    scan = jt.scan_lower(x, between=(x[rank], x[rank]))
    rng = np.random.default_rng(1)
    sizes = np.maximum(rng.binomial(500, 1 - rank / 500, 2000), 2)
    null = np.array([distance(y, y.min()) for y in (1 + rng.pareto(1, n) for n in sizes)])
    p_value = jt.goodness_of_fit(scan, x, key=KEY).p_value
    assert p_value == approx(np.mean(null >= scan.distance), abs=0.06 if rank == 490 else 0.002)
    assert (jt.bootstrap(scan, key=KEY, num_resamples=50).check().lower == x[rank]).all()


@pytest.mark.parametrize(
    ("between", "error", "message"),
    [
        (5, ValueError, "must be a pair"),
        ((1, 2, 3), ValueError, "must be a pair"),
        (("1", 2), ValueError, "must be a pair"),
        ((2, 1), ValueError, "least <= most"),
        ((np.nan, 1), ValueError, "least <= most"),
        ((1e9, None), jt.FitError, "TOO_FEW.*within between="),
    ],
)
def test_limits_that_cannot_be_met(between, error, message):
    with pytest.raises(error, match=message):
        jt.scan_lower(BLACKOUTS, between=between)


def test_a_stored_scan_keeps_its_limits():
    scan = pickle.loads((format5.HERE / "scans.pickle").read_bytes())
    x = format5.X
    assert scan.candidates.tolist() == x[(x >= 2) & (x <= 3)].tolist()
    np.testing.assert_allclose(scan.distances(), [distance(x, c) for c in scan.candidates], 1e-9)
    lower = jt.bootstrap(scan, key=KEY, num_resamples=50).lower
    assert lower.min() >= 2 and lower.max() <= 3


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


RATE = np.log(10)


def magnitudes(seed, step, size=5000):
    """Exponential from the left edge of the cell of 1, and rounded to `step`."""
    exact = 1 - step / 2 + np.random.default_rng(seed).exponential(1 / RATE, size)
    return step * np.round(exact / step)


@pytest.mark.parametrize("step", [1, 0.25, 0.1])
@pytest.mark.parametrize("seed", range(3))
def test_ties_that_decide_the_distance_give_a_warning(seed, step):
    x = magnitudes(seed, step)
    values, counts = np.unique(x, return_counts=True)
    for data, options in (
        (x, {"family": "normal"}),
        (values + 0.013, {"family": "normal", "weights": counts}),
        (np.exp(x), {}),
    ):
        with pytest.warns(jt.FitWarning, match="Ties decide.*rounding cell.*Intervals") as caught:
            lower = jt.scan_lower(data, **options).lower
        assert "discrete=True" not in str(caught[0].message)
        assert jt.scan_lower(data, discrete=False, **options).lower == lower


def test_ties_in_real_data_and_in_the_middle_of_a_tail():
    for name, remedy in (("terrorism", "discrete=True"), ("quakes", "rounding cell")):
        with pytest.warns(jt.FitWarning, match=remedy):
            jt.scan_lower(clauset(name))
    with pytest.warns(jt.FitWarning, match="Ties decide"):
        x = np.random.default_rng(0).normal(size=5000).round(1)
        jt.scan_lower(x, family="normal", psi="nonnegative", between=(None, -2))


def test_harmless_ties_give_no_warning():
    for x in (BLACKOUTS, clauset("cities"), danish_losses()):
        jt.scan_lower(x)
    for seed in range(10):
        jt.scan_lower(magnitudes(seed, 0.001), family="normal")
        weights = np.random.default_rng(seed + 10).uniform(1, 1000, 200)
        jt.scan_lower(magnitudes(seed, 1e-12, 200), family="normal", weights=weights)


def test_the_remedy_for_ties_recovers_the_cut_off_and_the_rate():
    lowest, rates = [], []
    for seed in range(20):
        rng = np.random.default_rng(seed + 20)
        x = np.append(magnitudes(seed, 0.1), rng.uniform(0, 0.95, 2500).round(1))
        lower = jt.scan_lower(x + 0.1 * rng.uniform(-0.5, 0.5, x.size), family="normal").lower
        lowest.append(x[x >= lower].min())
        cells = jt.Intervals(x - 0.05, x + 0.05)
        rates.append(jt.fit_normal(cells, lowest[-1] - 0.05, where=x >= lower, psi="zero").alpha)
    assert np.median(lowest) == approx(1, abs=0.11) and min(lowest) > 0.95
    assert np.mean(rates) == approx(RATE, rel=0.012)  # about three standard errors
