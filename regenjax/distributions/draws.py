"""Standard draws, written so that many lanes can make them at once."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

MOST_PHASES = 24
"""An Erlang law with more phases is drawn as a gamma law. The product of this many cannot underflow."""
BRANCHES = 8
TRIES = 3
"""Candidates for a gamma draw that are made at once. All fail less than once in 8,000 times."""


def open_uniform(key: Array, size: tuple[int, ...]) -> Array:
    """Strictly between 0 and 1, at the finest resolution that the floats in use allow."""
    uniform = jax.random.uniform(key, size)
    return uniform + jnp.finfo(uniform.dtype).epsneg


def choice(odds: Array, share: Array) -> Array:
    """The entry whose part of the total odds holds `share` of it. One of odds 0 is never drawn.

    It descends a tree of sums, since a long running sum cannot use the vector registers.
    """
    odds = odds.astype(jnp.result_type(odds, share))
    levels = [odds]
    nearly_all = 1 - jnp.finfo(odds.dtype).epsneg
    while len(levels[-1]) > 2 * BRANCHES:
        padding = np.zeros(-len(levels[-1]) % BRANCHES, odds.dtype)
        levels[-1] = jnp.concatenate([levels[-1], padding])
        levels[-1] = levels[-1].reshape(BRANCHES, -1)
        levels.append(sum(levels[-1][1:], levels[-1][0]))

    def pick(odds: Array, left: Array) -> tuple[Array, Array]:
        below = jnp.cumsum(odds)
        passed = below <= jnp.minimum(left, below[-1] * nearly_all)
        return jnp.sum(passed[:-1], dtype=np.int32), left - jnp.max(below, where=passed, initial=0)

    entry, left = pick(levels[-1], share * jnp.sum(levels[-1]))
    for level in levels[-2::-1]:
        branch, left = pick(level[:, entry], left)
        entry += branch * level.shape[1]
    return entry


def exponential(key: Array, size: tuple[int, ...]) -> Array:
    return -jnp.log(open_uniform(key, size))


def normal(key: Array, size: tuple[int, ...]) -> Array:
    return special.ndtri(open_uniform(key, size))


def erlang(key: Array, phases: int, size: tuple[int, ...]) -> Array:
    """One logarithm of a product of uniforms. Of several, each needs only 32 bits."""
    if phases == 1:
        return exponential(key, size)
    if phases > MOST_PHASES or not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        return gamma(key, float(phases), size)
    words = jax.random.bits(key, (phases, *size), np.uint32).astype(np.uint64)
    from_one = lax.bitcast_convert_type(words << np.uint64(20) | np.uint64(0x3FF << 52), float)
    return -jnp.log(math.prod(from_one - (1 - 2.0**-33)))


def gamma(key: Array, shape: Array | float, size: tuple[int, ...]) -> Array:
    """By the method of Marsaglia and Tsang (2000). It has `jax.random.gamma`'s derivative."""
    shape = jnp.asarray(shape, float)
    fixed = lax.stop_gradient(shape)
    first, later, boost = jax.random.split(key, 3)
    middle = jnp.where(fixed < 1, fixed + 1, fixed) - 1 / 3

    def attempt(key: Array, value: Array) -> Array:
        """`value`, or where that is still 0, a candidate if it is accepted."""
        one, other = jax.random.split(key)
        z = normal(one, size)
        cube = jnp.maximum(1 + z / jnp.sqrt(9 * middle), 0.0) ** 3
        refused = -exponential(other, size) >= z * z / 2 + middle * (1 - cube + jnp.log(cube))
        return jnp.where((value == 0) & ~refused, middle * cube, value)

    value = jnp.zeros(size)
    for each in jax.random.split(first, TRIES):
        value = attempt(each, value)
    _, value = lax.while_loop(
        lambda x: jnp.any(x[1] == 0),
        lambda x: (x[0] + 1, attempt(jax.random.fold_in(later, x[0]), x[1])),
        (0, value),
    )
    value *= jnp.exp(jnp.where(fixed < 1, -exponential(boost, size) / fixed, 0.0))
    return _drawn_with(shape, lax.stop_gradient(jnp.maximum(value, jnp.finfo(value.dtype).tiny)))


@jax.custom_jvp
def _drawn_with(shape: Array, value: Array) -> Array:
    return value


_drawn_with.defjvps(lambda d, _, shape, value: d * lax.random_gamma_grad(shape, value), None)
