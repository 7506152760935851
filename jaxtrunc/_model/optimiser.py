"""Maximise a model's likelihood over psi >= 0, and differentiate the maximum implicitly.

L-BFGS climbs to near the maximum. It knows nothing of the boundary and cannot prove that it has
arrived, so Newton steps finish the job, with the curvature that the covariance needs anyway.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve

from jaxtrunc._base.derivatives import with_derivative
from jaxtrunc._base.pytree import select
from jaxtrunc._base.status import Status, first_status, is_converged
from jaxtrunc._model.likelihood import Evaluation, Regression, evaluate, product
from jaxtrunc._numerics.mass import Form

# L-BFGS hands over if psi or its step has shrunk this far, as happens at the boundary.
_LEAST_PSI = 1e-3
_STUCK_FRACTION = 2.0**-6
# Where the likelihood only levels off, the gradient vanishes but Newton's step stays long. At a
# true maximum it moves no row's alpha, nor psi, by this much.
_LONGEST_LAST_STEP = 0.01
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

    @classmethod
    def before(cls, parameters: jax.Array, num_steps: jax.Array) -> "_Search":
        """A search whose first pass, which is not counted, evaluates `parameters`."""
        zero = jnp.zeros_like(parameters)
        here = Evaluation(zero[0] - jnp.inf, zero, jnp.diag(zero))
        return cls(parameters, here, zero, zero[0] + 1, num_steps - 1)

    def advance(self, problem: Regression) -> tuple["_Search", jax.Array]:
        """Try the step, and halve it if the likelihood does not rise."""
        step = self.fraction * self.direction
        trial = self.parameters + step
        there = evaluate(problem, trial)
        rise = there.value - self.here.value
        # Near the maximum the value is flat to rounding, so judge by the gradient there.
        is_flat = jnp.abs(rise) < _ROUNDINGS * jnp.finfo(rise.dtype).eps * (
            1 + jnp.abs(there.value)
        )
        rise = jnp.where(is_flat, product(self.here.gradient + there.gradient, step), rise)
        accepted = (rise >= 0) & (trial[-1] >= 0) & jnp.isfinite(there.value)
        parameters, here = select(accepted, (trial, there), (self.parameters, self.here))
        fraction = jnp.where(accepted, 1, self.fraction / 2)
        return _Search(parameters, here, self.direction, fraction, self.num_steps + 1), accepted


def _climb(problem: Regression, is_usable: jax.Array, options: Options, start: Start) -> _Search:
    import optax  # slow to import, and only models need it

    lbfgs = optax.scale_by_lbfgs(memory_size=5)
    # With exact values the likelihood is concave, so Newton's method can take over early.
    eps = float(jnp.finfo(problem.share.dtype).eps)
    near_enough = 0.01 if problem.interval is None else eps**0.37

    def is_running(state: tuple[_Search, Any]) -> jax.Array:
        search = state[0]
        is_far = (jnp.abs(search.here.gradient).max() > near_enough) | (
            search.num_steps <= start.num_steps
        )
        is_climbing = (search.fraction > _STUCK_FRACTION) & (search.parameters[-1] > _LEAST_PSI)
        is_climbing &= ~start.strays(search.parameters)
        return is_usable & is_far & is_climbing & (search.num_steps < options.max_steps // 2)

    def step(state: tuple[_Search, Any]) -> tuple[_Search, Any]:
        search, accepted = state[0].advance(problem)
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its counters' dtypes
            descent, memory = lbfgs.update(-search.here.gradient, state[1], search.parameters)
        direction = -jnp.asarray(descent)
        # Go at most nine tenths of the way to the boundary.
        direction /= jnp.maximum(-direction[-1] / (0.9 * search.parameters[-1]), 1)
        direction, memory = select(accepted, (direction, memory), (search.direction, state[1]))
        # Dropping the curvature here lets the compiler skip computing it.
        here = search.here._replace(information=state[0].here.information)
        return search._replace(direction=direction, here=here), memory

    state = _Search.before(start.parameters, start.num_steps), lbfgs.init(start.parameters)
    return jax.lax.while_loop(is_running, step, state)[0]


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


def _finish(
    problem: Regression, is_usable: jax.Array, options: Options, start: Start, search: _Search
) -> Maximum:
    eps = float(jnp.finfo(problem.share.dtype).eps)
    tolerance = (1e-11 if eps < 1e-10 else 1e-5) if options.tol is None else options.tol
    unfinished = int(Status.MAX_STEPS)

    def step(state: tuple[_Search, jax.Array]) -> tuple[_Search, jax.Array]:
        search, _ = state[0].advance(problem)
        psi, (value, gradient, information) = search.parameters[-1], search.here
        is_pinned = (psi == 0) & (gradient[-1] <= tolerance)
        direction, curvature = _newton_step(information, gradient, -psi, is_pinned)
        residual = jnp.abs(gradient.at[-1].set(jnp.where(is_pinned, 0, gradient[-1]))).max()
        is_level = (residual <= tolerance) & jnp.isfinite(value)
        is_creeping = (search.num_steps > start.num_steps + _PATIENCE) & (curvature < _FLAT_VALLEY)
        is_curved = (curvature > _ROUNDINGS * eps) & ~is_creeping
        # Only censoring can bend the likelihood the wrong way on the way up.
        is_passing_through = ~problem.is_exact.all() & ~(curvature >= 0) & (residual > eps**0.25)
        shift = jnp.abs(product(direction[:-1], problem.design)).max(initial=0)
        is_short = jnp.maximum(shift, jnp.abs(direction[-1])) < _LONGEST_LAST_STEP
        escapes = (search.fraction < _STUCK_FRACTION) & _mass_escapes(problem, search.parameters)
        status = first_status(
            (escapes & ~is_level, Status.NO_MAXIMUM),
            (~is_curved & ~is_passing_through & jnp.isfinite(value), Status.NO_MAXIMUM),
            (~(is_level & is_curved & is_short), Status.MAX_STEPS),
            (is_pinned, Status.BOUNDARY),
        )
        # Censoring can make the likelihood convex in places; there, follow the gradient.
        uphill = gradient.at[-1].max(-psi)
        direction = jnp.where(jnp.isfinite(direction).all(), direction, uphill)
        return search._replace(direction=direction), status

    def is_running(state: tuple[_Search, jax.Array]) -> jax.Array:
        search, status = state
        may_go_on = (search.num_steps < options.max_steps) & ~start.strays(search.parameters)
        return is_usable & (status == unfinished) & may_go_on

    search = _Search.before(search.parameters, search.num_steps)
    search, status = jax.lax.while_loop(is_running, step, (search, jnp.int32(unfinished)))
    # The last step is known already, and squares the error.
    here, polished = search.here, search.parameters + search.direction
    is_safe = (status == int(Status.BOUNDARY)) | (is_converged(status) & (polished[-1] > 0))
    parameters = jnp.where(is_safe, polished, search.parameters)
    return Maximum(parameters, here.value, here.information, status, search.num_steps)


def maximise(problem: Regression, is_usable: jax.Array, options: Options, start: Start) -> Maximum:
    """The maximum, with no derivative. A problem that is not usable takes no steps."""
    search = _climb(problem, is_usable, options, start)
    num_steps = jnp.maximum(search.num_steps, start.num_steps)
    maximum = _finish(problem, is_usable, options, start, search._replace(num_steps=num_steps))
    return maximum._replace(num_steps=jnp.maximum(maximum.num_steps, num_steps))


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
    no_change: Any = np.zeros((), jax.dtypes.float0)
    changes = [jnp.where(converged, x, 0) for x in changes]
    return maximum, Maximum(changes[0], changes[1], changes[2], no_change, no_change)


@with_derivative(_maximum_jvp)
def as_maximum_of(problem: Regression, maximum: Maximum) -> Maximum:
    """`maximum`, with the derivative that it has as the problem's maximum."""
    return maximum
