"""Seeded small regressions, and a likelihood for them that owes nothing to the package.

Each `Structure` compiles one program, which takes far longer than a fit. So there are few of them,
and the seed varies all that needs no new program: the number of rows, the kind of covariates, the
units, the depth of the truncation and the kind of censoring.
"""

import zlib
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

INF = np.inf
SEEDS = range(17)


class Structure(NamedTuple):
    family: str
    dtype: str
    columns: int
    bounds: str  # "lower", "upper", "both", "none", "row_lower" or "row_both"
    censored: bool = False
    weights: bool = False
    where: bool = False
    scale_columns: int = 0
    shares_columns: bool = False  # the scale covariates are the covariates
    intercept: bool = True
    psi: str = "nonnegative"

    @property
    def name(self):
        flags = {
            "censored": self.censored,
            "weights": self.weights,
            "where": self.where,
            f"{self.scale_columns}z": self.scale_columns,
            "same": self.shares_columns,
            "no_intercept": not self.intercept,
            "zero": self.psi == "zero",
        }
        parts = [self.family, self.dtype, f"{self.columns}x", self.bounds]
        return "-".join(parts + [flag for flag, is_set in flags.items() if is_set])


STRUCTURES = [
    Structure("normal", "float64", 2, "lower"),
    Structure("normal", "float64", 6, "both", weights=True),
    Structure("normal", "float64", 3, "upper", where=True, intercept=False),
    Structure("lognormal", "float64", 1, "row_both"),
    Structure("lognormal", "float64", 0, "lower", censored=True, weights=True),
    Structure("normal", "float64", 3, "none", censored=True),
    Structure("lognormal", "float64", 4, "row_lower", censored=True, where=True),
    Structure("normal", "float64", 2, "both", censored=True, intercept=False),
    Structure("normal", "float64", 3, "lower", scale_columns=1),
    Structure("lognormal", "float64", 2, "lower", scale_columns=2, shares_columns=True),
    Structure("normal", "float64", 1, "both", weights=True, scale_columns=1, shares_columns=True),
    Structure("normal", "float64", 2, "row_lower", censored=True, scale_columns=2),
    Structure("lognormal", "float64", 3, "lower", weights=True, psi="zero"),
    Structure("normal", "float64", 1, "both", censored=True, scale_columns=1, psi="zero"),
    Structure("lognormal", "float32", 3, "lower", weights=True),
    Structure("normal", "float32", 5, "row_both", where=True),
    Structure("normal", "float32", 0, "row_lower"),
    Structure("lognormal", "float32", 2, "both", intercept=False),
    Structure("normal", "float32", 2, "lower", censored=True),
    Structure("lognormal", "float32", 4, "none", censored=True, weights=True),
    Structure("normal", "float32", 1, "lower", scale_columns=1, shares_columns=True),
    Structure("lognormal", "float32", 2, "upper", where=True, scale_columns=2),
    Structure("normal", "float32", 2, "none", censored=True, scale_columns=2, shares_columns=True),
    Structure("normal", "float32", 2, "upper", psi="zero"),
]


class Estimates(NamedTuple):
    """A row's density of y is proportional to exp(-(x @ alpha * y + psi * y**2) * r).

    Here r = exp(-2 * z @ slopes), and y is the value for a normal and its log for a lognormal.
    """

    alpha: np.ndarray
    psi: float
    slopes: np.ndarray


class Case(NamedTuple):
    structure: Structure
    description: str
    left: np.ndarray
    right: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    covariates: np.ndarray
    scale_covariates: np.ndarray
    weights: np.ndarray
    where: np.ndarray
    truth: Estimates

    def arguments(self, intervals):
        """The keywords of `fit_model`, given its class for intervals."""
        structure = self.structure
        return {
            "data": intervals(self.left, self.right) if structure.censored else self.left,
            "lower": None if structure.bounds in ("upper", "none") else self.lower,
            "upper": self.upper if structure.bounds in ("upper", "both", "row_both") else None,
            "covariates": self.covariates if structure.columns else None,
            "scale_covariates": self.scale_covariates if structure.scale_columns else None,
            "weights": self.weights if structure.weights else None,
            "where": self.where if structure.where else None,
            "family": structure.family,
            "intercept": structure.intercept,
            "psi": structure.psi,
        }


# These cycles have no common factor, so that successive seeds pair them in new ways.
DEPTHS = ("mild", "exponential", "half", "heavy")
DESIGNS = ("plain", "raw", "correlated", "dummy", "raw and correlated")
CENSORINGS = ("right", "rounded", "left", "mixed", "staggered", "binned", "inspected")
# With three or more covariates, this seed has a category whose mean runs off without end.
RUNAWAY_SEED = 16

# The centre and spread of an age, an income, a share, a year, a temperature and a concentration.
RAW_UNITS = np.array([(40, 12), (5e4, 2e4), (0.3, 0.05), (2000, 10), (285, 8), (2e-4, 1e-4)])


def make_case(structure, seed):
    """Draw in units of sigma with the main bound below, and then move to the case's own units."""
    rng = np.random.default_rng([zlib.crc32(structure.name.encode()), seed])
    depth, design, censoring = (kind[seed % len(kind)] for kind in (DEPTHS, DESIGNS, CENSORINGS))
    if structure.psi == "zero":
        depth = "exponential"
    elif structure.bounds == "none":
        depth = "mild"
    runs_away = seed == RUNAWAY_SEED and structure.columns >= 3
    if runs_away:
        design, censoring = "dummy", "right"

    # With scale covariates, fewer rows would mostly let some row's sigma shrink to zero.
    fewest = 15 + 15 * structure.scale_columns
    n = round(np.exp(rng.uniform(np.log(fewest), np.log(200))))
    x = _columns(rng, n, structure.columns, design)
    z = x if structure.shares_columns else _columns(rng, n, structure.scale_columns, "plain")
    if not structure.intercept:
        x[:, 0] = rng.uniform(1, 2, n)
    slopes = rng.normal(0, 0.25, structure.scale_columns)
    precision = np.exp(-2 * z @ slopes)
    lower, upper = _bounds(rng, n, structure.bounds)
    y, alpha, psi = _draw(rng, x, precision, lower, upper, depth, structure.intercept)

    left, right = _censor(rng, y, lower, censoring) if structure.censored else (y, y)
    if runs_away and structure.censored:
        left, right = np.where(x[:, -1] == 1, [np.maximum(left, y - 0.1), y + INF], [left, right])
        left = np.maximum(left, lower)
    elif runs_away:
        left = right = np.where(x[:, -1] == 1, lower, y)

    is_normal = structure.family == "normal"
    unit = 10 ** rng.uniform(-2, 3) if is_normal else rng.uniform(0.2, 1.2)
    origin = unit * rng.choice([0, 3, 30]) if is_normal else rng.uniform(-3, 8)
    origin *= structure.intercept
    if structure.bounds == "upper":
        unit, left, right, lower, upper = -unit, right, left, upper, lower
    ends = [origin + unit * end for end in (left, right, lower, upper)]
    left, right, lower, upper = ends if is_normal else map(np.exp, ends)
    alpha, psi = alpha / unit - 2 * psi * origin / unit**2, psi / unit**2

    if "raw" in design:
        x = _in_raw_units(x, is_centred=not structure.intercept)
        z, slopes = _in_raw_units(z, is_centred=False), slopes / RAW_UNITS[: slopes.size, 1]
    factor = precision[0] / np.exp(-2 * z[0] @ slopes)
    alpha = np.linalg.lstsq(_with_intercept(x, structure), alpha, rcond=1e-15)[0]
    truth = Estimates(alpha * factor, psi * factor, slopes)

    # The first rows hold the rare category, and so are always in use.
    may_drop = np.arange(n) >= 5
    weights, where = np.ones(n), np.ones(n, bool)
    if structure.weights:
        weights = rng.integers(1, 6, n) if rng.uniform() < 0.5 else rng.lognormal(0, 0.7, n)
        weights = np.where(may_drop & (rng.uniform(size=n) < rng.choice([0, 0.15])), 0, weights)
    if structure.where:
        where = ~(may_drop & (rng.uniform(size=n) < 0.2))
        left, right = (np.where(where, end, np.nan) for end in (left, right))

    labels = [f"{n} rows", depth, design, *[censoring] * structure.censored]
    arrays = (left, right, lower, upper, x, z, weights)
    arrays = (np.asarray(array, structure.dtype) for array in arrays)
    return Case(structure, ", ".join(labels), *arrays, where, truth)


def _columns(rng, n, count, design):
    x = rng.normal(size=(n, count))
    if "correlated" in design:
        share = rng.choice([0.8, 0.99])
        x = np.sqrt(1 - share) * x + np.sqrt(share) * rng.normal(size=(n, 1))
    if design == "dummy" and count:
        x[:, -1] = np.arange(n) < rng.integers(3, 6)
    return x


def _in_raw_units(x, is_centred):
    centre, spread = RAW_UNITS[: x.shape[1]].T
    return x * spread + (0 if is_centred else centre)


def _with_intercept(x, structure):
    return np.c_[np.ones(len(x)), x] if structure.intercept else x


def _bounds(rng, n, kind):
    if kind == "none":
        return np.array(-INF), np.array(INF)
    lower = rng.uniform(-0.7, 0.7, n) if kind.startswith("row") else np.array(0.0)
    if kind == "row_both":
        return lower, np.where(rng.uniform(size=n) < 0.3, INF, lower + rng.uniform(1, 5, n))
    return lower, np.array(rng.uniform(1.5, 5) if kind == "both" else INF)


def _draw(rng, x, precision, lower, upper, depth, has_intercept):
    """The values, each row's alpha before the factor `precision`, and psi."""
    n, count = x.shape
    level = np.ones(n) if has_intercept else x[:, 0]
    effect = x @ rng.normal(0, 0.7 / np.sqrt(max(count, 1)), count)
    u = rng.uniform(size=n)
    if depth == "exponential":
        alpha = level + 0.6 * effect / max(np.abs(effect).max(), 1)
        # A Weibull's shape below one adds spread, which puts most maxima at psi = 0.
        rate, shape = alpha * precision, rng.choice([1, 0.8])
        mass = -np.expm1(-((rate * (upper - lower)) ** shape))
        return lower + (-np.log1p(-u * mass)) ** (1 / shape) / rate, alpha, 0.0
    height = {"mild": rng.uniform(1, 2.5), "half": 0, "heavy": -rng.uniform(1.5, 4)}[depth]
    mu, sigma = height * level + effect, precision**-0.5
    y = stats.truncnorm.ppf(u, (lower - mu) / sigma, (upper - mu) / sigma, mu, sigma)
    return y, -mu, 0.5


def _censor(rng, y, lower, kind):
    n, step = y.size, y.std() * rng.uniform(0.1, 0.8)
    low, high = np.quantile(y, [rng.uniform(0.1, 0.5), rng.uniform(0.55, 0.9)])
    # Each row's own time of inspection is above its bound, or it would say nothing.
    times = np.maximum(rng.permutation(y) + 0.05 * step, lower + step)
    cell = (np.floor(y / step + 0.5) - 0.5) * step
    ends = {
        "right": np.where(y > high, [np.full(n, high), y + INF], y),
        "left": np.where(y < low, [y - INF, np.full(n, low)], y),
        "staggered": np.where(y > times + step, [times + step, y + INF], y),
        "rounded": np.array([cell, cell + step]),
        "binned": np.where(cell > high, [np.full(n, high), y + INF], [cell, cell + step]),
        "inspected": np.where(y > times, [times, y + INF], [y - INF, times]),
    }
    if kind == "mixed":
        return np.choose(rng.integers(3, size=n), [ends[k] for k in ("right", "left", "rounded")])
    return ends[kind]


def _panels(edges, order):
    """A Gauss-Legendre rule in panels, since the outer weights of one long rule lose two digits."""
    nodes, weights = special.roots_legendre(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


_NODES, _NODE_WEIGHTS = _panels(np.array([0, 0.04, 0.12, 0.25, 0.42, 0.65, 1]), 10)
# Beyond a fall of this much in the log-density lies less than a rounding of the mass.
_LONGEST_FALL = 40


def log_mass_and_moments(alpha, psi, lower, upper):
    """The log integral of exp(-alpha*t - psi*t**2) over [lower, upper], and E t and E t**2.

    A quadrature runs down each side of the highest point. Nothing is subtracted, so it is as
    accurate in a far tail, in a narrow interval and at psi = 0 as anywhere. The log is not finite
    if the integral diverges.
    """
    mode = np.where(psi > 0, -alpha / (2 * psi), np.where(alpha >= 0, -INF, INF))
    top = np.clip(mode, lower, upper)
    slope = alpha + 2 * psi * top
    reach = 2 * _LONGEST_FALL / (np.abs(slope) + np.sqrt(slope**2 + 4 * psi * _LONGEST_FALL))
    side = np.clip([lower - top, upper - top], -reach, reach)[..., None]
    step = side * _NODES
    mass = np.abs(side) * _NODE_WEIGHTS * np.exp(-(slope[:, None] + psi[:, None] * step) * step)
    total, first, second = (terms.sum((0, 2)) for terms in (mass, mass * step, mass * step**2))
    first, second = first / total, second / total
    log_mass = np.log(total) - (alpha + psi * top) * top
    return log_mass, top + first, top * (top + 2 * first) + second


class Maximum(NamedTuple):
    value: float
    is_on_boundary: bool


class Likelihood:
    """A case's log-likelihood in float64, for the very numbers that the fit was given.

    SciPy's optimiser needs a well-scaled problem, so it works with an orthonormal design and with
    the standardised residual of least squares. A `point` is (*alpha, *slopes, psi) in those terms.
    """

    def __init__(self, case):
        structure, used = case.structure, case.where & (case.weights > 0)
        ends = np.array(np.broadcast_arrays(case.left, case.right, case.lower, case.upper), float)
        ends, is_log = ends[:, used], structure.family == "lognormal"
        with np.errstate(divide="ignore"):
            left, right, lower, upper = np.log(ends) if is_log else ends
        self.is_exact, self.holds_psi = left == right, structure.psi == "zero"
        left, right = np.maximum(left, lower), np.minimum(right, upper)
        y = np.mean([left, right], axis=0, where=np.isfinite([left, right]))

        self.weights = case.weights[used].astype(float)
        x = _with_intercept(case.covariates[used].astype(float), structure)
        self.design, self.triangle = np.linalg.qr(x / np.sqrt(y.size))
        self.design *= np.sqrt(y.size)
        self.trend = self.design.T @ y / y.size
        self.unit = np.sqrt(np.mean((y - self.design @ self.trend) ** 2))
        self.residual = (y - self.design @ self.trend) / self.unit
        z = case.scale_covariates[used].astype(float)
        self.centre, self.spread = z.mean(0), z.std(0)
        self.scale_design = (z - self.centre) / self.spread

        # Measuring each row from its own value leaves no large terms to cancel.
        self.bounds = (np.array([lower, upper]) - y) / self.unit
        self.intervals = ((np.array([left, right]) - y) / self.unit)[:, ~self.is_exact]
        self.log_jacobian = self.is_exact * (np.log(self.unit) + is_log * y)
        terms = np.abs(x) @ np.abs(np.linalg.solve(self.triangle, self.trend))
        self.cancellation = (is_log + np.abs(y) + terms) / self.unit

    def __call__(self, estimates):
        return self.weights @ self._rows(self._point(estimates))[0]

    def rounding(self, estimates):
        """The change in the log-likelihood, per unit of eps, if each row's inputs are rounded.

        A residual is a difference of larger terms, and its error counts by the row's slope.
        """
        point = self._point(estimates)
        values, *_ = self._rows(point)
        slope, psi, _ = self._natural(point)
        steepness = np.abs(slope) + np.sqrt(2 * psi)
        return self.weights @ (1 + np.abs(values) + self.cancellation * steepness)

    def climb(self, start):
        """The highest point with psi >= 0 that SciPy reaches from these estimates."""
        return self._climb(self._point(start))

    def climb_from_random_starts(self, count, first_slope=None):
        """The highest of so many climbs, from starts scattered about least squares.

        The first slope of log sigma is held, if it is given.
        """
        size, held = self.design.shape[1] + self.scale_design.shape[1], None
        starts = np.random.default_rng(0).normal(0, 0.5, (count, size))
        if first_slope is not None:
            held = self.design.shape[1]
            starts[:, held] = first_slope * self.spread[0]
        return max(self._climb(np.r_[start, 0.5], held) for start in starts)

    def _climb(self, point, held=None):
        shares, seen = self.weights / self.weights.sum(), []

        def loss(point):
            values, gradient = self._rows(point)
            if not (np.isfinite(values).all() and np.isfinite(gradient).all()):
                # No density exists here. A large loss makes the line search step back.
                return 1e10, np.zeros_like(point)
            # SLSQP meets a bound only to within rounding.
            is_on_boundary = not self.holds_psi and bool(point[-1] < 1e-10)
            seen.append(Maximum(self.weights @ values, is_on_boundary))
            return -shares @ values, -shares @ gradient

        limits = [(None, None)] * (point.size - 1) + [(0, 0 if self.holds_psi else None)]
        if held is not None:
            limits[held] = point[held], point[held]
        options = {"ftol": 1e-15, "maxiter": 300}
        optimize.minimize(loss, point, jac=True, method="SLSQP", bounds=limits, options=options)
        return max(seen)

    def _point(self, estimates):
        alpha, psi, slopes = (np.asarray(part, float) for part in estimates)
        factor = np.exp(-2 * self.centre @ slopes)
        alpha = (self.triangle @ alpha + 2 * psi * self.trend) * self.unit
        return np.r_[alpha * factor, slopes * self.spread, psi * self.unit**2 * factor]

    def _natural(self, point):
        """Each row's alpha and psi about its own value, and the precision that they include."""
        size = self.design.shape[1]
        precision = np.exp(-2 * self.scale_design @ point[size:-1])
        slope = self.design @ point[:size] + 2 * point[-1] * self.residual
        return slope * precision, point[-1] * precision, precision

    @np.errstate(all="ignore")
    def _rows(self, point):
        """Each row's log-likelihood, and its gradient."""
        slope, psi, precision = self._natural(point)
        seen, is_interval = np.zeros((3, slope.size)), ~self.is_exact
        if is_interval.any():
            natural = slope[is_interval], psi[is_interval]
            seen[:, is_interval] = log_mass_and_moments(*natural, *self.intervals)
        log_odds, by_slope, by_psi = log_mass_and_moments(slope, psi, *self.bounds) - seen
        gradient = np.c_[
            self.design * (precision * by_slope)[:, None],
            self.scale_design * (-2 * (slope * by_slope + psi * by_psi))[:, None],
            precision * (by_psi + 2 * self.residual * by_slope),
        ]
        return -log_odds - self.log_jacobian, gradient


def few_rows(seed, n=None):
    """20 to 50 rows from a model with up to three covariates in each equation, above zero."""
    rng = np.random.default_rng(seed)
    n, count = n or rng.choice([20, 30, 50]), rng.integers(1, 4)
    scale_count = rng.integers(1, count + 1)
    x = rng.normal(size=(n, count))
    z = x[:, :scale_count] if seed % 3 else rng.normal(size=(n, scale_count))
    coef = np.r_[rng.choice([-1, 0, 1, 2]), rng.normal(0, 0.6, count)]
    slopes = rng.normal(0, 0.35, scale_count)
    mu, sigma = coef[0] + x @ coef[1:], np.exp(z @ slopes)
    y = stats.truncnorm.rvs(-mu / sigma, INF, mu, sigma, random_state=rng)
    structure = Structure("normal", "float64", count, "lower", scale_columns=scale_count)
    rest = np.ones(n), np.ones(n, bool), Estimates(-coef, 0.5, slopes)
    return Case(structure, f"{n} rows", y, y, np.array(0.0), np.array(INF), x, z, *rest)
