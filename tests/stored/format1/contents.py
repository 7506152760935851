"""What the stored files hold, and what is asked of each thing in them.

The files beside this one were written by running it at commit ed71b23. They stand for what users
have stored, so they are never written again.
"""

import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxtrunc as jt

HERE = Path(__file__).parent
X = np.array([1.3, 1.9, 2.0, 2.4, 2.9, 3.6, 1.1, 4.4, 2.2, 1.6, 5.3, 2.7], np.float32)
ROWS = np.stack([X, 1 + (X - 1) ** 4 / 50])  # the second is on the boundary
AGE = np.array([1, 3, 2, 5, 4, 7, 2, 6, 3, 1, 9, 4], np.float32)


def objects(dtype):
    x = X.astype(dtype)
    fit = jt.fit_lognormal(x, 1, solver=jt.Pueyo(eta=0.5))
    return {
        "summary": jt.summarize(ROWS.astype(dtype), family="lognormal"),
        "moments": jt.Summary.from_moments(9, dtype(5), dtype(60 / 9)),
        "fit": fit,
        "fits": jt.fit_normal(ROWS.astype(dtype), 1),
        "model": jt.fit_model(x, 1, covariates=AGE),
        "censored": jt.fit_model(jt.Intervals(x, np.where(x > 3, np.inf, x)), family="lognormal"),
        "scan": jt.scan_lower(x, min_tail=4),
        "curved scan": jt.scan_lower(x, psi="nonnegative", min_tail=6),
        "normal": jt.TruncatedNormal(jnp.asarray(x[:3]), 2.0, 1.0),
        "lognormal": jt.TruncatedLogNormal.from_natural(dtype(2.5), dtype(0), 1.0, 9.0),
        "stderr": fit.stderr,
        "interval": jt.confidence_interval(fit, "psi"),
        "test": jt.power_law_test(fit),
        "jacobian": jt.check_jacobian(fit),
    }


def answers(thing):
    """Public attributes, and results that need the private ones."""
    if isinstance(thing, jt.Summary):
        found = thing.n, thing.mean, thing.variance, jt.fit_summary(thing.merge(thing), 1).psi
    elif isinstance(thing, jt.Fit):
        found = thing.beta, thing.psi, thing.status, thing.aic, thing.stderr.psi, thing.dist.cdf(2)
        found += (jt.confidence_interval(thing, "psi").upper,)
    elif isinstance(thing, jt.ModelFit):
        dist = thing.dist_at(AGE[:2] if len(thing.names) > 1 else None)
        found = thing.coef, thing.sigma, thing.stderr.coef, thing.bic, dist.cdf(2)
    elif isinstance(thing, jt.TruncatedNormal | jt.TruncatedLogNormal):
        found = thing.psi, thing.lower, thing.batch_shape, thing.cdf(2), thing.mean()
    elif hasattr(thing, "candidates"):
        found = thing.lower, thing.distance, thing.fit.beta, thing.fits.beta, thing.distances()
    else:
        found = jax.tree.leaves(thing)
    return [np.asarray(part, float).tolist() for part in found]


def functions():
    """Functions to export, with their arguments: records go out, and records come in."""
    normal = jt.TruncatedNormal(jnp.asarray(X[:3]), np.float32(2), np.float32(1), np.float32(9))
    return {
        "fit": (lambda rows: jt.fit_normal(rows, 1), (ROWS,)),
        "records": (
            lambda dist, fit: jt.TruncatedNormal(dist.mu + fit.psi[0], fit.sigma[0], dist.lower),
            (normal, jt.fit_normal(ROWS, 1)),
        ),
    }


if __name__ == "__main__":
    expected = {}
    for name, (function, arguments) in functions().items():
        exported = jax.export.export(jax.jit(function))(*arguments)
        (HERE / f"{name}.export").write_bytes(exported.serialize())
        expected[name] = answers(exported.call(*arguments))
    for dtype in (np.float32, np.float64):
        with jax.enable_x64(dtype == np.float64):
            things = objects(dtype)
            (HERE / f"{dtype.__name__}.pickle").write_bytes(pickle.dumps(things))
            expected[dtype.__name__] = {name: answers(thing) for name, thing in things.items()}
    (HERE / "answers.json").write_text(json.dumps(expected) + "\n")
