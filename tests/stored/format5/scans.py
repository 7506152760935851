"""A scan with limits on its cut-off.

`scans.pickle` was written in format 5, by `python -m format5.scans` in `tests`. It stands for what
users have stored, so it is never written again.
"""

import pickle
from pathlib import Path

import jax
import numpy as np

import jaxtrunc as jt

HERE = Path(__file__).parent
X = np.round(np.linspace(1, 0.01, 100) ** -0.8, 3)

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    (HERE / "scans.pickle").write_bytes(pickle.dumps(jt.scan_lower(X, between=(2, 3))))
