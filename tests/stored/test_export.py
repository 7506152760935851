"""Functions that fit can be exported, serialised, and lowered for accelerators."""

import re

import jax
import numpy as np
import pytest

import jaxtrunc as jt
from support.reference import approx, draw

pytestmark = pytest.mark.lowest_versions

X = draw(0, -1, 2, (3, 40)).astype(np.float32)


def test_a_fit_survives_serialisation():
    function = jax.jit(lambda x: jt.fit_normal(x, -1, 2, solver=jt.Pueyo(eta=0.5)))
    restored = jax.export.deserialize(jax.export.export(function)(X).serialize()).call(X)
    assert isinstance(restored, jt.Fit) and restored._solver == jt.Pueyo(eta=0.5)
    assert restored.mu.tolist() == approx(function(X).mu)


def test_the_exported_layout_is_frozen():
    """Serialised functions store these orders, so a change here needs a migration."""

    def layout(tree):
        paths = jax.tree_util.tree_leaves_with_path(tree)
        return " ".join(jax.tree_util.keystr(path)[1:] for path, _ in paths)

    assert layout(jax.eval_shape(jt.fit_normal, X)) == (
        "alpha psi mu sigma log_likelihood status num_steps lower upper summary.n summary._origin "
        "summary._offset summary._std summary._skewness summary._kurtosis summary.minimum "
        "summary.maximum summary.num_bad_values summary.num_bad_weights summary.num_bad_ids "
        "_alpha_z _psi_z"
    )
    assert layout(jax.eval_shape(jt.fit_model, X[0])) == (
        "coef sigma alpha psi log_likelihood n status num_steps covariance covariance_mu_sigma "
        "stderr.coef stderr.sigma stderr.alpha stderr.psi _parameters.origin _parameters.scale "
        "_parameters.alpha _parameters.psi _lower _upper"
    )
    assert layout(jt.TruncatedNormal(0, 1)) == "_parameters.mu _parameters.sigma lower upper"


def everything(x):
    fit = jt.fit_normal(x, -1, 2)
    ragged = jt.fit_lognormal(x.ravel() + 2, 1, groups=np.arange(120) % 3, num_groups=3)
    gradient = jax.grad(lambda x: jt.fit_normal(x, -1, 2).psi.sum())(x)
    return fit, fit.stderr, ragged, gradient, fit.dist.sample(jax.random.key(0))


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowering_for_accelerators_needs_no_host(platform):
    module = jax.export.export(jax.jit(everything), platforms=[platform])(X).mlir_module()
    assert "stablehlo.while" in module and "callback" not in module
    # Special functions that a backend expands itself are the only calls allowed.
    targets = re.findall(r"custom_call @([\w.]+)", module)
    assert all(target.startswith(("mhlo.", "chlo.", "cu_threefry")) for target in targets), targets
