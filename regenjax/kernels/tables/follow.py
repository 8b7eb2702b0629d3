"""Following a path table: the one way in which every kernel, and NumPy, draws and takes a path.

A cycle's progress is one int64, its link: the steps so far << 32 | where it is. That is a row of
the table, or `MISS` or `HIT`, or a negative number if it has left a partial table. A cycle goes

    while is_open(link, max_steps):
        position = position_of(stream, cycle, link)
        path = draw_path(table, row_of(link), stream.bits(position))
        link, gained = take_path(table, stream, position, path, link)

The kernels differ only in how they share that loop among lanes. Each function works on one cycle or
an array of them, traced or in NumPy.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.basics.backend import namespace
from regenjax.basics.types import PyTree
from regenjax.kernels.lanes import gather, stored
from regenjax.kernels.outcome import HIT, Ledger, LongRunSums, Outcome, Sums, outcome_of
from regenjax.kernels.stream import U64, Stream, uniform_pair
from regenjax.kernels.tables.path_table import ROW_BITS, SLOTS, WIDTH_BITS, PathTable

DRAWS_PER_STEP = SLOTS + 2
"""A step's random numbers: the path, one for each slot, and the cycle's first holding time."""
LEAD_DRAW = DRAWS_PER_STEP - 1
"""Which of them is for that first holding time."""


class Taken(NamedTuple):
    """What comes of taking a path."""

    link: Array
    """The cycle's link after it."""
    gained: PyTree
    """What it adds to the cycle: `Sums`, or `LongRunSums` if the table has rewards."""


def row_of(link: Array) -> Array:
    """Return where a cycle is."""
    return link.astype(np.int32)


def steps_of(link: Array) -> Array:
    """Return how many steps a cycle has taken."""
    return link >> 32


def is_open(link: Array, max_steps: Array) -> Array:
    """Return whether a cycle is at a row of the table, with steps to spare."""
    return (row_of(link) > HIT) & (steps_of(link) < max_steps)


def position_of(stream: Stream, cycle: Array, link: Array) -> Array:
    """Return where in the stream the random numbers of a cycle's next path begin."""
    return stream.position(cycle, steps_of(link) * DRAWS_PER_STEP)


def own_or_alias(first: Array, column: Array, word: Array, bits: Array) -> Array:
    """Return the entry that the last 48 bits pick from a cell, in the row that begins at `first`.

    It ends in a product because XLA would compile a `where` here to a branch.
    """
    low = U64(2**ROW_BITS - 1)
    alias = (word & low).astype(np.int32)
    is_own = ((bits << U64(ROW_BITS)) | low) < word
    return first + alias + is_own * (column - alias)


def draw_path(table: PathTable, row: Array, bits: Array) -> Array:
    """Return the number of the path from `row` that 64 random bits pick.

    This is Walker's alias method: the top bits pick a cell, and the other 48 one of its two paths.
    In lanes, the look-up has a short loop of its own, in which the CPU can wait for many at once.
    """
    alone = stored if bits.ndim else jnp.asarray
    bits = alone(bits)
    first = row >> WIDTH_BITS
    log_width = row & (2**WIDTH_BITS - 1)
    column = (bits >> U64(64 - ROW_BITS)).astype(np.int32) >> (ROW_BITS - log_width)
    word = alone(gather(table.cells, alone(first + column)))
    return alone(own_or_alias(first, column, word, bits))


def take_path(
    table: PathTable, stream: Stream, position: Array, path: Array, link: Array | int = 0
) -> Taken:
    """Take a path, with holding times drawn at `position`. Leave `link` out for a cycle's first."""
    following = (link >> 32 << 32) + gather(table.link, path)
    if table.rewards is None:
        return Taken(following, _sums_of(table, stream, position, path))
    gained = LongRunSums(
        time=gather(table.time, path),
        down_time=gather(table.rewards.down_time, path),
        entries=gather(table.rewards.entries, path),
        log_weight=None if table.log_weight is None else gather(table.log_weight, path),
    )
    return Taken(following, gained)


def _sums_of(table: PathTable, stream: Stream, position: Array, path: Array) -> Sums:
    xp = namespace(path)
    expected = gather(table.time, path)
    sampled = xp.zeros(path.shape, np.float32)
    standard = xp.zeros(path.shape, np.float32)
    for slot in range(table.slots):
        scale = gather(table.scales, path * table.slots + slot)
        first, second = uniform_pair(stream.bits(position, 1 + slot))
        # A negative scale stands for two holding times of one law.
        wait = -xp.log(xp.where(scale < 0, first * second, first))
        sampled += xp.floor(wait * scale) if table.discrete else wait * abs(scale)
        standard += xp.where(scale == 0, 0, wait)
    sampled = sampled.astype(float) * table.unit
    standard = standard.astype(float)
    if table.discrete:  # the slots hold only the periods waited
        sampled += steps_of(gather(table.link, path))
    log_weight = None if table.log_weight is None else gather(table.log_weight, path)
    return Sums(expected=expected, sampled=sampled, standard=standard, log_weight=log_weight)


def added(sums: Sums, gained: Sums) -> Sums:
    """Return the sums after a path. One that is None is not being kept, and stays None."""
    pairs = zip(sums, gained, strict=True)
    return Sums(*(None if total is None else total + gain for total, gain in pairs))


def outcome_on_table(table: PathTable, ledger: Ledger, stream: Stream, max_steps: Array) -> Outcome:
    """Return the cycles of a ledger, each with its first holding time."""
    outcome = outcome_of(ledger, max_steps, table.lead, stream, LEAD_DRAW)
    if table.discrete:
        return outcome._replace(sampled=outcome.sampled - table.untimed)
    return outcome
