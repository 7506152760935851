"""A model with an offset, and an exported function that takes and returns it.

The files were written in format 9, by `python -m format9.offsets` in `tests/stored`. They stand for
what users have stored, so they are never written again.
"""

import pickle
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxtrunc as jt

HERE = Path(__file__).parent
X = np.arange(12.0)
FRAME = pd.DataFrame({"y": np.round(np.sin(X**2), 3) + X, "x": X, "z": X % 3})

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)  # so that no file holds a local path
    fit = jt.fit_formula("y ~ x + offset(z)", FRAME)
    (HERE / "offsets.pickle").write_bytes(pickle.dumps(fit))
    predict = jax.jit(lambda fit, x, z: (fit, fit.dist_at(x, offset=z).mu))
    traced = jax.tree.map(lambda leaf: leaf, fit), X[:, None], X % 3
    exported = jax.export.export(predict, platforms=["cpu", "cuda"])(*traced)
    (HERE / "predict.export").write_bytes(exported.serialize())
