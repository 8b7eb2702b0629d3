"""Functions of 64-bit floats that XLA leaves to the C library on a CPU, one number at a time.

These are plain arithmetic, so they fill the vector registers. All are good to a few units in the
last place, except that the error of `power` grows with the logarithm of its result.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

U64 = np.uint64
_ROOT_HALF = np.float64(0.5**0.5).view(U64)
_ONE = np.float64(1.0).view(U64)
_WHOLE = np.float64(2.0**52).view(U64)
"""The bits of 2**52. Adding a smaller whole number to that float sets its low bits to the number."""
_LOG_TWO_HIGH = 0.6931471803691238
"""The leading part of log(2), whose multiples are exact."""
_LOG_TWO_LOW = 1.9082149292705877e-10
_ATANH = (
    0.6666666666666670,
    0.39999999999899505,
    0.28571428625975487,
    0.2222221113479508,
    0.18182889125261723,
    0.15331721600556042,
    0.14616449685043406,
)
"""The Chebyshev fit of (2 atanh(s) - 2 s) / s**3, in powers of s**2, for |s| up to 3 - 2 sqrt(2)."""


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, U64)


def _float(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, float)


def _log_near_one(excess: Array) -> Array:
    """Return log(1 + excess), where 1 + excess is from sqrt(1/2) to sqrt(2)."""
    s = excess / (2 + excess)
    square = s * s
    series: Array | float = _ATANH[-1]
    for coefficient in _ATANH[-2::-1]:
        series = series * square + coefficient
    return s * (2 + square * series)


def _reduced(x: Array) -> tuple[Array, Array]:
    """Return k and m, with x = m 2**k and m near 1."""
    bits = _bits(x) + (_ONE - _ROOT_HALF)
    power = _float((bits >> U64(52)) | _WHOLE) - (2.0**52 + 1023)
    near_one = _float((bits & U64(2**52 - 1)) + _ROOT_HALF)
    return power, near_one


def _at_the_ends(x: Array, inside: Array) -> Array:
    """Return the logarithm of x, given its value if x is positive and finite."""
    ends = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), inside, ends)


@jax.custom_jvp
def log(x: Array) -> Array:
    power, near_one = _reduced(x)
    return _at_the_ends(x, power * math.log(2) + _log_near_one(near_one - 1))


@jax.custom_jvp
def log1p(x: Array) -> Array:
    power, near_one = _reduced(1 + x)
    excess = jnp.where(power == 0, x, near_one - 1)
    return _at_the_ends(1 + x, power * math.log(2) + _log_near_one(excess))


class _Exponential(NamedTuple):
    """exp(x) as `first * second * (1 + excess)`. One power of 2 would overflow too soon."""

    first: Array
    second: Array
    excess: Array


def _power_of_two(whole: Array) -> Array:
    return _float(_bits(whole + (2.0**52 + 1023)) << U64(52))


def _exponential(x: Array) -> _Exponential:
    x = jnp.where(x < -750, -750.0, jnp.where(x > 710, 710.0, x))
    whole = jnp.floor(x * math.log2(math.e) + 0.5)
    rest = x - whole * _LOG_TWO_HIGH - whole * _LOG_TWO_LOW
    series: Array | float = 1 / math.factorial(13)
    for order in range(12, 0, -1):
        series = series * rest + 1 / math.factorial(order)
    half = jnp.floor(whole / 2)
    other_half = whole - half
    return _Exponential(_power_of_two(half), _power_of_two(other_half), series * rest)


@jax.custom_jvp
def exp(x: Array) -> Array:
    first, second, excess = _exponential(x)
    return (first + first * excess) * second


@jax.custom_jvp
def expm1(x: Array) -> Array:
    first, second, excess = _exponential(x)
    may_overflow = x > 700
    large = (first + first * excess) * second
    return jnp.where(may_overflow, large, first * second * excess + (first * second - 1))


def to_float(x: Array) -> Array:
    """Return 64-bit integers as floats. Most CPUs have no vector instruction for that."""
    bits = _bits(x) ^ U64(2**63)
    high = (_float((bits >> U64(32)) | _WHOLE) - (2.0**52 + 2.0**31)) * 2.0**32
    low = _float((bits & U64(2**32 - 1)) | _WHOLE) - 2.0**52
    return high + low


def _tidied(x: Array, error: Array) -> Array:
    """Return the number of 36 bits within a relative `error` of x, if there is one; or else x."""
    short = _float((_bits(x) + U64(2**16)) & ~U64(2**17 - 1))
    return jnp.where(jnp.abs(short - x) < error * x, short, x)


@jax.custom_jvp
def power(x: Array, y: Array) -> Array:
    """Return x**y. It is exact where it is short, as 3**2 is, since a model may truncate it."""
    exponent = y * log(jnp.abs(x))
    size = _tidied(exp(exponent), 2.0**-51 * (1 + jnp.abs(exponent)))
    size = jnp.where((jnp.abs(x) == 1) | (y == 1), jnp.abs(x), size)
    odd = jnp.floor(y / 2) * 2 != y
    signed = jnp.where(jnp.signbit(x) & odd & (jnp.floor(y) == y), -size, size)
    undefined = (x < 0) & (x > -jnp.inf) & (jnp.floor(y) != y)
    return jnp.where(y == 0, 1.0, jnp.where(undefined, jnp.nan, signed))


exp.defjvps(lambda dx, result, _: dx * result)
expm1.defjvps(lambda dx, _, x: dx * exp(x))
log.defjvps(lambda dx, _, x: dx / x)
log1p.defjvps(lambda dx, _, x: dx / (1 + x))
power.defjvps(
    lambda dx, _, x, y: dx * y * power(x, y - 1),
    lambda dy, result, x, _: dy * result * log(jnp.where(x == 0, 1.0, x)),
)

QUICKER: dict[tuple[str, ...], Callable[..., Array]] = {
    ("convert_element_type", "int64"): jax.jit(to_float),
    ("exp", "float64"): jax.jit(exp),
    ("expm1", "float64"): jax.jit(expm1),
    ("log", "float64"): jax.jit(log),
    ("log1p", "float64"): jax.jit(log1p),
    ("pow", "float64", "float64"): jax.jit(power),
}
"""By the primitive that each stands in for, and its arguments' types. Each gives a float64."""
