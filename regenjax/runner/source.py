"""Running any number of one stratum's cycles in constant memory, a batch at a time."""

import abc
import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from regenjax.basics.device import on_accelerator
from regenjax.basics.programs import jit
from regenjax.basics.types import PyTree
from regenjax.estimators.evaluate import EstimationError
from regenjax.estimators.long_run import Totals
from regenjax.estimators.tally import Tally
from regenjax.kernels.long_run import run_onward
from regenjax.kernels.simulate import Program, run, work_of
from regenjax.kernels.steps.step_kernel import SMALL_BATCH, step_work
from regenjax.kernels.steps.stepper import Stepper
from regenjax.kernels.stream import Stream, key_for, stream_of
from regenjax.runner.devices import all_devices, constants_embedded
from regenjax.runner.faults import explain_cap
from regenjax.runner.sharding import copied, mesh_of, on_each_device, one_each, part_on
from regenjax.runner.strata import Stratum
from regenjax.runner.summing import Record, Summing, joined, rows_of, sum_up, sum_up_small

HEADROOM = 2.0**12
"""The grid ends this many times past the longest cycle of the first batch. A longer one warns."""
LARGE_BATCH = 131_072
"""The most cycles in one batch on one device. Their records take some 8 MB."""
LARGE_WORK = 1e9
"""The most work in such a batch, in the units of `step_work`: about a tenth of a second."""
ACCELERATOR_BATCH = 2**20
ACCELERATOR_WORK = 1e11
"""The same two on an accelerator: sixteen cycles for each of its lanes. Neither has been measured."""
LONG_RUN = 5e10
"""On a CPU: work of some seconds, which repays compiling the kernel for large batches on every core."""
CYCLE_OVERHEAD = 1000
"""The work of recording and summing a cycle. It is a round figure."""
KEPT = 1_000_000
"""The records of this many cycles are kept for the user, and for the bootstrap."""


class _Fixed(NamedTuple):
    """What every device has a copy of."""

    program: Program
    max_steps: int
    summing: Summing


class _Share(NamedTuple):
    """What one device is to run."""

    key_data: Array
    wanted: int


class _Ran(NamedTuple):
    cycles: PyTree
    culprit: PyTree
    sums: Tally | Totals


class _Kernel(NamedTuple):
    """What is static in a large batch."""

    room: int
    """The most cycles that it holds."""
    holding: str
    goes_on: bool


@jit("kernel", "mesh")
def _large_batches(fixed: _Fixed, shares: _Share, kernel: _Kernel, mesh: Mesh) -> _Ran:
    def one(fixed: _Fixed, share: _Share) -> _Ran:
        key = jax.random.wrap_key_data(share.key_data, impl="threefry2x32")
        given = (fixed.program, key, share.wanted, fixed.max_steps)
        cycles: PyTree
        if kernel.goes_on:
            cycles, culprit = run_onward(*given, cycles=kernel.room)
        else:
            cycles, culprit = run(*given, cycles=kernel.room, holding=kernel.holding, halt=True)
        return _Ran(cycles, culprit, sum_up(cycles, share.wanted, fixed.summing))

    return on_each_device(one, mesh)(fixed, shares)


class Batch(NamedTuple, Generic[Record]):
    """Some cycles. Their record and their sums are fetched, or worked out, only if asked for."""

    size: int
    cycles: Callable[[], Record]
    sums: Callable[[], Tally | Totals]


def _batch_on(device: int, size: int, ran: _Ran) -> Batch[Record]:
    return Batch(
        size,
        lambda: rows_of(part_on(device, ran.cycles), slice(size)),
        lambda: part_on(device, ran.sums),
    )


class Source(abc.ABC, Generic[Record]):
    """An endless supply of independent cycles of one stratum, and the sums of those drawn so far.

    Attributes:
        program: what its small batches run on.
        count, hits, steps, seconds: of the cycles that were drawn.
    """

    def __init__(self, stratum: Stratum, path: tuple[int, ...], program: Program) -> None:
        """`path` is its place in a seed's tree of keys."""
        self.stratum = stratum
        self.path = path
        self.program = program
        self.max_steps = stratum.step_cap(program)
        self.count = 0
        self.hits = 0
        self.steps = 0.0
        self.seconds = 0.0
        self._batches = 0
        self._grid_top = 0.0
        self._mean_steps = 0.0
        self._kept: list[Record] = []

    @abc.abstractmethod
    def _run_small(self, size: int) -> tuple[Record, PyTree]:
        """Run up to a small batch. Return it, and a state in which a cycle was cut short, if known."""

    @abc.abstractmethod
    def _add(self, sums: Tally | Totals) -> None:
        """Add a batch's sums to those so far."""

    @abc.abstractmethod
    def compile(self) -> None:
        """Have the kernel for small batches ready."""

    @property
    def needs_kernel(self) -> bool:
        """Whether even its first batch is compiled."""
        return True

    @property
    def work(self) -> float:
        """That of the cycles drawn so far, in the units of `step_work`."""
        return work_of(self.program, self.steps)

    def _longest(self, record: Record) -> float:
        return float(np.max(record.length))

    def _next_key(self) -> Array:
        self._batches += 1
        return key_for(*self.path, self._batches - 1)

    def _next_stream(self) -> Stream:
        return stream_of(self._next_key(), SMALL_BATCH)

    @property
    def _summing(self) -> Summing:
        return Summing(self._grid_top, self.stratum.keeps_misses)

    def _refuse(self, culprit: PyTree, returns: bool = True) -> EstimationError:
        state = jax.device_get(culprit)
        return EstimationError(explain_cap(self.stratum, state, self.max_steps, returns))

    def _small(self, size: int) -> Batch[Record]:
        record, culprit = self._run_small(size)
        is_first = not self._grid_top
        if record.capped.any():
            came_back = np.any(~(record.capped | record.hit))
            never_returns = is_first and self.stratum.keeps_misses and not came_back
            raise self._refuse(culprit, returns=not never_returns)
        if is_first:
            self._grid_top = HEADROOM * 2.0 ** math.ceil(math.log2(self._longest(record) or 1.0))
            self._mean_steps = float(np.mean(record.steps))
        return Batch(size, lambda: record, lambda: sum_up_small(record, self._summing))

    @functools.cached_property
    def _cycle_work(self) -> float:
        """It goes by steps and not by the clock, so that a seed fixes the result."""
        if not isinstance(self.program, Stepper):
            return LONG_RUN / (4 * LARGE_BATCH)  # so four large batches make a long run
        return self._mean_steps * step_work(self.program) + CYCLE_OVERHEAD

    def _large(self, count: int) -> Iterator[Batch[Record]]:
        """Run on every core. The batches are the same however many cores there are."""
        program = self.stratum.program(count)
        room = ACCELERATOR_BATCH if on_accelerator() else LARGE_BATCH
        kernel = _Kernel(room, self.stratum.holding, self.stratum.goes_on)
        batch_size = room
        if isinstance(program, Stepper):
            work = ACCELERATOR_WORK if on_accelerator() else LARGE_WORK
            batch_size = int(np.clip(work / self._cycle_work, 256, room))
        mesh = mesh_of(all_devices())
        fixed = copied(_Fixed(program, self.max_steps, self._summing), mesh)

        def start(first: int) -> tuple[list[int], _Ran]:
            sizes = np.clip(count - first - batch_size * np.arange(mesh.size), 0, batch_size)
            keys = [self._next_key() if size else key_for(0) for size in sizes]
            shares = one_each(list(map(_Share, map(jax.random.key_data, keys), sizes)), mesh)
            with constants_embedded():
                ran = _large_batches(fixed, shares, kernel, mesh)
            return sizes[sizes > 0].tolist(), ran

        per_round = batch_size * mesh.size
        following = start(0)
        for first in range(0, count, per_round):
            sizes, ran = following
            if first + per_round < count:  # keep the devices busy while the host adds up
                following = start(first + per_round)
            for device, size in enumerate(sizes):
                if part_on(device, ran.sums.capped):
                    raise self._refuse(part_on(device, ran.culprit))
                yield _batch_on(device, size, ran)

    def _suits_large_batches(self, count: int) -> bool:
        """A first small batch is always needed, to find where the grid ends."""
        if not self._grid_top or count <= SMALL_BATCH:
            return False
        return on_accelerator() or count * self._cycle_work > LONG_RUN

    def _run(self, count: int) -> Iterator[Batch[Record]]:
        while count > 0:
            if self._suits_large_batches(count):
                yield from self._large(count)
                return
            size = min(count, SMALL_BATCH)
            yield self._small(size)
            count -= size

    def batches(self, count: int) -> Iterator[Record]:
        """Yield `count` fresh cycles, which are not added to the sums. A capped one is an error."""
        return (batch.cycles() for batch in self._run(count))

    def take(self, count: int) -> Record:
        """Return `count` fresh cycles in one record. They are not added to the sums.

        Their random numbers do not depend on the model's parameters, as those of a long run may.
        """
        sizes = (min(count - first, SMALL_BATCH) for first in range(0, count, SMALL_BATCH))
        return joined(self._small(size).cycles() for size in sizes)

    def draw(self, count: int, advance: Callable[[int], object] = int) -> None:
        """Add `count` cycles to the sums, and tell `advance` of each batch."""
        started = time.perf_counter()
        for batch in self._run(count):
            sums = batch.sums()
            self._add(sums)
            if self.count < KEPT:
                self._kept.append(rows_of(batch.cycles(), slice(KEPT - self.count)))
            self.count += batch.size
            self.hits += int(sums.hits)
            self.steps += float(sums.steps)
            advance(batch.size)
        self.seconds += time.perf_counter() - started

    def records(self) -> Record:
        """Return the first cycles drawn, up to `KEPT` of them."""
        return joined(self._kept)
