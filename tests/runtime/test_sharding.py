import socket
import subprocess
import sys
from pathlib import Path

import pytest

COMMAND = [sys.executable, "-W", "error", str(Path(__file__).with_name("sharded_program.py"))]


def run_together(*argument_lists):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    processes = [subprocess.Popen([*COMMAND, *extra], **options) for extra in argument_lists]
    try:
        return [process.communicate(timeout=300)[0] for process in processes]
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
    command = [*COMMAND[:-1], Path(__file__).with_name("mesh_program.py"), *ways]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.stdout == "checked\n", result.stdout + result.stderr
