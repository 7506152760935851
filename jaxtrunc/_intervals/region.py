"""The likelihood region of a `Fit`: where the root of the likelihood ratio is within a deviate.

It is convex in the (alpha, psi) of z, so a ray from a point inside meets its edge once. The edge
is a contour of the likelihood, and a straight piece along psi = 0 if the region reaches that far.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxtrunc._base.pytree import broadcast
from jaxtrunc._fit.standardised import Standardised
from jaxtrunc._intervals.end_search import Axis, SignedRoot, both_sides, find_end
from jaxtrunc._intervals.lines import highest_on, moved
from jaxtrunc._intervals.profile import (
    find_position,
    hold_alpha,
    hold_psi,
    least_psi,
    root_at_point,
)
from jaxtrunc._solver.likelihood import Parameters, Point


class Region(NamedTuple):
    """The region of each group, with an ellipse that is near its edge and so guides the rays.

    The ellipse is `centre + cos(angle) * across + sin(angle) * up`. With psi held at zero the
    region is a segment, which is its own edge and exactly that ellipse. All arrays have one shape.

    Attributes:
        fit: The fit, in z.
        best: Its maximum.
        deviate: The root of the likelihood ratio on the edge.
        centre: The maximum at the psi that is halfway along psi's profile interval.
        across: The ellipse's half axis at a fixed psi.
        up: Its half axis towards the largest psi.
    """

    fit: Standardised
    best: Point
    deviate: jax.Array
    centre: Parameters
    across: Parameters
    up: Parameters

    @classmethod
    def of(cls, fit: Standardised, deviate: jax.Array) -> "Region":
        best, zero = fit.at_estimates(), jnp.zeros_like(fit.psi)
        twice, best_twice, target = broadcast((fit, best, both_sides(zero) * deviate))
        held = (hold_alpha if fit.psi_mode == "zero" else hold_psi)(twice, best_twice)
        low, high = find_position(twice, best_twice, held, target)
        middle, half = (low + high) / 2, (high - low) / 2
        if fit.psi_mode == "zero":
            centre = Parameters(fit.alpha + middle, zero)
            across, up = Parameters(half, zero), Parameters(zero, zero)
        else:
            # The maximum would not do for a centre, since it may lie on the edge at psi = 0.
            line = hold_psi(fit, best).line_at(middle)
            centre = line.at(highest_on(fit, line, zero))
            information = fit.at(*centre).information
            across = Parameters(deviate * jax.lax.rsqrt(fit.n * information.variance), zero)
            up = Parameters(-information.slope * half, half)
        return broadcast(cls(fit, best, deviate, centre, across, up))

    def edge(self, angle: jax.Array) -> Parameters:
        """Return the point of the edge at this angle, which has the shape of the region."""
        cosine, sine = jnp.cos(angle), jnp.sin(angle)
        ray = Parameters(cosine * self.across.alpha + sine * self.up.alpha, sine * self.up.psi)
        fit, zero = self.fit, jnp.zeros_like(angle)
        if fit.psi_mode == "zero":
            return moved(self.centre, ray, zero + 1)
        # A ray towards a smaller psi leaves the family after this length, if the edge is no nearer.
        to_floor = jnp.where(ray.psi < 0, (least_psi(fit) - self.centre.psi) / ray.psi, jnp.inf)
        axis = Axis(zero, 1 / self.deviate, zero, to_floor)

        def root_at(length: jax.Array, _: None) -> tuple[SignedRoot, None]:
            point = fit.at(*moved(self.centre, ray, length))
            return root_at_point(fit, self.best, point, ray, length, axis), None

        length = find_end(root_at, axis, self.deviate, None, fit.is_usable)
        alpha, psi = moved(self.centre, ray, length)
        return Parameters(alpha, jnp.where(length < to_floor, jnp.maximum(psi, least_psi(fit)), 0))
