"""The few numbers of a sample that a fit depends on."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import Family, Storable, broadcast, check_option, record, static
from jaxtrunc._data.arrays import (
    as_numbers,
    cast,
    check_broadcast,
    float_dtype,
    warn_if_labels_differ,
)
from jaxtrunc._data.terms import Powers
from jaxtrunc._runtime import blockwise, private_copy, to_jax, without_compiling


@record
class Summary(Storable):
    """The moments of y for each group, where y is the data, or their log for a lognormal.

    Make one with `summarize` or `Summary.from_moments`, and fit it with `fit_summary`. It is an
    immutable pytree whose arrays have the shape of the batch. Bad values and bad weights are
    counted, and a fit then reports them.

    Attributes:
        n: The total weight, which is the number of values if they are unweighted.
        minimum: The smallest value, in the data's units; inf if there is none.
        maximum: The largest value; -inf if there is none.
        num_bad_values: How many values were NaN, infinite, or not positive for a lognormal.
        num_bad_weights: How many weights were negative, NaN or infinite.
        num_bad_ids: How many values of the whole sample had a group id out of range.
        family: "normal" or "lognormal".
    """

    n: jax.Array
    # The mean is `_origin + _offset`. The offset is small, and keeps the digits that one float
    # would lose when the mean is large beside the spread.
    _origin: jax.Array
    _offset: jax.Array
    _std: jax.Array
    _skewness: jax.Array
    _kurtosis: jax.Array
    minimum: jax.Array
    maximum: jax.Array
    num_bad_values: jax.Array
    num_bad_weights: jax.Array
    num_bad_ids: jax.Array
    family: Family = static()

    @property
    def mean(self) -> jax.Array:
        """The mean of y; NaN if the group is empty or holds bad input."""
        return self._if_defined(lambda summary: summary._origin + summary._offset)

    @property
    def variance(self) -> jax.Array:
        """The variance of y, dividing by n; NaN if the group is empty or holds bad input."""
        return self._if_defined(lambda summary: summary._std**2)

    def _if_defined(self, moment_of: Callable[["Summary"], Any]) -> jax.Array:
        def moment_or_nan(summary: Summary) -> jax.Array:
            is_defined: Any = (summary.n > 0) & ~has_faults(summary)
            return is_defined.__array_namespace__().where(is_defined, moment_of(summary), np.nan)

        return without_compiling(moment_or_nan, self)

    def merge(self, other: "Summary") -> "Summary":
        """Return the summary of both samples together, group by group.

        Args:
            other: A summary of the same family and the same shape.

        Examples:
            >>> both = jt.summarize([1.0, 2.0]).merge(jt.summarize([6.0]))
            >>> print(both.n, both.mean)
            3.0 3.0
        """
        if not isinstance(other, Summary):
            raise TypeError(f"Can only merge with another Summary; got {type(other).__name__}.")
        if self.family != other.family:
            raise ValueError(
                f"Cannot merge a {self.family} summary with a {other.family} one. Pass the same "
                "family= to summarize."
            )
        if self.n.shape != other.n.shape:
            raise ValueError(
                f"Cannot merge summaries of shapes {self.n.shape} and {other.n.shape}. Pass the "
                "same num_groups= for every chunk."
            )
        return _merge(self, other)

    @classmethod
    def from_moments(
        cls,
        n: Any,
        mean: Any,
        variance: Any,
        *,
        family: Family = "normal",
        skewness: Any = None,
        kurtosis: Any = None,
        minimum: Any = None,
        maximum: Any = None,
    ) -> "Summary":
        """Make a summary from published or precomputed figures.

        The figures may be arrays that broadcast together, which gives a batch.

        Args:
            n: The number of values.
            mean: The mean of y, which is log x for a lognormal.
            variance: The variance of y, dividing by n, not n - 1.
            family: "normal" or "lognormal".
            skewness: The skewness of y, which only `Pueyo` and `check_jacobian` use. Without it
                `Pueyo` takes the exact Jacobian, and the sample Jacobian is NaN.
            kurtosis: The kurtosis of y, which is 3 for a normal. It is used as `skewness` is.
            minimum: The smallest value in the data's units, to be checked against the bounds.
            maximum: The largest value, which is checked in the same way.

        Examples:
            >>> summary = jt.Summary.from_moments(9, 5.0, 60 / 9)
            >>> print(f"{jt.fit_summary(summary, upper=10).mu:.4f}")
            5.3238
        """
        check_option("family", family, Family)
        given = {
            "n": n,
            "mean": mean,
            "variance": variance,
            "skewness": jnp.nan if skewness is None else skewness,
            "kurtosis": jnp.nan if kurtosis is None else kurtosis,
            "minimum": jnp.inf if minimum is None else minimum,
            "maximum": -jnp.inf if maximum is None else maximum,
        }
        warn_if_labels_differ(**given)
        arrays = {name: as_numbers(value, name) for name, value in given.items()}
        check_broadcast(**{name: array.shape for name, array in arrays.items()})
        dtype = float_dtype(arrays["mean"], arrays["variance"])
        return _from_moments(*(private_copy(cast(x, dtype)) for x in arrays.values()), family)


def less_mean(y: jax.Array, summary: Summary) -> jax.Array:
    """Return y less the mean, whose two parts are subtracted in turn to keep the digits of both."""
    return (y - summary._origin) - summary._offset


def has_faults(summary: Summary) -> jax.Array:
    """Return whether each group had a bad value or weight, or the sample had a bad id."""
    return summary.num_bad_values + summary.num_bad_weights + summary.num_bad_ids > 0


def sufficient_statistics(summary: Summary) -> tuple[jax.Array, ...]:
    """Return all that a likelihood needs: n, origin, offset, std, minimum and maximum."""
    moments = summary.n, summary._origin, summary._offset, summary._std
    return *moments, summary.minimum, summary.maximum


def have_same_moments(summary: Summary, other: Summary, rounding: float = 0) -> jax.Array:
    """Return whether two summaries have the same size, mean and spread, but for their rounding.

    Each weight and each y may also differ by `rounding`, relative to itself or to 1.
    """
    eps = max(float(np.finfo(x.n.dtype).eps) for x in (summary, other))
    tolerance = 30 * eps**0.75 + 2 * rounding  # 5e-11 in float64 and 2e-4 in float32, at least
    shift = (other._origin - summary._origin) + (other._offset - summary._offset)
    # Equal values have no spread to measure the shift by.
    of_constant = (summary._std == 0).astype(shift.dtype) * 4 * eps * abs(summary._origin)
    allowed = tolerance * summary._std + rounding * (1 + abs(summary._origin))
    return (
        (abs(other.n - summary.n) <= tolerance * summary.n)
        & (abs(shift) <= allowed + of_constant)
        & (abs(other._std - summary._std) <= allowed)
    )


def from_host_moments(
    n: np.ndarray,
    mean: tuple[Any, np.ndarray],
    variance: np.ndarray,
    extremes: tuple[np.ndarray, Any],
    family: Family,
) -> Summary:
    """Return a summary in the dtype of the extremes, from float64 moments of data without faults.

    Args:
        n: The total weight of each group. The other arrays broadcast to its shape.
        mean: The mean of y, as a large part and a small one whose sum it is.
        variance: The variance of y, dividing by n.
        extremes: The minimum and the maximum, in x.
        family: The family whose y these moments describe.
    """
    (large, small), (minimum, maximum) = mean, extremes
    origin, no_faults = np.asarray(large + small, minimum.dtype), np.zeros(n.shape, np.int32)

    def field(value: Any) -> Any:
        return np.broadcast_to(cast(np.asarray(value), minimum.dtype), n.shape)

    faults: Any = dict.fromkeys(("num_bad_values", "num_bad_weights", "num_bad_ids"), no_faults)
    summary = Summary(
        n=field(n),
        _origin=field(origin),
        _offset=field((large - origin) + small),
        _std=field(np.sqrt(variance)),
        _skewness=field(np.nan),
        _kurtosis=field(np.nan),
        minimum=field(minimum),
        maximum=field(maximum),
        family=family,
        **faults,
    )
    return to_jax(summary)


class CentralMoments(NamedTuple):
    """The moments of y in each group. For constant values all but the offset are 0."""

    offset: jax.Array  # of the mean from the origin
    std: jax.Array
    skewness: jax.Array
    kurtosis: jax.Array


def central_moments(means: Powers[jax.Array], unit: jax.Array) -> CentralMoments:
    """Return the central moments, given the means of the powers of d = (y - origin) / unit.

    Each follows from the binomial expansion of E (d - E d)**k.
    """
    first, second, third, fourth = means
    variance = second - first**2
    central_third = third - first * (3 * second - 2 * first**2)
    central_fourth = fourth - first * (4 * third - first * (6 * second - 3 * first**2))
    is_constant = variance <= 0
    inverse_std = jax.lax.rsqrt(jnp.where(is_constant, 1, variance))
    return CentralMoments(
        offset=first * unit,
        std=jnp.where(is_constant, 0, variance * inverse_std * unit),
        skewness=jnp.where(is_constant, 0, central_third * inverse_std**3),
        kurtosis=jnp.where(is_constant, 0, central_fourth * inverse_std**4),
    )


@blockwise()
def _merge(left: Summary, right: Summary) -> Summary:
    """Take both sides' powers about the common mean, and average them by their shares of n."""
    n = left.n + right.n
    left_share, right_share = (part.n / jnp.where(n > 0, n, 1) for part in (left, right))
    # An empty side has no location, so it takes the other's.
    left, right = (
        dataclasses.replace(part, _origin=jnp.where(part.n > 0, part._origin, other._origin))
        for part, other in ((left, right), (right, left))
    )
    origin = jax.lax.stop_gradient(left._origin + right_share * (right._origin - left._origin))
    left_offset, right_offset = ((part._origin - origin) + part._offset for part in (left, right))
    unit = jax.lax.stop_gradient(left._std + right._std + jnp.abs(left_offset - right_offset))
    unit = jnp.where(unit > 0, unit, 1)

    def power_means(part: Summary, offset: jax.Array) -> Powers[jax.Array]:
        """Return one side's means of the powers of (y - origin) / unit.

        That deviation is d + e, where d is its mean on this side and e has mean zero. These are the
        binomial expansions of E (d + e)**k.
        """
        d, std = offset / unit, part._std / unit
        third, fourth = _times(part._skewness, std**3), _times(part._kurtosis, std**4)
        return Powers(
            d,
            d**2 + std**2,
            d**3 + 3 * d * std**2 + third,
            d**4 + 6 * d**2 * std**2 + _times(third, 4 * d) + fourth,
        )

    pairs = zip(power_means(left, left_offset), power_means(right, right_offset), strict=True)
    moments = central_moments(Powers(*(left_share * a + right_share * b for a, b in pairs)), unit)
    minimum = jnp.minimum(left.minimum, right.minimum)
    maximum = jnp.maximum(left.maximum, right.maximum)
    # Two means of one constant can differ by a rounding, which must not pass for a spread.
    is_constant = (minimum == maximum) & _knows_extremes(left) & _knows_extremes(right)
    return Summary(
        n=n,
        _origin=origin,
        _offset=moments.offset,
        _std=jnp.where(is_constant, 0, moments.std),
        _skewness=moments.skewness,
        _kurtosis=moments.kurtosis,
        minimum=minimum,
        maximum=maximum,
        num_bad_values=left.num_bad_values + right.num_bad_values,
        num_bad_weights=left.num_bad_weights + right.num_bad_weights,
        num_bad_ids=left.num_bad_ids + right.num_bad_ids,
        family=left.family,
    )


def _knows_extremes(summary: Summary) -> jax.Array:
    """Return whether each group has its extremes. One made from moments may lack them."""
    return summary.minimum <= summary.maximum


def _times(moment: jax.Array, factor: jax.Array) -> jax.Array:
    """Return moment * factor, keeping an unknown (NaN) moment out of the factor's gradient."""
    return jnp.where(jnp.isnan(moment), jnp.nan, jnp.nan_to_num(moment) * factor)


@blockwise("family", broadcasts=True)
def _from_moments(
    n: jax.Array,
    mean: jax.Array,
    variance: jax.Array,
    skewness: jax.Array,
    kurtosis: jax.Array,
    minimum: jax.Array,
    maximum: jax.Array,
    family: Family,
) -> Summary:
    """Do the work of `Summary.from_moments`. Bad figures are counted as bad values or weights."""
    bad_weights = ~(jnp.isfinite(n) & (n >= 0))
    bad_values = ~(jnp.isfinite(mean) & jnp.isfinite(variance) & (variance >= 0)) & (n != 0)
    usable = ~bad_weights & ~bad_values & (n > 0)
    varies = usable & (variance > 0)
    mean = jnp.where(usable, mean, 0)
    origin = jax.lax.stop_gradient(mean)
    summary = Summary(
        n=jnp.where(usable, n, 0),
        _origin=origin,
        _offset=mean - origin,  # This is zero, but it carries the mean's derivative.
        _std=jnp.where(varies, jnp.sqrt(jnp.where(varies, variance, 1)), 0),
        _skewness=jnp.where(varies, skewness, 0),
        _kurtosis=jnp.where(varies, kurtosis, 0),
        minimum=minimum,
        maximum=maximum,
        num_bad_values=bad_values.astype(jnp.int32),
        num_bad_weights=bad_weights.astype(jnp.int32),
        num_bad_ids=jnp.zeros((), jnp.int32),
        family=family,
    )
    return broadcast(summary)
