"""The levels of a categorical factor: match them in new rows, and warn if they seem numbers."""

import datetime
import decimal
import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxtrunc._base import warn
from jaxtrunc._data import Categories, recoded

_MOST_LEVELS_SHOWN = 5

# Digits, perhaps with a sign and a currency or a percent sign, and with marks between them.
_NUMBER = r"\s*[-+−]?[$€£]?\s*({})\s*[$€£%]?\s*"  # noqa: RUF001 (the typeset minus is meant)
_PLAIN_NUMBER = re.compile(_NUMBER.format(r"\d+\.?\d*|\.\d+"))
_DECIMAL_COMMA = r"\d*,\d+"
_THOUSANDS = r"[1-9]\d{0,2}([,.'’\s]\d{3})+([.,]\d+)?"  # noqa: RUF001 (so is the apostrophe)
_NUMBER_WITH_SEPARATOR = re.compile(_NUMBER.format(f"{_DECIMAL_COMMA}|{_THOUSANDS}"))


def codes_among(categories: Categories, levels: Sequence[Any]) -> tuple[np.ndarray, list[Any]]:
    """Return each row's position in `levels`, and a list of the levels that are not among them.

    Those new levels are given the positions that follow the known ones.
    """
    positions = {_comparable(level): position for position, level in enumerate(levels)}
    new_levels = [level for level in categories.levels if _comparable(level) not in positions]
    positions |= {_comparable(level): len(levels) + i for i, level in enumerate(new_levels)}
    new_codes = [positions[_comparable(level)] for level in categories.levels]
    return recoded(categories.codes, new_codes), new_levels


def _comparable(level: Any) -> Any:
    """Return a key that is equal for one value in any of its types.

    Integers and floats are equal as they are, but decimals and dates need converting.
    """
    if isinstance(level, decimal.Decimal):
        return int(level) if level == level.to_integral_value() else float(level)
    return pd.Timestamp(level) if isinstance(level, datetime.date) else level


def refuse_new_levels(label: str, new_levels: list[Any]) -> None:
    """Raise if there are any new levels. `label` names their column or factor."""
    if new_levels:
        shown = ", ".join(map(repr, new_levels[:_MOST_LEVELS_SHOWN]))
        more = ", ..." if len(new_levels) > _MOST_LEVELS_SHOWN else ""
        raise ValueError(f"{label} has a level that was not fitted: {shown}{more}.")


def warn_if_numbers(name: str, levels: list[Any]) -> None:
    """Warn of text that was meant as numbers, but that a file's reader could not parse.

    Text such as "10" would have been parsed, so someone has kept it as a label. A few levels may
    be words that stand for a missing value, such as "n/a".
    """
    example, num_words = None, 0
    for level in levels:
        if isinstance(level, numbers.Number) or _NUMBER_WITH_SEPARATOR.fullmatch(str(level)):
            example = level if example is None else example
        elif not re.search(r"\d", str(level)):
            num_words += 1
        elif not _PLAIN_NUMBER.fullmatch(str(level)):
            return
    if example is not None and 2 * num_words < len(levels):
        warn(
            f"Column {name!r} is text, so each of its values gets a coefficient, but it seems to "
            f"hold numbers, such as {example!r}. Convert it, as pandas.read_csv does with decimal= "
            f"and thousands=, or write C({name}) if they are labels."
        )
