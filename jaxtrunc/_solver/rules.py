"""The two update rules. Both invert a covariance of (z, z**2): the sample's, or the model's."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxtrunc._base import Storable, select
from jaxtrunc._solver.likelihood import AnyPoint, Parameters, Residual
from jaxtrunc._solver.problem import Problem


def paper_update(moments: Sequence[Any], residual: Residual, eta: float) -> Parameters:
    """Return the change in (alpha, psi) by the update rule of Pueyo (2014), equations 9 to 11.

    Args:
        moments: m1 to m4, the sample's means of y to y**4, which the paper writes with a bar.
        residual: r1 = m1 - E(y) and r2 = m2 - E(y**2), at the current parameters.
        eta: The share of the full step to take.
    """
    m1, m2, m3, m4 = moments
    r1, r2 = residual.mean, residual.square
    h = m4 * (-m2 + m1**2) + m3 * (m3 - 2 * m1 * m2) + m2**3
    # Sharing one division makes the compiler round h once for both changes. It may otherwise fuse
    # the products differently for each, and where h cancels they no longer belong together.
    inverse_h = 1 / h
    a = (m4 - m2**2) * inverse_h
    b = (-m3 + m1 * m2) * inverse_h
    c = (m2 - m1**2) * inverse_h
    return Parameters(
        alpha=a * eta * r1 + b * eta * r2,
        psi=b * eta * r1 + c * eta * r2,
    )


def newton_update(point: AnyPoint, residual: Residual, is_pinned: jax.Array) -> Parameters:
    """Return `paper_update` for the model's moments and eta = 1. A pinned psi does not change.

    The two equations are solved by elimination, since h is lost to rounding where the mass is in
    two spikes. Whatever error psi's change then has, alpha's still matches the mean:

        change in psi   = -(r2 - s*r1) / V
        change in alpha = -r1 / Var z - s * (change in psi)
    """
    information = point.information_for_step(is_pinned)
    partial_variance = jnp.where(is_pinned, 1, information.partial_variance)
    psi_change = jnp.where(is_pinned, 0, -residual.partial(information.slope) / partial_variance)
    alpha_change = -residual.mean / information.variance - information.slope * psi_change
    return Parameters(alpha_change, psi_change)


def sample_jacobian_is_regular(problem: Problem) -> jax.Array:
    """Return False if the data take only two values, or their higher moments are unknown."""
    determinant = problem.kurtosis - 1 - problem.skewness**2  # This is -h in z.
    return determinant > jnp.finfo(determinant.dtype).eps ** 0.5 * problem.kurtosis


def check_stopping(tol: Any, max_steps: Any) -> None:
    """Raise unless these are a usable tolerance and step limit."""
    if tol is not None and not (isinstance(tol, numbers.Real) and 0 <= float(tol) < math.inf):
        raise ValueError(f"tol must be None or a Python number >= 0; got {tol!r}.")
    if not isinstance(max_steps, numbers.Integral) or int(max_steps) < 0:
        raise ValueError(f"max_steps must be a Python integer >= 0; got {max_steps!r}.")


def _store_stopping(solver: "Solver") -> None:
    """Check a solver's limits, and store them as Python numbers, which do not promote float32."""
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
        point: AnyPoint,
        is_pinned: jax.Array,
        needs_exact_jacobian: jax.Array,
    ) -> Parameters:
        """Return the step from `point`, before the line search shortens it."""
        use_sample = sample_jacobian_is_regular(problem) & ~is_pinned & ~needs_exact_jacobian
        moments_in_z = 0, 1, problem.skewness, problem.kurtosis
        by_sample = paper_update(moments_in_z, point.residual, self.eta)
        exact = newton_update(point, point.residual, is_pinned)
        by_model = Parameters(self.eta * exact.alpha, self.eta * exact.psi)
        return select(use_sample, by_sample, by_model)


@dataclasses.dataclass(frozen=True)
class Newton(Storable):
    """The paper's update with the exact Jacobian and a full step, halved when it fails.

    Attributes:
        tol: Stop when the model's first two moments of the standardised data are this close to
            the sample's. The default is 1e-12 in float64 and 4e-6 in float32, or with psi < 0
            as close as the rounding of the parameters allows. With `Intervals` or `PerValue`
            bounds it limits the relative size of Newton's step instead.
        max_steps: The most steps to try, rejected ones included.
    """

    tol: float | None = None
    max_steps: int = 200

    def __post_init__(self) -> None:
        _store_stopping(self)

    def _step(
        self,
        problem: Problem,
        point: AnyPoint,
        is_pinned: jax.Array,
        needs_exact_jacobian: jax.Array,
    ) -> Parameters:
        """Return the step from `point`, before the line search shortens it."""
        return newton_update(point, point.residual, is_pinned)


Solver = Newton | Pueyo
