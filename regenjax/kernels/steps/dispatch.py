"""Lanes that each run a cycle, and take up another when it is over.

A cycle's random numbers go by its number and its step, so it does not depend on its lane.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.basics.pytree import Node, static
from regenjax.kernels.lanes import gather, queue_of
from regenjax.kernels.lanewise.program import Lanewise, apart, joined
from regenjax.kernels.outcome import HIT, MISS, OPEN, Sums
from regenjax.kernels.steps.stepper import Stepper, Stride
from regenjax.kernels.steps.teams import ALL, TEAM, Teams, team_count
from regenjax.kernels.stream import U64, Stream

CUT = 3
"""A mark is a cycle's steps << 2 | `MISS`, `HIT`, `OPEN`, or this if it was cut short."""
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
        return len(self.streams.seed) * self.cycles


class ChainState(NamedTuple):
    """What a lane carries from step to step."""

    mark: Array
    state: Any
    """Before the last step, once the cycle is over. In the lanes it is taken `apart`."""
    sums: Sums
    """The log likelihood ratio is among them."""
    row: Any = None
    """Beside a table: its row there, the way out that it took, or `OPEN` if it is outside."""

    def in_lanes(self, count: int) -> "ChainState":
        """The same in so many lanes."""
        chain = self._replace(state=apart(self.state))
        return jax.tree.map(lambda x: jnp.repeat(x[..., None], count, -1), chain)


class Lanes(NamedTuple):
    """The lanes are the last axis of each array but `following`, which has one entry a team."""

    job: Array
    following: Array
    position: Array
    """Of the next step's random numbers."""
    chain: ChainState


def pick(which: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(which, a, b), first, second)


def after(chain: ChainState, stride: Stride, max_steps: Array) -> ChainState:
    """One chain after a stride. One whose cycle is over stays as it is."""
    going = chain.mark & 3 == OPEN
    steps = (chain.mark >> 2) + 1
    end = jnp.where(steps >= jnp.asarray(max_steps, U32), U32(CUT), U32(OPEN))
    end = jnp.where(stride.hit, U32(HIT), jnp.where(stride.regenerated, U32(MISS), end))
    reached = jnp.where(stride.sound & stride.clean, end, U32(CUT))
    mark = jnp.where(going, steps << 2 | reached, chain.mark)
    sums = jax.tree.map(
        lambda total, gain: total + jnp.where(going, gain, 0.0), chain.sums, stride.gained
    )
    state = pick(mark & 3 == OPEN, stride.state, chain.state)
    return chain._replace(mark=mark, state=state, sums=sums)


def opening(stepper: Stepper) -> ChainState:
    """A chain that is about to begin a cycle."""
    return ChainState(jnp.asarray(OPEN, U32), stepper.start(), stepper.no_sums())


def lane_program(
    fresh: ChainState, function: Callable[..., tuple[ChainState, Any]], smooth: bool = False
) -> Lanewise:
    """`function(key, chain)`, which gives the chain a step on, and anything else."""

    def one(key: Array, chain: ChainState) -> tuple[ChainState, Any]:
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
    def take_up(self, lanes: Lanes, free: Array, total: Any) -> Lanes:
        """The free lanes set to begin their jobs."""

    def cycle(self, lanes: Lanes) -> Array:
        """Counted over all the batches. An idle lane's is past the end."""
        return lanes.job if self.queue is None else gather(self.queue, lanes.job)

    def begin(self, chain: ChainState, total: Any) -> Lanes:
        jobs, following = self.teams.begin()
        chain = chain._replace(mark=jnp.asarray(MISS, U32)).in_lanes(len(jobs))
        return self.take_up(Lanes(jobs, following, jobs.astype(U64), chain), jobs >= 0, total)

    def move_on(self, lanes: Lanes, total: Any) -> Lanes:
        """Give the lanes whose cycles are over their next."""
        end = lanes.chain.mark & 3
        taken = jnp.where((end == CUT) & self.walk.halt, ALL, end != OPEN).astype(np.int32)
        jobs, following = self.teams.deal(lanes.job, lanes.following, taken)
        return self.take_up(lanes._replace(job=jobs, following=following), end != OPEN, total)

    def loop(
        self,
        advance: Callable[[Lanes, Any], tuple[Lanes, Any]],
        total: Any,
        like: ChainState | None = None,
    ) -> Any:
        """Apply `advance(lanes, total)`, which takes a step or more, until every job is done."""

        def body(carry: tuple[Lanes, Any]) -> tuple[Lanes, Any]:
            lanes, total = advance(*carry)
            return self.move_on(lanes, total), total

        first = self.begin(like or opening(self.walk.stepper), total)
        return lax.while_loop(lambda x: self.teams.busy(x[0].job), body, (first, total))

    def stuck_in(self, lanes: Lanes, lane: Array) -> Any:
        state = jax.tree.map(lambda x: x[..., lane], lanes.chain.state)
        return joined(state, self.walk.stepper.start())

    def culprit(self, lanes: Lanes) -> Any:
        """For each batch, a state in which a cycle was cut short, if the walk halted there."""
        state = self.stuck_in(lanes, jnp.argmax(lanes.chain.mark & 3 == CUT))
        return jax.tree.map(lambda x: jnp.stack([x] * len(self.walk.streams.seed)), state)


class StepDispatcher(Dispatcher):
    """The lanes that run a walk's cycles, or those that are `waiting`, by one program."""

    def __init__(self, walk: Walk, program: Lanewise, waiting: Array | None = None) -> None:
        self.draws = U64(program.draws)
        queue = None
        batches = len(walk.streams.seed)
        teams = -(-team_count(walk.size, program.work) // batches)
        offsets = np.arange(batches) * walk.cycles
        counts = jnp.full(batches, walk.wanted)
        if waiting is not None:
            queues, counts = jax.vmap(queue_of)(waiting.reshape(batches, -1))
            queues = queues[:, :-1] + offsets[:, None].astype(np.int32)
            queue = jnp.append(queues, np.int32(walk.size))
        bounds: Any = offsets[:, None] + jnp.arange(teams + 1)[None] * counts[:, None] // teams
        shares = Teams(bounds[:, :-1].ravel(), bounds[:, 1:].ravel(), walk.size)
        super().__init__(walk, shares, queue)
        seed, increment, stride = walk.streams
        streams = Stream(seed - offsets.astype(U64) * increment, increment, stride)
        self.streams = Stream(*(jnp.tile(jnp.repeat(x, teams), TEAM) for x in streams))

    def take_up(self, lanes: Lanes, free: Array, total: Any) -> Lanes:
        """The first draw of a cycle is its lead's."""
        mark = jnp.where(free & (lanes.job < self.teams.idle), U32(OPEN), lanes.chain.mark)
        position = jnp.where(free, self.streams.position(self.cycle(lanes), 1), lanes.position)
        return lanes._replace(position=position, chain=lanes.chain._replace(mark=mark))

    def step(self, program: Lanewise, lanes: Lanes) -> tuple[Lanes, Any]:
        stride = self.streams.stride
        chain, rest = program(lanes.position, stride, lanes.chain)
        return lanes._replace(position=lanes.position + self.draws * stride, chain=chain), rest


def as_link(mark: Array) -> Array:
    return (mark >> 2).astype(np.int64) << 32 | (mark & 3).astype(np.int64)
