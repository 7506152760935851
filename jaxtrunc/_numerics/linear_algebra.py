"""Multiply, factor and solve a model's matrices, without a batched LAPACK call.

In jaxlib 0.10 a batched LAPACK call hands its batch to XLA's thread pool, and waits for it on a
thread of that same pool. Once every thread waits in such a call, the program never returns. So
anything that may run under vmap must use this module in place of `jnp.linalg`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jaxtrunc._runtime import any_lane, fori_loop, while_loop, with_derivative

# ---- Products over the observations, which are on the last axis ----------------------------------


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """Return the matrix product in full precision, which is not the default on a GPU."""
    return jnp.matmul(left, right, precision="highest")


def unit_vector(vector: jax.Array) -> jax.Array:
    """Return the vector over its length. It is scaled first, so that no square overflows."""
    scaled = vector / jnp.abs(vector).max()
    return scaled / jnp.linalg.norm(scaled)


def quadratic_form(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """Return v' A v. For an information, that is the curvature along the step v."""
    return product(vector, product(matrix, vector))


def gram(designs: list[jax.Array], weights: list[list[jax.Array]]) -> jax.Array:
    """Return the symmetric matrix whose block (i, j) is the sum of weights[i][j - i] * x_i x_j'.

    The sum is over the observations. x_i is an observation's entries in design i, and one more x,
    after those of the designs, is a single 1. Each design has shape (columns, n), each weight (n,).
    """

    def block(i: int, j: int) -> jax.Array:
        weight = weights[i][j - i]
        if i == len(designs):
            return weight.sum()[None, None]
        weighted = designs[i] * weight[None]
        # The sum stands in for a matrix-vector product, which on a CPU is slow in JAX 0.12.2.
        return product(weighted, designs[j].T) if j < len(designs) else weighted.sum(1)[:, None]

    order = range(len(designs) + 1)
    upper = {(i, j): block(i, j) for i in order for j in order[i:]}
    return jnp.block([[upper[i, j] if i <= j else upper[j, i].T for j in order] for i in order])


# ---- Small symmetric matrices --------------------------------------------------------------------

T = TypeVar("T")

# Jacobi's method converges quadratically, and seldom needs more than eight sweeps.
_MOST_SWEEPS = 30
# A matrix up to this size is factored as fast without LAPACK, which takes 0.15 s to import.
_LARGEST_BY_ELIMINATION = 20


def _inverse_cholesky_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """Differentiating W A W' = I gives dW = -T W, for the lower triangle with T + T' = W dA W'."""
    inverse, (change,) = inverse_cholesky(*primals), tangents
    whitened = product(inverse, product((change + change.T) / 2, inverse.T))
    triangle = (jnp.tril(whitened) + jnp.tril(whitened, -1)) / 2
    return inverse, -product(triangle, inverse)


@with_derivative(_inverse_cholesky_jvp)
def inverse_cholesky(matrix: jax.Array) -> jax.Array:
    """Return the lower triangle W with W A W' = I, or NaN unless A is positive definite."""

    def by_lapack(matrix: jax.Array) -> jax.Array:
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        return solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)

    if len(matrix) <= _LARGEST_BY_ELIMINATION:
        return _inverse_cholesky_by_elimination((matrix + matrix.T) / 2)
    return _lapack_unless_batched(by_lapack, _inverse_cholesky_by_elimination, matrix)


def solve_factored(inverse_factor: jax.Array, vector: jax.Array) -> jax.Array:
    """Return the x with A x = vector, given `inverse_cholesky(A)`."""
    return product(product(inverse_factor, vector), inverse_factor)


def with_unit_diagonal(matrix: jax.Array, is_padding: jax.Array) -> jax.Array:
    """Put a one on the diagonal of each row of padding, whose zeros could not be factored."""
    return jnp.where(np.eye(len(matrix), dtype=bool) & is_padding[None], 1, matrix)


def diagonal(matrix: jax.Array) -> jax.Array:
    """Return `jnp.diag(matrix)` as a strided slice, which unlike a gather needs no kernel."""
    return jax.lax.slice(matrix.ravel(), [0], [matrix.size], [len(matrix) + 1])


def eigh(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the eigenvalues in any order, and the eigenvectors as columns, with no derivative."""

    def by_lapack(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
        values, vectors = jnp.linalg.eigh(matrix)
        return values, vectors

    return _lapack_unless_batched(by_lapack, _eigh_by_jacobi, matrix)


def _lapack_unless_batched(
    by_lapack: Callable[[jax.Array], T], in_plain_jax: Callable[[jax.Array], T], matrix: jax.Array
) -> T:
    """Apply the first function to one matrix, and the second under vmap.

    For one matrix LAPACK is safe, needs no compiling, and is much faster for many columns.
    """
    function = jax.custom_batching.custom_vmap(by_lapack)

    @function.def_vmap
    def _(size: int, batched: Any, matrices: jax.Array) -> tuple[T, Any]:
        # jnp.linalg takes the symmetric part of one matrix, so a batch is treated alike.
        results = jax.vmap(in_plain_jax)((matrices + matrices.mT) / 2)
        return results, jax.tree.map(lambda _: True, results)

    return function(matrix)


def _inverse_cholesky_by_elimination(matrix: jax.Array) -> jax.Array:
    """For A = L L', Gaussian elimination takes [A | I] to [L' | W], if it scales by root pivots."""
    size = len(matrix)
    row_numbers = jnp.arange(size)[:, None]

    def eliminate(k: jax.Array, entries: jax.Array) -> jax.Array:
        row = entries[k] / jnp.sqrt(entries[k, k])
        reduced = jnp.where(row_numbers > k, entries - row[:size, None] * row[None], entries)
        return jnp.where(row_numbers == k, row[None], reduced)

    entries = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)])
    inverse = fori_loop(0, size, eliminate, entries)[:, size:]
    return jnp.where(jnp.isfinite(inverse).all(), inverse, jnp.nan)


class _Jacobi(NamedTuple):
    """`rotated` is V' A V, where V is `vectors`. Both have shape (p, p)."""

    rotated: jax.Array
    vectors: jax.Array
    num_rounds: jax.Array


def _eigh_by_jacobi(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Rotate pairs of axes until the matrix is diagonal.

    Round r rotates at once every pair (i, j) with i + j = r modulo p, so a sweep of p rounds meets
    each pair once.
    """
    size = len(matrix)
    axes, identity = jnp.arange(size, dtype=jnp.int32), jnp.eye(size, dtype=matrix.dtype)
    negligible = jnp.finfo(matrix.dtype).eps * size * jnp.abs(matrix).max()

    def goes_on(state: _Jacobi) -> jax.Array:
        largest_off_diagonal = jnp.abs(state.rotated * (1 - identity)).max()
        # All lanes go on together, so that they share the round's number and its pairs.
        return any_lane(largest_off_diagonal > negligible) & (
            state.num_rounds < _MOST_SWEEPS * size
        )

    def rotate(state: _Jacobi) -> _Jacobi:
        partners, values = (state.num_rounds - axes) % size, jnp.diag(state.rotated)
        # Both axes of a pair read the same entry, so that their angles are exact opposites.
        coupling = state.rotated[jnp.minimum(axes, partners), jnp.maximum(axes, partners)]
        gap = values[partners] - values
        side = jnp.where(gap == 0, jnp.sign(partners - axes).astype(gap.dtype), jnp.sign(gap))
        # This is the tangent of the smaller angle that makes the coupling vanish.
        tangent = side * 2 * coupling / (jnp.abs(gap) + jnp.hypot(gap, 2 * coupling))
        tangent = jnp.where(coupling == 0, 0, tangent)
        cosine = jax.lax.rsqrt(1 + tangent**2)

        def rotate_columns(entries: jax.Array) -> jax.Array:
            return cosine[None] * (entries - tangent[None] * entries[:, partners])

        rotated = rotate_columns(rotate_columns(state.rotated).T)
        return _Jacobi(rotated, rotate_columns(state.vectors), state.num_rounds + 1)

    state = while_loop(goes_on, rotate, _Jacobi(matrix, identity, jnp.int32(0)))
    return jnp.diag(state.rotated), state.vectors
