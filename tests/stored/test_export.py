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


def elementwise_methods(x):
    dist, counts = jt.TruncatedNormal(x, 1.0, -1.0, 2.0), jt.DiscreteLogNormal(x, 1.0)
    lognormal = jt.TruncatedLogNormal.from_natural(x + 3, 0.0, 1.0)
    probabilities = dist.cdf(x), dist.logsf(x), dist.ppf(0.3), counts.pmf(2.0), counts.cdf(2.0)
    moments = lognormal.mean(), dist.entropy(), dist.mode(), dist.kl_divergence(dist.with_bounds())
    return *probabilities, *moments, dist.sample(jax.random.key(0), 2)


def fits_of_every_option(x):
    counts = jt.fit_lognormal(jax.numpy.ceil(3 * x + 4), discrete=True)
    weighted = jt.fit_lognormal(x.T + 2, 1, 4, weights=x.T + 2, solver=jt.Pueyo(), axis=0)
    gradient = jax.grad(lambda x: jt.fit_normal(x, -1, 2).alpha.sum())(x)
    grouped = jt.fit_normal(x, -1, 2, groups=np.arange(x.shape[1]) % 2, num_groups=2)
    return grouped.alpha, counts.beta, weighted.stderr.beta, weighted[::-1].psi, gradient


@pytest.mark.parametrize(
    ("function", "shape"),
    [
        (lambda x: jt.TruncatedNormal(x, 1.0, -1.0).logpdf(x / 2), "b, n"),
        (lambda x: jt.fit_normal(x, -1, 2).log_likelihood, "b, n"),
        pytest.param(elementwise_methods, "b, _", marks=pytest.mark.slow),
        pytest.param(fits_of_every_option, "b, _", marks=pytest.mark.slow),
    ],
)
def test_symbolic_shapes_give_the_results_of_plain_calls(function, shape):
    exported = jax.export.export(jax.jit(function))(*jax.export.symbolic_args_specs((X,), shape))
    restored = jax.export.deserialize(exported.serialize())
    # The longer samples fill neither a whole number of segments, nor their last one.
    x = draw(1, -1, 2, (5, 2501 if "n" in shape else 40)).astype(np.float32)
    for found, expected in zip(*map(jax.tree.leaves, (restored.call(x), function(x))), strict=True):
        np.testing.assert_allclose(found, expected, 1e-3, 1e-5)
