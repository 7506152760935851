"""The derivative of a maximum in the rows, by the implicit function theorem.

The gradient is zero at the maximum, whatever the rows. So a change in them moves the maximum by
one Newton step on the change that it makes in the gradient.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import zero_from_primal

from jaxtrunc._base import is_converged, select
from jaxtrunc._regression.climb import Maximum
from jaxtrunc._regression.likelihood import likelihood_of
from jaxtrunc._regression.newton_step import newton_step
from jaxtrunc._regression.objective import PSI, WhitenedRows
from jaxtrunc._runtime import with_derivative


def _maximum_jvp(primals: Any, tangents: Any) -> tuple[Maximum, Maximum]:
    """Return the maximum and its tangent, which is zero unless the climb converged."""
    (rows, _), (change_of_rows, _) = primals, tangents
    maximum = as_maximum_of(*primals)
    converged = is_converged(maximum.status)
    identity = jnp.eye(maximum.parameters.size, dtype=maximum.value.dtype)
    parameters, information = select(
        converged, (maximum.parameters, maximum.information), (identity[PSI], identity)
    )
    # The rows change the likelihood directly, and also by moving the maximum. That move does not
    # change the value, since the gradient is zero in the free parameters.
    _, direct = jax.jvp(lambda rows: likelihood_of(rows, parameters), (rows,), (change_of_rows,))
    move = newton_step(information, direct.gradient, is_pinned=parameters[PSI] == 0).direction
    _, indirect = jax.jvp(functools.partial(likelihood_of, rows), (parameters,), (move,))
    return maximum, Maximum(
        parameters=jnp.where(converged, move, 0),
        value=jnp.where(converged, direct.value, 0),
        information=jnp.where(converged, direct.information + indirect.information, 0),
        status=zero_from_primal(maximum.status),
        num_steps=zero_from_primal(maximum.num_steps),
    )


@with_derivative(_maximum_jvp)
def as_maximum_of(rows: WhitenedRows, maximum: Maximum) -> Maximum:
    """Return `maximum` unchanged, but with the derivative that it has in these rows."""
    return maximum
