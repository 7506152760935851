"""Censored groups with a bound for each value: uv run --group bench bench/censored.py"""

import json
import math
import sys
import warnings

import jax
import numba
import numpy as np
from timing import (
    COLD_REPEATS,
    Compiled,
    count_compilations,
    in_fresh_process,
    print_machine,
    print_table,
    seconds,
    traced_peak_bytes,
    warm_times,
)
from workloads import GROUPS, N, claims, fit, fit_claims, ragged_ids

import jaxtrunc as jt

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", jt.FitWarning)  # A few of the smallest groups have no maximum.
SIZES = np.bincount(ragged_ids())


@numba.njit(fastmath=True, inline="always")
def tail_terms(edge, mu, sigma):
    """E y, E y**2 and their three covariances for a normal above `edge`, by the Mills ratio."""
    t = (edge - mu) / sigma
    hazard = math.sqrt(2 / math.pi) * math.exp(-0.5 * t * t) / math.erfc(t * math.sqrt(0.5))
    height, variance = sigma * hazard, sigma * sigma
    first = mu + height
    second = mu * first + variance + edge * height
    third = mu * second + 2 * variance * first + edge * edge * height
    fourth = mu * third + 3 * variance * second + edge * edge * edge * height
    return first, second, second - first**2, third - first * second, fourth - second**2


@numba.njit(parallel=True, fastmath=True)
def numba_psi(y, is_censored, lower, edges):
    """Newton's method, group by group. It checks nothing, and has no boundary or far tails."""
    estimates = np.empty(edges.size - 1)
    for group in numba.prange(estimates.size):
        start, stop = edges[group], edges[group + 1]
        psi = 0.5 / y[start:stop].var()
        alpha = -2 * psi * y[start:stop].mean()
        for _ in range(30):
            mu, sigma = -0.5 * alpha / psi, math.sqrt(0.5 / psi)
            r1 = r2 = h11 = h12 = h22 = 0.0
            for row in range(start, stop):
                m1, m2, c11, c12, c22 = tail_terms(lower[row], mu, sigma)
                seen = y[row], y[row] ** 2, 0.0, 0.0, 0.0
                if is_censored[row]:
                    seen = tail_terms(y[row], mu, sigma)
                r1, r2 = r1 + m1 - seen[0], r2 + m2 - seen[1]
                h11, h12, h22 = h11 + c11 - seen[2], h12 + c12 - seen[3], h22 + c22 - seen[4]
            psi_step = (r2 - r1 * h12 / h11) / (h22 - h12 * h12 / h11)
            alpha_step = (r1 - h12 * psi_step) / h11
            length = 1.0 if psi + psi_step > 0 else -0.5 * psi / psi_step
            alpha, psi = alpha + length * alpha_step, psi + length * psi_step
            if abs(alpha_step) + abs(psi_step) < 1e-8 or psi < 1e-3:
                break
        estimates[group] = psi
    return estimates


def under_jit(data):
    num_groups = int(data[-1].max()) + 1
    return Compiled(lambda *data: fit_claims(*data, num_groups).psi, *jax.device_put(data))


def warm_calls():
    data = claims(SIZES)
    edges, order = np.append(0, SIZES.cumsum()), np.random.default_rng(0).permutation(SIZES.sum())
    half = SIZES[: GROUPS // 2]
    lopsided, shuffled = claims(np.append(half, SIZES.sum() - half.sum())), [x[order] for x in data]
    single = [x.astype(np.float32) if x.dtype == float else x for x in data]
    calls = {
        "Numba": lambda: numba_psi(*data[:3], edges),
        "from NumPy": lambda: fit_claims(*data),
        "one group has half the rows": lambda: fit_claims(*lopsided),
        "shuffled": lambda: fit_claims(*shuffled),
        "float32": lambda: fit_claims(*single),
        "under jit": under_jit(data),
        "under jit, one group has half the rows": under_jit(lopsided),
    }
    times, input_bytes = warm_times(calls, rounds=9), sum(x.nbytes for x in data)

    def memory(call):
        return call.scratch_bytes if isinstance(call, Compiled) else traced_peak_bytes(call)

    print_table(
        ["", "seconds", "over Numba", "memory over the input"],
        [
            [name, times[name], times[name] / times["Numba"], memory(call) / input_bytes]
            for name, call in calls.items()
        ],
    )
    agree = np.isclose(calls["from NumPy"]().psi, calls["Numba"](), rtol=1e-6)
    print(f"Numba has the same psi in {agree.mean():.2%} of the groups.")
    with count_compilations() as compiled:
        for sizes in ([3], [50_000, 7], np.full(5000, 9), np.arange(2, 2000)):
            fit_claims(*claims(np.array(sizes)))
    print(f"Other sizes of group compiled {len(compiled)} programs.")


def first_call(name):
    """The times of the first two calls in this process."""
    data = claims(SIZES) if name == "censored" else (np.random.default_rng(0).random((GROUPS, N)),)
    function = fit_claims if name == "censored" else fit
    return [seconds(lambda: function(*data)) for _ in range(2)]


def first_calls():
    names = "plain", "censored"
    times = np.array([[in_fresh_process(__file__, x) for x in names] for _ in range(COLD_REPEATS)])
    first, waits = times[..., 0].T, (times[..., 0] - times[..., 1]).T
    print_table(
        ["seconds", "a plain batch", "censored groups", "ratio"],
        [
            ["first call", *first, first[1] / first[0]],
            ["less a warm call", *waits, waits[1] / waits[0]],
        ],
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(first_call(sys.argv[1])))
    else:
        print_machine()
        warm_calls()
        first_calls()
