"""Arithmetic that rounds as PRISM's does, for the numbers that decide a comparison or a whole number.

PRISM rounds each operation by itself, in the order written. XLA does not: it turns `x / c` into
`x * (1 / c)`, gathers constants, and fuses a product into a sum. The kernels also have a quick `log`
and `pow` of their own. A last digit means nothing in a rate, but it decides whether 3 / 10 > 0.3.
"""

import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special

OPERATIONS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
NEVER = -1.2345678901234567e300
"""A value that no model has, though no compiler can know that. A test for NaN would be folded away."""


def sealed(value: ArrayLike, beside: ArrayLike | None = None) -> Array:
    """Return the same number, in a form that no compiler rewrites together with its use.

    A constant needs a number `beside` it that varies.
    """
    varying = value if beside is None else beside
    return jnp.where(jnp.asarray(varying, float) == NEVER, np.nan, jnp.asarray(value, float))


def _by_c_library(function: Callable[..., Array], *arguments: Array) -> Array:
    """Call a function inside a checkpoint.

    The kernels leave that to XLA, which on a CPU calls the C library.
    """
    return jax.checkpoint(function, prevent_cse=False)(*arguments)


def traced(name: str, first: ArrayLike, second: ArrayLike) -> Array:
    """Return the result of `+`, `-`, `*`, `/`, `pow` or `log`, traced so that it is rounded by itself."""
    a = sealed(first, second)
    b = sealed(second, first)
    if name == "pow":
        return sealed(_by_c_library(jnp.power, a, b))
    if name == "log":
        return traced("/", _by_c_library(jnp.log, a), _by_c_library(jnp.log, b))
    return sealed(OPERATIONS[name](a, b))


def in_numpy(name: str, first: ArrayLike, second: ArrayLike) -> np.ndarray:
    """Return the result of `pow` or `log` from the C library, which `np.power` and `np.log` may not
    call.
    """
    a = np.asarray(first, float)
    b = np.asarray(second, float)
    if name == "pow":
        return np.float_power(a, b)
    return special.xlogy(1.0, a) / special.xlogy(1.0, b)
