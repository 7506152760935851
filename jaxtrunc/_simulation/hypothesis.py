"""The result of a test."""

import jax

from jaxtrunc._base.pytree import record
from jaxtrunc._base.storable import Storable


@record
class HypothesisTest(Storable):
    """The result of `power_law_test` or `goodness_of_fit`; NaN for groups that did not converge.

    Attributes:
        statistic: Larger values speak against the null hypothesis.
        p_value: The probability under the null of a statistic at least as large.
    """

    statistic: jax.Array
    p_value: jax.Array
