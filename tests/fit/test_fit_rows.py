"""Fits of `Intervals`, and with `PerValue` bounds."""

import copy
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import optimize, stats

import jaxtrunc as jt
from jaxtrunc import Status
from support.compilations import compilations, only_on_cpu
from support.row_cases import (
    DESIGNS,
    IS_NON_DETECT,
    MANGANESE,
    Rows,
    claims,
    exponential_log_likelihood,
    fit_rows,
    joined,
    life_test,
    log_likelihood,
    log_likelihood_at,
    mirrored,
    scipy_exponential,
    scipy_maximum,
)

INF = np.inf
in_both_dtypes = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*did not converge", jt.FitWarning)
        return function(*arguments, **options)


def some_claims(sizes=(30, 45, 20)):
    rng = np.random.default_rng(5)
    return [claims(rng, size) for size in sizes]


def assert_same_fit(fit, other, rtol=1e-9):
    for name in ("alpha", "psi", "log_likelihood", "n", "lower", "upper", "status"):
        np.testing.assert_allclose(getattr(fit, name), getattr(other, name), rtol, err_msg=name)


# ---- Right answers -------------------------------------------------------------------------------


def binned(edges, counts):
    return Rows.of(edges[:-1], edges[1:], 0, INF, counts)


@in_both_dtypes
def test_published_and_heavily_censored_lognormals(dtype):
    dental_edges = [0, 25, 50, 100, 150, 250, 500, 1000, 1500, 2500, 4000]
    rows, ids = joined(
        [
            Rows.of(np.where(IS_NON_DETECT, 0, MANGANESE), MANGANESE, 0),
            binned(dental_edges, [30, 31, 57, 42, 65, 84, 45, 10, 11, 3]),
            binned([0, 1, 2, 3, 4, 5, 6, INF], [3, 9, 14, 17, 22, 25, 50_000]),
            Rows.of([120, 300, 410, 500], [120, 300, 410, INF], 0, INF, [1, 1, 1, 10_000]),
        ]
    )
    fits = fit_rows(rows.astype(dtype), "lognormal", groups=ids)
    assert fits.psi.dtype == dtype
    rtol = 3e-7 if dtype == np.float64 else 2e-5
    assert fits.dist.mean()[0] == pytest.approx(23.003987, rtol)
    np.testing.assert_allclose(fits.mu[1:3], [5.141768, 7.264083], rtol)
    np.testing.assert_allclose(fits.sigma[1:3], [1.230758, 1.879316], rtol)
    np.testing.assert_allclose([fits.mu[3], fits.sigma[3]], [15.5785, 2.72898], max(rtol, 4e-6))


def check_sweep(name, size):
    """Every group is at scipy's best or above it, and float32 agrees or says that it cannot."""
    rng = np.random.default_rng(0)
    groups = [DESIGNS[name](rng).astype(np.float32).astype(float) for _ in range(size)]
    rows, ids = joined(groups)
    fits, single = (
        jax.device_get(quietly(fit_rows, rows.astype(dtype), groups=ids))
        for dtype in (np.float64, np.float32)
    )
    assert fits.converged.sum() > size / 2
    for rows, fit in zip(groups, fits, strict=True):
        value, (_, sigma) = scipy_maximum(rows)
        if fit.converged:
            own = log_likelihood_at(rows, float(fit.alpha), float(fit.psi))
            assert own == pytest.approx(fit.log_likelihood, abs=1e-7)
            assert own > max(value, scipy_exponential(rows)[0]) - 1e-7
        else:  # scipy's search runs off too, or makes every row certain
            assert fit.status in (Status.NO_MAXIMUM, Status.ALL_CENSORED)
            assert not 0.05 < sigma < 100 or value > -1e-6 or rows.left.max() <= rows.right.min()

    assert not (single.converged & ~fits.converged).any()
    assert (single.status != fits.status).mean() <= (0.1 if name == "rare failures" else 0)
    both = single.converged
    for estimate in ("alpha", "psi"):
        gap = abs(getattr(single, estimate) - getattr(fits, estimate))
        assert not (gap[both] > 0.02 * getattr(fits.stderr, estimate)[both]).any()


@pytest.mark.parametrize("name", DESIGNS)
def test_a_sweep_against_scipy(name):
    check_sweep(name, 12)


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_a_longer_sweep_against_scipy(name):
    check_sweep(name, 100)


@in_both_dtypes
def test_a_ridge_that_runs_to_the_boundary(dtype):
    """Rare failures whose density falls. Straight steps would take thousands to get there."""
    failed = np.array([0.005, 0.01, 0.03, 0.04, 0.08])
    rows = Rows.of(np.r_[failed, 0.1], np.r_[failed, INF], 0, INF, [1, 1, 1, 1, 1, 50_000])
    fit = fit_rows(rows.astype(dtype))
    assert fit.status == Status.BOUNDARY
    assert fit.alpha == pytest.approx(5 / (failed.sum() + 5000), 1e-5)  # failures over exposure


@in_both_dtypes
def test_exact_values_with_equal_bounds_give_the_plain_fit(dtype):
    x = np.exp(np.random.default_rng(0).gamma(1.2, size=(40, 12))).astype(dtype)
    rows = Rows.of(x, x, 1, 1e5).astype(dtype)
    rtol = 1e-9 if dtype == np.float64 else 2e-3
    for psi in ("nonnegative", "zero"):
        fits, plain = fit_rows(rows, "lognormal", psi=psi), jt.fit_lognormal(x, 1, 1e5, psi=psi)
        assert_same_fit(fits, plain, rtol)
        np.testing.assert_allclose(fits.covariance, plain.covariance, max(rtol, 1e-5))
        np.testing.assert_allclose(fits.summary.variance, plain.summary.variance, rtol)
        assert (fits.status == Status.BOUNDARY).any() == (psi != "zero")


def test_standard_errors_come_from_the_observed_information():
    rows = some_claims()[1]
    fit, h = fit_rows(rows), 1e-4

    def at(step):
        return log_likelihood(rows, *(np.array([fit.mu, fit.sigma]) + h * step))

    axes = np.eye(2)
    hessian = [[at(a + b) - at(a - b) - at(b - a) + at(-a - b) for a in axes] for b in axes]
    expected = np.linalg.inv(-np.array(hessian) / (4 * h * h))
    np.testing.assert_allclose(fit.covariance_mu_sigma, expected, 1e-5)


def test_psi_zero_is_failures_over_exposure():
    groups = [*some_claims(), Rows.of([3.0], lower=1), Rows.of([2, 2], [2, INF], 0)]
    rows, ids = joined(groups)
    expected = [(g.left == g.right).sum() / (g.left - g.lower).sum() for g in groups]
    fits = fit_rows(rows, groups=ids, psi="zero")
    np.testing.assert_allclose(fits.alpha, expected, 1e-11)
    assert (fits.status == Status.CONVERGED).all() and (fits.psi == 0).all()


def test_psi_zero_under_heavy_censoring_in_float32():
    survivors = 10.0 ** np.arange(2, 8)
    groups = [
        Rows.of([*failed, end], [*failed, INF], 2, weights=[1, 1, count])
        for *failed, end in ([300, 700, 1000], [2.5, 2.9, 3])
        for count in survivors
    ]
    rows, ids = joined(groups)
    fits = fit_rows(rows.astype(np.float32), groups=ids, psi="zero")
    np.testing.assert_allclose(fits.alpha, [2 / (g.weights @ (g.left - 2)) for g in groups], 1e-4)


def test_values_that_keep_close_to_far_apart_bounds_in_float32():
    rng = np.random.default_rng(0)
    lower = rng.uniform(0, 1000, 200).round()
    rows = Rows.of(lower + rng.exponential(0.1, 200), lower=lower).astype(np.float32)
    expected = 1 / (rows.left - rows.lower).astype(float).mean()
    assert fit_rows(rows, psi="zero").alpha == pytest.approx(expected, 1e-4)


def test_intervals_narrower_than_the_dtype_keep_their_width():
    x = some_claims()[0].left + 10
    with jax.enable_x64(False):
        fit = jt.fit_normal(jt.Intervals(x, x + 1e-9))
    exact = stats.norm(x.mean(), x.std()).logpdf(x).sum() + x.size * np.log(1e-9)
    assert fit.log_likelihood == pytest.approx(exact, 1e-5)
    assert fit.sigma == pytest.approx(x.std(), 1e-5)


@pytest.mark.slow
def test_the_papers_solver_and_a_start_reach_the_same_maximum():
    rows, ids = joined(some_claims())
    fits = fit_rows(rows, groups=ids)
    assert_same_fit(fit_rows(rows, groups=ids, solver=jt.Pueyo()), fits, 1e-5)
    assert_same_fit(fit_rows(rows, groups=ids, init=(np.array([5, -3, 1]), [9, 0, -1])), fits)
    with pytest.warns(jt.FitWarning, match="3 MAX_STEPS"):
        fit_rows(rows, groups=ids, solver=jt.Newton(max_steps=1))


# ---- Statuses ------------------------------------------------------------------------------------

FAILURES = [
    (Rows.of([1, 2, 3], INF, 0), Status.ALL_CENSORED),
    (Rows.of(-INF, [1, 2, 3]), Status.ALL_CENSORED),
    (Rows.of([-INF, 1], [1, INF], weights=[3, 5]), Status.ALL_CENSORED),  # only the odds are known
    (Rows.of([-INF, 2], [1, INF]), Status.ALL_CENSORED),  # sigma runs off
    (Rows.of([3, 2], [3, INF]), Status.NO_MAXIMUM),
    (Rows.of([0, 1], [1, 2], weights=[10, 20]), Status.NO_MAXIMUM),
    (Rows.of([1, 2, 3], lower=[1, 2, 3]), Status.NO_MAXIMUM),
    (Rows.of([1, 1.1, 1.2, 9, -INF], [1, 1.1, 1.2, 9, 2], [1, 1, 0.9, 1, -INF]), Status.NO_MAXIMUM),
    (Rows.of([2, 2], lower=[0, 1]), Status.CONSTANT),
    (Rows.of([2], lower=0), Status.TOO_FEW),
    (Rows.of([]), Status.TOO_FEW),
    (Rows.of([1, 2, 4], [1, np.nan, 4]), Status.NON_FINITE),
    (Rows.of([1, 3, 4], [1, 2, 4]), Status.BAD_INTERVAL),
    (Rows.of([1, 2, 4], lower=[0, 3, 0]), Status.OUT_OF_BOUNDS),
    (Rows.of([0, 2, 4], [1, 2, 4], lower=1), Status.OUT_OF_BOUNDS),
    (Rows.of([1, 2, 4], lower=[0, np.nan, 0]), Status.BAD_BOUNDS),
    (Rows.of([1, 2, 4], weights=[1, -1, 1]), Status.BAD_WEIGHTS),
    (Rows.of([1, 1.1, 1.2, 9], lower=[1, 1, 0.9, 1]), Status.BOUNDARY),
]


@in_both_dtypes
def test_each_failure_gets_its_status_and_changes_no_other_group(dtype):
    good = some_claims()[0]
    rows, ids = joined([x for rows, _ in FAILURES for x in (rows, good)])
    with pytest.warns(jt.FitWarning, match="17 of 36 groups"):
        fits = fit_rows(rows.astype(dtype), groups=ids)
    assert [Status(int(code)) for code in fits.status[::2]] == [code for _, code in FAILURES]
    assert np.isnan(fits.alpha[:-2:2]).all() and np.isnan(fits.stderr.alpha[:-2:2]).all()
    alone = fit_rows(good.astype(dtype))
    np.testing.assert_allclose(fits.psi[1::2], alone.psi, 30 * np.finfo(dtype).eps)


def test_a_single_fit_names_the_row_and_a_remedy_without_bias():
    with pytest.raises(jt.FitError, match=r"row 1 has left 2.0, right nan.*make it -inf or inf"):
        fit_rows(Rows.of([1, 2, 4], [1, np.nan, 4]))
    with pytest.raises(jt.FitError, match=r"NON_POSITIVE.*detection limit"):
        fit_rows(Rows.of([0, 2, 4], lower=0), "lognormal")
    with pytest.raises(jt.FitError, match=r"BAD_BOUNDS.*row 1"):
        fit_rows(Rows.of([1, 2, 4], lower=[0, -INF, 0]), psi="zero")
    with pytest.raises(jt.FitError, match=r"OUT_OF_BOUNDS.*censored is no bound"):
        fit_rows(Rows.of([1, 2, 4], [1, 2, INF], upper=4))
    with pytest.raises(jt.FitError, match="every row reaches its lower bound"):
        fit_rows(Rows.of([0, 0], [0, 2], lower=0), psi="zero")


def test_what_does_not_apply_says_what_to_use():
    x, key = np.array([1.0, 2, 4]), jax.random.key(0)
    bins, fit = jt.Intervals(x, x + 1), fit_rows(some_claims()[0])
    refusals = [
        (lambda: jt.fit_lognormal(bins, discrete=True), "as its own group"),
        (lambda: jt.fit_normal(x, jt.PerValue(x - 1), 9, psi="free"), "psi='nonnegative'"),
        (lambda: jt.summarize(bins), "no summary. Pass them as the data of fit_normal"),
        (lambda: jt.fit_summary(jt.summarize(x), jt.PerValue(x)), "needs the values"),
        (lambda: jt.scan_lower(bins), "data of fit_normal"),
        (lambda: jt.bootstrap(fit, key=key), "mechanism.*Pass the data"),
        (lambda: jt.goodness_of_fit(fit, bins, key=key), "mechanism.*plot.qq"),
        (lambda: jt.check_jacobian(fit), "exact Jacobian"),
        (lambda: jt.confidence_interval(fit, "mu", method="adjusted"), "method='profile'"),
        (lambda: jt.power_law_test(fit, method="adjusted"), "method='asymptotic'"),
        (lambda: jt.fit_normal(x, jt.PerValue(x[:2])), r"data \(3,\), lower \(2,\)"),
        (lambda: jt.fit_normal(x, jt.PerValue(x[:, None])), "Flatten it"),
        (lambda: jt.fit_normal(jt.Intervals(0, x)), "need one shape"),
        (lambda: jt.Intervals.right_censored(x, [True, None, False]), "none missing"),
    ]
    for call, advice in refusals:
        with pytest.raises(ValueError, match=advice):
            call()
    # The points that stand in for the intervals must not pass for values.
    assert np.isnan(fit.summary.mean)
    with pytest.raises(jt.FitError, match="fit their Intervals"):
        jt.fit_summary(fit.summary)


def test_a_bound_that_becomes_a_batch_is_warned_of():
    x = 3 + np.random.default_rng(0).exponential(size=(4, 9))
    with pytest.warns(jt.FitWarning, match=r"makes 9 fits.*lower=jt.PerValue\(lower\)"):
        assert jt.fit_lognormal(x[0], np.linspace(1, 2, 9)).shape == (9,)
    with pytest.warns(jt.FitWarning, match=r"makes 16 fits.*the shape \(4,\)"):
        assert jt.fit_normal(x, upper=np.full((4, 1), 99)).shape == (4, 4)
    with pytest.raises(ValueError, match=r"do not broadcast.*PerValue"):
        jt.fit_normal(x.ravel(), x.ravel() - 1, groups=np.arange(36) % 4)
    with pytest.raises(ValueError, match=r"do not broadcast.*PerValue"):
        jt.fit_normal(x, np.linspace(1, 2, 9))
    with pytest.warns(jt.FitWarning) as caught:  # Values now seem out of bounds, but must stay.
        jt.fit_lognormal(x[0], x[0] - 0.1)
    assert ["PerValue" in str(warning.message) for warning in caught] == [True, True]
    # These are meant as they stand.
    assert jt.fit_normal(x, np.arange(4) / 2).shape == (4,)
    assert jt.fit_normal(x[0], np.linspace(1, 2, 9)[:, None]).shape == (9, 1)


# ---- Ways of giving the rows ---------------------------------------------------------------------


def test_the_constructors_follow_scipy():
    for side in ("left_censored", "right_censored"):
        mu, sigma = stats.norm.fit(getattr(stats.CensoredData, side)(MANGANESE, IS_NON_DETECT))
        data = getattr(jt.Intervals, side)(pd.Series(MANGANESE), IS_NON_DETECT.astype(int))
        fit = fit_rows(Rows.of(data.left, data.right))
        np.testing.assert_allclose([fit.mu, fit.sigma], [mu, sigma], 2e-5)
    assert np.isnan(jt.Intervals.right_censored([np.nan, 1], [True, True]).right[0])


def test_batches_ids_masks_and_weights_agree():
    groups = some_claims((24, 24, 24, 24))
    rows, ids = joined(groups)
    fits = fit_rows(rows, groups=ids)
    np.testing.assert_allclose(fits.lower, [g.lower.min() for g in groups])
    np.testing.assert_array_equal(fits.dist.lower, fits.lower)

    order = np.random.default_rng(0).permutation(ids.size)
    assert_same_fit(fit_rows(rows.take(order), groups=ids[order]), fits)
    square = fits[np.arange(4).reshape(2, 2)]
    assert_same_fit(fit_rows(Rows(*(x.reshape(2, 2, 24) for x in rows))), square)
    turned = Rows(*(x.reshape(2, 48)[:, ::-1] for x in rows))
    assert_same_fit(fit_rows(turned, groups=ids[:48][::-1]), square)

    junk = Rows.of([np.nan, 5], [1, 1], [0, 9])
    longer, _ = joined([junk, rows])
    mask = np.arange(98) >= 2
    assert_same_fit(fit_rows(longer, groups=np.r_[-7, 1, ids], where=mask), fits)
    assert_same_fit(fit_rows(longer._replace(weights=mask), groups=np.r_[0, 1, ids]), fits)
    weights = 1 + np.arange(96) % 3
    repeated = np.repeat(np.arange(96), weights)
    assert_same_fit(
        fit_rows(rows._replace(weights=weights), groups=ids),
        fit_rows(rows.take(repeated), groups=ids[repeated]),
    )
    assert fit_rows(rows.take(slice(0)), groups=ids[:0]).shape == (0,)


def test_bounds_for_each_group_broadcast_and_admit_rounding():
    rows = some_claims()[0]
    left, right = np.float32(rows.left + 2.1), np.float32(rows.right + 2.1)
    left[0] = right[0] = 0.7  # which is below 0.7 in float64
    lower = np.array([-1.0, 0.3, 0.7])
    left = np.maximum(left, left[0])
    fits = jt.fit_normal(jt.Intervals(left.astype(float), np.maximum(right, left)), lower)
    for fit, bound in zip(fits, np.minimum(lower, left[0]), strict=True):
        assert_same_fit(fit, fit_rows(Rows.of(left, np.maximum(right, left), bound)))


@only_on_cpu
def test_other_sizes_compile_nothing_more():
    fit_rows(some_claims()[0])
    rng = np.random.default_rng(1)
    with compilations() as names:
        for sizes in ([7], [900, 15], [5] * 2500, [70_000, 40, 70_000]):
            groups = [claims(rng, 5)] * 2500 if len(sizes) > 9 else [claims(rng, n) for n in sizes]
            rows, ids = joined(groups)
            fits = fit_rows(rows, groups=ids)
            own = log_likelihood_at(groups[-1], *np.asarray([fits.alpha, fits.psi])[:, -1])
            assert np.asarray(fits.log_likelihood)[-1] == pytest.approx(own, 1e-10)
    assert not names


@pytest.mark.slow
def test_a_group_larger_than_a_block_keeps_its_digits_in_float32():
    """One failure in a thousand, row by row, against the same as a table."""
    failed = stats.truncnorm.rvs(-INF, -3.1, size=1000, random_state=0).astype(np.float32)
    table = Rows.of(np.r_[failed, -3], np.r_[failed, INF], weights=np.r_[np.ones(1000), 10**6])
    rows = table.take(np.repeat(np.arange(1001), table.weights.astype(int)))
    fit, exact = fit_rows(rows._replace(weights=np.ones(1)).astype(np.float32)), fit_rows(table)
    assert float(fit.n) == exact.n
    assert abs(float(fit.mu) - exact.mu) < 0.02 * exact.stderr.mu


# ---- The result ----------------------------------------------------------------------------------


def test_printing():
    rows, ids = joined(some_claims())
    fits, count = fit_rows(rows, groups=ids), (rows.left < rows.right)[:30].sum()
    assert f"n = 30, {count} censored" in str(fits[0])
    assert str(fits).splitlines()[2].split()[:3] == ["0", "30", str(count)]


def test_a_pickle_holds_only_its_own_unmasked_rows():
    rows, ids = joined(some_claims())
    fits = fit_rows(rows, groups=ids, where=np.arange(ids.size) != 31)
    stored = pickle.dumps(fits[1])
    is_stored = [x.tobytes() in stored for x in rows.left]
    np.testing.assert_array_equal(is_stored, (ids == 1) & (np.arange(ids.size) != 31))
    for again in (pickle.loads(stored), copy.deepcopy(fits)[1]):
        assert isinstance(again, jt.Fit)
        assert_same_fit(again, fits[1], 0)
        np.testing.assert_array_equal(again.covariance, fits[1].covariance)


def frame_of_claims():
    rows, ids = joined(some_claims())
    return rows, ids, {"segment": np.array(list("abc"))[ids], **rows._asdict()}


@pytest.mark.parametrize("library", [pd, pl])
def test_fit_by_takes_intervals_and_bounds_that_vary(library):
    rows, ids, columns = frame_of_claims()
    frame, fits = library.DataFrame(columns), fit_rows(rows, groups=ids)
    options = {"by": "segment", "lower": "lower", "add": {"q90": lambda fit: fit.dist.ppf(0.9)}}
    by_name = jt.fit_by(frame, jt.Intervals("left", "right"), **options)
    losses = jt.Intervals.right_censored(frame["left"], frame["right"] == INF)
    for table in (by_name, jt.fit_by(frame, losses, **options)):
        assert list(table.columns)[:5] == ["segment", "n", "n_censored", "n_missing", "lower"]
        assert list(table["n_censored"]) == np.bincount(ids[rows.right == INF]).tolist()
        np.testing.assert_allclose(table["lower"], fits.lower)
        np.testing.assert_allclose(table["mu_stderr"], fits.stderr.mu)
        np.testing.assert_allclose(table["q90"], fits.dist.ppf(0.9))


def test_fit_by_never_drops_an_interval_with_one_missing_end():
    frame = pd.DataFrame(frame_of_claims()[-1])
    frame.loc[0, ["left", "right"]] = frame.loc[40, "right"] = np.nan
    with pytest.warns(jt.FitWarning, match="make it -inf or inf"):
        table = jt.fit_by(
            frame, jt.Intervals("left", "right"), "segment", "lower", drop_missing=True
        )
    assert list(table.status) == ["CONVERGED", "NON_FINITE", "CONVERGED"]
    assert list(table.n_missing) == [1, 0, 0]


# ---- Under jit, vmap and grad --------------------------------------------------------------------


def test_under_jit_with_unsorted_masked_and_bad_ids():
    rows, ids = joined(some_claims())
    order = np.random.default_rng(0).permutation(ids.size)
    rows, ids, mask = rows.take(order), ids[order], np.arange(ids.size) > 0
    fit = jax.jit(lambda rows, ids, mask: fit_rows(rows, groups=ids, where=mask, num_groups=3))
    fits, expected = fit(rows, np.r_[99, ids[1:]], mask), fit_rows(rows, groups=ids, where=mask)
    assert_same_fit(fits, expected)
    np.testing.assert_allclose(fits.stderr.mu, expected.stderr.mu)
    assert (fit(rows, np.r_[ids[:-1], 3], mask).status == Status.BAD_GROUP_IDS).all()
    with pytest.raises(ValueError, match="loses them in passing through jit"):
        jt.confidence_interval(fits[0], "mu")


def finite_rows():
    """Exact values, bins and censored values, with both bounds; then a boundary, and failures."""
    rows = some_claims()[0]
    right = np.where(np.arange(30) % 3 == 0, rows.right + 0.3, rows.right)
    upper = np.maximum(rows.left, 0.5) + 0.4 + np.arange(30) / 30
    first = Rows.of(rows.left, right, rows.lower, upper, 1 + np.arange(30) % 2)
    boundary = Rows.of([1.05, 1.1, 1.2, 9, 3], [1.05, 1.15, 1.2, 9, INF], [1, 0.8, 0.9, 1.1, 1])
    says_nothing = Rows.of([-INF, np.nan], [INF, 1], -1, weights=[1, 0])
    failures = Rows.of([1, 2, np.nan]), Rows.of([-INF, 2], [1, INF]), Rows.of([1, 2], INF)
    rows, ids = joined([joined([first, says_nothing])[0], boundary, *failures])
    return Rows(*map(np.exp, rows[:4]), rows.weights), ids


def directions(rows):
    """A change in each argument alone. An exact value's two ends move together."""
    rng, is_exact = np.random.default_rng(0), rows.left == rows.right
    zeros, steps = Rows(*np.zeros((5, is_exact.size))), rng.normal(size=(5, is_exact.size))
    steps[0, rows.left == 0] = 0
    yield zeros._replace(left=steps[0], right=np.where(is_exact, steps[0], 0))
    yield zeros._replace(right=np.where(is_exact, 0, steps[1]))
    for name, step in zip(Rows._fields[2:], steps[2:], strict=True):
        yield zeros._replace(**{name: np.where(getattr(rows, name) > 0, step, 0)})


def moved(rows, step, length):
    return Rows(*(x + length * change for x, change in zip(rows, step, strict=True)))


def check_gradient(of_fit, dtype=np.float64):
    rows, ids = finite_rows()

    def objective(rows):
        fits = quietly(fit_rows, rows, "lognormal", groups=ids, num_groups=5)
        return of_fit(fits[:2]).sum()

    gradient = jax.jit(jax.grad(objective))(rows.astype(dtype))
    assert np.isfinite(gradient).all()
    for step in directions(rows):
        difference = objective(moved(rows, step, 1e-6)) - objective(moved(rows, step, -1e-6))
        tolerance = 1e-5 if dtype == np.float64 else 2e-3
        expected = pytest.approx(float(difference) / 2e-6, tolerance)
        assert np.vdot(np.array(gradient), step) == expected


def test_gradients_in_values_ends_bounds_and_weights():
    check_gradient(lambda fits: fits.alpha + 3 * fits.psi + fits.log_likelihood + fits.lower)


@pytest.mark.slow
def test_gradients_of_errors_and_the_distribution_in_float32():
    check_gradient(lambda fits: fits.stderr.psi + fits.dist.cdf(4.0), np.float32)


@pytest.mark.slow
def test_a_second_derivative_in_a_shared_bound():
    x, lower = MANGANESE, np.minimum(MANGANESE / 2, 5)

    def psi(upper):
        return jt.fit_lognormal(x, jt.PerValue(lower), upper).psi

    difference = (psi(150.05) - 2 * psi(150.0) + psi(149.95)) / 0.05**2
    assert jax.jit(jax.jacfwd(jax.grad(psi)))(150.0) == pytest.approx(float(difference), 1e-4)


@pytest.mark.slow
def test_vmap_with_a_profile_interval_inside():
    rows, _ = joined(some_claims((24, 24, 24)))
    rows = Rows(*(x.reshape(3, 24) for x in rows))

    def analyse(rows):
        fit = fit_rows(rows)
        return fit, jt.confidence_interval(fit[None][jnp.zeros(2, int)], "psi").upper[1]

    fits, upper = jax.jit(jax.vmap(analyse))(rows)
    assert_same_fit(fits, fit_rows(rows))
    np.testing.assert_allclose(upper, jt.confidence_interval(fit_rows(rows), "psi").upper, 1e-7)


# ---- Inference -----------------------------------------------------------------------------------

HALF_CHI_SQUARE = stats.chi2.ppf(0.95, 1) / 2


def check_manganese(dtype):
    rows = Rows.of(np.where(IS_NON_DETECT, 0, MANGANESE), MANGANESE, 0)
    fit = fit_rows(rows.astype(dtype), "lognormal")
    ends = [
        jt.confidence_interval(fit, lambda fit: fit.dist.mean(), method=method)
        for method in ("profile", "wald")
    ]
    np.testing.assert_allclose(ends[0], [12.376, 69.877], atol=1e-3)
    np.testing.assert_allclose(ends[1], [5.4, 40.6], atol=0.05)


def test_the_intervals_of_the_manganese_mean():
    check_manganese(np.float32)


@pytest.mark.slow
def test_the_intervals_of_the_manganese_mean_in_float64():
    check_manganese(np.float64)


@pytest.mark.parametrize(
    "name", ["sigma", *(pytest.param(x, marks=pytest.mark.slow) for x in ("mu", "alpha"))]
)
def test_profile_intervals_of_a_batch(name):
    rng = np.random.default_rng(3)
    failures = Rows.of([-4.6, -4, -3.9, -3.8, -3.7], [-4.6, -4, -3.9, -3.8, INF])
    failures = failures._replace(weights=np.r_[3, 3, 3, 3, 120_000.0])
    groups = [claims(rng, 150), DESIGNS["rounded"](rng), failures, Rows.of([1, 2], INF)]
    rows, ids = joined(groups)
    fits = quietly(fit_rows, rows, groups=ids)
    ends = np.array(jt.confidence_interval(fits, name))
    assert np.isnan(ends[:, 3]).all() and np.isfinite(ends[:, [0, 2]]).all()

    for index, rows in enumerate(groups[:3]):
        for end in filter(np.isfinite, ends[:, index]):

            def loss(other, end=end, rows=rows):
                sigma = end if name == "sigma" else np.exp(other)
                mu = {"sigma": other, "mu": end, "alpha": -end * sigma**2}[name]
                return -log_likelihood(rows, mu, sigma)

            limits = (-30, 30) if name == "sigma" else (-3, 3)
            least = optimize.minimize_scalar(loss, bounds=limits, options={"xatol": 1e-9}).fun
            assert fits.log_likelihood[index] + least == pytest.approx(HALF_CHI_SQUARE, 1e-5)

    # The rows follow their groups through indexing and pickling, and are the fit's own.
    part = pickle.loads(pickle.dumps(fits[[2, 0, 2]]))
    np.testing.assert_allclose(jt.confidence_interval(part, name), ends[:, [2, 0, 2]], 1e-7)
    for column in rows:
        column[:] = 0
    np.testing.assert_allclose(jt.confidence_interval(fits[0], name), ends[:, 0], 1e-7)
    wald = jt.confidence_interval(jax.device_get(fits), name, method="wald")
    np.testing.assert_allclose(
        wald.upper, getattr(fits, name) + 1.959964 * getattr(fits.stderr, name), 1e-6
    )


def life_tests():
    """Their likelihood regions are crescents. A shift moves the tips on alpha's lines."""
    rng = np.random.default_rng(0)
    groups = [life_test(rng) for _ in range(20)]
    groups = [
        Rows(*(x + shift for x in rows[:4]), rows.weights)
        for rows, shift in zip(groups, rng.choice([0, 3, -3, -10], 20), strict=True)
    ]
    return groups + list(map(mirrored, groups[:4]))


def check_ends_of_crescents(parameter, mu_given, dtype):
    """`mu_given(value, sigma)` holds the parameter. Its line may cross the ridge twice."""
    groups = life_tests()
    rows, ids = joined(groups)
    ends = np.array(jt.confidence_interval(fit_rows(rows.astype(dtype), groups=ids), parameter))
    fits = jax.device_get(fit_rows(rows, groups=ids))
    log_sigmas = np.linspace(-3, 9, 6001)

    def profile(rows, value):
        def at(log_sigma):
            sigma = np.exp(log_sigma)[:, None]
            return np.nan_to_num(log_likelihood(rows, mu_given(value, sigma), sigma), nan=-1e300)

        heights = np.pad(at(log_sigmas), 1, constant_values=-1e300)
        peaks = np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:]))
        peaks = peaks[np.argsort(-heights[peaks + 1])[:3]]
        return at((log_sigmas[peaks, None] + np.linspace(-2e-3, 2e-3, 801)).ravel()).max()

    for index, (rows, (low, high)) in enumerate(zip(groups, ends.T.astype(float), strict=True)):
        # Nelder and Mead's search stops short on the narrowest of these ridges.
        at_fit = log_likelihood_at(rows, fits.alpha[index], fits.psi[index])
        level = max(at_fit, scipy_maximum(rows)[0]) - HALF_CHI_SQUARE
        reaches_boundary = scipy_exponential(rows)[0] > level
        is_above = np.isfinite(rows.lower[0])
        for end, side in ((low, -1), (high, 1)):
            # Towards psi = 0, mu and the quantiles of the whole normal run off beyond the bound.
            if parameter != "alpha" and reaches_boundary and is_above == (side < 0):
                assert side * end > 1e8
            elif parameter == "alpha" and abs(end) < 0.05 and reaches_boundary:
                assert exponential_log_likelihood(rows, end) < level + 0.01
            else:
                assert profile(rows, end) == pytest.approx(level, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "dtype"), [("mu", "f8"), ("mu", "f4"), ("alpha", "f8")])
def test_profile_intervals_follow_both_arms_of_a_ridge(name, dtype):
    lines = {"mu": lambda mu, sigma: mu, "alpha": lambda alpha, sigma: -alpha * sigma**2}
    check_ends_of_crescents(name, lines[name], dtype)


@pytest.mark.slow
@in_both_dtypes
def test_the_interval_of_a_function_follows_a_ridge(dtype):
    check_ends_of_crescents(
        lambda fit: fit.mu - 1.28 * fit.sigma, lambda value, sigma: value + 1.28 * sigma, dtype
    )


def test_the_power_law_test_of_a_batch():
    groups = [*some_claims(), FAILURES[-1][0], Rows.of([1, 2, 4], lower=[0, -INF, 0])]
    rows, ids = joined(groups)
    expected = [2 * (scipy_maximum(g)[0] - scipy_exponential(g)[0]) for g in groups[:3]]
    with pytest.warns(jt.FitWarning, match="NaN for the 1 group without"):
        test = jt.power_law_test(fit_rows(rows, groups=ids))
    np.testing.assert_allclose(test.statistic, [*expected, 0, np.nan], 1e-7)
    np.testing.assert_allclose(test.p_value[:3], stats.chi2.sf(expected, 1) / 2, 1e-6)
    null = fit_rows(groups[0], psi="zero")
    assert jt.power_law_test(null).statistic == pytest.approx(expected[0], 1e-7)
    with pytest.raises(ValueError, match=r"mechanism.*Leave out key="):
        jt.power_law_test(null, key=jax.random.key(0))


@pytest.mark.slow
def test_exact_values_with_their_own_bounds_have_the_adjusted_methods():
    x = np.exp(np.random.default_rng(0).gamma(3, size=(5, 12)))
    fits, plain = jt.fit_lognormal(x, jt.PerValue(np.ones(12))), jt.fit_lognormal(x, 1)
    ends = (jt.confidence_interval(fit, "psi", method="adjusted") for fit in (fits, plain))
    np.testing.assert_allclose(*ends, 1e-6)
    tests = (jt.power_law_test(fit, method="adjusted").p_value for fit in (fits, plain))
    np.testing.assert_allclose(*tests, 1e-6)


def test_plots_of_a_batch():
    import matplotlib.pyplot as plt

    from jaxtrunc import plot

    plt.switch_backend("agg")
    rng = np.random.default_rng(0)
    groups = [claims(rng, 300) for _ in range(3)]
    groups[1] = Rows(*(10 + 3 * x for x in groups[1][:4]), groups[1].weights)
    rows, ids = joined([*groups, Rows.of([1, 2], INF)])
    fits = quietly(fit_rows, rows, groups=ids)
    with pytest.warns(jt.FitWarning, match="leaves out 1 group"):
        residuals = plot.qq(fits, jt.Intervals(rows.left, rows.right)).lines[0].get_ydata()
    assert residuals.size == 900 and stats.kstest(residuals, "norm").pvalue > 0.1
    assert plot.qq(fits[1]).lines[0].get_ydata().size == 300
    np.testing.assert_allclose(plot.estimates(fits, "sigma").lines[0].get_ydata(), fits.sigma)
    with pytest.raises(ValueError, match="not the data that were fitted"):
        plot.qq(fits[0], groups[0].left)
    with pytest.raises(ValueError, match=r"Use plot\.qq"):
        plot.density(fits[0], groups[0].left)
    plt.close("all")
