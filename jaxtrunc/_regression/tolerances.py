"""The thresholds by which a climb steps and stops, with their reasons.

They apply to the mean log-likelihood in whitened coordinates, where a usual curvature is about one.
Those that depend on the dtype are functions of its machine epsilon.
"""

import math

# The line search.

# Two values within this many roundings are equal, and their gradients decide which is higher.
FLAT_ROUNDINGS = 100
# A search is stuck once it has cut its step to this fraction, and still found no rise.
STUCK_FRACTION = 2.0**-6
# The most that one step may change the log of the ratio of two rows' variances. A longer one can
# leap past the nearest maximum, to where a few rows have no spread.
LONGEST_LOG_VARIANCE_STEP = 4.0

# The L-BFGS phase.

# L-BFGS knows nothing of the boundary, so a step goes at most this share of the way to psi = 0.
SHARE_TO_BOUNDARY = 0.9
# The phase ends once psi is this small, and leaves the boundary to Newton's method.
LEAST_PSI_FOR_LBFGS = 1e-3
# With scale covariates L-BFGS can crawl along a valley, so it gets no more steps than this.
MOST_LBFGS_STEPS_WITH_SCALE = 8
# With more columns than this a design is wide: its information costs as much as several gradients.
WIDEST_NARROW_DESIGN = 128


def gradient_for_newton(eps: float, has_intervals: bool, is_wide: bool, has_scale: bool) -> float:
    """Return the gradient at which Newton's method takes over.

    That is early, since it then needs only about three steps. But with intervals the likelihood
    need not be concave until near its maximum, and for a wide design each of those steps is costly.
    L-BFGS then goes on to a little above the root of eps, which one Newton step squares.
    """
    if has_intervals or is_wide:
        return eps**0.37
    return 0.2 if has_scale else 0.05


# The convergence test.

# The default `tol`, the largest gradient at a maximum. Rounding in the sums leaves a little less.
GRADIENT = {"float64": 1e-11, "float32": 1e-5}
# Where the likelihood only levels off, the gradient vanishes but Newton's step stays long. At a
# true maximum it changes no row's log-density by this much.
LONGEST_LAST_STEP = 0.01
# The test of that step needs a gradient that is more than rounding. So an interval whose
# log-probability is within this many roundings of zero is given no gradient and no curvature.
CERTAIN_ROUNDINGS = 4
# A short Newton step multiplies the gradient by its own length, times a factor below this. So the
# gradient after it is known to be small enough, which saves an evaluation.
QUADRATIC_FACTOR = 32.0
# Curvature within this many roundings of zero leaves a parameter undetermined.
CURVATURE_ROUNDINGS = 100
# Newton's method creeps along a curved valley that rises for ever, and would take thousands of
# steps to see it level off. After this many steps, a curvature below the next number counts as
# flat.
MOST_STEPS_IN_VALLEY = 80
VALLEY_CURVATURE = 1e-7
# To see if the rows' variances are moving apart, the test looks this far along the next step.
PROBE_FRACTION = 1 / 16


def longest_unchecked_step(num_rows: int) -> float:
    """Return the longest last step whose end is not evaluated.

    The information is then off by as much, so only many rows, where a pass is costly, take more.
    """
    return 1e-6 if num_rows > 2**15 else 1e-10


def least_slope_to_go_on(eps: float) -> float:
    """Where the likelihood bends the wrong way, a smaller slope means that it has levelled off."""
    return eps**0.25


def widest_log_variance_range(eps: float) -> float:
    """Once two rows' variances differ by more, the dtype cannot weigh one against the other.

    The smaller sigma is then eps**0.7 of the larger, so z holds under a third of its digits.
    """
    return -1.4 * math.log(eps)


def negligible(eps: float) -> float:
    """A psi, a rate or a scaled eigenvalue below this is zero but for rounding."""
    return eps**0.5


# The choice between maxima.

# The gradient at which a climb on a part of the rows may stop, since all of them will refine it.
SUBSAMPLE_GRADIENT = 1e-3


def least_difference_of_maxima(eps: float) -> float:
    """Two climbs whose values are closer than this have found the same height."""
    return eps**0.75
