"""Intervals for the named parameters of a model: Wald's, the profile's, and r*."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from jaxtrunc._base import is_converged, is_traced, warn
from jaxtrunc._fit import all_converged
from jaxtrunc._intervals.end_search import Axis, EndFinder, EndSearch, both_sides, signed_root
from jaxtrunc._intervals.profile import size_of_correction, step_for_correction
from jaxtrunc._model import ModelFit, ModelInputs, inputs_of, is_same_height, solved
from jaxtrunc._numerics import inverse_cholesky, product, quadratic_form, solve_factored
from jaxtrunc._regression import PSI, HeldMaximum, Peak, Profile, QuantityKind, Regression, Solution
from jaxtrunc._runtime import (
    fetch,
    in_stages,
    repeat_stages,
    stage,
    stages_for_each,
    without_compiling,
)

# ---- The search for both ends --------------------------------------------------------------------


class OneEnd(NamedTuple):
    """The state of the search for one end."""

    finder: EndFinder
    search: EndSearch  # whose `start` is the last restricted maximum inside the interval
    latest: HeldMaximum
    rise: jax.Array  # the most by which any trial's log-likelihood was above the fit's
    goes_on: jax.Array

    @classmethod
    def begin(cls, finder: EndFinder, search: EndSearch) -> "OneEnd":
        zero = jnp.zeros_like(finder.target)
        latest = HeldMaximum(search.start, zero, zero, jnp.asarray(True))
        return cls(finder, search, latest, zero, search.bracket.goes_on())


def searched(profile: Profile, end: OneEnd) -> OneEnd:
    """Return the state in which the search for an end stops. This runs in stages."""

    def try_position(end: OneEnd) -> OneEnd:
        position = end.search.bracket.trial
        found = profile.at(position, near=end.search.start)
        correction = _correction_at(profile, position, found) if end.finder.is_adjusted else None
        return _advance(end, found, correction)

    return repeat_stages(lambda end: end.goes_on, try_position, end)


@in_stages("kind", "is_adjusted")
def _profile_ends(
    regression: Regression,
    solution: Solution,
    status: jax.Array,
    critical_value: jax.Array,
    index: jax.Array,
    kind: QuantityKind,
    is_adjusted: bool,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the lower and the upper end of a model's profile interval, and the highest `rise`.

    `critical_value` is the standard normal quantile of the level, such as 1.96, and `is_adjusted`
    puts r* in the place of r. The other arguments are those of `Profile.of`.
    """
    profile = Profile.of(regression, solution, status, kind, index)

    def find_end(side: np.int32, found: Any) -> Any:
        end = _begin_end(profile.peak, critical_value, side, is_adjusted)
        return _with_end(found, side, searched(profile, end))

    found = np.zeros(2, profile.peak.n.dtype), np.zeros((), profile.peak.n.dtype)
    positions, rise = stages_for_each([np.int32(0), np.int32(1)], find_end, found)
    return *_ends(profile.peak, positions, kind), rise


def _axis(peak: Peak) -> Axis:
    low, high = (jnp.full_like(peak.position, limit) for limit in peak.held.limits)
    return Axis(peak.position, peak.error, low, high)


@stage("is_adjusted", reads_rows=False)
def _begin_end(peak: Peak, critical_value: jax.Array, side: jax.Array, is_adjusted: bool) -> OneEnd:
    """Begin the search for the lower end if `side` is 0, and for the upper if it is 1."""
    finder = EndFinder.of(
        _axis(peak), both_sides(critical_value)[side] * critical_value, is_adjusted
    )
    return OneEnd.begin(finder, finder.begin(peak.parameters, peak.is_usable))


@stage(reads_rows=False)
def _advance(end: OneEnd, found: HeldMaximum, correction: jax.Array | None) -> OneEnd:
    root = signed_root(found.fall, found.rate, end.search.bracket.trial, end.finder.axis)
    value = root.value if correction is None else root.value + correction
    root = root._replace(value=value, is_verified=found.is_verified)
    search = end.finder.advance(end.search, root, found.parameters)
    return OneEnd(
        end.finder, search, found, jnp.fmax(end.rise, -found.fall), search.bracket.goes_on()
    )


@stage(reads_rows=False)
def _with_end(found: tuple[jax.Array, jax.Array], side: jax.Array, end: OneEnd) -> Any:
    positions, rise = found
    return positions.at[side].set(end.search.bracket.root()), jnp.maximum(rise, end.rise)


@stage("kind", reads_rows=False)
def _ends(peak: Peak, positions: jax.Array, kind: QuantityKind) -> tuple[jax.Array, jax.Array]:
    """Return the lower and the upper end in the quantity's own units, from their positions."""
    ends = jnp.where(peak.is_usable, peak.held.value(positions), jnp.nan)
    if kind in ("sigma", "log_sigma"):  # which fall as psi rises
        ends = jax.lax.rsqrt(2 * ends[::-1])
    low, high = jnp.log(ends) if kind == "log_sigma" else ends
    return low, high


# ---- r*, for exact values with a shared sigma ----------------------------------------------------
# `profile.py` has the idea. That model is an exponential family in its parameters, and each
# hypothesis is a plane in them. u is the distance of the maximum from the plane, times the root of
# the information's determinant at the maximum over its determinant within the plane at the plane's
# own maximum.


def check_adjustable(inputs: ModelInputs) -> None:
    """Raise unless the model is an exponential family, whose information the formula needs."""
    remedy = "Leave out method='adjusted', or use bootstrap."
    if inputs.rows.right is not None:
        raise ValueError(
            "method='adjusted' needs exact values, since a model of Intervals is no exponential "
            f"family. {remedy}"
        )
    if inputs.rows.scale_covariates is not None:
        raise ValueError(
            "method='adjusted' needs a shared sigma, since with scale covariates the model is no "
            f"exponential family in its own parameters. {remedy}"
        )


def _correction(profile: Profile, point: jax.Array, root: jax.Array) -> jax.Array:
    """Return r* - r, given the maximum within a plane, of shape (k,), and the `root` r there."""
    peak = profile.peak
    normal = jax.grad(peak.held.position)(point)  # at right angles to the plane
    information, step = peak.likelihood.information, point - peak.parameters
    at_best = inverse_cholesky(information)
    ascent = solve_factored(at_best, normal)
    curvature, variance = quadratic_form(information, step), product(normal, ascent)
    step, sign, is_too_near = step_for_correction(
        step, root, curvature, ascent, ascent[PSI], variance
    )

    halfway, at_end = jax.lax.map(
        lambda share: profile.information_at(peak.parameters + share * step),
        np.array([0.5, 1], step.dtype),
    )
    # Within the plane the determinant is det(j) * normal' inv(j) normal, for a unit normal.
    at_end = inverse_cholesky(at_end)
    root_of_ratio = (jnp.diag(at_end) / jnp.diag(at_best)).prod()
    u = jnp.abs(product(normal, step)) * root_of_ratio / jnp.linalg.norm(product(at_end, normal))
    curvatures = quadratic_form(information, step), quadratic_form(halfway, step)
    size = size_of_correction(u, root, peak.n, *curvatures, is_too_near)
    # On the boundary the maximum is not a stationary point, so r is left as it is.
    return jnp.where((peak.parameters[PSI] > 0) | peak.is_zero, sign * size, 0)


@stage()
def _correction_at(profile: Profile, position: jax.Array, found: HeldMaximum) -> jax.Array:
    root = signed_root(found.fall, found.rate, position, _axis(profile.peak))
    return _correction(profile, found.parameters, root.value)


@in_stages()
def adjusted_p_value(regression: Regression, solution: Solution, statistic: jax.Array) -> jax.Array:
    """Return the p-value of psi = 0 against psi > 0 from r*.

    `solution` is the regression's over psi >= 0, and `statistic` is the likelihood ratio's, r**2.
    """
    profile = Profile.of(regression, solution, solution.maximum.status, "psi")
    return _p_value(profile, *profile.exponential(), statistic)


@stage()
def _p_value(
    profile: Profile, null: jax.Array, status: jax.Array, statistic: jax.Array
) -> jax.Array:
    root = -jnp.sqrt(statistic)
    p_value = ndtr(root + _correction(profile, null, root))
    p_value = jnp.where(profile.peak.parameters[PSI] == 0, 1, p_value)
    return jnp.where(is_converged(status) & ~jnp.isnan(statistic), p_value, jnp.nan)


# ---- From a parameter's name to its interval -----------------------------------------------------

# The kind of profile for each field of a `ModelFit` but `scale_coef`, which has two.
_KINDS: dict[str, QuantityKind] = {
    "coef": "coef",
    "alpha": "alpha",
    "beta": "alpha",
    "psi": "psi",
    "sigma": "sigma",
}


def model_ends(fit: ModelFit, name: Any, critical_value: np.ndarray, method: str) -> Any:
    """Return the lower and the upper end of the interval of a model's named parameter."""
    field, index = _find(fit, name)
    if method == "wald":
        return _wald_ends(fit, field, index, critical_value)
    inputs = profile_inputs(fit, method)
    if method == "adjusted":
        check_adjustable(inputs)
    kind, place = _kind_and_place(field, index)
    if kind == "alpha" and len(fit.scale_names) > 1:
        raise ValueError("With psi='zero' and scale covariates, pass method='wald' for a rate.")
    regression, solution = solved(inputs, fit)
    low, high, rise = _profile_ends(
        regression, solution, fit.status, critical_value, place, kind, method == "adjusted"
    )
    warn_of_profile(fit, repr(name), low, high, rise)
    return (low + 1, high + 1) if field == "beta" else (low, high)


def profile_inputs(fit: ModelFit, method: str) -> ModelInputs:
    """Return the rows and options of a fit for a method that follows the likelihood, or raise."""
    if fit.covariance_type != "observed":
        raise ValueError(f"method={method!r} cannot use robust errors. Pass method='wald'.")
    return inputs_of(fit, f"Unlike method='wald', method={method!r}")


def warn_of_profile(fit: ModelFit, name: str, low: Any, high: Any, rise: Any) -> None:
    """Warn of a concrete profile that rose above a converged fit, or whose end was not found."""
    if is_traced(low, rise, fit) or not all_converged(fit.status):
        return
    remedy = "The data say little about this model, so use fewer covariates or more rows."
    rise = fetch(rise).max(initial=0)
    if not is_same_height(fit, rise):
        warn(
            f"The profile of {name} found a log-likelihood {rise:.3g} above the fit's, so the "
            f"fit is only a local maximum and the interval is unreliable. {remedy}"
        )
    elif np.isnan(fetch(low)).any() or np.isnan(fetch(high)).any():
        warn(
            f"An end of the interval is NaN, since no maximum was found with {name} held near "
            f"it. {remedy}"
        )


def _wald_ends(fit: ModelFit, field: str, index: int | None, critical_value: np.ndarray) -> Any:
    def ends(value: Any, error: Any) -> Any:
        if index is not None:
            value, error = value[..., index], error[..., index]
        low, high = value - critical_value * error, value + critical_value * error
        # The fields that have no index are sigma and psi, which cannot be negative.
        return low.clip(0) if index is None else low, high

    return without_compiling(ends, getattr(fit, field), getattr(fit.stderr, field))


def _kind_and_place(field: str, index: int | None) -> tuple[QuantityKind, np.int32]:
    """Return the kind of this parameter's profile, and its place among those of that kind."""
    if field != "scale_coef":
        return _KINDS[field], np.int32(index or 0)
    return ("slope", np.int32(index - 1)) if index else ("log_sigma", np.int32(0))


def _find(fit: ModelFit, name: Any) -> tuple[str, int | None]:
    """Return the field that holds this parameter, and its index there, or None for a scalar."""
    is_zero = fit._mode == "zero"
    known: dict[str, tuple[str, int | None]] = {}
    if not is_zero:
        known |= {"sigma": ("sigma", None), "psi": ("psi", None)}
    elif fit.family == "lognormal" and fit._has_intercept:
        known["beta"] = "beta", 0
    known |= {
        f"scale:{x}": ("scale_coef", i) for i, x in enumerate(fit.scale_names) if i or not is_zero
    }
    known |= {x: ("alpha" if is_zero else "coef", i) for i, x in enumerate(fit.names)}
    if not isinstance(name, str) or name not in known:
        raise ValueError(f"parameter must be a function, or one of {list(known)}; got {name!r}.")
    return known[name]
