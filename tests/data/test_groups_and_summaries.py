"""Ragged groups, and summaries that are streamed, merged or made from moments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from support.reference import INF, approx, draw

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize("order", ["sorted", "shuffled"])
def test_ragged_groups_equal_separate_fits(order):
    rng = np.random.default_rng(0)
    sizes, lower = [150_001, 70, 0, 300, 1], np.array([-1, -2, -1, -INF, -1])
    ids = np.roll(np.repeat(np.arange(5), sizes), 40_000)
    ids = np.r_[ids[ids != 4], 4]  # so that no stretch of sorted ids holds three groups
    ids = ids if order == "sorted" else rng.permutation(ids)
    x, weights = draw(0, -1, 2, ids.size), rng.uniform(size=ids.size)
    with pytest.warns(jt.FitWarning, match="3 TOO_FEW"):
        fit = jt.fit_normal(x, np.append(lower, 0), weights=weights, groups=ids, num_groups=6)
    for group in (0, 1, 3):
        alone = jt.fit_normal(x[ids == group], lower[group], weights=weights[ids == group])
        expected = (alone.n, alone.alpha, alone.psi, alone.summary.maximum)
        one = fit[group]
        assert (one.n, one.alpha, one.psi, one.summary.maximum) == approx(expected, rel=1e-9)


def test_ids_that_are_sorted_in_places():
    rng = np.random.default_rng(1)
    ids = np.tile(np.arange(300_000) // 1000, (2, 1))
    rng.shuffle(ids[0, :70_000])
    rng.shuffle(ids[1, 140_000:150_000])
    x = rng.normal(size=ids.shape)
    summary = jt.summarize(x, groups=ids)
    table = np.take_along_axis(x, ids.argsort(), 1).reshape(2, 300, 1000)
    np.testing.assert_allclose(summary.variance, table.var(-1), 1e-12)
    np.testing.assert_array_equal(summary.n, 1000)
    np.testing.assert_array_equal(summary.minimum, table.min(-1))


def test_groups_add_an_axis_to_a_batch_and_report_bad_values():
    x = draw(0, -1, 2, (2, 30))
    x[1, 4] = np.nan
    summary = jt.summarize(x, groups=np.arange(30, dtype=np.uint8) % 3)
    np.testing.assert_array_equal(summary.num_bad_values, [[0, 0, 0], [0, 1, 0]])
    np.testing.assert_allclose(summary.mean, x.reshape(2, 10, 3).mean(1))


@pytest.mark.parametrize("bad", [-1, 2, 2**32])
def test_an_id_out_of_range(bad):
    x, ids = np.arange(7.0), np.array([0, 0, 0, 1, 1, 1, bad])
    with pytest.raises(jt.FitError, match=f"1 group id outside .* {bad}"):
        jt.fit_normal(x, groups=ids, num_groups=2)
    assert jt.fit_normal(x, groups=ids, num_groups=2, where=x < 6).mu.tolist() == approx([1, 4])
    fit = jax.vmap(lambda ids: jt.fit_normal(x, groups=ids, num_groups=2))(ids[None])
    assert (fit.status == jt.Status.BAD_GROUP_IDS).all()


def test_groups_must_be_integers_and_counted_under_jit():
    with pytest.raises(ValueError, match="integer ids"):
        jt.fit_normal([1, 2], groups=[0.5, 1])
    with pytest.raises(ValueError, match="num_groups"):
        jax.jit(lambda ids: jt.fit_normal([1, 2], groups=ids))(jnp.zeros(2, int))


@pytest.mark.parametrize(("offset", "scale"), [(0, 1), (1e9, 1), (0, 1e100)])
def test_streaming_gives_the_fit_of_one_pass(offset, scale):
    x = offset + scale * draw(1, -1, 2, 900)
    total = jt.summarize([])
    for chunk in np.split(x, [0, 1, 2, 2, 200, 450, 700]):
        total = total.merge(jt.summarize(chunk))
    bounds = offset - scale, offset + 2 * scale
    streamed, whole = jt.fit_summary(total, *bounds), jt.fit_normal(x, *bounds)
    assert streamed.sigma == approx(whole.sigma, rel=1e-11)
    z = (x - offset) / scale
    expected = (900, stats.skew(z), stats.kurtosis(z, fisher=False))
    assert (total.n, total._skewness, total._kurtosis) == approx(expected, rel=1e-11)


def test_a_merged_summary_remembers_faults():
    good = jt.summarize([1, 2, 3])
    for chunk, options, message in [
        ([np.nan, np.inf], {}, "NON_FINITE.*2 bad values"),
        ([-4.5], {}, "OUT_OF_BOUNDS.*-4.5"),
        ([1, 2], {"weights": [1, -1]}, "BAD_WEIGHTS.*1 bad weight"),
    ]:
        with pytest.raises(jt.FitError, match=message):
            jt.fit_summary(good.merge(jt.summarize(chunk, **options)), lower=0)
    with pytest.raises(jt.FitError, match="CONSTANT"):
        jt.fit_summary(jt.summarize([0.1] * 3).merge(jt.summarize([0.1] * 4)))
    with pytest.raises(ValueError, match="lognormal"):
        good.merge(jt.summarize([1, 2], family="lognormal"))


@pytest.mark.parametrize("solver", [jt.Newton(), jt.Pueyo()])
def test_from_moments(solver):
    y = draw(2, 0, INF, 80)
    summary = jt.Summary.from_moments(80, y.mean(), y.var(), family="lognormal")
    fit, expected = jt.fit_summary(summary, 1, solver=solver), jt.fit_lognormal(np.exp(y), 1)
    assert (fit.mu, fit.log_likelihood) == approx((expected.mu, expected.log_likelihood), rel=1e-9)


@pytest.mark.parametrize(
    ("moments", "status"),
    [
        ((9, 1.5, 0.1), "OUT_OF_BOUNDS"),
        ((9, 0.5, 0.3), "OUT_OF_BOUNDS"),  # no data on [0, 1] vary this much
        ((9, 0.5, -1), "NON_FINITE"),
        ((-9, 0.5, 0.1), "BAD_WEIGHTS"),
        ((9, 0.5, 0), "CONSTANT"),
    ],
)
def test_impossible_moments(moments, status):
    with pytest.raises(jt.FitError, match=status):
        jt.fit_summary(jt.Summary.from_moments(*moments), 0, 1)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_first_value_far_from_the_rest_costs_no_digits(dtype):
    x = np.tile(draw(0, -1, 2, 2000), (5, 1)) * np.array([1, 1, 1, 1e-15, 1e15])[:, None]
    x[1, 0], x[2] = 1e4, x[2] + 1e3
    x = x.astype(dtype)
    for where in (None, np.arange(2000) > 0):
        summary, used = jt.summarize(x, where=where), x[:, int(where is not None) :].astype(float)
        tolerance = 50 * np.finfo(dtype).eps
        np.testing.assert_allclose(summary.variance, used.var(1), tolerance)
        np.testing.assert_allclose(
            summary._kurtosis, stats.kurtosis(used, 1, False), 30 * tolerance
        )


def test_the_logarithms_of_a_large_batch():
    x = np.exp(
        np.random.default_rng(0).normal(size=(3001, 100)) * np.geomspace(1e-3, 100, 3001)[:, None]
    )
    x[:4, 7] = 0, -1, INF, np.nan
    summary = jt.summarize(x, family="lognormal")
    np.testing.assert_array_equal(summary.num_bad_values, np.arange(3001) < 4)
    np.testing.assert_allclose(summary.variance[4:], np.log(x[4:]).var(1), 1e-13)


@pytest.mark.parametrize("first", [900_000_001, 20260101])
def test_labels_are_refused_as_ids(first):
    ids = first + np.arange(6) // 3
    with pytest.raises(jt.FitError, match=r"nearly all empty.*np\.unique"):
        jt.fit_normal(np.arange(6.0), groups=ids)
    with pytest.raises(jt.FitError, match="nearly all empty"):
        jax.jit(lambda where: jt.summarize(np.arange(6.0), groups=ids, where=where))(ids > 0)
    allowed = jax.eval_shape(lambda x: jt.summarize(x, groups=ids, num_groups=first + 2), ids * 1.0)
    assert allowed.n.shape == (first + 2,)


def ids_in_runs(kind, rng):
    """Each of these takes the path for ids that lie side by side."""
    sizes = {
        "short": rng.integers(1, 12, 9000),
        "several blocks": rng.integers(10, 191, 7000),
        "one long": np.r_[3, 700_001, 0, 32, 64, 65_536, 65_537, 1],
    }
    if kind in sizes:
        return np.repeat(np.arange(sizes[kind].size), sizes[kind])
    return np.repeat(rng.integers(40, size=900), rng.integers(1, 200, 900))  # ids that come back


def by_numpy(y, weights, ids, num_groups):
    """n, the mean, and the central moments of orders 2 to 4, from two passes in float64."""
    n = np.bincount(ids, weights, num_groups)
    mean = np.bincount(ids, weights * y, num_groups) / np.where(n > 0, n, 1)
    sums = (np.bincount(ids, weights * (y - mean[ids]) ** k, num_groups) for k in (2, 3, 4))
    return n, mean, *(total / np.where(n > 0, n, 1) for total in sums)


@pytest.mark.parametrize(
    ("kind", "family", "dtype", "is_weighted"),
    [
        ("short", "normal", np.float64, False),
        ("several blocks", "normal", np.float64, False),
        ("one long", "normal", np.float64, False),
        ("recurring", "lognormal", np.float64, True),
        ("one long", "normal", np.float32, True),
    ],
)
def test_ids_that_lie_side_by_side(kind, family, dtype, is_weighted):
    rng = np.random.default_rng(0)
    ids = ids_in_runs(kind, rng)
    num_groups = ids.max() + 3
    # An offset of one value leaves the data unaligned, and the weights aligned differently.
    x = (100 + rng.exponential(size=ids.size + 1)).astype(dtype)[1:]
    weights, where = rng.uniform(size=ids.size).astype(dtype), rng.uniform(size=ids.size) < 0.9
    options = {"weights": weights, "where": where} if is_weighted else {}
    summary = jt.summarize(x, family=family, groups=ids, num_groups=num_groups, **options)

    used = where if is_weighted else np.ones(ids.size, bool)
    y = x.astype(float) if family == "normal" else np.log(x)
    n, mean, second, third, fourth = by_numpy(
        y, used * options.get("weights", 1.0), ids, num_groups
    )
    tolerance = 1e-11 if dtype == np.float64 else 1e-5
    np.testing.assert_allclose(summary.n, n, tolerance)
    np.testing.assert_allclose(summary.mean, np.where(n > 0, mean, np.nan), tolerance)
    varies = np.bincount(ids, used, num_groups) > 2
    found = jax.tree.map(lambda leaf: np.asarray(leaf)[varies], summary)
    np.testing.assert_allclose(found._std**2, second[varies], 10 * tolerance)
    skewness, kurtosis = third[varies] / second[varies] ** 1.5, fourth[varies] / second[varies] ** 2
    np.testing.assert_allclose(found._skewness, skewness, 0, 100 * tolerance)
    np.testing.assert_allclose(found._kurtosis, kurtosis, 100 * tolerance)
    smallest, largest = np.full(num_groups, INF, dtype), np.full(num_groups, -INF, dtype)
    np.minimum.at(smallest, ids[used], x[used]), np.maximum.at(largest, ids[used], x[used])
    np.testing.assert_array_equal(summary.minimum, smallest, strict=True)
    np.testing.assert_array_equal(summary.maximum, largest, strict=True)


def test_sorted_and_shuffled_ids_give_the_same_statuses_and_digits():
    rng = np.random.default_rng(0)
    ids = np.repeat(np.arange(-1, 12), 70)
    x, weights = 1 + rng.uniform(size=(13, 70)), np.ones((13, 70))
    x[1, 69], x[2, 0], x[3], x[4, 32], weights[5, 33], weights[6] = np.nan, INF, 1.5, 0.5, -1, 0
    x[7], x[8], x[9, 0] = x[7] + 1e9, x[8] * 1e100, 1e7  # These need a second pass.
    x[10, :2], x[0] = (1.7e308, -1.7e308), np.nan

    def fit(order):
        options = {"weights": weights.ravel()[order], "where": ids[order] >= 0}
        with pytest.warns(jt.FitWarning, match="7 of 12"):
            return jt.fit_normal(x.ravel()[order], lower, groups=ids[order], **options)

    lower = np.where(np.arange(12) == 9, -INF, 1)
    in_order, shuffled = fit(slice(None)), fit(rng.permutation(ids.size))
    names = [jt.Status(code).name for code in in_order.status.tolist()]
    assert names[:6] == [*["NON_FINITE"] * 2, "CONSTANT", "OUT_OF_BOUNDS", "BAD_WEIGHTS", "TOO_FEW"]
    np.testing.assert_array_equal(in_order.status, shuffled.status)
    np.testing.assert_allclose(in_order.psi, shuffled.psi, 1e-9)
    np.testing.assert_allclose(in_order.summary.variance[6:9], x[7:10].var(1), 1e-12)


@pytest.mark.parametrize("length", [9, 97, 161])
def test_the_padding_of_a_row_takes_nothing_from_the_next(length):
    x = np.random.default_rng(0).uniform(size=(1500, length))
    x[1::2, 0], x[1::2, 1:3] = np.nan, (-5, 5)
    summary = jt.summarize(x)
    np.testing.assert_array_equal(summary.num_bad_values, np.arange(1500) % 2)
    np.testing.assert_array_equal(summary.n, length)
    np.testing.assert_array_equal(summary.maximum, np.nanmax(x, 1))
    np.testing.assert_allclose(summary.variance[::2], x[::2].var(1), 1e-13)
