"""Write the solver's table of starting values: uv run -m jaxtrunc._solver.start_table"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._solver.likelihood import Parameters, evaluate
from jaxtrunc._solver.problem import Problem
from jaxtrunc._solver.rules import newton_update
from jaxtrunc._solver.start import fit_exponential

SIZE = 129  # the number of rows, and of columns
_NEWTON_STEPS = 30  # for each column
PATH = Path(__file__).with_suffix(".npy")


@jax.jit
def _solve_column(
    lower: jax.Array, upper: jax.Array, alpha: jax.Array, psi: jax.Array
) -> Parameters:
    """Return the solutions for these bounds in z, by Newton's method from (alpha, psi)."""

    def newton_step(_: jax.Array, parameters: Parameters) -> Parameters:
        point = evaluate(Problem.between(lower, upper), *parameters)
        step = newton_update(point, point.residual, is_pinned=jnp.asarray(False))
        return Parameters(point.alpha + step.alpha, jnp.maximum(point.psi + step.psi, 0))

    return jax.lax.fori_loop(0, _NEWTON_STEPS, newton_step, Parameters(alpha, psi))


def make_table() -> np.ndarray:
    """Return the table that `start._table` describes.

    The first column is the untruncated normal, and the last the exponential. Each of the others is
    solved from the one before it.
    """
    grid = jnp.linspace(0, 1, SIZE)
    # Each row's exponential is fitted once, with its near bound at distance 1, and then rescaled.
    unit = fit_exponential(-jnp.ones(SIZE), 1 / grid)
    alpha, psi = jnp.zeros(SIZE), jnp.full(SIZE, 0.5)
    columns = [(alpha, psi)]
    for std_ratio in grid[1:-1]:
        near = 1 / (std_ratio * unit.std)
        alpha, psi = _solve_column(-near, near / grid, alpha, psi)
        columns.append((alpha - unit.alpha / near, psi))
    columns.append((jnp.zeros(SIZE), jnp.zeros(SIZE)))
    return np.array(columns, np.float32).transpose(1, 2, 0)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    np.save(PATH, make_table())
