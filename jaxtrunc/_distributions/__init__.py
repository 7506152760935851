"""The truncated normal and lognormal distributions, and the lognormal on the integers.

x is a value as the user sees it. y is x for a normal and log x for a lognormal, so in y both are
one distribution. z is y shifted and scaled, and its density is proportional to the *kernel*,
exp(-alpha*z - psi*z**2). A *mass* is an integral of the kernel, and a *tail* is the part of a
distribution on one side of a point. `below` and `above` are the probabilities of a point's two
tails. They travel together, since 1 - p would lose the digits of the smaller.

A call goes from a public class to a compiled method, which makes a `Prepared` of its arguments and
computes with that one's `Core` or `Counts`.

The public classes:
    base                  The parameters and bounds, and what else all three classes share.
    continuous            The methods that the two continuous classes share.
    families              `TruncatedNormal` and `TruncatedLogNormal`.
    discrete              `DiscreteLogNormal`.
    parameters            The two parameterisations in which any of them is held.

Their compiled methods, which deal with bounds, NaN and invalid parameters:
    methods               The methods of all three classes.
    continuous_methods    The methods of the continuous classes.
    discrete_methods      The methods of the discrete class.
    decorators            How a method is compiled.
    prepared              How its arguments are made safe to compute with.

The mathematics, for valid parameters and points of the support:
    core                  `Core`, the distribution of y: its density and masses.
    counts                `Counts`, the same on the integers, with the search for a quantile.
    expectations          Moments and entropy.
    quantile              Quantiles and draws: the closed forms, and the choice of method.
    refinement            Newton's method for a quantile.
    quantile_derivatives  The derivatives of a quantile.
    far_tail              Draws from beyond one bound that is far from mu.
"""
