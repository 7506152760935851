"""Bias and coverage of pooled estimates of psi, on fresh data sets: uv run bench/pooling.py"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as nd
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy import stats
from timing import print_table

import jaxtrunc as jt

jax.config.update("jax_enable_x64", True)
DATA_SETS, GROUPS, SIZE = 40, 100, 100
WARMUP, DRAWS = 300, 500
CENTRE = 0.5  # the psi of a group with the median sigma, which is 1


def simulate(rng, spread):
    """Groups whose bounds lie 2 +- spread sigmas above mu, and their true psi."""
    lower, sigma = rng.uniform(0, 5, GROUPS), rng.lognormal(0, 0.1, GROUPS)
    truth = jt.TruncatedNormal(lower - rng.normal(2, spread, GROUPS) * sigma, sigma, lower)
    return jt.summarize(truth.ppf(rng.uniform(size=(SIZE, GROUPS))).T), lower, 0.5 / sigma**2


def flat_slopes(summary, lower):
    centre = numpyro.sample("centre", nd.Normal(0, 2))
    spread = numpyro.sample("spread", nd.HalfNormal(0.5))
    numpyro.deterministic("typical_psi", jnp.exp(centre))
    with numpyro.plate("groups", len(lower)):
        psi = jnp.exp(centre + spread * numpyro.sample("z", nd.Normal()))
        slope = numpyro.sample("slope", nd.Normal(0, 10))  # of the log-density, at the bound
        each = jt.TruncatedNormal.from_natural(slope - 2 * psi * lower, psi, lower)
        numpyro.deterministic("psi", psi)
        numpyro.factor("data", each.log_likelihood(summary))


def group(log_excess, distance, lower):
    sigma = jnp.exp(log_excess) / jt.TruncatedNormal(-distance, 1, lower=0).mean()
    return jt.TruncatedNormal(lower - distance * sigma, sigma, lower)


def pooled(summary, lower):
    """The model of docs/embedding.md."""
    centre = numpyro.sample("centre", nd.Normal(0, 3).expand([2]).to_event())
    spread = numpyro.sample("spread", nd.HalfNormal(0.5).expand([2]).to_event())
    tilt = numpyro.sample("tilt", nd.Normal(0, 0.3))
    numpyro.deterministic("typical_psi", group(*centre, 0).psi)
    with numpyro.plate("groups", len(lower)):
        u, v = numpyro.sample("u", nd.Normal()), numpyro.sample("v", nd.Normal())
        each = group(centre[0] + spread[0] * u, centre[1] + tilt * u + spread[1] * v, lower)
        numpyro.deterministic("psi", each.psi)
        numpyro.factor("data", each.log_likelihood(summary))


@functools.partial(jax.jit, static_argnums=0)
def sample(model, key, summary, lower):
    nuts = numpyro.infer.NUTS(model, target_accept_prob=0.95)
    mcmc = numpyro.infer.MCMC(nuts, num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
    mcmc.run(key, summary, lower)
    return mcmc.get_samples(), mcmc.get_extra_fields()["diverging"]


def score(truth, psi, interval, centre_interval):
    (low, high), (centre_low, centre_high) = np.asarray(interval), centre_interval
    return {
        "truth": truth.mean(),
        "psi": psi.mean(),
        "squared error": np.mean((psi - truth) ** 2),
        "groups": np.mean((low <= truth) & (truth <= high)),
        "centre": centre_low <= CENTRE <= centre_high,
    }


def score_separate(summary, lower, truth):
    fits = jt.fit_summary(summary, lower)
    assert fits.converged.all()
    psi = np.asarray(fits.psi)
    centre = stats.t.interval(0.95, GROUPS - 1, psi.mean(), stats.sem(psi))
    return score(truth, psi, jt.confidence_interval(fits, "psi", method="adjusted"), centre)


def score_posterior(model, key, summary, lower, truth):
    draws, diverging = jax.device_get(sample(model, key, summary, lower))
    intervals = (np.quantile(draws[x], [0.025, 0.975], axis=0) for x in ("psi", "typical_psi"))
    shared = [draws[x][None] for x in ("centre", "spread", "tilt") if x in draws]
    return score(truth, draws["psi"].mean(0), *intervals) | {
        "divergent": diverging.sum(),
        "effective": min(effective_sample_size(x).min() for x in shared),
        "R-hat": max(split_gelman_rubin(x).max() for x in shared),
    }


def experiment(rng, spread):
    """For each method, each score as an array over the data sets."""
    scores = {"separate fits": [], "flat slopes": [], "pooled": []}
    for _ in range(DATA_SETS):
        data, key = simulate(rng, spread), jax.random.key(rng.integers(2**31))
        scores["separate fits"].append(score_separate(*data))
        scores["flat slopes"].append(score_posterior(flat_slopes, key, *data))
        scores["pooled"].append(score_posterior(pooled, key, *data))
    return {
        method: {name: np.array([row[name] for row in rows]) for name in rows[0]}
        for method, rows in scores.items()
    }


def accuracy(scores):
    return (
        f"{scores['psi'].mean():.2f}",
        f"{scores['truth'].mean():.2f}",
        f"{np.sqrt(scores['squared error'].mean()):.2f}",
        f"{scores['groups'].mean():.0%}",
        f"{scores['centre'].sum()} of {DATA_SETS}",
    )


def mixing(scores):
    return (
        f"{scores['divergent'].sum()} of {DATA_SETS * DRAWS:,}",
        f"{np.median(scores['effective']):.0f} / {scores['effective'].min():.0f}",
        f"{np.median(scores['R-hat']):.2f} / {scores['R-hat'].max():.2f}",
    )


if __name__ == "__main__":
    rng = np.random.default_rng(1)
    results = [
        (distance, method, scores)
        for distance, spread in (("2", 0.0), ("2 ± 0.3", 0.3))
        for method, scores in experiment(rng, spread).items()
    ]
    print_table(
        ("distance", "method", "mean psi", "truth", "error", "groups covered", "centre covered"),
        [(*labels, *accuracy(scores)) for *labels, scores in results],
    )
    print_table(
        ("distance", "method", "divergent", "effective draws, median / worst", "R-hat, likewise"),
        [(*labels, *mixing(scores)) for *labels, scores in results if "divergent" in scores],
    )
