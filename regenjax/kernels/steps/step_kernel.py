"""The kernel that takes one step at a time, in lanes that restart."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.basics.programs import jit
from regenjax.basics.pytree import replaced
from regenjax.kernels.lanes import DROP, pooled, stored
from regenjax.kernels.lanewise.program import Lanewise
from regenjax.kernels.outcome import HIT, MISS, OPEN, Ledger, Sums
from regenjax.kernels.steps import dispatch
from regenjax.kernels.steps.stepper import Stepper
from regenjax.kernels.steps.teams import TEAM
from regenjax.kernels.stream import U64, Stream

SMALL_BATCH = 8192
"""Short runs and trials all have batches of this size, so that they share one compilation."""
BOOKKEEPING = 40
"""Recording the lanes and dealing them jobs costs about as much as a step of this much work."""
CHEAP_STEP = 600
"""With more work than this in a step, the bookkeeping hardly counts."""
SCREENED = 2**15
SCREEN_LANES = 1024
"""So many crude cycles of cheap steps, or more, are screened; so many at a time."""


class _Record(NamedTuple):
    """One entry a cycle."""

    marks: Array
    sums: Sums


class _Pace(NamedTuple):
    """Cheap steps go several at a time, between one dealing of jobs and the next."""

    steps: Array
    """That each lane has taken so far."""
    burst: Array

    def revised(self, begun: Array, overhead: float) -> "_Pace":
        """Balance the `overhead` of a dealing, in steps, against the wait of lanes that end early."""
        length = jnp.maximum(TEAM * self.steps / begun - self.burst, 0)
        burst = jnp.clip(jnp.sqrt(2 * overhead * length) + 0.3, 1, 64).astype(np.int32)
        return _Pace(self.steps + burst, burst)


def _first_step(
    stepper: Stepper, max_steps: Any, key: Array, chain: dispatch.ChainState, known: bool = True
) -> tuple[dispatch.ChainState, None]:
    """For a chain that has yet to begin. With its state `known`, most work precedes the loop."""
    fresh = (
        dispatch.opening(stepper)
        if known
        else dispatch.pick(chain.mark == OPEN, dispatch.opening(stepper), chain)
    )
    moved = dispatch.after(fresh, stepper.step(fresh.state, jnp.array(True), key), max_steps)
    return dispatch.pick(chain.mark == OPEN, moved, chain), None


def _later_step(
    stepper: Stepper, max_steps: Any, key: Array, chain: dispatch.ChainState
) -> tuple[dispatch.ChainState, None]:
    return dispatch.after(chain, stepper.step(chain.state, jnp.array(False), key), max_steps), None


def _any_step(
    stepper: Stepper, max_steps: Any, key: Array, chain: dispatch.ChainState
) -> tuple[dispatch.ChainState, None]:
    first = chain.mark == OPEN
    chain = dispatch.pick(first, dispatch.opening(stepper), chain)
    return dispatch.after(chain, stepper.step(chain.state, first, key), max_steps), None


def _program(stepper: Stepper, max_steps: Any, step: Any, **options: bool) -> Lanewise:
    function = functools.partial(step, stepper, max_steps, **options)
    return dispatch.lane_program(dispatch.opening(stepper), function)


def _programs(walk: dispatch.Walk) -> tuple[Lanewise | None, Lanewise]:
    """For a cycle's first step, and for the others. A small batch has one for both.

    The first step starts from a known state, and so costs little in a program of its own. But that
    takes as long again to compile.
    """
    program = functools.partial(_program, walk.stepper, walk.max_steps)
    if walk.size <= SMALL_BATCH:
        return None, program(_any_step)
    first = program(_first_step)
    later = program(_later_step)
    # A key that is made from the state may be numbered otherwise when the state is a constant.
    return first if first.draws_like(later) else program(_first_step, known=False), later


@jit()
def _as_long_as_its_work(stepper: Stepper) -> Array:
    """Only ever traced, for the sake of JAX's cache of traces."""
    return jnp.zeros(_program(stepper, 1, _later_step).work, bool)


def step_work(stepper: Stepper) -> int:
    """About how many numbers a step computes, each in about 0.1 ns."""
    return _as_long_as_its_work.eval_shape(stepper).size


def _screen(walk: dispatch.Walk, first: Lanewise) -> _Record:
    """Two steps of every cycle, in lockstep. That ends most crude cycles, with no bookkeeping."""
    lanes = min(walk.cycles, SCREEN_LANES)
    fresh = dispatch.opening(walk.stepper).in_lanes(lanes)

    def last_step(key: Array, chain: dispatch.ChainState) -> tuple[dispatch.ChainState, None]:
        """A cycle that goes on will be run again, so its state is never worked out."""
        stride = walk.stepper.step(chain.state, jnp.array(False), key)
        last = stride._replace(state=chain.state, clean=True)
        return dispatch.after(chain, last, walk.max_steps), None

    later = dispatch.lane_program(dispatch.opening(walk.stepper), last_step)

    def some(stream: Stream, start: Array) -> _Record:
        position = stored(stream.position(start + np.arange(lanes, dtype=dispatch.U32), 1))
        stride = jnp.full(lanes, stream.stride)
        chain = first(position, stride, fresh)[0]
        chain = later(position + U64(later.draws) * stride, stride, chain)[0]
        return _Record(chain.mark, chain.sums)

    starts = np.arange(0, walk.cycles, lanes, dtype=dispatch.U32)
    found = lax.map(lambda stream: lax.map(functools.partial(some, stream), starts), walk.streams)
    return jax.tree.map(lambda x: x.reshape(len(x), -1)[:, : walk.cycles].ravel(), found)


def _run(walk: dispatch.Walk, streams: Stream) -> tuple[Ledger, Any]:
    walk = replaced(walk, streams=streams)
    first, later = _programs(walk)
    overhead = (BOOKKEEPING + (first.work if first else 0)) / later.work
    crude = not walk.stepper.is_weighted()
    sums = jax.tree.map(lambda _: jnp.zeros(walk.size), dispatch.opening(walk.stepper).sums)
    record = _Record(jnp.full(walk.size, OPEN, dispatch.U32), sums)
    waiting = None
    if (
        crude
        and first is not None
        and walk.size >= SCREENED
        and later.work < CHEAP_STEP
        and jax.default_backend() == "cpu"
    ):
        record = _screen(walk, first)
        wanted = jnp.tile(jnp.arange(walk.cycles) < walk.wanted, len(streams.seed))
        waiting = (record.marks & 3 != MISS) & (record.marks & 3 != HIT) & wanted
    dispatcher = dispatch.StepDispatcher(walk, later, waiting)

    def advance(lanes: dispatch.Lanes, total: tuple[_Record, _Pace]) -> tuple[dispatch.Lanes, Any]:
        record, pace = total
        if first is not None:
            begun = dispatcher.step(first, lanes)[0]
            position = jnp.where(lanes.chain.mark == OPEN, begun.position, lanes.position)
            lanes = begun._replace(position=position)
        if overhead < 0.1:
            lanes = dispatcher.step(later, lanes)[0]
        else:
            pace = pace.revised(lanes.following[0] - dispatcher.teams.firsts[0], overhead)
            lanes = lax.fori_loop(0, pace.burst, lambda _, x: dispatcher.step(later, x)[0], lanes)
        cycle = dispatcher.cycle(lanes)
        so_far = _Record(lanes.chain.mark, lanes.chain.sums)
        record = jax.tree.map(lambda all_, x: all_.at[cycle].set(x, **DROP), record, so_far)
        return lanes, (record, pace)

    first_pace = _Pace(jnp.zeros(()), jnp.ones((), np.int32))
    lanes, (record, _) = dispatcher.loop(advance, (record, first_pace))
    ledger = Ledger(dispatch.as_link(record.marks), record.sums)
    return jax.tree.map(lambda x: x.reshape(-1, walk.cycles), ledger), dispatcher.culprit(lanes)


def run_steps(walk: dispatch.Walk) -> tuple[Ledger, Any]:
    """Run a walk of one batch. Also give a state in which a cycle was cut short, if one was."""
    return pooled(_run, replaced(walk, streams=None), walk.streams, walk.cycles)
