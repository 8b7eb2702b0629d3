"""The kernel that takes one step at a time, in lanes that restart."""

import functools
import threading
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from regenjax.basics.device import on_accelerator
from regenjax.basics.pytree import replaced
from regenjax.basics.types import PyTree
from regenjax.kernels.lanes import DROP, pooled, stored
from regenjax.kernels.lanewise.program import Lanewise
from regenjax.kernels.outcome import HIT, MISS, OPEN, Ledger, Sums
from regenjax.kernels.steps import dispatch
from regenjax.kernels.steps.dispatch import END_BITS, ChainState, Lanes
from regenjax.kernels.steps.stepper import Stepper
from regenjax.kernels.steps.teams import TEAM
from regenjax.kernels.stream import U64, Stream

SMALL_BATCH = 8192
"""The cycles in a batch of any short run or trial, which so share one compilation. A round number."""
BOOKKEEPING = 40
"""What it costs to record the lanes and deal them jobs, in the units of `step_work`. A rough figure."""
CHEAP_STEP = 600
"""The `step_work` above which the bookkeeping hardly counts. It is a judgement."""
SLIGHT_OVERHEAD = 0.1
"""If a dealing costs less than this share of a step, one follows every step. It is a judgement."""
LONGEST_BURST = 64
"""The most steps between one dealing and the next. It is a round number."""
SCREENED = 2**15
"""The fewest crude cycles that are put through `_screen`, which takes time to compile. A judgement."""
SCREEN_LANES = 1024
"""The cycles that are screened side by side. It is a round number."""
KEPT_WORKS = 512
"""The most kinds of stepper whose `step_work` is kept: about as many as `basics.programs` keeps."""


class _Record(NamedTuple):
    """The status word and the sums of every cycle."""

    statuses: Array
    sums: Sums


class _Pace(NamedTuple):
    """Cheap steps go in bursts, between one dealing of jobs and the next."""

    steps: Array
    """The steps that each lane has taken so far."""
    burst: Array
    """The steps in the latest burst."""

    def revised(self, begun: Array, overhead: float) -> "_Pace":
        """Return the pace of the next burst, now that a team has `begun` so many cycles.

        It balances the `overhead` of a dealing, in steps, against the wait of lanes that end early.
        """
        cycle_length = jnp.maximum(TEAM * self.steps / begun - self.burst, 0)
        best = jnp.sqrt(2 * overhead * cycle_length) + 0.3
        burst = jnp.clip(best, 1, LONGEST_BURST).astype(np.int32)
        return _Pace(self.steps + burst, burst)


def _first_step(
    stepper: Stepper, max_steps: Array, key: Array, chain: ChainState, known: bool = True
) -> tuple[ChainState, None]:
    """Take a cycle's first step, and leave a chain that has begun as it is.

    If the state is `known`, it is a constant, so most of the work is done before the loop.
    """
    if known:
        fresh = dispatch.opening(stepper)
    else:
        fresh = dispatch.pick(chain.status == OPEN, dispatch.opening(stepper), chain)
    stride = stepper.step(fresh.state, jnp.array(True), key)
    moved = dispatch.after(fresh, stride, max_steps)
    return dispatch.pick(chain.status == OPEN, moved, chain), None


def _later_step(
    stepper: Stepper, max_steps: Array, key: Array, chain: ChainState
) -> tuple[ChainState, None]:
    """Take a step that is not a cycle's first."""
    stride = stepper.step(chain.state, jnp.array(False), key)
    return dispatch.after(chain, stride, max_steps), None


def _any_step(
    stepper: Stepper, max_steps: Array, key: Array, chain: ChainState
) -> tuple[ChainState, None]:
    """Take a step, whether or not it is a cycle's first."""
    first = chain.status == OPEN
    chain = dispatch.pick(first, dispatch.opening(stepper), chain)
    stride = stepper.step(chain.state, first, key)
    return dispatch.after(chain, stride, max_steps), None


def _program(
    stepper: Stepper,
    max_steps: ArrayLike,
    step: Callable[..., tuple[ChainState, None]],
    **options: bool,
) -> Lanewise:
    """Compile one of the three kinds of step to run in lanes."""
    function = functools.partial(step, stepper, max_steps, **options)
    return dispatch.lane_program(dispatch.opening(stepper), function)


def _programs(walk: dispatch.Walk) -> tuple[Lanewise | None, Lanewise]:
    """Return the programs for a cycle's first step, and for the others.

    The first step starts from a known state, and so costs little in a program of its own. But that
    takes as long again to compile, so a small batch has None for it, and one program for all steps.
    """
    program = functools.partial(_program, walk.stepper, walk.max_steps)
    if walk.size <= SMALL_BATCH:
        return None, program(_any_step)
    first = program(_first_step)
    later = program(_later_step)
    if not first.draws_like(later):
        # A key that is made from the state may be numbered otherwise when the state is a constant.
        first = program(_first_step, known=False)
    return first, later


_counting = threading.RLock()
"""Held while work is counted, so that threads do not each trace the same model."""


def step_work(stepper: Stepper) -> int:
    """Return about how many numbers a step computes, each in about 0.1 ns.

    It depends on the stepper's structure and shapes alone, so new rates need no new trace.
    """
    leaves, structure = jax.tree.flatten(stepper)
    shapes = tuple(
        jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)
        for kind in map(jax.typeof, leaves)
    )
    with _counting:
        return _counted_work(structure, shapes, jax.enable_x64.value)


@functools.lru_cache(KEPT_WORKS)
def _counted_work(structure: PyTreeDef, shapes: tuple[jax.ShapeDtypeStruct, ...], x64: bool) -> int:
    """Trace a step of a stepper with these leaves, and return its work. `x64` only keys the cache."""
    work = 0

    def count(*leaves: Array) -> None:
        nonlocal work
        stepper = jax.tree.unflatten(structure, leaves)
        work = _program(stepper, 1, _later_step).work

    jax.eval_shape(count, *shapes)
    return work


def _screen(walk: dispatch.Walk, first: Lanewise) -> _Record:
    """Take two steps of every cycle, in lockstep. That ends most crude cycles, with no bookkeeping."""
    lanes = min(walk.cycles, SCREEN_LANES)
    fresh = dispatch.opening(walk.stepper).in_lanes(lanes)

    def last_step(key: Array, chain: ChainState) -> tuple[ChainState, None]:
        """A cycle that goes on will be run again, so its state is never worked out."""
        stride = walk.stepper.step(chain.state, jnp.array(False), key)
        last = stride._replace(state=chain.state, clean=True)
        return dispatch.after(chain, last, walk.max_steps), None

    later = dispatch.lane_program(dispatch.opening(walk.stepper), last_step)

    def some(stream: Stream, start: Array) -> _Record:
        position = stored(stream.position(start + np.arange(lanes, dtype=dispatch.U32), 1))
        stride = jnp.full(lanes, stream.stride)
        chain, _ = first(position, stride, fresh)
        chain, _ = later(position + U64(later.draws) * stride, stride, chain)
        return _Record(chain.status, chain.sums)

    starts = np.arange(0, walk.cycles, lanes, dtype=dispatch.U32)
    found = lax.map(lambda stream: lax.map(functools.partial(some, stream), starts), walk.streams)
    return jax.tree.map(lambda x: x.reshape(len(x), -1)[:, : walk.cycles].ravel(), found)


def _is_worth_screening(walk: dispatch.Walk, later: Lanewise) -> bool:
    """Say whether these are many crude cycles of cheap steps, on a CPU."""
    return (
        not walk.stepper.is_weighted()
        and walk.size >= SCREENED
        and later.work < CHEAP_STEP
        and not on_accelerator()
    )


def _run(walk: dispatch.Walk, streams: Stream) -> tuple[Ledger, PyTree]:
    """Do what `run_steps` does, for a batch from each of the streams."""
    walk = replaced(walk, streams=streams)
    first, later = _programs(walk)
    first_work = first.work if first else 0
    overhead = (BOOKKEEPING + first_work) / later.work
    sums = jax.tree.map(lambda _: jnp.zeros(walk.size), dispatch.opening(walk.stepper).sums)
    record = _Record(jnp.full(walk.size, OPEN, dispatch.U32), sums)
    waiting = None
    if first is not None and _is_worth_screening(walk, later):
        record = _screen(walk, first)
        wanted = jnp.tile(jnp.arange(walk.cycles) < walk.wanted, len(streams.seed))
        statuses = record.statuses
        waiting = (statuses & END_BITS != MISS) & (statuses & END_BITS != HIT) & wanted
    dispatcher = dispatch.StepDispatcher(walk, later, waiting)

    def step_on(lanes: Lanes) -> Lanes:
        moved, _ = dispatcher.step(later, lanes)
        return moved

    def advance(lanes: Lanes, total: tuple[_Record, _Pace]) -> tuple[Lanes, tuple[_Record, _Pace]]:
        record, pace = total
        if first is not None:
            begun, _ = dispatcher.step(first, lanes)
            position = jnp.where(lanes.chain.status == OPEN, begun.position, lanes.position)
            lanes = begun._replace(position=position)
        if overhead < SLIGHT_OVERHEAD:
            lanes = step_on(lanes)
        else:
            pace = pace.revised(lanes.following[0] - dispatcher.teams.firsts[0], overhead)
            lanes = lax.fori_loop(0, pace.burst, lambda _, lanes: step_on(lanes), lanes)
        cycle = dispatcher.cycle(lanes)
        so_far = _Record(lanes.chain.status, lanes.chain.sums)
        record = jax.tree.map(lambda all_, x: all_.at[cycle].set(x, **DROP), record, so_far)
        return lanes, (record, pace)

    first_pace = _Pace(jnp.zeros(()), jnp.ones((), np.int32))
    lanes, (record, _) = dispatcher.loop(advance, (record, first_pace))
    ledger = Ledger(dispatch.as_link(record.statuses), record.sums)
    by_batch = jax.tree.map(lambda x: x.reshape(-1, walk.cycles), ledger)
    return by_batch, dispatcher.culprit(lanes)


def run_steps(walk: dispatch.Walk) -> tuple[Ledger, PyTree]:
    """Return the cycles of a walk of one batch, and a state in which one was cut short, if one was."""
    return pooled(_run, replaced(walk, streams=None), walk.streams, walk.cycles)
