"""Find the highest maximum: where the climbs start, in which whitening, and which is kept."""

import dataclasses
import enum
from typing import Any, NamedTuple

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
    while_loop,
)


class SearchPlan(NamedTuple):
    """The choices that decide which programs a search runs, and so are static.

    Attributes:
        is_zero: Whether psi is held at zero, which needs other starts. It must agree with
            `Options.is_zero`, which is traced so that one optimiser serves both cases.
        may_subsample: Whether a part of the rows can stand for all of them.
    """

    is_zero: bool
    may_subsample: bool = False


# ---- Starts. One only saves steps, since the optimiser checks every answer -----------------------

# The taper is at half height this far from a bound, in z. Anything from 1 to 3 does about as well.
_TAPER_WIDTH = 2.0
# Nearer to psi = 0 than this, an estimate is no guide to which side the maximum is on.
_LEAST_PSI = 0.01
# A few rows can give an estimate above this, where the likelihood is too flat to climb from.
_LARGEST_PARAMETER = 3.0
# The search for coefficients that give every row a distribution at psi = 0 ends after this many.
_MOST_STEPS = 2000


@stage("is_zero", runs_once=True)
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


@stage(reads_rows=False)
def _from_shared_sigma(objective: Objective, shared: Maximum, is_zero: jax.Array) -> Start:
    """Return the maximum with a shared sigma as a start, whose scale coefficients are zero.

    Near psi = 0 they are ill defined, so it is least squares instead, unless psi is held there.
    """
    alpha, psi = shared.parameters[:PSI], shared.parameters[PSI]
    gamma = jnp.zeros(len(objective.padding[-1]), psi.dtype)
    is_guide = is_zero | (psi > _LEAST_PSI)
    return Start.at(
        jnp.where(is_guide, jnp.hstack([alpha, gamma, psi]), least_squares_start(objective))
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
    # exposure is the fall of its log-density from its bound to its middle, or its one finite end.
    left, right = (rows.anchor + end for end in rows.interval or (0, 0))
    has_failed = (side != 0) & jnp.isfinite(right - left)
    z = jnp.where(has_failed, (left + right) / 2, jnp.where(side > 0, left, right))
    distance = jnp.where(side > 0, z - rows.lower, jnp.where(side < 0, rows.upper - z, 0))
    exposure = (rows.share * rate * distance).sum()
    failures = jnp.where(has_failed, rows.share, 0).sum()
    factor = jnp.where((exposure > 0) & (failures > 0), failures / exposure, 1)
    return jnp.append(alpha * factor, jnp.zeros_like(factor))


# ---- Several starts, for scale covariates --------------------------------------------------------
# A mean far beyond the bound can mimic a small sigma, which gives the likelihood further maxima.
# Any one start alone often ends at a lower one.

# A subsample of about this many rows chooses between the maxima, and all the rows refine that.
_SUBSAMPLE_ROWS = 6000
# A subsample only pays if the rows are at least this many times as many.
_LEAST_STRIDE = 4
# A subsample with few of a rare category may have no maximum, or one with a parameter above this.
_LARGEST_SUBSAMPLE_PARAMETER = 1e3
# The gradient at which a climb on the subsample may stop.
_SUBSAMPLE_TOL = 1e-3
# Up to this many rows have maxima that the usual starts miss, and cost little to climb.
_FEW_ROWS = 200
# They also get this many pairs of starts whose scale coefficients are opposite, and scattered with
# this root mean square length.
_SCATTERED_PAIRS, _SCATTER = 6, 2.0


class _Attempt(enum.IntEnum):
    """The climbs for a model with scale covariates, in their order."""

    GIVEN = 0
    """From the caller's start. With psi held at zero this is the only one."""
    WITHOUT_BOUNDS = 1
    """From least squares, with the bounds ignored. It only finds the next start."""
    FROM_THERE = 2
    LEAST_SQUARES = 3
    SCATTERED = 4
    """This and all later ones are only for few rows."""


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
    if plan.may_subsample and objective.rows.share.size >= _LEAST_STRIDE * _SUBSAMPLE_ROWS:
        rough = find_maximum(*_subsample(objective, options), SearchPlan(plan.is_zero), shared)
        start, is_near = _start_after_subsample(rough, objective)
        return best_of_starts(objective, start, options, is_near)
    shared = find_maximum(objective.with_shared_sigma(), options, plan, shared)
    start = _from_shared_sigma(objective, shared, options.is_zero)
    return _unless_constant(best_of_starts(objective, start, options, is_near=np.False_), shared)


class _Progress(NamedTuple):
    """The state between two attempts."""

    attempt: jax.Array  # the number of the next
    last_attempt: jax.Array
    last_usual: jax.Array  # later attempts count only if they converge
    best: Maximum
    previous: jax.Array  # the parameters at which the latest climb ended
    goes_on: jax.Array


def best_of_starts(objective: Objective, start: Start, options: Options, is_near: Any) -> Maximum:
    """Return the highest maximum under the start's restriction. This runs in stages.

    `is_near` says that the start is near the highest one, which is trusted unless rows are few.
    """
    if not objective.rows.has_scale:
        return maximise(objective, start, options)

    def attempt(progress: _Progress) -> _Progress:
        own_start, bounds = _start_and_bounds(objective, start, progress)
        return _updated(progress, maximise(objective.with_rows(**bounds), own_start, options))

    progress = _no_climb_yet(objective, options.is_zero, is_near)
    return repeat_stages(lambda progress: progress.goes_on, attempt, progress).best


@stage()
def _no_climb_yet(objective: Objective, is_zero: jax.Array, is_near: jax.Array) -> _Progress:
    has_few_rows = (objective.rows.share > 0).sum() <= _FEW_ROWS
    usual = jnp.where(is_near, np.int32(_Attempt.GIVEN), np.int32(_Attempt.LEAST_SQUARES))
    last = jnp.where(has_few_rows, int(_Attempt.LEAST_SQUARES) + 2 * _SCATTERED_PAIRS, usual)
    last = jnp.where(is_zero | ~objective.is_usable, int(_Attempt.GIVEN), last).astype(jnp.int32)
    parameters = least_squares_start(objective)
    return _Progress(
        jnp.int32(0), last, usual, Maximum.unreached(parameters), parameters, jnp.bool_(True)
    )


@stage()
def _start_and_bounds(
    objective: Objective, given: Start, progress: _Progress
) -> tuple[Start, dict[str, jax.Array]]:
    """Return the start of the next attempt, and the `lower` and `upper` of its rows."""
    plain, is_padding = least_squares_start(objective), objective.padding[-1]
    # Each coefficient takes its own draws, so that padding changes none of them.
    draws = np.random.default_rng(0).normal(0, _SCATTER, (is_padding.size, _SCATTERED_PAIRS)).T
    gamma = jnp.where(is_padding[None], 0, np.vstack([draws, -draws]).astype(plain.dtype))
    gamma *= jax.lax.rsqrt((~is_padding).sum(dtype=plain.dtype))
    scattered = plain[None] + jnp.pad(gamma, [(0, 0), (len(objective.rows.design), 1)])
    # These rows are in the order of `_Attempt`, whose first is given in coordinates already.
    starts = jnp.vstack([plain, plain, progress.previous, plain, scattered])
    coordinates = given.restriction.coordinates(starts[progress.attempt])
    coordinates = jnp.where(progress.attempt == int(_Attempt.GIVEN), given.coordinates, coordinates)
    own = {"lower": objective.rows.lower, "upper": objective.rows.upper}
    has_bounds = progress.attempt != int(_Attempt.WITHOUT_BOUNDS)
    bounds = select(has_bounds, own, {"lower": -jnp.inf, "upper": jnp.inf})
    return given._replace(coordinates=coordinates), bounds


@stage(reads_rows=False)
def _updated(progress: _Progress, found: Maximum) -> _Progress:
    """Return the progress after an attempt, whose maximum is kept if it is the best so far."""
    attempt, best = progress.attempt, progress.best
    # Of two climbs whose values are equal to rounding, one that has converged wins.
    margin = float(jnp.finfo(found.value.dtype).eps) ** 0.75
    margin = jnp.where(is_converged(best.status), margin, -margin)
    is_higher = (attempt != int(_Attempt.WITHOUT_BOUNDS)) & (found.value > best.value + margin)
    # Between two bounds, or if censored, a row loses little by an infinite sigma. The likelihood
    # then has no limit as another's sigma vanishes, and far-flung starts find such spikes.
    is_higher &= (attempt <= progress.last_usual) | is_converged(found.status)
    best = select((attempt == int(_Attempt.GIVEN)) | is_higher, found, best)
    goes_on = attempt < progress.last_attempt
    return progress._replace(
        attempt=attempt + 1, best=best, previous=found.parameters, goes_on=goes_on
    )


@stage(reads_rows=False)
def _unless_constant(best: Maximum, shared: Maximum) -> Maximum:
    """Values that one sigma fits exactly have no spread for the scale covariates to explain."""
    is_constant = shared.status == int(Status.CONSTANT)
    return best._replace(status=jnp.where(is_constant, shared.status, best.status))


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
def _start_after_subsample(rough: Maximum, objective: Objective) -> tuple[Start, jax.Array]:
    """Return a start for all the rows, and whether it is near. If not, they try every start."""
    is_moderate = jnp.abs(rough.parameters).max() < _LARGEST_SUBSAMPLE_PARAMETER
    is_near = is_converged(rough.status) & is_moderate
    return Start.at(jnp.where(is_near, rough.parameters, least_squares_start(objective))), is_near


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
        is_last_resort: Whether the climb from `start` is the one from the boundary, which is made
            after the others have failed.
    """

    whitening: Whitening
    start: Start
    maximum: Maximum
    goes_on: jax.Array
    is_last_resort: jax.Array


def maximise_and_rewhiten(
    regression: Regression, first: Whitening, status: jax.Array, plan: SearchPlan
) -> tuple[Whitening, Maximum]:
    """Return the last whitening, and the maximum in it for a shared sigma. This runs in stages.

    `first` and `status` come from `prepare`.
    """
    options = regression.options

    def objective_in(whitening: Whitening) -> Objective:
        return whiten(regression, whitening, status).objective.with_shared_sigma()

    def one_round(state: _Round) -> _Round:
        objective = objective_in(state.whitening)
        maximum = maximise(objective, state.start, options)
        return _next_round(regression, objective, state, maximum, first.scale)

    state = _first_round(first, shared_sigma_start(objective_in(first), plan.is_zero))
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
    """Decide whether to climb again, from where, and in which whitening."""
    regression, objective = jax.lax.stop_gradient((regression, objective))
    options, whitening = regression.options, state.whitening
    has_steps = objective.is_usable & (maximum.num_steps < options.max_steps)
    better, carried, roundings = rewhitened(
        regression, whitening, objective.rows, maximum.parameters
    )
    is_outgrown = has_steps & _is_outgrown(
        objective, options, maximum, better.scale / whitening.scale
    )

    # The rounds fail if the scale shrinks to the rounding of the data, or grows without limit.
    widest = first_scale / jnp.finfo(first_scale.dtype).eps ** 0.5
    failure = first_status(
        (is_outgrown & ~(roundings > LEAST_SPREAD), Status.CONSTANT),
        (is_outgrown & ~(better.scale < widest), Status.NO_MAXIMUM),
    )
    was_stopped = has_steps & (maximum.status == int(Status.MAX_STEPS))
    goes_on = is_converged(failure) & (is_outgrown | was_stopped) & ~state.is_last_resort
    whitening, parameters = select(
        is_outgrown & goes_on, (better, carried), (whitening, maximum.parameters)
    )
    # Each round counts as a step, so that the rounds end.
    start = Start.at(parameters, num_steps=maximum.num_steps + 1, most_psi_factor=_MOST_PSI_FACTOR)
    judged = maximum._replace(status=jnp.where(is_converged(failure), maximum.status, failure))
    kept = select(state.is_last_resort, _after_last_resort(state.maximum, maximum), judged)

    # A ridge may run to psi = 0, but bend or flatten too much to be followed there. So after a
    # failure one more climb starts on that boundary.
    is_lost = (judged.status == int(Status.NO_MAXIMUM)) | (judged.status == int(Status.MAX_STEPS))
    resorts = is_lost & objective.is_usable & ~(goes_on | state.is_last_resort | options.is_zero)
    on_boundary = cond(
        any_lane(resorts), lambda: _decaying_exponentials(objective.rows), lambda: parameters
    )
    start = select(resorts, Start.at(on_boundary), start)
    return _Round(whitening, start, kept, goes_on | resorts, resorts)


def _is_outgrown(
    objective: Objective, options: Options, maximum: Maximum, ratio: jax.Array
) -> jax.Array:
    """Return whether to whiten again. `ratio` is the scale of a new whitening over the last's."""
    rows = objective.rows
    is_too_fine = (ratio > _SCALE_FACTOR) & ~is_converged(maximum.status)
    # With psi at zero, exact values may have no residuals. Their first whitening allows for that.
    keeps_first = options.is_zero & (rows.is_exact | (rows.least_squares_share == 0)).all()
    return (is_too_fine | (ratio < 1 / _SCALE_FACTOR)) & ~keeps_first


def _after_last_resort(failed: Maximum, found: Maximum) -> Maximum:
    """Return the climb from the boundary if it converged and is no lower, or else the failure."""
    rounding = _ROUNDINGS_OF_HEIGHT * jnp.finfo(found.value.dtype).eps * (1 + jnp.abs(found.value))
    is_better = is_converged(found.status) & (found.value > failed.value - rounding)
    return select(is_better, found, failed)
