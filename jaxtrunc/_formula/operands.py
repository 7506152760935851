"""What each operand in a factor's expression is for, as far as its syntax shows."""

import ast
from collections.abc import Callable
from typing import NamedTuple

# These test for missing values or fill them in, so whoever writes one has seen to the gaps.
_SEE_TO_GAPS = {
    *("isna", "isnull", "notna", "notnull", "isnan", "isfinite"),
    *("fillna", "nan_to_num", "combine_first", "ffill", "bfill", "interpolate", "fmin", "fmax"),
}
# These choose by their first argument, and a missing value matters only if it is chosen.
_CHOOSE = {"where", "mask", "select"}
# These put missing values into their result wherever they belong, which may be other rows.
_PASS_GAPS_ON = {*_CHOOSE, "replace", "lag", "shift", "diff"}
# These give other results for 2 than for 2.0, or need integers.
_TAKE_LABELS = {
    *("C", "hashed", "astype", "map", "apply", "choose", "take", "bincount", "gcd", "lcm"),
    *("bitwise_and", "bitwise_or", "bitwise_xor", "left_shift", "right_shift"),
}
_BIT_OPERATORS = ast.BitAnd, ast.BitOr, ast.BitXor, ast.LShift, ast.RShift


class Role(NamedTuple):
    may_be_missing: bool = False  # otherwise a row that lacks the operand is a missing row
    is_label: bool = False  # whether integers must stay integers


def called_name(node: ast.AST) -> str:
    """That of the function or method, if the node is a call."""
    match node:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
            return name
    return ""


def roles_in(tree: ast.Expression, name_in: Callable[[ast.AST], str | None]) -> dict[ast.AST, Role]:
    """The role of each node. `name_in` gives the column that a node refers to, if any."""
    handlers = [node for node in ast.walk(tree) if called_name(node) in _SEE_TO_GAPS]
    seen_to = {part for call in handlers for part in ast.walk(call) if part is not call}
    # A column that is tested in one place may be missing in all: x.notna() & (x > 3).
    columns = {name_in(node) for node in seen_to} - {None}
    seen_to |= {node for node in ast.walk(tree) if name_in(node) in columns}

    # The value of the whole expression is left for the caller to judge.
    roles: dict[ast.AST, Role] = {tree.body: Role(may_be_missing=True)}

    def assign(parent: ast.AST, inherited: Role) -> None:
        for child in ast.iter_child_nodes(parent):
            role = _role_of(child, parent, inherited)
            roles[child] = role._replace(may_be_missing=role.may_be_missing or child in seen_to)
            assign(child, role)

    assign(tree.body, Role())
    return roles


def _role_of(child: ast.AST, parent: ast.AST, inherited: Role) -> Role:
    function = called_name(parent)
    is_condition = isinstance(parent, ast.Call) and function in _CHOOSE and child in parent.args[:1]
    if is_condition or isinstance(parent, ast.Compare):
        may_be_missing = False
    else:
        may_be_missing = inherited.may_be_missing or function in _PASS_GAPS_ON
    is_bitwise = isinstance(parent, ast.BinOp) and isinstance(parent.op, _BIT_OPERATORS)
    is_subscript = isinstance(parent, ast.Subscript) and child is parent.slice
    is_label = inherited.is_label or function in _TAKE_LABELS or is_bitwise or is_subscript
    return Role(may_be_missing, is_label)
