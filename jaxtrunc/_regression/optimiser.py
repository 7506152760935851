"""Climb from one start to a local maximum over psi >= 0, under a linear restriction.

L-BFGS climbs to near the maximum. It knows nothing of the boundary and cannot prove that it has
arrived, so projected Newton steps finish the job. A fit, a profile, a test and a resample all run
this one program.
"""

import enum
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import Status, first_status, is_converged, select
from jaxtrunc._numerics import (
    eigh,
    inverse_cholesky,
    product,
    slope_at,
    solve_factored,
    vertex_within,
)
from jaxtrunc._regression.likelihood import (
    PSI,
    PSI_OF_LEAST_SQUARES,
    Likelihood,
    Objective,
    WhitenedRows,
    evaluate,
)
from jaxtrunc._regression.regression import Options
from jaxtrunc._runtime import any_lane, cond, stage, while_loop

# ---- Thresholds ----------------------------------------------------------------------------------

# They apply to the mean log-likelihood in whitened coordinates, where a usual curvature is about
# one. Those that depend on the dtype are functions of its machine epsilon.

# The line search.

# Two values within this many roundings are equal, and their gradients decide which is higher.
_FLAT_ROUNDINGS = 100
# A search is stuck once it has cut its step to this fraction, and still found no rise.
_STUCK_FRACTION = 2.0**-6
# The most that one step may change the log of the ratio of two rows' variances. A longer one can
# leap past the nearest maximum, to where a few rows have no spread.
_LONGEST_LOG_VARIANCE_STEP = 4.0

# The L-BFGS phase.

# L-BFGS knows nothing of the boundary, so a step goes at most this share of the way to psi = 0.
_SHARE_TO_BOUNDARY = 0.9
# The phase ends once psi is this small, and leaves the boundary to Newton's method.
_LEAST_PSI_FOR_LBFGS = 1e-3
# With scale covariates L-BFGS can crawl along a valley, so it gets no more steps than this.
_MOST_LBFGS_STEPS_WITH_SCALE = 8


def _gradient_for_newton(eps: float, has_intervals: bool, is_wide: bool, has_scale: bool) -> float:
    """Return the gradient at which Newton's method takes over.

    That is early, since it then needs only about three steps. But with intervals the likelihood
    need not be concave until near its maximum, and for a wide design each of those steps is costly.
    L-BFGS then goes on to a little above the root of eps, which one Newton step squares.
    """
    if has_intervals or is_wide:
        return eps**0.37
    return 0.2 if has_scale else 0.05


# The convergence test.

# Where the likelihood only levels off, the gradient vanishes but Newton's step stays long. At a
# true maximum it changes no row's log-density by this much.
_LONGEST_LAST_STEP = 0.01
# A short Newton step multiplies the gradient by its own length, times a factor below this. So the
# gradient after it is known to be small enough, which saves an evaluation.
_QUADRATIC_FACTOR = 32.0
# Curvature within this many roundings of zero leaves a parameter undetermined.
_CURVATURE_ROUNDINGS = 100
# Newton's method creeps along a curved valley that rises for ever, and would take thousands of
# steps to see it level off. After this many steps, a curvature below the next number counts as
# flat.
_MOST_STEPS_IN_VALLEY = 80
_VALLEY_CURVATURE = 1e-7
# To see if the rows' variances are moving apart, the test looks this far along the next step.
_PROBE_FRACTION = 1 / 16


def _longest_unchecked_step(num_rows: int) -> float:
    """Return the longest last step whose end is not evaluated.

    The information is then off by as much, so only many rows, where a pass is costly, take more.
    """
    return 1e-6 if num_rows > 2**15 else 1e-10


def _least_slope_to_go_on(eps: float) -> float:
    """Where the likelihood bends the wrong way, a smaller slope means that it has levelled off."""
    return eps**0.25


def _widest_log_variance_range(eps: float) -> float:
    """Once two rows' variances differ by more, the dtype cannot weigh one against the other.

    The smaller sigma is then eps**0.7 of the larger, so z holds under a third of its digits.
    """
    return -1.4 * math.log(eps)


def _negligible(eps: float) -> float:
    """A psi, a rate or a scaled eigenvalue below this is zero but for rounding."""
    return eps**0.5


# ---- What a climb is given, and what it finds ----------------------------------------------------


class Restriction(NamedTuple):
    """The parameters `offset + matrix @ coordinates`, for a matrix of shape (k, k).

    The last coordinate has the sign of psi. A coordinate whose column is zero stays as it starts.
    """

    matrix: jax.Array
    offset: jax.Array

    @classmethod
    def none(cls, like: jax.Array) -> "Restriction":
        """Return no restriction, for parameters of this shape and dtype."""
        return cls(jnp.eye(like.size, dtype=like.dtype), jnp.zeros_like(like))

    def holding_psi(self, holds: Any = True) -> "Restriction":
        """Return this restriction, with psi also held at the offset's if `holds` is true."""
        return self._replace(matrix=self.matrix.at[PSI].set(jnp.where(holds, 0, self.matrix[PSI])))

    def parameters(self, coordinates: jax.Array) -> jax.Array:
        return self.offset + self.parameter_step(coordinates)

    def parameter_step(self, step: jax.Array) -> jax.Array:
        """Return the change of the parameters that this change of the coordinates makes."""
        return product(self.matrix, step)

    def pull_back(self, likelihood: Likelihood) -> Likelihood:
        """Convert the likelihood's derivatives in the parameters to those in the coordinates.

        A coordinate that cannot move gets a curvature of one, so that the information has an
        inverse.
        """
        matrix, (value, gradient, information) = self.matrix, likelihood
        if information is not None:
            is_held = (matrix == 0).all(0).astype(matrix.dtype)
            information = product(matrix.T, product(information, matrix)) + jnp.diag(is_held)
        return Likelihood(value, product(gradient, matrix), information)


def is_estimated(num_parameters: int, is_zero: jax.Array) -> Any:
    """Return whether each parameter is estimated. All are, except a psi that is held at zero."""
    return (np.arange(num_parameters) < num_parameters - 1) | ~is_zero


def without_held_psi(information: jax.Array, is_zero: jax.Array) -> jax.Array:
    """Return the (k, k) information, with the identity's row and column for a psi that is held.

    Its inverse and its determinant are then those of the information on the other parameters.
    """
    is_free = is_estimated(len(information), is_zero)
    identity = jnp.eye(len(information), dtype=information.dtype)
    return jnp.where(is_free[None] & is_free[:, None], information, identity)


class ClimbStart(NamedTuple):
    """Where a climb begins.

    Attributes:
        coordinates: The first point, in the restriction's coordinates, of shape (k,).
        restriction: What is held during the climb.
        num_steps: How many of `max_steps` earlier climbs have taken.
        leeway: The climb stops early once psi has changed by this factor, which may be infinite.
    """

    coordinates: jax.Array
    restriction: Restriction
    num_steps: jax.Array
    leeway: jax.Array

    @classmethod
    def at(
        cls,
        coordinates: jax.Array,
        restriction: Restriction | None = None,
        num_steps: Any = 0,
        leeway: float = math.inf,
    ) -> "ClimbStart":
        """Return a start in the dtypes that the optimiser takes. By default nothing is held."""
        return cls(
            coordinates,
            restriction or Restriction.none(coordinates),
            jnp.asarray(num_steps, jnp.int32),
            jnp.asarray(leeway, coordinates.dtype),
        )


class Maximum(NamedTuple):
    """Where a climb ends, which is a maximum if the status says so.

    Attributes:
        parameters: The last point, as parameters and not as coordinates, of shape (k,).
        value: The mean log-likelihood.
        information: Minus its Hessian in the coordinates of the restriction, of shape (k, k).
        status: A `Status`, as an integer.
        num_steps: The steps taken, including those that the start had counted.
    """

    parameters: jax.Array
    value: jax.Array
    information: jax.Array
    status: jax.Array
    num_steps: jax.Array

    @classmethod
    def unreached(cls, parameters: jax.Array) -> "Maximum":
        """Return a placeholder, which a loop can hold until its first climb has ended."""
        lowest = jnp.asarray(-jnp.inf, parameters.dtype)
        identity = jnp.eye(parameters.size, dtype=parameters.dtype)
        return cls(parameters, lowest, identity, jnp.int32(Status.MAX_STEPS), jnp.int32(0))


class Climb(NamedTuple):
    """All that stays the same during a run.

    Both phases work in the restriction's coordinates, and call the last one psi. Under a
    restriction it may only stand in for psi: it is never negative, and is zero on the boundary.
    """

    objective: Objective
    start: ClimbStart
    options: Options

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.start.coordinates.dtype).eps)

    def evaluate(self, coordinates: jax.Array, with_information: bool) -> Likelihood:
        """Return the likelihood at these coordinates, with its derivatives in them."""
        restriction = self.start.restriction
        parameters = restriction.parameters(coordinates)
        return restriction.pull_back(evaluate(self.objective, parameters, with_information))

    def is_beyond_leeway(self, coordinates: jax.Array) -> jax.Array:
        """Return whether psi has moved so far that another whitening may be better.

        A psi of exactly zero does not count, since the maximum may be there.
        """
        psi, first, leeway = coordinates[PSI], self.start.coordinates[PSI], self.start.leeway
        # From a start near the boundary, a rise is measured from the psi of least squares.
        has_risen = psi > jnp.maximum(first, PSI_OF_LEAST_SQUARES) * leeway
        return has_risen | ((psi > 0) & (psi * leeway < first))


# ---- The line search -----------------------------------------------------------------------------


class LineSearch(NamedTuple):
    """The best point so far, and the next trial, which is `point + fraction * direction`.

    Attributes:
        point: The best coordinates so far, of shape (k,).
        here: The likelihood at that point.
        direction: The whole step, of shape (k,).
        fraction: One, halved for each trial in a row that has failed.
        num_steps: The trials so far, whether they rose or not.
    """

    point: jax.Array
    here: Likelihood
    direction: jax.Array
    fraction: jax.Array
    num_steps: jax.Array

    @classmethod
    def begin(cls, point: jax.Array, num_steps: jax.Array, with_information: bool) -> "LineSearch":
        """Return a search whose first trial is the point itself, and is not counted as a step.

        That way a phase compiles one copy of the likelihood, and needs none before its loop.
        """
        zero = jnp.zeros_like(point)
        information = jnp.diag(zero) if with_information else None
        unknown = Likelihood(jnp.full_like(point, -jnp.inf, shape=()), zero, information)
        return cls(point, unknown, zero, jnp.ones_like(point, shape=()), num_steps - 1)

    @property
    def was_rejected(self) -> jax.Array:
        """Whether the latest trial was rejected."""
        return self.fraction < 1

    @property
    def is_stuck(self) -> jax.Array:
        """Whether so many trials in a row were rejected that the direction seems to be no use."""
        return self.fraction <= _STUCK_FRACTION

    def after_trial(self, climb: Climb) -> "LineSearch":
        """Move to the trial if it is no lower and has psi >= 0, or else halve the step."""
        step = self.fraction * self.direction
        trial = self.point + step
        there = climb.evaluate(trial, with_information=self.here.information is not None)
        moved = self._replace(point=trial, here=there, fraction=jnp.ones_like(self.fraction))
        halved = self._replace(fraction=self.fraction / 2)
        is_accepted = _rises(self.here, there, step, climb.eps) & (trial[PSI] >= 0)
        return select(is_accepted, moved, halved)._replace(num_steps=self.num_steps + 1)

    def along(self, climb: Climb, direction: jax.Array) -> "LineSearch":
        """Search in this direction, shortened if it would change the rows' variances too much."""
        rows = climb.objective.rows
        if rows.has_scale:
            change = rows.log_variance_range(climb.start.restriction.parameter_step(direction))
            direction /= jnp.maximum(change / _LONGEST_LOG_VARIANCE_STEP, 1)
        return self._replace(direction=direction)


def _rises(here: Likelihood, there: Likelihood, step: jax.Array, eps: float) -> jax.Array:
    """Return whether the likelihood is finite after the step, and no lower than before."""
    rise = there.value - here.value
    # Near the maximum the values are equal to rounding, so the mean slope along the step decides.
    is_flat = jnp.abs(rise) < _FLAT_ROUNDINGS * eps * (1 + jnp.abs(there.value))
    rise = jnp.where(is_flat, product(here.gradient + there.gradient, step), rise)
    return (rise >= 0) & jnp.isfinite(there.value) & jnp.isfinite(there.gradient).all()


# ---- L-BFGS --------------------------------------------------------------------------------------

# How many of the latest steps L-BFGS estimates the curvature from.
_MEMORY_SIZE = 5


class _LbfgsState(NamedTuple):
    search: LineSearch
    memory: Any  # optax's record of the latest steps and gradients
    is_done: jax.Array


def lbfgs_phase(climb: Climb) -> LineSearch:
    """Climb from the start, until Newton's method should take over."""
    import optax  # slow to import, and only models need it

    lbfgs, start = optax.scale_by_lbfgs(memory_size=_MEMORY_SIZE), climb.start

    def next_direction(search: LineSearch, memory: Any) -> tuple[LineSearch, Any]:
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its counters' dtypes
            descent, memory = lbfgs.update(-search.here.gradient, memory, search.point)
        return search.along(climb, _short_of_boundary(-jnp.asarray(descent), search.point)), memory

    def step(state: _LbfgsState) -> _LbfgsState:
        search = state.search.after_trial(climb)
        # After a rejected trial the search keeps its direction, and L-BFGS has learnt nothing.
        kept = search, state.memory
        search, memory = select(search.was_rejected, kept, next_direction(*kept))
        return _LbfgsState(search, memory, _is_time_for_newton(climb, search))

    search = LineSearch.begin(start.coordinates, start.num_steps, with_information=False)
    is_skipped = ~climb.objective.is_usable | _is_near_boundary(start.coordinates)
    first = _LbfgsState(search, lbfgs.init(start.coordinates), is_skipped)
    search = while_loop(lambda state: ~state.is_done, step, first).search
    return search._replace(num_steps=jnp.maximum(search.num_steps, start.num_steps))


def _short_of_boundary(direction: jax.Array, point: jax.Array) -> jax.Array:
    """Return the step, shortened if it would go most of the way to psi = 0."""
    room = _SHARE_TO_BOUNDARY * point[PSI]
    return direction / jnp.maximum(-direction[PSI] / room, 1)


def _is_near_boundary(point: jax.Array) -> jax.Array:
    return point[PSI] <= _LEAST_PSI_FOR_LBFGS


def _is_time_for_newton(climb: Climb, search: LineSearch) -> jax.Array:
    rows = climb.objective.rows
    small = _gradient_for_newton(climb.eps, rows.interval is not None, rows.is_wide, rows.has_scale)
    # A start that has no likelihood keeps the zero gradient of `LineSearch.begin`, so it ends here.
    is_near_maximum = jnp.abs(search.here.gradient).max() <= small
    last_step = climb.options.max_steps // 2  # the other half is Newton's
    if rows.has_scale:
        own_limit = climb.start.num_steps + _MOST_LBFGS_STEPS_WITH_SCALE
        last_step = jnp.minimum(last_step, own_limit)
    return (
        is_near_maximum
        | _is_near_boundary(search.point)
        | search.is_stuck
        | (search.num_steps >= last_step)
        | climb.is_beyond_leeway(search.point)
    )


# ---- Newton's step -------------------------------------------------------------------------------


class NewtonStep(NamedTuple):
    """The step from one point, and what solving for it has shown.

    Attributes:
        direction: The step, of shape (k,). It is NaN unless the information is positive definite
            at a fixed psi.
        pivots: The curvature in each parameter once the earlier ones have adjusted to it. All k
            are positive if and only if the likelihood is concave here.
    """

    direction: jax.Array
    pivots: jax.Array


def newton_step(
    information: jax.Array, gradient: jax.Array, is_pinned: Any, psi: jax.Array | None = None
) -> NewtonStep:
    """Solve `information @ direction = gradient`, by eliminating all parameters but psi.

    Args:
        information: Minus the Hessian of the log-likelihood, of shape (k, k).
        gradient: Its gradient, of shape (k,).
        is_pinned: Whether psi stays where it is.
        psi: If given, the step stops at psi = 0, and the other parameters are the best for that.
    """
    inverse_factor = inverse_cholesky(information[:PSI, :PSI])
    at_fixed_psi = solve_factored(inverse_factor, gradient[:PSI])
    per_psi = solve_factored(inverse_factor, information[:PSI, PSI])
    # What remains is an equation in psi alone, whose curvature is the Schur complement.
    psi_curvature = information[PSI, PSI] - product(information[PSI, :PSI], per_psi)
    psi_slope = gradient[PSI] - product(per_psi, gradient[:PSI])
    # Dividing by the absolute curvature makes the step run uphill even where that is negative.
    psi_step = psi_slope / jnp.where(is_pinned, 1, jnp.abs(psi_curvature))
    psi_step = jnp.where(is_pinned, 0, psi_step)
    if psi is not None:
        psi_step = jnp.maximum(psi_step, -psi)
    psi_pivot = jnp.where(is_pinned, jnp.inf, psi_curvature)
    pivots = jnp.append(1 / jnp.diag(inverse_factor) ** 2, psi_pivot)
    return NewtonStep(jnp.append(at_fixed_psi - per_psi * psi_step, psi_step), pivots)


def made_positive(information: jax.Array) -> jax.Array:
    """Return the information with each eigenvalue made positive, so that a step runs uphill."""
    size = jnp.sqrt(jnp.abs(jnp.diag(information)))
    size = size[None] * size[:, None]
    values, vectors = eigh(information / size)
    least = _negligible(float(jnp.finfo(values.dtype).eps))
    return product(vectors * jnp.maximum(jnp.abs(values), least)[None], vectors.T) * size


# ---- Termination ---------------------------------------------------------------------------------


class Verdict(enum.IntEnum):
    """What the test finds. If several hold, the first counts."""

    NO_LIKELIHOOD = 0
    """The start gives some row no distribution, or its value no probability."""
    SIGMA_RUNS_OFF = 1
    """The rows' variances are too far apart for the dtype, and still moving apart."""
    MASS_ESCAPES = 2
    """The likelihood rises towards a limit that is no distribution, with its mass at infinity."""
    LEVELS_OFF = 3
    """The likelihood is flat in some direction, so it determines no maximum."""
    STILL_RISING = 4
    """The gradient or Newton's step is still too large, so the climb should go on."""
    MAXIMUM_ON_BOUNDARY = 5
    """psi is zero, a larger one would be worse, and the other parameters are at their maximum."""
    MAXIMUM = 6
    """The gradient vanishes, the likelihood is concave, and Newton's step is short."""


# The status of a climb that ends with each verdict.
_STATUSES = {
    Verdict.NO_LIKELIHOOD: Status.NO_MAXIMUM,
    Verdict.SIGMA_RUNS_OFF: Status.NO_MAXIMUM,
    Verdict.MASS_ESCAPES: Status.NO_MAXIMUM,
    Verdict.LEVELS_OFF: Status.NO_MAXIMUM,
    Verdict.STILL_RISING: Status.MAX_STEPS,
    Verdict.MAXIMUM_ON_BOUNDARY: Status.BOUNDARY,
    Verdict.MAXIMUM: Status.CONVERGED,
}


class Diagnostics(NamedTuple):
    """The likelihood as seen from one point. A measure is NaN where Newton's step is undefined.

    Attributes:
        direction: The next step: Newton's, or if there is none, another that runs uphill.
        is_pinned: Whether psi is zero and stays there.
        gradient_size: The size of the gradient in the parameters that are free to move.
        step_size: The most that Newton's step changes any row's log-density, over a unit of z or,
            with scale covariates, over the row's own spread.
        step_unit: The size of step over which the quadratic model holds.
        curvature: The least pivot of the information.
        is_not_concave: Whether the likelihood bends the wrong way, as it can on the way up with
            intervals or scale covariates.
        slope: How steeply the likelihood rises. It is defined even where that is not concave.
    """

    direction: jax.Array
    is_pinned: jax.Array
    gradient_size: jax.Array
    step_size: jax.Array
    step_unit: jax.Array
    curvature: jax.Array
    is_not_concave: jax.Array
    slope: jax.Array


def convergence_test(climb: Climb, search: LineSearch, diagnostics: Diagnostics) -> jax.Array:
    """Return the `Verdict` on `search.point`, as an integer."""
    is_stationary = _is_stationary(climb, diagnostics)
    is_curved = _is_curved(climb, search, diagnostics)
    is_steep = diagnostics.slope > _least_slope_to_go_on(climb.eps)
    is_step_short = diagnostics.step_size < _LONGEST_LAST_STEP
    holds = {
        Verdict.NO_LIKELIHOOD: ~jnp.isfinite(search.here.value),
        Verdict.SIGMA_RUNS_OFF: ~is_stationary & _sigma_runs_off(climb, search, diagnostics),
        Verdict.MASS_ESCAPES: ~is_stationary & _mass_escapes(climb, search, diagnostics),
        Verdict.LEVELS_OFF: ~is_curved & ~(diagnostics.is_not_concave & is_steep),
        Verdict.STILL_RISING: ~(is_stationary & is_curved & is_step_short),
        Verdict.MAXIMUM_ON_BOUNDARY: diagnostics.is_pinned,
    }
    verdict = jnp.int32(Verdict.MAXIMUM)
    for earlier in sorted(holds, reverse=True):
        verdict = jnp.where(holds[earlier], int(earlier), verdict)
    return verdict


def status_of(verdict: jax.Array) -> jax.Array:
    """Return the `Status` of a climb that ends with this verdict, as an integer."""
    return first_status(*((verdict == int(own), status) for own, status in _STATUSES.items()))


def _is_stationary(climb: Climb, diagnostics: Diagnostics) -> jax.Array:
    """Return whether the gradient is within the tolerance, or is sure to be after the next step."""
    tol, relative_step = climb.options.tol, diagnostics.step_size / diagnostics.step_unit
    next_gradient = _QUADRATIC_FACTOR * relative_step * diagnostics.gradient_size
    is_sure = relative_step < _longest_unchecked_step(climb.objective.rows.share.size)
    return (diagnostics.gradient_size <= tol) | (is_sure & (next_gradient <= tol))


def _is_curved(climb: Climb, search: LineSearch, diagnostics: Diagnostics) -> jax.Array:
    """Return whether the likelihood falls away in every direction."""
    is_late = search.num_steps - climb.start.num_steps > _MOST_STEPS_IN_VALLEY
    is_creeping = is_late & (diagnostics.curvature < _VALLEY_CURVATURE)
    return (diagnostics.curvature > _CURVATURE_ROUNDINGS * climb.eps) & ~is_creeping


def _sigma_runs_off(climb: Climb, search: LineSearch, diagnostics: Diagnostics) -> Any:
    """Return whether the rows' variances are too far apart, and the next step widens the range."""
    rows, restriction = climb.objective.rows, climb.start.restriction
    if not rows.has_scale:
        return False

    def range_at(point: jax.Array) -> jax.Array:
        return rows.log_variance_range(restriction.parameters(point))

    now = range_at(search.point)
    is_too_wide = now > _widest_log_variance_range(climb.eps)
    ahead = search.point + _PROBE_FRACTION * diagnostics.direction
    return is_too_wide & (cond(any_lane(is_too_wide), lambda: range_at(ahead), lambda: now) > now)


def _mass_escapes(climb: Climb, search: LineSearch, diagnostics: Diagnostics) -> Any:
    """Return whether the climb stalls near psi = 0, where a censored row has no distribution."""
    rows = climb.objective.rows
    if rows.interval is None:
        return False
    parameters = climb.start.restriction.parameters(search.point)
    psi, negligible = parameters[PSI], _negligible(climb.eps)
    alpha, (left, right) = rows.alpha(parameters), rows.interval
    does_not_decay = (jnp.isinf(right) & (alpha < negligible)) | (
        jnp.isinf(left) & (alpha > -negligible)
    )
    # If each step to psi = 0 is rejected and its half is accepted, psi halves for ever although the
    # search never counts as stuck.
    halves_for_ever = search.was_rejected & (psi < climb.eps) & (diagnostics.direction[PSI] < 0)
    is_held_up = (search.is_stuck & (psi < negligible)) | halves_for_ever
    return is_held_up & (does_not_decay & (rows.share > 0)).any()


# ---- Newton's method -----------------------------------------------------------------------------


class NewtonState(NamedTuple):
    search: LineSearch
    verdict: jax.Array  # a `Verdict` on `search.point`, as an integer


def newton_phase(climb: Climb, point: jax.Array, num_steps: jax.Array) -> NewtonState:
    """Take Newton steps from a point that was reached in `num_steps`, and return the last state."""

    def goes_on(state: NewtonState) -> jax.Array:
        return (
            climb.objective.is_usable
            & (state.verdict == int(Verdict.STILL_RISING))
            & (state.search.num_steps < climb.options.max_steps)
            & ~climb.is_beyond_leeway(state.search.point)
        )

    def step(state: NewtonState) -> NewtonState:
        search = state.search.after_trial(climb)
        diagnostics = _diagnose(climb, search)
        verdict = convergence_test(climb, search, diagnostics)
        return NewtonState(search.along(climb, diagnostics.direction), verdict)

    search = LineSearch.begin(point, num_steps, with_information=True)
    return while_loop(goes_on, step, NewtonState(search, jnp.int32(Verdict.STILL_RISING)))


def _diagnose(climb: Climb, search: LineSearch) -> Diagnostics:
    """Return the next step from `search.point`, and what the convergence test needs there."""
    psi, gradient, information = search.point[PSI], search.here.gradient, search.here.information
    # psi stays on the boundary while the gradient does not pull it inside.
    is_pinned = (psi == 0) & (gradient[PSI] <= climb.options.tol)
    newton = newton_step(information, gradient, is_pinned, psi)
    diagnose = (
        _diagnose_with_scale if climb.objective.rows.has_scale else _diagnose_with_shared_sigma
    )
    return diagnose(climb, search, newton, is_pinned)


def _diagnose_with_shared_sigma(
    climb: Climb, search: LineSearch, newton: NewtonStep, is_pinned: jax.Array
) -> Diagnostics:
    """Return the diagnostics as plain sizes in z, since the whitening suits every row."""
    rows, psi, gradient = climb.objective.rows, search.point[PSI], search.here.gradient
    free_gradient = gradient.at[PSI].set(jnp.where(is_pinned, 0, gradient[PSI]))
    gradient_size, curvature = jnp.abs(free_gradient).max(), newton.pivots.min()
    step = climb.start.restriction.parameter_step(newton.direction)
    change_of_alpha = jnp.abs(rows.alpha(step)).max(initial=0)
    # Where Newton's step is undefined, the climb follows the gradient as far as psi = 0.
    uphill = gradient.at[PSI].max(-psi)
    return Diagnostics(
        direction=_unless_undefined(newton.direction, uphill),
        is_pinned=is_pinned,
        gradient_size=gradient_size,
        step_size=jnp.maximum(change_of_alpha, jnp.abs(step[PSI])),
        step_unit=psi,
        curvature=curvature,
        # For exact values the likelihood is concave, and only rounding can make it seem otherwise.
        is_not_concave=~rows.is_exact.all() & ~(curvature >= 0),
        slope=gradient_size,
    )


def _diagnose_with_scale(
    climb: Climb, search: LineSearch, newton: NewtonStep, is_pinned: jax.Array
) -> Diagnostics:
    """Return diagnostics that have no units, since no whitening suits the sigma of every row."""
    psi, gradient, information = search.point[PSI], search.here.gradient, search.here.information
    curvature = (newton.pivots / jnp.abs(jnp.diag(information))).min()
    is_not_concave = ~(curvature > _CURVATURE_ROUNDINGS * climb.eps)
    uphill = cond(
        any_lane(is_not_concave),
        lambda: newton_step(made_positive(information), gradient, is_pinned, psi).direction,
        lambda: newton.direction,
    )
    restriction = climb.start.restriction
    parameters = restriction.parameters(search.point)
    step = restriction.parameter_step(newton.direction)
    return Diagnostics(
        direction=_unless_undefined(newton.direction, uphill),
        is_pinned=is_pinned,
        gradient_size=jnp.sqrt(jnp.abs(product(gradient, newton.direction))),  # Newton's decrement
        step_size=climb.objective.rows.reduce(
            lambda part: _change_of_log_density(part, parameters, step).max(initial=0), jnp.maximum
        ),
        step_unit=jnp.ones_like(psi),
        curvature=curvature,
        is_not_concave=is_not_concave,
        slope=jnp.sqrt(jnp.abs(product(gradient, uphill))),
    )


def _unless_undefined(direction: jax.Array, fallback: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(direction).all(), direction, fallback)


def _change_of_log_density(rows: WhitenedRows, parameters: jax.Array, step: jax.Array) -> jax.Array:
    """Return how much a step changes each row's log-density, across that row's own spread."""
    alpha, psi, r = rows.alpha(parameters), parameters[PSI], jnp.exp(rows.log_r(parameters))
    mode = vertex_within(alpha, psi, rows.lower, rows.upper)
    # The spread is set by the slope at the mode, by the curvature or by the bounds.
    slope, width = jnp.abs(slope_at(alpha, psi, mode)), rows.upper - rows.lower
    spread = 1 / (r * slope + jnp.sqrt(r * psi) + 1 / width)
    change_of_slope = jnp.abs(slope_at(rows.alpha(step), step[PSI], mode))
    change = r * spread * (change_of_slope + jnp.abs(step[PSI]) * spread)
    return jnp.where(rows.share > 0, change + jnp.abs(rows.log_r(step)), 0)


@stage()
def maximise(objective: Objective, start: ClimbStart, options: Options) -> Maximum:
    """Return the local maximum that is reached from this start. It has no derivative."""
    objective, start = jax.lax.stop_gradient((objective, start))
    start = start._replace(restriction=start.restriction.holding_psi(options.is_zero))
    climb = Climb(objective, start, options)

    near = lbfgs_phase(climb)
    search, verdict = newton_phase(climb, near.point, near.num_steps)

    point, value = _after_last_step(search, verdict)
    status = status_of(verdict)
    # BOUNDARY means that psi = 0 was found to be best, so it is not for a psi that is held there.
    status = jnp.where(options.is_zero & is_converged(status), int(Status.CONVERGED), status)
    # Newton's method evaluates nothing if L-BFGS has gone beyond the leeway.
    value = jnp.where(climb.is_beyond_leeway(near.point), near.here.value, value)
    num_steps = jnp.maximum(search.num_steps, near.num_steps)
    parameters = start.restriction.parameters(point)
    return Maximum(parameters, value, search.here.information, status, num_steps)


def _after_last_step(search: LineSearch, verdict: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the final coordinates and their log-likelihood.

    At a maximum the next Newton step is known and squares the error, so it is taken without another
    evaluation. Its gain is that of the quadratic model.
    """
    polished = search.point + search.direction
    stays_inside = (verdict == int(Verdict.MAXIMUM)) & (polished[PSI] > 0)
    is_taken = stays_inside | (verdict == int(Verdict.MAXIMUM_ON_BOUNDARY))
    gain = product(search.here.gradient, search.direction) / 2
    return select(is_taken, (polished, search.here.value + gain), (search.point, search.here.value))
