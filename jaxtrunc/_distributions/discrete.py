"""The public distribution of counts."""

from typing import Any, ClassVar

import jax

from jaxtrunc._base.family import Family
from jaxtrunc._base.pytree import broadcasting_record
from jaxtrunc._data.labels import warn_if_labels_differ
from jaxtrunc._distributions import discrete_methods
from jaxtrunc._distributions.base import Parameterised, as_parameter, as_shape
from jaxtrunc._distributions.methods import from_log


@broadcasting_record
class DiscreteLogNormal(Parameterised):
    """The positive integers in [lower, upper], with probabilities proportional to the density.

    Methods broadcast. All but `ppf` and `sample` are differentiable in the parameters.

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
        """Probabilities proportional to k**-beta * exp(-psi * log(k)**2); a power law at psi = 0.

        A negative psi needs a finite upper bound.
        """
        warn_if_labels_differ(beta=beta, psi=psi, lower=lower, upper=upper)
        return cls._from_alpha(as_parameter(beta, "beta") - 1, psi, lower, upper)

    def logpmf(self, k: Any) -> jax.Array:
        """log P(X = k); -inf unless k is a whole number within the bounds."""
        return discrete_methods.logpmf(self, as_parameter(k, "k"))

    def pmf(self, k: Any) -> jax.Array:
        """P(X = k)."""
        return from_log(self.logpmf(k))

    def cdf(self, k: Any) -> jax.Array:
        """P(X <= k)."""
        return discrete_methods.tails(self, as_parameter(k, "k"))[0]

    def sf(self, k: Any) -> jax.Array:
        """P(X > k), accurate where it is tiny."""
        return discrete_methods.tails(self, as_parameter(k, "k"))[1]

    def ppf(self, q: Any) -> jax.Array:
        """The smallest k whose `cdf` reaches q, as a float. It gives the bounds at 0 and 1."""
        return discrete_methods.ppf(self, as_parameter(q, "q"))

    def mean(self) -> jax.Array:
        """The mean; inf if it diverges."""
        return discrete_methods.mean(self)

    def var(self) -> jax.Array:
        """The variance; inf if it diverges."""
        return discrete_methods.variance(self)

    def sample(self, key: jax.Array, shape: int | tuple[int, ...] = ()) -> jax.Array:
        """Draws of shape `shape + batch_shape`, as floats, since a tail can outrun any integer."""
        return discrete_methods.sample(self, key, as_shape(shape))
