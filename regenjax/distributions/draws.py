"""Standard draws, written so that many lanes can make them at once."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

MOST_PHASES = 24
"""The most phases of an Erlang law that are drawn one by one. With more it is drawn as a gamma law.

Each uniform is at least 2 ** -33, so the product of this many cannot underflow.
"""
BRANCHES = 8
"""How many children a node has in the tree of `choice`. It is a round number, for vector registers."""
TRIES = 3
"""How many candidates for a gamma draw are made at once. All fail less than once in 8,000 times."""


class _Retries(NamedTuple):
    """The carry of the loop that draws gamma values again."""

    made: Array | int
    value: Array
    """It is 0 where every candidate so far was refused."""


def open_uniform(key: Array, size: tuple[int, ...]) -> Array:
    """Return uniform draws strictly between 0 and 1, as finely spaced as the floats in use allow."""
    uniform = jax.random.uniform(key, size)
    return uniform + jnp.finfo(uniform.dtype).epsneg


def choice(odds: Array, share: Array) -> Array:
    """Return an index drawn in proportion to `odds`, given a uniform `share` between 0 and 1.

    An entry of odds 0 is never drawn. The search descends a tree of sums, since a long running sum
    cannot use the vector registers.
    """
    odds = odds.astype(jnp.result_type(odds, share))
    levels = [odds]
    nearly_all = 1 - jnp.finfo(odds.dtype).epsneg
    while len(levels[-1]) > 2 * BRANCHES:
        padding = np.zeros(-len(levels[-1]) % BRANCHES, odds.dtype)
        branches = jnp.concatenate([levels[-1], padding]).reshape(BRANCHES, -1)
        levels[-1] = branches
        levels.append(sum(branches[1:], start=branches[0]))

    def pick(odds: Array, left: Array) -> tuple[Array, Array]:
        """Return the entry in which the running sum passes `left`, and how far into it that is."""
        below = jnp.cumsum(odds)
        passed = below <= jnp.minimum(left, below[-1] * nearly_all)
        return jnp.sum(passed[:-1], dtype=np.int32), left - jnp.max(below, where=passed, initial=0)

    entry, left = pick(levels[-1], share * jnp.sum(levels[-1]))
    for level in reversed(levels[:-1]):
        branch, left = pick(level[:, entry], left)
        entry += branch * level.shape[1]
    return entry


def exponential(key: Array, size: tuple[int, ...]) -> Array:
    """Return exponential draws of mean 1."""
    return -jnp.log(open_uniform(key, size))


def normal(key: Array, size: tuple[int, ...]) -> Array:
    """Return standard normal draws."""
    return special.ndtri(open_uniform(key, size))


def erlang(key: Array, phases: int, size: tuple[int, ...]) -> Array:
    """Return sums of so many exponentials of mean 1, each as one logarithm of a product of uniforms."""
    if phases == 1:
        return exponential(key, size)
    if phases > MOST_PHASES or not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        return gamma(key, float(phases), size)
    words = jax.random.bits(key, (phases, *size), np.uint32).astype(np.uint64)
    # Of several uniforms, each needs only 32 bits. They become the fraction of a float in [1, 2).
    from_one = lax.bitcast_convert_type(words << np.uint64(20) | np.uint64(0x3FF << 52), float)
    return -jnp.log(math.prod(from_one - (1 - 2.0**-33)))


def gamma(key: Array, shape: Array | float, size: tuple[int, ...]) -> Array:
    """Return gamma draws of rate 1, by the method of Marsaglia and Tsang (2000).

    Their derivative by the shape is that of `jax.random.gamma`.
    """
    shape = jnp.asarray(shape, float)
    fixed = lax.stop_gradient(shape)
    first, later, boost = jax.random.split(key, 3)
    middle = jnp.where(fixed < 1, fixed + 1, fixed) - 1 / 3

    def attempt(key: Array, value: Array) -> Array:
        """Return `value`, with a new candidate wherever it is still 0 and the candidate is accepted."""
        one, other = jax.random.split(key)
        z = normal(one, size)
        cube = jnp.maximum(1 + z / jnp.sqrt(9 * middle), 0.0) ** 3
        refused = -exponential(other, size) >= z * z / 2 + middle * (1 - cube + jnp.log(cube))
        return jnp.where((value == 0) & ~refused, middle * cube, value)

    def any_refused(retries: _Retries) -> Array:
        return jnp.any(retries.value == 0)

    def retry(retries: _Retries) -> _Retries:
        return _Retries(
            retries.made + 1, attempt(jax.random.fold_in(later, retries.made), retries.value)
        )

    value = jnp.zeros(size)
    for each in jax.random.split(first, TRIES):
        value = attempt(each, value)
    value = lax.while_loop(any_refused, retry, _Retries(0, value)).value
    value *= jnp.exp(jnp.where(fixed < 1, -exponential(boost, size) / fixed, 0.0))
    return _drawn_with(shape, lax.stop_gradient(jnp.maximum(value, jnp.finfo(value.dtype).tiny)))


@jax.custom_jvp
def _drawn_with(shape: Array, value: Array) -> Array:
    """Return `value`, with the derivative of a gamma draw by its shape."""
    return value


_drawn_with.defjvps(lambda d, _, shape, value: d * lax.random_gamma_grad(shape, value), None)
