"""Fits from formulas, with the kinds of their columns and the rows that they left out.

`formulas.pickle` was written in format 4, by `python -m format4.formulas` in `tests`. It stands for
what users have stored, so it is never written again.
"""

from pathlib import Path

import pandas as pd
from format3 import formulas as format3

HERE, ROW = Path(__file__).parent, format3.ROW
FRAME = format3.FRAME.assign(
    rank=pd.Categorical.from_codes(ROW % 3, ["low", "mid", "high", "top"], ordered=True),
    site=["b", "a"] * 12,
)
WHERE = ROW > 0
FORMULAS = [
    "y ~ grade + center(`x.1`) | site",
    "y ~ I(rank > 'low') + bs(x, df=3) + flag",
    "y ~ C(day) + dose:x",
]

if __name__ == "__main__":
    format3.write(HERE / "formulas.pickle", FRAME, FORMULAS, where=WHERE)
