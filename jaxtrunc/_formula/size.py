"""Count a design's columns before it is built, and refuse one that cannot be fitted."""

import itertools
import math

from jaxtrunc._base import FitError, Status, explain, plural
from jaxtrunc._formula.coding import Term, factors_of
from jaxtrunc._formula.factors import CategoricalValues, Values

# A design is dense, and the time of a fit grows with the cube of its columns.
MOST_COLUMNS = 2_000
# A design of up to `WIDE` columns is about as large as the frame that it came from. A wider one may
# not fit in memory, where a fit needs several copies of it, so its entries are limited too.
WIDE, MOST_ENTRIES_IF_WIDE = 100, 250_000_000


def check_size(terms: tuple[Term, ...], values: dict[str, Values], num_rows: int) -> None:
    """Raise `FitError` if the design would have too few rows for its columns, or be too large."""
    count = count_columns(terms, values)
    found = f"The formula makes {plural(count, 'column')} for {plural(num_rows, 'row')}."
    widest = max(factors_of(terms), key=lambda text: _width(values[text]), default=None)
    remedy = "Use fewer terms."
    if widest is not None and isinstance(values[widest], CategoricalValues):
        found += f" {widest!r} has {plural(_width(values[widest]), 'level')}."
        remedy = "Drop that term or merge its levels; `y ~ . - id` leaves out a column of ids."
    if count >= num_rows:
        raise FitError(f"TOO_FEW: {found} {explain(Status.TOO_FEW, {Status.TOO_FEW: remedy})}")
    if count > MOST_COLUMNS or (count > WIDE and count * num_rows > MOST_ENTRIES_IF_WIDE):
        raise FitError(
            f"{found} The limit is {MOST_COLUMNS:,} columns, and {MOST_ENTRIES_IF_WIDE:,} entries "
            f"if there are over {WIDE}. {remedy} fit_model takes a design of any size, and fit_by "
            "gives each level a fit of its own."
        )


def count_columns(terms: tuple[Term, ...], values: dict[str, Values]) -> int:
    """Return how many columns formulaic will make, unless a factor has its own levels or contrasts.

    A factor with k levels spans the intercept and k - 1 contrasts. So a term spans one product of
    contrasts for each subset of such factors, and the design has each distinct product once.
    """
    products = set()
    for term in terms:
        choices = [
            [(text,), ()] if values[text].metadata.spans_intercept else [(text,)]
            for text in factors_of((term,))
        ]
        products |= {frozenset(sum(choice, ())) for choice in itertools.product(*choices)}
    return sum(
        math.prod(_width(values[text]) - values[text].metadata.spans_intercept for text in product)
        for product in products
    )


def _width(values: Values) -> int:
    """Return the number of a factor's levels, or of its columns if it is numeric."""
    is_categorical = isinstance(values, CategoricalValues)
    return len(values.categories.levels) if is_categorical else values.matrix.shape[1]
