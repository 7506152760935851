"""Quantiles and draws of y: their closed forms, Newton's method, and their derivatives.

There are two closed forms. The normal's quantile function serves an *ordinary* distribution, which
is one with psi > 0 whose support is neither far from mu nor very narrow. The exponential's serves
psi = 0. A quantile always goes on from one of them by Newton's method, and a draw only if it must.
With one bound, a draw that is not ordinary has a method of its own, `far_tail_quantile`.

Every function needs a recentred `Density`. `below` and `above` are the probabilities on each side
of the quantile. They lie in (0, 1), and the smaller is taken to be exact. They broadcast against
the density's arrays, to the shape of the result.
"""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, ndtri

from jaxtrunc._base import broadcast, select
from jaxtrunc._distributions.density import Density
from jaxtrunc._numerics import (
    Proposal,
    distance_to_fall,
    fall,
    find_root,
    half_line_integrals,
    log,
    rescale,
    slope_at,
)
from jaxtrunc._runtime import any_lane, cond, fused, with_derivative

# ---- Newton's method, on the log of the smaller tail's mass --------------------------------------

# The median of a log-concave density lies within this many units of z from its mode.
_MEDIAN_REACH = 8.0


class LeftTail(NamedTuple):
    """A quantile's smaller tail, seen as the left tail of the distribution of sign * y.

    Attributes:
        sign: 1 if the smaller tail was on the left already, and otherwise -1.
        density: The distribution of sign * y.
        probability: The tail's probability, which is at most 1/2.
    """

    sign: jax.Array
    density: Density
    probability: jax.Array


def smaller_tail_on_left(density: Density, below: jax.Array, above: jax.Array) -> LeftTail:
    """Return the smaller tail, with the distribution mirrored wherever that is the right one."""
    is_left = below <= above
    return LeftTail(
        sign=jnp.where(is_left, 1.0, -1.0),
        density=select(is_left, density, density.mirrored()),
        probability=jnp.where(is_left, below, above),
    )


def refine(
    tail: LeftTail, log_total: jax.Array, start: jax.Array, is_active: jax.Array
) -> jax.Array:
    """Return the quantile that has this tail. Inactive elements keep `start`.

    `start` and the result are in y, unmirrored. `log_total` is the log of the density's normaliser.
    """
    log_mass = jnp.log(tail.probability) + log_total
    return tail.sign * _end_of_left_tail(tail.density, log_mass, tail.sign * start, is_active)


def _end_of_left_tail(
    density: Density, target: jax.Array, start: jax.Array, is_active: jax.Array
) -> jax.Array:
    """Return the y at which the log of the mass below is `target`. It must not pass the median."""
    density = broadcast(density, start.shape)
    precision = jnp.finfo(start.dtype)
    # The log of the mass is -inf on the lower bound, so trials stay clear of it in both y and z.
    # The factor of 2 keeps Newton's step from underflowing there.
    spacing = jnp.maximum(
        jnp.abs(density.lower) * precision.eps, 2 * precision.tiny / density.inverse_scale
    )
    above_bound = density.lower + jnp.maximum(spacing, precision.tiny)
    lowest = jnp.where(jnp.isfinite(density.lower), above_bound, -jnp.inf)
    highest_if_concave = jnp.minimum(
        density.upper, density.origin + _MEDIAN_REACH / density.inverse_scale
    )
    highest = jnp.where(density.psi < 0, density.upper, highest_if_concave)
    start = jnp.where(is_active, jnp.clip(start, lowest, highest), start)
    density, target, lowest, highest, start = fused((density, target, lowest, highest, start))

    def propose(y: jax.Array) -> Proposal:
        log_mass = density.mass_between(density.lower, y).log()
        error = log_mass - target
        # d log(mass) / dy = inverse_scale * kernel / mass.
        step = -error * jnp.exp(log_mass - density.log_kernel(y)) / density.inverse_scale
        # Near the lower bound the mass is proportional to the distance from it, so the step is
        # taken in the log of that distance. Its two forms are equal, but the first keeps the digits
        # of a distance that shrinks a lot, and the second those of y.
        distance = y - density.lower
        log_step = step / distance
        after_log_step = jnp.where(
            log_step < -1,
            density.lower + distance * jnp.exp(log_step),
            y + distance * jnp.expm1(log_step),
        )
        # With no lower bound the distance is infinite, and the step is taken in y.
        better = jnp.where(jnp.abs(log_step) > precision.eps, after_log_step, y + step)
        # Newton's method squares the error, so from sqrt(eps) this step is the last.
        is_close = (jnp.abs(error) < precision.eps**0.5) & (
            jnp.abs(step * density.inverse_scale) < 1
        )
        return Proposal(error > 0, jnp.maximum(better, lowest), is_close)

    return find_root(propose, start, density.lower, highest, is_active)


# ---- Derivatives, from differentiating cdf(y) = below with `below` held fixed --------------------


class Derivatives(NamedTuple):
    """The derivatives of a quantile's z in the density's alpha and psi."""

    in_alpha: jax.Array
    in_psi: jax.Array


def derivative_in_bound(
    density: Density, bound: jax.Array, y: jax.Array, log_kernel: jax.Array, far_side: jax.Array
) -> jax.Array:
    """Return dy/dbound = far_side * f(bound) / f(y), for the density f. It is 0 if infinite.

    `log_kernel` is its value at y, and `far_side` the probability on the other side of y from the
    bound.
    """
    is_finite = jnp.isfinite(bound)
    log_ratio = density.log_kernel(jnp.where(is_finite, bound, y)) - log_kernel
    return jnp.where(is_finite, far_side * jnp.exp(log_ratio), 0)


def derivatives_from_integrals(
    density: Density, below: jax.Array, above: jax.Array, y: jax.Array
) -> Derivatives:
    """Return the derivatives for any psi.

    With I_k the integral of z**k times the kernel, and p the probability of the left tail,
    dz/dalpha = (I_1 over that tail - p * I_1 over the support) / kernel(z).
    dz/dpsi is the same with I_2 in place of I_1.
    """
    tail = smaller_tail_on_left(density, below, above)
    log_kernel = density.log_kernel(y)
    (mass, tail_first, tail_second), tail_exponent = tail.density.integrals_up_to(tail.sign * y, 2)
    (total, whole_first, whole_second), whole_exponent = tail.density.integrals(2)
    tail_factor = jnp.exp(tail_exponent - log_kernel)
    whole_factor = tail.probability * jnp.exp(whole_exponent - log_kernel)
    # Beside a bound, the rounding of y may be much of the tail. So its integrals are scaled to the
    # mass that it should have.
    found, wanted = jax.lax.stop_gradient((mass * tail_factor, total * whole_factor))
    tail_factor *= jnp.where(found > 0, wanted / jnp.where(found > 0, found, 1), 1)
    in_alpha = tail_first * tail_factor - whole_first * whole_factor
    in_psi = tail_second * tail_factor - whole_second * whole_factor
    # Mirroring changes the signs of both z and alpha, but not that of psi.
    return Derivatives(in_alpha, tail.sign * in_psi)


def derivatives_by_parts(
    density: Density, y: jax.Array, in_lower: jax.Array, in_upper: jax.Array, is_wanted: jax.Array
) -> Derivatives:
    """Return the derivatives without an integral, from those of y in its two bounds.

    Integration by parts gives

        2 psi * dz/dalpha = in_lower + in_upper - 1
        2 psi * dz/dpsi   = in_lower * lower + in_upper * upper - z - alpha * dz/dalpha

    so psi must not be small where `is_wanted`. Elsewhere the results mean nothing.
    """
    variance = 0.5 / jnp.where(is_wanted, density.psi, 1)
    # The derivative in an infinite bound is zero, and its product with that bound must be too.
    z, lower, upper = (
        density.to_z(jnp.where(jnp.isfinite(point), point, density.origin))
        for point in (y, density.lower, density.upper)
    )
    in_alpha = (in_lower + in_upper - 1) * variance
    in_psi = (in_lower * lower + in_upper * upper - z - density.alpha * in_alpha) * variance
    return Derivatives(in_alpha, in_psi)


# ---- Draws beyond one bound that is far from mu, or at psi = 0 -----------------------------------
# The recentred origin is on the bound. With t the distance in z from it, the kernel is exp(-slope*t
# - psi*t**2) for slope = |alpha|. Write I_k(slope) for the integral of t**k times that over t > 0,
# which `half_line_integrals` gives. The probability beyond t is then
#
#     S(t) = exp(-slope*t - psi*t**2) * I_0(slope + 2*psi*t) / I_0(slope).
#
# These draws need no loop and no branch, so one such row among ordinary ones slows no other.


def far_tail_quantile(density: Density, below: jax.Array, above: jax.Array) -> jax.Array:
    """Return the y with these probabilities below and above it, by Newton's method on -log S(t)."""
    bound_is_lower, slope, psi = density.upper == jnp.inf, jnp.abs(density.alpha), density.psi
    target = -log(jnp.where(bound_is_lower, above, below))
    (total,) = half_line_integrals(slope, psi, 0)
    hazard_at_bound = 1 / total
    # The start solves hazard_at_bound * t + psi * t**2 = target, and is right to about three
    # digits. Each step doubles them.
    t = distance_to_fall(hazard_at_bound, psi, target)
    num_steps = 2 if t.dtype == np.float64 else 1
    for _ in range(num_steps):
        # The derivative of -log S(t) is the hazard, 1 / I_0(slope + 2*psi*t).
        (inverse_hazard,) = half_line_integrals(slope_at(slope, psi, t), psi, 0)
        error = fall(slope, psi, t) - log(inverse_hazard * hazard_at_bound) - target
        t -= error * inverse_hazard
    return density.to_y(jnp.where(bound_is_lower, t, -t))


def far_tail_derivatives(density: Density, y: jax.Array) -> Derivatives:
    """Return the derivatives of the z of that quantile in alpha and psi, with S(t) held fixed."""
    sign = jnp.where(density.upper == jnp.inf, 1, -1).astype(y.dtype)
    slope, t = jnp.abs(density.alpha), sign * (y - density.origin) * density.inverse_scale
    # Only an ordinary row, whose result is not used, can have a negative t.
    t = jnp.where(t < 0, 0, t)
    total, first, second = half_line_integrals(slope, density.psi, 2)
    total_beyond, first_beyond, second_beyond = half_line_integrals(
        slope_at(slope, density.psi, t), density.psi, 2
    )
    # With each I_k at slope + 2*psi*t, and the means over the whole distribution:
    # dt/dslope = I_0 * (E[t] - t) - I_1, and dt/dpsi = I_0 * (E[t**2] - t**2) - 2*t*I_1 - I_2.
    in_slope = total_beyond * (first / total - t) - first_beyond
    in_psi = total_beyond * (second / total - t * t) - 2 * t * first_beyond - second_beyond
    # Both z = sign * t and alpha = sign * slope, so the sign cancels in the first derivative.
    return Derivatives(in_alpha=in_slope, in_psi=sign * in_psi)


# ---- The closed forms, and the choice of a method ------------------------------------------------

# The normal's own quantile function loses few digits on an interval that comes within this many
# sigmas of mu and is at least this many wide.
_ORDINARY_DISTANCE = {"float32": 8.0, "float64": 16.0}
_ORDINARY_WIDTH = 1 / 16

# A "quantile" is accurate to its last digits, and differentiable in the probabilities too. A "draw"
# needs accuracy only on the scale of the distribution, and its probabilities are constants.
Purpose = Literal["quantile", "draw"]


class UntruncatedNormal(NamedTuple):
    """A density's normal distribution before truncation. The arrays have the shape of its batch.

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
    def of(cls, density: Density) -> "UntruncatedNormal":
        alpha, psi, lower_in_z, upper_in_z = density.in_z
        sigma = jax.lax.rsqrt(2 * psi)
        mu = -alpha * sigma**2
        lower, upper = (lower_in_z - mu) / sigma, (upper_in_z - mu) / sigma

        # Each bound's outer tail is the one that lies away from mu, and so is the smaller.
        if density.assumption == "open":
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

    def quantile(self, density: Density, below: jax.Array, above: jax.Array) -> jax.Array:
        """Return the quantile, by inverting the smaller tail of the untruncated normal."""
        left, right = self.before + below * self.within, self.after + above * self.within
        signed_sigma = jnp.where(left < right, self.sigma, -self.sigma)
        z = self.mu + signed_sigma * ndtri(jnp.minimum(left, right))
        return jnp.clip(density.to_y(z), density.lower, density.upper)


def _normal_sf(deviate: jax.Array) -> jax.Array:
    """Return the probability that a standard normal value exceeds `deviate`."""
    return erfc(deviate * 0.5**0.5) / 2


def exponential_quantile(density: Density, below: jax.Array, above: jax.Array) -> jax.Array:
    """Return the quantile of the exponential with the slope at the mode. It is exact at psi = 0."""
    is_falling = density.alpha >= 0
    rate = jnp.abs(density.alpha) * density.inverse_scale
    width = density.upper - density.lower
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
    y = jnp.where(is_falling, density.lower + distance, density.upper - distance)
    return jnp.clip(y, density.lower, density.upper)


def has_closed_form(density: Density, normal: UntruncatedNormal) -> jax.Array:
    """Return whether one of the two closed forms is accurate enough for draws."""
    return normal.is_ordinary | (density.psi == 0)


def _closed_form(
    density: Density,
    normal: UntruncatedNormal,
    below: jax.Array,
    above: jax.Array,
    from_normal: jax.Array,
) -> jax.Array:
    """Return the normal's quantile for an ordinary row, and the exponential's for any other.

    The caller passes `from_normal`, so that it can be computed once, outside a branch.
    """
    return jnp.where(normal.is_ordinary, from_normal, exponential_quantile(density, below, above))


def rough_quantile(density: Density, below: jax.Array, above: jax.Array) -> jax.Array:
    """Return the quantile in closed form. Unless `has_closed_form`, it is only a first guess."""
    normal = UntruncatedNormal.of(density)
    return _closed_form(density, normal, below, above, normal.quantile(density, below, above))


def closed_form_draws(
    density: Density, normal: UntruncatedNormal, below: jax.Array, above: jax.Array
) -> jax.Array:
    """Return the draws of `quantile`, for a batch in which every row `has_closed_form`.

    This compiles far sooner than `quantile`. It differs from `rough_quantile` only in skipping the
    exponential's work when every row is ordinary.
    """
    from_normal = normal.quantile(density, below, above)
    return cond(
        any_lane(~normal.is_ordinary),
        lambda: _closed_form(density, normal, below, above, from_normal),
        lambda: from_normal,
    )


def quantile(density: Density, below: jax.Array, above: jax.Array, purpose: Purpose) -> jax.Array:
    """Return the y with these probabilities below and above it, as exactly as the purpose needs.

    It has no derivative: for that, see `differentiable_quantile`.
    """
    normal = UntruncatedNormal.of(density)
    from_normal = normal.quantile(density, below, above)

    def with_far_tails() -> jax.Array:
        return jnp.where(normal.is_ordinary, from_normal, far_tail_quantile(density, below, above))

    def refined() -> jax.Array:
        is_final = has_closed_form(density, normal) & (purpose == "draw")
        tail = smaller_tail_on_left(density, below, above)
        start = _closed_form(density, normal, below, above, from_normal)
        return refine(tail, density.log_total(), start, ~is_final)

    if purpose == "quantile":
        return refined()
    if density.assumption != "open":
        unless_all_ordinary = refined
    elif density.psi.size != from_normal.size:
        # Draws that share their parameters are usually all ordinary, so a branch saves work.
        unless_all_ordinary = with_far_tails
    else:
        return with_far_tails()
    return cond(any_lane(~normal.is_ordinary), unless_all_ordinary, lambda: from_normal)


# ---- A quantile with its derivatives -------------------------------------------------------------
# These depend on where the quantile lies within the mass. If that is narrow beside its distance
# from zero, y has lost those digits. So the quantile is found as t = (y - anchor) * inverse_scale.


def _in_t(density: Density, purpose: Purpose) -> tuple[jax.Array, Density]:
    """Return the anchor, and the distribution of t.

    The anchor is the mode. But a quantile near zero must keep its own digits, so where one can lie
    there the anchor is zero. The mass is then at most a few hundred of its widths away.
    """
    anchor = density.origin
    if purpose == "quantile":
        nearest = jnp.clip(0, density.lower, density.upper)
        has_mass = density.log_kernel(nearest) > np.log(jnp.finfo(anchor.dtype).tiny)
        anchor = jnp.where(has_mass & (jnp.abs(nearest) < jnp.abs(anchor) / 2), 0, anchor)
    anchor = jax.lax.stop_gradient(anchor)
    lengths = density.lower - anchor, density.upper - anchor, density.width
    lower, upper, width = (rescale(x, density.inverse_scale, density.reach) for x in lengths)
    origin = jnp.zeros_like(anchor)
    if purpose == "quantile":
        origin = (density.origin - anchor) * density.inverse_scale
    one = jnp.ones_like(anchor)
    return anchor, density.replace(
        origin=origin, inverse_scale=one, lower=lower, upper=upper, width=width
    )


def _quantile_jvp(purpose: Purpose, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """Return the quantile and its tangent. The recentred origin and unit have none."""
    (in_y, below, above), (density_tangent, below_tangent, above_tangent) = primals, tangents
    anchor, density = _in_t(in_y, purpose)
    density = fused(density)
    t = differentiable_quantile(density, below, above, purpose)
    t, log_kernel = fused((t, density.log_kernel(t)))
    in_lower = derivative_in_bound(density, density.lower, t, log_kernel, far_side=above)
    in_upper = derivative_in_bound(density, density.upper, t, log_kernel, far_side=below)
    if purpose == "quantile":
        derivatives = derivatives_from_integrals(density, below, above, t)
    else:
        derivatives = _derivatives_of_draw(density, below, above, t, in_lower, in_upper)
    derivatives = fused(derivatives)
    t_tangent = (
        derivatives.in_alpha * density_tangent.alpha + derivatives.in_psi * density_tangent.psi
    )
    if purpose == "quantile":
        # dt/dbelow is one over the density of t.
        inverse_density = density.total_mass().divided_by_exp(log_kernel)
        t_tangent += jnp.where(below <= above, below_tangent, -above_tangent) * inverse_density
    # The bounds' part stays in y, since on the way through t it could underflow.
    from_bounds = in_lower * density_tangent.lower + in_upper * density_tangent.upper
    return anchor + t / in_y.inverse_scale, from_bounds + t_tangent / in_y.inverse_scale


@with_derivative(_quantile_jvp, static=(3,))
def differentiable_quantile(
    density: Density, below: jax.Array, above: jax.Array, purpose: Purpose
) -> jax.Array:
    """Return `quantile`, with its derivatives. It may lie a rounding outside the bounds."""
    anchor, of_t = _in_t(density, purpose)
    return anchor + quantile(of_t, below, above, purpose) / density.inverse_scale


def _derivatives_of_draw(
    density: Density,
    below: jax.Array,
    above: jax.Array,
    y: jax.Array,
    in_lower: jax.Array,
    in_upper: jax.Array,
) -> Derivatives:
    """Return a draw's derivatives in alpha and psi, for which an ordinary row needs no integral."""
    is_ordinary = UntruncatedNormal.of(density).is_ordinary
    by_parts = derivatives_by_parts(density, y, in_lower, in_upper, is_ordinary)
    if density.assumption == "open":
        return select(is_ordinary, by_parts, far_tail_derivatives(density, y))
    return cond(
        any_lane(~is_ordinary),
        lambda: select(is_ordinary, by_parts, derivatives_from_integrals(density, below, above, y)),
        lambda: by_parts,
    )
