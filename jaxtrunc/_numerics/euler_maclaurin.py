"""The points and weights at one end of a long sum over the integers, as NumPy constants.

The first n terms are added exactly, and the others are replaced by an integral:

    f(0) + f(1) + ... = f(0) + ... + f(n - 1) + (the integral of f from n - 1/2) + correction

The Euler-Maclaurin correction is a series in the odd derivatives of f at n - 1/2. Here those are
central differences, so the correction is just a few more weighted values of f.
"""

import functools
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

# The points of the differences are this far apart. Being closer than the integers, they also
# resolve a peak that is two integers wide.
_SPACING = Fraction(3, 10)


class EndRule(NamedTuple):
    """How many points one end of a sum takes."""

    num_exact: int  # terms that are added exactly
    num_pairs: int  # pairs of points in the correction, one on each side of the integral's end

    @property
    def num_points(self) -> int:
        return self.num_exact + 2 * self.num_pairs


class EndRules(NamedTuple):
    """The rules for the two kinds of sum."""

    wide: EndRule  # for terms that change slowly enough for the correction
    narrow: EndRule  # for a peak that may be too narrow for it, and must lie among the exact terms


END_RULES = {
    "float64": EndRules(wide=EndRule(8, num_pairs=5), narrow=EndRule(22, num_pairs=7)),
    "float32": EndRules(wide=EndRule(6, num_pairs=3), narrow=EndRule(12, num_pairs=3)),
}


@functools.cache
def point_table(dtype_name: str) -> np.ndarray:
    """Return the points of both rules, with shape (3, 2, the narrow rule's num_points).

    The first axis holds each point's distance from the end, its weight, and 1 if it is an exact
    term or 0 if not. The second holds the wide rule, padded with zeros, and the narrow one.
    """
    rules = END_RULES[dtype_name]
    table = np.zeros((3, len(rules), rules.narrow.num_points), dtype_name)
    distances, weights, is_exact = table
    for row, rule in enumerate(rules):
        exact, correction = slice(rule.num_exact), slice(rule.num_exact, rule.num_points)
        distances[row, exact] = np.arange(rule.num_exact)
        weights[row, exact] = is_exact[row, exact] = 1
        shifts, correction_weights = _correction(rule.num_pairs)
        distances[row, correction] = rule.num_exact - 0.5 + shifts
        weights[row, correction] = correction_weights
    return table


def _correction(num_pairs: int) -> tuple[np.ndarray, np.ndarray]:
    """Return shifts and weights, each of shape (2 * num_pairs,), that give the correction at 0.

    The sum of `weights * f(shifts)` is about f(1/2) + f(3/2) + ... less the integral of f from 0.
    They are found in rational arithmetic, and match the series up to degree 2 * num_pairs.
    """
    of_odd_powers = np.array(_corrections_of_odd_powers(num_pairs))
    shifts = [_SPACING * (i + 1) for i in range(num_pairs)]
    weights = []
    for shift in shifts:
        # A pair's weight is the correction of its Lagrange polynomial: the odd one that is 1/2 at
        # this shift and 0 at the others. These are its coefficients of x, x**3, ...
        lagrange = np.array([1 / (2 * shift)])
        for other in set(shifts) - {shift}:
            lagrange = np.convolve(lagrange, np.array([-(other**2), 1])) / (shift**2 - other**2)
        weights.append(lagrange @ of_odd_powers)
    shifts, weights = np.array(shifts, float), np.array(weights, float)
    return np.r_[shifts, -shifts], np.r_[weights, -weights]


def _corrections_of_odd_powers(count: int) -> list[Fraction]:
    """Return the correction at 0 for f = x, x**3, x**5, ...; for an even power it is zero.

    With D for the derivative, the correction is the operator 1/D - 1/(2 sinh(D/2)).
    """
    # These are the coefficients of D / (2 sinh(D/2)) in powers of D**2. They come from inverting
    # the series of its reciprocal, whose coefficients are 1 / (4**k * (2k + 1)!).
    series = [Fraction(1)]
    for n in range(1, count + 1):
        products = (series[n - k] / (4**k * math.factorial(2 * k + 1)) for k in range(1, n + 1))
        series.append(-sum(products, Fraction(0)))
    return [-series[n + 1] * math.factorial(2 * n + 1) for n in range(count)]
