"""The kernel for a table of single moves, and derivatives of sums along its paths.

Whatever a step adds to its cycle is one table's entry for the move, plus another's times the holding
time. So a sum along a path is linear in those tables, and JAX differentiates the tables as it would
any array. As in `replay`, a derivative follows the same paths again and stores none.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from regenjax.basics.batching import any_lane
from regenjax.basics.pytree import Node, moving_tangents, split_leaves, static
from regenjax.kernels.lanes import DROP, gather, lane_count, stored
from regenjax.kernels.linear import linear_map
from regenjax.kernels.outcome import HIT, OPEN
from regenjax.kernels.stream import U64, Stream, uniform_pair
from regenjax.kernels.tables.follow import own_or_alias

T = TypeVar("T")
CUT = OPEN
"""Where a move leads if it meets a fault, which cuts the cycle short."""
FIRST_ROW = OPEN + 1
"""A move leads to `MISS`, `HIT`, `CUT`, or this plus the number of a row."""

# What each of a step's draws is for. A cycle's first holding time has one draw before them all.
MOVE_DRAW = 0
HOLD_DRAW = 1
DRAWS_PER_STEP = 2


class MoveWalk(Node):
    """Cycles that are fixed by their random numbers. The arrays have one entry a move, row by row."""

    cells: Array
    """Walker's alias table, as in a `PathTable`."""
    leads_to: Array
    """As `FIRST_ROW` describes."""
    scale: Array
    """The scale of the holding time before the move. In discrete time, that of the periods waited."""
    start: Array
    """The row of a cycle's first step."""
    stream: Stream
    max_steps: Array
    row_bits: int = static()
    """A row has 2 ** row_bits moves."""
    cycles: int = static()
    discrete: bool = static()
    halt: bool = static()
    """Whether a lane takes no more cycles once one has been cut short."""


class Gain(NamedTuple):
    """What each move adds to a sum. None stands for 0."""

    fixed: Array | None = None
    """What it adds whatever the holding time."""
    per_time: Array | None = None
    """What it adds for each unit of the holding time."""


class _Taken(NamedTuple):
    """The step that each lane has just taken."""

    cycle: Array
    """Past the end, if the lane is idle."""
    move: Array
    held: Array
    """The holding time before the move."""
    link: Array
    """As in a `Ledger`."""


class _Lanes(NamedTuple):
    """The cycle that each lane has in hand, and how far it has come."""

    cycle: Array
    row: Array
    steps: Array


def _draw_move(walk: MoveWalk, row: Array, bits: Array) -> Array:
    """Return a move from `row`. The top bits pick a cell, and the others one of its two moves."""
    first = row << walk.row_bits
    column = (bits >> U64(64 - walk.row_bits)).astype(np.int32)
    word = stored(gather(walk.cells, first + column))
    return stored(own_or_alias(first, column, word, bits))


def _fold(walk: MoveWalk, add: Callable[[T, _Taken], T], total: T) -> T:
    """Return `total` after `add` has taken in every step. Of n lanes, each runs every nth cycle."""
    count = lane_count(walk.cycles, per_lane=16, most=1024)
    stream = walk.stream

    def advance(carry: tuple[_Lanes, T]) -> tuple[_Lanes, T]:
        lanes, total = carry
        position = stream.position(lanes.cycle, 1 + lanes.steps * DRAWS_PER_STEP)
        move = _draw_move(walk, lanes.row, stored(stream.bits(position, MOVE_DRAW)))
        uniform, _ = uniform_pair(stream.bits(position, HOLD_DRAW))
        wait = -jnp.log(uniform)
        held = gather(walk.scale, move) * wait.astype(float)
        if walk.discrete:
            held = 1 + jnp.floor(held)
        reached = stored(gather(walk.leads_to, move))
        steps = lanes.steps + 1
        link = (steps.astype(np.int64) << 32) | reached.astype(np.int64)
        total = add(total, _Taken(lanes.cycle, move, held, link))

        over = (reached < FIRST_ROW) | (steps >= walk.max_steps)
        skipped = jnp.where((reached > HIT) & walk.halt, walk.cycles, count)
        cycle = jnp.minimum(lanes.cycle + over * skipped, walk.cycles).astype(np.int32)
        row = jnp.where(over, walk.start, reached - FIRST_ROW)
        return _Lanes(cycle, row, jnp.where(over, 0, steps)), total

    def busy(carry: tuple[_Lanes, T]) -> Array:
        lanes, _ = carry
        return any_lane(lanes.cycle < walk.cycles)

    zeros = jnp.zeros(count, np.int32)
    first = _Lanes(jnp.arange(count, dtype=np.int32), zeros + walk.start, zeros)
    _, total = lax.while_loop(busy, advance, (first, total))
    return total


def _added(sums: Array, gain: Gain, taken: _Taken) -> Array:
    values = 0.0 if gain.fixed is None else gather(gain.fixed, taken.move)
    if gain.per_time is not None:
        values += gather(gain.per_time, taken.move) * taken.held
    return sums.at[taken.cycle].add(values, **DROP)


def run_moves(walk: MoveWalk, gains: dict[str, Gain]) -> tuple[Array, dict[str, Array]]:
    """Return each cycle's link, and its sum of each of the gains. They have no derivatives."""
    walk, gains = lax.stop_gradient((walk, gains))

    def add(total: tuple[Array, dict[str, Array]], taken: _Taken) -> tuple[Array, dict[str, Array]]:
        links, sums = total
        links = links.at[taken.cycle].set(taken.link, **DROP)
        return links, {name: _added(sums[name], gains[name], taken) for name in gains}

    unrun = jnp.full(walk.cycles, CUT, np.int64)
    return _fold(walk, add, (unrun, {name: jnp.zeros(walk.cycles) for name in gains}))


def move_slopes(walk: MoveWalk, gains: dict[str, Gain]) -> dict[str, Array]:
    """Return zeros that have the derivatives of the sums that `run_moves` gives, by the gains.

    They cost nothing unless they are differentiated.
    """
    return _slopes(lax.stop_gradient(walk), gains)


@jax.custom_jvp
def _slopes(walk: MoveWalk, gains: dict[str, Gain]) -> dict[str, Array]:
    return {name: jnp.zeros(walk.cycles) for name in gains}


def _moving(tangents: dict[str, Gain]) -> dict[str, Gain]:
    """Return the gains' tangents with None for each symbolic zero, and without gains that have no other."""
    moving = moving_tangents(tangents)
    places = range(len(jax.tree.leaves(tangents)))
    _, rebuild = split_leaves(tangents, places)
    changes = rebuild([moving.get(place) for place in places])
    return {name: gain for name, gain in changes.items() if jax.tree.leaves(gain)}


def _slopes_jvp(
    primals: tuple[MoveWalk, dict[str, Gain]], tangents: tuple[MoveWalk, dict[str, Gain]]
) -> tuple[dict[str, Array], dict[str, Array]]:
    walk, gains = primals
    _, gain_tangents = tangents
    zeros = _slopes(walk, gains)
    changes = _moving(gain_tangents)
    slopes = {}
    if changes:
        backward = functools.partial(_backward, jax.tree.structure(changes))
        like = {name: zeros[name] for name in changes}
        slopes = linear_map(_forward, backward, walk, changes, like)
    return zeros, {name: slopes.get(name, jnp.zeros_like(x)) for name, x in zeros.items()}


_slopes.defjvp(_slopes_jvp, symbolic_zeros=True)


def _forward(walk: MoveWalk, changes: dict[str, Gain]) -> dict[str, Array]:
    """Return how each cycle's sums change, if the gains change by so much."""
    _, sums = run_moves(walk, changes)
    return sums


def _backward(structure: PyTreeDef, walk: MoveWalk, seeds: dict[str, Array]) -> dict[str, Gain]:
    """Return the transpose of `_forward`: for each move, the sum of the `seeds` of cycles that take it."""

    def pulled(gain: Gain, seed: Array, taken: _Taken) -> Gain:
        own = seed.at[taken.cycle].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        fixed, per_time = gain
        if fixed is not None:
            fixed = fixed.at[taken.move].add(own, **DROP)
        if per_time is not None:
            per_time = per_time.at[taken.move].add(own * taken.held, **DROP)
        return Gain(fixed, per_time)

    def add(total: dict[str, Gain], taken: _Taken) -> dict[str, Gain]:
        return {name: pulled(gain, seeds[name], taken) for name, gain in total.items()}

    zeros = [jnp.zeros(len(walk.cells))] * structure.num_leaves
    return _fold(walk, add, jax.tree.unflatten(structure, zeros))
