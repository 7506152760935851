"""Fits of data in many shapes, as plain calls and under jit: uv run bench/calls.py"""

import functools
import json
import sys
import tempfile
import threading
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from timing import (
    COLD_REPEATS,
    Compiled,
    count_compilations,
    first_times,
    in_fresh_process,
    print_machine,
    print_table,
    seconds,
    warm_times,
)
from workloads import GROUPS, LOWER, UPPER, N, fit, normal_samples, ragged_ids, regression_rows

import jaxtrunc as jt

jax.config.update("jax_enable_x64", True)


def fit_ragged(x, ids):
    return fit(x, groups=ids, num_groups=GROUPS)


def fit_counts(x):
    return jt.fit_lognormal(x, 1, discrete=True)


def compare_shapes(x):
    rng = np.random.default_rng(0)
    ids = ragged_ids().astype(np.int32)
    values, order = np.resize(x, ids.size), rng.permutation(ids.size)
    spoiled = x.copy()
    spoiled[::200, 0], spoiled[1::200] = np.nan, 1
    # Each case is a function and its arguments.
    cases = {
        "the batch": (fit, x),
        "with one bound": (lambda x: jt.fit_normal(x, LOWER), x),
        "on [2, inf), boundary and interior mixed": (
            lambda x: jt.fit_normal(x, 2),
            normal_samples(lower=2, upper=np.inf),
        ),
        "with 1% bad groups": (fit, spoiled),
        "as one sample of 10 million": (fit, x.ravel()),
        "groups of 10 to 190, sorted ids": (fit_ragged, values, ids),
        "the same, shuffled": (fit_ragged, values[order], ids[order]),
        "counts, a power law from 1": (fit_counts, rng.zipf(2, x.shape).astype(float)),
        "counts, a lognormal": (fit_counts, np.ceil(rng.lognormal(2, 1, x.shape))),
    }
    runs = {}
    for name, (function, *arguments) in cases.items():
        if function is not fit_ragged:  # waits.py has those plain calls.
            runs[name, "plain"] = functools.partial(function, *arguments)
        runs[name, "jit"] = Compiled(function, *map(jnp.array, arguments))
    on_device = jnp.array(x)
    runs["in Fortran order", "plain"] = functools.partial(fit, np.asfortranarray(x))
    time_first = np.ascontiguousarray(x.T).reshape(x.shape[1], 250, -1)
    runs["as a cube, with `axis=0`", "plain"] = functools.partial(
        jt.fit_normal, time_first, LOWER, UPPER, axis=0
    )
    runs["as a JAX array", "plain"] = functools.partial(fit, on_device)
    runs["through `jax.vmap`", "jit"] = Compiled(jax.vmap(fit), on_device)
    runs["gradient in the data", "jit"] = Compiled(jax.grad(lambda x: fit(x).psi.sum()), on_device)
    with warnings.catch_warnings(action="ignore", category=jt.FitWarning):
        times = warm_times(runs)
    ratios = {
        (name, how): time / times["the batch", how]
        for (name, how), time in times.items()
        if name != "the batch"
    }
    print_table(
        ("time over the batch's", "plain call", "under jit"),
        [
            (name, ratios.get((name, "plain"), ""), ratios.get((name, "jit"), ""))
            for name in dict.fromkeys(name for name, _ in ratios)
        ],
    )


def compare_compilations(x):
    dist, rng = jt.TruncatedNormal(0, 1, LOWER, UPPER), np.random.default_rng(0)
    values, (y, covariates) = x.ravel(), regression_rows(1090, 3)
    few, many, key = range(1000, 1100, 10), range(99_000, 99_100, 10), jax.random.key(0)
    cases = {
        "1,000 to 1,090 groups": (few, lambda n: fit(x[:n])),
        "99,000 to 99,090 groups": (many, lambda n: fit(x[:n])),
        "`groups=` of 1,000 to 1,090 values": (
            few,
            lambda n: fit(values[:n], groups=np.arange(n) % (n // 25)),
        ),
        "`cdf` of 99,000 to 99,090 points": (many, lambda n: dist.cdf(values[:n])),
        "regressions of 1,000 to 1,090 rows": (
            few,
            lambda n: jt.fit_model(y[:n], 0, covariates=covariates[:n]),
        ),
        "bootstraps of 100 to 599 values": (
            range(100, 600),
            lambda n: jt.bootstrap(fit(values[:n]), values[:n], key=key, num_resamples=16),
        ),
        "samples of 20 to 1,019 values": (
            rng.permutation(np.arange(20, 1020)),
            lambda n: fit(values[:n]).mu,
        ),
    }
    rows = []
    for name, (sizes, call) in cases.items():
        with count_compilations() as compiled:
            took = first_times(lambda call=call, sizes=sizes: [call(size) for size in sizes])
        rows.append((name, f"{len(sizes):,}", len(compiled) // COLD_REPEATS, took))
    print_table(("from cold", "calls", "programs", "seconds in all"), rows)


def compare_scratch():
    x = jax.ShapeDtypeStruct((10**6, N), float)
    fits = jax.eval_shape(fit, x)
    runs = {
        "the fit": Compiled(fit, x),
        "`stderr`": Compiled(lambda fits: fits.stderr, fits),
        "profile interval of sigma": Compiled(lambda f: jt.confidence_interval(f, "sigma"), fits),
        "profile interval of mu": Compiled(lambda f: jt.confidence_interval(f, "mu"), fits),
        "gradient in the data": Compiled(jax.grad(lambda x: fit(x).psi.sum()), x),
    }
    print_table(
        ("a million groups of 100", *runs),
        [("scratch, MB", *(run.scratch_bytes / 1e6 for run in runs.values()))],
    )


def private_bytes():
    """The resident memory of this process less the files that it has mapped. For Linux."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.partition("RssAnon:")[2].split()[0])


def measure_mapped(path):
    """The time, the result's size, and the most other memory that the call ever takes."""
    x, is_done, peak = np.load(path, mmap_mode="r"), threading.Event(), [0]
    fit(x[:GROUPS])
    before = private_bytes()

    def watch():
        while not is_done.wait(0.002):
            peak[0] = max(peak[0], private_bytes())

    watcher, fits = threading.Thread(target=watch), []
    watcher.start()
    took = seconds(lambda: fits.append(fit(x)))
    is_done.set()
    watcher.join()
    result = sum(leaf.nbytes for leaf in jax.tree.leaves(fits))
    return took, result / 1e6, (max(peak[0], private_bytes()) - before - result) / 1e6


def compare_mapped(x):
    """In a fresh process, which has no freed memory to reuse."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "x.npy")
        mapped = np.lib.format.open_memmap(path, "w+", x.dtype, (20 * GROUPS, N))
        mapped.reshape(20, GROUPS, N)[:] = x
        mapped.flush()
        figures = np.transpose([in_fresh_process(__file__, path) for _ in range(COLD_REPEATS)])
    print_table(
        ("a mapped file, once compiled", "seconds", "result, MB", "beside that, MB"),
        [(f"2 million groups of 100, {mapped.nbytes / 1e6:,.0f} MB", *figures)],
    )


if __name__ == "__main__" and len(sys.argv) > 1:
    print(json.dumps(measure_mapped(sys.argv[1])))
elif __name__ == "__main__":
    print_machine()
    data = normal_samples()
    compare_shapes(data)
    compare_scratch()
    compare_compilations(data)
    compare_mapped(data)
