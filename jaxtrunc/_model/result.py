"""The result of `fit_model`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base.family import Family
from jaxtrunc._base.pytree import record, static
from jaxtrunc._base.status import Remedies, Status
from jaxtrunc._base.text import ending, plural, status_counts, table
from jaxtrunc._data.labels import column_names, labels, select_columns, warn_if_misaligned
from jaxtrunc._distributions.families import DISTRIBUTIONS, TruncatedLogNormal, TruncatedNormal
from jaxtrunc._distributions.parameters import Natural
from jaxtrunc._fit.outcome import Outcome
from jaxtrunc._model.rows import read_covariates

_REMEDIES = {
    Status.TOO_FEW: "Add rows or drop covariates.",
    Status.CONSTANT: "Check for rounding, and for a covariate that copies the data.",
    Status.NON_FINITE: "Mask those rows with where=.",
    Status.NON_POSITIVE: "Mask the other rows with where=, or fit a normal.",
    Status.OUT_OF_BOUNDS: "Correct the bounds, or mask those rows with where=.",
    Status.BAD_BOUNDS: "Give lower < upper, with None or an infinity for no bound.",
    Status.NO_MAXIMUM: (
        "That is so when the rows of a category are all censored, or all on a bound; drop its "
        "covariate. In float32 a very flat maximum looks the same, so try float64 too."
    ),
}


@record
class ModelStandardErrors:
    """The standard error of each estimate of a `ModelFit`."""

    coef: jax.Array
    sigma: jax.Array
    alpha: jax.Array
    psi: jax.Array

    @property
    def beta(self) -> jax.Array:
        """The same as `alpha`."""
        return self.alpha


@record
class ModelFit(Outcome):
    """Estimates of a model in which mu = design @ coef, and so alpha = design @ alpha.

    Like `Fit`, it is an immutable pytree. The intercept, if any, comes first in each vector.

    Attributes:
        coef: The coefficients of mu. They are infinite on the boundary.
        sigma: The standard deviation before truncation; inf on the boundary.
        alpha: The natural coefficients, -coef / sigma**2, which stay finite.
        psi: 1 / (2 sigma**2).
        log_likelihood: Of the data as given: densities of exact values, probabilities of intervals.
        n: The number of observations, or their total weight.
        status: A `Status`, as an integer.
        num_steps: How many steps the optimiser tried.
        covariance: The inverse observed information of (*alpha, psi); see `Fit.covariance`.
        covariance_mu_sigma: The same for (*coef, sigma); NaN on the boundary.
        stderr: The standard errors `.coef`, `.sigma`, `.alpha`, `.beta` and `.psi`.
        names: The name of each coefficient.
        family: "normal" or "lognormal".
    """

    coef: jax.Array
    sigma: jax.Array
    alpha: jax.Array
    psi: jax.Array
    log_likelihood: jax.Array
    n: jax.Array
    status: jax.Array
    num_steps: jax.Array
    covariance: jax.Array
    covariance_mu_sigma: jax.Array
    stderr: ModelStandardErrors
    _parameters: Natural  # whose origin and alpha are coefficients
    _lower: jax.Array | None  # None if each observation had its own
    _upper: jax.Array | None
    names: tuple[str, ...] = static()
    family: Family = static()
    _has_intercept: bool = static()
    _has_column_names: bool = static()

    @property
    def beta(self) -> jax.Array:
        """The coefficients of a lognormal's beta: `alpha` with one added to the intercept."""
        if not self._has_intercept:
            raise ValueError("Without an intercept, beta is design @ fit.alpha + 1.")
        return self.alpha.at[..., 0].add(1)

    def dist_at(
        self, covariates: Any = None, lower: Any = None, upper: Any = None
    ) -> TruncatedNormal | TruncatedLogNormal:
        """The fitted distribution for each row of new covariates, on the boundary too.

        Args:
            covariates: As for `fit_model`; a frame's columns are matched by name.
            lower: By default the fit's own bound, if that was shared by all observations. Pass
                -inf for none.
            upper: Likewise.
        """
        if self.shape:
            raise ValueError("dist_at takes one fit. Use fit[i], or jax.vmap.")
        bounds = [
            own if given is None else given
            for given, own in ((lower, self._lower), (upper, self._upper))
        ]
        for name, bound in zip(("lower", "upper"), bounds, strict=True):
            if bound is None:
                raise ValueError(
                    f"Each observation had its own {name} bound, so pass {name}= here."
                )
        warn_if_misaligned(
            covariates=labels(covariates)[:1], lower=labels(lower), upper=labels(upper)
        )
        design = self._design(covariates)
        origin, alpha = (
            jnp.matmul(design, x, precision="highest")
            for x in (self._parameters.origin, self._parameters.alpha)
        )
        parameters = Natural(origin, self._parameters.scale, alpha, self._parameters.psi)
        return DISTRIBUTIONS[self.family]._from_parameters(parameters, *bounds)

    def _design(self, covariates: Any) -> jax.Array:
        wanted = list(self.names[self._has_intercept :])
        if covariates is None and not wanted:
            return jnp.ones(1, self.psi.dtype)
        if covariates is None:
            raise ValueError(f"Pass covariates for {wanted}.")
        if self._has_column_names and (names := column_names(covariates)) is not None:
            columns = {str(name): name for name in names}
            if absent := [name for name in wanted if name not in columns]:
                raise ValueError(f"The covariates lack the columns {absent}.")
            covariates = select_columns(covariates, [columns[name] for name in wanted])
        matrix = read_covariates(covariates)
        if matrix.shape[1] != len(wanted):
            raise ValueError(f"covariates must have shape (n, {len(wanted)}); got {matrix.shape}.")
        padding = ((0, 0), (int(self._has_intercept), 0))
        return jnp.pad(jnp.asarray(matrix, self.psi.dtype), padding, constant_values=1)

    def _size(self) -> tuple[int, jax.Array]:
        return len(self.names) + 1, self.n

    def _remedies(self) -> Remedies:
        return _REMEDIES

    def _table(self) -> str:
        if self.shape:
            kind = plural(self.status.size, f"truncated {self.family} model")
            return f"{kind} of {', '.join(self.names)}: {status_counts(np.asarray(self.status))}"
        self = jax.device_get(self)
        vector, scalar = ("alpha", "psi") if self.psi == 0 else ("coef", "sigma")
        estimates, errors = (
            np.append(getattr(source, vector), getattr(source, scalar))
            for source in (self, self.stderr)
        )
        rows = zip((*self.names, scalar), estimates, errors, strict=True)
        lines = [
            f"Truncated {self.family} model, n = {self.n:,.10g}",
            table([("", vector, "stderr"), *rows]),
            ending(float(self.log_likelihood), int(self.status), int(self.num_steps), _REMEDIES),
        ]
        return "\n".join(lines)
