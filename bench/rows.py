"""Value and gradient with a mu and sigma for each row, beside NumPyro: uv run bench/rows.py"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions
from numpyro.infer.util import log_density
from timing import Compiled, print_machine, print_table, warm_times

import jaxtrunc as jt

jax.config.update("jax_enable_x64", True)
ROWS, KEY = 10**6, jax.random.key(0)
rng = np.random.default_rng(0)


def theirs(mu, sigma, lower, upper=None):
    return numpyro.distributions.TruncatedNormal(mu, sigma, low=lower, high=upper)


WORK = {
    "`logpdf`, one bound": (
        lambda mu, sigma, x, key: jt.TruncatedNormal(mu, sigma, 0.0).logpdf(x),
        lambda mu, sigma, x, key: theirs(mu, sigma, 0.0).log_prob(x),
    ),
    "`logpdf`, two bounds": (
        lambda mu, sigma, x, key: jt.TruncatedNormal(mu, sigma, 0.0, 2.0).logpdf(x),
        lambda mu, sigma, x, key: theirs(mu, sigma, 0.0, 2.0).log_prob(x),
    ),
    "`sample`": (
        lambda mu, sigma, x, key: jt.TruncatedNormal(mu, sigma, 0.0).sample(key),
        lambda mu, sigma, x, key: theirs(mu, sigma, 0.0).sample(key),
    ),
    "`cdf`": (
        lambda mu, sigma, x, key: jt.TruncatedNormal(mu, sigma, 0.0).cdf(x),
        lambda mu, sigma, x, key: theirs(mu, sigma, 0.0).cdf(x),
    ),
    "`log_mass`": (
        lambda mu, sigma, x, key: jt.TruncatedNormal(mu, sigma, 0.0).log_mass(x, x + 1),
        lambda mu, sigma, x, key: jnp.log(
            theirs(mu, sigma, 0.0).cdf(x + 1) - theirs(mu, sigma, 0.0).cdf(x)
        ),
    ),
}


def compiled(function, arguments, is_mapped):
    if is_mapped:
        function = jax.vmap(function)
        arguments = [*(x.reshape(1000, -1) for x in arguments[:3]), jax.random.split(KEY, 1000)]
    gradient = jax.value_and_grad(lambda *x: function(*x).sum(), (0, 1))
    return Compiled(gradient, *arguments)


def compare(name, dtype, is_mapped):
    """One row lies 40 sigma out, to show that it slows no other."""
    mu = np.r_[-80, rng.normal(size=ROWS - 1)]
    columns = mu, rng.uniform(0.5, 2, ROWS), rng.uniform(0, 2, ROWS)
    arguments = [*(jnp.array(x, dtype) for x in columns), KEY]
    ours, peer = (compiled(function, arguments, is_mapped) for function in WORK[name])
    times = warm_times({"ours": ours, "NumPyro": peer}, 5)
    return (
        name + ", under vmap" * is_mapped,
        dtype,
        1e3 * times["ours"],
        times["ours"] / times["NumPyro"],
        ours.compile_seconds,
        ours.compile_seconds / peer.compile_seconds,
        ours.scratch_bytes / 1e6,
    )


def compare_pooled(groups=200, size=5000):
    """The gradient of a hierarchical model's log-density."""
    lower = jnp.linspace(0, 2, groups)
    x = jt.TruncatedNormal(0.0, 1.0, lower).sample(KEY, size)

    def model(data):
        centre = numpyro.sample("centre", numpyro.distributions.Normal())
        mu = numpyro.sample("mu", numpyro.distributions.Normal(centre).expand([groups]))
        sigma = numpyro.sample("sigma", numpyro.distributions.LogNormal().expand([groups]))
        if isinstance(data, jt.Summary):
            numpyro.factor("x", jt.TruncatedNormal(mu, sigma, lower).log_likelihood(data))
        else:
            numpyro.sample("x", theirs(mu, sigma, lower), obs=data)

    point = {"centre": 0.1, "mu": jnp.zeros(groups), "sigma": jnp.ones(groups)}
    gradient = jax.grad(lambda point, data: log_density(model, (data,), {}, point)[0])
    runs = {"summary": Compiled(gradient, point, jt.summarize(x.T))}
    runs["observations"] = Compiled(gradient, point, x)
    np.testing.assert_allclose(*(run()["mu"] for run in runs.values()), atol=1e-6)
    times = warm_times(runs)
    print_table(
        (f"a gradient for {groups} groups of {size:,}", "ms"),
        [(name, 1e3 * time) for name, time in times.items()],
    )


if __name__ == "__main__":
    print_machine()
    cases = [("float64", False), ("float32", False), ("float64", True)]
    print_table(
        ("", "dtype", "ms", "ratio to NumPyro", "compile, s", "ratio", "scratch, MB"),
        [compare(name, *case) for case in cases for name in WORK],
    )
    compare_pooled()
