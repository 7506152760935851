"""The quantile residuals of a model, which are standard normal if it is right."""

from typing import Any

import jax
import numpy as np
from jax.scipy.special import ndtri

from jaxtrunc._model.refitting import is_other_data, row_distributions, source_of
from jaxtrunc._model.result import ModelFit
from jaxtrunc._regression.padding import with_standard_rows
from jaxtrunc._regression.rows import row_weights
from jaxtrunc._runtime import blockwise, in_enabled_precision

# A weighted interval is spread over up to this many residuals in all.
_MOST_COPIES = 20_000


def quantile_residuals(
    fit: ModelFit, data: Any, weights: Any, where: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return the residuals in rising order, and the weight of each.

    A residual is the normal quantile of the row's fitted cdf. For an interval that cdf is drawn
    uniformly between its values at the two ends, with a fixed seed. `data`, `weights` and `where`
    are only checked against the fit's own rows.
    """
    fit = in_enabled_precision(fit)
    source = source_of(fit.check(), "A plot of residuals")
    if data is not None and is_other_data(source, data, weights, where):
        raise ValueError("These are not the data that were fitted. Pass the same ones, or none.")
    rows = with_standard_rows(source.rows)
    row_weight = np.asarray(row_weights(rows), float)
    dist, ends = row_distributions(fit, rows), (rows.left, rows.right_ends)
    if rows.right is None:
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
