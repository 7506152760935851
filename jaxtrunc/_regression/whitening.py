"""Coordinates in which the model is well conditioned, whatever the units of the data.

The design becomes orthonormal, and y becomes z, its least-squares residual over the residuals'
spread. The family is the same in z. The frame is a free choice, so it carries no gradient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base.family import Family, to_x, to_y, y_from
from jaxtrunc._base.pytree import select
from jaxtrunc._base.status import Status, first_status, is_converged
from jaxtrunc._numerics.mass import Form
from jaxtrunc._regression.least_squares import Columns, least_squares
from jaxtrunc._regression.likelihood import Regression, imputed
from jaxtrunc._regression.observations import Observations
from jaxtrunc._regression.products import product
from jaxtrunc._solver.input_status import is_usable_scale
from jaxtrunc._solver.problem import in_std_units

# Residuals smaller than this many roundings of the data are not there.
LEAST_SPREAD = 4
# With psi at zero, residuals below this share of the exponential's width are too fine a scale.
_LEAST_SHARE_OF_WIDTH = 0.01
# A row of weight zero this far from the others, in z or the whitened design, is padding.
_PADDING_DISTANCE = 1e4


class Frame(NamedTuple):
    """For a row d of the rescaled design, z = (y - y of `reference` - d @ trend) / scale.

    d @ basis is whitened. Centring first means that a large offset costs no digits.
    """

    reference: jax.Array
    columns: Columns
    trend: jax.Array
    scale: jax.Array
    basis: jax.Array
    # The same for the scale covariates, if there are any, without their intercept.
    scale_columns: Columns | None = None
    scale_basis: jax.Array | None = None

    def raised(self, shift: jax.Array, family: Family) -> "Frame":
        """Add to the intercept, as far as possible by moving the reference."""
        shift += self.trend[0]
        if family == "normal":
            reference = self.reference + shift
        else:
            reference = self.reference * to_x(shift / 2, family) * to_x(shift / 2, family)
        remainder = shift - y_from(self.reference, reference, family)
        return self._replace(reference=reference, trend=self.trend.at[0].set(remainder))

    def uncentred(self, family: Family) -> tuple[jax.Array, jax.Array]:
        """The trend and basis of the design as given. Without an intercept they are the same."""
        trend, basis = self.columns.restore(self.trend), self.columns.restore(self.basis)
        return trend.at[0].add(to_y(self.reference, family)), basis

    def scale_centre_and_basis(self) -> tuple[jax.Array, jax.Array]:
        """Of the scale covariates as given; empty if there are none."""
        if self.scale_columns is None or self.scale_basis is None:
            return jnp.zeros(0, self.scale.dtype), jnp.zeros((0, 0), self.scale.dtype)
        centre, inverse_unit = self.scale_columns
        return centre, inverse_unit[:, None] * self.scale_basis

    def roundings(self, observations: Observations, family: Family) -> jax.Array:
        """The scale, in roundings of a typical value."""
        trend = product(
            self.trend, self.columns.rescale(observations.design, observations.is_sound)
        )
        size = jnp.where(observations.weights > 0, jnp.abs(trend), 0).max(initial=0)
        size += 1 if family == "lognormal" else jnp.abs(self.reference)
        return self.scale / (size * jnp.finfo(size.dtype).eps)


def first_frame(
    observations: Observations, family: Family, intercept: bool, is_psi_zero: bool
) -> tuple[Frame, jax.Array, jax.Array]:
    """Least squares on a typical value of each row; a status, and the column that it blames."""
    fixed = jax.lax.stop_gradient(observations)
    share, typical = fixed.informative_share, _typical_values(fixed, family)
    reference = jnp.asarray(float(family == "lognormal"), share.dtype)
    if family == "lognormal" and intercept:
        reference = jnp.where(share.any(), _heaviest(typical, share), 1)
    y = y_from(reference, typical, family)
    # A line through every interval does not rule out a maximum, as one through exact values does.
    has_exact = (fixed.is_exact & (share > 0)).any()
    fit = least_squares(fixed.design, y, share, fixed.is_sound, intercept, family == "lognormal")
    spread, rounding = fit.spread, LEAST_SPREAD * jnp.finfo(y.dtype).eps * fit.magnitude
    if is_psi_zero:
        # No spread is estimated, so a response that is fitted exactly can have a maximum. Each
        # row's exponential is about as wide as its nearer bound is far, which sets the scale.
        below, above = (y_from(reference, x, family) - y for x in (fixed.lower, fixed.upper))
        distance = (share * jnp.where(share > 0, jnp.minimum(-below, above), 0)).sum()
        is_negligible = (spread <= rounding) | (spread < _LEAST_SHARE_OF_WIDTH * distance)
        spread = jnp.where(is_negligible, distance, spread)
    has_spread = spread > rounding
    scale = jnp.where(has_spread, spread, jnp.maximum(fit.magnitude, 1))
    own = first_status(
        (~has_spread & has_exact, Status.CONSTANT), (~is_usable_scale(scale), Status.BAD_SCALE)
    )
    status, suspect = jnp.where(is_converged(fit.status), own, fit.status), fit.suspect
    harmless = 0.0, 0.0, 1.0, jnp.eye(fit.trend.size, dtype=y.dtype)
    level, trend, scale, basis = select(
        is_converged(status), (fit.level, fit.trend, scale, fit.basis), harmless
    )
    frame = Frame(reference, fit.columns, trend, scale, basis)
    return frame.raised(level, family) if intercept else frame, status, suspect


def with_scale_covariates(
    frame: Frame, observations: Observations
) -> tuple[Frame, jax.Array, jax.Array]:
    """The frame with their part; a status, and the column that it blames."""
    fixed = jax.lax.stop_gradient(observations)
    assert fixed.scale_design is not None
    share = fixed.informative_share
    alternating = (jnp.arange(share.size) % 3).astype(share.dtype)  # any y will do
    fit = least_squares(fixed.scale_design, alternating, share, fixed.is_sound, intercept=True)
    has_rows = (share > 0).sum() >= fixed.design.shape[0] + fixed.scale_design.shape[0]
    status = jnp.where(has_rows, fit.status, int(Status.TOO_FEW))
    basis = jnp.where(is_converged(status), fit.basis, jnp.eye(len(fit.basis), dtype=share.dtype))
    columns = Columns(fit.columns.centre[1:], fit.columns.inverse_unit[1:])
    frame = frame._replace(scale_columns=columns, scale_basis=basis[1:, 1:])
    return frame, status, fixed.design.shape[0] + fit.suspect


def next_frame(
    frame: Frame,
    problem: Regression,
    parameters: jax.Array,
    share: jax.Array,
    family: Family,
    intercept: bool,
) -> tuple[Frame, jax.Array]:
    """Least squares on where the values are expected to lie; and the parameters in that frame."""
    mean, variance = imputed(problem, parameters)
    coefficients = product(problem.design, share * mean)
    residual = mean - product(coefficients, problem.design)
    ratio = jnp.sqrt((share * (residual**2 + variance)).sum())
    trend = frame.trend + frame.scale * product(frame.basis, coefficients)
    frame = frame._replace(trend=trend, scale=frame.scale * ratio)
    alpha, psi = parameters[:-1], parameters[-1]
    carried = ratio * jnp.append(alpha + 2 * psi * coefficients, psi * ratio)
    return frame.raised(jnp.zeros_like(ratio), family) if intercept else frame, carried


def in_frame(
    observations: Observations,
    frame: Frame,
    is_usable: jax.Array,
    family: Family,
    form: Form,
    is_weighted: bool,
) -> tuple[Regression, jax.Array]:
    """The problem in z, and its log-likelihood less that of the data as given."""
    design, weights, *ends, width, _, _, is_sound, scale_design = observations
    design = frame.columns.rescale(design, is_sound)
    trend = product(frame.trend, design)
    design = product(frame.basis.T, design)
    ends = [in_std_units(y_from(frame.reference, x, family) - trend, 1 / frame.scale) for x in ends]
    counts = is_usable & is_sound
    if is_weighted:
        is_near = (jnp.abs(design) < _PADDING_DISTANCE).all(0)
        is_near &= (ends[0] < _PADDING_DISTANCE) & (ends[1] > -_PADDING_DISTANCE)
        counts &= (weights > 0) | is_near
        design = jnp.where(counts[None], design, 0)
    if scale_design is not None and frame.scale_columns and frame.scale_basis is not None:
        rescaled = frame.scale_columns.rescale(scale_design[1:], counts)
        scale_design = product(frame.scale_basis.T, rescaled)
    else:
        scale_design = None
    left, right, lower, upper = select(counts, ends, [0.0, 0.0, -jnp.inf, jnp.inf])
    anchor, interval = left, None
    if width is not None:
        width = jnp.where(counts, in_std_units(width, 1 / frame.scale), 0)
        is_narrow = width < jnp.maximum(jnp.abs(left) / 2, 1)
        anchor = jnp.where(is_narrow, left, 0)
        interval = select(is_narrow, (0.0, width), (left, right))
    n = weights.sum()
    share = jnp.where(counts, weights, 0) / jnp.where(n > 0, n, 1)
    is_exact = observations.is_exact | ~counts
    stretch = jnp.log(frame.scale)
    if family == "lognormal":
        stretch += jnp.log(jnp.where(is_exact & counts, observations.left, 1))
    log_jacobian = (weights * jnp.where(counts & is_exact, stretch, 0)).sum()
    problem = Regression(
        design, scale_design, share, anchor, interval, lower, upper, is_exact, form
    )
    return problem, log_jacobian


def _typical_values(observations: Observations, family: Family) -> jax.Array:
    left, right = observations.left, observations.right
    if observations.width is None:
        return left
    middle = left / 2 + right / 2 if family == "normal" else jnp.sqrt(left) * jnp.sqrt(right)
    typical = jnp.where(observations.has_right, middle, left)
    typical = jnp.where(observations.has_left, typical, right)
    # A unit withdrawn early says little, so it must not set the spread where exact values can.
    exact_weights = jnp.where(observations.is_exact, observations.weights, 0)
    nearest = jnp.clip(_heaviest(left, exact_weights), left, right)
    return jnp.where(exact_weights.any(), nearest, typical)


def _heaviest(values: jax.Array, weights: jax.Array) -> jax.Array:
    """The first value of the largest weight. Indexing would gather sharded rows."""
    index = jnp.arange(values.size)
    first = jnp.where(weights == weights.max(initial=0), index, values.size).min(
        initial=values.size
    )
    return jnp.where(index == first, values, 0).sum()
