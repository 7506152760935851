"""Profile intervals of a model: the optimiser's maximum with one quantity held, as that moves."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base.status import is_converged
from jaxtrunc._intervals.end_search import (
    QUARTER_TURN,
    Axis,
    Root,
    both_sides,
    find_end,
    signed_root,
    tangent,
)
from jaxtrunc._model.context import Model
from jaxtrunc._model.estimate import problem_in
from jaxtrunc._model.rows import Rows
from jaxtrunc._regression.likelihood import Evaluation, Regression, evaluate
from jaxtrunc._regression.newton import newton_step
from jaxtrunc._regression.optimiser import Maximum, Options, Start, maximise
from jaxtrunc._regression.products import product
from jaxtrunc._regression.restriction import Subspace
from jaxtrunc._regression.whitening import Frame
from jaxtrunc._runtime.compiling import compiled

Kind = Literal["coef", "alpha", "slope", "psi", "log_sigma"]


class _Held(NamedTuple):
    """A quantity, as a family of subspaces in each of which it is held.

    Attributes:
        position: Given the parameters, a number that rises with the quantity.
        subspace: The parameters that have a position.
        start: The maximum's coordinates in its own subspace.
        limits: The least and the greatest position.
        value: The quantity itself at a position.
    """

    position: Callable[[jax.Array], jax.Array]
    subspace: Callable[[jax.Array], Subspace]
    start: jax.Array
    limits: tuple[Any, Any]
    value: Callable[[jax.Array], jax.Array]


@compiled("model", "kind")
def model_profile_ends(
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
    axis = _axis(held, best, top, n)

    def root_at(position: jax.Array, start: jax.Array) -> tuple[Root, jax.Array]:
        subspace = held.subspace(position)
        found = maximise(problem, is_usable, options, Start(start, jnp.int32(0), subspace=subspace))
        point, motion = jax.jvp(
            lambda position: held.subspace(position).lift(found.parameters),
            (position,),
            (jnp.ones_like(position),),
        )
        there = evaluate(problem, point)
        fall, rate = n * _fall(top, there, point - best), -n * product(there.gradient, motion)
        root = signed_root(fall, rate, position, axis)
        return root._replace(is_exact=is_converged(found.status)), found.parameters

    def end_at(target: jax.Array) -> jax.Array:
        return find_end(root_at, axis, target, held.start, is_usable)

    positions = jax.lax.map(end_at, both_sides(deviate) * deviate)
    ends = jnp.where(is_usable, held.value(positions), jnp.nan)
    return -jnp.log(2 * ends[::-1]) / 2 if kind == "log_sigma" else ends


def _axis(held: _Held, best: jax.Array, top: Evaluation, n: jax.Array) -> Axis:
    estimate, gradient = jax.value_and_grad(held.position)(best)
    solved, _ = newton_step(top.information, gradient, None, is_pinned=jnp.asarray(False))
    return Axis(estimate, jnp.sqrt(jnp.abs(product(gradient, solved)) / n), *held.limits)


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
    last = jnp.zeros_like(best).at[-1].set(1)
    radius = jnp.hypot(product(normal, best) / 2, best[-1])

    def subspace(angle: jax.Array) -> Subspace:
        return Subspace(basis.at[:, -1].set(jnp.cos(angle) * last - 2 * jnp.sin(angle) * normal))

    return _Held(
        lambda parameters: jnp.arctan2(-product(normal, parameters) / 2, parameters[-1]),
        subspace,
        product(best, basis).at[-1].set(radius),
        (-QUARTER_TURN, QUARTER_TURN),
        lambda angle: origin + length * tangent(angle),
    )
