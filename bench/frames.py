"""`fit_by` beside each frame library's own grouped statistics: uv run bench/frames.py

It also times how soon `fit_formula` refuses a column of ids.
"""

import jax
import numpy as np
import pandas as pd
import polars as pl
from timing import as_text, first_times, print_machine, print_table, warm_times

import jaxtrunc as jt

jax.config.update("jax_enable_x64", True)
ROWS_PER_GROUP, STATISTICS = 100, ("mean", "var", "min", "max")


def table(num_rows):
    """The rows are shuffled, and the integer keys are far apart, as customer numbers are."""
    rng, num_groups = np.random.default_rng(0), num_rows // ROWS_PER_GROUP
    group = rng.integers(num_groups, size=num_rows)
    names = np.array([f"site-{number:06d}" for number in range(num_groups)], object)
    columns = {"integer": 7919 * group, "string": names[group]}
    columns |= {"region": group // 500, "site": group % 500}
    return pd.DataFrame(columns | {"y": np.abs(rng.normal(1, 1, num_rows))})


def own_statistics(frame, keys):
    if isinstance(frame, pd.DataFrame):
        return frame.groupby(keys).y.agg(STATISTICS)
    return frame.group_by(keys).agg(getattr(pl.col("y"), name)().alias(name) for name in STATISTICS)


def compare(frame, tenth, keys):
    runs = {
        "fit_by": lambda: jt.fit_by(frame, "y", keys, lower=0),
        "own": lambda: own_statistics(frame, keys),
        "tenth": lambda: jt.fit_by(tenth, "y", keys, lower=0),
    }
    first = first_times(runs["fit_by"])
    times = warm_times(runs, rounds=3)
    ours = times["fit_by"]
    return first, ours, times["own"], ours / times["own"], ours / times["tenth"]


def refuse_ids(frame):
    try:
        jt.fit_formula("y ~ .", frame)
    except jt.FitError:
        return
    raise AssertionError("A design with a column for each row was fitted.")


if __name__ == "__main__":
    print_machine()
    ids = table(50_000).assign(id=[f"person-{number}" for number in range(50_000)])
    refusal = warm_times({"refuse": lambda: refuse_ids(ids)})["refuse"]
    print(f"Refusing 50,000 ids takes {as_text(refusal)} s.")
    frames = table(10**7), table(10**6)
    libraries = {"pandas": frames, "polars": [pl.from_pandas(frame) for frame in frames]}
    cases = {"integers": ["integer"], "strings": ["string"], "two integers": ["region", "site"]}
    print_table(
        ("", "keys", "first call, s", "warm, s", "its own, s", "ratio", "ratio to a million rows"),
        [
            (library, name, *compare(*both, keys))
            for library, both in libraries.items()
            for name, keys in cases.items()
        ],
    )
