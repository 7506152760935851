"""Compile a function with no more effort than its work is worth. Only this module sets options."""

import contextlib
import contextvars
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import ARRAY_TYPES, is_traced, size_of, with_outside_fields
from jaxtrunc._runtime.control_flow import fori_loop, while_loop
from jaxtrunc._runtime.placement import (
    fetch,
    has_accelerator,
    is_on_host,
    sent_once,
    where_arguments_are,
)
from jaxtrunc._runtime.sharding import BatchAxes, no_batch, with_automatic_sharding

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")


class Work(NamedTuple):
    """How much a program has to do, which is all that a caller says about how to compile it.

    Attributes:
        size: About how many values one call handles.
        num_calls: How often it is called. By default a user may repeat it without end.
    """

    size: float
    num_calls: float = math.inf

    @property
    def is_brief(self) -> bool:
        """Whether optimising the program would take longer than it saves."""
        return self.size <= _FEW_VALUES or self.size * self.num_calls <= _MOST_BRIEF

    @property
    def is_moderate(self) -> bool:
        """Whether a shorter wait for the compiler is worth somewhat slower code."""
        return self.size <= MOST_MODERATE


# A call on up to `_FEW_VALUES` is all overhead, however it is compiled. `_MOST_BRIEF` values take
# about a tenth of a second without optimising.
_FEW_VALUES, _MOST_BRIEF, MOST_MODERATE = 16, 2**19, 2**20
# These are XLA's options, with their values. docs/performance.md has what each saves.
_Option = tuple[str, Any]
_UNOPTIMISED: _Option = "xla_backend_optimization_level", 0
_OLDER_GENERATOR: _Option = "xla_cpu_use_fusion_emitters", False
# The size of the vmap batch. A tracer does not reveal it, so by default it is taken to be large.
_VMAP_SIZE = contextvars.ContextVar("vmap_size", default=math.inf)


@contextlib.contextmanager
def eager_transformation(num_lanes: float) -> Iterator[None]:
    """State the size of the work under vmap or jvp, but outside jit, which shapes do not show.

    This is for a caller that applies those transformations itself, and so knows the batch size. It
    changes only how long a program takes to compile and to run.
    """
    token = _VMAP_SIZE.set(num_lanes)
    try:
        yield
    finally:
        _VMAP_SIZE.reset(token)


def vmap_size(leaves: list[Any]) -> float:
    """Return the size of any vmap batch that these arrays hide, or 1 if they are concrete."""
    return _VMAP_SIZE.get() if is_traced(leaves) else 1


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
    *static: str, batch_axes: BatchAxes = no_batch, work: Callable[..., Work] | None = None
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Compile a function for the shapes that it is called with. Arguments are passed by position.

    Args:
        static: The names of the arguments that are static under jit.
        batch_axes: A function of the arguments that says how the results' batch is sharded.
        work: A function of the arguments. Give it if their size does not show how much the
            program does, or if it is called only a few times.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        program = Program(function, static, batch_axes)

        @functools.wraps(function)
        def call(*arguments: Any) -> T:
            leaves = jax.tree.leaves(arguments)
            stated = _work_on(leaves) if work is None or is_traced(leaves) else work(*arguments)
            return where_arguments_are(program.for_work(stated)(*arguments), leaves)

        return call

    return decorate


class Program:
    """A function under `jax.jit`, on any mesh, with the options that suit each call's work."""

    def __init__(
        self, function: Callable[..., Any], static: tuple[str, ...], batch_axes: BatchAxes
    ) -> None:
        @functools.wraps(function)
        def on_any_mesh(*arguments: Any) -> Any:
            return with_automatic_sharding(function, in_enabled_precision(arguments), batch_axes)

        @functools.cache
        def jitted(options: tuple[_Option, ...]) -> Callable[..., Any]:
            chosen = dict(options) or None
            return jax.jit(on_any_mesh, static_argnames=static, compiler_options=chosen)

        self._jitted = jitted

    def for_work(self, work: Work) -> Callable[..., Any]:
        """Return the function to call for this much work.

        The choice depends on JAX's current state, so the result must not be kept for later calls.
        """
        program = self._jitted(_options_for(work))
        if jax.debug_nans.value:
            program = allows_nan(program)
        if _forbids_implicit_transfers():
            program = functools.partial(_with_host_arguments, program)
        return program


def _with_host_arguments(program: Callable[..., T], *arguments: Any) -> T:
    # Sending host arguments, such as bounds, is deliberate. `jax.device_put` would say so too,
    # but it takes longer than a small fit, and does not know the devices of the others.
    # To JAX, its own arrays on the host come from another device.
    with jax.transfer_guard_host_to_device("allow"), jax.transfer_guard_device_to_device("allow"):
        return program(*arguments)


def _forbids_implicit_transfers() -> bool:
    return getattr(jax.config, "jax_transfer_guard_host_to_device", None) == "disallow"


def is_inside_jit() -> bool:
    """Return whether JAX is building a program, where even an operation on a constant is traced."""
    return isinstance(jax.lax.stop_gradient_p.bind(0.0), jax.core.Tracer)


def _options_for(work: Work) -> tuple[_Option, ...]:
    """Return the options that pay for this much work, among those that this XLA has."""
    # They were measured on a CPU. And a jit inside another is compiled as part of the outer one.
    if not work.is_moderate or has_accelerator() or is_inside_jit():
        return ()
    wanted = (_OLDER_GENERATOR, _UNOPTIMISED) if work.is_brief else (_OLDER_GENERATOR,)
    return tuple(filter(_is_accepted, wanted))


def vectorises_reductions() -> bool:
    """Return whether a reduction along the last axis is vectorised, in moderate work on the host.

    Only the older code generator does that, which JAX has up to release 0.11.1.
    """
    return _OLDER_GENERATOR in _options_for(Work(MOST_MODERATE))


@functools.cache
def _is_accepted(option: _Option) -> bool:
    """Return whether XLA knows an option. They come and go between its releases."""

    def _probe() -> None:
        return None

    try:
        with jax.log_compiles(False):  # it is no part of the work that a user is watching
            jax.jit(_probe, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _work_on(leaves: list[Any]) -> Work:
    """Return the work on the largest array, or more if it may be larger than that shows."""
    arrays = [leaf for leaf in leaves if isinstance(leaf, ARRAY_TYPES)]
    # A key is a few numbers, but can draw any amount of them. An old-style key is a plain array of
    # uint32.
    dtypes = {array.dtype for array in arrays}
    has_key = any(not isinstance(dtype, np.dtype) or dtype == np.uint32 for dtype in dtypes)
    largest = max([1, *[size_of(array.shape) for array in arrays]]) * vmap_size(leaves)
    return Work(max(largest, MOST_MODERATE if has_key else 0))


# ---- Results made in float64, and used after x64 has been switched off ---------------------------
# JAX then rounds NumPy input to float32, but leaves its own float64 arrays as they are, and many of
# its operations refuse the mixture.


def in_enabled_precision(tree: T) -> T:
    """Round float64 JAX arrays to float32 if x64 is off. Otherwise return the tree itself."""
    has_x64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
    if has_x64 or not any(map(_is_float64, jax.tree.leaves(tree))):
        return tree
    rounded = jax.tree.map(lambda x: x.astype(np.float32) if _is_float64(x) else x, tree)
    return with_outside_fields(rounded, tree) if dataclasses.is_dataclass(tree) else rounded


def _is_float64(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and leaf.dtype == np.float64


# ---- Stages: work in several programs, which different calls can share ---------------------------
# A fit, a profile interval and a resample all call one optimiser. Compiled whole, each would
# compile its own copy. So on the host the code between the programs, loops included, runs as plain
# Python. That code must do no work in JAX, where each of its operations would compile.

# About how many fits of one size an analysis makes.
_USUAL_FITS = 25


def stage(
    *static: str, reads_rows: bool = True, runs_once: bool = False
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Compile one stage, as `compiled` does.

    Its work counts as moderate at most. Even for a million rows, the compiler's full effort would
    take many times as long as it saved. A stage that only works on a few parameters says so with
    `reads_rows=False`. One that `runs_once` for each fit is a small part of it, and so is not worth
    optimising for a short table.
    """

    def work(*arguments: Any) -> Work:
        if not runs_once:
            return Work(MOST_MODERATE if reads_rows else 1)
        return Work(min(_work_on(jax.tree.leaves(arguments)).size, MOST_MODERATE), _USUAL_FITS)

    return compiled(*static, work=work)


def in_stages(*static: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Decorate a function that only calls stages. Its arguments are passed by position.

    With arrays that are traced, or on an accelerator or a mesh, it is compiled as one program.

    Args:
        static: The names of the arguments that are static in that program.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        as_one_program = compiled(*static)(function)

        @functools.wraps(function)
        def call(*arguments: Any) -> T:
            if not is_on_host(arguments) or is_inside_jit():
                return as_one_program(*arguments)
            return where_arguments_are(function(*sent_once(arguments)), arguments)

        return call

    return decorate


def repeat_stages(goes_on: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """Run a `while_loop` whose step only calls programs. `goes_on` may only pick a state's field.

    Python runs it for as long as that field is concrete.
    """
    while not (is_inside_jit() or is_traced(goes_on(state))):
        if not fetch(goes_on(state)):
            return state
        state = step(state)
    return while_loop(goes_on, step, state)


def stages_for_each(items: Sequence[Any], step: Callable[[Any, T], T], state: T) -> T:
    """Return the state after `state = step(item, state)` for each item in turn.

    Inside a program the items are stacked and looped over, so that the step is compiled once.
    """
    if is_inside_jit():
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *items)

        def step_at(index: jax.Array, state: T) -> T:
            return step(jax.tree.map(lambda leaf: leaf[index], stacked), state)

        return fori_loop(0, len(items), step_at, state)
    for item in items:
        state = step(item, state)
    return state
