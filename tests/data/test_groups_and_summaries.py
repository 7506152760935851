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
    with pytest.raises(ValueError, match="num_groups"):
        good.merge(jt.summarize([1, 2], groups=[0, 1]))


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
