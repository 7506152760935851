"""Find the maximum together with a frame in which it is well conditioned.

Exact values give such a frame at once. Intervals say only roughly where the values lie, so the
spread that they suggest can be far off, and the frame must follow the estimates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base.family import Family
from jaxtrunc._base.pytree import select
from jaxtrunc._base.status import Status, first_status, is_converged
from jaxtrunc._numerics.mass import Form
from jaxtrunc._regression.observations import Observations
from jaxtrunc._regression.optimiser import Maximum, Options, Start, maximise
from jaxtrunc._regression.starts import exponential_start, unit_normal
from jaxtrunc._regression.whitening import LEAST_SPREAD, Frame, in_frame, next_frame
from jaxtrunc._runtime.control_flow import while_loop

# The optimiser stops for a new frame once psi has moved by this factor.
_LEEWAY = 100.0
# A frame is good if its scale is right to within this factor.
_SCALE_FACTOR = 2.0


class _Round(NamedTuple):
    frame: Frame
    start: Start
    maximum: Maximum
    goes_on: jax.Array


def locate(
    observations: Observations,
    frame: Frame,
    is_usable: jax.Array,
    family: Family,
    form: Form,
    intercept: bool,
    options: Options,
) -> tuple[Frame, Maximum]:
    """The last frame, and the maximum in it, for intervals. Neither has a derivative."""
    observations = jax.lax.stop_gradient(observations)
    share = observations.informative_share
    widest = frame.scale / jnp.finfo(share.dtype).eps ** 0.5
    fresh = Start(unit_normal(observations.design), jnp.int32(0), jnp.asarray(_LEEWAY, share.dtype))

    def attempt(state: _Round) -> _Round:
        frame, start = state.frame, state.start
        problem, _ = in_frame(observations, frame, is_usable, family, form, is_weighted=True)
        if options.is_zero:
            first = jnp.where(start.num_steps == 0, exponential_start(problem), start.parameters)
            start = start._replace(parameters=first)
        maximum = maximise(problem, is_usable, options, start)
        better, carried = next_frame(frame, problem, maximum.parameters, share, family, intercept)
        ratio = better.scale / frame.scale
        has_steps = is_usable & (maximum.num_steps < options.max_steps)
        is_open = has_steps & ~is_converged(maximum.status)
        moves = (is_open & (ratio > _SCALE_FACTOR)) | (has_steps & (ratio < 1 / _SCALE_FACTOR))
        if options.is_zero:
            # Exact values may then have no residuals, and their first frame allows for that.
            moves &= ~(observations.is_exact | (share == 0)).all()
        dead_end = first_status(
            (moves & ~(better.roundings(observations, family) > LEAST_SPREAD), Status.CONSTANT),
            (moves & ~(better.scale < widest), Status.NO_MAXIMUM),
        )
        status = jnp.where(is_converged(dead_end), maximum.status, dead_end)
        was_stopped = is_open & (maximum.status == int(Status.MAX_STEPS))
        goes_on = is_converged(dead_end) & (moves | was_stopped)
        frame, parameters = select(moves & goes_on, (better, carried), (frame, maximum.parameters))
        # Each round counts as a step, so that the rounds end.
        start = start._replace(parameters=parameters, num_steps=maximum.num_steps + 1)
        return _Round(frame, start, maximum._replace(status=status), goes_on)

    size = fresh.parameters.size
    nothing = Maximum(
        fresh.parameters, share.sum(), jnp.eye(size, dtype=share.dtype), *[jnp.int32(0)] * 2
    )
    state = _Round(frame, fresh, nothing, jnp.asarray(True))
    state = while_loop(lambda state: state.goes_on, attempt, state)
    return state.frame, state.maximum
