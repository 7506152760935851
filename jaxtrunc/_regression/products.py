"""Matrix products over the observations, which are on the last axis."""

import jax
import jax.numpy as jnp

# Up to this many columns, products with one vector at a time are as fast as a matrix product.
_WIDEST_BY_VECTORS = 24


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """Return the matrix product in full precision, which is not the default on a GPU."""
    return jnp.matmul(left, right, precision="highest")


def quadratic_form(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """Return v' A v. For an information, that is the curvature along the step v."""
    return product(vector, product(matrix, vector))


def weighted_products(left: jax.Array, weight: jax.Array, right: jax.Array) -> jax.Array:
    """Return `left @ diag(weight) @ right.T`, for shapes (a, n), (n,) and (b, n).

    It loops over the rows of `left`, or for a wide design over its halves, which are matrix
    products. Without a loop XLA would compute the weight again for every row of `left`.
    """
    batch_size = len(left) // 2 if len(left) > _WIDEST_BY_VECTORS else None
    return jax.lax.map(lambda row: product(right, row * weight), left, batch_size=batch_size)


def gram(designs: list[jax.Array], weights: list[list[jax.Array]]) -> jax.Array:
    """Return the symmetric matrix whose block (i, j) is the sum of weights[i][j - i] * x_i x_j'.

    The sum is over the observations. x_i is an observation's entries in design i, and one more x,
    after those of the designs, is a single 1. Each design has shape (columns, n), each weight (n,).
    """

    def block(i: int, j: int) -> jax.Array:
        weight = weights[i][j - i]
        if j < len(designs):
            return weighted_products(designs[i], weight, designs[j])
        return product(designs[i], weight)[:, None] if i < j else weight.sum()[None, None]

    order = range(len(designs) + 1)
    upper = {(i, j): block(i, j) for i in order for j in order[i:]}
    return jnp.block([[upper[i, j] if i <= j else upper[j, i].T for j in order] for i in order])
