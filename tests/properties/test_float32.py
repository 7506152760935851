"""JAX's default mode, with x64 off, in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    ("files", "chosen"),
    [
        (["float32_checks"], "test"),
        pytest.param(
            ["test_distributions"], "mpmath or other_libraries or draws", marks=pytest.mark.slow
        ),
        pytest.param(
            [
                "test_discrete",
                "test_power_laws",
                "test_regression",
                "test_model_inference",
                "test_small_samples",
                "test_simulation",
            ],
            "mpmath or conditions or published or binned or scipys or r_star or vanishes or "
            "resamples_take",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_float32_mode(files, chosen):
    targets = [Path(__file__).with_name(f"{name}.py") for name in files]
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-n0", "--tb=short", "-k", chosen, *targets],
        env={**os.environ, "JAXTRUNC_TEST_FLOAT32": "1", "JAXTRUNC_TEST_SLOW": "all"},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout
