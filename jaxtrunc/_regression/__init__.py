"""Truncated regression on clean arrays. Nothing here knows a column's name, or `ModelFit`.

The data pass through these modules in turn. Their programs are stages, which a fit shares with its
profiles, tests and resamples.

    regression   what is to be fitted: `Rows` in the data's units, and options, at a standard size
    whitening    checks the rows, and by `least_squares` brings them to well-conditioned coordinates
    likelihood   the rows in those coordinates, with their log-likelihood and its derivatives
    optimiser    one climb from a start to a local maximum, under a linear restriction
    search       chooses the starts, and keeps the highest maximum
    estimate     runs all that, and gives the estimates in the data's units, with their errors
    profile      the maximum with one quantity held, for intervals and tests
    prediction   the parameters of new rows

No derivative passes through a climb. `estimate` differentiates the conditions of a maximum instead.

Shapes are given for n rows, p coefficients of the mean, q scale covariates, and k = p + q + 1
parameters. Each count includes padding.
"""

from jaxtrunc._regression.estimate import Estimates, Quantities, Solution, estimate
from jaxtrunc._regression.likelihood import PSI, is_estimated
from jaxtrunc._regression.optimiser import Penalty
from jaxtrunc._regression.prediction import Coefficients, NewDesign, natural_of_rows
from jaxtrunc._regression.profile import HeldMaximum, HeldPlane, Peak, Profile, QuantityKind
from jaxtrunc._regression.regression import Options, Regression, Rows
