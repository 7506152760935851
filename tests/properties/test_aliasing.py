"""No result changes because its input was changed afterwards."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxtrunc as jt
from support.reference import INF, approx, draw

pytestmark = pytest.mark.parametrize("dtype", [np.float32, np.float64])
KEY = jax.random.key(0)


def shareable(values, dtype):
    """A copy at an address where JAX shares NumPy's memory. Other arrays are there by chance."""
    values = np.asarray(values, dtype)
    buffer = np.empty(values.nbytes + 64, np.uint8)
    copy = np.ndarray(values.shape, dtype, buffer, -buffer.ctypes.data % 64)
    copy[...] = values
    return copy


def spoil(*arrays):
    for array in arrays:
        array[...] = ~array if array.dtype == bool else array / 2 + 5


@pytest.mark.parametrize("shape", [(), (3,)])
@pytest.mark.parametrize(
    "build",
    [
        jt.TruncatedNormal,
        jt.TruncatedLogNormal.from_natural,
        jt.DiscreteLogNormal,
        lambda *x: jt.Intervals(*x[:2]),
        lambda *x: jt.Intervals(*(pd.Series(end.ravel(), copy=False) for end in x[:2])),
        lambda *x: jt.Intervals(*map(memoryview, x[:2])),
        lambda *x: jt.Summary.from_moments(*x[:3], maximum=x[3]),
    ],
)
def test_what_is_built_from_arrays(build, shape, dtype):
    arguments = [shareable(np.full(shape, value), dtype) for value in (2, 1, 1, 9)]
    expected, built = build(*map(np.array, arguments)), build(*arguments)
    spoil(*arguments)
    np.testing.assert_equal(*([*map(np.asarray, jax.tree.leaves(x))] for x in (built, expected)))


def test_a_buffer_can_be_refilled_as_soon_as_a_call_returns(dtype):
    dist, buffer = jt.TruncatedNormal(0.0, 1.0, 0.0), shareable(np.ones(500_000), dtype)
    total, densities = jt.summarize(buffer[:0]), []
    for value in range(1, 6):
        buffer[...] = value
        total = total.merge(jt.summarize(buffer))
        buffer[-1] = value + 1
        densities.append(dist.logpdf(buffer))
        buffer[-1] = np.nan
    assert (total.mean, total.variance) == approx((3, 2), rel=1e-5)
    expected = stats.halfnorm.logpdf(np.arange(2, 7))
    np.testing.assert_allclose([np.asarray(x)[-1] for x in densities], expected, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["padded", "many rows", "with a JAX array"])
def test_the_rows_of_a_model(case, dtype):
    size = 33_000 if case == "many rows" else 300
    x, y = np.cos(np.arange(size)), draw(1, -1, INF, size) + 1
    x, y, weights, lower = (shareable(a, dtype) for a in (x, y, np.ones(size), 0))
    where, given = shareable(np.arange(size) > 0, bool), y.copy()
    covariates = jnp.array(x) if case == "with a JAX array" else x
    fit = jt.fit_model(y, lower, covariates=covariates, weights=weights, where=where)
    new = shareable(np.linspace(0, 1, 100_000), dtype)
    prediction, test = fit.dist_at(new), jax.device_get(jt.power_law_test(fit))
    spoil(new, x, y, weights, lower, where)

    assert prediction.mu[-1] == approx(fit.coef.sum(), rel=1e-5) and prediction.lower == 0
    assert jt.power_law_test(fit).statistic == test.statistic and test.p_value < 1e-6
    with pytest.raises(ValueError, match="not the data"):
        jt.bootstrap(fit, y, key=KEY, num_resamples=2)
    if case != "many rows":
        assert jt.bootstrap(fit, given, key=KEY, num_resamples=2).converged.all()


def test_the_bounds_of_a_fit_and_the_data_of_a_scan(dtype):
    x, lower = shareable(np.exp(draw(0, 0, INF, 300)), dtype), shareable(1, dtype)
    fit, scan = jt.fit_lognormal(x, lower), jt.scan_lower(x)
    candidates, distances = scan.candidates.copy(), scan.distances()
    spoil(x, lower)
    assert fit.lower == 1 and fit.dist.cdf(1.0) == 0
    np.testing.assert_equal((scan.candidates, scan.distances()), (candidates, distances))
