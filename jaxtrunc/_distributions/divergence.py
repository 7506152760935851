"""The Kullback-Leibler divergence, E log(p / q) under p, of two distributions of one family.

It is the same for x as for y. By its definition it is a sum of terms of order one, which cancel for
a near pair. Such a pair takes a second formula, whose terms are all positive. Let v be log(q / p)
less its mean under p, and Q the probability that q gives to the support of p. Then

    divergence = log(1 + E[exp(v) - 1 - v]) - log Q

v is a quadratic in z, and its coefficients come from the differences of the given parameters, which
are exact for a near pair. All arrays have the shape of the batch, and nodes add a first axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base import select
from jaxtrunc._distributions.density import Density
from jaxtrunc._distributions.expectations import variance_over_nodes
from jaxtrunc._distributions.methods import SafeInputs
from jaxtrunc._distributions.parameterisations import Natural
from jaxtrunc._numerics import exp_less_tangent, fall, slope_at

# The exponential of this is finite in any dtype.
_LARGEST_EXPONENT = 70.0


class Side(NamedTuple):
    """One of the two distributions.

    Attributes:
        inputs: Its parameters and bounds, with its density before it was recentred.
        density: Its recentred density, whose z the formulas use.
        log_total: The log of that density's normaliser, which for counts is a sum.
    """

    inputs: SafeInputs
    density: Density
    log_total: jax.Array


def divergence(
    p: Side, q: Side, z: jax.Array, probability: jax.Array, log_q_within: jax.Array
) -> jax.Array:
    """Return the divergence, which is inf if the bounds of q leave out part of the support of p.

    Args:
        p: The distribution under which the mean is taken.
        q: The other.
        z: The nodes of a quadrature for p, in the z of its density.
        probability: Their weights.
        log_q_within: log Q.
    """
    is_covered = (q.inputs.lower <= p.inputs.lower) & (p.inputs.upper <= q.inputs.upper)
    is_valid, eps = p.inputs.is_valid & q.inputs.is_valid, float(jnp.finfo(z.dtype).eps)
    direct = _by_definition(p, q, (probability * z).sum(0), variance_over_nodes(z, probability))

    # Above this limit the definition keeps four fifths of its digits. Below it, q is so like p that
    # the same nodes serve.
    is_near = is_valid & is_covered & (direct < eps**0.2)
    alpha_change, psi_change = _differences(p, q, is_near)
    extra_fall = fall(alpha_change[None], psi_change[None], z)
    v = jnp.minimum(
        (probability * extra_fall).sum(0, keepdims=True) - extra_fall, _LARGEST_EXPONENT
    )
    if_near = jnp.log1p((probability * exp_less_tangent(v)).sum(0)) - log_q_within

    # The nodes miss any mass that q has where p has none, such as a second spike. They then fall
    # short of the definition by more than its own error.
    rounding = eps**0.75 * (1 + jnp.abs(p.log_total))
    value = jnp.where(is_near & (direct - if_near < rounding), if_near, direct)
    # Some weights of a sum over counts are negative, so its rounding may be too.
    value = jnp.where(value < 0, 0, value)
    return jnp.where(is_valid, jnp.where(is_covered, value, jnp.inf), jnp.nan)


def _by_definition(p: Side, q: Side, mean: jax.Array, variance: jax.Array) -> jax.Array:
    """Return E log p - E log q, given the mean and variance of the z of p."""
    own, other = p.density, q.density
    own_widening, other_widening = (side.inputs.density.log_widening() for side in (p, q))
    # The z of q is shift + ratio * z.
    shift = other.finite_to_z(own.origin) * jnp.exp(other_widening)
    of_units = other.inverse_scale / own.inverse_scale
    ratio = of_units * jnp.exp(other_widening - own_widening)
    # A difference of logarithms is the less accurate, but cannot overflow.
    rough = jnp.log(other.inverse_scale) - jnp.log(own.inverse_scale)
    log_of_units = jnp.where(jnp.abs(rough) < _LARGEST_EXPONENT, jnp.log(of_units), rough)

    # The mean of alpha*z + psi*z**2 is its value at the mean of z, plus psi times the variance.
    own_fall = fall(own.alpha, own.psi, mean) + own.psi * variance

    def mean_fall_of_other(shift: jax.Array, ratio: jax.Array) -> jax.Array:
        at_mean = fall(other.alpha, other.psi, shift + ratio * mean)
        return at_mean + other.psi * ratio * ratio * variance

    # A divergence that overflows has no gradient, in place of a NaN one.
    overflows = ~jnp.isfinite(mean_fall_of_other(shift, ratio))
    other_fall = mean_fall_of_other(*select(overflows, (0.0, 0.0), (shift, ratio)))
    log_heights = (q.log_total - p.log_total) - log_of_units + (own_widening - other_widening)
    return jnp.where(overflows, jnp.inf, (other_fall - own_fall) + log_heights)


def _differences(p: Side, q: Side, is_wanted: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the alpha and psi of q less those of p, in the z of p. Unless wanted, they are 0."""
    own = p.inputs.given_parameters
    other: Natural = select(is_wanted, q.inputs.given_parameters, own)
    # First in the z in which p was given. That of q is shift + (1 + stretch) * z.
    shift, stretch = (own.origin - other.origin) / other.scale, own.scale - other.scale
    stretch /= other.scale
    psi_change = (other.psi - own.psi) + other.psi * stretch * (2 + stretch)
    alpha_change = (other.alpha - own.alpha) + other.alpha * stretch
    alpha_change += 2 * other.psi * shift * (1 + stretch)

    mode = jnp.where(is_wanted, p.density.origin - own.origin, 0) / own.scale
    inverse_unit = own.scale * p.density.inverse_scale * jnp.exp(p.inputs.density.log_widening())
    unit = 1 / jnp.where(is_wanted, inverse_unit, 1)
    return slope_at(alpha_change, psi_change, mode) * unit, psi_change * unit * unit
