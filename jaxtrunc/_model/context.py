"""What a `ModelFit` holds beside its arrays: the means to fit again, and to code new rows."""

from typing import Any, NamedTuple

import numpy as np

from jaxtrunc._base.family import Family
from jaxtrunc._data.labels import column_names
from jaxtrunc._data.rounding import Rounding
from jaxtrunc._model.optimiser import Maximum, Options
from jaxtrunc._model.rows import Rows
from jaxtrunc._model.whitening import Frame
from jaxtrunc._numerics.mass import Form


class Model(NamedTuple):
    """All the arguments of `fit_model` that are not arrays, read and checked."""

    family: Family
    form: Form
    names: tuple[str, ...]
    scale_names: tuple[str, ...]
    has_intercept: bool
    has_column_names: tuple[bool, bool]
    is_robust: bool
    options: Options
    rounding: Rounding


class Source(NamedTuple):
    """What a fit keeps so that it can be fitted again, with other data or a restriction."""

    rows: Rows  # its own copy, without padding
    model: Model
    frame: Frame
    maximum: Maximum
    dtype: np.dtype  # of the fit; loading a pickle without x64 rounds its JAX arrays from this


class Equation(NamedTuple):
    """One right-hand side of a formula: that of mu, or that of log sigma."""

    # Each term is a product of factors. A factor is its text, and how formulaic evaluates that:
    # "lookup" for a column, "python" for an expression, or "literal" for a number.
    terms: tuple[tuple[tuple[str, str], ...], ...]
    columns: tuple[str, ...]  # of the design that the terms gave


class Coding(NamedTuple):
    """How a formula turned the fitted frame into designs. It holds no object of formulaic's."""

    equations: tuple[Equation, ...]
    # The levels of each categorical factor, by its text; None if it learns none, as with hashed(x).
    levels: dict[str, tuple[Any, ...] | None]
    transforms: dict[str, Any]  # what each call such as center(x) learnt from the fitted rows
    bounds: tuple[str | None, str | None]  # the names of the columns that held them

    @property
    def made_columns(self) -> set[str]:
        """The columns of the designs that a frame does not have before it is coded."""
        terms = [term for equation in self.equations for term in equation.terms]
        given = {text for term in terms for text, method in term if method == "lookup"}
        return {name for equation in self.equations for name in equation.columns} - given


class Context(NamedTuple):
    """The replicates of a bootstrap share the fit's coding, but were not fitted to its rows."""

    coding: Coding | None = None
    source: Source | None = None

    def coding_for(self, covariates: Any) -> Coding | None:
        """The coding that these new rows need, if any.

        A bootstrap's replicates also take the design itself, as an array or by its columns' names.
        """
        if self.coding is None or covariates is None:
            return None
        names = column_names(covariates)
        is_design = names is None or bool((self.coding.made_columns - {"Intercept"}) & set(names))
        return None if self.source is None and is_design else self.coding
