"""Plain-text tables."""

import textwrap
from collections.abc import Sequence

import numpy as np

from jaxtrunc._base.status import Remedies, Status, explain


def table(rows: Sequence[Sequence[object]]) -> str:
    """Align columns, the first to the left, with six significant digits."""
    cells = [
        [f"{cell:.6g}" if isinstance(cell, float | np.floating) else str(cell) for cell in row]
        for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in cells
    )


def plural(count: float, noun: str) -> str:
    """'1 value', '1,200 values'."""
    return f"{count:,.10g} {noun}{'' if count == 1 else 's'}"


def p_value_text(p_value: np.floating | float, digits: int) -> str:
    """One that is too small for its dtype reads as a bound, since no p-value is zero."""
    least = 1e-37 if np.result_type(p_value) == np.float32 else 1e-300
    return f"<{least:g}" if p_value < least else f"{p_value:.{digits}g}"


def status_counts(status: np.ndarray) -> str:
    """'98 CONVERGED, 2 CONSTANT'."""
    codes, counts = np.unique(status, return_counts=True)
    return ", ".join(f"{n:,} {Status(code).name}" for code, n in zip(codes, counts, strict=True))


def ending(log_likelihood: float, code: int, num_steps: int, remedies: Remedies) -> str:
    """The last lines of a printed fit."""
    status = Status(code)
    line = f"log-likelihood {log_likelihood:.7g}, {status.name}"
    if num_steps:  # a start that is good enough is checked, but takes none
        line += f" in {plural(num_steps, 'step')}"
    if status == Status.CONVERGED:
        return line
    return f"{line}\n{textwrap.fill(explain(status, remedies), 80)}"
