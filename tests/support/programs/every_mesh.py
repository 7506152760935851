"""Every public function that traces, on two devices. Pass `WAYS`; it prints the cases that fail."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxtrunc as jt

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)
KEY = jax.random.key(0)
X = 1 + np.abs(np.random.default_rng(0).normal(size=(4, 40)))
LONG = 1 + np.abs(np.random.default_rng(1).normal(size=(602, 3)))


def fit(x):
    return jt.fit_lognormal(x, 1)


def methods(x):
    dist, q = fit(x).dist, 1 / x[:, 0]
    points = dist.logpdf(2.0), dist.cdf(2.0), dist.logsf(x[:, 0]), dist.ppf(q), dist.isf(0.1)
    return *points, dist.mean(), dist.var(), dist.entropy(), dist.sample(KEY, (3,)), dist.mu


def of_sharded_points(x):
    dist = jt.TruncatedNormal(0.0, 1.0, 1.0)
    shifted = jt.TruncatedNormal(x, 1.0, 1.0)
    return dist.sf(x), dist.pdf(x), dist.log_mass(x, x + 1), shifted.kl_divergence(dist)


def summaries(x):
    summary = jt.summarize(x.T, axis=0).scaled(0.5).merge(jt.summarize(x + 1)[:])
    published = jt.Summary.from_moments(summary.n, summary.mean, summary.variance)
    return jt.fit_summary(published, 1).psi, jt.TruncatedNormal(0, 1, 1).log_likelihood(summary)


def errors(x):
    fits = fit(x)
    intervals = [
        jt.confidence_interval(fits, "psi", method=m) for m in ("profile", "wald", "adjusted")
    ]
    intervals.append(jt.confidence_interval(fits, lambda fit: fit.dist.mean(), method="wald"))
    intervals.append(jt.confidence_interval(fits, lambda fit: fit.sigma))
    return fits.stderr, fits.covariance, fits.bic, intervals, jt.check_jacobian(fits)


def simulations(x):
    fits, count = fit(x), {"key": KEY, "num_simulations": 9}
    return (
        jt.bootstrap(fits, key=KEY, num_resamples=5).psi,
        jt.bootstrap(fits, x, key=KEY, num_resamples=5).psi,
        jt.goodness_of_fit(fits, x, **count),
        jt.power_law_test(fits, **count),
    )


def equal_lengths(x):
    """For two groups, whose axis is as long as those of the matrices, replicates and draws."""
    fits = fit(x)
    replicates = jt.bootstrap(fits, key=KEY, num_resamples=2)
    return (
        fits.covariance * fits.n[:, None, None],
        jt.check_jacobian(fits).sample * fits.n[:, None, None],
        replicates.psi - fits.psi[:, None],
        replicates[:, 1].psi - fits.psi,
        fits[None].psi - fits.dist.sample(KEY, 2),
    )


def counts(x):
    x = jnp.floor(x**3)
    fits = jt.fit_lognormal(x, discrete=True)
    test = jt.goodness_of_fit(fits, x, key=KEY, num_simulations=9)
    return fits.psi, fits.dist.cdf(2), fits.dist.sample(KEY), test


def models(x):
    fits = jax.vmap(lambda y: jt.fit_model(y, 1, covariates=np.arange(40.0)))(x)
    return fits.alpha, fits.stderr.psi, fits.aic


def gradient(x):
    def total(x):
        return (fit(x).dist.cdf(2.0) + jax.vmap(lambda y: jt.fit_model(y, 1).psi)(x)).sum()

    return jax.grad(total)(x)


def regression(rows):
    y, covariates = rows[:, 0], rows[:, 1:]
    censored = jt.Intervals(jnp.minimum(y, 2.5), jnp.where(y > 2.5, jnp.inf, y))
    exact = jt.fit_model(
        y, 1, covariates=covariates, scale_covariates=covariates, covariance="robust"
    )
    weighted = jt.fit_model(censored, 1, covariates=covariates, weights=y, family="lognormal")
    return exact.alpha, exact.stderr.psi, weighted.alpha, weighted.log_likelihood


def censored_groups(x):
    losses = jt.Intervals.right_censored(jnp.minimum(x, 2.5), x > 2.5)
    fits = jt.fit_lognormal(losses, jt.PerValue(np.linspace(0.5, 1, 40)))
    return fits.psi, fits.stderr.alpha, fits.dist.with_bounds(2).cdf(3.0)


def groups_together(x):
    fits = fit(x)
    within = jt.bootstrap(fits, x.ravel(), groups=np.arange(x.size) // 40, key=KEY, num_resamples=3)
    return (
        jt.pool(fits, "sigma").psi,
        jt.homogeneity_test(fits, key=KEY, num_simulations=9),
        within.psi,
    )


def on_mesh(axis_type, function, data):
    mesh = jax.make_mesh((2,), ("d",), (axis_type,))
    sharded = jax.device_put(data, NamedSharding(mesh, P("d")))
    with jax.set_mesh(mesh):
        compiled = jax.jit(function).lower(sharded).compile()
    if function is regression:
        assert not re.search("all-gather|all-to-all", compiled.as_text())
    return compiled(sharded)


def outside_jit(function, data):
    mesh = jax.make_mesh((2,), ("d",), (AxisType.Explicit,))
    sharded = jax.device_put(data, NamedSharding(mesh, P("d")))
    if function not in (models, gradient):  # JAX's own transformations ask for the mesh
        return function(sharded)
    with jax.set_mesh(mesh):
        return function(sharded)


def in_shard_map(function, data):
    """Each device gets all the data, so that the first's results are those of one device."""
    mesh = jax.make_mesh((2,), ("d",), (AxisType.Auto,))

    def local(data):
        return jax.tree.map(lambda x: x[None], function(data[0]))

    mapped = jax.jit(jax.shard_map(local, mesh=mesh, in_specs=P("d"), out_specs=P("d")))
    return jax.tree.map(lambda x: np.asarray(x)[0], mapped(np.stack([data, data])))


WAYS = {
    "automatic": lambda *case: on_mesh(AxisType.Auto, *case),
    "explicit": lambda *case: on_mesh(AxisType.Explicit, *case),
    "eager": outside_jit,
    "shard_map": in_shard_map,
}
FUNCTIONS = [
    methods,
    of_sharded_points,
    summaries,
    errors,
    simulations,
    equal_lengths,
    counts,
    models,
    gradient,
    regression,
    censored_groups,
    groups_together,
]

for function in FUNCTIONS:
    data = {regression: LONG, equal_lengths: X[:2]}.get(function, X)
    expected = jax.tree.leaves(jax.jit(function)(data))
    for name in sys.argv[1:]:
        try:
            found = jax.tree.leaves(WAYS[name](function, data))
            if function is equal_lengths and name in ("explicit", "eager"):
                places = [list(part.sharding.spec).index("d") for part in found]
                assert places == [0, 0, 0, 0, 1], places
            for part, wanted in zip(found, expected, strict=True):
                np.testing.assert_allclose(part, wanted, 1e-7, 1e-9)
        except Exception as error:
            print(function.__name__, name, repr(error)[:400])
print("checked")
