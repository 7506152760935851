"""A user's function of a fit: what it is given, and how a search applies it.

The function may read variables that change between calls, so no compiled program may hold it. Our
programs propose points, and the function is applied to those between their calls.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._distributions import Natural
from jaxtrunc._fit import Fit, Units
from jaxtrunc._model import ModelFit, ScaledModelFit
from jaxtrunc._regression import Quantities
from jaxtrunc._runtime import compiled, stages_for_each

# ---- What it is given: the fit, with its estimates moved elsewhere -------------------------------

Function = Callable[[Any], Any]
# New values for some fields of a `Fit` or a `ModelFit`, by their names.
MovedFields = dict[str, Any]
Ends = tuple[jax.Array, jax.Array]
T = TypeVar("T")


def fields_at(units: Units, alpha: jax.Array, psi: jax.Array) -> MovedFields:
    """Return the fields of a `Fit` that change if it is moved to these parameters in z."""
    parameters = units.parameters(alpha, psi)
    (alpha_in_y, psi_in_y), (mu, sigma) = parameters.natural(), parameters.standard()
    in_y = {"alpha": alpha_in_y, "psi": psi_in_y, "mu": mu, "sigma": sigma}
    return in_y | {"_alpha_z": alpha, "_psi_z": psi}


def model_fields_at(natural: Natural, slopes: jax.Array, centre: jax.Array) -> MovedFields:
    """Return the fields of a `ModelFit` that change if it is moved. See `Quantities.of`."""
    estimates = Quantities.of(natural, slopes, centre)._asdict()
    scale_coef = estimates.pop("scale_coef")
    return (
        estimates | {"_parameters": natural} | ({"_scale_coef": scale_coef} if slopes.size else {})
    )


def scale_centre(fit: ModelFit) -> Any:
    """Return the centre of the scale covariates, of shape (q,)."""
    return fit._scale_centre if isinstance(fit, ScaledModelFit) else np.zeros(0, fit.psi.dtype)


# ---- How a search applies it ---------------------------------------------------------------------


def value_at(function: Function, fit: Fit | ModelFit, fields: MovedFields) -> jax.Array:
    """Return the function's value for one fit with these fields, in that fit's dtype."""
    return jnp.asarray(function(dataclasses.replace(fit, **fields)), fit.psi.dtype)


def with_overflow(value: jax.Array, has_tangent: jax.Array) -> jax.Array:
    """Return the value, or an infinity if it is so large that its derivatives have overflowed."""
    overflows = ~has_tangent & (jnp.abs(value) > jnp.finfo(value.dtype).max ** 0.5)
    return jnp.where(overflows, value * jnp.inf, value)


def traced_once(function: Callable[..., T]) -> Callable[..., T]:
    """Return a function that is traced at its first call, and replays that trace in later ones.

    Our programs within it keep their compiled code. jit would compile them all again, and a plain
    call would trace at every step. `checkpoint` keeps each shape's trace, and outside jit runs it
    as it is. Only speed depends on this, and a test of `_runtime` counts the traces.
    """
    return jax.checkpoint(function)


def element_by_element(
    ends_of: Callable[[Callable[[Any], Any]], T], like: T, shape: tuple[int, ...]
) -> T:
    """Return the ends for each element of the function's value, which has this shape.

    Args:
        ends_of: The search for one element. It is given a function that picks the element from
            each array of a tree, whose last axes must be those of the value.
        like: Arrays with the shapes and dtypes of the results: the fit's axes, then the value's.
        shape: The shape of the value.
    """
    if not shape:
        return ends_of(lambda tree: tree)

    def with_element(index: Any, ends: T) -> T:
        found = ends_of(lambda tree: _element(tree, index, len(shape)))
        return _with_element(ends, found, index)

    indices = list(np.arange(math.prod(shape), dtype=np.int32))
    return stages_for_each(indices, with_element, like) if indices else like


@compiled("rank")
def _element(tree: T, index: jax.Array, rank: int) -> T:
    return jax.tree.map(lambda x: jax.lax.collapse(x, x.ndim - rank)[..., index], tree)


@compiled()
def _with_element(ends: T, found: T, index: jax.Array) -> T:
    def inserted(whole: jax.Array, part: jax.Array) -> jax.Array:
        return jax.lax.collapse(whole, part.ndim).at[..., index].set(part).reshape(whole.shape)

    return jax.tree.map(inserted, ends, found)


# ---- Why it gave no interval ---------------------------------------------------------------------
# These trace the function again, so they are for a call that has gone wrong, or is slow anyway.

_COMPARES_GROUPS = (
    "confidence_interval gives its function one group at a time, so the function cannot pick or "
    "compare groups. For a contrast, take replicates = jt.bootstrap(fits, data, groups=ids, "
    "key=key), and then quantiles of a difference such as replicates.mu[0] - replicates.mu[1]. "
    "To test whether groups differ, use jt.homogeneity_test."
)
# What a fit says of its sample. These have no true value for an interval to cover.
_STATISTICS = "stderr", "covariance", "covariance_mu_sigma", "log_likelihood", "aic", "bic"


def explain_failure(function: Function, fit: Fit | ModelFit, error: Exception) -> None:
    """Raise a clearer error than this one, if its cause is a known misuse."""

    def runs_on(argument: Fit | ModelFit) -> bool:
        try:
            function(argument)
        except (IndexError, TypeError, ValueError):
            return False
        return True

    is_batch = bool(fit.shape) and 0 not in fit.shape
    if is_batch and runs_on(fit) and not runs_on(fit[(0,) * len(fit.shape)]):
        raise ValueError(_COMPARES_GROUPS) from error
    check_reads_only_estimates(function, fit)


def check_reads_only_estimates(function: Function, fit: Fit | ModelFit) -> None:
    """Raise if the function reads one of the fit's statistics, such as a standard error."""
    read: list[str] = []

    class Recorder:
        def __getattr__(self, name: str) -> Any:
            read.append(name)
            return getattr(fit, name)

    # A function that needs the real fit, as a jitted one does, has shown what it can by then.
    with contextlib.suppress(Exception):
        jax.eval_shape(lambda: function(Recorder()))
    if statistic := next((name for name in read if name in _STATISTICS), None):
        raise ValueError(
            f"The function reads fit.{statistic}, which describes the sample and is no parameter, "
            "so it has no confidence interval. Use the estimates, such as fit.sigma, or the fitted "
            "distribution. To see how a statistic varies, use jt.bootstrap."
        )
