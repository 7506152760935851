"""The public tests and the bootstrap, and the one place where they tell the kinds of fit apart."""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax

from jaxtrunc._base import Status, check_option, is_traced, warn
from jaxtrunc._cutoff import LowerScan
from jaxtrunc._fit import Fit, RowFit, describe_failures
from jaxtrunc._model import ModelFit
from jaxtrunc._runtime import in_enabled_precision
from jaxtrunc._simulation.fit_bootstrap import bootstrap_of_a_fit
from jaxtrunc._simulation.fit_goodness import Statistic, goodness_of_a_fit
from jaxtrunc._simulation.fit_power_law import power_law_test_of_a_fit, power_law_test_of_rows
from jaxtrunc._simulation.models import bootstrap_of_a_model, power_law_test_of_a_model
from jaxtrunc._simulation.refusals import GivenData, check_replicates, refuse_to_simulate
from jaxtrunc._simulation.replicates import (
    HypothesisTest,
    Simulation,
    replicated_fits,
    simulated_test,
)
from jaxtrunc._simulation.row_bootstrap import bootstrap_of_rows
from jaxtrunc._simulation.scans import bootstrap_of_a_scan, goodness_of_a_scan

TestMethod = Literal["asymptotic", "adjusted"]

_REPLICATE_REMEDIES = dict.fromkeys(
    (
        Status.CONSTANT,
        Status.TOO_FEW,
        Status.NO_MAXIMUM,
        Status.ALL_CENSORED,
        Status.COLLINEAR,
        Status.CONSTANT_COLUMN,
    ),
    "Keep the replicates that are .converged.",
)


class _Procedures(NamedTuple):
    """What one kind of fit supplies; None if it has no such test.

    Attributes:
        bootstrap: Given the fit and perhaps the data, a simulation whose results are fits.
        goodness: Given the fit, the data and which statistic, the simulation of the null.
        power_law: Given the fit and whether to adjust, the test without simulation, and a function
            that gives the simulation of its null.
    """

    bootstrap: Callable[[Any, GivenData | None], Simulation]
    goodness: Callable[[Any, GivenData, Statistic], Simulation] | None
    power_law: Callable[[Any, bool], tuple[HypothesisTest, Callable[[], Simulation]]] | None


# A subclass comes before its base.
_PROCEDURES = {
    RowFit: _Procedures(
        bootstrap_of_rows,
        functools.partial(
            refuse_to_simulate, "goodness_of_fit", "Look at the residuals, with jaxtrunc.plot.qq."
        ),
        power_law_test_of_rows,
    ),
    Fit: _Procedures(bootstrap_of_a_fit, goodness_of_a_fit, power_law_test_of_a_fit),
    ModelFit: _Procedures(bootstrap_of_a_model, None, power_law_test_of_a_model),
    LowerScan: _Procedures(bootstrap_of_a_scan, goodness_of_a_scan, None),
}


def _procedure(name: str, fit: Any) -> Callable[..., Any]:
    """Return the field `name` of this kind of fit's `_Procedures`, with the fit bound to it."""
    offered = {kind: getattr(own, name) for kind, own in _PROCEDURES.items() if getattr(own, name)}
    for kind, procedure in offered.items():
        if isinstance(fit, kind):
            return functools.partial(procedure, in_enabled_precision(fit))
    others = " or a ".join(kind.__name__ for kind in offered if not issubclass(kind, Fit))
    raise TypeError(f"Expected a Fit, as from fit_normal, or a {others}; got {type(fit).__name__}.")


def bootstrap(
    fit: Fit | LowerScan | ModelFit,
    data: Any = None,
    *,
    key: jax.Array,
    num_resamples: int = 1000,
    weights: Any = None,
    where: Any = None,
    groups: Any = None,
    progress: bool = False,
) -> Any:
    """Fit many resampled or simulated samples, with the fit's own bounds, `psi` mode and solver.

    Args:
        fit: One `Fit`, a batch of them, a `ModelFit`, or the result of `scan_lower`. A model's
            rows, or its whole clusters, are resampled with their covariates and bounds. A scan's
            data are always resampled, and are scanned again, so each replicate has its own `lower`.
        data: The data that were fitted, to be resampled with replacement. Without them, samples
            are drawn from the fitted distribution. A fit of `Intervals`, or with `PerValue` bounds,
            needs them, and each row is drawn with its censoring and its bounds.
        key: A JAX random key.
        num_resamples: How many replicates to fit.
        weights: The frequency weights that were given to the fit, if `data` is given.
        where: The mask that was given to the fit, if `data` is given.
        groups: The group ids that were given to the fit, if `data` is given. Each group is
            resampled on its own, so its replicates are independent of the other groups'.
        progress: Whether to show a progress bar, outside jit. It needs the `progress` extra.

    Returns:
        A `Fit`, or a `ModelFit`, of shape `fit.shape + (num_resamples,)`. A replicate that fails
        keeps its place and its status. The replicates of a group that did not converge have that
        group's status.

    Examples:
        >>> fit = jt.fit_normal(np.linspace(1, 9, 50), upper=10)
        >>> jt.bootstrap(fit, key=jax.random.key(0), num_resamples=200).psi.shape
        (200,)
    """
    simulation_of = _procedure("bootstrap", fit)
    check_replicates("num_resamples", num_resamples, fit.fit if isinstance(fit, LowerScan) else fit)
    if data is None and any(given is not None for given in (weights, where, groups)):
        raise ValueError("weights=, where= and groups= describe the data, so pass the data too.")
    if groups is not None and not isinstance(fit, Fit):
        raise ValueError(f"groups= is for a Fit that had them, and not a {type(fit).__name__}.")
    simulation = simulation_of(None if data is None else GivenData(data, weights, where, groups))
    fits = replicated_fits(simulation, key, num_resamples, progress)
    remedies = {**fits._remedies(), **_REPLICATE_REMEDIES}
    if not is_traced(fits) and (problem := describe_failures(fits.status, remedies)):
        warn(f"In the bootstrap, {problem}")
    return fits


def goodness_of_fit(
    fit: Fit | LowerScan,
    data: Any,
    *,
    key: jax.Array,
    statistic: Statistic = "ks",
    num_simulations: int = 999,
    weights: Any = None,
    where: Any = None,
    groups: Any = None,
    progress: bool = False,
) -> HypothesisTest:
    """Test whether the data could have come from the fitted family.

    Each simulated sample is refitted, so the p-value allows for the estimated parameters. A `Fit`
    has its bounds taken as given, and unless it is discrete, heavy rounding is rejected too.

    For a `LowerScan` it also allows for the choice of cut-off, by the method of Clauset, Shalizi
    and Newman (2009): each sample takes its body from the data and its tail from the fit, and is
    scanned again.

    Args:
        fit: One `Fit`, a batch of them, or the result of `scan_lower`.
        data: The data that were fitted or scanned.
        key: A JAX random key.
        statistic: "ks" for Kolmogorov-Smirnov, or "ad" for Anderson-Darling, which weighs the
            tails more. A value exactly on a bound would make "ad" infinite, so it counts as if
            it had probability 1 / (2 n) beyond it. A scan takes only "ks".
        num_simulations: How many samples to simulate. The smallest possible p-value is
            1 / (num_simulations + 1).
        weights: The frequency weights that were given to the fit, which must be whole numbers.
        where: The mask that was given to the fit.
        groups: The group ids that were given to the fit.
        progress: Whether to show a progress bar, outside jit. It needs the `progress` extra.

    Returns:
        A `HypothesisTest` with the fit's batch shape. A small p-value speaks against the family.
    """
    check_option("statistic", statistic, Statistic)
    check_replicates("num_simulations", num_simulations)
    null = _procedure("goodness", fit)(GivenData(data, weights, where, groups), statistic)
    return simulated_test(null, key, num_simulations, progress)


def power_law_test(
    fit: Fit | ModelFit,
    *,
    key: jax.Array | None = None,
    num_simulations: int = 1999,
    progress: bool = False,
    method: TestMethod = "asymptotic",
) -> HypothesisTest:
    """Test a power law against a lognormal, or an exponential against a truncated normal.

    The statistic is twice the gain in log-likelihood from letting psi leave zero. A small p-value
    rejects the power law; a large one does not show that it fits (see `goodness_of_fit`).

    Args:
        fit: One `Fit`, a batch of them or a `ModelFit`, with at least one bound. With `psi="free"`
            and two bounds the alternative is psi != 0. Otherwise it is psi > 0, also for
            `psi="zero"`.
        key: A JAX random key, to simulate the null. For one bound and continuous data that is
            exact, and groups of equal n share the simulation. Without a key the p-value is
            asymptotic: from chi-square(1) against psi != 0, and from an equal mixture of that and
            0 against psi > 0. A fit of `Intervals`, or with `PerValue` bounds, takes no key.
        num_simulations: How many samples to simulate, if there is a key. The smallest possible
            p-value is then 1 / (num_simulations + 1).
        progress: Whether to show a progress bar, outside jit. It needs the `progress` extra.
        method: "asymptotic" gives the p-value that `key` describes. "adjusted" takes it from
            Barndorff-Nielsen's r*, which holds its level in small samples and takes no key. For
            that the values must be exact, and a `ModelFit` must have a shared sigma.

    Returns:
        A `HypothesisTest` with the fit's batch shape.

    Examples:
        >>> test = jt.power_law_test(jt.fit_lognormal([2, 3, 3, 4, 4, 5, 6, 8], lower=1))
        >>> print(f"{test.statistic:.2f} {test.p_value:.4f}")
        12.90 0.0002
    """
    check_option("method", method, TestMethod)
    if method == "adjusted" and key is not None:
        raise ValueError("method='adjusted' takes the place of key=, so pass only one of them.")
    if key is not None:
        check_replicates("num_simulations", num_simulations)
    test, null = _procedure("power_law", fit)(method == "adjusted")
    return test if key is None else simulated_test(null(), key, num_simulations, progress)
