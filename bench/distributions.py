"""Densities and draws beside JAX's own: uv run bench/distributions.py"""

import jax
import jax.numpy as jnp
from timing import Compiled, print_machine, print_table, warm_times

import jaxtrunc as jt

jax.config.update("jax_enable_x64", True)
SIZE = 10**6


def jax_logpdf(x, mu, sigma, lower, upper):
    bounds = (lower - mu) / sigma, (upper - mu) / sigma
    return jax.scipy.stats.truncnorm.logpdf(x, *bounds, mu, sigma)


def jax_sample(key, mu, sigma, lower, upper):
    bounds = (lower - mu) / sigma, (upper - mu) / sigma
    return mu + sigma * jax.random.truncated_normal(key, *bounds, (SIZE,), mu.dtype)


print_machine()
rows = []
for dtype in ("float64", "float32"):
    parameters = list(jnp.array([0.3, 1.2, -1, 2], dtype))
    for name, argument, ours, theirs in [
        ("logpdf", jnp.linspace(-1, 2, SIZE, dtype=dtype), lambda d, x: d.logpdf(x), jax_logpdf),
        ("sample", jax.random.key(0), lambda d, key: d.sample(key, (SIZE,)), jax_sample),
    ]:
        runs = {
            "ours": Compiled(ours, jt.TruncatedNormal(*parameters), argument),
            "JAX": Compiled(theirs, argument, *parameters),
        }
        times = warm_times(runs, 15)
        rows.append(
            (name, dtype, 1e3 * times["ours"], 1e3 * times["JAX"], times["ours"] / times["JAX"])
        )
print_table(("a million points", "dtype", "jaxtrunc, ms", "JAX, ms", "ratio"), rows)
