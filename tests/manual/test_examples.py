"""Run the examples of the docstrings and the manual. float32_checks.py runs the README's."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxtrunc as jt
from support import ROOT

MODULES = [info.name for info in pkgutil.walk_packages(jt.__path__, "jaxtrunc.")]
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


@pytest.mark.slow
def test_docstrings():
    names = {"jt": jt, "jax": jax, "np": np}
    results = [doctest.testmod(importlib.import_module(name), extraglobs=names) for name in MODULES]
    # The public names claim the top module, so the search of their own modules passes over them.
    for public in map(vars(jt).get, jt.__all__):
        examples = doctest.DocTestFinder().find(public, module=False, globs=names)
        results += map(doctest.DocTestRunner().run, examples)
    assert sum(result.attempted for result in results) > 20
    assert not any(result.failed for result in results)


PAGES = [page for page in sorted((ROOT / "docs").glob("*.md")) if "```py" in page.read_text()]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
@pytest.mark.slow
def test_manual(page):
    text = page.read_text()
    assert "```python" not in text, "write examples as pycon, so that they are checked"
    examples = doctest.DocTestParser().get_doctest(
        re.sub("```.*", "", text), {}, page.name, None, 0
    )
    with jax.numpy_dtype_promotion("standard"):  # NumPyro's sampler needs it
        result = doctest.DocTestRunner().run(examples)
    assert result.attempted and not result.failed


def test_every_status_and_public_name_is_documented():
    statuses, reference = ((ROOT / "docs" / page).read_text() for page in ("statuses.md", "api.md"))
    assert all(
        f"| `{code.name}` | {code.value} |" in statuses and code.message for code in jt.Status
    )
    assert all(f"::: jaxtrunc.{name}\n" in reference for name in jt.__all__)


def test_imports_run_one_way():
    for rank, layer in enumerate(LAYERS):
        for path in (ROOT / "jaxtrunc" / layer).glob("*.py"):
            imported = set(re.findall(r"(?:from|import) jaxtrunc\.(\w+)", path.read_text()))
            assert imported <= set(LAYERS[: rank + 1]), path


def test_a_missing_extra_names_the_install_command():
    program = """
import sys
sys.modules.update(matplotlib=None, numpyro=None, narwhals=None)
import jaxtrunc
for line in "import jaxtrunc.plot", "import jaxtrunc.numpyro", "jaxtrunc.fit_by(None, 'x', 'g')":
    try:
        exec(line)
    except ImportError as error:
        print(error)
"""
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout
    assert re.findall(r'pip install "jaxtrunc\[(\w+)\]"', output) == ["plot", "numpyro", "frames"]
