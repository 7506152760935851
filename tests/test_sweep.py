"""Whatever is marked converged is the maximum, also for samples from the wrong model."""

import os

import jax
import numpy as np
import pytest
from reference import INF, moment_residuals

import jaxtrunc as jt

SAMPLES, LONGEST = int(os.environ.get("JAXTRUNC_SWEEP_SAMPLES", 2500)), 200


def hard_samples():
    """Rows, their mask, and bounds from touching the data to a thousand deviations away."""
    rng = np.random.default_rng(11)
    shape, each = (SAMPLES, LONGEST), (SAMPLES, 1)
    models = [
        rng.gamma(10 ** rng.uniform(-0.7, 1.5, each), size=shape),
        rng.pareto(rng.uniform(0.7, 5, each), shape),
        rng.beta(*rng.uniform(0.1, 0.9, (2, *each)), shape),
        np.round(rng.normal(size=shape) * rng.uniform(0.5, 4, each)),
        rng.exponential(size=shape),
    ]
    x = np.choose(rng.integers(len(models), size=each), models) * rng.choice([-1, 1], each)
    x = x.astype(np.float32).astype(float)
    used = np.arange(LONGEST) < np.exp(rng.uniform(np.log(3), np.log(LONGEST), each)).round()
    gaps = rng.choice([0, 1, 1, 1, INF], (2, SAMPLES)) * 10 ** rng.uniform(-3, 3, (2, SAMPLES))
    std = x.std(1, where=used) + 1e-30
    lower = x.min(1, where=used, initial=INF) - gaps[0] * std
    upper = x.max(1, where=used, initial=-INF) + gaps[1] * std
    return x, used, *(bound.astype(np.float32).astype(float) for bound in (lower, upper))


@pytest.mark.parametrize(("dtype", "limit"), [(np.float64, 1e-8), (np.float32, 2e-3)])
@pytest.mark.parametrize(
    ("psi", "solver"),
    [("nonnegative", jt.Newton()), ("free", jt.Newton()), ("nonnegative", jt.Pueyo())],
)
def test_no_wrong_answer_is_marked_converged(dtype, limit, psi, solver):
    x, used, lower, upper = hard_samples()
    run = jax.jit(lambda x, *bounds: jt.fit_normal(x, *bounds, where=used, psi=psi, solver=solver))
    fit = run(*(array.astype(dtype) for array in (x, lower, upper)))
    origin, scale, alpha, curvature = (
        np.asarray(leaf, float) for leaf in jax.tree.leaves(fit.dist._parameters)
    )
    status = np.asarray(fit.status)
    for i in np.flatnonzero(status <= jt.Status.BOUNDARY):
        z = [(values - origin[i]) / scale[i] for values in (x[i, used[i]], lower[i], upper[i])]
        in_mean, in_square = moment_residuals(*z, alpha[i], curvature[i])
        assert abs(in_mean) < limit, i
        assert (in_square if status[i] == jt.Status.BOUNDARY else abs(in_square)) < limit, i
    has_spread = x.std(1, where=used) > 0
    if psi == "nonnegative" and solver == jt.Newton():
        assert (status[has_spread] <= jt.Status.BOUNDARY).all()
    assert (status[has_spread] <= jt.Status.BOUNDARY).mean() > 0.85
