"""The quantile residuals of a fit that has rows, which are standard normal if it is right."""

from typing import Any

import jax
import numpy as np
from jax.scipy.special import ndtri

from jaxtrunc._base import plural, warn
from jaxtrunc._data import Arguments, RowColumns, read_given_rows
from jaxtrunc._fit import RowFit, rows_of
from jaxtrunc._model.refitting import inputs_of, is_other_data, row_distributions
from jaxtrunc._model.result import ModelFit
from jaxtrunc._runtime import blockwise, fetch, in_enabled_precision

# A weighted interval is spread over up to this many residuals in all.
_MOST_COPIES = 20_000
_OTHER_DATA = "These are not the data that were fitted. Pass the same ones, or none."


def quantile_residuals(
    fit: ModelFit | RowFit, data: Any, weights: Any, where: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return the residuals in rising order, and the weight of each.

    A residual is the normal quantile of the row's fitted cdf. For an interval that cdf is drawn
    uniformly between its values at the two ends, with a fixed seed. `data`, `weights` and `where`
    are only checked against the fit's own rows.
    """
    fit = in_enabled_precision(fit)
    if isinstance(fit, RowFit):
        return _residuals(*_rows_of_groups(fit, data, weights, where))
    inputs = inputs_of(fit.check(), "A plot of residuals")
    if data is not None and is_other_data(inputs, data, weights, where):
        raise ValueError(_OTHER_DATA)
    rows = inputs.rows.at_standard_length()
    return _residuals(row_distributions(fit, rows), rows.left, rows.right, rows.used_weights())


def _rows_of_groups(fit: RowFit, data: Any, weights: Any, where: Any) -> tuple[Any, ...]:
    """Return the arguments of `_residuals`, for the rows of all the groups that converged."""
    rows = rows_of(fit, "A plot of residuals").fetched()
    if data is not None:
        given = read_given_rows(Arguments(data, weights, where)).columns
        kept, given = (_sorted_rows(x, fit.n.dtype) for x in (rows.columns, given))
        if not np.array_equal(kept, given):
            raise ValueError(_OTHER_DATA)
    is_converged = fetch(fit.converged).ravel()
    if not is_converged.any():
        fit.check()
    if not is_converged.all():
        failed = plural(int((~is_converged).sum()), "group")
        warn(f"The plot leaves out {failed} that did not converge.")
    columns, groups = (
        rows.columns,
        np.repeat(np.arange(is_converged.size), rows.ranges.sizes.ravel()),
    )
    dist = jax.tree.map(lambda leaf: fetch(leaf).ravel()[groups], fit.dist)
    own_bounds = (columns.lower, dist.lower), (columns.upper, dist.upper)
    dist = dist.with_bounds(*(shared if own is None else own for own, shared in own_bounds))
    row_weight = np.where(
        is_converged[groups], 1 if columns.weights is None else columns.weights, 0
    )
    return dist, columns.left, columns.right, row_weight


def _sorted_rows(columns: RowColumns, dtype: np.dtype) -> np.ndarray:
    """Return the ends and weights of the rows in use, in an order that ignores their groups."""
    left, right, _, _, weights, where, _ = jax.tree.map(fetch, columns)
    weights = np.where(where is None or where, 1 if weights is None else weights, 0)
    table = np.broadcast_arrays(left, left if right is None else right, weights)
    table = np.nan_to_num(np.reshape(table, (3, -1)).astype(dtype))
    table = table[:, table[2] != 0]
    return table[:, np.lexsort(table)]


def _residuals(dist: Any, left: Any, right: Any, weights: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return `quantile_residuals`, from each row's distribution. `right` may be None."""
    row_weight, ends = np.asarray(weights, float), (left, left if right is None else right)
    if right is None:
        copies = row_weight > 0
    else:
        copies = np.ceil(row_weight * min(1, _MOST_COPIES / row_weight.sum()))
    index = np.repeat(np.arange(row_weight.size), copies.astype(int))
    share = np.random.default_rng(0).uniform(size=index.size)

    def between(method: Any) -> np.ndarray:
        left, right = (np.asarray(method(end), float)[index] for end in ends)
        return left + share * (right - left)

    below, above = between(dist.cdf), between(dist.sf)
    # A value on its bound would be infinitely far out, so it gets a tail of 1 / (2 n).
    tail = np.minimum(below, above)
    tail = np.where(tail > 0, tail, 0.5 / row_weight.sum())
    residuals = np.where(below < above, 1, -1) * np.asarray(normal_quantile(tail))
    order = np.argsort(residuals)
    return residuals[order], (row_weight[index] / copies[index])[order]


@blockwise()
def normal_quantile(probability: Any) -> jax.Array:
    return ndtri(probability)
