"""The quantile residuals of a model, which are standard normal if it is right."""

from typing import Any

import numpy as np
from jax.scipy.special import ndtri

from jaxtrunc._model.refitting import is_other_data, row_distributions, source_of
from jaxtrunc._model.result import ModelFit
from jaxtrunc._regression.padding import with_standard_rows
from jaxtrunc._regression.rows import row_weights
from jaxtrunc._runtime.precision import in_enabled_precision

# A weighted interval is spread over up to this many residuals in all.
_MOST_COPIES = 20_000


def quantile_residuals(
    fit: ModelFit, data: Any, weights: Any, where: Any
) -> tuple[np.ndarray, np.ndarray]:
    """In rising order, with their weights."""
    fit = in_enabled_precision(fit)
    source = source_of(fit.check(), "A plot of residuals")
    if data is not None and is_other_data(source, data, weights, where):
        raise ValueError("These are not the data that were fitted. Pass the same ones, or none.")
    rows = with_standard_rows(source.rows)
    counts = np.asarray(row_weights(rows), float)
    dist, ends = (
        row_distributions(fit, rows),
        (rows.left, rows.right_ends),
    )
    copies = (
        np.ceil(counts * min(1, _MOST_COPIES / counts.sum()))
        if rows.right is not None
        else counts > 0
    )
    index = np.repeat(np.arange(counts.size), copies.astype(int))
    share = np.random.default_rng(0).uniform(size=index.size)

    def between(method: Any) -> np.ndarray:
        left, right = (np.asarray(method(end), float)[index] for end in ends)
        return left + share * (right - left)

    below, above = between(dist.cdf), between(dist.sf)
    # A value on its bound would be infinitely far out.
    tail = np.where(np.minimum(below, above) > 0, np.minimum(below, above), 0.5 / counts.sum())
    residuals = np.where(below < above, 1, -1) * np.asarray(ndtri(tail))
    order = np.argsort(residuals)
    return residuals[order], (counts[index] / copies[index])[order]
