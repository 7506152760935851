"""A linear restriction on the parameters, under which the optimiser can maximise."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._regression.likelihood import Likelihood
from jaxtrunc._regression.objective import PSI
from jaxtrunc._regression.products import product


class Restriction(NamedTuple):
    """The parameters `offset + matrix @ coordinates`, for a matrix of shape (k, k).

    The last coordinate has the sign of psi. A coordinate whose column is zero stays as it starts.
    """

    matrix: jax.Array
    offset: jax.Array

    @classmethod
    def none(cls, like: jax.Array) -> "Restriction":
        """Return no restriction, for parameters of this shape and dtype."""
        return cls(jnp.eye(like.size, dtype=like.dtype), jnp.zeros_like(like))

    def holding_psi(self, holds: Any = True) -> "Restriction":
        """Return this restriction, with psi also held at the offset's if `holds` is true."""
        return self._replace(matrix=self.matrix.at[PSI].set(jnp.where(holds, 0, self.matrix[PSI])))

    def parameters(self, coordinates: jax.Array) -> jax.Array:
        return self.offset + self.parameter_step(coordinates)

    def parameter_step(self, step: jax.Array) -> jax.Array:
        """Return the change of the parameters that this change of the coordinates makes."""
        return product(self.matrix, step)

    def pull_back(self, likelihood: Likelihood) -> Likelihood:
        """Convert the likelihood's derivatives in the parameters to those in the coordinates.

        A coordinate that cannot move gets a curvature of one, so that the information has an
        inverse.
        """
        matrix, (value, gradient, information) = self.matrix, likelihood
        if information is not None:
            is_held = (matrix == 0).all(0).astype(matrix.dtype)
            information = product(matrix.T, product(information, matrix)) + jnp.diag(is_held)
        return Likelihood(value, product(gradient, matrix), information)


def is_estimated(num_parameters: int, is_zero: jax.Array) -> Any:
    """Return whether each parameter is estimated. All are, except a psi that is held at zero."""
    return (np.arange(num_parameters) < num_parameters - 1) | ~is_zero


def without_held_psi(information: jax.Array, is_zero: jax.Array) -> jax.Array:
    """Return the (k, k) information, with the identity's row and column for a psi that is held.

    Its inverse and its determinant are then those of the information on the other parameters.
    """
    is_free = is_estimated(len(information), is_zero)
    identity = jnp.eye(len(information), dtype=information.dtype)
    return jnp.where(is_free[None] & is_free[:, None], information, identity)
