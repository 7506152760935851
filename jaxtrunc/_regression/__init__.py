"""Truncated regression on clean arrays. Nothing here knows a column's name, or `ModelFit`.

A `regression` says what is to be fitted, and `padding` brings it to a standard size. `estimate`
then runs these steps. Their programs are stages, which profiles, tests and resamples share.

    preparation   checks the `observations`, and finds a whitening by `least_squares`
    rewhitening   for intervals only, climbs and whitens again until the two agree
    whitening     gives the `objective`: the rows in well-conditioned coordinates
    multistart    calls the optimiser from one or more `starts`, and keeps the best
    optimiser     makes one `climb` of the `likelihood` under a `restriction`: first `lbfgs` and
                  then `newton`, both on one `line_search`, until `convergence` has a verdict
    quantities    gives the estimates in the data's units, with their `covariance`

These serve several of those steps:

    newton_step      solves for a Newton direction
    products         multiplies matrices over the rows, and `linear_algebra` factors them
    tolerances       holds the thresholds by which a climb steps and stops
    prediction       gives the parameters of new rows

A climb is one run of the optimiser, from a start to a local maximum. No derivative passes through
it. A fit's derivative comes from `implicit`, in the last step.

Shapes are given for n rows, p coefficients of the mean, q scale covariates, and k = p + q + 1
parameters. Each count includes padding.
"""
