"""Confidence intervals."""

import numbers
import statistics
from typing import Any, Literal, NamedTuple

import jax
import jax.export
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.chunks import in_chunks
from jaxtrunc._base.compiling import compiled
from jaxtrunc._base.family import check_option
from jaxtrunc._base.host import in_buckets
from jaxtrunc._fit.estimate import Request
from jaxtrunc._fit.result import Fit, standardised
from jaxtrunc._fit.standardised import Standardised
from jaxtrunc._inference.guards import check_fit, no_gradient
from jaxtrunc._inference.profile import Region
from jaxtrunc._numerics.quadrature import ROWS_PER_CHUNK

Parameter = Literal["alpha", "beta", "psi", "mu", "sigma"]
Method = Literal["profile", "wald"]


class ConfidenceInterval(NamedTuple):
    """The two ends, each with the fit's batch shape."""

    lower: jax.Array
    upper: jax.Array


jax.export.register_namedtuple_serialization(
    ConfidenceInterval, serialized_name="jaxtrunc.ConfidenceInterval"
)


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
    if Request.of(fit).mode == "zero" and parameter not in ("alpha", "beta"):
        raise ValueError(f"A fit with psi='zero' does not estimate {parameter}. Refit without it.")
    deviate = statistics.NormalDist().inv_cdf((1 + level) / 2)
    deviate = np.asarray(deviate, fit.n.dtype)
    if method == "wald":
        return _wald(fit, deviate, parameter)
    return _profile(no_gradient(fit), deviate, parameter)


@in_buckets
@compiled("parameter")
def _wald(fit: Fit, deviate: Any, parameter: Parameter) -> ConfidenceInterval:
    estimate, margin = getattr(fit, parameter), deviate * getattr(fit.stderr, parameter)
    low = estimate - margin
    if parameter == "sigma":
        low = jnp.maximum(low, 0)
    if parameter == "psi":
        low = jnp.where(standardised(fit).may_be_convex, low, jnp.maximum(low, 0))
    return ConfidenceInterval(low, estimate + margin)


@in_buckets
@compiled("parameter")
def _profile(fit: Fit, deviate: Any, parameter: Parameter) -> ConfidenceInterval:
    def of_chunk(fit: Fit, deviate: jax.Array) -> ConfidenceInterval:
        is_usable = fit.converged
        if parameter in ("mu", "sigma"):
            is_usable &= ~jnp.isnan(fit.sigma)
        in_z = standardised(fit, is_usable)
        ends = _ends(in_z, deviate, "alpha" if parameter == "beta" else parameter)
        return ConfidenceInterval(
            *jnp.where(is_usable[None], ends + float(parameter == "beta"), jnp.nan)
        )

    return in_chunks(of_chunk, ROWS_PER_CHUNK // 2)(fit, deviate)


def _ends(fit: Standardised, deviate: jax.Array, parameter: Parameter) -> jax.Array:
    region = Region.around(fit, deviate**2 / (2 * fit.n))

    def in_y(alpha: jax.Array, psi: jax.Array) -> dict[str, jax.Array]:
        parameters = region.fit.units.parameters(alpha, psi)
        values = (*parameters.natural(), *parameters.standard())
        return dict(zip(("alpha", "psi", "mu", "sigma"), values, strict=True))

    zero = jnp.zeros_like(region.side)
    if fit.mode == "zero":
        return in_y(region.alpha_ends(zero), zero)["alpha"]
    psi_ends = region.psi_ends()
    if parameter == "psi":
        return in_y(zero, psi_ends)["psi"]
    if parameter == "sigma":
        return in_y(zero, jnp.maximum(psi_ends[::-1], 0))["sigma"]
    if parameter == "alpha":
        return region.extremes(lambda *point: in_y(*point)["alpha"], psi_ends)
    # mu falls as alpha rises.
    return -region.extremes(lambda *point: -in_y(*point)["mu"], jnp.maximum(psi_ends, 0))[::-1]
