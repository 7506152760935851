"""Many regressions at once make no batched LAPACK call, which can hang XLA's thread pool."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrunc as jt
from jaxtrunc._numerics.linear_algebra import eigh, inverse_cholesky
from support import PROGRAMS
from support.reference import finite_difference

RNG = np.random.default_rng(0)
both_dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def symmetric(*shape):
    matrices = RNG.normal(size=(*shape, shape[-1]))
    return matrices + matrices.mT


@both_dtypes
@pytest.mark.parametrize("size", [1, 6])
def test_batched_factors_match_numpy(dtype, size):
    roots = RNG.normal(size=(20, size, 3 * size))
    matrices = (roots @ roots.mT).astype(dtype)
    expected = np.linalg.inv(np.linalg.cholesky(matrices.astype(float)))
    matrices[0, -1, -1], expected[0] = -1, np.nan
    found = jax.jit(jax.vmap(inverse_cholesky))(matrices)
    np.testing.assert_allclose(found, expected, atol=50 * np.finfo(dtype).eps)


def test_the_derivative_of_a_factor():
    matrix, change = symmetric(4) + 9 * np.eye(4), symmetric(4)
    expected = finite_difference(
        lambda t: np.linalg.inv(np.linalg.cholesky(matrix + t[0] * change)).ravel(), np.zeros(1)
    )
    found = jax.jit(jax.vmap(jax.jacrev(lambda t: inverse_cholesky(matrix + t * change))))
    np.testing.assert_allclose(found(np.zeros(1)).ravel(), expected.ravel(), atol=1e-9)


@both_dtypes
@pytest.mark.parametrize("size", [2, 7])
def test_batched_eigenvalues_match_numpy(dtype, size):
    matrices = symmetric(20, size).astype(dtype)
    matrices[:5, range(size), range(size)] = 1  # equal diagonals leave a rotation's side open
    matrices[5], matrices[6], matrices[7] = np.eye(size), 1, np.nan
    values, vectors = map(np.asarray, jax.jit(jax.vmap(eigh))(matrices))
    assert np.isnan(values[7]).all()
    values, vectors, matrices = (np.delete(x, 7, 0) for x in (values, vectors, matrices))
    tolerance = 200 * np.finfo(dtype).eps
    np.testing.assert_allclose(np.sort(values), np.linalg.eigvalsh(matrices), atol=tolerance)
    np.testing.assert_allclose(vectors * values[:, None] @ vectors.mT, matrices, atol=tolerance)


@pytest.mark.slow
def test_no_part_of_a_vmapped_analysis_calls_lapack_on_a_batch():
    x = RNG.normal(size=(30, 2))

    def analyse(y, x):
        plain = jt.fit_model(y, 0, covariates=x)
        censored = jt.Intervals(jnp.minimum(y, 3), jnp.where(y > 3, jnp.inf, y))
        scaled = jt.fit_model(censored, 0, covariates=x, scale_covariates=x, covariance="robust")
        gradient = jax.grad(lambda y: jt.fit_model(y, 0, covariates=x).stderr.coef[1])(y)
        replicates = jt.bootstrap(plain, y, key=jax.random.key(0), num_resamples=3)
        return scaled, gradient, jt.confidence_interval(plain, "x0"), replicates

    program = jax.jit(jax.vmap(analyse)).lower(np.ones((5, 30)), np.stack([x] * 5)).as_text()
    assert "stablehlo.while" in program
    assert not re.search("lapack|cholesky[^_]|triangular_solve", program)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_thousands_of_regressions_return(dtype):
    """In a process of its own, since a deadlock cannot be interrupted."""
    command = [sys.executable, PROGRAMS / "many_regressions.py", dtype]
    result = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert result.stdout.strip() == "checked", result.stderr
