"""The columns that `fit_by` makes of a batch of fits."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxtrunc._base.status import Status
from jaxtrunc._fit.result import Fit

# The name of a column that the user adds, and the function that computes it.
Additions = Mapping[str, Callable[[Fit], Any]]

_ESTIMATES = ("alpha", "beta", "psi", "mu", "sigma")


def estimate_columns(fit: Fit) -> dict[str, Any]:
    """Return, by name, the columns of the estimates, their standard errors and the status."""
    fit = jax.device_get(fit)
    stderr = fit.stderr
    return {
        **{name: getattr(fit, name) for name in _ESTIMATES},
        **{f"{name}_stderr": getattr(stderr, name) for name in _ESTIMATES},
        "log_likelihood": fit.log_likelihood,
        "converged": fit.converged,
        "status": np.array([code.name for code in Status])[np.asarray(fit.status)],
    }


def check_additions(add: Any) -> None:
    """Raise unless `add` maps names to functions."""
    if not isinstance(add, Mapping) or not all(
        isinstance(name, str) and callable(function) for name, function in add.items()
    ):
        raise TypeError(
            "add must map the name of each column to a function of the fits, as in "
            "add={'median': lambda fit: fit.dist.ppf(0.5)}."
        )


def added_columns(fit: Fit, add: Additions, taken: list[Any]) -> dict[str, np.ndarray]:
    """Return the columns of `add`, calling each function once. None may have a `taken` name."""
    columns = {}
    for name, function in add.items():
        for column, values in _by_field(name, function(fit)).items():
            if column in taken or column in columns:
                raise ValueError(f"add= would make a second column {column!r}. Rename {name!r}.")
            if np.shape(values) != fit.shape:
                raise ValueError(
                    f"add= needs one value for each group, of shape {fit.shape}, but {column!r} "
                    f"has shape {np.shape(values)}."
                )
            columns[column] = np.asarray(values)
    return columns


def _by_field(name: str, result: Any) -> dict[str, Any]:
    """Return the columns, by name, that one result of an `add` function makes.

    An interval is a named tuple and a test is a dataclass, and these give a column for each field.
    Anything else is one column.
    """
    if dataclasses.is_dataclass(result):
        fields = [field.name for field in dataclasses.fields(result)]
    elif isinstance(result, tuple) and hasattr(result, "_fields"):
        fields = getattr(result, "_fields")  # noqa: B009 (a plain tuple has no such attribute)
    else:
        return {name: result}
    if any(field.startswith("_") for field in fields):
        raise TypeError(
            f"add= takes arrays, intervals and tests, but {name!r} is a {type(result).__name__}. "
            "Return one of its attributes."
        )
    return {f"{name}_{field}": getattr(result, field) for field in fields}
