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
    """Any element of an end may be infinite.

    Each support below also inherits from the one that finite ends would have, since NumPyro's
    transforms look at that type to find their own codomain.
    """

    def feasible_like(self, prototype: Any) -> Any:
        return ToSupport(self)(jnp.zeros_like(prototype))

    def __repr__(self) -> str:
        # NumPyro drops the first character of the class's name, which in its own is an underscore.
        return type(self).__name__[0] + super().__repr__()


class AtLeast(_MayBeUnbounded, constraints.greater_than_eq):
    pass


class AtMost(_MayBeUnbounded, constraints.less_than_eq):
    pass


class Between(_MayBeUnbounded, constraints.interval):
    pass


@biject_to.register(AtLeast)
@biject_to.register(AtMost)
@biject_to.register(Between)
class ToSupport(Transform):
    """For each element, the map that NumPyro has for the ends that are finite."""

    def __init__(self, support: Any) -> None:
        self.support = support

    @property
    def codomain(self) -> Any:
        return self.support

    def _ends(self) -> list[jax.Array]:
        lower = getattr(self.support, "lower_bound", -jnp.inf)
        return jnp.broadcast_arrays(lower, getattr(self.support, "upper_bound", jnp.inf))

    def __call__(self, x: Any) -> jax.Array:
        return self._by_case(lambda transform, holds: transform(jnp.where(holds, x, 0)))

    def _inverse(self, y: Any) -> jax.Array:
        def invert(transform: Transform, holds: jax.Array) -> Any:
            return transform.inv(jnp.where(holds, y, transform(jnp.zeros_like(y))))

        return self._by_case(invert)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> jax.Array:
        def log_slope(transform: Transform, holds: jax.Array) -> Any:
            own = jnp.where(holds, x, 0)
            return transform.log_abs_det_jacobian(own, transform(own))

        return self._by_case(log_slope)

    def _by_case(self, apply: Callable[[Transform, jax.Array], Any]) -> jax.Array:
        """Where a case does not hold it must get harmless input, or its NaN reaches gradients."""
        lower, upper = self._ends()
        has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
        has_both = has_lower & has_upper
        interval = constraints.interval(
            jnp.where(has_both, lower, 0), jnp.where(has_both, upper, 1)
        )
        above = constraints.greater_than_eq(jnp.where(has_lower, lower, 0))
        below = constraints.less_than_eq(jnp.where(has_upper, upper, 0))
        result = apply(IdentityTransform(), ~has_lower & ~has_upper)
        for support, holds in (
            (interval, has_both),
            (above, has_lower & ~has_upper),
            (below, has_upper & ~has_lower),
        ):
            result = jnp.where(holds, apply(biject_to(support), holds), result)
        return result

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return jnp.broadcast_shapes(shape, self._ends()[0].shape)

    inverse_shape = forward_shape

    def tree_flatten(self) -> Any:
        return (self.support,), (("support",), {})
