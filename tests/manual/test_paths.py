"""The files and folders that the README and the manual name in backticks exist."""

import re

import pytest

from support import ROOT

FOLDERS = ("jaxtrunc", "tests", "bench")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def paths_named_in(text):
    """Find them in inline code and in fenced blocks, also where they are part of a command."""
    code = " ".join(span for _, span in re.findall(r"(`+)(.+?)\1", text, re.DOTALL))
    words = (word.partition("::")[0].rstrip(".:") for word in re.findall(r"[\w.*/:-]+", code))
    path = rf"({'|'.join(FOLDERS)}|_\w+)/.*|\w[\w/]*\.py"
    return {word for word in words if re.fullmatch(path, word)}


def exists(path):
    """A path starts at the root or at jaxtrunc/, and a bare file name may be in any folder."""
    patterns = [path, f"jaxtrunc/{path}"]
    if "/" not in path:
        patterns += [f"{folder}/**/{path}" for folder in FOLDERS]
    return any(any(ROOT.glob(pattern)) for pattern in patterns)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_path_that_a_page_names_exists(page):
    missing = sorted(path for path in paths_named_in(page.read_text()) if not exists(path))
    assert not missing, f"{page.name} names {', '.join(missing)}"


def test_paths_are_told_from_other_code_and_missing_ones_are_noticed():
    text = """
    `bench/`, `_solver/__init__.py` and `conftest.py` exist, but not `_solver/gone.py`, `gone.py`
    or `pytest tests/gone.py::test_it`. Neither tests/prose.py nor `jaxtrunc.plot(1/n)` is a path.
    ```sh
    uv run bench/gone.py
    ```
    """
    assert {path: exists(path) for path in paths_named_in(text)} == {
        "bench/": True,
        "_solver/__init__.py": True,
        "conftest.py": True,
        "_solver/gone.py": False,
        "gone.py": False,
        "tests/gone.py": False,
        "bench/gone.py": False,
    }


def test_the_links_of_the_readme_and_the_notebooks_lead_somewhere():
    """The docs build checks those within the manual."""
    links = [
        (source.parent / path, anchor)
        for source in (ROOT / "README.md", *(ROOT / "notebooks").glob("*.ipynb"))
        for path, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", source.read_text())
    ]
    assert len(links) > 20
    for target, anchor in links:
        assert target.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in titles], target
