"""The result of a fit."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import (
    Family,
    Remedies,
    Status,
    closing_lines,
    has_estimates,
    is_traced,
    outside_tree,
    plural,
    record,
    select,
    static,
    status_counts,
    table,
)
from jaxtrunc._data import GroupedRows, Summary, in_blocks_of_groups
from jaxtrunc._distributions import (
    DISTRIBUTIONS,
    DiscreteLogNormal,
    Natural,
    TruncatedLogNormal,
    TruncatedNormal,
)
from jaxtrunc._fit.outcome import MaximumLikelihood
from jaxtrunc._fit.standardisation import (
    Covariances,
    StandardErrors,
    Standardised,
    Units,
    covariances,
    matrix_of,
    standard_errors,
)
from jaxtrunc._numerics import ROWS_PER_CHUNK
from jaxtrunc._runtime import blockwise, elementwise, fetch, fused, no_gradient, without_compiling
from jaxtrunc._solver import (
    Constraint,
    Information,
    PsiMode,
    Pueyo,
    Solver,
    standardise,
    standardise_rows,
    tile_rows,
)

T = TypeVar("T")

# For a group that is not usable, `standardise` poses the problem on [-0.5, inf). This (alpha, psi)
# solves it, since an exponential of rate 2 has its mean 0.5 above its bound.
_PLACEHOLDER_SOLUTION = (2.0, 0.0)
# A printed batch lists this many of its groups.
_GROUPS_SHOWN = 6
_COUNT_REMEDIES = {
    Status.NO_MAXIMUM: (
        "That is so when the counts take two neighbouring values, or with psi='free' only those "
        "of the bounds; use psi='zero'. In float32, counts that nearly all do so look the same, "
        "so try float64 too."
    )
}
_ON_A_BOUND = "With psi='zero' one value or equal values are enough, but not if they lie on a bound"
_ZERO_PSI_REMEDIES = {
    Status.TOO_FEW: f"{_ON_A_BOUND}. Add data or merge groups.",
    Status.CONSTANT: f"{_ON_A_BOUND}, where the slope would be infinite. Check the bounds.",
}
_ROW_REMEDIES = {
    Status.NO_MAXIMUM: (
        "That is so when all the intervals and values have a point in common or are on their "
        "bounds, and when the best sigma is infinite but some row has no bound. Merge such a group "
        "with others, or use psi='zero' if every row has a bound. In float32 a very flat maximum "
        "looks the same, so try float64 too."
    ),
    Status.ALL_CENSORED: "Merge such a group with others that have exact values.",
    Status.BAD_BOUNDS: (
        "Give lower < upper, with an infinity for no bound; psi='zero' needs a lower bound for "
        "every value, or an upper one."
    ),
    Status.OUT_OF_BOUNDS: (
        "Each value must be within its own bounds, and each interval must overlap them. Correct "
        "the bounds; a value that is only known to be beyond a limit is censored, so give it as "
        "an interval."
    ),
}
_ZERO_PSI_ROW_REMEDIES = {
    Status.NO_MAXIMUM: (
        "With psi='zero' that is so when every row reaches its lower bound, or every row its upper "
        "one. Merge such a group with others."
    )
}
INTERVAL_REMEDIES = {
    Status.OUT_OF_BOUNDS: (
        "Each value must be within its own bounds, and each interval must overlap them by more "
        "than a rounding. Correct the bounds, or leave out a bin that ends at one. A limit at "
        "which values are censored is no bound: give it only in Intervals."
    ),
    Status.NON_FINITE: (
        "If a missing end means that the value is censored, make it -inf or inf, since leaving "
        "such rows out biases the fit. Leave out only the rows of which nothing is known."
    ),
    Status.NON_POSITIVE: (
        "An interval must end above zero. Give a value that was too small to measure as the "
        "interval from 0 to its detection limit, or fit a normal."
    ),
}


@record
class Fit(MaximumLikelihood):
    """The maximum-likelihood estimates for one sample, or for each of a batch of samples.

    The density of y (the data, or their log) is proportional to `exp(-alpha*y - psi*y**2)`. A fit
    is an immutable pytree whose arrays have the shape of the batch. Index a batch, as in `fit[0]`,
    to get some of its groups, and print a fit to see its estimates with their standard errors.

    A fit of `Intervals`, or with a `PerValue` bound, also keeps a copy of its rows, for profile
    intervals, tests and plots. Indexing, copying and pickling keep them. Whatever rebuilds the fit
    from its arrays drops them, as jit, vmap and `jax.device_get` do.

    Attributes:
        alpha: The linear coefficient, which is the exponential's rate when psi is 0.
        psi: The quadratic coefficient, which measures the distance from a power law.
        mu: The mean of y before truncation, `-alpha / (2 * psi)`. It is infinite when psi is 0,
            and NaN when psi is negative.
        sigma: The standard deviation of y before truncation, `1 / sqrt(2 * psi)`. It is infinite
            when psi is 0, and NaN when psi is negative.
        log_likelihood: The log-likelihood of the data as given, so of x for a lognormal.
        status: A `Status` for each group, as an integer.
        num_steps: How many steps the solver tried.
        lower: The lower bound. Without one it is -inf, or 0 for a lognormal. Of `PerValue` bounds
            it is the group's widest.
        upper: The upper bound. Without one it is inf.
        summary: The `Summary` that was fitted. A censored value counts as a missing one there, so
            its group has no mean or variance.
        discrete: Whether the data were fitted as counts. The bounds are then whole numbers.
    """

    alpha: jax.Array
    psi: jax.Array
    mu: jax.Array
    sigma: jax.Array
    log_likelihood: jax.Array
    status: jax.Array
    num_steps: jax.Array
    lower: jax.Array
    upper: jax.Array
    summary: Summary
    # The solution in z, which keeps the digits that alpha loses far from the origin.
    _alpha_z: jax.Array
    _psi_z: jax.Array
    _mode: PsiMode = static()
    _solver: Solver = static()
    discrete: bool = static(default=False)

    @property
    def beta(self) -> jax.Array:
        """`alpha + 1`, which for a lognormal with psi = 0 is the exponent of the power law."""
        return without_compiling(lambda alpha: alpha + 1, self.alpha)

    @property
    def n(self) -> jax.Array:
        """The number of values, or their total weight."""
        return self.summary.n

    @property
    def family(self) -> Family:
        """Either "normal" or "lognormal"."""
        return self.summary.family

    @property
    def dist(self) -> TruncatedNormal | TruncatedLogNormal | DiscreteLogNormal:
        """The fitted distribution. It also exists at psi = 0, where mu and sigma do not."""
        return distribution_for(self, fitted_parameters(self), self.lower, self.upper)

    @property
    def covariance(self) -> jax.Array:
        """The covariance matrix of (alpha, psi), or equally (beta, psi), of shape `(*batch, 2, 2)`.

        For that of (mu, sigma), see `covariance_mu_sigma`.

        It is the inverse of the Fisher information, and NaN for a group that did not converge. On
        the boundary it is that of an estimate free to cross it, so it gives the scale of the error
        but no normal interval. With `psi="zero"` psi's entries are 0. With intervals it is the
        observed information, which on the boundary may have no inverse, and then gives NaN.
        """
        return _covariances(self).alpha_psi

    @property
    def covariance_mu_sigma(self) -> jax.Array:
        """The covariance matrix of (mu, sigma), of shape `(*batch, 2, 2)`; NaN unless psi > 0."""
        return _covariances(self).mu_sigma

    @property
    def stderr(self) -> StandardErrors:
        """The standard errors `.alpha`, `.beta`, `.psi`, `.mu` and `.sigma`."""
        return _standard_errors(self)

    def _size_text(self) -> str:
        return f"n = {self.n:,.10g}"

    def _num_parameters_and_n(self) -> tuple[int, jax.Array]:
        return (1 if self._mode == "zero" else 2), self.n

    def _remedies(self) -> Remedies:
        other = ", or use solver=jt.Newton()" if isinstance(self._solver, Pueyo) else ""
        remedies = {Status.MAX_STEPS: f"Raise the solver's max_steps or tol{other}."}
        remedies |= _ZERO_PSI_REMEDIES if self._mode == "zero" else {}
        return remedies | (_COUNT_REMEDIES if self.discrete else {})

    def _text(self) -> str:
        return batch_table(self, "{} fit", _counts) if self.shape else _single_table(self)


@record
class RowFit(Fit):
    """A `Fit` whose likelihood needs its rows, since they are censored or have their own bounds.

    Its summary only sets the units of z. There a point stands in for each interval, and is counted
    as a bad value, so that the public moments are NaN and the summary cannot be fitted.
    """

    # The fields of the `Information` in z, so that the standard errors need no rows.
    _information: tuple[jax.Array, ...] = dataclasses.field(kw_only=True)
    _censored_weight: jax.Array = dataclasses.field(kw_only=True)
    _has_intervals: bool = static(kw_only=True)
    _rows: GroupedRows | None = outside_tree(default=None, kw_only=True)

    __repr__ = Fit.__repr__

    def __getitem__(self, index: Any) -> Self:
        part = super().__getitem__(index)
        if self._rows is None or self._rows.shape != self.shape:
            return dataclasses.replace(part, _rows=None)

        def pick(numbers: np.ndarray) -> Any:
            return (jnp.asarray(numbers) if is_traced(index) else numbers)[index]

        return dataclasses.replace(part, _rows=self._rows.rearranged(pick))

    def _check_exact(self, purpose: str, remedy: str) -> None:
        """Raise if the data were `Intervals`, for which r* would need more than the likelihood."""
        if self._has_intervals:
            raise ValueError(
                f"{purpose} is for exact values, since its correction rests on the exponential "
                f"family that they form, and Intervals do not. {remedy}"
            )

    def _size_text(self) -> str:
        censored = f", {self._censored_weight:,.10g} censored" if self._has_intervals else ""
        return super()._size_text() + censored

    def _remedies(self) -> Remedies:
        of_intervals = INTERVAL_REMEDIES if self._has_intervals else {}
        of_mode = _ZERO_PSI_ROW_REMEDIES if self._mode == "zero" else {}
        return {**super()._remedies(), **_ROW_REMEDIES, **of_intervals, **of_mode}


def rows_of(fit: RowFit, purpose: str) -> GroupedRows:
    """Return the fit's rows, or raise. `purpose` says what needs them, and begins the error."""
    if fit._rows is None or fit._rows.shape != fit.shape:
        raise ValueError(
            f"{purpose} needs the rows of a fit of Intervals or with PerValue bounds. It loses "
            "them in passing through jit, vmap, jax.tree.map or jax.device_get. Call this in the "
            "function that makes the fit. Only fit.stderr and Wald intervals need no rows."
        )
    return fit._rows


def with_its_rows(function: Callable[[Fit, GroupedRows], T], fit: RowFit, purpose: str) -> T:
    """Return `function(fit, rows)`, which treats each group on its own, block by block."""
    rows = no_gradient(rows_of(fit, purpose))
    return in_blocks_of_groups(
        lambda rows, fit: function(fit, rows), rows, no_gradient(fit), fit.psi.dtype
    )


def check_has_summary(fit: Any, purpose: str, remedy: str) -> None:
    """Raise if a fit was made from rows. `purpose` names what cannot take it."""
    if isinstance(fit, RowFit):
        raise ValueError(
            f"{purpose} is for exact values that share their bounds, and not for a fit of "
            f"Intervals or with PerValue bounds. {remedy}"
        )


def check_fit(fit: Any) -> None:
    """Raise unless a user's argument is a `Fit`."""
    if not isinstance(fit, Fit):
        raise TypeError(f"Expected a Fit, as from fit_normal; got {type(fit).__name__}.")


def standardised(
    fit: Fit, is_usable: jax.Array | None = None, rows: GroupedRows | None = None
) -> Standardised:
    """Return the fit in z. By default the usable groups are those that converged.

    A `RowFit` needs its `rows` for anything but its estimates and their errors.
    """
    is_usable = fit.converged if is_usable is None else is_usable
    constraint, information = Constraint.of(fit._mode), None
    if rows is None:
        problem = standardise(
            fit.summary, fit.lower, fit.upper, constraint, is_usable, fit.discrete
        )
    else:
        # A block's padding repeats a fit, but has no rows.
        is_usable = jnp.logical_and(is_usable, rows.ranges.sizes > 0)
        tiled = tile_rows(rows, fit.lower, fit.upper, fit.family, constraint)
        problem, _ = standardise_rows(
            tiled, fit.summary, fit.lower, fit.upper, constraint, is_usable
        )
    if isinstance(fit, RowFit):
        information = Information(*select(is_usable, fit._information, (1.0, 0.0, 1.0)))
    alpha, psi = select(is_usable, (fit._alpha_z, fit._psi_z), _PLACEHOLDER_SOLUTION)
    return fused(
        Standardised(
            problem,
            alpha,
            psi,
            Units.of(fit.summary, fit.lower, fit.upper, constraint, is_usable),
            jnp.where(is_usable, fit.n, 1),
            is_usable,
            fit._mode,
            information,
        )
    )


@blockwise()
def fitted_parameters(fit: Fit) -> Natural:
    """Return the parameters of the fitted distribution of y, or NaN if there are no estimates."""
    is_usable = has_estimates(fit.status)
    units = Units.of(fit.summary, fit.lower, fit.upper, Constraint.of(fit._mode), is_usable)
    parameters = units.parameters(fit._alpha_z, fit._psi_z)
    return jax.tree.map(lambda leaf: jnp.where(is_usable, leaf, jnp.nan), parameters)


@blockwise()
def _standard_errors(fit: Fit) -> StandardErrors:
    return elementwise(lambda part: standard_errors(standardised(part)), ROWS_PER_CHUNK)(fit)


@blockwise()
def _covariances(fit: Fit) -> Covariances[jax.Array]:
    matrices = elementwise(lambda part: covariances(standardised(part)), ROWS_PER_CHUNK)(fit)
    return Covariances(*(matrix_of(*entries) for entries in matrices))


def distribution_for(
    estimates: Any, parameters: Natural, lower: Any, upper: Any
) -> TruncatedNormal | TruncatedLogNormal | DiscreteLogNormal:
    """Return the distribution with these parameters, of the class that suits a fit or a pool."""
    kind = DiscreteLogNormal if estimates.discrete else DISTRIBUTIONS[estimates.family]
    return kind._from_parameters(parameters, lower, upper)


def printed_names(family: Family) -> list[str]:
    return ["alpha" if family == "normal" else "beta", "psi", "mu", "sigma"]


def _kind(fit: Fit) -> str:
    return f"{'discrete' if fit.discrete else 'truncated'} {fit.family}"


def _single_table(fit: Fit) -> str:
    """Return the text of one fit, with a row for each estimate."""
    names = printed_names(fit.family)
    stderr, fit = jax.device_get((fit.stderr, fit))
    rows = [[name, float(getattr(fit, name)), float(getattr(stderr, name))] for name in names]
    lines = [
        f"{_kind(fit).capitalize()} on [{fit.lower:.6g}, {fit.upper:.6g}], {fit._size_text()}",
        table([["", "estimate", "stderr"], *rows]),
        closing_lines(
            float(fit.log_likelihood), int(fit.status), int(fit.num_steps), fit._remedies()
        ),
    ]
    return "\n".join(lines)


def batch_table(batch: Any, noun: str, counts: Callable[[Any], dict[str, Any]]) -> str:
    """Return the text of a batch of estimates, with a row for each of its first groups.

    `noun` is what the title counts, with {} for the kind of distribution. `counts` gives the first
    columns, by name, for those groups.
    """
    size = batch.status.size
    head = jax.tree.map(lambda leaf: fetch(leaf).ravel()[:_GROUPS_SHOWN], batch)
    columns = {name: [f"{n:.10g}" for n in column] for name, column in counts(head).items()}
    stderr = head.stderr
    for name in printed_names(batch.family):
        pairs = zip(getattr(head, name), fetch(getattr(stderr, name)), strict=True)
        columns[f"{name} (stderr)"] = [f"{value:.5g} ({error:.2g})" for value, error in pairs]
    columns["status"] = [Status(code).name for code in head.status]
    labels = (",".join(map(str, index)) for index in np.ndindex(batch.shape))
    rows = [["group", *columns], *zip(labels, *columns.values(), strict=False)]
    title = f"{plural(size, noun.format(_kind(batch)))}: {status_counts(fetch(batch.status))}"
    more = [f"... and {size - _GROUPS_SHOWN:,} more"] if size > _GROUPS_SHOWN else []
    return "\n".join([title, table(rows), *more])


def _counts(fit: Fit) -> dict[str, Any]:
    if isinstance(fit, RowFit) and fit._has_intervals:
        return {"n": fit.n, "censored": fit._censored_weight}
    return {"n": fit.n}
