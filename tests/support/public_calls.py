"""Every public call that takes host data of some size, for properties that they must all have.

Each function makes its calls for a `Sizes`, and returns their results.
"""

import pickle
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxtrunc as jt
import jaxtrunc.numpyro
import jaxtrunc.plot

plt.switch_backend("agg")


class Sizes(NamedTuple):
    values: int
    groups: int
    replicates: int


# Each of these is padded to the same standard length as those above and below it.
NEARBY = [Sizes(97, 33, 37), Sizes(102, 35, 40), Sizes(99, 36, 38)]


def key():
    return jax.random.key(0)


def data(*shape):
    return np.exp(1 + np.random.default_rng(0).uniform(size=shape) ** 1.5)


def batch(size, **options):
    x = data(size.groups, size.values)
    return x, jt.fit_lognormal(x, 2, **options)


def fits(size):
    x, fit = batch(size)
    ids = np.repeat(np.arange(size.groups), size.values)
    flat, lower = x.ravel(), np.linspace(1, 2, size.groups)
    return [
        fit,
        jt.fit_lognormal(x[0], 2),
        jt.fit_normal(flat, 2),
        jt.fit_lognormal(x.T, 2, axis=0),
        jt.fit_lognormal(x, lower, weights=x[0], where=x < 7),
        jt.fit_lognormal(flat, lower, groups=ids),
        jt.fit_lognormal(flat, lower, groups=np.random.default_rng(0).permutation(ids)),
        jt.fit_by(pd.DataFrame({"x": flat, "id": ids}), "x", "id", 2, family="lognormal"),
    ]


def censored(size):
    x = data(size.groups, size.values)
    losses = jt.Intervals.right_censored(x.clip(max=6), x > 6)
    return jt.fit_lognormal(losses, jt.PerValue(np.linspace(1, 2, size.values)))


def censored_fits(size):
    fit = censored(size)
    return fit, fit[3], fit[[2, 0]], str(fit), fit.stderr, fit.dist.with_bounds(0, 9).mean()


def inference_on_censored_fits(size):
    fit = pickle.loads(pickle.dumps(censored(size)))
    jt.plot.qq(fit)
    plt.close("all")
    return jt.confidence_interval(fit, "sigma"), jt.power_law_test(fit)


def fractions_among_counts(size):
    x = np.ceil(data(size.groups, size.values))
    x[0, 0] = 3.5
    ids = np.arange(x.size) % size.groups
    with pytest.warns(jt.FitWarning, match="NOT_WHOLE"):
        return jt.fit_lognormal(x, discrete=True), jt.fit_lognormal(
            x.ravel(), groups=ids, discrete=True
        )


def summaries(size):
    x = data(size.groups, size.values)
    summary = jt.summarize(x, family="lognormal")
    made = jt.Summary.from_moments(size.values, x.mean(1), x.var(1))
    fit = jt.fit_summary(summary.scaled(0.5).merge(summary[0]), 2)
    return fit, made.mean, made.variance, fit.dist.log_likelihood(summary)


def attributes_of_a_batch(size):
    _, fit = batch(size)
    dist = pickle.loads(pickle.dumps(fit)).dist
    return [
        *(
            fit[3],
            fit[1:],
            fit[[2, 0]],
            fit[fit.converged],
            fit[:, None],
            next(iter(fit)),
            str(fit),
        ),
        *(fit.check().beta, fit.aic, fit.bic, fit.stderr, fit.covariance, jt.check_jacobian(fit)),
        *(dist.mu, dist.sigma, dist.alpha, dist.beta, dist.psi, repr(dist)),
    ]


def distributions(size):
    x = data(size.groups, size.values)
    one, many = jt.TruncatedLogNormal(1, 1, 2), jt.TruncatedNormal(x[:, :1], 1, 2)
    counts = jt.DiscreteLogNormal.from_natural(x[0], 0)
    return [
        *(one.cdf(x[0]), one.pdf(x), one.sample(key(), size.values), one.sample(key(), x.shape)),
        *(many.logpdf(x), many.ppf(1 / x[0]), many.var(), many.sigma, many.alpha),
        *(many.sample(key(), size.replicates), many.mode(), many.kl_divergence(many.with_bounds())),
        counts.pmf(np.ceil(x)),
        jt.numpyro.TruncatedLogNormal(1, 1, 2).log_prob(x),
    ]


def draws_of_counts(size):
    return jt.DiscreteLogNormal(data(size.groups), 1).sample(key(), size.replicates)


def intervals_and_tests(size):
    _, fit = batch(size)
    return [
        jt.confidence_interval(fit, "sigma"),
        jt.confidence_interval(fit, "beta", method="wald"),
        jt.confidence_interval(fit, lambda fit: fit.beta, method="wald"),
        jt.power_law_test(fit),
    ]


def intervals_of_functions(size):
    _, fit = batch(size)
    return [
        jt.confidence_interval(fit, lambda fit: fit.dist.sf(5.0), method=method)
        for method in ("wald", "profile")
    ]


def bootstraps(size):
    x, fit = batch(size)
    options = {"key": key(), "num_resamples": size.replicates}
    return jt.bootstrap(fit[0], x[0], **options), jt.bootstrap(fit, x, **options)


def other_simulations(size):
    x, fit = batch(size)
    weights, ids = np.ceil(x), np.repeat(np.arange(size.groups), size.values)
    weighted = jt.fit_lognormal(x, 2, weights=weights)
    resamples = {"key": key(), "num_resamples": size.replicates}
    simulations = {"key": key(), "num_simulations": size.replicates}
    return [
        jt.bootstrap(fit, **resamples),
        jt.bootstrap(weighted, x, weights=weights, **resamples),
        jt.goodness_of_fit(fit, x, **simulations),
        jt.goodness_of_fit(fit, x.ravel(), groups=ids, **simulations),
        jt.power_law_test(fit, **simulations),
    ]


def pooling(size):
    _, fit = batch(size)
    pooled = jt.pool(fit)
    return pooled, pooled[[2, 0]], str(pooled), pooled.dist.mean(), pooled.centre.mu, pooled.beta


def groups_together(size):
    x, fit = batch(size)
    ids, rows = np.repeat(np.arange(size.groups), size.values), censored(size)
    losses = jt.Intervals.right_censored(x.clip(max=6), x > 6)
    resamples = {"key": key(), "num_resamples": size.replicates}
    return [
        *(jt.pool(fit, "sigma"), jt.pool(fit[None], strength=2)[0], jt.pool(rows, "complete")),
        jt.homogeneity_test(fit, key=key(), num_simulations=size.replicates),
        jt.bootstrap(fit, x.ravel(), groups=ids, **resamples),
        jt.bootstrap(rows, losses, **resamples),
    ]


def scans(size):
    x = data(size.values)
    scan = jt.scan_lower(x)
    return [
        *(scan.fit, scan.fits[3], scan.distances()),
        jt.goodness_of_fit(scan, x, key=key(), num_simulations=size.replicates),
        jt.bootstrap(scan, key=key(), num_resamples=size.replicates),
    ]


def _frame(num_rows):
    return pd.DataFrame({"y": data(num_rows), "x": np.cos(np.arange(num_rows))})


def models(size):
    frame = _frame(size.values)
    fit = jt.fit_formula("y ~ x", frame, 2)
    many = jt.bootstrap(fit, frame.y, key=key(), num_resamples=size.replicates)
    return [
        *(str(fit), fit.dist_at(frame).mean(), jt.confidence_interval(fit, "x")),
        *(many[3], many.beta, many.bic, many.scale_coef, many.dist_at(frame, 1).mean()),
        jt.confidence_interval(many, "x", method="wald"),
    ]


def other_models(size):
    frame, long = _frame(size.values), _frame(40_000 + size.values)
    fit = jt.fit_model(frame.y, 2, covariates=frame.x, scale_covariates=frame.x)
    return [
        jt.fit_model(long.y, 2, covariates=long.x),
        jt.fit_formula("y ~ offset(x / 9)", frame, 2).dist_at(frame).mean(),
        fit.table()["z"],
        jt.power_law_test(fit, key=key(), num_simulations=size.replicates),
        fit.dist_at(frame.x, scale_covariates=frame.x).mean(),
        jt.fit_model(jt.Intervals(frame.y, frame.y + 1), 2, clusters=frame.index % size.groups),
    ]


def plots(size):
    x, fit = batch(size)
    for plot in (jt.plot.density, jt.plot.qq, jt.plot.survival):
        plot(fit[0], x[0])
    jt.plot.likelihood(fit[0])
    jt.plot.estimates(fit, "beta")
    jt.plot.scan(jt.scan_lower(x[0]))
    jt.plot.qq(jt.fit_model(x[0], 2))
    plt.close("all")


QUICK = [fits, summaries, attributes_of_a_batch, distributions, intervals_and_tests, bootstraps]
QUICK += [scans, models, censored_fits, pooling]
SLOW = [fractions_among_counts, draws_of_counts, intervals_of_functions, other_simulations]
SLOW += [other_models, plots, inference_on_censored_fits, groups_together]
