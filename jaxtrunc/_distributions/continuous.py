"""`TruncatedNormal` and `TruncatedLogNormal`, with their compiled methods."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base import (
    Family,
    broadcast,
    broadcasting_record,
    no_lower_bound,
    refined_log_width,
    select,
    size_of,
    to_y,
)
from jaxtrunc._data import as_numbers, default_float, gap_between, warn_if_labels_differ
from jaxtrunc._distributions import expectations, methods
from jaxtrunc._distributions.base import Parameterised, as_float_array, as_shape
from jaxtrunc._distributions.density import Density
from jaxtrunc._distributions.divergence import Side, divergence
from jaxtrunc._distributions.methods import (
    POINTS_PER_BLOCK,
    Distribution,
    SafeInputs,
    in_chunks_of_points,
    interior_probability,
    is_probability,
    pairwise_method,
    pointwise_method,
    sampling_method,
)
from jaxtrunc._distributions.quantiles import differentiable_quantile
from jaxtrunc._numerics import Assumption, Mass, weighted_nodes
from jaxtrunc._runtime import blockwise

# The values of the compiled methods' `from_above`, which they take only by position.
_FROM_BELOW, _FROM_ABOVE = False, True


@dataclasses.dataclass(frozen=True, eq=False, repr=False, init=False)
class Continuous(Parameterised):
    """The base of `TruncatedNormal` and `TruncatedLogNormal`."""

    def logpdf(self, x: Any) -> jax.Array:
        """Return the log of the density at x. It is -inf outside the bounds."""
        return _logpdf(self, self._read_points(x, "x"))

    def pdf(self, x: Any) -> jax.Array:
        """Return the density at x. It is 0 outside the bounds."""
        return methods.density_from_log(self.logpdf(x))

    def cdf(self, x: Any) -> jax.Array:
        """Return the cumulative distribution function, P(X <= x)."""
        return _tail_probability(self, self._read_points(x, "x"), _FROM_BELOW)

    def sf(self, x: Any) -> jax.Array:
        """Return the survival function, P(X > x). Unlike `1 - cdf(x)`, it is accurate if tiny."""
        return _tail_probability(self, self._read_points(x, "x"), _FROM_ABOVE)

    def logcdf(self, x: Any) -> jax.Array:
        """Return log P(X <= x), which is accurate even where `cdf` rounds to 0 or 1."""
        left, right = as_float_array(-jnp.inf, "left"), self._read_points(x, "x")
        return _log_probability_between(self, left, right)

    def logsf(self, x: Any) -> jax.Array:
        """Return log P(X > x), which is accurate even where `sf` rounds to 0 or 1."""
        left, right = self._read_points(x, "x"), as_float_array(jnp.inf, "right")
        return _log_probability_between(self, left, right)

    def log_mass(self, left: Any, right: Any) -> jax.Array:
        """Return log P(left <= X <= right), which is accurate even for a narrow interval.

        Args:
            left: The interval's lower end. It may be -inf, or lie outside the bounds.
            right: Its upper end. It may be inf, or lie outside the bounds.

        Returns:
            The log of the probability. It is -inf if the interval has no length within the
                bounds, and NaN if `left > right`.
        """
        warn_if_labels_differ(left=left, right=right)
        ends = self._read_points(left, "left"), self._read_points(right, "right")
        gap = gap_between(as_numbers(left, "left"), as_numbers(right, "right"), default_float())
        return _log_probability_between(self, *ends, gap)

    def ppf(self, q: Any) -> jax.Array:
        """Return the quantile: the x at which `cdf(x)` equals q.

        It is the lower bound at q = 0, the upper bound at q = 1, and NaN outside [0, 1].
        """
        return _inverse_probability(self, self._read_probabilities(q, "isf"), _FROM_BELOW)

    def isf(self, q: Any) -> jax.Array:
        """Return the x at which `sf(x)` equals q. Unlike `ppf(1 - q)`, it is accurate for tiny q.

        It is the upper bound at q = 0, the lower bound at q = 1, and NaN outside [0, 1].
        """
        return _inverse_probability(self, self._read_probabilities(q, "ppf"), _FROM_ABOVE)

    def median(self) -> jax.Array:
        """Return the median, `ppf(0.5)`."""
        return self.ppf(0.5)

    def sample(self, key: jax.Array, shape: int | tuple[int, ...] = ()) -> jax.Array:
        """Return random draws, which are differentiable in the parameters and bounds.

        Args:
            key: A JAX random key, such as `jax.random.key(0)`.
            shape: How many draws to take from each distribution of the batch.

        Returns:
            An array of shape `shape + batch_shape`. A lognormal draw beyond the range of the dtype
                is clipped to that range.
        """
        return _sample(self, key, as_shape(shape))

    def _divergence_to(self, other: Parameterised) -> jax.Array:
        return _divergence(self, other)

    def _expectation(self, function: Callable[..., jax.Array], *arguments: Any) -> jax.Array:
        """Return `function(density, *arguments)`. It compiles for each distinct call."""
        return _expectation(self, function, arguments)


@broadcasting_record
class TruncatedNormal(Continuous):
    """A normal distribution that is restricted to [lower, upper].

    Its density there is proportional to `exp(-(x - mu)**2 / (2 * sigma**2))`. `from_natural` builds
    it from alpha and psi instead, which reaches the exponential distribution too.

    It is a pytree. The parameters and bounds may be arrays, which broadcast to `batch_shape`. The
    methods broadcast their arguments against that shape, and are differentiable in the arguments,
    parameters and bounds. Invalid parameters and NaN arguments raise no error, but give NaN in the
    elements that they touch.

    Args:
        mu: The mean before truncation. It must be finite, and may lie outside the bounds.
        sigma: The standard deviation before truncation. It must be positive and finite.
        lower: The lower bound. None or -inf means that there is none.
        upper: The upper bound, which must exceed `lower`. None or inf means that there is none.

    Examples:
        >>> print(f"{jt.TruncatedNormal(0, 1, lower=8, upper=9).cdf(8.1):.4f}")
        0.5584
    """

    _family: ClassVar[Family] = "normal"

    # Without this, the dataclass decorator would write a constructor from the fields.
    def __init__(self, mu: Any, sigma: Any, lower: Any = None, upper: Any = None) -> None:
        super().__init__(mu, sigma, lower, upper)

    @classmethod
    def from_natural(
        cls, alpha: Any, psi: Any, lower: Any = None, upper: Any = None
    ) -> "TruncatedNormal":
        """Return the distribution whose density is proportional to `exp(-alpha*x - psi*x**2)`.

        The density must decay towards each infinite bound. So a negative psi needs two finite
        bounds, and at `psi = 0` a positive alpha needs a lower bound and a negative one an upper.

        Args:
            alpha: `-mu / sigma**2`. At `psi = 0` it is the rate of an exponential distribution.
            psi: `1 / (2 * sigma**2)`. It may also be zero or negative.
            lower: The lower bound. None or -inf means that there is none.
            upper: The upper bound. None or inf means that there is none.

        Examples:
            >>> exponential = jt.TruncatedNormal.from_natural(alpha=2, psi=0, lower=0)
            >>> print(f"{exponential.mean():.3f}")
            0.500
        """
        warn_if_labels_differ(alpha=alpha, psi=psi, lower=lower, upper=upper)
        return cls._from_alpha(as_float_array(alpha, "alpha"), psi, lower, upper)

    def mean(self) -> jax.Array:
        """Return the mean after truncation. The mean before it is `mu`."""
        return self._expectation(expectations.mean)

    def std(self) -> jax.Array:
        """Return the standard deviation after truncation. The one before it is `sigma`."""
        return self._expectation(expectations.std)

    def var(self) -> jax.Array:
        """Return the variance after truncation."""
        return _variance_from_std(self.std())

    def moment(self, k: int) -> jax.Array:
        """Return the moment about zero, `E[X**k]`. The order k must be a Python integer >= 0."""
        if not isinstance(k, numbers.Real) or k < 0 or k != int(k):
            raise ValueError(f"k must be a Python integer >= 0; got {k!r}.")
        return self._expectation(expectations.moment, int(k))

    def entropy(self) -> jax.Array:
        """Return the differential entropy, in nats."""
        return _entropy(self)


@broadcasting_record
class TruncatedLogNormal(Continuous):
    """A lognormal distribution that is restricted to [lower, upper].

    Its logarithm, y = log x, is a truncated normal with the parameters mu and sigma. `from_natural`
    builds it from beta and psi instead, which reaches the power law too.

    It broadcasts, is differentiated and treats invalid input as `TruncatedNormal` does.

    Args:
        mu: The mean of log x before truncation. It must be finite.
        sigma: The standard deviation of log x before truncation. It must be positive and finite.
        lower: The lower bound of x, not of log x. None, 0 or -inf means that there is none, and any
            other negative bound is invalid.
        upper: The upper bound of x, which must exceed `lower`. None or inf means that there is
            none.

    Examples:
        >>> power_law = jt.TruncatedLogNormal.from_natural(beta=2.5, psi=0, lower=1)
        >>> print(f"{power_law.mean():.3f} {power_law.var()}")
        3.000 inf
    """

    _family: ClassVar[Family] = "lognormal"

    # Without this, the dataclass decorator would write a constructor from the fields.
    def __init__(self, mu: Any, sigma: Any, lower: Any = None, upper: Any = None) -> None:
        super().__init__(mu, sigma, lower, upper)

    @classmethod
    def from_natural(
        cls, beta: Any, psi: Any, lower: Any = None, upper: Any = None
    ) -> "TruncatedLogNormal":
        """Return the distribution with density proportional to `x**-beta * exp(-psi * log(x)**2)`.

        The density must have a finite integral. So a negative psi needs `0 < lower < upper < inf`.
        At `psi = 0`, `beta >= 1` needs a positive lower bound and `beta <= 1` a finite upper one.

        Args:
            beta: `1 - mu / sigma**2`. At `psi = 0` it is the exponent of a power law.
            psi: `1 / (2 * sigma**2)`. It may also be zero or negative.
            lower: The lower bound of x. None, 0 or -inf means that there is none.
            upper: The upper bound of x. None or inf means that there is none.
        """
        return cls._from_beta(beta, psi, lower, upper)

    def mean(self) -> jax.Array:
        """Return the mean of X, or inf if it diverges."""
        return self.moment(1)

    def std(self) -> jax.Array:
        """Return the standard deviation of X, or inf if it diverges."""
        return self._expectation(expectations.std_of_exp)

    def var(self) -> jax.Array:
        """Return the variance of X, or inf if it diverges."""
        return _variance_from_std(self.std())

    def moment(self, k: float) -> jax.Array:
        """Return the moment about zero, `E[X**k]`, or inf if it diverges.

        The order k must be a Python number, and may be negative or fractional.
        """
        if not isinstance(k, numbers.Real):
            raise ValueError(f"k must be a Python number; got {k!r}.")
        return self._expectation(expectations.moment_of_exp, float(k))

    def entropy(self) -> jax.Array:
        """Return the differential entropy of X, in nats."""
        return _entropy(self)


DISTRIBUTIONS: dict[Family, type[TruncatedNormal] | type[TruncatedLogNormal]] = {
    "normal": TruncatedNormal,
    "lognormal": TruncatedLogNormal,
}


# ---- The compiled methods ------------------------------------------------------------------------
# They deal with points outside the bounds, infinities, NaN and invalid parameters, and leave the
# mathematics to `Density`. Wherever a result will be replaced, a safe input stands in, so that no
# NaN reaches the gradient. `methods.py` says how a method is called, and what shapes its arrays
# have.

# From this many draws of each distribution on, they are not split into chunks, which slow them.
_MANY_DRAWS = 1024
# This is the place of the interval's own mass among `_three_masses`.
_WITHIN = 1


@pointwise_method()
def _logpdf(assumption: Assumption, dist: Distribution, x: jax.Array) -> jax.Array:
    """Return the log-density of x."""
    inputs = SafeInputs(assumption, dist, x)
    density, (x,) = inputs.density, inputs.arguments
    # Finite bounds rule out the points whose y is infinite, and a NaN bound rules out every point
    # of an invalid distribution. That saves making those checks for each point.
    precision = jnp.finfo(inputs.dtype)
    least = precision.tiny if inputs.family == "lognormal" else precision.min
    lower = inputs.nan_if_invalid(jnp.maximum(inputs.lower, least))
    is_inside = (x >= lower) & (x <= jnp.minimum(inputs.upper, precision.max))

    y = jnp.where(is_inside, to_y(x, inputs.family), density.origin)
    if_inside = density.log_kernel(y) + density.log_density_at_origin()
    if inputs.family == "lognormal":
        # The density of x is that of y divided by x.
        if_inside -= y
    if_outside = inputs.nan_if_invalid(jnp.full_like(x, -jnp.inf), ~jnp.isnan(x))
    return jnp.where(is_inside, if_inside, if_outside)


@pointwise_method()
@in_chunks_of_points
def _tail_probability(
    assumption: Assumption, dist: Distribution, x: jax.Array, from_above: jax.Array
) -> jax.Array:
    """Return P(X <= x), or P(X > x) if `from_above`, which is the mirrored distribution's cdf.

    `from_above` is a traced scalar, so that `cdf` and `sf` share a program.
    """
    inputs = SafeInputs(assumption, dist, x)
    (x,), (lower, upper) = inputs.arguments, inputs.bounds_of_density()
    is_inside = (x >= lower) & (x <= upper) & (x > no_lower_bound(inputs.family)) & (x < jnp.inf)
    is_inside &= inputs.is_valid
    # The tail runs from the bound `start` to the point. The other bound stands in for a point
    # outside, which so has no gradient.
    start, other_bound = select(from_above, (upper, lower), (lower, upper))
    point = jnp.where(is_inside, x, other_bound)

    density, y = inputs.density, to_y(point, inputs.family)
    density, y = select(from_above, (density.mirrored(), -y), (density, y))
    width = y - density.lower
    if inputs.family == "lognormal":
        width = refined_log_width(width, jnp.minimum(point, start), jnp.abs(point - start))
    # The width only guards against rounding, so gradients go through the ends instead.
    probability = density.cdf(y, jax.lax.stop_gradient(width))

    # Rounding must not take a probability above one, nor that of the whole support below one.
    is_one = (probability > 1) | (point == other_bound)
    probability += jax.lax.stop_gradient(jnp.where(is_one, 1 - probability, 0))
    is_empty = ~is_inside & jnp.where(from_above, x >= upper, x <= lower)
    return inputs.nan_if_invalid(jnp.where(is_empty, 0, probability), ~jnp.isnan(x))


@pointwise_method()
@in_chunks_of_points
def _log_probability_between(
    assumption: Assumption,
    dist: Distribution,
    left: jax.Array,
    right: jax.Array,
    gap: jax.Array | None = None,
) -> jax.Array:
    """Return log P(left <= X <= right). `gap` is right - left, if the caller knows it better."""
    return _log_probability_of_arguments(SafeInputs(assumption, dist, left, right), gap)


def _log_probability_of_arguments(inputs: SafeInputs, gap: jax.Array | None = None) -> jax.Array:
    """Return the log of the probability between the two arguments."""
    interval = _clipped_interval(inputs, gap)
    density, log_total = broadcast(inputs.density, inputs.shape), inputs.density.log_total()
    masses = _three_masses(density, interval)
    before, _, after = masses.divided_by_exp(log_total[None])
    # The log of a probability near one keeps its digits only if it comes from the complement.
    is_most = before + after < 0.5
    from_complement = jnp.log1p(-jnp.where(is_most, before + after, 0))
    value = jnp.where(is_most, from_complement, masses.log()[_WITHIN] - log_total)
    return inputs.nan_if_invalid(jnp.where(interval.overlaps, value, -jnp.inf), interval.is_defined)


class _Interval(NamedTuple):
    """An interval that is clipped to the support, in y. Each array has the shape of the result.

    Attributes:
        left: The lower end.
        right: The upper end.
        width: Its length.
        width_before: The length of the support below it.
        width_after: The length of the support above it.
        has_before: Whether the lower end is finite and was not clipped, so mass may lie below it.
        has_after: The same for the upper end.
        overlaps: Whether the interval meets the support. If not, the whole support stands in.
        is_defined: Whether the ends were given in order, and neither was NaN.
    """

    left: jax.Array
    right: jax.Array
    width: jax.Array
    width_before: jax.Array
    width_after: jax.Array
    has_before: jax.Array
    has_after: jax.Array
    overlaps: jax.Array
    is_defined: jax.Array


def _clipped_interval(inputs: SafeInputs, gap: jax.Array | None) -> _Interval:
    """Return the part of the support that lies between the two arguments."""
    given_left, given_right = inputs.arguments
    is_defined = given_left <= given_right
    overlaps = inputs.is_valid & is_defined
    overlaps = overlaps & (given_left <= inputs.upper) & (given_right >= inputs.lower)
    overlaps &= (given_left < jnp.inf) & (given_right > no_lower_bound(inputs.family))
    lower, upper = inputs.bounds_of_density()
    left = jnp.where(overlaps & (given_left >= lower), given_left, lower)
    right = jnp.where(overlaps & (given_right <= upper), given_right, upper)
    width = inputs.width_in_y(left, right)
    if gap is not None:
        gap = jnp.broadcast_to(gap.astype(inputs.dtype), inputs.shape)
        is_unclipped = overlaps & (left == given_left) & (right == given_right)
        width = jnp.where(is_unclipped, inputs.width_in_y(left, right, gap), width)
        is_defined &= gap >= 0
    y_left, y_right = to_y(left, inputs.family), to_y(right, inputs.family)
    return _Interval(
        left=y_left,
        right=y_right,
        width=width,
        width_before=inputs.width_in_y(inputs.lower, left),
        width_after=inputs.width_in_y(right, inputs.upper),
        has_before=jnp.isfinite(y_left) & (left == given_left),
        has_after=jnp.isfinite(y_right) & (right == given_right),
        overlaps=overlaps,
        is_defined=is_defined,
    )


def _three_masses(density: Density, interval: _Interval) -> Mass:
    """Return the masses before, within and after an interval, on a new first axis.

    The density's arrays must have the interval's shape.
    """
    left, right = interval.left, interval.right
    # Where nothing lies beyond an end, an empty interval at the origin stands in. One on the bound
    # would add two derivatives that cancel, and so round away a small one.
    exists = jnp.stack([interval.has_before, jnp.ones_like(interval.overlaps), interval.has_after])
    starts = jnp.where(exists, jnp.stack([density.lower, left, right]), density.origin[None])
    ends = jnp.where(exists, jnp.stack([left, right, density.upper]), density.origin[None])
    widths = jnp.stack([interval.width_before, interval.width, interval.width_after])
    widths = jnp.where(exists, widths, 0)
    return broadcast(density, starts.shape).mass_between(starts, ends, widths)


@pointwise_method()
def _inverse_probability(
    assumption: Assumption, dist: Distribution, q: jax.Array, from_above: jax.Array
) -> jax.Array:
    """Return the x at which `_tail_probability`, with the same `from_above`, equals q."""
    inputs = SafeInputs(assumption, dist, q)
    (q,) = inputs.arguments
    is_interior, tail = interior_probability(q)
    below, above = select(jnp.asarray(from_above), (1 - tail, tail), (tail, 1 - tail))
    y = differentiable_quantile(inputs.density.recentred(), below, above, "quantile")
    x = inputs.to_x_within_bounds(y)
    bound = jnp.where((q == 0) != from_above, inputs.lower, inputs.upper)
    return inputs.nan_if_invalid(jnp.where(is_interior, x, bound), is_probability(q))


@sampling_method
def _sample(assumption: Assumption, dist: Distribution, below: jax.Array) -> jax.Array:
    """Return draws, as the quantiles of uniform numbers."""
    # With two bounds some rows may need Newton's loop. In chunks, only their own chunk waits.
    has_few_draws = size_of(below.shape) < _MANY_DRAWS * size_of(dist.batch_shape)
    is_chunked = assumption != "open" and has_few_draws
    return (in_chunks_of_points(_draws_at) if is_chunked else _draws_at)(assumption, dist, below)


def _draws_at(assumption: Assumption, dist: Distribution, below: jax.Array) -> jax.Array:
    """Return the draws that have these probabilities below them."""
    inputs = SafeInputs(assumption, dist, below)
    y = differentiable_quantile(inputs.density.recentred(), below, 1 - below, "draw")
    x = inputs.to_x_within_bounds(y)
    if inputs.family == "lognormal":
        # A heavy tail can exceed the range of the dtype.
        precision = jnp.finfo(inputs.dtype)
        x = jnp.clip(x, precision.tiny, precision.max)
    return inputs.nan_if_invalid(x)


@pointwise_method("function", "arguments")
def _expectation(
    assumption: Assumption,
    dist: Distribution,
    function: Callable[..., jax.Array],
    arguments: tuple[Any, ...],
) -> jax.Array:
    """Return `function(density, *arguments)`, for one of the functions of `expectations.py`."""
    inputs = SafeInputs(assumption, dist)
    return inputs.nan_if_invalid(function(inputs.density.for_moments(), *arguments))


@pointwise_method()
def _entropy(assumption: Assumption, dist: Distribution) -> jax.Array:
    """Return the entropy of x."""
    inputs = SafeInputs(assumption, dist)
    density = inputs.density.for_moments()
    entropy = expectations.entropy(density) - inputs.density.log_widening()
    if inputs.family == "lognormal":
        # The entropy of x exceeds that of y by E[log(dx/dy)] = E[y].
        entropy += expectations.mean(density)
    return inputs.nan_if_invalid(entropy)


@pairwise_method
def _divergence(inputs: SafeInputs, other: SafeInputs) -> jax.Array:
    """Return the Kullback-Leibler divergence."""
    own, others = inputs.density.for_moments(), other.density.for_moments()
    p, q = Side(inputs, own, own.log_total()), Side(other, others, others.log_total())
    return divergence(p, q, *weighted_nodes(*own.in_z), _log_probability_of_arguments(other))


@blockwise(most_elements=POINTS_PER_BLOCK)
def _variance_from_std(std: jax.Array) -> jax.Array:
    """Return std**2. An infinite or NaN one has no gradient."""
    is_finite = jnp.isfinite(std)
    return jnp.where(is_finite, jnp.where(is_finite, std, 0) ** 2, jax.lax.stop_gradient(std))
