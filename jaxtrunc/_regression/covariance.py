"""The covariance of a model's estimates: from the observed information, or the sandwich."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxtrunc._base import is_converged
from jaxtrunc._regression.climb import Maximum
from jaxtrunc._regression.implicit import as_maximum_of
from jaxtrunc._regression.likelihood import row_likelihoods
from jaxtrunc._regression.linear_algebra import inverse_cholesky
from jaxtrunc._regression.objective import PSI
from jaxtrunc._regression.products import product
from jaxtrunc._regression.whitening import Whitened
from jaxtrunc._runtime import stage


@stage()
def score_variance(whitened: Whitened, maximum: Maximum, clusters: Any) -> jax.Array:
    """Return the variance of the total score, of shape (k, k): the V of the sandwich.

    A weight counts as so many independent rows. `clusters` is None, or comes from
    `number_clusters`.
    """
    rows, n = whitened.objective.rows, whitened.n
    found = as_maximum_of(rows, maximum).parameters
    # Without a maximum, a centred normal stands in, under which every row has a distribution.
    parameters = jnp.where(
        is_converged(maximum.status), found, jnp.zeros_like(found).at[PSI].set(1)
    )
    scores, weights = row_likelihoods(rows, parameters).scores, n * rows.share
    if clusters is None:
        pairs = [[weights * a * b for b in scores[i:]] for i, a in enumerate(scores)]
        return rows.total_of_pairs(pairs)
    designs = [rows.design, rows.scale_design] if rows.has_scale else [rows.design]
    designs.append(jnp.ones_like(weights)[None])  # psi is the same for every row
    # Each row's gradient in the k parameters, of shape (k, n).
    gradients = jnp.concatenate(
        [x * (weights * score)[None] for x, score in zip(designs, scores, strict=True)]
    )
    totals = jax.ops.segment_sum(gradients.T, clusters, clusters.size)
    count = count_clusters(clusters, weights).astype(n.dtype)
    # V is G / (G - 1) times the sum of the outer products of the G clusters' totals.
    return product(totals.T, totals) * (count / jnp.maximum(count - 1, 1))


def number_clusters(labels: jax.Array) -> jax.Array:
    """Return each row's cluster as a number from zero, in the order of the labels."""
    return jnp.unique(labels, return_inverse=True, size=labels.size)[1]


def clusters_with_weight(clusters: jax.Array, weights: jax.Array) -> jax.Array:
    """Return whether each of the n possible cluster numbers has any weight."""
    return jax.ops.segment_sum(weights, clusters, clusters.size) > 0


def count_clusters(clusters: jax.Array, weights: jax.Array) -> jax.Array:
    """Return how many clusters have any weight."""
    return clusters_with_weight(clusters, weights).sum()


def covariance_of(
    jacobian: jax.Array, information: jax.Array, variance: jax.Array | None, is_defined: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the (m, m) covariance of m estimates, and their standard errors.

    It is J H^-1 J', or for the sandwich J H^-1 V H^-1 J'. With W H W' = I, the loadings J W' give
    the estimates in terms of uncorrelated errors.

    Args:
        jacobian: J, the derivatives of the estimates in the parameters, of shape (m, k).
        information: H, of shape (k, k).
        variance: V, the variance of the total score; or None for the observed information alone.
        is_defined: Which estimates have an error. The rows of the others are NaN.
    """
    inverse_factor = inverse_cholesky(information)

    def whitened(matrix: jax.Array) -> jax.Array:
        return product(matrix, inverse_factor.T)

    loadings = whitened(jacobian)
    # Each row is scaled, since psi's variance can overflow where its standard error does not.
    size = jax.lax.stop_gradient(jnp.abs(loadings).max(-1))
    unit = loadings * (1 / jnp.where(size > 0, size, 1))[:, None]
    mixed = unit if variance is None else product(unit, whitened(whitened(variance).T))
    squares = (mixed * unit).sum(-1)
    stderr = size * jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
    covariance = product(mixed * size[:, None], loadings.T)
    is_defined &= jnp.isfinite(size)
    covariance = jnp.where(is_defined[:, None], covariance, jnp.nan)
    return covariance, jnp.where(is_defined, stderr, jnp.nan)
