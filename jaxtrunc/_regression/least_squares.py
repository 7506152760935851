"""Weighted least squares, and a basis in which the design is orthonormal.

It uses only sums over the rows, so sharded rows stay where they are. One Cholesky factor of the
Gram matrix serves a usual design. For a nearly collinear one it is repeated on the result, which
reaches the accuracy of a QR decomposition.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import Status, first_status, select
from jaxtrunc._numerics import (
    diagonal,
    gram,
    inverse_cholesky,
    product,
    reduce_axis,
    with_unit_diagonal,
)
from jaxtrunc._regression.regression import PaddedDesign
from jaxtrunc._runtime import (
    Slice,
    any_lane,
    cond,
    map_rows,
    reduce_rows,
    split_by_device,
    while_loop,
)

# A direction of the data smaller than this many roundings of their entries is not there.
_ROUNDINGS = 50
# Each pass adds a ridge of this many roundings for each column to the scaled Gram matrix, and so
# resolves directions that are smaller by the root of that ridge.
_RIDGE = 30
_MOST_PASSES = 6
# This stands in for a rescaled entry that is too large to square safely.
_CAPPED_ENTRY = 2.0**30


class Columns(NamedTuple):
    """The centre and the inverse size of each column, of shape (p,). An intercept's centre is 0."""

    centre: jax.Array
    inverse_unit: jax.Array

    def rescale(self, design: jax.Array, is_sound: jax.Array) -> jax.Array:
        """Return a (p, n) design with each column centred and scaled, and zeros in unsound rows.

        Huge entries are capped. Only a row of weight zero can have them, since the others set the
        size of each column.
        """
        rescaled = (design - self.centre[:, None]) * self.inverse_unit[:, None]
        is_moderate = jnp.abs(rescaled) < float(jnp.finfo(design.dtype).max) ** 0.25
        return jnp.where(is_sound[None], jnp.where(is_moderate, rescaled, _CAPPED_ENTRY), 0)

    def combinations(
        self, coefficients: list[jax.Array], design: PaddedDesign, is_sound: jax.Array
    ) -> list[jax.Array]:
        """Return linear combinations of the rescaled columns, in one pass over the design.

        Coefficients of shape (p,) give an array of shape (n,), and those of (p, m) give (m, n).
        """

        def of_chunk(chunk: Slice, arguments: Any) -> list[jax.Array]:
            columns, coefficients, design, is_sound = arguments
            rescaled = columns.rescale(design.matrix(chunk), chunk.of(is_sound))
            return [product(own.T, rescaled) for own in coefficients]

        return map_rows(of_chunk, design.shape, (self, coefficients, design, is_sound))

    def restore(self, coefficients: jax.Array) -> jax.Array:
        """Convert coefficients of the rescaled columns, on a first axis, to the given columns."""
        scaled = coefficients * self.inverse_unit.reshape(-1, *(1,) * (coefficients.ndim - 1))
        return scaled.at[0].add(-product(self.centre, scaled))


class LeastSquares(NamedTuple):
    """The fit `y = level + trend @ rescaled design + residual`.

    Attributes:
        columns: How the design was rescaled.
        level: The weighted mean of y, or zero without an intercept.
        trend: The coefficients of the rescaled columns, of shape (p,).
        spread: The root mean square of the residuals.
        magnitude: The size of y, which times eps is its rounding error.
        basis: An upper triangle of shape (p, p) that makes the rescaled columns orthonormal.
        status: A `Status`, as an integer.
        suspect: The column that the status blames.
    """

    columns: Columns
    level: jax.Array
    trend: jax.Array
    spread: jax.Array
    magnitude: jax.Array
    basis: jax.Array
    status: jax.Array
    suspect: jax.Array


def least_squares(
    design: PaddedDesign,
    y: jax.Array,
    share: jax.Array,
    is_sound: jax.Array,
    hidden_size: Any = 0.0,
) -> LeastSquares:
    """Regress y on the design, with the weights `share`.

    y has the rounding error of a number that is larger by `hidden_size`.
    """
    p, precision, used = design.size, jnp.finfo(y.dtype), share > 0
    # Arrays of length p + 1 have an entry for each column of the design, and then one for y.
    mean, smallest, largest = _column_ranges(design, y, share)
    is_padding = jnp.append(design.is_padding, False)
    magnitude = jnp.maximum(jnp.maximum(-smallest, largest), precision.tiny)
    magnitude = jnp.where(is_padding, 1, magnitude)
    magnitude = magnitude.at[p].add(hidden_size)
    is_centred = (np.arange(p + 1) > 0) & design.has_intercept
    is_constant = ((smallest == largest) & (is_centred | (largest == 0)) & ~is_padding)[:p]
    centre = jnp.where(is_centred, mean, 0)
    columns = Columns(centre[:p], 1 / magnitude[:p])
    y = jnp.where(used, (y - centre[p]) * (1 / magnitude[p]), 0)

    def gram_of(state: _CholeskyPass, chunk: Slice) -> jax.Array:
        """Return the Gram matrix of the rescaled design and y, as whitened by the passes so far."""

        def as_rescaled() -> tuple[jax.Array, jax.Array]:
            return columns.rescale(design.matrix(chunk), chunk.of(is_sound)), chunk.of(y)

        def as_whitened() -> tuple[jax.Array, jax.Array]:
            (x, own_y), triangle = as_rescaled(), state.inverse
            residual = product(triangle[:p, p], x) + triangle[p, p] * own_y
            return product(triangle[:p, :p].T, x), residual

        # The first pass, which is usually the only one, would multiply by the identity.
        x, own_y = cond(any_lane(state.num_passes > 0), as_whitened, as_rescaled)
        weights = chunk.of_weights(share)
        return gram([x], [[weights, weights * own_y], [weights * own_y * own_y]])

    def gram_after(state: _CholeskyPass) -> jax.Array:
        return reduce_rows(functools.partial(gram_of, state), design.shape)

    inverse = _orthonormalising_triangle(gram_after, is_padding, y.dtype)
    # The last column of the inverse of R turns (design, y) into the residual over its spread.
    basis, spread = inverse[:p, :p], magnitude[p] / inverse[p, p]
    is_collinear = ~(jnp.abs(basis).max(0) * precision.eps * _ROUNDINGS < 1)
    status = first_status(
        (used.sum(dtype=jnp.int32) <= design.num_real, Status.TOO_FEW),
        (is_constant.any(), Status.CONSTANT_COLUMN),
        (is_collinear.any(), Status.COLLINEAR),
    )
    suspect = jnp.where(is_constant.any(), is_constant, is_collinear).argmax().astype(jnp.int32)
    trend = -inverse[:p, p] * spread
    return LeastSquares(columns, centre[p], trend, spread, magnitude[p], basis, status, suspect)


class _Ranges(NamedTuple):
    """Each column's weighted sum, which over all rows is its mean, and its extremes."""

    mean: jax.Array
    smallest: jax.Array
    largest: jax.Array

    def joined(self, other: "_Ranges") -> "_Ranges":
        smallest = jnp.minimum(self.smallest, other.smallest)
        return _Ranges(self.mean + other.mean, smallest, jnp.maximum(self.largest, other.largest))


def _column_ranges(design: PaddedDesign, y: jax.Array, share: jax.Array) -> _Ranges:
    """Return the ranges of each column and then of y, over the rows that have weight."""

    def of_matrix(matrix: jax.Array, weights: jax.Array) -> _Ranges:
        matrix, weights = split_by_device(matrix), split_by_device(weights)[None]
        terms = select(weights > 0, [weights * matrix, matrix, matrix], [0, jnp.inf, -jnp.inf])
        mean, smallest, largest = reduce_axis(terms, ["add", "min", "max"])
        return _Ranges(mean.sum(-1), smallest.min(-1), largest.max(-1))

    def of_chunk(chunk: Slice) -> _Ranges:
        return of_matrix(design.matrix(chunk), chunk.of_weights(share))

    of_design = reduce_rows(of_chunk, design.shape, _Ranges.joined)
    return jax.tree.map(jnp.append, of_design, of_matrix(y[None], share))


class _CholeskyPass(NamedTuple):
    """The state after some passes. `inverse` is the triangle so far, of shape (p + 1, p + 1)."""

    num_passes: jax.Array
    inverse: jax.Array
    is_last: jax.Array


def _orthonormalising_triangle(
    gram_after: Callable[[_CholeskyPass], jax.Array], is_padding: jax.Array, dtype: Any
) -> jax.Array:
    """Return the upper triangle that makes a matrix's columns orthonormal: its QR's inverse R.

    `gram_after` gives the Gram matrix of that matrix times the latest pass's triangle.
    """
    eps, identity = float(jnp.finfo(dtype).eps), jnp.eye(is_padding.size, dtype=dtype)
    ridge = _RIDGE * eps * (~is_padding).sum(dtype=dtype)

    def improve(state: _CholeskyPass) -> _CholeskyPass:
        matrix = with_unit_diagonal(gram_after(state), is_padding)
        inverse_norm = jax.lax.rsqrt(jnp.maximum(diagonal(matrix), eps**2))
        matrix *= inverse_norm[None] * inverse_norm[:, None]
        change = inverse_cholesky(matrix + ridge * identity).T
        # The ridge keeps the factor finite. It has done no harm if every direction is far larger.
        is_settled = jnp.square(change).sum(0).max() * ridge < jnp.minimum(ridge**0.5, 0.01)
        # A direction that needs a factor above 1 / eps is absent from the data, and further passes
        # would raise that factor until it overflowed.
        is_absent = diagonal(state.inverse).max() > 1 / eps
        is_last = is_settled | is_absent | (state.num_passes + 1 >= _MOST_PASSES)
        return _CholeskyPass(
            state.num_passes + 1, product(state.inverse, change * inverse_norm[:, None]), is_last
        )

    first = _CholeskyPass(jnp.int32(0), identity, jnp.asarray(False))
    return while_loop(lambda state: ~state.is_last, improve, first).inverse
