"""Derivatives that come from a formula, not from the code that computes the value."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxtrunc._base import is_traced

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")


def with_derivative(
    rule: Callable[..., Any], static: tuple[int, ...] = (), symbolic_zeros: bool = False
) -> Callable[[F], F]:
    """Give a function a `jax.custom_jvp` rule that holds to any order, inside `lax.scan` too.

    `static` has the positions of the arguments that are not arrays.

    When JAX differentiates a scan it moves invariant work out of the loop, and in doing so strips
    the rule from each call. The next derivative would then go through the solver's loop. A
    checkpoint that saves everything recomputes nothing, and hides the call from that pass.
    """

    def decorate(function: F) -> Any:
        custom = jax.custom_jvp(function, nondiff_argnums=static)
        custom.defjvp(rule, symbolic_zeros=symbolic_zeros)
        policy = jax.checkpoint_policies.everything_saveable
        return jax.checkpoint(custom, prevent_cse=False, policy=policy, static_argnums=static)

    return decorate


def _jvp_of_other(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return with_derivative_of(*primals), tangents[1]


@with_derivative(_jvp_of_other)
def with_derivative_of(value: jax.Array, other: jax.Array) -> jax.Array:
    """Return `value`, with the derivative of `other`, which is computed only for a derivative."""
    return value


def _refuse_gradient(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "Profile intervals, tests and bootstraps are not differentiable. Pass "
        "jax.lax.stop_gradient(fit), or use fit.stderr or method='wald'."
    )


@with_derivative(_refuse_gradient)
def _undifferentiable(tree: T) -> T:
    return tree


def no_gradient(tree: T) -> T:
    """Return the tree unchanged, but raise if anything is differentiated through it.

    Use it on the inputs of a result whose derivative would otherwise be silently wrong.
    """
    return _undifferentiable(tree) if is_traced(tree) else tree
