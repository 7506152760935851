"""`pool`, and its result."""

import dataclasses
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import (
    Family,
    Remedies,
    Status,
    broadcast,
    check_option,
    is_converged,
    is_traced,
    record,
    select,
    static,
    warn,
)
from jaxtrunc._data import GroupedRows, as_numbers, cast
from jaxtrunc._distributions import (
    DiscreteLogNormal,
    Natural,
    TruncatedLogNormal,
    TruncatedNormal,
)
from jaxtrunc._fit import (
    Fit,
    Outcome,
    StandardErrors,
    Standardised,
    batch_table,
    describe_failures,
    distribution_for,
    estimate_columns,
    printed_names,
    standard_errors,
)
from jaxtrunc._pooling.complete import pool_completely
from jaxtrunc._pooling.groups import (
    HARMLESS,
    Estimates,
    Groups,
    check_batch,
    groups_of,
    with_its_groups,
)
from jaxtrunc._pooling.partial import pool_partially
from jaxtrunc._pooling.shared_psi import pool_psi
from jaxtrunc._runtime import (
    allows_nan,
    can_fetch,
    compiled,
    fetch,
    in_enabled_precision,
    numpy_views,
    private_copy,
    without_compiling,
)
from jaxtrunc._solver import Information

How = Literal["partial", "sigma", "complete"]
Distribution = TruncatedNormal | TruncatedLogNormal | DiscreteLogNormal

_IN_ALL = "Here that is so of all the groups together. Add data."
_REMEDIES = {
    Status.MAX_STEPS: "Pooling gives NaN in their place. Try float64.",
    Status.TOO_FEW: _IN_ALL,
    Status.CONSTANT: "Here that is so of all the groups together. Check for rounding.",
}
_USE_PARTIAL = "Use how='partial' or 'complete'."
_REMEDIES_OF = {
    "complete": {
        Status.NO_MAXIMUM: (
            "That is so when all the groups' values are on their bounds, or all their intervals "
            "have a point in common. Add data."
        )
    },
    "sigma": {
        Status.TOO_FEW: f"A shared sigma needs some group with two. {_USE_PARTIAL}",
        Status.CONSTANT: f"A shared sigma needs some group whose values differ. {_USE_PARTIAL}",
        Status.NO_MAXIMUM: (
            "A group's own alpha is infinite if all its values reach one bound, and so is psi if "
            f"no group has a fit of its own. {_USE_PARTIAL}"
        ),
    },
    "partial": {
        Status.BAD_WEIGHTS: "Give each value a finite weight >= 0, and a strength >= 0.",
        Status.NO_MAXIMUM: (
            "Either the centre is no distribution within this group's bounds, or even "
            "how='complete' has no maximum. If pooled.strength is NaN, pass one."
        ),
    },
}


@record
class Pooled(Outcome):
    """The result of `pool`: estimates for each group, which draw on the other groups.

    It is an immutable pytree, and can be indexed as a `Fit` can. It is not a `Fit`, since its
    estimates do not maximise each group's own likelihood. Its arrays have the shape of the fits,
    but for `centre` and `strength`, which lack their last axis. The estimates are NaN for a group
    that did not converge.

    Attributes:
        alpha: The linear coefficient of each group, as in a `Fit`.
        psi: The quadratic coefficient.
        mu: The mean of y before truncation, which is infinite when psi is 0.
        sigma: The standard deviation of y before truncation, which is infinite when psi is 0.
        stderr: The standard errors `.alpha`, `.beta`, `.psi`, `.mu` and `.sigma`. With "complete"
            and "sigma" they assume that the groups do share what was pooled. With "partial" they
            say how far a group's true parameters may be from its estimates, on average over the
            groups, and leave out the error of the strength.
        status: A `Status` for each group, as an integer.
        n: Each group's number of values, or their total weight.
        lower: Each group's lower bound, as in a `Fit`.
        upper: Each group's upper bound.
        strength: The weight of the centre in each group, in values. It is inf with "complete", or
            if the groups differ no more than by chance, and NaN with "sigma".
        how: "partial", "sigma" or "complete".
        family: "normal" or "lognormal".
        discrete: Whether the data are counts.
    """

    alpha: jax.Array
    psi: jax.Array
    mu: jax.Array
    sigma: jax.Array
    stderr: StandardErrors
    status: jax.Array
    n: jax.Array
    lower: jax.Array
    upper: jax.Array
    _parameters: Natural
    strength: jax.Array
    _centre: Natural
    _widest_bounds: tuple[jax.Array, jax.Array]
    how: How = static()
    family: Family = static()
    discrete: bool = static()

    @property
    def beta(self) -> jax.Array:
        """`alpha + 1`, which for a lognormal with psi = 0 is the exponent of the power law."""
        return without_compiling(lambda alpha: alpha + 1, self.alpha)

    @property
    def dist(self) -> Distribution:
        """The distribution of each group, within its own bounds."""
        return distribution_for(self, self._parameters, self.lower, self.upper)

    @property
    def centre(self) -> Distribution:
        """The distribution that stands for all the groups, within the widest of their bounds.

        It is the complete fit. With "sigma" it has the shared psi instead, and the mean of the
        groups' alphas weighted by their precisions.
        """
        return distribution_for(self, self._centre, *self._widest_bounds)

    def __getitem__(self, index: Any) -> Self:
        """Return some of the groups. Of several pools, each group takes its centre and strength."""
        of_pools = {name: getattr(self, name) for name in ("strength", "_centre", "_widest_bounds")}
        if self.strength.ndim == 0:
            groups = dataclasses.replace(self, **dict.fromkeys(of_pools))
            return dataclasses.replace(super(Pooled, groups).__getitem__(index), **of_pools)

        def for_each_group(leaf: Any) -> Any:
            leaf = leaf if leaf.ndim == len(self.shape) else leaf[..., None]
            return leaf.__array_namespace__().broadcast_to(leaf, self.shape)

        spread = without_compiling(lambda tree: jax.tree.map(for_each_group, tree), of_pools)
        return super(Pooled, dataclasses.replace(self, **spread)).__getitem__(index)

    def _remedies(self) -> Remedies:
        remedies = _REMEDIES | _REMEDIES_OF[self.how]
        if can_fetch(self.strength) and (fetch(self.strength) == 0).any():
            remedies[Status.NO_MAXIMUM] = (
                "With strength=0 a group needs a fit of its own. Raise it."
            )
        return remedies

    def _columns(self) -> dict[str, Any]:
        """Return the columns that this adds to the result of `fit_by`."""
        columns = estimate_columns(self)
        if self.how == "partial":
            columns["strength"] = np.broadcast_to(fetch(self.strength), self.shape)
        return columns

    def _text(self) -> str:
        summary = f"how={self.how!r}"
        if self.strength.ndim == 0:
            centre, names = self.centre, printed_names(self.family)
            shown = ", ".join(f"{name} {float(fetch(getattr(centre, name))):.5g}" for name in names)
            if self.how == "partial":
                summary += f", strength {float(fetch(self.strength)):.4g}"
            summary += f"; centre: {shown}"
        return f"{batch_table(self, 'pooled {}', lambda head: {'n': head.n})}\n{summary}"


@allows_nan
def pool(fits: Fit, how: How = "partial", strength: Any = None) -> Pooled:
    """Estimate each group of a batch with the help of the others.

    The last axis of the batch is pooled, and each group keeps its own bounds. Groups that have no
    fit of their own, being empty, constant or too small, take part. Those with bad input are left
    out, with their status and a `FitWarning`. The result is differentiable in the data.

    Args:
        fits: A batch of fits, of any kind but `psi="free"`. With `psi="zero"`, psi stays at zero.
        how: "partial" shrinks each group towards the fit of all, by adding `strength` values that
            are like that fit's. "sigma" gives all groups one psi, which maximises the modified
            profile likelihood, and each its own alpha. "complete" gives all one alpha and psi.
        strength: For "partial", the weight of the prior in values, from 0 for separate fits to inf
            for one fit. An array broadcasts against the other axes of the batch. By default it
            maximises the marginal likelihood.

    Returns:
        A `Pooled`, with the estimates, standard errors, status and `dist` of each group.

    Examples:
        >>> fits = jt.fit_normal([[2, 3, 5], [6, 8, 9], [1, 2, 9]], lower=0)
        >>> print(jt.pool(fits, strength=3).sigma.round(2))
        [2.93 2.74 5.28]
    """
    check_batch(fits, "pool")
    check_option("how", how, How)
    fits = in_enabled_precision(fits)
    if strength is not None:
        strength = _read_strength(strength, how, fits)
    pooled = with_its_groups(lambda *given: _pool(*given, how), fits, "pool", strength)
    if not is_traced(pooled):
        remedies = {**fits._remedies(), **pooled._remedies()}
        if problem := describe_failures(pooled.status, remedies, "pooled"):
            warn(f"In pooling, {problem}")
    return pooled


def _read_strength(strength: Any, how: How, fits: Fit) -> Any:
    """Return the user's strength with the shape of the pools, or raise."""
    if how != "partial":
        raise ValueError(f"strength= is for how='partial', and how={how!r} has none.")
    strength = private_copy(cast(as_numbers(strength, "strength"), fits.n.dtype))
    shape = fits.shape[:-1]
    if strength.ndim > len(shape) or any(
        own not in (1, length)
        for own, length in zip(strength.shape[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(
            f"strength has shape {strength.shape}, but needs one number for all the groups that "
            f"are pooled together, so it must broadcast to {shape}. To try several, use a loop."
        )
    strength = numpy_views(strength)
    if not is_traced(strength) and not fetch(strength >= 0).all():
        raise ValueError("strength is a number of values, so it must be >= 0, or inf.")
    return strength.__array_namespace__().broadcast_to(strength, shape)


@compiled("how")
def _pool(fits: Fit, rows: GroupedRows | None, strength: jax.Array | None, how: How) -> Pooled:
    groups = groups_of(fits, rows)
    if how == "partial":
        estimates = pool_partially(groups, strength)
    else:
        estimates = pool_psi(groups) if how == "sigma" else pool_completely(groups)
    return _assemble(fits, groups, estimates, how)


def _assemble(fits: Fit, groups: Groups, estimates: Estimates, how: How) -> Pooled:
    """Return the estimates in the data's units, with their errors and their final status."""
    status = jnp.where(is_converged(groups.status), estimates.status, groups.status)
    is_solved = is_converged(status)
    units, at, information = broadcast(estimates[:3], status.shape)
    at = select(is_solved, at, HARMLESS)
    is_on_boundary = (at.psi == 0) & (groups.psi_mode != "zero")
    solved = jnp.where(is_on_boundary, int(Status.BOUNDARY), int(Status.CONVERGED))
    status = jnp.where(is_solved, solved, status).astype(np.int32)

    # Under "sigma", nothing is known of an empty group's alpha.
    is_known = is_solved & (information.variance > 0)
    variance, slope, partial_variance = information
    information = Information(
        jnp.where(is_known, variance, 1), *select(is_solved, (slope, partial_variance), (0.0, 1.0))
    )
    # The information is that of all the values, so n is 1.
    in_z = Standardised(
        groups.support,
        at.alpha,
        at.psi,
        units,
        jnp.ones_like(at.psi),
        is_solved,
        groups.psi_mode,
        information,
    )
    stderr = standard_errors(in_z)
    unknown = {
        name: jnp.where(is_known | jnp.isnan(error), error, jnp.inf)
        for name, error in (("alpha", stderr.alpha), ("mu", stderr.mu))
    }

    def reported(values: Any, exists: jax.Array) -> Any:
        return jax.tree.map(lambda x: jnp.where(exists, x, jnp.nan), values)

    parameters, pool, has_any = units.parameters(*at), groups.pool, is_solved.any(-1)
    return Pooled(
        *reported((*parameters.natural(), *parameters.standard()), is_solved),
        stderr=dataclasses.replace(stderr, **unknown),
        status=status,
        n=fits.n,
        lower=groups.lower,
        upper=groups.upper,
        _parameters=reported(parameters, is_solved),
        strength=estimates.strength,
        _centre=reported(pool.units.parameters(*estimates.centre), has_any),
        _widest_bounds=(pool.lower, pool.upper),
        how=how,
        family=fits.family,
        discrete=fits.discrete,
    )
