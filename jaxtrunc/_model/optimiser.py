"""Maximise a model's likelihood over psi >= 0, and differentiate the maximum implicitly.

L-BFGS climbs to near the maximum. It knows nothing of the boundary and cannot prove that it has
arrived, so Newton steps finish the job, with the curvature that the covariance needs anyway.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import zero_from_primal
from jax.scipy.linalg import cho_solve

from jaxtrunc._base.derivatives import with_derivative
from jaxtrunc._base.pytree import select
from jaxtrunc._base.sharding import while_loop
from jaxtrunc._base.status import Status, first_status, is_converged
from jaxtrunc._model.likelihood import Evaluation, Regression, evaluate, product
from jaxtrunc._numerics.mass import Form

# L-BFGS hands over if psi or its step has shrunk this far, as happens at the boundary.
_LEAST_PSI = 1e-3
_STUCK_FRACTION = 2.0**-6
# Where the likelihood only levels off, the gradient vanishes but Newton's step stays long. At a
# true maximum it moves no row's alpha, nor psi, by this much.
_LONGEST_LAST_STEP = 0.01
# A step that moves no row by more than this, relative to psi, barely changes the curvature. It
# cuts the gradient by its own length, times a factor that is below the second number.
_SURE_STEP, _RESIDUAL_PER_SHIFT = 1e-6, 32.0
# Curvature within this many roundings of zero leaves a parameter undetermined.
_ROUNDINGS = 100
# Newton's method creeps along a curved valley that rises for ever, and would take thousands of
# steps to see it level off. It is given up after this many if it is flatter than this.
_PATIENCE, _FLAT_VALLEY = 80, 1e-7


class Options(NamedTuple):
    form: Form
    tol: float | None
    max_steps: int


class Maximum(NamedTuple):
    parameters: jax.Array
    value: jax.Array
    information: jax.Array
    status: jax.Array
    num_steps: jax.Array


class Start(NamedTuple):
    parameters: jax.Array
    num_steps: jax.Array  # taken already
    leeway: jax.Array | None = None  # stop once psi is this factor from the start's

    def strays(self, parameters: jax.Array) -> jax.Array:
        """Whether psi has moved so far that another frame may be better. Zero is an answer."""
        if self.leeway is None:
            return jnp.asarray(False)
        psi, first = parameters[-1], self.parameters[-1]
        return (psi > jnp.maximum(first, 0.5) * self.leeway) | (
            (psi > 0) & (psi * self.leeway < first)
        )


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

    def is_running(search: _Search) -> jax.Array:
        may_go_on = (search.num_steps < options.max_steps) & ~start.strays(search.parameters)
        return is_usable & (search.status == int(Status.MAX_STEPS)) & may_go_on

    # The first pass, which is not counted, evaluates the start.
    zero, no = jnp.zeros_like(start.parameters), jnp.asarray(False)
    nowhere = Evaluation(zero[0] - jnp.inf, zero, jnp.diag(zero))
    search = _Search(
        *(start.parameters, nowhere, zero, zero[0] + 1, start.num_steps - 1),
        *(_lbfgs().init(start.parameters), no, no, jnp.int32(Status.MAX_STEPS)),
    )
    search = while_loop(is_running, functools.partial(_step, problem, options, start), search)
    # The last step is known already, and squares the error.
    here, status, polished = search.here, search.status, search.parameters + search.direction
    is_safe = (status == int(Status.BOUNDARY)) | (is_converged(status) & (polished[-1] > 0))
    parameters = jnp.where(is_safe, polished, search.parameters)
    num_steps = jnp.maximum(search.num_steps, start.num_steps)
    return Maximum(parameters, here.value, here.information, status, num_steps)


def _lbfgs() -> Any:
    import optax  # slow to import, and only models need it

    return optax.scale_by_lbfgs(memory_size=5)


def _step(problem: Regression, options: Options, start: Start, search: _Search) -> _Search:
    """Try the step, halve it if the likelihood does not rise, and choose the next."""
    eps = float(jnp.finfo(problem.share.dtype).eps)
    # With exact values the likelihood is concave, so Newton's method can take over early.
    near_enough = 0.05 if problem.interval is None else eps**0.37
    num_steps = search.num_steps + 1

    def is_time_to_finish(gradient: jax.Array) -> jax.Array:
        is_late = search.is_finishing | (num_steps >= options.max_steps // 2)
        return is_late | (jnp.abs(gradient).max() <= near_enough) | (trial[-1] <= _LEAST_PSI)

    step = search.fraction * search.direction
    trial = search.parameters + step
    there = evaluate(problem, trial, is_time_to_finish)
    accepted = _rises(search.here, there, step) & (trial[-1] >= 0)
    parameters, here, has_information, fraction = select(
        accepted,
        (trial, there, is_time_to_finish(there.gradient), 1.0),
        (search.parameters, search.here, search.has_information, search.fraction / 2),
    )
    is_finishing = search.is_finishing | has_information | (fraction <= _STUCK_FRACTION)
    search = search._replace(parameters=parameters, here=here, fraction=fraction)
    search = search._replace(
        num_steps=num_steps, is_finishing=is_finishing, has_information=has_information
    )
    # If L-BFGS is stuck, evaluate its last point again, this time with the information.
    again = search._replace(direction=jnp.zeros_like(step), fraction=jnp.ones_like(fraction))
    climbing = select(is_finishing, again, select(accepted, _climb(search), search))
    return select(has_information, _finish(problem, options, start, search), climbing)


def _rises(here: Evaluation, there: Evaluation, step: jax.Array) -> jax.Array:
    rise = there.value - here.value
    # Near the maximum the value is flat to rounding, so judge by the gradient there.
    is_flat = jnp.abs(rise) < _ROUNDINGS * jnp.finfo(rise.dtype).eps * (1 + jnp.abs(there.value))
    rise = jnp.where(is_flat, product(here.gradient + there.gradient, step), rise)
    return (rise >= 0) & jnp.isfinite(there.value)


def _climb(search: _Search) -> _Search:
    with jax.numpy_dtype_promotion("standard"):  # optax mixes its counters' dtypes
        descent, memory = _lbfgs().update(-search.here.gradient, search.memory, search.parameters)
    # Go at most nine tenths of the way to the boundary.
    direction = -descent / jnp.maximum(descent[-1] / (0.9 * search.parameters[-1]), 1)
    return search._replace(direction=direction, memory=memory)


def _newton_step(
    information: jax.Array,
    gradient: jax.Array,
    least_psi_step: jax.Array | None,
    is_pinned: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The step that maximises the quadratic model within the limit, and its least curvature."""
    factor = jnp.linalg.cholesky(information[:-1, :-1])
    coupling, free = (cho_solve((factor, True), x) for x in (information[:-1, -1], gradient[:-1]))
    psi_curvature = information[-1, -1] - product(information[-1, :-1], coupling)
    psi_slope = gradient[-1] - product(coupling, gradient[:-1])
    psi_step = psi_slope / jnp.where(is_pinned, 1, jnp.abs(psi_curvature))
    psi_step = jnp.where(is_pinned, 0, psi_step)
    if least_psi_step is not None:
        psi_step = jnp.maximum(psi_step, least_psi_step)
    least = jnp.minimum(jnp.diag(factor).min() ** 2, jnp.where(is_pinned, jnp.inf, psi_curvature))
    return jnp.append(free - coupling * psi_step, psi_step), least


def _mass_escapes(problem: Regression, parameters: jax.Array) -> jax.Array:
    """Whether psi is nil and a censored row's density does not decay towards its open end.

    The likelihood then rises towards a limit that is no distribution.
    """
    if problem.interval is None:
        return jnp.asarray(False)
    nil = jnp.finfo(parameters.dtype).eps ** 0.5
    alpha = product(parameters[:-1], problem.design)
    left, right = problem.interval
    is_open = (jnp.isinf(right) & (alpha < nil)) | (jnp.isinf(left) & (alpha > -nil))
    return (parameters[-1] < nil) & (is_open & (problem.share > 0)).any()


def _finish(problem: Regression, options: Options, start: Start, search: _Search) -> _Search:
    """Newton's direction, and the verdict on this point."""
    eps = float(jnp.finfo(problem.share.dtype).eps)
    tolerance = (1e-11 if eps < 1e-10 else 1e-5) if options.tol is None else options.tol
    psi, (value, gradient, information) = search.parameters[-1], search.here
    is_pinned = (psi == 0) & (gradient[-1] <= tolerance)
    direction, curvature = _newton_step(information, gradient, -psi, is_pinned)
    residual = jnp.abs(gradient.at[-1].set(jnp.where(is_pinned, 0, gradient[-1]))).max()
    shift = jnp.abs(product(direction[:-1], problem.design)).max(initial=0)
    shift = jnp.maximum(shift, jnp.abs(direction[-1]))
    lands = (shift < _SURE_STEP * psi) & (_RESIDUAL_PER_SHIFT * shift * residual <= tolerance * psi)
    is_level = ((residual <= tolerance) | lands) & jnp.isfinite(value)
    is_creeping = (search.num_steps > start.num_steps + _PATIENCE) & (curvature < _FLAT_VALLEY)
    is_curved = (curvature > _ROUNDINGS * eps) & ~is_creeping
    # Only censoring can bend the likelihood the wrong way on the way up.
    is_passing_through = ~problem.is_exact.all() & ~(curvature >= 0) & (residual > eps**0.25)
    escapes = (search.fraction < _STUCK_FRACTION) & _mass_escapes(problem, search.parameters)
    status = first_status(
        (escapes & ~is_level, Status.NO_MAXIMUM),
        (~is_curved & ~is_passing_through & jnp.isfinite(value), Status.NO_MAXIMUM),
        (~(is_level & is_curved & (shift < _LONGEST_LAST_STEP)), Status.MAX_STEPS),
        (is_pinned, Status.BOUNDARY),
    )
    # Censoring can make the likelihood convex in places; there, follow the gradient.
    direction = jnp.where(jnp.isfinite(direction).all(), direction, gradient.at[-1].max(-psi))
    return search._replace(direction=direction, status=status)


def _maximum_jvp(primals: Any, tangents: Any) -> tuple[Maximum, Maximum]:
    problem, maximum = primals[0], as_maximum_of(*primals)
    converged = is_converged(maximum.status)
    identity = jnp.eye(maximum.parameters.size, dtype=maximum.value.dtype)
    parameters, information = select(
        converged, (maximum.parameters, maximum.information), (identity[-1], identity)
    )
    _, direct = jax.jvp(lambda problem: evaluate(problem, parameters), (problem,), tangents[:1])
    is_pinned = maximum.status == int(Status.BOUNDARY)
    change, _ = _newton_step(information, direct.gradient, None, is_pinned)
    _, indirect = jax.jvp(functools.partial(evaluate, problem), (parameters,), (change,))
    changes = (change, direct.value, direct.information + indirect.information)
    changes = [jnp.where(converged, x, 0) for x in changes]
    return maximum, Maximum(*changes, *map(zero_from_primal, maximum[3:]))


@with_derivative(_maximum_jvp)
def as_maximum_of(problem: Regression, maximum: Maximum) -> Maximum:
    """`maximum`, with the derivative that it has as the problem's maximum."""
    return maximum
