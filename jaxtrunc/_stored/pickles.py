"""Pickle each result as a call of `restore` with its format, its kind, and plain fields."""

import copyreg
import dataclasses
import sys
from typing import Any

import jax

from jaxtrunc._base import needs_extra
from jaxtrunc._cutoff import Limits
from jaxtrunc._formula import factors_of
from jaxtrunc._stored.layouts import FORMAT, KINDS, LAYOUTS, RESULTS, FetchedArray

# The stored kind of a JAX array.
_JAX_ARRAY = "jax.Array"
# Up to format 8 a model held its optimiser's whitening and maximum, which its rows give again.
_RETIRED = "Frame", "Columns", "Maximum"

# A factor's levels may be pandas scalars, as from pandas.cut. Their own pickles name pandas'
# private modules, so they are stored as the arguments of their public constructors.
_PANDAS_ARGUMENTS = {
    "Interval": lambda x: {"left": x.left, "right": x.right, "closed": x.closed},
    "Period": lambda x: {"ordinal": x.ordinal, "freq": x.freqstr},
    "Timedelta": lambda x: {"value": x.to_timedelta64()},
    "Timestamp": lambda x: {"ts_input": x.isoformat()},
}


@dataclasses.dataclass
class _Entry:
    """A stand-in for an object while it is being pickled, which loads as that object."""

    kind: str
    fields: dict[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (FORMAT, self.kind, self.fields)


def _plain(value: Any) -> Any:
    """Return the value with an `_Entry` in place of each object that is not plain data.

    Anything unknown is the user's own, such as a list in `Intervals`, and pickles in its own way.
    """
    if isinstance(value, jax.Array):
        value = FetchedArray.of(value)
    if isinstance(value, FetchedArray):
        return _Entry(_JAX_ARRAY, {"values": value.values, "is_weak": value.is_weak})
    if (kind := KINDS.get(type(value))) is not None:
        return _Entry(kind, _plain(LAYOUTS[kind].fields_of(value)))
    if type(value) in (tuple, list):
        return type(value)(map(_plain, value))
    if type(value) is dict:
        return {key: _plain(item) for key, item in value.items()}
    name = type(value).__name__
    if name in _PANDAS_ARGUMENTS and type(value) is getattr(sys.modules.get("pandas"), name, None):
        return _Entry(f"pandas.{name}", _plain(_PANDAS_ARGUMENTS[name](value)))
    return value


def restore(stored_format: int, kind: str, fields: dict[str, Any]) -> Any:
    """Build a stored object. pickle has built those among its fields already."""
    if stored_format > FORMAT:
        raise ValueError(
            f"This {kind} was stored in format {stored_format}, by a later jaxtrunc. This one "
            f"reads up to format {FORMAT}, so upgrade it."
        )
    if kind == _JAX_ARRAY:
        return FetchedArray(fields["values"], fields["is_weak"]).to_jax()
    if kind.startswith("pandas."):
        with needs_extra("formula", "Loading this fit"):
            import pandas
        return getattr(pandas, kind.removeprefix("pandas."))(**fields)
    if kind in _RETIRED:
        return None
    if stored_format < 4:
        fields = _from_format_3(kind, fields)
    if stored_format < 5:
        fields = _from_format_4(kind, fields)
    if stored_format < 9:  # which had no offsets. A layout takes only the fields that it has.
        fields = {"offset": None, "has_offset": False} | fields
    return LAYOUTS[kind].build(fields)


def _from_format_4(kind: str, fields: dict[str, Any]) -> dict[str, Any]:
    """Upgrade fields to format 5. Before it a scan had `min_tail`, but no other limits."""
    if kind == "LowerScan":
        return fields | {"limits": Limits(fields["min_tail"])}
    return fields


def _from_format_3(kind: str, fields: dict[str, Any]) -> dict[str, Any]:
    """Upgrade fields to format 4.

    Format 3 had neither the kinds of a formula's columns nor the places of its rows in the frame.
    So such a fit infers each new column's type from its values, and takes all its factors to be
    repeatable. Its factors shared one state, in which each still finds its own calls.
    """
    if kind == "Source":
        return fields | {"selection": None}
    if kind == "Coding":
        factors = factors_of(*(equation.terms for equation in fields["equations"]))
        transforms = {text: fields["transforms"] for text in factors if factors[text] == "python"}
        return fields | {"kinds": {}, "transforms": transforms, "unrepeatable": ()}
    return fields


# This is the one name of ours in a pickle, so it must not depend on where this file is.
restore.__module__, restore.__qualname__ = "jaxtrunc", "_restore"


def _reduce(result: Any) -> tuple[Any, ...]:
    """Return what `__reduce__` would for a result, which is the same as for its `_Entry`."""
    return _plain(result).__reduce__()


def register_pickling() -> None:
    """Make pickle store each of the `RESULTS` as a call of `restore`."""
    for layout in RESULTS.values():
        copyreg.pickle(layout.cls, _reduce)
