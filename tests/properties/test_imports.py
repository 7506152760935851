"""What each package may import, and what `import jaxtrunc` leaves alone."""

import ast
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
    "_pooling",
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


def test_packages_import_only_each_others_interfaces():
    """An interface is what the package's `__init__.py` imports."""
    for path in (ROOT / "jaxtrunc").rglob("*.py"):
        entered = set(re.findall(r"(?:from|import) jaxtrunc\.(\w+)\.", path.read_text()))
        assert entered & set(LAYERS) <= {path.parent.name}, path


def test_an_interface_has_only_what_other_packages_use():
    sources = {path: path.read_text() for path in (ROOT / "jaxtrunc").rglob("*.py")}
    for interface in (ROOT / "jaxtrunc").glob("_*/__init__.py"):
        others = (text for path, text in sources.items() if path.parent != interface.parent)
        used = set(re.findall(r"\w+", " ".join(others)))
        imports = [x for x in ast.parse(sources[interface]).body if isinstance(x, ast.ImportFrom)]
        unused = {alias.name for statement in imports for alias in statement.names} - used
        assert not {name for name in unused if f"{name}(" not in sources[interface]}, interface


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
