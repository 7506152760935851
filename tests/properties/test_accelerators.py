"""What a GPU needs, as far as that can be shown without one. `bench/gpu.py` checks a real one."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxtrunc as jt
from jaxtrunc._simulation.multinomial import multinomial
from support import PROGRAMS as PROGRAMS_FOLDER
from support import ROOT
from support.public_calls import QUICK, distributions
from support.reference import INF, draw, moment_residuals

KEY = jax.random.key(0)
X = draw(0, 0, INF, (60, 50)) + 1
IDS = np.arange(X.size) % 7


def loop_limits(function, platform, *shapes):
    """The integer constants that the conditions of a program's loops compare with."""
    arguments = [jax.ShapeDtypeStruct(*shape) for shape in shapes]
    module = jax.export.export(jax.jit(function), platforms=[platform])(*arguments).mlir_module()
    limits = []
    for condition in re.finditer(r"cond \{(.*?)\} do \{", module, re.DOTALL):
        for name in set(re.findall(r"%c(?:_\d+)?\b", condition[1])):
            pattern = rf"{name} = stablehlo.constant dense<(\w+)>"
            limits += re.findall(pattern, module[: condition.end()])[-1:]
    return sorted(int(limit) for limit in limits if limit.isdigit())


def ragged(x, ids):
    return jt.fit_normal(x, 0, groups=ids, num_groups=x.size // 100).psi


PROGRAMS = {
    "ragged": (ragged, lambda n: [((n,), np.float32), ((n,), np.int32)]),
    "ragged in float64": (ragged, lambda n: [((n,), float), ((n,), np.int32)]),
    "batch": (lambda x: jt.fit_lognormal(x, 1).stderr, lambda n: [((n // 100, 100), float)]),
    "one sample": (lambda x: jt.fit_lognormal(x, 1).psi, lambda n: [((n,), float)]),
    "points": (lambda x: jt.TruncatedNormal(x, 1, 0, 3).cdf(x), lambda n: [((n,), float)]),
}


@pytest.mark.parametrize(("function", "shapes"), PROGRAMS.values(), ids=PROGRAMS)
def test_no_loop_grows_with_the_data(function, shapes):
    small, large = (loop_limits(function, "cuda", *shapes(n)) for n in (10**6, 10**8))
    assert small == large and max(large, default=0) < 10


def test_the_loops_of_a_cpu_do_grow():
    function, shapes = PROGRAMS["ragged in float64"]
    assert 10**8 // 2**16 in loop_limits(function, "cpu", *shapes(10**8))


def test_resampling_takes_one_more_step_for_each_doubling_of_the_rows():
    def resample(weights):
        return multinomial(KEY, weights.sum(), weights, 2)

    small, large = (max(loop_limits(resample, "cuda", ((n,), float))) for n in (2**10, 2**20))
    assert small < 40 and large == small + 10


def test_float64_is_not_scattered_as_complex_numbers():
    """A GPU has no atomic operation that wide, so XLA would scatter one value at a time."""
    arguments = jax.ShapeDtypeStruct((1000,), float), jax.ShapeDtypeStruct((1000,), np.int32)
    exported = jax.export.export(jax.jit(ragged), platforms=["cuda"])(*arguments)
    assert "complex<" not in exported.mlir_module()


@pytest.mark.slow
def test_every_matrix_product_asks_for_full_precision():
    """By default a GPU would round the inputs of a float32 product to about three digits."""

    def results(x):
        fit = jt.fit_normal(x[0], 0)
        model = jt.fit_model(x[0], 0, covariates=x[1:3].T, covariance="robust")
        means = model.dist_at(x[1:3].T).mean()
        return fit.covariance_mu_sigma, jt.check_jacobian(fit), model.stderr, means

    def with_gradient(x):
        return results(x), jax.grad(lambda x: results(x)[-1].sum())(x)

    exported = jax.export.export(jax.jit(with_gradient), platforms=["cuda"])(X.astype(np.float32))
    products = re.findall(r"stablehlo\.dot_general.*", exported.mlir_module())
    assert products and all("[HIGHEST, HIGHEST]" in product for product in products)


def fits_of(x, ids, mask, summary):
    flat = jax.lax.collapse(x, 0, 2)
    return [
        jt.fit_normal(x, 1),
        jt.fit_lognormal(x, 1.0, 9, weights=x, where=mask, psi="free", init=(1, 0.5)),
        jt.fit_normal(flat, 1),
        jt.fit_normal(flat, 1, groups=ids),
        jt.fit_summary(summary, 1, psi="zero"),
    ]


@pytest.mark.parametrize("is_committed", [False, True])
@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_fits_of_jax_arrays_need_no_implicit_transfer(is_committed, dtype):
    device = jax.devices()[0] if is_committed else None
    arguments = jax.device_put((X.astype(dtype), IDS, X < 3, jt.summarize(X.astype(dtype))), device)
    with jax.transfer_guard("disallow"):
        found = [(fit.psi, fit.stderr.alpha) for fit in fits_of(*arguments)]
    expected = [(fit.psi, fit.stderr.alpha) for fit in fits_of(*jax.device_get(arguments))]
    for part, wanted in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert part.committed == is_committed
        np.testing.assert_allclose(part, wanted, 0, 1e-9 if dtype == np.float64 else 1e-3)


@pytest.mark.slow
def test_counts_models_and_reports_need_no_implicit_transfer():
    counts, y, covariates = jax.device_put((np.ceil(X**3), X[0], X[1]), jax.devices()[0])
    with jax.transfer_guard("disallow"):
        errors = jt.fit_lognormal(counts, discrete=True).stderr.psi
        of_model = jt.fit_model(y, 1, covariates=covariates).stderr.psi
        with pytest.raises(jt.FitError, match="OUT_OF_BOUNDS"):
            jt.fit_normal(y, 2)
        with pytest.warns(jt.FitWarning, match="OUT_OF_BOUNDS"):
            jt.fit_normal(counts, 3)
    assert (errors > 0).all() and of_model > 0


@pytest.mark.slow
def test_censored_groups_need_no_implicit_transfer_and_pass_under_debug_nans():
    def fit(x, right, lower, ids):
        fits = jt.fit_normal(jt.Intervals(x, right), jt.PerValue(lower), groups=ids)
        return fits.psi, fits.stderr.alpha

    arguments = X.ravel(), np.where(X > 2.5, INF, X).ravel(), IDS % 2 / 2, IDS
    on_device = jax.device_put(arguments, jax.devices()[0])
    with jax.transfer_guard("disallow"), jax.debug_nans(True):
        found = fit(*on_device)
    assert all(part.committed for part in found)
    np.testing.assert_allclose(found, fit(*arguments), 1e-9)


@pytest.fixture
def fetched_sizes(monkeypatch):
    """The size of each JAX array that NumPy is given from here on."""
    sizes = []

    def watch(function):
        def watched(value, *others, **options):
            sizes.extend(x.size for x in jax.tree.leaves(value) if isinstance(x, jax.Array))
            return function(value, *others, **options)

        return watched

    monkeypatch.setattr(np, "asarray", watch(np.asarray))
    monkeypatch.setattr(jax, "device_get", watch(jax.device_get))
    return sizes


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_only_single_numbers_are_fetched_from_a_device(fetched_sizes, dtype):
    """A committed array takes the path of one on an accelerator."""
    x = X.astype(dtype)
    arguments = jax.device_put((x, IDS, X < 3, jt.summarize(x)), jax.devices()[0])
    fetched_sizes.clear()
    fit, *others = fits_of(*arguments)
    results = fit.stderr.psi, fit.dist.cdf(2.0), jt.power_law_test(fit).p_value
    assert set(fetched_sizes) == {1}
    assert all(x.committed for x in (*results, *(x.psi for x in others)))


@pytest.mark.parametrize("dtype", [np.float32, np.int32])
def test_the_check_of_float32_fetches_no_data_for_a_constant_group(fetched_sizes, dtype):
    def summarise(first_row):
        x = jax.device_put(np.vstack([first_row, 100 * X[1:]]).astype(dtype), jax.devices()[0])
        fetched_sizes.clear()
        with jax.enable_x64(False), jax.transfer_guard("disallow"):
            return jt.summarize(x, family="lognormal")

    summarise(np.full(50, 7))
    assert set(fetched_sizes) == {1}
    with pytest.warns(jt.FitWarning, match="destroys the spread"):
        summarise(10**7 + np.arange(50))
    assert set(fetched_sizes) == {1}


def test_integers_on_a_device_that_float32_makes_equal_give_a_warning():
    x = jax.device_put(np.int32(2**30 + np.arange(50) % 2), jax.devices()[0])
    with jax.enable_x64(False), pytest.warns(jt.FitWarning, match="destroys the spread"):
        jt.summarize(x)


@pytest.mark.parametrize(
    "calls",
    [[], pytest.param([x.__name__ for x in QUICK if x != distributions], marks=pytest.mark.slow)],
)
def test_numpy_input_shares_its_programs_beside_an_accelerator(calls):
    environment = os.environ | {
        "JAX_PLATFORMS": "cpu",
        "PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'tests'}",
    }
    command = [sys.executable, PROGRAMS_FOLDER / "on_an_accelerator.py", *calls]
    result = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert result.returncode == 0, result.stderr


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    """Run the branches that other platforms take."""
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *x, cpu, default: default(*x))
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.usefixtures("as_on_an_accelerator")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_scattering_at_once_keeps_the_digits_of_a_huge_group_among_many(dtype):
    position = np.arange(3_000_000)
    x, weights = (draw(1, 0, INF, position.size) + 5).astype(dtype), np.full(position.size, 0.1)
    ids = np.where(position % 4, 1, position % 200_000)
    ids[:2], x[8] = (-1, 200_000), np.nan
    summarize = jax.jit(
        lambda *x: jt.summarize(x[0], weights=x[1], groups=x[2], num_groups=200_000)
    )
    summary = jax.device_get(summarize(x, weights.astype(dtype), ids))
    assert summary.num_bad_ids[0] == 2 and summary.num_bad_values.nonzero()[0].tolist() == [8]
    for i in (0, 1, 199_996):
        own = x[ids == i].astype(float)
        found = summary.n[i], summary._origin[i] + summary._offset[i], summary._std[i]
        tolerance = 1e-4 if dtype == np.float32 else 1e-9
        np.testing.assert_allclose(found, (0.1 * own.size, own.mean(), own.std()), tolerance)
        assert (summary.minimum[i], summary.maximum[i]) == (own.min(), own.max())


@pytest.mark.usefixtures("as_on_an_accelerator")
@pytest.mark.parametrize("psi", ["nonnegative", "free"])
def test_the_quadrature_by_sums_meets_the_likelihood_conditions(psi):
    x = np.random.default_rng(0).beta([[3], [0.3]], [[5], [0.4]], (2, 50))[: 1 + (psi == "free")]
    fit = jax.device_get(jt.fit_normal(x, 0, 1, psi=psi).check())
    for sample, alpha, its_psi in zip(x, fit.alpha, fit.psi, strict=True):
        np.testing.assert_allclose(moment_residuals(sample, 0, 1, alpha, its_psi), 0, atol=1e-10)
