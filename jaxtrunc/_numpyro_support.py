"""NumPyro supports whose ends may turn out to be infinite, and their map from the real line.

NumPyro chooses that map by the type of the support, and its map to an interval is NaN if an end is
infinite. Under jit the ends are not known in time, so ours chooses for each element as it runs.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import IdentityTransform, Transform


class _MayBeUnbounded:
    """The base of the supports in which any element of an end may be infinite.

    Each support below also inherits from the one that finite ends would have, since NumPyro's
    transforms look at that type to find their own codomain.
    """

    def feasible_like(self, prototype: Any) -> Any:
        """Return a point of the support, with the prototype's shape."""
        return ToSupport(self)(jnp.zeros_like(prototype))

    def __repr__(self) -> str:
        # NumPyro drops the first character of the class's name, which in its own is an underscore.
        return type(self).__name__[0] + super().__repr__()


class AtLeast(_MayBeUnbounded, constraints.greater_than_eq):
    """The support x >= lower_bound, where that may be -inf."""


class AtMost(_MayBeUnbounded, constraints.less_than_eq):
    """The support x <= upper_bound, where that may be inf."""


class Between(_MayBeUnbounded, constraints.interval):
    """The support lower_bound <= x <= upper_bound, where either may be infinite."""


@biject_to.register(AtLeast)
@biject_to.register(AtMost)
@biject_to.register(Between)
class ToSupport(Transform):
    """The map from a real x to a y of the support. These are NumPyro's x and y, not the package's.

    Each element takes the map that NumPyro has for those of its ends that are finite. The ends
    broadcast against x and y.
    """

    def __init__(self, support: Any) -> None:
        self.support = support

    @property
    def codomain(self) -> Any:
        return self.support

    def _ends(self) -> list[jax.Array]:
        """Return the lower and the upper end, of one shape. An absent one is infinite."""
        lower = getattr(self.support, "lower_bound", -jnp.inf)
        upper = getattr(self.support, "upper_bound", jnp.inf)
        return jnp.broadcast_arrays(lower, upper)

    def __call__(self, x: Any) -> jax.Array:
        return self._by_case(lambda transform, holds: transform(jnp.where(holds, x, 0)))

    def _inverse(self, y: Any) -> jax.Array:
        def invert(transform: Transform, holds: jax.Array) -> Any:
            return transform.inv(jnp.where(holds, y, transform(jnp.zeros_like(y))))

        return self._by_case(invert)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> jax.Array:
        def log_slope(transform: Transform, holds: jax.Array) -> Any:
            safe_x = jnp.where(holds, x, 0)
            return transform.log_abs_det_jacobian(safe_x, transform(safe_x))

        return self._by_case(log_slope)

    def _by_case(self, apply: Callable[[Transform, jax.Array], Any]) -> jax.Array:
        """Return `apply(transform, holds)` for the transform that suits each element's ends.

        There are four cases, by which ends are finite, and `holds` marks the elements of one. At
        the others `apply` must give the transform a harmless input, or NaN reaches the gradient.
        """
        lower, upper = self._ends()
        has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
        has_both = has_lower & has_upper
        interval = constraints.interval(
            jnp.where(has_both, lower, 0), jnp.where(has_both, upper, 1)
        )
        at_least = constraints.greater_than_eq(jnp.where(has_lower, lower, 0))
        at_most = constraints.less_than_eq(jnp.where(has_upper, upper, 0))
        result = apply(IdentityTransform(), ~has_lower & ~has_upper)
        for support, holds in (
            (interval, has_both),
            (at_least, has_lower & ~has_upper),
            (at_most, has_upper & ~has_lower),
        ):
            result = jnp.where(holds, apply(biject_to(support), holds), result)
        return result

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        lower, _ = self._ends()
        return jnp.broadcast_shapes(shape, lower.shape)

    inverse_shape = forward_shape

    def tree_flatten(self) -> Any:
        """Return the children, and their names with the static fields, as NumPyro expects."""
        return (self.support,), (("support",), {})
