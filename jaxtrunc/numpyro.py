"""The truncated normal and lognormal as NumPyro distributions. They need the `numpyro` extra.

Both serve for latent and for observed sites. Their parameters and bounds may be arrays, which
broadcast to the batch shape, and any element of a bound may be infinite. NumPyro's `kl_divergence`
takes two of the same class.
"""

import copy
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc import _distributions
from jaxtrunc._base import is_traced, needs_extra
from jaxtrunc._data import Summary

with needs_extra("numpyro", "jaxtrunc.numpyro"):
    from numpyro.distributions import Distribution, constraints, kl_divergence
    from numpyro.distributions.batch_util import promote_batch_shape

    from jaxtrunc._numpyro_support import AtLeast, AtMost, Between

__all__ = ["TruncatedLogNormal", "TruncatedNormal"]


def _may_be_finite(bound: Any) -> bool:
    """Return whether any element of a bound may limit the support, as a traced one always may."""
    return bound is not None and (is_traced(bound) or bool(np.isfinite(np.asarray(bound)).any()))


def _is_surely_finite(bound: jax.Array) -> bool:
    """Return whether a bound is concrete, and finite in every element."""
    return not is_traced(bound) and bool(np.isfinite(np.asarray(bound)).all())


class _Truncated(Distribution):
    """The base of both classes, which passes NumPyro's calls on to a jaxtrunc distribution.

    Attributes:
        dist: That distribution.
        _has_lower: Whether any element may have a lower bound. It is static, since NumPyro chooses
            its transforms by the type of the support.
        _has_upper: Whether any element may have an upper bound. It is static too.
    """

    _wrapped_class: ClassVar[Any]

    # What is valid depends on the parameters and bounds together, so `validate_args` checks them.
    arg_constraints: ClassVar[dict[str, Any]] = {}  # pyright: ignore[reportIncompatibleVariableOverride]
    has_rsample: Any = True
    pytree_data_fields = ("dist",)
    pytree_aux_fields = ("_has_lower", "_has_upper")

    def __init__(
        self,
        mu: Any,
        sigma: Any,
        lower: Any = None,
        upper: Any = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self._wrap(self._wrapped_class(mu, sigma, lower, upper), lower, upper, validate_args)

    @classmethod
    def _from_natural(
        cls, slope: Any, psi: Any, lower: Any, upper: Any, validate_args: bool | None
    ) -> Self:
        """Return the distribution with natural parameters, of which `slope` is alpha or beta."""
        self = object.__new__(cls)
        dist = cls._wrapped_class.from_natural(slope, psi, lower, upper)
        self._wrap(dist, lower, upper, validate_args)
        return self

    def _wrap(self, dist: Any, lower: Any, upper: Any, validate_args: bool | None) -> None:
        """Initialise this instance around `dist`. The bounds are as the user gave them."""
        self.dist = dist
        self._has_lower = _may_be_finite(lower) or dist._family == "lognormal"
        self._has_upper = _may_be_finite(upper)
        # NumPyro validates by default, but here a bad element is NaN unless the caller asks.
        Distribution.__init__(self, dist.batch_shape, validate_args=bool(validate_args))

    def validate_args(self, strict: bool = True) -> None:
        """Check the parameters and bounds.

        Args:
            strict: Whether to raise if they are traced, as under jit, and so cannot be checked.

        Raises:
            ValueError: If any element is invalid.
            RuntimeError: If they are traced and `strict` is true.
        """
        if is_traced(self.dist):
            if strict:
                raise RuntimeError("Cannot validate arguments inside jitted code.")
            return
        with jax.ensure_compile_time_eval():
            if not np.all(_distributions.is_valid(self.dist)):
                raise ValueError(
                    f"{type(self).__name__} distribution got invalid parameters: {self.dist}. It "
                    "needs finite parameters, sigma > 0, lower < upper, and a density that decays "
                    "towards each infinite bound."
                )

    @constraints.dependent_property(is_discrete=False, event_dim=0)  # pyright: ignore[reportArgumentType]
    def support(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        """The constraint that a value lies within the bounds, which are included."""
        lower, upper = self.dist.lower, self.dist.upper
        may_lack_lower = self._has_lower and not _is_surely_finite(lower)
        may_lack_upper = self._has_upper and not _is_surely_finite(upper)
        if self.dist._family == "lognormal":
            # A lognormal with no lower bound still has a finite end, at 0.
            lower, may_lack_lower = jnp.maximum(lower, 0), False
        # NumPyro's own supports need every end that they have to be finite.
        are_finite = not (may_lack_lower or may_lack_upper)
        if self._has_lower and self._has_upper:
            return (constraints.interval if are_finite else Between)(lower, upper)
        if self._has_lower:
            return (constraints.greater_than_eq if are_finite else AtLeast)(lower)
        if self._has_upper:
            return (constraints.less_than_eq if are_finite else AtMost)(upper)
        return constraints.real

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Return differentiable draws, of shape `sample_shape + batch_shape`."""
        return self.dist.sample(key, sample_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> jax.Array:
        """Return the log-density. It is -inf outside the bounds, with or without validation."""
        return self.dist.logpdf(value)

    def log_likelihood(self, summary: Summary) -> jax.Array:
        """Return the sum of `log_prob` over each group of a summary, for `numpyro.factor`.

        Its cost does not depend on the number of values. The summary comes from
        `jaxtrunc.summarize`, with this distribution's `family`.
        """
        return self.dist.log_likelihood(summary)

    def cdf(self, value: Any) -> jax.Array:
        """Return the cumulative distribution function, P(X <= value)."""
        return self.dist.cdf(value)

    def icdf(self, q: Any) -> jax.Array:
        """Return the quantile: the value at which `cdf` equals q."""
        return self.dist.ppf(q)

    def entropy(self) -> jax.Array:
        """Return the differential entropy, in nats."""
        return self.dist.entropy()

    @property
    def mean(self) -> jax.Array:
        """The mean after truncation, or inf if it diverges."""
        return self.dist.mean()

    @property
    def mode(self) -> jax.Array:
        """The value at which the density is highest."""
        return self.dist.mode()

    @property
    def variance(self) -> jax.Array:
        """The variance after truncation, or inf if it diverges."""
        return self.dist.var()


@promote_batch_shape.register  # pyright: ignore[reportCallIssue, reportArgumentType]
def _with_stacked_batch_shape(stacked: _Truncated) -> _Truncated:
    """Return a copy with the batch shape of its arrays, after NumPyro's `scan` has stacked them."""
    promoted = copy.copy(stacked)
    promoted._batch_shape = stacked.dist.batch_shape
    return promoted


class TruncatedNormal(_Truncated):
    """A normal distribution that is restricted to [lower, upper], for `numpyro.sample`.

    Its attribute `dist` is the `jaxtrunc.TruncatedNormal`, which has further methods.

    Args:
        mu: The mean before truncation.
        sigma: The standard deviation before truncation.
        lower: The lower bound. None or -inf means that there is none.
        upper: The upper bound. None or inf means that there is none.
        validate_args: Whether invalid parameters raise a ValueError. By default they give NaN in
            the elements that they touch.
    """

    _wrapped_class = _distributions.TruncatedNormal

    @classmethod
    def from_natural(
        cls,
        alpha: Any,
        psi: Any,
        lower: Any = None,
        upper: Any = None,
        *,
        validate_args: bool | None = None,
    ) -> Self:
        """Return the distribution whose density is proportional to `exp(-alpha*x - psi*x**2)`.

        At `psi = 0` it is an exponential distribution. The arguments are those of
        `jaxtrunc.TruncatedNormal.from_natural`, and `validate_args` is as for the constructor.
        """
        return cls._from_natural(alpha, psi, lower, upper, validate_args)


class TruncatedLogNormal(_Truncated):
    """A lognormal distribution that is restricted to [lower, upper], for `numpyro.sample`.

    Its attribute `dist` is the `jaxtrunc.TruncatedLogNormal`, which has further methods.

    Args:
        mu: The mean of log x before truncation.
        sigma: The standard deviation of log x before truncation.
        lower: The lower bound of x, not of log x. None or 0 means that there is none.
        upper: The upper bound of x. None or inf means that there is none.
        validate_args: Whether invalid parameters raise a ValueError. By default they give NaN in
            the elements that they touch.
    """

    _wrapped_class = _distributions.TruncatedLogNormal

    @classmethod
    def from_natural(
        cls,
        beta: Any,
        psi: Any,
        lower: Any = None,
        upper: Any = None,
        *,
        validate_args: bool | None = None,
    ) -> Self:
        """Return the distribution with density proportional to `x**-beta * exp(-psi * log(x)**2)`.

        At `psi = 0` it is a power law. The arguments are those of
        `jaxtrunc.TruncatedLogNormal.from_natural`, and `validate_args` is as for the constructor.
        """
        return cls._from_natural(beta, psi, lower, upper, validate_args)


def _kl_divergence(p: _Truncated, q: _Truncated) -> jax.Array:
    return p.dist.kl_divergence(q.dist)


for _class in (TruncatedNormal, TruncatedLogNormal):
    kl_divergence.register(_class, _class)(_kl_divergence)  # pyright: ignore[reportFunctionMemberAccess]
