"""Truncated regression on clean arrays. Nothing here knows a column's name, or `ModelFit`.

`estimate.py` runs these stages, each of them a program that other calls share:

    regression     what is to be fitted; `padding` brings it to a standard size
    whitening      coordinates in which it is well conditioned, from `least_squares`
    objective      the rows in those coordinates, and their `likelihood`
    search         which of the `starts` to climb from; for intervals, `location` comes first
    optimiser      one climb: `lbfgs`, then `newton`, on one `line_search`, until `convergence`
    quantities     the estimates in the data's units, with their `covariance`

Shapes are given for n rows, p coefficients of the mean, q scale covariates, and k = p + q + 1
parameters. Each count includes padding.
"""
