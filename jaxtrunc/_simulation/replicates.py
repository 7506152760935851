"""Draw and refit many samples in bounded memory. All of it happens in the fit's z."""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.extras import needs_extra
from jaxtrunc._base.pytree import bundle, is_traced, static
from jaxtrunc._data.sample import Sample
from jaxtrunc._data.summarize import summarize_sample
from jaxtrunc._data.summary import Summary
from jaxtrunc._distributions.quantile import Purpose, has_closed_form
from jaxtrunc._fit.result import Fit, standardised
from jaxtrunc._runtime.blocks import blockwise
from jaxtrunc._runtime.control_flow import fori_loop
from jaxtrunc._runtime.padding import joined
from jaxtrunc._runtime.placement import fetch, is_on_host, numpy_views
from jaxtrunc._runtime.sharding import MeshAxes, mesh_axes

T = TypeVar("T")

# Values drawn at once, unless one replicate of the whole batch is larger.
_VALUES_PER_CHUNK = 2**20
# A sample is drawn in blocks of this many values, since under jit its size is not known.
BLOCK = 32


@bundle
class Chunk:
    """`size` replicates of a simulation of `count`."""

    whole_key: jax.Array
    index: Any
    count: Any
    size: int = static()

    @property
    def key(self) -> jax.Array:
        return jax.random.fold_in(self.whole_key, self.index)

    @property
    def is_wanted(self) -> jax.Array:
        """The last chunk may run beyond the count."""
        return self.index * self.size + np.arange(self.size, dtype=np.int32) < self.count


def axes_of_fit(fit: Fit, *_: Any) -> MeshAxes:
    """The `BatchAxes` of a program that gives a result for each group of its first argument."""
    return mesh_axes(fit)


def axes_of_replicates(fit: Fit, *_: Any) -> MeshAxes:
    """Those of one that gives replicates of each group, on a new first axis."""
    return (None, *mesh_axes(fit))


def purpose_of_draws(fit: Fit) -> Purpose:
    """A fit on the host can show that its draws need no refinement."""
    flags = _has_closed_form(fit) if is_on_host(fit) else False
    return "closed-form draw" if not is_traced(flags) and fetch(flags).all() else "draw"


@blockwise()
def _has_closed_form(fit: Fit) -> jax.Array:
    return has_closed_form(standardised(fit).distribution().recentred())


def summarize_draws(
    draw: Callable[[jax.Array, tuple[int, ...]], jax.Array], key: jax.Array, n: jax.Array, size: int
) -> Summary:
    """Summaries of shape (size, *n.shape), each of n values. `draw` adds n's axes to a shape."""
    dtype, n = n.dtype, jnp.round(n).astype(jnp.int32)
    position = jnp.arange(BLOCK, dtype=n.dtype).reshape(*(1,) * n.ndim, BLOCK)

    def summarize_block(block: Any) -> Summary:
        values = jnp.moveaxis(draw(jax.random.fold_in(key, block), (size, BLOCK)), 1, -1)
        where = (block * BLOCK + position < n[..., None])[None]
        return summarize_sample(Sample(values, where=where), "normal")

    zero = jnp.zeros((size, *n.shape), dtype)
    empty = Summary.from_moments(0, zero, zero)
    blocks = (n.max(initial=0) + BLOCK - 1) // BLOCK
    return fori_loop(0, blocks, lambda i, total: total.merge(summarize_block(i)), empty)


def replicate(
    simulate: Callable[..., T],
    arguments: tuple[Any, ...],
    key: jax.Array,
    count: int,
    values_per_replicate: int,
    progress: bool,
    is_total: bool = False,
    axis: int = -1,
) -> T:
    """Run `simulate(*arguments, chunk)` for `count` replicates in all.

    The results are added up if `is_total`. Otherwise the replicates move from their first axis to
    `axis`.
    """
    chunks = math.ceil(count / max(_VALUES_PER_CHUNK // max(values_per_replicate, 1), 1))
    size = math.ceil(count / chunks)

    def run(index: Any) -> T:
        return simulate(*arguments, Chunk(key, index, np.int32(count), size))

    if is_traced(arguments, key):
        if not is_total:
            stacked = jax.lax.map(run, jnp.arange(chunks, dtype=jnp.int32))
            return joined(
                [jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), stacked)], count, to=axis
            )
        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, np.int32(0)))
        return fori_loop(np.int32(0), np.int32(chunks), lambda i, x: _add(x, run(i)), zero)

    parts = (jax.block_until_ready(run(index)) for index in chunk_numbers(chunks, progress))
    return functools.reduce(_add, parts) if is_total else joined(list(parts), count, to=axis)


def chunk_numbers(chunks: int, progress: bool) -> Iterable[np.int32]:
    numbers = np.arange(chunks, dtype=np.int32)
    if not progress:
        return numbers
    with needs_extra("progress", "progress=True"):
        from tqdm.auto import tqdm
    return tqdm(numbers, desc="Simulating", unit="chunk")


def _add(total: Any, part: Any) -> Any:
    return jax.tree.map(operator.add, *numpy_views((total, part)))
