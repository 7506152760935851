"""One run of the optimiser: what it is given, and what it finds."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base import Status
from jaxtrunc._regression.likelihood import Likelihood, evaluate
from jaxtrunc._regression.objective import PSI, PSI_OF_LEAST_SQUARES, Objective
from jaxtrunc._regression.regression import Options
from jaxtrunc._regression.restriction import Restriction


class ClimbStart(NamedTuple):
    """Where a climb begins.

    Attributes:
        coordinates: The first point, in the restriction's coordinates, of shape (k,).
        restriction: What is held during the climb.
        num_steps: How many of `max_steps` earlier climbs have taken.
        leeway: The climb stops early once psi has changed by this factor, which may be infinite.
    """

    coordinates: jax.Array
    restriction: Restriction
    num_steps: jax.Array
    leeway: jax.Array

    @classmethod
    def at(
        cls,
        coordinates: jax.Array,
        restriction: Restriction | None = None,
        num_steps: Any = 0,
        leeway: float = math.inf,
    ) -> "ClimbStart":
        """Return a start in the dtypes that the optimiser takes. By default nothing is held."""
        return cls(
            coordinates,
            restriction or Restriction.none(coordinates),
            jnp.asarray(num_steps, jnp.int32),
            jnp.asarray(leeway, coordinates.dtype),
        )


class Maximum(NamedTuple):
    """Where a climb ends, which is a maximum if the status says so.

    Attributes:
        parameters: The last point, as parameters and not as coordinates, of shape (k,).
        value: The mean log-likelihood.
        information: Minus its Hessian in the coordinates of the restriction, of shape (k, k).
        status: A `Status`, as an integer.
        num_steps: The steps taken, including those that the start had counted.
    """

    parameters: jax.Array
    value: jax.Array
    information: jax.Array
    status: jax.Array
    num_steps: jax.Array

    @classmethod
    def unreached(cls, parameters: jax.Array) -> "Maximum":
        """Return a placeholder, which a loop can hold until its first climb has ended."""
        lowest = jnp.asarray(-jnp.inf, parameters.dtype)
        identity = jnp.eye(parameters.size, dtype=parameters.dtype)
        return cls(parameters, lowest, identity, jnp.int32(Status.MAX_STEPS), jnp.int32(0))


class Climb(NamedTuple):
    """All that stays the same during a run.

    Both phases work in the restriction's coordinates, and call the last one psi. Under a
    restriction it may only stand in for psi: it is never negative, and is zero on the boundary.
    """

    objective: Objective
    start: ClimbStart
    options: Options

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.start.coordinates.dtype).eps)

    def evaluate(self, coordinates: jax.Array, with_information: bool) -> Likelihood:
        """Return the likelihood at these coordinates, with its derivatives in them."""
        restriction = self.start.restriction
        parameters = restriction.parameters(coordinates)
        return restriction.pull_back(evaluate(self.objective, parameters, with_information))

    def is_beyond_leeway(self, coordinates: jax.Array) -> jax.Array:
        """Return whether psi has moved so far that another whitening may be better.

        A psi of exactly zero does not count, since the maximum may be there.
        """
        psi, first, leeway = coordinates[PSI], self.start.coordinates[PSI], self.start.leeway
        # From a start near the boundary, a rise is measured from the psi of least squares.
        has_risen = psi > jnp.maximum(first, PSI_OF_LEAST_SQUARES) * leeway
        return has_risen | ((psi > 0) & (psi * leeway < first))
