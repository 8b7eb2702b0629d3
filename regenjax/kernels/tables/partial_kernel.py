"""The kernel for a jump model that cannot be listed: paths among its frequent states, steps outside.

The table kernel runs most cycles to their ends. A few lanes finish the rest: the cycles that left
the table, and the last long ones. They take steps until they are in it again, and paths there.

These lanes are the step kernel's, so they keep a cycle's steps and end as a `dispatch` status word.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.basics.device import on_accelerator
from regenjax.basics.pytree import replaced
from regenjax.kernels.lanes import DROP, gather, lane_count, pooled, queue_of
from regenjax.kernels.lanewise.program import Lanewise
from regenjax.kernels.outcome import HIT, MISS, OPEN, Ledger, Outcome, Sums, outcome_of
from regenjax.kernels.steps import dispatch
from regenjax.kernels.steps.dispatch import ChainState, Lanes, Walk
from regenjax.kernels.steps.teams import TEAM, Teams
from regenjax.kernels.stream import U64, Stream
from regenjax.kernels.tables.follow import (
    DRAWS_PER_STEP,
    LEAD_DRAW,
    added,
    draw_path,
    row_of,
    steps_of,
    take_path,
)
from regenjax.kernels.tables.partial_table import PartialTable
from regenjax.kernels.tables.path_kernel import run_streams

U32 = np.uint32
LANES = 32
"""How many lanes finish cycles on a CPU. With more, a single long cycle would cost more; with fewer,
many short ones. A judgement."""


def _is_going(chain: ChainState) -> Array:
    return (chain.status & 3) == OPEN


def _steps_taken(chain: ChainState) -> Array:
    return chain.status >> 2


def _step(
    partial: PartialTable, max_steps: Array, key: Array, chain: ChainState
) -> tuple[ChainState, None]:
    """Take one chain's step outside the table. If it has just left, that is by a move that leads out."""
    leaving = chain.row < 0
    origin = jnp.where(leaving, ~chain.row, len(partial.states))
    left_from = jnp.asarray(partial.states).at[origin].get(mode="clip")
    state = jnp.where(leaving, left_from, chain.state)
    slots = np.arange(partial.stepper.move_count(), dtype=U32)
    words = gather(partial.exits, origin)[slots // 32]
    allowed = ((words >> (slots % 32)) & 1) > 0
    is_first = chain.status == OPEN
    stride = partial.stepper.step(state, is_first, key, allowed)

    found = gather(partial.index, partial.place(stride.state[None])[0])
    inside = jnp.array_equal(gather(partial.states, found), stride.state)
    moved = dispatch.after(chain._replace(state=state), stride, max_steps)
    row = jnp.where(inside & _is_going(moved), gather(partial.table.rows, found), OPEN)
    return moved._replace(row=jnp.where(_is_going(chain), row, chain.row)), None


class _Finishers(dispatch.Dispatcher):
    """The lanes that finish the cycles still open. A job is a place in the queue of those."""

    def __init__(self, walk: Walk, partial: PartialTable, links: Array) -> None:
        self.partial = partial
        wanted = jnp.arange(walk.size, dtype=np.int32) % walk.cycles < walk.wanted
        unfinished = links.astype(U32) > HIT  # without a sign, so that the ways out count too
        queue, count = queue_of(unfinished & wanted)
        teams = math.ceil(lane_count(walk.size, per_lane=1, most=LANES) / TEAM)
        bounds = jnp.arange(teams + 1) * count // teams
        super().__init__(walk, Teams(bounds[:-1], bounds[1:], walk.size), queue)

    def _status(self, link: Array) -> Array:
        """Return the status word of a cycle that has this link."""
        steps = steps_of(link)
        row = row_of(link)
        if_unfinished = jnp.where(steps >= self.walk.max_steps, dispatch.CUT, OPEN)
        end = jnp.where(row.astype(U32) > HIT, if_unfinished, row)
        return (steps.astype(U32) << 2) | end.astype(U32)

    def take_up(self, lanes: Lanes, free: Array, total: Ledger) -> Lanes:
        link = gather(total.links, jnp.minimum(self.cycle(lanes), self.walk.size - 1))
        free &= lanes.job < self.teams.idle
        chain = lanes.chain._replace(
            status=jnp.where(free, self._status(link), lanes.chain.status),
            sums=jax.tree.map(lambda x: jnp.where(free, 0.0, x), lanes.chain.sums),
            row=jnp.where(free, row_of(link), lanes.chain.row),
        )
        return lanes._replace(chain=chain)

    def streams_of(self, cycle: Array) -> Stream:
        """Return each lane's stream, from its cycle's first random number on."""
        member, number = jnp.divmod(jnp.minimum(cycle, self.walk.size - 1), self.walk.cycles)
        stream = Stream(*(gather(field, member) for field in self.walk.streams))
        return stream._replace(seed=stream.position(number, 0))

    def by_paths(self, chains: ChainState, streams: Stream) -> ChainState:
        """Return the chains once each has ended or left the table."""
        table = self.partial.table

        def is_on_table(chain: ChainState) -> Array:
            return _is_going(chain) & (chain.row > OPEN)

        def by_a_path(stream: Stream, chain: ChainState) -> ChainState:
            steps = _steps_taken(chain)
            position = stream.seed + steps.astype(U64) * DRAWS_PER_STEP * stream.stride
            path = draw_path(table, chain.row, stream.bits(position))
            link, gained = take_path(table, stream, position, path, steps.astype(np.int64) << 32)
            sums = added(chain.sums, gained)
            return chain._replace(status=self._status(link), sums=sums, row=row_of(link))

        def one_lane(lane: tuple[Stream, ChainState]) -> ChainState:
            stream, chain = lane
            return lax.while_loop(is_on_table, functools.partial(by_a_path, stream), chain)

        lanes = (streams, chains._replace(state=None))
        # A CPU takes the lanes in turn: XLA makes one function of so small a loop, and then a
        # cycle of thousands of steps costs little more than in scalar code.
        on_cpu = not on_accelerator()
        ended = lax.map(one_lane, lanes) if on_cpu else jax.vmap(one_lane)(lanes)
        return ended._replace(state=chains.state)

    def by_a_step(self, program: Lanewise, chains: ChainState, streams: Stream) -> ChainState:
        """Return the chains a step on. Its draws are numbered down from -1, as a path's are up from 0."""
        draw = 1 + _steps_taken(chains).astype(U64) * U64(program.draws)
        moved, _ = program(streams.seed - draw * streams.stride, -streams.stride, chains)
        return moved

    def stuck_in(self, lanes: Lanes, lane: Array) -> Array:
        row = lanes.chain.row[lane]
        number = jnp.where(row < 0, ~row, jnp.argmax(self.partial.table.rows == row))
        return jnp.where(row == OPEN, super().stuck_in(lanes, lane), self.partial.states[number])


def _run(fixed: tuple[PartialTable, Walk], streams: Stream) -> tuple[Ledger, Array]:
    partial, walk = fixed
    walk = replaced(walk, streams=streams)
    ledger = run_streams(
        partial.table, streams, walk.max_steps, walk.cycles, walk.halt, LANES, walk.wanted
    )
    like = dispatch.opening(partial.stepper)._replace(row=jnp.asarray(MISS, np.int32))
    program = dispatch.lane_program(like, functools.partial(_step, partial, walk.max_steps))
    finishers = _Finishers(walk, partial, ledger.links)

    def advance(lanes: Lanes, ledger: Ledger) -> tuple[Lanes, Ledger]:
        cycle = finishers.cycle(lanes)
        streams = finishers.streams_of(cycle)
        chains = finishers.by_paths(lanes.chain, streams)
        chains = finishers.by_a_step(program, chains, streams)
        ended = jnp.where(_is_going(chains), walk.size, cycle)
        totals = [
            total if gain is None else total.at[ended].add(gain, **DROP)
            for total, gain in zip(ledger.sums, chains.sums, strict=True)
        ]
        links = ledger.links.at[ended].set(dispatch.as_link(chains.status), **DROP)
        return lanes._replace(chain=chains), Ledger(links, Sums(*totals))

    lanes, ledger = finishers.loop(advance, ledger, like)
    by_stream = jax.tree.map(lambda field: field.reshape(-1, walk.cycles), ledger)
    return by_stream, finishers.culprit(lanes)


def run_partial(partial: PartialTable, walk: Walk, stream: Stream) -> tuple[Outcome, Array]:
    """Return the cycles of a walk of one batch, and a state in which one was cut short, if one was."""
    fixed = (partial, replaced(walk, streams=None))
    ledger, culprit = pooled(_run, fixed, walk.streams, walk.cycles)
    return outcome_of(ledger, walk.max_steps, partial.stepper.lead(), stream, LEAD_DRAW), culprit
