"""How each operand in a factor's expression is to be passed, as far as its syntax shows."""

import ast
from collections.abc import Callable
from typing import NamedTuple

# Each set below holds the names of functions and methods.

# Whoever writes r.fillna(np.inf) or x.isna() has dealt with the gaps in that column.
_TEST_GAPS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
_FILL_GAPS = {
    *("fillna", "nan_to_num", "combine_first", "ffill", "bfill", "interpolate", "fmin", "fmax"),
}
# In np.where(c, a, b) a gap in a or b reaches the result only in the rows where it is chosen.
_CHOOSE = {"where", "mask", "select", "replace"}
# Like x > 3, x.between(3, 5) compares with a number, and gives False where x is missing.
_COMPARE = {
    *("between", "isin", "isclose", "digitize", "eq", "ne", "lt", "le", "gt", "ge"),
    *("equal", "not_equal", "less", "less_equal", "greater", "greater_equal"),
}
# These give other results for 2 than for 2.0, as C(k) does in the names of its levels.
_TAKE_LABELS = {"C", "hashed", "astype", "map", "apply"}


class Role(NamedTuple):
    """How a column is to be passed at one place in an expression."""

    # Whether a column here is passed with its gaps, and only the factor's value decides what is
    # missing. Otherwise every row that the column lacks is a missing row.
    keeps_gaps: bool = False
    keeps_integers: bool = False  # otherwise integers are float64, like all numbers
    # A float32 column is compared in float32, since its 0.1 is above the 0.1 of float64.
    is_compared: bool = False
    # The function that has this operand as an argument, or the attribute that is taken of it.
    taken_by: str = ""


def called_name(node: ast.AST) -> str:
    """Return the name of the function or method if the node is a call, and otherwise ""."""
    match node:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
            return name
    return ""


def is_comparison(node: ast.AST) -> bool:
    return isinstance(node, ast.Compare) or called_name(node) in _COMPARE


def number_comparisons(
    tree: ast.Expression, name_in: Callable[[ast.AST], str | None]
) -> dict[ast.AST, int]:
    """Return a number for each comparison in the tree. Those that share one share their outcome.

    Comparisons of a column that the expression tests for gaps all get the number 0. Their gaps have
    most likely been dealt with, as in np.select([x.isna(), x < 1, x < 2], ...), so they are tried
    all at once, and not in every combination.
    """
    tested = _names_in_calls(tree, _TEST_GAPS, name_in)
    return {
        node: 0 if tested.intersection(map(name_in, ast.walk(node))) else number
        for number, node in enumerate(filter(is_comparison, ast.walk(tree)), start=1)
    }


def _names_in_calls(
    tree: ast.Expression, functions: set[str], name_in: Callable[[ast.AST], str | None]
) -> set[str | None]:
    """Return the names that occur anywhere within a call of one of these functions."""
    calls = [node for node in ast.walk(tree) if called_name(node) in functions]
    return {name_in(node) for call in calls for node in ast.walk(call)} - {None, "np"}


def roles_in(
    tree: ast.Expression, name_in: Callable[[ast.AST], str | None], keeps_integers: bool
) -> dict[ast.AST, Role]:
    """Return the role of each node. `name_in` gives the column that a node refers to, if any."""
    # A column that is tested in one place keeps its gaps in all, as in x.notna() & (x > 3).
    tested = _names_in_calls(tree, _TEST_GAPS | _FILL_GAPS, name_in)
    roles: dict[ast.AST, Role] = {}

    def assign(parent: ast.AST, inherited: Role) -> None:
        for child in ast.iter_child_nodes(parent):
            role = _role_of(child, parent, inherited)
            roles[child] = role._replace(keeps_gaps=role.keeps_gaps or name_in(child) in tested)
            assign(child, role)

    assign(tree, Role(keeps_integers=keeps_integers))
    return roles


def _role_of(child: ast.AST, parent: ast.AST, inherited: Role) -> Role:
    """Return the role of a child, given the role that it `inherited` from its parent.

    `keeps_gaps` follows the nearest call that bears on it. The other flags stay on once set.
    """
    function = called_name(parent)
    is_condition = isinstance(parent, ast.Call) and function in _CHOOSE and child in parent.args[:1]
    hides_gaps = is_comparison(parent) or is_condition
    return Role(
        keeps_gaps=not hides_gaps and (inherited.keeps_gaps or function in _CHOOSE),
        keeps_integers=inherited.keeps_integers or function in _TAKE_LABELS,
        is_compared=inherited.is_compared or is_comparison(parent),
        taken_by=parent.attr if isinstance(parent, ast.Attribute) else function,
    )
