"""Truncated regressions beside scipy's BFGS with an analytic gradient: uv run bench/models.py"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats
from timing import Compiled, best_times, print_machine, print_table

import jaxtrunc as jt

jax.config.update("jax_enable_x64", True)
LOOPED = 200  # scipy fits this many of the small regressions, and its time is scaled up
rng = np.random.default_rng(0)


def simulate(*shape):
    covariates = rng.normal(size=shape)
    mu = 0.5 + covariates @ np.linspace(-0.5, 0.5, shape[-1])
    return mu + stats.norm.isf(rng.uniform(size=mu.shape) * stats.norm.cdf(mu)), covariates


def scipy_fit(y, covariates, gtol):
    """In (coef, log sigma) from the least-squares start, with the lower bound at 0."""
    design = np.column_stack([np.ones(y.size), covariates])

    def loss(parameters):
        sigma = np.exp(parameters[-1])
        height = design @ parameters[:-1] / sigma
        residual, log_mass = y / sigma - height, special.log_ndtr(height)
        hazard = np.exp(-(height**2) / 2 - log_mass) / np.sqrt(2 * np.pi)
        value = np.mean(residual**2 / 2 + log_mass) + parameters[-1] + np.log(2 * np.pi) / 2
        in_coef = (hazard - residual) @ design / (sigma * y.size)
        return value, np.append(in_coef, 1 - np.mean(residual**2 + hazard * height))

    coef = np.linalg.lstsq(design, y)[0]
    start = np.append(coef, np.log(np.std(y - design @ coef)))
    return (
        -y.size
        * optimize.minimize(loss, start, jac=True, method="BFGS", options={"gtol": gtol}).fun
    )


def fit(y, covariates):
    return jt.fit_model(y, 0, covariates=covariates)


def compare(name, *shape, in_raw_units=False):
    y, covariates = simulate(*shape)
    if in_raw_units:  # uncentred and on many scales, like ages beside incomes
        y, covariates = 1000 * y, (covariates + 3) * np.geomspace(1, 1e4, shape[-1])
    ours = Compiled(jax.vmap(fit) if y.ndim > 1 else fit, jnp.array(y), jnp.array(covariates))

    def theirs(gtol):
        problems = (
            zip(y[:LOOPED], covariates[:LOOPED], strict=True) if y.ndim > 1 else [(y, covariates)]
        )
        return np.array([scipy_fit(*problem, gtol) for problem in problems])

    # scipy gets the loosest tolerance at which it comes within 0.001 of the same likelihood.
    for gtol in 10.0 ** -np.arange(5, 13):
        if (
            np.mean(abs(theirs(gtol) - np.ravel(ours().check().log_likelihood)[:LOOPED]) < 1e-3)
            > 0.99
        ):
            break
    else:
        raise AssertionError(f"{name}: the likelihoods differ")
    times = best_times({"ours": ours, "scipy": lambda: theirs(gtol)}, 5)
    times["scipy"] *= len(y) / LOOPED if y.ndim > 1 else 1
    costs = ours.compile_seconds, ours.peak_bytes / 1e6
    return name, 1e3 * times["ours"], 1e3 * times["scipy"], times["scipy"] / times["ours"], *costs


if __name__ == "__main__":
    print_machine()
    print_table(
        ("", "jaxtrunc, ms", "scipy, ms", "times faster", "compile, s", "extra MB"),
        [
            compare("100,000 rows by 10", 100_000, 10),
            compare("the same in raw units", 100_000, 10, in_raw_units=True),
            compare("400,000 rows by 10", 400_000, 10),
            compare("1,000 regressions of 100 by 3", 1000, 100, 3),
            compare("the same in raw units", 1000, 100, 3, in_raw_units=True),
        ],
    )
