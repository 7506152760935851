"""From a Summary and bounds to the maximum of the standardised likelihood.

The paper's update rule is `rules.paper_update`. The entry is `implicit.solve`. In order of use:

    input_status    why a group cannot be fitted
    problem         the summary and bounds in z, where the sample has mean 0 and variance 1
    implicit        the solution with its derivative
    solution        the choice of start, the calls of the loop, and the answer
    start           the first parameters, from `exponential` and the table that `start_table` writes
    loop            the iteration, with its line search
    likelihood      the log-likelihood and its derivatives at given parameters
    rules           the step from those parameters
    termination     when a problem counts as solved

psi is "pinned" where it is held at zero and only alpha is solved for. r1, r2, s and V are as in
docs/method.md.
"""
