"""What the stored files hold, and what is asked of each thing in them.

The files beside this one were written by running it at commit 4460fde. They stand for what users
have stored, so they are never written again.
"""

import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxtrunc as jt
import jaxtrunc.numpyro as jtn

HERE = Path(__file__).parent
ROW = np.arange(36)
AGE, DOSE = (7 * ROW) % 11 + 20.0, (5 * ROW) % 7 / 4
SITE = np.array(["north", "south", "west"])[ROW % 3]
Y = 3 + (AGE - 20) / 4 + ROW % 3 + np.round(np.sin(ROW**2) * (1 + DOSE), 2)
FRAME = pd.DataFrame({"y": Y, "age": AGE, "dose": DOSE, "site": SITE, "floor": ROW % 2 / 2})
NEW = FRAME[5:9]
# The rows that the clustered fit masks out hold this number.
SECRET, IS_USED = 987654.25, ROW % 9 != 4
COUNTS = np.repeat([1, 2, 3, 4, 5, 6, 8, 9, 12, 17, 30], [20, 19, 12, 8, 5, 4, 3, 2, 2, 1, 1])


def stack(dtype):
    """In each lane mu is a vector and the bound is a number. Two lanes of two can pair wrongly."""
    mu, lower = np.array([[0, 1], [2, 3]], dtype), np.array([0, 10], dtype)
    return jax.vmap(lambda mu, lower: jt.TruncatedNormal(mu, 1.0, lower))(mu, lower)


def objects(dtype):
    frame, counts = FRAME.astype({"y": dtype}), COUNTS.astype(dtype)
    y, age = (np.where(IS_USED, column, SECRET).astype(dtype) for column in (Y, AGE))
    formula = jt.fit_formula("y ~ site + center(age) | dose", frame, lower="floor")
    clustered = jt.fit_model(y, 0, covariates=age, where=IS_USED, clusters=ROW // 3)
    return {
        "formula": formula,
        "splines": jt.fit_formula("y ~ bs(age, df=3) + C(site, contr.sum):poly(dose, 1)", frame, 0),
        "clustered": clustered,
        "censored": jt.fit_model(
            jt.Intervals(jnp.minimum(y, 7), np.where(y > 7, np.inf, y)),
            np.float16(1),
            covariates=age,
            weights=1 + ROW % 2,
            where=IS_USED,
        ),
        "counts": jt.fit_lognormal(counts, discrete=True),
        "scan": jt.scan_lower(counts, discrete=True, min_tail=12),
        "discrete": jt.DiscreteLogNormal(dtype(1), np.array([0.5, 2], dtype), 2),
        "stack": stack(dtype),
        "numpyro": jtn.TruncatedNormal(np.array([0, 1], dtype), 1.0, 0.5),
        "errors": clustered.stderr,
        "interval": jt.confidence_interval(formula, "center(age)"),
        "intervals": jt.Intervals([0, 1], [1, np.inf]),
        "options": (jt.Newton(tol=1e-3), jt.Status.BOUNDARY, jt.fit_normal, jt.bootstrap),
    }


def model_answers(fit, new):
    dist = fit.dist_at(new)
    found = fit.coef, fit.scale_coef, fit.stderr.coef, fit.stderr.scale_coef, fit.bic
    return *found, dist.mu, dist.sigma, dist.lower


def answers(name, thing):
    """Public attributes, and results that need the private ones."""
    if name in ("formula", "splines"):
        found = model_answers(thing, NEW)
    elif name in ("clustered", "censored", "model"):
        found = model_answers(thing, AGE[:2])
    elif name == "scaled model":
        found = thing.coef, thing.scale_coef, thing.stderr.scale_coef
        found += (thing.dist_at(AGE[:2], scale_covariates=DOSE[:2]).sigma,)
    elif name == "counts":
        found = thing.beta, thing.psi, thing.discrete, thing.stderr.psi, thing.dist.pmf(2)
    elif name == "scan":
        found = thing.lower, thing.distance, thing.fit.beta, thing.fits.beta, thing.distances()
    elif name == "discrete":
        found = thing.psi, thing.lower, thing.pmf(3)
    elif name == "stack":
        found = thing.batch_shape, thing.mean()
    elif name == "numpyro":
        found = thing.batch_shape, thing.support.lower_bound, thing.mean
    elif name == "errors":
        found = thing.coef, thing.sigma, thing.beta, thing.psi, thing.scale_coef
    elif name == "options":
        found = thing[0].tol, thing[0].max_steps, thing[1]
    else:
        found = jax.tree.leaves(thing)
    return [np.asarray(part, float).tolist() for part in found]


def profile_intervals(things):
    """Those of a model need its rows."""
    asked = {"formula": "site[T.west]", "censored": "x0", "counts": "beta"}
    return {
        name: np.asarray(jt.confidence_interval(things[name], parameter), float).tolist()
        for name, parameter in asked.items()
    }


def functions():
    """Functions to export, with their arguments: records go out, and records come in."""

    def results(y, counts):
        fit = jt.fit_lognormal(counts, discrete=True)
        model = jt.fit_model(y, 0, covariates=AGE, clusters=ROW // 3)
        return {
            "model": model,
            "errors": model.stderr,
            "scaled model": jt.fit_model(y, 0, covariates=AGE, scale_covariates=DOSE),
            "counts": fit,
            "discrete": fit.dist,
            "stack": stack(np.float32),
        }

    def of_records(fit, dist):
        return {"sum": fit.coef.sum() + fit.stderr.scale_coef[0] + dist.mean()}

    formula = jt.fit_formula("y ~ site + center(age)", FRAME, 0)
    return {
        "results": (results, (Y.astype(np.float32), COUNTS.astype(np.float32))),
        "records": (of_records, (formula, jt.TruncatedNormal(jnp.arange(3.0), 2.0, 1.0))),
        "stack": (lambda dist: {"means": dist.mean()}, (stack(np.float32),)),
        "errors": (lambda errors: {"sum": errors.coef + errors.scale_coef}, (formula.stderr,)),
    }


def all_answers(things):
    return {name: answers(name, thing) for name, thing in things.items()}


if __name__ == "__main__":
    jax.config.update("jax_traceback_in_locations_limit", 0)  # so that no file holds a local path
    expected = {}
    for name, (function, arguments) in functions().items():
        exported = jax.export.export(jax.jit(function))(*arguments)
        (HERE / f"{name}.export").write_bytes(exported.serialize())
        expected[name] = all_answers(exported.call(*arguments))
    for dtype in (np.float32, np.float64):
        with jax.enable_x64(dtype == np.float64):
            things = objects(dtype)
            (HERE / f"{dtype.__name__}.pickle").write_bytes(pickle.dumps(things))
            expected[dtype.__name__] = all_answers(things)
            expected[f"{dtype.__name__} profiles"] = profile_intervals(things)
    (HERE / "answers.json").write_text(json.dumps(expected) + "\n")
