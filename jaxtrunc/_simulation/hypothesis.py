"""The result of a test."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc

from jaxtrunc._base.pytree import Storable, record
from jaxtrunc._base.text import p_value_text
from jaxtrunc._runtime.placement import can_fetch, fetch


@record
class HypothesisTest(Storable):
    """The result of `power_law_test` or `goodness_of_fit`; NaN for groups that did not converge.

    Attributes:
        statistic: Larger values speak against the null hypothesis.
        p_value: The probability under the null of a statistic at least as large. It is zero if
            it is too small for its dtype, and then prints as a bound.
    """

    statistic: jax.Array
    p_value: jax.Array

    def __repr__(self) -> str:
        p_value = repr(self.p_value)
        if isinstance(self.p_value, jax.Array | np.ndarray) and can_fetch(self.p_value):
            values = fetch(self.p_value)
            if values.dtype.kind == "f" and (values == 0).any():
                formats: Any = {"float_kind": functools.partial(p_value_text, digits=8)}
                p_value = np.array2string(values, separator=", ", formatter=formats)
        return f"{type(self).__name__}(statistic={self.statistic!r}, p_value={p_value})"


def likelihood_ratio_p_values(statistic: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the asymptotic p-values of psi = 0: against psi > 0, and against psi != 0.

    The second is from chi-square(1), and the first from an equal mixture of that and zero.
    """
    two_sided = erfc(jnp.sqrt(statistic / 2))
    return jnp.where(statistic == 0, 1, two_sided / 2), two_sided
