"""Which rows lack a value, and which column or factor is the cause."""

import numpy as np

from jaxtrunc._base import plural
from jaxtrunc._data import FrameReader
from jaxtrunc._formula.factors import EvaluatedFactor

# A mask of the rows for each column that lacks values, and for each factor that made a NaN.
Gaps = dict[str, np.ndarray]


def gaps_in(factors: dict[str, EvaluatedFactor]) -> Gaps:
    """Return the gaps of these factors. A factor is named only where its columns had values."""
    gaps: Gaps = {}
    for text, factor in factors.items():
        is_explained = np.any([*factor.column_gaps.values()], 0)
        own = text, factor.values.is_missing() & ~is_explained
        for blamed, rows in (*factor.column_gaps.items(), own):
            gaps[blamed] = gaps.get(blamed, False) | rows
    return {blamed: rows for blamed, rows in gaps.items() if rows.any()}


def describe_gaps(gaps: Gaps, rows: np.ndarray, reader: FrameReader) -> str:
    """Return a sentence that counts the gaps by their cause, and names the first row.

    `rows` has the position in the frame of each row that the masks cover.
    """
    places = {str(name): place for place, name in enumerate(reader.names)}
    in_order = sorted(gaps, key=lambda blamed: places.get(blamed, len(places)))
    counts = ", ".join(f"{gaps[blamed].sum():,} in {blamed!r}" for blamed in in_order)
    missing = rows[np.any([*gaps.values()], 0)]
    return (
        f"Found {plural(missing.size, 'row')} with a missing value: {counts}. The first is row "
        f"{missing[0]}."
    )
