"""What each value adds to the totals of its group.

A term is an array with an entry for each value of a sample, which a sum, a minimum or a maximum
then reduces to an entry for each group. A value that is not counted has the identity of that
reduction as its term.
"""

from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxtrunc._base import Family, to_y
from jaxtrunc._data.arrays import Array
from jaxtrunc._data.sample import Sample
from jaxtrunc._numerics import log

T = TypeVar("T")

# A function that returns one term for each of several reductions. Its arguments are a part of a
# sample, and then any arrays over the groups, arranged so that they broadcast against that part.
TermsFunction = Callable[..., Sequence[jax.Array]]


class Centring(NamedTuple):
    """Each group's origin and unit in y, which define the deviation d = (y - origin) / unit.

    Powers are taken of d and not of y, so that they neither cancel nor overflow.
    """

    origin: jax.Array
    unit: jax.Array

    @classmethod
    def within(
        cls, mean: jax.Array, minimum: jax.Array, maximum: jax.Array, family: Family
    ) -> "Centring":
        """Return a centring about `mean` with the range of y as its unit, so that |d| <= 1.

        `mean` is in y, and the extremes are in x. An origin or a unit that would be unusable, as in
        an empty group, is replaced by 0 or 1.
        """
        smallest, largest = to_y(minimum, family), to_y(maximum, family)
        origin, unit = jnp.clip(mean, smallest, largest), largest - smallest
        is_usable = (unit > 0) & (unit < jnp.inf)
        return cls(jnp.where(jnp.isfinite(origin), origin, 0), jnp.where(is_usable, unit, 1))


class Powers(NamedTuple, Generic[T]):
    """One quantity for each of d, d**2, d**3 and d**4, such as its terms, its sum or its mean."""

    first: T
    second: T
    third: T
    fourth: T


class GroupTotals(NamedTuple):
    """What the passes over the data find. Each array has an entry for every group."""

    n: jax.Array  # the total weight
    centring: Centring
    sums: Powers[jax.Array]  # of weight * d**k
    minimum: jax.Array  # in x
    maximum: jax.Array
    num_bad_values: jax.Array
    num_bad_weights: jax.Array

    @classmethod
    def empty(cls, centring: Centring) -> "GroupTotals":
        """Return the totals of no values."""
        zero = jnp.zeros_like(centring.origin)
        sums = Powers(zero, zero, zero, zero)
        return cls(zero, centring, sums, zero + jnp.inf, zero - jnp.inf, zero, zero)

    def plus(self, other: "GroupTotals") -> "GroupTotals":
        """Return the totals of both sets of values. These must be empty or have its centring."""
        return GroupTotals(
            n=self.n + other.n,
            centring=other.centring,
            sums=Powers._make(map(jnp.add, self.sums, other.sums)),
            minimum=jnp.minimum(self.minimum, other.minimum),
            maximum=jnp.maximum(self.maximum, other.maximum),
            num_bad_values=self.num_bad_values + other.num_bad_values,
            num_bad_weights=self.num_bad_weights + other.num_bad_weights,
        )


def is_unmasked(sample: Sample) -> jax.Array:
    return jnp.ones_like(sample.values, bool) if sample.where is None else jnp.asarray(sample.where)


def has_bad_weight(sample: Sample) -> jax.Array:
    """Return which unmasked values have a weight that is negative, NaN or infinite."""
    if sample.weights is None:
        return jnp.zeros_like(sample.values, bool)
    return is_unmasked(sample) & ~((sample.weights >= 0) & (sample.weights < jnp.inf))


def is_used(sample: Sample) -> jax.Array:
    """Return which values are unmasked, and have a positive and finite weight."""
    if sample.weights is None:
        return is_unmasked(sample)
    return is_unmasked(sample) & (sample.weights > 0) & (sample.weights < jnp.inf)


def unchecked_y(x: Array, family: Family) -> jax.Array:
    """Return y, which is not finite if x has none. Unlike `to_y`, this guards no gradient."""
    return jnp.asarray(x) if family == "normal" else log(jnp.asarray(x))


def weight_term(sample: Sample, is_counted: jax.Array) -> jax.Array:
    """Return the term whose sum is the total weight, n."""
    if sample.weights is None:
        return _one_where(is_counted, sample.values)
    return jnp.where(is_counted, sample.weights, 0)


def power_terms(
    sample: Sample, deviation: jax.Array, inverse_unit: Any, is_counted: jax.Array
) -> Powers[jax.Array]:
    """Return the terms for the sums of weight * d**k, where d = deviation * inverse_unit.

    Their sums must be passed through `sums_of_d`, because without weights the odd powers keep one
    factor in the units of y. With d itself in all four terms, XLA's GPU compiler would store it, in
    an array as large as the data. Times a weight, though, that factor could leave the dtype's
    range.
    """
    deviation = jnp.where(is_counted, deviation, 0)
    d = deviation * inverse_unit
    if sample.weights is None:
        square = d * d
        return Powers(deviation, square, square * deviation, square * square)
    first = weight_term(sample, is_counted) * d
    return Powers(first, first * d, first * d * d, first * d * d * d)


def sums_of_d(sample: Sample, sums: Sequence[jax.Array], centring: Centring) -> Powers[jax.Array]:
    """Return the sums of weight * d**k, given the sums of the `power_terms`."""
    first, second, third, fourth = sums
    if sample.weights is not None:
        return Powers(first, second, third, fourth)
    inverse_unit = 1 / centring.unit
    return Powers(first * inverse_unit, second, third * inverse_unit, fourth)


def extreme_terms(
    sample: Sample, is_counted: jax.Array, infinity: jax.Array | float = jnp.inf
) -> tuple[jax.Array, jax.Array]:
    """Return the terms for the minimum and the maximum of x."""
    values = sample.values
    return jnp.where(is_counted, values, infinity), jnp.where(is_counted, values, -infinity)


def fault_terms(sample: Sample, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the terms whose sums count the bad values and the bad weights."""
    is_bad_value = is_used(sample) & ~jnp.isfinite(y)
    return _one_where(is_bad_value, y), _one_where(has_bad_weight(sample), y)


def _one_where(holds: jax.Array, like: Array) -> jax.Array:
    """Return flags as floats. `astype` would go by way of integers, and slow a pass by half."""
    return jnp.where(holds, jnp.ones_like(like), 0)
