import os

import jax
import pytest

# The float32 tests rerun pytest in a process of their own with this variable set.
jax.config.update("jax_enable_x64", "JAXTRUNC_TEST_FLOAT32" not in os.environ)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

# Compiling is most of the tests' time, and these settings more than halve it. CI also runs the
# tests with the settings that users have.
if "JAXTRUNC_TEST_OPTIMISED" not in os.environ:
    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version__.startswith("0.10."):
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false".strip()


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("slow") and "JAXTRUNC_TEST_SLOW" not in os.environ:
            item.add_marker(pytest.mark.skip(reason="set JAXTRUNC_TEST_SLOW to run it"))
