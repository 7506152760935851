"""With scale covariates and few rows, the likelihood and its profiles have several maxima."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from support.reference import approx
from support.regression_cases import Estimates, Likelihood, few_rows

# At these seeds the starts that serve many rows all end at a lower maximum.
HARD_FITS = [136, 211, 317]
# At these a profile that only follows its last maximum has a 95% end inside the 90% interval.
HARD_PROFILES = [(494, "scale:z0"), (530, "sigma"), (1172, "scale:z0")]


def fit_of(case):
    return jt.fit_model(**case.arguments(jt.Intervals))


def shortfall(case):
    """How far the fit is below the best of SciPy's climbs from many starts."""
    best = Likelihood(case).climb_from_random_starts(24).value
    return best - float(fit_of(case).log_likelihood)


@pytest.mark.parametrize("seed", HARD_FITS)
def test_a_maximum_that_the_usual_starts_miss(seed):
    case = few_rows(seed)
    fit = fit_of(case)
    estimates = Estimates(fit.alpha, fit.psi, fit.scale_coef[1:])
    assert Likelihood(case)(estimates) == approx(fit.log_likelihood, rel=1e-9)
    assert shortfall(case) < 1e-6


@pytest.mark.slow
def test_under_one_fit_in_two_hundred_ends_at_a_lower_maximum():
    assert sum(shortfall(few_rows(seed)) > 1e-3 for seed in range(1000, 1250)) <= 1


@pytest.mark.slow
def test_the_same_starts_are_tried_under_jit_and_without_padding():
    case = few_rows(HARD_FITS[0])
    found = jax.jit(lambda y: fit_of(case._replace(left=y)).log_likelihood)(case.left)
    assert found == approx(fit_of(case).log_likelihood, rel=1e-10)


def check_nesting(seed, name):
    fit = fit_of(few_rows(seed, 20))
    low, high = np.transpose([jt.confidence_interval(fit, name, x) for x in (0.8, 0.9, 0.95)])
    ends = np.r_[low[::-1], high]
    assert (ends[:-1] <= ends[1:]).all(), (seed, name, ends)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "name"), HARD_PROFILES)
def test_a_profile_leaves_a_lower_branch(seed, name):
    check_nesting(seed, name)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["x0", "scale:z0", "sigma"])
def test_profile_intervals_are_nested_in_their_level(name):
    for seed in range(15):
        check_nesting(seed, name)


@pytest.mark.slow
def test_a_profile_that_rises_above_its_fit_warns():
    case = few_rows(287, 20)
    fit = fit_of(case)
    with pytest.warns(jt.FitWarning, match="above the fit's, so the fit is only a local maximum"):
        jt.confidence_interval(fit, "x0")


@pytest.mark.slow
def test_a_profiles_extra_starts_lie_in_its_restriction():
    case = few_rows(208, 20)
    fit = fit_of(case)
    for end in jt.confidence_interval(fit, "scale:z0"):
        held = Likelihood(case).climb_from_random_starts(24, first_slope=float(end)).value
        assert 2 * (fit.log_likelihood - held) == approx(stats.chi2.ppf(0.95, 1), rel=1e-5)


@pytest.mark.slow
def test_an_end_among_vanishing_sigmas_is_nan_with_a_warning():
    """Rounding decides whether this end is found. It seldom is, and must then be right."""
    case, rng = few_rows(7, 14), np.random.default_rng(0)
    with pytest.warns(jt.FitWarning, match="An end of the interval is NaN"):
        for _ in range(8):
            y = case.left * (1 + 1e-14 * rng.normal(size=14))
            fit = fit_of(case._replace(left=y, right=y))
            low, high = jt.confidence_interval(fit, "scale:z0")
            if np.isnan(high):
                break
            held = Likelihood(case).climb_from_random_starts(24, first_slope=float(high)).value
            assert 2 * (fit.log_likelihood - held) == approx(stats.chi2.ppf(0.95, 1), rel=1e-5)
    assert np.isfinite(low) and np.isnan(high)
