"""Confidence intervals."""

import numbers
import statistics
from typing import Literal, NamedTuple

import jax
import jax.export
import jax.numpy as jnp

from jaxtrunc._base.compiling import allows_nan, compiled
from jaxtrunc._base.family import check_option
from jaxtrunc._base.pytree import broadcast, select
from jaxtrunc._fit.result import Fit, in_data_units, standardised
from jaxtrunc._inference.guards import check_fit, no_gradient
from jaxtrunc._inference.profile import Region

Parameter = Literal["alpha", "beta", "psi", "mu", "sigma"]
Method = Literal["profile", "wald"]


class ConfidenceInterval(NamedTuple):
    """The two ends, each with the fit's batch shape."""

    lower: jax.Array
    upper: jax.Array


jax.export.register_namedtuple_serialization(
    ConfidenceInterval, serialized_name="jaxtrunc.ConfidenceInterval"
)


@allows_nan
def confidence_interval(
    fit: Fit, parameter: Parameter, level: float = 0.95, *, method: Method = "profile"
) -> ConfidenceInterval:
    """A confidence interval `(lower, upper)`; NaN for groups that did not converge.

    Args:
        fit: One fit or a batch. Weights count as frequencies.
        parameter: "alpha", "beta", "psi", "mu" or "sigma".
        level: The confidence level, a Python number.
        method: "profile" gives the values whose profile log-likelihood is within half a
            chi-square(1) quantile of the maximum. It may end at psi = 0, where mu and sigma are
            infinite, and is not differentiable. "wald" gives the estimate plus or minus a normal
            quantile times the standard error, cut at zero for sigma and a nonnegative psi; on
            the boundary it is NaN for mu and sigma.

    Examples:
        >>> fit = jt.fit_normal(range(1, 10), upper=10)
        >>> low, high = jt.confidence_interval(fit, "sigma")
        >>> print(f"{low:.2f} {high:.1f}")
        1.78 10.7
    """
    check_fit(fit)
    check_option("parameter", parameter, Parameter)
    check_option("method", method, Method)
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise ValueError(f"level must be a Python number between 0 and 1; got {level!r}.")
    if fit._mode == "zero" and parameter not in ("alpha", "beta"):
        raise ValueError(f"A fit with psi='zero' does not estimate {parameter}. Refit without it.")
    deviate = statistics.NormalDist().inv_cdf((1 + level) / 2)
    if method == "wald":
        return _wald(fit, parameter, deviate)
    ends = _profile(no_gradient(fit), "alpha" if parameter == "beta" else parameter, deviate)
    return ConfidenceInterval(*(ends + 1 if parameter == "beta" else ends))


def _wald(fit: Fit, parameter: Parameter, deviate: float) -> ConfidenceInterval:
    estimate, margin = getattr(fit, parameter), deviate * getattr(fit.stderr, parameter)
    low = estimate - margin
    if parameter == "sigma":
        low = jnp.maximum(low, 0)
    if parameter == "psi":
        problem, _ = standardised(fit, fit.converged)
        low = jnp.where(problem.may_be_convex(fit._mode), low, jnp.maximum(low, 0))
    return ConfidenceInterval(low, estimate + margin)


@compiled("parameter")
def _profile(fit: Fit, parameter: Parameter, deviate: float) -> jax.Array:
    is_usable = fit.converged
    if parameter in ("mu", "sigma"):
        is_usable &= fit._psi_z >= 0
    problem, best = standardised(fit, is_usable)
    region = Region.around(problem, best, deviate**2 / (2 * jnp.where(is_usable, fit.n, 1)))
    summary, is_usable = broadcast((fit.summary, is_usable), region.side.shape)

    def in_y(alpha: jax.Array, psi: jax.Array) -> dict[str, jax.Array]:
        parameters = in_data_units(summary, alpha, psi, is_usable)
        values = (*parameters.natural(), *parameters.standard())
        return dict(zip(("alpha", "psi", "mu", "sigma"), values, strict=True))

    zero = jnp.zeros_like(region.side)
    if fit._mode == "zero":
        return select(is_usable, in_y(region.alpha_ends(zero), zero)["alpha"], zero * jnp.nan)
    psi_ends = region.psi_ends(region.problem.may_be_convex(fit._mode))
    if parameter == "psi":
        ends = in_y(zero, psi_ends)["psi"]
    elif parameter == "sigma":
        ends = in_y(zero, jnp.maximum(psi_ends[::-1], 0))["sigma"]
    elif parameter == "alpha":
        ends = region.extremes(lambda *point: in_y(*point)["alpha"], psi_ends)
    else:  # mu falls as alpha rises
        ends = -region.extremes(lambda *point: -in_y(*point)["mu"], jnp.maximum(psi_ends, 0))[::-1]
    return jnp.where(is_usable, ends, jnp.nan)
