"""Weighted least squares, and a basis in which the design is orthonormal.

It uses only sums over the rows, so sharded rows stay where they are. One Cholesky factor of the
Gram matrix serves a usual design. For a nearly collinear one it is repeated on the result, which
reaches the accuracy of a QR decomposition.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base.status import Status, first_status
from jaxtrunc._numerics.reduction import reduce_axis
from jaxtrunc._regression.linear_algebra import inverse_cholesky
from jaxtrunc._regression.products import gram, product
from jaxtrunc._runtime.batching import split_by_device
from jaxtrunc._runtime.control_flow import while_loop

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
    design: jax.Array,
    y: jax.Array,
    share: jax.Array,
    is_sound: jax.Array,
    intercept: bool,
    is_log: bool = False,
) -> LeastSquares:
    """The observations are on the last axis."""
    size, precision, used = design.shape[0], jnp.finfo(y.dtype), share > 0
    mean, smallest, largest = map(jnp.append, _survey(design, share), _survey(y[None], share))
    magnitude = jnp.maximum(jnp.maximum(-smallest, largest), precision.tiny)
    magnitude = magnitude.at[size].add(float(is_log))  # rounding x moves log x by eps
    is_centred = (jnp.arange(size + 1) > 0) & intercept
    is_constant = ((smallest == largest) & (is_centred | (largest == 0)))[:size]
    centre = jnp.where(is_centred, mean, 0)
    columns = Columns(centre[:size], 1 / magnitude[:size])

    y = jnp.where(used, (y - centre[size]) * (1 / magnitude[size]), 0)
    inverse = _whitener(columns.rescale(design, is_sound), y, share)
    basis, spread = inverse[:size, :size], 1 / inverse[size, size]
    is_collinear = ~(jnp.abs(basis).max(0) * precision.eps * _ROUNDINGS < 1)
    status = first_status(
        (used.sum() <= size, Status.TOO_FEW),
        (is_constant.any(), Status.CONSTANT_COLUMN),
        (is_collinear.any(), Status.COLLINEAR),
    )
    suspect = jnp.where(is_constant.any(), is_constant, is_collinear).argmax()
    spread *= magnitude[size]
    trend = -inverse[:size, size] * spread
    return LeastSquares(
        columns, centre[size], trend, spread, magnitude[size], basis, status, suspect
    )


def _survey(table: jax.Array, share: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The mean and the extremes of each row."""
    table, share = split_by_device(table), split_by_device(share)[None]
    terms = [
        jnp.where(share > 0, x, idle)
        for x, idle in ((share * table, 0), (table, jnp.inf), (table, -jnp.inf))
    ]
    mean, smallest, largest = reduce_axis(terms, ["add", "min", "max"])
    return mean.sum(-1), smallest.min(-1), largest.max(-1)


def _whitener(design: jax.Array, y: jax.Array, share: jax.Array) -> jax.Array:
    """An upper triangle that makes the design, with y as its last column, orthonormal."""
    size, eps = design.shape[0], float(jnp.finfo(y.dtype).eps)
    identity, ridge = jnp.eye(size + 1, dtype=y.dtype), _RIDGE * (size + 1) * eps

    def improve(design: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        matrix = gram([design], [[share, share * y], [share * y * y]])
        inverse_norm = jax.lax.rsqrt(jnp.maximum(jnp.diag(matrix), eps**2))
        matrix *= inverse_norm[None] * inverse_norm[:, None]
        inverse = inverse_cholesky(matrix + ridge * identity).T
        is_settled = jnp.square(inverse).sum(0).max() * ridge < min(ridge**0.5, 0.01)
        return inverse * inverse_norm[:, None], is_settled

    def again(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        count, inverse, _ = state
        residual = product(inverse[:size, size], design) + inverse[size, size] * y
        change, is_settled = improve(product(inverse[:size, :size].T, design), residual)
        # Past this a direction is absent, and would grow until it overflowed.
        is_absent = jnp.diag(inverse).max() > 1 / eps
        return count + 1, product(inverse, change), is_settled | is_absent

    state = jnp.int32(1), *improve(design, y)
    return while_loop(lambda x: ~x[2] & (x[0] < _MOST_PASSES), again, state)[1]
