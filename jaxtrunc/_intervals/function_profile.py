"""The profile interval of a user's function: its extremes on the edge of the likelihood region.

The function may read variables that change between calls, so no compiled program may hold it. Our
programs propose points on the edge, and the function is applied to those between their calls.

It is not known which way the function runs, so four searches seek both its extremes on both sides
of the region. Their arrays have the shape (2, 2, *fit.shape): the direction, and then the side.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.pytree import broadcast, is_traced
from jaxtrunc._fit.result import Fit, standardised
from jaxtrunc._intervals.delta_method import Estimates, Function, estimates_at
from jaxtrunc._intervals.profile import Region
from jaxtrunc._numerics.golden_section import GoldenSection
from jaxtrunc._runtime.compiling import compiled
from jaxtrunc._runtime.control_flow import fori_loop
from jaxtrunc._runtime.sharding import mesh_axes, with_automatic_sharding


def profile_of_function(function: Function, fit: Fit, deviate: Any) -> tuple[jax.Array, jax.Array]:
    """The least and the greatest value for each group."""
    return with_automatic_sharding(
        functools.partial(_search, function), [fit, deviate], lambda fit, _: mesh_axes(fit)
    )


def _search(function: Function, fit: Fit, deviate: Any) -> tuple[jax.Array, jax.Array]:
    values_at = _at_points(function, len(fit.shape))
    region, search, at_maximum = _begin(fit, deviate)
    best = values_at(fit, at_maximum)

    def advance(step: Any, search: GoldenSection) -> GoldenSection:
        return _narrowed(search, step, values_at(fit, _on_edge(region, search, step)))

    # With psi held at zero the edge is two points, which the first step evaluates.
    num_steps = 1 if fit._mode == "zero" else search.num_steps
    if is_traced(search, best):
        search = fori_loop(np.int32(0), np.int32(num_steps), advance, search)
    else:
        for step in np.arange(num_steps, dtype=np.int32):
            search = advance(step, search)
    return _ends(search, best, fit.converged)


def _at_points(function: Function, num_batch_axes: int) -> Callable[[Fit, Estimates], jax.Array]:
    """The function, for the estimates of each search. It sees one group at one point."""

    def value_at(group: Fit, estimates: Estimates) -> jax.Array:
        value = jnp.asarray(function(dataclasses.replace(group, **estimates)), group.psi.dtype)
        if value.ndim:
            raise ValueError(
                f"A profile interval needs a function that returns one number; got shape "
                f"{value.shape}. Pass method='wald'."
            )
        return value

    for _ in range(num_batch_axes):
        value_at = jax.vmap(value_at)
    for _ in ("side", "direction"):
        value_at = jax.vmap(value_at, in_axes=(None, 0))
    # A checkpoint traces the function once and replays that, so our programs within it keep their
    # compiled code. jit would compile them all again, and a plain call would trace at every step.
    # Only speed depends on this, and tests/test_compiling.py counts the traces.
    return jax.checkpoint(value_at)


@compiled()
def _begin(fit: Fit, deviate: jax.Array) -> tuple[Region, GoldenSection, Estimates]:
    """The region, the searches along its range of psi, and the estimates at its maximum."""
    in_z, shape = standardised(fit), (2, 2, *fit.shape)
    region = Region.around(in_z, deviate**2 / (2 * in_z.n))
    low, high = jnp.zeros_like(region.side) if in_z.mode == "zero" else region.psi_ends()
    search = broadcast(GoldenSection.between(low, high), shape)
    # In the searches' shape these need no second trace of the function. Under jit, XLA would move
    # the broadcast through the function one operation at a time, and log that it is stuck.
    at_maximum = broadcast(estimates_at(in_z, in_z.alpha, in_z.psi), shape)
    return region, search, jax.lax.optimization_barrier(at_maximum)


@compiled()
def _on_edge(region: Region, search: GoldenSection, step: jax.Array) -> Estimates:
    def estimates(psi: jax.Array) -> Estimates:
        return estimates_at(region.fit, region.alpha_ends(psi), psi)

    return jax.vmap(estimates)(search.trial(step))


@compiled()
def _narrowed(search: GoldenSection, step: jax.Array, values: jax.Array) -> GoldenSection:
    return search.narrowed(step, _directed(values))


@compiled()
def _ends(
    search: GoldenSection, best: jax.Array, converged: jax.Array
) -> tuple[jax.Array, jax.Array]:
    extremes, best = _directed(search.maximum), best[0, 0]
    least = jnp.fmin(jnp.nanmin(extremes, (0, 1)), best)
    greatest = jnp.fmax(jnp.nanmax(extremes, (0, 1)), best)
    exists = converged & ~jnp.isnan(best)
    return jnp.where(exists, least, jnp.nan), jnp.where(exists, greatest, jnp.nan)


def _directed(values: jax.Array) -> jax.Array:
    """Turn the sign for the searches that seek a minimum, since golden section seeks a maximum."""
    return jnp.stack([-values[0], values[1]])
