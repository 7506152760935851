"""What is to be fitted. It has no names, so models that differ only in those share programs."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import Family, bundle, static
from jaxtrunc._data import Rounding, cast
from jaxtrunc._numerics import Assumption
from jaxtrunc._regression import tolerances
from jaxtrunc._regression.rows import Rows
from jaxtrunc._runtime import Slice, TableShape


class Options(NamedTuple):
    """How the optimiser runs."""

    tol: Any  # None for the dtype's default
    max_steps: Any
    is_zero: Any = False  # whether psi is held at zero

    def as_arrays(self, dtype: np.dtype) -> "Options":
        """Return the options as arrays of fixed dtypes, so that all values share one program."""
        tol = tolerances.GRADIENT[dtype.name] if self.tol is None else self.tol
        max_steps = min(self.max_steps, np.iinfo(np.int32).max)
        return Options(cast(np.asarray(tol), dtype), np.int32(max_steps), np.bool_(self.is_zero))


@bundle
class PaddedDesign:
    """The columns of one equation: an intercept if it has one, then its covariates."""

    covariates: Any  # of shape (n, p - has_intercept)
    num_covariates: Any  # how many are real; the others are padding, and hold zeros
    has_intercept: bool = static()

    @property
    def size(self) -> int:
        """The number of columns, p, with the intercept and the padding."""
        return self.has_intercept + self.covariates.shape[1]

    @property
    def shape(self) -> TableShape:
        return TableShape(self.size, len(self.covariates))

    @property
    def num_real(self) -> jax.Array:
        """The number of columns that are not padding, with the intercept."""
        return int(self.has_intercept) + self.num_covariates

    @property
    def is_padding(self) -> jax.Array:
        return jnp.arange(self.size, dtype=jnp.int32) >= self.num_real

    def matrix(self, chunk: Slice) -> jax.Array:
        """Return a chunk of the design in the shape (p, rows), so that sums run along memory."""
        covariates = chunk.of(self.covariates, axis=0).T
        ones = jnp.ones((int(self.has_intercept), covariates.shape[1]), covariates.dtype)
        return jnp.concatenate([ones, covariates])


@bundle
class Regression:
    """Rows, and how to fit them. Only the static fields and the shapes choose a program.

    Attributes:
        rows: The observations, whose covariates may end in columns of padding.
        num_covariates: How many covariates are not padding.
        num_scale_covariates: How many scale covariates are not padding.
        options: The optimiser's, from `Options.as_arrays`.
        family: "normal" or "lognormal".
        form: Whether a bound is known to be absent from every row.
        has_intercept: Whether the mean has one. log sigma always does.
        rounding: How far a value may lie beyond a bound through rounding alone.
        shares_design: Whether log sigma has the mean's columns, so that one design serves both.
            The rows then hold no scale covariates.
        may_subsample: Whether the table is long, and its mask leaves out nothing but padding.
    """

    rows: Rows
    num_covariates: Any
    num_scale_covariates: Any
    options: Options
    family: Family = static()
    form: Assumption = static()
    has_intercept: bool = static()
    rounding: Rounding = static()
    shares_design: bool = static(default=False)
    may_subsample: bool = static(default=False)

    @property
    def design(self) -> PaddedDesign:
        return PaddedDesign(self.rows.covariates, self.num_covariates, self.has_intercept)

    @property
    def own_scale_design(self) -> PaddedDesign | None:
        """The design of log sigma, or None if sigma does not vary or it `shares_design`."""
        if self.rows.scale_covariates is None:
            return None
        return PaddedDesign(self.rows.scale_covariates, self.num_scale_covariates, True)

    def with_rows(self, **columns: Any) -> "Regression":
        return dataclasses.replace(self, rows=self.rows._replace(**columns))

    def with_psi_zero(self, is_zero: bool) -> "Regression":
        return dataclasses.replace(self, options=self.options._replace(is_zero=np.bool_(is_zero)))
