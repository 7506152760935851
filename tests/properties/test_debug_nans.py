"""Valid input passes under `jax_debug_nans`. All the tests run under strict promotion."""

import jax
import numpy as np
import pytest

import jaxtrunc as jt
from support.reference import INF, draw

KEY = jax.random.key(0)
X = np.stack([1 + draw(0, 0, 3, 30), np.exp(np.linspace(0.01, 1.4, 30) ** 4)])
BENT = np.array([0.02, 0.05, 0.1, 0.8, 0.9, 0.97])
CENSORED = jt.Intervals(X[0], np.where(X[0] > 2, INF, X[0]))


def fits():
    fit = jt.fit_lognormal(X, 1)
    assert fit.status.tolist() == [jt.Status.CONVERGED, jt.Status.BOUNDARY]
    return fit


CALLS = {
    "errors": lambda: (fits().stderr.psi, fits()[1].covariance, len(str(fits()) + str(fits()[1]))),
    "convex": lambda: jt.fit_normal([BENT], 0, 1, psi="free")[0].dist.cdf(0.5),
    "moments": lambda: jt.fit_summary(jt.Summary.from_moments(9, 5.0, 6.0), [0, 1]).mu,
    "distribution": lambda: (fits().dist.ppf(0.3), fits().dist.sample(KEY), fits().dist.entropy()),
    "gradient": lambda: jax.grad(lambda x: jt.fit_lognormal(x, 1).beta.sum())(X),
    "density": lambda: jax.grad(lambda m: jt.TruncatedNormal(m, 1, 1).logpdf(X).sum())(0.5),
    "intervals": lambda: [
        jt.confidence_interval(fits(), "psi", method=m) for m in ("wald", "profile")
    ],
    "test": lambda: jt.power_law_test(fits()),
    "bootstrap": lambda: jt.bootstrap(fits(), key=KEY, num_resamples=9).beta,
    "scan": lambda: jt.scan_lower(X[1]).fit.beta,
    "model": lambda: [jt.fit_model(x, 1).dist_at().cdf(2.0) for x in (np.log(X[1]) + 1, CENSORED)],
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.slow
def test_finite_answers(call):
    with jax.debug_nans(True):
        answers = call()
    assert all(np.isfinite(answer).all() for answer in jax.tree.leaves(answers))
