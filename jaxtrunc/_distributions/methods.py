"""The compiled bodies of the methods that all three distributions share."""

import jax
import jax.numpy as jnp

from jaxtrunc._base.family import to_x
from jaxtrunc._base.pytree import select
from jaxtrunc._data.summary import Summary, has_faults, sufficient_statistics
from jaxtrunc._distributions.counts import log_sum
from jaxtrunc._distributions.decorators import POINTS_PER_BLOCK, pointwise_method
from jaxtrunc._distributions.prepared import Distribution, Prepared
from jaxtrunc._numerics.mass import Form
from jaxtrunc._numerics.parabola import fall
from jaxtrunc._runtime.blocks import blockwise


@pointwise_method()
def is_valid(form: Form, dist: Distribution) -> jax.Array:
    return Prepared(form, dist).is_valid


@pointwise_method()
def log_likelihood(form: Form, dist: Distribution, summary: Summary) -> jax.Array:
    prepared = Prepared(form, dist, *sufficient_statistics(summary))
    core, (n, origin, offset, std, minimum, maximum) = prepared.core, prepared.arguments
    mean = origin + offset
    # A summary of published moments may know no extremes.
    is_outside = (minimum < prepared.lower) | (maximum > prepared.upper)
    is_outside |= (minimum > maximum) & ((mean < core.lower) | (mean > core.upper))
    if dist._is_discrete:
        is_outside |= (jnp.floor(minimum) < minimum) | (jnp.floor(maximum) < maximum)
    is_faulty = jnp.broadcast_to(has_faults(summary), n.shape) | (maximum - minimum == jnp.inf)
    counts = (n > 0) & ~is_outside & ~is_faulty
    distance, std = select(counts, ((origin - core.origin) + offset, std), (0.0, 0.0))
    z, spread = distance * core.inverse_scale, std * core.inverse_scale
    height = core.log_height()
    if dist._is_discrete:
        height = jnp.log(core.inverse_scale) - log_sum(core, prepared.lattice(core))
    value = height - fall(core.alpha, core.psi, z) - core.psi * spread * spread
    if prepared.family == "lognormal":
        value -= mean
    value = prepared.finish(jnp.where(counts, n * value, -jnp.inf))
    return jnp.where(is_faulty, jnp.nan, jnp.where(n > 0, value, 0))


@blockwise(most_elements=POINTS_PER_BLOCK)
def from_log(log_density: jax.Array) -> jax.Array:
    """The density itself. One that overflows has no gradient."""
    return to_x(log_density, "lognormal")
