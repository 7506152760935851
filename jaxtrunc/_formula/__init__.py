"""A formula and a data frame in, designs out. All but `coding` needs the `formula` extra.

A side of a formula is a sum of terms, and a term is a product of factors. A factor is the name of a
column, or a Python expression such as `np.log(x)`. To code rows is to turn them into the columns of
a design. A gap is a missing value.

    coding        what a formula learnt from the fitted rows, as plain data
    limits        how large a formula and its design may be
    variables     reads the columns that the factors name, with one dtype for each kind
    comparisons   finds the rows that a comparison with a gap leaves without a value
    expressions   rewrites and runs a factor that is Python
    parsing       turns the text of a formula into its terms
    factors       evaluates each factor to numbers or categories, and finds its gaps
    designs       codes the fitted rows, and then new ones in the same way

Only `coding` is imported here. A caller imports `parsing`, `factors` or `designs` from this package
once it has checked for the extra.
"""

from jaxtrunc._formula.coding import Coding, ColumnKind, Equation, factors_of, has_intercept
