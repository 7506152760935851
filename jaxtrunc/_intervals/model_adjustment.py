"""r* for a regression of exact values with a shared sigma; `profile.py` has the idea.

That model is an exponential family in its parameters, and each hypothesis is a plane in them. u is
the distance of the maximum from the plane, times the root of the information's determinant at the
maximum over its determinant within the plane at the plane's own maximum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from jaxtrunc._base import is_converged
from jaxtrunc._intervals.profile import size_of_correction, step_for_correction
from jaxtrunc._model.context import Source
from jaxtrunc._numerics import inverse_cholesky, product, quadratic_form, solve_factored
from jaxtrunc._regression.likelihood import (
    PSI,
    Likelihood,
    Objective,
    evaluate,
    likelihood_at,
    without_held_psi,
)
from jaxtrunc._regression.optimiser import Maximum
from jaxtrunc._regression.regression import Options, Regression
from jaxtrunc._regression.search import SearchPlan, find_maximum
from jaxtrunc._regression.whitening import Whitening, whiten
from jaxtrunc._runtime import in_stages, stage


class Unrestricted(NamedTuple):
    """The unrestricted maximum.

    Attributes:
        parameters: Where it is, of shape (k,).
        likelihood: The likelihood there, with its information.
        n: The total weight.
        is_zero: Whether psi is held at zero, and so is no parameter.
    """

    parameters: jax.Array
    likelihood: Likelihood
    n: jax.Array
    is_zero: jax.Array

    @classmethod
    def at(
        cls, parameters: jax.Array, objective: Objective, n: jax.Array, options: Options
    ) -> "Unrestricted":
        """Evaluate the likelihood at the maximum that was found with these options."""
        return cls(parameters, likelihood_at(objective, parameters), n, options.is_zero)


def check_adjustable(source: Source) -> None:
    """Raise unless the model is an exponential family, whose information the formula needs."""
    remedy = "Leave out method='adjusted', or use bootstrap."
    if source.rows.right is not None:
        raise ValueError(
            "method='adjusted' needs exact values, since a model of Intervals is no exponential "
            f"family. {remedy}"
        )
    if source.rows.scale_covariates is not None:
        raise ValueError(
            "method='adjusted' needs a shared sigma, since with scale covariates the model is no "
            f"exponential family in its own parameters. {remedy}"
        )


def model_correction(
    objective: Objective,
    unrestricted: Unrestricted,
    point: jax.Array,
    normal: jax.Array,
    root: jax.Array,
) -> jax.Array:
    """Return r* - r for a model.

    Args:
        objective: The whitened rows.
        unrestricted: Their maximum.
        point: The maximum within the plane on which the quantity is held, of shape (k,).
        normal: The quantity's gradient, which is at right angles to that plane, of shape (k,).
        root: r at that point.
    """
    information, step = unrestricted.likelihood.information, point - unrestricted.parameters
    at_best = _inverse_factor(information, unrestricted.is_zero)
    ascent = solve_factored(at_best, normal)
    curvature, variance = quadratic_form(information, step), product(normal, ascent)
    step, sign, is_too_near = step_for_correction(
        step, root, curvature, ascent, ascent[PSI], variance
    )

    halfway, at_end = jax.lax.map(
        lambda share: evaluate(objective, unrestricted.parameters + share * step, True).information,
        np.array([0.5, 1], step.dtype),
    )
    # Within the plane the determinant is det(j) * normal' inv(j) normal, for a unit normal.
    at_end = _inverse_factor(at_end, unrestricted.is_zero)
    root_of_ratio = (jnp.diag(at_end) / jnp.diag(at_best)).prod()
    u = jnp.abs(product(normal, step)) * root_of_ratio / jnp.linalg.norm(product(at_end, normal))
    curvatures = quadratic_form(information, step), quadratic_form(halfway, step)
    size = size_of_correction(u, root, unrestricted.n, *curvatures, is_too_near)
    # On the boundary the maximum is not a stationary point, so r is left as it is.
    return jnp.where((unrestricted.parameters[PSI] > 0) | unrestricted.is_zero, sign * size, 0)


def _inverse_factor(information: jax.Array, is_zero: jax.Array) -> jax.Array:
    """Return `inverse_cholesky` of the information on the parameters that are estimated."""
    return inverse_cholesky(without_held_psi(information, is_zero))


@in_stages()
def adjusted_p_value(
    regression: Regression, whitening: Whitening, maximum: Maximum, statistic: jax.Array
) -> jax.Array:
    """Return the p-value of psi = 0 against psi > 0 from r*.

    `maximum` is the regression's over psi >= 0, and `statistic` is the likelihood ratio's, r**2.
    """
    whitened = whiten(regression, whitening, maximum.status)
    objective, options_at_zero = whitened.objective, regression.with_psi_zero(True).options
    null = find_maximum(objective, options_at_zero, SearchPlan(is_zero=True))
    unrestricted = Unrestricted.at(
        maximum.parameters, objective, whitened.informative_n, regression.options
    )
    return _p_value(objective, unrestricted, null, statistic)


@stage()
def _p_value(
    objective: Objective, unrestricted: Unrestricted, null: Maximum, statistic: jax.Array
) -> jax.Array:
    root, normal = -jnp.sqrt(statistic), jnp.zeros_like(unrestricted.parameters).at[PSI].set(1)
    p_value = ndtr(root + model_correction(objective, unrestricted, null.parameters, normal, root))
    p_value = jnp.where(unrestricted.parameters[PSI] == 0, 1, p_value)
    return jnp.where(is_converged(null.status) & ~jnp.isnan(statistic), p_value, jnp.nan)
