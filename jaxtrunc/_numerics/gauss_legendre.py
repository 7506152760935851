"""The nodes and weights of Gauss-Legendre quadrature."""

import decimal
import functools

import numpy as np


@functools.cache
def unit_nodes(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    # NumPy's outermost weights are off by 1e-13, just where a steep density has its mass. One
    # Newton step on the Legendre polynomial in extended precision mends them.
    with decimal.localcontext(decimal.Context(prec=40)):
        x = np.array([decimal.Decimal(x) for x in np.polynomial.legendre.leggauss(size)[0]])
        slope = x
        for _ in range(2):
            previous, value = 1, x
            for k in range(2, size + 1):
                previous, value = value, ((2 * k - 1) * x * value - (k - 1) * previous) / k
            slope = size * (previous - x * value) / (1 - x**2)
            x = x - value / slope
        return ((x + 1) / 2).astype(float), (1 / ((1 - x**2) * slope**2)).astype(float)
