"""Maximum-likelihood fits of truncated normal and lognormal distributions in JAX."""

from jaxtrunc._base import FitError, FitWarning, Status
from jaxtrunc._cutoff import scan_lower
from jaxtrunc._data import Intervals, PerValue, Summary, summarize
from jaxtrunc._distributions import DiscreteLogNormal, TruncatedLogNormal, TruncatedNormal
from jaxtrunc._fit import Fit, check_jacobian, fit_by, fit_lognormal, fit_normal, fit_summary
from jaxtrunc._intervals import confidence_interval
from jaxtrunc._model import ModelFit, fit_formula, fit_model
from jaxtrunc._pooling import pool
from jaxtrunc._simulation import bootstrap, goodness_of_fit, homogeneity_test, power_law_test
from jaxtrunc._solver import Newton, Pueyo
from jaxtrunc._stored import register as _register_formats
from jaxtrunc._stored import restore as _restore  # noqa: F401 (pickles call it from here)

__all__ = [
    "DiscreteLogNormal",
    "Fit",
    "FitError",
    "FitWarning",
    "Intervals",
    "ModelFit",
    "Newton",
    "PerValue",
    "Pueyo",
    "Status",
    "Summary",
    "TruncatedLogNormal",
    "TruncatedNormal",
    "bootstrap",
    "check_jacobian",
    "confidence_interval",
    "fit_by",
    "fit_formula",
    "fit_lognormal",
    "fit_model",
    "fit_normal",
    "fit_summary",
    "goodness_of_fit",
    "homogeneity_test",
    "pool",
    "power_law_test",
    "scan_lower",
    "summarize",
]

_public = {name: globals()[name] for name in __all__}
# Each public object claims this module as its own, so that tracebacks and the pickles of functions
# and classes name the public path, and not a private one that may move.
for _member in _public.values():
    _member.__module__ = __name__
_register_formats(_public)
