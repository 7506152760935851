"""`fit_model`, `fit_formula` and `ModelFit`: fits that need every row, and not only a summary.

This package reads the user's arguments and names the results. `_regression` does the numerics.

    formula     `fit_formula`: turns a frame into arrays, and notes its `selection` of the rows
    fitting     `fit_model`: reads the `rows`, runs the regression, and reports any failure
    assembly    takes the padding off the estimates, and builds the result
    result      `ModelFit`, with its `standard_errors`, its `printing`, and its `context`, which
                holds the rows and a formula's coding
    refitting   gives a fit's rows back, for intervals, tests and bootstraps
    residuals   gives the quantile residuals, for plots

Shapes are given for n rows, p coefficients of the mean and q scale covariates, without padding.
"""
