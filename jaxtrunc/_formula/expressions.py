"""Evaluate a factor that is Python, such as `np.log(x)`, with formulaic's transforms.

formulaic's own evaluator gives its state to only one of two equal calls, and shows no value but
the last, in which `x > 3` has already turned a missing x into False. So the expression's syntax
tree is rewritten here, and then run.
"""

import ast
import copy
import functools
import inspect
import math
import operator
import re
from collections.abc import Callable, Sized
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from jaxtrunc._base import plural
from jaxtrunc._formula.coding import EvalMethod, Term, factors_of
from jaxtrunc._formula.comparisons import Comparisons, Outcomes, Undecided
from jaxtrunc._formula.limits import WIDE, check_columns
from jaxtrunc._formula.variables import NARROW_FLOATS, Variable, non_nullable

# ---- How each operand is to be passed, as far as the syntax shows --------------------------------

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


# ---- Arithmetic that NumPy would get wrong: True + True is True, and integers overflow -----------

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


# ---- Functions that swallow a NaN, as np.searchsorted does ---------------------------------------


class _NanTracker:
    """Finds the calls that take a NaN and give none, from their values and not from their names.

    NumPy's "invalid" flag would not do: pandas' arithmetic hides it, x.shift() makes a NaN without
    it, and it does not say where the NaN went.
    """

    def __init__(self, tree: ast.Expression, num_rows: int, restores_nans: bool) -> None:
        self.num_rows, self.restores_nans = num_rows, restores_nans
        self.swallowed = np.zeros(num_rows, bool)
        self.takers: dict[ast.AST, ast.AST | None] = {}  # the call that each node's value goes to
        self.taken: dict[ast.AST | None, Any] = {}  # the NaNs of each call's operands so far
        self.handles_gaps = any(called_name(x) in _TEST_GAPS | _FILL_GAPS for x in ast.walk(tree))
        for parent in ast.walk(tree):
            for child in ast.iter_child_nodes(parent):
                is_call = isinstance(parent, ast.Call | ast.Compare)
                taker = parent if is_call else self.takers.get(parent)
                is_branch = _role_of(child, parent, Role()).keeps_gaps
                is_handled = is_branch or called_name(parent) in _TEST_GAPS | _FILL_GAPS
                self.takers[child] = None if is_handled or isinstance(parent, ast.BinOp) else taker

    def track(self, node: ast.AST, is_comparison: bool, value: Any) -> Any:
        """Return a node's value, with any NaN that it swallowed put back if `restores_nans`."""
        if isinstance(value, float) and not math.isnan(value) and node not in self.taken:
            return value  # a shortcut for x.apply(lambda v: ...), which comes here for every row
        taken, nans = self.taken.pop(node, np.False_), self._nans_in(value)
        # `Comparisons` decides the rows of a comparison, and x.fillna(x.mean()) means to skip gaps.
        if is_comparison if nans.ndim else taken.ndim and self.handles_gaps:
            taken = np.False_
        lost = taken & ~(nans if taken.ndim else nans.any())
        if lost.any():
            self.swallowed |= lost
            if self.restores_nans:
                nans = nans | lost
                is_series = isinstance(value, pd.Series)
                value = value.mask(nans) if is_series else np.where(nans, np.nan, value)
        if nans.any():
            self.taken[self.takers[node]] = self.taken.get(self.takers[node], False) | nans
        return value

    def _nans_in(self, value: Any) -> Any:
        """Return a mask of the rows that have a NaN, or one boolean if the value has no rows."""
        if isinstance(value, dict):  # the columns of a spline
            return functools.reduce(operator.or_, map(self._nans_in, value.values()), np.False_)
        value = getattr(value, "__wrapped__", value)
        nans = np.asarray(not isinstance(value, list | pd.MultiIndex) and pd.isna(value))
        has_rows = nans.shape[:1] == (self.num_rows,)
        return nans.any(tuple(range(has_rows, nans.ndim)))


# ---- Rewriting and running the tree --------------------------------------------------------------

_FUNCTIONS = TRANSFORMS | {
    "Intervals": lambda left, right: {"left": left, "right": right},
    "offset": lambda value: value,
}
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
    swallowed: np.ndarray  # a mask of the rows in which some call took a NaN and gave a value
    num_listed: int  # the levels that its last call with `levels=` asked for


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


def is_offset(text: str, method: EvalMethod) -> bool:
    """Return whether a factor is a call of offset(z). Raise if it has one in any other form."""
    if method != "python" or "offset" not in text:
        return False
    tree, _ = _parse(text)
    calls = (x for x in ast.walk(tree) if isinstance(x, ast.Call) and isinstance(x.func, ast.Name))
    offsets = [call for call in calls if called_name(call) == "offset"]
    if offsets and (offsets != [tree.body] or len(offsets[0].args) != 1 or offsets[0].keywords):
        raise ValueError(
            f"Cannot read {text!r}. An offset is a term of its own, with one argument, as in "
            "y ~ x + offset(2 * np.log(t))."
        )
    return bool(offsets)


def evaluate_expression(
    text: str,
    variables: dict[str, Variable],
    num_rows: int,
    state: dict[str, Any],
    assumed: Outcomes,
    restores_nans: bool,
) -> RawFactor:
    """Evaluate the Python expression `text`.

    Args:
        text: The expression, in which names may be quoted in backticks.
        variables: The columns that it may read, by name.
        num_rows: The length of each column.
        state: What each transform has learnt, by the text of its call. One that finds nothing here
            learns from these rows. The argument itself is not changed.
        assumed: The outcomes that some comparisons are to give where they are undecided.
        restores_nans: Whether a call that swallows a NaN is made to pass it on.
    """
    options = state, assumed, restores_nans
    evaluator = functools.partial(_Evaluator, text, variables, num_rows, *options)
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
        restores_nans: bool,
        keeps_integers: bool,
    ) -> None:
        self.tree, self.quoted = _parse(text)
        self.variables, self.num_rows = variables, num_rows
        name_in = functools.partial(_name_in, quoted=self.quoted)
        self.roles = roles_in(self.tree, name_in, keeps_integers)
        self.state, self.is_learning, self.num_listed = copy.deepcopy(state), not state, 0
        self.column_gaps: dict[str, np.ndarray] = {}
        self.comparison_numbers = number_comparisons(self.tree, name_in)
        self.comparisons = Comparisons(num_rows, assumed)
        self.nans = _NanTracker(self.tree, num_rows, restores_nans)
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
        found = self.column_gaps, self.comparisons.undecided, self.nans.swallowed
        return RawFactor(value, self.state, *found, self.num_listed)

    def visit(self, node: ast.AST) -> Any:
        """Return the rewritten form of a node, whose value goes through the tracker of NaNs."""
        is_column = _name_in(node, self.quoted) in self.variables
        if not is_column and not isinstance(node, ast.Call | ast.Compare | ast.BinOp):
            return self._rewrite(node)
        track = functools.partial(self.nans.track, node, node in self.comparison_numbers)
        return ast.Call(self._reference_to(track), [self._rewrite(node)], [])

    def _rewrite(self, node: ast.AST) -> Any:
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
            function = functools.partial(self._transform, ast.unparse(call), function, state)
        elif called_name(call) in ("C", "hashed"):
            function = functools.partial(self._categories, function)
        call.func = self._reference_to(function)

    def _transform(self, text: str, function: Any, state: Any, /, *args: Any, **named: Any) -> Any:
        """Apply a transform, unless it asks for too many columns, as poly(x, 100000) does."""
        given = _arguments(function, args, named)
        count = max(_count(given.get(name)) for name in ("degree", "df", "knots"))
        if self.is_learning and count > WIDE:  # a narrow one is cheap, and is counted later
            found = f"{text!r} makes at least {count:,} columns for {plural(self.num_rows, 'row')}."
            check_columns(count, self.num_rows, found, "Ask it for fewer.")
        return _apply_transform(function, state, *args, **named)

    def _categories(self, function: Any, /, *args: Any, **named: Any) -> Any:
        """Call C or hashed, and note its levels, unless a matrix of contrasts sets its columns."""
        given = _arguments(function, args, named)
        if not isinstance(given.get("contrasts"), Sized):
            self.num_listed = _count(given.get("levels"))
        return function(*args, **named)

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


def _arguments(function: Any, args: tuple[Any, ...], named: dict[str, Any]) -> dict[str, Any]:
    """Return all the arguments of a call by name."""
    return dict(zip(inspect.signature(function).parameters, args, strict=False)) | named


def _count(argument: Any) -> int:
    """Return how many things an argument asks for, as a number or by listing them."""
    if isinstance(argument, int | np.integer):
        return int(argument)
    return len(argument) if isinstance(argument, Sized) and np.iterable(argument) else 0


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
