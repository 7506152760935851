"""A distribution's `log_likelihood` of a `Summary` is that of the data behind it."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import numpyro
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import jaxtrunc as jt
import jaxtrunc.numpyro as jtn
from support.reference import INF, Exact, approx, draw, finite_difference

pytestmark = [pytest.mark.optimised, pytest.mark.lowest_versions]

Y = draw(0, -1, 2, (3, 20))
MU = np.array([0.3, -2, 1])


def scipy_sum(y, mu, sigma, lower, upper):
    return stats.truncnorm.logpdf(y, (lower - mu) / sigma, (upper - mu) / sigma, mu, sigma).sum(-1)


def test_it_is_the_sum_of_logpdf_for_each_group():
    expected = scipy_sum(Y, MU[:, None], 1.3, -1, 2)
    normal = jt.TruncatedNormal(MU, 1.3, -1, 2).log_likelihood(jt.summarize(Y))
    summary = jt.summarize(np.exp(Y), family="lognormal")
    lognormal = jt.TruncatedLogNormal(MU, 1.3, np.exp(-1), np.exp(2)).log_likelihood(summary)
    np.testing.assert_allclose([normal, lognormal + Y.sum(1)], [expected, expected], 1e-12)
    table = jt.TruncatedNormal(MU[:, None], 1.3, -1, 2).log_likelihood(jt.summarize(Y))
    np.testing.assert_allclose(np.diag(table), expected, 1e-12)


@pytest.mark.parametrize(
    ("dtype", "offset", "rel"), [("float64", 1e12, 1e-12), ("float32", 4096, 1e-5)]
)
def test_a_large_offset_costs_no_digits(dtype, offset, rel):
    x, exact = (Y[0] + offset).astype(dtype), Exact(0, 0.5, -1, 2)
    expected = sum(mp.log(exact.pdf(float(value) - offset)) for value in x)
    dist = jt.TruncatedNormal(*np.array([offset, 1, offset - 1, offset + 2], dtype))
    found = dist.log_likelihood(jt.summarize(x))
    assert found.dtype == dtype and found == approx(expected, rel=rel)


def test_outside_empty_and_faulty_groups_spoil_no_gradient():
    x, ids = np.array([0.5, 1, 0.5, -3, 0.5, np.nan, 2]), np.array([0, 0, 1, 1, 3, 3, 4])
    summary = jt.summarize(x, groups=ids)

    def each(mu):
        return jt.TruncatedNormal(mu, 1, 0).log_likelihood(summary)

    first, last = scipy_sum(x[:2], 0, 1, 0, INF), scipy_sum(x[-1:], 0, 1, 0, INF)
    np.testing.assert_allclose(each(0.0), [first, -INF, 0, np.nan, last])
    slope = jax.grad(lambda mu: jnp.where(jnp.isfinite(each(mu)), each(mu), 0).sum())(0.0)
    assert slope == approx(3.5 - 3 * (2 / np.pi) ** 0.5)
    published = jt.Summary.from_moments(5, -1.0, 0.1)
    assert jt.TruncatedNormal(0, 1, 0).log_likelihood(published) == -INF


def test_derivatives_in_parameters_bounds_and_data():
    def total(v):
        summary = jt.summarize(v[4:7], weights=v[7:])
        return jt.TruncatedNormal.from_natural(*v[:4]).log_likelihood(summary)

    point = np.array([0.7, 0, -1, 2, 0.1, 0.5, 1.9, 1, 2, 0.5])
    expected = finite_difference(jax.jit(total), point)
    np.testing.assert_allclose(jax.jit(jax.grad(total))(point), expected, 1e-7)


def test_the_other_family_raises():
    with pytest.raises(ValueError, match="family='lognormal'"):
        jt.TruncatedLogNormal(0, 1).log_likelihood(jt.summarize(Y))
    with pytest.raises(TypeError, match="Summary"):
        jt.TruncatedNormal(0, 1).log_likelihood(Y)


def test_as_a_numpyro_factor():
    def model(summary):
        numpyro.factor("y", jtn.TruncatedNormal(MU, 1.3, -1, 2).log_likelihood(summary))

    found, _ = log_density(model, (jt.summarize(Y),), {}, {})
    assert found == approx(scipy_sum(Y, MU[:, None], 1.3, -1, 2).sum())
