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


# ---- Numbers beyond a dtype's range, which become zero or infinite -------------------------------


def range_fault(
    status: Status, given: Arguments, dtype: np.dtype, summary: Summary | None = None
) -> str:
    """Explain a failure that the range of `dtype` has caused, or return "" if it has not.

    The data's summary, if there is one, spares a search of data whose only fault is NaN.
    """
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
