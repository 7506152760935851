"""Clocks and tables that the benchmarks share.

A time is an array with one entry for each repeat, and a table shows its median and spread.
"""

import contextlib
import functools
import json
import os
import platform
import subprocess
import sys
import time
import tracemalloc

import jax
import numpy as np

# Some benchmarks start further processes, which must find room on a GPU if there is one.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
COLD_REPEATS = 3
SHORTEST_TURN = 0.1  # seconds


def seconds(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def warm_times(functions, rounds=9, *, warm_up=True):
    """Each function's time in every round.

    They take turns, so that a busy spell hits all alike, and a ratio is one within a round. A
    short call is repeated to fill its turn, and its time is the mean.
    """
    if warm_up:
        for function in functions.values():
            seconds(function)
    times = {name: np.empty(rounds) for name in functions}
    for turn in range(rounds):
        for name, function in functions.items():
            time.sleep(0.15)  # The previous function's threads must first stop spinning.
            calls = [seconds(function)]
            while sum(calls) < SHORTEST_TURN:
                calls.append(seconds(function))
            times[name][turn] = np.mean(calls)
    return times


def first_times(function):
    """The times of calls that each find JAX's caches empty."""
    times = []
    for _ in range(COLD_REPEATS):
        jax.clear_caches()
        times.append(seconds(function))
    return np.array(times)


def in_fresh_process(script, argument, **environment):
    """What the script prints as JSON. It inherits no persistent cache of programs."""
    inherited = {name: x for name, x in os.environ.items() if "COMPILATION_CACHE" not in name}
    command = [sys.executable, script, argument]
    return json.loads(subprocess.check_output(command, env=inherited | environment))


class Compiled:
    """A JAX function under jit, with its arguments."""

    def __init__(self, function, *arguments):
        self.function, self.arguments = function, arguments
        self.executable = self._compile()
        memory = self.executable.memory_analysis()
        self.scratch_bytes = memory.temp_size_in_bytes
        self.peak_bytes = memory.temp_size_in_bytes + memory.output_size_in_bytes

    def _compile(self):
        return jax.jit(self.function).lower(*self.arguments).compile()

    @functools.cached_property
    def compile_seconds(self):
        """Tracing counts too."""
        return first_times(self._compile)

    def __call__(self):
        return self.executable(*self.arguments)


_COMPILED = []


def _note_compilation(event, seconds, fun_name=None, **_):
    # The probe of a compiler option is empty, and is compiled once in a process.
    if event.endswith("backend_compile_duration") and fun_name != "jit(_probe)":
        _COMPILED.append(event)


jax.monitoring.register_event_duration_secs_listener(_note_compilation)


@contextlib.contextmanager
def count_compilations():
    """A list that gains an entry for each program that is compiled."""
    _COMPILED.clear()
    yield _COMPILED


def traced_peak_bytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def machine():
    device = jax.devices()[0]
    return (
        f"Device: {device.device_kind} ({platform.machine()}, {os.cpu_count()} cores); "
        f"JAX {jax.__version__}; Python {platform.python_version()}"
    )


def print_machine():
    print(machine())


def median_and_spread(repeats):
    """The 10th percentile, the median and the 90th percentile, over the last axis."""
    return np.quantile(repeats, [0.1, 0.5, 0.9], axis=-1)


def as_text(cell):
    """Repeats show as their median, with their 10th and 90th percentiles in brackets."""
    if isinstance(cell, np.ndarray) and cell.size > 1:
        low, median, high = median_and_spread(cell)
        decimals = max(0, 1 - int(np.floor(np.log10(abs(median) or 1))))  # two significant digits
        return f"{median:,.{decimals}f} ({low:,.{decimals}f}-{high:,.{decimals}f})"
    if isinstance(cell, float):
        return f"{cell:,.0f}" if cell >= 100 else f"{cell:.3g}"
    return str(cell)


def print_table(header, rows):
    """Print Markdown that is ready for the manual."""
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(as_text, row)) + " |")
    print(flush=True)
