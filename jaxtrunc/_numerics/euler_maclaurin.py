"""The points and weights at an end of a sum."""

import functools
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

# Closer than the integers, the points of a difference also resolve a peak two integers wide.
_SPACING = Fraction(3, 10)


class EndRule(NamedTuple):
    """The points at one end."""

    terms: int
    pairs: int  # of points in the correction

    @property
    def size(self) -> int:
        return self.terms + 2 * self.pairs


# For a gentle curve, and for one whose peak may be too narrow for the corrections, and must then
# lie among the exact terms. Only an array that has such a row pays for the second.
END_RULES = {"float64": (EndRule(8, 5), EndRule(22, 7)), "float32": (EndRule(6, 3), EndRule(12, 3))}


@functools.cache
def point_tables(dtype: str) -> np.ndarray:
    """The steps from the end, the weights, and which points are exact terms, for both rules."""
    tables = np.zeros((3, 2, END_RULES[dtype][1].size), dtype)
    for i, (terms, pairs) in enumerate(END_RULES[dtype]):
        shifts, weights = _correction(pairs)
        tables[:, i, :terms] = np.arange(terms), np.ones(terms), np.ones(terms)
        tables[:2, i, terms : terms + 2 * pairs] = terms - 0.5 + shifts, weights
    return tables


def _correction(pairs: int) -> tuple[np.ndarray, np.ndarray]:
    """Shifts and weights that give f(1/2) + f(3/2) + ... less the integral of f from 0.

    That is the operator 1/D - 1/(2 sinh(D/2)), whose series is matched in exact arithmetic.
    """
    series = [Fraction(1)]  # of D / (2 sinh(D/2)), in D**2
    for n in range(1, pairs + 1):
        later = (series[n - k] / (4**k * math.factorial(2 * k + 1)) for k in range(1, n + 1))
        series.append(-sum(later, Fraction(0)))
    wanted = [-series[n + 1] * math.factorial(2 * n + 1) for n in range(pairs)]
    shifts, weights = [_SPACING * (i + 1) for i in range(pairs)], []
    for shift in shifts:
        lagrange = np.array([1 / (2 * shift)])  # the odd polynomial that is 1/2 at this shift alone
        for other in set(shifts) - {shift}:
            lagrange = np.convolve(lagrange, np.array([-(other**2), 1])) / (shift**2 - other**2)
        weights.append(lagrange @ np.array(wanted))
    shifts, weights = np.array(shifts, float), np.array(weights, float)
    return np.r_[shifts, -shifts], np.r_[weights, -weights]
