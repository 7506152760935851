"""A formula and a data frame in, designs out. All but `coding` needs the `formula` extra.

A side of a formula is a sum of terms, and a term is a product of factors. A factor is the name of a
column, or a Python expression such as `np.log(x)`. To code rows is to turn them into the columns of
a design. A gap is a missing value.

`fitted_rows` codes the rows of a fit, and notes what it learnt from them in a `coding`. `new_rows`
applies that to the rows of a prediction. Between them they use these modules, in this order:

    parsing         turns the text of a formula into its terms
    variables       reads the columns that the factors name, with one dtype for each kind
    factors         evaluates each factor, to numbers or to categories with their `levels`
    gaps            finds the rows that lack a value, and the column or factor that causes it
    size            refuses a design that is too large to fit
    designs         has formulaic multiply the factors out
    repeatability   finds the factors that cannot be evaluated for new rows

`factors` leaves a Python expression to `expressions`, which rewrites its syntax tree and runs it:

    operands        decides from the syntax how each column is passed: with its gaps, or as integers
    operations      replaces arithmetic that NumPy would get wrong for booleans or integers
    comparisons     finds the rows that a comparison with a gap leaves without a value
"""
