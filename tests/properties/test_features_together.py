"""Counts, groups, formulas, stacking and export work where they meet one another."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxtrunc as jt
from support.reference import INF, approx

pytestmark = pytest.mark.slow
RNG, KEY = np.random.default_rng(0), jax.random.key(0)
COUNTS = np.ceil(RNG.lognormal(1, 1, (9000, 30)))
Z = RNG.normal(size=60)
Y = stats.truncnorm.rvs(-2 / np.exp(Z / 2), INF, 2, np.exp(Z / 2), random_state=0)


def test_counts_reach_one_maximum_by_every_route():
    whole = jt.fit_lognormal(COUNTS, discrete=True).check()
    x, first = COUNTS[:200], whole[:200]
    for options in ({}, {"solver": jt.Pueyo()}, {"init": (3.0, 0.0)}, {"init": (-4.0, 2.0)}):
        fits = jt.fit_lognormal(x, discrete=True, **options).check()
        np.testing.assert_allclose([fits.beta, fits.psi], [first.beta, first.psi], atol=1e-8)
    merged = jt.summarize(x[:, :9], family="lognormal").merge(
        jt.summarize(x[:, 9:], family="lognormal")
    )
    np.testing.assert_allclose(jt.fit_summary(merged, discrete=True).psi, first.psi, atol=1e-8)
    np.testing.assert_allclose(first.dist.logpmf(x.T).sum(0), first.log_likelihood, 1e-11)


def test_shuffled_groups_of_counts_are_tested_as_a_batch_is():
    x, order = COUNTS[:3], RNG.permutation(90)
    values, ids = x.ravel()[order], np.repeat([0, 1, 2], 30)[order]
    ragged = jt.fit_lognormal(values, groups=ids, discrete=True)
    options = {"key": KEY, "num_simulations": 19}
    found = jt.goodness_of_fit(ragged, values, groups=ids, **options)
    expected = jt.goodness_of_fit(jt.fit_lognormal(x, discrete=True), x, **options)
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), 1e-9)
    low, high = jt.confidence_interval(ragged, "beta", method="adjusted")
    assert ((low < ragged.beta) & (ragged.beta < high)).all()


def test_new_records_stack_and_survive_export():
    def build(t):
        model = jt.fit_model(Y + t, 0, scale_covariates=Z, covariance="robust")
        counts = jt.fit_lognormal(COUNTS[0] + t, discrete=True)
        new = model.dist_at(scale_covariates=Z[:2])
        return model, counts, new, jt.DiscreteLogNormal(t, jnp.array([1.0, 2.0]))

    lanes, function = np.array([0.0, 1.0]), jax.jit(jax.vmap(build))
    exported = jax.export.deserialize(jax.export.export(function)(lanes).serialize())
    model, counts, new, dist = exported.call(lanes)
    own = build(1.0)
    assert counts.discrete and model.covariance_type == "robust"
    np.testing.assert_allclose(model[1].stderr.scale_coef, own[0].stderr.scale_coef, 1e-8)
    np.testing.assert_allclose(new.sigma[1], own[2].sigma, 1e-8)
    np.testing.assert_allclose(dist.pmf(2)[1], own[3].pmf(2), 1e-12)
    low, high = jt.confidence_interval(model, lambda fit: fit.scale_coef[1], method="wald")
    np.testing.assert_allclose(high - low, 2 * 1.959963985 * model.stderr.scale_coef[:, 1], 1e-8)


def test_formulas_with_few_terms():
    frame = pd.DataFrame({"y": Y, "z": Z, "a b": Z**2})
    fit = jt.fit_formula("y ~ 1 | z", frame, 0)
    sigma = np.exp(fit.scale_coef[0] + fit.scale_coef[1] * Z[:3])
    np.testing.assert_allclose(fit.dist_at(frame[:3]).sigma, sigma, 1e-10)
    assert jt.fit_formula("y ~ `a b` - 1", frame, 0).names == ("a b",)
    assert jt.fit_formula("y ~ 1", frame, 0).sigma == approx(jt.fit_normal(Y, 0).sigma)
    assert jt.fit_formula("y ~ .", frame, 0).names == ("intercept", "z", "a b")


def test_finite_answers_pass_under_debug_nans():
    with jax.debug_nans(True):
        counts = jt.fit_lognormal(COUNTS[0], discrete=True)
        model = jt.fit_model(Y, 0)
        answers = (
            counts.dist.ppf(0.5),
            jt.power_law_test(counts, method="adjusted").p_value,
            *jt.confidence_interval(model, "sigma"),
            jt.power_law_test(model).p_value,
            model.stderr.scale_coef[0],
        )
    assert np.isfinite(answers).all()
