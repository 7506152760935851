"""`axis=` gives the fit of the data with that axis moved to the end."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxtrunc as jt
from support.reference import DTYPE, INF, IS_DOUBLE, draw

pytestmark = pytest.mark.float32

RTOL = 1e-11 if IS_DOUBLE else 1e-4
# Its axes are equally long, so that no mistake shows as a wrong shape.
CUBE = (3 + draw(0, -2, INF, (12, 12, 12))).astype(DTYPE)
RNG = np.random.default_rng(1)


@pytest.mark.parametrize("axis", [0, 1, 2, -3, np.int64(-2)])
@pytest.mark.parametrize("kind", [np.asarray, jnp.asarray, np.ndarray.tolist])
def test_without_bounds_the_estimates_are_numpys(axis, kind):
    fit = jt.fit_normal(kind(CUBE), axis=axis)
    np.testing.assert_allclose([fit.mu, fit.sigma], [CUBE.mean(axis), CUBE.std(axis)], RTOL)
    summary = jt.summarize(kind(CUBE), family="lognormal", axis=axis)
    np.testing.assert_allclose(summary.variance, np.log(CUBE).var(axis), RTOL)


@pytest.mark.parametrize("shape", [(12,), (12, 1, 1), (12, 12), (12, 12, 12), (2, 12, 1, 12), ()])
def test_a_vector_runs_along_the_axis_and_other_arrays_broadcast(shape):
    weights = RNG.uniform(1, 2, shape).astype(DTYPE)
    data, where = np.ma.masked_greater(CUBE, 5), CUBE > 1.5
    full = weights.reshape(12, 1, 1) if len(shape) == 1 else weights
    full = full * (where & ~data.mask)
    found = jt.summarize(data, weights=weights, where=where, axis=0).mean
    np.testing.assert_allclose(found, (full * CUBE).sum(-3) / full.sum(-3), RTOL)


def test_ids_run_along_the_axis_and_bounds_follow_the_batch():
    ids, lower = np.arange(12) // 6, RNG.uniform(0, 1, (12, 12, 1)).astype(DTYPE)
    fit = jt.fit_lognormal(CUBE, lower, groups=ids, axis=0)
    expected = jt.fit_lognormal(np.moveaxis(CUBE[6:], 0, -1), lower[..., 0])
    np.testing.assert_allclose(fit[..., 1].psi, expected.psi, RTOL)


def test_censored_values_with_their_own_bounds():
    def fit(x, lower, **options):
        data = jt.Intervals.right_censored(x.clip(max=4.5), x > 4.5)
        return jt.fit_normal(data, jt.PerValue(lower), **options).log_likelihood

    for lower in CUBE[:, :1] * 0.1, CUBE[:, 0, 0] * 0.1:
        moved = np.moveaxis(lower, 0, -1)
        np.testing.assert_allclose(
            fit(CUBE, lower, axis=0), fit(np.moveaxis(CUBE, 0, -1), moved), RTOL
        )


def test_under_jit_and_grad():
    gradient = jax.jit(jax.grad(lambda x: jt.summarize(x, axis=1).variance.sum()))(CUBE)
    expected = (CUBE - CUBE.mean(1, keepdims=True)) / 6
    np.testing.assert_allclose(gradient, expected, RTOL, RTOL)


def test_the_columns_of_a_frame_are_groups():
    frame = pd.DataFrame(CUBE[0], index=np.arange(12) * 10)
    lower, weights = frame.min() - 9, frame[0]
    expected = np.average(CUBE[0], 0, CUBE[0, :, 0])
    fit = jt.fit_normal(frame, lower, weights=weights, axis=0)
    np.testing.assert_allclose(fit.mu, expected, RTOL)
    for options in {"weights": weights[::-1]}, {"lower": lower[::-1]}:
        with pytest.warns(jt.FitWarning, match="pandas index"):
            jt.fit_normal(frame, axis=0, **options)
    found = jt.summarize(pl.DataFrame(CUBE[0], orient="row"), axis=0).mean
    np.testing.assert_allclose(found, CUBE[0].mean(0), RTOL)
    assert jt.summarize(frame[[0]], axis=0).n.tolist() == [12]


def test_a_bound_in_the_shape_of_the_values_is_pointed_out():
    cube = CUBE[:, :3, :4]
    for lower in cube * 0, cube[:, :1, :1] * 0:
        with pytest.warns(jt.FitWarning, match="PerValue"):
            jt.fit_normal(cube, lower, axis=0)
    with pytest.warns(jt.FitWarning, match=r"shape \(12, 4\), without keepdims"):
        jt.fit_normal(cube, cube[:, :1] * 0, axis=1)


def test_a_bad_axis_is_refused():
    with pytest.raises(ValueError, match="axis 3 is out of bounds"):
        jt.fit_normal(CUBE, axis=3)
    with pytest.raises(ValueError, match=r"\(1, 12\), so each sample would be one value"):
        jt.fit_normal(CUBE[0, :1], axis=0)
    for axis in None, (0, 1), 0.0, True:
        with pytest.raises(TypeError, match="one Python integer"):
            jt.summarize(CUBE, axis=axis)


def test_the_data_are_not_copied_whole():
    cube = np.broadcast_to(RNG.uniform(size=(100, 1, 400)).astype(DTYPE), (100, 800, 400))
    tracemalloc.start()
    jt.summarize(cube, axis=0)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < cube.nbytes * 0.7


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_stream_may_bring_one_value_for_each_group(transform):
    weights = np.arange(1, 13, dtype=DTYPE)
    of_chunk = transform(lambda x, weights: jt.summarize(x, weights=weights, axis=0))
    total = of_chunk(CUBE[:11], weights[:11]).merge(of_chunk(CUBE[11:], weights[11:]))
    mean = np.average(CUBE, 0, weights)
    np.testing.assert_allclose(total.variance, np.average((CUBE - mean) ** 2, 0, weights), RTOL)
    np.testing.assert_array_equal(jt.summarize(CUBE[0, :, :1], axis=1).mean, CUBE[0, :, 0])
    with pytest.raises(ValueError, match="pass axis=1"):
        jt.summarize(CUBE[0, :, :1])
