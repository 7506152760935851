"""JAX's default mode, with x64 off, in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    ("files", "chosen"),
    [
        (
            ["float32_checks", "test_distributions"],
            "float32_checks or mpmath or other_libraries or draws",
        ),
        pytest.param(["test_discrete", "test_power_laws"], "test", marks=pytest.mark.slow),
        pytest.param(
            ["test_regression", "test_model_inference", "test_small_samples"],
            "test",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_float32_mode(files, chosen):
    targets = [Path(__file__).with_name(f"{name}.py") for name in files]
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-n0", "--tb=short", "-k", chosen, *targets],
        env={**os.environ, "JAXTRUNC_TEST_FLOAT32": "1"},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout
