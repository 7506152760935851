"""How often the simulated tests reject: uv run --group bench bench/calibration.py"""

import warnings

import igraph
import jax
import numpy as np
import powerlaw
from scipy import stats
from timing import print_table
from workloads import clauset

import jaxtrunc as jt

jax.config.update("jax_enable_x64", True)
warnings.filterwarnings("ignore", module="powerlaw")
KEY = jax.random.key(0)
rng = np.random.default_rng(0)
LEVELS = 0.01, 0.05, 0.1, 0.25, 0.5, 0.75


def shares_at_most(p_values, decimals):
    # A simulated p-value may equal a level but for its rounding.
    return [f"{np.mean(np.array(p_values) <= level + 1e-9):.{decimals}%}" for level in LEVELS]


def vuong_rejects(x):
    fit = powerlaw.Fit(x, xmin=1, verbose=0)
    ratio, p_value = fit.distribution_compare("power_law", "lognormal", normalized_ratio=True)
    return ratio < 0 and p_value < 0.05


def power_law_rejections(name, x):
    fit = jt.fit_lognormal(x, 1)
    tests = jt.power_law_test(fit, key=KEY, num_simulations=99_999), jt.power_law_test(fit)
    rates = [np.mean(test.p_value <= 0.05) for test in tests]
    rates.append(np.mean([vuong_rejects(row) for row in x[:1000]]))
    return name, *(f"{rate:.1%}" for rate in rates)


def lognormal_tails(sigmas_out):
    logs = stats.truncnorm.rvs(sigmas_out, np.inf, size=(20_000, 30), random_state=rng)
    return np.exp(logs - sigmas_out)


def goodness_p_values(statistic):
    x = jt.TruncatedNormal(0, 1, lower=1).sample(KEY, (20_000, 32))
    options = {"key": jax.random.key(1), "statistic": statistic, "num_simulations": 99}
    return statistic, *shares_at_most(
        jt.goodness_of_fit(jt.fit_normal(x, 1), x, **options).p_value, 1
    )


def scan_p_value(x, key, discrete, num_simulations):
    scan = jt.scan_lower(x, discrete=discrete)
    return float(jt.goodness_of_fit(scan, x, key=key, num_simulations=num_simulations).p_value)


def plfit_p_value(x, discrete, num_simulations):
    method, precision = "discrete" if discrete else "continuous", 0.5 / num_simulations**0.5
    return igraph.power_law_fit(x.tolist(), method=method, p_precision=precision).p


def scan_p_values(name, discrete, body_size, samples=300):
    """Each sample is a power law of 200 values from 10, above a uniform body."""
    tail = jt.DiscreteLogNormal if discrete else jt.TruncatedLogNormal
    tails, shape = tail.from_natural(2.5, 0, 10).sample(KEY, (samples, 200)), (samples, body_size)
    data = np.hstack([(rng.integers if discrete else rng.uniform)(1, 10, shape), tails])
    keys = jax.random.split(KEY, samples)
    ours = [scan_p_value(x, key, discrete, 99) for x, key in zip(data, keys, strict=True)]
    yield name, *shares_at_most(ours, 0)
    if not discrete:
        yield "the same by plfit", *shares_at_most([plfit_p_value(x, False, 100) for x in data], 0)


def published_p_values(name, discrete):
    x = clauset(f"{name}.txt")
    return name, scan_p_value(x, KEY, discrete, 2500), plfit_p_value(x, discrete, 2500)


if __name__ == "__main__":
    print_table(
        ("rejections at level 0.05, n = 30", "simulated", "asymptotic", "Vuong test in powerlaw"),
        [
            power_law_rejections("a power law (the size)", 1 + rng.pareto(1.5, (20_000, 30))),
            power_law_rejections("a lognormal above mu + sigma", lognormal_tails(1)),
            power_law_rejections("a lognormal above mu", lognormal_tails(0)),
        ],
    )
    header = "p-values under the model, at most", *map(str, LEVELS)
    print_table(header, [goodness_p_values(statistic) for statistic in ("ks", "ad")])
    print_table(
        header,
        [
            *scan_p_values("counts, no body", True, 0),
            *scan_p_values("continuous, no body", False, 0),
            *scan_p_values("continuous, half body", False, 200),
        ],
    )
    print_table(
        ("2,500 simulations", "p", "plfit's p"),
        [published_p_values("words", True), published_p_values("blackouts", False)],
    )
