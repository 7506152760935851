"""The limits on a formula's size. Each is checked before the work that it bounds."""

from jaxtrunc._base import FitError, Status, explain

# A design is dense, and the time of a fit grows with the cube of its columns.
MOST_COLUMNS = 2_000
# A design of up to `WIDE` columns is about as large as the frame that it came from. A wider one may
# not fit in memory, where a fit needs several copies of it, so its entries are limited too.
WIDE, MOST_ENTRIES_IF_WIDE = 100, 250_000_000
# This is far above `MOST_COLUMNS`, since a formula may subtract most of the terms that it makes.
MOST_PRODUCTS = 25_000
MOST_PAIRS = 2**20  # of terms in one multiplication, even if their products coincide


def check_columns(count: int, num_rows: int, found: str, remedy: str) -> None:
    """Raise `FitError` if a design would have too few rows for its columns, or be too large."""
    if count >= num_rows:
        raise FitError(f"TOO_FEW: {found} {explain(Status.TOO_FEW, {Status.TOO_FEW: remedy})}")
    if count > MOST_COLUMNS or (count > WIDE and count * num_rows > MOST_ENTRIES_IF_WIDE):
        raise FitError(
            f"{found} The limit is {MOST_COLUMNS:,} columns, and {MOST_ENTRIES_IF_WIDE:,} entries "
            f"if there are over {WIDE}. {remedy} fit_model takes a design of any size, and fit_by "
            "gives each level a fit of its own."
        )


def too_many_products(cause: str) -> FitError:
    return FitError(
        f"The formula is too large: {cause} multiplies out to over {MOST_PRODUCTS:,} products, and "
        f"the limit is {MOST_COLUMNS:,} columns. Use fewer interactions, as (a + b + c)**2 has."
    )
