"""What every other package shares. Nothing here imports from the rest of jaxtrunc.

    status     the `Status` of a fit, its messages, and the package's error and warning
    family     the normal and the lognormal family, and the maps between x and y
    options    checks of the arguments that are plain Python values
    pytree     decorators that make frozen dataclasses into pytrees, and helpers for trees
    stacking   keeps a distribution's arrays broadcasting correctly after vmap has stacked them
    storable   the base class of results that users may pickle
    text       the tables and phrases of printed results
    extras     the error for an optional dependency that is not installed

Throughout the package x is a value in the data's units, and y is x for a normal and log x for a
lognormal. A group is one sample of a batch. A lane is one element of an axis that vmap maps over.
An array is concrete if it is not being traced by jit, vmap or grad.
"""
