"""Truncated regressions beside scipy's BFGS: uv run --group bench bench/models.py"""

import jax
import jax.numpy as jnp
import numpy as np
import peers
from timing import Compiled, print_machine, print_table, warm_times
from workloads import regression_rows

import jaxtrunc as jt
from jaxtrunc._regression import likelihood

jax.config.update("jax_enable_x64", True)
LOOPED = 200  # scipy fits this many of the small regressions, and its time is scaled up


def compare(name, *shape, in_raw_units=False, has_scale=False):
    def fit(y, x):
        return jt.fit_model(y, 0, covariates=x, scale_covariates=x if has_scale else None)

    y, covariates = regression_rows(*shape, has_scale=has_scale)
    if in_raw_units:  # uncentred and on many scales, like ages beside incomes
        y, covariates = 1000 * y, (covariates + 3) * np.geomspace(1, 1e4, shape[-1])
    whole = jax.vmap(fit) if y.ndim > 1 else fit
    ours = Compiled(whole, jnp.array(y), jnp.array(covariates))

    def theirs(gtol):
        problems = (
            zip(y[:LOOPED], covariates[:LOOPED], strict=True) if y.ndim > 1 else [(y, covariates)]
        )
        return np.array([peers.scipy_regression(*problem, gtol, has_scale) for problem in problems])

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
    times = warm_times(calls, 5)
    times["scipy"] *= len(y) / LOOPED if y.ndim > 1 else 1
    # The units do not change the program, so its costs are not repeated.
    costs = ("", "") if in_raw_units else (ours.compile_seconds, ours.peak_bytes / 1e6)
    return name, *(1e3 * time for time in times.values()), times["plain"] / times["scipy"], *costs


def newton_or_lbfgs(*shape):
    """Warm plain calls, with the width from which L-BFGS climbs first set beyond and below."""
    (y, covariates), times = regression_rows(*shape), []
    usual = likelihood._WIDEST_NARROW_DESIGN
    for likelihood._WIDEST_NARROW_DESIGN in (np.inf, 0):
        jax.clear_caches()
        calls = {"fit": lambda: jt.fit_model(y, 0, covariates=covariates)}
        times.append(1e3 * warm_times(calls, 5)["fit"])
    likelihood._WIDEST_NARROW_DESIGN = usual
    return "{:,} by {}".format(*shape), *times


if __name__ == "__main__":
    print_machine()
    print_table(
        (
            "",
            "under jit, ms",
            "from NumPy, ms",
            "scipy, ms",
            "from NumPy / scipy",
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
    print_table(
        ("", "Newton alone, ms", "L-BFGS first, ms"),
        [newton_or_lbfgs(100_000, 10), *(newton_or_lbfgs(20_000, p) for p in (64, 128, 256))],
    )
