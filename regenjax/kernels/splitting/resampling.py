"""Splitting and merging the copies of each ensemble.

Copies are put in order of score, from the nearest to the target. A bin ends wherever the weight so
far passes a power of 2, but never between equal scores. So only the order of
the scores matters, and each bin is about twice as likely as the one above it. Every bin gets an
equal number of offspring, by systematic sampling, and keeps its weight exactly.

Arrays have a row for each copy and a column for each ensemble.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.kernels.lanes import DROP, gather, stored

PER_BIN = 8
"""The fewest offspring that a bin gets. It is a judgement.

Where it would not hold, a bin spans several octaves (factors of 2) of weight.
"""


class Offspring(NamedTuple):
    """For each child, the row of its parent and its own weight."""

    parent: Array
    weight: Array


def rows_at(values: Array, rows: Array) -> Array:
    """Return, for each column, its entries in the given rows."""
    columns = values.shape[1]
    return gather(values.ravel(), rows * columns + np.arange(columns, dtype=np.int32)[None])


def _in_order(score: Array, alive: Array) -> tuple[Array, Array]:
    """Return the rows from the highest score down, the dead last; and which have a lower score next."""
    last = len(score) - 1
    bits = lax.bitcast_convert_type(jnp.where(alive, 0.0 - score, jnp.inf) + 0.0, np.int64)
    rank = jnp.where(bits < 0, np.iinfo(np.int64).min - bits, bits)
    # Scores that differ by rounding become equal, and a copy's number takes their last bits.
    rounded = (rank + 2**20) & ~(2**21 - 1)
    keys = lax.sort((rounded | np.arange(last + 1)[:, None]).T, is_stable=False).T
    falls = (keys[:-1] | last) != (keys[1:] | last)
    order = (keys & last).astype(np.int32)
    return order, jnp.pad(falls, ((0, 1), (0, 0)), constant_values=True)


def _octave(weight: Array) -> Array:
    """Return the binary exponent plus a half, which keeps a quotient from rounding across an integer."""
    return (lax.bitcast_convert_type(weight, np.int64) >> 52).astype(np.int32) + 0.5


def _bin_ends(total: Array, falls: Array, most: int, least: Array) -> tuple[Array, Array]:
    """Return the running weights at which the bins end, after a first of 0; and the number of bins."""
    whole = total[-1]
    columns = np.arange(total.shape[1])[None]
    top = jnp.min(jnp.where(falls, total, jnp.inf), axis=0)
    top = jnp.clip(jnp.minimum(least, whole), top, whole)
    octaves = jnp.ceil((_octave(whole) - _octave(top) + 1) / (most - 1))[None]
    level = jnp.floor(_octave(total) / octaves) - jnp.floor(_octave(top)[None] / octaves)
    level = jnp.clip(level, 0, most - 1).astype(np.int32)
    ends = jnp.zeros((most, len(whole))).at[stored(level), columns].max(total * falls, **DROP)
    place = jnp.cumsum(ends > 0, axis=0, dtype=np.int32)
    packed = jnp.zeros((most + 1, len(whole))).at[place, columns].max(ends, **DROP)
    return packed, jnp.maximum(place[-1], 1)


def _first_above(total: Array, wanted: Array) -> Array:
    """Return the first row of each column whose entry is above each wanted one, by bisection."""
    size = len(total)

    def halve(turn: Array, row: Array) -> Array:
        reach = size >> (turn + 1)
        return row + jnp.where(rows_at(total, row + reach - 1) <= wanted, reach, 0)

    turns = np.int32(size.bit_length() - 1)
    return lax.fori_loop(np.int32(0), turns, halve, jnp.zeros(wanted.shape, np.int32))


def _running_sum(values: Array) -> Array:
    """Return the running sum down each column. It never falls, which `cumsum` does not promise."""

    def add_row(total: Array, row: Array) -> tuple[Array, Array]:
        total = total + row
        return total, total

    _, totals = lax.scan(add_row, jnp.zeros_like(values[0]), values)
    return totals


def resample(weight: Array, score: Array, places: Array, uniform: Array, least: Array) -> Offspring:
    """Return children such that, in expectation, those of each copy have its weight in all.

    Args:
        weight: 0 for a copy that has ended. The number of copies is a power of 2.
        score: higher for a copy that is nearer to the target.
        places: the numbers from 0 to that of the offspring, in the order in which to give them.
        uniform: one for each ensemble.
        least: for each ensemble, a weight below which a bin is not worth having.
    """
    count = len(places)
    order, falls = _in_order(score, weight > 0)
    total = _running_sum(rows_at(weight, order))
    ends, bins = _bin_ends(total, falls, count // PER_BIN, least)

    per_bin = (count / bins)[None]
    own_bin = stored(jnp.floor((places + 0.5) / per_bin))
    first = jnp.ceil(own_bin * per_bin - 0.5)
    number = jnp.ceil((own_bin + 1) * per_bin - 0.5) - first
    row = stored(own_bin.astype(np.int32))
    low = stored(rows_at(ends[:-1], row))
    high = stored(rows_at(ends[1:], row))
    each = stored((high - low) / number)
    wanted = jnp.minimum(low + (places - first + uniform[None]) * each, high * (1 - 2.0**-52))
    return Offspring(rows_at(order, _first_above(total, stored(wanted))), each)
