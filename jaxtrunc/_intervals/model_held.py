"""The quantities of a model that a profile can hold, each as a family of linear restrictions.

A position names one restriction. It rises with the quantity, and stays finite where that does not.
All work on the k parameters of the whitened rows. Each class has the same members:

    limits                        the least and the greatest position
    position(parameters)          the position whose restriction these parameters satisfy
    restriction(position, like)   that restriction, for parameters of the shape and dtype of `like`
    coordinates(parameters)       the parameters in the coordinates of their restriction
    value(position)               the quantity itself, in the units of y
"""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxtrunc._base.pytree import bundle
from jaxtrunc._intervals.end_search import QUARTER_TURN, tangent
from jaxtrunc._regression.objective import PSI
from jaxtrunc._regression.products import product
from jaxtrunc._regression.restriction import Restriction


@bundle
class HeldPsi:
    """psi, whose position is psi in z over `unit`, so that an end near zero keeps its digits."""

    unit: jax.Array
    scale: jax.Array  # the unit of z

    limits: ClassVar = 0.0, math.inf

    def position(self, parameters: jax.Array) -> jax.Array:
        return parameters[PSI] / self.unit

    def restriction(self, position: jax.Array, like: jax.Array) -> Restriction:
        offset = jnp.zeros_like(like).at[PSI].set(position * self.unit)
        return Restriction.none(like).holding_psi()._replace(offset=offset)

    def coordinates(self, parameters: jax.Array) -> jax.Array:
        """The last coordinate has no effect. It is 1, since 0 would be taken for the boundary."""
        return parameters.at[PSI].set(1)

    def value(self, position: jax.Array) -> jax.Array:
        return position * self.unit / self.scale / self.scale


@bundle
class HeldLinear:
    """The quantity `length * normal @ parameters`, whose position leaves out the length."""

    normal: jax.Array  # a unit vector of shape (k,), with a zero for psi
    length: jax.Array
    across: jax.Array  # (k, k): an orthonormal basis at right angles to it, and a column of zeros

    limits: ClassVar = -math.inf, math.inf

    @classmethod
    def of(cls, weights: jax.Array) -> "HeldLinear":
        """Return the quantity `weights @ parameters`.

        The basis is a Householder reflection that takes one axis to the normal, less that axis.
        """
        length, axis = jnp.linalg.norm(weights), jnp.abs(weights).argmax()
        normal, identity = weights / length, jnp.eye(weights.size, dtype=weights.dtype)
        mirror = normal + jnp.sign(normal[axis]) * identity[axis]
        reflection = identity - 2 * jnp.outer(mirror, mirror) / product(mirror, mirror)
        return cls(normal, length, reflection.at[:, axis].set(0))

    def position(self, parameters: jax.Array) -> jax.Array:
        return product(self.normal, parameters)

    def restriction(self, position: jax.Array, like: jax.Array) -> Restriction:
        return Restriction(self.across, position * self.normal)

    def coordinates(self, parameters: jax.Array) -> jax.Array:
        return product(parameters, self.across)

    def value(self, position: jax.Array) -> jax.Array:
        return position * self.length


@bundle
class HeldRatio:
    """A coefficient of mu, `origin - numerator / (2 psi)`.

    The position is the angle of a ray in the plane of the numerator and psi, which is finite at
    psi = 0. The last coordinate runs along that ray.
    """

    numerator: HeldLinear
    origin: jax.Array

    limits: ClassVar = -QUARTER_TURN, QUARTER_TURN

    def position(self, parameters: jax.Array) -> jax.Array:
        return jnp.arctan2(-self.numerator.position(parameters) / 2, parameters[PSI])

    def restriction(self, position: jax.Array, like: jax.Array) -> Restriction:
        ray = (-2 * jnp.sin(position) * self.numerator.normal).at[PSI].set(jnp.cos(position))
        return Restriction(self.numerator.across.at[:, PSI].set(ray), jnp.zeros_like(like))

    def coordinates(self, parameters: jax.Array) -> jax.Array:
        radius = jnp.hypot(self.numerator.position(parameters) / 2, parameters[PSI])
        return self.numerator.coordinates(parameters).at[PSI].set(radius)

    def value(self, position: jax.Array) -> jax.Array:
        return self.origin + self.numerator.value(tangent(position))


HeldQuantity = HeldPsi | HeldLinear | HeldRatio
