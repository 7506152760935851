"""Partial pooling: each group is fitted together with `strength` values like the centre's.

That is the conjugate prior. The centre is the complete fit, and the added values have its moments
within the group's own bounds. By default the strength s maximises the marginal likelihood, in which
a group of n values has the term

    gain + (d / 2) * log(s / (n + s)) + w * (3 * (gain - spread / 2) / (n + s) + c(n + s) - c(s))

Here `gain` is the rise of the log-posterior from the centre to the estimates, and d is the number
of free parameters. `spread` is the values' sum of squares about the centre's mean, over its
variance, less n. The first two terms are Laplace's approximation, which shrinks small groups too
far. The third makes the sum exact for an untruncated normal, where w is 1. It does not hold for an
exponential, so w fades to 0 as the centre nears one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import Shared, Status, bundle, is_converged, select
from jaxtrunc._numerics import as_root_of, find_fixed_point, is_integrable, rescale
from jaxtrunc._pooling.complete import pool_completely
from jaxtrunc._pooling.groups import (
    HARMLESS,
    Estimates,
    Groups,
    point_of,
    terms_of_moments,
    total,
    with_other_moments,
)
from jaxtrunc._runtime import fori_loop, fused
from jaxtrunc._solver import (
    Bounds,
    Constraint,
    Information,
    Newton,
    Parameters,
    Problem,
    RowPoint,
    RowTerms,
    gain,
    solve,
)

# ---- The estimates at a given strength -----------------------------------------------------------


class _Prior(NamedTuple):
    """The prior of each group, in its own z.

    Attributes:
        peak: The centre, with the likelihood there of the prior's values.
        mean: Those values' mean of z.
        square: Their mean of z**2.
        exists: Whether the group takes part, and the centre is a distribution on its bounds.
    """

    peak: RowPoint
    mean: jax.Array
    square: jax.Array
    exists: jax.Array

    @classmethod
    def of(cls, groups: Groups, complete: Estimates) -> "_Prior":
        centre = groups.in_own_z(complete.centre)
        exists = is_converged(groups.status) & is_converged(complete.status)
        exists &= is_integrable(*centre, groups.support.lower, groups.support.upper)
        centre = select(exists, centre, HARMLESS)
        model = groups.model(centre)
        terms = terms_of_moments(model, centre, model.first, model.second)
        return fused(cls(point_of(centre, terms, exists), model.first, model.second, exists))


@bundle
class _Posterior:
    """The `SummedLikelihood` of each group's values together with the prior's.

    The solver expects a standardised sample, so its z is the group's z less `mean`, over `std`.

    Attributes:
        groups: The groups.
        prior: Their priors.
        own_share: The share of the weight that is the group's own, n / (n + strength).
        prior_share: The rest, which keeps its digits if it is tiny.
        mean: The mean of the group's z over both kinds of value.
        std: Its standard deviation.
    """

    groups: Shared[Groups]
    prior: _Prior
    own_share: jax.Array
    prior_share: jax.Array
    mean: jax.Array
    std: jax.Array

    @classmethod
    def of(cls, groups: Groups, prior: _Prior, strength: jax.Array) -> "_Posterior":
        """`strength` is that of each pool, and may be infinite."""
        is_mixed = prior.exists & (groups.n > 0) & (strength < jnp.inf)[..., None]
        n, weight = select(is_mixed, (groups.n, strength[..., None]), (0.0, 1.0))
        own, rest = n / (n + weight), weight / (n + weight)
        within = own * (groups.square - groups.mean**2) + rest * (prior.square - prior.mean**2)
        variance = within + own * rest * (groups.mean - prior.mean) ** 2
        mean, std = (
            own * groups.mean + rest * prior.mean,
            jnp.sqrt(jnp.where(variance > 0, variance, 1)),
        )
        return cls(Shared(groups), prior, *fused((own, rest, mean, std)))

    @property
    def exact_share(self) -> jax.Array:
        return self.own_share * self.groups.arrays.exact_share + self.prior_share

    def in_group_z(self, alpha: jax.Array, psi: jax.Array) -> Parameters:
        psi = psi / self.std**2
        return Parameters(alpha / self.std - 2 * psi * self.mean, psi)

    def parts(
        self, at: Parameters, is_wanted: jax.Array, is_differentiable: bool = True
    ) -> tuple[RowTerms, RowTerms, RowTerms]:
        """Return the mean terms in the group's z: of its own values, the prior's, and both."""
        groups, prior = self.groups.arrays, self.prior
        like_centre = groups.replace(rows=None, mean=prior.mean, square=prior.square)
        of_prior = like_centre.terms(at, is_wanted)
        if groups.rows is None:  # Both have the same bounds, so one quadrature serves.
            own = with_other_moments(
                of_prior, at, groups.mean - prior.mean, groups.square - prior.square
            )
        else:
            own = groups.terms(at, is_wanted & (self.own_share > 0), is_differentiable)
        both = (
            self.own_share * a + self.prior_share * b for a, b in zip(own, of_prior, strict=True)
        )
        return own, of_prior, RowTerms._make(both)

    def mean_terms(
        self, alpha: jax.Array, psi: jax.Array, bounds: Bounds, is_differentiable: bool
    ) -> RowTerms:
        is_wanted = self.prior.exists & ~jnp.isnan(alpha + psi)
        at = select(is_wanted, Parameters(alpha, psi), HARMLESS)
        *_, terms = self.parts(self.in_group_z(*at), is_wanted, is_differentiable)
        pairs = zip(terms.shifted(-self.mean), (0, 1, 2, 2, 3, 4), strict=True)
        return RowTerms._make(
            jnp.where(is_wanted, x / self.std**power, jnp.nan) for x, power in pairs
        )

    def maximum(self) -> tuple[Parameters, jax.Array]:
        """Return the estimates in each group's z, and their status."""
        groups = self.groups.arrays
        support, inverse_std = groups.support, 1 / self.std
        problem = Problem.between(
            *(rescale(bound - self.mean, inverse_std) for bound in (support.lower, support.upper))
        )
        if groups.rows is not None:
            problem = problem._replace(rows=self)
        elif (lattice := support.lattice) is not None:
            lattice = lattice._replace(
                offset=lattice.offset + self.mean / lattice.inverse_scale,
                inverse_scale=lattice.inverse_scale * inverse_std,
            )
            problem = problem._replace(lattice=lattice)
        solution = solve(problem, Constraint.of(groups.psi_mode), None, Newton())
        status = jnp.where(self.prior.exists, solution.status, int(Status.NO_MAXIMUM))
        at = self.in_group_z(*select(is_converged(status), solution.parameters, HARMLESS))
        return fused((select(self.own_share > 0, at, self.prior.peak.parameters), status))


# ---- The strength --------------------------------------------------------------------------------

# A strength of this many times the largest group's size is taken to be infinite.
_STRONGEST = 1000.0
# Below this strength the marginal likelihood is taken to rise without end.
_WEAKEST = 1e-14


class _Evidence(NamedTuple):
    """What the marginal likelihood depends on, beside the strength.

    Attributes:
        groups: The groups.
        prior: Their priors.
        at_centre: The likelihood of each group's own values at the centre.
        size: The number of exact values that would say as much about alpha there.
        informs: Whether the group takes part in learning the strength.
    """

    groups: Groups
    prior: _Prior
    at_centre: RowPoint
    size: jax.Array
    informs: jax.Array

    @classmethod
    def of(cls, groups: Groups, prior: _Prior) -> "_Evidence":
        # One value cannot tell the spread within a group from that between groups. Equal continuous
        # values come from rounding, and would make the marginal likelihood infinite at strength 0.
        are_tied = (groups.n * groups.exact_share > 1.5) & (groups.support.lattice is None)
        informs = prior.exists & (groups.has_own_fit | ((groups.n > 1) & ~are_tied))
        centre = prior.peak.parameters
        at_centre = point_of(centre, groups.terms(centre, informs), informs)
        size = groups.n * jnp.maximum(at_centre.terms.in_alpha / prior.peak.terms.in_alpha, 0)
        return cls(groups, prior, *fused((at_centre, size, informs)))


def _c(weight: jax.Array) -> jax.Array:
    """Return the error of Stirling's formula for log Gamma(z + 3/2), where z is half the weight.

    This is the asymptotic series at z + 4, brought back by the recurrence. `gammaln` would cancel
    against the formula for a large z.
    """
    z = weight / 2
    series = (z + 5) * jnp.log1p(5 / z) - 5 - (z + 5) ** -1 / 24 + (z + 5) ** -3 * 7 / 2880
    return series - sum(jnp.log1p((1.5 + k) / z) for k in range(4))


def _freedom_of_psi(groups: Groups, both: RowPoint, variance: jax.Array) -> jax.Array:
    """Return 1 where the estimate of psi is free, and 0 where it is held at zero.

    To count by whether Newton's step would cross zero would make the strength jump. So this rises
    by a cubic over one standard error about that point. `variance` is that estimate's.
    """
    if groups.psi_mode == "zero":
        return jnp.zeros_like(variance)
    _, slope, partial_variance = both.information
    unconstrained = both.psi - both.residual.partial(slope) / partial_variance
    # Censored rows can have negative information, and then its size sets the width.
    inverse_error = jax.lax.rsqrt(jnp.where(variance == 0, 1, jnp.abs(variance)))
    t = jnp.clip(unconstrained * inverse_error + 0.5, 0, 1)
    return jnp.where(groups.support.has_exponential, t**2 * (3 - 2 * t), 1)


def _marginal(inverse_strength: jax.Array, evidence: _Evidence) -> tuple[jax.Array, jax.Array]:
    """Return the log of each pool's marginal likelihood, and an `excess` that is zero at a maximum.

    As the strength grows, the gain falls and Occam's factor rises: the posterior's volume over the
    prior's. The excess is the ratio of those two rates, less one. For w = 0, to set it to zero is
    MacKay's equation.
    """
    groups, prior, at_centre, size, informs = evidence
    posterior = _Posterior.of(groups, prior, 1 / inverse_strength)
    at, status = posterior.maximum()
    is_counted = informs & is_converged(status)
    own, of_prior, both = (point_of(at, x, is_counted) for x in posterior.parts(at, is_counted))
    own_share, prior_share = select(
        is_counted, (posterior.own_share, posterior.prior_share), (0.5, 0.5)
    )
    strength = 1 / inverse_strength[..., None]

    # The data's share of the information, on alpha and on psi, is the effective number of each.
    variance, slope, partial_variance = both.information
    of_alpha = own_share * own.terms.in_alpha / variance
    of_psi = (
        own_share * own.curvature_along(Parameters(-slope, jnp.ones_like(slope))) / partial_variance
    )
    variance_of_psi = of_psi * own_share / (jnp.where(is_counted, groups.n, 1) * partial_variance)
    is_free = _freedom_of_psi(groups, both, variance_of_psi)
    log_occam = jnp.log(prior_share * of_prior.terms.in_alpha / variance) / 2
    log_occam += (
        is_free
        * jnp.log(prior_share * of_prior.information.partial_variance / partial_variance)
        / 2
    )

    # By the envelope theorem, the gain falls at the rate KL(centre, estimates).
    divergence = -gain(prior.peak, of_prior)
    whole_gain, weight = groups.n * gain(at_centre, own) - strength * divergence, size + strength
    # The centre's variance over its sigma**2 is 0 for an exponential, and 1 for a whole normal. The
    # fourth power was chosen by held-out scores.
    w = 1 - (1 - jnp.minimum(2 * prior.peak.psi * prior.peak.terms.in_alpha, 1)) ** 4
    c, slope_of_c = jax.jvp(lambda s: _c(size + s) - _c(s), (strength,), (jnp.ones_like(strength),))
    spread = groups.n * at_centre.residual.partial(2 * prior.mean) / prior.peak.terms.in_alpha
    correction = 3 * (whole_gain - spread / 2) / weight

    value = whole_gain + log_occam + w * (correction + c)
    fall = total(divergence + w * (3 * divergence + correction) / weight, is_counted)
    rise = total((of_alpha + is_free * of_psi) / (2 * strength) + w * slope_of_c, is_counted)
    excess = jnp.where(rise > 0, fall / jnp.where(rise > 0, rise, 1) - 1, jnp.sign(fall))
    return total(value, is_counted), excess


def _excess(inverse_strength: jax.Array, evidence: _Evidence) -> jax.Array:
    _, excess = _marginal(inverse_strength, evidence)
    return excess


def _learnt_strength(groups: Groups, prior: _Prior) -> jax.Array:
    """Return each pool's strength, or NaN if its marginal likelihood has no maximum.

    There may be two maxima, as when one large group sets the centre and small ones differ from it.
    So one search starts from a strength of 1, another from the strongest, and the higher wins. The
    second stops at twice the strength of the first, and so usually takes two steps.
    """
    evidence = _Evidence.of(groups, prior)
    fixed = jax.lax.stop_gradient(evidence)
    sizes = jnp.where(fixed.informs, fixed.size, 0)
    has_any = (sizes > 0).any(-1)
    inverse_size = jnp.where(has_any, fixed.informs.sum(-1, sizes.dtype) / sizes.sum(-1), 1)
    least = 1 / (_STRONGEST * jnp.where(has_any, sizes.max(-1), 1))
    most = jnp.full_like(least, 1 / _WEAKEST)

    def step_at(inverse: jax.Array, _: jax.Array) -> tuple[jax.Array, jax.Array]:
        # If the groups are of one size and their likelihoods are normal, this step is exact.
        value, excess = _marginal(inverse, fixed)
        return excess * (inverse + inverse_size), value

    def search(number: jax.Array, best: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        inverse, highest = best
        start, limit = select(number == 0, (jnp.ones_like(least), most), (least, inverse / 2))
        is_sought = has_any & (limit > least)
        found, value = find_fixed_point(step_at, start, (least, limit), highest, is_sought)
        is_better = (number == 0) | (is_sought & (found < limit) & (value > highest))
        return select(is_better, (found, value), best)

    inverse, _ = fori_loop(np.int32(0), np.int32(2), search, (most, jnp.zeros_like(most)))
    is_root = has_any & (inverse > least) & (inverse < most)
    root = as_root_of(_excess, jnp.where(is_root, inverse, 1), evidence, is_root)
    return jnp.where(is_root, 1 / root, jnp.where(~has_any | (inverse <= least), jnp.inf, jnp.nan))


# ---- The estimates and their errors --------------------------------------------------------------


def _with_error_of_centre(
    own: Information, inverse_weight: jax.Array, centre: Information, share: jax.Array
) -> Information:
    """Return the inverse of a sum of covariances: the posterior's, and `share`**2 of the centre's.

    `own` is the posterior's information for each unit of weight.
    """
    of_psi = inverse_weight / own.partial_variance, share**2 / centre.partial_variance
    centre_part = of_psi[1] / (of_psi[0] + of_psi[1])
    gap = centre.slope - own.slope
    given_psi = inverse_weight / own.variance + share**2 / centre.variance
    given_psi += gap**2 * of_psi[0] * centre_part
    return Information(1 / given_psi, own.slope + centre_part * gap, 1 / (of_psi[0] + of_psi[1]))


def pool_partially(groups: Groups, strength: Any) -> Estimates:
    """Return the estimates, given each pool's strength or None to learn it."""
    complete = pool_completely(groups)
    prior = _Prior.of(groups, complete)
    # The strength is a weight, so a bad one that is traced, and cannot raise, has that status.
    fault = Status.NO_MAXIMUM if strength is None else Status.BAD_WEIGHTS
    strength = _learnt_strength(groups, prior) if strength is None else strength
    is_valid = strength >= 0
    weight = jnp.where(is_valid, strength, 1)
    prior = prior._replace(exists=prior.exists & (groups.has_own_fit | (weight > 0)[..., None]))
    posterior = _Posterior.of(groups, prior, weight)
    at, status = posterior.maximum()
    is_solved = is_converged(status)
    *_, terms = posterior.parts(at, is_solved)

    centre = complete.information
    centre = centre._replace(slope=centre.slope - 2 * groups.position)
    is_finite = is_solved & (weight < jnp.inf)[..., None]
    inverse_weight = jnp.where(
        is_finite, 1 / jnp.where(is_finite, groups.n + weight[..., None], 1), 0
    )
    information = _with_error_of_centre(
        point_of(at, terms, is_solved).information, inverse_weight, centre, posterior.prior_share
    )
    status = jnp.where(is_valid[..., None], status, int(fault))
    status = jnp.where(is_converged(complete.status), status, complete.status)
    return Estimates(groups.units, at, information, status, complete.centre, strength)
