"""What the compiled methods of all three distributions share.

A method is written as `method(assumption, dist, *arguments)`, and called as
`method(dist, *arguments)`, with every argument by position. The `assumption` is read from the
distribution's concrete values before compiling, so that the program can leave out the cases that do
not arise.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import (
    Family,
    bounds_are_valid,
    broadcast,
    exp_or_inf,
    no_lower_bound,
    select,
    to_x,
    to_y,
    y_width,
)
from jaxtrunc._data import Summary, has_faults, sufficient_statistics
from jaxtrunc._distributions.count_density import Counts
from jaxtrunc._distributions.density import Density, Support
from jaxtrunc._distributions.parameterisations import Natural, Standard
from jaxtrunc._numerics import (
    Assumption,
    Lattice,
    draws_in_order,
    fall,
    integers_within,
    open_uniform,
)
from jaxtrunc._runtime import (
    MeshAxes,
    blockwise,
    can_fetch,
    can_use_numpy,
    compiled,
    elementwise,
    fetch,
    fused,
    is_on_host,
    mesh_axes,
    standard_length,
    with_derivative_of,
)

# ---- Making the arguments safe to compute with ---------------------------------------------------


class Distribution(Protocol):
    """What the compiled methods need of a public class, which they cannot import."""

    _family: ClassVar[Family]
    _is_discrete: ClassVar[bool]

    @property
    def _parameters(self) -> Standard | Natural: ...
    @property
    def lower(self) -> jax.Array: ...
    @property
    def upper(self) -> jax.Array: ...
    @property
    def batch_shape(self) -> tuple[int, ...]: ...


def common_dtype(*trees: Any) -> Any:
    """Return the dtype to which all the leaves promote, and at least float32."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.promote_types(jnp.result_type(*jax.tree.leaves(trees)), jnp.float32)


class SafeInputs:
    """A distribution and a method's arguments, with one dtype and one rank.

    An unbounded standard normal in y stands in for each invalid distribution, so that no NaN
    reaches the gradient. A method ends with `nan_if_invalid`, which hides that stand-in's result.

    The distribution's arrays have its batch shape, with axes of length one in front. They are not
    broadcast against the arguments, so that the normaliser is not computed once for each point.

    Attributes:
        dtype: The dtype of every float array here.
        shape: The shape of the method's result.
        arguments: The method's arguments, each broadcast to `shape`.
        family: The distribution's family.
        is_valid: Whether the parameters and bounds make a distribution.
        lower: The lower bound in x. For counts it is the first integer of the support.
        upper: The upper bound in x. For counts it is the last integer of the support.
        density: The distribution of y, with its origin at the mode. Its unit may still be sigma, so
            work that needs z of order one across the mass calls `recentred`.
    """

    def __init__(self, assumption: Assumption, dist: Distribution, *arguments: jax.Array) -> None:
        self.dtype = common_dtype(dist, *arguments)
        self.shape = jnp.broadcast_shapes(dist.batch_shape, *(x.shape for x in arguments))
        batch_shape = (1,) * (len(self.shape) - len(dist.batch_shape)) + dist.batch_shape
        dist = jax.tree.map(lambda leaf: leaf.astype(self.dtype), broadcast(dist, batch_shape))
        self.arguments = [jnp.broadcast_to(x.astype(self.dtype), self.shape) for x in arguments]
        self.family: Family = dist._family

        if dist._is_discrete:
            lower, upper = integers_within(dist.lower, dist.upper)
            # The density of counts reaches half an integer beyond the first and the last.
            density_bounds = lower - 0.5, upper + 0.5
        else:
            lower, upper = density_bounds = dist.lower, dist.upper
        y_lower, y_upper = (to_y(bound, self.family) for bound in density_bounds)
        has_support = bounds_are_valid(*density_bounds, self.family) & (y_lower < y_upper)
        self.is_valid = has_support & dist._parameters.is_valid(y_lower, y_upper)

        # A lognormal's absent lower bound may be given as -inf, but its support begins at 0.
        smallest = no_lower_bound(self.family)
        self.lower, self.upper = jnp.where(lower < smallest, smallest, lower), upper

        width = self.width_in_y(
            *(density_bounds if dist._is_discrete else (self.lower, self.upper))
        )
        unbounded = -jnp.inf, jnp.inf, jnp.inf
        support = Support(*select(self.is_valid, (y_lower, y_upper, width), unbounded))
        self.density = dist._parameters.density(self.is_valid, support, assumption)
        self._parameters = dist._parameters

    @classmethod
    def of_pair(
        cls, assumptions: tuple[Assumption, Assumption], dist: Distribution, other: Distribution
    ) -> tuple["SafeInputs", "SafeInputs"]:
        """Return two distributions, which have one shape, in one dtype.

        The bounds of the first are the arguments of the second.
        """
        dtype = common_dtype(dist, other)
        dist, other = jax.tree.map(lambda leaf: leaf.astype(dtype), (dist, other))
        first = cls(assumptions[0], dist)
        return first, cls(assumptions[1], other, first.lower, first.upper)

    @property
    def given_parameters(self) -> Natural:
        """The parameters in the z in which they are held, without the rounding of recentring."""
        return self._parameters.as_natural().where_valid(self.is_valid)

    def width_in_y(
        self, left: jax.Array, right: jax.Array, gap: jax.Array | None = None
    ) -> jax.Array:
        """Return the length in y of an interval of x. `gap` is right - left, if known better.

        A width only guards against rounding, so it has no gradient. That goes through the ends.
        """
        left, right, gap = jax.lax.stop_gradient((left, right, gap))
        if gap is None:
            # Equal ends may be infinite, and their difference would then be NaN.
            gap = jnp.where(left == right, 0, right - left)
        return y_width(left, right, gap, self.family)

    def counts(self) -> Counts:
        """Return the distribution of counts, with its density recentred."""
        # A steep peak's alpha is the small difference of large terms. Computed again in each
        # kernel, it would round differently in each, and the probabilities would not add up to one.
        return self.counts_of(fused(self.density.recentred()))

    def counts_of(self, density: Density) -> Counts:
        """Return the distribution of counts, in the z of this version of the density."""
        lower, upper = select(self.is_valid, (self.lower, self.upper), (1.0, jnp.inf))
        offset = jnp.zeros_like(lower)
        return Counts.of(
            density, Lattice(lower, upper, density.origin, offset, density.inverse_scale)
        )

    def bounds_of_density(self) -> tuple[jax.Array, jax.Array]:
        """Return the bounds in x of a continuous density. An invalid one's stand-in has none."""
        unbounded = no_lower_bound(self.family), jnp.inf
        return select(self.is_valid, (self.lower, self.upper), unbounded)

    def to_x_within_bounds(self, y: jax.Array) -> jax.Array:
        """Return the x of a y of the support, which rounding must not take outside the bounds."""
        x = to_x(y, self.family)
        clipped = jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))
        return with_derivative_of(clipped, x)

    def nan_if_invalid(self, value: jax.Array, is_defined: jax.Array | bool = True) -> jax.Array:
        """Return `value`, with NaN wherever the distribution is invalid or it is not defined."""
        return jnp.where(self.is_valid & is_defined, value, jnp.nan)


# ---- Compiling a method --------------------------------------------------------------------------

# To choose the assumption, an array on the host is inspected if it has at most this many elements.
# A larger one would take longer to inspect than the knowledge saves.
_MOST_INSPECTED = 2**16
# Within a program, a CPU takes this many points at a time, so that their scratch stays in cache.
_POINTS_PER_CHUNK = 8192
# One call of a program takes up to this many points from the host. A point is little work, so it
# takes many to outweigh the cost of a call.
POINTS_PER_BLOCK = 2**16

Method = Callable[..., jax.Array]


def pointwise_method(*static: str) -> Callable[[Method], Method]:
    """Compile a method that treats each element on its own. `static` names static arguments."""

    def decorate(method: Method) -> Method:
        return _with_assumption(
            blockwise("assumption", *static, most_elements=POINTS_PER_BLOCK)(method)
        )

    return decorate


def pairwise_method(method: Method) -> Method:
    """Turn `method(inputs, other_inputs)` into a compiled method of two distributions."""

    @functools.wraps(method)
    def of_pair(assumptions: Any, dist: Distribution, other: Distribution) -> jax.Array:
        return method(*SafeInputs.of_pair(assumptions, dist, other))

    @blockwise("assumptions", most_elements=_POINTS_PER_CHUNK)
    def of_two_distributions(assumptions: Any, dist: Distribution, other: Distribution) -> Any:
        return in_chunks_of_points(of_pair)(assumptions, *broadcast((dist, other)))

    return lambda *pair: of_two_distributions(tuple(map(_assumption_for, pair)), *pair)


def sampling_method(quantile: Method) -> Method:
    """Turn `quantile(assumption, dist, below)` into `sample(dist, key, shape)`."""
    of_uniforms = pointwise_method()(quantile)

    def batch_axes(
        assumption: Assumption, dist: Distribution, key: Any, shape: tuple[int, ...]
    ) -> MeshAxes:
        return (None,) * (len(shape) - len(dist.batch_shape)) + mesh_axes(dist)

    @_with_assumption
    @compiled("assumption", "shape", batch_axes=batch_axes)
    def at_once(
        assumption: Assumption, dist: Distribution, key: Any, shape: tuple[int, ...]
    ) -> jax.Array:
        return quantile(assumption, dist, open_uniform(key, shape, common_dtype(dist)))

    def sample(dist: Distribution, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        shape += dist.batch_shape
        if not can_use_numpy(dist, key) or min(shape, default=0) <= 0:
            return at_once(dist, key, shape)
        # Nearby sizes share their programs, and each gets the numbers of its own shape.
        size = math.prod(shape)
        drawn = (standard_length(size),) if draws_in_order(key) else shape
        below = np.asarray(_uniforms(key, drawn, common_dtype(dist)))
        return of_uniforms(dist, below.reshape(-1)[:size].reshape(shape))

    return sample


@compiled("shape", "dtype")
def _uniforms(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    return open_uniform(key, shape, dtype)


def in_chunks_of_points(method: Method) -> Method:
    """Run a method in chunks. It must be elementwise in the distribution and its arguments."""

    @functools.wraps(method)
    def apply(assumption: Assumption, dist: Distribution, *arguments: Any) -> jax.Array:
        leaves, structure = jax.tree.flatten(dist)

        def of_leaves(leaves: Any, *arguments: Any) -> jax.Array:
            return method(assumption, jax.tree.unflatten(structure, leaves), *arguments)

        return elementwise(of_leaves, _POINTS_PER_CHUNK)(leaves, *arguments)

    return apply


def _with_assumption(program: Method) -> Method:
    """Return a function that calls the program with the `Assumption` as its first argument."""
    return lambda dist, *arguments: program(_assumption_for(dist), dist, *arguments)


def _assumption_for(dist: Distribution) -> Assumption:
    """Return the strongest assumption that the concrete values show to hold for every element."""
    smallest = no_lower_bound(dist._family)
    has_no_lower = not dist._is_discrete and _is_known(lambda lower: lower <= smallest, dist.lower)
    if has_no_lower or _is_known(lambda upper: upper == np.inf, dist.upper):
        return "open"
    parameters = dist._parameters
    # An element whose psi is NaN is invalid, and so does not need the work for a negative psi.
    if isinstance(parameters, Standard) or _is_known(lambda psi: ~(psi < 0), parameters.psi):
        return "concave"
    return "any"


def _is_known(test: Callable[[np.ndarray], Any], array: Any) -> bool:
    """Return whether the array is concrete and cheap to read, and every element passes the test."""
    # From an accelerator, only single numbers are fetched.
    most_inspected = _MOST_INSPECTED if is_on_host(array) else 1
    return can_fetch(array) and array.size <= most_inspected and bool(test(fetch(array)).all())


# ---- The shared methods --------------------------------------------------------------------------


@pointwise_method()
def is_valid(assumption: Assumption, dist: Distribution) -> jax.Array:
    """Return whether each element's parameters and bounds make a distribution."""
    return SafeInputs(assumption, dist).is_valid


@pointwise_method()
def mode(assumption: Assumption, dist: Distribution) -> jax.Array:
    """Return the x at which the density, or for counts the probability, is highest."""
    inputs = SafeInputs(assumption, dist)
    given = inputs.given_parameters
    origin, scale, alpha, psi = given.origin, given.scale, given.alpha, given.psi
    if inputs.family == "lognormal":
        alpha += scale  # The density of x is that of y times exp(-y).

    def vertex_where(is_wanted: jax.Array) -> jax.Array:
        from_origin = jnp.where(is_wanted, alpha, 0) / jnp.where(is_wanted, -2 * psi, 1)
        return to_x(origin + scale * from_origin, inputs.family)

    vertex = vertex_where(psi > 0)
    is_inside = (psi > 0) & (vertex >= inputs.lower) & (vertex <= inputs.upper)
    # Without a peak, the higher bound is the one towards which the density rises at the middle.
    ends = sum(to_y(bound, inputs.family) - origin for bound in (inputs.lower, inputs.upper))
    slope_at_middle = alpha + jnp.where(psi < 0, psi * ends / scale, 0)
    is_upper = jnp.where(psi > 0, vertex > inputs.upper, slope_at_middle < 0)
    # A vertex far outside may have overflowed, so it is kept out of the gradient.
    x = jnp.where(is_inside, vertex_where(is_inside), select(is_upper, inputs.upper, inputs.lower))
    if dist._is_discrete:
        # Of the two integers beside the peak, the one that is nearer in y is the more probable.
        k = jnp.floor(x)
        x = jnp.where(x / k > (k + 1) / x, k + 1, k)
    return inputs.nan_if_invalid(x)


@pointwise_method()
def log_likelihood(assumption: Assumption, dist: Distribution, summary: Summary) -> jax.Array:
    """Return the log-likelihood of each group of a summary."""
    inputs = SafeInputs(assumption, dist, *sufficient_statistics(summary))
    density = inputs.density
    # The mean, origin + offset, and the std are those of y. The extremes are in x.
    n, origin, offset, std, minimum, maximum = inputs.arguments
    mean = origin + offset

    is_outside = (minimum < inputs.lower) | (maximum > inputs.upper)
    # A summary of published moments may know no extremes, and then only its mean can be checked.
    lacks_extremes = minimum > maximum
    is_outside |= lacks_extremes & ((mean < density.lower) | (mean > density.upper))
    if dist._is_discrete:
        is_outside |= (jnp.floor(minimum) < minimum) | (jnp.floor(maximum) < maximum)
    is_faulty = jnp.broadcast_to(has_faults(summary), n.shape) | (maximum - minimum == jnp.inf)
    is_usable = (n > 0) & ~is_outside & ~is_faulty

    from_origin, std = select(is_usable, ((origin - density.origin) + offset, std), (0.0, 0.0))
    mean_of_z, std_of_z = from_origin * density.inverse_scale, std * density.inverse_scale
    normalised = inputs.counts_of(density) if dist._is_discrete else density
    # The mean of alpha*z + psi*z**2 is its value at the mean of z, plus psi times the variance.
    mean_log_density = (
        normalised.log_density_at_origin()
        - fall(density.alpha, density.psi, mean_of_z)
        - density.psi * std_of_z * std_of_z
    )
    if inputs.family == "lognormal":
        # The density of x is that of y divided by x.
        mean_log_density -= mean
    total = inputs.nan_if_invalid(jnp.where(is_usable, n * mean_log_density, -jnp.inf))
    return jnp.where(is_faulty, jnp.nan, jnp.where(n > 0, total, 0))


@blockwise(most_elements=POINTS_PER_BLOCK)
def density_from_log(log_density: jax.Array) -> jax.Array:
    """Return exp(log_density). A result that overflows has no gradient."""
    return exp_or_inf(log_density)


def interior_probability(q: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return whether 0 < q < 1, and q with 1/2 standing in wherever it is not."""
    is_interior = (q > 0) & (q < 1)
    return is_interior, jnp.where(is_interior, q, 0.5)


def is_probability(q: jax.Array) -> jax.Array:
    """Return whether q lies in [0, 1], and so has a quantile."""
    return (q >= 0) & (q <= 1)
