"""The base class of results that users may pickle.

`_stored` decides how they are pickled. It imports their classes, so they cannot import it, and it
registers its upgrades with `current_attributes` instead.
"""

import copy
import functools
from typing import Any, Self

from jaxtrunc._base.pytree import from_fields


@functools.singledispatch
def current_attributes(blank: Any, pickled: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes that an instance should have, given those in a pickle.

    `blank` is the empty instance that pickle has made. `_stored` registers a case for its class.
    """
    return pickled


class Storable:
    """The base of each dataclass whose instances users may pickle."""

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        """Load a pickle that holds raw attributes: an old one, or one of a user's subclass."""
        self.__dict__.update(current_attributes(self, pickled))

    # By default a copy is made as a pickle is, which would fetch every array to the host.
    def __copy__(self) -> Self:
        return from_fields(type(self), vars(self))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return from_fields(type(self), copy.deepcopy(vars(self), memo))
