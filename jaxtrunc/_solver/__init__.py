"""From a Summary or rows, and bounds, to the maximum of the standardised likelihood.

The paper's update rule is `rules.paper_update`, and the entry is `solve`. In order of use:

    problem          the summary and bounds in z, and why a group cannot be fitted
    row_problem      the same for rows that are censored or have their own bounds
    implicit         the solution with its derivative
    start            the first parameters, from the exponential and the table of `start_table`
    loop             the iteration, with its line search and termination
    likelihood       the log-likelihood and its derivatives at given parameters
    row_likelihood   what each row adds to those
    rules            the step from those parameters
    safeguards       what that step and its termination need for rows

psi is "pinned" where it is held at zero and only alpha is solved for. r1, r2, s and V are as in
docs/method.md.
"""

from jaxtrunc._solver.implicit import solve
from jaxtrunc._solver.likelihood import (
    AnyPoint,
    Information,
    Parameters,
    RowPoint,
    evaluate,
    evaluate_summary,
    gain,
    slope_along,
)
from jaxtrunc._solver.loop import Solution
from jaxtrunc._solver.problem import (
    ONE_SIDED_RATE,
    Constraint,
    Problem,
    PsiMode,
    count_status,
    in_std_units,
    input_status,
    is_usable_scale,
    standardise,
    unit_of_z,
)
from jaxtrunc._solver.row_likelihood import (
    HARMLESS_TERMS,
    Bounds,
    RowLikelihood,
    RowsInZ,
    RowTerms,
    terms_of_interval,
)
from jaxtrunc._solver.row_problem import (
    CommonPart,
    common_part,
    standardise_rows,
    survey,
    tile_rows,
)
from jaxtrunc._solver.rules import Newton, Pueyo, Solver, check_stopping, sample_jacobian_is_regular
from jaxtrunc._solver.safeguards import holds_peak, olsen_path, steepness_at
from jaxtrunc._solver.start import fit_exponential
