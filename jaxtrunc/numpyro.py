"""Both families as NumPyro distributions. Needs the `numpyro` extra."""

import copy
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jaxtrunc._base.extras import needs_extra
from jaxtrunc._base.pytree import is_traced
from jaxtrunc._data.summary import Summary
from jaxtrunc._distributions import families, methods

with needs_extra("numpyro", "jaxtrunc.numpyro"):
    from numpyro.distributions import Distribution, constraints
    from numpyro.distributions.batch_util import promote_batch_shape

    from jaxtrunc._numpyro_support import AtLeast, AtMost, Between

__all__ = ["TruncatedLogNormal", "TruncatedNormal"]


def _is_given(bound: Any) -> bool:
    """Whether a bound limits the support. A traced one may."""
    return bound is not None and (is_traced(bound) or bool(np.isfinite(np.asarray(bound)).any()))


def _is_surely_finite(bound: jax.Array) -> bool:
    return not is_traced(bound) and bool(np.isfinite(np.asarray(bound)).all())


class _Truncated(Distribution):
    """Wraps a jaxtrunc distribution, which is `.dist`."""

    _wrapped: ClassVar[Any]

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
        self._wrap(self._wrapped(mu, sigma, lower, upper), lower, upper, validate_args)

    @classmethod
    def _from_natural(
        cls, slope: Any, psi: Any, lower: Any, upper: Any, validate_args: bool | None
    ) -> Self:
        self = object.__new__(cls)
        self._wrap(cls._wrapped.from_natural(slope, psi, lower, upper), lower, upper, validate_args)
        return self

    def _wrap(self, dist: Any, lower: Any, upper: Any, validate_args: bool | None) -> None:
        self.dist = dist
        self._has_lower = _is_given(lower) or dist._family == "lognormal"
        self._has_upper = _is_given(upper)
        # NumPyro validates by default, but here a bad element is NaN unless the caller asks.
        Distribution.__init__(self, dist.batch_shape, validate_args=bool(validate_args))

    def validate_args(self, strict: bool = True) -> None:
        """Raise if any parameters or bounds are invalid. Traced ones raise only if `strict`."""
        if is_traced(self.dist):
            if strict:
                raise RuntimeError("Cannot validate arguments inside jitted code.")
            return
        with jax.ensure_compile_time_eval():
            if not np.all(methods.is_valid(self.dist)):
                raise ValueError(
                    f"{type(self).__name__} distribution got invalid parameters: {self.dist}. It "
                    "needs finite parameters, sigma > 0, lower < upper, and a density that decays "
                    "towards each infinite bound."
                )

    @constraints.dependent_property(is_discrete=False, event_dim=0)  # pyright: ignore[reportArgumentType]
    def support(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        lower, upper = self.dist.lower, self.dist.upper
        may_lack_lower = self._has_lower and not _is_surely_finite(lower)
        may_lack_upper = self._has_upper and not _is_surely_finite(upper)
        if self.dist._family == "lognormal":
            lower, may_lack_lower = jax.numpy.maximum(lower, 0), False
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
        return self.dist.sample(key, sample_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> jax.Array:
        # Not `validate_sample`: a point outside the bounds is -inf, with or without validation.
        return self.dist.logpdf(value)

    def log_likelihood(self, summary: Summary) -> jax.Array:
        """The sum of `log_prob` over each group of summarised data, for `numpyro.factor`."""
        return self.dist.log_likelihood(summary)

    def cdf(self, value: Any) -> jax.Array:
        return self.dist.cdf(value)

    def icdf(self, q: Any) -> jax.Array:
        return self.dist.ppf(q)

    def entropy(self) -> jax.Array:
        return self.dist.entropy()

    @property
    def mean(self) -> jax.Array:
        return self.dist.mean()

    @property
    def variance(self) -> jax.Array:
        return self.dist.var()


@promote_batch_shape.register  # pyright: ignore[reportCallIssue, reportArgumentType]
def _(stacked: _Truncated) -> _Truncated:
    """NumPyro's `scan` asks for this once it has stacked a site."""
    promoted = copy.copy(stacked)
    promoted._batch_shape = stacked.dist.batch_shape
    return promoted


class TruncatedNormal(_Truncated):
    """`jaxtrunc.TruncatedNormal` for `numpyro.sample`."""

    _wrapped = families.TruncatedNormal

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
        """The density proportional to exp(-alpha*x - psi*x**2)."""
        return cls._from_natural(alpha, psi, lower, upper, validate_args)


class TruncatedLogNormal(_Truncated):
    """`jaxtrunc.TruncatedLogNormal` for `numpyro.sample`."""

    _wrapped = families.TruncatedLogNormal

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
        """The density proportional to x**-beta * exp(-psi * log(x)**2)."""
        return cls._from_natural(beta, psi, lower, upper, validate_args)
