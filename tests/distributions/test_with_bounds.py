"""`with_bounds`: the same parameters on other bounds."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxtrunc as jt


def test_the_ground_up_distribution_a_policys_own_and_the_shortfall():
    fit = jt.fit_lognormal([520, 610, 800, 950, 1400, 2100, 2500, 3900], 500)
    ground_up = stats.lognorm(float(fit.sigma), scale=np.exp(fit.mu))
    assert fit.dist.with_bounds(None, None).mean() == pytest.approx(ground_up.mean(), 1e-12)
    deductibles = np.array([100, 1000])
    expected = ground_up.sf(2000) / ground_up.sf(deductibles)
    np.testing.assert_allclose(fit.dist.with_bounds(deductibles).sf(2000), expected, 1e-12)
    level = float(fit.dist.ppf(0.99))
    shortfall = ground_up.expect(lb=level, conditional=True)
    assert fit.dist.with_bounds(level).mean() == pytest.approx(shortfall, 1e-7)


def test_no_digits_are_lost_far_from_the_origin():
    x = np.arange(1.0, 10)
    near, far = (jt.fit_normal(x + origin, upper=10 + origin) for origin in (0, 1e12))
    expected = stats.norm(near.mu, near.sigma).cdf(7)
    assert far.dist.with_bounds().cdf(1e12 + 7) == pytest.approx(expected, 1e-12)


def test_the_boundary_and_counts():
    power_law = jt.TruncatedLogNormal.from_natural(3, 0, lower=1)
    assert power_law.with_bounds(10).mean() == pytest.approx(20)
    assert jax.grad(lambda lower: power_law.with_bounds(lower).mean())(10.0) == pytest.approx(2)
    assert np.isnan(power_law.with_bounds().mean())
    zipf = jt.DiscreteLogNormal.from_natural(2, 0, lower=5)
    assert zipf.with_bounds().pmf(1) == pytest.approx(1 / special.zeta(2))
