"""Confidence intervals. `interval.py` has the public call, which chooses among the rest.

Every end of a likelihood interval is found by `end_search`, which is told the signed root r of the
likelihood ratio at each value that it tries.

    profile            r and r* for a named parameter of a `Fit`
    model_profile      the same for a `ModelFit`
    user_function      what a user's function of a fit is given
    function_profile   the extremes of a user's function on the edge of the likelihood region
    function_adjusted  r* for such a function
    model_function     the profile of a function of a `ModelFit`
    delta_method       the Wald interval of a user's function
"""

from jaxtrunc._intervals.interval import (
    ConfidenceInterval,
    IntervalMethod,
    ParameterName,
    confidence_interval,
)
from jaxtrunc._intervals.model_profile import adjusted_p_value, check_adjustable
from jaxtrunc._intervals.profile import adjusted_root_at_zero
