"""Partially pooled estimates, and an exported function that takes and returns them.

The files were written in format 8, by `python -m format8.pooled` in `tests/stored`. They stand for
what users have stored, so they are never written again.
"""

import pickle
from pathlib import Path

import jax
import numpy as np

import jaxtrunc as jt

HERE = Path(__file__).parent
Y = np.round(np.sin(np.arange(40) ** 2.0), 3).reshape(4, 10) + np.arange(4)[:, None]

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)  # so that no file holds a local path
    pooled = jt.pool(jt.fit_normal(Y), strength=3)
    (HERE / "pooled.pickle").write_bytes(pickle.dumps(pooled))
    shifts = jax.jit(lambda pooled: (pooled, pooled.mu - pooled.centre.mu))
    exported = jax.export.export(shifts, platforms=["cpu", "cuda"])(pooled)
    (HERE / "shifts.export").write_bytes(exported.serialize())
