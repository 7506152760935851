"""Plots of fits. Each draws on `ax`, or on a new figure, and returns the `Axes`.

Needs the `plot` extra.
"""

from collections.abc import Callable, Sequence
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
    from matplotlib.markers import CARETDOWN, CARETUP
    from matplotlib.ticker import LogFormatterSciNotation, LogLocator, MaxNLocator, NullFormatter
    from scipy.special import betaincinv  # JAX lacks it, but requires SciPy

__all__ = ["density", "estimates", "likelihood", "qq", "scan", "survival"]

_DATA_COLOUR = "0.55"
_CURVE_POINTS = 300
# Beyond this many, more markers only make the figure slow.
_MOST_MARKERS = 2000
_MOST_VALUES_FOR_A_RULE = 10**6
# More groups than this would make a solid block of bars. Their ends get this many running medians.
_MOST_BARS, _NUM_RUNS = 100, 40
# The view ends this many interquartile ranges beyond the quartiles.
_FENCE = 3.0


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
    level: float | None = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The data's quantiles against the fit's.

    The envelope holds each point with probability `level` if the fitted distribution is true, and
    None leaves it out. It is pointwise, so a few points outside it are to be expected.

    A `ModelFit` has its own rows, and shows their quantile residuals against the normal's
    quantiles. So does a fit of `Intervals` or with `PerValue` bounds, which may be a batch: the
    residuals of its groups are shown together. An interval's residual is at a random place within
    it, the same in every call.
    """
    if isinstance(fit, ModelFit | RowFit):
        residuals, counts = quantile_residuals(fit, data, weights, where)
        ax = _axes(ax, "normal quantile", "quantile residual")
        return _draw_qq(ax, residuals, counts, normal_quantile, level)
    if data is None:
        raise TypeError("qq needs the data of a Fit.")
    x, counts = _sorted_data(fit, data, weights, where)
    ax = _axes(ax, f"{_name(fit)} quantile", "data quantile", is_log=fit.family == "lognormal")
    return _draw_qq(ax, x, counts, fit.dist.ppf, level)


def _draw_qq(
    ax: Axes, x: np.ndarray, counts: np.ndarray, ppf: Callable[..., Any], level: float | None
) -> Axes:
    """Draw sorted values, of these weights, against the quantiles of a distribution."""
    shown, n = _thin(x.size), counts.sum()
    below = (np.cumsum(counts) - counts / 2)[shown]
    expected = np.asarray(ppf(below / n))
    ax.plot(expected, x[shown], ".", color=_DATA_COLOUR)
    ax.plot(expected[[0, -1]], expected[[0, -1]])
    if level is not None:
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, or None; got {level!r}.")
        # The cdf of the value of rank i is Beta(i, n + 1 - i).
        tails = (1 - level) / 2, (1 + level) / 2
        low, high = (np.asarray(ppf(betaincinv(below + 0.5, n - below + 0.5, x))) for x in tails)
        label = f"{100 * level:g}% pointwise envelope"
        ax.fill_between(expected, low, high, color="0.88", zorder=0, label=label)
        ax.legend(loc="upper left")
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
    parameter: ParameterName | Callable[[Fit], Any],
    *,
    labels: Any = None,
    level: float = 0.95,
    method: IntervalMethod = "profile",
    ax: Axes | None = None,
) -> Axes:
    """One quantity across a one-dimensional batch, with its confidence intervals.

    `parameter` is a name, or a function of one fit that returns one number, as for
    `confidence_interval`. Up to 100 groups, or any with `labels`, are bars in their own order. More
    are sorted by estimate, with a dot for each end and a band between the ends' running medians.

    Far outlying ends run off the plot, and an infinite bar ends in an arrow. An estimate off the
    plot is marked on the edge, as is a group that has none.
    """
    check_fit(fit)
    if len(fit.shape) != 1:
        raise ValueError(f"estimates needs a one-dimensional batch; got shape {fit.shape}.")
    ends = np.asarray(confidence_interval(fit, parameter, level, method=method), float)
    if ends.ndim != 2:
        raise ValueError(f"The function must return one number; got shape {ends.shape[2:]}.")
    value = jax.vmap(parameter)(fit) if callable(parameter) else getattr(fit, parameter)
    value, position = np.where(fit.converged, value, np.nan), np.arange(len(fit))
    name = parameter if isinstance(parameter, str) else getattr(parameter, "__name__", "")
    name = name if name.isidentifier() else "estimate"
    has_few = len(fit) <= _MOST_BARS or labels is not None
    xlabel = "group" if has_few else "groups, in the order of their estimates"
    ax = _axes(ax, xlabel, f"{name}, with {100 * level:g}% interval")
    low, high = _view(value, ends, keeps=value[np.isfinite(ends).all(0) & has_few])
    if has_few:
        ax.plot(position, value, "o", markersize=4, zorder=3)
        ax.vlines(position, *np.clip(ends, low, high), linewidth=1)
        for end, height, arrow in zip(ends, (low, high), (CARETDOWN, CARETUP), strict=True):
            if (at := position[np.isinf(end) & np.isfinite(value)]).size:
                ax.plot(at, np.full(at.size, height), linestyle="", marker=arrow, color="C0")
        if labels is not None:
            ax.set_xticks(position, [str(x) for x in labels], rotation=90, parse_math=False)
    else:
        order = np.argsort(value)
        value, ends = value[order], ends[:, order]
        ax.plot(position, value, linewidth=2, zorder=3, label="estimate")
        _draw_many_ends(ax, ends, low, high)
    edges = (
        (value == np.inf, high, "^", "+inf"),
        (value == -np.inf, low, "v", "-inf"),
        ((high < value) & (value < np.inf), high, "2", "above the plot"),
        ((-np.inf < value) & (value < low), low, "1", "below the plot"),
        (np.isnan(value), low, "x", "no estimate"),
    )
    for number, (holds, height, marker, label) in enumerate(edges, 1):
        if holds.any():
            heights = np.full(holds.sum(), height)
            ax.plot(
                position[holds], heights, marker, color=f"C{number}", clip_on=False, label=label
            )
    if ax.get_legend_handles_labels()[0]:
        # Bars run off both edges, so any place inside would hide some.
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize="small")
    ax.set_ylim(low, high)
    return ax


def _view(value: np.ndarray, ends: np.ndarray, keeps: np.ndarray) -> tuple[float, float]:
    """Return limits that hold all the finite estimates and ends, but for far outliers.

    Near psi = 0 those are of any size. So the view stops at fences, like those of a box plot,
    unless it must go further to show the estimates in `keeps`.
    """
    value, ends = value[np.isfinite(value)], ends[np.isfinite(ends)]
    finite = np.append(value, ends)
    if not finite.size:
        return 0.0, 1.0
    first, third = np.quantile(finite, [0.25, 0.75], method="nearest")
    reach = _FENCE * (third - first) or np.inf
    low, high = max(finite.min(), first - reach), min(finite.max(), third + reach)
    low, high = np.nanmin([low, *keeps]), np.nanmax([high, *keeps])
    margin = 0.08 * (high - low) or 1
    return low - margin, high + margin


def _draw_many_ends(ax: Axes, ends: np.ndarray, low: float, high: float) -> None:
    """Draw each end as a dot, and the band between their medians in runs of neighbouring groups."""
    position, height = np.arange(ends.shape[1]), high - low
    opacity = np.clip(30 / position.size**0.6, 0.02, 1) / 2
    for end in ends:
        ax.plot(position, end, ".", color="0.3", markersize=2, alpha=opacity, rasterized=True)
    has_ends = position[~np.isnan(ends).any(0)]
    if has_ends.size:
        runs = np.array_split(has_ends, min(_NUM_RUNS, -(-has_ends.size // 10)))
        medians = [np.median(ends[:, run].clip(low - height, high + height), 1) for run in runs]
        share = np.isinf(ends[:, has_ends]).any(0).mean()
        label = "median interval" + (
            f" ({share:.0%} of all are unbounded)" if share >= 0.005 else ""
        )
        middles = [run.mean() for run in runs]
        ax.fill_between(middles, *np.transpose(medians), alpha=0.25, linewidth=0, label=label)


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
