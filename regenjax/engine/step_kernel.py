"""The kernel for models that are not listed: one step at a time, in lanes that restart.

Lane j runs cycles j, j + lanes, and so on, each to its end. Keeping the first n cycles to finish
would favour short ones.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax._pytree import Node, static
from regenjax.engine.lanes import DROP, any_lane, lane_count
from regenjax.engine.outcome import Outcome
from regenjax.engine.stream import Stream


class Stride(NamedTuple):
    """One step of one chain."""

    state: Any
    sampled: Array
    expected: Array
    log_weight: Array
    hit: Array
    regenerated: Array
    sound: Array
    """False if the model gave nonsense, or no way on."""


class Stepper(Node, abc.ABC):
    """A model under a sampler, for one chain."""

    exponential_holds: ClassVar[bool] = False
    """Whether each step's time is one exponential holding time, in continuous time."""

    @abc.abstractmethod
    def start(self) -> Any:
        """The state in which every cycle begins."""

    @abc.abstractmethod
    def lead(self) -> Array | None:
        """The mean of an exponential first holding time, which `step` then leaves out."""

    @abc.abstractmethod
    def step(self, state: Any, first: Array, bits: tuple[Array, Array]) -> Stride:
        """Take one step, with 128 random bits. `first` marks the first of a cycle."""

    @abc.abstractmethod
    def log_weight_under(
        self, other: Any, state: Any, first: Array, bits: tuple[Array, Array]
    ) -> Array:
        """The log likelihood ratio that the stepper `other` gives the step that this one takes."""


class Lanes(NamedTuple):
    """Where each chain is."""

    cycle: Array
    """Past the end when the lane is idle."""
    state: Any
    steps: Array


class Walk(Node):
    """A batch of cycles, fixed by its random numbers. It can be run again and again."""

    stepper: Stepper
    stream: Stream
    cycles: int = static()
    wanted: Array | int
    """How many of the cycles to run. It may be traced, so one compilation serves many sizes."""
    max_steps: Array
    halt: bool = static()

    def _or_idle(self, cycle: Array) -> Array:
        return jnp.where(cycle < self.wanted, cycle, self.cycles)

    def begin(self) -> Lanes:
        lanes = lane_count(self.cycles, per_lane=16)
        start = jax.tree.map(lambda x: jnp.broadcast_to(x, (lanes, *x.shape)), self.stepper.start())
        return Lanes(
            self._or_idle(jnp.arange(lanes, dtype=np.int32)), start, jnp.zeros(lanes, np.int32)
        )

    def busy(self, lanes: Lanes) -> Array:
        return any_lane(lanes.cycle < self.cycles)

    def bits(self, lanes: Lanes) -> tuple[Array, Array]:
        position = self.stream.position(lanes.cycle, 2 * lanes.steps + 1)
        return self.stream.bits(position), self.stream.bits(position, 1)

    def stride(self, lanes: Lanes) -> Stride:
        return jax.vmap(self.stepper.step)(lanes.state, lanes.steps == 0, self.bits(lanes))

    def move_on(self, lanes: Lanes, stride: Stride) -> tuple[Lanes, Array]:
        """The lanes after a step, and which of them cut their cycle short."""
        finished = stride.sound & (stride.hit | stride.regenerated)
        capped = ~finished & (~stride.sound | (lanes.steps + 1 >= self.max_steps))
        capped &= lanes.cycle < self.cycles
        over = finished | capped
        cycle = self._or_idle(jnp.where(over, lanes.cycle + len(over), lanes.cycle))
        state = jax.vmap(_pick, (0, None, 0))(over, self.stepper.start(), stride.state)
        if self.halt:
            cycle = jnp.where(jnp.any(capped), self.cycles, cycle)
        return Lanes(cycle, state, jnp.where(over, 0, lanes.steps + 1)), capped


def _pick(which: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(which, a, b), first, second)


class _Carry(NamedTuple):
    lanes: Lanes
    outcome: Outcome
    """The cycles' running sums, the log likelihood ratio among them."""
    culprit: Any


def run_steps(walk: Walk) -> tuple[Outcome, Any]:
    """Run the cycles. Also give a state in which one was cut short, if any was."""

    def advance(carry: _Carry) -> _Carry:
        lanes, so_far, culprit = carry
        stride = walk.stride(lanes)
        following, capped = walk.move_on(lanes, stride)
        standard = stride.sampled / jnp.where(stride.expected > 0, stride.expected, 1.0)
        ended = jnp.where((following.steps == 0) & ~capped, lanes.cycle, walk.cycles)
        so_far = Outcome(
            sampled=so_far.sampled.at[lanes.cycle].add(stride.sampled, **DROP),
            expected=so_far.expected.at[lanes.cycle].add(stride.expected, **DROP),
            log_weight=so_far.log_weight.at[lanes.cycle].add(stride.log_weight, **DROP),
            hit=so_far.hit.at[ended].set(stride.hit, **DROP),
            capped=so_far.capped.at[ended].set(False, **DROP),
            steps=so_far.steps.at[lanes.cycle].set(lanes.steps + 1, **DROP),
            standard=so_far.standard.at[lanes.cycle].add(standard, **DROP),
        )
        suspect = jax.tree.map(lambda x: x[jnp.argmax(capped)], lanes.state)
        return _Carry(following, so_far, _pick(jnp.any(capped), suspect, culprit))

    zeros, no = jnp.zeros(walk.cycles), jnp.zeros(walk.cycles, bool)
    empty = Outcome(zeros, zeros, zeros, no, ~no, zeros.astype(np.int32), standard=zeros)
    start = _Carry(walk.begin(), empty, walk.stepper.start())
    end = lax.while_loop(lambda carry: walk.busy(carry.lanes), advance, start)
    lead_draw = walk.stream.exponential(walk.stream.position(jnp.arange(walk.cycles), 0))
    standard = end.outcome.standard if walk.stepper.exponential_holds else None
    outcome = end.outcome._replace(lead=walk.stepper.lead(), lead_draw=lead_draw, standard=standard)
    return outcome, end.culprit
