"""method="adjusted" for a regression, against r* from scipy in the data's own units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize, stats

import jaxtrunc as jt
from support.reference import INF, approx

DEVIATE = stats.norm.ppf(0.975)
RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 3)) + np.array([0, 1, -1])
DESIGN = np.c_[np.ones(30), X]
MU = DESIGN @ [1.5, 0.5, -0.3, 0]
Y = stats.truncnorm.rvs(-MU, INF, MU, random_state=RNG)
WEIGHTS = 1 + np.arange(30) % 2
NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(400)


class Reference:
    """The likelihood in (*alpha, psi), by quadrature on [0, upper]."""

    def __init__(self, y, upper, weights=1, has_psi=True):
        self.y, self.weights = y, np.broadcast_to(weights, y.shape)
        self.t, self.dt = (NODES + 1) * upper / 2, NODE_WEIGHTS * upper / 2
        self.free = np.eye(5)[:, : 4 + has_psi]
        self.best = self.maximum(np.zeros(5), self.free)

    def at(self, theta):
        """The log-likelihood, its gradient and the information."""
        t, y, alpha = self.t, self.y, DESIGN @ theta[:-1]
        density = self.dt * np.exp(-alpha[:, None] * t - theta[-1] * t**2)
        total = density.sum(1)
        m1, m2, m3, m4 = (density @ t**k / total for k in range(1, 5))
        w = self.weights
        value = w @ (-alpha * y - theta[-1] * y**2 - np.log(total))
        gradient = np.r_[w * (m1 - y) @ DESIGN, w @ (m2 - y**2)]
        mixed = w * (m3 - m1 * m2) @ DESIGN
        top = np.c_[DESIGN.T * (w * (m2 - m1**2)) @ DESIGN, mixed]
        return value, gradient, np.r_[top, [np.r_[mixed, w @ (m4 - m2**2)]]]

    def maximum(self, offset, basis):
        def part(i):
            def of(x):
                value, gradient, information = self.at(offset + basis @ x)
                return (-value, -gradient @ basis, basis.T @ information @ basis)[i]

            return of

        start = np.zeros(basis.shape[1])
        result = optimize.minimize(
            part(0), start, jac=part(1), hess=part(2), method="trust-exact", tol=1e-10
        )
        return offset + basis @ result.x

    def adjusted_root(self, normal, level):
        """The size of r* for `normal @ theta == level`."""
        length = np.linalg.norm(normal)
        within = self.free @ linalg.null_space((normal @ self.free)[None])
        held = self.maximum(normal * level / length**2, within)
        (top, _, whole), (value, _, there) = self.at(self.best), self.at(held)
        r = np.sqrt(2 * (top - value))
        ratio = linalg.det(self.free.T @ whole @ self.free) / linalg.det(within.T @ there @ within)
        u = abs(normal @ self.best - level) / length * np.sqrt(ratio)
        return r + np.log(u / r) / r


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-6), (np.float32, 3e-3)])
def test_each_end_is_where_r_star_is_the_deviate(dtype, error):
    fit = jt.fit_model(Y.astype(dtype), 0, 6, covariates=X, weights=WEIGHTS)
    reference, axes = Reference(Y, 6, WEIGHTS), np.eye(5)
    for sigma in map(float, jt.confidence_interval(fit, "sigma", method="adjusted")):
        assert reference.adjusted_root(axes[4], 0.5 / sigma**2) == approx(DEVIATE, abs=error)
    for place, name in enumerate(fit.names):
        for coef in map(float, jt.confidence_interval(fit, name, method="adjusted")):
            normal = axes[place] + 2 * coef * axes[4]  # since alpha = -2 psi coef
            assert reference.adjusted_root(normal, 0) == approx(DEVIATE, abs=error), name


def test_a_rate_with_psi_at_zero():
    fit = jt.fit_model(Y, 0, 6, covariates=X, psi="zero")
    reference = Reference(Y, 6, has_psi=False)
    for end in map(float, jt.confidence_interval(fit, "x0", method="adjusted")):
        assert reference.adjusted_root(np.eye(5)[1], end) == approx(DEVIATE, abs=1e-6)


@pytest.mark.parametrize("psi", ["nonnegative", "zero"])
def test_the_p_value_is_that_of_r_star(psi):
    fit = jt.fit_model(Y, 0, 6, covariates=X, psi=psi)
    test = jt.power_law_test(fit, method="adjusted")
    expected = stats.norm.sf(Reference(Y, 6).adjusted_root(np.eye(5)[4], 0))
    assert test.p_value == approx(expected, rel=1e-6)
    assert test.statistic == jt.power_law_test(fit).statistic


@pytest.mark.parametrize("level", [0.95, 0.2, 1e-6])
@pytest.mark.parametrize("y", [Y, Y[:8], Y**3 / 20], ids=["interior", "few", "boundary"])
@pytest.mark.slow
def test_without_covariates_it_agrees_with_a_fit(y, level):
    model, fit = jt.fit_model(y, 0), jt.fit_normal(y, 0)
    for name, same in {"intercept": "mu", "sigma": "sigma"}.items():
        found = jt.confidence_interval(model, name, level, "adjusted")
        np.testing.assert_allclose(
            found, jt.confidence_interval(fit, same, level, "adjusted"), 1e-5
        )
    found, expected = (jt.power_law_test(x, method="adjusted").p_value for x in (model, fit))
    assert found == approx(expected, rel=1e-6)


@pytest.mark.slow
def test_other_models_say_why_they_have_none():
    others = {
        "exact values": jt.fit_model(jt.Intervals(Y, Y + 0.1), 0, covariates=X),
        "shared sigma": jt.fit_model(Y, 0, covariates=X, scale_covariates=X[:, 0]),
    }
    for need, fit in others.items():
        with pytest.raises(ValueError, match=f"{need}, since.*exponential family"):
            jt.confidence_interval(fit, "x0", method="adjusted")
        with pytest.raises(ValueError, match=f"{need}, since.*exponential family"):
            jt.power_law_test(fit, method="adjusted")


@pytest.mark.slow
def test_each_tail_misses_as_often_as_it_should_under_vmap():
    mu = MU + 1
    samples = stats.truncnorm.rvs(-mu, INF, mu, size=(4000, 30), random_state=1)

    def ends(y):
        fit = jt.fit_model(y, 0, covariates=X)
        found = jnp.stack(jt.confidence_interval(fit, "sigma", method="adjusted"))
        return found, jt.power_law_test(fit, method="adjusted").p_value

    found, p_values = jax.jit(jax.vmap(ends))(samples)
    # Three standard errors of a share of 0.025 in 4,000 are 0.0074.
    assert [np.mean(found[:, 0] > 1), np.mean(found[:, 1] < 1)] == approx([0.025] * 2, abs=0.0074)
    alone = ends(samples[0])
    assert (*found[0], p_values[0]) == approx((*alone[0], alone[1]), rel=1e-6)


@pytest.mark.parametrize(("dtype", "bound"), [(np.float64, "<1e-300"), (np.float32, "<1e-37")])
def test_a_p_value_of_zero_prints_as_a_bound(dtype, bound):
    y = (1000 + np.tile(Y, 8)).astype(dtype)
    fit = jt.fit_model(y, 0)
    assert str(fit).splitlines()[2].endswith(" <1e-300")  # the table always computes in float64
    assert str(jt.power_law_test(fit)).endswith(f"p_value={bound})")
    tests = jt.power_law_test(jt.fit_normal(np.stack([y, (y - 1000) ** 3]), 0))
    assert str(tests).endswith(f"p_value=[{bound}, 1])")
