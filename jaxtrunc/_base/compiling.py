"""How the package's own programs are compiled and called."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.core
import numpy as np

from jaxtrunc._base.sharding import with_automatic_sharding

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

# XLA's older CPU code generator compiles in about half the time, and its code is slower only for
# large arrays. For a handful of numbers, optimising the code at all is a waste.
_SMALL_OPTIONS = {"xla_cpu_use_fusion_emitters": False}
_TINY_OPTIONS = {**_SMALL_OPTIONS, "xla_backend_optimization_level": 0}
_LARGEST_SMALL, _LARGEST_TINY = 2**20, 16
_refused_options: set[str] = set()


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


def compiled(
    *static: str, is_repeated: bool = False
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit`, with these arguments static. A small concrete call compiles in less time.

    That makes it slower, so it is not for a program that `is_repeated` hundreds of times.
    """

    def decorate(function: Callable[..., T]) -> Any:
        @functools.wraps(function)
        def on_any_mesh(*arguments: Any) -> Any:
            return with_automatic_sharding(function, *arguments)

        plain, small, tiny = (
            jax.jit(on_any_mesh, static_argnames=static, compiler_options=options)
            for options in (None, _SMALL_OPTIONS, _TINY_OPTIONS)
        )

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            size = max(map(_work, jax.tree.leaves(arguments)))
            if size <= _LARGEST_SMALL and not (is_repeated or _refused_options):
                try:
                    return (tiny if size <= _LARGEST_TINY else small)(*arguments)
                except (ValueError, jax.errors.JaxRuntimeError) as error:
                    # The options' names change between releases, and a nested jit takes none.
                    _refused_options.update(x for x in _TINY_OPTIONS if x in str(error))
                    if not (_refused_options or "compiler_options" in str(error)):
                        raise
            return plain(*arguments)

        return allows_nan(call)

    return decorate


def _work(leaf: Any) -> float:
    """A measure of the work that an argument brings."""
    if isinstance(leaf, jax.core.Tracer):
        return math.inf
    if not isinstance(leaf, jax.Array | np.ndarray):
        return 0
    is_key = not isinstance(leaf.dtype, np.dtype) or leaf.dtype == np.uint32
    return max(leaf.size, _LARGEST_SMALL) if is_key else leaf.size
