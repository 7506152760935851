"""The nodes and weights of Gauss-Legendre quadrature on [0, 1], as NumPy constants."""

import decimal
import functools
from typing import NamedTuple

import numpy as np

# This is over twice the digits of float64, so the results are rounded only when converted to it.
_DECIMAL_DIGITS = 40


class UnitRule(NamedTuple):
    """The integral of f over [0, 1] is about the sum of `weights * f(nodes)`."""

    nodes: np.ndarray  # (num_nodes,)
    weights: np.ndarray  # (num_nodes,)

    def on_leading_axis(self, dtype: np.dtype, ndim: int) -> "UnitRule":
        """Return this rule in `dtype`, with `ndim` further axes of length 1 to broadcast over."""
        return UnitRule(*(array.astype(dtype).reshape(-1, *(1,) * ndim) for array in self))


@functools.cache
def unit_rule(num_nodes: int) -> UnitRule:
    """Return the rule with this many nodes, in float64."""
    # NumPy's outermost weights are off by 1e-13, just where a steep density has its mass. So its
    # nodes on [-1, 1] are refined in extended precision, and the weights are found from those.
    rough_nodes, _ = np.polynomial.legendre.leggauss(num_nodes)
    with decimal.localcontext(decimal.Context(prec=_DECIMAL_DIGITS)):
        x = np.array([decimal.Decimal(node) for node in rough_nodes])
        value, derivative = _legendre(num_nodes, x)
        x = x - value / derivative  # One Newton step doubles the digits.
        _, derivative = _legendre(num_nodes, x)
        weights = 1 / ((1 - x**2) * derivative**2)
        return UnitRule(((x + 1) / 2).astype(float), weights.astype(float))


def _legendre(degree: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Legendre polynomial and its derivative at x, by Bonnet's recurrence."""
    previous, value = 1, x
    for k in range(2, degree + 1):
        previous, value = value, ((2 * k - 1) * x * value - (k - 1) * previous) / k
    return value, degree * (previous - x * value) / (1 - x**2)
