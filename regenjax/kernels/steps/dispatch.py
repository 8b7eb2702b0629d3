"""Lanes that each run a cycle, and take up another when it is over.

A cycle's random numbers go by its number and its step, so it does not depend on its lane.

How far a cycle has got is kept in one 32-bit status word, `steps << 2 | end`. The end is `OPEN`
while the cycle goes on, and then `MISS`, `HIT` or `CUT`. So a word that equals `OPEN` belongs to a
cycle that has yet to take its first step.
"""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.basics.pytree import Node, static
from regenjax.basics.types import PyTree
from regenjax.kernels.lanes import gather, queue_of
from regenjax.kernels.lanewise.program import Lanewise, apart, joined
from regenjax.kernels.outcome import HIT, MISS, OPEN, Sums
from regenjax.kernels.steps.stepper import Stepper, Stride
from regenjax.kernels.steps.teams import ALL, TEAM, Teams, team_count
from regenjax.kernels.stream import U64, Stream

CUT = 3
"""The end of a cycle that was cut short, by the step cap or by a step that made no sense."""
END_BITS = 3
"""The mask that takes the end out of a status word."""
T = TypeVar("T")
U32 = np.uint32


class Walk(Node):
    """Batches of cycles, fixed by their random numbers. They can be run again and again."""

    stepper: Stepper
    streams: Stream
    """One for each batch."""
    cycles: int = static()
    wanted: Array | int
    """How many of each batch to run. It may be traced, so one compilation serves many sizes."""
    max_steps: Array
    halt: bool = static()
    """Whether a team takes no more cycles once one has been cut short."""

    @property
    def size(self) -> int:
        """The number of cycles in all the batches."""
        return len(self.streams.seed) * self.cycles


class ChainState(NamedTuple):
    """What a lane carries from step to step."""

    status: Array
    """The status word, which holds the cycle's steps and its end."""
    state: PyTree
    """The model's state; once the cycle is over, that before its last step.

    In the lanes it is taken `apart`.
    """
    sums: Sums
    """What the cycle has added up so far, its log likelihood ratio included."""
    row: PyTree = None
    """Its row in a partial table, the way out that it took, or `OPEN` if it is outside.

    It is None if there is no table.
    """

    def in_lanes(self, count: int) -> "ChainState":
        """Return a copy of this chain in each of `count` lanes."""
        chain = self._replace(state=apart(self.state))
        return jax.tree.map(lambda x: jnp.repeat(x[..., None], count, -1), chain)


class Lanes(NamedTuple):
    """The state of all the lanes. They are the last axis of each array but `following`."""

    job: Array
    following: Array
    """The next job of each team."""
    position: Array
    """Where in its stream the next step's random numbers begin."""
    chain: ChainState


def pick(which: Array, first: T, second: T) -> T:
    """Return the first of two like pytrees where `which` is true, and the second elsewhere."""
    return jax.tree.map(lambda a, b: jnp.where(which, a, b), first, second)


def after(chain: ChainState, stride: Stride, max_steps: Array) -> ChainState:
    """Return one chain after a step. One whose cycle is over stays as it is."""
    going = chain.status & END_BITS == OPEN
    steps = (chain.status >> 2) + 1
    end = jnp.where(steps >= jnp.asarray(max_steps, U32), U32(CUT), U32(OPEN))
    end = jnp.where(stride.hit, U32(HIT), jnp.where(stride.regenerated, U32(MISS), end))
    reached = jnp.where(stride.sound & stride.clean, end, U32(CUT))
    status = jnp.where(going, steps << 2 | reached, chain.status)
    sums = jax.tree.map(
        lambda total, gain: total + jnp.where(going, gain, 0.0), chain.sums, stride.gained
    )
    state = pick(status & END_BITS == OPEN, stride.state, chain.state)
    return chain._replace(status=status, state=state, sums=sums)


def opening(stepper: Stepper) -> ChainState:
    """Return a chain that is about to begin a cycle."""
    return ChainState(jnp.asarray(OPEN, U32), stepper.start(), stepper.no_sums())


def lane_program(
    fresh: ChainState, function: Callable[..., tuple[ChainState, PyTree]], smooth: bool = False
) -> Lanewise:
    """Compile `function(key, chain)` to run in lanes, for chains that are shaped like `fresh`.

    The function returns the chain a step on, and anything else.
    """

    def one(key: Array, chain: ChainState) -> tuple[ChainState, PyTree]:
        chain = chain._replace(state=joined(chain.state, fresh.state))
        chain, rest = function(key, chain)
        return chain._replace(state=apart(chain.state)), rest

    return Lanewise(one, fresh._replace(state=apart(fresh.state)), smooth=smooth)


class Dispatcher(abc.ABC):
    """Deals jobs to lanes. A job is a cycle; or, if there is a `queue` of cycles, a place in it."""

    def __init__(self, walk: Walk, teams: Teams, queue: Array | None) -> None:
        self.walk = walk
        self.teams = teams
        self.queue = queue

    @abc.abstractmethod
    def take_up(self, lanes: Lanes, free: Array, total: PyTree) -> Lanes:
        """Return the lanes, with those that are `free` set to begin their jobs."""

    def cycle(self, lanes: Lanes) -> Array:
        """Return each lane's cycle, counted over all the batches. An idle lane's is past the end."""
        return lanes.job if self.queue is None else gather(self.queue, lanes.job)

    def begin(self, chain: ChainState, total: PyTree) -> Lanes:
        """Return the lanes at their first jobs. Those that have none count as finished."""
        jobs, following = self.teams.begin()
        finished = chain._replace(status=jnp.asarray(MISS, U32)).in_lanes(len(jobs))
        lanes = Lanes(jobs, following, jobs.astype(U64), finished)
        return self.take_up(lanes, jobs >= 0, total)

    def move_on(self, lanes: Lanes, total: PyTree) -> Lanes:
        """Give the lanes whose cycles are over their next."""
        end = lanes.chain.status & END_BITS
        taken = jnp.where((end == CUT) & self.walk.halt, ALL, end != OPEN).astype(np.int32)
        jobs, following = self.teams.deal(lanes.job, lanes.following, taken)
        return self.take_up(lanes._replace(job=jobs, following=following), end != OPEN, total)

    def loop(
        self,
        advance: Callable[[Lanes, T], tuple[Lanes, T]],
        total: T,
        like: ChainState | None = None,
    ) -> tuple[Lanes, T]:
        """Apply `advance(lanes, total)` until every job is done, and return the last lanes and total.

        `advance` takes a step or more. The chains are shaped as `like`, if that is given.
        """

        def is_busy(carry: tuple[Lanes, T]) -> Array:
            lanes, _ = carry
            return self.teams.busy(lanes.job)

        def body(carry: tuple[Lanes, T]) -> tuple[Lanes, T]:
            lanes, total = advance(*carry)
            return self.move_on(lanes, total), total

        first = self.begin(like or opening(self.walk.stepper), total)
        return lax.while_loop(is_busy, body, (first, total))

    def stuck_in(self, lanes: Lanes, lane: Array) -> PyTree:
        """Return the model's state in one lane."""
        state = jax.tree.map(lambda x: x[..., lane], lanes.chain.state)
        return joined(state, self.walk.stepper.start())

    def culprit(self, lanes: Lanes) -> PyTree:
        """Return for each batch a state in which a cycle was cut short, if the walk halted there."""
        state = self.stuck_in(lanes, jnp.argmax(lanes.chain.status & END_BITS == CUT))
        return jax.tree.map(lambda x: jnp.stack([x] * len(self.walk.streams.seed)), state)


class StepDispatcher(Dispatcher):
    """The lanes that run a walk's cycles, or those that are `waiting`, by one program."""

    def __init__(self, walk: Walk, program: Lanewise, waiting: Array | None = None) -> None:
        self.draws = U64(program.draws)
        batches = len(walk.streams.seed)
        teams_a_batch = math.ceil(team_count(walk.size, program.work) / batches)
        offsets = np.arange(batches) * walk.cycles
        counts = jnp.full(batches, walk.wanted)
        queue = None
        if waiting is not None:
            queues, counts = jax.vmap(queue_of)(waiting.reshape(batches, -1))
            queues = queues[:, :-1] + offsets[:, None].astype(np.int32)
            queue = jnp.append(queues, np.int32(walk.size))
        shares = jnp.arange(teams_a_batch + 1)[None] * counts[:, None] // teams_a_batch
        bounds = jnp.asarray(offsets[:, None] + shares)
        teams = Teams(bounds[:, :-1].ravel(), bounds[:, 1:].ravel(), walk.size)
        super().__init__(walk, teams, queue)

        # Each lane gets its batch's stream, moved back so that cycles count over all the batches.
        seeds = walk.streams.seed - offsets.astype(U64) * walk.streams.increment
        streams = walk.streams._replace(seed=seeds)
        self.streams = Stream(*(jnp.tile(jnp.repeat(x, teams_a_batch), TEAM) for x in streams))

    def take_up(self, lanes: Lanes, free: Array, total: PyTree) -> Lanes:
        """Start the free lanes at their cycles' second draws. The first is for the first holding time."""
        status = jnp.where(free & (lanes.job < self.teams.idle), U32(OPEN), lanes.chain.status)
        position = jnp.where(free, self.streams.position(self.cycle(lanes), 1), lanes.position)
        return lanes._replace(position=position, chain=lanes.chain._replace(status=status))

    def step(self, program: Lanewise, lanes: Lanes) -> tuple[Lanes, PyTree]:
        """Return the lanes a step on, and whatever else the program gives."""
        stride = self.streams.stride
        chain, rest = program(lanes.position, stride, lanes.chain)
        return lanes._replace(position=lanes.position + self.draws * stride, chain=chain), rest


def as_link(status: Array) -> Array:
    """Return a status word in the form of a `Ledger`'s links, with the steps in the upper 32 bits."""
    return (status >> 2).astype(np.int64) << 32 | (status & END_BITS).astype(np.int64)
