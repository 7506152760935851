"""What every other package shares: statuses, the two families, records, and plain text.

Throughout the package x is a value in the data's units, and y is x for a normal and log x for a
lognormal. A group is one sample of a batch. A lane is one element of an axis that vmap maps over.
An array is concrete if it is not being traced by jit, vmap or grad.
"""

from jaxtrunc._base.checks import check_count, check_option, needs_extra
from jaxtrunc._base.family import (
    Family,
    bounds_are_valid,
    exp_or_inf,
    no_lower_bound,
    refined_log_width,
    to_x,
    to_y,
    y_from,
    y_width,
)
from jaxtrunc._base.pytree import (
    ARRAY_TYPES,
    Shared,
    Storable,
    broadcast,
    broadcasting_record,
    bundle,
    common_shape,
    current_attributes,
    field_names,
    from_fields,
    is_shared,
    is_traced,
    outside_tree,
    record,
    select,
    size_of,
    static,
    with_outside_fields,
)
from jaxtrunc._base.stacking import LeafShapes, with_unit_axes
from jaxtrunc._base.status import (
    FitError,
    FitWarning,
    Remedies,
    Status,
    as_reported,
    explain,
    first_status,
    has_estimates,
    is_converged,
    warn,
)
from jaxtrunc._base.text import closing_lines, p_value_text, plural, status_counts, table
