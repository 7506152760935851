"""How a distribution's method is compiled."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxtrunc._base.family import no_lower_bound
from jaxtrunc._distributions.parameters import Standard
from jaxtrunc._distributions.prepared import Distribution
from jaxtrunc._numerics.mass import Form
from jaxtrunc._runtime.blocks import blockwise
from jaxtrunc._runtime.chunks import elementwise
from jaxtrunc._runtime.compiling import compiled
from jaxtrunc._runtime.placement import can_fetch, fetch, is_on_host
from jaxtrunc._runtime.sharding import MeshAxes, mesh_axes

# A larger array would take longer to inspect than the knowledge saves. From an accelerator, only
# single numbers are fetched.
_MOST_INSPECTED = 2**16
_POINTS_PER_CHUNK = 8192
# A point is little work, so it takes many to outweigh the cost of a call.
POINTS_PER_BLOCK = 2**16


Method = Callable[..., jax.Array]


def _form(dist: Distribution) -> Form:
    """What the concrete values say of every element."""

    def holds(test: Callable[[np.ndarray], Any], leaf: Any) -> bool:
        most_inspected = _MOST_INSPECTED if is_on_host(leaf) else 1
        return can_fetch(leaf) and leaf.size <= most_inspected and bool(test(fetch(leaf)).all())

    least = no_lower_bound(dist._family)
    has_no_lower = not dist._is_discrete and holds(lambda x: x <= least, dist.lower)
    if has_no_lower or holds(lambda x: x == np.inf, dist.upper):
        return "open"
    parameters = dist._parameters
    is_concave = isinstance(parameters, Standard) or holds(lambda x: ~(x < 0), parameters.psi)
    return "concave" if is_concave else "any"


def pointwise_method(*static: str) -> Callable[[Method], Method]:
    """`blockwise`, with the distribution's form as a first argument that callers leave out."""
    return lambda method: with_form(
        blockwise("form", *static, most_elements=POINTS_PER_BLOCK)(method)
    )


def sampling_method(method: Method) -> Method:
    """Likewise for draws, which go through whole, since they depend on their shape."""

    def batch_axes(form: Form, dist: Distribution, key: Any, shape: tuple[int, ...]) -> MeshAxes:
        return (None,) * len(shape) + mesh_axes(dist)

    return with_form(compiled("form", "shape", batch_axes=batch_axes)(method))


def with_form(program: Method) -> Method:
    return lambda dist, *arguments: program(_form(dist), dist, *arguments)


def in_chunks_of_points(method: Method) -> Method:
    """For a method that is elementwise in the distribution and its arguments."""

    @functools.wraps(method)
    def apply(form: Form, dist: Distribution, *arguments: Any) -> jax.Array:
        leaves, structure = jax.tree.flatten(dist)

        def of_leaves(leaves: Any, *arguments: Any) -> jax.Array:
            return method(form, jax.tree.unflatten(structure, leaves), *arguments)

        return elementwise(of_leaves, _POINTS_PER_CHUNK)(leaves, *arguments)

    return apply
