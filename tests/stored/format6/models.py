"""A model whose whitening and maximum have columns of padding.

`models.pickle` was written in format 6, by `python -m format6.models` in `tests`. It stands for
what users have stored, so it is never written again.
"""

import pickle
from pathlib import Path

import jax
import numpy as np

import jaxtrunc as jt

HERE = Path(__file__).parent
X = np.linspace(0, 2, 40)
Y = np.round(3 + X + np.sin(np.arange(40) ** 2.0) * (1 + X / 2), 3)

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    fit = jt.fit_model(Y, 1, covariates=X, scale_covariates=X)
    (HERE / "models.pickle").write_bytes(pickle.dumps(fit))
