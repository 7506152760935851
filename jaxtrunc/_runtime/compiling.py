"""Compile a function with no more effort than its arguments are worth."""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, Literal, TypeVar

import jax
import jax.core
import numpy as np

from jaxtrunc._base.pytree import ARRAY_TYPES, is_traced
from jaxtrunc._runtime.precision import in_enabled_precision
from jaxtrunc._runtime.sharding import BatchAxes, no_batch, with_automatic_sharding

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

Effort = Literal["full", "small", "tiny"]

# XLA's older CPU code generator compiles in about half the time. Its code is slower for large
# arrays, except that it vectorises sums. For a handful of numbers, optimising at all is a waste.
_OPTIONS: dict[Effort, dict[str, Any]] = {
    "full": {},
    "small": {"xla_cpu_use_fusion_emitters": False},
    "tiny": {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 0,
        # XLA divides a program's code among threads. Without optimising, dividing it into many
        # parts takes about as long as the work that it shares out.
        "xla_cpu_parallel_codegen_split_count": 2,
    },
}
# The most values that a program may work on and still get each of the lesser efforts.
_LARGEST_SMALL, _LARGEST_TINY = 2**20, 16
# The size to give for work that is worth the full effort, whatever its arrays.
FULL_EFFORT = math.inf
# How many lanes a traced array may stand for. Those of vmap are hidden, so by default any number.
_NUM_LANES = contextvars.ContextVar("num_lanes", default=FULL_EFFORT)


@contextlib.contextmanager
def eager_transformation(num_lanes: float) -> Iterator[None]:
    """Let programs under vmap or jvp, but outside jit, have the effort that their size is worth.

    This is for a caller that applies those transformations itself, and so knows the lanes. It
    changes only how long a program takes to compile and to run.
    """
    token = _NUM_LANES.set(num_lanes)
    try:
        yield
    finally:
        _NUM_LANES.reset(token)


def lanes_of(leaves: list[Any]) -> float:
    """Return the factor by which the work on these arrays may exceed what their shapes show."""
    return _NUM_LANES.get() if is_traced(leaves) else 1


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
    *static: str, batch_axes: BatchAxes = no_batch, effort: Callable[..., Effort] | None = None
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Compile a function for the shapes that it is called with. Arguments are passed by position.

    Args:
        static: The names of the arguments that are static under jit.
        batch_axes: A function of the arguments that says how the results' batch is sharded.
        effort: A function of the arguments that says how hard the compiler should work. Give it if
            their size does not show how much the program does, or how often it is called.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        program = Program(function, static, batch_axes)

        @functools.wraps(function)
        def call(*arguments: Any) -> T:
            leaves = jax.tree.leaves(arguments)
            if effort is None or is_traced(leaves):
                return program.for_size(_size_of_work(leaves))(*arguments)
            return program.with_effort(effort(*arguments))(*arguments)

        return call

    return decorate


class Program:
    """A function under `jax.jit`, on any mesh, with a choice of how hard the compiler works."""

    def __init__(
        self, function: Callable[..., Any], static: tuple[str, ...], batch_axes: BatchAxes
    ) -> None:
        @functools.wraps(function)
        def on_any_mesh(*arguments: Any) -> Any:
            return with_automatic_sharding(function, in_enabled_precision(arguments), batch_axes)

        self._jitted = {
            effort: jax.jit(on_any_mesh, static_argnames=static, compiler_options=options or None)
            for effort, options in _OPTIONS.items()
        }

    def for_size(self, size: float) -> Callable[..., Any]:
        """Return the function to call for work on about this many values."""
        if size > _LARGEST_SMALL:
            return self.with_effort("full")
        return self.with_effort("tiny" if size <= _LARGEST_TINY else "small")

    def with_effort(self, effort: Effort) -> Callable[..., Any]:
        """Return the function to call for this effort.

        The choice depends on JAX's current state, so the result must not be kept for later calls.
        """
        # A jit inside another takes no options, since it is compiled as part of the outer one.
        if effort != "full" and (is_inside_jit() or not has_older_generator()):
            effort = "full"
        program = self._jitted[effort]
        if jax.debug_nans.value:
            program = allows_nan(program)
        if _forbids_implicit_transfers():
            program = functools.partial(_with_host_arguments, program)
        return program


def _with_host_arguments(program: Callable[..., T], *arguments: Any) -> T:
    # Sending host arguments, such as bounds, is deliberate. `jax.device_put` would say so too,
    # but it takes longer than a small fit, and does not know the devices of the others.
    with jax.transfer_guard_host_to_device("allow"):
        return program(*arguments)


def _forbids_implicit_transfers() -> bool:
    return getattr(jax.config, "jax_transfer_guard_host_to_device", None) == "disallow"


def is_inside_jit() -> bool:
    """Return whether JAX is building a program, where even an operation on a constant is traced."""
    return isinstance(jax.lax.stop_gradient_p.bind(0.0), jax.core.Tracer)


@functools.cache
def has_older_generator() -> bool:
    """Return whether XLA takes the options of the lesser efforts, which vary between versions."""
    try:
        with jax.log_compiles(False):  # it is no part of the work that a user is watching
            jax.jit(lambda: None, compiler_options=_OPTIONS["tiny"]).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _size_of_work(leaves: list[Any]) -> float:
    """Return the size of the largest array, or more if the work may be larger than that shows."""
    arrays = [leaf for leaf in leaves if isinstance(leaf, ARRAY_TYPES)]
    # A key is a few numbers, but can draw any amount of them, so its program is never tiny. An
    # old-style key is a plain array of uint32.
    dtypes = {array.dtype for array in arrays}
    has_key = any(not isinstance(dtype, np.dtype) or dtype == np.uint32 for dtype in dtypes)
    largest = max([1, *[array.size for array in arrays]]) * lanes_of(leaves)
    return max(largest, _LARGEST_SMALL if has_key else 0)
