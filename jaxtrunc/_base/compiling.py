"""How the package's own programs are compiled and called."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

F = TypeVar("F", bound=Callable[..., Any])


def allows_nan(function: F) -> F:
    """Exempt a function from `jax_debug_nans`.

    A result holds NaN on purpose for what does not exist, such as the error of mu on the boundary,
    beside answers that are finite. The caller's own use of such a NaN is still caught.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        if not jax.debug_nans.value:
            return function(*arguments, **options)
        with jax.debug_nans(False):
            return function(*arguments, **options)

    return call  # pyright: ignore[reportReturnType]


def compiled(*static: str) -> Callable[[F], F]:
    """`jax.jit`, with these arguments static."""

    def decorate(function: F) -> Any:
        return allows_nan(jax.jit(function, static_argnames=static))

    return decorate
