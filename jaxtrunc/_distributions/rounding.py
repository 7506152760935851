"""Warn when rounding a method's argument to float32 changes the answer.

The checks use NumPy, so they compile nothing, and they see only arguments that are on the host.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxtrunc._base import warn
from jaxtrunc._data import COARSEST_SPACING, FLOAT64, is_float, warn_if_rounded
from jaxtrunc._distributions.methods import Distribution, common_dtype
from jaxtrunc._distributions.parameterisations import Standard
from jaxtrunc._runtime import is_on_host

# Of a large batch only this many elements are checked, evenly spaced, so that the check is cheap.
_MOST_CHECKED = 1024
# A point more spacings than this from the mode keeps three digits of that distance.
_NEAR = 500
_EPS, _TINY, _HUGE = (float(getattr(np.finfo(np.float32), x)) for x in ("eps", "tiny", "max"))


def is_rounded(dist: Distribution, given: Any, converted: jax.Array) -> bool:
    """Return whether a method computes in float32 with an argument that was finer."""
    if not isinstance(given, np.ndarray | float | int):
        return False
    if isinstance(given, np.ndarray) and is_float(given.dtype) and given.itemsize <= 4:
        return False
    if converted.dtype == np.float32:
        return True
    return converted.weak_type and common_dtype(dist, converted) == np.float32


def warn_if_points_are_lost(dist: Distribution, x: np.ndarray | float) -> None:
    """Warn if float32's spacing at these points is coarse beside the distribution's spread.

    If the distribution cannot be read, as under jit, the points' own spread stands in.
    """
    leaves = [*vars(dist._parameters).values(), dist.lower, dist.upper]
    with np.errstate(all="ignore"):
        lost = _coarse_beside_mass(dist, leaves, x) if is_on_host(leaves) else _coarse(dist, x)
    if lost.size:
        warn_if_rounded(lost, is_constant=False)
    elif dist._family == "lognormal" and is_on_host(leaves):
        _warn_if_beyond_range(dist, leaves, x)


def _warn_if_beyond_range(dist: Distribution, leaves: list[Any], x: Any) -> None:
    """Warn of a point that becomes zero or infinite, though the lognormal has mass there."""
    x, *leaves = _some_elements(x, *leaves)
    is_beyond = ((x > 0) & (x < _TINY)) | ((x > _HUGE) & (x < np.inf))
    if not np.any(is_beyond):
        return
    with np.errstate(all="ignore"):
        mode, inverse_spread = _mode_and_inverse_spread(dist, leaves)
        has_mass = abs(np.log(x) - mode) * inverse_spread < -np.log(_EPS)
    if (is_beyond & has_mass).any():
        warn(
            "Some points are beyond float32's range, and so count as zero or infinite. Divide "
            f"them and the distribution by a typical value, or use {FLOAT64}."
        )


def _spacing(dist: Distribution, y: Any) -> Any:
    """Return the most that float32's spacing can be in y. Rounding x moves any log x by eps."""
    return np.maximum(abs(y), dist._family == "lognormal") * _EPS


def _coarse(dist: Distribution, x: Any) -> np.ndarray:
    """Return some of the points if the spacing is coarse beside their own spread, or else none."""
    x = np.ravel(_some_elements(x)[0])
    y = np.log(x) if dist._family == "lognormal" else x
    x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    # Points such as 0.3 and 0.1 + 0.2 differ only by float64's own rounding.
    if not y.size or np.ptp(y) <= _EPS * (spacing := _spacing(dist, y.mean())):
        return x[:0]
    return x if spacing > COARSEST_SPACING * y.std() else x[:0]


def _coarse_beside_mass(dist: Distribution, leaves: list[Any], x: Any) -> np.ndarray:
    """Return points that lie in a mass which is only a few spacings wide."""
    if not any(leaf.ndim for leaf in leaves):  # One distribution usually needs no look at x.
        mode, inverse_spread = _mode_and_inverse_spread(dist, _in_float64(leaves))
        if not _spacing(dist, mode) * inverse_spread > COARSEST_SPACING:
            return np.empty(0)
    x, *leaves = np.broadcast_arrays(*_some_elements(x, *leaves))
    mode, inverse_spread = _mode_and_inverse_spread(dist, leaves)
    y, spacing = np.log(x) if dist._family == "lognormal" else x, _spacing(dist, mode)
    is_lost = (spacing * inverse_spread > COARSEST_SPACING) & (abs(y - mode) < _NEAR * spacing)
    return _without_bounds(x[is_lost], np.array([bound[is_lost] for bound in leaves[-2:]]))


def _without_bounds(x: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Leave out the points that seem to be bounds, and so were rounded just as those were.

    The bounds, of shape (2, points), are known only after their rounding. One that has a short
    decimal, such as 0.2, was that decimal. Another, such as pi, may have been any one number.
    """
    rounded, bounds = x.astype(np.float32), bounds.astype(np.float32)
    is_on_bound = (rounded == bounds).any(0)
    if np.unique(x[is_on_bound]).size > np.unique(rounded[is_on_bound]).size:
        return x
    decimal = np.char.mod("%.6g", rounded).astype(float)
    return x[~is_on_bound | ((decimal.astype(np.float32) == rounded) & (decimal != x))]


def _mode_and_inverse_spread(dist: Distribution, leaves: list[Any]) -> tuple[Any, Any]:
    """Return the origin and inverse scale that `Density.recentred` would, from NumPy's leaves."""
    *parameters, lower, upper = leaves
    is_standard = isinstance(dist._parameters, Standard)
    origin, scale, alpha, psi = (*parameters, 0.0, 0.5) if is_standard else parameters
    if dist._is_discrete:
        lower, upper = np.maximum(lower, 1) - 0.5, upper + 0.5
    if dist._family == "lognormal":
        lower, upper = np.log(np.maximum(lower, 0)), np.log(upper)
    vertex = np.where(psi > 0, origin - scale * alpha / (2 * psi), -np.copysign(np.inf, alpha))
    mode = np.minimum(np.maximum(vertex, lower), upper)
    slope = alpha + 2 * psi * (mode - origin) / scale
    return mode, (abs(slope) + abs(psi) ** 0.5) / scale + 1 / (upper - lower)


def warn_if_tail_is_lost(q: np.ndarray | float, of_other_tail: str) -> None:
    """Warn if float32 loses a probability's distance from 0 or 1. A method may take the latter."""
    (q,) = _some_elements(q)
    rest = 1 - q
    with np.errstate(all="ignore"):
        is_lost = (rest > 0) & (q > 0.5) & (abs(q - np.float32(q)) > COARSEST_SPACING * rest)
    if is_lost.any():
        remedy = f"Pass 1 - q to {of_other_tail}, or use" if of_other_tail else "Use"
        warn(f"Rounding to float32 destroys the distance of q from 1. {remedy} {FLOAT64}.")
    if np.any((q > 0) & (q < _TINY)):
        warn(f"Some q are below float32's range, and so count as zero. Use {FLOAT64}.")


def _some_elements(*arrays: Any) -> list[Any]:
    """Return the same few elements of arrays that broadcast together, in float64."""
    arrays = tuple(map(np.asarray, arrays))
    shape = np.broadcast(*arrays).shape
    if (size := math.prod(shape)) > _MOST_CHECKED:
        index = np.unravel_index(np.linspace(0, size - 1, _MOST_CHECKED, dtype=np.intp), shape)
        arrays = tuple(np.broadcast_to(x, shape)[index] if x.ndim else x for x in arrays)
    return _in_float64(arrays)


def _in_float64(arrays: Sequence[Any]) -> list[Any]:
    """Return NumPy's arrays, or its scalars, with which it computes faster."""
    return [np.asarray(x).astype(np.float64)[()] for x in arrays]
