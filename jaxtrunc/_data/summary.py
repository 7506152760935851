"""The few numbers of a sample that a fit depends on."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import Family, broadcast, check_option, record, select, static, warn
from jaxtrunc._data.arrays import (
    as_numbers,
    cast,
    check_broadcast,
    float_dtype,
    warn_if_labels_differ,
)
from jaxtrunc._runtime import (
    Indexable,
    blockwise,
    private_copy,
    to_jax,
    with_derivative,
    without_compiling,
)

T = TypeVar("T")


@record
class Summary(Indexable):
    """The moments of y for each group, where y is the data, or their log for a lognormal.

    Make one with `summarize` or `Summary.from_moments`, and fit it with `fit_summary`. It is an
    immutable pytree whose arrays have the shape of the batch, and `summary[index]` picks groups.
    Bad values and bad weights are counted, and a fit then reports them.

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
    # No estimate depends on these two. After a long stream they give way: see `higher_moments`.
    _skewness: jax.Array
    _kurtosis: jax.Array
    minimum: jax.Array
    maximum: jax.Array
    num_bad_values: jax.Array
    num_bad_weights: jax.Array
    num_bad_ids: jax.Array
    family: Family = static()

    @property
    def _per_group(self) -> jax.Array:
        return self.n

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

        Rounding stays well within a standard error, even for single values in float32.

        Args:
            other: A summary of the same family. The two batches broadcast together.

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
        shapes = self.n.shape, other.n.shape
        remedy = "With groups=, pass the same num_groups= for every chunk."
        shape = check_broadcast(remedy, summary=self.n.shape, other=other.n.shape)
        # A chunk whose ids were all 0 has a last axis of one group, unless it had `num_groups`.
        if shapes[0] != shapes[1] and set(shapes) == {shape, (*shape[:-1], 1)}:
            warn(
                f"A summary of one group is merged into each of {shape[-1]} groups. {remedy} If "
                f"you do mean all groups, merge summary[..., [0] * {shape[-1]}]."
            )
        return merge_summaries(self, other, IN_STREAM)

    def scaled(self, factor: Any) -> "Summary":
        """Return the summary with every weight multiplied by a factor, so as to forget old data.

        Only a factor of zero forgets a group's extremes and its bad values. That empties it, and
        leaves no derivative in the factor.

        Args:
            factor: A number >= 0, or an array that broadcasts against the batch. Any other counts
                as a bad weight.

        Examples:
            >>> recent = jt.summarize([1.0, 3.0]).scaled(0.5).merge(jt.summarize([6.0]))
            >>> print(recent.n, recent.mean)
            2.0 4.0
        """
        factor = private_copy(cast(as_numbers(factor, "factor"), float_dtype(self.n)))
        check_broadcast(summary=self.n.shape, factor=factor.shape)
        return _scaled(self, factor)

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


def _per_weight_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (_, n), (changes, n_change), means = primals, tangents, per_weight(*primals)
    return means, per_weight(jax.tree.map(lambda x, mean: x - mean * n_change, changes, means), n)


@with_derivative(_per_weight_jvp)
def per_weight(totals: T, n: jax.Array) -> T:
    """Divide a tree of totals by their weight, unless that is zero.

    The derivative avoids n**-2, which overflows for a group that has nearly been forgotten.
    """
    inverse = 1 / jnp.where(n > 0, n, 1)
    return jax.tree.map(lambda total: total * inverse, totals)


def is_too_heavy(n: jax.Array) -> jax.Array:
    """Return whether a total weight is so large that its inverse is zero."""
    return n > 1 / float(jnp.finfo(n.dtype).tiny)


# ---- Merging and scaling -------------------------------------------------------------------------
# The lighter side is added to the heavier as an increment, as in Welford's update, so each stored
# number is rounded once. In a long stream those roundings add up, and for data with few distinct
# values they do not cancel. Before they can matter the sums are compensated, as in Kahan's
# summation: what rounding took from n and the std is kept, and added to the next increment. A
# record can gain no array, so those two remainders take the places of the skewness and kurtosis.

# The values of `is_stream`. They are arrays, so that both share a program.
IN_STREAM, IN_ONE_CALL = np.asarray(True), np.asarray(False)


def higher_moments(summary: Summary) -> tuple[jax.Array, jax.Array]:
    """Return the skewness and the kurtosis, which are NaN if their fields hold remainders."""
    is_unknown = _holds_remainders(summary) & (summary._std > 0)
    return select(is_unknown, (jnp.nan, jnp.nan), (summary._skewness, summary._kurtosis))


def _holds_remainders(summary: Summary) -> jax.Array:
    """Return where the fields of the skewness and the kurtosis hold remainders.

    Those are relative to n and to the std, and so below eps in any dtype, where a kurtosis is at
    least 1. Constant values have zeros there, which serve as either.
    """
    eps = float(np.finfo(np.float32).eps)
    return (jnp.abs(summary._skewness) <= eps) & (jnp.abs(summary._kurtosis) <= eps)


def _remainders(summary: Summary) -> tuple[jax.Array, jax.Array]:
    """Return what rounding has taken from n and from the std, or zeros if that was not kept."""
    fixed = jax.lax.stop_gradient(summary)
    remainders = fixed._skewness * fixed.n, fixed._kurtosis * fixed._std
    return select(_holds_remainders(fixed), remainders, (0.0, 0.0))


def _two_sum(large: jax.Array, small: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the rounded sum, and what its rounding lost, which has no gradient."""
    total = large + small
    return total, jax.lax.stop_gradient(small - (total - large))


def _drifts(share: jax.Array, n: jax.Array) -> jax.Array:
    """Return whether 1 / share merges could round the std by a fifth of its standard error.

    At worst they move it by eps / (4 * share) of itself, and that error is 1 / sqrt(2 * n).
    """
    eps = float(jnp.finfo(n.dtype).eps)
    # Weights need not be counts. Each part is at least one value, and 100 merges do no harm.
    return share < jnp.clip(2 * eps * jnp.sqrt(n), (2 * eps) ** (2 / 3), 0.01)


def _loses_step(lost: jax.Array, step: jax.Array) -> jax.Array:
    """Return whether rounding took enough of a step in n to bias it, were that to be repeated."""
    return jnp.abs(lost) > float(jnp.finfo(lost.dtype).eps) ** 0.5 * jnp.abs(step)


@blockwise()
def merge_summaries(left: Summary, right: Summary, is_stream: jax.Array) -> Summary:
    """Do the work of `Summary.merge`.

    `is_stream` says whether any number of merges may follow. If not, none is compensated.
    """
    left, right = broadcast((left, right))
    base, part = select(left.n >= right.n, (left, right), (right, left))
    (n_remainder, std_remainder), (part_remainder, _) = _remainders(base), _remainders(part)
    n, n_lost = _two_sum(base.n, part.n + (n_remainder + part_remainder))
    share = per_weight(part.n, n)

    # An empty part has no location.
    shift = jnp.where(part.n > 0, (part._origin - base._origin) + (part._offset - base._offset), 0)
    from_old_origin = base._offset + share * shift
    origin = jax.lax.stop_gradient(base._origin + from_old_origin)
    std_change = _change_of_std(base._std, part._std, shift, share)
    std, std_lost = _two_sum(base._std, std_change + std_remainder)

    minimum = jnp.minimum(left.minimum, right.minimum)
    maximum = jnp.maximum(left.maximum, right.maximum)
    # Two means of one constant can differ by a rounding, which must not pass for a spread.
    is_constant = (minimum == maximum) & knows_extremes(left) & knows_extremes(right)
    std, std_lost = select(is_constant, (0.0, 0.0), (std, std_lost))

    is_compensated = is_stream & (part.n > 0) & (_drifts(share, n) | _loses_step(n_lost, part.n))
    for side in left, right:
        is_compensated |= _holds_remainders(side) & (side._std > 0)
    divisors = jax.lax.stop_gradient((jnp.where(n > 0, n, 1), jnp.where(std > 0, std, 1)))
    skewness, kurtosis = select(
        is_compensated,
        (n_lost / divisors[0], std_lost / divisors[1]),
        _skewness_and_kurtosis(base, part, shift, share, jnp.where(is_compensated, 0, std)),
    )
    return Summary(
        n=n,
        _origin=origin,
        _offset=from_old_origin - (origin - base._origin),
        _std=std,
        _skewness=skewness,
        _kurtosis=kurtosis,
        minimum=minimum,
        maximum=maximum,
        num_bad_values=left.num_bad_values + right.num_bad_values,
        num_bad_weights=left.num_bad_weights
        + right.num_bad_weights
        + is_too_heavy(n).astype(jnp.int32),
        num_bad_ids=left.num_bad_ids + right.num_bad_ids,
        family=left.family,
    )


def _change_of_std(
    old: jax.Array, of_part: jax.Array, shift: jax.Array, share: jax.Array
) -> jax.Array:
    """Return the change in a std from taking in a part, whose mean is `shift` further on."""
    unit = jax.lax.stop_gradient(old + of_part + jnp.abs(shift))  # so that no square overflows
    old, of_part, shift = (x / jnp.where(unit > 0, unit, 1) for x in (old, of_part, shift))
    variance_change = share * ((of_part - old) * (of_part + old) + (1 - share) * shift**2)
    variance = old**2 + variance_change
    # The difference of two roots is that of their squares over their sum, which does not cancel.
    return unit * (variance_change / (old + jnp.sqrt(jnp.where(variance > 0, variance, 1))))


def _skewness_and_kurtosis(
    base: Summary, part: Summary, shift: jax.Array, share: jax.Array, std: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return those of both sides together, whose std is given. They are 0 where that is."""

    def power_means(side: Summary, from_mean: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return one side's means of z**3 and z**4, in the z of both together.

        That z is d + e, where d is its mean on this side and e has mean zero. These are the
        binomial expansions of E (d + e)**k.
        """
        d, spread = (
            jnp.where(std > 0, x, 0) / jnp.where(std > 0, std, 1) for x in (from_mean, side._std)
        )
        third, fourth = _times(side._skewness, spread**3), _times(side._kurtosis, spread**4)
        return (
            d**3 + 3 * d * spread**2 + third,
            d**4 + 6 * d**2 * spread**2 + _times(third, 4 * d) + fourth,
        )

    of_base, of_part = power_means(base, -share * shift), power_means(part, (1 - share) * shift)
    skewness, kurtosis = (
        _times(a, 1 - share) + _times(b, share) for a, b in zip(of_base, of_part, strict=True)
    )
    return select(std > 0, (skewness, kurtosis), (0.0, 0.0))


def knows_extremes(summary: Summary) -> jax.Array:
    """Return whether each group has its extremes. One made from moments may lack them."""
    return summary.minimum <= summary.maximum


def _times(moment: jax.Array, factor: jax.Array) -> jax.Array:
    """Return moment * factor, keeping an unknown (NaN) moment out of the factor's gradient."""
    return jnp.where(jnp.isnan(moment), jnp.nan, jnp.nan_to_num(moment) * factor)


@blockwise()
def _scaled(summary: Summary, factor: jax.Array) -> Summary:
    summary, factor = broadcast((summary, factor))
    is_valid = (factor >= 0) & (summary.n * factor < jnp.inf)
    factor = jnp.where(is_valid, factor, 1)
    # A factor near 1 takes a small step from n, which is compensated as a merge's is.
    is_near_one, (n_remainder, _) = jnp.abs(factor - 1) < 0.5, _remainders(summary)
    step = jnp.where(is_near_one, summary.n * (factor - 1) + n_remainder * factor, 0)
    n, n_lost = _two_sum(jnp.where(is_near_one, summary.n, summary.n * factor), step)
    has_remainders = _holds_remainders(summary)
    is_compensated = has_remainders | _loses_step(n_lost, step)
    lost_share = n_lost / jax.lax.stop_gradient(jnp.where(n > 0, n, 1))
    scaled = dataclasses.replace(
        summary,
        n=n,
        # Remainders are relative, so any that a far factor finds, and the std's, stay as they are.
        _skewness=jnp.where(is_compensated & is_near_one, lost_share, summary._skewness),
        _kurtosis=jnp.where(is_compensated & ~has_remainders, 0, summary._kurtosis),
        num_bad_weights=summary.num_bad_weights + (~is_valid).astype(jnp.int32),
    )
    # A value of weight zero is ignored, whatever it holds.
    emptied = dataclasses.replace(
        jax.tree.map(jnp.zeros_like, scaled),
        minimum=jnp.inf,
        maximum=-jnp.inf,
        num_bad_values=jnp.where(factor == 0, 0, scaled.num_bad_values),
        num_bad_weights=scaled.num_bad_weights,
        num_bad_ids=scaled.num_bad_ids,
    )
    return select((factor == 0) | ((n == 0) & (summary.n > 0)), emptied, scaled)
