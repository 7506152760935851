"""The two update rules: one formula, with the sample's moments or the model's."""

import dataclasses
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp

from jaxtrunc._base.pytree import select
from jaxtrunc._base.storable import Storable
from jaxtrunc._numerics.quadrature import Moments
from jaxtrunc._solver.problem import Problem

Pair = tuple[jax.Array, jax.Array]
FourMoments = tuple[jax.Array, ...]


def paper_update(moments: FourMoments, residual: Pair, eta: float) -> Pair:
    """The change in (alpha, psi): the paper's update rule, with its a, b, c and h.

    `moments` are the means of y to y**4, and `residual` is the sample's means of y and y**2
    less their expectations.
    """
    y1, y2, y3, y4 = moments
    h = y4 * (-y2 + y1**2) + y3 * (y3 - 2 * y1 * y2) + y2**3
    a = (y4 - y2**2) / h
    b = (-y3 + y1 * y2) / h
    c = (y2 - y1**2) / h
    return (
        a * eta * residual[0] + b * eta * residual[1],
        b * eta * residual[0] + c * eta * residual[1],
    )


def update(moments: FourMoments, residual: Pair, eta: float, is_pinned: jax.Array) -> Pair:
    """`paper_update`, or its counterpart for alpha alone where psi is pinned at zero."""
    y1, y2 = moments[:2]
    # A pinned group's higher moments may overflow, and must not reach a gradient.
    moments = select(~is_pinned, tuple(moments), (0.0, 1.0, 0.0, 3.0))
    pinned = (eta * residual[0] / (y1**2 - y2), jnp.zeros_like(y1))
    return select(is_pinned, pinned, paper_update(moments, residual, eta))


def sample_moments(problem: Problem) -> FourMoments:
    """The sample's means of z to z**4."""
    zero = jnp.zeros_like(problem.skewness)
    return zero, zero + 1, problem.skewness, problem.kurtosis


def sample_jacobian_is_regular(problem: Problem) -> jax.Array:
    """False if the data take only two values, or their higher moments are unknown."""
    determinant = problem.kurtosis - 1 - problem.skewness**2
    return determinant > jnp.finfo(determinant.dtype).eps ** 0.5 * problem.kurtosis


def check_stopping(tol: Any, max_steps: Any) -> None:
    """Raise unless these are a usable tolerance and step limit."""
    if tol is not None and not (isinstance(tol, numbers.Real) and 0 <= float(tol) < math.inf):
        raise ValueError(f"tol must be None or a Python number >= 0; got {tol!r}.")
    if not isinstance(max_steps, numbers.Integral) or int(max_steps) < 0:
        raise ValueError(f"max_steps must be a Python integer >= 0; got {max_steps!r}.")


def _store_stopping(solver: "Solver") -> None:
    # NumPy scalars would promote float32 arrays.
    check_stopping(solver.tol, solver.max_steps)
    object.__setattr__(solver, "tol", None if solver.tol is None else float(solver.tol))
    object.__setattr__(solver, "max_steps", int(solver.max_steps))


@dataclasses.dataclass(frozen=True)
class Pueyo(Storable):
    """The paper's algorithm: a damped step, with the Jacobian taken from the sample's moments.

    A step that leaves the domain or does not raise the likelihood is halved. The exact Jacobian
    takes over if the sample's is singular, as when the data take two values, or so far off that
    the step has shrunk to 1/32.

    Attributes:
        eta: The share of the full step to take.
        tol: As for `Newton`.
        max_steps: The most steps to try, rejected ones included.

    Examples:
        >>> fit = jt.fit_normal(range(1, 10), upper=10, solver=jt.Pueyo(eta=0.5))
        >>> print(f"{fit.mu:.4f}")
        5.3238
    """

    eta: float = 0.33
    tol: float | None = None
    max_steps: int = 2000

    def __post_init__(self) -> None:
        if not (isinstance(self.eta, numbers.Real) and 0 < self.eta < math.inf):
            raise ValueError(f"eta must be a positive Python number; got {self.eta!r}.")
        object.__setattr__(self, "eta", float(self.eta))
        _store_stopping(self)

    def _step(
        self,
        problem: Problem,
        model: Moments,
        residual: Pair,
        is_pinned: jax.Array,
        has_struggled: jax.Array,
    ) -> Pair:
        use_sample = sample_jacobian_is_regular(problem) & ~is_pinned & ~has_struggled
        moments = select(use_sample, sample_moments(problem), model[1:])
        return update(moments, residual, self.eta, is_pinned)


@dataclasses.dataclass(frozen=True)
class Newton(Storable):
    """The paper's update with the exact Jacobian and a full step, halved when it fails.

    Attributes:
        tol: Stop when the model's first two moments of the standardised data are this close to
            the sample's. The default is 1e-12 in float64 and 4e-6 in float32.
        max_steps: The most steps to try, rejected ones included.
    """

    tol: float | None = None
    max_steps: int = 200

    def __post_init__(self) -> None:
        _store_stopping(self)

    def _step(
        self,
        problem: Problem,
        model: Moments,
        residual: Pair,
        is_pinned: jax.Array,
        has_struggled: jax.Array,
    ) -> Pair:
        return update(model[1:], residual, 1.0, is_pinned)


Solver = Newton | Pueyo
