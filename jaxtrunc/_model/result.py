"""`ModelFit`, the result of `fit_model`: its fields, its predictions and its printed form."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import (
    Family,
    Remedies,
    Status,
    Storable,
    closing_lines,
    is_traced,
    needs_extra,
    no_lower_bound,
    outside_tree,
    p_value_text,
    plural,
    record,
    static,
    status_counts,
    table,
    with_unit_axes,
)
from jaxtrunc._data import column_names, pandas_axes, warn_if_misaligned
from jaxtrunc._distributions import (
    DISTRIBUTIONS,
    Natural,
    TruncatedLogNormal,
    TruncatedNormal,
    as_float_array,
)
from jaxtrunc._fit import MaximumLikelihood
from jaxtrunc._model.context import Context, Model
from jaxtrunc._model.reading import read_new_rows, read_offset
from jaxtrunc._regression import Coefficients, Estimates, NewDesign, Quantities, natural_of_rows
from jaxtrunc._runtime import (
    blockwise,
    fetch,
    in_enabled_precision,
    numpy_views,
    private_copy,
    to_jax,
    without_compiling,
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _SharedErrors(Storable):
    """The standard errors that every model has, each in the shape of its estimate."""

    coef: jax.Array
    sigma: jax.Array
    alpha: jax.Array
    psi: jax.Array

    @property
    def beta(self) -> jax.Array:
        """The standard errors of beta, which are those of `alpha`."""
        return self.alpha


@record
class ModelStandardErrors(_SharedErrors):
    """The standard error of each estimate of a `ModelFit` with a shared sigma."""

    @property
    def scale_coef(self) -> jax.Array:
        """The standard error of log sigma, on a last axis of length one."""
        return _error_of_log_sigma(self.sigma, self.psi)


@record
class ScaledStandardErrors(_SharedErrors):
    """The standard error of each estimate of a `ModelFit` with scale covariates."""

    scale_coef: jax.Array


@blockwise()
def _error_of_log_sigma(of_sigma: jax.Array, of_psi: jax.Array) -> jax.Array:
    """Return the standard error e of log sigma, from those of sigma and psi.

    By the delta method those are e * sigma and e / sigma**2, so e**3 is of_sigma**2 * of_psi.
    """
    exists = jnp.isfinite(of_sigma) & (of_psi > 0)
    of_sigma, of_psi = (jnp.where(exists, error, 1) for error in (of_sigma, of_psi))
    return jnp.where(exists, jnp.cbrt(of_sigma) ** 2 * jnp.cbrt(of_psi), jnp.nan)[..., None]


REMEDIES = {
    Status.TOO_FEW: "Add rows or drop covariates. With clusters=, there must be two.",
    Status.CONSTANT: "Check for rounding, and for a covariate that copies the data.",
    Status.NON_FINITE: "Mask those rows with where=.",
    Status.NON_POSITIVE: "Mask the other rows with where=, or fit a normal.",
    Status.OUT_OF_BOUNDS: "Correct the bounds, or mask those rows with where=.",
    Status.BAD_BOUNDS: "Give lower < upper, with None or an infinity for no bound.",
    Status.NO_MAXIMUM: (
        "That is so when the rows of a category are all censored, or all on a bound. Leave out "
        "that category's rows and its covariate, since they say nothing about the others. In "
        "float32 a very flat maximum looks the same, so try float64 too."
    ),
}
_ZERO_REMEDIES = {Status.BAD_BOUNDS: "Give lower < upper; psi='zero' needs a bound in every row."}
_FLOAT32_CAUSE = (
    "In float32 a column that is far from zero may only seem so, as the squares of years do. If it "
    "is one, centre it first, as in I(center(t)**2), or fit in float64: pass float64 data, after "
    "jax.config.update('jax_enable_x64', True)."
)
_FLOAT32_REMEDIES = {
    Status.COLLINEAR: (
        f"{_FLOAT32_CAUSE} Otherwise drop it; a set of dummies needs one level left out."
    ),
    Status.CONSTANT_COLUMN: (
        f"{_FLOAT32_CAUSE} Otherwise drop it, or pass intercept=False if it is your own intercept."
    ),
}
_SCALE_REMEDIES = {
    Status.NO_MAXIMUM: (
        "With scale covariates, sigma runs off to zero for rows that the mean fits exactly, and to "
        "infinity for a category that is exponential or all censored; drop that scale covariate. "
        "In float32 a very flat maximum looks the same, so try float64 too."
    )
}


@record
class ModelFit(MaximumLikelihood):
    """The result of `fit_model` or `fit_formula`.

    For a row of the design, which is any intercept and then the covariates, mu is `row @ fit.coef`
    and alpha is `row @ fit.alpha`, if any offset is zero. With scale covariates, `sigma`, `alpha`
    and `psi` are the values where those are zero.

    Like `Fit`, it is an immutable pytree. Shapes are given for one fit with p coefficients and q
    scale covariates. A batch, such as a bootstrap's, has its own axes first.

    Beside its arrays it has a context: a copy of its rows, for profile intervals, tests, bootstraps
    and plots, and a formula's coding. Indexing, copying, pickling and `dataclasses.replace` keep
    that. Whatever rebuilds the fit from its arrays drops it, as jit, vmap and `jax.device_get` do.

    Attributes:
        coef: The coefficients of mu, of shape (p,), with any intercept first. They are infinite on
            the boundary, where psi is zero.
        sigma: The standard deviation before truncation. It is infinite on the boundary.
        alpha: The natural coefficients, -coef / sigma**2, of shape (p,). They stay finite.
        psi: The natural parameter 1 / (2 sigma**2).
        log_likelihood: The log-likelihood of the data as given, from the densities of exact values
            and the probabilities of intervals.
        n: The number of observations, or their total weight.
        status: A `Status`, as an integer.
        num_steps: How many steps the optimiser tried.
        covariance: The covariance of the natural parameters `(*alpha, psi, *scale_coef[1:])`, a
            square matrix of size p + 1 + q; see `Fit.covariance`. **It is not that of `coef`**,
            which is in `covariance_mu_sigma`.
        covariance_mu_sigma: The covariance of `(*coef, sigma, *scale_coef[1:])`, of the same size.
            **This is the one for `coef`**, and R's `vcov`; `covariance` is for `alpha`. It is NaN
            on the boundary.
        covariance_type: How the errors were found: "observed", "robust" or "clustered".
        stderr: The standard errors `.coef`, `.sigma`, `.alpha`, `.beta`, `.psi` and `.scale_coef`.
        names: The name of each coefficient in `coef` and `alpha`.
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
    stderr: ModelStandardErrors | ScaledStandardErrors
    _parameters: Natural  # whose origin and alpha are coefficients
    _lower: jax.Array | None  # None if each observation had its own
    _upper: jax.Array | None
    names: tuple[str, ...] = static()
    family: Family = static()
    _has_intercept: bool = static()
    _has_column_names: bool = static()
    _mode: str = static(default="nonnegative", kw_only=True)
    covariance_type: str = static(default="observed", kw_only=True)
    _has_offset: bool = static(default=False, kw_only=True)
    _context: Context = outside_tree(default=Context(), kw_only=True)

    @property
    def scale_coef(self) -> jax.Array:
        """The 1 + q coefficients of log sigma. The intercept is infinite on the boundary."""
        return _log_sigma(self.sigma)

    @property
    def scale_names(self) -> tuple[str, ...]:
        """The name of each coefficient in `scale_coef`, of which the first is "intercept"."""
        return ("intercept",)

    @property
    def beta(self) -> jax.Array:
        """The coefficients of a lognormal's beta: `alpha` with one added to the intercept."""
        if not self._has_intercept:
            raise ValueError("Without an intercept, beta is design @ fit.alpha + 1.")
        rank = self.alpha.ndim
        on_intercept = np.eye(1, self.alpha.shape[-1], dtype=self.alpha.dtype)
        on_intercept = on_intercept.reshape(*(1,) * (rank - 1), -1)
        return without_compiling(lambda alpha: alpha + on_intercept, self.alpha)

    def dist_at(
        self,
        covariates: Any = None,
        lower: Any = None,
        upper: Any = None,
        *,
        scale_covariates: Any = None,
        offset: Any = None,
    ) -> TruncatedNormal | TruncatedLogNormal:
        """Return the fitted distribution for each row of new covariates, on the boundary too.

        Args:
            covariates: The new rows, in any form that `fit_model` takes. A frame's columns are
                matched by name. For a fit from `fit_formula`, pass a frame with the columns that
                its terms read.
            lower: The lower bound of the new rows. By default it is the fit's own, if all the
                observations shared one. Pass -inf for none.
            upper: The upper bound, with the same default. Pass inf for none.
            scale_covariates: The scale covariates of the new rows. By default they are the columns
                of `covariates` that have their names, or that the formula's terms of log sigma
                read.
            offset: The offset of the new rows, if the fit had one. A formula reads its own.

        Returns:
            A `TruncatedNormal` or a `TruncatedLogNormal` with a batch axis for the rows. A batch
            of fits, such as a bootstrap's, gives the batch shape `fit.shape + (rows,)`.
        """
        coding = self._context.coding_for(covariates, scale_covariates)
        if coding is not None:
            with needs_extra("formula", "dist_at of a fit from a formula"):
                from jaxtrunc._formula import designs
            given = designs.NewRows(covariates, lower, upper, scale_covariates, offset)
            covariates, lower, upper, scale_covariates, offset = designs.code_new_rows(
                coding, given
            )
        fit = in_enabled_precision(self)
        return fit._dist_at_design(covariates, lower, upper, scale_covariates, offset)

    def table(self) -> dict[str, np.ndarray]:
        """Return the printed estimates as equally long columns, ready for any frame library.

        The rows are those of `coef`, and then that of `sigma`, or with scale covariates those of
        `scale_coef`. At psi = 0, `alpha` and `psi` take the place of `coef` and `sigma`.

        Returns:
            The columns "parameter", which is the attribute that holds the row; "name", which is
            the coefficient's; "estimate"; "stderr"; and "z" and "p_value", of the two-sided Wald
            test of zero. Those two are NaN for sigma and psi.

        Examples:
            >>> fit = jt.fit_model([1.2, 2.9, 2.1, 4.4, 3.8, 6.3], lower=1, covariates=range(6))
            >>> fit.table()["name"].tolist()
            ['intercept', 'x0', 'sigma']
        """
        if self.shape or is_traced(self):
            raise ValueError("table() is for one concrete fit. Index a batch first, as in fits[0].")
        fit = jax.device_get(self)
        vector, scalar = ("alpha", "psi") if fit.psi == 0 else ("coef", "sigma")
        parts = {vector: fit.names}
        parts |= {"scale_coef": fit.scale_names} if len(fit.scale_names) > 1 else {scalar: [scalar]}
        parameter = np.repeat(list(parts), list(map(len, parts.values())))
        estimate, stderr = (
            np.hstack([getattr(each, part) for part in parts]).astype(float)
            for each in (fit, fit.stderr)
        )
        with np.errstate(all="ignore"):
            z = np.where(parameter == scalar, np.nan, estimate / stderr)
        return {
            "parameter": parameter,
            "name": np.concatenate(list(parts.values())),
            "estimate": estimate,
            "stderr": stderr,
            "z": z,
            "p_value": np.array([math.erfc(abs(score) / 2**0.5) for score in z]),
        }

    def _dist_at_design(
        self, covariates: Any, lower: Any, upper: Any, scale_covariates: Any, offset: Any
    ) -> TruncatedNormal | TruncatedLogNormal:
        """Return `dist_at`, for covariates that are coded already."""
        bounds = [
            own if given is None else given
            for given, own in ((lower, self._lower), (upper, self._upper))
        ]
        for name, bound in zip(("lower", "upper"), bounds, strict=True):
            if bound is None:
                raise ValueError(
                    f"Each observation had its own {name} bound, so pass {name}= here."
                )
        given = {"covariates": covariates, "scale_covariates": scale_covariates}
        given |= {"lower": lower, "upper": upper, "offset": offset}
        warn_if_misaligned(**{name: pandas_axes(value)[:1] for name, value in given.items()})
        wanted, dtype = self.names[self._has_intercept :], self.psi.dtype
        design = read_new_rows(covariates, "covariates", wanted, self._has_column_names, dtype)
        rows = NewDesign(
            design, self._new_scale(covariates, scale_covariates), self._new_offset(offset)
        )
        if len(counts := {len(x) for x in rows if np.ndim(x) == 2} - {1}) > 1:
            raise ValueError(f"The arguments have different numbers of new rows: {sorted(counts)}.")
        parameters = natural_of_rows(self._coefficients(), rows, self._has_intercept)
        if self.shape:
            bounds = [
                own if given is None else self._for_each_fit(given, name)
                for given, own, name in (
                    (lower, self._lower, "lower"),
                    (upper, self._upper, "upper"),
                )
            ]
            parameters, bounds = without_compiling(self._paired_with_rows, (parameters, bounds))
        return DISTRIBUTIONS[self.family]._from_parameters(parameters, *bounds)

    def _for_each_fit(self, bound: Any, name: str) -> jax.Array:
        """Return a bound of the new rows with the batch's axes before its own."""
        bound = as_float_array(bound, name)
        dtype = self.psi.dtype if jax.typeof(bound).weak_type else bound.dtype

        def repeated(bound: Any, like: Any) -> jax.Array:
            module = bound.__array_namespace__()
            return module.broadcast_to(bound.astype(dtype), like.shape + bound.shape)

        return without_compiling(repeated, bound, self.psi)

    def _paired_with_rows(self, tree: Any) -> Any:
        """Give unit axes to the arrays that have the batch's axes, but not those of the rows."""
        return with_unit_axes(tree, [leaf.ndim - len(self.shape) for leaf in jax.tree.leaves(tree)])

    def _coefficients(self) -> Coefficients:
        return Coefficients(self._parameters)

    def _new_offset(self, offset: Any) -> Any:
        """Return the offset of new rows as a column, if the fit has one."""
        if self._has_offset and offset is None:
            raise ValueError("This fit has an offset, so pass offset= here, even if it is 0.")
        if offset is not None and not self._has_offset:
            raise ValueError("This fit has no offset.")
        return (
            None if offset is None else private_copy(read_offset(offset, self.psi.dtype))[..., None]
        )

    def _new_scale(self, covariates: Any, scale_covariates: Any) -> Any:
        """Return the scale covariates of new rows, if the fit has any."""
        if scale_covariates is not None:
            raise ValueError("This fit has no scale covariates.")
        return None

    def _num_parameters_and_n(self) -> tuple[int, jax.Array]:
        """Return the number of estimated parameters, and of observations."""
        return len(self.names) + len(self.scale_names) - (self._mode == "zero"), self.n

    def _remedies(self) -> Remedies:
        remedies = REMEDIES | (_ZERO_REMEDIES if self._mode == "zero" else {})
        return remedies | (_FLOAT32_REMEDIES if self.psi.dtype == np.float32 else {})

    def _text(self) -> str:
        kind, counts = _description(self)
        if self.shape:
            models = plural(self.status.size, f"{kind} model")
            return f"{models} of {', '.join(self.names)}: {status_counts(np.asarray(self.status))}"
        fit, errors = jax.device_get(self), _ERRORS[self.covariance_type]
        offset = " with an offset" * self._has_offset
        title = f"{kind.capitalize()} model{offset}, n = {fit.n:,.10g}{counts}, with {errors}"
        last_lines = closing_lines(
            float(fit.log_likelihood), int(fit.status), int(fit.num_steps), self._remedies()
        )
        return "\n".join([title, _printed(fit.table()), last_lines])


@record
class ScaledModelFit(ModelFit):
    """A `ModelFit` with scale covariates."""

    _scale_coef: jax.Array
    _scale_centre: jax.Array  # the covariates at which `_parameters` hold
    _scale_names: tuple[str, ...] = static()
    _has_scale_column_names: bool = static()

    __repr__ = ModelFit.__repr__

    @property
    def scale_coef(self) -> jax.Array:
        return self._scale_coef

    @property
    def scale_names(self) -> tuple[str, ...]:
        return self._scale_names

    def _coefficients(self) -> Coefficients:
        return Coefficients(self._parameters, self._scale_centre, self._scale_coef)

    def _new_scale(self, covariates: Any, scale_covariates: Any) -> Any:
        has_names = self._has_scale_column_names
        if scale_covariates is None and has_names and column_names(covariates):
            scale_covariates = covariates
        wanted, dtype = self.scale_names[1:], self.psi.dtype
        return read_new_rows(scale_covariates, "scale_covariates", wanted, has_names, dtype)

    def _remedies(self) -> Remedies:
        return {**super()._remedies(), **_SCALE_REMEDIES}


@blockwise()
def _log_sigma(sigma: jax.Array) -> jax.Array:
    return jnp.log(sigma)[..., None]


# ---- Printing ------------------------------------------------------------------------------------

_ERRORS = {
    "observed": "errors from the observed information",
    "robust": "robust (sandwich) errors",
    "clustered": "cluster-robust errors",
}


def _description(fit: ModelFit) -> tuple[str, str]:
    """Return the kind of model, and its censored rows in brackets. Only its rows show those."""
    inputs, counts = fit._context.inputs, {}
    lower, upper = fit._lower, fit._upper
    if inputs is not None:
        rows = inputs.rows.fetched_without_design()
        weights, lower, upper = rows.used_weights(), rows.lower, rows.upper
        is_interval = (rows.left < rows.right_ends) | (rows.gap is not None and rows.gap > 0)
        largest = np.finfo(rows.left.dtype).max
        is_right = is_interval & (rows.right_ends >= largest)
        is_left = is_interval & ~is_right & (rows.left <= max(no_lower_bound(fit.family), -largest))
        kinds = {"left": is_left, "right": is_right, "interval": is_interval & ~is_left & ~is_right}
        counts = {kind: total for kind, x in kinds.items() if (total := weights[x].sum())}
    is_truncated = lower is None or upper is None
    is_truncated = (
        is_truncated
        or (fetch(lower) > no_lower_bound(fit.family)).any()
        or (fetch(upper) < np.inf).any()
    )
    words = ["truncated"] * bool(is_truncated) + ["censored"] * bool(counts)
    listed = ", ".join(f"{total:,.10g} {kind}-censored" for kind, total in counts.items())
    return f"{' and '.join(words)} {fit.family}".strip(), listed and f" ({listed})"


def _printed(columns: dict[str, np.ndarray]) -> str:
    """Return the result of `ModelFit.table` as text."""
    lines: list[tuple[Any, ...]] = [("", columns["parameter"][0], "stderr", "z", "p")]
    first_of_scale = (columns["parameter"] == "scale_coef").argmax()
    for row, (parameter, *cells, z, p_value) in enumerate(zip(*columns.values(), strict=True)):
        if parameter == "scale_coef" and row == first_of_scale:
            lines.append(("log sigma:", "", "", "", ""))
        test = f"{z:.2f}", p_value_text(p_value, digits=2)
        lines.append((*cells, *(("", "") if parameter in ("sigma", "psi") else test)))
    return table(lines)


# ---- From a regression's estimates to a `ModelFit` -----------------------------------------------


def model_fit(estimates: Estimates, model: Model, covariance_type: str) -> ModelFit:
    """Return the `ModelFit` of these estimates, for one fit or a batch, with no context yet."""
    estimates = _without_padding(estimates, model)
    values, stderr, (lower, upper) = estimates.values, estimates.stderr, estimates.bounds
    has_column_names, has_scale_column_names = model.has_column_names
    fields: dict[str, Any] = _shared_fields(values) | {
        "log_likelihood": estimates.log_likelihood,
        "n": estimates.n,
        "status": estimates.status,
        "num_steps": estimates.num_steps,
        "covariance": estimates.covariance,
        "covariance_mu_sigma": estimates.covariance_mu_sigma,
        "_parameters": estimates.natural,
        "_lower": lower,
        "_upper": upper,
        "names": model.names,
        "family": model.family,
        "_has_intercept": model.has_intercept,
        "_has_offset": model.has_offset,
        "_has_column_names": has_column_names,
        "_mode": "zero" if model.options.is_zero else "nonnegative",
        "covariance_type": covariance_type,
    }
    if model.num_scale_covariates == 0:
        return ModelFit(**fields, stderr=ModelStandardErrors(**_shared_fields(stderr)))
    return ScaledModelFit(
        **fields,
        stderr=ScaledStandardErrors(**stderr._asdict()),
        _scale_coef=values.scale_coef,
        _scale_centre=estimates.scale_centre,
        _scale_names=model.scale_names,
        _has_scale_column_names=has_scale_column_names,
    )


def _shared_fields(quantities: Quantities) -> dict[str, jax.Array]:
    """Return the quantities that are fields of every model's fit, and of its standard errors."""
    return {name: getattr(quantities, name) for name in ("alpha", "psi", "coef", "sigma")}


def _without_padding(estimates: Estimates, model: Model) -> Estimates:
    p, q = len(model.names), model.num_scale_covariates

    def first(array: jax.Array, count: int, num_axes: int = 1) -> jax.Array:
        """Return the first `count` entries along each of the last `num_axes` axes."""
        if array.shape[-1] == count:
            return array
        # On the host NumPy does the slicing, since JAX would compile a program for each shape.
        return to_jax(numpy_views(array)[(..., *[slice(count)] * num_axes)].copy())

    def real(own: Quantities) -> Quantities:
        scale_coef = first(own.scale_coef, 1 + q)
        return own._replace(
            alpha=first(own.alpha, p), coef=first(own.coef, p), scale_coef=scale_coef
        )

    natural = estimates.natural
    return estimates._replace(
        values=real(estimates.values),
        stderr=real(estimates.stderr),
        covariance=first(estimates.covariance, p + q + 1, num_axes=2),
        covariance_mu_sigma=first(estimates.covariance_mu_sigma, p + q + 1, num_axes=2),
        natural=dataclasses.replace(
            natural, origin=first(natural.origin, p), alpha=first(natural.alpha, p)
        ),
        scale_centre=first(estimates.scale_centre, q),
    )
