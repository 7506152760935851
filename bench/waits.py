"""What a user waits for, beside the best peers: uv run --group bench bench/waits.py

Every repeat is a fresh process, which makes plain calls on NumPy data. Imports are not timed.
"""

import itertools
import json
import sys

import igraph
import jax
import numpy as np
import peers
from timing import in_fresh_process, print_machine, print_table, seconds, warm_times
from workloads import (
    GROUPS,
    LOWER,
    POSITIVE_BOUNDS,
    UPPER,
    N,
    clauset,
    fit,
    normal_samples,
    ragged_ids,
    regression_rows,
)

import jaxtrunc as jt

jax.config.update("jax_enable_x64", True)
REPEATS = 5


def one_sample():
    """Each call takes the next sample, since scipy's number of steps varies much between them."""
    samples = normal_samples((1000, N))

    def of_next_sample(function):
        rows = itertools.cycle(samples)
        return lambda: function(next(rows), LOWER, UPPER)

    return {
        "jaxtrunc": of_next_sample(jt.fit_normal),
        "scipy": of_next_sample(peers.scipy_fit),
        "Numba": of_next_sample(peers.numba_newton),
    }


def normal_batch():
    x = normal_samples()
    return {
        "jaxtrunc": lambda: jt.fit_normal(x, LOWER, UPPER),
        "Numba": lambda: peers.numba_fit(x, LOWER, UPPER),
    }


def lognormal_batch():
    x = np.exp(normal_samples())
    return {
        "jaxtrunc": lambda: jt.fit_lognormal(x, *POSITIVE_BOUNDS),
        "Numba": lambda: peers.numba_lognormal_fit(x, *POSITIVE_BOUNDS),
    }


def ragged(is_sorted):
    x, ids = normal_samples(), ragged_ids()
    values, peer = np.resize(x, ids.size), peers.numba_sorted_fit
    if not is_sorted:
        ids, peer = np.random.default_rng(0).permutation(ids), peers.numba_shuffled_fit
    return {
        "jaxtrunc": lambda: fit(values, groups=ids),
        "Numba": lambda: peer(values, ids, GROUPS, LOWER, UPPER),
    }


def regression(num_rows, num_columns):
    y, covariates = regression_rows(num_rows, num_columns)
    return {
        "jaxtrunc": lambda: jt.fit_model(y, 0, covariates=covariates),
        "scipy": lambda: peers.scipy_regression(y, covariates),
    }


def scan_and_test(file_name, discrete):
    x, method = clauset(file_name), "discrete" if discrete else "continuous"

    def ours():
        scan = jt.scan_lower(x, discrete=discrete)
        return jt.goodness_of_fit(scan, x, key=jax.random.key(0), num_simulations=2500)

    # plfit runs 0.25 / p_precision**2 simulations.
    return {
        "jaxtrunc": ours,
        "plfit": lambda: igraph.power_law_fit(x.tolist(), method=method, p_precision=0.01).p,
    }


TASKS = {
    "one sample of 100": one_sample,
    "100,000 normal groups of 100": normal_batch,
    "100,000 lognormal groups of 100": lognormal_batch,
    "100,000 groups of 10 to 190, sorted": lambda: ragged(is_sorted=True),
    "the same, shuffled": lambda: ragged(is_sorted=False),
    "a regression, 500 rows by 5": lambda: regression(500, 5),
    "a regression, 100,000 by 10": lambda: regression(100_000, 10),
    "scan and test 211 blackouts": lambda: scan_and_test("blackouts.txt", False),
    "scan and test 18,855 word counts": lambda: scan_and_test("words.txt", True),
}


def measure(task):
    """For each contender, the seconds of its first call and of some warm ones."""
    calls = TASKS[task]()
    jax.devices()  # Starting JAX belongs with its import.
    first = {name: seconds(call) for name, call in calls.items()}
    warm = warm_times(calls, 1 if "word" in task else 3, warm_up=False)
    return {name: {"first": [first[name]], "warm": warm[name].tolist()} for name in calls}


def rows_of(task):
    runs = [in_fresh_process(__file__, task) for _ in range(REPEATS)]

    def waits(name):
        first, warm = (np.ravel([run[name][kind] for run in runs]) for kind in ("first", "warm"))
        return first, 1e3 * warm

    ours, *others = runs[0]
    for rank, peer in enumerate(others):
        ratio = waits(ours)[1] / waits(peer)[1]
        yield *(("", "", "") if rank else (task, *waits(ours))), peer, *waits(peer), ratio


if __name__ == "__main__" and len(sys.argv) > 1:
    print(json.dumps(measure(sys.argv[1])))
elif __name__ == "__main__":
    print_machine()
    print_table(
        ("", "first call, s", "warm, ms", "peer", "its first, s", "its warm, ms", "warm ratio"),
        [row for task in TASKS for row in rows_of(task)],
    )
