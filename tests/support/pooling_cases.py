"""Groups to pool, as lists of `Rows`, and what pooling should give by scipy alone."""

import numpy as np
from scipy import optimize, special, stats

import jaxtrunc as jt
from support.row_cases import Rows, joined, log_likelihood, log_likelihood_at


def exact_groups(seed=0, sizes=(5, 9, 3, 14, 7, 4, 11, 6), spread=0.6):
    """Each has its own mu, sigma and lower bound, and every other one an upper bound."""
    rng, groups = np.random.default_rng(seed), []
    for number, size in enumerate(sizes):
        mu, sigma = rng.normal(1, spread), rng.lognormal(0, spread / 2)
        lower, upper = rng.uniform(-1.5, 0.5), [np.inf, 4.5][number % 2]
        ends = (lower - mu) / sigma, (upper - mu) / sigma
        groups.append(
            Rows.of(
                stats.truncnorm.rvs(*ends, mu, sigma, size, random_state=rng), None, lower, upper
            )
        )
    return groups


def fit_exact(groups, dtype=None, **options):
    """Every group must have a row, which gives its bounds."""
    rows, ids = joined(groups)
    bounds = np.array([[group.lower[0], group.upper[0]] for group in groups]).T
    values = rows.left if dtype is None else rows.left.astype(dtype)
    return jt.fit_normal(values, *bounds, groups=ids, **options)


def best_mu(rows, sigma):
    """The maximum of one group's likelihood for a fixed sigma: its mu, and its value."""

    def score(mu):
        return log_likelihood(rows, mu + 1e-4, sigma) - log_likelihood(rows, mu - 1e-4, sigma)

    mu = optimize.brentq(score, -60 * sigma, 20 * sigma, xtol=1e-12)
    return mu, log_likelihood(rows, mu, sigma)


def shared_sigma(groups, within=(0.3, 2.5), is_modified=True):
    """The maximum of the profile likelihood of exact values: its sigma, and its value."""

    def loss(sigma):
        total = 0.0
        for rows in groups:
            mu, value = best_mu(rows, sigma)
            ends = (rows.lower - mu) / sigma, (rows.upper - mu) / sigma
            total += value + is_modified * np.log(stats.truncnorm.var(*ends, mu, sigma).sum()) / 2
        return -total

    found = optimize.minimize_scalar(loss, bounds=within, options={"xatol": 1e-9})
    return found.x, -found.fun


def log_posterior(rows, centre, strength):
    """As a function of (alpha, psi). The prior's values lie within the widest bounds."""
    lower, upper = rows.lower.min(), rows.upper.max()
    mu, sigma = centre
    mean, variance = stats.truncnorm.stats((lower - mu) / sigma, (upper - mu) / sigma, mu, sigma)
    # Any two values with those moments have the same likelihood, even if one is out of bounds.
    values = mean + np.sqrt(variance) * np.array([-1, 1])

    def at(point):
        alpha, psi = point
        mu, sigma = -alpha / (2 * psi), (2 * psi) ** -0.5
        mass = stats.norm.sf(lower, mu, sigma) - stats.norm.sf(upper, mu, sigma)
        prior = stats.norm.logpdf(values, mu, sigma).mean() - np.log(mass)
        return log_likelihood_at(rows, alpha, psi) + strength * prior

    return lambda point: at(point) if point[1] > 0 else -np.inf


def normal_evidence(n, means, variances, strength):
    """The exact marginal likelihood of normal groups without bounds, less a constant."""

    def log_integral(weight, variance):
        """Of the likelihood of so many values with that variance, over alpha and psi."""
        power = (weight + 3) / 2
        return special.gammaln(power) - power * np.log(weight * variance / 2) - np.log(weight) / 2

    squares, weight = (means - n @ means / n.sum()) ** 2, n + strength
    whole = n @ (variances + squares) / n.sum()
    variance = (n * variances + strength * whole + n * strength / weight * squares) / weight
    return (log_integral(weight, variance) - log_integral(strength, whole)).sum()


def hessian(function, point, step=1e-4):
    """By central differences."""
    moves = step * np.eye(len(point))
    return np.array(
        [
            [
                function(point + a + b)
                - function(point + a - b)
                - function(point - a + b)
                + function(point - a - b)
                for a in moves
            ]
            for b in moves
        ]
    ) / (4 * step**2)
