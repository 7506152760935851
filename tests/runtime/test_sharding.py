"""Sharded arrays give the same answers as whole ones.

JAX fixes its devices when it starts, so each test runs a program in a process of its own.
"""

import socket
import subprocess
import sys

import pytest

from support import PROGRAMS

pytestmark = pytest.mark.starts_early(rank=1)

PYTHON = [sys.executable, "-W", "error", "-W", "ignore:Error reading persistent compilation cache"]


def run_together(*argument_lists):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    command = [*PYTHON, PROGRAMS / "sharded_fits.py"]
    processes = [subprocess.Popen([*command, *extra], **options) for extra in argument_lists]
    try:
        return [process.communicate(timeout=600)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_virtual_devices_give_the_same_answer_with_no_gather():
    (output,) = run_together([])
    assert "same answers" in output, output


@pytest.mark.slow
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    for output in run_together([port, "0"], [port, "1"]):
        assert "same answers" in output, output


@pytest.mark.slow
@pytest.mark.parametrize("ways", [("explicit", "eager"), ("automatic", "shard_map")])
def test_every_function_on_every_kind_of_mesh(ways):
    command = [*PYTHON, PROGRAMS / "every_mesh.py", *ways]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.stdout == "checked\n", result.stdout + result.stderr
