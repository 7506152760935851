"""The table of one `ModelFit`."""

import math
from typing import Any

import numpy as np

from jaxtrunc._base import Remedies, closing_lines, p_value_text, table

_ERRORS = {
    "observed": "errors from the observed information",
    "robust": "robust (sandwich) errors",
    "clustered": "cluster-robust errors",
}


def model_table(fit: Any, remedies: Remedies) -> str:
    """Return the printed form of one `ModelFit`, whose arrays are on the host."""
    stderr = fit.stderr
    # At psi = 0, coef and sigma are infinite, so the natural parameters are shown instead.
    vector, scalar = ("alpha", "psi") if fit.psi == 0 else ("coef", "sigma")
    rows = _rows(vector, fit.names, getattr(fit, vector), getattr(stderr, vector))
    if len(fit.scale_names) > 1:
        heading, *more = _rows("", fit.scale_names, fit.scale_coef, stderr.scale_coef)
        rows += [("log sigma:", *[""] * (len(heading) - 1)), *more]
    else:
        rows.append((scalar, float(getattr(fit, scalar)), float(getattr(stderr, scalar)), "", ""))
    last_lines = closing_lines(
        float(fit.log_likelihood), int(fit.status), int(fit.num_steps), remedies
    )
    errors = _ERRORS[fit.covariance_type]
    title = f"Truncated {fit.family} model, n = {fit.n:,.10g}, with {errors}"
    return "\n".join([title, table(rows), last_lines])


def _rows(heading: str, names: tuple[str, ...], values: Any, errors: Any) -> list[tuple[Any, ...]]:
    """Return a row of headings, and one for each coefficient with its two-sided Wald test."""
    values, errors = np.asarray(values, float), np.asarray(errors, float)
    with np.errstate(all="ignore"):
        scores = values / errors
    tests = [(f"{z:.2f}", p_value_text(math.erfc(abs(z) / 2**0.5), digits=2)) for z in scores]
    lines = zip(names, values, errors, *zip(*tests, strict=True), strict=True)
    return [("", heading, "stderr", "z", "p"), *lines]
