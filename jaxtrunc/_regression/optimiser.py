"""Maximise a model's likelihood over psi >= 0, and differentiate the maximum implicitly.

L-BFGS climbs to near the maximum. It knows nothing of the boundary and cannot prove that it has
arrived, so Newton steps finish the job, with the curvature that the covariance needs anyway.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import zero_from_primal

from jaxtrunc._base.pytree import select
from jaxtrunc._base.status import Status, is_converged
from jaxtrunc._regression.likelihood import Evaluation, Regression, evaluate
from jaxtrunc._regression.newton import Progress, judge, newton_step, variance_range
from jaxtrunc._regression.products import product
from jaxtrunc._regression.restriction import Subspace
from jaxtrunc._runtime.batching import any_lane
from jaxtrunc._runtime.control_flow import cond, while_loop
from jaxtrunc._runtime.derivatives import with_derivative

# L-BFGS hands over if psi or its step has shrunk this far, as happens at the boundary.
_LEAST_PSI = 1e-3
_STUCK_FRACTION = 2.0**-6
# With scale covariates it can crawl along a valley, so it gets no more steps than this.
_LONGEST_SCALED_CLIMB = 8
# The most that one step may change the log of the ratio of two rows' variances.
_LONGEST_LOG_STEP = 4.0
# The value is flat to within this many roundings.
_ROUNDINGS = 100


class Options(NamedTuple):
    tol: float | None
    max_steps: int
    is_zero: bool = False  # psi is held at zero


class Maximum(NamedTuple):
    parameters: jax.Array
    value: jax.Array
    information: jax.Array
    status: jax.Array
    num_steps: jax.Array


class Start(NamedTuple):
    parameters: jax.Array  # or coordinates in the subspace, as the maximum's then are
    num_steps: jax.Array  # taken already
    leeway: jax.Array | None = None  # stop once psi is this factor from the start's
    subspace: Subspace = Subspace()

    def strays(self, parameters: jax.Array) -> jax.Array:
        """Whether psi has moved so far that another frame may be better. Zero is an answer."""
        if self.leeway is None:
            return jnp.asarray(False)
        psi, first = parameters[-1], self.parameters[-1]
        has_risen = psi > jnp.maximum(first, 0.5) * self.leeway
        return has_risen | ((psi > 0) & (psi * self.leeway < first))


class _Search(NamedTuple):
    """A line search that evaluates once per pass, so that under vmap no lane waits for another."""

    parameters: jax.Array
    here: Evaluation
    direction: jax.Array
    fraction: jax.Array
    num_steps: jax.Array
    memory: Any  # of L-BFGS
    is_finishing: jax.Array  # by Newton steps
    has_information: jax.Array
    status: jax.Array


def maximise(problem: Regression, is_usable: jax.Array, options: Options, start: Start) -> Maximum:
    """The maximum, with no derivative. A problem that is not usable takes no steps."""
    if options.is_zero and start.subspace.matrix is None:
        start = start._replace(subspace=Subspace.with_psi(start.parameters, 0))

    def is_running(search: _Search) -> jax.Array:
        may_go_on = (search.num_steps < options.max_steps) & ~start.strays(search.parameters)
        return is_usable & (search.status == int(Status.MAX_STEPS)) & may_go_on

    zero, no = jnp.zeros_like(start.parameters), jnp.asarray(False)
    search = _Search(
        parameters=start.parameters,
        here=Evaluation(zero[0] - jnp.inf, zero, jnp.diag(zero)),
        direction=zero,  # so the first pass, which is not counted, evaluates the start
        fraction=zero[0] + 1,
        num_steps=start.num_steps - 1,
        memory=_lbfgs().init(start.parameters),
        is_finishing=no,
        has_information=no,
        status=jnp.int32(Status.MAX_STEPS),
    )
    search = while_loop(is_running, functools.partial(_step, problem, options, start), search)
    # The last step is known already, and squares the error.
    here, status, polished = search.here, search.status, search.parameters + search.direction
    is_safe = (status == int(Status.BOUNDARY)) | (is_converged(status) & (polished[-1] > 0))
    parameters = jnp.where(is_safe, polished, search.parameters)
    value = here.value + jnp.where(is_safe, product(here.gradient, search.direction) / 2, 0)
    if options.is_zero:
        status = jnp.where(is_converged(status), int(Status.CONVERGED), status)
    num_steps = jnp.maximum(search.num_steps, start.num_steps)
    return Maximum(parameters, value, here.information, status, num_steps)


def _step(problem: Regression, options: Options, start: Start, search: _Search) -> _Search:
    """Try the step, halve it if the likelihood does not rise, and choose the next."""
    step, num_steps = search.fraction * search.direction, search.num_steps + 1
    trial, last_step = search.parameters + step, options.max_steps // 2
    if problem.scale_design is not None:
        last_step = jnp.minimum(last_step, start.num_steps + _LONGEST_SCALED_CLIMB)

    def is_time_to_finish(gradient: jax.Array) -> jax.Array:
        is_late = search.is_finishing | (num_steps >= last_step) | (trial[-1] <= _LEAST_PSI)
        return is_late | (jnp.abs(gradient).max() <= _near_enough(problem))

    there = start.subspace.evaluate(problem, trial, is_time_to_finish)
    accepted = _rises(search.here, there, step) & (trial[-1] >= 0)
    parameters, here, has_information, fraction = select(
        accepted,
        (trial, there, is_time_to_finish(there.gradient), 1.0),
        (search.parameters, search.here, search.has_information, search.fraction / 2),
    )
    is_stuck = fraction <= _STUCK_FRACTION
    search = search._replace(
        parameters=parameters,
        here=here,
        fraction=fraction,
        num_steps=num_steps,
        is_finishing=search.is_finishing | has_information | is_stuck,
        has_information=has_information,
    )
    progress = Progress(num_steps - start.num_steps, is_stuck, options.tol)
    direction, status = cond(
        any_lane(has_information),
        lambda: judge(problem, start.subspace, parameters, here, progress),
        lambda: (search.direction, search.status),
    )
    # If L-BFGS is stuck, evaluate its last point again, this time with the information.
    again = search._replace(direction=jnp.zeros_like(step), fraction=jnp.ones_like(fraction))
    climbing = select(search.is_finishing, again, select(accepted, _climb(search), search))
    search = select(has_information, search._replace(direction=direction, status=status), climbing)
    leap = variance_range(problem, start.subspace.lift_step(search.direction)) / _LONGEST_LOG_STEP
    status = jnp.where(jnp.isfinite(here.value), search.status, int(Status.NO_MAXIMUM))
    return search._replace(direction=search.direction / jnp.maximum(leap, 1), status=status)


def _near_enough(problem: Regression) -> float:
    """The gradient at which Newton's method takes over; early, unless there are intervals."""
    if problem.interval is not None:
        return float(jnp.finfo(problem.share.dtype).eps) ** 0.37
    return 0.05 if problem.scale_design is None else 0.2


def _rises(here: Evaluation, there: Evaluation, step: jax.Array) -> jax.Array:
    rise = there.value - here.value
    # Near the maximum the value is flat to rounding, so judge by the gradient there.
    is_flat = jnp.abs(rise) < _ROUNDINGS * jnp.finfo(rise.dtype).eps * (1 + jnp.abs(there.value))
    rise = jnp.where(is_flat, product(here.gradient + there.gradient, step), rise)
    return (rise >= 0) & jnp.isfinite(there.value) & jnp.isfinite(there.gradient).all()


def _lbfgs() -> Any:
    import optax  # slow to import, and only models need it

    return optax.scale_by_lbfgs(memory_size=5)


def _climb(search: _Search) -> _Search:
    with jax.numpy_dtype_promotion("standard"):  # optax mixes its counters' dtypes
        descent, memory = _lbfgs().update(-search.here.gradient, search.memory, search.parameters)
    # Go at most nine tenths of the way to the boundary.
    direction = -descent / jnp.maximum(descent[-1] / (0.9 * search.parameters[-1]), 1)
    return search._replace(direction=direction, memory=memory)


def _maximum_jvp(primals: Any, tangents: Any) -> tuple[Maximum, Maximum]:
    problem, maximum = primals[0], as_maximum_of(*primals)
    converged = is_converged(maximum.status)
    identity = jnp.eye(maximum.parameters.size, dtype=maximum.value.dtype)
    parameters, information = select(
        converged, (maximum.parameters, maximum.information), (identity[-1], identity)
    )
    _, direct = jax.jvp(lambda problem: evaluate(problem, parameters), (problem,), tangents[:1])
    change, _ = newton_step(information, direct.gradient, None, parameters[-1] == 0)
    _, indirect = jax.jvp(functools.partial(evaluate, problem), (parameters,), (change,))
    changes = (change, direct.value, direct.information + indirect.information)
    changes = [jnp.where(converged, x, 0) for x in changes]
    return maximum, Maximum._make([*changes, *map(zero_from_primal, maximum[3:])])


@with_derivative(_maximum_jvp)
def as_maximum_of(problem: Regression, maximum: Maximum) -> Maximum:
    """`maximum`, with the derivative that it has as the problem's maximum."""
    return maximum
