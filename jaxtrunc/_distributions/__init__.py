"""The truncated normal and lognormal distributions, and the lognormal on the integers.

x is a value as the user sees it. y is x for a normal and log x for a lognormal, so in y both are
one distribution. z is y shifted and scaled, and its density is proportional to the *kernel*,
exp(-alpha*z - psi*z**2). A *mass* is an integral of the kernel, and a *tail* is the part of a
distribution on one side of a point. `below` and `above` are the probabilities of a point's two
tails. They travel together, since 1 - p would lose the digits of the smaller.

The public classes and their compiled methods, which deal with bounds, NaN and invalid parameters:

    base                the parameters and bounds, which all three classes have
    continuous          `TruncatedNormal` and `TruncatedLogNormal`
    discrete            `DiscreteLogNormal`
    methods             how a method is compiled, and its arguments made safe
    rounding            the warnings for an argument that float32 is too coarse for
    parameterisations   the two forms in which a distribution is held

The mathematics, for valid parameters and points of the support:

    density             the distribution of y: its density and masses
    count_density       the same on the integers, with the search for a quantile
    expectations        moments and entropy
    divergence          the Kullback-Leibler divergence of two distributions
    quantiles           quantiles and draws, with their derivatives
"""

from jaxtrunc._distributions.base import as_float_array
from jaxtrunc._distributions.continuous import DISTRIBUTIONS, TruncatedLogNormal, TruncatedNormal
from jaxtrunc._distributions.count_density import Counts
from jaxtrunc._distributions.density import Density
from jaxtrunc._distributions.discrete import DiscreteLogNormal
from jaxtrunc._distributions.methods import is_valid
from jaxtrunc._distributions.parameterisations import Natural, Standard
from jaxtrunc._distributions.quantiles import (
    UntruncatedNormal,
    closed_form_draws,
    exponential_quantile,
    has_closed_form,
    quantile,
)
