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
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS

from jaxtrunc._formula.coding import Term, factors_of
from jaxtrunc._formula.operands import Role, called_name, roles_in
from jaxtrunc._formula.variables import Variable, without_mask

_FUNCTIONS = TRANSFORMS | {"Intervals": lambda left, right: {"left": left, "right": right}}

# A string, which is left as it is, or a name in backticks.
_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")


class Evaluated(NamedTuple):
    value: Any
    state: dict[str, Any]  # what each call such as center(x) has learnt, by its text
    # The rows in which an operand was missing, by its column or else by the factor's text.
    # The value in those rows means nothing.
    gaps: dict[str, np.ndarray]


def names_read_in(*sides: tuple[Term, ...]) -> list[str]:
    """The names in these terms that stand for columns, if the frame has them."""
    names = []
    for text, method in factors_of(*sides).items():
        names += [text] if method == "lookup" else names_in_expression(text)
    return names


def names_in_expression(text: str) -> list[str]:
    tree, quoted = _parse(text)
    functions = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
    names = (_name_in(node, quoted) for node in ast.walk(tree) if node not in functions)
    return [name for name in names if name is not None]


def evaluate(
    text: str, variables: dict[str, Variable], num_rows: int, state: dict[str, Any]
) -> Evaluated:
    """A transform uses what `state` holds for it, and otherwise learns from these rows."""
    tree, quoted = _parse(text)
    program = _Program(text, tree, quoted, variables, num_rows, copy.deepcopy(state))
    code = compile(ast.fix_missing_locations(program.visit(tree)), "<formula>", "eval")
    try:
        # A NaN or an infinity is reported later, with its row.
        with np.errstate(all="ignore"):
            value = eval(code, program.namespace)
    except _AllMissing:
        value = np.full(num_rows, np.nan)
    return Evaluated(value, program.state, program.gaps)


def _parse(text: str) -> tuple[ast.Expression, dict[str, str]]:
    """The syntax tree, and the quoted name that each made-up identifier in it stands for.

    They are made up as formulaic does it, since stored fits have them in the keys of their state.
    """
    taken = set(re.findall(r"\w+", _QUOTED.sub(" ", text)))
    identifiers: dict[str, str] = {}

    def replace(match: re.Match[str]) -> str:
        if (name := match[2]) is None:
            return match[0]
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
    """The name that a node refers to, if it is a plain name, a quoted one, or Q("name")."""
    if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load):
        return quoted.get(node.id, node.id)
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return str(name)
    return None


class _AllMissing(Exception):
    """An operand has no value in any row, so nothing can stand in for the missing ones."""


class _Program(ast.NodeTransformer):
    """Rewrites an expression to call back here, and holds what its evaluation finds."""

    def __init__(
        self,
        text: str,
        tree: ast.Expression,
        quoted: dict[str, str],
        variables: dict[str, Variable],
        num_rows: int,
        state: dict[str, Any],
    ) -> None:
        self.text, self.quoted, self.variables, self.num_rows = text, quoted, variables, num_rows
        self.roles = roles_in(tree, lambda node: _name_in(node, quoted))
        self.state = state
        self.gaps: dict[str, np.ndarray] = {}
        self.functions = _FUNCTIONS | {"Q": lambda name: variables[str(name)].values}
        self.namespace = self.functions | {name: x.values for name, x in variables.items()}
        self.namespace |= {
            identifier: variables[name].values
            for identifier, name in quoted.items()
            if name in variables
        }

    def visit(self, node: ast.AST) -> Any:
        role, name = self.roles.get(node, Role()), _name_in(node, self.quoted)
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            self._bind_function(node)
        new: Any = self.generic_visit(node)
        if name in self.variables and role.is_label:
            new = self._call(functools.partial(_as_integers, self.variables[name]), new)
        # Only a column, a call or arithmetic can bring in a missing value.
        can_be_missing = name in self.variables or isinstance(node, ast.Call | ast.BinOp)
        if can_be_missing and not role.may_be_missing:
            blamed = name if name in self.variables else self.text
            new = self._call(functools.partial(self._with_stand_ins, blamed), new)
        return new

    def _bind_function(self, call: ast.Call) -> None:
        """Give a transform its state. No column of the same name can then hide it."""
        if (function := self.functions.get(called_name(call))) is None:
            return
        if getattr(function, "__is_stateful_transform__", False):
            state = self.state.setdefault(ast.unparse(call), {})
            function = functools.partial(function, _state=state)
        call.func = self._reference_to(function)

    def _reference_to(self, function: Callable[..., Any]) -> ast.Name:
        identifier = f"__function_{len(self.namespace)}"
        self.namespace[identifier] = function
        return ast.Name(identifier, ast.Load())

    def _call(self, function: Callable[[Any], Any], argument: ast.expr) -> ast.Call:
        return ast.Call(self._reference_to(function), [argument], [])

    def _with_stand_ins(self, blamed: str, value: Any) -> Any:
        """Note the rows that an operand lacks, and fill them with the value of another row.

        Otherwise one NaN would make center(x) NaN in every row, and x.astype(int) an error.
        """
        is_column = isinstance(value, pd.Series | np.ndarray) and value.shape == (self.num_rows,)
        if not is_column or isinstance(value, FactorValues):
            return value
        is_missing = np.asarray(pd.isna(value))
        if not is_missing.any():
            return without_mask(value)
        self.gaps[blamed] = self.gaps.get(blamed, False) | is_missing
        if is_missing.all():
            raise _AllMissing
        rows = np.where(is_missing, is_missing.argmin(), np.arange(self.num_rows))
        if isinstance(value, pd.Series):
            return without_mask(value.iloc[rows].set_axis(value.index))
        return value[rows]


def _as_integers(variable: Variable, value: Any) -> Any:
    """The value may be a lambda's own argument, which only has the name of the column."""
    is_the_column = value is variable.values and variable.integers is not None
    return variable.integers if is_the_column else value
