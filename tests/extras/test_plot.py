"""Each figure of `jaxtrunc.plot` draws the numbers that it should."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from jaxtrunc import plot
from support.reference import approx, clauset, danish_losses

pytestmark = pytest.mark.lowest_versions

plt.switch_backend("agg")
X = danish_losses()
FIT = jt.fit_lognormal(X, 1)
WHOLE = stats.lognorm(2.18436, scale=np.exp(-4.62377))


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close(figure)


def test_density(ax):
    assert plot.density(FIT, X, ax=ax) is ax
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, WHOLE.pdf(x) / WHOLE.sf(1), 1e-4)
    assert sum(bar.get_width() * bar.get_height() for bar in ax.patches) == approx(1)


def test_survival_shows_the_power_law_beside_the_lognormal(ax):
    data, lognormal, power_law = plot.survival(FIT, X, ax=ax).lines
    assert (ax.get_xscale(), ax.get_yscale(), data.get_ydata()[-1]) == ("log", "log", 1 / X.size)
    x = lognormal.get_xdata()
    np.testing.assert_allclose(lognormal.get_ydata(), WHOLE.sf(x) / WHOLE.sf(1), 1e-4)
    np.testing.assert_allclose(power_law.get_ydata(), x ** (-1 / np.log(X).mean()))


def test_qq_honours_weights(ax):
    values, counts = np.unique(X, return_counts=True)
    expected, observed = plot.qq(FIT, values, weights=counts, ax=ax).lines[0].get_data()
    assert observed[-1] == X.max()
    assert expected[-1] == approx(WHOLE.isf(WHOLE.sf(1) * 0.5 / X.size), rel=1e-4)


def test_likelihood_contours_are_at_their_level(ax):
    (path,) = plot.likelihood(FIT, levels=[0.9], ax=ax).collections[0].get_paths()
    for beta, psi in path.vertices[:-1:40]:
        whole = stats.lognorm((2 * psi) ** -0.5, scale=np.exp((1 - beta) / (2 * psi)))
        drop = FIT.log_likelihood - (whole.logpdf(X) - whole.logsf(1)).sum()
        assert 2 * drop == approx(stats.chi2.ppf(0.9, 2), abs=0.02)


def test_estimates_mark_infinite_and_failed_groups(ax):
    with pytest.warns(jt.FitWarning):
        fits = jt.fit_normal([[4, 5, 7, 6], [1, 1.1, 1.2, 9], [2, 2, 2, 2]], 1)
    plot.estimates(fits, "sigma", labels="abc", method="wald", ax=ax)
    marks = {line.get_label(): list(line.get_xdata()) for line in ax.lines[1:]}
    assert marks == {"+inf": [1], "no estimate": [2]}
    with pytest.raises(ValueError, match=r"fit\[i\]"):
        plot.likelihood(fits, ax=ax)


def test_only_an_infinite_bar_ends_in_an_arrow(ax):
    fits = jt.fit_normal([[4, 5, 7, 6], [1.2, 2, 3, 5]], 1)
    assert np.isinf(jt.confidence_interval(fits, "sigma").upper).tolist() == [False, True]
    _, arrows = plot.estimates(fits, "sigma", ax=ax).lines
    assert arrows.get_xydata().tolist() == [[1, ax.get_ylim()[1]]]


def test_the_envelope_of_qq_holds_each_order_statistic(ax):
    x = stats.truncnorm.rvs(0, np.inf, size=20, random_state=0)
    fit = jt.fit_normal(x, 0)
    expected = plot.qq(fit, x, level=0.8, ax=ax).lines[0].get_xdata()
    corners, mu, sigma = ax.collections[0].get_paths()[0].vertices, float(fit.mu), float(fit.sigma)
    draws = np.sort(
        stats.truncnorm.rvs(-mu / sigma, np.inf, mu, sigma, (20_000, 20), random_state=1)
    )
    for place, order_statistic in zip(expected, draws.T, strict=True):
        edges = np.unique(corners[corners[:, 0] == place, 1])
        assert np.mean(order_statistic[:, None] < edges, 0) == approx([0.1, 0.9], abs=0.01)
    assert len(plot.qq(fit, x, level=None, ax=ax).collections) == 1


def test_estimates_take_a_function(ax):
    x = np.random.default_rng(0).normal(size=(4, 9))

    def variance(fit):
        return fit.sigma**2

    plot.estimates(jt.fit_normal(x), variance, method="wald", ax=ax)
    assert ax.get_ylabel() == "variance, with 95% interval"
    np.testing.assert_allclose(ax.lines[0].get_ydata(), x.var(1))
    ends = x.var(1)[:, None] * (1 + stats.norm.ppf([0.025, 0.975]) * np.sqrt(2 / 9))
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[..., 1], ends)
    with pytest.raises(ValueError, match="one number"):
        plot.estimates(jt.fit_normal(x), lambda fit: fit.sigma[None], method="wald", ax=ax)


def test_thousands_of_estimates_are_sorted_and_fill_the_view(ax):
    x = stats.truncnorm.rvs(0, np.inf, size=(3000, 15), random_state=0)
    fits = jt.fit_normal(x, 0)
    high = np.asarray(jt.confidence_interval(fits, "sigma").upper)
    assert np.isinf(high).any() and high[np.isfinite(high)].max() > 30
    plot.estimates(fits, "sigma", ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), np.sort(fits.sigma))
    assert np.ptp(np.quantile(fits.sigma, [0.1, 0.9])) > 0.2 * np.ptp(ax.get_ylim())
    labels = ax.get_legend_handles_labels()[1]
    assert {f"median interval ({np.isinf(high).mean():.0%} of all are unbounded)", "+inf"} <= set(
        labels
    )


def test_scan_has_its_minimum_at_the_cut_off(ax):
    x, distance = plot.scan(jt.scan_lower(clauset("blackouts")), ax=ax).lines[0].get_data()
    assert x[distance.argmin()] == 230000


@pytest.mark.slow
def test_the_scan_of_a_float32_normal_includes_its_cut_off(ax):
    result = jt.scan_lower(np.asarray(X, np.float32), family="normal")
    x, distance = plot.scan(result, num_points=5, ax=ax).lines[0].get_data()
    assert x[distance.argmin()] == result.lower


@pytest.mark.parametrize("weighted", [False, True])
def test_density_takes_a_rule_or_edges(ax, weighted):
    x, counts = np.unique(X, return_counts=True) if weighted else (X, None)
    plot.density(FIT, x, weights=counts, bins="auto", ax=ax)
    assert len(ax.patches) == np.histogram_bin_edges(np.log(X), "auto").size - 1
    plot.density(FIT, x, weights=counts, bins=[1, 2, 10], ax=ax)
    shares = [bar.get_width() * bar.get_height() for bar in ax.patches[-2:]]
    assert shares == approx(np.histogram(X, [1, 2, 10])[0] / X.size)


def test_labels_stay_text(ax):
    fits = jt.fit_normal([[4, 5, 7, 6], [1, 1.1, 1.2, 9], [2, 3, 4, 2]], 1)
    labels = ["$5_$10", r"$\oops$", "a"]
    plot.estimates(fits, "psi", labels=labels, method="wald", ax=ax).figure.canvas.draw()
    assert [label.get_text() for label in ax.get_xticklabels()] == labels


@pytest.mark.parametrize("decades", [0.02, 0.3, 0.9, 1.5, 1.9, 3, 12])
def test_the_labels_of_a_log_axis_stay_apart_on_any_range(ax, decades):
    ax.figure.set(size_inches=(4, 4), layout_engine="constrained")
    plot.survival(FIT, X, ax=ax)
    for low in (1.1e-7, 0.9, 2.3e5, 6e8):
        high = low * 10**decades
        ax.set_xlim(low, high)
        ax.figure.draw_without_rendering()
        labels = [x for x in ax.get_xticklabels(which="both") if low <= x.get_position()[0] <= high]
        boxes = [label.get_window_extent() for label in labels if label.get_text()]
        assert len(boxes) >= 2
        assert not any(a.padded(2).overlaps(b) for a, b in itertools.combinations(boxes, 2))
