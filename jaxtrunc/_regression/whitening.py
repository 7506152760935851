"""Coordinates in which the model is well conditioned, whatever the units of the data.

The design becomes orthonormal, and y becomes z, its least-squares residual over the residuals'
spread. The family is the same in z. The whitening is a free choice, so it carries no gradient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base import Family, is_converged, select, to_x, to_y, y_from
from jaxtrunc._regression.least_squares import Columns
from jaxtrunc._regression.objective import Objective, WhitenedRows
from jaxtrunc._regression.observations import Observations, observe
from jaxtrunc._regression.regression import PaddedDesign, Regression
from jaxtrunc._runtime import stage
from jaxtrunc._solver import in_std_units

# A row of weight zero this far from the others, in z or the whitened design, is left out.
_FARTHEST_UNWEIGHTED_ROW = 1e4


class Whitening(NamedTuple):
    """For a row d of the rescaled design, z = (y - y of `reference` - d @ trend) / scale.

    Attributes:
        reference: A value in the data's units. Measuring from it means that a large offset costs
            no digits.
        columns: How the design is rescaled.
        trend: The least-squares coefficients of the rescaled design, of shape (p,).
        scale: The unit of z.
        basis: An upper triangle of shape (p, p), such that d @ basis is whitened.
        scale_columns: How any scale covariates are rescaled, without their intercept.
        scale_basis: The upper triangle that whitens those, of shape (q, q).
    """

    reference: jax.Array
    columns: Columns
    trend: jax.Array
    scale: jax.Array
    basis: jax.Array
    scale_columns: Columns | None = None
    scale_basis: jax.Array | None = None

    @property
    def num_scale_columns(self) -> int:
        return 0 if self.scale_basis is None else len(self.scale_basis)

    def raised(self, shift: jax.Array, family: Family) -> "Whitening":
        """Return the whitening with `shift` added to its intercept.

        The reference takes up all of the intercept, but for the rounding, which stays in the trend.
        """
        shift += self.trend[0]
        if family == "normal":
            reference = self.reference + shift
        else:
            reference = self.reference * to_x(shift / 2, family) * to_x(shift / 2, family)
        remainder = shift - y_from(self.reference, reference, family)
        return self._replace(reference=reference, trend=self.trend.at[0].set(remainder))

    def uncentred(self, family: Family) -> tuple[jax.Array, jax.Array]:
        """Return the trend in y and the basis, for the design as given and not as rescaled."""
        trend, basis = self.columns.restore(self.trend), self.columns.restore(self.basis)
        return trend.at[0].add(to_y(self.reference, family)), basis

    def scale_centre_and_basis(self) -> tuple[jax.Array, jax.Array]:
        """Return the (q,) centre of the scale covariates as given, and their (q, q) basis."""
        if self.scale_columns is None or self.scale_basis is None:
            return jnp.zeros(0, self.scale.dtype), jnp.zeros((0, 0), self.scale.dtype)
        centre, inverse_unit = self.scale_columns
        return centre, inverse_unit[:, None] * self.scale_basis

    def roundings(self, trend: jax.Array, observations: Observations, family: Family) -> jax.Array:
        """Return the unit of z in rounding errors of a typical value, given each row's `trend`."""
        size = jnp.where(observations.weights > 0, jnp.abs(trend), 0).max(initial=0)
        size += 1 if family == "lognormal" else jnp.abs(self.reference)
        return self.scale / (size * jnp.finfo(size.dtype).eps)


class Whitened(NamedTuple):
    """The objective, and what else is learnt in whitening the rows.

    Attributes:
        objective: What the optimiser maximises.
        n: The total weight.
        log_jacobian: The log-likelihood in z, less that of the data as given.
        roundings: The unit of z, in roundings of a typical value.
        are_all_censored: Whether no row has two finite ends.
    """

    objective: Objective
    n: jax.Array
    log_jacobian: jax.Array
    roundings: jax.Array
    are_all_censored: jax.Array


@stage()
def whiten(regression: Regression, whitening: Whitening, status: jax.Array) -> Whitened:
    """Return the rows in z. Unless the status is a success, harmless rows take their place."""
    observations, family = observe(regression), regression.family
    weights, inverse_scale = observations.weights, 1 / whitening.scale
    trend, design = whitening.columns.combinations(
        [whitening.trend, whitening.basis], regression.design, observations.is_sound
    )
    left, right, lower, upper = (
        in_std_units(y_from(whitening.reference, x, family) - trend, inverse_scale)
        for x in (observations.left, observations.right, observations.lower, observations.upper)
    )

    is_usable = is_converged(status)
    is_included = is_usable & observations.is_sound
    if regression.rows.weights is not None:
        # A row of weight zero still has a derivative in its weight, unless it is too far to use.
        is_near = (jnp.abs(design) < _FARTHEST_UNWEIGHTED_ROW).all(0)
        is_near &= (left < _FARTHEST_UNWEIGHTED_ROW) & (right > -_FARTHEST_UNWEIGHTED_ROW)
        is_included &= (weights > 0) | is_near
        design = jnp.where(is_included[None], design, 0)
    harmless = 0.0, 0.0, -jnp.inf, jnp.inf
    left, right, lower, upper = select(is_included, (left, right, lower, upper), harmless)

    anchor, interval = left, None
    if observations.width is not None:
        width = jnp.where(is_included, in_std_units(observations.width, inverse_scale), 0)
        # The difference of a narrow interval's ends would lose digits, so its width is kept
        # instead.
        is_narrow = width < jnp.maximum(jnp.abs(left) / 2, 1)
        anchor = jnp.where(is_narrow, left, 0)
        interval = select(is_narrow, (0.0, width), (left, right))

    n, is_exact = weights.sum(), observations.is_exact | ~is_included
    rows = WhitenedRows(
        design=design,
        own_scale_design=_own_scale_design(regression, whitening, is_included),
        share=jnp.where(is_included, weights, 0) / jnp.where(n > 0, n, 1),
        anchor=anchor,
        interval=interval,
        lower=lower,
        upper=upper,
        is_exact=is_exact,
        form=regression.form,
        shares_design=regression.shares_design,
    )
    padding = [regression.design.is_padding]
    if rows.has_scale:
        padding.append((regression.own_scale_design or regression.design).is_padding[1:])

    log_stretch = jnp.log(whitening.scale)  # of dx / dz, which only a density has
    if family == "lognormal":
        log_stretch += jnp.log(jnp.where(is_exact & is_included, observations.left, 1))
    return Whitened(
        objective=Objective(rows, padding, is_usable),
        n=n,
        log_jacobian=(weights * jnp.where(is_included & is_exact, log_stretch, 0)).sum(),
        roundings=whitening.roundings(trend, observations, family),
        are_all_censored=observations.are_all_censored,
    )


def _own_scale_design(
    regression: Regression, whitening: Whitening, is_included: jax.Array
) -> jax.Array | None:
    """Return the whitened scale covariates, of shape (q, n), if the rows hold any."""
    if regression.rows.scale_covariates is None:
        return None
    assert whitening.scale_columns is not None and whitening.scale_basis is not None
    design = PaddedDesign(regression.rows.scale_covariates, regression.num_scale_covariates, False)
    return whitening.scale_columns.combinations([whitening.scale_basis], design, is_included)[0]
