"""Code rows as designs: first the fitted ones, from which a `Coding` is learnt, and then new ones.

formulaic chooses the contrasts and multiplies the factors out.
"""

import collections
import functools
import math
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.materializers import NAAction
from formulaic.materializers.types import FactorValues
from formulaic.parser import types
from formulaic.transforms import C
from formulaic.utils.cast import as_columns

from jaxtrunc._base import FitError, plural
from jaxtrunc._data import Categories, FrameReader, column_names
from jaxtrunc._formula.coding import Coding, Equation, Term, factors_of, has_intercept
from jaxtrunc._formula.expressions import names_in_expression, names_read_in
from jaxtrunc._formula.factors import (
    CategoricalValues,
    EvaluatedFactor,
    NumericValues,
    Values,
    describe_gaps,
    evaluate_factor,
    gaps_in,
    is_repeatable,
    warn_of_misread_text,
    warn_of_swallowed_nan,
)
from jaxtrunc._formula.limits import MOST_PRODUCTS, check_columns, too_many_products
from jaxtrunc._formula.parsing import ParsedFormula, offsets_in
from jaxtrunc._formula.variables import (
    Variable,
    codes_among,
    read_variables,
    refuse_new_levels,
)

# ---- The size of a design, which is checked before it is built -----------------------------------


def check_size(terms: tuple[Term, ...], values: dict[str, Values], num_rows: int) -> None:
    """Raise `FitError` if the design would have too few rows for its columns, or be too large."""
    count = count_columns(terms, values)
    found = f"The formula makes {plural(count, 'column')} for {plural(num_rows, 'row')}."
    widest = max(factors_of(terms), key=lambda text: _width(values[text]), default=None)
    remedy = "Use fewer terms."
    if widest is not None and isinstance(values[widest], CategoricalValues):
        found += f" {widest!r} has {plural(_width(values[widest]), 'level')}."
        remedy = "Drop that term or merge its levels; `y ~ . - id` leaves out a column of ids."
    check_columns(count, num_rows, found, remedy)


def count_columns(terms: tuple[Term, ...], values: dict[str, Values]) -> int:
    """Return how many columns formulaic will make, unless a factor has its own contrasts.

    A factor with k levels spans the intercept and k - 1 contrasts. So a term spans one product of
    contrasts for each subset of such factors, and the design has each distinct product once.
    """
    spanning = {text for text in factors_of(terms) if values[text].metadata.spans_intercept}
    widths = {text: _width(values[text]) - (text in spanning) for text in factors_of(terms)}
    products: set[frozenset[str]] = set()
    for term in terms:
        pending = [frozenset(factors_of((term,)))]
        while pending:
            if (product := pending.pop()) not in products:
                products.add(product)
                pending += [product - {text} for text in product & spanning]
            if len(products) > MOST_PRODUCTS:
                raise too_many_products(repr(":".join(text for text, _ in term)))
    return sum(math.prod(widths[text] for text in product) for product in products)


def _width(values: Values) -> int:
    """Return the number of a factor's levels, or of its columns if it is numeric."""
    if isinstance(values, NumericValues):
        return values.matrix.shape[1]
    return max(len(values.categories.levels), values.num_listed)


# ---- From evaluated factors to a design ----------------------------------------------------------


class CodedTerms(NamedTuple):
    """The design that some terms give."""

    columns: tuple[str, ...]  # the names of its columns, with any intercept first
    covariates: pd.DataFrame  # its float64 values, without the intercept
    levels: dict[str, tuple[Any, ...] | None]  # of each categorical factor, as in `Coding`


def build_design(terms: tuple[Term, ...], values: dict[str, Values], num_rows: int) -> CodedTerms:
    """Return the design of these terms, given the `values` of each factor by its text.

    The factors are evaluated already, so formulaic only has to look each one up.
    """
    if not terms:
        return CodedTerms((), pd.DataFrame(index=pd.RangeIndex(num_rows)), {})
    formula: Any = formulaic.SimpleFormula(map(_as_lookups, terms), _ordering="none")  # pyright: ignore
    spec = formulaic.ModelSpec(formula, na_action=NAAction.IGNORE, output="numpy")
    context = {text: _for_formulaic(text, values[text]) for text in factors_of(terms)}
    matrix: Any = spec.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(num_rows)), context)

    columns = tuple(map(str, matrix.model_spec.column_names))
    # Terms are in the order of their degree, so an intercept is the first column.
    start = int(has_intercept(terms))
    for name, count in collections.Counter(columns[start:]).items():
        if count > 1:
            raise ValueError(f"The formula makes two columns named {name!r}. Rename one's source.")
    covariates = pd.DataFrame(
        np.asarray(matrix, np.float64)[:, start:], columns=columns[start:], copy=False
    )
    return CodedTerms(columns, covariates, levels_in(matrix.model_spec))


def _without_offsets(terms: tuple[Term, ...]) -> tuple[Term, ...]:
    offsets = offsets_in(terms)
    return tuple(term for term in terms if term[0][0] not in offsets)


def _sum_offsets(terms: tuple[Term, ...], values: dict[str, Values]) -> np.ndarray | None:
    """Return the sum of the offsets among these terms, or None if there is none."""
    columns = []
    for text in offsets_in(terms):
        offset = values[text]
        if isinstance(offset, CategoricalValues):
            raise ValueError(f"An offset must be numbers, but {text!r} holds labels.")
        if _width(offset) != 1:
            raise ValueError(f"An offset must be one column, but {text!r} has {_width(offset)}.")
        columns.append(offset.matrix[:, 0])
    with np.errstate(all="ignore"):  # the fit reports a sum that is not finite
        return np.sum(columns, 0) if columns else None


def levels_in(spec: Any) -> dict[str, tuple[Any, ...] | None]:
    """Return the levels of each categorical factor, as formulaic noted them in a `ModelSpec`."""
    return {
        str(text): tuple(state["categories"]) if "categories" in state else None
        for text, (kind, state) in spec.encoder_state.items()
        if kind is types.Factor.Kind.CATEGORICAL
    }


def _as_lookups(term: Term) -> types.Term:
    """Return formulaic's form of a term, in which no factor is an expression to evaluate."""
    return types.Term(
        types.Factor(text, eval_method="literal" if method == "literal" else "lookup")
        for text, method in term
    )


def _for_formulaic(text: str, values: Values) -> FactorValues:
    """Return a factor's values in the form that formulaic's own evaluation would give."""
    if isinstance(values, NumericValues):
        columns = values.matrix.T
        named = None if values.fields is None else dict(zip(values.fields, columns, strict=True))
        return FactorValues(columns[0] if named is None else named, values.metadata)
    codes, levels = values.categories
    for shown, count in collections.Counter(map(str, levels)).items():
        if count > 1:
            raise ValueError(f"{text!r} has two levels that read {shown!r}. Give them one type.")
    column = pd.Categorical.from_codes(codes, pd.Index(levels, tupleize_cols=False))  # pyright: ignore
    return FactorValues(pd.Series(column), values.metadata, encoder=_encoder(text, values))


def _encoder(text: str, values: CategoricalValues) -> Any:
    """Return formulaic's encoder of categories, wrapped so that it cannot silently lose a level."""
    encode: Any = values.metadata.encoder or C(None).__formulaic_metadata__.encoder

    def encode_every_level(column: Any, **keywords: Any) -> FactorValues:
        # formulaic only warns of a value outside `levels=`, and to catch a warning would change the
        # filters of every thread. So it first encodes no rows, which notes any levels in the state.
        state = {"categories": values.categories.levels}
        probe = np.errstate(all="ignore")(functools.partial(encode, **keywords))
        probe(pd.Series([], dtype=object), encoder_state=state)
        if others := set(pd.unique(column.__wrapped__)).difference(state["categories"]):
            raise ValueError(f"{text!r} does not list every level. The data also have {others}.")
        # One row shows whether contrasts overflow, as contr.poly does for hundreds of levels.
        first = probe(column.__wrapped__[:1], encoder_state=state)
        if not np.isfinite(np.asarray(first.__wrapped__, float)).all():
            found = f"{text!r} has {_width(values):,} levels, and its contrasts are not finite."
            raise FitError(f"NON_FINITE: {found} Merge its levels, or use other contrasts.")
        encoded: Any = as_columns(encode(column, **keywords))
        # formulaic takes a column whose name is a str with two leading underscores for a note of
        # its own, and drops it. A UserString reads the same, and is kept.
        columns = {
            collections.UserString(field) if isinstance(field, str) else field: column
            for field, column in encoded.items()
        }
        return FactorValues(columns, encoded.__formulaic_metadata__)

    return encode_every_level


# ---- The rows that are fitted --------------------------------------------------------------------


class EvaluatedFormula(NamedTuple):
    """Every factor of a formula, in some of a frame's rows."""

    formula: ParsedFormula
    rows: np.ndarray  # their positions in the frame
    variables: dict[str, Variable]
    factors: dict[str, EvaluatedFactor]

    def variables_among(self, names: list[str]) -> dict[str, Variable]:
        """Return the variables of those names that are columns of the frame."""
        return {name: self.variables[name] for name in names if name in self.variables}


def evaluate_formula(
    formula: ParsedFormula, reader: FrameReader, rows: np.ndarray
) -> EvaluatedFormula:
    """Evaluate every factor in the rows at these positions, learning from those rows."""
    sides = formula.response, *formula.equations
    variables = read_variables(reader, names_read_in(*sides), rows, fitted=None)
    factors = {
        text: evaluate_factor(text, method, variables, rows.size, state={})
        for text, method in factors_of(*sides).items()
    }
    return EvaluatedFormula(formula, rows, variables, factors)


def evaluate_again(
    formula: ParsedFormula, reader: FrameReader, rows: np.ndarray
) -> EvaluatedFormula:
    """Evaluate the formula in the rows that had no gap, and raise if it has new gaps there.

    Levels and transforms are then learnt from the rows that are fitted, and from no others.
    """
    again = evaluate_formula(formula, reader, rows)
    for text, factor in again.factors.items():
        if factor.values.is_missing().any():
            # For example, lag(x) has a new gap whenever its first row is left out.
            raise ValueError(
                f"{text!r} depends on other rows, and has new missing values once the first ones "
                "are dropped. Compute it as a column of the frame."
            )
    return again


def code_response(evaluation: EvaluatedFormula) -> list[np.ndarray]:
    """Return the response: one vector of exact values, or two for the ends of intervals."""
    terms = evaluation.formula.response
    values = {text: evaluation.factors[text].values for text in factors_of(terms)}
    for text, factor in values.items():
        if isinstance(factor, CategoricalValues):
            example = factor.categories.levels[0]
            raise ValueError(
                f"The response must be numbers, but {text!r} holds labels such as {example!r}. "
                "Convert it first."
            )
    design = build_design(terms, values, evaluation.rows.size).covariates
    names = list(design.columns)
    is_censored = len(names) == 2 and all(name.startswith("Intervals(") for name in names)
    if len(names) != 1 and not is_censored:
        raise ValueError(f"The response must be one number or Intervals(left, right); got {names}.")
    return [_in_given_precision(design[name].to_numpy(), evaluation) for name in names]


def _in_given_precision(response: np.ndarray, evaluation: EvaluatedFormula) -> np.ndarray:
    """Return the float64 response in the float dtype of the columns that it came from.

    A fit has the dtype of its data, so a response from float32 columns is float32 again.
    """
    variables = evaluation.variables_among(names_read_in(evaluation.formula.response))
    dtypes = [variable.dtype for variable in variables.values()]
    if not dtypes or not all(x is not None and x.kind == "f" for x in dtypes):
        return response
    given = np.result_type(*dtypes)  # pyright: ignore
    # float16 is too coarse for a computed response such as np.log(y), which gets float32.
    with np.errstate(over="ignore"):
        is_exact = np.array_equal(response.astype(given), response)
        return response.astype(given if is_exact else np.result_type(given, np.float32))


def code_equations(
    evaluation: EvaluatedFormula, bounds: tuple[str | None, str | None]
) -> tuple[list[pd.DataFrame], np.ndarray | None, Coding]:
    """Return each equation's covariates, any offset, and the coding that gives them for new rows.

    `bounds` has the names of the columns that hold the bounds, which the coding keeps.
    """
    equations, num_rows = evaluation.formula.equations, evaluation.rows.size
    methods = factors_of(*equations)
    variables = evaluation.variables_among(names_read_in(*equations))
    factors = {text: evaluation.factors[text] for text in methods}
    values = {text: factor.values for text, factor in factors.items()}
    offset = _sum_offsets(equations[0], values)
    warn_of_misread_text(methods, factors, variables)
    for text, factor in evaluation.factors.items():
        warn_of_swallowed_nan(text, factor, evaluation.variables)
    design_terms = [_without_offsets(terms) for terms in equations]
    for terms in design_terms:
        check_size(terms, values, num_rows)
    designs = [build_design(terms, values, num_rows) for terms in design_terms]

    def can_be_repeated(text: str) -> bool:
        read = evaluation.variables_among(names_in_expression(text))
        return is_repeatable(text, factors[text], read, num_rows)

    expressions = [text for text, method in methods.items() if method == "python"]
    coding = Coding(
        equations=tuple(map(Equation, equations, (design.columns for design in designs))),
        kinds={name: variable.description for name, variable in variables.items()},
        levels={text: levels for design in designs for text, levels in design.levels.items()},
        transforms={text: factors[text].state for text in expressions},
        unrepeatable=tuple(text for text in expressions if not can_be_repeated(text)),
        bounds=bounds,
    )
    return [design.covariates for design in designs], offset, coding


# ---- New rows ------------------------------------------------------------------------------------


class NewRows(NamedTuple):
    """The arguments of `dist_at`, as a fit from `fit_model` takes them."""

    covariates: Any
    lower: Any
    upper: Any
    scale_covariates: Any
    offset: Any = None


def code_new_rows(coding: Coding, given: NewRows) -> NewRows:
    """Return the arguments with their frames coded as designs, and any bounds and offset read.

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
    if given.offset is not None and (offsets := offsets_in(mean.terms)):
        raise ValueError(f"The formula reads {offsets[0]!r} from the frame, so pass no offset=.")
    log_sigma = others[0] if others else None
    scale_covariates = given.scale_covariates
    warned: set[str] = set()  # both equations may have the same factor
    is_frame = column_names(scale_covariates) is not None
    if log_sigma and log_sigma.covariates and (scale_covariates is None or is_frame):
        scale_reader = FrameReader(scale_covariates) if is_frame else reader
        scale_covariates, _ = _code_equation(coding, log_sigma, scale_reader, warned)
    elif is_frame:
        scale_covariates = None  # log sigma has no terms to read from it
    lower, upper = (
        _bound(reader, bound, own)
        for bound, own in zip((given.lower, given.upper), coding.bounds, strict=True)
    )
    covariates, offset = _code_equation(coding, mean, reader, warned)
    offset = given.offset if offset is None else offset
    return NewRows(covariates, lower, upper, scale_covariates, offset)


def _bound(reader: FrameReader, given: Any, fitted_column: str | None) -> Any:
    """Return a bound of the new rows. By default it is the column that the fit used, if present."""
    if given is None and fitted_column in reader:
        given = fitted_column
    return reader.column(given).numbers() if isinstance(given, str) else given


def _code_equation(
    coding: Coding, equation: Equation, reader: FrameReader, warned: set[str]
) -> tuple[pd.DataFrame, np.ndarray | None]:
    """Return one equation's covariates and offset for a frame's rows, or raise if any has a gap.

    The factors that warn are added to `warned`, and those already in it do not warn again.
    """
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
    for text, factor in factors.items():
        if text not in warned and warn_of_swallowed_nan(text, factor, variables):
            warned.add(text)
    values = {text: _with_fitted_levels(coding, text, x.values) for text, x in factors.items()}
    design = build_design(_without_offsets(equation.terms), values, rows.size)
    if changed := set(design.columns) ^ set(equation.columns):
        raise _not_as_fitted(min(changed))
    table = design.covariates if reader.index is None else design.covariates.set_axis(reader.index)
    return table, _sum_offsets(equation.terms, values)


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
