"""Errors for a bad plain argument, and for an optional dependency that is not installed."""

import contextlib
import numbers
from collections.abc import Iterator
from typing import Any, get_args


def check_option(name: str, value: Any, options: Any) -> None:
    """Raise unless `value` is one of the strings of the Literal type `options`."""
    if not isinstance(value, str) or value not in get_args(options):
        allowed = ", ".join(map(repr, get_args(options)))
        raise ValueError(f"{name} must be one of {allowed}; got {value!r}.")


def check_count(name: str, count: Any) -> None:
    """Raise unless `count` is a positive integer. `name` is the argument's, for the error."""
    if not isinstance(count, numbers.Integral) or int(count) < 1:
        raise ValueError(f"{name} must be a positive Python integer; got {count!r}.")


@contextlib.contextmanager
def needs_extra(extra: str, feature: str) -> Iterator[None]:
    """Turn a failed import in the block into an error that gives the install command."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f'{feature} needs {error.name}. Install it with: pip install "jaxtrunc[{extra}]" '
            f'(in a clone: pip install ".[{extra}]")',
            name=error.name,
        ) from error
