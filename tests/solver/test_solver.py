"""The update rules, their starts, the loop over a batch, and `check_jacobian`."""

import jax
import mpmath as mp
import numpy as np
import pytest

import jaxtrunc as jt
from jaxtrunc._solver import start_table
from support.reference import INF, Exact, approx, draw

X = draw(4, -1, 2, 200) + 3


def model_means(alpha, psi):
    return np.array(Exact(alpha, psi, 2, 5).moments(2)[1:], float)


def literal_step(alpha, psi, eta=0.33):
    """The paper's equations as printed, on the raw moments."""
    y1, y2, y3, y4 = (mp.fsum(mp.mpf(x) ** k for x in X) / X.size for k in (1, 2, 3, 4))
    h = y4 * (-y2 + y1**2) + y3 * (y3 - 2 * y1 * y2) + y2**3
    a, b, c = (y4 - y2**2) / h, (-y3 + y1 * y2) / h, (y2 - y1**2) / h
    _, e1, e2 = Exact(alpha, psi, 2, 5).moments(2)
    return (
        alpha + a * eta * (y1 - e1) + b * eta * (y2 - e2),
        psi + b * eta * (y1 - e1) + c * eta * (y2 - e2),
    )


@pytest.mark.parametrize("steps", [1, 12])
def test_pueyo_follows_the_paper(steps):
    starts = np.array([(-5.0, 0.8), (0.0, 0.0), (1.0, -0.1)])
    solver = jt.Pueyo(max_steps=steps)
    with pytest.warns(jt.FitWarning, match="3 MAX_STEPS"):
        fit = jt.fit_normal(X, 2, 5, solver=solver, init=starts.T)
    for start, alpha, psi in zip(starts, fit.alpha, fit.psi, strict=True):
        for _ in range(steps):
            start = literal_step(*start)
        assert (alpha, psi) == approx(tuple(map(float, start)), abs=1e-10)
    assert (fit.num_steps == steps).all() and not fit.converged.any()


def test_a_lognormal_starts_from_beta_and_one_sample_warns():
    with pytest.warns(jt.FitWarning, match="MAX_STEPS") as caught:
        fit = jt.fit_lognormal(np.exp(X), 1, solver=jt.Newton(max_steps=0), init=(2.0, 0.25))
    assert (fit.beta, fit.psi) == approx((2.0, 0.25))
    assert caught[0].filename == __file__
    with pytest.raises(jt.FitError, match="MAX_STEPS"):
        fit.check()


@pytest.mark.parametrize("solver", [jt.Newton(), jt.Pueyo(max_steps=20_000), jt.Pueyo(eta=5)])
@pytest.mark.parametrize("upper", [30.0, INF])
@pytest.mark.slow
def test_a_poor_start_reaches_the_same_maximum(solver, upper):
    starts = np.array([(0, 0.5), (1, 0), (-1, 0), (5, -3), (1e3, 1e-3), (-80, 12), (np.nan, 1)])
    x = draw(5, 3, 30, (40, 1, 20))
    fit = jt.fit_normal(x, 3, upper, solver=solver, init=starts.T)
    expected = jt.fit_normal(x, 3, upper)
    np.testing.assert_allclose(fit.psi, np.broadcast_to(expected.psi, fit.shape), atol=1e-7)


def test_the_start_table_leaves_at_most_two_steps():
    rng = np.random.default_rng(0)
    lower, upper = -np.exp(rng.uniform(0, 3, 5000)), np.exp(rng.uniform(0, 5, 5000))
    fit = jt.fit_summary(jt.Summary.from_moments(10, 0.0, 1.0), lower, upper)
    assert fit.num_steps.max() <= 2


def test_check_jacobian_matches_its_definitions():
    fit = jt.fit_normal(X, 2, 5)
    check = jt.check_jacobian(fit)
    np.testing.assert_allclose(check.sample, -np.cov([X, X**2], bias=True), rtol=1e-10)
    at = np.array([fit.alpha, fit.psi])
    columns = [(model_means(*at + h) - model_means(*at - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    exact = np.transpose(columns)
    np.testing.assert_allclose(check.autodiff, exact, rtol=1e-7)
    rates = np.linalg.eigvals(np.linalg.solve(np.asarray(check.sample), exact))
    assert check.max_stable_eta == approx(2 / rates.real.max(), rel=1e-5)

    for factor, shrinks in ((0.95, True), (1.05, False)):
        point = at + 1e-6
        for _ in range(60):
            point = literal_step(*point, eta=factor * float(check.max_stable_eta))
        assert (abs(point[1] - at[1]) < 1e-6) == shrinks


def test_check_jacobian_ignores_units_and_works_under_jit_and_vmap():
    def check(shift, scale):
        return jt.check_jacobian(jt.fit_normal(shift + scale * X, shift + 2 * scale))

    checks = jax.jit(jax.vmap(check))(np.array([0, 1e4, 0, 0.0]), np.array([1, 1, 1e-30, np.nan]))
    np.testing.assert_allclose(checks.relative_error[1:3], checks.relative_error[0], rtol=1e-8)
    assert np.isnan(checks.relative_error[3]) and np.isnan(checks.autodiff[3]).all()


def test_the_sample_jacobian_improves_with_n_and_is_singular_for_two_values():
    small, large = (jt.check_jacobian(jt.fit_normal(draw(0, -1, 2, n), -1, 2)) for n in (30, 10**5))
    assert large.relative_error < min(0.01, small.relative_error)
    assert jt.check_jacobian(jt.fit_normal([1, 1, 2], 0)).max_stable_eta == 0


def test_the_start_table_is_what_its_script_writes():
    np.testing.assert_allclose(np.load(start_table.PATH), start_table.make_table(), 1e-6, 1e-9)


def test_the_slowest_groups_of_a_large_batch_get_their_own_iterates():
    x = draw(3, -0.5, 2.5, (10_000, 30))
    whole = jt.fit_normal(x, -0.5, 2.5, solver=jt.Pueyo()).check()
    slowest = np.argsort(whole.num_steps)[-16:]
    alone = jt.fit_normal(x[slowest], -0.5, 2.5, solver=jt.Pueyo())
    assert np.abs(alone.num_steps - whole.num_steps[slowest]).max() <= 2
    np.testing.assert_allclose(whole.psi, jt.fit_normal(x, -0.5, 2.5).psi, atol=1e-9)


@pytest.mark.filterwarnings("ignore::jaxtrunc.FitWarning")
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 2e-15), (np.float32, 5e-7)])
def test_a_group_at_the_edge_of_the_tolerance_converges_or_goes_on(dtype, tol):
    # Many of Pueyo's residuals come within a rounding of so tight a tolerance. Whether the compiler
    # rounds them in two ways depends on the processor and on the size of the batch.
    solver = jt.Pueyo(tol=tol, max_steps=100)
    for x in draw(3, -0.5, 2.5, (200, 16, 30)).astype(dtype):
        fit = jt.fit_normal(x, -0.5, 2.5, solver=solver)
        assert (fit.converged | (fit.num_steps == solver.max_steps)).all()
