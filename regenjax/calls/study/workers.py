"""Spreading replications over cores, devices and hosts.

A host takes an equal share of each round. It cuts that into chunks, each one `vmap` over
replications, sharded across its devices. The hosts then exchange their estimates, which are small.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jax.sharding import Mesh

from regenjax.basics.programs import Jitted, jit
from regenjax.calls.study.hosts import from_every_host, from_first_host
from regenjax.calls.study.outcome import Outcome
from regenjax.calls.study.replication import Replicated
from regenjax.kernels.simulate import Program
from regenjax.kernels.splitting.copies import Task
from regenjax.kernels.steps.step_kernel import CHEAP_STEP, step_work
from regenjax.kernels.steps.stepper import Stepper
from regenjax.kernels.tables.path_table import PathTable
from regenjax.runner.devices import all_devices, constants_embedded
from regenjax.runner.sharding import copied, mesh_of, on_each_share, spread

ROWS = 16
"""One call runs up to this many chunks on each device."""
FEWEST_CALLS = 8
"""A study is cut into at least so many calls where it can be, for the bar and the checkpoint."""
ASSUMED_MEMORY = 2**33
"""The bytes of an accelerator that does not say."""
TRIAL_CHUNK = 16
"""An accelerator's chunk is sized from the memory that XLA plans for so many replications."""
CPU_CYCLES = 320_000
"""A CPU chunk has about this many cycles, so that its arrays stay in the cache."""
SMALL_STUDY = 3_000_000
"""On tables, NumPy may run up to this many cycles in less time than compiling takes."""


def cpu_chunk(cycles: int, light: bool) -> int:
    """Replications for one core at a time, to suit its cache.

    `light` replications run from tables, or by cheap steps, into a grid. Others need about ten times
    the memory or the time.
    """
    return max(CPU_CYCLES // (1 if light else 10) // max(cycles, 2000), 1)


def planned_bytes(design: Replicated, chunk: int, device: jax.Device) -> int:
    """What XLA plans for one chunk, the estimators' arrays included."""
    mesh = mesh_of([device])
    given = copied((design, np.zeros((1, chunk), np.uint32)), mesh)
    with constants_embedded():
        plan = _sharded.lower(*given, mesh).compile().memory_analysis()
    assert plan is not None
    return plan.temp_size_in_bytes + plan.output_size_in_bytes


def fitting_chunk(design: Replicated, device: jax.Device, memory: int) -> int:
    """The replications that half fill so much memory."""
    each = planned_bytes(design, TRIAL_CHUNK, device) / TRIAL_CHUNK
    return int(np.clip(memory / 2 / each, 1, 16_384))


def replicate_many(design: Replicated, indices: jax.Array) -> Outcome:
    """The outcomes of replications, with a row of `indices` to each `vmap`.

    Taking many rows in one call allocates the working memory once, and not for each.
    """
    return jax.lax.map(jax.vmap(design.replicate), indices)


_unsharded = Jitted(replicate_many)


@jit("mesh")
def _sharded(design: Replicated, indices: jax.Array, mesh: Mesh) -> Outcome:
    if mesh.size == 1:
        return replicate_many(design, indices)
    return on_each_share(replicate_many, mesh)(design, indices)


def _is_cheap(program: Program) -> bool:
    if isinstance(program, Task):
        return False
    return not isinstance(program, Stepper) or step_work(program) < CHEAP_STEP


def _checked_devices(devices: object) -> Sequence[jax.Device]:
    if devices is None:
        return all_devices()
    listed = list(devices) if isinstance(devices, list | tuple) else []
    if listed and all(isinstance(device, jax.Device) for device in listed):
        return listed
    raise ValueError("devices must be a list of some of jax.local_devices().")


def _default_chunk(design: Replicated, device: jax.Device, is_light: bool) -> int:
    if device.platform != "cpu":
        memory = (device.memory_stats() or {}).get("bytes_limit")
        return fitting_chunk(design, device, memory or ASSUMED_MEMORY)
    if any(isinstance(program, Task) for program in design.programs):
        return 1  # ensembles fill the lanes by themselves
    return cpu_chunk(design.cycles, is_light)


class Workers:
    """This host's devices, running one design.

    Attributes:
        shape: of the replications in one call: its rows on all the devices, and the chunk in each.
    """

    def __init__(
        self,
        design: Replicated,
        replications: int,
        chunk: int | None,
        devices: Sequence[jax.Device] | None,
        studies: int = 1,
    ) -> None:
        """`studies` is how many like this one are to be run, which would share a compilation."""
        programs = design.programs.present().values()
        self._replications = studies * replications
        is_small = self._replications * design.cycles <= SMALL_STUDY
        on_tables = all(isinstance(program, PathTable) for program in programs)
        left_to_us = chunk is None and devices is None and jax.process_count() == 1
        self._in_numpy = left_to_us and on_tables and is_small
        self._on_host = jax.device_get(design)

        devices = _checked_devices(devices)
        is_light = all(map(_is_cheap, programs)) and design.has_light_estimators
        per_device = math.ceil(replications / (len(devices) * jax.process_count()))
        chunk = chunk or min(_default_chunk(design, devices[0], is_light), per_device)
        rows = int(np.clip(per_device // chunk // FEWEST_CALLS, 1, ROWS if is_light else 1))
        self.shape = (len(devices) * rows, chunk)
        self.mesh = mesh_of(devices)
        self.design = copied(self._on_host, self.mesh)

    def _start(self, first: int, count: int) -> list[Outcome]:
        """Begin `count` replications or a few more, without waiting for them."""
        size = math.prod(self.shape)
        running = []
        for start in range(first, first + count, size):
            indices = np.arange(start, start + size, dtype=np.uint32).reshape(self.shape)
            with constants_embedded():
                running.append(_sharded(self.design, spread(indices, self.mesh), self.mesh))
        return running

    def _started(self, first: int, count: int) -> list[Outcome] | None:
        """None if there is not the memory."""
        with self._making_room():
            return self._start(first, count)
        return None

    @contextlib.contextmanager
    def _making_room(self) -> Iterator[None]:
        """Halve the chunk, if memory runs out in here."""
        chunk = self.shape[1]
        try:
            yield
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            if chunk == 1:
                raise ValueError(
                    "One replication does not fit in the device's memory. Ask for fewer cycles or times."
                ) from error
            self.shape = self.shape[0], chunk // 2

    def _finished(self, running: list[Outcome] | None, first: int, count: int) -> Outcome:
        while True:
            with self._making_room():
                done = jax.device_get(running or self._start(first, count))
                in_a_row = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), done)
                return jax.tree.map(lambda *x: np.concatenate(x), *in_a_row).rows(slice(count))
            running = None

    def rounds(self, first: int, end: int) -> Iterator[Outcome]:
        """The outcomes of replications `first` to `end`, in order. Every host gets them all."""
        while self._in_numpy and first < end:
            chunk = self.shape[1]
            indices = np.arange(first, first + chunk, dtype=np.uint32)[None]
            outcome = _unsharded.in_numpy(self._replications / chunk, self._on_host, indices)
            if outcome is None:
                self._in_numpy = False
                break
            yield Outcome(*(x[0, : end - first] for x in outcome))
            first += chunk
        share = int(from_first_host(lambda: str(math.prod(self.shape)).encode()))
        step = share * jax.process_count()
        offset = share * jax.process_index()
        running = self._started(first + offset, share) if first < end else None
        for start in range(first, end, step):
            done = running
            if start + step < end:  # keep the devices busy while the host adds up
                running = self._started(start + step + offset, share)
            outcome = from_every_host(self._finished(done, start + offset, share))
            yield outcome.rows(slice(end - start))
