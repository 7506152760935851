"""Truncated regressions beside scipy's BFGS with an analytic gradient: uv run bench/models.py"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special
from timing import Compiled, best_times, print_machine, print_table

import jaxtrunc as jt

jax.config.update("jax_enable_x64", True)
LOOPED = 200  # scipy fits this many of the small regressions, and its time is scaled up
rng = np.random.default_rng(0)


def simulate(*shape, has_scale=False):
    covariates, slopes = rng.normal(size=shape), np.linspace(-0.5, 0.5, shape[-1])
    mu, sigma = 0.5 + covariates @ slopes, np.exp(covariates @ np.roll(slopes, 3) * 0.3 * has_scale)
    u = rng.uniform(size=mu.shape)
    return np.maximum(
        mu - sigma * special.ndtri_exp(np.log(u) + special.log_ndtr(mu / sigma)), 0
    ), covariates


def scipy_fit(y, covariates, gtol, has_scale):
    """In the coefficients of mu and log sigma, from the least-squares start, above 0."""
    design = np.column_stack([np.ones(y.size), covariates])
    size = design.shape[1]

    def loss(parameters):
        log_sigma = design @ parameters[size:] if has_scale else parameters[-1]
        sigma = np.exp(log_sigma)
        height = design @ parameters[:size] / sigma
        residual, log_mass = y / sigma - height, special.log_ndtr(height)
        hazard = np.exp(-(height**2) / 2 - log_mass) / np.sqrt(2 * np.pi)
        value = np.mean(residual**2 / 2 + log_mass) + np.mean(log_sigma) + np.log(2 * np.pi) / 2
        in_scale = 1 - residual**2 - hazard * height
        in_scale = in_scale @ design if has_scale else in_scale.sum()
        return value, np.append((hazard - residual) / sigma @ design, in_scale) / y.size

    coef = np.linalg.lstsq(design, y)[0]
    start = np.r_[coef, np.log(np.std(y - design @ coef)), np.zeros((size - 1) * has_scale)]
    result = optimize.minimize(loss, start, jac=True, method="BFGS", options={"gtol": gtol})
    return -y.size * result.fun


def compare(name, *shape, in_raw_units=False, has_scale=False):
    def fit(y, x):
        return jt.fit_model(y, 0, covariates=x, scale_covariates=x if has_scale else None)

    y, covariates = simulate(*shape, has_scale=has_scale)
    if in_raw_units:  # uncentred and on many scales, like ages beside incomes
        y, covariates = 1000 * y, (covariates + 3) * np.geomspace(1, 1e4, shape[-1])
    whole = jax.vmap(fit) if y.ndim > 1 else fit
    ours = Compiled(whole, jnp.array(y), jnp.array(covariates))

    def theirs(gtol):
        problems = (
            zip(y[:LOOPED], covariates[:LOOPED], strict=True) if y.ndim > 1 else [(y, covariates)]
        )
        return np.array([scipy_fit(*problem, gtol, has_scale) for problem in problems])

    # scipy gets the loosest tolerance at which it comes within 0.001 of the same likelihood.
    for gtol in 10.0 ** -np.arange(5, 13):
        if (
            np.mean(abs(theirs(gtol) - np.ravel(ours().check().log_likelihood)[:LOOPED]) < 1e-3)
            > 0.99
        ):
            break
    else:
        raise AssertionError(f"{name}: the likelihoods differ")
    calls = {"ours": ours, "plain": lambda: whole(y, covariates), "scipy": lambda: theirs(gtol)}
    times = best_times(calls, 5 if y.size < 10**6 else 2)
    times["scipy"] *= len(y) / LOOPED if y.ndim > 1 else 1
    costs = ours.compile_seconds, ours.peak_bytes / 1e6
    return name, *(1e3 * time for time in times.values()), times["scipy"] / times["ours"], *costs


if __name__ == "__main__":
    print_machine()
    print_table(
        (
            "",
            "under jit, ms",
            "from NumPy, ms",
            "scipy, ms",
            "times faster",
            "compile, s",
            "extra MB",
        ),
        [
            compare("100,000 rows by 10", 100_000, 10),
            compare("the same in raw units", 100_000, 10, in_raw_units=True),
            compare("100,000 by 10, in log sigma too", 100_000, 10, has_scale=True),
            compare("1,000,000 by 10, in log sigma too", 10**6, 10, has_scale=True),
            compare("1,000 regressions of 100 by 3", 1000, 100, 3),
            compare("the same in raw units", 1000, 100, 3, in_raw_units=True),
        ],
    )
