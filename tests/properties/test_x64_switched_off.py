"""Results that were made in float64, and are used after x64 has been switched off."""

import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxtrunc as jt
from jaxtrunc import plot
from support.reference import INF, draw

pytestmark = pytest.mark.slow
X, KEY = np.cos(np.arange(60.0)), jax.random.key(0)
Y = 2 + X + draw(0, -1, INF, 60)
both_ways = pytest.mark.parametrize("is_stored", [False, True], ids=["in memory", "stored"])


def assert_float32_agrees(analyse, fit, is_stored):
    expected, stored = analyse(fit), pickle.dumps(fit)
    with jax.enable_x64(False):
        found = analyse(pickle.loads(stored) if is_stored else fit)
    for part, wanted in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(part, wanted, 2e-3, 1e-4)


@both_ways
@pytest.mark.parametrize("convert", [np.asarray, jax.numpy.asarray], ids=["numpy", "jax"])
def test_a_model(is_stored, convert):
    def analyse(fit):
        return (
            jt.confidence_interval(fit, "x0"),
            jt.confidence_interval(fit, "x0", method="wald"),
            jt.confidence_interval(fit, lambda fit: fit.dist_at(X[:2]).mean(), method="wald"),
            jt.power_law_test(fit),
            jt.bootstrap(fit, Y, key=KEY, num_resamples=2).converged,
            fit.dist_at(X[:2]).mean(),
            plot.qq(fit, Y).lines[0].get_ydata(),
        )

    assert_float32_agrees(analyse, jt.fit_model(convert(Y), 0, covariates=X), is_stored)
    plt.close("all")


@both_ways
def test_a_fit(is_stored):
    def analyse(fit):
        return (
            jt.confidence_interval(fit, "psi"),
            jt.goodness_of_fit(fit, Y, key=KEY, num_simulations=9).statistic,
            jt.bootstrap(fit, Y, key=KEY, num_resamples=2).converged,
            jt.fit_summary(fit.summary.merge(jt.summarize(Y)), 0).psi,
        )

    assert_float32_agrees(analyse, jt.fit_normal(Y, 0), is_stored)


@both_ways
def test_rows_that_float32_cannot_hold_are_refused(is_stored):
    fit = jt.fit_model(Y + 1e8, 1e8, covariates=X)
    with jax.enable_x64(False), pytest.raises(ValueError, match="Switch x64 on"):
        jt.confidence_interval(pickle.loads(pickle.dumps(fit)) if is_stored else fit, "x0")
