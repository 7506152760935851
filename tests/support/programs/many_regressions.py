"""Programs that hang on two cores if they make batched LAPACK calls. Pass the dtype."""

import sys

import jax
import numpy as np

import jaxtrunc as jt

DTYPE = np.dtype(sys.argv[1])
jax.config.update("jax_enable_x64", sys.argv[1] == "float64")
RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 4)).astype(DTYPE)
# So far above the bound, the fit is that of least squares.
Y = (20 + X[:, 0] + RNG.normal(size=(8000, 30))).astype(DTYPE)
DESIGN = np.c_[np.ones(30), X].astype(float)
COEF = np.linalg.lstsq(DESIGN, Y.T)[0].T
RESIDUALS = Y - COEF @ DESIGN.T
SIGMA = RESIDUALS.std(1, keepdims=True)
# The error of the first slope is sigma times a number that depends on the design alone.
GRADIENT = np.linalg.inv(DESIGN.T @ DESIGN)[1, 1] ** 0.5 * RESIDUALS / (30 * SIGMA)
TOLERANCE = 1e-4 if sys.argv[1] == "float32" else 1e-9


def error_of_a_slope(y):
    return jt.fit_model(y, 0.0, covariates=X).stderr.coef[1]


def two_fits(y):
    return jt.fit_model(y, 0.0, covariates=X).coef, jt.fit_model(2 * y, 0.0, covariates=X).coef / 2


gradients, pairs = jax.jit(jax.vmap(jax.grad(error_of_a_slope))), jax.jit(jax.vmap(two_fits))
for size in (2000, 8000):
    for _ in range(10):
        np.testing.assert_allclose(gradients(Y[:size]), GRADIENT[:size], atol=TOLERANCE)
        np.testing.assert_allclose(pairs(Y[:size]), [COEF[:size]] * 2, atol=TOLERANCE)
print("checked")
