"""The compiled bodies of the methods of the distribution of counts."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxtrunc._base.family import to_x
from jaxtrunc._base.pytree import select
from jaxtrunc._distributions.decorators import (
    in_chunks_of_points,
    pointwise_method,
    sampling_method,
)
from jaxtrunc._distributions.prepared import Distribution, Prepared, float_type
from jaxtrunc._distributions.quantile import open_uniform
from jaxtrunc._numerics.mass import Form

# A probability within this many roundings of a step is taken to be on it, so that ppf undoes cdf.
_ROUNDINGS = 64


@pointwise_method()
def logpmf(form: Form, dist: Distribution, k: jax.Array) -> jax.Array:
    prepared = Prepared(form, dist, k)
    (k,) = prepared.arguments
    is_inside = (k >= prepared.lower) & (k <= prepared.upper) & (k < jnp.inf) & (jnp.floor(k) == k)
    value = prepared.counts().log_pmf(jnp.where(is_inside, k, 1))
    return prepared.finish(jnp.where(is_inside, value, -jnp.inf), ~jnp.isnan(k))


@pointwise_method()
@in_chunks_of_points
def tails(form: Form, dist: Distribution, x: jax.Array) -> Any:
    prepared = Prepared(form, dist, x)
    counts, k = prepared.counts(), jnp.floor(jax.lax.stop_gradient(prepared.arguments[0]))
    is_before, is_inside = k < prepared.lower, (k >= prepared.lower) & (k < prepared.upper)
    k = jnp.where(is_inside, k, counts.lattice.lower)
    half = jnp.full_like(counts.log_total, 0.5)
    # Sum the smaller side, so that it keeps its digits.
    is_left = k < counts.guess(half, half)
    tail = jnp.minimum(jnp.exp(counts.log_beyond(jnp.where(is_left, k + 1, k), is_left)), 1)
    tails = select(is_left, (tail, 1 - tail), (1 - tail, tail))
    tails = select(is_inside, tails, select(is_before, (0.0, 1.0), (1.0, 0.0)))
    return [prepared.finish(x, ~jnp.isnan(prepared.arguments[0])) for x in tails]


def _invert(form: Form, dist: Distribution, q: jax.Array) -> jax.Array:
    prepared = Prepared(form, dist, q)
    counts, (q,), eps = prepared.counts(), prepared.arguments, jnp.finfo(prepared.dtype).eps
    is_interior = (q > 0) & (q < 1)
    below = jnp.where(is_interior, q, 0.5)
    is_left = below < 0.5
    log_tail = jnp.log(jnp.where(is_left, below, 1 - below)) + jnp.where(
        is_left, 0, jnp.log1p(eps / 4 / (1 - below))
    )
    log_tail += jnp.where(is_left, -1.0, 1.0) * (_ROUNDINGS * eps * (1 - log_tail))
    k, _ = counts.search(log_tail, counts.guess(below, 1 - below), is_left, counts.lattice.lower)
    k = jnp.where(is_interior, k, jnp.where(q == 0, prepared.lower, prepared.upper))
    return prepared.finish(k, (q >= 0) & (q <= 1))


@pointwise_method()
def ppf(form: Form, dist: Distribution, q: jax.Array) -> jax.Array:
    return in_chunks_of_points(_invert)(form, *jax.lax.stop_gradient((dist, q)))


@sampling_method
def sample(form: Form, dist: Distribution, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    below = open_uniform(key, shape + dist.batch_shape, float_type(dist))
    return in_chunks_of_points(_invert)(form, jax.lax.stop_gradient(dist), below)


@pointwise_method()
def mean(form: Form, dist: Distribution) -> jax.Array:
    prepared = Prepared(form, dist)
    return prepared.finish(to_x(prepared.counts().log_moment(1.0), "lognormal"))


@pointwise_method()
def variance(form: Form, dist: Distribution) -> jax.Array:
    prepared = Prepared(form, dist)
    return prepared.finish(prepared.counts().variance())
