"""Goodness of fit, by parametric bootstrap."""

import functools
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.compiling import allows_nan, compiled
from jaxtrunc._base.family import check_option, to_y
from jaxtrunc._base.pytree import broadcast
from jaxtrunc._data.sample import Sample, read_values
from jaxtrunc._data.summarize import summarize_sample
from jaxtrunc._distributions.families import TruncatedNormal
from jaxtrunc._fit.fitting import fit_quietly
from jaxtrunc._fit.result import Fit, standardised
from jaxtrunc._inference.guards import (
    check_count,
    check_fit,
    fitted_sample,
    is_affordable,
    no_gradient,
)
from jaxtrunc._inference.hypothesis import HypothesisTest, simulated_test
from jaxtrunc._inference.simulation import in_z, replicate
from jaxtrunc._solver.rules import Newton

Statistic = Literal["ks", "ad"]


@allows_nan
def goodness_of_fit(
    fit: Fit,
    data: Any,
    *,
    key: jax.Array,
    statistic: Statistic = "ks",
    num_simulations: int = 999,
    where: Any = None,
    progress: bool = False,
) -> HypothesisTest:
    """Test whether the data could have come from the fitted family.

    Each simulated sample is refitted, so the p-value allows for the estimated parameters. The
    bounds are taken as given, and the data as continuous: heavy rounding is rejected too.

    Args:
        fit: One fit or a batch, without weights or `groups`.
        data: The data that were fitted.
        key: A JAX random key.
        statistic: "ks" for Kolmogorov-Smirnov, or "ad" for Anderson-Darling, which weighs the
            tails more. A value exactly on a bound would make "ad" infinite, so it counts as if
            it had probability 1 / (2 n) beyond it.
        num_simulations: The smallest p-value is 1 / (num_simulations + 1).
        where: The mask that was given to the fit.
        progress: Show a progress bar for a concrete run. Needs the `progress` extra.
    """
    check_fit(fit)
    check_option("statistic", statistic, Statistic)
    check_count("num_simulations", num_simulations)
    fit = no_gradient(fit)
    length = read_values(data).shape[-1]
    advice = "Lower num_simulations, or test fewer groups at a time."
    is_affordable(np.broadcast_to(float(length), fit.shape), num_simulations, advice)
    remedy = "Pass the same data and where=. For a weighted fit, expand the data with np.repeat."
    sample, is_usable = fitted_sample(fit, data, None, where, remedy)
    values = jnp.asarray(sample.values)
    used = jnp.ones_like(values, bool) if sample.where is None else jnp.asarray(sample.where)
    observed = _observe(fit, no_gradient(values), used, statistic)
    count = functools.partial(_count_smaller, statistic)
    arguments = (fit, used, observed)
    smaller = replicate(count, arguments, key, num_simulations, used.size, progress, is_total=True)
    return simulated_test(observed, smaller, num_simulations, is_usable)


def _distance(dist: Any, values: jax.Array, used: jax.Array, statistic: Statistic) -> jax.Array:
    """The statistic of each sample on the last axis."""
    dist = jax.tree.map(lambda leaf: leaf[..., None], broadcast(dist))
    values = jnp.sort(jnp.where(used, values, jnp.inf), -1)
    n = used.sum(-1, keepdims=True).astype(values.dtype)
    rank = jax.lax.broadcasted_iota(values.dtype, values.shape, values.ndim - 1)
    if statistic == "ks":
        offset = dist.cdf(values) - rank / n
        return jnp.where(rank < n, jnp.maximum(offset, 1 / n - offset), 0).max(-1)
    below, above = (jnp.where(p == 0, 0.5 / n, p) for p in (dist.cdf(values), dist.sf(values)))
    terms = (2 * rank + 1) * jnp.log(below) + (2 * (n - rank) - 1) * jnp.log(above)
    return -jnp.where(rank < n, 1 + terms / n, 0).sum(-1)


@compiled("statistic")
def _observe(fit: Fit, values: jax.Array, used: jax.Array, statistic: Statistic) -> jax.Array:
    bounds = (to_y(bound, fit.family) for bound in (fit.lower, fit.upper))
    in_y = TruncatedNormal._from_parameters(fit.dist._parameters, *bounds)
    return _distance(in_y, to_y(values, fit.family), used, statistic)


@compiled("statistic")
def _count_smaller(
    statistic: Statistic,
    fit: Fit,
    used: jax.Array,
    observed: jax.Array,
    key: jax.Array,
    is_wanted: jax.Array,
) -> jax.Array:
    problem, best = standardised(fit, fit.converged)
    draws = in_z(problem, best.alpha, best.psi).sample(key, (is_wanted.size, used.shape[-1]))
    draws = jnp.moveaxis(draws, 1, -1)
    summary = summarize_sample(Sample(draws, where=used[None]), "normal")
    refit = fit_quietly(summary, problem.lower, problem.upper, fit._mode, Newton())
    is_smaller = _distance(refit.dist, draws, used[None], statistic) < observed[None]
    is_wanted = is_wanted.reshape(-1, *(1,) * observed.ndim)
    return (is_smaller & refit.converged & is_wanted).sum(0)
