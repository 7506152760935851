"""The compiled methods of the distribution of counts.

They deal with points outside the support, NaN and invalid parameters, and leave the mathematics to
`Counts`. `decorators.py` says how a method is called, and `Prepared` gives its arrays' shapes.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxtrunc._base.family import exp_or_inf
from jaxtrunc._base.pytree import select
from jaxtrunc._distributions.decorators import (
    in_chunks_of_points,
    pointwise_method,
    sampling_method,
)
from jaxtrunc._distributions.methods import interior_probability, is_probability
from jaxtrunc._distributions.prepared import Distribution, Prepared
from jaxtrunc._numerics.mass import Form

# A probability within this many roundings of a value of the cdf is taken to equal it, so that
# `ppf` undoes `cdf`.
_ROUNDINGS_OF_CDF = 64


@pointwise_method()
def _logpmf(form: Form, dist: Distribution, k: jax.Array) -> jax.Array:
    """Return log P(X = k)."""
    prepared = Prepared(form, dist, k)
    (k,) = prepared.arguments
    is_inside = (k >= prepared.lower) & (k <= prepared.upper) & (k < jnp.inf) & (jnp.floor(k) == k)
    if_inside = prepared.counts().log_pmf(jnp.where(is_inside, k, 1))
    return prepared.nan_if_invalid(jnp.where(is_inside, if_inside, -jnp.inf), ~jnp.isnan(k))


@pointwise_method()
@in_chunks_of_points
def _cdf_and_sf(form: Form, dist: Distribution, x: jax.Array) -> Any:
    """Return P(X <= x) and P(X > x), as a list of two arrays."""
    prepared = Prepared(form, dist, x)
    counts, (x,) = prepared.counts(), prepared.arguments
    k = jnp.floor(jax.lax.stop_gradient(x))
    is_before = k < prepared.lower
    divides_support = (k >= prepared.lower) & (k < prepared.upper)
    k = jnp.where(divides_support, k, counts.lattice.lower)

    # The tail that lies away from the median is the one to sum, so that it keeps its digits.
    half = jnp.full_like(counts.log_total, 0.5)
    is_left = k < counts.rough_quantile(half, half)
    # `log_beyond` leaves out its own integer, and P(X <= k) = P(X < k + 1).
    tail = jnp.minimum(jnp.exp(counts.log_beyond(jnp.where(is_left, k + 1, k), is_left)), 1)
    if_inside = select(is_left, (tail, 1 - tail), (1 - tail, tail))
    if_outside = select(is_before, (0.0, 1.0), (1.0, 0.0))
    both = select(divides_support, if_inside, if_outside)
    return [prepared.nan_if_invalid(probability, ~jnp.isnan(x)) for probability in both]


@pointwise_method()
def _ppf(form: Form, dist: Distribution, q: jax.Array) -> jax.Array:
    """Return the smallest count whose cdf reaches q. It has no gradient."""
    return _quantile(form, *jax.lax.stop_gradient((dist, q)))


@sampling_method
def _sample(form: Form, dist: Distribution, below: jax.Array) -> jax.Array:
    """Return draws, as the quantiles of uniform numbers."""
    return _quantile(form, jax.lax.stop_gradient(dist), below)


@in_chunks_of_points
def _quantile(form: Form, dist: Distribution, q: jax.Array) -> jax.Array:
    """Return the smallest count whose cdf reaches q, from a search on the smaller tail."""
    prepared = Prepared(form, dist, q)
    counts, (q,) = prepared.counts(), prepared.arguments
    is_interior, below = interior_probability(q)
    is_left = below < 0.5
    log_tail = _log_tail_to_seek(below, is_left)
    k, _ = counts.search_quantile(
        log_tail, counts.rough_quantile(below, 1 - below), is_left, counts.lattice.lower
    )
    bound = jnp.where(q == 0, prepared.lower, prepared.upper)
    return prepared.nan_if_invalid(jnp.where(is_interior, k, bound), is_probability(q))


def _log_tail_to_seek(below: jax.Array, is_left: jax.Array) -> jax.Array:
    """Return the log of the smaller tail's probability, moved a little towards smaller counts.

    Without that, a `cdf(k)` that was rounded up would have the quantile k + 1.
    """
    eps = jnp.finfo(below.dtype).eps
    log_tail = jnp.log(jnp.where(is_left, below, 1 - below))
    # A number in [1/2, 1) is rounded by up to eps / 4, which may be much of a small right tail.
    log_tail += jnp.where(is_left, 0, jnp.log1p(eps / 4 / (1 - below)))
    # The cdf is computed through its log, so its relative error grows as 1 + |log_tail|.
    allowance = _ROUNDINGS_OF_CDF * eps * (1 - log_tail)
    return log_tail + jnp.where(is_left, -1.0, 1.0) * allowance


@pointwise_method()
def _mean(form: Form, dist: Distribution) -> jax.Array:
    """Return E[X], or inf where that diverges."""
    prepared = Prepared(form, dist)
    return prepared.nan_if_invalid(exp_or_inf(prepared.counts().log_moment(1.0)))


@pointwise_method()
def _variance(form: Form, dist: Distribution) -> jax.Array:
    """Return Var(X), or inf where that diverges."""
    prepared = Prepared(form, dist)
    return prepared.nan_if_invalid(prepared.counts().variance())
