"""The rows in whitened coordinates, whose likelihood the optimiser maximises.

Row i has the density exp(-r_i * (alpha_i*z + psi*z**2)) on its own bounds. alpha_i is linear in
its covariates, and r_i is 1 or exp(-2 gamma @ its scale covariates). The k parameters are alpha's
p coefficients, then the q of gamma, then psi.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.pytree import bundle, static
from jaxtrunc._numerics.mass import Form
from jaxtrunc._regression import tolerances
from jaxtrunc._regression.products import gram, product
from jaxtrunc._runtime.row_chunks import TableShape, reduce_rows
from jaxtrunc._runtime.slices import Slice

T = TypeVar("T")

# The index of psi among the k parameters, so `[:PSI]` takes all the others.
PSI = -1
# The whitening makes the least-squares fit the standard normal, which has this psi.
PSI_OF_LEAST_SQUARES = 0.5

# A row without weight may lie anywhere, so its log r is cut off here to keep its terms finite.
_LARGEST_UNWEIGHTED_LOG_R = 20


@bundle
class WhitenedRows:
    """Every array has the n rows on its last axis.

    Attributes:
        design: Of shape (p, n), and orthonormal under the weights `share`.
        own_scale_design: Of shape (q, n), without an intercept. None if sigma is the same for all
            rows, or if it `shares_design`.
        share: Weights that sum to one.
        anchor: An exact value, or an end of an interval that is too narrow for z to resolve.
        interval: The ends, measured from the anchor. None if all rows are exact.
        lower: The bound in z.
        upper: Likewise.
        is_exact: Whether the row is a value and not an interval.
        form: Whether a bound is known to be absent from every row.
        shares_design: Whether the scale covariates are the columns of `design` after its first.
    """

    design: jax.Array
    own_scale_design: jax.Array | None
    share: jax.Array
    anchor: jax.Array
    interval: tuple[jax.Array, jax.Array] | None
    lower: jax.Array
    upper: jax.Array
    is_exact: jax.Array
    form: Form = static()
    shares_design: bool = static()

    @property
    def has_scale(self) -> bool:
        return self.shares_design or self.own_scale_design is not None

    @property
    def is_wide(self) -> bool:
        return len(self.design) > tolerances.WIDEST_NARROW_DESIGN

    @property
    def scale_design(self) -> jax.Array:
        """Of shape (q, n), for a model that `has_scale`."""
        return self.design[1:] if self.own_scale_design is None else self.own_scale_design

    def alpha(self, parameters: jax.Array) -> jax.Array:
        return product(parameters[: len(self.design)], self.design)

    def log_r(self, parameters: jax.Array) -> jax.Array:
        """This needs scale covariates."""
        gamma = parameters[len(self.design) : PSI]
        log_r = -2 * product(jnp.pad(gamma, (int(self.shares_design), 0)), self._designs[1])
        limit = _LARGEST_UNWEIGHTED_LOG_R
        return jnp.where(self.share > 0, log_r, jnp.clip(log_r, -limit, limit))

    def total(self, scores: list[jax.Array]) -> jax.Array:
        """Sum each row's derivatives in its predictors and in psi, to those in the k parameters."""
        *in_predictors, in_psi = scores
        totals = [*map(product, self._designs, in_predictors), in_psi.sum()[None]]
        return self._without_second_intercept(jnp.concatenate(totals))

    def total_of_pairs(self, weights: list[list[jax.Array]]) -> jax.Array:
        """Likewise from the upper triangle of each row's symmetric matrix, to a (k, k) one."""
        matrix = self._without_second_intercept(gram(self._designs, weights))
        return self._without_second_intercept(matrix.T)

    @property
    def _designs(self) -> list[jax.Array]:
        """One for each equation. A shared one keeps its intercept, as a slice would be a copy."""
        of_scale = self.design if self.shares_design else self.own_scale_design
        return [self.design] if of_scale is None else [self.design, of_scale]

    def _without_second_intercept(self, totals: jax.Array) -> jax.Array:
        p = len(self.design)
        return jnp.concatenate([totals[:p], totals[p + 1 :]]) if self.shares_design else totals

    def reduce(
        self, function: Callable[["WhitenedRows"], T], combine: Callable[[T, T], T] | None = None
    ) -> T:
        """`function(self)`, as `reduce_rows` would give it. Its sums must weigh by `share`."""

        def of_chunk(chunk: Slice) -> T:
            part = jax.tree.map(chunk.of, self)
            return function(dataclasses.replace(part, share=chunk.of_weights(self.share)))

        return reduce_rows(of_chunk, TableShape(*self.design.shape), combine)

    def log_variance_range(self, parameters: jax.Array) -> jax.Array:
        """The log of the ratio of the rows' largest variance to their smallest."""
        log_r = jnp.where(self.share > 0, self.log_r(parameters), 0)
        return log_r.max() - log_r.min()


@bundle
class Objective:
    """What the optimiser is given.

    Attributes:
        rows: In whitened coordinates.
        padding: Which columns are padding, in the design and in any scale design.
        is_usable: If not, the optimiser takes no steps.
    """

    rows: WhitenedRows
    padding: list[jax.Array]
    is_usable: jax.Array

    @property
    def is_padding(self) -> jax.Array:
        """For each parameter."""
        return jnp.concatenate([*self.padding, np.zeros(1, bool)])

    @property
    def num_parameters(self) -> int:
        return sum(map(len, self.padding)) + 1

    def with_rows(self, **fields: Any) -> "Objective":
        return dataclasses.replace(self, rows=dataclasses.replace(self.rows, **fields))

    def with_shared_sigma(self) -> "Objective":
        """The model without its scale covariates."""
        shared = self.with_rows(own_scale_design=None, shares_design=False)
        return dataclasses.replace(shared, padding=self.padding[:1])
