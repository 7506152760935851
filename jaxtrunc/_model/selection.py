"""Which of a frame's rows a fit from a formula holds, and why it left out the others."""

import enum

import numpy as np

# A `RowUse` for each row of the frame, as int8. It is None where the fit holds every row.
Selection = np.ndarray | None


class RowUse(enum.IntEnum):
    """What became of a frame's row. One that is left out for several reasons has the highest.

    Pickles hold these numbers, so they must not change.
    """

    FITTED = 0
    ZERO_WEIGHT = 1
    MISSING = 2
    MASKED = 3


def row_number(selection: Selection, row: int) -> int:
    """Return the position in the user's frame of one of the fit's rows."""
    return row if selection is None else int(np.flatnonzero(selection == RowUse.FITTED)[row])


def uses_of_given_rows(selection: Selection, count: int) -> Selection:
    """Return the use of each of `count` rows that are passed again, or None for the fitted rows.

    They may be all of the frame's rows, or those that `where=` kept, or those that also lack no
    value. Their number says which. The caller still compares their values with the fitted ones.
    """
    if selection is not None:
        for last_kept in (RowUse.MASKED, RowUse.MISSING, RowUse.ZERO_WEIGHT):
            if (uses := selection[selection <= last_kept]).size == count:
                return uses
    return None
