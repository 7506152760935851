"""Climb from one start to a local maximum over psi >= 0, under a linear restriction.

This is Newton's method with a backtracking line search, projected onto psi >= 0. It decides whether
that boundary binds, verifies the maximum, and leaves the information that the covariance needs. For
a wide design, optax's L-BFGS first climbs to near the maximum. A fit, a profile, a test and a
resample all run this one program.

Every threshold applies to the likelihood of `likelihood.py`, whose usual curvature is about one.
"""

import enum
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import Status, select
from jaxtrunc._numerics import (
    diagonal,
    eigh,
    inverse_cholesky,
    product,
    slope_at,
    vertex_within,
    with_unit_diagonal,
)
from jaxtrunc._regression.likelihood import (
    PSI,
    PSI_OF_LEAST_SQUARES,
    Likelihood,
    Objective,
    WhitenedRows,
    evaluate,
    is_estimated,
)
from jaxtrunc._regression.regression import Options
from jaxtrunc._runtime import any_lane, cond, fused, stage, while_loop
from jaxtrunc._solver import Parameters, holds_peak, olsen_path

# ---- What a climb is given, and what it finds ----------------------------------------------------


class Restriction(NamedTuple):
    """The parameters `base + matrix @ coordinates`, for a matrix of shape (k, k).

    The first p coordinates move only alpha's coefficients. The last is called psi, though it may
    only stand in for it: it is never negative, and is zero on the boundary. A coordinate whose
    column is zero stays as it starts.
    """

    matrix: jax.Array
    base: jax.Array

    @classmethod
    def none(cls, like: jax.Array) -> "Restriction":
        """Return no restriction, for parameters of this shape and dtype."""
        return cls(jnp.eye(like.size, dtype=like.dtype), jnp.zeros_like(like))

    def holding_psi(self, holds: Any = True) -> "Restriction":
        """Return this restriction, with psi also held at that of `base` if `holds` is true."""
        is_held = holds & (np.arange(len(self.matrix)) == len(self.matrix) - 1)
        return self._replace(matrix=jnp.where(is_held[:, None], 0, self.matrix))

    def parameters(self, coordinates: jax.Array) -> jax.Array:
        return self.base + self.parameter_step(coordinates)

    def coordinates(self, parameters: jax.Array) -> jax.Array:
        """Return coordinates near these parameters, for a start. The columns must be orthogonal."""
        squares = jnp.square(self.matrix).sum(0)
        found = product(parameters - self.base, self.matrix) / jnp.where(squares > 0, squares, 1)
        return found.at[PSI].set(jnp.where(found[PSI] > 0, found[PSI], PSI_OF_LEAST_SQUARES))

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
            information = product(matrix.T, product(information, matrix))
            information = with_unit_diagonal(information, (matrix == 0).all(0))
        return Likelihood(value, product(gradient, matrix), information)


class Penalty(NamedTuple):
    """Half a quadratic form of the step from `centre`, which is taken from the log-likelihood."""

    centre: jax.Array
    matrix: jax.Array  # (k, k), and positive semidefinite

    def taken_from(self, likelihood: Likelihood, parameters: jax.Array) -> Likelihood:
        """Return the likelihood at these parameters, less the penalty."""
        (value, gradient, information), step = likelihood, parameters - self.centre
        pull = product(self.matrix, step)
        information = None if information is None else information + self.matrix
        return Likelihood(value - product(pull, step) / 2, gradient - pull, information)


class Start(NamedTuple):
    """Where a climb begins.

    Attributes:
        coordinates: The first point, in the restriction's coordinates, of shape (k,).
        restriction: What is held during the climb.
        num_steps: How many of `max_steps` earlier climbs have taken.
        most_psi_factor: The climb stops early once psi has changed by this factor.
        penalty: What the climb takes from the likelihood, if anything.
    """

    coordinates: jax.Array
    restriction: Restriction
    num_steps: jax.Array
    most_psi_factor: jax.Array
    penalty: Penalty | None = None

    @classmethod
    def at(
        cls,
        coordinates: jax.Array,
        restriction: Restriction | None = None,
        num_steps: Any = 0,
        most_psi_factor: float = math.inf,
    ) -> "Start":
        """Return a start in the dtypes that the optimiser takes. By default nothing is held."""
        return cls(
            coordinates,
            restriction or Restriction.none(coordinates),
            jnp.asarray(num_steps, jnp.int32),
            jnp.asarray(most_psi_factor, coordinates.dtype),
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


class Task(NamedTuple):
    """What stays the same from step to step."""

    objective: Objective
    start: Start
    options: Options

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.start.coordinates.dtype).eps)

    def evaluate(self, coordinates: jax.Array, with_information: bool) -> Likelihood:
        """Return the likelihood at these coordinates, with its derivatives in them."""
        restriction = self.start.restriction
        parameters = restriction.parameters(coordinates)
        likelihood = evaluate(self.objective, parameters, with_information)
        if self.start.penalty is not None:
            likelihood = self.start.penalty.taken_from(likelihood, parameters)
        return restriction.pull_back(likelihood)

    def has_outgrown_whitening(self, coordinates: jax.Array) -> jax.Array:
        """Return whether psi has changed by `most_psi_factor`.

        A psi of exactly zero does not count, since the maximum may be there.
        """
        psi, first, most = coordinates[PSI], self.start.coordinates[PSI], self.start.most_psi_factor
        # From a start near the boundary, a rise is measured from the psi of least squares.
        has_risen = psi > jnp.maximum(first, PSI_OF_LEAST_SQUARES) * most
        return has_risen | ((psi > 0) & (psi * most < first))


# ---- The line search -----------------------------------------------------------------------------
# It makes one trial for each pass of its caller's loop, and has no loop of its own. So under vmap
# no lane waits while another backtracks.

# Two values within this many roundings are equal, and their gradients decide which is higher.
_FLAT_ROUNDINGS = 100
# A search is stuck once it has cut its step to this fraction, and still found no rise.
_STUCK_FRACTION = 2.0**-6
# The most that one step may change the log of the ratio of two rows' variances. A longer one can
# leap past the nearest maximum, to where a few rows have no spread.
_LONGEST_LOG_VARIANCE_STEP = 4.0


class _LineSearch(NamedTuple):
    """The best point so far, and the next trial, which is a `fraction` of the way along a step.

    Attributes:
        point: The best coordinates so far, of shape (k,).
        here: The likelihood at that point.
        direction: The whole step, of shape (k,).
        fraction: One, halved for each trial in a row that has failed.
        num_steps: The trials so far, whether they rose or not.
        is_olsen: Whether the step is straight in Olsen's parameters; None if it never is.
    """

    point: jax.Array
    here: Likelihood
    direction: jax.Array
    fraction: jax.Array
    num_steps: jax.Array
    is_olsen: jax.Array | None = None

    @classmethod
    def begin(cls, point: jax.Array, num_steps: jax.Array, with_information: bool) -> "_LineSearch":
        """Return a search whose first trial is the point itself, and is not counted as a step.

        That way a loop compiles one copy of the likelihood, and needs none before it.
        """
        zero = jnp.zeros_like(point)
        information = jnp.outer(zero, zero) if with_information else None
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

    def end_of(self, task: Task, step: jax.Array) -> jax.Array:
        """Return the point to which a step leads."""
        if self.is_olsen is None:
            return self.point + step
        return jnp.where(self.is_olsen, _olsen_path(task, self.point, step), self.point + step)

    def after_trial(self, task: Task) -> "_LineSearch":
        """Move to the trial if it is no lower and has psi >= 0, or else halve the step."""
        trial = self.end_of(task, self.fraction * self.direction)
        there = task.evaluate(trial, with_information=self.here.information is not None)
        is_accepted = _rises(self.here, there, trial - self.point, task.eps) & (trial[PSI] >= 0)
        point, here = select(is_accepted, (trial, there), (self.point, self.here))
        fraction = jnp.where(is_accepted, 1, self.fraction / 2)
        return fused(
            self._replace(point=point, here=here, fraction=fraction, num_steps=self.num_steps + 1)
        )

    def along(self, task: Task, direction: jax.Array) -> "_LineSearch":
        """Search in this direction, shortened if it would change the rows' variances too much."""
        rows = task.objective.rows
        if rows.has_scale:
            change = rows.log_variance_range(task.start.restriction.parameter_step(direction))
            direction /= jnp.maximum(change / _LONGEST_LOG_VARIANCE_STEP, 1)
        return self._replace(direction=direction)


def _rises(here: Likelihood, there: Likelihood, step: jax.Array, eps: float) -> jax.Array:
    """Return whether the likelihood is finite after the step, and no lower than before."""
    rise = there.value - here.value
    # Near the maximum the values are equal to rounding, so the mean slope along the step decides.
    is_flat = jnp.abs(rise) < _FLAT_ROUNDINGS * eps * (1 + jnp.abs(there.value))
    rise = jnp.where(is_flat, product(here.gradient + there.gradient, step), rise)
    return (rise >= 0) & jnp.isfinite(there.value) & jnp.isfinite(there.gradient).all()


# ---- Olsen's parameters, for intervals -----------------------------------------------------------
# Censored rows make the likelihood a narrow, curved ridge in (alpha, psi). In mu / sigma and
# 1 / sigma it is concave if there are no bounds. So as for the rows of a `Fit`, Newton's step is
# taken in those, while the bounds hold most rows' peaks.


def _suits_olsen(task: Task, point: jax.Array) -> jax.Array:
    rows, parameters = task.objective.rows, task.start.restriction.parameters(point)
    of_rows = Parameters(rows.alpha(parameters), parameters[PSI])
    has_peak = holds_peak(of_rows, rows.lower, rows.upper)
    return (jnp.where(has_peak, rows.share, -rows.share).sum() > 0) & (point[PSI] > 0)


def _olsen_path(task: Task, point: jax.Array, step: jax.Array) -> jax.Array:
    """Apply `olsen_path` to alpha's coefficients and psi. Those of log sigma go straight on."""
    p = len(task.objective.rows.design)
    alpha, psi = olsen_path(*(Parameters(x[:p], x[PSI]) for x in (point, step)))
    # A step that takes 1 / sigma past zero must be rejected, as a negative psi is.
    psi = jnp.where(step[PSI] > -2 * point[PSI], psi, -1)
    return jnp.hstack([alpha, (point + step)[p:PSI], psi])


def _olsen_information(task: Task, point: jax.Array, here: Likelihood) -> jax.Array:
    """Return minus the second derivative of the likelihood along such lines, by the chain rule.

    With s = d psi / (2 psi), a line has alpha'' = 2 s (d alpha - s alpha) and psi'' = 2 psi s**2.
    The gradient times those is a quadratic form in the step, which is taken from the information.
    """
    psi, is_alpha = point[PSI], np.arange(point.size) < len(task.objective.rows.design)
    in_alpha = jnp.where(is_alpha, here.gradient, 0)
    half_of_last = (product(in_alpha, point) / psi - here.gradient[PSI]) / 2
    column = (-in_alpha).at[PSI].set(half_of_last) / (2 * psi)
    change = jnp.zeros_like(here.information).at[PSI].set(column)
    return here.information + change + change.T


# ---- Newton's step -------------------------------------------------------------------------------


class NewtonStep(NamedTuple):
    """The step from one point, and what solving for it has shown.

    Attributes:
        direction: The step, of shape (k,). It is NaN unless the information is positive definite
            at a fixed psi.
        pivots: The curvature in each parameter once the earlier ones have adjusted to it. All k
            are positive if and only if the likelihood is concave here.
        psi_slope: The slope in psi once the others have adjusted to it.
    """

    direction: jax.Array
    pivots: jax.Array
    psi_slope: jax.Array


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
    in_others, mixed = (product(inverse_factor, x[:PSI]) for x in (gradient, information[PSI]))
    # What remains is an equation in psi alone, whose curvature is the Schur complement.
    psi_curvature = information[PSI, PSI] - product(mixed, mixed)
    psi_slope = gradient[PSI] - product(mixed, in_others)
    # Dividing by the absolute curvature makes the step run uphill even where that is negative.
    psi_step = psi_slope / jnp.where(is_pinned, 1, jnp.abs(psi_curvature))
    psi_step = jnp.where(is_pinned, 0, psi_step)
    if psi is not None:
        psi_step = jnp.maximum(psi_step, -psi)
    pivots = jnp.append(1 / diagonal(inverse_factor) ** 2, psi_curvature)
    direction = jnp.append(product(in_others - mixed * psi_step, inverse_factor), psi_step)
    return NewtonStep(direction, pivots, psi_slope)


def _made_positive(information: jax.Array, eps: float) -> jax.Array:
    """Return the information with each eigenvalue made positive, so that a step runs uphill."""
    size = jnp.sqrt(jnp.abs(diagonal(information)))
    size = size[None] * size[:, None]
    values, vectors = eigh(information / size)
    return product(vectors * jnp.maximum(jnp.abs(values), eps**0.5)[None], vectors.T) * size


# ---- The likelihood as seen from one point -------------------------------------------------------

# Curvature within this many roundings of zero leaves a parameter undetermined. With intervals it
# is a difference of integrals, and must also exceed their error in float64.
_CURVATURE_ROUNDINGS, _ERROR_OF_INTEGRALS = 100, 1e-11


def _least_curvature(task: Task) -> float:
    has_intervals = task.objective.rows.interval is not None
    return max(_CURVATURE_ROUNDINGS * task.eps, _ERROR_OF_INTEGRALS if has_intervals else 0)


class _Diagnostics(NamedTuple):
    """The next step, and what the termination needs. A measure is NaN where Newton's step is.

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


def _diagnose(task: Task, search: _LineSearch) -> _Diagnostics:
    rows, restriction = task.objective.rows, task.start.restriction
    psi, (_, gradient, information) = search.point[PSI], search.here
    if search.is_olsen is not None:
        bent = _olsen_information(task, search.point, search.here)
        information = jnp.where(search.is_olsen, bent, information)
    # psi stays on the boundary while the gradient does not pull it inside.
    is_pinned = (psi == 0) & (gradient[PSI] <= task.options.tol)
    newton = newton_step(information, gradient, is_pinned, psi)
    step = restriction.parameter_step(newton.direction)

    # A pinned psi needs no curvature. But with intervals a level ridge may reach the boundary, so
    # there the likelihood must fall away from it.
    is_settled, sizes, least = is_pinned, jnp.abs(diagonal(information)), _least_curvature(task)
    if rows.interval is not None:
        is_settled &= newton.psi_slope < -least * jnp.sqrt(jnp.maximum(sizes[PSI], 1))
    pivots = newton.pivots.at[PSI].set(jnp.where(is_settled, jnp.inf, newton.pivots[PSI]))
    if rows.has_scale:  # No whitening suits the sigma of every row, so the measures have no units.
        pivots /= sizes
    elif rows.interval is not None:  # The whitening may lag, and leave large terms to cancel.
        pivots /= jnp.maximum(sizes, 1)
    # For exact values with a shared sigma, only rounding can make the likelihood seem not concave.
    curvature, may_bend = pivots.min(), rows.has_scale or rows.interval is not None
    is_not_concave = may_bend & ~(curvature > least)
    uphill = newton.direction
    if may_bend:
        uphill = cond(
            any_lane(is_not_concave),
            lambda: newton_step(_made_positive(information, task.eps), gradient, is_pinned, psi)[0],
            lambda: newton.direction,
        )
    # The last resort follows the gradient as far as psi = 0.
    direction = _unless_undefined(uphill, gradient.at[PSI].max(-psi))
    direction = _unless_undefined(newton.direction, direction)

    if rows.has_scale:
        parameters = restriction.parameters(search.point)
        gradient_size = jnp.sqrt(jnp.abs(product(gradient, newton.direction)))  # Newton's decrement
        step_size = rows.reduce(
            lambda part: _change_of_log_density(part, parameters, step).max(initial=0), jnp.maximum
        )
        step_unit, slope = jnp.ones_like(psi), jnp.sqrt(jnp.abs(product(gradient, uphill)))
    else:
        is_free = is_estimated(gradient.size, is_pinned)
        gradient_size = slope = jnp.where(is_free, jnp.abs(gradient), 0).max()
        step_size = jnp.maximum(jnp.abs(rows.alpha(step)).max(initial=0), jnp.abs(step[PSI]))
        if search.is_olsen is not None:  # There psi = 0 is stationary, though it is no maximum.
            step_size += jnp.where(search.is_olsen, jnp.abs(newton.direction[PSI]) / psi, 0)
        step_unit = psi
    return _Diagnostics(
        direction, is_pinned, gradient_size, step_size, step_unit, curvature, is_not_concave, slope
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


# ---- Termination ---------------------------------------------------------------------------------

# Where the likelihood only levels off, the gradient vanishes but Newton's step stays long. At a
# true maximum it changes no row's log-density by this much.
_LONGEST_LAST_STEP = 0.01
# A short Newton step multiplies the gradient by its own length, times a factor below this. So the
# gradient after it is known to be small enough, which saves an evaluation.
_QUADRATIC_FACTOR = 32.0
# Newton's method creeps along a curved valley that rises for ever, and would take thousands of
# steps to see it level off. After this many steps, a curvature below the next number is flat.
_MOST_STEPS_IN_VALLEY, _VALLEY_CURVATURE = 80, 1e-7
# With intervals a curvature must be this many times the gradient; or once that has stalled at its
# rounding, the second number.
_CURVATURE_PER_GRADIENT, _CURVATURE_PER_ROUNDING = 1e4, 10.0
# To see if the rows' variances are moving apart, the test looks this far along the next step.
_PROBE_FRACTION = 1 / 16


class Verdict(enum.IntEnum):
    """What the termination finds at a point. If several hold, the first counts."""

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


# The status of a climb that ends with each verdict, in their order.
_STATUSES = np.array(
    [*[Status.NO_MAXIMUM] * 4, Status.MAX_STEPS, Status.BOUNDARY, Status.CONVERGED], np.int32
)


def _verdict(task: Task, search: _LineSearch, diagnostics: _Diagnostics) -> jax.Array:
    """Return the `Verdict` on `search.point`, as an integer."""
    has_stalled = _has_stalled(task, search, diagnostics)
    is_stationary = _has_small_gradient(task, diagnostics) | has_stalled
    is_late = search.num_steps - task.start.num_steps > _MOST_STEPS_IN_VALLEY
    is_curved = diagnostics.curvature > _least_curvature(task)
    is_curved &= ~(is_late & (diagnostics.curvature < _VALLEY_CURVATURE))
    if task.objective.rows.interval is not None:
        # Beside a level ridge there is a curvature along it, which vanishes with the gradient.
        factor = jnp.where(has_stalled, _CURVATURE_PER_ROUNDING, _CURVATURE_PER_GRADIENT)
        is_own = diagnostics.curvature > factor * diagnostics.gradient_size
        is_stationary &= is_own
        is_curved &= is_own | ~has_stalled
    # Where the likelihood bends the wrong way, a smaller slope means that it has levelled off.
    is_steep = diagnostics.slope > task.eps**0.25
    is_step_short = diagnostics.step_size < _LONGEST_LAST_STEP
    holds = {
        Verdict.NO_LIKELIHOOD: ~jnp.isfinite(search.here.value),
        Verdict.SIGMA_RUNS_OFF: ~is_stationary & _sigma_runs_off(task, search, diagnostics),
        Verdict.MASS_ESCAPES: ~is_stationary & _mass_escapes(task, search, diagnostics),
        Verdict.LEVELS_OFF: ~is_curved & ~(diagnostics.is_not_concave & is_steep),
        Verdict.STILL_RISING: ~(is_stationary & is_curved & is_step_short),
        Verdict.MAXIMUM_ON_BOUNDARY: diagnostics.is_pinned,
    }
    verdict = jnp.int32(Verdict.MAXIMUM)
    for earlier in sorted(holds, reverse=True):
        verdict = jnp.where(holds[earlier], int(earlier), verdict)
    return verdict


def _has_small_gradient(task: Task, diagnostics: _Diagnostics) -> jax.Array:
    """Return whether the gradient is within the tolerance, or is sure to be after the next step."""
    tol, relative_step = task.options.tol, diagnostics.step_size / diagnostics.step_unit
    next_gradient = _QUADRATIC_FACTOR * relative_step * diagnostics.gradient_size
    # The information is off by as much as a step whose end is not evaluated. So only many rows,
    # where a pass is costly, allow a longer one.
    is_sure = relative_step < (1e-6 if task.objective.rows.share.size > 2**15 else 1e-10)
    return (diagnostics.gradient_size <= tol) | (is_sure & (next_gradient <= tol))


def _has_stalled(task: Task, search: _LineSearch, diagnostics: _Diagnostics) -> Any:
    """Return whether the steps get no shorter, though they promise less than a rounding.

    Far in the tail of an interval, the rounding of the gradient may exceed the tolerance.
    """
    if task.objective.rows.interval is None:
        return False
    step, last_step = diagnostics.direction, search.direction
    is_no_shorter = last_step.any() & (2 * jnp.abs(step).max() > jnp.abs(last_step).max())
    # A step that the boundary has cut short promises little, however steep the likelihood is.
    is_whole = 2 * step[PSI] >= -search.point[PSI]
    return is_no_shorter & is_whole & (jnp.abs(product(search.here.gradient, step)) < task.eps)


def _sigma_runs_off(task: Task, search: _LineSearch, diagnostics: _Diagnostics) -> Any:
    """Return whether the rows' variances are too far apart, and the next step widens the range."""
    rows, restriction = task.objective.rows, task.start.restriction
    if not rows.has_scale:
        return False

    def range_at(point: jax.Array) -> jax.Array:
        return rows.log_variance_range(restriction.parameters(point))

    now = range_at(search.point)
    # The smallest sigma is then eps**0.7 of the largest, so z holds under a third of its digits.
    is_too_wide = now > -1.4 * math.log(task.eps)
    ahead = search.point + _PROBE_FRACTION * diagnostics.direction
    return is_too_wide & (cond(any_lane(is_too_wide), lambda: range_at(ahead), lambda: now) > now)


def _mass_escapes(task: Task, search: _LineSearch, diagnostics: _Diagnostics) -> Any:
    """Return whether the climb stalls near psi = 0, where a censored row has no distribution."""
    rows = task.objective.rows
    if rows.interval is None:
        return False
    parameters = task.start.restriction.parameters(search.point)
    psi, negligible = parameters[PSI], task.eps**0.5
    alpha, (left, right) = rows.alpha(parameters), rows.interval
    does_not_decay = (jnp.isinf(right) & (alpha < negligible)) | (
        jnp.isinf(left) & (alpha > -negligible)
    )
    # If each step to psi = 0 is rejected and its half is accepted, psi halves for ever although the
    # search never counts as stuck.
    halves_for_ever = search.was_rejected & (psi < task.eps) & (diagnostics.direction[PSI] < 0)
    is_held_up = (search.is_stuck & (psi < negligible)) | halves_for_ever
    return is_held_up & (does_not_decay & (rows.share > 0)).any()


# ---- The loops -----------------------------------------------------------------------------------

# L-BFGS estimates the curvature from this many of its latest steps.
_LBFGS_MEMORY = 5
# It knows nothing of the boundary. So a step goes at most this share of the way to psi = 0, and
# Newton's method takes over at the next number.
_SHARE_TO_BOUNDARY, _LEAST_PSI_FOR_LBFGS = 0.9, 1e-3


@stage()
def maximise(objective: Objective, start: Start, options: Options) -> Maximum:
    """Return the local maximum that is reached from this start. It has no derivative."""
    objective, start = jax.lax.stop_gradient((objective, start))
    start = start._replace(restriction=start.restriction.holding_psi(options.is_zero))
    task, point, num_steps = Task(objective, start, options), start.coordinates, start.num_steps
    if objective.rows.is_wide:
        point, num_steps = _lbfgs(task)
    search, verdict = newton(task, point, num_steps)

    # At a maximum the next Newton step is known and squares the error, so it is taken without
    # another evaluation. Its gain is that of the quadratic model.
    polished = search.end_of(task, search.direction)
    stays_inside = (verdict == int(Verdict.MAXIMUM)) & (polished[PSI] > 0)
    is_taken = stays_inside | (verdict == int(Verdict.MAXIMUM_ON_BOUNDARY))
    gain = product(search.here.gradient, search.direction) / 2
    parameters = start.restriction.parameters(jnp.where(is_taken, polished, search.point))
    # BOUNDARY means that psi = 0 was found to be best, so it is not for a psi that is held there.
    status = jnp.asarray(_STATUSES)[verdict]
    status = jnp.where(
        options.is_zero & (status == int(Status.BOUNDARY)), int(Status.CONVERGED), status
    )
    value, num_steps = search.here.value + jnp.where(is_taken, gain, 0), search.num_steps
    return fused(
        Maximum(parameters, value, search.here.information, status, jnp.maximum(num_steps, 0))
    )


class _NewtonState(NamedTuple):
    search: _LineSearch
    verdict: jax.Array  # a `Verdict` on `search.point`, as an integer


def newton(task: Task, point: jax.Array, num_steps: jax.Array) -> _NewtonState:
    """Take Newton steps from a point that was reached in `num_steps`, and return the last state."""

    def goes_on(state: _NewtonState) -> jax.Array:
        search = state.search
        may_step = search.num_steps < task.options.max_steps
        may_step &= ~task.has_outgrown_whitening(search.point)
        is_first = search.num_steps < num_steps  # The point itself is always evaluated.
        is_rising = state.verdict == int(Verdict.STILL_RISING)
        return task.objective.is_usable & is_rising & (may_step | is_first)

    def step(state: _NewtonState) -> _NewtonState:
        search = state.search.after_trial(task)
        if search.is_olsen is not None:
            search = search._replace(is_olsen=_suits_olsen(task, search.point))
        diagnostics = _diagnose(task, search)
        verdict = _verdict(task, search, diagnostics)
        return _NewtonState(search.along(task, diagnostics.direction), verdict)

    search = _LineSearch.begin(point, num_steps, with_information=True)
    if task.objective.rows.interval is not None:
        search = search._replace(is_olsen=jnp.asarray(False))
    return while_loop(goes_on, step, _NewtonState(search, jnp.int32(Verdict.STILL_RISING)))


class _LbfgsState(NamedTuple):
    search: _LineSearch
    memory: Any  # optax's record of the latest steps and gradients
    is_done: jax.Array


def _lbfgs(task: Task) -> tuple[jax.Array, jax.Array]:
    """Climb on gradients alone until Newton's method should take over. Return the point and steps.

    That is at a gradient a little above the root of eps, which one Newton step squares.
    """
    import optax  # slow to import, and only wide designs need it

    lbfgs, start = optax.scale_by_lbfgs(memory_size=_LBFGS_MEMORY), task.start

    def next_direction(search: _LineSearch, memory: Any) -> tuple[_LineSearch, Any]:
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its counters' dtypes
            descent, memory = lbfgs.update(-search.here.gradient, memory, search.point)
        direction, room = -jnp.asarray(descent), _SHARE_TO_BOUNDARY * search.point[PSI]
        return search.along(task, direction / jnp.maximum(-direction[PSI] / room, 1)), memory

    def step(state: _LbfgsState) -> _LbfgsState:
        search = state.search.after_trial(task)
        # After a rejected trial the search keeps its direction, and L-BFGS has learnt nothing.
        kept = search, state.memory
        search, memory = select(search.was_rejected, kept, next_direction(*kept))
        # A start without a likelihood keeps the zero gradient of `begin`, so it ends here.
        is_done = (jnp.abs(search.here.gradient).max() <= task.eps**0.37) | search.is_stuck
        is_done |= search.num_steps >= task.options.max_steps // 2  # The other half is Newton's.
        is_done |= search.point[PSI] <= _LEAST_PSI_FOR_LBFGS
        return _LbfgsState(search, memory, is_done | task.has_outgrown_whitening(search.point))

    search = _LineSearch.begin(start.coordinates, start.num_steps, with_information=False)
    is_skipped = ~task.objective.is_usable | (start.coordinates[PSI] <= _LEAST_PSI_FOR_LBFGS)
    first = _LbfgsState(search, lbfgs.init(start.coordinates), is_skipped)
    search = while_loop(lambda state: ~state.is_done, step, first).search
    return search.point, jnp.maximum(search.num_steps, start.num_steps)
