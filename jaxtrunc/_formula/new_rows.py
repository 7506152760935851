"""Code new rows as the fitted ones were coded."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtrunc._data import Categories, FrameReader, column_names
from jaxtrunc._formula.coding import Coding, Equation, factors_of
from jaxtrunc._formula.designs import build_design
from jaxtrunc._formula.expressions import names_read_in
from jaxtrunc._formula.factors import CategoricalValues, Values, evaluate_factor
from jaxtrunc._formula.gaps import describe_gaps, gaps_in
from jaxtrunc._formula.levels import codes_among, refuse_new_levels
from jaxtrunc._formula.variables import read_variables


class NewRows(NamedTuple):
    """The arguments of `dist_at`, as a fit from `fit_model` takes them."""

    covariates: Any
    lower: Any
    upper: Any
    scale_covariates: Any


def code_new_rows(coding: Coding, given: NewRows) -> NewRows:
    """Return the arguments with their frames coded as designs, and any named bounds read.

    The terms of log sigma are read from `scale_covariates` if that is a frame, and by default from
    `covariates`.
    """
    if column_names(given.covariates) is None:
        raise TypeError("A fit from a formula takes a data frame.")
    if coding.unrepeatable:
        raise ValueError(
            f"This fit cannot predict, since {coding.unrepeatable[0]!r} depends on which rows it "
            "is computed from. Fit again with that term as a column of the frame, or with a "
            "transform that remembers what it learnt, such as center(x) or scale(x)."
        )
    reader = FrameReader(given.covariates)
    mean, *others = coding.equations
    log_sigma = others[0] if others else None
    scale_covariates = given.scale_covariates
    is_frame = column_names(scale_covariates) is not None
    if log_sigma and log_sigma.covariates and (scale_covariates is None or is_frame):
        scale_reader = FrameReader(scale_covariates) if is_frame else reader
        scale_covariates = _code_equation(coding, log_sigma, scale_reader)
    elif is_frame:
        scale_covariates = None  # log sigma has no terms to read from it
    lower, upper = (
        _bound(reader, bound, own)
        for bound, own in zip((given.lower, given.upper), coding.bounds, strict=True)
    )
    return NewRows(_code_equation(coding, mean, reader), lower, upper, scale_covariates)


def _bound(reader: FrameReader, given: Any, fitted_column: str | None) -> Any:
    """Return a bound of the new rows. By default it is the column that the fit used, if present."""
    if given is None and fitted_column in reader:
        given = fitted_column
    return reader.column(given).numbers() if isinstance(given, str) else given


def _code_equation(coding: Coding, equation: Equation, reader: FrameReader) -> pd.DataFrame:
    """Return one equation's covariates for the rows of a frame, or raise if any has a gap."""
    rows = np.arange(reader.num_rows)
    variables = read_variables(reader, names_read_in(equation.terms), rows, coding.kinds)
    factors = {}
    for text, method in factors_of(equation.terms).items():
        state = coding.transforms.get(text, {})
        factor = evaluate_factor(text, method, variables, rows.size, state, text in coding.levels)
        # A transform that did not find its stored state has silently learnt from the new rows.
        if any(set(learnt) - set(state.get(call, ())) for call, learnt in factor.state.items()):
            raise _not_as_fitted(text)
        factors[text] = factor
    if gaps := gaps_in(factors):
        raise ValueError(f"{describe_gaps(gaps, rows, reader)} Fill them in, or leave them out.")
    values = {text: _with_fitted_levels(coding, text, x.values) for text, x in factors.items()}
    design = build_design(equation.terms, values, rows.size)
    if changed := set(design.columns) ^ set(equation.columns):
        raise _not_as_fitted(min(changed))
    return design.covariates if reader.index is None else design.covariates.set_axis(reader.index)


def _with_fitted_levels(coding: Coding, text: str, values: Values) -> Values:
    """Return a categorical factor's values with the fit's levels, or raise if it has others."""
    levels = coding.levels.get(text)
    if levels is None or not isinstance(values, CategoricalValues):
        return values
    codes, new_levels = codes_among(values.categories, levels)
    refuse_new_levels(repr(text), new_levels)
    return values._replace(categories=Categories(codes, list(levels)))


def _not_as_fitted(name: str) -> ValueError:
    return ValueError(
        f"formulaic does not code {name!r} as it did for the fit. Fit again, with that term as a "
        "column of the frame."
    )
