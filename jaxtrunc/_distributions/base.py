"""What the distributions share: their parameters and bounds."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from jaxtrunc._base.family import Family, no_lower_bound
from jaxtrunc._base.pytree import broadcast
from jaxtrunc._base.storable import Storable
from jaxtrunc._data.arrays import (
    as_numbers,
    cast,
    check_broadcast,
    default_float,
)
from jaxtrunc._data.labels import warn_if_labels_differ
from jaxtrunc._data.summary import Summary
from jaxtrunc._distributions import methods
from jaxtrunc._distributions.parameters import Natural, Standard
from jaxtrunc._runtime.placement import private_copy


def as_parameter(value: Any, name: str) -> jax.Array:
    """A float array. Python numbers stay weakly typed, so they follow other arguments' dtype."""
    if type(value) in (int, float):
        array = float(value)
    else:
        array = as_numbers(value, name)
        array = array if jnp.issubdtype(array.dtype, jnp.floating) else cast(array, default_float())
        array = private_copy(array)
    if isinstance(array, jax.Array):
        return array
    with jax.ensure_compile_time_eval():  # so that under jit an absent bound is known to be
        return jax.device_put(array)


def as_shape(shape: int | tuple[int, ...]) -> tuple[int, ...]:
    return tuple(shape) if isinstance(shape, tuple | list) else (shape,)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, init=False)
class Parameterised(Storable):
    """The parameters and bounds of any distribution.

    Methods broadcast over parameters and arguments, and are differentiable in both. Invalid
    parameters and NaN arguments give NaN in the elements that they touch.
    """

    _family: ClassVar[Family]
    _is_discrete: ClassVar[bool] = False

    _parameters: Standard | Natural
    lower: jax.Array
    upper: jax.Array

    def __init__(self, mu: Any, sigma: Any, lower: Any = None, upper: Any = None) -> None:
        warn_if_labels_differ(mu=mu, sigma=sigma, lower=lower, upper=upper)
        self._store(Standard(as_parameter(mu, "mu"), as_parameter(sigma, "sigma")), lower, upper)

    def _store(self, parameters: Standard | Natural, lower: Any, upper: Any) -> None:
        lower = as_parameter(no_lower_bound(self._family) if lower is None else lower, "lower")
        upper = as_parameter(jnp.inf if upper is None else upper, "upper")
        shapes = {name: leaf.shape for name, leaf in vars(parameters).items()}
        check_broadcast(**shapes, lower=lower.shape, upper=upper.shape)
        self.__dict__.update(_parameters=parameters, lower=lower, upper=upper)

    @classmethod
    def _from_parameters(cls, parameters: Standard | Natural, lower: Any, upper: Any) -> Self:
        self = object.__new__(cls)
        self._store(parameters, lower, upper)
        return self

    @classmethod
    def _from_alpha(cls, alpha: jax.Array, psi: Any, lower: Any, upper: Any) -> Self:
        parameters = Natural(
            as_parameter(0, "origin"), as_parameter(1, "scale"), alpha, as_parameter(psi, "psi")
        )
        return cls._from_parameters(parameters, lower, upper)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The common shape of the parameters and bounds."""
        return jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(self)))

    @property
    def mu(self) -> jax.Array:
        """The mean of y before truncation; infinite at psi = 0 and NaN for psi < 0."""
        return broadcast(self._parameters).standard()[0]

    @property
    def sigma(self) -> jax.Array:
        """The standard deviation of y before truncation; inf at psi = 0 and NaN for psi < 0."""
        return broadcast(self._parameters).standard()[1]

    @property
    def alpha(self) -> jax.Array:
        """The density of y is proportional to exp(-alpha*y - psi*y**2)."""
        return broadcast(self._parameters).natural()[0]

    @property
    def psi(self) -> jax.Array:
        """The curvature of the log-density, 1 / (2 sigma**2)."""
        return broadcast(self._parameters).natural()[1]

    @property
    def beta(self) -> jax.Array:
        """alpha + 1: a lognormal's power-law exponent."""
        return self.alpha + 1

    def __repr__(self) -> str:
        if not all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(self)):
            return f"{type(self).__name__}(...)"
        slope = "alpha" if self._family == "normal" else "beta"
        names = ("mu", "sigma") if isinstance(self._parameters, Standard) else (slope, "psi")
        shown = ", ".join(f"{name}={getattr(self, name)}" for name in (*names, "lower", "upper"))
        return f"{type(self).__name__}({shown})"

    def log_likelihood(self, summary: Summary) -> jax.Array:
        """The sum of `logpdf` over summarised data, at a cost that does not depend on n.

        It broadcasts over groups. It is -inf for a group with a value outside the bounds, 0 for
        an empty one, and NaN for one with bad input.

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
