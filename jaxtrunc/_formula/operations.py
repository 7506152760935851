"""Replacements for the operations in an expression that NumPy would get wrong for a formula.

In NumPy True + True is True, and integers overflow.
"""

import ast
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtrunc._formula.operands import called_name

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.MatMult: operator.matmul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_PRODUCTS = {"multiply", "mul", "rmul"}
_OTHER_ARITHMETIC = {"add", "radd", "sub", "rsub", "pow", "rpow", "div", "truediv", "floordiv"}
_NARROW_INTEGERS = np.int8, np.int16, np.int32, np.uint8, np.uint16, np.uint32
_INT64_LIMIT = 2.0**63


class CallParts(NamedTuple):
    """An operator, a function or a method, written as a call of `function`."""

    function: Callable[..., Any]
    operands: list[ast.expr]
    keywords: list[ast.keyword]


def call_parts(node: ast.AST) -> CallParts | None:
    """Return an operator or a call as a function and its operands, or None for any other node.

    The first operand of a method is its owner, and that of a plain call is the function called.
    """
    match node:
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
            function = _OPERATORS.get(type(op))
            return function and CallParts(function, [left, right], [])
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return CallParts(_OPERATORS[type(op)], [operand], [])
        case ast.Call(ast.Attribute(owner, name), arguments, keywords):

            def call_method(instance: Any, /, *options: Any, **named: Any) -> Any:
                return getattr(instance, name)(*options, **named)

            return CallParts(call_method, [owner, *arguments], keywords)
        case ast.Call(function, arguments, keywords):
            return CallParts(operator.call, [function, *arguments], keywords)
    return None


def is_arithmetic(node: ast.AST) -> bool:
    """Return whether a node is an operator or a call that should treat booleans as numbers."""
    if isinstance(node, ast.BinOp | ast.UnaryOp):
        return type(node.op) in _OPERATORS
    name = called_name(node)
    # A NumPy function such as log has no version for booleans, and so makes them float16.
    ufunc = vars(np).get(name)
    is_numeric = isinstance(ufunc, np.ufunc) and not any(x.startswith("?") for x in ufunc.types)
    return is_numeric or name in _PRODUCTS | _OTHER_ARITHMETIC


def is_product(node: ast.AST) -> bool:
    is_operator = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)
    return is_operator or called_name(node) in _PRODUCTS


def calculate(
    booleans_as: type, function: Callable[..., Any], /, *operands: Any, **named: Any
) -> Any:
    """Call an arithmetic function, with booleans converted to `booleans_as` and integers widened.

    Integers stay integers, unless the result is too large for int64.
    """
    result = function(*(_widened(operand, booleans_as) for operand in operands), **named)
    if not _is_array_of(result, "i"):
        return result
    floats = (x.astype(np.float64) if _is_array_of(x, "biu") else x for x in operands)
    try:
        in_floats = function(*floats, **named)
    except TypeError:  # a function of integers alone, such as np.gcd
        return result
    return in_floats if np.any(abs(in_floats) >= _INT64_LIMIT) else result


def map_labels(function: Callable[..., Any], /, *operands: Any, **named: Any) -> Any:
    """Call `map` or `apply`, and return numbers where pandas would keep them as a Categorical."""
    result = function(*operands, **named)
    dtype = getattr(result, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype) and dtype.categories.dtype.kind in "biuf":
        return pd.Series(np.asarray(result), result.index)
    return result


def _is_array_of(value: Any, kinds: str) -> bool:
    """Return whether a value is an array whose dtype has one of these NumPy kind letters."""
    return isinstance(value, pd.Series | np.ndarray) and value.dtype.kind in kinds


def _widened(value: Any, booleans_as: type) -> Any:
    """Return an operand with booleans as `booleans_as`, and narrow integers as int64."""
    if _is_array_of(value, "b") and booleans_as is not bool:
        is_nullable = not isinstance(value.dtype, np.dtype)
        return value.astype(np.float64 if is_nullable else booleans_as)
    is_narrow = _is_array_of(value, "iu") and value.dtype in _NARROW_INTEGERS
    return value.astype(np.int64) if is_narrow else value
