"""Where the iteration starts.

The solution depends only on the two standardised bounds, so it is interpolated from a table that
start_table.py writes. The table only saves steps: the loop checks every answer.

Apart from the table, every array here has the shape of the batch.
"""

import functools
import importlib.resources
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import select
from jaxtrunc._runtime import fori_loop, fused
from jaxtrunc._solver.likelihood import Parameters
from jaxtrunc._solver.problem import ONE_SIDED_RATE, Constraint, Problem

# ---- The exponential with the sample's mean: the fit at psi = 0, which needs no quadrature -------

# The first guess is within 2%, and each Newton step squares the error.
_NEWTON_STEPS = 3


class Exponential(NamedTuple):
    """A truncated exponential in z. With no bound, alpha is 0 and `std` is infinite."""

    alpha: jax.Array
    std: jax.Array


class _Iterate(NamedTuple):
    """The state of Newton's method for the rate on a unit interval."""

    rate: jax.Array
    variance: jax.Array  # at the previous rate


def fit_exponential(lower: jax.Array, upper: jax.Array) -> Exponential:
    """Return the exponential on [lower, upper] whose mean is 0."""
    near = jnp.minimum(-lower, upper)
    width = upper - lower
    is_two_sided = near * ONE_SIDED_RATE > width
    # The rate is found on a unit interval, with 0 at the nearer bound. A one-sided problem has a
    # closed form, and goes through the iteration with a harmless mean.
    mean = jnp.where(is_two_sided, near / width, 0.25)

    def newton_step(_: jax.Array, state: _Iterate) -> _Iterate:
        model_mean, variance = _unit_moments(state.rate)
        return fused(_Iterate(state.rate + (model_mean - mean) / variance, variance))

    # The guess is exact in both limits: 12 * (1/2 - mean) near the uniform, 1 / mean far from it.
    tilt = 1 - 2 * mean
    guess = tilt * (3 - tilt**2 - 0.5 * tilt**3 * (1 - tilt) * (1 + 2 * tilt)) / (mean * (1 + tilt))
    near, width, is_two_sided, mean, guess = fused((near, width, is_two_sided, mean, guess))
    # One further step gives the variance at the converged rate.
    rate, variance = fori_loop(0, _NEWTON_STEPS + 1, newton_step, _Iterate(guess, guess))
    rate = jnp.where(is_two_sided, rate / width, 1 / near)
    return Exponential(
        alpha=jnp.where(-lower <= upper, rate, -rate),
        std=jnp.where(is_two_sided, jnp.sqrt(variance) * width, near),
    )


def _unit_moments(rate: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the mean and variance of the density proportional to exp(-rate * t) on [0, 1]."""
    decay = jnp.exp(-rate)
    odds = decay / (1 - decay)
    mean, variance = 1 / rate - odds, 1 / rate**2 - odds * (1 + odds)
    # Those formulas cancel for a small rate. There the mean is (1 - L) / 2, with the Langevin
    # function L = coth(half) - 1 / half. Lambert's continued fraction gives `ratio`, which is
    # L / half = 1 / (3 + half**2 / (5 + half**2 / (7 + ...))), here cut off at 19.
    half = rate / 2
    numerator, denominator = 19.0, 1.0
    for odd in range(17, 1, -2):
        numerator, denominator = odd * numerator + half**2 * denominator, numerator
    ratio = denominator / numerator
    return (
        jnp.where(half < 1, (1 - half * ratio) / 2, mean),
        jnp.where(half < 1, (1 - (half * ratio) ** 2 - 2 * ratio) / 4, variance),
    )


# ---- The start -----------------------------------------------------------------------------------

# The start allows for a spike at the far bound if that is over this many times as far as the near.
_DISTANCE_RATIO_OF_SPIKE = 10


@functools.cache
def _table() -> np.ndarray:
    """Return alpha less the exponential's, and psi, with shape (2, rows, columns).

    Rows and columns are evenly spaced over [0, 1]. A row is the near bound's distance over the far
    one's, with the near bound below. A column is the sample's standard deviation over the
    exponential's, so the last is psi = 0.
    """
    path = importlib.resources.files("jaxtrunc._solver").joinpath("start_table.npy")
    with path.open("rb") as file:
        return np.load(file)


def continuous_start(problem: Problem, constraint: Constraint) -> tuple[Parameters, jax.Array]:
    """Return the start, and where psi is pinned at zero."""
    exponential = fit_exponential(problem.lower, problem.upper)
    alpha, psi = _concave_start(problem, exponential)
    # The likelihood is concave, so it peaks at psi <= 0 just when it falls with psi at psi = 0.
    # That is when the sample, whose std is 1, varies at least as much as the exponential.
    is_overdispersed, may_be_convex = exponential.std <= 1, constraint.allows_convex(problem)
    if constraint.is_free:
        psi = jnp.where(is_overdispersed & may_be_convex, _convex_psi(problem, exponential), psi)
    start = Parameters(*select(constraint.is_zero, (exponential.alpha, 0.0), (alpha, psi)))
    return start, constraint.is_zero | (is_overdispersed & ~may_be_convex)


def start_for_counts(problem: Problem, constraint: Constraint) -> Parameters:
    """Return the start of a continuous problem that is about as far from the exponential.

    Counts that keep near their bound are almost geometric, which relates their mean and spread to
    the exponential's. Those in a narrow peak need a start that reaches the next integers.
    """
    lattice = problem.lattice
    assert lattice is not None
    # These are the distances in z from the smallest integer to the mean, and to the next integer.
    gap, spacing = -lattice.to_z(lattice.lower), lattice.inverse_scale / lattice.lower
    # A geometric distribution with that mean decays like the exponential with this mean, and has
    # the variance gap * (gap + spacing) where the exponential has its mean's square.
    exponential_mean = spacing / jnp.log1p(spacing / gap)
    variance = exponential_mean / gap * (exponential_mean / (gap + spacing))
    # A peak away from the bound gets more variance: a sixth of the squared spacing of the integers
    # there. That fades quickly as the spacing shrinks below two standard deviations.
    spacing_at_mean = jnp.exp(-lattice.origin - lattice.offset) * lattice.inverse_scale
    widening = spacing_at_mean**2 / 24 * jnp.minimum(spacing_at_mean**2, 4)
    # The peak is away once the mean is nearer to the second integer than to the first. A start
    # with all its mass on one integer has no curvature, so no step from it could be trusted.
    is_away = gap > lattice.to_z(lattice.lower + 1)
    inverse_std = jax.lax.rsqrt(variance + jnp.where(is_away, widening, 0))
    lower, inverse_std = select(jnp.isfinite(gap), (-exponential_mean, inverse_std), (-gap, 1.0))
    similar = problem._replace(lower=lower * inverse_std, upper=problem.upper * inverse_std)
    start, _ = continuous_start(similar, constraint)
    return Parameters(start.alpha * inverse_std, start.psi * inverse_std**2)


def _concave_start(problem: Problem, exponential: Exponential) -> Parameters:
    """Return parameters near the maximum if that has psi > 0, and else the exponential's."""
    near, far = problem.near_and_far
    distance_ratio = jnp.where(jnp.isinf(far), 0, near / far)
    std_ratio = 1 / exponential.std
    shift, psi = _interpolate(distance_ratio, jnp.minimum(std_ratio, 1))
    shift = jnp.where(-problem.lower <= problem.upper, shift, -shift)
    is_interior = std_ratio < 1
    return Parameters(
        exponential.alpha + jnp.where(is_interior, shift, 0),
        jnp.where(is_interior, jnp.maximum(psi, 0), 0),
    )


def _convex_psi(problem: Problem, exponential: Exponential) -> jax.Array:
    """Return a psi <= 0 for data more spread than the exponential.

    With one bound far away, the extra variance comes from a spike at that bound. Newton's method
    would overshoot the spike's height for many steps, so start at about the right one.
    """
    near, far = problem.near_and_far
    spike_mass = (1 - exponential.std**2) / far**2
    # At this psi the log-density at the far bound, less that at the near, is log(spike_mass).
    psi = -(jnp.abs(exponential.alpha) * (near + far) + jnp.log(spike_mass)) / (far**2 - near**2)
    return jnp.where((psi < 0) & (far > _DISTANCE_RATIO_OF_SPIKE * near), psi, 0)


def _interpolate(row: jax.Array, column: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the table's two values at a point of [0, 1]**2, by cubic interpolation."""
    table = _table().astype(row.dtype)
    size = table.shape[-1]
    first_row, row_weights = _stencil(row, size)
    first_column, column_weights = _stencil(column, size)
    corner = first_row * size + first_column
    # A CPU looks entries up one at a time, so that gets a kernel with as little else as possible.
    corner, row_weights, column_weights = fused((corner, row_weights, column_weights))
    # Told this range once, the compiler drops the check of each entry's index.
    corner = jnp.clip(corner, 0, size * size - 1 - 3 * (size + 1))

    def combine(grid: jax.Array) -> jax.Array:
        total = jnp.zeros_like(row)
        for i, row_weight in enumerate(row_weights):
            entries = (jnp.take(grid, corner + (i * size + j), mode="clip") for j in range(4))
            total += row_weight * sum(map(jnp.multiply, column_weights, entries))
        return total

    alpha_shifts, psis = table
    return fused((combine(jnp.asarray(alpha_shifts.ravel())), combine(jnp.asarray(psis.ravel()))))


def _stencil(position: jax.Array, size: int) -> tuple[jax.Array, list[jax.Array]]:
    """Return the index of the first of four nodes around `position`, and their Lagrange weights."""
    position = position * (size - 1)
    first = jnp.clip(jnp.floor(position) - 1, 0, size - 4)
    t = position - first
    return first.astype(jnp.int32), [
        -(t - 1) * (t - 2) * (t - 3) / 6,
        t * (t - 2) * (t - 3) / 2,
        -t * (t - 1) * (t - 3) / 2,
        t * (t - 1) * (t - 2) / 6,
    ]
