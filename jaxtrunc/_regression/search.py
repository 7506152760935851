"""Which climbs the optimiser makes, and from where."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.pytree import select
from jaxtrunc._base.status import Status, is_converged
from jaxtrunc._regression.likelihood import Regression
from jaxtrunc._regression.optimiser import Maximum, Options, Start, maximise
from jaxtrunc._regression.starts import default_start, exponential_start, unit_normal, with_scale
from jaxtrunc._runtime.batching import split_by_device
from jaxtrunc._runtime.control_flow import fori_loop

# With scale covariates, so many rows serve to choose between maxima, for all of them to refine.
_SURVEY_ROWS = 6000


def find_maximum(
    problem: Regression,
    is_usable: jax.Array,
    options: Options,
    shared: Maximum | None,
    are_rows_alike: bool,
) -> Maximum:
    """`shared` is the maximum with a shared sigma, if that is known already."""
    if problem.scale_design is None:
        return _shared_maximum(problem, is_usable, options) if shared is None else shared
    stride = problem.share.size // _SURVEY_ROWS
    if stride < 4 or not are_rows_alike or options.is_zero:
        return _better_maximum(problem, is_usable, options, shared)
    part = jax.tree.map(lambda x: _thin(x, stride), problem)
    part = dataclasses.replace(part, share=part.share / part.share.sum())
    rough = _better_maximum(part, is_usable, options._replace(tol=1e-3), shared)
    # The part may lack a rare category, which leaves some parameters where they started.
    plain = with_scale(problem, unit_normal(problem.design), is_zero=False)
    start = jnp.where(jnp.abs(rough.parameters).max() < 1e3, rough.parameters, plain)
    return maximise(problem, is_usable, options, Start(start, jnp.int32(0)))


def _shared_maximum(problem: Regression, is_usable: jax.Array, options: Options) -> Maximum:
    start = exponential_start(problem) if options.is_zero else default_start(problem)
    return maximise(problem, is_usable, options, Start(start, jnp.int32(0)))


def _better_maximum(
    problem: Regression, is_usable: jax.Array, options: Options, shared: Maximum | None
) -> Maximum:
    """Climb from the fit with a shared sigma, from the fit without bounds, and from least squares.

    A mean far beyond the bound can mimic a small sigma, which gives the likelihood further
    maxima. Any start alone often ends at a lower one.
    """
    if shared is None:
        shared = _shared_maximum(
            dataclasses.replace(problem, scale_design=None), is_usable, options
        )
    first = with_scale(problem, shared.parameters, options.is_zero)
    plain = with_scale(problem, unit_normal(problem.design), is_zero=False)

    def climb(turn: jax.Array, state: tuple[Maximum, jax.Array]) -> tuple[Maximum, jax.Array]:
        """The second turn drops the bounds, and only finds the third its start."""
        best, last = state
        lower, upper = select(turn == 1, (-jnp.inf, jnp.inf), (problem.lower, problem.upper))
        start = Start(jnp.where(turn % 2 == 1, plain, last), jnp.int32(0))
        found = maximise(
            dataclasses.replace(problem, lower=lower, upper=upper), is_usable, options, start
        )
        # Of two climbs that end level, one that is verified wins.
        margin = jnp.finfo(first.dtype).eps ** 0.75 * jnp.where(
            is_converged(best.status), 1.0, -1.0
        )
        wins = (turn == 0) | ((turn >= 2) & (found.value > best.value + margin))
        return select(wins, found, best), found.parameters

    nothing = shared._replace(parameters=first, information=jnp.diag(first))
    best, _ = fori_loop(0, 1 if options.is_zero else 4, climb, (nothing, first))
    is_constant = shared.status == int(Status.CONSTANT)
    return best._replace(status=jnp.where(is_constant, shared.status, best.status))


def _thin(array: jax.Array, stride: int) -> jax.Array:
    """One row from each stretch of so many, at varying places in case the rows run in a cycle."""
    rows = split_by_device(array)
    count = rows.shape[-1] // stride
    places = np.arange(count) * stride + np.random.default_rng(0).integers(stride, size=count)
    return rows[..., places].reshape(*array.shape[:-1], -1)
