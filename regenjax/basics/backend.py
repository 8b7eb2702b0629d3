"""Lets one piece of code run in JAX, or in NumPy.

The pure functions trace everything. `rj.estimate` traces one function, `reading.read`, and does
the root finding and the intervals in NumPy.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jax.typing import ArrayLike

from regenjax.basics.types import Numbers

T = TypeVar("T")


def namespace(*values: object) -> ModuleType:
    """Return `jax.numpy` if any leaf is a JAX array, and otherwise `numpy`."""
    return jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(values)) else np


def frozen(value: T) -> T:
    """Return `value`, without a gradient."""
    return value if namespace(value) is np else lax.stop_gradient(value)


def while_loop(going: Callable[[T], ArrayLike], step: Callable[[T], T], state: T) -> T:
    """Return the last state of `lax.while_loop`; or of Python's loop, if the state is NumPy's."""
    if namespace(state) is jnp:
        return lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def z_score(level: Numbers | float) -> Any:
    """Return how many standard errors a two-sided interval at this confidence level reaches.

    It is a number of JAX's if the level is one, and otherwise of NumPy's.
    """
    ndtri = scipy.special.ndtri if namespace(level) is np else jax.scipy.special.ndtri
    return -ndtri((1 - level) / 2)
