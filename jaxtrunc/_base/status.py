"""How a fit ended, and what to do about it."""

import enum
import functools
import inspect
import operator
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp


class FitError(ValueError):
    """The input cannot be fitted, or a fit that had to converge did not.

    It is a `ValueError`. A fit of one sample raises it, and so does `fit.check()`. A batch gives a
    `FitWarning` instead, and under jit, vmap or grad a failure only sets `fit.status`.
    """


class FitWarning(UserWarning):
    """A result was returned, but it needs a second look.

    For example, some groups did not converge, rounding to float32 lost the spread of the data, or
    the pandas indexes of two arguments differ.
    """


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the user's line, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("jaxtrunc."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


class Status(enum.IntEnum):
    """How the fit of one group ended. `fit.status` holds these as integers, which never change.

    With `CONVERGED` or `BOUNDARY` the estimates maximise the likelihood, and `BOUNDARY` says that
    the maximum is at psi = 0. With `MAX_STEPS` they are the solver's last iterate. With any other
    status they are NaN, and `message` says why.

    Examples:
        >>> jt.Status(1)
        <Status.BOUNDARY: 1>
    """

    # `is_converged` and `has_estimates` rely on the order of the first three.
    CONVERGED = 0
    BOUNDARY = 1
    MAX_STEPS = 2
    TOO_FEW = 3
    CONSTANT = 4
    NON_FINITE = 5
    NON_POSITIVE = 6
    OUT_OF_BOUNDS = 7
    BAD_BOUNDS = 8
    BAD_WEIGHTS = 9
    BAD_GROUP_IDS = 10
    BAD_SCALE = 11
    NO_MAXIMUM = 12
    COLLINEAR = 13
    CONSTANT_COLUMN = 14
    BAD_INTERVAL = 15
    ALL_CENSORED = 16
    WRONG_DATA = 17
    TOO_MANY_DRAWS = 18
    NOT_WHOLE = 19

    @property
    def message(self) -> str:
        """What this status means, and what to do about it."""
        return explain(self, {})


# The usual remedies name the arguments of `fit_normal`. A call that has other arguments gives its
# own advice for some statuses, in a mapping of this type.
Remedies = Mapping[Status, str]


def explain(status: Status, remedies: Remedies) -> str:
    """Return the cause of a status, and its remedy from `remedies` or else the usual one."""
    cause, usual = _MESSAGES[status]
    return f"{cause} {remedies.get(status, usual)}".rstrip()


# For each status, its cause and its usual remedy.
_MESSAGES = {
    Status.CONVERGED: ("The estimates maximise the likelihood.", ""),
    Status.BOUNDARY: (
        "The maximum is at psi = 0: the best fit is an exponential (for a lognormal, a power law).",
        "Use alpha or beta, since mu and sigma diverge.",
    ),
    Status.MAX_STEPS: (
        "The solver stopped short of the maximum, and the estimates are its last iterate.",
        "Raise max_steps or tol.",
    ),
    Status.TOO_FEW: (
        "There are too few values: a fit needs two, and a regression more rows than coefficients.",
        "Add data or merge groups.",
    ),
    Status.CONSTANT: (
        "The values are constant (in a regression, fitted exactly), so there is no spread to "
        "estimate.",
        "Check for rounding.",
    ),
    Status.NON_FINITE: (
        "The data hold non-finite or missing values (NaN or inf).",
        "Mask them with where=np.isfinite(data).",
    ),
    Status.NON_POSITIVE: (
        "A lognormal needs positive values.",
        "Mask the others with where=data > 0, or fit a normal.",
    ),
    Status.OUT_OF_BOUNDS: (
        "Some values lie outside the bounds.",
        "Correct the bounds, or fit the values inside them with "
        "where=(data >= lower) & (data <= upper).",
    ),
    Status.BAD_BOUNDS: (
        "The bounds are NaN, swapped, equal, or negative for a lognormal.",
        "Give lower < upper, with None for no bound; psi='zero' needs at least one bound.",
    ),
    Status.BAD_WEIGHTS: (
        "Some weights are negative, NaN or infinite, or their sums are beyond the dtype's range.",
        "Give each value a finite weight >= 0, and divide huge weights by a typical one.",
    ),
    Status.BAD_GROUP_IDS: (
        "Some group ids are outside [0, num_groups), so any group may be missing values.",
        "Correct the ids, or mask those values with where=.",
    ),
    Status.BAD_SCALE: (
        "The variance of the data overflows or underflows this dtype.",
        "Rescale the data, or use float64.",
    ),
    Status.NO_MAXIMUM: (
        "The likelihood has no finite maximum.",
        "That is so with psi='free' when every value is on a bound; use psi='nonnegative'. In "
        "float32, values very near the bounds look the same, so try float64 too.",
    ),
    Status.COLLINEAR: (
        "A covariate is collinear with the ones before it.",
        "Drop it; a set of dummies needs one level left out, or intercept=False.",
    ),
    Status.CONSTANT_COLUMN: (
        "A covariate is constant, so it repeats the intercept or is all zero.",
        "Drop it, or pass intercept=False if it is your own intercept.",
    ),
    Status.BAD_INTERVAL: ("An interval is reversed: left > right.", "Swap its ends."),
    Status.ALL_CENSORED: (
        "Every observation is censored, in a way that leaves the likelihood with no maximum.",
        "Add exact values, or intervals with two finite ends.",
    ),
    Status.WRONG_DATA: (
        "The bootstrap was not given the data that were fitted.",
        "Pass the same ones.",
    ),
    Status.TOO_MANY_DRAWS: (
        "The simulation would draw too many values, for a reasonable time or for its dtype.",
        "Ask for fewer resamples, or resample a frequency table by passing data and weights=. A "
        "total weight of billions may need float64.",
    ),
    Status.NOT_WHOLE: (
        "A discrete fit needs whole numbers, and some values are not.",
        "Round them if they are counts, or leave out discrete=True.",
    ),
}


def is_converged(status: Any) -> jax.Array:
    """Return whether each status is `CONVERGED` or `BOUNDARY`."""
    return status <= int(Status.BOUNDARY)


def has_estimates(status: jax.Array) -> jax.Array:
    """Return whether each status comes with estimates: it converged, or is `MAX_STEPS`."""
    return status <= int(Status.MAX_STEPS)


def as_reported(estimate: jax.Array, status: jax.Array) -> jax.Array:
    """Return the estimate as a user gets it, which depends on the status.

    It is NaN if the status has no estimates, and has a gradient only if the fit converged.
    """
    failed = jnp.where(has_estimates(status), jax.lax.stop_gradient(estimate), jnp.nan)
    return jnp.where(is_converged(status), estimate, failed)


def first_status(*checks: tuple[jax.Array | bool, Status]) -> jax.Array:
    """Return, for each element, the status of the first check that holds, or else `CONVERGED`."""
    shape = jnp.shape(functools.reduce(operator.or_, (holds for holds, _ in checks)))
    status = jnp.full(shape, int(Status.CONVERGED), jnp.int32)
    for holds, code in reversed(checks):
        status = jnp.where(holds, int(code), status)
    return status
