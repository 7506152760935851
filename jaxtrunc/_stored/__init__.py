"""What users store: pickles, and the records in serialised `jax.export` functions.

Only this package knows the formats. A new pickle names no class of ours, so any other part can be
moved or renamed; at most its entry in `layouts.py` must follow.

    layouts       the current format: each kind of stored object, and the names of its fields
    pickles       writes that format, reads it, and upgrades the fields of formats 3 and later
    arrays        how arrays are stored, and how a model's masked rows are left out
    old_paths     the private module paths that pickles of formats 1 and 2 import
    old_formats   upgrades the attributes in those pickles to the fields of format 3
    exports       how records are described in a serialised `jax.export` function

docs/contributing.md lists the formats.
"""

from typing import Any

from jaxtrunc._stored.exports import register_exporting
from jaxtrunc._stored.old_formats import register_old_formats, register_old_paths
from jaxtrunc._stored.pickles import register_pickling


def register(public: dict[str, Any]) -> None:
    """Teach pickle and `jax.export` every format. `public` maps each public name to its object."""
    register_pickling()
    register_exporting()
    register_old_paths(public)
    register_old_formats()
