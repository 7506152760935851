"""Barndorff-Nielsen's r* = r + log(u / r) / r, which is nearly normal even in small samples.

r is the signed root of the likelihood ratio for a parameter that is constant along a line. u is the
distance of the maximum from that line, times the root of the information's determinant at the
maximum over the information along the line at the line's own maximum (docs/method.md).

Both are sqrt(n) times their value for one observation, and this file works with those values.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxtrunc._base.pytree import broadcast, select
from jaxtrunc._fit.standardised import Standardised
from jaxtrunc._intervals.lines import dot, moved, natural_gradient
from jaxtrunc._solver.likelihood import Parameters, Point, gain

Step = TypeVar("Step", Parameters, jax.Array)

# At r = 0 the correction is 0 / 0. It is smooth, so it is taken no nearer than this.
_LEAST_ROOT = {"float64": 1e-7, "float32": 2e-3}
# Below this root, the rounding of the log-likelihood would swamp the small difference of u and r.
_SMALL_ROOT = {"float64": 3e-3, "float32": 0.1}
# Simpson's rule serves while the information changes by less than this share along the step.
_LARGEST_CHANGE = 0.15


def fit_correction(
    fit: Standardised, best: Point, point: Point, gradient: Parameters, root: jax.Array
) -> jax.Array:
    """Return r* - r for a `Fit`.

    Args:
        fit: The fit, in z.
        best: Its maximum.
        point: The maximum along the line on which the parameter is held.
        gradient: The parameter's gradient, which is at right angles to that line.
        root: r at that point.
    """
    step = Parameters(point.alpha - best.alpha, point.psi - best.psi)
    ascent = natural_gradient(fit, best, gradient)
    curvature, variance = best.information.curvature_along(*step), dot(gradient, ascent)
    step, sign, is_too_near = step_for_correction(
        step, root, curvature, ascent, ascent.psi, variance
    )

    middle, end = _halfway_and_end(fit, best, step)
    at_best, at_middle = (
        best.information.curvature_along(*step),
        middle.information.curvature_along(*step),
    )
    information = best.information
    if fit.psi_mode == "zero":
        u = jnp.sqrt(at_best)
    else:
        # u = distance * sqrt(det j / j_line). The length of `gradient` cancels between the two.
        along_line = end.information.curvature_along(gradient.psi, -gradient.alpha)
        determinant = information.variance * information.partial_variance
        u = jnp.abs(dot(gradient, step)) * jnp.sqrt(determinant / along_line)
    return sign * size_of_correction(u, root, fit.n, at_best, at_middle, is_too_near)


def step_for_correction(
    step: Step,
    root: jax.Array,
    curvature: jax.Array,
    ascent: Step,
    psi_of_ascent: jax.Array,
    variance: jax.Array,
) -> tuple[Step, jax.Array, jax.Array]:
    """Return the step at which to take the correction, the sign of its r, and whether it is new.

    It is the given step, unless that is so short that the correction would be 0 / 0. Then it is
    the step along `ascent` whose root is `_LEAST_ROOT`, on the side that stays within the family.

    Args:
        step: From the maximum to the constrained maximum, as `Parameters` or as a vector.
        root: r at its end.
        curvature: One observation's information along it, at the maximum.
        ascent: The inverse information times the held quantity's gradient.
        psi_of_ascent: The entry of `ascent` for psi.
        variance: The product of that gradient and `ascent`, which is also the curvature along it.
    """
    least_root = _LEAST_ROOT[root.dtype.name]
    is_too_near = ~(curvature > least_root**2)
    to_larger_psi = jnp.where(psi_of_ascent < 0, -1.0, 1.0)
    length = to_larger_psi * least_root * jax.lax.rsqrt(variance)
    least_step = jax.tree.map(lambda part: length * part, ascent)
    step, sign = select(is_too_near, (least_step, to_larger_psi), (step, jnp.sign(root)))
    return step, sign, is_too_near


def size_of_correction(
    u: jax.Array,
    root: jax.Array,
    n: jax.Array,
    at_best: jax.Array,
    at_middle: jax.Array,
    is_too_near: jax.Array,
) -> jax.Array:
    """Return log(u / r) / r for n observations, with u and r positive, or 0 if undefined.

    Args:
        u: Its value for one observation.
        root: r for all n, from the fall of the log-likelihood along a step from the maximum.
        n: The number of observations.
        at_best: One observation's information along that step, at the maximum.
        at_middle: That information halfway along the step.
        is_too_near: Whether the step was lengthened, so that `root` no longer belongs to it.
    """
    # r**2 is twice the integral of (1 - t) times the information at the fraction t of the step, and
    # this is Simpson's rule for it.
    by_simpson = jnp.sqrt((at_best + 2 * at_middle) / 3)
    is_smooth = jnp.abs(at_middle - at_best) < _LARGEST_CHANGE * at_best
    is_small = is_too_near | (is_smooth & (by_simpson < _SMALL_ROOT[root.dtype.name]))
    r = jnp.where(is_small, by_simpson, jnp.abs(root) * jax.lax.rsqrt(n))
    size = jnp.log(u / r) / r * jax.lax.rsqrt(n)
    return jnp.where(jnp.isfinite(size), size, 0)


def _halfway_and_end(fit: Standardised, best: Point, step: Parameters) -> tuple[Point, Point]:
    """Return the points halfway along the step and at its end.

    They share one evaluation, which compiles sooner than two.
    """
    fit, origin, step = broadcast((fit, best.parameters, step), (2, *step.alpha.shape))
    half = jnp.full_like(best.alpha, 0.5)
    both = fit.at(*moved(origin, step, jnp.stack([half, 2 * half])))
    return jax.tree.map(lambda x: x[0], both), jax.tree.map(lambda x: x[1], both)


def adjusted_root_at_zero(fit: Standardised) -> jax.Array:
    """Return r* for the hypothesis psi = 0. It is negative if the data favour a larger psi."""
    best, zero = fit.at_estimates(), jnp.zeros_like(fit.psi)
    null = fit.at(fit.alpha_at_zero_psi(), zero)
    root = -jnp.sign(fit.psi) * jnp.sqrt(2 * fit.n * jnp.maximum(-gain(best, null), 0))
    return root + fit_correction(fit, best, null, Parameters(zero, zero + 1), root)
