"""Profile intervals of a model: the optimiser's maximum with one quantity held, as that moves."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.pytree import select
from jaxtrunc._base.status import is_converged
from jaxtrunc._model.context import Model
from jaxtrunc._model.estimate import problem_in
from jaxtrunc._model.likelihood import Evaluation, Regression, evaluate
from jaxtrunc._model.newton import newton_step
from jaxtrunc._model.optimiser import Maximum, Options, Start, maximise
from jaxtrunc._model.products import product
from jaxtrunc._model.rows import Rows
from jaxtrunc._model.subspace import Subspace
from jaxtrunc._model.whitening import Frame
from jaxtrunc._runtime.compiling import compiled
from jaxtrunc._runtime.control_flow import while_loop

Kind = Literal["coef", "alpha", "slope", "psi", "log_sigma"]
_MOST_ROUNDS = 60


class _Held(NamedTuple):
    """A quantity, through a number s between two limits that rises with it."""

    position: Callable[[jax.Array], jax.Array]  # s at some parameters
    subspace: Callable[[jax.Array], Subspace]  # the parameters with this s
    start: jax.Array  # the maximum's coordinates there
    limits: tuple[Any, Any]
    value: Callable[[jax.Array], jax.Array]


class _Round(NamedTuple):
    trial: jax.Array
    inside: jax.Array  # the farthest s known to be within the interval
    outside: jax.Array
    coordinates: jax.Array  # at `inside`
    is_done: jax.Array
    num_rounds: jax.Array


@compiled("model", "kind")
def profile_ends(
    rows: Rows,
    frame: Frame,
    maximum: Maximum,
    n: jax.Array,
    deviate: jax.Array,
    index: Any,
    model: Model,
    kind: Kind,
) -> jax.Array:
    """Both ends, for entry `index` of that kind."""
    is_usable = is_converged(maximum.status)
    problem = problem_in(frame, rows, model, is_usable)
    centre, scale_basis = frame.scale_centre_and_basis()
    best, size = maximum.parameters, len(model.names)
    if kind in ("psi", "log_sigma"):
        problem, best = _about_zero(problem, best, -product(centre, scale_basis))
        held = _hold_psi(best, frame.scale)
    else:
        trend, basis = frame.uncentred(model.family)
        whole = jnp.zeros_like(best)
        if kind == "slope":
            held = _hold_linear(best, whole.at[size:-1].set(scale_basis[index]), model)
        elif kind == "alpha":
            held = _hold_linear(best, whole.at[:size].set(basis[index] / frame.scale), model)
        else:
            held = _hold_ratio(best, whole.at[:size].set(basis[index] * frame.scale), trend[index])
    top = evaluate(problem, best)
    # Rows that were rounded as they were loaded may no longer have their maximum at `best`.
    is_usable &= jnp.abs(top.value - maximum.value) < jnp.finfo(n.dtype).eps ** 0.5 * (
        1 + jnp.abs(top.value)
    )
    options = Options(None, model.options.max_steps, model.options.is_zero)
    ends = jax.lax.map(
        lambda side: _end(
            problem, options, held, best, top, deviate / jnp.sqrt(n), side, is_usable
        ),
        jnp.array([-1, 1], n.dtype),
    )
    ends = jnp.where(is_usable, held.value(ends), jnp.nan)
    return -jnp.log(2 * ends[::-1]) / 2 if kind == "log_sigma" else ends


def _end(
    problem: Regression,
    options: Options,
    held: _Held,
    best: jax.Array,
    top: Evaluation,
    target: jax.Array,
    side: jax.Array,
    is_usable: jax.Array,
) -> jax.Array:
    """The s at which the root of twice the fall in mean log-likelihood is `target`."""
    eps = float(jnp.finfo(best.dtype).eps)
    middle, gradient = jax.value_and_grad(held.position)(best)
    limit = jnp.where(side < 0, *held.limits).astype(best.dtype)
    # The Wald interval's half-width is the first guess, and the scale of later steps.
    solved, _ = newton_step(top.information, gradient, None, is_pinned=jnp.asarray(False))
    wald = target * jnp.sqrt(jnp.abs(product(gradient, solved)))

    def within(trial: jax.Array, inside: jax.Array, outside: jax.Array) -> jax.Array:
        """A limit is approached quickly, since the interval may reach it."""
        share = jnp.where(outside == limit, 15 / 16, 1 / 2)
        fallback = jnp.where(
            jnp.isinf(outside),
            2 * inside - middle + side * wald,
            inside + share * (outside - inside),
        )
        return jnp.where(
            (side * (trial - inside) > 0) & (side * (outside - trial) > 0), trial, fallback
        )

    def attempt(state: _Round) -> _Round:
        start = Start(state.coordinates, jnp.int32(0), subspace=held.subspace(state.trial))
        found = maximise(problem, is_usable, options, start)
        point, rate = jax.jvp(
            lambda s: held.subspace(s).lift(found.parameters),
            (state.trial,),
            (jnp.ones_like(side),),
        )
        there = evaluate(problem, point)
        root = jnp.sqrt(2 * jnp.maximum(_fall(top, there, point - best), 0))
        better = state.trial - (target - root) * root / product(there.gradient, rate)
        # Even a search that failed shows a point to be inside, but never outside.
        is_inside, is_sure = root < target, is_converged(found.status)
        inside, coordinates = select(
            is_inside, (state.trial, found.parameters), (state.inside, state.coordinates)
        )
        outside = jnp.where(is_sure & ~is_inside, state.trial, state.outside)
        is_close = is_sure & (jnp.abs(root - target) < eps**0.4 * target)
        trial = jnp.where(
            is_sure | is_inside, within(better, inside, outside), (inside + state.trial) / 2
        )
        is_at_limit = (outside == limit) & (jnp.abs(limit - inside) < eps**0.6 * (1 + wald))
        trial = jnp.where(is_close, better, jnp.where(is_at_limit, limit, trial))
        return _Round(
            trial, inside, outside, coordinates, is_close | is_at_limit, state.num_rounds + 1
        )

    is_done = jnp.abs(middle - limit) < 4 * eps
    trial = jnp.where(is_done, limit, within(middle + side * wald, middle, limit))
    state = _Round(trial, middle, limit, held.start, is_done, jnp.int32(0))
    state = while_loop(
        lambda x: is_usable & ~x.is_done & (x.num_rounds < _MOST_ROUNDS), attempt, state
    )
    # If the likelihood has stayed high over so many doublings, it never falls.
    is_endless = jnp.isinf(state.outside) & (jnp.abs(state.inside - middle) > 1e6 * wald)
    return jnp.where(state.is_done, state.trial, jnp.where(is_endless, limit, jnp.nan))


def _fall(top: Evaluation, there: Evaluation, step: jax.Array) -> jax.Array:
    """Over a short step the values are equal to rounding, so integrate the gradient."""
    first, last = (product(step, product(x.information, step)) for x in (top, there))
    integrated = -product(top.gradient + there.gradient, step) / 2 - (last - first) / 12
    is_short = jnp.maximum(jnp.abs(first), jnp.abs(last)) < 2 * jnp.finfo(step.dtype).eps ** 0.5
    return jnp.where(is_short, integrated, top.value - there.value)


def _about_zero(
    problem: Regression, best: jax.Array, zero: jax.Array
) -> tuple[Regression, jax.Array]:
    """The same model, with psi that of a row whose whitened scale covariates are `zero`."""
    if problem.scale_design is None:
        return problem, best
    size = problem.design.shape[0]
    r = jnp.exp(-2 * product(best[size:-1], zero))
    moved = dataclasses.replace(problem, scale_design=problem.scale_design - zero[:, None])
    return moved, (best * r).at[size:-1].set(best[size:-1])


def _hold_psi(best: jax.Array, scale: jax.Array) -> _Held:
    unit = jnp.where(best[-1] > 0, best[-1], 1)
    return _Held(
        lambda parameters: parameters[-1] / unit,
        lambda s: Subspace.with_psi(best, s * unit),
        best.at[-1].set(1),
        (0.0, jnp.inf),
        lambda s: s * unit / scale / scale,
    )


def _across(normal: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A unit normal, its length, and an orthonormal basis across it, with one column of zeros."""
    length, place = jnp.linalg.norm(normal), jnp.abs(normal).argmax()
    normal, identity = normal / length, jnp.eye(normal.size, dtype=normal.dtype)
    mirror = normal + jnp.sign(normal[place]) * identity[place]
    reflection = identity - 2 * jnp.outer(mirror, mirror) / product(mirror, mirror)
    return normal, length, reflection.at[:, place].set(0)


def _hold_linear(best: jax.Array, normal: jax.Array, model: Model) -> _Held:
    normal, length, basis = _across(normal)
    basis = basis.at[-1].set(0) if model.options.is_zero else basis
    return _Held(
        lambda parameters: product(normal, parameters),
        lambda s: Subspace(basis, s * normal),
        product(best, basis),
        (-jnp.inf, jnp.inf),
        lambda s: s * length,
    )


def _hold_ratio(best: jax.Array, normal: jax.Array, origin: jax.Array) -> _Held:
    """`origin - normal @ parameters / (2 psi)`, by an angle, which stays finite at psi = 0."""
    normal, length, basis = _across(normal)
    last, quarter = jnp.zeros_like(best).at[-1].set(1), float(np.pi / 2)
    radius = jnp.hypot(product(normal, best) / 2, best[-1])

    def subspace(angle: jax.Array) -> Subspace:
        return Subspace(basis.at[:, -1].set(jnp.cos(angle) * last - 2 * jnp.sin(angle) * normal))

    return _Held(
        lambda parameters: jnp.arctan2(-product(normal, parameters) / 2, parameters[-1]),
        subspace,
        product(best, basis).at[-1].set(radius),
        (-quarter, quarter),
        lambda s: jnp.where(jnp.abs(s) >= quarter, s * jnp.inf, origin + length * jnp.tan(s)),
    )
