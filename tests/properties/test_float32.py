"""The package is accurate in JAX's default mode, with x64 off."""

import pytest

from support import PROGRAMS
from support.float32 import run_in_float32

pytestmark = pytest.mark.starts_early(rank=2)


def test_the_checks_that_are_only_for_float32(pytestconfig):
    run_in_float32(pytestconfig, "-m", "", PROGRAMS / "float32_checks.py")


@pytest.mark.slow
def test_the_marked_tests_of_fits_and_inference(pytestconfig):
    """test_float32_distributions.py runs the rest of the tests that are marked float32."""
    run_in_float32(pytestconfig, "-m", "float32", "--ignore=tests/distributions")
