"""Tests and bootstraps. `procedures.py` has the public calls.

Each call asks the kind of fit for a `Simulation`, which says how to draw, refit and measure, and
hands that to the one driver in `replicates`. The simulations are in:

- `fit_bootstrap`, `fit_goodness` and `fit_power_law`, for a `Fit`;
- `row_bootstrap`, for a `Fit` of data with ids, or of rows;
- `homogeneity`, for the groups of a `Fit` together, with its public call;
- `models`, for a `ModelFit`;
- `scans`, for a `LowerScan`, whose cut-off is chosen again for each replicate.

A replicate is one simulated sample for each group, and a chunk is some replicates that run at once.
The simulations draw with `samples`, `order_statistics` and `multinomial`. `refusals` checks what
they are asked for.
"""

from jaxtrunc._simulation.homogeneity import homogeneity_test
from jaxtrunc._simulation.procedures import bootstrap, goodness_of_fit, power_law_test
from jaxtrunc._simulation.refusals import GivenData, fitted_sample
from jaxtrunc._simulation.replicates import HypothesisTest
