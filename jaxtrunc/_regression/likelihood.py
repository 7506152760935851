"""The mean log-likelihood of the rows in whitened coordinates, with its gradient and curvature.

Row i has the density exp(-r_i * (alpha_i*z + psi*z**2)) on its own bounds. alpha_i is linear in
its covariates, and r_i is 1 or exp(-2 gamma @ its scale covariates). The k parameters are alpha's
p coefficients, then the q of gamma, then psi.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import bundle, select, static
from jaxtrunc._numerics import (
    Assumption,
    Moments,
    Span,
    fall,
    gram,
    is_integrable,
    moments_of,
    product,
    slope_at,
    vertex_within,
    with_unit_diagonal,
)
from jaxtrunc._runtime import Slice, TableShape, fused, reduce_rows, stage
from jaxtrunc._solver import RowsInZ, RowTerms, terms_of_interval

T = TypeVar("T")

# The index of psi among the k parameters, so `[:PSI]` takes all the others.
PSI = -1
# The whitening makes the least-squares fit the standard normal, which has this psi.
PSI_OF_LEAST_SQUARES = 0.5

# With more columns than this a design is wide: its information costs as much as several gradients.
_WIDEST_NARROW_DESIGN = 128
# A row without weight may lie anywhere, so its log r is cut off here to keep its terms finite.
_LARGEST_UNWEIGHTED_LOG_R = 20


@bundle
class WhitenedRows:
    """The observations in z. Every array has the n rows on its last axis.

    Attributes:
        design: The mean's columns, of shape (p, n). They are orthonormal under
            `least_squares_share`.
        own_scale_design: The columns of log sigma without an intercept, of shape (q, n). It is None
            if sigma is the same for all rows, or if it `shares_design`.
        share: Each row's weight in the mean. Unless most rows are censored, they sum to one.
        anchor: An exact value; or the left end of a narrow interval, whose width z would round; or
            zero for a wide interval.
        interval: The left and right ends, measured from the anchor. None if all rows are exact.
        lower: The lower bound in z.
        upper: The upper bound in z.
        is_exact: Whether the row is a value and not an interval.
        assumption: Whether a bound is known to be absent from every row.
        shares_design: Whether the scale covariates are the columns of `design` after its first.
        design_share: With intervals, the `least_squares_share`.
    """

    design: jax.Array
    own_scale_design: jax.Array | None
    share: jax.Array
    anchor: jax.Array
    interval: tuple[jax.Array, jax.Array] | None
    lower: jax.Array
    upper: jax.Array
    is_exact: jax.Array
    assumption: Assumption = static()
    shares_design: bool = static()
    design_share: jax.Array | None = None

    @property
    def least_squares_share(self) -> jax.Array:
        """Weights that sum to one, in which heavily censored rows count for less."""
        return self.share if self.design_share is None else self.design_share

    @property
    def has_scale(self) -> bool:
        """Whether there are scale covariates."""
        return self.shares_design or self.own_scale_design is not None

    @property
    def is_wide(self) -> bool:
        return len(self.design) > _WIDEST_NARROW_DESIGN

    @property
    def scale_design(self) -> jax.Array:
        """The (q, n) columns of log sigma, for a model that `has_scale`."""
        return self.design[1:] if self.own_scale_design is None else self.own_scale_design

    def alpha(self, parameters: jax.Array) -> jax.Array:
        """Return each row's alpha_i, of shape (n,)."""
        return product(parameters[: len(self.design)], self.design)

    def log_r(self, parameters: jax.Array) -> jax.Array:
        """Return each row's log r_i, of shape (n,), for a model that `has_scale`."""
        gamma = parameters[len(self.design) : PSI]
        _, of_scale = self._designs
        log_r = -2 * product(jnp.pad(gamma, (int(self.shares_design), 0)), of_scale)
        limit = _LARGEST_UNWEIGHTED_LOG_R
        return jnp.where(self.share > 0, log_r, jnp.clip(log_r, -limit, limit))

    def total(self, scores: list[jax.Array]) -> jax.Array:
        """Sum the rows' derivatives in their predictors, to give those in the k parameters.

        `scores` are laid out as in `RowLikelihoods`, and are weighted already.
        """
        *in_predictors, in_psi = scores
        # Censored rows can add thousands of equal terms, whose roundings in a matrix product do not
        # cancel. A sum adds them as a tree, and is about as fast unless the design is wide.
        add = product if self.is_wide else (lambda design, score: (design * score[None]).sum(1))
        totals = [*map(add, self._designs, in_predictors), in_psi.sum()[None]]
        return self._without_second_intercept(jnp.concatenate(totals))

    def total_of_pairs(self, weights: list[list[jax.Array]]) -> jax.Array:
        """Sum the rows' symmetric matrices in their predictors, to give one of shape (k, k).

        `weights` are laid out as `RowLikelihoods.curvatures`, and are weighted already.
        """
        matrix = self._without_second_intercept(gram(self._designs, weights))
        return self._without_second_intercept(matrix.T)

    @property
    def _designs(self) -> list[jax.Array]:
        """The design of each equation. A shared one keeps its intercept, as a slice would copy."""
        of_scale = self.design if self.shares_design else self.own_scale_design
        return [self.design] if of_scale is None else [self.design, of_scale]

    def _without_second_intercept(self, totals: jax.Array) -> jax.Array:
        """Drop the entry that a shared design gives log sigma's intercept, whose part psi plays."""
        p = len(self.design)
        return jnp.concatenate([totals[:p], totals[p + 1 :]]) if self.shares_design else totals

    def reduce(
        self, function: Callable[["WhitenedRows"], T], combine: Callable[[T, T], T] | None = None
    ) -> T:
        """Return `function(self)`, computed in chunks of rows whose results `combine` joins.

        By default they are added. Any sum in the function must be weighted by `share`.
        """

        def of_chunk(chunk: Slice) -> T:
            part = jax.tree.map(chunk.of, self)
            return function(dataclasses.replace(part, share=chunk.of_weights(self.share)))

        return reduce_rows(of_chunk, TableShape(*self.design.shape), combine)

    def log_variance_range(self, parameters: jax.Array) -> jax.Array:
        """Return the log of the ratio of the rows' largest variance to their smallest."""
        log_r = jnp.where(self.share > 0, self.log_r(parameters), 0)
        return log_r.max() - log_r.min()


@bundle
class Objective:
    """What the optimiser is given.

    Attributes:
        rows: The observations, in whitened coordinates.
        padding: Which columns are padding: a mask of shape (p,), and one of (q,) if sigma varies.
        is_usable: Whether the input is sound. If not, the optimiser takes no steps.
    """

    rows: WhitenedRows
    padding: list[jax.Array]
    is_usable: jax.Array

    @property
    def is_padding(self) -> jax.Array:
        """Whether each of the k parameters belongs to a column of padding."""
        return jnp.concatenate([*self.padding, np.zeros(1, bool)])

    @property
    def num_parameters(self) -> int:
        return sum(map(len, self.padding)) + 1

    def with_rows(self, **fields: Any) -> "Objective":
        """Return the objective with these fields of its rows replaced."""
        return dataclasses.replace(self, rows=dataclasses.replace(self.rows, **fields))

    def with_shared_sigma(self) -> "Objective":
        """Return the objective of the model without its scale covariates."""
        shared = self.with_rows(own_scale_design=None, shares_design=False)
        return dataclasses.replace(shared, padding=self.padding[:1])


# ---- The likelihood ------------------------------------------------------------------------------

# An interval that lacks less probability than this has no derivatives. Where the likelihood only
# levels off, Newton's steps would otherwise grow short enough to pass for a maximum's.
_CERTAIN = {"float64": 1e-15, "float32": 1e-10}


class Likelihood(NamedTuple):
    """The likelihood at one point.

    Attributes:
        value: The mean log-likelihood, or -inf if some row has no distribution.
        gradient: Its derivatives, of shape (k,).
        information: Minus the Hessian, of shape (k, k); or None if it was not asked for.
    """

    value: jax.Array
    gradient: jax.Array
    information: Any


class RowLikelihoods(NamedTuple):
    """Each row's log-likelihood and its derivatives, as arrays of shape (n,).

    The derivatives are in the row's predictors: its alpha, then -log(r) / 2 if there are scale
    covariates, and last the shared psi. The top of this module defines r.

    Attributes:
        value: The log-likelihood.
        scores: Its derivative in each predictor.
        curvatures: The upper triangle of minus its Hessian: `curvatures[i][j - i]` is entry (i, j).
        exists: Whether the row has a distribution.
    """

    value: jax.Array
    scores: list[jax.Array]
    curvatures: list[list[jax.Array]]
    exists: jax.Array


@stage()
def likelihood_at(objective: Objective, parameters: jax.Array) -> Likelihood:
    """Return the likelihood with its information. This is `evaluate` as a stage of its own."""
    return evaluate(objective, parameters, with_information=True)


def evaluate(objective: Objective, parameters: jax.Array, with_information: bool) -> Likelihood:
    """Return the likelihood for the optimiser: in chunks of rows, and not differentiable."""
    value, gradient, information = objective.rows.reduce(
        lambda rows: likelihood_of(rows, parameters, with_information)
    )
    if with_information:
        information = with_unit_diagonal(information, objective.is_padding)
    return Likelihood(value, gradient, information)


def likelihood_of(
    rows: WhitenedRows, parameters: jax.Array, with_information: bool = True
) -> Likelihood:
    """Sum the rows' likelihoods, and carry their derivatives over to the parameters."""
    value, scores, curvatures, exists = row_likelihoods(rows, parameters)
    weighted = value, scores, curvatures if with_information else None
    value, scores, curvatures = jax.tree.map(lambda x: rows.share * x, weighted)
    value = jnp.where(exists | (rows.share == 0), value, -jnp.inf)
    value, scores, curvatures = fused((value, scores, curvatures))
    information = rows.total_of_pairs(curvatures) if with_information else None
    return Likelihood(value.sum(), rows.total(scores), information)


def row_likelihoods(rows: WhitenedRows, parameters: jax.Array) -> RowLikelihoods:
    """Return each row's log-likelihood, with its derivatives in the row's predictors."""
    alpha, psi = rows.alpha(parameters), parameters[PSI]
    exists = is_integrable(alpha, psi, rows.lower, rows.upper)
    if not rows.has_scale:
        value, *residual, first, mixed, second = _terms(rows, exists, alpha, psi, 0)
        return RowLikelihoods(value, [-x for x in residual], [[first, mixed], [second]], exists)

    # A row of small sigma would lose its moments about zero, so they are taken about its mode.
    mode = jnp.where(exists, vertex_within(alpha, psi, rows.lower, rows.upper), 0)
    r = jnp.exp(rows.log_r(parameters))
    slope, psi = r * slope_at(alpha, psi, mode), r * psi
    value, *residual, first, mixed, second = _terms(rows, exists, slope, psi, mode)
    in_slope, in_psi = map(jnp.negative, residual)
    # These are the derivatives of (slope, psi) in each predictor: alpha, -log(r) / 2, shared psi.
    moves = [(r, jnp.zeros_like(r)), (-2 * slope, -2 * psi), (2 * r * mode, r)]
    # With gradient g and curvature C, the chain rule gives m' g for each move m, and m' C n for
    # each pair of moves.
    scores = [u * in_slope + v * in_psi for u, v in moves]
    (alpha_alpha, alpha_scale, alpha_psi), (scale_scale, scale_psi), (psi_psi,) = [
        [u * (first * s + mixed * t) + v * (mixed * s + second * t) for s, t in moves[i:]]
        for i, (u, v) in enumerate(moves)
    ]
    # The slope and psi are proportional to r, so their second derivatives add a term to each
    # curvature that involves the scale's predictor.
    alpha_score, scale_score, psi_score = scores
    curvatures = [
        [alpha_alpha, alpha_scale + 2 * alpha_score, alpha_psi],
        [scale_scale + 2 * scale_score, scale_psi + 2 * psi_score],
        [psi_psi],
    ]
    return RowLikelihoods(value, scores, curvatures, exists)


def imputed(rows: WhitenedRows, parameters: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the mean and variance of each row's z, given its interval, for a shared sigma."""
    alpha, psi = rows.alpha(parameters), parameters[PSI]
    exists = is_integrable(alpha, psi, rows.lower, rows.upper)
    assert rows.interval is not None
    is_interval, slope = exists & ~rows.is_exact, slope_at(alpha, psi, rows.anchor)
    left, right = rows.interval
    inside = _bounded_moments(is_interval, slope, psi, left, right, "concave")
    mean, variance = select(is_interval, (inside.first, inside.variance), (0.0, 0.0))
    return rows.anchor + mean, jnp.maximum(variance, 0)


def _terms(
    rows: WhitenedRows,
    exists: jax.Array,
    alpha: jax.Array,
    psi: jax.Array,
    origin: jax.Array | int,
) -> RowTerms:
    """Return each row's log-likelihood, with its residual and information in (alpha, psi).

    The density is exp(-alpha*t - psi*t**2), for t = z - `origin`. The residual is minus the
    gradient: (t, t**2), or their means within the interval, less their means within the bounds.
    """
    t = rows.anchor - origin
    if rows.interval is None:
        lower, upper = rows.lower - origin, rows.upper - origin
        model = _bounded_moments(exists, alpha, psi, lower, upper, rows.assumption)
        value = -fall(alpha, psi, t) - model.log_normaliser
        return RowTerms(value, t - model.first, t**2 - model.second, *model.covariance)

    # A row is measured from its anchor, where the density's slope takes the place of alpha. A wide
    # interval's anchor is only zero, so it is measured from the origin instead.
    left, right = rows.interval
    is_wide, width = left != 0, right - left
    left, right, t = select(is_wide, (left + t, right + t, 0.0), (left, right, t))
    shift = jnp.where(is_wide, origin, rows.anchor)
    row = RowsInZ(left, right, width, rows.lower - shift, rows.upper - shift, None)
    slope, psi = select(exists, (slope_at(alpha, psi, t), psi), (0.0, 0.5))
    terms = terms_of_interval(slope, psi, row, exists, rows.is_exact)
    is_certain = ~rows.is_exact & (terms.log_likelihood > -_CERTAIN[t.dtype.name])
    derivatives = (jnp.where(is_certain, 0, term) for term in terms[1:])
    return RowTerms(terms.log_likelihood, *derivatives).shifted(t)


def _bounded_moments(
    is_wanted: jax.Array,
    alpha: jax.Array,
    psi: jax.Array,
    lower: jax.Array,
    upper: jax.Array,
    assumption: Assumption,
) -> Moments:
    """Return the moments on [lower, upper], and harmless finite ones where none are wanted."""
    alpha, lower, upper = select(is_wanted, (alpha, lower, upper), (1.0, 0.0, jnp.inf))
    return moments_of(Span(alpha, psi, lower, upper, upper - lower), assumption)


def is_estimated(num_parameters: int, is_zero: jax.Array) -> Any:
    """Return whether each parameter is estimated. All are, except a psi that is held at zero."""
    return (np.arange(num_parameters) < num_parameters - 1) | ~is_zero


def without_held_psi(information: jax.Array, is_zero: jax.Array) -> jax.Array:
    """Return the (k, k) information, with the identity's row and column for a psi that is held.

    Its inverse and its determinant are then those of the information on the other parameters.
    """
    is_free = is_estimated(len(information), is_zero)
    identity = jnp.eye(len(information), dtype=information.dtype)
    return jnp.where(is_free[None] & is_free[:, None], information, identity)
