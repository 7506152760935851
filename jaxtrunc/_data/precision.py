"""What rounding to a coarse float does: it moves data off a bound, merges them, or loses them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import Status, warn
from jaxtrunc._data.arguments import Arguments
from jaxtrunc._data.arrays import Array, as_mask, as_numbers, cast, float_dtype, in_parts, is_float
from jaxtrunc._data.observations import PerValue
from jaxtrunc._data.sample import Sample, numbers_in
from jaxtrunc._data.summary import Summary
from jaxtrunc._runtime import can_fetch, compiled, fetch, is_on_host, numpy_views

# Warn when float32's spacing exceeds this share of the standard deviation.
COARSEST_SPACING = 0.05
# How many roundings of a bound a value may lie beyond it, and be taken for one on it. float64 has
# so many digits that data are seldom that near by chance.
_ROUNDINGS = {"float32": 2**10, "float64": 2**20}
# How a message names the remedy for any fault of float32.
FLOAT64 = "float64: jax.config.update('jax_enable_x64', True)"
# The results of `_loss_of_spread`, which counts how many of its two conditions hold.
_NO_LOSS, _CONSTANT, _COARSE = 0, 1, 2


class Rounding(NamedTuple):
    """How coarsely each bound, or the data beside it, had been rounded before the call.

    Each field is the coarsest float that the bound or the data came in, or None if neither was
    coarser than the dtype of the fit.
    """

    lower: np.dtype | None = None
    upper: np.dtype | None = None

    def widened_bounds(
        self, lower: jax.Array, upper: jax.Array, smallest: jax.Array, largest: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Return the bounds, each moved out to an extreme that only rounding has put beyond it."""
        return _admit(lower, smallest, -1, self.lower), _admit(upper, largest, 1, self.upper)


def rounding_of(values: Array, lower: Any, upper: Any, right: Array | None = None) -> Rounding:
    """Return the `Rounding` of data and bounds that still have the dtypes they came in.

    For intervals, `values` are the left ends.
    """
    ends = [values] if right is None else [values, right]
    size = float_dtype(*ends).itemsize

    def coarsest(bound: Any) -> np.dtype | None:
        dtypes = [end.dtype for end in ends]
        if bound is not None and type(bound) not in (int, float):
            dtypes.append(as_numbers(bound, "A bound").dtype)
        coarse = [x for x in dtypes if x.itemsize < size and is_float(x)]
        return max(coarse, key=lambda x: float(jnp.finfo(x).eps), default=None)

    return Rounding(coarsest(lower), coarsest(upper))


def _admit(bound: jax.Array, extreme: jax.Array, outward: int, dtype: np.dtype | None) -> jax.Array:
    """Return the bound, or the extreme if that is beyond it by under half a spacing of `dtype`.

    `outward` is -1 for a lower bound, and 1 for an upper.
    """
    if dtype is None:
        return bound
    precision = jnp.finfo(dtype)
    spacing = float(precision.eps) * jnp.maximum(jnp.abs(extreme), float(precision.tiny))
    excess = jax.lax.stop_gradient(extreme - bound)
    is_rounding = (outward * excess > 0) & (outward * excess < spacing / 2)
    return bound + jnp.where(is_rounding, excess, 0)


def warn_if_spread_is_lost(sample: Sample, summary: Summary) -> None:
    """Warn if our own cast or logarithm, not the user's choice of dtype, lost the spread."""
    is_log = summary.family == "lognormal"
    if summary.n.dtype != np.float32 or (sample.values.dtype == np.float32 and not is_log):
        return
    if not can_fetch(summary):
        return
    # From an accelerator only single numbers are fetched, unless the cast has changed some value.
    is_host = is_on_host(summary, sample.values)
    with jax.ensure_compile_time_eval():  # a concrete sample may be summarised inside jit
        loss = fetch(
            _loss_of_spread(numpy_views(summary)) if is_host else _loss_of_spread_on_device(summary)
        )
        if loss == _NO_LOSS:
            return
        if loss == _COARSE and is_log:
            return _warn_of_float32()
        if _is_exact_in_float32(sample.values):
            return
    values, is_coarse = fetch(sample.values), _is_coarse(jax.tree.map(fetch, summary))
    if sample.groups is None and values.shape[:-1] == is_coarse.shape:
        values = values[is_coarse]  # The other rows may be far too many to copy.
    warn_if_rounded(values, bool(loss == _CONSTANT), is_log)


def _is_coarse(summary: Summary) -> Any:
    """Return whether float32's spacing is coarse beside each group's spread, in NumPy or JAX."""
    # The rounding of x moves log x by about eps, however small log x is.
    size = abs(summary._origin).clip(float(summary.family == "lognormal"))
    is_coarse = float(np.finfo(np.float32).eps) * size > COARSEST_SPACING * summary._std
    return is_coarse & (summary.n > 1) & (summary.num_bad_values == 0)


def _loss_of_spread(summary: Summary) -> Any:
    """Return `_COARSE` if any coarse group still varies, and else `_CONSTANT` if there is one."""
    is_coarse = _is_coarse(summary)
    flags = is_coarse.any(), (is_coarse & (summary._std != 0)).any()
    return sum(flag.astype(np.int32) for flag in flags)


_loss_of_spread_on_device = compiled()(_loss_of_spread)


def _is_exact_in_float32(values: Array) -> bool:
    """Return whether float32 is known to hold every value, without fetching any."""
    if is_float(values.dtype):
        return values.dtype.itemsize <= 4
    return not is_on_host(values) and bool(fetch(_are_small_integers(values)))


@compiled()
def _are_small_integers(values: jax.Array) -> jax.Array:
    return (abs(values.astype(np.float32)) < 2**24).all()


def warn_if_rounded(values: Array, is_constant: bool, took_log: bool = False) -> None:
    """Warn that float32 destroys the spread of these values, which is near its spacing.

    There is no warning for values that were constant to begin with, or that float32 holds exactly.

    Args:
        values: The values as the user gave them.
        is_constant: Whether their spread in float32 came out as zero.
        took_log: Whether the spread is that of their logarithms, which are always rounded.
    """
    exact = fetch(values).astype(np.float64)
    rounded = np.asarray(cast(exact, np.dtype(np.float32)))
    if is_constant and np.unique(rounded).size == np.unique(exact).size:
        return
    if took_log or not np.array_equal(exact, rounded, equal_nan=True):
        _warn_of_float32()


def _warn_of_float32() -> None:
    warn(
        "Rounding to float32 destroys the spread of the data. Subtract an offset (for a "
        "lognormal, divide by a typical value) from the data and the bounds, or use "
        f"{FLOAT64}."
    )


# ---- Numbers beyond a dtype's range, and values that rounding has put beyond a bound -------------


def range_fault(
    status: Status, given: Arguments, dtype: np.dtype, summary: Summary | None = None
) -> str:
    """Explain a failure that the range or the rounding of `dtype` has caused, or return "".

    The data's summary, if there is one, spares most searches of the data.
    """
    if status == Status.OUT_OF_BOUNDS:
        return _rounding_fault(given, dtype, summary)
    tiny, huge = float(np.finfo(dtype).tiny), float(np.finfo(dtype).max)
    where = None if given.where is None else as_mask(given.where, "where")

    def overflows(x: Any) -> Any:
        return (abs(x) > huge) & (abs(x) < np.inf)

    def underflows(x: Any) -> Any:
        return (x > 0) & (x < tiny)

    def in_data(test: Callable[[Any], Any]) -> float | None:
        return _first(test, given.ends, where)

    name, found = "data", None
    if status == Status.NON_FINITE and (summary is None or _may_hold_infinity(summary)):
        found = in_data(overflows)
    elif status == Status.NON_POSITIVE:
        found = in_data(underflows)
    elif status == Status.CONSTANT and in_data(lambda x: abs(x) >= tiny) is None:
        found = in_data(lambda x: x != 0)
    elif status == Status.BAD_BOUNDS:
        # A huge upper bound, or a lognormal's tiny lower one, only becomes no bound at all.
        name = "bounds"
        found = _first(lambda x: overflows(x) & (x > 0), [given.lower]) or _first(
            lambda x: (overflows(x) & (x < 0)) | underflows(x), [given.upper]
        )
    elif status in (Status.BAD_WEIGHTS, Status.TOO_FEW):
        test = overflows if status == Status.BAD_WEIGHTS else underflows
        name, found = "weights", _first(test, [given.weights], where)
    if found is None:
        return ""
    return (
        f"Some {name} are {'zero' if abs(found) < tiny else 'not finite'} in {dtype}, such as "
        f"{found:.3g}, which is beyond {dtype}'s range of {tiny:.1e} to {huge:.1e}. Divide the "
        f"{name if name == 'weights' else 'data and the bounds'} by a typical value"
        + (f", or use {FLOAT64}." if dtype == np.float32 else ".")
    )


@np.errstate(over="ignore")
def _rounding_fault(given: Arguments, dtype: np.dtype, summary: Summary | None) -> str:
    """Advise moving the bounds if only rounding has put any value beyond them, or return ""."""
    if (arrays := _values_and_bounds(given, dtype, summary)) is None:
        return ""
    left, right, lower, upper, is_used = np.broadcast_arrays(*arrays)
    is_used = is_used & (left < np.inf) & (right > -np.inf) & (lower < upper)
    ends = np.append(left[is_used], right[is_used])
    spread = np.ptp(ends[np.isfinite(ends)]) if np.isfinite(ends).any() else 0
    eps, moves = float(np.finfo(dtype).eps), []
    for name, sign, bound, near, far in (
        ("lower", -1, lower, right, left),
        ("upper", 1, upper, left, right),
    ):
        # An interval that only touches a bound is outside it too, and needs its far end inside.
        offends = is_used & (sign * near >= sign * bound) & (far != bound)
        if not offends.any():
            continue
        old, new = bound[offends], far[offends]
        # A difference carries the rounding of its operands. Their size is unknown, so it is judged
        # by the bound, unless that is zero, or is an offset far beyond the spread.
        size = np.where(old == 0, spread, np.minimum(abs(old), 16 * spread))
        if (abs(new - old) > eps * np.maximum(_ROUNDINGS[dtype.name] * size, 4 * abs(old))).any():
            return ""
        furthest = (sign * new).argmax()
        move = f"{name} from {dtype.type(old[furthest])!s} to {new[furthest]}"
        is_shared = (bound[is_used] == old[0]).all()
        moves.append(move if is_shared else f"each {name} bound out to its values, such as {move}")
    if not moves:
        return ""
    return (
        "The values beyond the bounds are so only by rounding, and to leave them out would bias "
        f"the fit. Keep them, and move {' and '.join(moves)}."
    )


def _values_and_bounds(
    given: Arguments, dtype: np.dtype, summary: Summary | None
) -> list[np.ndarray] | None:
    """Return both ends, both bounds and a mask, of each row or else of each group's extremes.

    The numbers are rounded as the fit saw them. The result is None if they are not at hand.
    """

    def read(argument: Any, default: float = np.nan) -> np.ndarray:
        array = np.asarray(default) if argument is None else numbers_in(argument, "An argument")
        return np.asarray(cast(fetch(array), dtype), np.float64)

    bounds = given.lower, given.upper
    if not (is_on_host(given) if summary is None else can_fetch(summary, bounds)):
        return None
    if summary is None:
        left, right, is_used = read(given.ends[0]), read(given.ends[-1]), read(given.weights, 1) > 0
        is_used = is_used & (given.where is None or fetch(as_mask(given.where, "where")))
    else:
        left = right = np.stack([read(summary.minimum), read(summary.maximum)], -1)
        is_used = left[..., :1] <= left[..., 1:]
    of_rows = []
    for bound, default in zip(bounds, (-np.inf, np.inf), strict=True):
        array = read(bound.bounds if isinstance(bound, PerValue) else bound, default)
        # A plain array has a bound for each group, or in fit_model for each row.
        if isinstance(bound, PerValue) or array.ndim == 0:
            pass
        elif summary is None and given.groups is not None:
            if array.ndim > 1:
                return None
            ids = np.nan_to_num(numbers_in(given.groups, "groups"))
            array = array.take(ids.astype(int), mode="clip")
        elif summary is not None or array.shape != left.shape:
            array = array[..., None]
        of_rows.append(array)
    return [left, right, *of_rows, is_used]


def _may_hold_infinity(summary: Summary) -> bool:
    if not is_on_host(summary):
        return True
    return not ((fetch(summary.minimum) > -np.inf) & (fetch(summary.maximum) < np.inf)).all()


def _first(test: Callable[[Any], Any], arguments: Sequence[Any], where: Any = None) -> float | None:
    """Return an unmasked number that passes the test, if an argument on the host has one."""
    for argument in arguments:
        argument = argument.bounds if isinstance(argument, PerValue) else argument
        if argument is None or not is_on_host(array := numbers_in(argument, "An argument"), where):
            continue
        for part, is_used in in_parts(array, True if where is None else where):
            if (passes := test(part.astype(np.float64, copy=False)) & is_used).any():
                return float(part[passes.argmax()])
    return None
