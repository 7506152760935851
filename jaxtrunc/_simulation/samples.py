"""Samples of continuous values in no order, of which only the summaries are kept."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base import select
from jaxtrunc._data import Centring, Dense, GroupTotals, Sample, Summary, summary_of_totals
from jaxtrunc._distributions import (
    Density,
    UntruncatedNormal,
    closed_form_draws,
    has_closed_form,
    quantile,
)
from jaxtrunc._fit import Fit, standardised
from jaxtrunc._numerics import group_by_group
from jaxtrunc._runtime import blockwise, fetch, fori_loop, fused, is_on_host
from jaxtrunc._simulation.replicates import ReplicateChunk

# A sample is drawn in passes of this many values, since under jit its size is not known.
DRAWS_PER_PASS = 32


class Sampler(NamedTuple):
    """What turns uniform numbers into values of each group's z.

    A small program of its own works this out, so that the programs that draw hold only the work
    on each value.

    Attributes:
        density: The distribution of z, held about its mode.
        normal: Its normal before truncation, if every group is known to have draws in closed
            form; otherwise None.
    """

    density: Density
    normal: UntruncatedNormal | None

    @classmethod
    def of(cls, fit: Fit) -> "Sampler":
        """Return the fit's sampler. Only one on the host can show that the closed form will do."""
        density, normal, is_closed = _prepare_draws(fit)
        return cls(density, normal if is_on_host(is_closed) and fetch(is_closed).all() else None)

    def values(self, below: jax.Array) -> jax.Array:
        """Return the quantiles in z at probabilities of shape (replicates, *batch, values)."""
        density, normal = for_values(self)
        if normal is None:
            return quantile(density, below, 1 - below, "draw")
        return closed_form_draws(density, normal, below, 1 - below)


@blockwise()
def _prepare_draws(fit: Fit) -> tuple[Density, UntruncatedNormal, jax.Array]:
    density = standardised(fit).distribution().recentred()
    normal = UntruncatedNormal.of(density)
    return density, normal, has_closed_form(density, normal)


def sizes_to_draw(fit: Fit) -> jax.Array:
    """Return each group's n, or 0 for a group that is not to be simulated."""
    return jnp.where(fit.converged, jnp.round(fit.n), 0)


def summarize_draws(
    draw: Callable[[jax.Array, tuple[int, ...]], jax.Array],
    chunk: ReplicateChunk,
    n: jax.Array,
    pass_length: int = DRAWS_PER_PASS,
) -> Summary:
    """Draw samples of n values, and return their summaries, of shape (chunk.size, *n.shape).

    Each pass gives `draw` a key and the shape (chunk.size, *n.shape, pass_length).
    """
    key, shape, sizes = chunk.key, (chunk.size, *n.shape), n.astype(jnp.int32)
    position = jnp.arange(pass_length, dtype=jnp.int32).reshape(*(1,) * n.ndim, pass_length)

    zero, one = jnp.zeros(shape, n.dtype), jnp.ones(shape, n.dtype)
    empty = GroupTotals.empty(Centring(zero, one))  # z is of order one, so that is its unit

    def add_pass(number: Any, totals: GroupTotals) -> GroupTotals:
        z = draw(jax.random.fold_in(key, number), (*shape, pass_length))
        is_used = (number * pass_length + position < sizes[..., None])[None]
        # About the first value, even two nearly equal values keep the digits of their spread.
        origin = jnp.where(number == 0, z[..., 0], totals.centring.origin)
        # The origin is a draw, so in place of an unused value it changes no total but n.
        draws, centring = Sample(jnp.where(is_used, z, origin[..., None])), Centring(origin, one)
        new = Dense(compiler_vectorises=True).one_pass(draws, "normal", centring, is_finite=True)
        return fused(totals.plus(new))

    num_passes = (sizes.max(initial=0) + pass_length - 1) // pass_length
    totals = fori_loop(0, num_passes, add_pass, fused(empty))
    totals = select(n[None] > 0, totals._replace(n=zero + n[None]), empty)
    return summary_of_totals(totals, "normal")


def for_values(tree: Any) -> Any:
    """Give each array of the batch's shape a first axis for replicates and a last for values."""
    return jax.tree.map(lambda leaf: leaf[None, ..., None], tree)


def group_axes(shape: tuple[int, ...]) -> range:
    """Return the batch's axes in the shape (replicates, *batch, values)."""
    return range(1, len(shape) - 1)


def random_indices(key: jax.Array, shape: tuple[int, ...], n: jax.Array) -> jax.Array:
    """Draw whole numbers below n, each as the upper half of the product of n and 32 random bits.

    That takes a fraction of the time of `jax.random.randint`. The chances of two indices differ by
    at most n / 2**32 of themselves, and the likelier ones are spread evenly.
    """
    draw_bits = functools.partial(jax.random.bits, key, dtype=jnp.uint32)
    bits, n = group_by_group(draw_bits, shape, group_axes(shape)), n.astype(jnp.uint32)
    # In halves of 16 bits, since there is no uint64 with x64 off.
    bits_high, bits_low, n_high, n_low = bits >> 16, bits & 0xFFFF, n >> 16, n & 0xFFFF
    middle = bits_high * n_low + ((bits_low * n_low) >> 16)
    other_middle = bits_low * n_high + (middle & 0xFFFF)
    return (bits_high * n_high + (middle >> 16) + (other_middle >> 16)).astype(jnp.int32)
