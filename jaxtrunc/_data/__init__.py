"""From data as people hold it to a `Summary`, or to rows in groups where no summary suffices.

These modules read what a user passes:

    arrays        converts one argument to an array, a mask or a bound
    arguments     holds the arrays of a call as they were given, and moves their `axis=` to the end
    sample        reads the data, weights, mask and group ids of a call into a `Sample`
    observations  has `Intervals` and `PerValue`, and the faults that one observation can have
    frames        reads a data frame, as `columns`
    precision     allows for data or bounds that were rounded to a coarse float, or beyond its range

These reduce a `Sample` to its `summary`:

    summarizing   pads the sample to a standard shape, or cuts it into pieces, and runs the program
    moments       is that program, with its derivative
    terms         says what each value adds to the totals of its group
    dense         adds up the terms of groups that are the rows of an array
    ragged        adds up those of groups that are given by ids
    runs          cuts NumPy data with sorted ids into rows, so that `dense` can add them up instead

Censored values, and those with their own bounds, stay as rows:

    rows          reads them, sorts them by group, and sends them to a program in blocks
    tiles         takes sums over groups of any sizes inside that program

A sample's arrays broadcast to (*batch, values). A summary's have the shape (*batch,), or
(*batch, groups) if the sample has ids.
"""

from jaxtrunc._data.arguments import Arguments
from jaxtrunc._data.arrays import (
    Array,
    NotNumericError,
    as_bound,
    as_numbers,
    cast,
    check_broadcast,
    default_float,
    float_dtype,
    gap_between,
    is_float,
    is_null,
    pandas_axes,
    warn_if_categorical,
    warn_if_labels_differ,
    warn_if_misaligned,
)
from jaxtrunc._data.columns import (
    DECLARED_KINDS,
    NUMERIC_KINDS,
    Categories,
    Column,
    ValueKind,
    categories_of_objects,
    is_column,
    is_instance,
    kind_of_objects,
    read_column,
    recoded,
    reordered,
)
from jaxtrunc._data.dense import Dense
from jaxtrunc._data.frames import FrameReader, column_names
from jaxtrunc._data.moments import summary_of_totals
from jaxtrunc._data.observations import (
    FAULTS,
    NO_FAULT,
    Intervals,
    PerValue,
    first_fault,
    observation_faults,
)
from jaxtrunc._data.precision import (
    COARSEST_SPACING,
    FLOAT64,
    Rounding,
    range_fault,
    rounding_of,
    warn_if_rounded,
    warn_if_spread_is_lost,
)
from jaxtrunc._data.ragged import look_up
from jaxtrunc._data.rows import (
    GroupedRows,
    RowColumns,
    group_rows,
    in_blocks_of_groups,
    needs_rows,
    read_given_rows,
)
from jaxtrunc._data.sample import Sample, count_groups, read_sample, read_values, read_where
from jaxtrunc._data.summarizing import find_fractions, padded_if_short, summarize, summarize_sample
from jaxtrunc._data.summary import (
    Summary,
    from_host_moments,
    has_faults,
    have_same_moments,
    higher_moments,
    is_too_heavy,
    knows_extremes,
    less_mean,
    sufficient_statistics,
)
from jaxtrunc._data.terms import Centring, GroupTotals, Powers, is_used
from jaxtrunc._data.tiles import (
    ROWS_PER_TILE,
    Ranges,
    Tiles,
    running_total,
    sum_by_chunks,
    whole_stretches,
)
