"""The public distribution of counts."""

from typing import Any, ClassVar

import jax

from jaxtrunc._base.family import Family
from jaxtrunc._base.pytree import broadcasting_record
from jaxtrunc._distributions import discrete_methods, methods
from jaxtrunc._distributions.base import Parameterised, as_float_array, as_shape


@broadcasting_record
class DiscreteLogNormal(Parameterised):
    """A distribution of counts: the positive integers in [lower, upper].

    The probability of each integer is proportional to the lognormal density at that integer, so
    this is not the distribution of a rounded lognormal value. `from_natural` builds it from beta
    and psi instead of mu and sigma, which reaches the discrete power law too.

    It broadcasts and treats invalid input as `TruncatedNormal` does. All methods but `ppf` and
    `sample` are differentiable in the parameters.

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
        return discrete_methods._logpmf(self, as_float_array(k, "k"))

    def pmf(self, k: Any) -> jax.Array:
        """Return P(X = k). It is 0 unless k is a whole number within the bounds."""
        return methods.density_from_log(self.logpmf(k))

    def cdf(self, k: Any) -> jax.Array:
        """Return the cumulative distribution function, P(X <= k), for any real k."""
        cdf, _ = discrete_methods._cdf_and_sf(self, as_float_array(k, "k"))
        return cdf

    def sf(self, k: Any) -> jax.Array:
        """Return the survival function, P(X > k). Unlike `1 - cdf(k)`, it is accurate if tiny."""
        _, sf = discrete_methods._cdf_and_sf(self, as_float_array(k, "k"))
        return sf

    def ppf(self, q: Any) -> jax.Array:
        """Return the quantile: the smallest count whose `cdf` reaches q, as a float.

        It is the smallest count at q = 0, the largest or inf at q = 1, and NaN outside [0, 1].
        """
        return discrete_methods._ppf(self, as_float_array(q, "q"))

    def mean(self) -> jax.Array:
        """Return the mean, or inf if it diverges."""
        return discrete_methods._mean(self)

    def var(self) -> jax.Array:
        """Return the variance, or inf if it diverges."""
        return discrete_methods._variance(self)

    def sample(self, key: jax.Array, shape: int | tuple[int, ...] = ()) -> jax.Array:
        """Return random counts.

        Args:
            key: A JAX random key, such as `jax.random.key(0)`.
            shape: How many draws to take from each distribution of the batch.

        Returns:
            An array of shape `shape + batch_shape`. It holds floats, since a heavy tail can exceed
                the range of any integer type.
        """
        return discrete_methods._sample(self, key, as_shape(shape))
