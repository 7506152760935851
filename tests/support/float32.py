"""Run tests with x64 off. They build their cases on import, so that takes a new process."""

import subprocess
import sys

from support import ROOT


def run_in_float32(config, *selection):
    """Fail unless pytest finds tests with these arguments, and they all pass."""
    command = [sys.executable, "-m", "pytest", "-q", "-n0", "--tb=short", "--float32", *selection]
    if config.getoption("optimised"):
        command.append("--optimised")
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
