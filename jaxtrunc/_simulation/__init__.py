"""Tests and bootstraps. `procedures.py` has the public calls.

Each call asks the kind of fit for a `Simulation`, which says how to draw, refit and measure, and
hands that to the one driver in `replicates`. The simulations are in:

- `fit_bootstrap`, `fit_goodness` and `fit_power_law`, for a `Fit`;
- `models`, for a `ModelFit`;
- `scans`, for a `LowerScan`, whose cut-off is chosen again for each replicate.

A replicate is one simulated sample for each group, and a chunk is some replicates that run at once.
The simulations draw with `samples`, `order_statistics` and `multinomial`. `statistic` has the
statistics of the goodness-of-fit test, and `hypothesis` the result of a test. `fitted_data` reads
the data, and `refusals` says what happens to a request that cannot be met.
"""
