"""Check and time jaxtrunc on JAX's default device, beside the CPU. `gpu.py run` starts this.

There is a process for the device and one for the CPU, in each dtype. All four compile at once,
which is most of the wait, and then take their timings in turn.
"""

import contextlib
import functools
import multiprocessing
import time
import traceback
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from timing import as_text, machine, print_table, seconds, warm_times
from workloads import (
    GROUPS,
    LOWER,
    UPPER,
    N,
    claims,
    fit,
    fit_claims,
    normal_samples,
    ragged_ids,
    regression_rows,
)

import jaxtrunc as jt

# The most that an answer may differ from the CPU's, as a share of its size or of 1 if that is more.
TOLERANCES = {"float32": 2e-3, "float64": 1e-8}
# A p-value moves by 1 in 100 here if rounding takes a simulated statistic across the observed one.
OF_P_VALUES = 0.025
# One rounding can change a resampled count and all that follow it, so only the means are compared.
OF_OTHER_DRAWS = 0.1
# r* of a function is sought to 1e-7, and a rounding can end that search one step sooner.
OF_A_SEARCH = 1e-6
ROUNDS = 5


def key():
    return jax.random.key(0)


class Check(NamedTuple):
    """A kind of public call. The function takes arrays that are in NumPy or on the device."""

    function: Callable
    arguments: tuple
    tolerance: float = 0.0  # if it is more than the dtype's


def claims_in(dtype, sizes):
    y, is_censored, lower, ids = claims(sizes)
    return y.astype(dtype), is_censored, lower.astype(dtype), ids.astype(np.int32)


def checks(dtype):
    x = normal_samples((48, 64)).astype(dtype)
    flat, ids = x.ravel(), np.repeat(np.arange(48, dtype=np.int32), 64)
    shuffled, positive = np.random.default_rng(0).permutation(ids), np.exp(x)
    counts, weights = np.ceil(3 * positive), np.ceil(positive)
    y, covariates = (array.astype(dtype) for array in regression_rows(256, 2))
    spoiled = np.vstack([np.full((1, 64), np.nan, dtype), np.ones((1, 64), dtype), x[2:]])

    def estimates(fit):
        return fit.alpha, fit.psi, fit.log_likelihood, fit.status

    def merged(x):
        return estimates(jt.fit_summary(jt.summarize(x).merge(jt.summarize(x)), LOWER, UPPER))

    def failures(x):
        return jax.jit(fit)(x).status

    def distribution(x):
        dist = jt.TruncatedNormal(x, 1, LOWER, UPPER)
        return dist.logpdf(x), dist.cdf(x), dist.ppf(0.9), dist.mean(), dist.sample(key())

    def count_distribution(k):
        dist = jt.DiscreteLogNormal(1, 1)
        return dist.pmf(k), dist.sf(k)

    def errors(x):
        return fit(x).stderr.psi, jt.check_jacobian(fit(x)).relative_error

    def of_function(x):
        return jt.confidence_interval(fit(x), lambda fit: fit.beta**2, method="wald")

    def adjusted_quantile(x):
        return jt.confidence_interval(fit(x), lambda fit: fit.dist.ppf(0.9), method="adjusted")

    def goodness(x):
        return jt.goodness_of_fit(fit(x), x, key=key(), num_simulations=99)

    def resampled_table(x, weights):
        fits = jt.bootstrap(fit(x, weights=weights), x, weights=weights, key=key())
        return np.mean(fits.summary.mean, -1)

    def scan(x):
        found = jt.scan_lower(x)
        return found.lower, found.distance, found.fit.beta

    def regression(y, covariates):
        model = jt.fit_model(y, 0, covariates=covariates)
        return model.coef, model.stderr.coef, model.dist_at(covariates).mean()

    def prediction(y, covariates):
        model = jt.fit_model(y, 0, covariates=covariates)
        return jt.confidence_interval(model, lambda fit: fit.dist_at(covariates[:2]).mean())

    def censored(*rows):
        fits = fit_claims(*rows)
        return *estimates(fits), fits.stderr.psi, jt.confidence_interval(fits, "psi")

    def censored_gradient(y, *others):
        return jax.grad(lambda y: fit_claims(y, *others, num_groups=48).psi.sum())(y)

    def together(x):
        fits = fit(x)
        within = jt.bootstrap(fits, x.ravel(), groups=ids, key=key(), num_resamples=20)
        return jt.pool(fits, strength=8).psi, jt.pool(fits, "sigma").alpha, within.psi

    rows = claims_in(dtype, np.arange(40, 88))
    return {
        "a batch": Check(lambda x: estimates(fit(x)), (x,)),
        "one sample": Check(lambda x: estimates(fit(x)), (flat,)),
        "failed groups": Check(failures, (spoiled,)),
        "weighted lognormals": Check(
            lambda x, weights: estimates(jt.fit_lognormal(x, 0.6, weights=weights)),
            (positive, weights),
        ),
        "counts": Check(lambda k: estimates(jt.fit_lognormal(k, 2, discrete=True)), (counts,)),
        "sorted ids": Check(lambda x, ids: estimates(fit(x, groups=ids)), (flat, ids)),
        "shuffled ids": Check(lambda x, ids: estimates(fit(x, groups=ids)), (flat, shuffled)),
        "merged summaries": Check(merged, (x,)),
        "a gradient": Check(jax.jit(jax.grad(lambda x: fit(x).psi.sum())), (x,)),
        "a distribution": Check(distribution, (flat,)),
        "a distribution of counts": Check(count_distribution, (counts,)),
        "errors and the Jacobian": Check(errors, (x,)),
        "a profile interval": Check(lambda x: jt.confidence_interval(fit(x), "psi"), (x,)),
        "a function's interval": Check(of_function, (x,)),
        "a quantile's adjusted interval": Check(adjusted_quantile, (x,), OF_A_SEARCH),
        "a power-law test": Check(lambda x: jt.power_law_test(fit(x)), (x,)),
        "goodness of fit": Check(goodness, (x,), OF_P_VALUES),
        "a bootstrap": Check(
            lambda x: jt.bootstrap(fit(x), x, key=key(), num_resamples=20).psi, (x,)
        ),
        "a bootstrap of a table": Check(resampled_table, (x, weights), OF_OTHER_DRAWS),
        "pooling, and a bootstrap within groups": Check(together, (x,)),
        "a test of homogeneity": Check(
            lambda x: jt.homogeneity_test(fit(x), key=key(), num_simulations=99), (x,), OF_P_VALUES
        ),
        "a scan": Check(scan, (positive.ravel(),)),
        "a regression": Check(regression, (y, covariates)),
        "a prediction's interval": Check(prediction, (y, covariates)),
        "censored groups": Check(censored, rows),
        "their gradient": Check(jax.jit(censored_gradient), rows),
    }


def workloads(dtype, num_groups):
    """For each timed call, a function and its NumPy arguments."""
    x, ids = normal_samples((num_groups, N)).astype(dtype), ragged_ids(num_groups).astype(np.int32)
    values, mu = np.resize(x, ids.size), x[:, :10].ravel()
    y, covariates = (array.astype(dtype) for array in regression_rows(10 * num_groups, 10))

    def fit_ragged(values, ids):
        return fit(values, groups=ids, num_groups=num_groups)

    return {
        "one pass over the data": (jax.jit(jnp.sum), x),
        "the batch": (fit, x),
        "ragged, sorted": (fit_ragged, values, ids),
        "ragged, shuffled": (fit_ragged, values, np.random.default_rng(0).permutation(ids)),
        "ragged and censored, with own bounds": (
            functools.partial(fit_claims, num_groups=num_groups),
            *claims_in(dtype, np.bincount(ids)),
        ),
        "the batch's gradient": (jax.jit(jax.grad(lambda x: fit(x).psi.sum())), x),
        "draws": (lambda mu: jt.TruncatedNormal(mu, 1, 0).sample(key(), 10), mu),
        "a regression": (lambda y, x: jt.fit_model(y, 0, covariates=x), y, covariates),
    }


def attempt(function, *arguments):
    """The function's result, or None once its error is printed, so that the rest still run."""
    try:
        return function(*arguments)
    except Exception:
        traceback.print_exc()
        return None


def answers_of(check, place):
    results = check.function(*map(place, check.arguments))
    return np.concatenate([np.ravel(x).astype(float) for x in jax.tree.leaves(results)])


def work(parent, dtype, is_reference, num_groups):
    """Send the parent the checks' answers, wait for a turn, and send the times in ms."""
    jax.config.update("jax_enable_x64", dtype == "float64")
    places = {"NumPy": lambda array: array}
    if is_reference:
        jax.config.update("jax_platforms", "cpu")
    else:
        places["device"] = functools.partial(jax.device_put, device=jax.devices()[0])
    answers = {
        (name, source): attempt(answers_of, check, place)
        for name, check in checks(dtype).items()
        for source, place in places.items()
    }
    calls = {
        (name, source): functools.partial(function, *map(place, arguments))
        for name, (function, *arguments) in workloads(dtype, num_groups).items()
        for source, place in places.items()
    }
    compiled = {name: call for name, call in calls.items() if attempt(seconds, call) is not None}
    parent.send((machine(), answers))
    parent.recv()
    times = warm_times(compiled, ROUNDS if num_groups == GROUPS else 1, warm_up=False)
    parent.send({name: 1e3 * times.get(name, np.nan) for name in calls})


def difference(found, expected):
    """The largest difference between two answers. It is NaN if either failed, or has a NaN."""
    if found is None or expected is None or found.shape != expected.shape:
        return np.nan
    differs = found != expected  # Equal infinities do not.
    gaps = abs(found[differs] - expected[differs]) / np.maximum(abs(expected[differs]), 1)
    return gaps.max(initial=0)


def print_checks(answers):
    """Print each answer's difference from the CPU's, and return how many are too large."""
    columns = [(dtype, source) for dtype in TOLERANCES for source in ("NumPy", "device")]
    rows, num_failures = [], 0
    for name, check in checks(np.float64).items():
        rows.append([name])
        for dtype, source in columns:
            gap = difference(
                answers[dtype, False][name, source], answers[dtype, True][name, "NumPy"]
            )
            agrees = gap <= max(TOLERANCES[dtype], check.tolerance)
            num_failures += not agrees
            rows[-1].append((f"{gap:.0e}" if gap else "0") + ("" if agrees else " FAILED"))
    print_table(("difference from the CPU", *(f"{x}, from {y}" for x, y in columns)), rows)
    return num_failures


def print_times(times):
    """Print the table of times, and return how many calls failed."""
    rows = []
    for dtype in TOLERANCES:
        own, of_cpu = times[dtype, False], times[dtype, True]
        one_pass = np.median(own["one pass over the data", "device"])
        for name, _ in of_cpu:
            cells = own[name, "NumPy"], own[name, "device"], of_cpu[name, "NumPy"]
            _, on_device, on_cpu = medians = [np.median(cell) for cell in cells]
            shown = cells if np.size(cells[0]) > 1 else medians
            rows.append(
                (name, dtype, *map(as_text, shown), on_device / one_pass, on_cpu / on_device)
            )
    times_of = "from NumPy, ms", "from device arrays, ms", "CPU from NumPy, ms"
    print_table(("", "dtype", *times_of, "device / one pass", "CPU / device"), rows)
    return sum(np.isnan(time).any() for worker in times.values() for time in worker.values())


def main(is_small):
    """Return an error message if any answer differs or any call fails, and otherwise None."""
    began, num_groups = time.perf_counter(), 48 if is_small else GROUPS
    context, workers = multiprocessing.get_context("spawn"), {}
    with contextlib.ExitStack() as stack:
        for dtype in TOLERANCES:
            for is_reference in (False, True):
                workers[dtype, is_reference], own_end = context.Pipe()
                arguments = own_end, dtype, is_reference, num_groups
                process = context.Process(target=work, args=arguments)
                process.start()
                stack.callback(process.kill)
                own_end.close()  # A worker that dies then ends the wait for it.
        reports = {name: worker.recv() for name, worker in workers.items()}
        print(reports["float32", False][0])
        num_failures = print_checks({name: answers for name, (_, answers) in reports.items()})
        times = {}
        for name, worker in workers.items():
            worker.send("your turn")
            times[name] = worker.recv()
    print(
        f"{num_groups:,} groups of {N}, or of 10 to 190; as many draws as values; and a regression "
        f"of {10 * num_groups:,} rows by 10."
    )
    num_failures += print_times(times)
    print(f"This took {time.perf_counter() - began:.0f} s.")
    return f"{num_failures} checks or calls failed." if num_failures else None
