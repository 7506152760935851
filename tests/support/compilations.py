"""Count what XLA compiles."""

import contextlib
import os
import sys
from pathlib import Path

import jax
import pytest

only_on_cpu = pytest.mark.skipif(
    jax.default_backend() != "cpu", reason="draws stay on an accelerator, in their own shapes"
)
_NAMES = []


def _note(event, seconds, **details):
    if event.endswith("backend_compile_duration") and details.get("fun_name") != "jit(_probe)":
        _NAMES.append(details.get("fun_name"))


jax.monitoring.register_event_duration_secs_listener(_note)


@contextlib.contextmanager
def compilations():
    """A list that, once the block has ended, has the name of each program that it compiled."""
    names, first = [], len(_NAMES)
    yield names
    names += _NAMES[first:]


@contextlib.contextmanager
def refused_at_once(message):
    """Expect this error, with no program compiled and a gigabyte of further memory at most."""
    if sys.platform != "linux":
        pytest.skip("the cap on memory is Linux's")
    import resource

    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
    soft, hard = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (in_use + 2**30, hard))
    try:
        with compilations() as programs, pytest.raises(ValueError, match=message) as error:
            yield error
    finally:
        resource.setrlimit(resource.RLIMIT_AS, (soft, hard))
    assert not programs
