"""`confidence_interval`: check the arguments, and choose the method."""

import copy
import numbers
import statistics
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import check_option, is_converged, is_traced, plural, warn, with_outside_fields
from jaxtrunc._data import GroupedRows
from jaxtrunc._fit import Fit, Request, RowFit, check_fit, standardised, with_its_rows
from jaxtrunc._intervals.delta_method import wald_of_function
from jaxtrunc._intervals.function_profile import profile_of_function
from jaxtrunc._intervals.model_function import profile_of_model_function
from jaxtrunc._intervals.model_profile import model_ends
from jaxtrunc._intervals.profile import profile_ends
from jaxtrunc._intervals.user_function import Function, check_reads_only_estimates, explain_failure
from jaxtrunc._model import ModelFit
from jaxtrunc._numerics import ROWS_PER_CHUNK
from jaxtrunc._runtime import (
    allows_nan,
    blockwise,
    can_use_numpy,
    compiled,
    cropped,
    fetch,
    in_chunks,
    in_enabled_precision,
    no_gradient,
    numpy_views,
    with_standard_axes,
)

ParameterName = Literal["alpha", "beta", "psi", "mu", "sigma"]
IntervalMethod = Literal["profile", "wald", "adjusted"]
_PROFILE = "A profile interval"


class ConfidenceInterval(NamedTuple):
    """The result of `confidence_interval`: the two ends, which have one shape."""

    lower: jax.Array
    upper: jax.Array

    # These two copy as a `Storable` does, since a named tuple cannot inherit from that class.
    def __copy__(self) -> "ConfidenceInterval":
        return self._replace()

    def __deepcopy__(self, memo: dict[int, Any]) -> "ConfidenceInterval":
        return self._make(copy.deepcopy(tuple(self), memo))


@allows_nan
def confidence_interval(
    fit: Fit | ModelFit,
    parameter: str | Function,
    level: float = 0.95,
    method: IntervalMethod = "profile",
) -> ConfidenceInterval:
    """Return a confidence interval for a parameter of a fit, or for a function of the fit.

    There are three methods:

    - "profile" gives the values whose profile log-likelihood is within half a chi-square(1)
      quantile of the maximum. It may end at psi = 0, where mu and sigma are infinite, and it is not
      differentiable.
    - "adjusted" corrects the profile interval for small samples. It is for a `Fit` of exact
      values, and for a named parameter of such a `ModelFit` with a shared sigma.
    - "wald" gives the estimate plus or minus a normal quantile times the standard error, cut at
      zero for sigma and a nonnegative psi. On the boundary it is NaN for mu and sigma. Only this
      method takes robust errors.

    Args:
        fit: One `Fit`, a batch of them, or a `ModelFit`. Weights count as frequencies.
        parameter: A name, or a smooth function of a fit, such as `lambda fit: fit.dist.ppf(0.99)`,
            which is applied to each group alone, and so cannot compare groups. It may return an
            array, each of whose elements gets its own interval. A `Fit` has the
            names "alpha", "beta", "psi", "mu" and "sigma". A `ModelFit` has its `names`, "scale:"
            followed by one of its `scale_names`, "sigma" and "psi". With `psi="zero"` its `names`
            stand for the entries of alpha, and a lognormal also has "beta". A covariate called
            "sigma", "intercept" or the like takes that name for itself.
        level: The confidence level, a Python number between 0 and 1.
        method: "profile", "adjusted" or "wald".

    Returns:
        The named tuple `(lower, upper)`. Each end has the fit's batch shape, followed by that of a
        function's value. It is NaN for a group that did not converge, and with a warning if it
        is not found.

    Examples:
        >>> fit = jt.fit_normal(range(1, 10), upper=10)
        >>> low, high = jt.confidence_interval(fit, "sigma")
        >>> print(f"{low:.2f} {high:.1f}")
        1.78 10.7
    """
    if not isinstance(fit, ModelFit):
        check_fit(fit)
    fit = in_enabled_precision(fit)
    check_option("method", method, IntervalMethod)
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise ValueError(f"level must be a Python number between 0 and 1; got {level!r}.")
    if (1 + level) / 2 == 1:
        raise ValueError(f"level={level!r} is within a rounding of 1. Use at most 1 - 1e-15.")
    critical_value = np.asarray(statistics.NormalDist().inv_cdf((1 + level) / 2), fit.n.dtype)
    if method == "adjusted" and isinstance(fit, RowFit):
        fit._check_exact("method='adjusted'", "Use method='profile'.")
    if callable(parameter):
        return _checked_of_function(parameter, fit, critical_value, method)
    if isinstance(fit, ModelFit):
        return ConfidenceInterval(*model_ends(fit, parameter, critical_value, method))
    check_option("parameter", parameter, ParameterName)
    if Request.of(fit).psi_mode == "zero" and parameter not in ("alpha", "beta"):
        raise ValueError(f"A fit with psi='zero' does not estimate {parameter}. Refit without it.")
    if method == "wald":
        return _wald(fit, critical_value, parameter)
    options = critical_value, parameter, method == "adjusted"
    if not isinstance(fit, RowFit):
        return _profile(no_gradient(fit), *options)
    return with_its_rows(lambda *block: _profile_of_rows(*block, *options), fit, _PROFILE)


def _checked_of_function(
    function: Function, fit: Fit | ModelFit, critical_value: Any, method: str
) -> ConfidenceInterval:
    """Do `_of_function`, and name the cause if it fails or gives an interval that is none."""
    if isinstance(fit, ModelFit) and method == "adjusted":
        raise ValueError(
            "For a ModelFit, method='adjusted' takes a name. For a function use method='profile', "
            "or centre the covariates where you predict, and ask for the intercept."
        )
    if isinstance(fit, ModelFit) and method == "profile":
        check_reads_only_estimates(function, fit)
    try:
        interval = _of_function(function, fit, critical_value, method)
    except (IndexError, TypeError, ValueError) as error:
        explain_failure(function, fit, error)
        raise
    if is_traced(interval, fit):
        return interval
    has_width, num_lost, num_zero = map(fetch, _tally(*numpy_views((interval, fit.status))))
    if not has_width:
        check_reads_only_estimates(function, fit)
    if num_lost and method != "wald" and isinstance(fit, Fit):  # A model's profile has warned.
        warn(
            f"The interval is NaN at {plural(int(num_lost), 'end')} that could not be found. The "
            "function must be defined and smooth wherever the likelihood is high."
        )
    if num_zero and method == "adjusted":
        warn(
            f"The function is 0 wherever the likelihood is high, in {plural(int(num_zero), 'case')}"
            ", so r* cannot be taken there. If it underflows, use a logarithm such as logsf."
        )
    return interval


def _tally(interval: ConfidenceInterval, status: Any) -> tuple[Any, Any, Any]:
    """Return whether any interval has a width, and the numbers of lost ends and of (0, 0)."""
    (low, high), converged = interval, is_converged(status)
    converged = converged.reshape(status.shape + (1,) * (low.ndim - status.ndim))
    num_lost = sum((converged & (end != end)).sum() for end in interval)
    return (low < high).any(), num_lost, ((low == 0) & (high == 0)).sum()


def _of_function(
    function: Function, fit: Any, critical_value: Any, method: str
) -> ConfidenceInterval:
    """Return the interval of a function. It sees one group at a time, so padding is harmless."""
    if isinstance(fit, ModelFit) and method != "wald":
        return ConfidenceInterval(*profile_of_model_function(function, fit, critical_value))
    is_adjusted = method == "adjusted"
    if isinstance(fit, RowFit) and method != "wald":

        def of_block(fit: Fit, rows: GroupedRows) -> ConfidenceInterval:
            return ConfidenceInterval(
                *profile_of_function(function, fit, critical_value, is_adjusted, rows)
            )

        return with_its_rows(of_block, fit, _PROFILE)
    shape, is_padded = fit.shape, fit.shape and can_use_numpy(fit)
    if is_padded:
        fit = with_outside_fields(with_standard_axes(fit, slice(len(shape))), fit)
    if method == "wald":
        ends = wald_of_function(function, fit, float(critical_value))
    else:
        assert isinstance(fit, Fit)
        ends = profile_of_function(function, no_gradient(fit), critical_value, is_adjusted)
    return ConfidenceInterval(*(cropped(ends, shape) if is_padded else ends))


@blockwise("parameter")
def _wald(fit: Fit, critical_value: Any, parameter: str) -> ConfidenceInterval:
    estimate, margin = getattr(fit, parameter), critical_value * getattr(fit.stderr, parameter)
    low = estimate - margin
    if parameter == "sigma":
        low = jnp.maximum(low, 0)
    if parameter == "psi":
        low = jnp.where(standardised(fit).may_be_convex, low, jnp.maximum(low, 0))
    return ConfidenceInterval(low, estimate + margin)


@blockwise("parameter", "is_adjusted")
def _profile(
    fit: Fit, critical_value: Any, parameter: str, is_adjusted: bool
) -> ConfidenceInterval:
    def of_chunk(fit: Fit, critical_value: jax.Array) -> ConfidenceInterval:
        return _profile_of(fit, None, critical_value, parameter, is_adjusted)

    # Each group is searched for two ends at once, so a chunk has half the usual number.
    return in_chunks(of_chunk, ROWS_PER_CHUNK // 2)(fit, critical_value)


def _profile_of(
    fit: Fit, rows: GroupedRows | None, critical_value: jax.Array, parameter: str, is_adjusted: bool
) -> ConfidenceInterval:
    is_usable = fit.converged
    if parameter in ("mu", "sigma"):
        is_usable &= ~jnp.isnan(fit.sigma)
    # beta is alpha + 1, and so is each end of its interval.
    name: Any = "alpha" if parameter == "beta" else parameter
    critical_value = jax.lax.broadcast_to_rank(critical_value, len(fit.shape))
    ends = profile_ends(standardised(fit, is_usable, rows), critical_value, name, is_adjusted)
    ends = jnp.where(is_usable[None], ends + float(parameter == "beta"), jnp.nan)
    return ConfidenceInterval(*ends)


_profile_of_rows = compiled("parameter", "is_adjusted")(_profile_of)
