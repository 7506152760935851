"""The fitting calls for samples without covariates, and their result, `Fit`.

A fit runs through these modules, from the top down and back:

    fitting        the public calls, which read their options into a `Request`
    estimate       summarises the data, standardises them, calls the solver, and builds the `Fit`
    report         raises or warns if a concrete fit has failed

These describe a finished fit:

    result         `Fit` itself, and how it is printed
    outcome        what `Fit` shares with `ModelFit`, such as `check`, `aic` and indexing
    standardised   a fit in z = (y - mean) / std, the form that intervals and tests work on
    information    standard errors and covariances
    jacobian       `check_jacobian`

`frames` holds `fit_by`. It finds a frame's groups with `grouped_frame`, and makes the columns of
its result with `group_results`.

Every array has the shape of the batch, with an entry for each group, unless another is stated.
"""
