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

from jaxtrunc._base import bundle, static
from jaxtrunc._numerics import Assumption
from jaxtrunc._regression import tolerances
from jaxtrunc._regression.products import gram, product
from jaxtrunc._runtime import Slice, TableShape, reduce_rows

T = TypeVar("T")

# The index of psi among the k parameters, so `[:PSI]` takes all the others.
PSI = -1
# The whitening makes the least-squares fit the standard normal, which has this psi.
PSI_OF_LEAST_SQUARES = 0.5

# A row without weight may lie anywhere, so its log r is cut off here to keep its terms finite.
_LARGEST_UNWEIGHTED_LOG_R = 20


@bundle
class WhitenedRows:
    """The observations in z. Every array has the n rows on its last axis.

    Attributes:
        design: The mean's columns, of shape (p, n). They are orthonormal under the weights `share`.
        own_scale_design: The columns of log sigma without an intercept, of shape (q, n). It is None
            if sigma is the same for all rows, or if it `shares_design`.
        share: Weights that sum to one.
        anchor: An exact value; or the left end of a narrow interval, whose width z would round; or
            zero for a wide interval.
        interval: The left and right ends, measured from the anchor. None if all rows are exact.
        lower: The lower bound in z.
        upper: The upper bound in z.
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
    form: Assumption = static()
    shares_design: bool = static()

    @property
    def has_scale(self) -> bool:
        """Whether there are scale covariates."""
        return self.shares_design or self.own_scale_design is not None

    @property
    def is_wide(self) -> bool:
        return len(self.design) > tolerances.WIDEST_NARROW_DESIGN

    @property
    def scale_design(self) -> jax.Array:
        """The (q, n) columns of log sigma, for a model that `has_scale`."""
        return self.design[1:] if self.own_scale_design is None else self.own_scale_design

    def alpha(self, parameters: jax.Array) -> jax.Array:
        """Return each row's alpha_i, of shape (n,)."""
        return product(parameters[: len(self.design)], self.design)

    def log_r(self, parameters: jax.Array) -> jax.Array:
        """Return each row's log r_i, of shape (n,), for a model that `has_scale`."""
        gamma = parameters[len(self.design) : PSI]
        _, of_scale = self._designs
        log_r = -2 * product(jnp.pad(gamma, (int(self.shares_design), 0)), of_scale)
        limit = _LARGEST_UNWEIGHTED_LOG_R
        return jnp.where(self.share > 0, log_r, jnp.clip(log_r, -limit, limit))

    def total(self, scores: list[jax.Array]) -> jax.Array:
        """Sum the rows' derivatives in their predictors, to give those in the k parameters.

        `scores` are laid out as in `RowLikelihoods`, and are weighted already.
        """
        *in_predictors, in_psi = scores
        totals = [*map(product, self._designs, in_predictors), in_psi.sum()[None]]
        return self._without_second_intercept(jnp.concatenate(totals))

    def total_of_pairs(self, weights: list[list[jax.Array]]) -> jax.Array:
        """Sum the rows' symmetric matrices in their predictors, to give one of shape (k, k).

        `weights` are laid out as `RowLikelihoods.curvatures`, and are weighted already.
        """
        matrix = self._without_second_intercept(gram(self._designs, weights))
        return self._without_second_intercept(matrix.T)

    @property
    def _designs(self) -> list[jax.Array]:
        """The design of each equation. A shared one keeps its intercept, as a slice would copy."""
        of_scale = self.design if self.shares_design else self.own_scale_design
        return [self.design] if of_scale is None else [self.design, of_scale]

    def _without_second_intercept(self, totals: jax.Array) -> jax.Array:
        """Drop the entry that a shared design gives log sigma's intercept, whose part psi plays."""
        p = len(self.design)
        return jnp.concatenate([totals[:p], totals[p + 1 :]]) if self.shares_design else totals

    def reduce(
        self, function: Callable[["WhitenedRows"], T], combine: Callable[[T, T], T] | None = None
    ) -> T:
        """Return `function(self)`, computed in chunks of rows whose results `combine` joins.

        By default they are added. Any sum in the function must be weighted by `share`.
        """

        def of_chunk(chunk: Slice) -> T:
            part = jax.tree.map(chunk.of, self)
            return function(dataclasses.replace(part, share=chunk.of_weights(self.share)))

        return reduce_rows(of_chunk, TableShape(*self.design.shape), combine)

    def log_variance_range(self, parameters: jax.Array) -> jax.Array:
        """Return the log of the ratio of the rows' largest variance to their smallest."""
        log_r = jnp.where(self.share > 0, self.log_r(parameters), 0)
        return log_r.max() - log_r.min()


@bundle
class Objective:
    """What the optimiser is given.

    Attributes:
        rows: The observations, in whitened coordinates.
        padding: Which columns are padding: a mask of shape (p,), and one of (q,) if sigma varies.
        is_usable: Whether the input is sound. If not, the optimiser takes no steps.
    """

    rows: WhitenedRows
    padding: list[jax.Array]
    is_usable: jax.Array

    @property
    def is_padding(self) -> jax.Array:
        """Whether each of the k parameters belongs to a column of padding."""
        return jnp.concatenate([*self.padding, np.zeros(1, bool)])

    @property
    def num_parameters(self) -> int:
        return sum(map(len, self.padding)) + 1

    def with_rows(self, **fields: Any) -> "Objective":
        """Return the objective with these fields of its rows replaced."""
        return dataclasses.replace(self, rows=dataclasses.replace(self.rows, **fields))

    def with_shared_sigma(self) -> "Objective":
        """Return the objective of the model without its scale covariates."""
        shared = self.with_rows(own_scale_design=None, shares_design=False)
        return dataclasses.replace(shared, padding=self.padding[:1])
