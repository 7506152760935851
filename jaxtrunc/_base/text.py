"""Plain-text tables."""

import textwrap
from collections.abc import Sequence

import numpy as np

from jaxtrunc._base.status import Remedies, Status, explain


def table(rows: Sequence[Sequence[object]]) -> str:
    """Return the rows as aligned text: the first column to the left, and floats to six digits."""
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
    """Return a count with its noun, such as '1 value' or '1,200 values'."""
    return f"{count:,.10g} {noun}{'' if count == 1 else 's'}"


def p_value_text(p_value: np.floating | float, digits: int) -> str:
    """Format a p-value. One near its dtype's underflow is shown as a bound, since none is zero."""
    least = 1e-37 if np.result_type(p_value) == np.float32 else 1e-300
    return f"<{least:g}" if p_value < least else f"{p_value:.{digits}g}"


def status_counts(status: np.ndarray) -> str:
    """Return how often each status occurs, such as '98 CONVERGED, 2 CONSTANT'."""
    codes, counts = np.unique(status, return_counts=True)
    return ", ".join(f"{n:,} {Status(code).name}" for code, n in zip(codes, counts, strict=True))


def closing_lines(log_likelihood: float, code: int, num_steps: int, remedies: Remedies) -> str:
    """Return the last lines of a printed fit: its log-likelihood, its status, and any remedy."""
    status = Status(code)
    line = f"log-likelihood {log_likelihood:.7g}, {status.name}"
    if num_steps:  # A fit whose start is already good enough takes no step.
        line += f" in {plural(num_steps, 'step')}"
    if status == Status.CONVERGED:
        return line
    return f"{line}\n{textwrap.fill(explain(status, remedies), 80)}"
