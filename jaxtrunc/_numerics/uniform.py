"""The uniform numbers from which every draw by inversion starts."""

from typing import Any

import jax
import jax.numpy as jnp


def open_uniform(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    """Return uniform numbers that are never 0 or 1.

    JAX's are multiples of eps from 0, so the midpoints between those avoid both ends.
    """
    return jax.random.uniform(key, shape, dtype) + jnp.finfo(dtype).eps / 2
