"""The kernel for a jump model that cannot be listed: tables in its core, and steps outside.

The table kernel runs most cycles to their ends. A few lanes finish the rest: the cycles that left
the core, and the last long ones. They take steps until they are in the core again, and paths there.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.basics.pytree import replaced
from regenjax.kernels.lanes import DROP, gather, lane_count, pooled, queue_of
from regenjax.kernels.lanewise.program import Lanewise
from regenjax.kernels.outcome import HIT, MISS, OPEN, Ledger, Outcome, Sums, outcome_of
from regenjax.kernels.steps import dispatch
from regenjax.kernels.steps.teams import TEAM, Teams
from regenjax.kernels.stream import U64, Stream
from regenjax.kernels.tables import path_kernel as path_kernel
from regenjax.kernels.tables.partial_table import PartialTable

LANES = 32
"""On a CPU. With more, a single long cycle would cost more; with fewer, many short ones."""


def _step(
    core: PartialTable, max_steps: Array, key: Array, chain: dispatch.ChainState
) -> tuple[dispatch.ChainState, None]:
    """One chain's step outside the table. If it has just left, that is by a move out of the core."""
    leaving = chain.row < 0
    going = chain.mark & 3 == OPEN
    origin = jnp.where(leaving, ~chain.row, len(core.states))
    state = jnp.where(leaving, core.states.at[origin].get(mode="clip"), chain.state)
    slots = np.arange(core.stepper.move_count(), dtype=dispatch.U32)
    allowed = gather(core.exits, origin)[slots // 32] >> slots % 32 & 1 > 0
    stride = core.stepper.step(state, chain.mark == OPEN, key, allowed)
    found = gather(core.index, core.place(stride.state[None])[0])
    inside = jnp.array_equal(gather(core.states, found), stride.state)
    moved = dispatch.after(chain._replace(state=state), stride, max_steps)
    row = jnp.where(inside & (moved.mark & 3 == OPEN), gather(core.table.rows, found), OPEN)
    return moved._replace(row=jnp.where(going, row, chain.row)), None


class _Finishers(dispatch.Dispatcher):
    """The lanes that finish the cycles still open. A job is a place in the queue of those."""

    def __init__(self, walk: dispatch.Walk, core: PartialTable, links: Array) -> None:
        self.core = core
        wanted = jnp.arange(walk.size, dtype=np.int32) % walk.cycles < walk.wanted
        left = (links.astype(dispatch.U32) > HIT) & wanted
        queue, count = queue_of(left)
        teams = -(-lane_count(walk.size, per_lane=1, most=LANES) // TEAM)
        bounds = jnp.arange(teams + 1) * count // teams
        super().__init__(walk, Teams(bounds[:-1], bounds[1:], walk.size), queue)

    def _mark(self, steps: Array, row: Array) -> Array:
        open_ = jnp.where(steps >= self.walk.max_steps, dispatch.CUT, OPEN)
        return steps.astype(dispatch.U32) << 2 | jnp.where(
            row.astype(dispatch.U32) > HIT, open_, row
        ).astype(dispatch.U32)

    def take_up(self, lanes: dispatch.Lanes, free: Array, total: Ledger) -> dispatch.Lanes:
        link = gather(total.links, jnp.minimum(self.cycle(lanes), self.walk.size - 1))
        free &= lanes.job < self.teams.idle
        chain = lanes.chain
        row = link.astype(np.int32)
        chain = chain._replace(
            mark=jnp.where(free, self._mark(link >> 32, row), chain.mark),
            sums=jax.tree.map(lambda x: jnp.where(free, 0.0, x), chain.sums),
            row=jnp.where(free, row, chain.row),
        )
        return lanes._replace(chain=chain)

    def streams_of(self, cycle: Array) -> Stream:
        """Each lane's, from its cycle's first random number."""
        member, number = jnp.divmod(jnp.minimum(cycle, self.walk.size - 1), self.walk.cycles)
        stream = Stream(*(gather(x, member) for x in self.walk.streams))
        return stream._replace(seed=stream.position(number, 0))

    def by_paths(self, chain: dispatch.ChainState, stream: Stream) -> dispatch.ChainState:
        """The chains, once each has ended or left the table."""
        table = self.core.table

        def follow(stream: Stream, chain: dispatch.ChainState) -> dispatch.ChainState:
            steps = chain.mark >> 2
            position = stream.seed + steps.astype(U64) * path_kernel.DRAWS_PER_STEP * stream.stride
            path = path_kernel.choose(table, chain.row, stream.bits(position))
            link = gather(table.link, path)
            gained = path_kernel.sums_of(table, stream, position, path)
            pairs = zip(chain.sums, gained, strict=True)
            sums = Sums(*(None if x is None else x + gain for x, gain in pairs))
            row = link.astype(np.int32)
            return dispatch.ChainState(self._mark(steps + (link >> 32), row), None, sums, row)

        def one(lane: tuple[Stream, dispatch.ChainState]) -> dispatch.ChainState:
            step = functools.partial(follow, lane[0])
            return lax.while_loop(lambda x: (x.mark & 3 == OPEN) & (x.row > OPEN), step, lane[1])

        # A CPU takes the lanes in turn: XLA makes one function of so small a loop, and then a
        # cycle of thousands of steps costs little more than in scalar code.
        lanes = stream, chain._replace(state=None)
        end = lax.map(one, lanes) if jax.default_backend() == "cpu" else jax.vmap(one)(lanes)
        return end._replace(state=chain.state)

    def by_a_step(
        self, program: Lanewise, chain: dispatch.ChainState, stream: Stream
    ) -> dispatch.ChainState:
        """Its draws are numbered down from -1, as the table's are up from 0."""
        draw = 1 + (chain.mark >> 2).astype(U64) * U64(program.draws)
        return program(stream.seed - draw * stream.stride, -stream.stride, chain)[0]

    def stuck_in(self, lanes: dispatch.Lanes, lane: Array) -> Any:
        row = lanes.chain.row[lane]
        number = jnp.where(row < 0, ~row, jnp.argmax(self.core.table.rows == row))
        return jnp.where(row == OPEN, super().stuck_in(lanes, lane), self.core.states[number])


def _run(fixed: tuple[PartialTable, dispatch.Walk], streams: Stream) -> tuple[Ledger, Any]:
    core = fixed[0]
    walk = replaced(fixed[1], streams=streams)
    ledger = path_kernel.run_streams(
        core.table, streams, walk.max_steps, walk.cycles, walk.halt, LANES, walk.wanted
    )
    like = dispatch.opening(core.stepper)._replace(row=jnp.asarray(MISS, np.int32))
    program = dispatch.lane_program(like, functools.partial(_step, core, walk.max_steps))
    dispatcher = _Finishers(walk, core, ledger.links)

    def advance(lanes: dispatch.Lanes, ledger: Ledger) -> tuple[dispatch.Lanes, Ledger]:
        stream = dispatcher.streams_of(cycle := dispatcher.cycle(lanes))
        chain = dispatcher.by_a_step(program, dispatcher.by_paths(lanes.chain, stream), stream)
        over = jnp.where(chain.mark & 3 == OPEN, walk.size, cycle)
        pairs = zip(ledger.sums, chain.sums, strict=True)
        sums = Sums(*(total if x is None else total.at[over].add(x, **DROP) for total, x in pairs))
        links = ledger.links.at[over].set(dispatch.as_link(chain.mark), **DROP)
        return lanes._replace(chain=chain), Ledger(links, sums)

    lanes, ledger = dispatcher.loop(advance, ledger, like)
    return jax.tree.map(lambda x: x.reshape(-1, walk.cycles), ledger), dispatcher.culprit(lanes)


def run_partial(core: PartialTable, walk: dispatch.Walk, stream: Stream) -> tuple[Outcome, Any]:
    """Run a walk of one batch. Also give a state in which a cycle was cut short, if one was."""
    ledger, culprit = pooled(_run, (core, replaced(walk, streams=None)), walk.streams, walk.cycles)
    lead = core.stepper.lead()
    return outcome_of(ledger, walk.max_steps, lead, stream, path_kernel.LEAD_DRAW), culprit
