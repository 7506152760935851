"""Matrix products over the observations, which are on the last axis."""

import jax
import jax.numpy as jnp


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """A matrix product in full precision, which is not the default on a GPU."""
    return jnp.matmul(left, right, precision="highest")


def gram(designs: list[jax.Array], weights: list[list[jax.Array]]) -> jax.Array:
    """The symmetric matrix whose block (i, j) sums weights[i][j - i] * x_i x_j' over observations.

    The x are the columns of each design, and last of all a single 1.
    """

    def block(i: int, j: int) -> jax.Array:
        weight = weights[i][j - i]
        if j < len(designs):
            return product(designs[i] * weight[None], designs[j].T)
        return product(designs[i], weight)[:, None] if i < j else weight.sum()[None, None]

    order = range(len(designs) + 1)
    upper = {(i, j): block(i, j) for i in order for j in order[i:]}
    return jnp.block([[upper[i, j] if i <= j else upper[j, i].T for j in order] for i in order])
