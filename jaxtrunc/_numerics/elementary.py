"""Elementary functions in forms that a CPU vectorises."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._base import size_of
from jaxtrunc._runtime import with_derivative

_MANTISSA_BITS = 52  # of a float64
_BITS_OF_SQRT_HALF = np.float64(0.5**0.5).view(np.int64)
# These are the coefficients of s**3 to s**19 in 2 atanh(s). For |s| < 0.172 the next term is below
# the rounding of float64.
_ATANH_COEFFICIENTS = 2 / np.arange(3, 21, 2)
# The same holds for the series of exp(r) up to r**13, if |r| < 0.347.
_EXP_COEFFICIENTS = np.array([1 / math.factorial(k) for k in range(14)])
# These add up to log 2. The first has so few bits that its product with an exponent is exact.
_LOG_2_HIGH, _LOG_2_LOW = 0.693145751953125, 1.4286068203094173e-06
_EXPONENT_BIAS = 1023
# A `least_size` for `log` that a full block of a large batch exceeds, and a smaller block does not.
LARGE_BLOCK = 2**12


def polynomial(coefficients: np.ndarray, x: jax.Array) -> jax.Array:
    """Return the sum of coefficients[k] * x**k, elementwise in x.

    The even and odd terms each have their own Horner scheme, and a processor runs the two side by
    side. They use lax, since jax.numpy would take several times as long to trace.
    """
    square = x * x

    def horner(terms: np.ndarray) -> Any:
        total, *rest = terms[::-1].astype(x.dtype)
        for term in rest:
            total = jax.lax.add(jax.lax.mul(total, square), term)
        return total

    return horner(coefficients[::2]) + x * horner(coefficients[1::2])


def _log_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (x,), (change,) = primals, tangents
    return _series_log(x), change / x


@with_derivative(_log_jvp)
def _series_log(x: jax.Array) -> jax.Array:
    """Return the log of a float64 array, from integer operations and a series.

    x is 2**exponent * mantissa, with the mantissa in [sqrt(1/2), sqrt(2)). Its log is 2 atanh(s),
    where s = (mantissa - 1) / (mantissa + 1).
    """
    bits = jax.lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - _BITS_OF_SQRT_HALF) >> _MANTISSA_BITS
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    log_mantissa = 2 * s + s * (s * s) * polynomial(_ATANH_COEFFICIENTS, s * s)
    value = exponent.astype(np.int32).astype(np.float64) * np.log(2) + log_mantissa
    # The series does not serve negative numbers, zero, inf or NaN. As in XLA's own log, a
    # subnormal number counts as zero.
    special = jnp.where(x < 0, jnp.nan, jnp.where(x < 1, -jnp.inf, x))
    is_regular = (x >= np.finfo(np.float64).tiny) & (x < jnp.inf)
    return jnp.where(is_regular, value, special)


def log(x: jax.Array, least_size: int = 2**16) -> jax.Array:
    """Return log x, by a series if x is float64 and has more than `least_size` elements.

    On a CPU, `jnp.log` takes float64 values one at a time. The series is vectorised, but takes
    longer to compile, so it pays only for a large array.
    """
    return _series_log(x) if x.dtype == np.float64 and size_of(x.shape) > least_size else jnp.log(x)


def exp_less_tangent(x: jax.Array) -> jax.Array:
    """Return exp(x) - 1 - x, which is never negative, and keeps its digits near x = 0."""
    is_small = jnp.abs(x) < _LOG_2_HIGH / 2
    small = jnp.where(is_small, x, 0)
    series = small * small * polynomial(_EXP_COEFFICIENTS[2:], small)
    return jnp.where(is_small, series, jnp.exp(x) - 1 - x)


def _exp_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (x,), (change,) = primals, tangents
    value = _series_exp(x)
    return value, change * value


@with_derivative(_exp_jvp)
def _series_exp(x: jax.Array) -> jax.Array:
    """Return the exponential of a float64 array, as 2**n * exp(r) with |r| <= log(2) / 2."""
    # At these limits the bits of 2**n are those of zero and of infinity. NaN passes through.
    x = jnp.where(x < -709, -709, jnp.where(x > 710, 710, x))
    n = jnp.round(x * (1 / np.log(2)))
    r = (x - n * _LOG_2_HIGH) - n * _LOG_2_LOW
    # Adding 2**52 leaves a whole number in the lowest bits, from which it is shifted into place.
    bits = jax.lax.bitcast_convert_type(n + (2.0**_MANTISSA_BITS + _EXPONENT_BIAS), np.int64)
    power = jax.lax.bitcast_convert_type(bits << _MANTISSA_BITS, np.float64)
    return polynomial(_EXP_COEFFICIENTS, r) * power


def exp(x: jax.Array, least_size: int = 2**16) -> jax.Array:
    """Return exp(x), by a series where `log` would use one. That overflows from x = 709.4 on.

    On a CPU it takes two thirds of the time of `jnp.exp`, which needs a division.
    """
    return _series_exp(x) if x.dtype == np.float64 and size_of(x.shape) > least_size else jnp.exp(x)


QUARTER_TURN = float(np.pi / 2)


def tangent(angle: jax.Array) -> jax.Array:
    """Return the tangent of an angle, and an infinity at a quarter turn either way."""
    return jnp.where(jnp.abs(angle) >= QUARTER_TURN, angle * jnp.inf, jnp.tan(angle))
