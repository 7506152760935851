"""Find the highest maximum: where the climbs start, in which whitening, and which is kept."""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import Status, first_status, is_converged, select
from jaxtrunc._numerics import (
    gram,
    inverse_cholesky,
    product,
    solve_factored,
    with_unit_diagonal,
)
from jaxtrunc._regression.likelihood import (
    PSI,
    PSI_OF_LEAST_SQUARES,
    Objective,
    WhitenedRows,
)
from jaxtrunc._regression.optimiser import Maximum, Start, maximise
from jaxtrunc._regression.regression import Options, Regression
from jaxtrunc._regression.whitening import LEAST_SPREAD, Whitening, rewhitened, whiten
from jaxtrunc._runtime import (
    any_lane,
    cond,
    repeat_stages,
    split_by_device,
    stage,
    stages_for_each,
    while_loop,
)

# ---- Starts. One only saves steps, since the optimiser checks every answer -----------------------

# The taper is at half height this far from a bound, in z. Anything from 1 to 3 does about as well.
_TAPER_WIDTH = 2.0
# Nearer to psi = 0 than this, an estimate is no guide to which side the maximum is on.
_LEAST_PSI = 0.01
# A few rows can give an estimate above this, where the likelihood is too flat to climb from.
_LARGEST_PARAMETER = 3.0
# The search for coefficients that give every row a distribution at psi = 0 ends after this many.
_MOST_STEPS = 2000


@stage("is_zero")
def shared_sigma_start(objective: Objective, is_zero: bool) -> Start:
    """Return the start for a model without scale covariates. `is_zero` holds psi at zero."""
    objective = jax.lax.stop_gradient(objective)
    if is_zero:
        return Start.at(_decaying_exponentials(objective.rows))
    # For a wide design the moment estimate would cost more than the steps that it saves.
    if objective.rows.interval is not None or objective.rows.is_wide:
        return Start.at(least_squares_start(objective))
    return Start.at(_moment_estimate(objective))


def least_squares_start(objective: Objective) -> jax.Array:
    """Return the k parameters of the least-squares fit, which in z is the standard normal."""
    zeros = jnp.zeros(objective.num_parameters, objective.rows.share.dtype)
    return zeros.at[PSI].set(PSI_OF_LEAST_SQUARES)


def from_shared_sigma(objective: Objective, shared: jax.Array, is_zero: jax.Array) -> jax.Array:
    """Return the k parameters of the maximum with a shared sigma, given its p + 1.

    The scale coefficients are zero. Near psi = 0 they are ill defined, so least squares is returned
    instead, unless psi is held there.
    """
    gamma = jnp.zeros(objective.num_parameters - shared.size, shared.dtype)
    parameters = jnp.concatenate([shared[:PSI], gamma, shared[PSI:]])
    return jnp.where(
        is_zero | (shared[PSI] > _LEAST_PSI), parameters, least_squares_start(objective)
    )


def _moment_estimate(objective: Objective) -> jax.Array:
    """Return an estimate from exact values that needs no normaliser, and so has a closed form.

    For a taper h(z) that vanishes at the bounds, integration by parts gives
    E (h g)' = E h g (alpha + 2 psi z). With g each column of the design, and then 2 z, these
    equations are linear in the parameters.
    """

    def equations(rows: WhitenedRows) -> tuple[jax.Array, jax.Array]:
        z = rows.anchor
        # h is (1 - below) * (1 - above), and `slope` is its derivative.
        below = _TAPER_WIDTH / (_TAPER_WIDTH + (z - rows.lower))
        above = _TAPER_WIDTH / (_TAPER_WIDTH + (rows.upper - z))
        taper = rows.share * (1 - below) * (1 - above)
        slope = rows.share * (below**2 * (1 - above) - above**2 * (1 - below)) / _TAPER_WIDTH
        matrix = gram([rows.design], [[taper, 2 * z * taper], [4 * z * z * taper]])
        return matrix, jnp.append(product(rows.design, slope), 2 * (z * slope + taper).sum())

    matrix, target = objective.rows.reduce(equations)
    matrix = with_unit_diagonal(matrix, objective.is_padding)
    estimate = solve_factored(inverse_cholesky(matrix), target)
    is_plausible = (estimate[PSI] > _LEAST_PSI) & (jnp.abs(estimate) < _LARGEST_PARAMETER).all()
    return jnp.where(is_plausible, estimate, least_squares_start(objective))


class _DecayRates(NamedTuple):
    num_steps: jax.Array
    alpha: jax.Array  # the coefficients, of shape (p,)
    rate: jax.Array  # at which each row's density falls towards its open end, of shape (n,)


def _decaying_exponentials(rows: WhitenedRows) -> jax.Array:
    """Return parameters with psi = 0 for which each row's density falls towards its open end."""
    design, share = rows.design, rows.least_squares_share
    open_above, open_below = (jnp.isinf(x).astype(share.dtype) for x in (rows.upper, rows.lower))
    # `side` is the sign that a row's alpha must have, or zero if either will do.
    side = jnp.where(share > 0, open_above - open_below, 0)

    def goes_on(state: _DecayRates) -> jax.Array:
        return ((state.rate <= 0) & (side != 0)).any() & (state.num_steps < _MOST_STEPS)

    def raise_rates(state: _DecayRates) -> _DecayRates:
        """Add the least-squares fit of each rate's shortfall from 1.

        With an intercept and one kind of bound, the first step makes every rate 1.
        """
        alpha = state.alpha + product(design, share * side * jnp.maximum(1 - state.rate, 0))
        return _DecayRates(state.num_steps + 1, alpha, side * product(alpha, design))

    zero = _DecayRates(jnp.int32(0), jnp.zeros_like(design[:, 0]), jnp.zeros_like(share))
    _, alpha, rate = while_loop(goes_on, raise_rates, zero)
    # The best common factor is the failures over the exposure, as for any exponential. A row's
    # exposure is the fall of its log-density from its bound to the nearer end of its interval.
    left, right = (rows.anchor + end for end in rows.interval or (0, 0))
    distance = jnp.where(side > 0, left - rows.lower, jnp.where(side < 0, rows.upper - right, 0))
    has_failed = (side != 0) & jnp.isfinite(right - left)
    exposure = (rows.share * rate * distance).sum()
    failures = jnp.where(has_failed, rows.share, 0).sum()
    factor = jnp.where((exposure > 0) & (failures > 0), failures / exposure, 1)
    return jnp.append(alpha * factor, jnp.zeros_like(factor))


# ---- Several starts, for scale covariates --------------------------------------------------------

# With scale covariates, a subsample of about this many rows chooses between the maxima, and all the
# rows then refine that choice.
_SUBSAMPLE_ROWS = 6000
# A subsample only pays if the rows are at least this many times as many.
_LEAST_STRIDE = 4
# A subsample that lacks a rare category may have no maximum. A parameter above this shows that.
_LARGEST_SUBSAMPLE_PARAMETER = 1e3
# The gradient at which a climb on the subsample may stop, since all the rows will refine it.
_SUBSAMPLE_TOL = 1e-3


class _StartFrom(enum.IntEnum):
    SHARED_SIGMA = 0  # the maximum without the scale covariates
    LEAST_SQUARES = 1
    PREVIOUS_CLIMB = 2


class _Attempt(NamedTuple):
    """One of the climbs for a model with scale covariates.

    Attributes:
        start_from: A `_StartFrom`, as an integer.
        has_bounds: If not, the climb ignores the bounds, and only finds a start for the next one.
    """

    start_from: int
    has_bounds: bool = True


# With scale covariates a mean far beyond the bound can mimic a small sigma, which gives the
# likelihood further maxima. Any one start alone often ends at a lower one. There are three starts,
# of which the second takes a climb to find. With psi held at zero, only the first is tried.
_ATTEMPTS = [
    _Attempt(_StartFrom.SHARED_SIGMA.value),
    _Attempt(_StartFrom.LEAST_SQUARES.value, has_bounds=False),
    _Attempt(_StartFrom.PREVIOUS_CLIMB.value),
    _Attempt(_StartFrom.LEAST_SQUARES.value),
]


class SearchPlan(NamedTuple):
    """The choices that decide which programs a search runs, and so are static.

    Attributes:
        is_zero: Whether psi is held at zero, which needs other starts. It must agree with
            `Options.is_zero`, which is traced so that one optimiser serves both cases.
        may_subsample: Whether a part of the rows can stand for all of them.
    """

    is_zero: bool
    may_subsample: bool = False


class _Progress(NamedTuple):
    best: Maximum
    previous: jax.Array  # the parameters at which the latest climb ended


def find_maximum(
    objective: Objective, options: Options, plan: SearchPlan, shared: Maximum | None = None
) -> Maximum:
    """Return the highest maximum that any start leads to. This runs in stages.

    Args:
        objective: What to maximise.
        options: The optimiser's, from `Options.as_arrays`.
        plan: Which way to search.
        shared: The maximum with a shared sigma, if that is known already.
    """
    if not objective.rows.has_scale:
        return shared or maximise(objective, shared_sigma_start(objective, plan.is_zero), options)
    if not plan.may_subsample or objective.rows.share.size < _LEAST_STRIDE * _SUBSAMPLE_ROWS:
        return _best_of_attempts(objective, options, plan, shared)
    rough = _best_of_attempts(*_subsample(objective, options), plan, shared)
    return maximise(objective, _start_after_subsample(rough, objective), options)


def _best_of_attempts(
    objective: Objective, options: Options, plan: SearchPlan, shared: Maximum | None
) -> Maximum:
    """Return the best maximum of the `_ATTEMPTS`, for a model with scale covariates."""
    shared = find_maximum(objective.with_shared_sigma(), options, plan, shared)

    def make(attempt: _Attempt, progress: _Progress) -> _Progress:
        start, bounds = _start_and_bounds(attempt, progress, shared, objective, options)
        found = maximise(objective.with_rows(**bounds), start, options)
        return _updated(progress, attempt, found, shared)

    return stages_for_each(
        _ATTEMPTS[:1] if plan.is_zero else _ATTEMPTS, make, _no_climb_yet(objective)
    ).best


@stage(reads_rows=False)
def _no_climb_yet(objective: Objective) -> _Progress:
    parameters = least_squares_start(objective)
    return _Progress(Maximum.unreached(parameters), parameters)


@stage()
def _start_and_bounds(
    attempt: _Attempt, progress: _Progress, shared: Maximum, objective: Objective, options: Options
) -> tuple[Start, dict[str, jax.Array]]:
    """Return the start of an attempt, and the `lower` and `upper` of its rows."""
    starts = {
        _StartFrom.SHARED_SIGMA: from_shared_sigma(objective, shared.parameters, options.is_zero),
        _StartFrom.LEAST_SQUARES: least_squares_start(objective),
        _StartFrom.PREVIOUS_CLIMB: progress.previous,
    }
    parameters = jnp.stack([starts[start_from] for start_from in _StartFrom])[attempt.start_from]
    own = {"lower": objective.rows.lower, "upper": objective.rows.upper}
    bounds = select(attempt.has_bounds, own, {"lower": -jnp.inf, "upper": jnp.inf})
    return Start.at(parameters), bounds


@stage(reads_rows=False)
def _updated(progress: _Progress, attempt: _Attempt, found: Maximum, shared: Maximum) -> _Progress:
    """Return the progress after an attempt, whose maximum is kept if it is the best so far."""
    # Of two climbs whose values are equal to rounding, one that has converged wins.
    margin = float(jnp.finfo(found.value.dtype).eps) ** 0.75
    margin = jnp.where(is_converged(progress.best.status), margin, -margin)
    is_higher = attempt.has_bounds & (found.value > progress.best.value + margin)
    is_first = attempt.start_from == _StartFrom.SHARED_SIGMA.value
    best = select(is_first | is_higher, found, progress.best)
    # Values that one sigma fits exactly have no spread for the scale covariates to explain.
    is_constant = shared.status == int(Status.CONSTANT)
    best = best._replace(status=jnp.where(is_constant, shared.status, best.status))
    return _Progress(best, found.parameters)


@stage()
def _subsample(objective: Objective, options: Options) -> tuple[Objective, Options]:
    """Return the objective of a part of the rows, and options with a tolerance to suit it."""
    stride = objective.rows.share.size // _SUBSAMPLE_ROWS
    rows = jax.tree.map(lambda array: _thinned(array, stride), objective.rows)
    share = rows.share / rows.least_squares_share.sum()
    part = dataclasses.replace(objective, rows=rows).with_rows(share=share)
    return part, options._replace(tol=jnp.full_like(options.tol, _SUBSAMPLE_TOL))


def _thinned(array: jax.Array, stride: int) -> jax.Array:
    """Return one row of every `stride`, at varying places in case the rows run in a cycle."""
    rows = split_by_device(array)
    count = rows.shape[-1] // stride
    places = np.arange(count) * stride + np.random.default_rng(0).integers(stride, size=count)
    return rows[..., places].reshape(*array.shape[:-1], -1)


@stage(reads_rows=False)
def _start_after_subsample(rough: Maximum, objective: Objective) -> Start:
    is_guide = jnp.abs(rough.parameters).max() < _LARGEST_SUBSAMPLE_PARAMETER
    return Start.at(jnp.where(is_guide, rough.parameters, least_squares_start(objective)))


# ---- A whitening that follows the estimates, for intervals ---------------------------------------
# Exact values give a good whitening at once. Intervals say only roughly where the values lie, so
# the spread that they suggest can be far off.

# The optimiser stops for a new whitening once psi has moved by this factor.
_MOST_PSI_FACTOR = 100.0
# A whitening is good if its scale is right to within this factor.
_SCALE_FACTOR = 2.0
# The mean log-likelihood is known to within this many roundings.
_ROUNDINGS_OF_HEIGHT = 16


class _Round(NamedTuple):
    """The state between two climbs.

    Attributes:
        whitening: The coordinates of the next climb, or of `maximum` if there is no next.
        start: Where the next climb begins.
        maximum: Where the latest climb ended.
        goes_on: Whether there is a next climb.
        is_last_resort: Whether that is the one from the boundary, after the others have failed.
    """

    whitening: Whitening
    start: Start
    maximum: Maximum
    goes_on: jax.Array
    is_last_resort: jax.Array


def maximise_and_rewhiten(
    regression: Regression, first: Whitening, status: jax.Array, is_zero: bool
) -> tuple[Whitening, Maximum]:
    """Return the last whitening, and the maximum in it for a shared sigma. This runs in stages.

    `first` and `status` come from `prepare`, and `is_zero` says whether psi is held at zero.
    """
    options = regression.options

    def objective_in(whitening: Whitening) -> Objective:
        return whiten(regression, whitening, status).objective.with_shared_sigma()

    def one_round(state: _Round) -> _Round:
        objective = objective_in(state.whitening)
        maximum = maximise(objective, state.start, options)
        return _next_round(regression, objective, state, maximum, first.scale)

    state = _first_round(first, shared_sigma_start(objective_in(first), is_zero))
    state = repeat_stages(lambda state: state.goes_on, one_round, state)
    return state.whitening, state.maximum


@stage(reads_rows=False)
def _first_round(whitening: Whitening, start: Start) -> _Round:
    start = Start.at(start.coordinates, most_psi_factor=_MOST_PSI_FACTOR)
    unreached = Maximum.unreached(start.coordinates)
    return _Round(whitening, start, unreached, jnp.asarray(True), jnp.asarray(False))


@stage()
def _next_round(
    regression: Regression,
    objective: Objective,
    state: _Round,
    maximum: Maximum,
    first_scale: jax.Array,
) -> _Round:
    """Decide whether to climb again, and whether in a new whitening."""
    regression, objective = jax.lax.stop_gradient((regression, objective))
    options, rows, whitening = regression.options, objective.rows, state.whitening
    better, carried, roundings = rewhitened(regression, whitening, rows, maximum.parameters)

    ratio = better.scale / whitening.scale
    has_steps = objective.is_usable & (maximum.num_steps < options.max_steps)
    is_unfinished = has_steps & ~is_converged(maximum.status)
    needs_new_whitening = (is_unfinished & (ratio > _SCALE_FACTOR)) | (
        has_steps & (ratio < 1 / _SCALE_FACTOR)
    )
    # With psi at zero, exact values may have no residuals. Their first whitening allows for that,
    # so it is kept.
    needs_new_whitening &= ~(
        options.is_zero & (rows.is_exact | (rows.least_squares_share == 0)).all()
    )

    # The rounds fail if the scale shrinks to the rounding of the data, or grows without limit.
    widest = first_scale / jnp.finfo(ratio.dtype).eps ** 0.5
    failure = first_status(
        (needs_new_whitening & ~(roundings > LEAST_SPREAD), Status.CONSTANT),
        (needs_new_whitening & ~(better.scale < widest), Status.NO_MAXIMUM),
    )
    was_stopped = is_unfinished & (maximum.status == int(Status.MAX_STEPS))
    goes_on = is_converged(failure) & (needs_new_whitening | was_stopped) & ~state.is_last_resort
    whitening, parameters = select(
        needs_new_whitening & goes_on, (better, carried), (whitening, maximum.parameters)
    )
    # Each round counts as a step, so that the rounds end.
    start = Start.at(parameters, num_steps=maximum.num_steps + 1, most_psi_factor=_MOST_PSI_FACTOR)
    status = jnp.where(is_converged(failure), maximum.status, failure)

    # A ridge may run to psi = 0, but bend or flatten too much to be followed there. So after a
    # failure one more climb starts on that boundary. It counts if it converges and is no lower.
    is_lost = (status == int(Status.NO_MAXIMUM)) | (status == int(Status.MAX_STEPS))
    resorts = is_lost & objective.is_usable & ~(goes_on | state.is_last_resort | options.is_zero)
    exponentials = cond(any_lane(resorts), lambda: _decaying_exponentials(rows), lambda: parameters)
    start = select(resorts, Start.at(exponentials), start)
    rounding = _ROUNDINGS_OF_HEIGHT * jnp.finfo(ratio.dtype).eps * (1 + jnp.abs(maximum.value))
    is_better = is_converged(maximum.status) & (maximum.value > state.maximum.value - rounding)
    of_last_resort = select(is_better, maximum, state.maximum)
    maximum = select(state.is_last_resort, of_last_resort, maximum._replace(status=status))
    return _Round(whitening, start, maximum, goes_on | resorts, resorts)
