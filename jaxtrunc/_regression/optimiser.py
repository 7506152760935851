"""Maximise the likelihood over psi >= 0, under a linear restriction.

L-BFGS climbs to near the maximum. It knows nothing of the boundary and cannot prove that it has
arrived, so projected Newton steps finish the job. A fit, a profile, a test and a resample all run
this one program.
"""

import jax
import jax.numpy as jnp

from jaxtrunc._base import Status, is_converged, select
from jaxtrunc._regression.climb import Climb, ClimbStart, Maximum
from jaxtrunc._regression.convergence import Verdict, status_of
from jaxtrunc._regression.lbfgs import lbfgs_phase
from jaxtrunc._regression.line_search import LineSearch
from jaxtrunc._regression.newton import newton_phase
from jaxtrunc._regression.objective import PSI, Objective
from jaxtrunc._regression.products import product
from jaxtrunc._regression.regression import Options
from jaxtrunc._runtime import stage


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
