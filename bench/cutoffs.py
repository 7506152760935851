"""Why a scan of bounded counts leaves five degrees of freedom: uv run bench/cutoffs.py

The scan here is brute force in NumPy, so that it can try the rules that the package does not have.
"""

import numpy as np
from timing import print_table

SAMPLES, SIZE, RULES = 400, 5000, (0, 1, 2, 3, 4, 5, 6)
rng = np.random.default_rng(0)


def distances(tables, k):
    """Of a power law that is fitted to each row of counts on k; inf if there are too few."""
    y, n = np.log(k) - np.log(k).mean(), tables.sum(1)
    shares, beta = tables / np.maximum(n, 1)[:, None], np.zeros(len(tables))
    for _ in range(60):  # Newton's method, with short steps
        model = np.exp(-beta[:, None] * y)
        model /= model.sum(1, keepdims=True)
        variance = model @ y**2 - (model @ y) ** 2
        beta += np.clip((model - shares) @ y / (variance + 1e-300), -2, 2)
    found = np.abs(np.cumsum(model - shares, 1)).max(1)
    return np.where((n >= 10) & (tables[:, 0] > 0) & (tables[:, 0] < n), found, np.inf)


def near_the_top(upper, beta):
    k = np.arange(1.0, upper + 1)
    tables = rng.multinomial(SIZE, k**-beta / (k**-beta).sum(), SAMPLES)
    found = np.array([distances(tables[:, i:], k[i:]) for i in range(upper - 1)])
    chosen = (k[found[: upper - 1 - spare].argmin(0)] for spare in RULES)
    return upper, beta, *(f"{100 * np.mean(lower > 0.75 * upper):.0f}" for lower in chosen)


cases = (10, 1.5), (20, 2.5), (20, 1.5), (20, 0.5), (50, 1.5), (50, 0.5), (200, 1.0)
print_table(
    ("upper", "beta", "0 degrees of freedom", *map(str, RULES[1:])),
    [near_the_top(*case) for case in cases],
)
