"""A policy's gradients in float32, beside NumPyro's: uv run bench/policy.py

Each of 100,000 actions in [-1, 1] has its own mu, from a normal with standard deviation 1, as from
a network that does not squash its output. A gradient is that of one action's term, in mu and sigma.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from timing import Compiled, print_machine, print_table, warm_times

import jaxtrunc as jt
import jaxtrunc.numpyro as jtn

SIZE = 10**5
KEY = jax.random.key(0)
POLICIES = {
    "NumPyro": lambda mu, sigma: nd.TruncatedNormal(mu, sigma, low=-1.0, high=1.0),
    "jaxtrunc": lambda mu, sigma: jtn.TruncatedNormal(mu, sigma, -1.0, 1.0),
}


def gradient_of(policy):
    """The reparameterised gradient of a reward with an entropy bonus, as in soft actor-critic."""

    def loss(mu, sigma):
        dist = policy(mu, sigma)
        action = dist.sample(KEY)
        return ((action - 0.3) ** 2 + 0.1 * dist.log_prob(action)).sum()

    return jax.grad(loss, (0, 1))


def divergence(mu, sigma, old_mu):
    old = jt.TruncatedNormal(old_mu, sigma, -1.0, 1.0)
    return old.kl_divergence(jt.TruncatedNormal(mu, sigma, -1.0, 1.0)).mean()


print_machine()
mu = jnp.asarray(np.random.default_rng(0).normal(size=SIZE))
sigma = jnp.full_like(mu, 0.05)
runs = {name: Compiled(gradient_of(policy), mu, sigma) for name, policy in POLICIES.items()}
rows = []
for scale in (0.5, 0.2, 0.05, 1e-3, 1e-6):
    gradients = (run.executable(mu, jnp.full_like(mu, scale)) for run in runs.values())
    counts = [int((~np.isfinite(gradient).all(0)).sum()) for gradient in gradients]
    rows.append((f"{scale:g}", *(f"{count / SIZE:.1%} ({count:,})" for count in counts)))
print_table(("sigma", *(f"not finite, {name}" for name in runs)), rows)

runs["`kl_divergence`"] = Compiled(jax.value_and_grad(divergence), mu, sigma, mu + 0.01)
times = warm_times(runs)
print_table(
    ("gradient at sigma 0.05", "ms", "compile, s"),
    [(name, 1e3 * times[name], run.compile_seconds) for name, run in runs.items()],
)
