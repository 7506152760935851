"""Part of a model's parameters, over which the optimiser can maximise as it does over all."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._regression.likelihood import Evaluation, Regression, evaluate
from jaxtrunc._regression.products import product


class Subspace(NamedTuple):
    """The parameters `offset + matrix @ coordinates`, by default all of them.

    The last coordinate has the sign of psi. One whose column is zero stays as it starts.
    """

    matrix: jax.Array | None = None
    offset: jax.Array | None = None

    @classmethod
    def with_psi(cls, like: jax.Array, psi: Any) -> "Subspace":
        identity = jnp.eye(like.size, dtype=like.dtype)
        return cls(identity.at[-1].set(0), identity[-1] * psi)

    def lift(self, coordinates: jax.Array) -> jax.Array:
        moved = self.lift_step(coordinates)
        return moved if self.offset is None else self.offset + moved

    def lift_step(self, step: jax.Array) -> jax.Array:
        return step if self.matrix is None else product(self.matrix, step)

    def evaluate(
        self,
        problem: Regression,
        coordinates: jax.Array,
        wants_information: Callable[[jax.Array], jax.Array],
    ) -> Evaluation:
        if (matrix := self.matrix) is None:
            return evaluate(problem, coordinates, wants_information)
        value, gradient, information = evaluate(
            problem, self.lift(coordinates), lambda whole: wants_information(product(whole, matrix))
        )
        held = jnp.diag((matrix == 0).all(0).astype(matrix.dtype))
        information = product(matrix.T, product(information, matrix)) + held
        return Evaluation(value, product(gradient, matrix), information)
