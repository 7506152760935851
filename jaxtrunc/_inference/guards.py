"""Checks that the inference functions share. Under jit, what would raise gives NaN instead."""

import numbers
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.derivatives import with_derivative
from jaxtrunc._base.pytree import broadcast, is_traced
from jaxtrunc._base.status import is_converged
from jaxtrunc._data.arrays import Array, cast
from jaxtrunc._data.sample import Sample, read_sample
from jaxtrunc._data.summarize import summarize_sample
from jaxtrunc._fit.result import Fit

T = TypeVar("T")

# The values that a simulation may draw for one sample, and in all. More would take hours.
_MOST_DRAWS_A_SAMPLE, _MOST_DRAWS = 1e10, 1e11


def check_fit(fit: Any) -> None:
    if not isinstance(fit, Fit):
        raise TypeError(f"Expected a Fit, as from fit_normal; got {type(fit).__name__}.")


def check_count(name: str, count: Any) -> None:
    if not isinstance(count, numbers.Integral) or int(count) < 1:
        raise ValueError(f"{name} must be a positive Python integer; got {count!r}.")


def _refuse_gradient(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "Profile intervals, tests and bootstraps are not differentiable. Pass "
        "jax.lax.stop_gradient(fit), or use fit.stderr or method='wald'."
    )


@with_derivative(_refuse_gradient)
def _undifferentiable(tree: T) -> T:
    return tree


def no_gradient(tree: T) -> T:
    """The identity, for inputs of a result whose derivative would otherwise be silently wrong."""
    return _undifferentiable(tree) if is_traced(tree) else tree


def require(holds: jax.Array, fit: Fit, message: str) -> jax.Array:
    """Which groups converged and meet a condition. A concrete one that does not meet it raises."""
    if not is_traced(holds, fit.status) and (fit.converged & ~holds).any():
        raise ValueError(message)
    return fit.converged & holds


def require_whole_size(fit: Fit) -> jax.Array:
    """Simulation needs to know how many values to draw."""
    is_whole = jnp.abs(fit.n - jnp.round(fit.n)) <= 8 * jnp.finfo(fit.n.dtype).eps * fit.n
    message = "Simulation draws n values, so the weights must sum to a whole number, at least 2."
    return require(is_whole & (fit.n > 1.5), fit, message)


def is_affordable(sizes: Array, count: int, remedy: str, is_shared: bool = False) -> Any:
    """Whether `count` draws of each sample take reasonable time. Concrete sizes raise if not.

    Unless samples share their draws, each costs as much as the largest.
    """
    xp: Any = jnp if is_traced(sizes) else np
    sizes = xp.asarray(sizes)
    largest = sizes.max(initial=0)
    total = largest * float(count * (1 if is_shared else sizes.size))
    fits = (largest < min(_MOST_DRAWS_A_SAMPLE / count, 2.0**30)) & (total < _MOST_DRAWS)
    if xp is np and not fits:
        raise ValueError(
            f"This simulation would draw {total:.3g} values, which is too slow: the limits are "
            f"{_MOST_DRAWS_A_SAMPLE:.0e} for a sample and {_MOST_DRAWS:.0e} in all. {remedy}"
        )
    return fits


def sizes_of(fit: Fit) -> Array:
    """n, but zero for a group that did not converge. A concrete fit compiles nothing for it."""
    xp: Any = jnp if is_traced(fit.n, fit.status) else np
    return xp.where(is_converged(xp.asarray(fit.status)), xp.asarray(fit.n), 0)


def fitted_sample(
    fit: Fit, data: Any, weights: Any, where: Any, remedy: str
) -> tuple[Sample, jax.Array]:
    """The data with the fit's batch shape, and the groups for which they are what was fitted."""
    sample = read_sample(data, weights, where)
    values, weights = (x if x is None else cast(x, fit.n.dtype) for x in sample[:2])
    try:
        sample = sample._replace(values=values, weights=weights)
        sample = broadcast(sample, (*fit.shape, sample.values.shape[-1]))
    except ValueError:
        raise ValueError(
            f"Data of shape {sample.values.shape} do not line up with fits of shape {fit.shape}."
        ) from None
    given, fitted = summarize_sample(sample, fit.family), fit.summary
    tolerance = 30 * jnp.finfo(fit.n.dtype).eps ** 0.75
    shift = (given._origin - fitted._origin) + (given._offset - fitted._offset)
    matches = (
        (jnp.abs(given.n - fitted.n) <= tolerance * fitted.n)
        & (jnp.abs(shift) <= tolerance * fitted._std)
        & (jnp.abs(given._std - fitted._std) <= tolerance * fitted._std)
    )
    return sample, require(matches, fit, f"These are not the data that were fitted. {remedy}")
