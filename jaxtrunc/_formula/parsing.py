"""Turn the text of a formula into its terms. formulaic parses it, unless it would misread it."""

import functools
import itertools
from typing import Any, NamedTuple

import formulaic
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver, types
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Token

from jaxtrunc._formula.coding import Term, factors_of, has_intercept
from jaxtrunc._formula.expressions import is_offset, names_read_in
from jaxtrunc._formula.limits import MOST_PAIRS, MOST_PRODUCTS, too_many_products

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
        parsed: Any = _from_spec(formula)
        if not hasattr(parsed, "lhs"):
            raise ValueError(_FORM)
        response, equations = plain_terms(parsed.lhs), _parts(parsed.rhs)
    if len(equations) > 2:
        raise ValueError(_FORM)
    if not all(map(has_intercept, equations[1:])):
        raise ValueError(f"{_FORM} Log sigma always has an intercept.")
    if misplaced := offsets_in(response, *equations[1:]):
        raise ValueError(
            f"{misplaced[0]!r} must be among the terms of mu, between the tilde and any bar. "
            "Neither the response nor log sigma takes an offset."
        )
    multiplied = {text for terms in equations for term in terms if term[1:] for text, _ in term}
    _refuse_offsets([text for text in offsets_in(*equations) if text in multiplied], ":")
    return ParsedFormula(response, equations)


def offsets_in(*sides: tuple[Term, ...]) -> list[str]:
    """Return the text of each factor of these terms that is an offset."""
    return [text for text, method in factors_of(*sides).items() if is_offset(text, method)]


def _refuse_offsets(offsets: list[str], symbol: str) -> None:
    """Raise if an operator is applied to any offsets, since their coefficient must be 1."""
    for text in offsets:
        if symbol == "-":
            raise ValueError(f"{text!r} cannot be subtracted. For - offset(z), write + offset(-z).")
        raise ValueError(
            f"{text!r} cannot be part of an interaction, a product or a power. Do any arithmetic "
            "inside it, as in offset(2 * z)."
        )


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
    parsed: Any = _from_spec(f"1 ~ {text}", context)
    return _parts(parsed.rhs)


def _parts(right_side: Any) -> tuple[tuple[Term, ...], ...]:
    """Return the terms of each part of formulaic's right-hand side, which `|` divides."""
    return tuple(map(plain_terms, right_side if isinstance(right_side, tuple) else [right_side]))


# ---- Operators that stop before a formula grows too large ----------------------------------------


def _from_spec(spec: Any, context: dict[str, Any] | None = None) -> Any:
    parser, nested = (
        DefaultFormulaParser(_Operators(), include_intercept=x) for x in (True, False)
    )
    return formulaic.Formula.from_spec(spec, parser=parser, nested_parser=nested, context=context)


class _Operators(DefaultOperatorResolver):
    """formulaic's operators, which give the same terms in the same order."""

    @property
    def operators(self) -> list[types.Operator]:
        def guarded(old: types.Operator) -> types.Operator:
            grammar = {
                x: getattr(old, x) for x in ("arity", "precedence", "associativity", "fixity")
            }
            return types.Operator(old.symbol, **grammar, to_terms=functools.partial(_operate, old))

        return [x if x.structural or not x.arity else guarded(x) for x in super().operators]


def _operate(operator: types.Operator, *operands: Any) -> Any:
    """Return the terms of an operator. formulaic's own (a + b)**30 forms 2**30 products for 3."""
    symbol, left, right = operator.symbol, operands[0], operands[-1]
    if symbol != "+":
        # Afterwards a subtracted offset has left no trace, and offset(z)**2 is offset(z).
        terms = right if symbol == "-" else [*left, *right]
        factors = dict.fromkeys(factor for term in terms for factor in term.factors)
        _refuse_offsets(offsets_in(plain_terms([types.Term(factors)])), symbol)
    if symbol in ("*", ":"):
        products = map(types.Term, _multiply(left, right, 1, symbol))
        terms = types.OrderedSet([*left, *right, *products] if symbol == "*" else products)
    elif symbol in ("**", "^") and (exponent := _exponent(right)):
        times = min(exponent, len(left)) - 1  # nothing changes once every term has had its turn
        terms = types.OrderedSet(map(types.Term, _multiply(left, left, times, symbol)))
    else:
        terms = operator.to_terms(*operands)
    if len(terms) > MOST_PRODUCTS:
        raise too_many_products(f"its operator {symbol}")
    return terms


def _exponent(terms: Any) -> int:
    """Return the whole number that these terms are, or 0 to have formulaic refuse them."""
    match plain_terms(terms):
        case (((text, "literal"),), *_) if text.isdecimal():
            return int(text)
    return 0


def _multiply(left: Any, right: Any, times: int, symbol: str) -> list[tuple[Any, ...]]:
    """Return the factors of each distinct term of `left`, once multiplied `times` by `right`."""
    products, others = (
        {frozenset(x.expr for x in term.factors): term.factors for term in side}
        for side in (left, right)
    )
    for _ in range(times):
        num_pairs, pairs = len(products) * len(others), itertools.product(products.items(), others)
        products = {}
        for (key, factors), other in pairs:
            if (union := key | other) not in products:
                products[union] = factors if union == key else factors + others[other]
                if len(products) > MOST_PRODUCTS or num_pairs > MOST_PAIRS:
                    raise too_many_products(f"its operator {symbol}")
    return list(products.values())
