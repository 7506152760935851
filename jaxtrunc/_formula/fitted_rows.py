"""Code the rows that are to be fitted, and learn the coding from them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtrunc._data import FrameReader
from jaxtrunc._formula.coding import Coding, Equation, factors_of
from jaxtrunc._formula.designs import build_design
from jaxtrunc._formula.expressions import names_in_expression, names_read_in
from jaxtrunc._formula.factors import CategoricalValues, EvaluatedFactor, evaluate_factor
from jaxtrunc._formula.levels import warn_if_numbers
from jaxtrunc._formula.parsing import ParsedFormula
from jaxtrunc._formula.repeatability import is_repeatable
from jaxtrunc._formula.size import check_size
from jaxtrunc._formula.variables import Variable, read_variables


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
) -> tuple[list[pd.DataFrame], Coding]:
    """Return the covariates of each equation, and the coding that gives them for new rows.

    `bounds` has the names of the columns that hold the bounds, which the coding keeps.
    """
    equations, num_rows = evaluation.formula.equations, evaluation.rows.size
    methods = factors_of(*equations)
    variables = evaluation.variables_among(names_read_in(*equations))
    factors = {text: evaluation.factors[text] for text in methods}
    values = {text: factor.values for text, factor in factors.items()}
    for text, factor in values.items():
        kind = variables[text].description.kind if methods[text] == "lookup" else None
        if kind in ("text", "mixed") and isinstance(factor, CategoricalValues):
            warn_if_numbers(text, factor.categories.levels)
    for terms in equations:
        check_size(terms, values, num_rows)
    designs = [build_design(terms, values, num_rows) for terms in equations]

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
    return [design.covariates for design in designs], coding
