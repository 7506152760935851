"""Fits of censored groups with their own bounds, which hold their rows; and their exported call.

The files were written in format 7, by `python -m format7.fits` in `tests/stored`. They stand for
what users have stored, so they are never written again.
"""

import pickle
from pathlib import Path

import jax
import numpy as np

import jaxtrunc as jt

HERE = Path(__file__).parent
LEFT = np.round(3 + np.sin(np.arange(40) ** 2.0), 3)
RIGHT = np.where(LEFT > 3.8, np.inf, LEFT)
LOWER, IDS = np.arange(40) % 3 * 0.9, np.arange(40) % 2

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)  # so that no file holds a local path
    data, bounds = jt.Intervals(LEFT, RIGHT), (jt.PerValue(LOWER), jt.PerValue(np.inf))
    fits = jt.fit_normal(data, *bounds, weights=1, groups=IDS, where=np.arange(40) > 0)
    (HERE / "fits.pickle").write_bytes(pickle.dumps((fits, bounds[0])))
    shifted = jax.jit(lambda fits, bound: (fits, fits.mu - bound.bounds[1]))
    exported = jax.export.export(shifted, platforms=["cpu", "cuda"])(fits, bounds[0])
    (HERE / "shifted.export").write_bytes(exported.serialize())
