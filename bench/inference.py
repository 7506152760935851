"""The scan and the power-law test beside the powerlaw package: uv run bench/inference.py"""

import warnings

import jax
import numpy as np
import powerlaw
from scipy import stats
from timing import print_machine, print_table, seconds

import jaxtrunc as jt

jax.config.update("jax_enable_x64", True)
warnings.filterwarnings("ignore", module="powerlaw")
rng = np.random.default_rng(0)
KEY = jax.random.key(0)


def body_and_tail(size):
    return np.r_[rng.uniform(1, 5, size // 2), 5 * (1 + rng.pareto(1.5, size // 2))]


def first_and_warm(function):
    return seconds(function), min(seconds(function) for _ in range(2))


def vuong_rejects(x):
    fit = powerlaw.Fit(x, xmin=1, verbose=0)
    ratio, p_value = fit.distribution_compare("power_law", "lognormal", normalized_ratio=True)
    return ratio < 0 and p_value < 0.05


def rejection_rates(name, x):
    fit = jt.fit_lognormal(x, 1)
    tests = jt.power_law_test(fit, key=KEY, num_simulations=99_999), jt.power_law_test(fit)
    rates = [np.mean(test.p_value <= 0.05) for test in tests]
    rates.append(np.mean([vuong_rejects(row) for row in x[:1000]]))
    return name, *(f"{rate:.1%}" for rate in rates)


print_machine()
small, large = body_and_tail(20_000), body_and_tail(10**6)
null = 1 + rng.pareto(1.5, (20_000, 30))
null_fit = jt.fit_lognormal(null, 1)
print_table(
    ("", "first call, s", "warm, s"),
    [
        ("`scan_lower`, 20,000 distinct values", *first_and_warm(lambda: jt.scan_lower(small))),
        ("`powerlaw.Fit`, the same", seconds(lambda: powerlaw.Fit(small, verbose=0).xmin), ""),
        ("`scan_lower`, a million distinct values", *first_and_warm(lambda: jt.scan_lower(large))),
        (
            "simulated `power_law_test`, 20,000 groups of 30",
            *first_and_warm(lambda: jt.power_law_test(null_fit, key=KEY)),
        ),
    ],
)
assert jt.scan_lower(small).lower == powerlaw.Fit(small, verbose=0).xmin
tails = {
    a: np.exp(stats.truncnorm.rvs(a, np.inf, size=null.shape, random_state=rng) - a) for a in (1, 0)
}
print_table(
    ("rejections at 0.05, n = 30", "simulated", "asymptotic", "Vuong (powerlaw)"),
    [
        rejection_rates("a power law (size)", null),
        rejection_rates("a lognormal above mu + sigma", tails[1]),
        rejection_rates("a lognormal above mu", tails[0]),
    ],
)
