"""Store the things of formats 1 and 2 again, so that they have the same answers.

The files beside this one were written by running it in format 3. They stand for what users have
stored, so they are never written again.
"""

import pickle
from pathlib import Path

import jax

HERE = Path(__file__).parent

for older in ("format1", "format2"):
    for dtype in ("float32", "float64"):
        with jax.enable_x64(dtype == "float64"):
            things = pickle.loads((HERE.parent / older / f"{dtype}.pickle").read_bytes())
            (HERE / f"{older}_{dtype}.pickle").write_bytes(pickle.dumps(things))
