"""Plots of fits. Each draws on `ax`, or on a new figure, and returns the `Axes`.

Needs the `plot` extra.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import broadcast, needs_extra
from jaxtrunc._cutoff import LowerScan
from jaxtrunc._distributions import DiscreteLogNormal
from jaxtrunc._fit import Fit, Request, RowFit, check_fit, check_has_summary, refit, standardised
from jaxtrunc._intervals import IntervalMethod, ParameterName, confidence_interval
from jaxtrunc._model import ModelFit, normal_quantile, quantile_residuals
from jaxtrunc._simulation import GivenData, fitted_sample
from jaxtrunc._solver import PsiMode, evaluate, gain

with needs_extra("plot", "jaxtrunc.plot"):
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import LogFormatterSciNotation, LogLocator, MaxNLocator, NullFormatter

__all__ = ["density", "estimates", "likelihood", "qq", "scan", "survival"]

_DATA_COLOUR = "0.55"
_CURVE_POINTS = 300
# Beyond this many, more markers only make the figure slow.
_MOST_MARKERS = 2000
_MOST_VALUES_FOR_A_RULE = 10**6


def density(
    fit: Fit,
    data: Any,
    *,
    bins: int | str | Sequence[float] = 30,
    weights: Any = None,
    where: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The fitted density over a histogram of the data, on log axes for a lognormal.

    `bins` is a count, the edges, or the name of one of NumPy's rules, such as "auto". For a
    lognormal, a count or a rule spaces the edges evenly in log x.

    Here and below, `data`, `weights` and `where` are those that were given to the fit.
    """
    x, counts = _sorted_data(fit, data, weights, where)
    ax = _axes(ax, "x", "density", is_log=fit.family == "lognormal")
    space = np.geomspace if fit.family == "lognormal" else np.linspace
    if isinstance(bins, str):
        bins = _count_bins(np.log(x) if fit.family == "lognormal" else x, counts, bins)
    edges = np.asarray(space(x[0], x[-1], np.add(bins, 1)) if np.ndim(bins) == 0 else bins, float)
    if fit.discrete and np.ndim(bins) == 0:
        edges = np.unique(np.append(np.ceil(edges), x[-1] + 1)) - 0.5
    # Scaled by all the data, since edges that are given may leave some out.
    heights = np.histogram(x, edges, weights=counts)[0] / (counts.sum() * np.diff(edges))
    ax.hist(edges[:-1], edges.tolist(), weights=heights, color="0.8", label="data")
    grid, dist = _grid(fit, x), fit.dist
    curve = dist.pmf(grid) if isinstance(dist, DiscreteLogNormal) else dist.pdf(grid)
    ax.plot(grid, curve, label=_name(fit))
    ax.legend()
    return ax


def survival(
    fit: Fit,
    data: Any,
    *,
    weights: Any = None,
    where: Any = None,
    level: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """P(X >= x) on log-log axes, with the power law beside the lognormal.

    For a normal fit, x is linear and the exponential takes the power law's place. A `level`,
    such as 0.95, adds the fit's pointwise confidence band.
    """
    x, counts = _sorted_data(fit, data, weights, where)
    ax = _axes(ax, "x", "P(X ≥ x)", is_log=fit.family == "lognormal")
    tail = np.cumsum(counts[::-1])[::-1] / counts.sum()
    x, first = np.unique(x, return_index=True)
    tail, shown = tail[first], _thin(x.size)
    ax.plot(x[shown], tail[shown], ".", color=_DATA_COLOUR, label="data")
    grid = _grid(fit, x)
    curved: PsiMode = "free" if Request.of(fit).psi_mode == "free" else "nonnegative"
    styles: dict[PsiMode, str] = {curved: "-", "zero": "--"}
    for psi_mode, style in styles.items():
        rival = refit(fit, psi_mode=psi_mode)
        if rival.converged:  # with no bound there is no power law
            ax.plot(grid, rival.dist.sf(grid - fit.discrete), style, label=_name(rival))
    if level is not None:
        # On this scale the band stays between 0 and 1.
        points = (grid - fit.discrete).astype(fit.n.dtype)
        ends = confidence_interval(
            fit, lambda x: jnp.log(-jnp.log(x.dist.sf(points))), level, "wald"
        )
        band = np.exp(-np.exp(np.minimum(ends, 10)))
        ax.fill_between(grid, *band, color="0.85", zorder=0, label=f"{100 * level:g}% band")
    ax.set(yscale="log", ylim=(tail[-1] / 4, 1.5))
    ax.legend()
    return ax


def qq(
    fit: Fit | ModelFit,
    data: Any = None,
    *,
    weights: Any = None,
    where: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The data's quantiles against the fit's.

    A `ModelFit` has its own rows, and shows their quantile residuals against the normal's
    quantiles. So does a fit of `Intervals` or with `PerValue` bounds, which may be a batch: the
    residuals of its groups are shown together. An interval's residual is at a random place within
    it, the same in every call.
    """
    if isinstance(fit, ModelFit | RowFit):
        residuals, counts = quantile_residuals(fit, data, weights, where)
        ax, shown = _axes(ax, "normal quantile", "quantile residual"), _thin(residuals.size)
        expected = np.asarray(
            normal_quantile(((np.cumsum(counts) - counts / 2) / counts.sum())[shown])
        )
        ax.plot(expected, residuals[shown], ".", color=_DATA_COLOUR)
        ax.plot(expected[[0, -1]], expected[[0, -1]])
        return ax
    if data is None:
        raise TypeError("qq needs the data of a Fit.")
    x, counts = _sorted_data(fit, data, weights, where)
    ax = _axes(ax, f"{_name(fit)} quantile", "data quantile", is_log=fit.family == "lognormal")
    shown = _thin(x.size)
    expected = np.asarray(fit.dist.ppf(((np.cumsum(counts) - counts / 2) / counts.sum())[shown]))
    ax.plot(expected, x[shown], ".", color=_DATA_COLOUR)
    ax.plot(expected[[0, -1]], expected[[0, -1]])
    return ax


def likelihood(
    fit: Fit, *, levels: Sequence[float] = (0.5, 0.9, 0.99), ax: Axes | None = None
) -> Axes:
    """Contours of the likelihood in (alpha, psi), or (beta, psi) for a lognormal.

    `levels` are the coverages of the joint regions, by the chi-square(2) approximation.
    """
    _check_single(fit)
    if Request.of(fit).psi_mode == "zero":
        raise ValueError("A fit with psi='zero' has one parameter. Refit without it.")
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"levels must be between 0 and 1; got {levels}.")
    depths = -np.log1p(-np.sort(levels))
    in_z = standardised(fit)
    best = in_z.at_estimates()
    variance, slope_of_ridge, partial_variance = map(float, best.information)
    # The grid is sheared along the ridge, which in the data's units can be very thin.
    reach = 2.5 * np.sqrt(2 * depths[-1])
    psi_reach = reach / np.sqrt(float(fit.n) * partial_variance)
    alpha_reach = reach / np.sqrt(float(fit.n) * variance)
    lowest = -np.inf if in_z.may_be_convex else 0
    psi = np.linspace(max(best.psi - psi_reach, lowest), best.psi + psi_reach, 200)[:, None]
    ridge = float(best.alpha) - slope_of_ridge * (psi - float(best.psi))
    alpha, psi = np.broadcast_arrays(ridge + np.linspace(-2, 2, 300) * alpha_reach, psi)
    problem, best = broadcast((in_z.problem, best), psi.shape)
    grid = evaluate(problem, jnp.asarray(alpha, fit.n.dtype), jnp.asarray(psi, fit.n.dtype))
    depth = np.nan_to_num(-fit.n * gain(best, grid), nan=1e9, posinf=1e9)

    first_name = "beta" if fit.family == "lognormal" else "alpha"
    # The grid stays in NumPy's float64, since float32 could merge the lines of a thin ridge.
    units: Any = jax.tree.map(float, in_z.units)
    alpha, psi = units.parameters(alpha, psi).natural()
    alpha = alpha + (first_name == "beta")
    ax = _axes(ax, first_name, "psi")
    contours = ax.contour(alpha, psi, depth, depths.tolist(), colors="C0", linewidths=1)
    ax.clabel(
        contours,
        fmt={d: f"{100 * level:g}%" for d, level in zip(depths, sorted(levels), strict=True)},
    )
    ax.plot(getattr(fit, first_name), fit.psi, "k+", markersize=10, clip_on=False, label="maximum")
    inside = depth <= 1.3 * depths[-1]
    ax.set(
        xlim=(alpha[inside].min(), alpha[inside].max()), ylim=(psi[inside].min(), psi[inside].max())
    )
    return ax


def estimates(
    fit: Fit,
    parameter: ParameterName,
    *,
    labels: Any = None,
    level: float = 0.95,
    method: IntervalMethod = "profile",
    ax: Axes | None = None,
) -> Axes:
    """One parameter across a one-dimensional batch, with its confidence intervals.

    An infinite interval runs off the plot. A group with no finite estimate is marked on the edge.
    """
    check_fit(fit)
    if len(fit.shape) != 1:
        raise ValueError(f"estimates needs a one-dimensional batch; got shape {fit.shape}.")
    ends = np.asarray(confidence_interval(fit, parameter, level, method=method))
    value = np.where(fit.converged, getattr(fit, parameter), np.nan)
    position = np.arange(len(fit))
    ax = _axes(ax, "group", f"{parameter}, with {100 * level:g}% interval")
    finite = np.append(ends, value)[np.isfinite(np.append(ends, value))]
    low, high = (finite.min(), finite.max()) if finite.size else (0, 1)
    margin = 0.08 * (high - low) or 1
    low, high = low - margin, high + margin
    ax.vlines(position, *np.clip(ends, low, high), linewidth=1)
    ax.plot(position, value, "o", markersize=4)
    edges = (
        (value == np.inf, high, "^", "+inf"),
        (value == -np.inf, low, "v", "-inf"),
        (np.isnan(value), low, "x", "no estimate"),
    )
    for holds, height, marker, label in edges:
        if holds.any():
            ax.plot(
                position[holds], np.full(holds.sum(), height), marker, clip_on=False, label=label
            )
            ax.legend()
    ax.set_ylim(low, high)
    if labels is not None:
        ax.set_xticks(position, [str(label) for label in labels], rotation=90, parse_math=False)
    return ax


def scan(result: LowerScan, *, num_points: int = 200, ax: Axes | None = None) -> Axes:
    """The scan's distance at up to about `num_points` cut-offs, and the chosen one."""
    candidates = result.candidates
    is_log = result.fit.family == "lognormal"
    targets = (np.geomspace if is_log else np.linspace)(candidates[0], candidates[-1], num_points)
    index = np.searchsorted(candidates, np.append(targets, [result.lower]).astype(candidates.dtype))
    index = np.unique(np.minimum(index, candidates.size - 1))
    ax = _axes(ax, "lower cut-off", "KS distance", is_log)
    ax.plot(candidates[index], result.distances(index))
    ax.plot(result.lower, result.distance, "o", label=f"lower = {result.lower:.6g}")
    ax.legend()
    return ax


class _SparseLogLocator(LogLocator):
    """Ticks at powers of ten or, if fewer than two of those are in view, at a few round numbers."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = self.nonsingular(vmin, vmax)
        decades = 10 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
        for multiples in ([1], [1, 3], [1, 2, 5]):
            ticks = np.outer(decades, multiples).ravel()
            if np.sum((low <= ticks) & (ticks <= high)) >= 2:
                # Matplotlib's own locator skips powers of ten where there are too many.
                return super().tick_values(low, high) if multiples == [1] else ticks
        return MaxNLocator(3).tick_values(low, high)


def _axes(ax: Axes | None, xlabel: str, ylabel: str, is_log: bool = False) -> Axes:
    ax = plt.subplots(layout="constrained")[1] if ax is None else ax
    assert isinstance(ax, Axes)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if is_log:
        ax.set(xscale="log", yscale="log")
        # Matplotlib labels the minor ticks of a short log axis, and those labels collide.
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.xaxis.set_major_locator(_SparseLogLocator())
        ax.xaxis.set_major_formatter(LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf)))
    return ax


def _check_single(fit: Fit) -> None:
    check_fit(fit)
    check_has_summary(fit, "This plot", "Use plot.qq for its residuals, or plot.estimates.")
    if fit.shape:
        raise ValueError(f"This plot takes one fit, not shape {fit.shape}. Choose one with fit[i].")
    fit.check()


def _sorted_data(fit: Fit, data: Any, weights: Any, where: Any) -> tuple[np.ndarray, np.ndarray]:
    """The values in use, in rising order, and their weights."""
    _check_single(fit)
    remedy = "Pass the same data, weights= and where=."
    _, sample = fitted_sample(fit, GivenData(data, weights, where), remedy)
    sample = jax.device_get(sample)
    weights = 1.0 if sample.weights is None else sample.weights
    counts = np.broadcast_to(np.asarray(weights, float), sample.values.shape)
    used = (counts > 0) & (True if sample.where is None else np.asarray(sample.where))
    x = np.asarray(sample.values)[used]
    order = np.argsort(x)
    return x[order], counts[used][order]


def _grid(fit: Fit, x: np.ndarray) -> np.ndarray:
    """Where to draw a curve across the sorted data."""
    grid = (np.geomspace if fit.family == "lognormal" else np.linspace)(x[0], x[-1], _CURVE_POINTS)
    return np.round(grid) if fit.discrete else grid


def _count_bins(y: np.ndarray, counts: np.ndarray, rule: str) -> int:
    """NumPy's rules take no weights, so they get evenly spaced quantiles in place of the table."""
    size = int(np.clip(counts.sum(), y.size, max(y.size, _MOST_VALUES_FOR_A_RULE)))
    ranks = (np.arange(size) + 0.5) * (counts.sum() / size)
    values = y[np.minimum(np.searchsorted(np.cumsum(counts), ranks), y.size - 1)]
    return np.histogram_bin_edges(values, rule, range=(y[0], y[-1])).size - 1


def _thin(size: int) -> np.ndarray:
    """Indices that keep both tails whole and thin out the middle."""
    if size <= _MOST_MARKERS:
        return np.arange(size)
    half = np.geomspace(1, size / 2, _MOST_MARKERS // 2).astype(int) - 1
    return np.union1d(half, size - 1 - half)


def _name(fit: Fit) -> str:
    limit = "power law" if fit.family == "lognormal" else "exponential"
    if Request.of(fit).psi_mode == "zero":
        return limit
    return f"{fit.family}, psi = 0" if fit.psi == 0 else fit.family
