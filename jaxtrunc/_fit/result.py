"""The result of a fit."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import (
    Family,
    Remedies,
    Status,
    closing_lines,
    has_estimates,
    plural,
    record,
    select,
    static,
    status_counts,
    table,
)
from jaxtrunc._data import Summary
from jaxtrunc._distributions import (
    DISTRIBUTIONS,
    DiscreteLogNormal,
    Natural,
    TruncatedLogNormal,
    TruncatedNormal,
)
from jaxtrunc._fit.outcome import Outcome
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
from jaxtrunc._runtime import blockwise, elementwise, fetch, fused, without_compiling
from jaxtrunc._solver import Constraint, PsiMode, Pueyo, Solver, standardise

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


@record
class Fit(Outcome):
    """The maximum-likelihood estimates for one sample, or for each of a batch of samples.

    The density of y (the data, or their log) is proportional to `exp(-alpha*y - psi*y**2)`. A fit
    is an immutable pytree whose arrays have the shape of the batch. Index a batch, as in `fit[0]`,
    to get some of its groups, and print a fit to see its estimates with their standard errors.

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
        lower: The lower bound. Without one it is -inf, or 0 for a lognormal.
        upper: The upper bound. Without one it is inf.
        summary: The `Summary` that was fitted.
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
        kind = DiscreteLogNormal if self.discrete else DISTRIBUTIONS[self.family]
        return kind._from_parameters(fitted_parameters(self), self.lower, self.upper)

    @property
    def covariance(self) -> jax.Array:
        """The covariance matrix of (alpha, psi), or equally (beta, psi), of shape `(*batch, 2, 2)`.

        It is the inverse of the Fisher information, and NaN for a group that did not converge. On
        the boundary it is that of an estimate free to cross it, so it gives the scale of the error
        but no normal interval. With `psi="zero"` psi's entries are 0.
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

    def _num_parameters_and_n(self) -> tuple[int, jax.Array]:
        return (1 if self._mode == "zero" else 2), self.n

    def _remedies(self) -> Remedies:
        other = ", or use solver=jt.Newton()" if isinstance(self._solver, Pueyo) else ""
        remedies = {Status.MAX_STEPS: f"Raise the solver's max_steps or tol{other}."}
        remedies |= _ZERO_PSI_REMEDIES if self._mode == "zero" else {}
        return remedies | (_COUNT_REMEDIES if self.discrete else {})

    def _text(self) -> str:
        names = ["alpha" if self.family == "normal" else "beta", "psi", "mu", "sigma"]
        return _batch_table(self, names) if self.shape else _single_table(self, names)


def check_fit(fit: Any) -> None:
    """Raise unless a user's argument is a `Fit`."""
    if not isinstance(fit, Fit):
        raise TypeError(f"Expected a Fit, as from fit_normal; got {type(fit).__name__}.")


def standardised(fit: Fit, is_usable: jax.Array | None = None) -> Standardised:
    """Return the fit in z. By default the usable groups are those that converged."""
    is_usable = fit.converged if is_usable is None else is_usable
    alpha, psi = select(is_usable, (fit._alpha_z, fit._psi_z), _PLACEHOLDER_SOLUTION)
    constraint = Constraint.of(fit._mode)
    return fused(
        Standardised(
            standardise(fit.summary, fit.lower, fit.upper, constraint, is_usable, fit.discrete),
            alpha,
            psi,
            Units.of(fit.summary, fit.lower, fit.upper, constraint, is_usable),
            jnp.where(is_usable, fit.n, 1),
            is_usable,
            fit._mode,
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


def _kind(fit: Fit) -> str:
    return f"{'discrete' if fit.discrete else 'truncated'} {fit.family}"


def _single_table(fit: Fit, names: list[str]) -> str:
    """Return the text of one fit, with a row for each of the named estimates."""
    stderr, fit = jax.device_get((fit.stderr, fit))
    rows = [[name, float(getattr(fit, name)), float(getattr(stderr, name))] for name in names]
    lines = [
        f"{_kind(fit).capitalize()} on [{fit.lower:.6g}, {fit.upper:.6g}], n = {fit.n:,.10g}",
        table([["", "estimate", "stderr"], *rows]),
        closing_lines(
            float(fit.log_likelihood), int(fit.status), int(fit.num_steps), fit._remedies()
        ),
    ]
    return "\n".join(lines)


def _batch_table(fit: Fit, names: list[str]) -> str:
    """Return the text of a batch, with a row for each of its first groups."""
    size = fit.status.size
    head = jax.tree.map(lambda leaf: fetch(leaf).ravel()[:_GROUPS_SHOWN], fit)
    columns = {"n": [f"{n:.10g}" for n in head.n]}
    stderr = head.stderr
    for name in names:
        pairs = zip(getattr(head, name), fetch(getattr(stderr, name)), strict=True)
        columns[f"{name} (stderr)"] = [f"{value:.5g} ({error:.2g})" for value, error in pairs]
    columns["status"] = [Status(code).name for code in head.status]
    labels = (",".join(map(str, index)) for index in np.ndindex(fit.shape))
    rows = [["group", *columns], *zip(labels, *columns.values(), strict=False)]
    title = f"{plural(size, f'{_kind(fit)} fit')}: {status_counts(fetch(fit.status))}"
    more = [f"... and {size - _GROUPS_SHOWN:,} more"] if size > _GROUPS_SHOWN else []
    return "\n".join([title, table(rows), *more])
