"""The distributions are accurate in JAX's default mode, with x64 off.

This is apart from test_float32.py because xdist deals whole files to its workers.
"""

import pytest

from support.float32 import run_in_float32

pytestmark = pytest.mark.starts_early(rank=2)


@pytest.mark.slow
def test_the_marked_tests_of_distributions(pytestconfig):
    run_in_float32(pytestconfig, "-m", "float32", "tests/distributions")
