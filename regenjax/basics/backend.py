"""Lets one piece of code run in JAX, or in NumPy.

The pure functions trace everything. `rj.estimate` traces one function, `reading.read`, and does
the root finding and the intervals in NumPy.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax

T = TypeVar("T")


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array, and otherwise `numpy`."""
    return jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(values)) else np


def frozen(value: T) -> T:
    """`value`, without a gradient."""
    return value if namespace(value) is np else lax.stop_gradient(value)


def while_loop(going: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, or Python's."""
    if namespace(state) is jnp:
        return lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def z_score(level: Any) -> Any:
    """How many standard errors a two-sided interval at this level reaches."""
    ndtri = scipy.special.ndtri if namespace(level) is np else jax.scipy.special.ndtri
    return -ndtri((1 - level) / 2)
