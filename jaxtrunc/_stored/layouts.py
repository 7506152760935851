"""The current format: each kind of stored object, and the names of its fields.

The names of kinds and fields are in users' files, and never change. Classes and attributes may.
To store other fields, raise `FORMAT`, and have `pickles.restore` upgrade the fields of older ones.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import from_fields
from jaxtrunc._cutoff import FrequencyTable, Limits, LowerScan
from jaxtrunc._data import GroupedRows, Intervals, PerValue, Rounding, RowColumns, Summary
from jaxtrunc._distributions import (
    DiscreteLogNormal,
    Natural,
    Standard,
    TruncatedLogNormal,
    TruncatedNormal,
)
from jaxtrunc._fit import Fit, JacobianCheck, RowFit, StandardErrors
from jaxtrunc._formula import Coding, ColumnKind, Equation
from jaxtrunc._intervals import ConfidenceInterval
from jaxtrunc._model import (
    Context,
    Model,
    ModelFit,
    ModelInputs,
    ModelStandardErrors,
    ScaledModelFit,
    ScaledStandardErrors,
)
from jaxtrunc._pooling import Pooled
from jaxtrunc._regression import Options, Rows
from jaxtrunc._runtime import to_jax
from jaxtrunc._simulation import HypothesisTest
from jaxtrunc._solver import Newton, Pueyo

# ---- Arrays --------------------------------------------------------------------------------------
# JAX's own pickles name its private modules, so ours hold NumPy's arrays.


class FetchedArray(NamedTuple):
    """A JAX array that has been brought to the host.

    Attributes:
        values: Its values.
        is_weak: Whether it was weakly typed, and so took the dtype of what it was combined with.
    """

    values: np.ndarray
    is_weak: bool

    @classmethod
    def of(cls, array: Any) -> "FetchedArray":
        return cls(np.asarray(array), array.weak_type)

    def to_jax(self) -> jax.Array:
        """Return the JAX array again, with its own copy of the values and the same weak type."""
        # An array that pickle protocol 5 loads may still be a view of the caller's buffer.
        values = np.array(self.values)
        if not self.is_weak:
            return to_jax(values)
        # Only a Python number makes a weakly typed array, which stays so when it is filled.
        if values.ndim == 0:
            return to_jax(values.item())
        blank = jnp.full(values.shape, np.zeros((), values.dtype).item())
        return blank.at[...].set(values.astype(blank.dtype))


def without_masked_rows(columns: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a model's `Rows` without the rows that `where` masks out.

    The mask itself stays whole, so that `with_masked_rows` can put the others back in their places.
    """
    if np.ndim(columns["where"]) == 0:
        return columns
    is_used = np.asarray(columns["where"])

    def used_rows(column: Any) -> np.ndarray | FetchedArray:
        values = np.asarray(column)[is_used]
        return FetchedArray(values, False) if isinstance(column, jax.Array) else values

    return columns | {name: used_rows(columns[name]) for name in names_of_masked_columns(columns)}


def with_masked_rows(columns: dict[str, Any]) -> dict[str, Any]:
    """Undo `without_masked_rows`, with zeros in the rows that were left out."""
    if np.ndim(columns["where"]) == 0:
        return columns
    is_used = np.asarray(columns["where"])

    def all_rows(column: Any) -> np.ndarray | jax.Array:
        values = np.zeros((is_used.size, *column.shape[1:]), column.dtype)
        values[is_used] = column
        return to_jax(values) if isinstance(column, jax.Array) else values

    return columns | {name: all_rows(columns[name]) for name in names_of_masked_columns(columns)}


def names_of_masked_columns(columns: dict[str, Any]) -> list[str]:
    """Return the names of the fields, other than the mask, that have a value for each row."""
    return [name for name, column in columns.items() if name != "where" and np.ndim(column)]


# ---- Layouts -------------------------------------------------------------------------------------

FORMAT = 9


class Layout:
    """How the instances of a dataclass or a named tuple are taken apart, and built again.

    Args:
        cls: The class.
        plain: The attributes that are stored under their own names, separated by spaces.
        renamed: For each other stored name, the name of its attribute.
    """

    def __init__(self, cls: type, plain: str, **renamed: str) -> None:
        self.cls = cls
        self.attributes = {name: name for name in plain.split()} | renamed

    def fields_of(self, instance: Any) -> dict[str, Any]:
        """Return the values to store, by their stored names."""
        return {name: getattr(instance, attribute) for name, attribute in self.attributes.items()}

    def build(self, fields: dict[str, Any]) -> Any:
        """Return an instance from its stored fields. A dataclass's constructor is not run."""
        values = {attribute: fields[name] for name, attribute in self.attributes.items()}
        is_dataclass = dataclasses.is_dataclass(self.cls)
        return from_fields(self.cls, values) if is_dataclass else self.cls(**values)


class _RowsLayout(Layout):
    """The layout of a model's rows. It leaves out the masked ones, which may be private."""

    def fields_of(self, instance: Any) -> dict[str, Any]:
        return without_masked_rows(super().fields_of(instance))

    def build(self, fields: dict[str, Any]) -> Any:
        return super().build(with_masked_rows(fields))


class _ScanLayout(Layout):
    """The layout of a scan. Of its frequency table, only the values and counts are stored."""

    def fields_of(self, instance: Any) -> dict[str, Any]:
        fields = super().fields_of(instance)
        table = fields.pop("table")
        return fields | {"values": table.x, "counts": table.counts}

    def build(self, fields: dict[str, Any]) -> Any:
        table = FrequencyTable.of(
            fields["values"][None], fields["counts"][None], fields["fit"].family
        )
        return super().build(fields | {"table": table})


class _GroupedRowsLayout(Layout):
    """The layout of a fit's rows. It leaves out the masked ones, and those of other groups."""

    def fields_of(self, instance: Any) -> dict[str, Any]:
        rows = instance.fetched()
        columns = {name: getattr(rows.columns, name) for name in _ROW_COLUMNS}
        return columns | {"sizes": rows.ranges.sizes, "rounding": rows.rounding}

    def build(self, fields: dict[str, Any]) -> Any:
        columns = RowColumns(
            **{
                name: np.array(fields[name]) if fields[name] is not None else None
                for name in _ROW_COLUMNS
            },
            where=None,
        )
        return GroupedRows.of_sizes(columns, fields["sizes"], fields["rounding"])


_ROW_COLUMNS = ("left", "right", "lower", "upper", "weights", "gap")
_FIT = {
    "plain": "alpha psi mu sigma log_likelihood status num_steps lower upper summary discrete",
    "alpha_z": "_alpha_z",
    "psi_z": "_psi_z",
    "mode": "_mode",
    "solver": "_solver",
}
_DISTRIBUTION = {"plain": "lower upper", "parameters": "_parameters"}
_MODEL_FIT = {
    "plain": "coef sigma alpha psi log_likelihood n status num_steps covariance "
    "covariance_mu_sigma stderr names family covariance_type",
    "parameters": "_parameters",
    "lower": "_lower",
    "upper": "_upper",
    "has_intercept": "_has_intercept",
    "has_offset": "_has_offset",
    "has_column_names": "_has_column_names",
    "mode": "_mode",
    "context": "_context",
}

# These are the objects that users hold, each of which may be pickled on its own.
RESULTS = {
    "Summary": Layout(
        Summary,
        "n minimum maximum num_bad_values num_bad_weights num_bad_ids family",
        origin="_origin",
        offset="_offset",
        std="_std",
        skewness="_skewness",
        kurtosis="_kurtosis",
    ),
    "TruncatedNormal": Layout(TruncatedNormal, **_DISTRIBUTION),
    "TruncatedLogNormal": Layout(TruncatedLogNormal, **_DISTRIBUTION),
    "DiscreteLogNormal": Layout(DiscreteLogNormal, **_DISTRIBUTION),
    "Newton": Layout(Newton, "tol max_steps"),
    "Pueyo": Layout(Pueyo, "eta tol max_steps"),
    "Fit": Layout(Fit, **_FIT),
    "RowFit": Layout(
        RowFit,
        **_FIT,
        information="_information",
        censored_weight="_censored_weight",
        has_intervals="_has_intervals",
        rows="_rows",
    ),
    "Pooled": Layout(
        Pooled,
        "alpha psi mu sigma stderr status n lower upper strength how family discrete",
        parameters="_parameters",
        centre="_centre",
        widest_bounds="_widest_bounds",
    ),
    "StandardErrors": Layout(StandardErrors, "alpha psi mu sigma"),
    "JacobianCheck": Layout(JacobianCheck, "sample autodiff relative_error max_stable_eta"),
    "Intervals": Layout(Intervals, "left right"),
    "PerValue": Layout(PerValue, "bounds"),
    "ModelFit": Layout(ModelFit, **_MODEL_FIT),
    "ScaledModelFit": Layout(
        ScaledModelFit,
        **_MODEL_FIT,
        scale_coef="_scale_coef",
        scale_centre="_scale_centre",
        scale_names="_scale_names",
        has_scale_column_names="_has_scale_column_names",
    ),
    "ModelStandardErrors": Layout(ModelStandardErrors, "coef sigma alpha psi"),
    "ScaledStandardErrors": Layout(ScaledStandardErrors, "coef sigma alpha psi scale_coef"),
    "ConfidenceInterval": Layout(ConfidenceInterval, "lower upper"),
    "HypothesisTest": Layout(HypothesisTest, "statistic p_value"),
    "LowerScan": _ScanLayout(
        LowerScan, "lower distance fit candidates fits", table="_table", limits="_limits"
    ),
}

# These are only stored inside one of the `RESULTS`.
PARTS = {
    "Limits": Layout(Limits, "min_tail least most"),
    "Standard": Layout(Standard, "mu sigma"),
    "Natural": Layout(Natural, "origin scale alpha psi"),
    "Context": Layout(Context, "coding", source="inputs"),
    "Coding": Layout(Coding, "equations kinds levels transforms unrepeatable bounds"),
    "ColumnKind": Layout(ColumnKind, "kind levels time_dtype"),
    "Equation": Layout(Equation, "terms columns"),
    "Source": Layout(ModelInputs, "rows model dtype selection"),
    "Rows": _RowsLayout(
        Rows, "left right lower upper covariates weights where gap scale_covariates clusters offset"
    ),
    "GroupedRows": _GroupedRowsLayout(GroupedRows, ""),
    "Model": Layout(
        Model,
        "family names scale_names has_intercept has_offset has_column_names is_robust options "
        "rounding",
    ),
    "Options": Layout(Options, "tol max_steps is_zero"),
    "Rounding": Layout(Rounding, "lower upper"),
}

LAYOUTS = RESULTS | PARTS
KINDS = {layout.cls: kind for kind, layout in LAYOUTS.items()}
