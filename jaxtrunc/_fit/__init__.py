"""The fitting calls for samples without covariates, and their result, `Fit`.

    fitting           the public calls, which read their options into a `Request`
    frames            `fit_by`
    estimate          standardises a summary or rows, calls the solver, and builds the `Fit`
    result            `Fit`, the `RowFit` that keeps its rows, and how they are printed
    outcome           what `Fit` shares with `ModelFit`, and the error or warning of a failure
    standardisation   a fit in z = (y - mean) / std, and its standard errors
    jacobian          `check_jacobian`

Every array has the shape of the batch, with an entry for each group, unless another is stated.
"""

from jaxtrunc._fit.estimate import (
    FITS_PER_BLOCK,
    VALUES_PER_FIT,
    Request,
    estimate_rows,
    estimate_summary,
    refit,
    work_of_fits,
)
from jaxtrunc._fit.fitting import fit_lognormal, fit_normal, fit_sample, fit_summary, read_request
from jaxtrunc._fit.frames import estimate_columns, fit_by
from jaxtrunc._fit.jacobian import JacobianCheck, check_jacobian
from jaxtrunc._fit.outcome import (
    MaximumLikelihood,
    Outcome,
    all_converged,
    describe_failures,
    describe_faulty_rows,
    report,
)
from jaxtrunc._fit.result import (
    INTERVAL_REMEDIES,
    Fit,
    RowFit,
    batch_table,
    check_fit,
    check_has_summary,
    distribution_for,
    fitted_parameters,
    printed_names,
    rows_of,
    standardised,
    with_its_rows,
)
from jaxtrunc._fit.standardisation import (
    StandardErrors,
    Standardised,
    Units,
    standard_errors,
    unit_errors,
)
