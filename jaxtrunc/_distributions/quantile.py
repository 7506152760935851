"""Quantiles: a closed form where one holds, refined by Newton's method on the smaller tail."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, ndtri

from jaxtrunc._base.pytree import select
from jaxtrunc._distributions import far_tail
from jaxtrunc._distributions.core import Core
from jaxtrunc._distributions.quantile_derivatives import rates_by_parts, rates_from_integrals
from jaxtrunc._distributions.refinement import orient, refine
from jaxtrunc._runtime.batching import any_lane
from jaxtrunc._runtime.control_flow import cond
from jaxtrunc._runtime.derivatives import with_derivative

# The normal's own quantile function loses few digits on an interval that comes within this many
# sigmas of mu and is at least this many wide.
_ORDINARY_DISTANCE = {"float32": 8.0, "float64": 16.0}
_ORDINARY_WIDTH = 1 / 16

Purpose = Literal["quantile", "draw"]


def _quantile_jvp(purpose: Purpose, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (core, below, above), change = primals, tangents[0]
    y = quantile(core, below, above, purpose)
    log_density = core.log_kernel(y)

    def rate_in_bound(bound: jax.Array, beyond: jax.Array) -> jax.Array:
        exists = jnp.isfinite(bound)
        log_ratio = core.log_kernel(jnp.where(exists, bound, y)) - log_density
        return jnp.where(exists, beyond * jnp.exp(log_ratio), 0)

    in_lower, in_upper = rate_in_bound(core.lower, above), rate_in_bound(core.upper, below)
    moved = in_lower * change.lower + in_upper * change.upper
    if purpose == "quantile":
        in_alpha, in_psi = rates_from_integrals(core, below, above, y)
        step = jnp.where(below <= above, tangents[1], -tangents[2])
        moved += step * (core.total().over(log_density) / core.inverse_scale)
    else:
        is_ordinary = Bell.of(core).is_ordinary
        usual = rates_by_parts(core, y, in_lower, in_upper, is_ordinary)

        def mixed() -> tuple[jax.Array, jax.Array]:
            return select(is_ordinary, usual, rates_from_integrals(core, below, above, y))

        if core.form == "open":
            in_alpha, in_psi = select(is_ordinary, usual, far_tail.rates(core, y))
        else:
            in_alpha, in_psi = cond(any_lane(~is_ordinary), mixed, lambda: usual)
    return y, moved + (in_alpha * change.alpha + in_psi * change.psi) / core.inverse_scale


@with_derivative(_quantile_jvp, static=(3,))
def quantile(core: Core, below: jax.Array, above: jax.Array, purpose: Purpose) -> jax.Array:
    """The y with these probabilities, in (0, 1), below and above it; the smaller one is exact.

    A random draw needs accuracy only on the distribution's scale, so it skips the refinement
    wherever a closed form gives that. The core must be held about its mode.
    """
    bell = Bell.of(core)
    guess = bell.quantile(core, below, above)

    def with_far_tails() -> jax.Array:
        return jnp.where(bell.is_ordinary, guess, far_tail.quantile(core, below, above))

    def refined() -> jax.Array:
        is_exact = has_closed_form(core, bell) & (purpose != "quantile")
        sign, oriented, tail = orient(core, below, above)
        start = jnp.where(bell.is_ordinary, guess, exponential_quantile(core, below, above))
        return sign * refine(oriented, core.log_total(), tail, sign * start, ~is_exact)

    if purpose == "quantile":
        return refined()
    if core.form != "open":
        otherwise = refined
    elif core.psi.size < guess.size:  # draws that share parameters are usually all ordinary
        otherwise = with_far_tails
    else:
        return with_far_tails()
    return cond(any_lane(~bell.is_ordinary), otherwise, lambda: guess)


def rough_quantile(core: Core, below: jax.Array, above: jax.Array) -> jax.Array:
    """Exact for an ordinary bell and for psi = 0, and otherwise a start."""
    bell = Bell.of(core)
    closed_forms = bell.quantile(core, below, above), exponential_quantile(core, below, above)
    return jnp.where(bell.is_ordinary, *closed_forms)


def has_closed_form(core: Core, bell: "Bell") -> jax.Array:
    """Whether draws need no refinement."""
    return bell.is_ordinary | (core.psi == 0)


def closed_form_draws(core: Core, bell: "Bell", below: jax.Array, above: jax.Array) -> jax.Array:
    """What `quantile` draws if `has_closed_form` holds throughout. It compiles far sooner."""
    ordinary = bell.quantile(core, below, above)

    def with_exponentials() -> jax.Array:
        return jnp.where(bell.is_ordinary, ordinary, exponential_quantile(core, below, above))

    return cond(any_lane(~bell.is_ordinary), with_exponentials, lambda: ordinary)


def open_uniform(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    """The generator's values are multiples of eps from 0; their midpoints avoid both ends."""
    return jax.random.uniform(key, shape, dtype) + jnp.finfo(dtype).eps / 2


class Bell(NamedTuple):
    """The untruncated normal in z, with its probability before, within and after the bounds."""

    mu: jax.Array
    sigma: jax.Array
    before: jax.Array
    within: jax.Array
    after: jax.Array
    is_ordinary: jax.Array

    @classmethod
    def of(cls, core: Core) -> "Bell":
        alpha, psi, lower, upper = core.in_z
        sigma = jax.lax.rsqrt(2 * psi)
        mu = -alpha * sigma**2
        lower, upper = (lower - mu) / sigma, (upper - mu) / sigma
        if core.form == "open":
            tail = erfc(jnp.minimum(jnp.abs(lower), jnp.abs(upper)) * 0.5**0.5) / 2
            beyond = [jnp.where(jnp.isinf(end), 0, tail) for end in (lower, upper)]
        else:
            beyond = [erfc(jnp.abs(end) * 0.5**0.5) / 2 for end in (lower, upper)]
        before = jnp.where(lower > 0, 1 - beyond[0], beyond[0])
        after = jnp.where(upper < 0, 1 - beyond[1], beyond[1])
        within = jnp.where(
            upper < 0, beyond[1] - before, jnp.where(lower > 0, beyond[0], 1 - before) - after
        )
        farthest = _ORDINARY_DISTANCE[psi.dtype.name]
        is_near = (lower < farthest) & (upper > -farthest)
        is_ordinary = (psi > 0) & is_near & (upper - lower > _ORDINARY_WIDTH)
        return cls(mu, sigma, before, within, after, is_ordinary)

    def quantile(self, core: Core, below: jax.Array, above: jax.Array) -> jax.Array:
        left, right = self.before + below * self.within, self.after + above * self.within
        z = self.mu + jnp.where(left < right, self.sigma, -self.sigma) * ndtri(
            jnp.minimum(left, right)
        )
        return jnp.clip(core.origin + z / core.inverse_scale, core.lower, core.upper)


def exponential_quantile(core: Core, below: jax.Array, above: jax.Array) -> jax.Array:
    """The quantile of the tangent exponential at the mode, which is exact at psi = 0."""
    falls = core.alpha >= 0
    rate = jnp.abs(core.alpha) * core.inverse_scale
    width = core.upper - core.lower
    nearer, beyond = jnp.where(falls, below, above), jnp.where(falls, above, below)
    lost = nearer * jnp.expm1(-rate * width)
    drop = jnp.where(
        lost > -0.5, jnp.log1p(lost), jnp.log(beyond + nearer * jnp.exp(-rate * width))
    )
    distance = jnp.where(rate * width > jnp.finfo(rate.dtype).eps, -drop / rate, nearer * width)
    return jnp.clip(
        jnp.where(falls, core.lower + distance, core.upper - distance), core.lower, core.upper
    )
