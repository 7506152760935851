"""What a class needs so that `_stored`, which comes last, can decide how it is pickled."""

import copy
import functools
from typing import Any, Self

from jaxtrunc._base.pytree import from_fields


@functools.singledispatch
def current_attributes(blank: Any, pickled: dict[str, Any]) -> dict[str, Any]:
    """The attributes of an instance, from those in a pickle. `_stored` registers the cases."""
    return pickled


class Storable:
    """The base of each dataclass whose instances users may pickle."""

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        """For a pickle that holds raw attributes, as `_stored` itself never writes."""
        self.__dict__.update(current_attributes(self, pickled))

    # By default a copy is made as a pickle is, which would fetch every array to the host.
    def __copy__(self) -> Self:
        return from_fields(type(self), vars(self))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return from_fields(type(self), copy.deepcopy(vars(self), memo))
