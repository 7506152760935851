"""`DiscreteLogNormal`, with its compiled methods."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxtrunc._base import Family, broadcast, broadcasting_record, exp_or_inf, select
from jaxtrunc._distributions import methods
from jaxtrunc._distributions.base import Parameterised, as_shape
from jaxtrunc._distributions.divergence import Side, divergence
from jaxtrunc._distributions.methods import (
    Distribution,
    SafeInputs,
    in_chunks_of_points,
    interior_probability,
    is_probability,
    pairwise_method,
    pointwise_method,
    sampling_method,
)
from jaxtrunc._numerics import Assumption


@broadcasting_record
class DiscreteLogNormal(Parameterised):
    """A distribution of counts: the positive integers in [lower, upper].

    The probability of each integer is proportional to the lognormal density at that integer, so
    this is not the distribution of a rounded lognormal value. `from_natural` builds it from beta
    and psi instead of mu and sigma, which reaches the discrete power law too.

    It broadcasts and treats invalid input as `TruncatedNormal` does. All methods but `ppf`,
    `mode` and `sample` are differentiable in the parameters.

    Args:
        mu: The lognormal's mean of log x. It must be finite.
        sigma: The lognormal's standard deviation of log x. It must be positive and finite.
        lower: The smallest count. A fraction is rounded up, and None or 0 means 1.
        upper: The largest count. A fraction is rounded down. None or inf means that there is none.

    Examples:
        >>> zipf = jt.DiscreteLogNormal.from_natural(beta=2, psi=0)
        >>> print(f"{zipf.pmf(1):.4f} {zipf.ppf(0.9)} {zipf.mean()}")
        0.6079 6.0 inf
    """

    _family: ClassVar[Family] = "lognormal"
    _is_discrete: ClassVar[bool] = True

    def __init__(self, mu: Any, sigma: Any, lower: Any = 1, upper: Any = None) -> None:
        super().__init__(mu, sigma, lower, upper)

    @classmethod
    def from_natural(
        cls, beta: Any, psi: Any, lower: Any = 1, upper: Any = None
    ) -> "DiscreteLogNormal":
        """Return the distribution with P(k) proportional to `k**-beta * exp(-psi * log(k)**2)`.

        The terms must have a finite sum. So a negative psi needs a finite upper bound, and so does
        `beta <= 1` at `psi = 0`.

        Args:
            beta: `1 - mu / sigma**2`. At `psi = 0` it is the exponent of a power law.
            psi: `1 / (2 * sigma**2)`. It may also be zero or negative.
            lower: The smallest count.
            upper: The largest count. None or inf means that there is none.
        """
        return cls._from_beta(beta, psi, lower, upper)

    def logpmf(self, k: Any) -> jax.Array:
        """Return log P(X = k). It is -inf unless k is a whole number within the bounds."""
        return _logpmf(self, self._read_points(k, "k"))

    def pmf(self, k: Any) -> jax.Array:
        """Return P(X = k). It is 0 unless k is a whole number within the bounds."""
        return methods.density_from_log(self.logpmf(k))

    def cdf(self, k: Any) -> jax.Array:
        """Return the cumulative distribution function, P(X <= k), for any real k."""
        cdf, _ = _cdf_and_sf(self, self._read_points(k, "k"))
        return cdf

    def sf(self, k: Any) -> jax.Array:
        """Return the survival function, P(X > k). Unlike `1 - cdf(k)`, it is accurate if tiny."""
        _, sf = _cdf_and_sf(self, self._read_points(k, "k"))
        return sf

    def ppf(self, q: Any) -> jax.Array:
        """Return the quantile: the smallest count whose `cdf` reaches q, as a float.

        It is the smallest count at q = 0, the largest or inf at q = 1, and NaN outside [0, 1].
        """
        return _ppf(self, self._read_probabilities(q))

    def mean(self) -> jax.Array:
        """Return the mean, or inf if it diverges."""
        return _mean(self)

    def var(self) -> jax.Array:
        """Return the variance, or inf if it diverges."""
        return _variance(self)

    def sample(self, key: jax.Array, shape: int | tuple[int, ...] = ()) -> jax.Array:
        """Return random counts.

        Args:
            key: A JAX random key, such as `jax.random.key(0)`.
            shape: How many draws to take from each distribution of the batch.

        Returns:
            An array of shape `shape + batch_shape`. It holds floats, since a heavy tail can exceed
                the range of any integer type.
        """
        return _sample(self, key, as_shape(shape))

    def _divergence_to(self, other: Parameterised) -> jax.Array:
        return _divergence(self, other)


# ---- The compiled methods ------------------------------------------------------------------------
# They deal with points outside the support, NaN and invalid parameters, and leave the mathematics
# to `Counts`. `methods.py` says how a method is called, and what shapes its arrays have.

# A probability within this many roundings of a value of the cdf is taken to equal it, so that
# `ppf` undoes `cdf`.
_ROUNDINGS_OF_CDF = 64


@pointwise_method()
def _logpmf(assumption: Assumption, dist: Distribution, k: jax.Array) -> jax.Array:
    """Return log P(X = k)."""
    inputs = SafeInputs(assumption, dist, k)
    (k,) = inputs.arguments
    is_inside = (k >= inputs.lower) & (k <= inputs.upper) & (k < jnp.inf) & (jnp.floor(k) == k)
    if_inside = inputs.counts().log_pmf(jnp.where(is_inside, k, 1))
    return inputs.nan_if_invalid(jnp.where(is_inside, if_inside, -jnp.inf), ~jnp.isnan(k))


@pointwise_method()
@in_chunks_of_points
def _cdf_and_sf(assumption: Assumption, dist: Distribution, x: jax.Array) -> Any:
    """Return P(X <= x) and P(X > x), as a list of two arrays."""
    inputs = SafeInputs(assumption, dist, x)
    counts, (x,) = inputs.counts(), inputs.arguments
    k = jnp.floor(jax.lax.stop_gradient(x))
    is_before = k < inputs.lower
    divides_support = (k >= inputs.lower) & (k < inputs.upper)
    k = jnp.where(divides_support, k, counts.lattice.lower)

    # The tail that lies away from the median is the one to sum, so that it keeps its digits.
    half = jnp.full_like(counts.log_total, 0.5)
    is_left = k < counts.rough_quantile(half, half)
    # `log_beyond` leaves out its own integer, and P(X <= k) = P(X < k + 1).
    tail = jnp.minimum(jnp.exp(counts.log_beyond(jnp.where(is_left, k + 1, k), is_left)), 1)
    if_inside = select(is_left, (tail, 1 - tail), (1 - tail, tail))
    if_outside = select(is_before, (0.0, 1.0), (1.0, 0.0))
    both = select(divides_support, if_inside, if_outside)
    return [inputs.nan_if_invalid(probability, ~jnp.isnan(x)) for probability in both]


@pointwise_method()
def _ppf(assumption: Assumption, dist: Distribution, q: jax.Array) -> jax.Array:
    """Return the smallest count whose cdf reaches q. It has no gradient."""
    return _quantile(assumption, *jax.lax.stop_gradient((dist, q)))


@sampling_method
def _sample(assumption: Assumption, dist: Distribution, below: jax.Array) -> jax.Array:
    """Return draws, as the quantiles of uniform numbers."""
    return _quantile(assumption, jax.lax.stop_gradient(dist), below)


@in_chunks_of_points
def _quantile(assumption: Assumption, dist: Distribution, q: jax.Array) -> jax.Array:
    """Return the smallest count whose cdf reaches q, from a search on the smaller tail."""
    inputs = SafeInputs(assumption, dist, q)
    counts, (q,) = inputs.counts(), inputs.arguments
    is_interior, below = interior_probability(q)
    is_left = below < 0.5
    log_tail = _log_tail_to_seek(below, is_left)
    k, _ = counts.search_quantile(
        log_tail, counts.rough_quantile(below, 1 - below), is_left, counts.lattice.lower
    )
    bound = jnp.where(q == 0, inputs.lower, inputs.upper)
    return inputs.nan_if_invalid(jnp.where(is_interior, k, bound), is_probability(q))


def _log_tail_to_seek(below: jax.Array, is_left: jax.Array) -> jax.Array:
    """Return the log of the smaller tail's probability, moved a little towards smaller counts.

    Without that, a `cdf(k)` that was rounded up would have the quantile k + 1.
    """
    eps = jnp.finfo(below.dtype).eps
    log_tail = jnp.log(jnp.where(is_left, below, 1 - below))
    # A number in [1/2, 1) is rounded by up to eps / 4, which may be much of a small right tail.
    log_tail += jnp.where(is_left, 0, jnp.log1p(eps / 4 / (1 - below)))
    # The cdf is computed through its log, so its relative error grows as 1 + |log_tail|.
    allowance = _ROUNDINGS_OF_CDF * eps * (1 - log_tail)
    return log_tail + jnp.where(is_left, -1.0, 1.0) * allowance


@pointwise_method()
def _mean(assumption: Assumption, dist: Distribution) -> jax.Array:
    """Return E[X], or inf where that diverges."""
    inputs = SafeInputs(assumption, dist)
    return inputs.nan_if_invalid(exp_or_inf(inputs.counts().log_moment(1.0)))


@pointwise_method()
def _variance(assumption: Assumption, dist: Distribution) -> jax.Array:
    """Return Var(X), or inf where that diverges."""
    inputs = SafeInputs(assumption, dist)
    return inputs.nan_if_invalid(inputs.counts().variance())


@pairwise_method
def _divergence(inputs: SafeInputs, other: SafeInputs) -> jax.Array:
    """Return the Kullback-Leibler divergence."""
    own, others = inputs.counts(), other.counts()
    p, q = Side(inputs, own.density, own.log_total), Side(other, others.density, others.log_total)
    # These are the other's two tails beyond this support, on a new first axis.
    ends = jnp.stack([own.lattice.lower, own.lattice.upper])
    others = broadcast(others, ends.shape)
    is_left = jnp.stack([jnp.ones_like(inputs.is_valid), jnp.zeros_like(inputs.is_valid)])
    is_inside = (ends >= others.lattice.lower) & (ends <= others.lattice.upper) & (ends < jnp.inf)
    log_tails = others.log_beyond(jnp.where(is_inside, ends, others.lattice.lower), is_left)
    outside = jnp.where(is_inside, jnp.exp(log_tails), 0).sum(0)
    # Only a near pair needs this share, and that has little outside.
    return divergence(p, q, *own.weighted_nodes(), jnp.log1p(-jnp.minimum(outside, 0.5)))
