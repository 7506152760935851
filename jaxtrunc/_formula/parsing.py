"""Turn the text of a formula into its terms. formulaic parses it, unless it would misread it."""

from typing import Any, NamedTuple

import formulaic
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Token

from jaxtrunc._formula.coding import Term, has_intercept
from jaxtrunc._formula.expressions import names_read_in

_FORM = "The formula must be 'response ~ terms' or 'response ~ terms | terms of log sigma'."


class ParsedFormula(NamedTuple):
    """The terms on each side of a formula."""

    response: tuple[Term, ...]
    equations: tuple[tuple[Term, ...], ...]  # that of mu, and perhaps that of log sigma


def parse_formula(formula: Any, column_names: list[str]) -> ParsedFormula:
    """Return the terms of a formula, given as text or as an object of formulaic's.

    A `.` stands for those of the columns that the response does not read.
    """
    if isinstance(formula, str):
        left, right = _split(formula)
        try:
            response = _parse_response(left)
            equations = _parse_equations(right, response, column_names)
        except SyntaxError as error:
            raise SyntaxError(
                f"A call in {formula!r} is not valid Python: {error.msg}. Inside a call, write a "
                "name such as yield as Q('yield')."
            ) from None
    else:  # parsed by formulaic already
        parsed: Any = formulaic.Formula.from_spec(formula)
        if not hasattr(parsed, "lhs"):
            raise ValueError(_FORM)
        response, equations = plain_terms(parsed.lhs), _parts(parsed.rhs)
    if len(equations) > 2:
        raise ValueError(_FORM)
    if not all(map(has_intercept, equations[1:])):
        raise ValueError(f"{_FORM} Log sigma always has an intercept.")
    return ParsedFormula(response, equations)


def plain_terms(terms: Any) -> tuple[Term, ...]:
    """Return formulaic's terms as plain tuples."""
    return tuple(
        tuple((str(factor.expr), factor.eval_method.value) for factor in term.factors)
        for term in terms
    )


def _split(formula: str) -> tuple[str, str]:
    """Return the text on each side of the tilde, ignoring any inside a call or a quoted name."""
    for token in tokenize(formula):
        if token.kind is Token.Kind.OPERATOR and "~" in token.token:
            tilde = formula.index("~", token.source_start)
            if formula[:tilde].strip():
                return formula[:tilde].strip(), formula[tilde + 1 :]
    raise ValueError(_FORM)


def _parse_response(text: str) -> tuple[Term, ...]:
    # To formulaic y - z is y without the term z, and y**2 is y. Only y:z is what it looks like.
    operators = {token.token for token in tokenize(text) if token.kind is Token.Kind.OPERATOR}
    if operators - {":"}:
        raise ValueError(
            "The response must be one column or one call, and operators do no arithmetic in a "
            f"formula. If you mean arithmetic, write I({text})."
        )
    parsed: Any = formulaic.Formula.from_spec(f"{text} ~ 1")
    return plain_terms(parsed.lhs)


def _parse_equations(
    text: str, response: tuple[Term, ...], column_names: list[str]
) -> tuple[tuple[Term, ...], ...]:
    """Return the terms of each equation in the text of a right-hand side."""
    # formulaic would leave the response's columns out of `.` itself, but it cuts a name at a dot.
    in_response = names_read_in(response)
    others = [name for name in column_names if name not in in_response]
    tokens = list(tokenize(text))
    names = [token.token for token in tokens if token.kind is Token.Kind.NAME]
    has_dot = any(token.token == "." for token in tokens)
    if "1" in names or (has_dot and "1" in others):
        raise ValueError("formulaic would take the column '1' for the intercept. Rename it.")
    context = {"__formulaic_variables_available__": others}
    parsed: Any = formulaic.Formula.from_spec(f"1 ~ {text}", context=context)
    return _parts(parsed.rhs)


def _parts(right_side: Any) -> tuple[tuple[Term, ...], ...]:
    """Return the terms of each part of formulaic's right-hand side, which `|` divides."""
    return tuple(map(plain_terms, right_side if isinstance(right_side, tuple) else [right_side]))
