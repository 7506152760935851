"""The result of a test."""

from typing import Any

import jax
import numpy as np

from jaxtrunc._base.pytree import record
from jaxtrunc._base.storable import Storable
from jaxtrunc._runtime.compiling import allows_nan, compiled
from jaxtrunc._runtime.placement import numpy_views, to_device
from jaxtrunc._runtime.sharding import mesh_axes


@record
class HypothesisTest(Storable):
    """The result of `power_law_test` or `goodness_of_fit`; NaN for groups that did not converge.

    Attributes:
        statistic: Larger values speak against the null hypothesis.
        p_value: The probability under the null of a statistic at least as large.
    """

    statistic: jax.Array
    p_value: jax.Array


@allows_nan
def simulated_test(statistic: Any, num_smaller: Any, num_simulations: int) -> HypothesisTest:
    """The observed sample counts as one more draw, and a failed refit as one at least as large.

    Both keep the p-value from being too small.
    """
    statistic, num_smaller = numpy_views((statistic, num_smaller))
    p_value = (num_simulations + 1 - num_smaller).astype(statistic.dtype) / (num_simulations + 1)
    zero_or_nan = statistic.clip(0, 0)
    return to_device(HypothesisTest(statistic, p_value + zero_or_nan))


@compiled("may_tie", batch_axes=lambda simulated, observed, *_: mesh_axes(observed))
def count_smaller(
    simulated: jax.Array,
    observed: jax.Array,
    is_fitted: jax.Array,
    is_wanted: jax.Array,
    may_tie: bool,
) -> jax.Array:
    """Over the first axis. Counts can tie with the observed sample, but for rounding."""
    margin = 1 - may_tie * float(np.finfo(observed.dtype).eps) ** 0.5
    is_wanted = is_wanted.reshape(-1, *(1,) * observed.ndim)
    return ((simulated < margin * observed[None]) & is_fitted & is_wanted).sum(0, dtype=np.int32)
