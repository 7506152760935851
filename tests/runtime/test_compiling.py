"""Concrete calls share their programs, and run no stray operations."""

import gc
import weakref

import jax
import numpy as np
import pandas as pd
import pytest

import jaxtrunc as jt
from jaxtrunc._runtime.compiling import compiled
from support.compilations import compilations, only_on_cpu
from support.reference import INF, draw

X = np.exp(draw(0, 0, INF, 4000))
KEY = jax.random.key(0)


def analyse(x):
    fit = jt.fit_lognormal(x, 1)
    str(fit), fit.dist.cdf(2.0), fit.dist.sf(2.0), fit.dist.ppf(0.99), fit.dist.mean()
    jt.confidence_interval(fit, "sigma"), jt.power_law_test(fit)
    jt.goodness_of_fit(fit, x, key=KEY), jt.bootstrap(fit, key=KEY), jt.scan_lower(x)


@only_on_cpu
def test_a_first_analysis_compiles_each_part_once_and_a_second_nothing():
    jax.clear_caches()
    with compilations() as names:
        analyse(X[:500])
    assert 10 < len(names) <= 16, names
    with compilations() as names:
        analyse(X[500:990])
    assert not names


@only_on_cpu
def test_a_bootstrap_and_a_scan_use_the_programs_of_a_goodness_test():
    fit = jt.fit_lognormal(X[:500], 1)
    jax.clear_caches()
    with compilations() as names:
        jt.goodness_of_fit(fit, X[:500], key=KEY)
    assert len(names) == len(set(names)), names
    with compilations() as names:
        jt.bootstrap(fit, key=KEY), jt.bootstrap(fit, key=KEY, num_resamples=200)
    assert len(names) == 2, names  # only the draws of each
    jt.fit_lognormal(X[:500], 1)  # a scan begins with a fit of the whole sample
    with compilations() as names:
        jt.scan_lower(X[:500])
    assert len(names) == 1, names


@only_on_cpu
@pytest.mark.parametrize(
    "call",
    [
        lambda n: jt.fit_model(X[:n], 1, covariates=np.arange(n), family="lognormal").coef,
        lambda n: jt.fit_lognormal(X[: 3 * n], 1, groups=np.arange(3 * n) % (n // 20)).stderr,
        lambda n: jt.fit_normal(X[:n], 1),
    ],
)
def test_nearby_sizes_share_programs(call):
    call(700)
    with compilations() as names:
        for n in range(701, 1000, 37):
            call(n)
    assert not names


@only_on_cpu
@pytest.mark.parametrize("least", [30, 1000, 20_000])
def test_ten_batches_compile_one_summary_and_one_fit(least):
    x = np.resize(X, (least + 90, 9))
    jax.clear_caches()
    with compilations() as names:
        for i in range(10):
            assert jt.fit_lognormal(x[i : least + 7 * i], 1).shape == (least + 6 * i,)
    assert len(names) == 2, names


@only_on_cpu
@pytest.mark.parametrize("least", [100, 1000, 100_000])
def test_a_method_compiles_once_for_ten_numbers_of_points(least):
    dist, x = jt.TruncatedLogNormal(0, 1, 1), np.resize(X, least + 90)
    jax.clear_caches()
    with compilations() as names:
        for i in range(10):
            assert dist.cdf(x[: least + 7 * i]).shape == (least + 7 * i,)
    assert len(names) == 1


def test_padding_changes_no_answer():
    ids = np.arange(700) % 7
    on_host = jt.fit_lognormal(X[:700], 1, groups=ids)
    as_given = jax.jit(lambda x: jt.fit_lognormal(x, 1, groups=ids))(X[:700])
    for found, expected in zip(*map(jax.tree.leaves, (on_host, as_given)), strict=True):
        assert isinstance(found, jax.Array) and found.dtype == expected.dtype
        np.testing.assert_allclose(found, expected, 1e-10, 1e-14, strict=True)


def test_constant_data_inside_jit():
    psi = jax.jit(lambda: jt.fit_lognormal(X.reshape(8, -1), 1).stderr.psi)()
    np.testing.assert_allclose(psi, jt.fit_lognormal(X.reshape(8, -1), 1).stderr.psi, 1e-10)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_concrete_call_inside_jit_changes_no_later_call(dtype):
    prior, x = jt.TruncatedNormal(dtype(0), dtype(1), dtype(0)), X[:500].astype(dtype)
    jt.fit_lognormal(x, 1), prior.mean()

    def scaled(a):
        return a * prior.mean()

    one = dtype(1)
    for result in (
        jax.jit(scaled)(one),
        jax.grad(scaled)(one),
        jax.vmap(scaled)(one[None])[0],
        jax.lax.map(scaled, one[None])[0],
    ):
        np.testing.assert_allclose(result, (2 / np.pi) ** 0.5, 1e-6)
    with compilations() as names:
        jt.fit_lognormal(x, 1), prior.mean()
    assert not names


def test_an_error_in_a_call_is_raised_whatever_its_text():
    calls = []

    @compiled()
    def fails(x):
        calls.append(x)
        raise ValueError("compiler_options xla_backend_optimization_level")

    with pytest.raises(ValueError, match="compiler_options"):
        fails(np.ones(2))
    assert len(calls) == 1


def test_an_accelerator_gets_the_whole_batch_at_once():
    function, x = (
        jax.jit(lambda x: jt.fit_normal(x, 0).psi),
        jax.ShapeDtypeStruct((10**6, 9), float),
    )
    cpu, cuda = (
        jax.export.export(function, platforms=[name])(x).mlir_module() for name in ("cpu", "cuda")
    )
    assert "dynamic_update_slice" in cpu and "dynamic_update_slice" not in cuda


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("method", ["profile", pytest.param("wald", marks=pytest.mark.slow)])
def test_an_interval_is_that_of_the_function_as_it_is_now(dtype, method):
    x = X[:500].astype(dtype)
    fit, p = jt.fit_lognormal(x, 1, psi="zero"), 0.5
    rates = np.asarray(jt.confidence_interval(fit, "alpha", method=method), float)

    traces = []

    def log_quantile(fit):
        traces.append(p)
        return jax.numpy.log(fit.dist.ppf(p))

    jt.confidence_interval(fit, log_quantile, method=method)
    with compilations() as names:
        for p in (0.5, 0.99):
            found = jt.confidence_interval(fit, log_quantile, method=method)
            # That quantile of an exponential is a constant over its rate.
            inverse = 1 / rates[::-1] if method == "profile" else rates / rates.mean() ** 2
            np.testing.assert_allclose(found, -np.log1p(-p) * inverse, 1e-4)
    assert not names and traces == [0.5, 0.5, 0.99]
    reference = weakref.ref(log_quantile)
    del log_quantile
    gc.collect()
    assert reference() is None


@only_on_cpu
def test_a_first_wald_interval_of_a_function_compiles_no_stray_operations():
    fit = jt.fit_lognormal(X[:500], 1)
    jax.clear_caches()
    with compilations() as names:
        jt.confidence_interval(fit, lambda fit: fit.dist.cdf(2.0), method="wald")
    assert len(names) <= 6, names


@only_on_cpu
@pytest.mark.slow
def test_the_test_of_a_scan_uses_the_scans_own_programs():
    counts = np.floor(X[:500] ** 2)
    jax.clear_caches()
    scan = jt.scan_lower(counts, discrete=True)
    with compilations() as names:
        jt.goodness_of_fit(scan, counts, key=KEY, num_simulations=99)
    assert len(names) == 2, names  # only the draws, and their cost


@pytest.mark.slow
def test_the_profile_of_a_changing_function_inside_jit_and_vmap():
    fits, shift = jt.fit_lognormal(X.reshape(8, -1), 1), 0.0

    def interval(fit, factor=1.0):
        return jax.numpy.stack(jt.confidence_interval(fit, lambda x: factor * x.psi + shift))

    expected = np.array(jt.confidence_interval(fits, "psi"))
    for shift in (0.0, 1.0):
        np.testing.assert_allclose(interval(fits), expected + shift, 1e-7)
    np.testing.assert_allclose(jax.jit(jax.vmap(interval))(fits).T, expected + 1, 1e-7)
    scaled = jax.vmap(lambda factor: interval(fits, factor))(np.array([1.0, 2.0]))
    np.testing.assert_allclose(scaled[1], 2 * expected + 1, 1e-7)


def study(frame, terms):
    """All that people do with a model."""
    fit = jt.fit_formula(f"y ~ {' + '.join(terms)}", frame, 0)
    str(fit), jt.confidence_interval(fit, terms[-1]), jt.power_law_test(fit)
    jt.bootstrap(fit, frame.y, key=KEY, num_resamples=20)


def table(names, num_rows=200):
    columns = np.random.default_rng(0).normal(size=(len(names), num_rows))
    return pd.DataFrame(dict(zip(names, columns, strict=True)) | {names[0]: X[:num_rows] ** 0.5})


@only_on_cpu
def test_a_study_compiles_few_programs_and_its_other_models_nothing():
    jax.clear_caches()
    with compilations() as names:
        study(table("yabcdefg"), "a")
    assert len(names) <= 16, names  # a second optimiser would be one more
    with compilations() as names:
        for count in range(2, 8):
            study(table("yabcdefg", 200 + count), "abcdefg"[:count])
    assert not names


@only_on_cpu
@pytest.mark.parametrize("scale", ["", pytest.param(" | {}", marks=pytest.mark.slow)])
def test_other_column_names_compile_nothing(scale):
    def analyse(response, first, second):
        frame = table([response, first, second])
        fit = jt.fit_formula(f"{response} ~ {first} + {second}{scale.format(first)}", frame, 0)
        str(fit), jt.confidence_interval(fit, first), jt.power_law_test(fit)
        jt.confidence_interval(fit, lambda x: x.dist_at(frame[:2]).mean(), method="wald")
        jt.bootstrap(fit, key=KEY, num_resamples=20).dist_at(frame).mean()
        return fit.names

    analyse("y", "a", "b")
    with compilations() as names:
        assert analyse("hours", "age", "wage") == ("intercept", "age", "wage")
    assert not names
