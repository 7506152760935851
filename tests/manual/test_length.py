"""The manual stays short enough to read. Words are counted as `wc -w` does."""

from support import ROOT


def words(*pages):
    return sum(len(page.read_text().split()) for page in pages)


def test_the_manual_and_its_performance_page_keep_to_their_lengths():
    assert words(ROOT / "README.md", *(ROOT / "docs").glob("*.md")) < 19_600
    assert words(ROOT / "docs" / "performance.md") < 2000
