"""The tests' JAX settings, and the options that change them. pyproject.toml has the markers."""

import gc
import math
import os
from pathlib import Path

import jax
import pytest


def pytest_addoption(parser):
    group = parser.getgroup("jaxtrunc")
    group.addoption(
        "--float32",
        action="store_true",
        help="leave x64 off, as JAX does by default; for the tests marked float32",
    )
    group.addoption(
        "--optimised",
        action="store_true",
        help="compile with XLA's optimisations, as users do, which takes twice as long",
    )


def pytest_configure(config):
    if hasattr(config, "cache"):
        share_compiled_programs(config.cache.mkdir("jax"))
    # Tracing makes millions of objects, and by default Python searches them for cycles too often.
    gc.set_threshold(100_000)
    configure_jax(float32=config.getoption("float32"), optimised=config.getoption("optimised"))


def share_compiled_programs(default_folder):
    """Use JAX's compilation cache, here and in subprocesses. Its key is the whole program."""
    settings = {
        "jax_compilation_cache_dir": os.environ.get(
            "JAX_COMPILATION_CACHE_DIR", str(default_folder)
        ),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    for name, value in settings.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)


def configure_jax(*, float32=False, optimised=False):
    # Several processes share a GPU, if there is one, so none may reserve most of its memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_x64", not float32)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    # Compiling is most of the tests' time, and these settings more than halve it.
    if not optimised:
        jax.config.update("jax_disable_most_optimizations", True)
        if jax.__version__.startswith("0.10."):
            flags = os.environ.get("XLA_FLAGS", "")
            os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false".strip()


def pytest_collection_modifyitems(items):
    """The longest files go first, so that no worker is left with one at the end."""

    def rank(item):
        marker = item.get_closest_marker("starts_early")
        return marker.kwargs["rank"] if marker else math.inf

    items.sort(key=rank)


@pytest.fixture(autouse=True)
def room_for_compiled_programs():
    """Linux allows a process 65,530 memory mappings, and a large program holds about a thousand.

    Past that the compiler fails, so drop the programs of earlier tests well before.
    """
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()
