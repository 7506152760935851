"""Upgrade the pickles of formats 1 and 2, which hold each object's attributes as they then were.

pickle makes a blank instance of today's class, and hands it those attributes. Without their leading
underscores they are the fields of format 3, but for the differences that are made good here.
"""

import importlib
import sys
import types
from typing import Any

import numpy as np

from jaxtrunc._base import Storable, current_attributes, with_unit_axes
from jaxtrunc._stored.layouts import KINDS, RESULTS, names_of_masked_columns
from jaxtrunc._stored.pickles import restore

# ---- The private paths by which those pickles name classes and functions -------------------------
# pickle imports each path, so it must lead somewhere however the package is arranged today.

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

    No module may define a part at its old path. A live class there would break old pickles as soon
    as it gained a field.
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


# ---- The upgrades --------------------------------------------------------------------------------

Fields = dict[str, Any]

# The fields of format 2's named tuples, in their order.
_TUPLES = {
    "Source": "rows size model frame maximum",
    "Rows": "left right lower upper covariates weights where gap scale_covariates clusters",
    "Model": "family form names scale_names has_intercept has_column_names is_robust options "
    "rounding",
    "Options": "tol max_steps is_zero",
    "Rounding": "lower upper",
    "Table": "x y counts end n mean variance",
}
# Some fields of those tuples are named tuples themselves. This gives the kind of each.
_NESTED = {"options": "Options", "rounding": "Rounding"}
# Format 1 did not store a scan's `min_tail`. It is taken to be as near this default as it can be.
_DEFAULT_MIN_TAIL = 10


def register_old_formats() -> None:
    """Make each result upgrade the attributes that an old pickle hands to it."""
    for layout in RESULTS.values():
        if issubclass(layout.cls, Storable):
            current_attributes.register(layout.cls, _upgraded_attributes)


def _upgraded_attributes(blank: Any, pickled: Fields) -> Fields:
    """Return the current attributes of the instance `blank`, from those in an old pickle."""
    if (kind := KINDS.get(type(blank))) is None:  # a user's subclass, which pickles its attributes
        return pickled
    fields = {name.removeprefix("_"): value for name, value in pickled.items()}
    if kind in _UPGRADES:
        fields = _UPGRADES[kind](fields)
    return vars(_restore(kind, fields))


def _restore(kind: str, fields: Fields) -> Any:
    """Build an object from fields of format 3, which is what every upgrade here gives."""
    return restore(3, kind, fields)


def _fit(fields: Fields) -> Fields:
    """Upgrade a `Fit`. Format 1 had no discrete fits, and format 2 may leave out a default."""
    return {"discrete": False} | fields


def _distribution(fields: Fields) -> Fields:
    """Upgrade a distribution.

    Format 2 kept a stack without its unit axes, and noted the ranks of one lane instead.
    """
    arrays = _parameters(fields["parameters"]), fields["lower"], fields["upper"]
    if (lane_ranks := fields.get("lane_ranks")) is not None:
        arrays = with_unit_axes(arrays, lane_ranks)
    return dict(zip(("parameters", "lower", "upper"), arrays, strict=True))


def _model_fit(fields: Fields) -> Fields:
    """Upgrade a `ModelFit`.

    Format 1 had no context and fewer options. Format 2 had the context's two parts apart.
    """
    coding, source = fields.get("coding"), fields.get("source")
    context = {
        "coding": None if coding is None else _coding(*coding),
        "source": None if source is None else _source(source),
    }
    return (
        {"mode": "nonnegative", "covariance_type": "observed"}
        | fields
        | {"parameters": _parameters(fields["parameters"])}
        | {"context": _restore("Context", context)}
    )


def _scan(fields: Fields) -> Fields:
    """Upgrade a `LowerScan`.

    Its sample was in an object of its own, `tails`, whose other attributes follow from the fits.
    """
    tails, candidates, fit = vars(fields["tails"]), fields["candidates"], fields["fit"]
    # Format 2 has the sample in a table. Format 1 has y and counts on the helper itself, and no x.
    old_table = _tuple_fields("Table", tails["table"]) if "table" in tails else tails
    x, y = old_table.get("x", np.nan), old_table["y"]
    if np.isnan(x).any():
        # Format 1 kept the x of the candidates alone, even if it was stored again in format 2.
        x = (np.exp(y) if fit.family == "lognormal" else y).astype(candidates.dtype)
        x[: candidates.size] = candidates
        x = np.minimum(x, np.asarray(fit.upper))
    # Format 1 shows only the range in which min_tail lay: it admitted the last candidate, and not
    # the value after that.
    counts = old_table["counts"]
    most, too_few = counts[candidates.size - 1 :].sum(), counts[candidates.size :].sum()
    min_tail = fields.get("min_tail") or float(np.clip(_DEFAULT_MIN_TAIL, too_few + 1, most))
    return fields | {"values": x, "counts": counts, "min_tail": min_tail}


_UPGRADES = {
    "Fit": _fit,
    "TruncatedNormal": _distribution,
    "TruncatedLogNormal": _distribution,
    "DiscreteLogNormal": _distribution,
    "ModelFit": _model_fit,
    "ScaledModelFit": _model_fit,
    "LowerScan": _scan,
}


def _parameters(old: Any) -> Any:
    """Upgrade the parameters of a distribution, in whichever of the two forms they are."""
    return _restore("Standard" if "mu" in vars(old) else "Natural", vars(old))


def _coding(specs: list[Any], bounds: tuple[Any, Any]) -> Any:
    """Upgrade a formula's coding.

    Format 2 held formulaic's own objects, so pickle has imported that extra already.
    """
    from jaxtrunc._formula import designs, parsing

    equations, levels, transforms = [], {}, {}
    for spec in specs:
        equation = {"terms": parsing.plain_terms(spec.terms), "columns": tuple(spec.column_names)}
        equations.append(_restore("Equation", equation))
        transforms |= spec.transform_state
        # formulaic notes the levels of a factor only in the first equation that has it.
        levels = designs.levels_in(spec) | levels
    fields = {"equations": tuple(equations), "levels": levels, "transforms": transforms}
    return _restore("Coding", fields | {"bounds": bounds})


def _source(old: Any) -> Any:
    """Upgrade a model's `Source`. Format 2 held its rows with the padding and the masked ones."""
    source = _tuple_fields("Source", old)
    rows = {
        name: column[: source["size"]] if np.ndim(column) else column
        for name, column in _tuple_fields("Rows", source["rows"]).items()
    }
    if np.ndim(rows["where"]):  # format 3 holds only the rows in use
        is_used = np.asarray(rows["where"])
        rows |= {name: rows[name][is_used] for name in names_of_masked_columns(rows)}
    fields = {
        "rows": _restore("Rows", rows),
        "model": _from_tuple("Model", source["model"]),
        "dtype": np.dtype(rows["left"].dtype),
    }
    return _restore("Source", fields)


def _tuple_fields(kind: str, old: Any) -> Fields:
    """Return the values of one of format 2's named tuples, by name."""
    return dict(zip(_TUPLES[kind].split(), old, strict=True))


def _from_tuple(kind: str, old: Any) -> Any:
    """Build the current object from one of format 2's named tuples, and any nested in it."""
    fields = _tuple_fields(kind, old)
    for name in fields.keys() & _NESTED.keys():
        fields[name] = _from_tuple(_NESTED[name], fields[name])
    return _restore(kind, fields)
