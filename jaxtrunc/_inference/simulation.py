"""Draw and refit many samples in bounded memory. All of it happens in the fit's z."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxtrunc._base.extras import needs_extra
from jaxtrunc._base.pytree import is_traced
from jaxtrunc._data.sample import Sample
from jaxtrunc._data.summarize import summarize_sample
from jaxtrunc._data.summary import Summary
from jaxtrunc._distributions.families import TruncatedNormal
from jaxtrunc._solver.problem import Problem

T = TypeVar("T")

# Values drawn at once, unless one replicate of the whole batch is larger.
_VALUES_PER_CHUNK = 2**20
# A sample is drawn in blocks of this many values, since under jit its size is not known.
BLOCK = 32


def in_z(problem: Problem, alpha: jax.Array, psi: jax.Array) -> TruncatedNormal:
    return TruncatedNormal.from_natural(alpha, psi, problem.lower, problem.upper)


def summarize_draws(
    draw: Callable[[jax.Array, tuple[int, ...]], jax.Array], key: jax.Array, n: jax.Array, size: int
) -> Summary:
    """Summaries of shape (size, *n.shape), each of n values. `draw` adds n's axes to a shape."""
    n = jnp.round(n).astype(jnp.int32)
    position = jnp.arange(BLOCK, dtype=n.dtype).reshape(*(1,) * n.ndim, BLOCK)

    def summarize_block(block: Any) -> Summary:
        values = jnp.moveaxis(draw(jax.random.fold_in(key, block), (size, BLOCK)), 1, -1)
        where = (block * BLOCK + position < n[..., None])[None]
        return summarize_sample(Sample(values, where=where), "normal")

    summarize_block = jax.jit(summarize_block)  # traced once, for the shapes and for the loop
    shapes = jax.eval_shape(summarize_block, jnp.int32(0))
    empty = Summary.from_moments(0, *[jnp.zeros(shapes.n.shape, shapes.n.dtype)] * 2)
    blocks = (n.max(initial=0) + BLOCK - 1) // BLOCK
    return jax.lax.fori_loop(0, blocks, lambda i, total: total.merge(summarize_block(i)), empty)


def replicate(
    simulate: Callable[..., T],
    arguments: tuple[Any, ...],
    key: jax.Array,
    count: int,
    values_per_replicate: int,
    progress: bool,
    is_total: bool = False,
) -> T:
    """Run the jitted `simulate(*arguments, key, is_wanted)` in chunks, for `count` replicates.

    `is_wanted` has an entry for each replicate of the chunk. The results are joined along their
    first axis, or added up if `is_total`.
    """
    chunks = math.ceil(count / max(_VALUES_PER_CHUNK // max(values_per_replicate, 1), 1))
    size = math.ceil(count / chunks)

    def run(chunk: Any) -> T:
        is_wanted = chunk * size + jnp.arange(size) < count
        return simulate(*arguments, jax.random.fold_in(key, chunk), is_wanted)

    def add(total: T, part: T) -> T:
        return jax.tree.map(jnp.add, total, part)

    if is_traced(arguments, key):
        if not is_total:
            stacked = jax.lax.map(run, jnp.arange(chunks))
            return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], stacked)
        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, 0))
        return jax.lax.fori_loop(0, chunks, lambda chunk, total: add(total, run(chunk)), zero)

    steps: Any = range(chunks)
    if progress:
        with needs_extra("progress", "progress=True"):
            from tqdm.auto import tqdm
        steps = tqdm(steps, desc="Simulating", unit="chunk")
    parts: list[T] = []
    for chunk in steps:
        part = jax.block_until_ready(run(chunk))
        parts = [add(parts[0], part)] if is_total and parts else [*parts, part]
    return parts[0] if is_total else jax.tree.map(lambda *x: jnp.concatenate(x)[:count], *parts)
