"""What users store: pickles, and the records in serialised `jax.export` functions.

Only this package knows the formats. A new pickle names no class of ours, so any other part can be
moved or renamed; at most its entry in `layouts.py` must follow.

    layouts       the current format: each kind of stored object, its fields, and their arrays
    pickles       writes that format, reads it, and upgrades the fields of formats 3 and later
    old_formats   opens pickles of formats 1 and 2, which name private paths and hold raw attributes
    exports       how records are described in a serialised `jax.export` function

docs/storage.md lists the formats.
"""

from typing import Any

from jaxtrunc._stored.exports import register_exporting
from jaxtrunc._stored.old_formats import register_old_formats, register_old_paths
from jaxtrunc._stored.pickles import register_pickling, restore


def register(public: dict[str, Any]) -> None:
    """Teach pickle and `jax.export` every format. `public` maps each public name to its object."""
    register_pickling()
    register_exporting()
    register_old_paths(public)
    register_old_formats()
