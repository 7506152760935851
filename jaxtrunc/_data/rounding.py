"""What rounding to a coarse float does to the data: it moves them off a bound, or merges them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.status import warn
from jaxtrunc._data.arrays import Array, as_numbers, cast, float_dtype, is_float
from jaxtrunc._data.sample import Sample
from jaxtrunc._data.summary import Summary
from jaxtrunc._runtime.placement import can_fetch, fetch

# Warn when float32's spacing exceeds this share of the standard deviation.
COARSEST_SPACING = 0.05


class Rounding(NamedTuple):
    """How coarsely each bound, or the data beside it, had been rounded before the call.

    Each field is the coarsest float that the bound or the data came in, or None if neither was
    coarser than the dtype of the fit.
    """

    lower: np.dtype | None = None
    upper: np.dtype | None = None

    def widened_bounds(
        self, lower: jax.Array, upper: jax.Array, smallest: jax.Array, largest: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Return the bounds, each moved out to an extreme that only rounding has put beyond it."""
        return _admit(lower, smallest, -1, self.lower), _admit(upper, largest, 1, self.upper)


def rounding_of(values: Array, lower: Any, upper: Any) -> Rounding:
    """Return the `Rounding` of data and bounds that still have the dtypes they came in."""
    size = float_dtype(values).itemsize

    def coarsest(bound: Any) -> np.dtype | None:
        dtypes = [values.dtype]
        if bound is not None and type(bound) not in (int, float):
            dtypes.append(as_numbers(bound, "A bound").dtype)
        coarse = [x for x in dtypes if x.itemsize < size and is_float(x)]
        return max(coarse, key=lambda x: float(jnp.finfo(x).eps), default=None)

    return Rounding(coarsest(lower), coarsest(upper))


def _admit(bound: jax.Array, extreme: jax.Array, outward: int, dtype: np.dtype | None) -> jax.Array:
    """Return the bound, or the extreme if that is beyond it by under half a spacing of `dtype`.

    `outward` is -1 for a lower bound, and 1 for an upper.
    """
    if dtype is None:
        return bound
    precision = jnp.finfo(dtype)
    spacing = float(precision.eps) * jnp.maximum(jnp.abs(extreme), float(precision.tiny))
    excess = jax.lax.stop_gradient(extreme - bound)
    is_rounding = (outward * excess > 0) & (outward * excess < spacing / 2)
    return bound + jnp.where(is_rounding, excess, 0)


def warn_if_spread_is_lost(sample: Sample, summary: Summary) -> None:
    """Warn if our own cast or logarithm, not the user's choice of dtype, did the damage."""
    is_log = summary.family == "lognormal"
    if summary.n.dtype != np.float32 or (sample.values.dtype == np.float32 and not is_log):
        return
    if not can_fetch(summary):
        return
    n, origin, std = map(fetch, (summary.n, summary._origin, summary._std))
    # The rounding of x moves log x by about eps, however small log x is.
    spacing = np.finfo(np.float32).eps * np.maximum(np.abs(origin), is_log)
    is_coarse = (spacing > COARSEST_SPACING * std) & (n > 1) & (fetch(summary.num_bad_values) == 0)
    if is_coarse.any():
        values = fetch(sample.values)
        if sample.groups is None and values.shape[:-1] == is_coarse.shape:
            values = values[is_coarse]  # The other rows may be far too many to copy.
        warn_if_rounded(values, bool((std[is_coarse] == 0).all()), is_log)


def warn_if_rounded(values: Array, is_constant: bool, took_log: bool = False) -> None:
    """Warn that float32 destroys the spread of these values, which is near its spacing.

    There is no warning for values that were constant to begin with, or that float32 holds exactly.

    Args:
        values: The values as the user gave them.
        is_constant: Whether their spread in float32 came out as zero.
        took_log: Whether the spread is that of their logarithms, which are always rounded.
    """
    exact = fetch(values).astype(np.float64)
    rounded = np.asarray(cast(exact, np.dtype(np.float32)))
    if is_constant and np.unique(rounded).size == np.unique(exact).size:
        return
    if took_log or not np.array_equal(exact, rounded, equal_nan=True):
        warn(
            "Rounding to float32 destroys the spread of the data. Subtract an offset (for a "
            "lognormal, divide by a typical value) from the data and the bounds, or use float64: "
            "jax.config.update('jax_enable_x64', True)."
        )
