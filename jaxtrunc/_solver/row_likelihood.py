"""The log-likelihood of rows that have their own bounds or are censored, with its derivatives.

An exact value adds to the residual its T = (z, z**2) less E T within its bounds, and to the
information Cov T there. An interval adds E T within it, less E T within its bounds; and Cov T
within its bounds, less Cov T within it. docs/method.md has the equations.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxtrunc._base import Shared, bundle, select, static
from jaxtrunc._data import ROWS_PER_TILE, Ranges, Tiles, sum_by_chunks
from jaxtrunc._numerics import (
    Assumption,
    Span,
    central_moments,
    fall,
    integrals,
    is_integrable,
    log,
    mode_within,
    slope_at,
)
from jaxtrunc._runtime import any_lane, cond, fused

Bounds = tuple[jax.Array, jax.Array]


class RowTerms(NamedTuple):
    """What one row adds to the log-likelihood, the residual and the information; or their means."""

    log_likelihood: jax.Array
    mean_residual: jax.Array
    square_residual: jax.Array
    in_alpha: jax.Array
    mixed: jax.Array
    in_psi: jax.Array

    def shifted(self, shift: jax.Array) -> "RowTerms":
        """Return the terms for the parameters of z + shift, by the chain rule."""
        mixed = self.mixed + 2 * shift * self.in_alpha
        return self._replace(
            square_residual=self.square_residual + 2 * shift * self.mean_residual,
            mixed=mixed,
            in_psi=self.in_psi + 2 * shift * (self.mixed + mixed),
        )


# These stand in for a group that is skipped. They have no residual, and unit information.
HARMLESS_TERMS = RowTerms._make((0.0, 0.0, 0.0, 1.0, 0.0, 1.0))


class SummedLikelihood(Protocol):
    """A likelihood that is a mean over rows, each with its own distribution.

    This is all that the solver asks of it. A row is an observation, or in pooling a whole group.
    """

    @property
    def exact_share(self) -> jax.Array:
        """The share of the weight that is in exact values."""
        ...

    def mean_terms(
        self, alpha: jax.Array, psi: jax.Array, bounds: Bounds, is_differentiable: bool
    ) -> RowTerms:
        """Return the mean of the rows' terms, or NaN if alpha is, or some row has no distribution.

        All arrays have one shape, and psi is not negative. `bounds` are the problem's, for rows
        that have none of their own.
        """
        ...


class RowsInZ(NamedTuple):
    """The rows of all the groups, as vectors in z: the exact ones group by group, then the others.

    Attributes:
        left: The exact values, and the left ends of intervals.
        right: The right ends, or None if all values are exact.
        width: The length of each interval within its bounds, without the rounding of its ends.
        lower: The lower bounds, or None if each group has one.
        upper: The upper bounds, or None if each group has one.
        weights: Frequency weights, or None if each row counts once.
    """

    left: jax.Array
    right: Any
    width: Any
    lower: Any
    upper: Any
    weights: Any


@bundle
class RowLikelihood:
    """What the likelihood of each group depends on, beside any bounds that its rows share.

    Attributes:
        table: The `RowsInZ`.
        exact: Where each group's exact rows are in the table.
        censored: Where its intervals are, or None if the data have none.
        n: Its total weight, by which the sums are divided.
        exact_share: The share of that weight that is in exact rows.
        tiles_per_group: The room for tiles over the number of groups. Unlike the room itself, this
            stays right when a search broadcasts the groups.
    """

    table: Shared[RowsInZ]
    exact: Ranges
    censored: Ranges | None
    n: jax.Array
    exact_share: jax.Array
    tiles_per_group: float = static()

    def mean_terms(
        self, alpha: jax.Array, psi: jax.Array, bounds: Bounds, is_differentiable: bool
    ) -> RowTerms:
        return RowTerms._make(self.means(list, alpha, psi, bounds, is_differentiable))

    def means(
        self,
        function: Callable[[RowTerms], list[Any]],
        alpha: jax.Array,
        psi: jax.Array,
        bounds: Bounds,
        is_differentiable: bool,
    ) -> list[jax.Array]:
        """Return each group's means of a function of its rows' terms, which must be zero at zero.

        A group whose alpha is NaN costs nothing.
        """
        table, is_wanted = self.table.arrays, ~jnp.isnan(alpha + psi)

        def terms_of(of_row: Any, tiles: Tiles) -> list[jax.Array]:
            own = fused(jax.tree.map(tiles.of_rows, table))
            of_groups = fused(jax.tree.map(tiles.of_groups, (alpha, psi, bounds)))
            own_alpha, own_psi, (lower, upper) = of_groups
            lower = lower if own.lower is None else own.lower
            upper = upper if own.upper is None else own.upper
            exists = tiles.is_real & is_integrable(own_alpha, own_psi, lower, upper)
            kernel = select(exists, (own_alpha, own_psi), (0.0, 0.5))
            terms = of_row(*kernel, own._replace(lower=lower, upper=upper), exists)
            weights = 1 if own.weights is None else own.weights
            otherwise = jnp.where(tiles.is_real & ~exists & (weights > 0), jnp.nan, 0)
            # The padding's terms may be infinite, which must not reach a weight's derivative.
            terms = RowTerms._make(jnp.where(exists, term, 0) for term in terms)
            return [weights * value + otherwise for value in function(terms)]

        most_tiles = round(self.tiles_per_group * alpha.size)
        num_values = len(function(RowTerms._make([0.0] * len(RowTerms._fields))))
        totals = jnp.zeros_like(alpha, shape=(alpha.size, num_values))
        # An interval costs ten exact values, and groups often have few, so its tiles are narrow.
        kinds = (self.exact, _of_exact_value, ROWS_PER_TILE), (self.censored, terms_of_interval, 4)
        for ranges, of_row, width in kinds:
            if ranges is not None:
                terms = functools.partial(terms_of, of_row)
                totals = sum_by_chunks(
                    terms, ranges.only(is_wanted), most_tiles, width, totals, is_differentiable
                )
        means = (total.reshape(alpha.shape) / self.n for total in jnp.unstack(totals, axis=1))
        return fused([jnp.where(is_wanted, mean, jnp.nan) for mean in means])


# ---- The terms of one row ------------------------------------------------------------------------
# Each row is measured from a point of its own, and its moments are central. About z = 0 they would
# cancel wherever a row's distribution is narrow beside the spread of its group.


class _Piece(NamedTuple):
    """The kernel between two points, seen from a reference point.

    Attributes:
        log_mass: The log of its integral, over its value at the reference.
        mean: The distance from the reference to the mean.
        variance: Its variance.
        third: Its third central moment.
        variance_of_square: The variance of the squared distance from the mean.
    """

    log_mass: jax.Array
    mean: jax.Array
    variance: jax.Array
    third: jax.Array
    variance_of_square: jax.Array

    def covariance(self, reference: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return Var z, Cov(z, z**2) and Var z**2, given the z of the reference."""
        twice_mean = 2 * (reference + self.mean)
        mixed = twice_mean * self.variance + self.third
        return self.variance, mixed, twice_mean * (mixed + self.third) + self.variance_of_square

    def less(self, other: "_Piece", reference: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return its E z and E z**2 less those of another piece."""
        shift = self.mean - other.mean
        sum_of_means = 2 * reference + self.mean + other.mean
        return shift, shift * sum_of_means + (self.variance - other.variance)


def _piece(span: Span, exists: jax.Array) -> _Piece:
    """Return the piece over a span that is measured from the reference, or one without mass."""
    span = select(exists, span, Span._make((0.0, 0.5, 0.0, jnp.inf, jnp.inf)))
    span = jax.tree.map(jnp.ravel, span)  # A CPU vectorises one long axis best.
    is_two_sided = jnp.isfinite(span.left) & jnp.isfinite(span.right)
    span, is_two_sided = fused((span, is_two_sided))
    # Two finite ends take several times the work of one.
    piece = cond(
        any_lane(is_two_sided),
        lambda: _integrated(span, "concave"),
        lambda: _integrated(span, "open"),
    )
    piece = _Piece._make(array.reshape(exists.shape) for array in piece)
    return piece._replace(log_mass=jnp.where(exists, piece.log_mass, -jnp.inf))


def _integrated(span: Span, assumption: Assumption) -> _Piece:
    slope, psi, left, right, width = span
    mode = mode_within(slope, psi, left, right, may_be_convex=False)
    about_mode = Span(slope_at(slope, psi, mode), psi, left - mode, right - mode, width)
    (mass, *higher), exponent = fused(integrals(about_mode, 4, assumption))
    inverse_mass = 1 / mass
    first, *others = (integral * inverse_mass for integral in higher)
    variance, central_third, central_fourth = central_moments(first, *others)
    log_mass = log(mass, least_size=0) + exponent - fall(slope, psi, mode)
    return fused(
        _Piece(log_mass, mode + first, variance, central_third, central_fourth - variance**2)
    )


def _of_exact_value(alpha: jax.Array, psi: jax.Array, row: RowsInZ, exists: jax.Array) -> RowTerms:
    z = jnp.where(exists, row.left, 0)  # The padding may be an interval's infinite end.
    span = Span(slope_at(alpha, psi, z), psi, row.lower - z, row.upper - z, row.upper - row.lower)
    model = _piece(span, exists)
    square_residual = -model.mean * (2 * z + model.mean) - model.variance
    return RowTerms(-model.log_mass, -model.mean, square_residual, *model.covariance(z))


def terms_of_interval(
    alpha: jax.Array, psi: jax.Array, row: RowsInZ, exists: jax.Array, is_exact: Any = None
) -> RowTerms:
    """Return the terms of an interval, from the pieces of its bounds below, within and above it.

    If nearly all the mass is within, its moments and those of the whole would cancel. By the law of
    total variance their differences are sums over the other two pieces, which keep their digits.
    A caller whose rows are of both kinds marks the exact values, whose ends are equal.
    """
    left = jnp.where(row.left > row.lower, row.left, row.lower)
    right = jnp.where(row.right < row.upper, row.right, row.upper)
    reference = jnp.where(exists, mode_within(alpha, psi, left, right, may_be_convex=False), 0)

    if is_exact is not None:
        reference = jnp.where(is_exact & exists, row.left, reference)

    def stacked(*arrays: jax.Array) -> jax.Array:
        return jnp.stack([jnp.broadcast_to(array, exists.shape) for array in arrays])

    def piece_between(ends: tuple[jax.Array, ...]) -> jax.Array:
        start, end, width, is_there = ends
        slope = slope_at(alpha, psi, reference)
        span = Span(slope, psi, start - reference, end - reference, width)
        zero = jnp.zeros_like(start)
        empty = _Piece(zero - jnp.inf, zero, zero, zero, zero)
        return cond(
            any_lane(is_there), lambda: jnp.stack(_piece(span, is_there)), lambda: jnp.stack(empty)
        )

    end_of_first, are_there = left, stacked(left > row.lower, exists, right < row.upper)
    if is_exact is not None:  # The first piece is all of its bounds, and the others are empty.
        end_of_first = jnp.where(is_exact, row.upper, left)
        are_there = jnp.where(is_exact[None], stacked(exists, ~exists, ~exists), are_there)
    ends = (
        stacked(row.lower, left, right),
        stacked(end_of_first, right, row.upper),
        stacked(end_of_first - row.lower, row.width, row.upper - right),
        are_there & exists[None],
    )
    below, within, above = map(_Piece._make, jax.lax.map(piece_between, fused(ends)))
    log_of_observed = jnp.where(exists, within.log_mass, 0)
    if is_exact is not None:  # A point has no mass, and the kernel there is 1.
        log_of_observed = jnp.where(is_exact, 0, log_of_observed)
        within = select(is_exact, _Piece._make((-jnp.inf, 0.0, 0.0, 0.0, 0.0)), within)

    largest = jax.lax.stop_gradient(
        jnp.maximum(jnp.maximum(below.log_mass, within.log_mass), above.log_mass)
    )
    largest = jnp.where(exists, largest, 0)
    mass_below, mass_within, mass_above = (
        jnp.exp(piece.log_mass - largest) for piece in (below, within, above)
    )
    total_less_one = jnp.where(exists, (mass_below + mass_above) + (mass_within - 1), 0)
    mass_below, mass_within, mass_above, total_less_one = fused(
        (mass_below, mass_within, mass_above, total_less_one)
    )
    log_likelihood = log_of_observed - largest - jnp.log1p(total_less_one)
    # A CPU takes that logarithm one value at a time, and so would anything in the same kernel.
    log_likelihood, inverse_total = fused((log_likelihood, 1 / (1 + total_less_one)))
    share_below, share_within, share_above = (
        mass * inverse_total for mass in (mass_below, mass_within, mass_above)
    )

    residual, information = [0.0, 0.0], [0.0, 0.0, 0.0]
    for share, piece in ((share_below, below), (share_above, above)):
        residual = _plus(residual, share, within.less(piece, reference))
        covariances = piece.covariance(reference), within.covariance(reference)
        information = _plus(information, share, list(map(jnp.subtract, *covariances)))
    for share, one, other in (
        (share_below * share_within, below, within),
        (share_above * share_within, above, within),
        (share_below * share_above, below, above),
    ):
        first, second = one.less(other, reference)
        information = _plus(information, share, (first * first, first * second, second * second))
    return RowTerms(log_likelihood, *residual, *information)


def _plus(totals: Any, share: jax.Array, terms: Any) -> list[Any]:
    return [total + share * term for total, term in zip(totals, terms, strict=True)]
