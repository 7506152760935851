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

from jaxtrunc._base.pytree import select
from jaxtrunc._base.status import Status, first_status
from jaxtrunc._numerics.reduction import reduce_axis
from jaxtrunc._regression.linear_algebra import inverse_cholesky, with_unit_diagonal
from jaxtrunc._regression.products import gram, product
from jaxtrunc._regression.regression import PaddedDesign
from jaxtrunc._runtime.batching import any_lane, split_by_device
from jaxtrunc._runtime.control_flow import cond, while_loop
from jaxtrunc._runtime.row_chunks import map_rows, reduce_rows
from jaxtrunc._runtime.slices import Slice

# A direction of the data smaller than this many roundings of their entries is not there.
_ROUNDINGS = 50
# Each pass resolves directions smaller by the root of this many roundings for each column.
_RIDGE, _MOST_PASSES = 30, 6


class Columns(NamedTuple):
    """The centre and the inverse size of each column. The intercept's centre is zero."""

    centre: jax.Array
    inverse_unit: jax.Array

    def rescale(self, design: jax.Array, is_sound: jax.Array) -> jax.Array:
        """Only a row of weight zero can be too large to square."""
        rescaled = (design - self.centre[:, None]) * self.inverse_unit[:, None]
        is_moderate = jnp.abs(rescaled) < float(jnp.finfo(design.dtype).max) ** 0.25
        return jnp.where(is_sound[None], jnp.where(is_moderate, rescaled, 2.0**30), 0)

    def combinations(
        self, coefficients: list[jax.Array], design: PaddedDesign, is_sound: jax.Array
    ) -> list[jax.Array]:
        """Of the rescaled columns, for each vector or matrix of coefficients. Rows come last."""

        def of_chunk(chunk: Slice, arguments: Any) -> list[jax.Array]:
            columns, coefficients, design, is_sound = arguments
            rescaled = columns.rescale(design.matrix(chunk), chunk.of(is_sound))
            return [product(own.T, rescaled) for own in coefficients]

        return map_rows(of_chunk, design.shape, (self, coefficients, design, is_sound))

    def restore(self, coefficients: jax.Array) -> jax.Array:
        """From coefficients of the rescaled columns, on the first axis, to those as given."""
        scaled = coefficients * self.inverse_unit.reshape(-1, *(1,) * (coefficients.ndim - 1))
        return scaled.at[0].add(-product(self.centre, scaled))


class LeastSquares(NamedTuple):
    """y is `level + trend @ rescaled design`, give or take `spread`."""

    columns: Columns
    level: jax.Array
    trend: jax.Array
    spread: jax.Array
    magnitude: jax.Array  # of y
    basis: jax.Array
    status: jax.Array
    suspect: jax.Array  # the column that the status blames


def least_squares(
    design: PaddedDesign, y: jax.Array, share: jax.Array, is_sound: jax.Array, is_log: bool = False
) -> LeastSquares:
    """Regress y on the design, with the weights `share`. `is_log` says that y is a logarithm."""
    p, precision, used = design.size, jnp.finfo(y.dtype), share > 0
    # Here y counts as a last column.
    mean, smallest, largest = _column_ranges(design, y, share)
    is_padding = jnp.append(design.is_padding, False)
    magnitude = jnp.maximum(jnp.maximum(-smallest, largest), precision.tiny)
    magnitude = jnp.where(is_padding, 1, magnitude)
    magnitude = magnitude.at[p].add(float(is_log))  # rounding x moves log x by eps
    is_centred = (np.arange(p + 1) > 0) & design.has_intercept
    is_constant = ((smallest == largest) & (is_centred | (largest == 0)) & ~is_padding)[:p]
    centre = jnp.where(is_centred, mean, 0)
    columns = Columns(centre[:p], 1 / magnitude[:p])
    y = jnp.where(used, (y - centre[p]) * (1 / magnitude[p]), 0)

    def gram_of(state: _CholeskyPass, chunk: Slice) -> jax.Array:
        """That of the rescaled design and y, as far as the passes have whitened them."""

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
    mean: jax.Array
    smallest: jax.Array
    largest: jax.Array

    def joined(self, other: "_Ranges") -> "_Ranges":
        smallest = jnp.minimum(self.smallest, other.smallest)
        return _Ranges(self.mean + other.mean, smallest, jnp.maximum(self.largest, other.largest))


def _column_ranges(design: PaddedDesign, y: jax.Array, share: jax.Array) -> _Ranges:
    """Of each column and then of y, over the rows that have weight."""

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
    num_passes: jax.Array
    inverse: jax.Array
    is_last: jax.Array


def _orthonormalising_triangle(
    gram_after: Callable[[_CholeskyPass], jax.Array], is_padding: jax.Array, dtype: Any
) -> jax.Array:
    """An upper triangle that makes a table's columns orthonormal: the inverse of its QR's R.

    `gram_after` gives the Gram matrix of the table times the latest pass's triangle.
    """
    eps, identity = float(jnp.finfo(dtype).eps), jnp.eye(is_padding.size, dtype=dtype)
    ridge = _RIDGE * eps * (~is_padding).sum(dtype=dtype)

    def improve(state: _CholeskyPass) -> _CholeskyPass:
        matrix = with_unit_diagonal(gram_after(state), is_padding)
        inverse_norm = jax.lax.rsqrt(jnp.maximum(jnp.diag(matrix), eps**2))
        matrix *= inverse_norm[None] * inverse_norm[:, None]
        change = inverse_cholesky(matrix + ridge * identity).T
        # The ridge keeps the factor finite. It has done no harm if every direction is far larger.
        is_settled = jnp.square(change).sum(0).max() * ridge < jnp.minimum(ridge**0.5, 0.01)
        # Past this a direction is absent, and would grow until it overflowed.
        is_absent = jnp.diag(state.inverse).max() > 1 / eps
        is_last = is_settled | is_absent | (state.num_passes + 1 >= _MOST_PASSES)
        return _CholeskyPass(
            state.num_passes + 1, product(state.inverse, change * inverse_norm[:, None]), is_last
        )

    first = _CholeskyPass(jnp.int32(0), identity, jnp.asarray(False))
    return while_loop(lambda state: ~state.is_last, improve, first).inverse
