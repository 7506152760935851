"""Counts, and the power-law procedure beside plfit: uv run --group bench bench/power_laws.py"""

import importlib.resources

import igraph
import jax
import jax.numpy as jnp
import numpy as np
from timing import Compiled, best_times, print_machine, print_table, seconds

import jaxtrunc as jt

jax.config.update("jax_enable_x64", True)
KEY, SIMULATIONS = jax.random.key(0), 2500
rng = np.random.default_rng(0)


def clauset(name):
    return np.loadtxt(importlib.resources.files("powerlaw") / "reference_data" / f"{name}.txt")


def compare_fits(name, x):
    runs = {
        discrete: Compiled(
            lambda x, d=discrete: jt.fit_lognormal(x, 1, discrete=d), jnp.array(x, float)
        )
        for discrete in (True, False)
    }
    times = best_times(runs, 3)
    return name, 1e3 * times[True], times[True] / times[False], runs[True].compile_seconds


def compare_plfit(name, discrete):
    x, found = clauset(name), {}

    def ours():
        scan = jt.scan_lower(x, discrete=discrete)
        found["p"] = jt.goodness_of_fit(scan, x, key=KEY, num_simulations=SIMULATIONS).p_value

    def theirs():  # it runs 0.25 / p_precision**2 simulations
        method = "discrete" if discrete else "continuous"
        found["plfit"] = igraph.power_law_fit(x.tolist(), method=method, p_precision=0.01).p

    first = seconds(ours)
    warm, peer = (min(seconds(f) for _ in range(1 if discrete else 5)) for f in (ours, theirs))
    return name, first, warm, peer, peer / warm, float(found["p"]), found["plfit"]


def published(name, discrete):
    x = clauset(name)
    scan = jt.scan_lower(x, discrete=discrete)
    fits = jt.bootstrap(scan, x, key=KEY, num_resamples=SIMULATIONS)
    return (
        name,
        scan.lower,
        float(np.std(fits.lower)),
        float(scan.fit.beta),
        float(np.std(fits.beta)),
    )


def uniformity(name, discrete, body_size, samples=300):
    """A power law of 200 values from 10, above a uniform body."""
    tail = jt.DiscreteLogNormal if discrete else jt.TruncatedLogNormal
    tails, shape = tail.from_natural(2.5, 0, 10).sample(KEY, (samples, 200)), (samples, body_size)
    data = np.hstack([(rng.integers if discrete else rng.uniform)(1, 10, shape), tails])

    def ours(x, key):
        scan = jt.scan_lower(x, discrete=discrete)
        return jt.goodness_of_fit(scan, x, key=key, num_simulations=99).p_value

    found = {name: list(map(ours, data, jax.random.split(KEY, samples)))}
    if not discrete:
        options = {"method": "continuous", "p_precision": 0.05}
        found["the same by plfit"] = [igraph.power_law_fit(x.tolist(), **options).p for x in data]
    return [
        (label, *(f"{np.mean(np.array(p) <= level + 1e-9):.0%}" for level in LEVELS))
        for label, p in found.items()
    ]


def large_table():
    folder = importlib.resources.files("powerlaw") / "reference_data"
    degree, count = np.loadtxt(folder / "weblinks.hist", skiprows=1).T
    options = {"weights": count, "where": degree > 0}
    scan = jt.scan_lower(degree, discrete=True, **options)
    warm = seconds(lambda: jt.scan_lower(degree, discrete=True, **options).fit)
    test = seconds(lambda: jt.goodness_of_fit(scan, degree, key=KEY, num_simulations=99, **options))
    print(f"{degree.size:,} rows of {count.sum():,.0f} links: cut-off {scan.lower}")
    print(f"a warm scan takes {warm:.2f} s, and a first test of 99 simulations {test:.1f} s")


LEVELS = 0.05, 0.1, 0.25, 0.5, 0.75
if __name__ == "__main__":
    print_machine()
    sets, shape = (("words", True), ("blackouts", False)), (100_000, 100)
    print_table(
        (
            "2,500 simulations",
            "first call, s",
            "warm, s",
            "plfit, s",
            "times faster",
            "p",
            "plfit's p",
        ),
        [compare_plfit(*case) for case in sets],
    )
    print_table(("", "cut-off", "its sd", "beta", "its sd"), [published(*case) for case in sets])
    print_table(
        ("100,000 groups of 100 counts", "ms", "ratio to continuous", "compile, s"),
        [
            compare_fits("a power law from 1", rng.zipf(2, shape)),
            compare_fits("a lognormal", np.ceil(rng.lognormal(2, 1, shape))),
        ],
    )
    print_table(
        ("p-values under the model, at most", *map(str, LEVELS)),
        [
            *uniformity("counts, no body", True, 0),
            *uniformity("continuous, no body", False, 0),
            *uniformity("continuous, half body", False, 200),
        ],
    )
    large_table()
