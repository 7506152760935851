"""Evaluate a factor that is Python, such as `np.log(x)`, with formulaic's transforms.

formulaic's own evaluator gives its state to only one of two equal calls, and shows no value but
the last, in which `x > 3` has already turned a missing x into False.
"""

import ast
import copy
import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from jaxtrunc._formula.coding import Term, factors_of
from jaxtrunc._formula.comparisons import Comparisons, Outcomes, Undecided
from jaxtrunc._formula.operands import Role, called_name, number_comparisons, roles_in
from jaxtrunc._formula.operations import (
    calculate,
    call_parts,
    is_arithmetic,
    is_product,
    map_labels,
)
from jaxtrunc._formula.variables import NARROW_FLOATS, Variable, non_nullable

_FUNCTIONS = TRANSFORMS | {"Intervals": lambda left, right: {"left": left, "right": right}}
# For each function that fills gaps, the position in `CallParts.operands` of what it fills. The
# owner of a method comes first, so the operands of np.nan_to_num(x) are np and x.
_FILLED_OPERAND = {"fillna": 0, "combine_first": 0, "nan_to_num": 1}
# These functions can take a column of Python objects. `apply` is not among them, since
# x.apply(np.sqrt) hands np.sqrt the whole column.
_READ_EACH_LABEL = {"C", "hashed", "astype", "map"}

# This matches a name in backticks, or else a string literal, within which backticks mean nothing.
_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`(?P<name>[^`]*)`""")


class RawFactor(NamedTuple):
    """What one evaluation of an expression found."""

    value: Any  # whatever the expression gave
    state: dict[str, Any]  # what each call such as center(x) has learnt, by its text
    # For each column, the rows that it lacks. The value in those rows means nothing.
    column_gaps: dict[str, np.ndarray]
    # The comparisons that met a missing value, by their number in the expression.
    undecided: dict[int, Undecided]


def names_read_in(*sides: tuple[Term, ...]) -> list[str]:
    """Return the names in these terms that stand for columns, if the frame has them."""
    names = []
    for text, method in factors_of(*sides).items():
        names += [text] if method == "lookup" else names_in_expression(text)
    return names


def names_in_expression(text: str) -> list[str]:
    """Return the names in an expression, other than those of the functions that it calls."""
    tree, quoted = _parse(text)
    functions = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
    names = (_name_in(node, quoted) for node in ast.walk(tree) if node not in functions)
    return [name for name in names if name is not None]


def evaluate_expression(
    text: str,
    variables: dict[str, Variable],
    num_rows: int,
    state: dict[str, Any],
    assumed: Outcomes,
) -> RawFactor:
    """Evaluate the Python expression `text`.

    Args:
        text: The expression, in which names may be quoted in backticks.
        variables: The columns that it may read, by name.
        num_rows: The length of each column.
        state: What each transform has learnt, by the text of its call. One that finds nothing here
            learns from these rows. The argument itself is not changed.
        assumed: The outcomes that some comparisons are to give where they are undecided.
    """
    evaluator = functools.partial(_Evaluator, text, variables, num_rows, state, assumed)
    try:
        return evaluator(keeps_integers=False).run()
    except (TypeError, IndexError):
        # Some expressions need integers, as np.choose(k, ...) and k & 1 do. They get int64.
        return evaluator(keeps_integers=True).run()


def _parse(text: str) -> tuple[ast.Expression, dict[str, str]]:
    """Return the syntax tree, and the quoted name that each made-up identifier in it stands for.

    They are made up as formulaic does it, since stored fits have them in the keys of their state.
    """
    taken = set(re.findall(r"\w+", _QUOTED.sub(" ", text)))
    identifiers: dict[str, str] = {}

    def replace(match: re.Match[str]) -> str:
        if (name := match["name"]) is None:
            return match.group()
        if name not in identifiers:
            identifier = re.sub(r"\W|^(?=\d)", "_", name)
            while identifier in taken:
                identifier += "_"
            taken.add(identifier)
            identifiers[name] = identifier
        return f" {identifiers[name]} "

    tree = ast.parse(_QUOTED.sub(replace, text).strip(), mode="eval")
    return tree, {identifier: name for name, identifier in identifiers.items()}


def _name_in(node: ast.AST, quoted: dict[str, str]) -> str | None:
    """Return the name that a node refers to, if it is a plain name, a quoted one, or Q("name")."""
    if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load):
        return quoted.get(node.id, node.id)
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return str(name)
    return None


class _AllMissing(Exception):
    """A column has no value in any row, so nothing can stand in for the missing ones."""


class _Evaluator(ast.NodeTransformer):
    """One evaluation of an expression.

    `visit` rewrites the syntax tree, so that each column is read through `_column`, and each
    comparison, fill or arithmetic operation goes through its replacement. `run` then evaluates the
    tree, and returns its value with what those calls have noted.
    """

    def __init__(
        self,
        text: str,
        variables: dict[str, Variable],
        num_rows: int,
        state: dict[str, Any],
        assumed: Outcomes,
        keeps_integers: bool,
    ) -> None:
        self.tree, self.quoted = _parse(text)
        self.variables, self.num_rows = variables, num_rows
        name_in = functools.partial(_name_in, quoted=self.quoted)
        self.roles = roles_in(self.tree, name_in, keeps_integers)
        self.state = copy.deepcopy(state)
        self.column_gaps: dict[str, np.ndarray] = {}
        self.comparison_numbers = number_comparisons(self.tree, name_in)
        self.comparisons = Comparisons(num_rows, assumed)
        self.functions = _FUNCTIONS | {"Q": lambda name: variables[str(name)].values}
        self.namespace = self.functions | {name: x.values for name, x in variables.items()}
        self.namespace |= {
            identifier: variables[name].values
            for identifier, name in self.quoted.items()
            if name in variables
        }

    def run(self) -> RawFactor:
        code = compile(ast.fix_missing_locations(self.visit(self.tree)), "<formula>", "eval")
        try:
            # A NaN or an infinity is reported later, with its row.
            with np.errstate(all="ignore"):
                value = eval(code, self.namespace)
        except _AllMissing:
            value = np.full(self.num_rows, np.nan)
        return RawFactor(value, self.state, self.column_gaps, self.comparisons.undecided)

    def visit(self, node: ast.AST) -> Any:
        """Return the rewritten form of a node, after rewriting its children."""
        role, name = self.roles.get(node, Role()), _name_in(node, self.quoted)
        # This is decided first, since the rewriting below takes the names out of calls.
        replacement = self._replacement_for(node, role)
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            self._bind_function(node)
        new: Any = self.generic_visit(node)
        if name in self.variables:
            column = functools.partial(self._column, name, role)
            return ast.Call(self._reference_to(column), [new], [])
        if replacement is None or (call := call_parts(new)) is None:
            return new
        if (position := _FILLED_OPERAND.get(called_name(node))) is not None:
            # The operand to fill may be evaluated several times, so it is wrapped in a lambda.
            no_arguments = ast.arguments([], [], None, [], [], None, [])
            call.operands[position] = ast.Lambda(no_arguments, call.operands[position])
        function = self._reference_to(functools.partial(replacement, call.function))
        return ast.Call(function, call.operands, call.keywords)

    def _replacement_for(self, node: ast.AST, role: Role) -> Callable[..., Any] | None:
        """Return the function to call in place of a node, or None if the node can stay.

        It is passed the node's own function, and then the node's operands.
        """
        if node in self.comparison_numbers:
            return functools.partial(self.comparisons.compare, self.comparison_numbers[node])
        position = _FILLED_OPERAND.get(called_name(node))
        if position is not None and self.comparison_numbers.keys() & set(ast.walk(node)):
            return functools.partial(self.comparisons.fill, position)
        if is_arithmetic(node):
            # The product of two booleans is right as a boolean, and so can still be negated.
            booleans_as = bool if is_product(node) else int if role.keeps_integers else float
            return functools.partial(calculate, booleans_as)
        if called_name(node) in ("map", "apply") and role.taken_by not in ("C", "cat"):
            return map_labels
        return None

    def _bind_function(self, call: ast.Call) -> None:
        """Bind a call to the function of that name, with its state if it is a transform.

        A column of the same name can then no longer hide the function.
        """
        if (function := self.functions.get(called_name(call))) is None:
            return
        if getattr(function, "__is_stateful_transform__", False):
            state = self.state.setdefault(ast.unparse(call), {})
            function = functools.partial(_apply_transform, function, state)
        call.func = self._reference_to(function)

    def _reference_to(self, function: Callable[..., Any]) -> ast.Name:
        """Put a function into the namespace under a new name, and return a node for that name."""
        identifier = f"__function_{len(self.namespace)}"
        self.namespace[identifier] = function
        return ast.Name(identifier, ast.Load())

    def _column(self, name: str, role: Role, value: Any) -> Any:
        """Return a column in the form that its `role` asks for, and note its gaps if they count.

        `value` is what the name evaluated to at this place in the expression.
        """
        variable = self.variables[name]
        if value is not variable.values:  # a lambda's own argument, with the name of a column
            return value
        if role.keeps_integers and variable.integers is not None:
            value = variable.integers
        elif role.taken_by in _READ_EACH_LABEL and variable.description.kind == "integer":
            # A fraction among the new rows must not turn another row's label 2 into 2.0.
            value = pd.Series([int(x) if x.is_integer() else x for x in value], value.index, object)
        elif role.is_compared and variable.dtype in NARROW_FLOATS:
            value = value.astype(variable.dtype)
        is_missing = value.isna().to_numpy()
        if role.keeps_gaps or not is_missing.any():
            return value
        self.column_gaps[name] = is_missing
        if is_missing.all():
            raise _AllMissing
        # Another row stands in for each missing one, since x.astype(int) would fail on a NaN.
        rows = np.where(is_missing, is_missing.argmin(), np.arange(is_missing.size))
        return non_nullable(value.iloc[rows].set_axis(value.index))


def _apply_transform(
    transform: Callable[..., Any], state: dict[str, Any], /, data: Any, *options: Any, **named: Any
) -> Any:
    """Apply a transform such as center(x), which first learns from the finite values alone.

    Otherwise one NaN or infinity would spoil the result in every row.
    """
    if not state and np.ndim(data) == 1:
        is_unusable = pd.isna(data) | pd.Series(data).isin([-np.inf, np.inf]).to_numpy()
        if 0 < is_unusable.sum() < len(data):
            transform(data[~is_unusable], *options, **named, _state=state)
    return transform(data, *options, **named, _state=state)
