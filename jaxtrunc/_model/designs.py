"""From a frame to a model's arrays. Needs formulaic, which parses the formula and codes it."""

import copy
import warnings
from typing import Any

import formulaic
import narwhals as nw
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.materializers import NAAction
from formulaic.parser.types import Factor, Term

from jaxtrunc._data.frames import column_names
from jaxtrunc._model.context import Coding, Equation
from jaxtrunc._model.rows import Intervals

_CONTEXT = {"Intervals": lambda left, right: {"left": left, "right": right}}
_FORM = "The formula must be 'response ~ terms' or 'response ~ terms | terms of log sigma'."


def gappy_variables(formula: str, frame: Any) -> list[Any]:
    """The columns that the formula reads and that lack some value."""
    frame = _as_pandas(frame)
    gappy = frame.columns[frame.isna().any()]
    if gappy.empty:
        return []
    # Only evaluating the terms shows what a transform reads, and it may not take gaps.
    filled = frame.assign()
    filled[gappy] = frame[gappy].ffill().bfill()
    response, matrices = _evaluate(formula, filled, "ignore")
    needed = {
        name for matrix in (response, *matrices) for name in matrix.model_spec.required_variables
    }
    return [name for name in gappy if name in needed]


def keep_rows(frame: Any, used: np.ndarray) -> Any:
    return _as_pandas(frame)[used]


def encode(formula: str, frame: Any, lower: Any, upper: Any) -> tuple[Any, dict[str, Any], Coding]:
    """The data, the arguments of `fit_model` that the formula sets, and the coding."""
    frame = frame.assign()
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].cat.remove_unused_categories()
    response, matrices = _evaluate(formula, frame, "raise")
    response, names = response.to_numpy(), list(response.columns)
    is_censored = len(names) == 2 and all(name.startswith("Intervals(") for name in names)
    if len(names) != 1 and not is_censored:
        raise ValueError(f"The response must be one number or Intervals(left, right); got {names}.")
    arguments = dict(zip(("covariates", "scale_covariates"), _covariates(matrices), strict=True))
    lower, upper = (bound if isinstance(bound, str) else None for bound in (lower, upper))
    return (
        Intervals(*response.T) if is_censored else response[:, 0],
        arguments | {"intercept": "Intercept" in matrices[0]},
        coding_of([matrix.model_spec for matrix in matrices], (lower, upper)),
    )


def coding_of(specs: list[formulaic.ModelSpec], bounds: tuple[str | None, str | None]) -> Coding:
    """What formulaic learnt from a frame, as plain data."""
    equations, levels, transforms = [], {}, {}
    for spec in specs:
        terms = (
            tuple((str(factor.expr), factor.eval_method.value) for factor in term.factors)
            for term in spec.terms
        )
        equations.append(Equation(tuple(terms), tuple(spec.column_names)))
        transforms |= spec.transform_state
        # formulaic notes the levels of a factor only in the first equation that has it.
        for text, (kind, state) in spec.encoder_state.items():
            if kind is Factor.Kind.CATEGORICAL:
                own = tuple(state["categories"]) if "categories" in state else None
                levels.setdefault(str(text), own)
    return Coding(tuple(equations), levels, transforms, bounds)


def encode_new_rows(coding: Coding, frame: Any, lower: Any, upper: Any) -> tuple[Any, ...]:
    """The covariates, the scale covariates and the bounds, coded as the fitted rows were."""
    if (names := column_names(frame)) is None:
        raise TypeError("A fit from a formula takes a data frame.")
    table = _as_pandas(frame)
    matrices = [_design(coding, equation, table) for equation in coding.equations]
    bounds = [
        own if given is None and own in names else given
        for given, own in zip((lower, upper), coding.bounds, strict=True)
    ]
    lower, upper = (np.asarray(frame[x]) if isinstance(x, str) else x for x in bounds)
    return *_covariates(matrices), lower, upper


def _design(coding: Coding, equation: Equation, frame: Any) -> Any:
    spec = _new_spec(coding, equation)
    with warnings.catch_warnings(action="error", category=DataMismatchWarning):
        try:
            matrix: Any = spec.get_model_matrix(frame)
        except DataMismatchWarning as warning:
            # Its own remedy, to go on as if they were the first level, is left out.
            reason = str(warning).split(". They")[0]
            raise ValueError(f"The frame has a level that was not fitted. {reason}.") from None
    # A transform that misses what it learnt before would silently learn from these rows instead.
    learnt = matrix.model_spec.transform_state
    changed = [call for call in learnt if set(learnt[call]) - set(coding.transforms.get(call, ()))]
    changed += sorted(set(matrix.model_spec.column_names) ^ set(equation.columns))
    if changed:
        raise ValueError(
            f"formulaic does not code {changed[0]!r} as it did for the fit. Fit again, with that "
            "term as a column of the frame."
        )
    return matrix


def _new_spec(coding: Coding, equation: Equation) -> formulaic.ModelSpec:
    """formulaic writes to a spec as it uses it, so each call needs its own."""
    terms = [
        Term(Factor(text, eval_method=method) for text, method in term) for term in equation.terms
    ]
    factors = [text for term in equation.terms for text, method in term if method != "literal"]
    encodings = {text: (Factor.Kind.NUMERICAL, {}) for text in factors} | {
        text: (Factor.Kind.CATEGORICAL, {} if levels is None else {"categories": list(levels)})
        for text, levels in coding.levels.items()
    }
    return formulaic.ModelSpec(
        formulaic.SimpleFormula(terms, _ordering="none"),  # pyright: ignore[reportArgumentType]
        na_action=NAAction.RAISE,
        transform_state=copy.deepcopy(coding.transforms),
        encoder_state=encodings,
    )


def _evaluate(formula: str, frame: Any, na_action: str) -> tuple[Any, list[Any]]:
    parts: Any = formulaic.model_matrix(formula, frame, context=_CONTEXT, na_action=na_action)
    if not hasattr(parts, "lhs") or isinstance(parts.lhs, tuple):
        raise ValueError(_FORM)
    matrices = list(parts.rhs) if isinstance(parts.rhs, tuple) else [parts.rhs]
    if len(matrices) > 2 or not all("Intercept" in matrix for matrix in matrices[1:]):
        raise ValueError(f"{_FORM} Log sigma always has an intercept.")
    return parts.lhs, matrices


def _covariates(matrices: list[Any]) -> tuple[Any, Any]:
    plain = [
        pd.DataFrame(x).drop(columns="Intercept", errors="ignore").astype(float) for x in matrices
    ]
    return plain[0], plain[1] if len(plain) > 1 and plain[1].shape[1] else None


def _as_pandas(frame: Any) -> Any:
    """formulaic codes through pandas. This needs no pyarrow, and keeps the order of categories."""
    if isinstance(frame, pd.DataFrame):
        return frame
    columns = {}
    for column in nw.from_native(frame, eager_only=True).iter_columns():
        is_ordered = isinstance(column.dtype, nw.Enum)
        levels = column.cat.get_categories().to_list() if is_ordered else None
        values = column.to_numpy()
        columns[column.name] = pd.Categorical(values, levels) if is_ordered else values
    return pd.DataFrame(columns)
