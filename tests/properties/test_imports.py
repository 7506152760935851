"""What each package may import, and what `import jaxtrunc` leaves alone."""

import re
import subprocess
import sys

import pytest

from support import ROOT

# The order is that of the table of packages in docs/architecture.md.
LAYERS = [
    "_base",
    "_runtime",
    "_numerics",
    "_data",
    "_formula",
    "_solver",
    "_distributions",
    "_fit",
    "_regression",
    "_model",
    "_cutoff",
    "_intervals",
    "_simulation",
    "_stored",
]


def test_imports_run_one_way():
    for rank, layer in enumerate(LAYERS):
        paths = list((ROOT / "jaxtrunc" / layer).rglob("*.py"))
        assert paths, f"{layer} is not a package"
        for path in paths:
            imported = set(re.findall(r"(?:from|import) jaxtrunc\.(\w+)", path.read_text()))
            assert imported <= set(LAYERS[: rank + 1]), path


@pytest.mark.optimised
def test_import_changes_no_setting_and_loads_no_extra():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxtrunc
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "numpyro", "narwhals", "pandas", "tqdm"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
