"""Running any number of cycles in constant memory, a batch at a time."""

import functools
import math
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec as Spec

from regenjax.analysis.survey import Survey
from regenjax.basics.programs import jit
from regenjax.basics.pytree import replaced
from regenjax.estimators.cycles import Cycles, first_cycles
from regenjax.estimators.evaluate import EstimationError
from regenjax.estimators.grid import Grid
from regenjax.estimators.tally import Tally, merge, tally
from regenjax.kernels.simulate import Program, compile_model, run, stepper_for
from regenjax.kernels.steps.step_kernel import SMALL_BATCH, step_work
from regenjax.kernels.steps.stepper import Stepper
from regenjax.kernels.stream import Stream, key_for, stream_of
from regenjax.kernels.tables.path_numpy import NumpyRunner
from regenjax.kernels.tables.path_table import PathTable
from regenjax.runner.devices import all_devices, constants_embedded
from regenjax.runner.faults import explain_cap
from regenjax.samplers import Sampler

GRID = Grid(bits=4, octaves=48)
HEADROOM = 2.0**12
"""The grid ends this far past the longest cycle of the first batch."""
LARGE_BATCH = 131_072
LONG_RUN = 5e10
LARGE_WORK = 1e9
"""In the units of `step_work`: some seconds, which repay another compilation; and a large batch."""
NEUTRAL = 1e-7
"""A stand-in's log weights are below this, if they are 0 but for rounding."""
KEPT = 1_000_000
"""The records of this many cycles are kept for the user, and for the bootstrap."""


@jit()
def _tally(cycles: Cycles, wanted: Any, top: Any, misses: Any) -> Tally:
    """`misses` is traced, so that crude and weighted cycles share one compilation."""
    cycles = replaced(
        cycles, log_weight=jnp.where(cycles.hit | misses, cycles.log_weight, -jnp.inf)
    )
    used = jnp.arange(len(cycles.hit)) < wanted
    return tally(
        cycles, grid=None if cycles.discrete else GRID, top=top, used=used, of_misses=misses
    )


@jit("holding", "mesh")
def _on_each_device(fixed: Any, keys: Any, wanted: Any, holding: str, mesh: Mesh) -> Any:
    """A large batch and its tally on each."""

    def one(fixed: Any, keys: Any, wanted: Any) -> Any:
        program, max_steps, top, misses = fixed
        key = jax.random.wrap_key_data(keys[0], impl="threefry2x32")
        options: dict[str, Any] = {"cycles": LARGE_BATCH, "holding": holding, "halt": True}
        cycles, culprit = run(program, key, wanted[0], max_steps, **options)
        sums = _tally(cycles, wanted[0], top, misses)
        return jax.tree.map(lambda x: x[None], (cycles, culprit, sums))

    each = Spec("batches")
    specs: dict[str, Any] = {"in_specs": (Spec(), each, each), "out_specs": each}
    return jax.shard_map(one, mesh=mesh, check_vma=False, **specs)(fixed, keys, wanted)


class Batch(NamedTuple):
    """Its parts are fetched or worked out only if they are asked for."""

    size: int
    cycles: Callable[[], Cycles]
    tally: Callable[[], Tally]


def _part(at: int, tree: Any) -> Any:
    """One device's part of each array."""
    return jax.tree.map(lambda x: np.asarray(x.addressable_data(at))[0], tree)


def _cycles_on(at: int, cycles: Cycles, count: int) -> Cycles:
    return first_cycles(_part(at, cycles), count)


def joined(batches: Iterable[Cycles]) -> Cycles:
    """One record of them all."""
    return jax.tree.map(lambda *x: np.concatenate(x) if x[0].ndim else x[0], *batches)


def _tally_small(cycles: Cycles, top: float, misses: bool) -> Tally:
    """Of up to a small batch. It is padded to one, so that one trace serves every size."""
    count = len(cycles.hit)
    places = np.minimum(np.arange(SMALL_BATCH), count - 1)
    padded = jax.tree.map(lambda x: x[places] if np.ndim(x) else x, cycles)
    return _tally.once(padded, count, float(top), misses)


def tally_of(weighted: Cycles, top: float) -> Tally:
    """The tally of the hits among kept cycles."""
    total = None
    for first in range(0, len(weighted.hit), SMALL_BATCH):
        part = slice(first, first + SMALL_BATCH)
        batch = jax.tree.map(lambda x, part=part: x[part] if np.ndim(x) else x, weighted)
        total = merge(replaced(_tally_small(batch, top, False), miss=None), total)
    assert total is not None
    return total


class Source:
    """An endless supply of independent cycles of one kind, and the tally of those drawn so far."""

    def __init__(
        self,
        survey: Survey,
        sampler: Sampler,
        holding: str,
        step_cap: Callable[[Program], int],
        path: tuple[int, ...],
        misses: bool,
        long: bool = False,
        stand_in: Sampler | None = None,
    ) -> None:
        """With `long`, the cycles are worth tables however few they are. A `stand_in` for `Crude`
        should have no effect, and runs the small batches on a kernel that is compiled anyway."""
        self.holding = holding
        self.path = path
        self.misses = misses
        self.stepper = stepper_for(survey.model, sampler)
        self.program_for = functools.partial(compile_model, survey, sampler, holding)
        self.program = compile_model(survey, stand_in or sampler, holding, math.inf if long else 0)
        self._in_numpy = NumpyRunner(self.program) if isinstance(self.program, PathTable) else None
        self._standing_in = stand_in is not None
        self._options: dict[str, Any] = {"cycles": SMALL_BATCH, "holding": holding, "halt": True}
        self.max_steps = step_cap(self.program)
        self.count = 0
        self.seconds = 0.0
        self.tally: Any = None
        self._batches = 0
        self._top = 0.0
        self._steps = 0.0
        self._kept: list[Cycles] = []

    def _next_key(self) -> Any:
        self._batches += 1
        return key_for(*self.path, self._batches - 1)

    def _refuse(self, culprit: Any, returns: bool = True) -> EstimationError:
        state = jax.device_get(culprit)
        return EstimationError(explain_cap(self.stepper, state, self.max_steps, returns))

    def _simulate(self, size: int) -> tuple[Cycles, Any]:
        """Up to a small batch of cycles; and a state in which one was cut short, if that is known."""
        stream = stream_of(self._next_key(), SMALL_BATCH)
        if self._in_numpy is not None:
            record = self._in_numpy.run(stream, size, self.max_steps, self.holding)
            if record is not None:
                return first_cycles(record, size), None
        cycles, culprit = self._on_kernel(stream, size)
        record = first_cycles(cycles, size)
        if not self._standing_in:
            return record, culprit
        if np.all(np.abs(record.log_weight) < NEUTRAL) and not record.capped.any():
            return replaced(record, log_weight=np.zeros(size)), culprit
        # A user's code may treat the untwisted parameters otherwise when they are traced.
        self.program = self.program_for()
        self._standing_in = False
        cycles, culprit = self._on_kernel(stream, size)
        return first_cycles(cycles, size), culprit

    def _on_kernel(self, stream: Stream, size: int) -> tuple[Cycles, Any]:
        return run(self.program, stream, size, self.max_steps, **self._options)

    @property
    def needs_kernel(self) -> bool:
        """Whether even its first batch is compiled."""
        return self._in_numpy is None

    def compile(self) -> None:
        """Have the kernel for small batches ready, by running it for no cycles."""
        self._on_kernel(stream_of(key_for(0), SMALL_BATCH), 0)

    def _blank_cycles(self) -> Cycles:
        stream = stream_of(key_for(0), SMALL_BATCH)
        shapes, _ = run.eval_shape(self.program, stream, 0, self.max_steps, **self._options)
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)

    def blank_tally(self) -> Tally:
        """Zeros in the shapes that the tally will have. Nothing is compiled."""
        blank = _tally_small(self._blank_cycles(), 1.0, self.misses)
        return merge(blank if self.misses else replaced(blank, miss=None))

    def _small(self, size: int) -> Batch:
        record, culprit = self._simulate(size)
        if record.capped.any():
            back = ~(record.capped | record.hit)
            raise self._refuse(culprit, bool(self._top or not self.misses or back.any()))
        if not self._top:
            longest = np.max(record.length if record.rest is None else record.rest)
            self._top = HEADROOM * 2.0 ** np.ceil(np.log2(longest or 1.0)).item()
            self._steps = float(record.steps.mean())
        return Batch(size, lambda: record, lambda: _tally_small(record, self._top, self.misses))

    @functools.cached_property
    def _work(self) -> float:
        """Of one cycle. It goes by steps and not by the clock, so that a seed fixes the result."""
        if not isinstance(self.program, Stepper):
            return LONG_RUN / (4 * LARGE_BATCH)
        return self._steps * step_work(self.program) + 1000

    def _large(self, count: int) -> Iterator[Batch]:
        """On every core. The batches are the same however many there are."""
        program = self.program_for(count)
        most = int(np.clip(LARGE_WORK / self._work, 256, LARGE_BATCH))
        most = most if isinstance(program, Stepper) else LARGE_BATCH
        mesh = Mesh(np.array(all_devices()), ("batches",))
        fixed = jax.device_get((program, self.max_steps, self._top, self.misses))
        fixed = jax.device_put(fixed, NamedSharding(mesh, Spec()))

        def start(first: int) -> Any:
            sizes = np.clip(count - first - most * np.arange(mesh.size), 0, most)
            keys = [self._next_key() if size else key_for(0) for size in sizes]
            given = np.stack(list(map(jax.random.key_data, keys))), sizes
            given = jax.device_put(given, NamedSharding(mesh, Spec("batches")))
            with constants_embedded():
                return sizes[sizes > 0].tolist(), _on_each_device(fixed, *given, self.holding, mesh)

        following = start(0)
        step = most * mesh.size
        for first in range(0, count, step):
            sizes, (cycles, culprits, tallies) = following
            if first + step < count:  # keep the devices busy while the host adds up
                following = start(first + step)
            for at, size in enumerate(sizes):
                if _part(at, tallies.capped):
                    raise self._refuse(_part(at, culprits))
                yield Batch(
                    size,
                    functools.partial(_cycles_on, at, cycles, size),
                    functools.partial(_part, at, tallies),
                )

    def _run(self, count: int) -> Iterator[Batch]:
        while count > 0:
            if self._top and count > SMALL_BATCH and count * self._work > LONG_RUN:
                yield from self._large(count)
                return
            yield self._small(size := min(count, SMALL_BATCH))
            count -= size

    def batches(self, count: int) -> Iterator[Cycles]:
        """`count` fresh cycles. A capped one is an error."""
        return (batch.cycles() for batch in self._run(count))

    def take(self, count: int) -> Cycles:
        """`count` fresh cycles in one record. They are not added to the tally.

        Their random numbers do not depend on the model's parameters, as those of a long run may.
        """
        sizes = (min(count - first, SMALL_BATCH) for first in range(0, count, SMALL_BATCH))
        return joined(self._small(size).cycles() for size in sizes)

    def draw(self, count: int, advance: Callable[[int], Any] = int) -> None:
        """Add `count` cycles to the tally, and tell `advance` of each batch."""
        started = time.perf_counter()
        for batch in self._run(count):
            sums = batch.tally()
            self.tally = merge(sums if self.misses else replaced(sums, miss=None), self.tally)
            if self.count < KEPT:
                self._kept.append(first_cycles(batch.cycles(), KEPT - self.count))
            self.count += batch.size
            advance(batch.size)
        self.seconds += time.perf_counter() - started

    def final_tally(self) -> Tally:
        """The one that estimates are read from."""
        return self.tally

    @property
    def measuring_error(self) -> float:
        """A relative standard error of its chance of a hit, besides that which its cycles show."""
        return 0.0

    @property
    def outgrown(self) -> bool:
        """Whether a cycle ran past the end of the grid."""
        return bool(self.tally.longest > self._top and not self.tally.discrete)

    def records(self) -> Cycles:
        """The first cycles drawn, up to `KEPT` of them."""
        return joined(self._kept)
