"""The private paths by which pickles of formats 1 and 2 name classes and functions.

pickle imports each path, so it must lead somewhere however the package is arranged today.
"""

import importlib
import sys
import types
from typing import Any

from jaxtrunc._stored.layouts import RESULTS

# Each module, and what users' pickles take from it. A public name or a kind of result leads to
# what has that name today. Any other was a part of a result, and leads to an `OldPart`.
OLD_PATHS = {
    "_base.status": "FitError FitWarning Status",
    "_data.rounding": "Rounding",
    "_data.summarize": "summarize",
    "_data.summary": "Summary",
    "_distributions.core": "Core",
    "_distributions.counts": "Counts",
    "_distributions.families": "TruncatedLogNormal TruncatedNormal",
    "_distributions.parameters": "Natural Standard",
    "_fit.fitting": "fit_lognormal fit_normal fit_summary",
    "_fit.frames": "fit_by",
    "_fit.information": "StandardErrors",
    "_fit.jacobian": "JacobianCheck check_jacobian",
    "_fit.result": "Fit",
    "_inference.candidates": "Table",
    "_inference.goodness": "goodness_of_fit",
    "_inference.hypothesis": "HypothesisTest",
    "_inference.intervals": "ConfidenceInterval confidence_interval",
    "_inference.power_law": "power_law_test",
    "_inference.resampling": "bootstrap",
    "_inference.scan": "LowerScan scan_lower",
    "_inference.tails": "Tails",
    "_model.coding": "Coding",
    "_model.estimate": "Model Source",
    "_model.fitting": "fit_model",
    "_model.formula": "fit_formula",
    "_model.least_squares": "Columns",
    "_model.optimiser": "Maximum Options",
    "_model.result": "ModelFit ModelStandardErrors ScaledModelFit ScaledStandardErrors",
    "_model.rows": "Intervals Rows",
    "_model.whitening": "Frame",
    "_numerics.lattice": "Lattice",
    "_solver.rules": "Newton Pueyo",
}


class OldPart(tuple):
    """A stand-in for a class of an old pickle, which only keeps what the pickle gives it.

    That is either the values of a named tuple, or the attributes of an object.
    """

    def __new__(cls, *values: Any) -> "OldPart":
        return super().__new__(cls, values)


def register_old_paths(public: dict[str, Any]) -> None:
    """Make every old path importable, by adding the modules and names that are not there.

    A part's path may still lead to a class of its name. That does as well as an `OldPart`, since
    `old_formats` reads only the raw values. But a named tuple that gains or loses a field can no
    longer take them, and must then be renamed or moved, so that its old path is filled in here.
    """
    results = {kind: layout.cls for kind, layout in RESULTS.items()} | public
    for path, names in OLD_PATHS.items():
        module = _import_or_make(f"jaxtrunc.{path}")
        for name in names.split():
            if not hasattr(module, name):
                setattr(module, name, results.get(name, OldPart))


def _import_or_make(path: str) -> types.ModuleType:
    """Return the module at this path, after making an empty one if there is none."""
    try:
        return importlib.import_module(path)
    except ModuleNotFoundError:
        _import_or_make(path.rpartition(".")[0])
        return sys.modules.setdefault(path, types.ModuleType(path))
