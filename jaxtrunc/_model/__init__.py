"""`fit_model`, `fit_formula` and `ModelFit`: fits that need every row, and not only a summary.

This package reads the user's arguments and names the results. `_regression` does the numerics.

    formula     `fit_formula`: turns a frame into arrays, and notes which of its rows are fitted
    fitting     `fit_model`: runs the regression
    reading     converts and checks the arguments that have a value for each row
    reporting   warns of doubtful data, and names the cause of a failure
    result      `ModelFit`, with its predictions and its table
    context     what a fit holds beside its arrays: its rows, its options and a formula's coding
    refitting   gives a fit's rows back, for intervals, tests and bootstraps
    residuals   gives the quantile residuals, for plots

Shapes are given for n rows, p coefficients of the mean and q scale covariates, without padding.
"""

from jaxtrunc._model.context import Context, Model, ModelInputs
from jaxtrunc._model.fitting import fit_model
from jaxtrunc._model.formula import fit_formula
from jaxtrunc._model.refitting import (
    inputs_of,
    is_other_data,
    is_same_height,
    row_distributions,
    solved,
)
from jaxtrunc._model.residuals import normal_quantile, quantile_residuals
from jaxtrunc._model.result import (
    ModelFit,
    ModelStandardErrors,
    ScaledModelFit,
    ScaledStandardErrors,
    model_fit,
)
