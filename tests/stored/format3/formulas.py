"""Fits from formulas, whose coding format 3 stored without the kinds of their columns.

`formulas.pickle` was written by running this file at commit ff99477. It stands for what users have
stored, so it is never written again.
"""

import decimal
import pickle
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxtrunc as jt

HERE = Path(__file__).parent
ROW = np.arange(24)
FRAME = pd.DataFrame(
    {
        "y": 3 + ROW % 3 + np.round(np.sin(ROW**2), 2),
        "x": (7 * ROW) % 11 + 1,
        "x.1": (5 * ROW) % 7 / 4,
        "grade": pd.Categorical(ROW % 3 + 1),
        "dose": [decimal.Decimal(dose) for dose in ("0.1", "0.3", "0.7")] * 8,
        "day": list(pd.date_range("2020-01-01", periods=3).date) * 8,
        "flag": pd.Series(ROW % 2 == 0, dtype=object),
    }
)
FORMULAS = [
    "y ~ grade + center(`x.1`)",
    "y ~ x + I(center(x) * center(x))",
    "y ~ hashed(x, levels=2) + np.log(x) - 1",
    "y ~ dose",
    "y ~ day + flag",
]


def write(path, frame, formulas, **options):
    """Store each fit with the mu that it gave to the rows of the whole frame."""
    jax.config.update("jax_enable_x64", True)
    fits = {formula: jt.fit_formula(formula, frame, **options) for formula in formulas}
    stored = {formula: (fit, np.asarray(fit.dist_at(frame).mu)) for formula, fit in fits.items()}
    path.write_bytes(pickle.dumps(stored))


if __name__ == "__main__":
    write(HERE / "formulas.pickle", FRAME, FORMULAS)
