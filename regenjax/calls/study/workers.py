"""Spreading replications over cores, devices and hosts.

A host takes an equal share of each round. It cuts that into chunks, each one `vmap` over
replications, sharded across its devices. The hosts then exchange their estimates, which are small.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec as Spec

from regenjax.basics.programs import Jitted, jit
from regenjax.calls.study.hosts import from_every_host, from_first_host
from regenjax.calls.study.replication import Design, Outcome, replicate
from regenjax.kernels.simulate import Program
from regenjax.kernels.splitting.copies import Task
from regenjax.kernels.steps.step_kernel import CHEAP_STEP, step_work
from regenjax.kernels.steps.stepper import Stepper
from regenjax.kernels.tables.path_table import PathTable
from regenjax.runner.devices import all_devices, constants_embedded

ROWS = 16
"""One call runs up to this many chunks on each device."""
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


def planned_bytes(design: Design, chunk: int, device: Any) -> int:
    """What XLA plans for one chunk, the estimators' arrays included."""
    mesh = Mesh(np.array([device]), ("seeds",))
    given = jax.device_put(
        (jax.device_get(design), np.zeros((1, chunk), np.uint32)), NamedSharding(mesh, Spec())
    )
    with constants_embedded():
        plan: Any = _sharded.lower(*given, mesh).compile().memory_analysis()
    return plan.temp_size_in_bytes + plan.output_size_in_bytes


def fitting_chunk(design: Design, device: Any, memory: int) -> int:
    """The replications that half fill so much memory."""
    each = planned_bytes(design, TRIAL_CHUNK, device) / TRIAL_CHUNK
    return int(np.clip(memory / 2 / each, 1, 16_384))


def replicate_many(design: Design, indices: jax.Array) -> Outcome:
    """The outcomes of replications, with a row of `indices` to each `vmap`.

    Taking many rows in one call allocates the working memory once, and not for each.
    """
    return jax.lax.map(jax.vmap(functools.partial(replicate, design)), indices)


_unsharded = Jitted(replicate_many)


@jit("mesh")
def _sharded(design: Design, indices: jax.Array, mesh: Mesh) -> Outcome:
    if mesh.size == 1:
        return replicate_many(design, indices)
    # Each device runs its own loops, and never waits for another's slowest lane.
    specs: dict[str, Any] = {"in_specs": (Spec(), Spec("seeds")), "out_specs": Spec("seeds")}
    return jax.shard_map(replicate_many, mesh=mesh, check_vma=False, **specs)(design, indices)


def _is_cheap(program: Program) -> bool:
    if isinstance(program, Task):
        return False
    return not isinstance(program, Stepper) or step_work(program) < CHEAP_STEP


class Workers:
    """This host's devices and threads."""

    def __init__(
        self, design: Design, replications: int, chunk: int | None, devices: Any, studies: int = 1
    ) -> None:
        """`studies` is how many like this one are to be run, which would share a compilation."""
        cycles = studies * replications * sum(design.counts)
        on_tables = all(isinstance(program, PathTable) for program in design.programs)
        left_to_us = chunk is None and devices is None and jax.process_count() == 1
        self._in_numpy = left_to_us and on_tables and cycles <= SMALL_STUDY
        self._on_host = jax.device_get(design)
        self._replications = studies * replications
        if devices is None:
            devices = all_devices()
        elif (
            not isinstance(devices, list | tuple)
            or not devices
            or not all(isinstance(d, jax.Device) for d in devices)
        ):
            raise ValueError("devices must be a list of some of jax.local_devices().")
        platform = devices[0].platform
        memory = (devices[0].memory_stats() or {}).get("bytes_limit")
        self.mesh = Mesh(np.array(devices), ("seeds",))
        light = (
            all(map(_is_cheap, design.programs))
            and (design.grid is not None or design.holding == "expected")
            and not any(map(callable, design.methods))
        )
        each = -(-replications // (len(devices) * jax.process_count()))
        if chunk is None and platform == "cpu":
            chunk = min(cpu_chunk(sum(design.counts), light), each)
            # Ensembles fill the lanes by themselves.
            chunk = 1 if any(isinstance(x, Task) for x in design.programs) else chunk
        chunk = chunk or min(fitting_chunk(design, devices[0], memory or 2**33), each)
        rows = int(np.clip(each // chunk // 8, 1, ROWS if light else 1))
        self.shape = (len(devices) * rows, chunk)
        self.design = jax.device_put(self._on_host, NamedSharding(self.mesh, Spec()))

    def _start(self, first: int, count: int) -> list[Outcome]:
        """Begin `count` replications or a few more, without waiting for them."""
        size = math.prod(self.shape)
        spread = NamedSharding(self.mesh, Spec("seeds"))
        calls = (np.arange(i, i + size, dtype=np.uint32) for i in range(first, first + count, size))
        with constants_embedded():
            return [
                _sharded(self.design, jax.device_put(x.reshape(self.shape), spread), self.mesh)
                for x in calls
            ]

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
                return jax.tree.map(
                    lambda *parts: np.concatenate([x.reshape(-1, *x.shape[2:]) for x in parts])[
                        :count
                    ],
                    *done,
                )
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
            yield Outcome(*(x[: end - start] for x in outcome))
