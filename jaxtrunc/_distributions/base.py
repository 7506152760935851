"""What all three public distributions share: their parameters, bounds and likelihood."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import Family, Storable, broadcast, no_lower_bound
from jaxtrunc._data import (
    Summary,
    as_numbers,
    cast,
    check_broadcast,
    default_float,
    warn_if_labels_differ,
)
from jaxtrunc._distributions import methods
from jaxtrunc._distributions.methods import POINTS_PER_BLOCK, common_dtype
from jaxtrunc._distributions.parameterisations import Natural, Standard
from jaxtrunc._distributions.rounding import (
    is_rounded,
    warn_if_points_are_lost,
    warn_if_tail_is_lost,
)
from jaxtrunc._runtime import blockwise, private_copy, to_jax, without_compiling


def as_float_array(value: Any, name: str) -> jax.Array:
    """Return a user's argument as a JAX array of floats. `name` is for error messages.

    Python numbers stay weakly typed, so that they follow the other arguments' dtype.
    """
    if type(value) in (int, float):
        array = float(value)
    else:
        array = as_numbers(value, name)
        array = array if jnp.issubdtype(array.dtype, jnp.floating) else cast(array, default_float())
        array = private_copy(array)
    if isinstance(array, jax.Array):
        return array
    # A constant stays concrete under jit, so that a method can see that a bound is infinite.
    with jax.ensure_compile_time_eval():
        return to_jax(array)


def as_shape(shape: int | tuple[int, ...]) -> tuple[int, ...]:
    """Return a shape as a tuple, even if it was given as one length."""
    return tuple(shape) if isinstance(shape, tuple | list) else (shape,)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, init=False)
class Parameterised(Storable):
    """The base of the public distributions, which holds their parameters and bounds.

    Each array keeps the shape that it was given, and all of them broadcast to `batch_shape`.
    """

    _family: ClassVar[Family]
    _is_discrete: ClassVar[bool] = False

    _parameters: Standard | Natural
    lower: jax.Array
    """The lower bound, in the units of x."""
    upper: jax.Array
    """The upper bound, in the units of x. It is inf if there is none."""

    def __init__(self, mu: Any, sigma: Any, lower: Any = None, upper: Any = None) -> None:
        warn_if_labels_differ(mu=mu, sigma=sigma, lower=lower, upper=upper)
        parameters = Standard(as_float_array(mu, "mu"), as_float_array(sigma, "sigma"))
        self._set_fields(parameters, lower, upper)

    def _set_fields(self, parameters: Standard | Natural, lower: Any, upper: Any) -> None:
        """Fill in absent bounds, check the shapes, and set the fields of this frozen instance."""
        lower = as_float_array(no_lower_bound(self._family) if lower is None else lower, "lower")
        upper = as_float_array(jnp.inf if upper is None else upper, "upper")
        shapes = {name: leaf.shape for name, leaf in vars(parameters).items()}
        check_broadcast(**shapes, lower=lower.shape, upper=upper.shape)
        self.__dict__.update(_parameters=parameters, lower=lower, upper=upper)

    @classmethod
    def _from_parameters(cls, parameters: Standard | Natural, lower: Any, upper: Any) -> Self:
        """Return the distribution that holds these parameters as they are."""
        self = object.__new__(cls)
        self._set_fields(parameters, lower, upper)
        return self

    @classmethod
    def _from_alpha(cls, alpha: jax.Array, psi: Any, lower: Any, upper: Any) -> Self:
        """Return the distribution with these natural parameters of y itself."""
        origin, scale = as_float_array(0, "origin"), as_float_array(1, "scale")
        parameters = Natural(origin, scale, alpha, as_float_array(psi, "psi"))
        return cls._from_parameters(parameters, lower, upper)

    @classmethod
    def _from_beta(cls, beta: Any, psi: Any, lower: Any, upper: Any) -> Self:
        """Return the lognormal with the power-law exponent beta = alpha + 1."""
        warn_if_labels_differ(beta=beta, psi=psi, lower=lower, upper=upper)
        alpha = without_compiling(lambda beta: beta - 1, as_float_array(beta, "beta"))
        return cls._from_alpha(alpha, psi, lower, upper)

    def with_bounds(self, lower: Any = None, upper: Any = None) -> Self:
        """Return the distribution with the same alpha and psi on other bounds.

        The parameters are kept as they are held, so a fit's lose no digits. The result is NaN
        where they make no distribution, as at `psi = 0` without a bound.

        Args:
            lower: The new lower bound, or None for none. It broadcasts against `batch_shape`.
            upper: The new upper bound, or None for none.

        Examples:
            >>> losses = jt.TruncatedLogNormal(7, 1, lower=500)
            >>> print(f"{losses.with_bounds().mean():.0f} {losses.with_bounds(5000).mean():.0f}")
            1808 8466
        """
        warn_if_labels_differ(lower=lower, upper=upper)
        return self._from_parameters(self._parameters, lower, upper)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape to which the parameters and bounds broadcast."""
        return jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(self)))

    @property
    def mu(self) -> jax.Array:
        """The mean of y before truncation, where y is x, or log x for a lognormal.

        It is infinite at `psi = 0`, or NaN if alpha is zero too. It is NaN for `psi < 0`.
        """
        mu, _ = self._mu_and_sigma()
        return mu

    @property
    def sigma(self) -> jax.Array:
        """The standard deviation of y before truncation: inf at `psi = 0`, NaN for `psi < 0`."""
        _, sigma = self._mu_and_sigma()
        return sigma

    @property
    def alpha(self) -> jax.Array:
        """The coefficient `-mu / sigma**2` in the density of y, `exp(-alpha*y - psi*y**2)`."""
        alpha, _ = _natural(self._parameters, common_dtype(self))
        return alpha

    @property
    def psi(self) -> jax.Array:
        """The coefficient `1 / (2 * sigma**2)` in the density of y, `exp(-alpha*y - psi*y**2)`."""
        _, psi = _natural(self._parameters, common_dtype(self))
        return psi

    @property
    def beta(self) -> jax.Array:
        """`alpha + 1`. At `psi = 0` a lognormal is the power law `x**-beta`."""
        return without_compiling(lambda alpha: alpha + 1, self.alpha)

    def _mu_and_sigma(self) -> tuple[jax.Array, jax.Array]:
        given = self._parameters
        if isinstance(given, Standard) and given.mu.shape == given.sigma.shape:
            return given.standard()
        return _standard(given, common_dtype(self))

    def __repr__(self) -> str:
        # JAX can rebuild a pytree around leaves of any type, from which nothing can be computed.
        if not all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(self)):
            return f"{type(self).__name__}(...)"
        first_name = "alpha" if self._family == "normal" else "beta"
        names = ("mu", "sigma") if isinstance(self._parameters, Standard) else (first_name, "psi")
        shown = ", ".join(f"{name}={getattr(self, name)}" for name in (*names, "lower", "upper"))
        return f"{type(self).__name__}({shown})"

    def _read_points(self, x: Any, name: str) -> jax.Array:
        """Return a method's points as an array, and warn if float32 is too coarse for them."""
        x = x if type(x) in (int, float) else as_numbers(x, name)
        with np.errstate(over="ignore"):  # An infinite point is reported below, if it matters.
            points = as_float_array(x, name)
        if is_rounded(self, x, points):
            warn_if_points_are_lost(self, x)
        return points

    def _read_probabilities(self, q: Any, of_other_tail: str = "") -> jax.Array:
        """Return a quantile's probabilities as an array, and warn if float32 is too coarse."""
        q = q if type(q) in (int, float) else as_numbers(q, "q")
        probabilities = as_float_array(q, "q")
        if is_rounded(self, q, probabilities):
            warn_if_tail_is_lost(q, of_other_tail)
        return probabilities

    def mode(self) -> jax.Array:
        """Return the x at which the density, or for counts the probability, is highest.

        Of equally high points it is the smallest.

        Examples:
            >>> print(jt.TruncatedNormal([-3, 0.5, 3], 1, lower=-1, upper=1).mode())
            [-1.   0.5  1. ]
        """
        return methods.mode(self)

    def kl_divergence(self, other: Self) -> jax.Array:
        """Return the Kullback-Leibler divergence `E log(p / q)`, for this p and another q, in nats.

        It is never negative, and keeps its relative accuracy for a near pair.

        Args:
            other: A distribution of the same class. The two batches broadcast together.

        Returns:
            The divergence. It is inf where the bounds of `other` leave out part of this support.

        Raises:
            TypeError: If `other` is of another class.

        Examples:
            >>> policy = jt.TruncatedNormal(0.2, 0.5, lower=-1, upper=1)
            >>> print(f"{policy.kl_divergence(jt.TruncatedNormal(0, 1, lower=-1, upper=1)):.4f}")
            0.1046
        """
        kind = self._family, self._is_discrete
        if not isinstance(other, Parameterised) or (other._family, other._is_discrete) != kind:
            raise TypeError(
                f"kl_divergence needs another jaxtrunc.{type(self).__name__}; got "
                f"{type(other).__module__.partition('.')[0]}.{type(other).__name__}."
            )
        check_broadcast(distribution=self.batch_shape, other=other.batch_shape)
        return self._divergence_to(other)

    def _divergence_to(self, other: "Parameterised") -> jax.Array:
        raise NotImplementedError

    def log_likelihood(self, summary: Summary) -> jax.Array:
        """Return the log-likelihood of summarised data, at a cost that does not depend on n.

        Args:
            summary: The result of `summarize`, with this distribution's `family`. Its groups
                broadcast against `batch_shape`.

        Returns:
            The sum of `logpdf`, or for counts of `logpmf`, over each group. It is -inf for a group
                with a value outside the bounds, 0 for an empty one, and NaN for one with bad input.

        Raises:
            TypeError: If `summary` is not a `Summary`.
            ValueError: If it is of the other family, or its shape does not broadcast.

        Examples:
            >>> dist = jt.TruncatedNormal(0, 1, lower=0)
            >>> print(f"{dist.log_likelihood(jt.summarize([1, 2])):.4f}")
            -2.9516
        """
        if not isinstance(summary, Summary):
            raise TypeError(f"Expected a Summary, from summarize; got {type(summary).__name__}.")
        if summary.family != self._family:
            raise ValueError(
                f"This is a {summary.family} summary. Pass family={self._family!r} to summarize."
            )
        check_broadcast(distribution=self.batch_shape, summary=summary.n.shape)
        return methods.log_likelihood(self, summary)


@blockwise("dtype", most_elements=POINTS_PER_BLOCK)
def _standard(parameters: Standard | Natural, dtype: Any) -> tuple[jax.Array, jax.Array]:
    return _weak_arrays_in(dtype, broadcast(parameters).standard())


@blockwise("dtype", most_elements=POINTS_PER_BLOCK)
def _natural(parameters: Standard | Natural, dtype: Any) -> tuple[jax.Array, jax.Array]:
    return _weak_arrays_in(dtype, broadcast(parameters).natural())


def _weak_arrays_in(dtype: Any, pair: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
    """Give a batch's Python numbers its dtype. Their weak type would not survive the blocks."""
    first, second = (
        x.astype(dtype) if x.ndim and jax.typeof(x).weak_type and x.dtype != dtype else x
        for x in pair
    )
    return first, second
