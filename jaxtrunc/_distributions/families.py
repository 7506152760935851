"""The two public distributions."""

import numbers
from typing import Any, ClassVar

import jax

from jaxtrunc._base.family import Family, to_x
from jaxtrunc._base.pytree import broadcasting_record
from jaxtrunc._data.labels import warn_if_labels_differ
from jaxtrunc._distributions import continuous_methods, expectations
from jaxtrunc._distributions.base import as_parameter
from jaxtrunc._distributions.continuous import Truncated
from jaxtrunc._distributions.core import Core


@broadcasting_record
class TruncatedNormal(Truncated):
    """The density proportional to exp(-(x - mu)**2 / (2 sigma**2)) on [lower, upper].

    Examples:
        >>> print(f"{jt.TruncatedNormal(0, 1, lower=8, upper=9).cdf(8.1):.4f}")
        0.5584
    """

    _family: ClassVar[Family] = "normal"

    def __init__(self, mu: Any, sigma: Any, lower: Any = None, upper: Any = None) -> None:
        super().__init__(mu, sigma, lower, upper)

    @classmethod
    def from_natural(
        cls, alpha: Any, psi: Any, lower: Any = None, upper: Any = None
    ) -> "TruncatedNormal":
        """The density proportional to exp(-alpha*x - psi*x**2); an exponential at psi = 0.

        A negative psi needs two finite bounds.
        """
        warn_if_labels_differ(alpha=alpha, psi=psi, lower=lower, upper=upper)
        return cls._from_alpha(as_parameter(alpha, "alpha"), psi, lower, upper)

    def mean(self) -> jax.Array:
        """The mean."""
        return self._expect(expectations.mean)

    def std(self) -> jax.Array:
        """The standard deviation."""
        return self._expect(expectations.std)

    def var(self) -> jax.Array:
        """The variance."""
        return continuous_methods.variance_from(self.std())

    def moment(self, k: int) -> jax.Array:
        """E X**k, for a Python integer k >= 0."""
        if not isinstance(k, numbers.Real) or k < 0 or k != int(k):
            raise ValueError(f"k must be a Python integer >= 0; got {k!r}.")
        return self._expect(expectations.power_mean, int(k))

    def entropy(self) -> jax.Array:
        """The differential entropy, in nats."""
        return self._expect(expectations.entropy)


@broadcasting_record
class TruncatedLogNormal(Truncated):
    """X on [lower, upper], where y = log X is a truncated normal with parameters mu and sigma.

    Examples:
        >>> power_law = jt.TruncatedLogNormal.from_natural(beta=2.5, psi=0, lower=1)
        >>> print(f"{power_law.mean():.3f} {power_law.var()}")
        3.000 inf
    """

    _family: ClassVar[Family] = "lognormal"

    def __init__(self, mu: Any, sigma: Any, lower: Any = None, upper: Any = None) -> None:
        super().__init__(mu, sigma, lower, upper)

    @classmethod
    def from_natural(
        cls, beta: Any, psi: Any, lower: Any = None, upper: Any = None
    ) -> "TruncatedLogNormal":
        """The density proportional to x**-beta * exp(-psi * log(x)**2); a power law at psi = 0.

        A negative psi needs 0 < lower < upper < inf.
        """
        warn_if_labels_differ(beta=beta, psi=psi, lower=lower, upper=upper)
        return cls._from_alpha(as_parameter(beta, "beta") - 1, psi, lower, upper)

    def mean(self) -> jax.Array:
        """The mean; inf if it diverges."""
        return self.moment(1)

    def std(self) -> jax.Array:
        """The standard deviation; inf if it diverges."""
        return self._expect(expectations.std_of_exp)

    def var(self) -> jax.Array:
        """The variance; inf if it diverges."""
        return continuous_methods.variance_from(self.std())

    def moment(self, k: float) -> jax.Array:
        """E X**k, for any real Python number k; inf if it diverges."""
        if not isinstance(k, numbers.Real):
            raise ValueError(f"k must be a Python number; got {k!r}.")
        return self._expect(_power_mean_of_exp, float(k))

    def entropy(self) -> jax.Array:
        """The differential entropy of X, in nats."""
        return self._expect(_entropy_of_exp)


def _power_mean_of_exp(core: Core, order: float) -> jax.Array:
    return to_x(expectations.log_mean_exp(core, order), "lognormal")


def _entropy_of_exp(core: Core) -> jax.Array:
    return expectations.entropy(core) + expectations.mean(core)


DISTRIBUTIONS: dict[Family, type[TruncatedNormal] | type[TruncatedLogNormal]] = {
    "normal": TruncatedNormal,
    "lognormal": TruncatedLogNormal,
}
