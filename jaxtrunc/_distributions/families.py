"""The two public continuous distributions."""

import numbers
from typing import Any, ClassVar

import jax

from jaxtrunc._base.family import Family
from jaxtrunc._base.pytree import broadcasting_record
from jaxtrunc._data.arrays import warn_if_labels_differ
from jaxtrunc._distributions import continuous_methods, expectations
from jaxtrunc._distributions.base import as_float_array
from jaxtrunc._distributions.continuous import Continuous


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
        return continuous_methods._variance_from_std(self.std())

    def moment(self, k: int) -> jax.Array:
        """Return the moment about zero, `E[X**k]`. The order k must be a Python integer >= 0."""
        if not isinstance(k, numbers.Real) or k < 0 or k != int(k):
            raise ValueError(f"k must be a Python integer >= 0; got {k!r}.")
        return self._expectation(expectations.moment, int(k))

    def entropy(self) -> jax.Array:
        """Return the differential entropy, in nats."""
        return self._expectation(expectations.entropy)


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
        return continuous_methods._variance_from_std(self.std())

    def moment(self, k: float) -> jax.Array:
        """Return the moment about zero, `E[X**k]`, or inf if it diverges.

        The order k must be a Python number, and may be negative or fractional.
        """
        if not isinstance(k, numbers.Real):
            raise ValueError(f"k must be a Python number; got {k!r}.")
        return self._expectation(expectations.moment_of_exp, float(k))

    def entropy(self) -> jax.Array:
        """Return the differential entropy of X, in nats."""
        return self._expectation(expectations.entropy_of_exp)


DISTRIBUTIONS: dict[Family, type[TruncatedNormal] | type[TruncatedLogNormal]] = {
    "normal": TruncatedNormal,
    "lognormal": TruncatedLogNormal,
}
