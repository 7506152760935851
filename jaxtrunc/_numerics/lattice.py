"""The integers on which counts lie, and their place in z."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._numerics.elementary import log
from jaxtrunc._numerics.parabola import fall, rescale

# Arrays of integers with more elements than this take the vectorised logarithm.
_LARGEST_PLAIN_LOG = 1024


def _log_of_integer(x: jax.Array) -> jax.Array:
    """Return y = log x, with no gradient, since the integers do not move."""
    return log(jax.lax.stop_gradient(x), least_size=_LARGEST_PLAIN_LOG)


class Lattice(NamedTuple):
    """The integers x from `lower` to `upper`, at z = (log x - origin - offset) * inverse_scale.

    `upper` may be infinite. The y at which z = 0 is held in two parts, `origin` and `offset`, which
    are subtracted in turn so that a small offset keeps its digits. Each integer stands for the
    length dz/dx = inverse_scale / x.
    """

    lower: jax.Array
    upper: jax.Array
    origin: jax.Array
    offset: jax.Array
    inverse_scale: jax.Array

    def to_z(self, x: jax.Array) -> jax.Array:
        """Return the z of x, which may be infinite."""
        return rescale(self._centred(_log_of_integer(x)), self.inverse_scale)

    def to_x(self, z: jax.Array) -> jax.Array:
        """Return the x of z, which is not rounded to an integer."""
        return jnp.exp(self.origin + (self.offset + z / self.inverse_scale))

    def log_term(self, alpha: jax.Array, psi: jax.Array, x: jax.Array) -> jax.Array:
        """Return log(kernel / x), for a finite x.

        That is the term of order 0 without its factor `inverse_scale`.
        """
        _, log_term = self.z_and_log_term(alpha, psi, x)
        return log_term

    def shift_and_stretch(self, change: "Lattice") -> tuple[jax.Array, jax.Array]:
        """Return how a tangent of the lattice moves each z, which is by stretch * z - shift."""
        shift = (change.origin + change.offset) * self.inverse_scale
        return shift, change.inverse_scale / self.inverse_scale

    def z_and_log_term(
        self, alpha: jax.Array, psi: jax.Array, x: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Return the z of a finite x with its `log_term`, from one logarithm."""
        y = _log_of_integer(x)
        z = self._centred(y) * self.inverse_scale
        return z, -fall(alpha, psi, z) - y

    def _centred(self, y: jax.Array) -> jax.Array:
        return (y - self.origin) - self.offset


def integers_within(lower: jax.Array, upper: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the first and last positive integer within the bounds, with no gradient.

    A lower bound of 0 or -inf means none. Any other negative one is kept, to be found invalid.
    """
    lower, upper = jax.lax.stop_gradient((lower, upper))
    is_unbounded = (lower == 0) | (lower == -jnp.inf)
    first = jnp.where(is_unbounded, 1, jnp.where(lower < 0, lower, jnp.ceil(lower)))
    return first, jnp.floor(upper)
