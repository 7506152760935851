"""Quantiles and draws of y: their closed forms, and the choice of a method.

There are two closed forms. The normal's quantile function serves an *ordinary* distribution, which
is one with psi > 0 whose support is neither far from mu nor very narrow. The exponential's serves
psi = 0. A quantile always goes on from one of them by Newton's method, and a draw only if it must.

Every function needs a recentred `Core`. `below` and `above` are the probabilities on each side of
the quantile. They lie in (0, 1), and the smaller is taken to be exact. They broadcast against the
core's arrays, to the shape of the result.
"""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, ndtri

from jaxtrunc._base.pytree import select
from jaxtrunc._distributions.core import Core
from jaxtrunc._distributions.far_tail import far_tail_derivatives, far_tail_quantile
from jaxtrunc._distributions.quantile_derivatives import (
    Derivatives,
    derivative_in_bound,
    derivatives_by_parts,
    derivatives_from_integrals,
)
from jaxtrunc._distributions.refinement import refine, smaller_tail_on_left
from jaxtrunc._runtime.control_flow import any_lane, cond
from jaxtrunc._runtime.derivatives import with_derivative

# The normal's own quantile function loses few digits on an interval that comes within this many
# sigmas of mu and is at least this many wide.
_ORDINARY_DISTANCE = {"float32": 8.0, "float64": 16.0}
_ORDINARY_WIDTH = 1 / 16

# A "quantile" is accurate to its last digits, and differentiable in the probabilities too. A "draw"
# needs accuracy only on the scale of the distribution, and its probabilities are constants.
Purpose = Literal["quantile", "draw"]


class UntruncatedNormal(NamedTuple):
    """A core's normal distribution before truncation. The arrays have the shape of its batch.

    Attributes:
        mu: The mean of z.
        sigma: The standard deviation of z.
        before: The probability below the lower bound.
        within: The probability between the bounds.
        after: The probability above the upper bound.
        is_ordinary: Whether `quantile` is accurate. Where it is not, the other fields may be NaN.
    """

    mu: jax.Array
    sigma: jax.Array
    before: jax.Array
    within: jax.Array
    after: jax.Array
    is_ordinary: jax.Array

    @classmethod
    def of(cls, core: Core) -> "UntruncatedNormal":
        """Return the normal distribution of which the core is a part."""
        alpha, psi, lower_in_z, upper_in_z = core.in_z
        sigma = jax.lax.rsqrt(2 * psi)
        mu = -alpha * sigma**2
        lower, upper = (lower_in_z - mu) / sigma, (upper_in_z - mu) / sigma

        # Each bound's outer tail is the one that lies away from mu, and so is the smaller.
        if core.form == "open":
            # At most one bound is finite, so one erfc is enough.
            tail = _normal_sf(jnp.minimum(jnp.abs(lower), jnp.abs(upper)))
            outer_of_lower = jnp.where(jnp.isinf(lower), 0, tail)
            outer_of_upper = jnp.where(jnp.isinf(upper), 0, tail)
        else:
            outer_of_lower, outer_of_upper = _normal_sf(jnp.abs(lower)), _normal_sf(jnp.abs(upper))
        is_above_mu, is_below_mu = lower > 0, upper < 0
        before = jnp.where(is_above_mu, 1 - outer_of_lower, outer_of_lower)
        after = jnp.where(is_below_mu, 1 - outer_of_upper, outer_of_upper)
        # On one side of mu, 1 - before - after would cancel, so the outer tails are subtracted.
        above_lower = jnp.where(is_above_mu, outer_of_lower, 1 - before)
        within = jnp.where(is_below_mu, outer_of_upper - before, above_lower - after)

        farthest = _ORDINARY_DISTANCE[psi.dtype.name]
        is_near = (lower < farthest) & (upper > -farthest)
        is_ordinary = (psi > 0) & is_near & (upper - lower > _ORDINARY_WIDTH)
        return cls(mu, sigma, before, within, after, is_ordinary)

    def quantile(self, core: Core, below: jax.Array, above: jax.Array) -> jax.Array:
        """Return the core's quantile, by inverting the smaller tail of the untruncated normal."""
        left, right = self.before + below * self.within, self.after + above * self.within
        signed_sigma = jnp.where(left < right, self.sigma, -self.sigma)
        z = self.mu + signed_sigma * ndtri(jnp.minimum(left, right))
        return jnp.clip(core.to_y(z), core.lower, core.upper)


def _normal_sf(deviate: jax.Array) -> jax.Array:
    """Return the probability that a standard normal value exceeds `deviate`."""
    return erfc(deviate * 0.5**0.5) / 2


def exponential_quantile(core: Core, below: jax.Array, above: jax.Array) -> jax.Array:
    """Return the quantile of the exponential with the slope at the mode. It is exact at psi = 0."""
    is_falling = core.alpha >= 0
    rate = jnp.abs(core.alpha) * core.inverse_scale
    width = core.upper - core.lower
    # `near` is the probability between the quantile and the bound at which the density is highest.
    # Their distance solves exp(-rate * distance) = 1 + near * expm1(-rate * width), and that also
    # equals far + near * exp(-rate * width). The first form cancels once it is below 1/2.
    near, far = select(is_falling, (below, above), (above, below))
    ratio_less_one = near * jnp.expm1(-rate * width)
    log_ratio = jnp.where(
        ratio_less_one > -0.5,
        jnp.log1p(ratio_less_one),
        jnp.log(far + near * jnp.exp(-rate * width)),
    )
    # A density that changes by less than a rounding across its support is uniform.
    has_slope = rate * width > jnp.finfo(rate.dtype).eps
    distance = jnp.where(has_slope, -log_ratio / rate, near * width)
    y = jnp.where(is_falling, core.lower + distance, core.upper - distance)
    return jnp.clip(y, core.lower, core.upper)


def has_closed_form(core: Core, normal: UntruncatedNormal) -> jax.Array:
    """Return whether one of the two closed forms is accurate enough for draws."""
    return normal.is_ordinary | (core.psi == 0)


def _closed_form(
    core: Core,
    normal: UntruncatedNormal,
    below: jax.Array,
    above: jax.Array,
    from_normal: jax.Array,
) -> jax.Array:
    """Return the normal's quantile where the core is ordinary, and the exponential's elsewhere.

    The caller passes `from_normal`, so that it can be computed once, outside a branch.
    """
    return jnp.where(normal.is_ordinary, from_normal, exponential_quantile(core, below, above))


def rough_quantile(core: Core, below: jax.Array, above: jax.Array) -> jax.Array:
    """Return the quantile in closed form. Unless `has_closed_form`, it is only a first guess."""
    normal = UntruncatedNormal.of(core)
    return _closed_form(core, normal, below, above, normal.quantile(core, below, above))


def closed_form_draws(
    core: Core, normal: UntruncatedNormal, below: jax.Array, above: jax.Array
) -> jax.Array:
    """Return the draws of `quantile`, for a batch in which every row `has_closed_form`.

    This compiles far sooner than `quantile`. It differs from `rough_quantile` only in skipping the
    exponential's work when every row is ordinary.
    """
    from_normal = normal.quantile(core, below, above)
    return cond(
        any_lane(~normal.is_ordinary),
        lambda: _closed_form(core, normal, below, above, from_normal),
        lambda: from_normal,
    )


def _quantile_jvp(purpose: Purpose, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """Return the quantile and its tangent. A recentred core's origin and unit have no tangent."""
    (core, below, above), (core_tangent, below_tangent, above_tangent) = primals, tangents
    y = quantile(core, below, above, purpose)
    log_kernel = core.log_kernel(y)
    in_lower = derivative_in_bound(core, core.lower, y, log_kernel, far_side=above)
    in_upper = derivative_in_bound(core, core.upper, y, log_kernel, far_side=below)
    y_tangent = in_lower * core_tangent.lower + in_upper * core_tangent.upper
    if purpose == "quantile":
        derivatives = derivatives_from_integrals(core, below, above, y)
        # dy/dbelow is one over the density of y.
        inverse_density = core.total_mass().divided_by_exp(log_kernel) / core.inverse_scale
        y_tangent += jnp.where(below <= above, below_tangent, -above_tangent) * inverse_density
    else:
        derivatives = _derivatives_of_draw(core, below, above, y, in_lower, in_upper)
    z_tangent = derivatives.in_alpha * core_tangent.alpha + derivatives.in_psi * core_tangent.psi
    return y, y_tangent + z_tangent / core.inverse_scale


def _derivatives_of_draw(
    core: Core,
    below: jax.Array,
    above: jax.Array,
    y: jax.Array,
    in_lower: jax.Array,
    in_upper: jax.Array,
) -> Derivatives:
    """Return a draw's derivatives in alpha and psi, for which an ordinary row needs no integral."""
    is_ordinary = UntruncatedNormal.of(core).is_ordinary
    by_parts = derivatives_by_parts(core, y, in_lower, in_upper, is_ordinary)
    if core.form == "open":
        return select(is_ordinary, by_parts, far_tail_derivatives(core, y))
    return cond(
        any_lane(~is_ordinary),
        lambda: select(is_ordinary, by_parts, derivatives_from_integrals(core, below, above, y)),
        lambda: by_parts,
    )


@with_derivative(_quantile_jvp, static=(3,))
def quantile(core: Core, below: jax.Array, above: jax.Array, purpose: Purpose) -> jax.Array:
    """Return the y with these probabilities below and above it, as exactly as the purpose needs."""
    normal = UntruncatedNormal.of(core)
    from_normal = normal.quantile(core, below, above)

    def with_far_tails() -> jax.Array:
        return jnp.where(normal.is_ordinary, from_normal, far_tail_quantile(core, below, above))

    def refined() -> jax.Array:
        is_final = has_closed_form(core, normal) & (purpose == "draw")
        tail = smaller_tail_on_left(core, below, above)
        start = _closed_form(core, normal, below, above, from_normal)
        return refine(tail, core.log_total(), start, ~is_final)

    if purpose == "quantile":
        return refined()
    if core.form != "open":
        unless_all_ordinary = refined
    elif core.psi.size < from_normal.size:
        # Draws that share their parameters are usually all ordinary, so a branch saves work.
        unless_all_ordinary = with_far_tails
    else:
        return with_far_tails()
    return cond(any_lane(~normal.is_ordinary), unless_all_ordinary, lambda: from_normal)
