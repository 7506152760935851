"""The manual names all that is public."""

import jaxtrunc as jt
from support import ROOT


def test_every_status_and_public_name_is_documented():
    statuses, reference = ((ROOT / "docs" / page).read_text() for page in ("statuses.md", "api.md"))
    assert all(
        f"| `{code.name}` | {code.value} |" in statuses and code.message for code in jt.Status
    )
    assert all(f"::: jaxtrunc.{name}\n" in reference for name in jt.__all__)
