"""The examples of the docstrings and the manual print what they show.

The README's are in JAX's default mode, so tests/support/programs/float32_checks.py runs them.
"""

import doctest
import importlib
import pkgutil
import re

import jax
import numpy as np
import pytest

import jaxtrunc as jt
from support import ROOT

MODULES = [info.name for info in pkgutil.walk_packages(jt.__path__, "jaxtrunc.")]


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
