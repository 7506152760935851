"""What a formula learnt from the fitted rows, as plain data that holds no object of formulaic's."""

from typing import Any, Literal, NamedTuple

from jaxtrunc._data import ValueKind

# How a factor gets its values: from a column, from an expression, or as a constant number.
EvalMethod = Literal["lookup", "python", "literal"]
# A term is a product of factors, and each factor is its text and its method.
Term = tuple[tuple[str, EvalMethod], ...]


class Equation(NamedTuple):
    """One right-hand side of a formula: that of mu, or that of log sigma."""

    terms: tuple[Term, ...]  # with any offsets, which make no column
    columns: tuple[str, ...]  # the names of the design's columns, with any intercept first

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of the design's columns, without the intercept."""
        return self.columns[has_intercept(self.terms) :]


class ColumnKind(NamedTuple):
    """What a column held in the fitted rows. The same column of new rows is converted to it."""

    # A narrow float is a kind of its own, since it is compared in its own precision.
    kind: ValueKind | Literal["float16", "float32"]
    levels: tuple[Any, ...] | None = None  # if the column declared them
    time_dtype: str | None = None  # pandas' name for the unit and the zone of dates or times


class Coding(NamedTuple):
    """How a formula turned the fitted frame into designs. A factor's key is its text."""

    # The equation of mu, and then that of log sigma if there is one.
    equations: tuple[Equation, ...]
    # The kind of each column of the frame that the equations read.
    kinds: dict[str, ColumnKind]
    # The levels of each categorical factor; None if it learns none, as with hashed(x).
    levels: dict[str, tuple[Any, ...] | None]
    # For each factor, what its calls such as center(x) learnt from the fitted rows.
    transforms: dict[str, dict[str, Any]]
    # The factors whose value in one row depends on the other rows, such as I(x - x.mean()).
    unrepeatable: tuple[str, ...]
    # The names of the columns that held the lower and the upper bound, if any did.
    bounds: tuple[str | None, str | None]


def factors_of(*sides: tuple[Term, ...]) -> dict[str, EvalMethod]:
    """Return the method of each factor that is not a constant, in the order of the formula."""
    factors = (factor for terms in sides for term in terms for factor in term)
    return {text: method for text, method in factors if method != "literal"}


def has_intercept(terms: tuple[Term, ...]) -> bool:
    return (("1", "literal"),) in terms
